"""The bank: hypotheses about each filter's age and offset, and the mean over the filters.

`fusion_bank.h` is its twin. A filter's prior on the offset, the fade and the resistance is wide, and by
itself it would pay for every fault on every drive. But most sensors have no offset, and most cells are as
trained. So each filter is weighed against narrower hypotheses: the same filter with a state pinned.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ....core.documents import Floats
from .. import constants as c
from ..map import LAG_100_S, LAG_3000_S, TIME_CONSTANTS_S
from .kalman import CAPACITY_FADE, CELL_STATES, OFFSET, RESISTANCE, SOC, Filters, Prior


class Rest(NamedTuple):
    """A stretch of small, steady current: its mean reading, and the variance of one second's reading."""

    duration_s: float = 0.0
    load: float = 0.0
    noise_variance: float = 0.0


class Beliefs(NamedTuple):
    """What is believed of the cell's states before any measurement."""

    wide: Prior
    #: The narrow hypothesis: as trained, or as an earlier simulation ended.
    known: Floats
    known_variance: Floats
    #: A car at rest draws no current, so what the sensor reads then is probably its offset.
    longest_rest: Rest = Rest()


class Bank(NamedTuple):
    """The filters, the likeliest one's row, the mean of their `best`, and the variance of SOC over all."""

    filters: Filters
    likeliest: int
    best: Floats
    soc_variance: float

    def merged(self) -> Filters:
        """Return the likeliest filter, with the SOC and the spread of the whole bank."""
        one = self.filters.rows([self.likeliest])
        one.mean[0, SOC] += self.best[SOC] - one.best[0, SOC]
        one.covariance[0, SOC, SOC] += max(self.soc_variance - one.soc_variance[0], 0.0)
        one.best[0, SOC], one.soc_variance[0] = self.best[SOC], self.soc_variance
        return one


class _Marginal(NamedTuple):
    mean: Floats
    covariance: Floats
    evidence: Floats


def weigh_hypotheses(filters: Filters, given: Beliefs) -> Filters:
    """Return the filters with `best`, `soc_variance` and `evidence` up to date."""
    means, covariances, evidences = map(np.array, zip(*_hypotheses(filters, given), strict=True))
    evidence = evidences.sum(axis=0)
    shares = evidences / evidence
    best = (shares[..., None] * means).sum(axis=0)
    variances = np.maximum(covariances[..., SOC, SOC], 0.0) + (means[..., SOC] - best[:, SOC]) ** 2
    return filters._replace(best=best, soc_variance=(shares * variances).sum(axis=0), evidence=evidence)


def combine(filters: Filters, age_s: float) -> Bank:
    """Return the bank of those filters that are not ruled out, and do not repeat a neighbour."""
    kept: list[int] = []
    chances: list[float] = []
    for row, chance in enumerate((filters.chance / filters.chance.sum()).tolist()):
        if chance < c.MIN_CHANCE:
            continue
        if kept and _repeats(filters, kept[-1], row, age_s):
            kept[-1] = row if chance > chances[-1] else kept[-1]
            chances[-1] += chance
        else:
            kept.append(row)
            chances.append(chance)
    filters, shares = filters.rows(kept), np.array(chances) / sum(chances)
    best = shares @ filters.best
    variance = float(shares @ (filters.soc_variance + (filters.best[:, SOC] - best[SOC]) ** 2))
    return Bank(filters._replace(weight=shares / filters.evidence), int(np.argmax(shares)), best, variance)


def _repeats(filters: Filters, earlier: int, row: int, age_s: float) -> bool:
    """Return whether two filters agree on the SOC, and their histories no longer differ much."""
    needed_s = TIME_CONSTANTS_S[LAG_100_S if filters.origin[earlier] == filters.origin[row] else LAG_3000_S]
    apart = filters.best[row, SOC] - filters.best[earlier, SOC]
    return bool(age_s > needed_s and apart**2 < c.MERGING_STDS**2 * filters.soc_variance[earlier])


def _hypotheses(filters: Filters, given: Beliefs) -> Iterator[_Marginal]:
    """Yield three ages of the cell, each with any offset, with none, and with that of the longest rest."""
    own, (wide, known, variance, rest) = slice(CELL_STATES), given
    # A cell whose resistance has changed has probably lost some capacity too.
    unlike = c.FADE_BY_RESISTANCE * (filters.best[:, RESISTANCE] - known[RESISTANCE])
    fade_variance = variance[CAPACITY_FADE] + unlike**2
    rest_s = rest.duration_s + TIME_CONSTANTS_S[LAG_100_S]
    rest_variance, rest_odds = variance[OFFSET] + rest.noise_variance / rest_s, rest.duration_s / rest_s

    aged = _Marginal(filters.mean[:, own], filters.covariance[:, own, own], np.ones(len(filters.mean)))
    whole = _pinned(aged, wide, CAPACITY_FADE, known[CAPACITY_FADE], fade_variance, c.SAME_CAPACITY_ODDS)
    same = _pinned(whole, wide, RESISTANCE, known[RESISTANCE], variance[RESISTANCE], c.LIKELY_ODDS)
    for age in (aged, whole, same):
        yield age
        yield _pinned(age, wide, OFFSET, known[OFFSET], variance[OFFSET], c.LIKELY_ODDS)
        yield _pinned(age, wide, OFFSET, rest.load, rest_variance, c.LIKELY_ODDS * rest_odds)


def _pinned(wide: _Marginal, prior: Prior, state: int, value: float, variance: Any, odds: float) -> _Marginal:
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
