"""The filters that `fusion` starts with. `fusion_start.h` is its twin.

On a flat open-circuit voltage, one sample leaves a wide belief with several peaks. So for each way in which
the cell may have come to its state, the chances over SOC are cut into slices, and each gets a filter.
"""

import numpy as np

from ...core.documents import Floats
from . import constants as c
from .bank import (
    CELL_STATES,
    DIAGONAL,
    EARLIER_HISTORY,
    FIRST_HYSTERESIS,
    RECENT_HISTORY,
    SOC,
    STATES,
    Bank,
    Observation,
    Prior,
    expect,
    likelihood,
)
from .map import LAG_4_S, LAG_3000_S, LOAD, REST_C_RATE, VoltageMap
from .polarisation import retention

#: The origins: in mid-drive, at rest after a discharge, under a steady load, at rest after a part
#: charge, and just charged.
DRIVEN, RESTED, STEADY, CHARGED, FULL = range(5)
_STEP = 1.0 / c.SEARCH_STEPS
_GRID = (np.arange(c.SEARCH_STEPS) + 0.5) * _STEP


def first_filters(prior: Prior, seen: Observation, initial_soc: float | None) -> Bank:
    """Return the bank after the first sample, with its hypotheses not yet weighed."""
    cell, load = seen.curves.cell, float(seen.terms[LOAD])
    rested = c.RESTED_ODDS / (1.0 + (load / (c.RESTED_LOAD if load > 0.0 else REST_C_RATE)) ** 2) ** 2
    other = (CHARGED, c.UNLIKELY_ODDS * rested) if abs(load) <= REST_C_RATE else (STEADY, c.STEADY_ODDS)
    parts = [
        _slices(slices, prior, seen, origin, odds, initial_soc)
        for slices, origin, odds in (
            (c.MAIN_SLICES, DRIVEN, 1.0),
            (c.MAIN_SLICES, RESTED, rested),
            (c.OTHER_SLICES, *other),
        )
    ]
    # Most drives start from a full charge, and counting then keeps what the voltage could never find again.
    # Where training stops short of full, charges end roughly at its top, or above if the voltage says so.
    top = _full_soc(cell)
    top_v, full_v = seen.curves.ocv_at(np.array([top, 1.0])).tolist()
    share = min(max((seen.voltage_v - top_v) / max(full_v - top_v, c.MIN_ERROR_V), 0.0), 1.0)
    soc, std = top + share * (1.0 - top), c.FULL_STD + (1.0 - top) / 4.0
    full = _placed(cell, prior, FULL, np.array([soc]), std**2, load)
    weight = (c.FULL_ODDS * rested + c.UNLIKELY_ODDS) * _first_chance(full, seen, initial_soc)
    return Bank._make(map(np.concatenate, zip(*parts, full._replace(weight=weight), strict=True)))


def _full_soc(cell: VoltageMap) -> float:
    return min(float(cell.soc[-1]), 1.0)


def _placed(
    cell: VoltageMap, prior: Prior, origin: int, soc: Floats, variance: float | Floats, load: float
) -> Bank:
    """Return a filter at each SOC, with the history that its origin and the first load suggest."""
    sign = -1.0 if origin == CHARGED or (origin == STEADY and load < 0.0) else 1.0
    # The load can have lasted only since the cell was full, or empty.
    room = np.maximum(_full_soc(cell) - soc if sign > 0.0 else soc, 0.0)
    earlier = load if origin == STEADY else sign * min(c.HISTORY_SHARE * cell.usual_load, c.MAX_HISTORY_LOAD)
    parked_s = 0.0 if origin in (DRIVEN, STEADY) else c.PARKED_S
    history = earlier * (1.0 - retention(room * 3600.0 / abs(earlier))) * retention(parked_s)
    if origin != STEADY:
        history[:, LAG_3000_S] *= cell.slow_share

    mean, variances = np.zeros((len(soc), STATES)), np.ones((len(soc), STATES))
    mean[:, :CELL_STATES], variances[:, :CELL_STATES] = prior.mean, prior.variance
    best = np.tile(prior.known, (len(soc), 1))
    mean[:, SOC] = best[:, SOC] = soc
    variances[:, SOC], variances[:, RECENT_HISTORY] = variance, 0.0
    if origin == DRIVEN:
        mean[:, RECENT_HISTORY] = c.FIRST_LOAD_SHARE * (load - history[:, LAG_4_S])
        variances[:, RECENT_HISTORY] = load**2 + (earlier / 2.0) ** 2
    variances[:, EARLIER_HISTORY] = (c.HISTORY_STD / 4.0 if origin == STEADY else c.HISTORY_STD) ** 2
    mean[:, FIRST_HYSTERESIS] = sign * (1.0 - 2.0 * np.exp(-room / cell.hysteresis_swing))
    variances[:, FIRST_HYSTERESIS] = c.HYSTERESIS_STD**2
    covariance, ones = variances[:, :, None] * np.eye(STATES), np.ones(len(soc))
    return Bank(mean, covariance, history, best, variances[:, SOC], ones, ones, np.full(len(soc), origin))


def _first_chance(bank: Bank, seen: Observation, initial_soc: float | None) -> Floats:
    """Return the prior's density at each filter's SOC, times the fit of the first voltage."""
    soc, knots = bank.mean[:, SOC], seen.curves.cell.soc
    density = np.where((soc > knots[0] - c.GIVEN_STD) & (soc < knots[-1] + c.GIVEN_STD), 1.0, c.UNLIKELY_ODDS)
    if initial_soc is not None:
        density += c.GIVEN_ODDS * np.exp(-(((soc - initial_soc) / c.GIVEN_STD) ** 2) / 2.0)
    voltage_v, error_variance, sensitivity = expect(bank, seen)
    parts = sensitivity**2 * bank.covariance[:, DIAGONAL, DIAGONAL]
    variance = error_variance + parts[:, SOC] + parts[:, CELL_STATES:].sum(axis=1)
    return np.asarray(density * likelihood((seen.voltage_v - voltage_v) ** 2 / variance, variance))


def _slices(
    slices: int, prior: Prior, seen: Observation, origin: int, odds: float, initial_soc: float | None
) -> Bank:
    """Return the filters of one origin: at most `slices`, each with about the same chance."""
    cell, load = seen.curves.cell, float(seen.terms[LOAD])
    chances = (
        _first_chance(_placed(cell, prior, origin, _GRID, _STEP**2 / 12.0, load), seen, initial_soc) * _STEP
    )
    passed = np.cumsum((1.0 - c.EVEN_SHARE) * chances / chances.sum() + c.EVEN_SHARE * _STEP)
    starts = [0]
    for point, share in enumerate(passed[:-1].tolist()):
        if len(starts) < slices and share * slices >= len(starts):
            starts.append(point + 1)
    mass = np.add.reduceat(chances, starts)
    soc = np.add.reduceat(chances * _GRID, starts) / mass
    departures = _GRID - np.repeat(soc, np.diff(starts, append=len(_GRID)))
    variance = np.add.reduceat(chances * departures**2, starts) / mass + _STEP**2 / 12.0
    # The next windows share the first sample's errors, so a slice must stay free to move.
    widest = (c.MAX_SLICE_STD if initial_soc is None else c.GIVEN_STD) ** 2
    variance = np.minimum(c.SLICE_GAIN**2 * variance, variance + widest)
    return _placed(cell, prior, origin, soc, variance, load)._replace(weight=odds * mass)
