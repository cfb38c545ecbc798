"""The extended Kalman filter on a Thevenin cell.

Its state is the SOC, each RC pair's voltage u_j, and b: the model's own lasting error in units of its
standard deviation. Without b, a filter would count many samples of one wrong voltage as independent
measurements. Tables are looked up at the predicted SOC and the measured temperature.

    soc ← soc − η I Δt / Q
    u_j ← a_j u_j + (1 − a_j) R_j I          a_j = exp(−Δt / τ_j)
    b   ← f b                                f = exp(−|Δsoc| / LASTING_SOC − Δt / LASTING_S)
    V   = OCV − R0 I − Σ u_j + σ_lasting b   H = [dOCV/dsoc, −1, …, −1, σ_lasting]

The SOC's process noise is `soc_drift`, plus the drift between counted charge and the training labels.
σ_lasting is a table of the part of the training error that lasts over 30 s, and σ_passing one of the
rest. Where training never went both rise to 50 mV, so the filter mostly counts there. The voltage's
variance is n σ_passing² (1 + (drop / d)²), where drop = |R0 I| + Σ |u_j|, d is fitted by maximum
likelihood, and n is the number of samples over which the error is correlated.

With no `initial_soc`, the filter starts from the mean and variance of the first sample's likelihood
over a grid of SOCs.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from ..core.documents import Document, Floats
from .ecm.circuit import CellFile, Circuit, Point
from .interface import Constant, Estimate, Estimator, Sample
from .runs import Run, TrainingData

#: Knowing nothing: the variance of an SOC that is equally likely anywhere.
MAX_SOC_VARIANCE = 1 / 12
GIVEN_SOC_VARIANCE = 0.002**2
#: The chance that a first sample under load is from mid-drive. Below the resting C-rate it falls to 0.
DRIVEN_CHANCE = 0.8
RESTING_C_RATE = 0.15
#: The lasting error is forgotten over this time, or over this much charge.
LASTING_S = 20000.0
LASTING_SOC = 0.3
#: How far off a pair's voltage may be, as a share of itself.
PAIR_ERROR_SHARE = 0.1
#: And the OCV's slope. Trusted in full, a steep part of the curve would make a wrong start certain.
SLOPE_ERROR_SHARE = 0.8


class EkfOptions(Document):
    """Options of `ekf`."""

    cell: CellFile = None
    rc_pairs: int = Field(3, ge=1, le=3, description="RC pairs of the identified cell; the paper has 1.")
    soc_drift: float = Field(
        0.005, ge=0, le=1, description="How far counted charge may drift in an hour, as a share of SOC."
    )


class EkfState(NamedTuple):
    """The mean and covariance of [SOC, each pair's voltage, lasting error]."""

    mean: Floats
    covariance: Floats


class Innovation(NamedTuple):
    """How a sample's voltage differs from the predicted one."""

    voltage_v: Floats
    #: The covariance of the state with the predicted voltage, and the variance of the latter.
    cross: Floats
    predicted_variance: Floats
    passing_variance: Floats
    #: What taking the OCV for a straight line may miss, while the SOC is uncertain.
    bend_variance: Floats


class Ekf(Estimator):
    """Counts charge, and corrects the count by the voltage as far as the cell's model deserves."""

    Options: ClassVar[type[Document]] = EkfOptions
    outputs: ClassVar[tuple[str, ...]] = ("soc_std",)

    circuit: Circuit
    #: The samples over which the passing error amounts to one independent measurement.
    passing_samples: float = Field(ge=1)
    #: The growth of the SOC's variance in a second.
    drift_variance: float = Field(ge=0)

    @classmethod
    def fit(cls, data: TrainingData, options: Any) -> Self:
        from .ecm.training import learn_circuit

        circuit, passing_samples, drift_variance = learn_circuit(data, options.cell, options.rc_pairs)
        drift_variance += options.soc_drift**2 / 3600
        return cls(circuit=circuit, passing_samples=passing_samples, drift_variance=drift_variance)

    def begin(self, sample: Sample, driven: float, soc: float, variance: float) -> EkfState:
        """Return the state at a first sample, given the mean and variance of the SOC."""
        point = self.circuit.at(soc, sample.temperature_c)
        pair_v, pair_covariance = self.circuit.unknown_pairs(point, sample.current_a, driven)
        covariance = np.zeros((len(pair_v) + 2,) * 2)
        covariance[1:-1, 1:-1], covariance[-1, -1] = pair_covariance, 1.0
        # The other states are corrected as if the SOC were certain, then moved along with it.
        prior = EkfState(np.array([soc, *pair_v, 0.0]), covariance)
        innovation = self.innovate(prior, point, sample)
        gain = innovation.cross / (innovation.predicted_variance + innovation.passing_variance)
        along = -point.ocv_slope_v * gain
        along[0] = 1.0
        return EkfState(
            prior.mean + gain * innovation.voltage_v,
            covariance - np.outer(gain, innovation.cross) + variance * np.outer(along, along),
        )

    def predict(self, state: EkfState, sample: Sample) -> tuple[EkfState, Point]:
        """Return the state after the sample's charge has flowed, and the tables there."""
        used = self.circuit.soc_used(sample)
        soc = np.minimum(np.maximum(state.mean[..., 0] - used, 0.0), 1.0)
        point = self.circuit.at(soc, sample.temperature_c)
        kept, mean, noise = np.ones((3, *state.mean.shape))
        # The cell's own step is written out here, because the covariance needs each pair's decay too.
        decay = np.exp(-np.asarray(sample.duration_s)[..., None] / point.time_constant_s)
        settled_v = point.resistance_ohm * np.asarray(sample.current_a)[..., None]
        fading = np.exp(-np.abs(used) / LASTING_SOC - sample.duration_s / LASTING_S)
        pair_v = settled_v + decay * (state.mean[..., 1:-1] - settled_v)
        kept[..., 1:-1], kept[..., -1] = decay, fading
        mean[..., 0], mean[..., 1:-1], mean[..., -1] = soc, pair_v, fading * state.mean[..., -1]
        room = np.maximum(MAX_SOC_VARIANCE - state.covariance[..., 0, 0], 0.0)
        noise[..., 0] = np.minimum(self.drift_variance * sample.duration_s, room)
        noise[..., 1:-1] = (1 - decay**2) * (PAIR_ERROR_SHARE * pair_v) ** 2
        noise[..., -1] = 1 - fading**2
        covariance = kept[..., :, None] * kept[..., None, :] * state.covariance
        np.einsum("...ii->...i", covariance)[...] += noise
        return EkfState(mean, covariance), point

    def innovate(self, state: EkfState, point: Point, sample: Sample) -> Innovation:
        """Return how the sample's voltage differs from the one that `state` predicts."""
        pair_v = state.mean[..., 1:-1]
        voltage_v = point.ocv_v - point.r0_ohm * sample.current_a - pair_v.sum(axis=-1)
        voltage_v += point.lasting_error_v * state.mean[..., -1]
        slopes = np.full_like(state.mean, -1.0)
        slopes[..., 0], slopes[..., -1] = point.ocv_slope_v, point.lasting_error_v
        cross = (state.covariance @ slopes[..., None])[..., 0]
        passing = self.circuit.passing_variance(point, sample.current_a, pair_v)
        bend = (SLOPE_ERROR_SHARE * point.ocv_slope_v) ** 2 * state.covariance[..., 0, 0]
        return Innovation(sample.voltage_v - voltage_v, cross, (slopes * cross).sum(axis=-1), passing, bend)

    def correct(self, state: EkfState, innovation: Innovation) -> EkfState:
        """Return the state after the Kalman update."""
        noise = self.passing_samples * (innovation.passing_variance + innovation.bend_variance)
        cross, weight = innovation.cross, (1 / (innovation.predicted_variance + noise))[..., None]
        return EkfState(
            state.mean + cross * (weight * innovation.voltage_v[..., None]),
            state.covariance - cross[..., :, None] * cross[..., None, :] * weight[..., None],
        )

    def start(self, sample: Sample, initial_soc: float | None) -> tuple[EkfState, Estimate]:
        # Beside a given SOC, a voltage that is off is sooner put down to recent driving.
        load = (sample.current_a / (RESTING_C_RATE * self.circuit.cell.capacity_ah)) ** 2
        driven = DRIVEN_CHANCE * (min(load, 1.0) if initial_soc is None else 1.0)
        soc, variance = self.circuit.read_soc(sample, driven)
        if initial_soc is None:
            return self.begin(sample, driven, soc, variance), Estimate(soc, variance**0.5)
        # A given SOC is uncertain by as much as the voltage clearly contradicts it.
        given_variance = max((soc - initial_soc) ** 2 - 9 * variance, GIVEN_SOC_VARIANCE)
        share = given_variance / (given_variance + variance)
        state = self.begin(sample, driven, initial_soc + share * (soc - initial_soc), share * variance)
        return state, Estimate(initial_soc, given_variance**0.5)

    def step(self, state: EkfState, sample: Sample) -> tuple[EkfState, Estimate]:
        state, point = self.predict(state, sample)
        if not sample.blind:
            state = self.correct(state, self.innovate(state, point, sample))
        return state, estimate_of(state, sample.blind)

    def replay_all(self, runs: Sequence[Run]) -> list[Floats]:
        """Return the SOC and its variance at each sample of each of `runs`, stepping them side by side."""
        # A run that has ended idles on samples of no duration.
        samples = np.zeros((max(map(len, runs)), 4, len(runs)))
        for k, run in enumerate(runs):
            samples[: len(run), :, k] = run.columns(Sample._fields[:4])
        starts = [self.start(Sample(*first), None)[0] for first in samples[0].T]
        state = EkfState(*map(np.array, zip(*starts, strict=True)))
        trace = np.empty((len(samples), 2, len(runs)))
        trace[0] = state.mean[:, 0], state.covariance[:, 0, 0]
        for row in range(1, len(samples)):
            sample = Sample(*samples[row])
            state, point = self.predict(state, sample)
            state = self.correct(state, self.innovate(state, point, sample))
            trace[row] = state.mean[:, 0], state.covariance[:, 0, 0]
        return [trace[: len(run), :, k] for k, run in enumerate(runs)]

    def c_constants(self) -> Mapping[str, Constant]:
        return {
            **self.circuit.c_constants(),
            "passing_samples": self.passing_samples,
            "drift_variance": self.drift_variance,
            "max_soc_variance": MAX_SOC_VARIANCE,
            "given_soc_variance": GIVEN_SOC_VARIANCE,
            "driven_chance": DRIVEN_CHANCE,
            "resting_c_rate": RESTING_C_RATE,
            "slope_error_share": SLOPE_ERROR_SHARE,
            "lasting_s": LASTING_S,
            "lasting_soc": LASTING_SOC,
            "pair_error_share": PAIR_ERROR_SHARE,
        }


def estimate_of(state: EkfState, rejected: bool = False) -> Estimate:
    """Return the SOC of `state`, and its standard deviation."""
    return Estimate(float(state.mean[0]), max(float(state.covariance[0, 0]), 0.0) ** 0.5, rejected=rejected)
