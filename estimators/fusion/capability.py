"""The charge that one cell can still give, and its largest pulse. `fusion_capability.h` is its twin.

Both start from the side of the SOC's band that gives less.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.documents import Floats
from .cell_state import CellState, all_terms, fade_of, voltage_at
from .map import HYSTERESIS, LAG_100_S, LOAD_TERMS, REST_C_RATE, SOFT_LOAD, Isotherm, VoltageMap
from .polarisation import RELAXED, Polarisation, loaded, retention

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
#: The temperature at which a pack's energy is certified.
CERTIFIED_C = 23.0
#: The searches: halvings for the SOC at which a drive ends, and for a pulse's load the most tries, the share
#: of the voltage's room that may stay unused, and the greatest C-rate.
HALVINGS, MOST_TRIES, UNUSED_ROOM, MAX_LOAD = 5, 12, 0.004, 100.0
#: The places of Gauss's rule with three points, as shares of the interval, and their weights.
GAUSS_PLACES, GAUSS_WEIGHTS = 0.5 + 0.15**0.5 * np.array([-1.0, 0.0, 1.0]), np.array([5.0, 8.0, 5.0]) / 18.0
#: The power limits take the overpotential this much larger, and more for each kelvin colder than training.
POWER_MARGIN, POWER_MARGIN_PER_K = 0.04, 0.02
#: A cell whose voltage in training was this far from linear in its load is no circuit. Its resistance may
#: rise beyond those loads, as its electrolyte runs out: for each unit more, by this share of the load.
LINEAR_MISFIT, STEEPENING_GAIN = 0.05, 2.5
#: The limits move SOC to the safe side by at most this share of the way to its end, or by `STEEP_END_SOC`.
ROOM_SHARE, STEEP_END_SOC = 0.7, 0.1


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


def _curves(cell: VoltageMap, now: CellState) -> Isotherm:
    """A cell that is warmer than in training is not trusted to be better."""
    return cell.isotherm(min(now.temperature_c, float(cell.ranges[1, 2])))


def _cold_margin(curves: Isotherm) -> float:
    """Return the factor on the overpotential of a cell that is colder than in training."""
    return math.exp(POWER_MARGIN_PER_K * max(-curves.beyond_k, 0.0))


def _mean_and_variance(usage: Usage) -> tuple[float, float]:
    mean_load = max(usage.load, REST_C_RATE)
    return mean_load, max(usage.squared_load - mean_load**2, 0.0)


def _swing_terms(cell: VoltageMap, mean_load: float, excess: float, fade: float) -> Floats:
    """Return the map's terms in a long discharge, while the load is `excess` above its mean."""
    load, lagged = mean_load + excess, mean_load + excess * SWING_SHARE
    # Softened like the load that has the same mean square, as no single sample need reach `load`.
    softening = 1.0 / math.sqrt(cell.soft_knee**2 + mean_load * (load + excess))
    soft = softening * lagged
    terms = all_terms(cell, Polarisation(lagged, soft, soft[LAG_100_S] ** 2), load, 1.0, fade)
    terms[SOFT_LOAD] = softening * load
    return terms


