"""Settling the units of a log's time and current by all that bears on them, once its bad rows are gone."""

from dataclasses import replace

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import notices
from ..charge import resistance, spans
from ..signals import MAX_CELL_V
from ..units import UNITS, Unit
from .candidates import Candidates
from .counters import units_by_counter
from .rivals import Column
from .scales import Scale

_AMPS, _MILLIAMPS, _MICROAMPS = UNITS["current"][:3]
#: Few cells are driven at more than the first current, or for long at the second, and none at the third.
_MAX_USUAL_A, _MAX_STEADY_A, _MAX_CELL_A = 50.0, 300.0, 1000.0
#: The largest cells hold about this charge, and have about this resistance at 3.7 V.
_MAX_CELL_AH, _MIN_CELL_OHMS = 1000.0, 1e-4
#: No cell runs through a tenth of its voltage in less time at a steady load.
_MIN_TENTH_S = 60.0


def _in_unit(column: Column, scale: Scale) -> Column:
    old, new = column.scale.unit, scale.unit
    if not old or not new or old == new:
        return replace(column, scale=scale)
    return Column(column.match, new.to_ours(column.values * old.per / old.times), scale)


def _longest_run_ah(time: Floats, current: Floats) -> float:
    """Return the most charge that flows at one load. That holds for a current with no sign too."""
    charge_ah = np.cumsum(np.abs(current[1:]) * np.nan_to_num(np.diff(time)).clip(0, 3600)) / 3600
    ends = np.flatnonzero(np.abs(np.diff(current)) > 0.1 * np.abs(current).max())
    return float(np.diff(np.r_[0, charge_ah[ends], charge_ah[-1:]]).max(initial=0))


def _is_too_large(time: Column, current: Column, voltage: Column) -> bool:
    """Whether a current, read as A, is too large for any battery, by its size, charge or resistance."""
    load, is_cell = np.abs(current.tame), voltage.level < MAX_CELL_V
    if load.max() > (_MAX_CELL_A if is_cell else 3 * _MAX_CELL_A):
        return True
    if is_cell and np.count_nonzero(load > _MAX_STEADY_A) > 0.3 * np.count_nonzero(load > _MAX_USUAL_A):
        return True
    ohms = max(resistance(sign * current.tame, voltage.tame) for sign in (1, -1))
    if 0 < ohms < _MIN_CELL_OHMS * voltage.level / 3.7:
        return True
    return not time.scale.is_guess and _longest_run_ah(time.values, current.tame) > _MAX_CELL_AH


def _by_size(table: Candidates, time: Column, current: Column, voltage: Column) -> tuple[Unit, bool]:
    """Return the unit of a current that was read as A, going by its size, and whether that is in doubt."""
    size = max(np.fmax.reduce(current.values), -np.fmin.reduce(current.values))
    if not size > _MAX_USUAL_A:
        return _AMPS, False
    is_cell, is_taken_as_mv = voltage.level < MAX_CELL_V, voltage.scale.is_guess or voltage.scale.witness
    # A cycler that logs mV logs mA.
    is_beside_mv = is_taken_as_mv and voltage.scale.unit == UNITS["voltage"][1]
    if current.scale.is_guess and is_taken_as_mv and voltage.scale.unit == UNITS["voltage"][2]:
        return _MICROAMPS, True
    if current.scale.is_guess:
        is_small = is_beside_mv or _is_too_large(time, current, voltage)
        return _MILLIAMPS if is_small else _AMPS, bool(is_small or is_cell)
    if is_cell and is_beside_mv and size <= _MAX_CELL_A:
        raise InputError(
            f"{table.source}: its voltage is in mV, so {table.name(current.match)!r}, which reaches "
            f"{size:.4g}, may be in mA. Give --unit current=mA or --unit current=A."
        )
    is_doubtful = is_cell and (size > _MAX_CELL_A or _is_too_large(time, current, voltage))
    return _MILLIAMPS if is_doubtful and is_beside_mv else _AMPS, is_doubtful


def _runs_too_fast(time: Floats, current: Floats, voltage: Floats) -> bool:
    """Whether the voltage travels at a steady load faster than any battery's does."""
    steps = np.diff(time)
    steady = (np.abs(np.diff(current)) < 0.02 * np.abs(current[1:])) & (steps > 0)
    first, last = spans(steady & (np.abs(current[1:]) > 0.05 * np.abs(current).max()))
    tenths = 10 * np.abs(voltage[last + 1] - voltage[first]) / max(np.median(voltage), 1)
    is_long = (tenths > 1) & (last - first > 10)
    return bool(is_long.any() and ((time[last + 1] - time[first]) < _MIN_TENTH_S * tenths)[is_long].all())


def settle_units(table: Candidates, time: Column, current: Column, voltage: Column) -> tuple[Column, Column]:
    """Return time and current in the units that their sizes and the counters show. Warns of any doubt."""
    is_given, is_doubtful = "current_a" in table.search.units, False
    if current.scale.unit == _AMPS and not is_given and table.name(current.match) != "current_a":
        unit, is_doubtful = _by_size(table, time, current, voltage)
        if unit != _AMPS:
            is_guess = current.scale.is_guess
            current = _in_unit(current, Scale(unit, is_guess, "" if is_guess else "its size"))
    is_settled = is_given or current.scale.witness
    scales = {"time_s": time.scale, "current_a": Scale() if is_settled else current.scale}
    found = units_by_counter(table, time.values, current.values, voltage.values, scales)
    time, current = (
        _in_unit(c, found.get(name, c.scale)) for name, c in zip(scales, (time, current), strict=True)
    )
    if is_doubtful and "current_a" not in found and (unit := current.scale.unit or _AMPS):
        size = np.nanmax(np.abs(current.values)) / unit.size
        notices.warning(
            "%s: %r reaches %.4g, which is very much for %s in A. It was taken as %s. If not so, give "
            "--unit current=%s.",
            *(table.source, table.name(current.match), size),
            *("one cell" if voltage.level < MAX_CELL_V else "this battery", unit.symbol),
            "mA" if unit == _AMPS else "A",
        )
    if time.scale.is_guess and "time_s" not in found:
        is_too_slow = _longest_run_ah(time.values, current.tame) > 2 * _MAX_CELL_AH
        if is_too_slow or _runs_too_fast(time.values, current.tame, voltage.tame):
            shown = ("holds thousands of Ah", "ms") if is_too_slow else ("empties within minutes", "min or h")
            notices.warning(
                "%s: %r has no unit, and in s the battery %s. If it is in %s, give --unit time=UNIT.",
                *(table.source, table.name(time.match), *shown),
            )
    return time, current
