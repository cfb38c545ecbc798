"""Writing results so that a failure or Ctrl-C never damages older ones."""

import errno
import os
import platform
import re
import shutil
import sys
import tempfile
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from .errors import InputError

StrPath = str | os.PathLike[str]

_FULL = (errno.ENOSPC, errno.EDQUOT)
#: A disk with this much room was not the one that filled up.
_ROOM_BYTES = 10_000_000
#: The name of unfinished output: a checksum of its maker's machine, that process, and a random part.
#: Earlier releases wrote only the last.
_PARTIAL = re.compile(r"\.partial-(?:(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-f]{12}(\.\w+)?")
#: Unfinished output from another machine is abandoned once it is this old.
_ABANDONED_S = 7 * 86400.0


def _nearest(path: Path) -> Path:
    """Return the nearest folder above `path` that exists. With a drive that is not there, none does."""
    parents = path.absolute().parents
    return next((parent for parent in parents if parent.exists()), parents[-1])


def _is_part_of(file: Path, output: Path) -> bool:
    return file.is_relative_to(output.absolute()) or any(map(_PARTIAL.fullmatch, file.parts))


def _is_temporary_folder_full(error: OSError, path: Path | None) -> bool:
    """Return whether `error`, met on the way to writing `path`, came from a full temporary folder."""
    if error.errno not in _FULL:
        return False
    temporary = Path(tempfile.gettempdir())
    if isinstance(error.filename, str | os.PathLike):
        failed = Path(error.filename).absolute()
        return failed.is_relative_to(temporary) and not (path and _is_part_of(failed, path))
    # A failed write names no file. But if the output's disk has room, the full one is the other.
    if path is None or _nearest(path).stat().st_dev == temporary.stat().st_dev:
        return False
    return error.errno == errno.ENOSPC and shutil.disk_usage(_nearest(path)).free > _ROOM_BYTES


def file_error(error: OSError, path: Path | None = None) -> InputError:
    """Return the message for an `error` of the file system, met on the way to writing `path` if any."""
    reason = error.strerror or error
    if error.errno in _FULL:
        temporary = tempfile.gettempdir()
        variable = "TMP" if sys.platform == "win32" else "TMPDIR"
        if _is_temporary_folder_full(error, path):
            return InputError(
                f"The temporary folder {temporary} is full: {reason}. "
                f"Free some space there, or set {variable} to another folder."
            )
        place = path or error.filename
        if not place or _nearest(Path(place)).stat().st_dev == Path(temporary).stat().st_dev:
            return InputError(
                f"Cannot write {place or 'a file'}: {reason}. Free some space on the disk of the temporary "
                f"folder {temporary}, or set {variable} and the output to another disk."
            )
    if path is None:
        return InputError(f"Cannot use {error.filename or 'a file'}: {reason}.")
    if isinstance(error, FileExistsError | NotADirectoryError):
        reason = "a file stands where a folder is needed"
    return InputError(f"Cannot write {path}: {reason}. Choose another place.")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise file_error(error, path) from error


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"


def _partial_name() -> str:
    # Not from `tempfile`: on Windows it tries a protected folder two billion times before it gives up,
    # and what is made in its folders stays closed to other users.
    return f".partial-{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:12]}"


def _is_running(process: int) -> bool:
    """Return whether a process of this machine exists. One that we may not look at does."""
    try:
        if sys.platform == "win32":  # There, os.kill would end it.
            import _winapi

            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, process)
            waited = _winapi.WaitForSingleObject(handle, 0)
            _winapi.CloseHandle(handle)
            return waited == _winapi.WAIT_TIMEOUT
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _remove_abandoned(folder: Path) -> None:
    """Remove the unfinished output that killed runs left in `folder`. That of a live run stays."""
    for path in folder.glob(".partial-*"):
        if not (name := _PARTIAL.fullmatch(path.name)):
            continue
        with suppress(OSError):
            if name["machine"] == _machine():
                if _is_running(int(name["process"])):
                    continue
            elif name["machine"] and time.time() - path.stat().st_mtime < _ABANDONED_S:
                continue
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


#: A run may write thousands of files into one folder.
_remove_abandoned_once = cache(_remove_abandoned)


def _require_not_held(path: Path) -> None:
    """Refuse a file that Windows will not replace, before some results are new and others old."""
    try:
        path.open("r+b").close()
    except PermissionError:
        raise InputError(
            f"Cannot write {path}: it is read-only, or open in a program such as Excel. "
            "Close it, or choose another place."
        ) from None


def check_writable(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse, before long work starts, a file path that cannot be written or is one of `inputs`."""
    path = Path(path)

    def is_same(source: StrPath) -> bool:
        return os.path.exists(source) and path.samefile(source)  # noqa: PTH110 (never raises)

    with _writing(path):
        if path.exists() and any(map(is_same, inputs)):
            raise InputError(f"Cannot write {path}: it is also an input. Choose another name.")
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
        if sys.platform == "win32" and path.is_file():
            _require_not_held(path)
        probe = _nearest(path) / _partial_name()
        try:
            probe.touch()
        finally:
            probe.unlink(missing_ok=True)


@contextmanager
def atomic_file(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block ends without error."""
    path = Path(path)
    check_writable(path)
    temporary = path.with_name(_partial_name() + path.suffix)
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned_once(path.parent.absolute())
        try:
            with _writing(path):  # Before the file goes, while a disk that it filled is still full.
                yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    """Write `text` as UTF-8 with Unix line ends, all or nothing."""
    with atomic_file(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))


@contextmanager
def atomic_folder(folder: StrPath) -> Iterator[Path]:
    """Yield a staging folder whose files move into `folder` once the block ends without error.

    Other files in `folder` stay. An unwritable `folder` is refused before the block runs.
    """
    folder = Path(folder)
    with _writing(folder):
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(folder)
        staging = folder / _partial_name()
        staging.mkdir()
    try:
        with _writing(folder):
            yield staging
        files = sorted(path for path in staging.rglob("*") if path.is_file())
        moves = {file: folder / file.relative_to(staging) for file in files}
        for target in moves.values():
            check_writable(target)
        for file, target in moves.items():
            with _writing(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                file.replace(target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()
