"""Which files of a folder are logs."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..core.errors import InputError
from ..core.output import StrPath
from ..core.progress import notices
from .detect.columns import listing

# Cyclers use all kinds of endings, numbers among them, so it is the other files that are listed.
_NOT_A_LOG = re.compile(
    r"(?:\.|~\$|readme|licen[cs]e|notes?\.|changelog|thumbs\.db).*|.*_metadata\.csv|"
    r".*\.(?:md|rst|pdf|docx?|pptx?|html?|xml|json|jsonld|ya?ml|toml|ini|png|jpe?g|svg|fig|py|m|ipynb|"
    r"fmu|zip|bak|lnk|dbc|arxml|kcd|sym|mps|mpl|mpr|sdu|sdx)",
    re.IGNORECASE,
)


def _files_in(folder: Path) -> list[Path]:
    try:
        entries = sorted(folder.iterdir(), key=lambda path: path.name)
    except OSError as error:
        raise InputError(f"Cannot read the folder {folder}: {error.strerror}.") from None
    is_log = {path: path.is_file() and not _NOT_A_LOG.fullmatch(path.name) for path in entries}
    skipped = [f"{path.name}/" if path.is_dir() else path.name for path in entries if not is_log[path]]
    if len(skipped) == len(entries):
        holds = f" It holds {listing(skipped)}; name a folder within it to read that." if skipped else ""
        raise InputError(f"The folder {folder} has no logs.{holds}")
    if skipped:
        notices.info("%s: skipped %s.", folder, listing(skipped))
    return [path for path in entries if is_log[path]]


def find_logs(paths: StrPath | Iterable[StrPath]) -> list[Path]:
    """Expand folders into the logs that they hold.

    Args:
        paths: Files and folders. Folders within a folder, hidden files and documents are skipped, with
            a notice.

    Returns:
        Each file once. A folder gives its logs in the order of their names.

    Raises:
        InputError: A path does not exist, or a folder has no logs.
    """
    files: dict[Path, Path] = {}
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises for a name that is too long.
            raise InputError(f"Cannot read {path}: there is no such file or folder. Check the path.")
        for file in _files_in(path) if path.is_dir() else [path]:
            if files.setdefault(file.resolve(), file) is not file:
                notices.info("%s: is named twice, and is read once.", file)
    return list(files.values())
