"""The short way for a file that is a clean log already, so that it costs no more than its parsing."""

import os
from pathlib import Path

import pandas as pd

from ..detect.scales import is_plain
from ..detect.sign import check_sign
from ..signals import CELL_SOC, CELL_VOLTAGE, MAX_ROWS, OPTIONAL, REQUIRED
from .delimited import EXACT_NUMBERS, check_lines
from .stored import Stored

_MIN_ROW_BYTES = len("0,0,0\n")


def _has_our_form(path: Path) -> bool:
    with path.open("rb") as file:
        header, first = file.readline(20_000), file.readline(50_000)
        file.seek(-1, os.SEEK_END)
        is_whole = file.read() == b"\n"
    names = header.decode("latin-1").rstrip("\r\n").split(",")
    ours = [*REQUIRED, *(name for name in OPTIONAL if name in names and name != "asleep")]
    for pattern in (CELL_VOLTAGE, CELL_SOC):
        ours += sorted(filter(pattern.fullmatch, set(names)), key=lambda name: (len(name), name))
    return is_whole and names == ours and first.count(b",") == header.count(b",")


def read_clean(path: Path) -> pd.DataFrame | None:
    """Return what the general reader would, if the file needs nothing mended or assumed; otherwise None."""
    try:
        if not path.is_file() or not _has_our_form(path):
            return None
    except (OSError, ValueError):
        return None
    if path.stat().st_size > _MIN_ROW_BYTES * MAX_ROWS:
        check_lines(Stored(path, str(path)), max_above=1)
    try:
        log = pd.read_csv(path, dtype=float, skip_blank_lines=False, compression=None, **EXACT_NUMBERS)
    except (OSError, ValueError):
        return None
    signals = {str(name): column.to_numpy() for name, column in log.items()}
    time = signals["time_s"]
    if len(time) < 2 or not (time[1:] > time[:-1]).all() or not all(map(is_plain, signals, signals.values())):
        return None
    if time[0] > 1e11:  # It holds no seconds.
        return None
    check_sign(str(path), signals["current_a"], signals["voltage_v"], "positive")
    log.attrs["name"] = path.name
    return log
