"""A bank of Kalman filters, one for each guess of where the cell started. `fusion_bank.h` is its twin.

Each array has a row for each filter. A filter's prior on the offset, the fade and the resistance is wide,
and by itself it would pay for every fault on every drive. So it is weighed against narrower hypotheses,
each of which is the same filter with a state pinned.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core.documents import Floats
from . import constants as c
from .cell_state import voltage_at
from .map import (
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
    UNSEEN_ERROR,
    USUAL_LOAD,
    Isotherm,
    VoltageMap,
    soften,
)

# The states. The first four describe the cell and its sensor, the next three the unknown time before the
# start, and the last three the map's errors. From SKEW on, they are in standard deviations.
SOC, OFFSET, CAPACITY_FADE, RESISTANCE, RECENT_HISTORY, EARLIER_HISTORY, FIRST_HYSTERESIS = range(7)
SKEW, FAST, MEDIUM, LASTING = range(7, 11)
CELL_STATES, STATES = RECENT_HISTORY, LASTING + 1
DIAGONAL = np.arange(STATES)
_LAGGED, _SOFT_LAGGED, _LEVELLED = (slice(first, first + LAGS) for first in (LAGGED, SOFT_LAGGED, LEVELLED))


class Bank(NamedTuple):
    """The filters."""

    mean: Floats
    covariance: Floats
    #: The lagged loads at the start.
    history: Floats
    #: The first `CELL_STATES` states and the variance of SOC, as a mean over the hypotheses.
    best: Floats
    soc_variance: Floats
    #: The chance of a filter is the weight of its wide prior, times the evidence of all hypotheses.
    weight: Floats
    evidence: Floats
    origin: np.ndarray

    def rows(self, chosen: Any) -> "Bank":
        """Return the filters that an index array or a slice chooses."""
        return Bank(*(part[chosen] for part in self))


class Prior(NamedTuple):
    """What is expected of the first `CELL_STATES` states before any measurement."""

    mean: Floats
    variance: Floats
    #: The narrow hypothesis: as trained, or as an earlier simulation ended.
    known: Floats
    known_variance: Floats
    #: The current read in the longest rest, which is probably the sensor's offset.
    rest_load: float = 0.0
    rest_variance: float = 0.0
    rest_odds: float = 0.0


class Observation(NamedTuple):
    """Means over the sound samples of a window."""

    curves: Isotherm
    #: The load terms and the hysteresis of a cell with no history, and the shares of its history left.
    terms: Floats
    kept: Floats
    hysteresis: float = 0.0
    hysteresis_kept: float = 1.0
    voltage_v: float = 0.0
    noise_variance: float = 0.0
    #: How far the inputs are beyond the ranges of training. From 1 on, the map is little help.
    novelty: float = 0.0
    #: How fast the load changed the voltage.
    rate_v_s: float = 0.0
    #: The mean SOC less that at the window's end.
    soc_lead: float = 0.0


class Forecast(NamedTuple):
    """The voltage at each filter's best estimate, its white error, and its slope by each state."""

    voltage_v: Floats
    error_variance: Floats
    sensitivity: Floats


class _Marginal(NamedTuple):
    mean: Floats
    covariance: Floats
    evidence: Floats


def _soft_share(cell: VoltageMap) -> float:
    """Return the softened load for each unit of load, at the usual load."""
    return 1.0 / math.sqrt(cell.soft_knee**2 + cell.usual_load**2)


