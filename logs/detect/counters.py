"""Checking the units of time and current against the file's own count of charge or energy."""

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import notices
from ..numerals import numbers_or_blanks
from ..signals import SIGNALS
from ..units import UNITS, Unit
from .candidates import MAX_COUNTERS, Candidates
from .columns import ODD_UNIT, Match
from .scales import Scale

#: A unit holds for the whole file, so this many rows from the first load on are enough.
_MAX_ROWS = 20_000
_STRETCHES = 12
#: Rows may be far apart, so the charge that they show may be off by this factor.
_TOLERANCE = 1.25


def _ratio(time: Floats, current: Floats, counter: Floats) -> float | None:
    """Return how far `counter` moves for each Ah of positive current, if that is the same all along."""
    size = np.abs(current)
    hours, moves = np.diff(time) / 3600, np.abs(np.diff(counter))
    flows = np.minimum(current[1:], current[:-1]) > 0.02 * np.fmax.reduce(size)
    is_reset = np.abs(counter[1:]) < 0.5 * np.abs(counter[:-1])
    rows = np.flatnonzero(flows & (hours > 0) & (moves >= 0) & ~is_reset)
    if len(rows) < 4:
        return None
    starts = np.linspace(0, len(rows), min(_STRETCHES, len(rows)), endpoint=False).astype(int)
    flowed = np.add.reduceat((size[rows] + size[rows + 1]) / 2 * hours[rows], starts)
    ratios = np.add.reduceat(moves[rows], starts) / flowed
    ratios = ratios[ratios > 0]  # A counter of discharge stands still in charge.
    if len(ratios) < 3:
        return None
    usual = float(np.median(ratios))
    return usual if np.mean(np.abs(np.log(ratios / usual)) < 0.1) >= 0.7 else None


def _is_near(ratio: float, factor: float) -> bool:
    return 1 / _TOLERANCE < ratio / factor < _TOLERANCE


def _explanations(ratio: float, scales: dict[str, Scale]) -> list[tuple[str, Unit]]:
    """Return each change of one signal's unit that would make the charge `ratio` times as large."""
    return [
        (name, unit)
        for name, scale in scales.items()
        if scale.unit
        for unit in UNITS[SIGNALS[name].quantity]
        if unit.symbol != "kA" and _is_near(ratio, unit.size / scale.unit.size)
    ]


def _ratios(table: Candidates, name: str, time: Floats, current: Floats) -> list[tuple[Match, float]]:
    """Return each counter that keeps pace with the current, and the Ah that it counts for each that flows."""
    size = np.abs(current)
    start = int((size > 0.02 * np.fmax.reduce(size)).argmax())
    rows, found = slice(start, start + _MAX_ROWS), []
    for match in table.tried(name)[:MAX_COUNTERS]:
        counter = numbers_or_blanks(table.table, match.column, table.cells(match).iloc[rows])
        unit = table.search.units.get(name) or match.unit
        ratio = _ratio(time[rows], current[rows], counter) or _ratio(time[rows], -current[rows], counter)
        if ratio and match.rank < ODD_UNIT:
            found.append((match, ratio * (unit.size if unit else 1)))
    return found


def unit_by_counter(
    table: Candidates, time: Floats, current: Floats, voltage: Floats, scales: dict[str, Scale]
) -> tuple[str, Unit, str] | None:
    """Return a signal whose assumed unit a counter of charge corrects, its unit, and the counter in words.

    `scales` has no unit for a signal whose unit is beyond doubt.
    Refuses a file whose counter is off by just such a factor, if it does not show which unit is wrong.
    """
    found, counted = _ratios(table, "charge_ah", time, current), "charge"
    if not found and scales["time_s"].is_guess and not table.search.leaves_out("charge_ah"):
        found = [one for one in _ratios(table, "energy_wh", time, current * voltage) if one[0].unit]
        counted = "energy"
    has_unit = {match: bool(match.unit or "charge_ah" in table.search.units) for match, _ in found}
    if not found or any(_is_near(r, 1) or (not has_unit[m] and _is_near(r, 1000)) for m, r in found):
        return None
    match, ratio = found[0]
    name, fits = table.name(match), _explanations(ratio, scales)
    if not has_unit[match]:  # It counts Ah or mAh, which says nothing of the current's own prefix.
        fits = [
            fit
            for factor in (1, 1000)
            for fit in _explanations(ratio / factor, scales)
            if fit[0] == "time_s" and fit[1].symbol in ("ms", "min", "h") and scales["time_s"].is_guess
        ]
    guessed = [fit for fit in fits if scales[fit[0]].is_guess]
    if len(guessed) == 1:
        return *guessed[0], f"the {counted} in {name!r}"
    fault = f"{name!r} counts {ratio:.3g} times the {counted} that its current and time give"
    if fits:
        flags = [f"--unit {SIGNALS[signal].word}={unit.symbol}" for signal, unit in guessed or fits]
        raise InputError(
            f"{table.source}: {fault}, so a unit is wrong. Give {' or '.join(flags)}; or, if the counter is "
            "wrong, --column charge=none."
        )
    if has_unit[match] and not 1 / 1.5 < ratio < 1.5:
        notices.warning("%s: %s. Check the units of current and time.", table.source, fault)
    return None
