"""The filters that `fusion` starts with. `fusion_start.h` is its twin.

On a flat open-circuit voltage, one sample leaves a wide belief with several peaks. So for each way in which
the cell may have come to its state, the chances over SOC are cut into slices, and each gets a filter.
"""

from typing import NamedTuple

import numpy as np

from ....core.documents import Floats
from .. import constants as c
from ..map import LAG_4_S, LAG_3000_S, LOAD, REST_C_RATE, Isotherm
from ..polarisation import retention
from .bank import Beliefs
from .kalman import (
    CELL_STATES,
    DIAGONAL,
    EARLIER_LOAD,
    HYSTERESIS_STATE,
    SOC,
    STATES,
    Filters,
    Forecast,
    joined,
    likelihood,
)
from .measurement import Observation, measure

#: The origins: in mid-drive, at rest after a discharge, under a steady load, at rest after a part
#: charge, and just charged.
DRIVEN, RESTED, STEADY, CHARGED, FULL = range(5)
_STEP = 1.0 / c.SEARCH_STEPS
_EDGES = np.arange(c.SEARCH_STEPS + 1) * _STEP
_GRID = _EDGES[1:] - _STEP / 2.0


class _Search(NamedTuple):
    """What the first sample tells."""

    curves: Isotherm
    given: Beliefs
    seen: Observation
    initial_soc: float | None

    @property
    def full_soc(self) -> float:
        return min(float(self.curves.cell.soc[-1]), 1.0)


