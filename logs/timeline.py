"""Making a log's time rise strictly, and finding its gaps."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.documents import Floats
from ..core.errors import InputError
from ..core.progress import notices
from .units import DAY_S

Indices = NDArray[np.intp]
_MAX_STUTTER = 10


def rows_of(count: int) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} row{'' if count == 1 else 's'}"


def span_of(seconds: float) -> str:
    """Return a duration in the unit that suits it."""
    for unit, size in (("days", DAY_S), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s"


def find_gaps(time: Floats) -> Indices:
    """Return the rows that end a gap: a step far longer than the log's sampling there explains."""
    steps = np.diff(time)
    long = np.flatnonzero(steps > 30)
    if not long.size or len(steps) < 3:
        return long[:0]
    padded = np.pad(steps, 1)
    beside = np.maximum(padded[long], padded[long + 2])
    is_gap = steps[long] > 20 * beside
    if (steps[long] > 3600).any():
        is_gap |= steps[long] > max(3600, 100 * np.median(steps))
    return long[is_gap] + 1


def longest_bridged(usual_step_s: float) -> float:
    """Return the longest time, in s, over which a signal with this usual step may be interpolated."""
    return max(10 * usual_step_s, 30.0)


def tick_of(steps: Floats) -> float:
    """Return the resolution, in s, of a clock that takes these steps: a day, a minute, a second or less."""
    steps = steps[~np.isnan(steps)]
    ticks = (DAY_S, 60.0, 1.0, 0.1, 0.01)
    return next((t for t in ticks if np.abs(steps - np.round(steps / t) * t).max(initial=0) < 1e-4), 0.001)


def _join(time: Floats, signals: Sequence[Floats], dates: Floats | None) -> tuple[Floats, list[int]]:
    """Return `time` with each restart of the clock joined on, and the rows of those restarts.

    What still runs backwards afterwards is a stray row or an overlap, to be dropped.
    """
    time = time.copy()
    steps = np.diff(time)
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    starts = np.flatnonzero(steps < 0) + 1
    shifts, is_kept, restarts = np.zeros(len(time)), np.ones(len(time), dtype=bool), []
    for start, end in zip(starts.tolist(), [*starts[1:].tolist(), len(time)], strict=True):
        before, now = time[start - 1], time[start]
        if not now < before:
            continue
        behind = int(np.searchsorted(time[start:end], before, side="right"))
        resumes = start + behind < end
        earlier = time[start - 2] if start > 1 else -np.inf
        if start > 1 and behind > 1 and 0 < now - earlier <= 3 * usual and before - now > 20 * usual:
            is_step_clock = start > 2 and time[start - 3] > earlier  # A step that has only two rows.
            if not is_step_clock:
                time[start - 1], is_kept[start - 1] = earlier, False  # One row leapt ahead.
                continue
        leaps_back = resumes and time[start + behind] - time[start + behind - 1] >= max(
            before - now, 3 * usual
        )
        is_stutter = behind <= _MAX_STUTTER and (now > before / 2 or end == len(time) == start + 1)
        is_copy = 1 < behind <= start and all(
            np.array_equal(values[start : start + behind], values[start - behind : start])
            for values in (time, *signals)
        )
        is_midnight = before < DAY_S and 0 < now + DAY_S - before < min(600, 20 * usual) and not resumes
        if not is_midnight and ((leaps_back and behind <= _MAX_STUTTER) or is_stutter or is_copy):
            time[start : start + behind], is_kept[start : start + behind] = before, False
            continue
        if is_midnight:
            step = now + DAY_S - before
        else:
            step = now if 0 <= now <= 3 * max(usual, time[min(start + 1, end - 1)] - now) else usual
            if step == 0 and dates is None and len(starts) < 3:
                step = usual  # Tests joined end to end, whose first rows are no repeats.
        shifts[start] = before + step - now
        restarts.append(start)
    time += np.cumsum(shifts)
    if restarts and dates is not None:
        # The dates show the pause at a restart, and restarts that a step's clock hides by not falling.
        tick = max(tick_of(np.diff(dates)), 1)
        missed = np.diff(dates) - np.diff(time)
        time[1:] += np.cumsum(np.where(is_kept[1:] & is_kept[:-1] & (missed > tick), missed, 0))
    return time, restarts


def _spread(time: Floats) -> Floats:
    """Return times with the rows of each tick of a coarse clock spread evenly over it."""
    ticks, first, counts = np.unique(time, return_index=True, return_counts=True)
    tick = np.diff(ticks).min()
    return time + (np.arange(len(time)) - np.repeat(first, counts)) * np.repeat(tick / counts, counts)


def put_in_order(
    time: Floats,
    signals: Sequence[Floats],
    source: str,
    place: Callable[[int], str],
    dates: Callable[[], Floats | None],
) -> tuple[Floats, Indices | None]:
    """Return strictly rising times and the rows that they belong to (None: all), and say what was done.

    `dates` gives a second clock, which tells how long a restart took. Refuses rows in no order at all.
    """
    if (time[1:] > time[:-1]).all():
        return time, None
    rows, steps = np.arange(len(time)), np.diff(time)
    falls = np.count_nonzero(steps < 0)
    if falls and not (steps > 0).any():
        notices.info("%s: the newest row comes first, so the order was turned round.", source)
        rows = rows[::-1]
    elif falls > max(5, 0.35 * len(steps)):
        if len(np.unique(time)) < 0.9 * len(time):
            raise InputError(
                f"{source}: time runs backwards {falls:,} times, first at "
                f"{place(int((steps < 0).argmax()) + 1)}. Keep one test in each file, or name the right "
                "column with --column time=NAME."
            )
        notices.warning("%s: the rows were in no order, and were sorted by time.", source)
        rows = np.argsort(time, kind="stable")
    original = time = time[rows]
    signals = [values[rows] for values in signals]
    restarts: list[int] = []
    if (time[1:] < time[:-1]).any():
        time, restarts = _join(time, signals, dates())
        time = np.maximum.accumulate(time)
    if restarts:
        notices.warning(
            "%s: time runs backwards and goes on from there %d time(s), first at %s. The parts were joined "
            "end to end; if they are separate tests, split the file.",
            *(source, len(restarts), place(rows[restarts[0]])),
        )
    stuck = np.flatnonzero(time[1:] <= time[:-1]) + 1
    is_coarse = 0.3 * len(time) < len(stuck) < len(time) - 1 and not falls and (time == time.round()).all()
    if is_coarse and len(stuck) > 5 and any((v[stuck] != v[stuck - 1]).any() for v in signals):
        if steps[steps > 0].min() > 60:
            raise InputError(
                f"{source}: its times are too coarse to tell the rows apart. Give --column time=NAME."
            )
        notices.warning("%s: most rows share their time with others, and were spread evenly over it.", source)
        return _spread(time), rows
    is_repeat = (original[stuck] == original[stuck - 1]) | np.isin(stuck, restarts)
    for fault, dropped in (("is repeated", stuck[is_repeat]), ("runs backwards", stuck[~is_repeat])):
        if dropped.size:
            notices.warning(
                "%s: dropped %s where time %s, first at %s.",
                *(source, rows_of(dropped.size), fault, place(rows[dropped[0]])),
            )
    return np.delete(time, stuck), np.delete(rows, stuck)
