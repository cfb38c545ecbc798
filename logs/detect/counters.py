"""Checking the units of time and current against the file's own count of charge or energy."""

from collections.abc import Iterator
from itertools import chain, product

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import notices
from ..numerals import numbers_or_blanks
from ..signals import SIGNALS
from ..timeline import tick_of
from ..units import UNITS, Unit
from .candidates import MAX_COUNTERS, Candidates
from .columns import ODD_UNIT, Match
from .scales import Scale

#: A unit holds for the whole file, so this many rows from the first load on are enough; fewer if all agrees.
_FIRST_ROWS, _MAX_ROWS = 2_000, 20_000
_STRETCHES = 12
#: Rows may be far apart, so the charge that they show may be off by this factor.
_TOLERANCE = 1.25


def _ratio(time: Floats, current: Floats, counter: Floats) -> float | None:
    """Return how far `counter` moves for each Ah of positive current, if that is the same all along."""
    if len(time) < 5:
        return None
    size = np.abs(current)
    hours, moves = np.diff(time) / 3600, np.abs(np.diff(counter))
    flows = np.minimum(current[1:], current[:-1]) > 0.02 * np.fmax.reduce(size)
    is_reset = np.abs(counter[1:]) < 0.5 * np.abs(counter[:-1])
    usable = flows & (hours > 0) & (moves >= 0) & ~is_reset

    def selections() -> Iterator[tuple[np.ndarray, int]]:
        yield usable, _STRETCHES
        # A counter of discharge stands still in charge, and a current may have no sign to tell the two apart.
        yield usable & (np.convolve(moves > 0, np.ones(5), "same")[: len(moves)] == 5), _STRETCHES
        yield usable, 3  # A coarse counter needs long stretches.

    for rows, count in selections():
        if len(at := np.flatnonzero(rows)) < 4:
            continue
        starts = np.linspace(0, len(at), min(count, len(at)), endpoint=False).astype(int)
        flowed = np.add.reduceat((size[at] + size[at + 1]) / 2 * hours[at], starts)
        ratios = np.add.reduceat(moves[at], starts) / flowed
        ratios = ratios[ratios > 0]
        if len(ratios) >= 3 and np.mean(np.abs(np.log(ratios / np.median(ratios))) < 0.1) >= 0.7:
            return float(np.median(ratios))
    return None


def _is_near(ratio: float, factor: float) -> bool:
    return 1 / _TOLERANCE < ratio / factor < _TOLERANCE


def _explanations(ratio: float, scales: dict[str, Scale]) -> list[dict[str, Unit]]:
    """Return the fewest changes of unit that would make the charge `ratio` times as large."""
    changes = [
        [
            (name, unit, unit.size / scale.unit.size)
            for unit in UNITS[SIGNALS[name].quantity]
            if scale.unit and unit.symbol != "kA"
        ]
        for name, scale in scales.items()
    ]
    single = [{name: unit} for name, unit, factor in chain(*changes) if _is_near(ratio, factor)]
    if single or sum(scale.is_guess for scale in scales.values()) < 2:
        return single
    return [
        {time[0]: time[1], current[0]: current[1]}
        for time, current in product(*changes)
        if time[1].symbol in ("min", "h") and _is_near(ratio, time[2] * current[2])
    ]


def _ratios(table: Candidates, name: str, time: Floats, current: Floats) -> list[tuple[Match, float]]:
    """Return each counter that keeps pace with the current, and the Ah that it counts for each that flows."""
    size = np.abs(current)
    start = int((size > 0.02 * np.fmax.reduce(size)).argmax())
    found = []
    for match in table.tried(name)[:MAX_COUNTERS]:
        unit = table.search.units.get(name) or match.unit
        for rows in (slice(start, start + count) for count in (_FIRST_ROWS, _MAX_ROWS)):
            counter = numbers_or_blanks(table.table, match.column, table.cells(match).iloc[rows])
            ratio = _ratio(time[rows], current[rows], counter) or _ratio(time[rows], -current[rows], counter)
            ratio = ratio * unit.size if ratio and unit else ratio
            if rows.stop >= len(time) or (ratio and _is_near(ratio, 1)):
                break
        if ratio and match.rank < ODD_UNIT:
            found.append((match, ratio))
    return found


