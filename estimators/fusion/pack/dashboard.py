"""The SOC that a driver sees. `pack_dashboard.h` is its twin."""

from typing import NamedTuple

from ..cell_state import CellState
from ..map import LAG_100_S, REST_C_RATE

#: The display moves by at most this much a second.
DISPLAY_RATE = 0.004
#: For `SETTLING_S` after a start or a sleep, it goes at once to a value that is over `FAR_SOC` away.
SETTLING_S, FAR_SOC = 60.0, 0.1
#: Within this much SOC of an end, a charge or a discharge has reached it. So it has within `END_V` of the
#: voltage limit, but a charge only once its current has tapered.
END_SOC, END_V = 0.01, 0.005


class Dashboard(NamedTuple):
    """What is shown, and the time since the last start or sleep."""

    soc: float
    awake_s: float = 0.0


def in_window(usable_soc: float, low: float, high: float) -> float:
    """Return `usable_soc` on a scale on which `low` is 0 and `high` is 1."""
    return min(max((usable_soc - low) / (high - low), 0.0), 1.0)


def displayed(
    before: Dashboard, now: CellState, wanted: float, room_v: tuple[float, float], duration_s: float
) -> Dashboard:
    """Return the dashboard after a sample.

    Args:
        before: The dashboard before it.
        now: The mean cell.
        wanted: The usable SOC within the window, from 0 to 1.
        room_v: How far the lowest cell is above its voltage limit, and the highest below its own, in V.
        duration_s: The length of the sample in seconds.
    """
    lasting = float(now.lags.load[LAG_100_S])
    # Braking does not end a discharge, and neither does a sensor's offset.
    discharges = max(now.load, now.load + now.offset) > 0.0 or lasting > REST_C_RATE
    charges = now.load < 0.0 and lasting < 0.0
    if charges and (wanted > 1.0 - END_SOC or (room_v[1] < END_V and lasting > -2.0 * REST_C_RATE)):
        wanted = 1.0
    elif discharges and (wanted < END_SOC or room_v[0] < END_V):
        wanted = 0.0
    awake_s, step = min(before.awake_s + duration_s, SETTLING_S), DISPLAY_RATE * duration_s
    if awake_s < SETTLING_S and abs(wanted - before.soc) > FAR_SOC:
        return Dashboard(wanted, awake_s)
    highest = before.soc if discharges else before.soc + step
    lowest = before.soc if charges and not discharges else before.soc - step
    return Dashboard(min(max(wanted, lowest), highest), awake_s)