def usable_charge(cell: VoltageMap, now: CellState, usage: Usage, min_v: float) -> float:
    """Return the charge until the voltage under the recent load is `min_v`, over the nominal capacity."""
    mean_load, variance = _mean_and_variance(usage)
    curves, soc = _curves(cell, now), min(max(now.soc - now.soc_std, 0.0), 1.0)
    terms = _swing_terms(cell, mean_load, CUT_OFF_STDS * math.sqrt(variance), fade_of(cell, now.soh))
    terms[:LOAD_TERMS] *= _cold_margin(curves)

    def room_v(at: float) -> float:
        return float(voltage_at(curves, at, terms, now.resistance_factor)[0]) - min_v

    # Most drives end on the steep end of the curve, so the search begins there.
    low, low_v, high = 0.0, room_v(0.0), min(soc, STEEP_END_SOC)
    if low_v > 0.0:
        return soc * now.soh
    high_v = room_v(high)
    if high_v <= 0.0:
        low, low_v, high, high_v = high, high_v, soc, room_v(soc)
    if high_v <= 0.0:
        return 0.0
    for _ in range(HALVINGS if low > 0.0 else HALVINGS // 2):
        middle = (low + high) / 2.0
        if (middle_v := room_v(middle)) > 0.0:
            high, high_v = middle, middle_v
        else:
            low, low_v = middle, middle_v
    return (soc - low - (high - low) * low_v / (low_v - high_v)) * now.soh


def mean_voltage(cell: VoltageMap, now: CellState, usage: Usage, charge: float) -> float:
    """Return the mean voltage in V while the recent load takes `charge` times the nominal capacity."""
    mean_load, variance = _mean_and_variance(usage)
    # Charge flows mostly in a drive's peaks, and what braking gives back meets the resistance twice more.
    peak = min(variance / mean_load, MAX_PEAK * mean_load)
    terms = _swing_terms(cell, mean_load, peak, fade_of(cell, now.soh))
    curves = _curves(cell, now)
    terms[:LOAD_TERMS] *= _cold_margin(curves)
    socs = min(now.soc - now.soc_std, 1.0) - GAUSS_PLACES * charge / now.soh
    return float(GAUSS_WEIGHTS @ voltage_at(curves, socs, terms, now.resistance_factor)[0])


def certified_energy(cell: VoltageMap, soh: float, resistance_factor: float) -> float:
    """Return the Wh for each Ah that a full cell delivers under the usual load, at room temperature."""
    temperature_c = max(CERTIFIED_C, float(cell.ranges[0, 2]))
    full = CellState(1.0, 0.0, soh, resistance_factor, 0.0, 0.0, temperature_c, RELAXED, -1.0)
    charge = usable_charge(cell, full, usual_usage(cell), float(cell.ranges[0, 1]))
    return charge * mean_voltage(cell, full, usual_usage(cell), charge)


def terms_after(cell: VoltageMap, now: CellState, load: float, kept: Floats) -> Floats:
    """Return the map's terms once the C-rate `load` has lasted for a time whose `retention` is `kept`."""
    return all_terms(cell, loaded(cell, now.lags, load, kept), load, now.hysteresis, fade_of(cell, now.soh))


class Pulse(NamedTuple):
    """A constant load on a cell from now on, whose size is open. `sign` is 1 in discharge, -1 in charge."""

    curves: Isotherm
    now: CellState
    sign: float
    #: The `retention` over the pulse, and the map's terms after it with no load.
    kept: Floats
    idle: Floats
    soc: float
    soc_per_load: float
    #: The greatest load of this sign in training, and the factor on the overpotential.
    seen_load: float
    margin: float
    steepening: float


def pulse_of(cell: VoltageMap, now: CellState, horizon_s: float, sign: float) -> Pulse:
    """Return a pulse of `horizon_s` seconds. `sign` is 1 in discharge and -1 in charge."""
    curves, kept = _curves(cell, now), retention(horizon_s)
    # A wide band on a flat voltage does not reach the ends, where the voltage would show it.
    room = now.soc if sign > 0.0 else 1.0 - now.soc
    shift = min(2.0 * now.soc_std, max(ROOM_SHARE * room, STEEP_END_SOC))
    return Pulse(
        curves,
        now,
        sign,
        kept,
        idle=terms_after(cell, now, 0.0, kept),
        soc=min(max(now.soc - sign * shift, 0.0), 1.0),
        soc_per_load=horizon_s / 3600.0 / now.soh,
        seen_load=max(sign * float(cell.ranges[int(sign > 0.0), 0]), cell.usual_load),
        margin=(1.0 + POWER_MARGIN + cell.relative_error) * _cold_margin(curves),
        steepening=steepening(cell),
    )


def steepening(cell: VoltageMap) -> float:
    """Return the share by which the resistance rises with each further multiple of the loads of training."""
    curves, kept = cell.isotherm(float(cell.ranges[:, 2].mean())), retention(10.0)
    rested = CellState(0.5, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, RELAXED, 0.0)
    idle_v, light_v, heavy_v = (
        float(voltage_at(curves, rested.soc, terms_after(cell, rested, load, kept), 1.0)[0])
        for load in np.array([0.0, 0.25, 1.0]) * max(float(cell.ranges[1, 0]), cell.usual_load)
    )
    bend = abs(4.0 * (idle_v - light_v) / (idle_v - heavy_v) - 1.0) if heavy_v < idle_v else 1.0
    return min(max(STEEPENING_GAIN * (bend + cell.relative_error - LINEAR_MISFIT), 0.0), 1.0)


def pulse_voltage(pulse: Pulse, load: float) -> float:
    """Return the voltage in V at the end of the pulse, if its C-rate has the size `load`."""
    cell, now, sign = pulse.curves.cell, pulse.now, pulse.sign
    # Beyond the loads of training, the resistance is not trusted to fall any further.
    tried = terms_after(cell, now, sign * min(load, pulse.seen_load), pulse.kept)
    beyond = max(load / pulse.seen_load, 1.0)
    gain = pulse.margin * beyond * (1.0 + pulse.steepening * (beyond - 1.0))
    terms = pulse.idle + (tried - pulse.idle) * gain
    moved = load * pulse.soc_per_load
    terms[HYSTERESIS] += (1.0 - math.exp(-moved / cell.hysteresis_swing)) * (sign - terms[HYSTERESIS])
    return float(voltage_at(pulse.curves, pulse.soc - sign * moved, terms, now.resistance_factor)[0])


def largest_load(pulse: Pulse, limit_v: float) -> tuple[float, float]:
    """Return the largest C-rate that keeps the voltage within `limit_v` and SOC within 0 and 1, and its V.

    The search is by secants within a bracket. It returns only a load that it has found to be safe.
    """
    sign = pulse.sign
    low, low_v = 0.0, float(voltage_at(pulse.curves, pulse.soc, pulse.idle, pulse.now.resistance_factor)[0])
    if sign > 0.0:  # Below half the idle voltage, more current gives less power.
        limit_v = max(limit_v, low_v / 2.0)
    high = most = min((pulse.soc if sign > 0.0 else 1.0 - pulse.soc) / pulse.soc_per_load, MAX_LOAD)
    last, last_room_v = low, sign * (low_v - limit_v)
    load, enough_v, is_bounded = min(pulse.seen_load, most), UNUSED_ROOM * last_room_v, False
    for _ in range(MOST_TRIES if last_room_v > 0.0 else 0):
        voltage_v = pulse_voltage(pulse, load)
        room_v = sign * (voltage_v - limit_v)
        if room_v < 0.0:
            high, is_bounded = load, True
        else:
            low, low_v = load, voltage_v
            if room_v < enough_v or load >= most:
                break
        guess = math.inf
        if room_v != last_room_v:
            guess = load + (room_v - enough_v / 2.0) * (load - last) / (last_room_v - room_v)
        last, last_room_v = load, room_v
        fallback = (low + high) / 2.0 if is_bounded else most
        load = guess if low < guess < high else fallback
    return low, low_v