def terms_of(bank: Bank, seen: Observation) -> tuple[Floats, Floats]:
    """Return each filter's terms, with what is left of its history, and the slopes of the levelled ones."""
    cell, mean, offset = seen.curves.cell, bank.mean, bank.best[:, OFFSET]
    first = (
        bank.history * (1.0 + mean[:, [EARLIER_HISTORY]]) + c.RECENT_LOAD_SHARE * mean[:, [RECENT_HISTORY]]
    )
    added = seen.kept * first - (1.0 - seen.kept) * offset[:, None]
    own = seen.terms[_LAGGED]
    lagged = own + added
    inverse = 1.0 / np.sqrt(cell.level_knee**2 + lagged**2)

    terms = np.zeros((len(mean), TERMS))
    terms[:, :LOAD_TERMS] = seen.terms
    terms[:, _LAGGED] = lagged
    terms[:, _SOFT_LAGGED] += _soft_share(cell) * added
    terms[:, _LEVELLED] += lagged * inverse - soften(own, cell.level_knee)
    terms[:, CHARGING] += np.minimum(lagged[:, LAG_100_S], 0.0) - min(own[LAG_100_S], 0.0)
    terms[:, LOAD] -= offset
    terms[:, SOFT_LOAD] -= _soft_share(cell) * offset
    terms[:, HYSTERESIS] = seen.hysteresis + seen.hysteresis_kept * mean[:, FIRST_HYSTERESIS]
    terms[:, FADE] = bank.best[:, CAPACITY_FADE]
    terms[:, FADE_LOAD] = terms[:, FADE] * terms[:, SOFT_LAGGED + LAG_4_S]
    return terms, cell.level_knee**2 * inverse**3


def expect(bank: Bank, seen: Observation) -> Forecast:
    """Return what each filter expects of a window."""
    cell, soft_share = seen.curves.cell, _soft_share(seen.curves.cell)
    soc, resistance = bank.best[:, SOC] + seen.soc_lead, bank.best[:, RESISTANCE]
    # A secant over the SOC's own spread does not mistake a ripple of the curve for its slope.
    spread, to_edge = np.sqrt(bank.soc_variance), np.minimum(soc - cell.soc[0], cell.soc[-1] - soc)
    reach = np.maximum(spread, np.minimum(np.maximum(to_edge, c.FULL_STD), c.MIN_REACH))
    terms, level_slopes = terms_of(bank, seen)
    socs = np.array([soc - reach, soc + reach, soc])
    (below_v, above_v, voltage_v), (_, _, columns) = voltage_at(seen.curves, socs, terms, 1.0 + resistance)
    drop_v = (columns[:, :LOAD_TERMS] * terms[:, :LOAD_TERMS]).sum(axis=1)
    lag_gains_v = (
        columns[:, _LAGGED] + soft_share * columns[:, _SOFT_LAGGED] + level_slopes * columns[:, _LEVELLED]
    )
    lag_gains_v *= 1.0 + resistance[:, None]
    lagged = terms[:, _LAGGED]

    h = np.empty((len(soc), STATES))
    h[:, SOC] = (above_v - below_v) / (2.0 * reach)
    h[:, OFFSET] = -(1.0 + resistance) * (columns[:, LOAD] + soft_share * columns[:, SOFT_LOAD])
    h[:, OFFSET] -= lag_gains_v @ (1.0 - seen.kept)
    h[:, CAPACITY_FADE] = columns[:, FADE] + columns[:, FADE_LOAD] * terms[:, SOFT_LAGGED + LAG_4_S]
    h[:, RESISTANCE] = drop_v
    h[:, RECENT_HISTORY] = lag_gains_v @ (seen.kept * c.RECENT_LOAD_SHARE)
    h[:, EARLIER_HISTORY] = (lag_gains_v * bank.history) @ seen.kept
    h[:, FIRST_HYSTERESIS] = columns[:, HYSTERESIS] * seen.hysteresis_kept
    h[:, SKEW] = -c.SKEW_STD_S * seen.rate_v_s

    unseen_fade = np.maximum(np.abs(terms[:, FADE]) - 2.0 * cell.soc_per_charge_std, 0.0)
    unusual_load = lagged[:, LAG_600_S] - columns[:, USUAL_LOAD]
    novel_v = seen.novelty * (c.NOVEL_ERROR_V + c.NOVEL_SHARE * np.abs(drop_v))
    bend_v = c.BEND_GAIN * ((above_v + below_v) / 2.0 - voltage_v) * (spread / reach) ** 2
    h[:, FAST] = c.FAST_GAIN * columns[:, FAST_ERROR] * (lagged[:, LAG_4_S] - lagged[:, LAG_100_S])
    h[:, MEDIUM] = c.MEDIUM_GAIN * columns[:, SLOW_ERROR]
    h[:, LASTING] = np.sqrt(
        (c.OVERPOTENTIAL_GAIN * cell.relative_error * drop_v) ** 2
        + (c.AGEING_GAIN * unseen_fade * drop_v) ** 2
        + (c.SUSTAINED_GAIN * columns[:, SUSTAINED_ERROR] * unusual_load) ** 2
        + (c.DIFFUSION_GAIN * cell.relative_error * h[:, SOC] * unusual_load) ** 2
        + (c.UNSEEN_GAIN * columns[:, UNSEEN_ERROR]) ** 2
        + (c.HYSTERESIS_GAIN * columns[:, HYSTERESIS]) ** 2
        + novel_v**2
        + seen.curves.extra_error_v**2
        + c.MIN_ERROR_V**2
    )
    fast_variance = columns[:, FAST_ERROR] ** 2 * (lagged[:, LAG_4_S] ** 2 + IDLE_ACTIVITY)
    return Forecast(voltage_v, seen.noise_variance + bend_v**2 + novel_v**2 + fast_variance, h)


