"""The remaining energy and the power limits of one cell. `fusion_capability.h` is its twin.

Both start from the side of the SOC's band that gives less.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.documents import Floats
from ..interface import Capability
from .cell_state import CellState, all_terms, fade_of, voltage_at
from .map import HYSTERESIS, LAG_100_S, REST_C_RATE, SOFT_LOAD, Isotherm, VoltageMap
from .polarisation import Polarisation, loaded, retention

#: The recent load is a mean over this much driving. At the start, that of training counts for `USUAL_S`.
RECENT_S, USUAL_S = 1800.0, 150.0
#: The mean square of a usual drive's load, over its squared mean.
USUAL_SQUARE = 2.5
#: How much of a drive's swings of load each lagged load follows.
SWING_SHARE = np.array([0.7, 0.4, 0.1, 0.0, 0.0])
#: A drive ends when the voltage reaches its limit at this many deviations above the mean load.
CUT_OFF_STDS = 0.2
#: The charge of a drive flows at no more than this many mean loads above the mean.
MAX_PEAK = 8.0
ENERGY_STEPS, HALVINGS, MAX_LOAD = 32, 18, 100.0
#: The power limits take the overpotential this much larger, and more for each kelvin colder than training.
POWER_MARGIN, POWER_MARGIN_PER_K = 0.04, 0.02
#: They move SOC to the safe side by at most this share of the way to its end, or by `STEEP_END_SOC`.
ROOM_SHARE, STEEP_END_SOC = 0.7, 0.1
#: The share of each power limit that is left while `fault` is set.
FAULT_SHARE = 0.5


class Usage(NamedTuple):
    """The mean load of recent discharge and its mean square, and the time that they cover."""

    load: float
    squared_load: float
    driven_s: float = USUAL_S


def usual_usage(cell: VoltageMap) -> Usage:
    """Return the usage to expect before any is seen: that of training."""
    return Usage(cell.usual_load, USUAL_SQUARE * cell.usual_load**2)


def updated_usage(usage: Usage, now: CellState, duration_s: float) -> Usage:
    """Return the usage after a sample of `duration_s` seconds. Only driving counts."""
    if now.lags.load[LAG_100_S] <= REST_C_RATE:
        return usage
    driven_s = min(usage.driven_s + duration_s, RECENT_S)
    share = min(duration_s / driven_s, 1.0)
    return Usage(
        usage.load + share * (now.load - usage.load),
        usage.squared_load + share * (now.load**2 - usage.squared_load),
        driven_s,
    )


def capability(
    cell: VoltageMap, now: CellState, usage: Usage, horizon_s: float, min_v: float, max_v: float
) -> Capability:
    """Return the energy in Wh and the power limits in W, for each Ah of nominal capacity."""
    # A cell that is warmer than in training is not trusted to be better.
    curves = cell.isotherm(min(now.temperature_c, float(cell.ranges[1, 2])))
    share = FAULT_SHARE if now.fault else 1.0
    return Capability(
        _mean_voltage_by_soc(curves, now, usage, min_v) * now.soh,
        share * _power_by_load(curves, now, horizon_s, 1.0, min_v),
        share * _power_by_load(curves, now, horizon_s, -1.0, max_v),
    )


def _mean_voltage_by_soc(curves: Isotherm, now: CellState, usage: Usage, min_v: float) -> float:
    """Return the integral of the voltage under the recent load, from the present SOC down to `min_v`."""
    cell, fade = curves.cell, fade_of(curves.cell, now.soh)
    mean_load = max(usage.load, REST_C_RATE)
    variance = max(usage.squared_load - mean_load**2, 0.0)
    soc = min(max(now.soc - now.soc_std, 0.0), 1.0)
    step = soc / ENERGY_STEPS
    # Charge flows mostly in a drive's peaks, and what braking gives back meets the resistance twice more.
    peak = min(variance / mean_load, MAX_PEAK * mean_load)
    terms = [_swing_terms(cell, mean_load, one, fade) for one in (peak, CUT_OFF_STDS * math.sqrt(variance))]
    socs = soc - np.arange(ENERGY_STEPS + 1) * step
    mean_v, least_v = (voltage_at(curves, socs, one, now.resistance_factor)[0] for one in terms)
    sum_v = 0.0
    for k in range(1, ENERGY_STEPS + 1) if least_v[0] > min_v else ():
        share = 1.0 if least_v[k] > min_v else (least_v[k - 1] - min_v) / (least_v[k - 1] - least_v[k])
        sum_v += share * max(mean_v[k - 1] + share * (mean_v[k] - mean_v[k - 1]) / 2.0, 0.0)
        if least_v[k] <= min_v:
            break
    return float(sum_v * step)


def _swing_terms(cell: VoltageMap, mean_load: float, excess: float, fade: float) -> Floats:
    """Return the map's terms in a long discharge, while the load is `excess` above its mean."""
    load, lagged = mean_load + excess, mean_load + excess * SWING_SHARE
    # Softened like the load that has the same mean square, as no single sample need reach `load`.
    softening = 1.0 / math.sqrt(cell.soft_knee**2 + mean_load * (load + excess))
    soft = softening * lagged
    terms = all_terms(cell, Polarisation(lagged, soft, soft[LAG_100_S] ** 2), load, 1.0, fade)
    terms[SOFT_LOAD] = softening * load
    return terms


def terms_after(cell: VoltageMap, now: CellState, load: float, kept: Floats) -> Floats:
    """Return the map's terms once the C-rate `load` has lasted for a time whose `retention` is `kept`."""
    return all_terms(cell, loaded(cell, now.lags, load, kept), load, now.hysteresis, fade_of(cell, now.soh))


def _power_by_load(curves: Isotherm, now: CellState, horizon_s: float, sign: float, limit_v: float) -> float:
    """Return the largest constant load that keeps the voltage within its limit, times the last voltage.

    `sign` is 1 in discharge and -1 in charge.
    """
    cell, kept = curves.cell, retention(horizon_s)
    # A wide band on a flat voltage does not reach the ends, where the voltage would show it.
    room = now.soc if sign > 0.0 else 1.0 - now.soc
    shift = min(2.0 * now.soc_std, max(ROOM_SHARE * room, STEEP_END_SOC))
    soc, soc_per_load = min(max(now.soc - sign * shift, 0.0), 1.0), horizon_s / 3600.0 / now.soh
    seen_load = max(sign * float(cell.ranges[int(sign > 0.0), 0]), cell.usual_load)
    margin = (1.0 + POWER_MARGIN + cell.relative_error) * math.exp(
        POWER_MARGIN_PER_K * max(-curves.beyond_k, 0.0)
    )
    low, high = 0.0, min((soc if sign > 0.0 else 1.0 - soc) / soc_per_load, MAX_LOAD)
    idle, power = terms_after(cell, now, 0.0, kept), 0.0
    for _ in range(HALVINGS):
        load = (low + high) / 2.0
        # Beyond the loads of training, the resistance is not trusted to fall any further.
        tried = terms_after(cell, now, sign * min(load, seen_load), kept)
        terms = idle + (tried - idle) * margin * max(load / seen_load, 1.0)
        terms[HYSTERESIS] += (1.0 - math.exp(-load * soc_per_load / cell.hysteresis_swing)) * (
            sign - terms[HYSTERESIS]
        )
        voltage_v = float(
            voltage_at(curves, soc - sign * load * soc_per_load, terms, now.resistance_factor)[0]
        )
        if sign * (voltage_v - limit_v) >= 0.0:
            low, power = load, max(power, load * voltage_v)
        else:
            high = load
    return power