def first_filters(curves: Isotherm, given: Beliefs, seen: Observation, initial_soc: float | None) -> Filters:
    """Return the filters after the first sample. `curves` is the map at its temperature."""
    first, load = _Search(curves, given, seen, initial_soc), float(seen.terms[LOAD])
    # Only a heater or the like draws much at a standstill, and nothing charges.
    rested = c.LIKELY_ODDS / (1.0 + (load / (c.RESTED_LOAD if load > 0.0 else REST_C_RATE)) ** 2) ** 2
    other = (CHARGED, rested / c.LIKELY_ODDS) if abs(load) <= REST_C_RATE else (STEADY, 1.0)
    return joined(
        _slices(first, DRIVEN, 1.0, c.SLICES),
        _slices(first, RESTED, rested, c.SLICES),
        _slices(first, *other, c.SLICES // 2),
        _full(first, c.FULL_ODDS * rested + 1.0 / c.LIKELY_ODDS),
    )


def _placed(first: _Search, origin: int, soc: Floats, variance: float | Floats) -> Filters:
    """Return a filter at each SOC, with the history that its origin and the first load suggest."""
    cell, load, count = first.curves.cell, float(first.seen.terms[LOAD]), len(soc)
    side = -1.0 if origin == CHARGED or (origin == STEADY and load < 0.0) else 1.0
    # The load can have lasted only since the cell was full, or empty.
    room = np.maximum(first.full_soc - soc if side > 0.0 else soc, 0.0)
    earlier = load if origin == STEADY else side * cell.usual_load
    parked_s = 0.0 if origin in (DRIVEN, STEADY) else c.PARKED_S
    history = earlier * (1.0 - retention(room * 3600.0 / abs(earlier))) * retention(parked_s)
    if origin != STEADY:
        history[:, LAG_3000_S] *= cell.slow_share

    mean, variances, best = (np.tile(one, (count, 1)) for one in (*first.given.wide, first.given.known))
    mean[:, SOC] = best[:, SOC] = soc
    variances[:, SOC] = variance
    mean[:, HYSTERESIS_STATE] = side * (1.0 - 2.0 * np.exp(-room / cell.hysteresis_swing))
    if origin == DRIVEN:
        mean[:, EARLIER_LOAD] = (load - history[:, LAG_4_S]) / 4.0
        variances[:, EARLIER_LOAD] = load**2 + (earlier / 2.0) ** 2
    covariance, ones = variances[:, :, None] * np.eye(STATES), np.ones(count)
    return Filters(mean, covariance, history, best, variances[:, SOC], ones, ones, np.full(count, origin))


def _density(first: _Search, soc: Floats) -> Floats:
    """Return the prior's density at each SOC. One that training never saw is unlikely."""
    knots = first.curves.cell.soc
    trained = (soc > knots[0] - c.GIVEN_STD) & (soc < knots[-1] + c.GIVEN_STD)
    density = np.where(trained, 1.0, 1.0 / c.LIKELY_ODDS)
    if first.initial_soc is not None:
        density += np.exp(-(((soc - first.initial_soc) / c.GIVEN_STD) ** 2) / 2.0) / c.MIN_CHANCE
    return density


def _first_forecast(first: _Search, filters: Filters) -> tuple[Forecast, Floats]:
    """Return what new filters expect, and its variance but for that of their SOC."""
    expected = measure(first.curves, filters, first.seen)
    parts = expected.sensitivity**2 * filters.covariance[:, DIAGONAL, DIAGONAL]
    return expected, expected.noise_variance + parts[:, CELL_STATES:].sum(axis=1)


def _fit(miss_v: Floats, variance: Floats) -> Floats:
    """Return the likelihood of the first voltage. It is counted once, so its variance is tempered less."""
    return likelihood(miss_v**2 / variance, variance**2)


def _chances(first: _Search, origin: int) -> Floats:
    """Return the chance of each step of SOC.

    The voltage beside the OCV, and its variance, change slowly with SOC. So they are taken only at a few
    places, which lie closer at the ends as the map's knots do. That bounds the work of a start.
    """
    knots = first.curves.cell.soc
    socs = np.interp(np.linspace(0.0, len(knots) - 1.0, c.SEARCH_KNOTS), np.arange(len(knots)), knots)
    expected, variances = _first_forecast(first, _placed(first, origin, socs, 0.0))
    implied_v = first.seen.voltage_v - (expected.voltage_v - first.curves.ocv_at(socs))
    ocv_v = first.curves.ocv_at(_EDGES)
    rise_v = np.diff(ocv_v)
    miss_v = np.interp(_GRID, socs, implied_v) - (ocv_v[:-1] + rise_v / 2.0)
    return _STEP * _density(first, _GRID) * _fit(miss_v, np.interp(_GRID, socs, variances) + rise_v**2 / 12.0)


def _slices(first: _Search, origin: int, odds: float, slices: int) -> Filters:
    """Return the filters of one origin: at most `slices`, each with about the same chance."""
    chances, starts = _chances(first, origin), [0]
    for point, share in enumerate(np.cumsum(chances / chances.sum())[:-1].tolist()):
        if len(starts) < slices and share * slices >= len(starts):
            starts.append(point + 1)
    mass = np.add.reduceat(chances, starts)
    soc = np.add.reduceat(chances * _GRID, starts) / mass
    departures = _GRID - np.repeat(soc, np.diff(starts, append=len(_GRID)))
    variance = np.add.reduceat(chances * departures**2, starts) / mass + _STEP**2 / 12.0
    # The filters take the first sample in again, with its errors, so a slice must stay free to move.
    widest = 1.0 / 12.0 if first.initial_soc is None else variance + c.GIVEN_STD**2
    return _placed(first, origin, soc, np.minimum(c.SLICE_GAIN**2 * variance, widest))._replace(
        weight=odds * mass
    )


def _full(first: _Search, odds: float) -> Filters:
    """Return the filter of a cell that has just been charged.

    Most drives start so, and counting then keeps what a flat voltage could never find again. Where training
    stops short of full, charges end roughly at its top, or above if the voltage says so.
    """
    top, voltage_v = first.full_soc, first.seen.voltage_v
    top_v, full_v = first.curves.ocv_at(np.array([top, 1.0])).tolist()
    share = min(max((voltage_v - top_v) / max(full_v - top_v, c.MIN_ERROR_V), 0.0), 1.0)
    soc = np.array([top + share * (1.0 - top)])
    full = _placed(first, FULL, soc, (c.FULL_STD + (1.0 - top) / 4.0) ** 2)
    expected, variance = _first_forecast(first, full)
    variance = variance + expected.sensitivity[:, SOC] ** 2 * full.soc_variance
    return full._replace(weight=odds * _density(first, soc) * _fit(voltage_v - expected.voltage_v, variance))