def likelihood(squared_stds: Floats, variance: Floats) -> Floats:
    """Return Student's t to a power of about 0.6, as the errors of windows are never quite independent."""
    return np.asarray((1.0 + np.minimum(squared_stds, 1e4) / c.DEGREES_OF_FREEDOM) ** -4 * variance**-0.25)


def correct(bank: Bank, seen: Observation) -> tuple[Bank, Floats]:
    """Return the filters after a window, and the map's remaining error in standard deviations."""
    voltage_v, error_variance, h = expect(bank, seen)
    departure = bank.mean.copy()
    departure[:, :CELL_STATES] -= bank.best
    departure[:, CELL_STATES:SKEW] = 0.0  # The forecast holds these already.
    parts_v = h * departure
    miss_v = seen.voltage_v - voltage_v - parts_v[:, :FAST].sum(axis=1)
    innovation_v = miss_v - parts_v[:, FAST:].sum(axis=1)
    shared = np.einsum("fij,fj->fi", bank.covariance, h)
    variance = error_variance + np.maximum((h * shared).sum(axis=1), 0.0)
    squared_stds = innovation_v**2 / variance
    # An outlier moves the states less.
    widening = np.maximum((c.DEGREES_OF_FREEDOM + squared_stds) / (c.DEGREES_OF_FREEDOM + 1.0), 1.0)
    inverse = 1.0 / (variance * widening)
    covariance = bank.covariance - shared[:, :, None] * shared[:, None, :] * inverse[:, None, None]
    covariance[:, DIAGONAL, DIAGONAL] = np.maximum(covariance[:, DIAGONAL, DIAGONAL], 0.0)
    change = shared * (inverse * innovation_v)[:, None]
    error_v = miss_v - (h * change)[:, :FAST].sum(axis=1)
    weight = bank.weight * likelihood(squared_stds, variance)
    return (
        bank._replace(mean=bank.mean + change, covariance=covariance, weight=weight),
        error_v / np.sqrt((h[:, FAST:] ** 2).sum(axis=1) + error_variance),
    )


def count(bank: Bank, cell: VoltageMap, charge: float, on_h: float, added_variance: float) -> Bank:
    """Return the filters after a `charge`, as a share of the nominal capacity, read over `on_h` hours."""
    soc_per_charge = cell.soc_per_charge + bank.best[:, CAPACITY_FADE]
    slopes = np.zeros_like(bank.mean)
    slopes[:, OFFSET] = soc_per_charge * on_h
    slopes[:, CAPACITY_FADE] = bank.best[:, OFFSET] * on_h - charge
    moved = soc_per_charge * slopes[:, CAPACITY_FADE]
    mean, best, covariance = bank.mean.copy(), bank.best.copy(), bank.covariance.copy()
    mean[:, SOC] += moved + (slopes[:, :CELL_STATES] * (mean[:, :CELL_STATES] - best)).sum(axis=1)
    best[:, SOC] += moved
    covariance[:, SOC, :] += np.einsum("fi,fij->fj", slopes, covariance)
    covariance[:, :, SOC] += np.einsum("fij,fj->fi", covariance, slopes)
    covariance[:, SOC, SOC] += added_variance
    soc_variance = bank.soc_variance + added_variance
    return bank._replace(mean=mean, covariance=covariance, best=best, soc_variance=soc_variance)


