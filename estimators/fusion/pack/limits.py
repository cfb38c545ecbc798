"""A pack's remaining energy and its limits, from the cells that limit them. `pack_limits.h` is its twin."""

import numpy as np

from ....core.documents import Floats
from ..capability import (
    Usage,
    certified_energy,
    largest_load,
    mean_voltage,
    pulse_of,
    pulse_voltage,
    usable_charge,
)
from ..cell_state import CellState
from ..map import VoltageMap
from .current_limits import CurrentLimits
from .group import limiting, member
from .watch import Pack, soc_extremes, usable_span

#: The share of each limit that is left while `fault` is set.
FAULT_SHARE = 0.5


def _limiting_cells(pack: Pack, now: CellState, sign: float, limit_v: float) -> list[CellState]:
    """Return the cells of which one limits a discharge (`sign` 1) or a charge (-1)."""
    cells = [now]
    if pack.group:
        cells = [member(pack.group, now, k) for k in dict.fromkeys(limiting(pack.group, sign, limit_v))]
    if pack.colder_k > 0.0:
        # A measured resistance already holds that cell's cold, so the coldest cell gets the mean one.
        coldest_c = now.temperature_c - pack.colder_k
        cells.append(cells[0]._replace(temperature_c=coldest_c, resistance_factor=now.resistance_factor))
    return cells


def remaining_energy(cell: VoltageMap, pack: Pack, now: CellState, usage: Usage, min_v: float) -> float:
    """Return the Wh for each Ah of a cell that the pack delivers until its first cell is at `min_v`."""
    charge = min(usable_charge(cell, one, usage, min_v) for one in _limiting_cells(pack, now, 1.0, min_v))
    return charge * mean_voltage(cell, now, usage, charge)


def load_and_power(
    cell: VoltageMap,
    table: CurrentLimits | None,
    pack: Pack,
    now: CellState,
    horizon_s: float,
    sign: float,
    limit_v: float,
) -> tuple[float, float]:
    """Return the limit as a C-rate, and in W for each Ah of a cell. `sign` is 1 in discharge, else -1."""
    cells = _limiting_cells(pack, now, sign, limit_v)
    load, voltage_v = min(largest_load(pulse_of(cell, one, horizon_s, sign), limit_v) for one in cells)
    is_mean_voltage = not pack.group and pack.colder_k == 0.0
    if table:
        temperatures_c = now.temperature_c - pack.colder_k, now.temperature_c + pack.warmer_k
        allowed = table.least_a(int(sign < 0.0), temperatures_c, soc_extremes(pack.group, now.soc))
        if allowed < load * pack.capacity_ah:
            load, is_mean_voltage = allowed / pack.capacity_ah, False
    if not is_mean_voltage:
        # For the power of a given current, the safe side is a low voltage, also in a charge.
        pulse = pulse_of(cell, now, horizon_s, sign)
        if sign < 0.0:
            pulse = pulse._replace(soc=max(2.0 * now.soc - pulse.soc, 0.0), margin=1.0 / pulse.margin)
        voltage_v = pulse_voltage(pulse, load)
    if now.fault or pack.fault:
        load *= FAULT_SHARE
    return load, load * voltage_v


def energy_losses(cell: VoltageMap) -> Floats:
    """Return the share of energy, besides its charge, that goes with each unit of resistance and health."""
    # The changes are those at the usual end of a cell's life.
    new, resistive, faded = (certified_energy(cell, *aged) for aged in ((1.0, 1.0), (1.0, 2.0), (0.8, 1.0)))
    if new <= 0.0:
        return np.zeros(2)
    return np.array([1.0 - resistive / new, (1.0 - faded / (0.8 * new)) / 0.2])


def certified_share(losses: Floats, pack: Pack, now: CellState) -> float:
    """Return what the full pack delivers over what a new and even one does. `losses` are `energy_losses`."""
    lost = losses[0] * (now.resistance_factor - 1.0) + losses[1] * (1.0 - now.soh)
    return float(now.soh * usable_span(pack.group) * (1.0 - lost))
