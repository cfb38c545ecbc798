"""Stretches of logs with no gap, as means over windows: what placing them on the SOC axis goes by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.documents import Floats
from ..fusion.map import REST_C_RATE
from ..networks.features import low_pass
from ..runs import Run

Integers = NDArray[np.intp]

#: The time constants of the lagged loads.
LAGS_S = np.array([15.0, 90.0, 500.0, 2500.0])
#: The terms that the load makes: itself and its lags, then the same of the softened load.
LOAD_TERMS = 2 * (1 + len(LAGS_S))
#: Across a rest, the SOC stays within this.
LINK_STD = 0.003
_WINDOW_S = 30.0
#: The C-rate at which the softened load levels off, as charge transfer does.
_KNEE = 0.5
#: The change of SOC over which hysteresis changes sides.
_HYSTERESIS_SOC = 0.03
#: Voltage errors are alike over this much time or this much SOC, so each counts as one observation.
_ALIKE_S, _ALIKE_SOC = 600.0, 0.02
#: The load before a stretch is guessed from this much of its beginning.
_EARLY_S = 900.0


class Windows(NamedTuple):
    """Means over windows, of all stretches end to end. A stretch's first sample is a window of its own."""

    #: The number of each window's stretch, and its time in s from the start of that.
    stretch: Integers
    time_s: Floats
    #: The SOC less that at the start of the stretch.
    change: Floats
    voltage_v: Floats
    temperature_c: Floats
    #: The `LOAD_TERMS` terms of a cell that had rested before the stretch, in C-rates.
    terms: Floats
    #: From 1 after a discharge to -1 after a charge, if it began at 0; and what is left of that beginning.
    hysteresis: Floats
    first_hysteresis: Floats
    #: How many independent observations each window is worth.
    weight: Floats


class Stretches(NamedTuple):
    """The windows of some stretches. The other fields have a value for each stretch."""

    windows: Windows
    #: Its first and last window.
    first: Integers
    last: Integers
    #: The change of SOC from its first sample to its last.
    change: Floats
    #: The C-rate that it may have had before its start, and the chance of that.
    earlier_load: Floats
    under_way: Floats


def soften(load: Floats) -> Floats:
    """Return a value that is the C-rate `load` while that is small, and grows slowly above."""
    return _KNEE * np.arcsinh(load / _KNEE)


def counted_change(run: Run, capacity_ah: float) -> Floats:
    """Return the SOC at each sample less that at the first, by the charge of a cell of `capacity_ah`."""
    return -np.cumsum(run.current_a * run.duration_s) / (3600.0 * capacity_ah)


def _is_light(run: Run, capacity_ah: float) -> NDArray[np.bool_]:
    """Return at which early samples the load is far below the usual one, as when a car is switched on."""
    load = run.current_a[np.cumsum(run.duration_s) <= _EARLY_S] / capacity_ah
    return np.abs(load) < max(REST_C_RATE, 0.5 * load.std() + 0.3 * abs(load.mean()))


def _windows(number: int, run: Run, capacity_ah: float) -> Windows:
    load, time_s = run.current_a / capacity_ah, np.cumsum(run.duration_s)
    counted = counted_change(run, capacity_ah)
    starts = np.flatnonzero(np.diff(np.ceil(time_s / _WINDOW_S), prepend=-1.0))
    counts = np.diff(starts, append=len(run))

    def mean(values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, starts) / counts)

    terms = []
    for values in (load, soften(load)):
        from_rest = np.append(0.0, values[1:])
        terms += [mean(values), *(mean(low_pass(from_rest, run.duration_s, lag_s)) for lag_s in LAGS_S)]
    moved = -np.diff(mean(counted), prepend=0.0)
    weight = np.add.reduceat(run.duration_s, starts) / _ALIKE_S + np.abs(moved) / _ALIKE_SOC
    return Windows(
        np.full(len(starts), number),
        mean(time_s),
        mean(counted if np.isnan(run.soc[0]) else run.soc - run.soc[0]),
        mean(run.voltage_v),
        mean(run.temperature_c),
        np.column_stack(terms),
        low_pass(np.sign(moved), np.abs(moved), _HYSTERESIS_SOC),
        np.exp(-np.cumsum(np.abs(moved)) / _HYSTERESIS_SOC),
        np.minimum(weight, 1.0),
    )


def stretches_of(runs: Sequence[Run], capacity_ah: float) -> Stretches:
    """Return the windows of `runs`, which are of a cell of `capacity_ah`. A run's labels may all be NaN."""
    parts = [_windows(number, run, capacity_ah) for number, run in enumerate(runs)]
    last = np.cumsum([len(part.time_s) for part in parts]) - 1
    early = [run.current_a[np.cumsum(run.duration_s) <= _EARLY_S].mean() / capacity_ah for run in runs]
    # A start at a light load may be a moment within a drive, about as often as the starts under load suggest.
    light = [_is_light(run, capacity_ah) for run in runs]
    is_idle, share = np.array([one[0] for one in light]), min(np.mean([one.mean() for one in light]), 0.8)
    stop_chance = min(share / (1.0 - share) * (0.5 + np.sum(~is_idle)) / (1.0 + np.sum(is_idle)), 0.9)
    return Stretches(
        Windows(*map(np.concatenate, zip(*parts, strict=True))),
        np.append(0, last[:-1] + 1),
        last,
        np.array([counted_change(run, capacity_ah)[-1] for run in runs]),
        np.array(early),
        np.where(is_idle, stop_chance, 1.0),
    )