def forget(bank: Bank, prior: Prior, kept: Floats) -> Bank:
    """Return the filters with only the share `kept` of each state's departure from its prior."""
    mean, variance = np.zeros(STATES), np.ones(STATES)
    mean[:CELL_STATES], variance[:CELL_STATES] = prior.mean, prior.variance
    covariance = bank.covariance * np.outer(kept, kept) + np.diag((1.0 - kept**2) * variance)
    return bank._replace(mean=bank.mean + (1.0 - kept) * (mean - bank.mean), covariance=covariance)


def _pinned(
    wide: _Marginal, prior: Prior, state: int, value: float, variance: float, odds: float
) -> _Marginal:
    """Return the marginal given that one state is near a value.

    The evidence for that is the density there now, over the prior's: the Savage-Dickey ratio.
    """
    now = np.maximum(wide.covariance[:, state, state], 0.0) + variance
    before, miss = prior.variance[state] + variance, value - wide.mean[:, state]
    log_ratio = ((value - prior.mean[state]) ** 2 / before - miss**2 / now) / 2.0
    gain = wide.covariance[:, :, state] / now[:, None]
    return _Marginal(
        wide.mean + gain * miss[:, None],
        wide.covariance - gain[:, :, None] * wide.covariance[:, None, state, :],
        wide.evidence * odds * np.sqrt(before / now) * np.exp(np.minimum(np.maximum(log_ratio, -20.0), 10.0)),
    )


def _hypotheses(bank: Bank, prior: Prior, cell: VoltageMap) -> Iterator[_Marginal]:
    """Yield three ages of the cell, each with any offset, with none, and with that of the longest rest."""
    own = slice(CELL_STATES)
    known, variance = prior.known, prior.known_variance
    # Where training saw cells of many ages, there is little reason to expect this one to be like them.
    odds = c.SAME_CAPACITY_ODDS / (1.0 + (cell.soc_per_charge_std / c.FADE_ODDS_STD) ** 2)
    aged = _Marginal(bank.mean[:, own], bank.covariance[:, own, own], np.ones(len(bank.mean)))
    whole = _pinned(aged, prior, CAPACITY_FADE, known[CAPACITY_FADE], variance[CAPACITY_FADE], odds)
    same = _pinned(whole, prior, RESISTANCE, known[RESISTANCE], variance[RESISTANCE], c.SAME_RESISTANCE_ODDS)
    for age in (aged, whole, same):
        yield age
        yield _pinned(age, prior, OFFSET, known[OFFSET], variance[OFFSET], c.NO_OFFSET_ODDS)
        yield _pinned(
            age, prior, OFFSET, prior.rest_load, variance[OFFSET] + prior.rest_variance, prior.rest_odds
        )


def weigh_hypotheses(bank: Bank, prior: Prior, cell: VoltageMap) -> Bank:
    """Return the filters with `best`, `soc_variance` and `evidence` up to date."""
    means, covariances, evidences = map(np.array, zip(*_hypotheses(bank, prior, cell), strict=True))
    evidence = evidences.sum(axis=0)
    shares = evidences / evidence
    best = (shares[..., None] * means).sum(axis=0)
    variances = np.maximum(covariances[..., SOC, SOC], 0.0) + (means[..., SOC] - best[:, SOC]) ** 2
    return bank._replace(best=best, soc_variance=(shares * variances).sum(axis=0), evidence=evidence)
