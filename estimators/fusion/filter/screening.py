"""Which samples to believe: spikes, and readings that are held. `fusion_screening.h` is its twin.

A sample is judged by the change of its voltage since the last sound one. The map's slow errors cancel in
that change, which makes it a sharp test.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....core.documents import Floats
from .. import constants as c
from ..map import (
    LAG_20_S,
    LAG_100_S,
    LAG_3000_S,
    LAGGED,
    LEVELLED,
    LOAD,
    LOAD_TERMS,
    SAME_READING,
    SOFT_LAGGED,
    SOFT_LOAD,
    TIME_CONSTANTS_S,
    WINDOW_S,
    VoltageMap,
    soften,
)
from ..polarisation import RELAXED, Polarisation, load_terms, loaded

#: A spike that the sample clock cuts in two is this many samples wide.
_MAX_PENDING = 2


class LocalMap(NamedTuple):
    """The map near the present state, as a sum that is quick to take: base_v + gains_v · load terms."""

    base_v: float = 0.0
    gains_v: Floats = np.zeros(LOAD_TERMS)
    #: The slope of the OCV, the map's slow error, and the resistance factor that is in `gains_v`.
    slope_v: float = 0.0
    error_v: float = 0.0
    resistance_factor: float = 1.0
    #: What the change of SOC that would explain a shift adds to the OCV.
    rival_v: float = 0.0
    #: By how much its resistance errs more than a sound map's, as a share.
    roughness: float = 0.0
    #: There the resistance climbs faster than any map knows.
    near_empty: bool = False


def quick_gain_v(cell: VoltageMap, columns: Floats) -> float:
    """Return the volts for each C-rate of a small pulse of some seconds, from the map's columns."""
    soft_v = (columns[SOFT_LOAD] + columns[SOFT_LAGGED]) / cell.soft_knee
    return float(columns[LOAD] + columns[LAGGED] + soft_v + columns[LEVELLED] / cell.level_knee)


class Verdict(NamedTuple):
    """What became of a sample."""

    #: The load to count. While a spike is suspected, it is the last sound one.
    load: float
    #: Whether its voltage may be used, and whether it is also new, so that its changes test the sensors.
    sound: bool = False
    compared: bool = False
    terms: Floats = np.zeros(LOAD_TERMS)
    #: How long readings have lately been held, and the error of those held or rejected, as C-rate times s.
    held_s: float = 0.0
    hold_error: float = 0.0
    #: The voltage's change since the last sound sample, and the change that the current explains.
    change_v: float = 0.0
    expected_v: float = 0.0
    #: The voltage less the local map's.
    residual_v: float = 0.0


