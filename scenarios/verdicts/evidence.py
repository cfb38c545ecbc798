"""What a verdict is about: the exact files, the version, the seed and the command."""

import hashlib
import os
import shlex
import subprocess
import sys
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

#: Facts by name.
Evidence = dict[str, str]


def command_line(words: Sequence[str]) -> str:
    """Return a command as this system's shell takes it."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def short_path(path: Path) -> str:
    """Return a path from the working folder, if it lies within that."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (drops "..", and follows no link)
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def sha256(path: Path) -> str:
    """Return a file's SHA-256, as `sha256sum` and `certutil -hashfile` print it."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def evidence(command: Sequence[str], seed: int, files: Iterable[Path]) -> Evidence:
    """Return the facts of a command that read `files`. With no words, it is this Python's own command."""
    facts = {
        "socfmu version": version("socfmu"),
        "command": command_line(["socfmu", *command] if command else sys.orig_argv),
        "seed": str(seed),
    }
    return facts | {f"SHA-256 of {short_path(path)}": sha256(path) for path in files}


def of_built(fmu: Path, place: Path) -> Evidence:
    """Return the facts of an FMU that a command built, and of its model. `place` is where they will be."""
    files = (path for path in (fmu, fmu.with_suffix(".json")) if path.is_file())
    return {f"SHA-256 of {short_path(place / path.name)}": sha256(path) for path in files}
