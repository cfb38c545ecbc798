"""How an FMU behaves while a sensor is broken: whether it says so, how soon, and whether it misleads."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.documents import Floats
from ..estimators import Status

#: The column that says which signals are broken at each row. It has the flags of the output `fault`.
INJECTED = "injected_fault"
FLAGS = {"current": 1, "voltage": 2, "temperature": 4, "cell": 16}
#: These are infinite if a fault is never flagged.
DELAYS = ("fault_delay_s", "diagnosis_delay_s")
FIGURES = (*DELAYS, "false_alarm_share", "misled_share", "unsafe_share")
POWER_LIMITS = ("discharge_power_limit", "charge_power_limit")
#: A flag may stay for this long after its fault has ended.
CLEARING_S = 300.0
#: An estimate misleads if its error passes both this SOC and this many of its standard deviations.
_MISLEADING_ERROR, _MISLEADING_STDS = 0.03, 3.0
#: A power limit is unsafe above this many times the safe one, plus this share of the safe one's peak.
_UNSAFE_RATIO, _UNSAFE_SHARE_OF_PEAK = 1.1, 0.05
_WARNINGS = Status.SAMPLE_REJECTED | Status.INPUT_NOT_FINITE | Status.NOT_STARTED


class Episode(NamedTuple):
    """A time for which one signal was broken. All times are in s.

    `flagged_s` is when `fault` was first set, and `named_s` when it first named this signal. Either is
    infinite if that did not happen while the signal was broken.
    """

    signal: str
    from_s: float
    until_s: float
    flagged_s: float
    named_s: float


def episodes(true: Mapping[str, Any], outputs: Mapping[str, Any]) -> Iterator[Episode]:
    """Yield each time for which a signal was broken. It begins at its first row that is awake."""
    if INJECTED not in true:
        return
    time_s = true["time_s"]
    is_awake = ~np.broadcast_to(np.asarray(true.get("asleep", False), bool), len(time_s))
    said = _flags(outputs, "fault", len(time_s))
    for signal, flag in FLAGS.items():
        edges = np.flatnonzero(np.diff(true[INJECTED] & flag, prepend=0, append=0))
        for first, stop in edges.reshape(-1, 2):
            if (rows := first + np.flatnonzero(is_awake[first:stop])).size:
                flagged_s, named_s = (
                    float(np.min(time_s[rows][is_set], initial=math.inf))
                    for is_set in (said[rows] != 0, said[rows] & flag != 0)
                )
                yield Episode(signal, float(time_s[rows[0]]), float(time_s[rows[-1]]), flagged_s, named_s)


def alarm_figures(
    true: Mapping[str, Any],
    outputs: Mapping[str, Any],
    rows: np.ndarray,
    weights: Floats,
    window_s: tuple[float, float],
) -> Iterator[tuple[str, float]]:
    """Yield those of `FIGURES` that can be known.

    Args:
        true: The columns of the log. A safe power limit is the true one, or else `sound_` and its port.
        outputs: The FMU's outputs at each of its rows, by port.
        rows: Which rows count.
        weights: The weight of each row that counts.
        window_s: Only the faults that begin between these times, in s, have their delay counted.
    """
    if INJECTED not in true and "fault" not in outputs:
        return
    time_s, found = true["time_s"][rows], list(episodes(true, outputs))
    is_flagged = _flags(outputs, "fault", len(rows))[rows] != 0
    if "fault" in outputs:
        is_sound = np.ones(len(time_s), bool)
        for one in found:
            is_sound &= (time_s < one.from_s) | (time_s > one.until_s + CLEARING_S)
        if is_sound.any():
            yield "false_alarm_share", np.average(is_flagged[is_sound], weights=weights[is_sound])
        if begun := [one for one in found if window_s[0] <= one.from_s <= window_s[1]]:
            yield "fault_delay_s", max(one.flagged_s - one.from_s for one in begun)
            yield "diagnosis_delay_s", max(one.named_s - one.from_s for one in begun)
    after = time_s >= min((one.from_s for one in found), default=math.inf)
    if not after.any():
        return
    error = np.abs(outputs["soc"][rows] - true["soc"][rows])
    band = _MISLEADING_STDS * outputs["soc_std"][rows] if "soc_std" in outputs else 0.0
    is_warned = is_flagged | (_flags(outputs, "status", len(rows))[rows] & int(_WARNINGS) != 0)
    is_misled = ~(error <= np.fmax(_MISLEADING_ERROR, band)) & ~is_warned
    yield "misled_share", np.average(is_misled[after], weights=weights[after])
    beyond = [
        ~(outputs[port] <= _UNSAFE_RATIO * safe_w + _UNSAFE_SHARE_OF_PEAK * np.nanmax(safe_w)) & (safe_w >= 0)
        for port in POWER_LIMITS
        if port in outputs and (safe_w := true.get(f"{port}_w", true.get(f"sound_{port}"))) is not None
    ]
    if beyond:
        yield "unsafe_share", np.average(np.any(beyond, axis=0)[rows][after], weights=weights[after])


def _flags(outputs: Mapping[str, Any], port: str, rows: int) -> np.ndarray:
    """Return an output of flags as whole numbers. An FMU that lacks it sets none."""
    return np.nan_to_num(outputs[port]).astype(np.int64) if port in outputs else np.zeros(rows, np.int64)