def _may_be_coulombs(match: Match, ratio: float, time: Floats) -> bool:
    """Whether a counter with no unit fits coulombs and seconds as well as Ah and hours."""
    steps = np.diff(time[:_MAX_ROWS])
    is_round = tick_of(steps) > 0.001 and np.nanmedian(steps) > 0.005  # Hours seldom are.
    return _is_near(ratio, 3600) and "cap" not in match.stem and bool(is_round)


def units_by_counter(
    table: Candidates, time: Floats, current: Floats, voltage: Floats, scales: dict[str, Scale]
) -> dict[str, Scale]:
    """Return the assumed units of time and current that a counter of charge or energy corrects or confirms.

    `scales` has no unit for a signal whose unit is beyond doubt.
    Refuses a file whose counter is off by just such a factor, if it does not show which unit is wrong.
    """

    def has_unit(match: Match) -> bool:
        return bool(match.unit or "charge_ah" in table.search.units)

    found, counted = _ratios(table, "charge_ah", time, current), "charge"
    is_open = any(scale.is_guess for scale in scales.values()) and not table.search.leaves_out("charge_ah")
    is_open &= not any(has_unit(match) or _is_near(ratio, 1) for match, ratio in found)
    energies = _ratios(table, "energy_wh", time, current * voltage) if is_open else []
    if energies := [one for one in energies if one[0].unit]:
        found, counted = energies, "energy"
    # A counter that states its unit is the better witness.
    if not (found := [one for one in found if has_unit(one[0])] or found):
        return {}
    match, ratio = next((one for one in found if _is_near(one[1], 1)), found[0])
    name, fits = table.name(match), _explanations(ratio, scales)
    if _is_near(ratio, 1) or (not has_unit(match) and _is_near(ratio, 1000)):
        confirmed = scales if has_unit(match) else {"time_s": scales["time_s"]}
        return {key: scale for key, scale in confirmed.items() if scale.is_guess}
    if not has_unit(match):  # It counts Ah or mAh, which says nothing of the current's own prefix.
        if not scales["time_s"].is_guess:
            return {}
        if _may_be_coulombs(match, ratio, time):
            notices.warning(
                "%s: took time as s and %r as coulombs. If they are hours and Ah, give --unit time=h.",
                *(table.source, name),
            )
            return {"time_s": scales["time_s"]}
        fits = [
            fit
            for factor in (1, 1000, 0.001)
            for fit in _explanations(ratio / factor, {"time_s": scales["time_s"]})
            if fit["time_s"].symbol in ("ms", "min", "h")
        ][:1]
    guessed = [fit for fit in fits if all(scales[signal].is_guess for signal in fit)]
    if len(guessed) == 1:
        kept = {key: s for key, s in scales.items() if s.is_guess and has_unit(match)}
        return kept | {
            key: Scale(unit, witness=f"the {counted} in {name!r}") for key, unit in guessed[0].items()
        }
    fault = f"{name!r} counts {ratio:.3g} times the {counted} that its current and time give"
    if fits:
        flags = [
            " ".join(f"--unit {SIGNALS[signal].word}={unit.symbol}" for signal, unit in fit.items())
            for fit in guessed or fits
        ]
        raise InputError(
            f"{table.source}: {fault}, so a unit is wrong. Give {' or '.join(flags)}; or, if the counter is "
            "wrong, --column charge=none."
        )
    if has_unit(match) and not 1 / 1.5 < ratio < 1.5:
        notices.warning("%s: %s. Check the units of current and time.", table.source, fault)
    return {}
