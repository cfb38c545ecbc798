"""The step that an FMU runs at, and a log's rows on steps of that size."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.documents import Floats

#: Times that differ by less than this share of a step are the same.
TOLERANCE = 1e-6
#: A default step that is longer than this, in s, is no estimator's sample time.
_MAX_SAMPLE_TIME_S = 5.0
#: Unless told otherwise, Modelica tools give their experiment's length over this number as the default step.
_MODELICA_INTERVALS = 500


def _declared(element: Any, name: str) -> float | None:
    try:
        number = float(getattr(element, name))
    except (AttributeError, TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def declared_start_s(description: Any) -> float:
    """Return the time at which a model description wants a run to start, in s."""
    return _declared(description.defaultExperiment, "startTime") or 0.0


def declared_step_s(description: Any) -> tuple[float | None, str | None]:
    """Return the fixed step of a model description, or else its default step, or else None; in s.

    A default step that is only a tool's output interval is left aside. A sentence that says so is then
    returned too.
    """
    interface, experiment = description.coSimulation, description.defaultExperiment
    if (fixed_s := _declared(interface, "fixedInternalStepSize") or 0.0) > 0.0:
        return fixed_s, None
    if (default_s := _declared(experiment, "stepSize") or 0.0) <= 0.0:
        return None, None
    length_s = (_declared(experiment, "stopTime") or 0.0) - declared_start_s(description)
    # A short output interval does no harm, and an FMU with a simple solver may need it.
    is_interval = default_s > 1.0 and math.isclose(default_s * _MODELICA_INTERVALS, length_s)
    if interface.canHandleVariableCommunicationStepSize and (is_interval or default_s > _MAX_SAMPLE_TIME_S):
        return None, f"its default step of {default_s:g} s looks like an output interval, and is not used."
    return default_s, None


def within_stop_time(
    start_s: Floats, step_s: Floats | float, stop_s: float, may_vary: bool
) -> tuple[Floats, Floats]:
    """Return the starts and lengths, in s, of those steps that end by `stop_s`.

    Rounding may put the last end just past it: 7649 x 0.1 + 0.1 is over 765. A strict FMU refuses that,
    so this step is shortened by the excess, or if the FMU's step may not vary, begins that much earlier.
    """
    count = int(np.count_nonzero(start_s + step_s * (1.0 - TOLERANCE) <= stop_s))
    starts, steps = np.array(start_s[:count]), np.array(np.broadcast_to(step_s, len(start_s))[:count])
    adjusted = steps if may_vary else starts
    while count and (excess_s := starts[-1] + steps[-1] - stop_s) > 0.0:
        adjusted[-1] -= max(excess_s, math.ulp(adjusted[-1]))
    return starts, steps


def usual_step_s(time_s: Floats) -> float:
    """Return the median step between the times `time_s`, in s."""
    # Rounded, because a difference of times is seldom the exact step that an FMU was built for.
    return float(f"{np.median(np.diff(time_s)):.9g}")


def _integrals(time_s: Floats, rows: Floats) -> Floats:
    """Return the integral of each column up to each time, then that of the time it was not finite."""
    broken = ~np.isfinite(rows)
    both = np.hstack([np.where(broken, 0.0, rows), broken])
    return np.cumsum(both * np.diff(time_s, prepend=0.0)[:, None], axis=0).T.copy()


class Schedule:
    """The steps that take an FMU through a log, which may come in pieces.

    Each row is held over the time that ends at its own. With a `step_s`, in s, all steps have that
    length, and each gets the time-weighted mean of its rows. With None, each row is a step.
    """

    def __init__(self, step_s: float | None) -> None:
        self.step_s = step_s
        # The piece in hand: the time at which its first step starts, and its rows from then on.
        self._start_s = 0.0
        self._time_s, self._rows = np.empty(0), np.empty(0)
        self._integrals: Floats | None = None
        self._count = 0

    def extend(self, time_s: Floats, rows: Floats) -> NDArray[np.int_]:
        """Take the next piece, and return how many of its steps are complete at each of its rows.

        Args:
            time_s: The rising times of the rows, in s. The first piece starts at 0.
            rows: The inputs, a row for each time.
        """
        new = len(time_s)
        if self._time_s.size:
            # Rows after the last whole step belong to the next one.
            reached_s = self._count * self.step_s if self.step_s else self._time_s[-1]
            left = self._time_s > reached_s + TOLERANCE * (self.step_s or 0.0)
            self._start_s += reached_s
            time_s = np.concatenate([[0.0], self._time_s[left] - reached_s, time_s - self._start_s])
            rows = np.vstack([rows[:1], self._rows[left], rows])
        self._time_s, self._rows, self._integrals = time_s, rows, None
        numbers = np.arange(len(time_s))
        if self.step_s and np.abs(numbers * self.step_s - time_s).max() > TOLERANCE * self.step_s:
            numbers = np.floor(time_s / self.step_s + TOLERANCE).astype(int)
            self._integrals = _integrals(time_s, rows)
        self._count = int(numbers[-1])
        return numbers[-new:]

    def steps(self, first: int, stop: int) -> tuple[Floats, Floats | float, Floats]:
        """Return the start in s, the length in s and the inputs of this piece's steps `first` up to `stop`.

        They are made on request, so that a short step costs no memory.
        """
        if not self.step_s:
            ends = self._time_s[first : stop + 1]
            return self._start_s + ends[:-1], ends[1:] - ends[:-1], self._rows[first + 1 : stop + 1]
        ends = np.arange(first, stop + 1, dtype=np.float64) * self.step_s
        if self._integrals is None:
            return self._start_s + ends[:-1], self.step_s, self._rows[first + 1 : stop + 1]
        means = np.empty((stop - first, len(self._integrals)))
        for k, integral in enumerate(self._integrals):
            means[:, k] = np.diff(np.interp(ends, self._time_s, integral)) / self.step_s
        # A value that is not finite spoils its own steps, and none after them.
        values, spoilt = np.hsplit(means, 2)
        return self._start_s + ends[:-1], self.step_s, np.where(spoilt > TOLERANCE, np.nan, values)
