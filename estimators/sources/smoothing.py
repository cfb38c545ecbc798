"""The SOC of a finished log, with the later rows used too.

A filter's estimate at a later row has seen all that an earlier one has. Carried back by the counted charge,
it replaces the earlier one wherever its deviation, with the doubt of that count added, is the smaller.
"""

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ..interface import Fault
from ..networks.features import low_pass

#: The doubt of a count: as a share of the SOC that it moves, and for each hour of a sensor's offset.
_GAIN_STD, _OFFSET_STD_PER_H = 0.015, 0.001
#: A wrong capacity errs on the net charge, not on each swing of a drive. This much time evens those out.
_NET_S = 300.0
#: The doubt that a sleep adds, and for each day of it. After it, the filter has this long to notice a charge.
_SLEEP_STD, _DRAIN_PER_DAY, _WAKING_S = 0.002, 0.003, 600.0
#: Estimates whose deviations differ by about this are blended, so that the result has no jumps.
_BLEND_STD = 0.001
#: A log shows the capacity and the offset if it moves this far between SOCs that are known this well.
_TELLING_SOC, _SURE_STD = 0.3, 0.015
#: For an estimator that gives no deviation: what it settles to, and what it loses of its start in that time.
_ASSUMED_STD, _STARTING_STD, _SETTLING_S = 0.02, 0.03, 600.0
#: The outputs that move with `soc`.
_SOC_OUTPUTS = r"^(soc|soc_min|soc_max|cell_soc\[\d+\])$"


def _sleep_doubts(time_s: Floats, moved: Floats, soc: Floats, asleep: np.ndarray) -> Floats:
    """Return, for each step that is a sleep, the doubt of the SOC that moved in it unseen."""
    ends, counted = np.flatnonzero(asleep), np.cumsum(moved)
    before, settled = ends - 1, np.minimum(np.searchsorted(time_s, time_s[ends] + _WAKING_S), len(soc) - 1)
    gap_s = time_s[ends] - time_s[before]
    correction = np.abs(soc[settled] - soc[before] - counted[settled] + counted[before])
    # Where logging broke off under load, that load may have gone on.
    earlier = np.searchsorted(time_s, time_s[before] - 30.0).clip(None, np.maximum(before - 1, 0))
    rate = np.abs(counted[before] - counted[earlier]) / np.maximum(time_s[before] - time_s[earlier], 1e-9)
    return np.asarray(
        _SLEEP_STD + _DRAIN_PER_DAY * gap_s / 86_400.0 + correction + rate * np.minimum(gap_s, 600.0)
    )


def _smoothed(
    time_s: Floats, moved: Floats, soc: Floats, soc_std: Floats, asleep: np.ndarray, uncounted: np.ndarray
) -> tuple[Floats, Floats]:
    """Return the SOC and its standard deviation at each row, from all rows.

    Args:
        time_s: The time of each row, in s.
        moved: The SOC that the step up to each row adds, by the counted charge.
        soc: A filter's estimate at each row.
        soc_std: Its standard deviation.
        asleep: Which steps are sleeps. The first is none.
        uncounted: In which steps the current cannot be trusted. No estimate is carried across those.
    """
    step_s = np.diff(time_s, prepend=time_s[0])
    counted = np.cumsum(moved)
    doubts = _GAIN_STD * np.abs(np.diff(low_pass(counted, step_s, _NET_S), prepend=counted[0]))
    doubts += _OFFSET_STD_PER_H * step_s / 3600.0
    doubts[asleep] = _sleep_doubts(time_s, moved, soc, asleep)
    doubts[uncounted] = 1.0
    # A row's deviation, carried back to row k, is its `cost` less the doubts summed up to k.
    cost = soc_std + np.cumsum(doubts)
    log_weights = -cost / _BLEND_STD

    def later_sum(logarithms: Floats) -> Floats:
        return np.asarray(np.logaddexp.accumulate(logarithms[::-1])[::-1])

    total = later_sum(log_weights)

    def later_mean(values: Floats) -> Floats:
        floor = values.min() - 1.0
        return np.asarray(floor + np.exp(later_sum(log_weights + np.log(values - floor)) - total))

    found = (later_mean(soc - counted) + counted).clip(0.0, 1.0)
    std = np.minimum.accumulate(cost[::-1])[::-1] - (cost - soc_std)
    # Where the two contradict each other, one of them is wrong.
    return found, np.maximum(std, np.abs(found - soc) / 2.0 - soc_std)


def _moved(
    outputs: pd.DataFrame, inputs: pd.DataFrame, std: Floats, capacity_ah: float, cells_parallel: int
) -> Floats:
    """Return the SOC that each step's charge adds, with the capacity and the offset that the filter found."""
    # Without two sure SOCs far apart, the filter has used these two to make up for a wrong start.
    sure = outputs["soc"].to_numpy()[std < _SURE_STD]
    trust = min(float(np.ptp(sure)) / _TELLING_SOC, 1.0) ** 2 if sure.size else 0.0
    found = (1.0 - trust) * outputs.iloc[0] + trust * outputs.iloc[-1]
    charge_ah = (inputs["current_a"].to_numpy(float) - found.get("current_offset", 0.0)) / 3600.0
    charge_ah *= np.diff(inputs["time_s"], prepend=inputs["time_s"].iloc[0])
    return np.asarray(-charge_ah / ((found.get("capacity_estimate") or capacity_ah) * cells_parallel))


def smooth_outputs(
    outputs: pd.DataFrame, inputs: pd.DataFrame, capacity_ah: float, cells_parallel: int
) -> None:
    """Replace the SOCs and `soc_std` in `outputs` by those that use all rows.

    Args:
        outputs: What `replay` gives for `inputs`.
        inputs: A log with the column `asleep`.
        capacity_ah: One cell's capacity in Ah, for an estimator that does not find it.
        cells_parallel: The cells in parallel behind the log's current.
    """
    time_s, soc = inputs["time_s"].to_numpy(float), outputs["soc"].to_numpy()
    asleep = np.append(False, inputs["asleep"].to_numpy(bool)[1:])
    std = np.asarray(
        outputs.get("soc_std", _ASSUMED_STD + _STARTING_STD * np.exp((time_s[0] - time_s) / _SETTLING_S))
    )
    moved = np.where(asleep, 0.0, _moved(outputs, inputs, std, capacity_ah, cells_parallel))
    uncounted = np.asarray(outputs.get("fault", np.zeros(len(soc), int))) & (Fault.CURRENT | Fault.MISFIT) > 0
    found, std = _smoothed(time_s, moved, soc, std, asleep, uncounted)
    moving = outputs.filter(regex=_SOC_OUTPUTS)
    outputs[moving.columns] = moving.add(found - soc, axis=0).clip(0.0, 1.0)
    if "soc_std" in outputs:
        outputs["soc_std"] = std
