"""The Kalman filters of `fusion`: their prediction and their correction. `fusion_kalman.h` is its twin.

The state x of a filter:

    SOC
    OFFSET            of the current sensor, as a C-rate
    CAPACITY_FADE     how much more SOC a charge moves than in training
    RESISTANCE        how much higher it is than in training, as a share
    EARLIER_LOAD      the unknown load just before the start
    HYSTERESIS_STATE  1 after a discharge, -1 after a charge
    SKEW              the time by which the voltage lags the current, in standard deviations
    FAST, MEDIUM, LASTING   errors of the voltage map that stay alike for a while, in standard deviations

Prediction, over a window in which the sensor read the charge q while it was on for the time t:

    SOC <- SOC - (soc_per_charge + CAPACITY_FADE) (q - OFFSET t)
    x_i <- prior_i + k_i (x_i - prior_i)      for the other states: first-order Markov processes
    P   <- F P F' + Q

F has the k_i on its diagonal, and the slopes of the first line in its first row. The process noise Q is
diagonal: the error of the count for SOC, and (1 - k_i²) times the prior's variance for the others.
`averaging.py` gives both.

Correction, by the window's mean voltage v:

    e = v - h(x)      the innovation, whose variance is S = H P H' + R
    x <- x + P H' e / S
    P <- P - P H' H P / S

`measurement.py` gives h(x), H and the measurement noise R. An outlier is given a larger S, as Student's t
asks. Several filters run side by side, so each array has a row for each; `bank.py` weighs them.
"""

from typing import Any, NamedTuple

import numpy as np

from ....core.documents import Floats
from ..constants import DEGREES_OF_FREEDOM
from ..map import VoltageMap

SOC, OFFSET, CAPACITY_FADE, RESISTANCE, EARLIER_LOAD, HYSTERESIS_STATE, SKEW, FAST, MEDIUM, LASTING = range(
    10
)
#: The first `CELL_STATES` describe the cell and its sensor.
CELL_STATES, STATES = EARLIER_LOAD, LASTING + 1
DIAGONAL = np.arange(STATES)


class Filters(NamedTuple):
    """Some filters, a row for each."""

    #: x and P.
    mean: Floats
    covariance: Floats
    #: The lagged loads at the start.
    history: Floats
    #: The first `CELL_STATES` states and the variance of SOC, as a mean over the hypotheses of `bank.py`.
    best: Floats
    soc_variance: Floats
    #: The weight of the hypothesis that nothing is known of those states, and that of all over it.
    weight: Floats
    evidence: Floats
    origin: np.ndarray

    @property
    def chance(self) -> Floats:
        """How likely each filter is, up to a common factor."""
        return self.weight * self.evidence

    def rows(self, chosen: Any) -> "Filters":
        """Return the filters that an index array or a slice chooses."""
        return Filters(*(part[chosen] for part in self))


class Prior(NamedTuple):
    """Where each state tends while nothing is measured."""

    mean: Floats
    variance: Floats


class Transition(NamedTuple):
    """What F and Q are made of."""

    #: q over the nominal capacity, t in hours, and the variance that counting adds to SOC.
    charge: float
    on_h: float
    count_variance: float
    #: The k_i.
    kept: Floats


class Forecast(NamedTuple):
    """The voltage in V at each filter's best estimate, with H and R."""

    voltage_v: Floats
    sensitivity: Floats
    noise_variance: Floats


class Agreement(NamedTuple):
    """How a voltage met each filter's forecast."""

    #: The innovation in standard deviations, and S.
    innovation_stds: Floats
    variance: Floats
    #: The map's error that remains after the correction, in standard deviations.
    misfit_stds: Floats


def joined(*parts: Filters) -> Filters:
    """Return the filters of all `parts`, in order."""
    return Filters._make(map(np.concatenate, zip(*parts, strict=True)))


def predict(cell: VoltageMap, filters: Filters, prior: Prior, step: Transition) -> Filters:
    """Return the filters at the end of a window. F is taken at their best estimates."""
    mean, best, covariance = filters.mean.copy(), filters.best.copy(), filters.covariance.copy()
    soc_per_charge = cell.soc_per_charge + best[:, CAPACITY_FADE]
    slopes = np.zeros_like(mean)
    slopes[:, OFFSET] = soc_per_charge * step.on_h
    slopes[:, CAPACITY_FADE] = best[:, OFFSET] * step.on_h - step.charge
    moved = soc_per_charge * slopes[:, CAPACITY_FADE]
    mean[:, SOC] += moved + (slopes[:, :CELL_STATES] * (mean[:, :CELL_STATES] - best)).sum(axis=1)
    best[:, SOC] += moved
    covariance[:, SOC, :] += np.einsum("fi,fij->fj", slopes, covariance)
    covariance[:, :, SOC] += np.einsum("fij,fj->fi", covariance, slopes)
    process_noise = (1.0 - step.kept**2) * prior.variance
    process_noise[SOC] = step.count_variance
    return filters._replace(
        mean=mean + (1.0 - step.kept) * (prior.mean - mean),
        covariance=covariance * np.outer(step.kept, step.kept) + np.diag(process_noise),
        best=best,
        soc_variance=filters.soc_variance + step.count_variance,
    )


def correct(filters: Filters, expected: Forecast, voltage_v: float) -> tuple[Filters, Agreement]:
    """Return the filters after a window's mean voltage, and how well they had foreseen it."""
    h = expected.sensitivity
    departure = filters.mean.copy()
    departure[:, :CELL_STATES] -= filters.best
    departure[:, CELL_STATES:SKEW] = 0.0  # The forecast holds these already.
    parts_v = h * departure
    miss_v = voltage_v - expected.voltage_v - parts_v[:, :FAST].sum(axis=1)
    innovation_v = miss_v - parts_v[:, FAST:].sum(axis=1)
    p_h = np.einsum("fij,fj->fi", filters.covariance, h)
    variance = expected.noise_variance + np.maximum((h * p_h).sum(axis=1), 0.0)
    stds = innovation_v / np.sqrt(variance)
    inverse = (DEGREES_OF_FREEDOM + 1.0) / (variance * (DEGREES_OF_FREEDOM + np.maximum(stds**2, 1.0)))
    covariance = filters.covariance - p_h[:, :, None] * p_h[:, None, :] * inverse[:, None, None]
    covariance[:, DIAGONAL, DIAGONAL] = np.maximum(covariance[:, DIAGONAL, DIAGONAL], 0.0)
    change = p_h * (inverse * innovation_v)[:, None]
    error_v = miss_v - (h * change)[:, :FAST].sum(axis=1)
    misfit_stds = error_v / np.sqrt((h[:, FAST:] ** 2).sum(axis=1) + expected.noise_variance)
    return filters._replace(mean=filters.mean + change, covariance=covariance), Agreement(
        stds, variance, misfit_stds
    )


def likelihood(squared_stds: Floats, variance: Any) -> Floats:
    """Return Student's t, tempered, as the errors of windows are never quite independent.

    The variance counts for least. It is set wide on purpose, and would else draw the estimate to the SOCs
    at which the map claims to be best.
    """
    return np.asarray((1.0 + np.minimum(squared_stds, 1e4) / DEGREES_OF_FREEDOM) ** -4 * variance**-0.125)
