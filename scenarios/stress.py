"""What a real controller does to an estimator: waking with no history, faulty sensors and few rows."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.documents import Floats
from .alarms import INJECTED
from .sensors import Measurement, injected
from .spec.sensor_faults import Fault, Sensors


class _Failure(NamedTuple):
    """A sensor that fails for the rest of a log: the keys of `[[faults]]`, with a value for each variant."""

    words: str
    signal: str
    kind: str
    values: dict[str, float | None] = {"": None}  # noqa: RUF012


FAILURES = {
    "current-reversed": _Failure("With the current's sign reversed throughout.", "current", "gain", {"": -1}),
    "current-dead": _Failure("With the current at 0, from under way.", "current", "stuck", {"": 0}),
    "current-stuck": _Failure(
        "With the current stuck but for 0.001 C of noise, from under way.", "current", "stuck"
    ),
    "current-halved": _Failure("With the current halved, from under way.", "current", "gain", {"": 0.5}),
    "current-nan": _Failure("With the current NaN, from under way.", "current", "nan"),
    "voltage-dead": _Failure("With the voltage at 0, from under way.", "voltage", "stuck", {"": 0}),
    "voltage-stuck": _Failure(
        "With the voltage stuck but for 0.5 mV of noise, from under way.", "voltage", "stuck"
    ),
    "voltage-shifted": _Failure(
        "With the voltage 7 % high and 7 % low, from under way.",
        "voltage",
        "gain",
        {"high": 1.07, "low": 0.93},
    ),
    "voltage-nan": _Failure("With the voltage NaN, from under way.", "voltage", "nan"),
    "temperature-nan": _Failure("With the temperature NaN, from under way.", "temperature", "nan"),
}

#: Each condition, in words. C is the capacity per hour; voltages are those of one cell.
CONDITIONS = {
    "start": "From the first row, as logged.",
    "restart": "From 30 % and from 60 % of the rows, with no history.",
    "offset": "+0.05 C and -0.05 C on the current, with 0.01 C and 2 mV of noise.",
    "spikes": "2 C and 0.5 V, of either sign, on every 50th row.",
    "gain": "The current 3 % high and 3 % low.",
    "noise": "0.05 C and 10 mV of noise.",
    "dropouts": "All signals frozen for the last 30 s of every 300 s.",
    "wake": "For an hour from each of three random rows, with no history.",
    "parked": "For an hour from the end of up to four rests of 10 minutes or more, at SOC 0.1 to 0.9.",
    "sensors": "With up to 0.02 C, 1 % of gain, 2 mV and 2 K of error at once, and with their opposites; "
    "also 0.01 C and 2 mV of noise.",
    "skew": "With the voltage 0.5 to 1 s late.",
    "glitches": "Up to 3 C and 0.5 V on 1.5 % of the rows, and all frozen for 2 to 20 s in every 900 s.",
    "sparse": "With only the first row of every 10 s.",
    **{name: failure.words for name, failure in FAILURES.items()},
}
#: The conditions that show how an estimator finds the SOC with sound signals.
COLD_STARTS = ("start", "restart", "wake", "parked")
_AWAKE_S = 3600.0
#: The three wakes fall between these shares of the charge that flows in the log.
_WAKE_SHARES = np.array([0.1, 0.35, 0.6, 0.85])
_MIN_PARKED_S, _MAX_PARKED_STARTS, _MAX_RESTING_C_RATE = 600.0, 4, 0.005
_SPARSE_S = 10.0
#: A sensor fails between these shares of the charge that flows in the log.
_FAILURE_SHARES = (0.15, 0.4)


class Trial(NamedTuple):
    """A log under one condition. `variant` tells a condition's trials apart.

    Where a sensor fails, the column `injected_fault` has its flag.
    """

    condition: str
    variant: str
    log: pd.DataFrame


def trials(
    log: pd.DataFrame,
    capacity_ah: float,
    cells_series: int,
    seed: int,
    conditions: Collection[str] = CONDITIONS,
) -> Iterator[Trial]:
    """Yield a log under each condition. A condition is the same whichever others are chosen.

    Args:
        log: The log as it was measured.
        capacity_ah: That of the whole battery, which sizes the faults on the current.
        cells_series: The cells in series, which size the faults on the voltage.
        seed: For all that is random. Logs of different lengths draw differently from one seed.
        conditions: Those of `CONDITIONS` that are wanted.
    """
    for number, condition in enumerate(CONDITIONS):
        if condition in conditions:
            rng = np.random.default_rng([seed, number, len(log)])
            for variant, rows in _rows(condition, log, capacity_ah, rng).items():
                yield Trial(condition, variant, log.iloc[rows])
            for variant, faults in _faults(condition, capacity_ah, cells_series, rng).items():
                yield Trial(condition, variant, _sensed(log, condition, Sensors(**faults), rng))
            if condition in FAILURES:
                yield from _failed(log, condition, capacity_ah, cells_series, rng)


def _flowed(log: pd.DataFrame) -> Floats:
    """Return the charge that has flowed either way by each row, in A s."""
    time_s = log["time_s"].to_numpy(float)
    return np.cumsum(np.abs(log["current_a"].to_numpy(float)) * np.diff(time_s, prepend=time_s[0]))


def _failed(
    log: pd.DataFrame, condition: str, capacity_ah: float, cells: int, rng: np.random.Generator
) -> Iterator[Trial]:
    """Yield the log with one sensor failed, if it has that signal."""
    failure, flowed = FAILURES[condition], _flowed(log)
    elapsed_s = log["time_s"].to_numpy(float) - log["time_s"].iloc[0]
    row = np.searchsorted(flowed, flowed[-1] * rng.uniform(*_FAILURE_SHARES))
    from_s = 0.0 if condition == "current-reversed" else elapsed_s[row]
    # A stuck converter still flickers in its last digit, so equal readings do not give it away.
    flicker = {
        "current-stuck": Sensors(current_noise_a=0.001 * capacity_ah),
        "voltage-stuck": Sensors(voltage_noise_v=0.0005 * cells),
    }.get(condition)
    for variant, value in failure.values.items():
        fault = Fault(signal=failure.signal, kind=failure.kind, value=value, from_s=from_s)  # type: ignore[arg-type]
        if fault.column in log:
            broken, flags = _sensed(log, condition, Sensors(), rng, [fault]), injected([fault], elapsed_s)
            if flicker:
                broken = broken.mask(
                    pd.Series(flags != 0, log.index), _sensed(broken, condition, flicker, rng), axis=0
                )
            yield Trial(condition, variant, broken.assign(**{INJECTED: flags}))


def _rows(condition: str, log: pd.DataFrame, capacity_ah: float, rng: np.random.Generator) -> dict[str, Any]:
    """Return, by variant, the rows of a condition that replays a part of the log as it is."""
    time_s, load_a = log["time_s"].to_numpy(float), np.abs(log["current_a"].to_numpy(float))
    starts: Collection[int] = ()
    if condition == "start":
        return {"": slice(None)}
    if condition == "restart":
        return {str(percent): slice(int(percent / 100 * len(log)), None) for percent in (30, 60)}
    if condition == "sparse":
        return {"": np.unique((time_s - time_s[0]) // _SPARSE_S, return_index=True)[1]}
    if condition == "wake":
        flowed = _flowed(log)
        starts = np.searchsorted(flowed, flowed[-1] * rng.uniform(_WAKE_SHARES[:-1], _WAKE_SHARES[1:]))
    if condition == "parked":
        is_loaded = load_a > _MAX_RESTING_C_RATE * capacity_ah
        rest_s = time_s - np.maximum.accumulate(np.where(is_loaded, time_s, time_s[0]))
        is_ready = (rest_s >= _MIN_PARKED_S) & log["soc"].between(0.1, 0.9).to_numpy()
        starts = np.sort(rng.permutation(np.flatnonzero(is_ready[:-1] & is_loaded[1:]))[:_MAX_PARKED_STARTS])
    return {
        f"{time_s[row]:.0f}s": slice(row, np.searchsorted(time_s, time_s[row] + _AWAKE_S, "right"))
        for row in starts
    }


def _faults(condition: str, c: float, cells: int, rng: np.random.Generator) -> dict[str, dict[str, Any]]:
    """Return, by variant, the keys of `[sensors]` for a condition. `c` is the current of 1 C, in A."""
    sides = {"high": 1.0, "low": -1.0}
    noise = {"current_noise_a": 0.01 * c, "voltage_noise_v": 0.002 * cells}
    limits = {"current_offset_a": 0.02 * c, "voltage_offset_v": 0.002 * cells, "temperature_offset_c": 2.0}
    gain, *shares = rng.uniform(0.5, 1.0, 4) * rng.choice([-1.0, 1.0], 4)
    errors = {key: share * limit for (key, limit), share in zip(limits.items(), shares, strict=True)}
    glitches = {"current_spike_a": 3.0 * c, "voltage_spike_v": 0.5 * cells, "spike_share": 0.01}
    faults: dict[str, dict[str, dict[str, Any]]] = {
        "offset": {side: noise | {"current_offset_a": sign * 0.05 * c} for side, sign in sides.items()},
        "spikes": {"": {"current_spike_a": 2.0 * c, "voltage_spike_v": 0.5 * cells, "spike_every_s": 50.0}},
        "gain": {side: {"current_gain": 1.0 + sign * 0.03} for side, sign in sides.items()},
        "noise": {"": {"current_noise_a": 0.05 * c, "voltage_noise_v": 0.01 * cells}},
        "dropouts": {"": {"dropout_s": 30.0, "dropout_every_s": 300.0}},
        "sensors": {
            side: noise
            | {"current_gain": 1.0 + sign * 0.01 * gain}
            | {k: sign * x for k, x in errors.items()}
            for side, sign in (("drawn", 1.0), ("opposite", -1.0))
        },
        "skew": {"": {"voltage_delay_s": rng.uniform(0.5, 1.0)}},
        "glitches": {"": glitches | {"dropout_s": 20.0, "dropout_every_s": 900.0, "random_dropouts": True}},
    }
    return faults.get(condition, {})


def _sensed(
    log: pd.DataFrame,
    condition: str,
    sensors: Sensors,
    rng: np.random.Generator,
    faults: Sequence[Fault] = (),
) -> pd.DataFrame:
    true = {str(name): column.to_numpy(float) for name, column in log.select_dtypes("number").items()}
    # Regular spikes are counted in rows, so that a log of any rate gets the same share of them.
    true["time_s"] = (
        np.arange(1.0, len(log) + 1) if condition == "spikes" else true["time_s"] - true["time_s"][0]
    )
    # A glitch is short, so it must not be held over a long row.
    step_s = 1.0 if condition == "glitches" else np.inf
    read = Measurement(sensors, int(rng.integers(2**63)), step_s=step_s, faults=faults).read(true)
    return log.assign(**{name: x for name, x in read.items() if name in log and x is not true[name]})
