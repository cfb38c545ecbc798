"""The voltage that a filter expects, h(x), with H and R. `fusion_measurement.h` is its twin."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....core.documents import Floats
from .. import constants as c
from ..cell_state import voltage_at
from ..map import (
    CHARGING,
    FADE,
    FADE_LOAD,
    FAST_ERROR,
    HYSTERESIS,
    IDLE_ACTIVITY,
    LAG_4_S,
    LAG_100_S,
    LAG_600_S,
    LAGGED,
    LAGS,
    LEVELLED,
    LOAD,
    LOAD_TERMS,
    SLOW_ERROR,
    SOFT_LAGGED,
    SOFT_LOAD,
    SUSTAINED_ERROR,
    TERMS,
    TIME_CONSTANTS_S,
    UNSEEN_ERROR,
    USUAL_LOAD,
    Isotherm,
    VoltageMap,
    activity,
    soften,
)
from .kalman import (
    CAPACITY_FADE,
    EARLIER_LOAD,
    FAST,
    HYSTERESIS_STATE,
    LASTING,
    MEDIUM,
    OFFSET,
    RESISTANCE,
    SKEW,
    SOC,
    STATES,
    Filters,
    Forecast,
)

#: How much of the unknown load just before the start each lagged load shares.
EARLIER_LOAD_SHARE = np.exp(-TIME_CONSTANTS_S / TIME_CONSTANTS_S[LAG_100_S])
_LAGGED, _SOFT_LAGGED, _LEVELLED = (slice(first, first + LAGS) for first in (LAGGED, SOFT_LAGGED, LEVELLED))


class Observation(NamedTuple):
    """Means over the sound samples of a window."""

    #: The load terms of a cell with no history, and the share of each lagged load's history that is left.
    terms: Floats
    kept: Floats
    voltage_v: float
    temperature_c: float
    noise_variance: float = 0.0
    #: How far the inputs are beyond those of training. From 1 on, the map is little help.
    novelty: float = 0.0
    #: How fast the load changed the voltage.
    rate_v_s: float = 0.0
    #: The mean SOC less that at the window's end.
    soc_lead: float = 0.0


def soft_share(cell: VoltageMap) -> float:
    """Return the softened load for each unit of load, at the usual load."""
    return 1.0 / math.sqrt(cell.soft_knee**2 + cell.usual_load**2)


def thinness(cell: VoltageMap) -> float:
    """Return the novelty that every input has, for want of training runs."""
    return 1.0 / (2.0 * math.sqrt(cell.runs))


def added_loads(filters: Filters, kept: Floats) -> Floats:
    """Return what each filter adds to the lagged readings: the rest of its history, less the offset."""
    history = filters.history + EARLIER_LOAD_SHARE * filters.mean[:, [EARLIER_LOAD]]
    return np.asarray(kept * history - (1.0 - kept) * filters.best[:, [OFFSET]])


def measure(curves: Isotherm, filters: Filters, seen: Observation) -> Forecast:
    """Return what each filter expects of a window. `curves` is the map at the window's temperature."""
    cell, softening = curves.cell, soft_share(curves.cell)
    soc, factor = filters.best[:, SOC] + seen.soc_lead, 1.0 + filters.best[:, RESISTANCE]
    # A secant over the SOC's own spread does not mistake a ripple of the curve for its slope.
    spread, to_edge = np.sqrt(filters.soc_variance), np.minimum(soc - cell.soc[0], cell.soc[-1] - soc)
    reach = np.maximum(spread, np.minimum(np.maximum(to_edge, c.FULL_STD), c.MIN_REACH))
    terms, level_slopes = _terms_of(cell, filters, seen)
    socs = np.array([soc - reach, soc + reach, soc])
    (below_v, above_v, voltage_v), (_, _, columns) = voltage_at(curves, socs, terms, factor)
    lag_gains_v = (
        columns[:, _LAGGED] + softening * columns[:, _SOFT_LAGGED] + level_slopes * columns[:, _LEVELLED]
    )
    lag_gains_v *= factor[:, None]

    h = np.empty((len(soc), STATES))
    # The search at the start has no spread, and needs no slope.
    h[:, SOC] = np.where(spread > 0.0, (above_v - below_v) / (2.0 * reach), 0.0)
    h[:, OFFSET] = -factor * (columns[:, LOAD] + softening * columns[:, SOFT_LOAD])
    h[:, OFFSET] -= lag_gains_v @ (1.0 - seen.kept)
    h[:, CAPACITY_FADE] = columns[:, FADE] + columns[:, FADE_LOAD] * terms[:, SOFT_LAGGED + LAG_4_S]
    h[:, RESISTANCE] = (columns[:, :LOAD_TERMS] * terms[:, :LOAD_TERMS]).sum(axis=1)
    h[:, EARLIER_LOAD] = lag_gains_v @ (seen.kept * EARLIER_LOAD_SHARE)
    h[:, HYSTERESIS_STATE] = columns[:, HYSTERESIS]
    h[:, SKEW] = -c.SKEW_STD_S * seen.rate_v_s
    h[:, FAST], h[:, MEDIUM], h[:, LASTING], white_variance = _map_errors(curves, seen, terms, columns, h)
    # What the secant misses of the curve is one more error.
    bend_v = ((above_v + below_v) / 2.0 - voltage_v) * (spread / reach) ** 2
    return Forecast(voltage_v, h, seen.noise_variance + bend_v**2 + white_variance)


