"""What physics allows of a battery's voltage, temperature and SOC."""

import numpy as np
from numpy.typing import NDArray

from ...core.documents import Floats
from ..charge import resistance, spans
from ..signals import MAX_CELL_V
from ..timeline import find_gaps
from .response import answer

#: A probe that is not wired reads 0, or lies beyond these throughout.
_OPEN_PROBE_C = (-60.0, 200.0)
#: Below this level a voltage may be a half cell's or a capacitor's, which do reach zero.
_MIN_BATTERY_V = 1.0
#: A SOC moves by less than this from row to row; a larger step is a reset or a new test.
_MAX_SOC_STEP = 0.2
_MIN_SOC_TRAVEL = 0.02
#: No battery has a lower resistance for each volt.
_LEAST_OHMS_PER_V = 1e-5
#: The probes of one pack usually differ by less.
_MAX_SPREAD_K = 25.0


def impossible_voltages(voltage: Floats) -> NDArray[np.bool_] | None:
    """Return the rows whose voltage the battery in the other rows cannot have, or None if there are none.

    Those are negative ones, as in an impedance test, and a logger's zeros and overflows, which no
    reading leads up to.
    """
    low, high = np.fmin.reduce(voltage), np.fmax.reduce(voltage)
    if low > 0.45 * high or not high > _MIN_BATTERY_V:
        return None
    positive = voltage[voltage > 0.1]
    level = np.median(positive)
    if positive.size < 2 or level < _MIN_BATTERY_V:
        return None
    share = voltage / level
    impossible = share < -0.25
    if not ((share > 0.02) & (share < 0.3)).any():
        impossible |= share <= 0.02
    if not ((share > 1.7) & (share < 2.2)).any() and np.count_nonzero(share >= 2.2) < 0.2 * positive.size:
        impossible |= share >= 2.2
    return impossible if impossible.any() else None


def impossible_currents(current: Floats, voltage: Floats) -> NDArray[np.bool_] | None:
    """Return the few rows with a current far beyond the rest that the voltage does not feel, or None."""
    size = np.abs(current)
    some = size[:: 1 + len(size) // 2000]
    some = some[some > 0]
    if some.size < 20 or np.count_nonzero(20 * some > np.fmax.reduce(size)) > 0.1 * some.size:
        return None
    is_wild = size > 20 * np.quantile(some, 0.9)
    is_sound = ~is_wild & ~np.isnan(current + voltage)
    if np.count_nonzero(is_sound) < 20:
        return None
    sound_a, sound_v = current[is_sound], voltage[is_sound]
    ohms = max(resistance(sign * sound_a, sound_v) for sign in (1, -1))
    if not ohms or answer(sound_a, sound_v) < 0.5:
        ohms = _LEAST_OHMS_PER_V * np.median(sound_v)
    impossible = is_wild & (size * ohms > np.median(sound_v))
    # A true pulse moves the voltage, within a few rows, by far more than the others do.
    moves = np.abs(np.diff(voltage, prepend=voltage[0]))
    is_felt = np.convolve(moves > 2 * np.quantile(np.abs(np.diff(sound_v)), 0.99), np.ones(7), "same") > 0
    for first, last in zip(*spans(impossible), strict=True):
        if is_felt[first] and is_felt[last]:
            impossible[first : last + 1] = False
    return impossible if impossible.any() else None


def is_unwired(temperature_c: Floats, in_file: Floats) -> bool:
    """Whether a probe measures nothing, going by its values in °C and by those `in_file`."""
    low, high = _OPEN_PROBE_C
    return not (
        (np.abs(temperature_c) > 1e-9) & (in_file != 0) & (low < temperature_c) & (temperature_c < high)
    ).any()


def are_extremes(low: Floats, high: Floats, pack_v: Floats | None) -> bool:
    """Whether two columns are the ends of what a pack's cells measure, and not limits or a step's range.

    They are voltages if the pack's is given, and else temperatures.
    """
    lowest, highest = np.median(low), np.median(high)
    if pack_v is None:
        return bool(0 <= highest - lowest < _MAX_SPREAD_K)
    are_limits = not (np.ptp(low) or np.ptp(high)) and highest - lowest > 0.3
    is_a_cell = highest < min(MAX_CELL_V, np.nanmedian(pack_v) / 1.5)
    return bool(0 <= lowest <= highest > 0 and is_a_cell and not are_limits)


def without_dropouts(soc: Floats) -> Floats:
    """Return `soc` with NaN for the zeros that a logger writes until, or while, it gets no answer."""
    rows = np.flatnonzero(~np.isnan(soc))
    known = soc[rows]
    if known.all():
        return soc
    edges = np.flatnonzero(np.diff(known == 0, prepend=False, append=False))
    soc = soc.copy()
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        if end == len(known) or known[end] <= _MAX_SOC_STEP:
            continue
        if not start or abs(known[start - 1] - known[end]) < 0.05:
            soc[rows[start:end]] = np.nan
    return soc


def soc_trends(time: Floats, current: Floats, soc: Floats) -> tuple[int, int]:
    """Return which way `soc` moves in discharge, and in charge: 1 up, -1 down, 0 if that is not clear."""
    known = ~np.isnan(soc)
    time, current, moves = time[known], current[known], np.diff(soc[known])
    moves[np.abs(moves) > _MAX_SOC_STEP] = 0
    moves[find_gaps(time) - 1] = 0
    floor = 0.02 * np.abs(current).max(initial=0)
    trends = []
    for sign in (1, -1):
        flows = sign * current > floor
        # A controller's SOC lags, so it still falls while a car brakes. Only long stretches count.
        edges = np.flatnonzero(np.diff(flows, prepend=False, append=False))
        is_long = (time[edges[1::2] - 1] - time[edges[::2]] >= 120) | (sign * current.sum() > 0)
        flows[flows] = np.repeat(is_long, edges[1::2] - edges[::2])
        own = moves[flows[1:] & flows[:-1]]
        is_clear = abs(own.sum()) > max(_MIN_SOC_TRAVEL, 0.5 * np.abs(own).sum())
        trends.append(int(np.sign(own.sum())) if is_clear else 0)
    return trends[0], trends[1]


def starts_again(voltage: Floats, soc: Floats) -> bool:
    """Whether `soc` climbs, then drops to zero while the voltage stays, as a step's progress does."""
    at = np.flatnonzero((soc[2:] < 0.005) & (soc[1:-1] > _MAX_SOC_STEP) & (soc[1:-1] >= soc[:-2])) + 2
    has_climbed = np.fmin.accumulate(soc)[at - 1] < 0.05
    return bool((has_climbed & (np.abs(voltage[at] - voltage[at - 1]) < 0.05 * np.abs(voltage[at]))).any())