@dataclass
class Screen:
    """The last sound sample, the sensors' noise, and the samples that wait for a verdict."""

    near: LocalMap = field(default_factory=LocalMap)
    #: The lagged readings.
    lags: Polarisation = RELAXED
    #: The last sound sample: its terms, its voltage, what the terms add, and the change expected of it.
    has_reference: bool = False
    good_terms: Floats = field(default_factory=lambda: np.zeros(LOAD_TERMS))
    good_v: float = 0.0
    good_drop_v: float = 0.0
    last_expected_v: float = 0.0
    #: The last reading, how long it has stood still, and how long the one before it did.
    last_load: float = 0.0
    last_v: float = 0.0
    held_s: float = 0.0
    last_held_s: float = 0.0
    #: The variance of a change of voltage: at rest, and for each squared volt of expected change.
    noise_variance: float = 2.0 * c.NOISE_V**2
    relative_variance: float = 0.1
    pending: tuple[float, ...] = ()

    def forget_reference(self) -> None:
        """Compare the next sample with none."""
        self.has_reference, self.pending = False, ()

    def judge(
        self, cell: VoltageMap, load: float, voltage_v: float, duration_s: float, kept: Floats
    ) -> Verdict:
        """Return the verdict on a sample that has its current and voltage. `kept` is its `retention`."""
        lags, step = loaded(cell, self.lags, load, kept), abs(load - self.last_load)
        terms = load_terms(cell, lags, load)
        # In a hold that outlasts a window, the true current has probably gone back to its recent mean.
        frozen_s = min(max(self.held_s - WINDOW_S, 0.0), float(TIME_CONSTANTS_S[LAG_20_S]))
        frozen_error = frozen_s * abs(self.last_load - float(self.lags.load[LAG_100_S]))
        drop_v, held_s = float(self.near.gains_v @ terms), self._note_repeats(load, voltage_v, duration_s)
        found = Verdict(
            load=load,
            sound=True,
            compared=self.has_reference and (self.held_s == 0.0 or bool(self.pending)),
            terms=terms,
            held_s=held_s,
            # While a reading was held, the true current moved by about as much as the reading now does.
            hold_error=c.HOLD_SHARE * min(held_s, c.LONG_WINDOW_S) * step
            + (0.0 if self.held_s else frozen_error),
            change_v=voltage_v - self.good_v,
            expected_v=drop_v - self.good_drop_v,
            residual_v=voltage_v - self.near.base_v - drop_v,
        )
        if found.compared and self._is_spike(found, duration_s):
            self.pending, good_load = (*self.pending, load), float(self.good_terms[LOAD])
            self.lags = loaded(cell, self.lags, good_load, kept)
            return found._replace(load=good_load, sound=False, compared=False)
        self.lags = lags
        if self.pending:
            error = (
                found.hold_error + len(self.pending) * duration_s * abs(load - self.good_terms[LOAD]) / 2.0
            )
            added = self._settle(cell, load, kept)
            found = found._replace(
                load=load + added, hold_error=float(error), terms=load_terms(cell, self.lags, load)
            )
        if found.compared or not self.has_reference:
            self.has_reference, self.good_terms, self.good_v = True, found.terms, voltage_v
            self.good_drop_v = float(self.near.gains_v @ found.terms)
        return found

    def _note_repeats(self, load: float, voltage_v: float, duration_s: float) -> float:
        """Return how long readings have lately been held. The sample clock can cut a change in two."""
        held_s = max(self.held_s, self.last_held_s)
        if abs(load - self.last_load) <= SAME_READING and abs(voltage_v - self.last_v) <= SAME_READING:
            self.held_s = min(self.held_s + duration_s, float(TIME_CONSTANTS_S[LAG_3000_S]))
        else:
            self.held_s, self.last_held_s = 0.0, self.held_s
        self.last_load, self.last_v = load, voltage_v
        return held_s

    def _is_spike(self, found: Verdict, duration_s: float) -> bool:
        """Return whether a change of voltage is a spike's. If not, learn the sensor's noise from it."""
        squared_jump = (found.change_v - found.expected_v) ** 2
        # A voltage that lags the current misses this change, and shows the one before.
        by_load = self.relative_variance * (found.expected_v**2 + self.last_expected_v**2)
        variance = self.noise_variance + by_load
        jumped = squared_jump > c.GATE_STDS**2 * max(variance, c.NOISE_V**2)
        if jumped and len(self.pending) < _MAX_PENDING and duration_s <= c.FIRST_WINDOW_S:
            return True
        # Each part of the variance learns from a sample as far as it explains that sample.
        excess = c.NOISE_RATE * (min(squared_jump / variance, c.GATE_STDS**2) - 1.0) / variance
        self.relative_variance = min(max(self.relative_variance * (1.0 + excess * by_load), 0.01), 1.0)
        noise_variance = self.noise_variance * (1.0 + excess * self.noise_variance)
        self.noise_variance = min(max(noise_variance, c.MIN_ERROR_V**2), 1.0)
        self.last_expected_v = found.expected_v
        return False

    def _settle(self, cell: VoltageMap, load: float, kept: Floats) -> float:
        """Put back the load that the pending samples turn out to have had, and return its sum.

        They were counted as the last sound load. Each may lie anywhere between that and the `load` after
        them, so a true step loses no charge. One that lies far outside was a spike, and is put half-way.
        """
        good_load = float(self.good_terms[LOAD])
        within = np.clip(self.pending, min(good_load, load), max(good_load, load))
        loads = np.where(np.abs(self.pending - within) > c.MIN_SPIKE_LOAD, (good_load + load) / 2.0, within)
        added = float((loads - good_load).sum())
        added_soft = soften(good_load + added, cell.soft_knee) - soften(good_load, cell.soft_knee)
        lags, taken, self.pending = self.lags, 1.0 - kept, ()
        self.lags = lags._replace(load=lags.load + taken * added, soft=lags.soft + taken * added_soft)
        return added