def _terms_of(cell: VoltageMap, filters: Filters, seen: Observation) -> tuple[Floats, Floats]:
    """Return each filter's own terms, and the slopes of the levelled ones."""
    offset, softening = filters.best[:, OFFSET], soft_share(cell)
    read, added = seen.terms[_LAGGED], added_loads(filters, seen.kept)
    lagged = read + added
    inverse = 1.0 / np.sqrt(cell.level_knee**2 + lagged**2)

    terms = np.zeros((len(offset), TERMS))
    terms[:, :LOAD_TERMS] = seen.terms
    terms[:, _LAGGED] = lagged
    terms[:, _SOFT_LAGGED] += softening * added
    terms[:, _LEVELLED] += lagged * inverse - soften(read, cell.level_knee)
    terms[:, CHARGING] += np.minimum(lagged[:, LAG_100_S], 0.0) - min(read[LAG_100_S], 0.0)
    terms[:, LOAD] -= offset
    terms[:, SOFT_LOAD] -= softening * offset
    terms[:, HYSTERESIS] = filters.mean[:, HYSTERESIS_STATE]
    terms[:, FADE] = filters.best[:, CAPACITY_FADE]
    terms[:, FADE_LOAD] = terms[:, FADE] * terms[:, SOFT_LAGGED + LAG_4_S]
    return terms, cell.level_knee**2 * inverse**3


def _map_errors(
    curves: Isotherm, seen: Observation, terms: Floats, columns: Floats, h: Floats
) -> tuple[Any, ...]:
    """Return the map's fast, medium and lasting errors in V, and the variance of its white error.

    Each is an error that training measured on runs left out of the fit, scaled to the present load.
    """
    cell, lagged, drop_v = curves.cell, terms[:, _LAGGED], h[:, RESISTANCE]
    unseen_fade = np.maximum(np.abs(terms[:, FADE]) - 2.0 * cell.soc_per_charge_std, 0.0)
    novel_v = c.NOVEL_SHARE * seen.novelty * drop_v
    share = cell.error_at_rest + cell.error_by_activity * activity(lagged, cell.usual_load)
    by_drop = c.OVERPOTENTIAL_GAIN**2 * (cell.relative_error**2 + unseen_fade**2)
    by_drop += (c.NOVEL_SHARE * thinness(cell)) ** 2
    # A load that lasts also moves the SOC at the particles' surface, which shows where the curve is steep.
    by_load = (c.SUSTAINED_GAIN * columns[:, SUSTAINED_ERROR]) ** 2
    by_load += (c.UNSEEN_GAIN * cell.relative_error * h[:, SOC]) ** 2
    lasting_variance = (
        by_drop * drop_v**2
        + by_load * (lagged[:, LAG_600_S] - columns[:, USUAL_LOAD]) ** 2
        + (c.UNSEEN_GAIN * columns[:, UNSEEN_ERROR]) ** 2
        + (c.ERROR_SHARE * columns[:, SLOW_ERROR]) ** 2
        + curves.extra_error_v**2
        + (c.HYSTERESIS_ERROR_V * cell.unseen_hysteresis * (1.0 - terms[:, HYSTERESIS])) ** 2
        + novel_v**2
        + c.MIN_ERROR_V**2
    )
    return (
        c.FAST_GAIN * columns[:, FAST_ERROR] * (lagged[:, LAG_4_S] - lagged[:, LAG_100_S]),
        c.MEDIUM_GAIN * columns[:, SLOW_ERROR] * np.sqrt(share),
        np.sqrt(lasting_variance),
        novel_v**2 + columns[:, FAST_ERROR] ** 2 * (lagged[:, LAG_4_S] ** 2 + IDLE_ACTIVITY),
    )
