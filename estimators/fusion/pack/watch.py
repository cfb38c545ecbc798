"""The pack's inputs and outputs in each sample. `pack_watch.h` is its twin."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ....core.documents import Floats
from ...interface import PLAUSIBLE_C, Fault
from ..cell_state import CellState
from ..map import VoltageMap
from .channels import SOUND, plausible
from .dashboard import Dashboard, displayed, in_window
from .differences import FADE, soc_difference
from .group import Group, excess_soc, has_failed, measured, new_group, slept


class Pack(NamedTuple):
    """All that is remembered of the pack besides its mean cell."""

    #: One cell's capacity in the host's pack.
    capacity_ah: float
    dashboard: Dashboard = Dashboard(0.0)
    #: None until a cell's voltage is wired.
    group: Group | None = None
    #: How far the coldest cell is below the mean cell's temperature, and the warmest above it.
    colder_k: float = 0.0
    warmer_k: float = 0.0
    fault: int = 0


def watched_pack(
    cell: VoltageMap, pack: Pack, now: CellState, given: Mapping[str, Any], duration_s: float
) -> Pack:
    """Return the pack after a sample of `duration_s` seconds. `given` is the sample's `extras`."""
    mean_v = given["voltage_v"] / given["cells_series"]
    group = _measured_group(cell, pack.group, now, given, mean_v, duration_s)
    fault = int(Fault.CELL) if group and has_failed(group) else 0
    temperatures_c = [given["lowest_temperature_c"], given["highest_temperature_c"]]
    sound_c = [one for one in temperatures_c if PLAUSIBLE_C[0] <= one <= PLAUSIBLE_C[1]]
    if len(sound_c) < len(temperatures_c):
        fault |= Fault.TEMPERATURE
    apart_k = [0.0, *(one - now.temperature_c for one in sound_c if any(temperatures_c))]

    wanted = in_window(usable_soc(group, now.soc), given["soc_window_min"], given["soc_window_max"])
    dashboard = Dashboard(wanted)
    if duration_s > 0.0:
        room_v = math.inf, math.inf
        if not (fault or now.fault or now.rejected) and math.isfinite(mean_v):
            voltages_v = [mean_v, *(group.channels.reading_v[group.channels.state == SOUND] if group else ())]
            room_v = (
                min(voltages_v) - given["cell_voltage_min_v"],
                given["cell_voltage_max_v"] - max(voltages_v),
            )
        dashboard = displayed(pack.dashboard, now, wanted, room_v, duration_s)
    return Pack(pack.capacity_ah, dashboard, group, -min(apart_k), max(apart_k), fault)


def _measured_group(
    cell: VoltageMap,
    group: Group | None,
    now: CellState,
    given: Mapping[str, Any],
    mean_v: float,
    duration_s: float,
) -> Group | None:
    """A host sets an unwired input to 0. Once each cell's voltage is wired, the extremes are not needed."""
    each_cell = bool(group and group.leaks) or bool(np.any(given.get("cell_voltage_v", 0.0)))
    extremes_v = [given["lowest_cell_voltage_v"], given["highest_cell_voltage_v"]]
    readings_v = given["cell_voltage_v"] if each_cell else np.array(extremes_v, float)
    if group and bool(group.leaks) == each_cell:
        return measured(cell, group, now, readings_v, mean_v, duration_s)
    if not readings_v.any():
        return None
    first_v = mean_v if plausible(np.array(mean_v), cell.ranges[:, 1]) else 0.0
    return measured(
        cell, new_group(len(readings_v), each_cell, now.soc, first_v), now, readings_v, mean_v, 0.0
    )


def pack_after_sleep(pack: Pack, duration_s: float) -> Pack:
    """Return the pack after `duration_s` seconds asleep."""
    return pack._replace(
        dashboard=Dashboard(pack.dashboard.soc), group=pack.group and slept(pack.group, duration_s)
    )


def bled_soc(pack: Pack) -> float:
    """Return the mean SOC that goes, unseen by the current sensor, if the cells are bled as was asked."""
    return float(excess_soc(pack.group).mean()) if pack.group and pack.group.leaks else 0.0


def usable_soc(group: Group | None, soc: float) -> float:
    """Return the mean `soc` on a scale from the first cell empty to the first cell full."""
    return (soc - group.ends.empty_soc) / usable_span(group) if group else soc


def usable_span(group: Group | None) -> float:
    """Return the mean SOC that lies between the pack's ends."""
    return max(group.ends.full_soc - group.ends.empty_soc, 0.01) if group else 1.0


def soc_extremes(group: Group | None, soc: float) -> tuple[float, float]:
    """Return the lowest and the highest SOC of the cells, whose mean is `soc`."""
    apart = soc_difference(group.cells.mean, soc) if group else np.zeros(1)
    return soc + min(float(apart.min()), 0.0), soc + max(float(apart.max()), 0.0)


def pack_outputs(pack: Pack, soc: float) -> dict[str, Any]:
    """Return the pack's outputs of each sample, by their names. `soc` is the mean cell's."""
    group = pack.group
    soc_min, soc_max = soc_extremes(group, soc)
    return {
        "soc_min": soc_min,
        "soc_max": soc_max,
        "usable_soc": usable_soc(group, soc),
        "display_soc": pack.dashboard.soc,
        "weakest_cell": group.ends.weakest + 1 if group and group.leaks else 0,
        "leaking_cell": group.leaks.cell if group and group.leaks else 0,
    }


def each_cell(pack: Pack, now: CellState, count: int) -> tuple[Floats, Floats, Floats]:
    """Return each cell's SOC, its health, and the charge to bleed from it over the nominal capacity."""
    if not (pack.group and pack.group.leaks):
        return np.full(count, now.soc), np.full(count, now.soh), np.zeros(count)
    x = pack.group.cells.mean
    return (
        now.soc + soc_difference(x, now.soc),
        now.soh / (1.0 + x[:, FADE]),
        now.soh * excess_soc(pack.group),
    )
