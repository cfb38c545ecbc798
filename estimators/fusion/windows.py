"""Training runs as the filter sees them: the voltage and the map's terms, as means over windows."""

import math
from typing import NamedTuple

import numpy as np

from ...core.documents import Floats
from ..networks.features import low_pass
from ..runs import Run
from .map import (
    LAG_4_S,
    LAG_20_S,
    LAG_100_S,
    LAGGED,
    LAGS,
    REST_C_RATE,
    SAME_READING,
    SOFT_LAGGED,
    TIME_CONSTANTS_S,
    WINDOW_S,
    soften,
)

#: The knees of a newly fitted map, as C-rates.
SOFT_KNEE, LEVEL_KNEE = 1.7, 0.4
#: The map's errors are alike over this much SOC or this much time, so each counts as one observation.
_ALIKE_SOC, _ALIKE_S = 0.01, 100.0
#: A change of load is news too, and counts this much for each C-rate. In constant-current curves, only their
#: first seconds tell the fast resistances from the slow ones.
_EACH_STEP = 1.0
#: A longer window is a gap in the log, and tells no more than this.
_MAX_WINDOW_S = 600.0
#: A run that starts under load has an unknown history for about this long.
_HISTORY_S = 600.0
#: A first sample at rest counts as this many observations: it is what a start has to go by.
_RESTED_START = 5.0


class Windows(NamedTuple):
    """The windows of one run, or of all runs."""

    terms: Floats
    soc: Floats
    temperature_c: Floats
    voltage_v: Floats
    #: How many independent observations each window is worth.
    weight: Floats
    #: The time since the window before; infinite in a run's first.
    step_s: Floats
    #: The charge of each quick lagged load since then, over the capacity: net, and moved either way.
    lagged_charge: Floats
    lagged_moved: Floats
    #: The SOC that the run's cell had probably moved before the run: positive in discharge.
    moved_before: Floats


def windows_of(run: Run, capacity_ah: float, period_s: float, fade: float, full_soc: float) -> Windows:
    """Return the windows of a run. Its first sample is a window of its own. Their hysteresis is left at 0.

    Args:
        run: The samples and their labels.
        capacity_ah: The nominal capacity, in Ah.
        period_s: The sample time, in s.
        fade: The SOC that the nominal capacity's charge moves in this run, less the mean over all runs.
        full_soc: The highest SOC in training, which a cell reaches only by charging.
    """
    load, time_s = run.current_a / capacity_ah, np.cumsum(run.duration_s)
    early = load[time_s <= _HISTORY_S]
    # A first load far below the rest of the drive is a car that has just been switched on.
    under_way = abs(load[0]) > max(REST_C_RATE, 0.5 * early.std() + 0.3 * abs(early.mean()))
    earlier_load = float(early.mean()) * under_way
    room = full_soc - run.soc[0] if earlier_load >= 0.0 else run.soc[0]
    built_up = 1.0 - np.exp(-max(room, 0.0) * 3600.0 / (abs(earlier_load) + 1e-9) / TIME_CONSTANTS_S)

    def lagged(values: Floats, earlier: float, lag: int) -> Floats:
        first = [earlier * built_up[lag]]
        return low_pass(np.concatenate([first, values[1:]]), run.duration_s, TIME_CONSTANTS_S[lag])

    starts = np.concatenate([[0], np.arange(1, len(run), math.ceil(WINDOW_S / period_s - 1e-6))])
    counts = np.diff(starts, append=len(run))

    def mean(values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, starts) / counts)

    soft, earlier_soft = soften(load, SOFT_KNEE), soften(earlier_load, SOFT_KNEE)
    lags = [lagged(load, earlier_load, lag) for lag in range(LAGS)]
    means = [
        mean(load),
        mean(soft),
        *map(mean, lags),
        *(mean(lagged(soft, earlier_soft, lag)) for lag in range(LAGS)),
        *(mean(soften(lag, LEVEL_KNEE)) for lag in lags),
        mean(np.minimum(lags[LAG_100_S], 0.0)),
        mean(soft * soft),
        mean(load * lagged(soft * soft, earlier_soft**2, LAG_100_S)),
    ]
    span_s = np.add.reduceat(run.duration_s, starts)
    fading = [np.full(len(starts), fade), fade * means[SOFT_LAGGED + LAG_4_S]]

    weight = np.minimum(span_s, _MAX_WINDOW_S) * (mean(np.abs(load)) / 3600.0 / _ALIKE_SOC + 1.0 / _ALIKE_S)
    weight += _EACH_STEP * np.abs(means[LAGGED + LAG_4_S] - means[LAGGED + LAG_20_S])
    weight[0] = _RESTED_START * (not under_way)
    weight *= 1.0 - under_way * built_up[LAG_100_S] * np.exp(-time_s[starts] / _HISTORY_S)
    # As in the filter, a voltage that is only repeated under load is no measurement.
    moved = np.abs(np.diff(run.voltage_v, prepend=0.0)) > SAME_READING
    kept = np.logical_or.reduceat(moved | (np.abs(load) <= REST_C_RATE), starts)
    charges = np.column_stack(lags[: LAG_100_S + 1]) * run.duration_s[:, None] / 3600.0

    def since_last(values: Floats) -> Floats:
        return np.diff(np.cumsum(np.add.reduceat(values, starts), axis=0)[kept], axis=0, prepend=0.0)

    return Windows(
        np.column_stack([*means, np.zeros(len(starts)), *fading])[kept],
        mean(run.soc)[kept],
        mean(run.temperature_c)[kept],
        mean(run.voltage_v)[kept],
        weight[kept],
        np.diff(time_s[starts][kept], prepend=-np.inf),
        since_last(charges),
        since_last(np.abs(charges)),
        np.full(kept.sum(), math.copysign(max(room, 0.0), 1.0 if earlier_load >= 0.0 else -1.0)),
    )
