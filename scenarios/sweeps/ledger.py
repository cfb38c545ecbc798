"""`runs.jsonl`: a line for each finished run, from which a sweep resumes."""

import json
import os
import sys
from array import array
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, Self

from ...core.errors import InputError
from ...core.progress import notices

_ABSENT = -1


def _is_locked_by_another(descriptor: int) -> bool:
    """Take a lock that ends with this process, however it ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, 2**31 - 2, os.SEEK_SET)  # Past the content, which stays readable.
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network drives have no locks at all.
        return isinstance(error, BlockingIOError | PermissionError)
    return False


class Ledger:
    """The rows of `runs` runs, each with at least `columns`. Memory holds only where each line starts.

    A row for which `is_outdated` is true counts as not done.
    """

    def __init__(
        self,
        path: Path,
        runs: int,
        columns: Collection[str],
        is_outdated: Callable[[dict[str, Any]], bool] | None = None,
    ) -> None:
        self._path, self._is_outdated = path, is_outdated
        self._starts = array("q", [_ABSENT]) * runs
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
        if _is_locked_by_another(self._file.fileno()):
            self._file.close()
            raise InputError(
                f"Another sweep is running in {path.parent}. Wait for it, or choose another --out."
            )
        self._read(columns)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self._starts) - self._starts.count(_ABSENT)

    def __contains__(self, run: int) -> bool:
        return self._starts[run] != _ABSENT

    def _row_in(self, line: bytes, columns: Collection[str]) -> dict[str, Any] | None:
        try:
            row = json.loads(line)
        except (ValueError, RecursionError):
            return None
        is_whole = isinstance(row, dict) and all(column in row for column in ("run", *columns))
        return row if is_whole and type(row["run"]) is int and 0 <= row["run"] < len(self._starts) else None

    def _read(self, columns: Collection[str]) -> None:
        start, damaged = 0, 0
        with self._path.open("rb") as lines:
            for line in lines:
                row = self._row_in(line, columns)
                if row is None:
                    damaged += 1 if line.strip() else 0
                elif row["run"] not in self and not (self._is_outdated and self._is_outdated(row)):
                    self._starts[row["run"]] = start
                if not line.endswith(b"\n"):
                    # A kill in the middle of a write leaves a torn last line.
                    self._file.truncate(start) if row is None else self._file.write(b"\n")
                    break
                start += len(line)
        if damaged:
            notices.warning(
                "%s: %d damaged or unfinished line(s); their runs are done again.", self._path, damaged
            )

    def append(self, row: dict[str, Any]) -> None:
        """Add a finished run, in one write that no buffer of ours delays."""
        line, start = json.dumps(row).encode() + b"\n", self._file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError as error:
            raise InputError(
                f"Cannot write {self._path}: {error.strerror}. Then call again to resume."
            ) from None
        self._starts[row["run"]] = start

    def rows(self, runs: slice = slice(None)) -> Iterator[dict[str, Any]]:
        """Yield the rows of these `runs` in their order, whatever order they ended in."""
        with self._path.open("rb") as lines:
            for start in self._starts[runs]:
                if start != _ABSENT:
                    lines.seek(start)
                    yield json.loads(lines.readline())
