"""Which sensor has failed. `fusion_diagnosis.h` is its twin.

Three tests need no SOC, so a filter that has gone wrong cannot hide a fault from them:

- The response. A change of current moves the voltage by the cell's resistance within seconds. Each trial of
  a few samples compares the two. The voltage does not move if it is stuck, moves the wrong way if the
  current is reversed, and moves too much if the current is halved, dead or stuck. Trials vote.
- A shift: a step in one reading that the other does not explain, and that lasts.
- A step in temperature that no cell could make.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....core.documents import Floats
from ...interface import Fault
from .. import constants as c
from ..map import LAG_4_S, LAG_20_S, LAG_100_S, LAG_3000_S, REST_C_RATE, TIME_CONSTANTS_S
from .screening import LocalMap, Screen, Verdict

CURRENT, VOLTAGE, TEMPERATURE, MISFIT = map(
    int, (Fault.CURRENT, Fault.VOLTAGE, Fault.TEMPERATURE, Fault.MISFIT)
)


class _Trial(NamedTuple):
    """Sums over a trial's samples, of the measured and the expected voltage, both high-passed."""

    samples: float = 0.0
    measured_v: float = 0.0
    expected_v: float = 0.0
    measured_power: float = 0.0
    expected_power: float = 0.0
    product: float = 0.0


@dataclass
class Response:
    """How the voltage answers to the current."""

    sums: _Trial = field(default_factory=_Trial)
    #: The voltage, and that of a cell as trained, both high-passed.
    measured_v: float = 0.0
    expected_v: float = 0.0
    #: White noise turns back at each sample, and a drive does not. So the mean product of two changes in a
    #: row, negated, is the variance of the noise.
    last_change_v: float = 0.0
    reversal: float = 0.0
    #: Measured over expected while the sensors were sound, and the number of trials that this is a mean of.
    usual_gain: float = 1.0
    trials: float = 0.0
    #: The signal that the last bad trial blamed, bad trials less sound ones, and the signal that has lost.
    suspect: int = 0
    votes: int = 0
    failed: int = 0


class _Moments(NamedTuple):
    mean_v: float = 0.0
    variance: float = 0.0

    def with_value(self, value_v: float, share: float) -> "_Moments":
        departure_v = value_v - self.mean_v
        return _Moments(
            self.mean_v + share * departure_v, (1.0 - share) * (self.variance + share * departure_v**2)
        )


class Rival(NamedTuple):
    """The other account of a shift in voltage: that it was the end of a fault, and the SOC was wrong."""

    #: The change of SOC that would explain the shift.
    soc_change: float = 0.0
    #: The voltage less the map's since the shift: as it is, and with that change.
    samples: float = 0.0
    own: _Moments = _Moments()
    other: _Moments = _Moments()


@dataclass
class Shift:
    """A step in one reading that the other does not explain."""

    recovery: Rival = field(default_factory=Rival)
    #: The voltage less the map's: high-passed, and low-passed. Then the map's voltage, high-passed.
    level_v: float = 0.0
    residual_v: float = 0.0
    load_v: float = 0.0
    #: The largest recent step, the signal that made it, and the samples in a row that have shown it.
    largest_v: float = 0.0
    stepped: int = 0
    samples: int = 0
    #: The step that has lasted, its signal, and whether the voltage has since answered to the current.
    shift_v: float = 0.0
    failed: int = 0
    confirmed: bool = False


