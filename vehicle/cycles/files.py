"""The regulatory cycles, and users' cycle files."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ...core.documents import Floats
from ...core.output import StrPath
from ...core.progress import notices
from ...logs import ReadOptions, read_signals
from ..files import built_in_name
from .cycle import Cycle, DriveWithClimate

#: Each built-in cycle's name, and the regulation that defines its trace.
CYCLES = {
    "nedc": "UN Regulation No. 83",
    "wltc": "UN GTR No. 15, class 3b",
    "wltc-3a": "UN GTR No. 15, class 3a",
    "wltc-2": "UN GTR No. 15, class 2",
    "udds": "US EPA Urban Dynamometer Driving Schedule",
    "hwfet": "US EPA Highway Fuel Economy Test",
    "us06": "US EPA US06 Supplemental Federal Test Procedure",
}
_M_S = {"speed_km_h": 1 / 3.6, "speed_mph": 0.44704}
_CLIMATE = ("heater_power_w", "aircon_power_w")
_OPTIONAL = ("grade", "elevation_m", "auxiliary_power_w", *_CLIMATE, "ambient_c")
#: A sensor at rest reads up to this far below zero.
_NOISE = {"speed_m_s": 0.5, "auxiliary_power_w": 100.0}


@cache
def _built_in(name: str) -> Cycle:
    header, *rows = (Path(__file__).parents[1] / "data" / "cycles" / f"{name}.csv").read_text("ascii").split()
    time, speed = np.loadtxt(rows, delimiter=",", unpack=True)
    return Cycle.from_speed(time, speed * _M_S[header.split(",")[1]], name=name)


def load_cycle(name_or_path: StrPath | Cycle, options: ReadOptions | None = None) -> Cycle:
    """Return one of `CYCLES`, or the drive in a file, which may be a road log in any form that is read.

    Args:
        name_or_path: A built-in name, the path of a cycle file, or a `Cycle`.
        options: How to read a file, where that cannot be detected.

    Raises:
        InputError: For an unknown name, with the valid ones; for an impossible value, with its time.

    Example:
        >>> load_cycle("wltc").duration_s
        1800.0
    """
    if isinstance(name_or_path, Cycle):
        return name_or_path
    if name := built_in_name("cycle", name_or_path, CYCLES):
        return _built_in(name)
    path = Path(name_or_path)
    table = read_signals(path, ("time_s", "speed_m_s"), _OPTIONAL, options)
    columns: dict[str, Floats] = {str(key): table[key].to_numpy(dtype=float) for key in table}
    climate = [key for key in _CLIMATE if key in columns]
    if is_climate := bool(climate) and "auxiliary_power_w" not in columns:
        columns["auxiliary_power_w"] = np.sum([columns[key] for key in climate], axis=0)
        notices.info(f"{path}: the auxiliary power is taken to be {' + '.join(climate)}.")
    if "grade" in columns and "elevation_m" in columns:
        unused = "elevation_m" if columns["grade"].any() else "grade"
        del columns[unused]
        notices.info(f"{path} has both grade and elevation_m: {unused} is not used.")
    for key, noise in _NOISE.items():
        if key in columns and -noise <= columns[key].min() < 0:
            notices.info(f"{path}: {(columns[key] < 0).sum()} values of {key} just below 0 are taken as 0.")
            columns[key] = np.maximum(columns[key], 0.0)
    cycle = Cycle.from_speed(
        columns["time_s"],
        columns["speed_m_s"],
        grade=columns.get("grade"),
        elevation_m=columns.get("elevation_m"),
        auxiliary_power_w=columns.get("auxiliary_power_w", 0.0),
        name=str(path),
    )
    if is_climate:
        cycle = replace(cycle, legs=(DriveWithClimate(**vars(cycle.legs[0])),))
    ambient_c = round(float(np.median(columns["ambient_c"])), 2) if "ambient_c" in columns else None
    return replace(cycle, name=path.stem, ambient_c=ambient_c)
