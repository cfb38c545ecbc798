"""Finding a cell that keeps losing charge against the others. `pack_leak.h` is its twin.

A cell that is always low is out of balance, and one that fell once may have been swapped. A leak sinks
further below the mean at check after check.
"""

from typing import NamedTuple

import numpy as np

from ....core.documents import Floats
from .differences import Differences, soc_difference, soc_variance

#: The time between two checks, which is longer than a drive, and the time awake before one.
CHECK_S, AWAKE_S = 21600.0, 120.0
#: Sound cells drift apart by no more than this much SOC a day: half a point a month.
SOUND_DRIFT = 0.005 / 30.0
#: A cell leaks once it has sunk by this much SOC. One check counts for half of it at most, and for
#: `LEAK_SOC` more with each `LONG_WAIT_S` since the last.
LEAK_SOC, LONG_WAIT_S = 0.025, 14 * 86400.0


class Leaks(NamedTuple):
    """Each cell's sure difference in SOC, how far it has sunk so far, and the leaking cell or 0."""

    level: Floats
    sunk: Floats
    cell: int = 0
    #: The time since the last check. It is negative before the first.
    waited_s: float = -1.0
    #: The mean SOC at the first check. All checks refer to it, so that a small capacity is no leak.
    soc: float = 0.0


def no_leaks(count: int) -> Leaks:
    """Return the state of `count` cells before their first check."""
    return Leaks(np.zeros(count), np.zeros(count))


def waited(leaks: Leaks, duration_s: float) -> Leaks:
    """Return the state after `duration_s` seconds."""
    return leaks if leaks.waited_s < 0.0 else leaks._replace(waited_s=leaks.waited_s + duration_s)


def watched(leaks: Leaks, cells: Differences, soc: float, awake_s: float) -> Leaks:
    """Return the state after a check, if one is due. `soc` is the mean cell's."""
    if awake_s < AWAKE_S or 0.0 <= leaks.waited_s < CHECK_S:
        return leaks
    at = soc if leaks.waited_s < 0.0 else leaks.soc
    apart, doubt = soc_difference(cells.mean, at), 2.0 * np.sqrt(soc_variance(cells.covariance, at))
    # Above the mean nothing counts, as balancing bleeds the cells there.
    low, high = np.minimum(apart - doubt, 0.0), np.minimum(apart + doubt, 0.0)
    if leaks.waited_s < 0.0:
        return Leaks(low, leaks.sunk, 0, 0.0, at)
    level = np.clip(leaks.level, low, high)
    sunk = leaks.sunk + np.minimum(leaks.level - level, LEAK_SOC * (0.5 + leaks.waited_s / LONG_WAIT_S))
    sunk = np.maximum(sunk - SOUND_DRIFT * leaks.waited_s / 86400.0, 0.0)
    # Where a few cells rise, all the others seem to sink. Of several that leak, the lowest is named.
    # The one that is named already stays so, until it is back with the others or one is clearly lower.
    is_named = np.arange(1, len(sunk) + 1) == leaks.cell
    leaking = np.flatnonzero(np.where(is_named, level < -LEAK_SOC / 2.0, sunk > LEAK_SOC + sunk.mean()))
    rank = (soc_difference(cells.mean, soc) - np.where(is_named, LEAK_SOC, 0.0))[leaking]
    return Leaks(level, sunk, int(leaking[np.argmin(rank)]) + 1 if leaking.size else 0, 0.0, at)
