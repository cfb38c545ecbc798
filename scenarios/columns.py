"""The columns of a run that may be too long for memory."""

import sys
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import IO, Any

import numpy as np

MAX_ROWS_IN_MEMORY = 250_000
PIECE_ROWS = 50_000
#: A table with more columns than this, such as one for each cell, keeps fewer rows in memory.
_USUAL_COLUMNS = 40
#: Enough for a file and a map for each column of 400 cells. macOS allows no more.
_OPEN_FILES = 10_240


def _allow_many_open_files() -> None:
    """Linux starts a process with a limit of 1,024 open files, and macOS with 256."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _OPEN_FILES:
            with suppress(ValueError, OSError):
                resource.setrlimit(
                    resource.RLIMIT_NOFILE, (hard if 0 <= hard < _OPEN_FILES else _OPEN_FILES, hard)
                )


class Columns(Mapping[str, Any]):
    """Arrays by name that grow a piece at a time. Past `MAX_ROWS_IN_MEMORY`, they live in temporary files.

    A column that is asked for is then mapped from its file, and takes memory only while it is in use.
    """

    def __init__(self) -> None:
        self.rows = 0
        self._pieces: dict[str, list[np.ndarray]] = {}
        self._files: dict[str, tuple[IO[bytes], np.dtype]] = {}
        self._open = ExitStack()
        weakref.finalize(self, self._open.close)

    def append(self, piece: Mapping[str, Any]) -> None:
        """Add rows. Each piece has the same columns."""
        self.rows += len(next(iter(piece.values())))
        is_large = self.rows * max(1.0, len(piece) / _USUAL_COLUMNS) > MAX_ROWS_IN_MEMORY
        if is_large and not self._files and len(piece) > _USUAL_COLUMNS:
            _allow_many_open_files()
        for name, values in piece.items():
            waiting = self._pieces.setdefault(name, [])
            waiting.append(np.ascontiguousarray(values))
            if is_large:
                if name not in self._files:
                    self._files[name] = (self._open.enter_context(tempfile.TemporaryFile()), waiting[0].dtype)  # noqa: SIM115
                file, kind = self._files[name]
                file.writelines(part.astype(kind, copy=False).data for part in waiting)
                waiting.clear()

    def __getitem__(self, name: str) -> Any:
        if name in self._files:
            file, kind = self._files[name]
            file.flush()
            return np.asarray(np.memmap(file, kind, "r", shape=self.rows))
        if len(waiting := self._pieces[name]) > 1:
            waiting[:] = [np.concatenate(waiting)]
        return waiting[0]

    def __contains__(self, name: object) -> bool:
        return name in self._pieces

    def __iter__(self) -> Iterator[str]:
        return iter(self._pieces)

    def __len__(self) -> int:
        return len(self._pieces)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def pieces(columns: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield columns of equal length in pieces that are small enough to copy."""
    for first in range(0, len(columns[next(iter(columns))]), PIECE_ROWS):
        yield {name: columns[name][first : first + PIECE_ROWS] for name in columns}