@dataclass
class Diagnosis:
    """The state of the three tests."""

    last_temperature_c: float
    #: An impossible step that has not been taken back, or 0.
    temperature_step_k: float = 0.0
    response: Response = field(default_factory=Response)
    shift: Shift = field(default_factory=Shift)

    @property
    def failed(self) -> int:
        """The bits of the signals that are not to be used."""
        failed = self.response.failed or self.shift.failed
        return failed | TEMPERATURE if self.temperature_step_k else failed

    @property
    def fault(self) -> int:
        """The same for the user. A shift may be the first sign of another fault, so it is named late."""
        if not self.response.failed and self.shift.failed and not self.shift.confirmed:
            return self.failed & TEMPERATURE | MISFIT
        return self.failed

    def check_temperature(self, temperature_c: float, watched: bool, held_s: float) -> None:
        """Take in a reading. If the cell was not `watched`, only one that has not moved stays suspect."""
        step_k, self.last_temperature_c = temperature_c - self.last_temperature_c, temperature_c
        if not watched:
            self.temperature_step_k = 0.0 if step_k else self.temperature_step_k
        elif abs(step_k) > c.MAX_STEP_K + held_s:  # A kelvin more for each second between readings.
            self.temperature_step_k = 0.0 if step_k * self.temperature_step_k < 0.0 else step_k

    def test_response(
        self, screen: Screen, found: Verdict, duration_s: float, kept: Floats, doubt: float
    ) -> None:
        """Take in a sample that the screen has compared. `doubt` widens the gain that passes, as a share."""
        test, left = self.response, _left_at(found, kept, LAG_4_S)
        test.measured_v = left * test.measured_v + found.change_v
        test.expected_v = left * test.expected_v + found.expected_v / screen.near.resistance_factor
        test.reversal += c.NOISE_RATE * (-found.change_v * test.last_change_v - test.reversal)
        test.last_change_v, measured_v, expected_v = found.change_v, test.measured_v, test.expected_v
        added = (1.0, measured_v, expected_v, measured_v**2, expected_v**2, measured_v * expected_v)
        test.sums = _Trial._make(np.add(test.sums, added).tolist())
        if found.held_s + duration_s > TIME_CONSTANTS_S[LAG_20_S]:  # Too slow to show a response.
            test.sums, test.votes = _Trial(), test.votes if test.failed else 0
        elif test.sums.samples * min(duration_s, 1.0) >= c.TRIAL_SAMPLES:
            level = abs(found.residual_v) < c.ERROR_SHARE**2 * abs(screen.good_drop_v)
            self._judge_trial(screen, doubt, level and abs(found.load) > REST_C_RATE)
            test.sums = _Trial()

    def test_shift(
        self, screen: Screen, found: Verdict, duration_s: float, kept: Floats, known: bool
    ) -> None:
        """Take in the same sample. A new shift is looked for only if the cell's state is `known`."""
        test, near, left = self.shift, screen.near, _left_at(found, kept, LAG_100_S)
        step_v, expected_v = found.change_v - found.expected_v, abs(found.expected_v)
        looking = (known or test.failed) and not self.response.failed and not near.near_empty
        test.level_v = left * test.level_v + step_v if looking else 0.0
        test.load_v = left * test.load_v + found.expected_v
        test.residual_v = found.residual_v + left * (test.residual_v - found.residual_v)
        test.largest_v = left * test.largest_v if test.largest_v * test.level_v > 0.0 else 0.0
        if abs(step_v) > max(abs(test.largest_v), expected_v / 2.0):
            test.largest_v = step_v
            test.stepped = CURRENT if abs(found.change_v) < c.ERROR_SHARE**2 * expected_v else VOLTAGE
        # A shift is over once less than a third of it is left. Near empty, the map errs by as much.
        if not near.near_empty and 3.0 * test.residual_v * test.shift_v < test.shift_v**2:
            test.failed = 0
        if test.failed == VOLTAGE and self._has_recovered(near, found.residual_v):
            test.failed = 0
        # The map errs with the overpotential, and more so between readings that are held.
        allowed = (c.ERROR_SHARE * (1.0 + min(found.held_s, 1.0))) ** 2 * (
            test.load_v**2 + (screen.good_drop_v / 2.0) ** 2
        )
        allowed += c.MIN_SHIFT_V**2 + min(4.0 * near.error_v, c.MIN_SHIFT_V) ** 2
        # A cell's own voltage also moves far from the map's, but never in one step.
        shows = allowed < test.level_v**2 < 2.0 * test.largest_v * test.level_v
        test.samples = test.samples + 1 if shows else 0
        if test.samples * min(duration_s, 1.0) >= c.TRIAL_SAMPLES:
            self._accept_step(found.residual_v)

    def _judge_trial(self, screen: Screen, doubt: float, level: bool) -> None:
        """Let a trial vote. `level` says that the current explains how far the voltage is from its rest."""
        test = self.response
        _, mean_v, expected_v, power, expected_power, product = np.divide(
            test.sums, test.sums.samples
        ).tolist()
        noise_variance = min(max(test.reversal, 0.0), screen.noise_variance / 2.0)
        quiet = 2.0 * noise_variance + c.NOISE_V**2
        floor = quiet + (c.ERROR_SHARE * min(screen.near.error_v, c.MIN_SHIFT_V / 2.0)) ** 2
        variance, covariance = max(power - mean_v**2, 0.0), test.usual_gain * (product - mean_v * expected_v)
        measured = variance + floor
        expected = test.usual_gain**2 * max(expected_power - expected_v**2, 0.0) + floor
        gain = math.sqrt(measured / expected)
        # Skew smooths the voltage, which lowers its gain. The first trials must allow for an aged cell.
        departure = max(gain, (1.0 - c.ERROR_SHARE / 2.0) / gain)
        limit = c.MAX_GAIN_CHANGE * (1.0 + 1.0 / (1.0 + test.trials))
        if noise_variance > c.MIN_SHIFT_V**2:
            self._vote(VOLTAGE)
        elif max(measured, expected) < 4.0 * floor:  # Neither has moved by two deviations.
            if level and test.votes and test.suspect == CURRENT:
                self._vote(0)
        elif screen.near.roughness > 1.0:  # The map knows too little of the resistance.
            return
        elif 2.0 * covariance < -math.sqrt(measured * expected):
            self._vote(CURRENT)
        elif variance < min(quiet, c.ERROR_SHARE**2 * expected):
            self._vote(VOLTAGE)
        elif expected < 2.0 * floor and gain > 2.0 * limit * (1.0 + doubt) and test.votes:
            # The current stands still while the voltage swings: so plain a case counts twice.
            self._vote(CURRENT)
            self._vote(CURRENT)
        elif departure > limit * (1.0 + doubt):
            # A voltage whose gain has fallen has also made a step.
            self._vote(VOLTAGE if gain < 1.0 and VOLTAGE in (self.shift.failed, test.failed) else CURRENT)
        elif expected > 4.0 * floor:
            if departure**2 < limit or (test.votes and not test.failed):
                self._vote(0)
            if not self.failed and not test.votes and covariance > floor and doubt < 1.0:
                test.trials = min(test.trials + 1.0, c.MAX_TRIALS)
                test.usual_gain *= 1.0 + (gain - 1.0) / test.trials

    def _vote(self, blamed: int) -> None:
        """Count a trial's vote: the signal that it blames, or 0 if it found both sound.

        A vote for another signal than the one that has failed counts against that fault.
        """
        test, shift = self.response, self.shift
        if not blamed or test.failed not in (0, blamed):
            test.votes = max(test.votes - 1, 0)
            if not test.votes:
                test.failed, shift.confirmed = 0, True
            return
        test.votes = min(test.votes + 1, c.VOTES)
        if test.votes == c.VOTES and blamed == test.suspect and not (shift.failed and shift.confirmed):
            test.failed, shift.failed = blamed, 0
        test.suspect = blamed

    def _has_recovered(self, near: LocalMap, residual_v: float) -> bool:
        """Return whether the voltage follows the curve at the rival's SOC far better than at ours."""
        rival = self.shift.recovery
        samples = min(rival.samples + 1.0, float(TIME_CONSTANTS_S[LAG_3000_S]))
        own = rival.own.with_value(residual_v, 1.0 / samples)
        other = rival.other.with_value(residual_v - near.rival_v, 1.0 / samples)
        self.shift.recovery = Rival(rival.soc_change, samples, own, other)
        return own.variance > 2.0 * other.variance + (2.0 * near.error_v) ** 2 + c.NOISE_V**2

    def _accept_step(self, residual_v: float) -> None:
        """A step has lasted. It begins a shift, or ends the one that it takes back."""
        test, response = self.shift, self.response
        if not test.failed:
            test.failed, test.confirmed, test.recovery = test.stepped, False, Rival()
            test.shift_v, test.residual_v, response.votes = test.level_v, test.level_v, 0
        elif test.level_v * test.shift_v < 0.0 and 2.0 * abs(residual_v) < abs(test.shift_v):
            test.failed = 0
        test.level_v, test.samples = 0.0, 0
        # The step is now explained, and must not lose the vote for the current.
        response.sums, response.measured_v, response.expected_v = _Trial(), 0.0, 0.0


def _left_at(found: Verdict, kept: Floats, lag: int) -> float:
    """Return the share of a high-passed signal that is left at a new reading."""
    return float(kept[lag] / (1.0 + found.held_s / TIME_CONSTANTS_S[lag]))
