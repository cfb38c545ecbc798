"""What stands between a host and any estimator: scaling, guards, the sample clock and the flags.

`c/runtime/runtime.c` is its twin, line for line.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..core.errors import InputError
from .interface import SIGNALS, Capability, Estimate, Health, Output, Sample, Status
from .model import Model, accepted_range, plausible_voltage
from .parameters import RESISTANCE_FACTOR_RANGE, SOH_RANGE, UNKNOWN, checked_parameters
from .runs import CLOCK_TOLERANCE, MAX_SAMPLES_PER_STEP, cell_scales

#: A current beyond this many capacities an hour is a broken input, not a measurement.
MAX_C_RATE = 1000.0
#: So is any other signal beyond this.
MAX_MAGNITUDE = 1e9
MAX_STEP_S = 1e9
#: Up to this current, in capacities an hour, a voltage is taken for the cell's voltage at rest.
REST_C_RATE = 0.05
UNKNOWN_SOC = 0.5
UNKNOWN_SOC_STD = 0.3
_OUTSIDE, _REJECTED, _NOT_FINITE, _LABEL_IGNORED, _NOT_STARTED = map(int, Status)


@dataclass
class RuntimeState:
    """All that changes while a `Runtime` runs."""

    held: tuple[float, ...]
    estimate: Estimate
    shown: Estimate
    core: Any = None
    started: bool = False
    integrals: tuple[float, ...] = (0.0,) * len(SIGNALS)
    phase_s: float = 0.0
    blind: bool = False
    label: float = math.nan
    status: int = _NOT_STARTED
    asleep_s: float = 0.0
    asleep_rounding_s: float = 0.0
    #: Set while the outputs hold. At other times it is computed when it is read.
    held_capability: Capability | None = None


def _sample(duration_s: float, cell: Sequence[float], label: float = math.nan, blind: bool = False) -> Sample:
    return Sample._make((duration_s, *cell, label, blind, 0, None))


def _at_rest(cell: Sequence[float]) -> tuple[float, ...]:
    """Return the voltage and temperature of `cell`, with no current, power, load or speed."""
    return (0.0, cell[1], cell[2], 0.0, 0.0, 0.0)


class Runtime:
    """One running instance of a model, which takes a host's signals at any step, as its FMU does.

    The keywords are the FMU's parameters. None stands for the model's value, or for unknown.

    Args:
        model: The model to run.
        initial_soc: The state of charge at the start, from 0 to 1. Negative also means unknown.
        cells_series: Cells in series in the host's pack.
        cells_parallel: Cells in parallel in the host's pack.
        capacity_ah: The capacity of one cell, in Ah.
        discharge_positive: Whether the host's current and power are positive in discharge.
        power_horizon_s: How long the power limits must last, in seconds. The default is 10.
        cell_voltage_min_v: The lowest allowed cell voltage in V. The default is the lowest in training.
        cell_voltage_max_v: The highest allowed cell voltage in V. The default is the highest in training.
        initial_soh: The `soh` that an earlier simulation ended with, from 0.2 to 1.5.
        initial_resistance_factor: Its `resistance_factor`, from 0.1 to 10.
        initial_current_offset_a: Its `current_offset` in A. 0 also means unknown.

    Raises:
        InputError: A parameter is outside its range. The message names it.

    Example:
        >>> from socfmu.estimators import Estimate, Estimator, Model, Runtime
        >>> class Counter(Estimator):
        ...     def start(self, sample, initial_soc):
        ...         return initial_soc, Estimate(initial_soc)
        ...     def step(self, soc, sample):
        ...         soc -= sample.current_a * sample.duration_s / 3600 / 3.0
        ...         return soc, Estimate(soc)
        >>> runtime = Runtime(Model(Counter(), capacity_ah=3.0), initial_soc=0.9)
        >>> round(runtime.step(360.0, current_a=3.0, voltage_v=3.8).soc, 3)
        0.8
    """

    def __init__(
        self,
        model: Model,
        *,
        initial_soc: float | None = None,
        cells_series: int | None = None,
        cells_parallel: int | None = None,
        capacity_ah: float | None = None,
        discharge_positive: bool = True,
        power_horizon_s: float | None = None,
        cell_voltage_min_v: float | None = None,
        cell_voltage_max_v: float | None = None,
        initial_soh: float | None = None,
        initial_resistance_factor: float | None = None,
        initial_current_offset_a: float | None = None,
    ) -> None:
        given = {
            "initial_soc": initial_soc,
            "cells_series": cells_series,
            "cells_parallel": cells_parallel,
            "capacity": capacity_ah,
            "discharge_positive": discharge_positive,
            "power_horizon": power_horizon_s,
            "cell_voltage_min": cell_voltage_min_v,
            "cell_voltage_max": cell_voltage_max_v,
            "initial_soh": initial_soh,
            "initial_resistance_factor": initial_resistance_factor,
            "initial_current_offset": initial_current_offset_a,
        }
        #: The value of each parameter, by its name in the FMU.
        self.parameters = values = checked_parameters(model, given)
        series, parallel = int(values["cells_series"]), int(values["cells_parallel"])
        self._estimator = model.parameters
        self._period_s = model.sample_time_s
        self._trained_capacity_ah = model.capacity_ah
        self._initial_soc = values["initial_soc"] if values["initial_soc"] >= 0.0 else None
        # A cell of another capacity is taken for the trained one at the same C-rate.
        self._size = values["capacity"] / model.capacity_ah
        self._pack_size = self._size * series * parallel
        self._scales = cell_scales(series, parallel, (1.0 if discharge_positive else -1.0) / self._size)
        self._ranges = [accepted_range(model, signal) for signal in SIGNALS]
        self._plausible_v = plausible_voltage(model)
        self._max_current_a = MAX_C_RATE * model.capacity_ah
        self._rest_current_a = REST_C_RATE * model.capacity_ah
        self._has_port = [k < 3 or signal in self._estimator.reads() for k, signal in enumerate(SIGNALS)]
        self._learns = self._estimator.learns()
        self._limits = values["power_horizon"], values["cell_voltage_min"], values["cell_voltage_max"]
        self._carried = (math.nan, math.nan, math.nan)
        if self._estimator.defines("resume"):
            soh, resistance_factor = values["initial_soh"], values["initial_resistance_factor"]
            self._carried = (
                math.nan if soh == UNKNOWN else soh,
                math.nan if resistance_factor == UNKNOWN else resistance_factor,
                values["initial_current_offset"] * self._scales[0] or math.nan,
            )
        soc = UNKNOWN_SOC if self._initial_soc is None else self._initial_soc
        provisional = self._with_carried(Estimate(soc, UNKNOWN_SOC_STD, 0.0, model.capacity_ah))
        #: All that changes. To roll back, keep a copy and assign it later.
        self.state = RuntimeState((0.0,) * len(SIGNALS), provisional, provisional)

    def step(
        self,
        step_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float = 25.0,
        power_w: float | None = None,
        motor_load: float = 0.0,
        speed_m_s: float = 0.0,
        soc_reference: float | None = None,
        asleep: bool = False,
    ) -> Output:
        """Hold the inputs for one step. The first good inputs start the estimator.

        Args:
            step_s: The length of the step in seconds. A step of 0 can only start the estimator.
            current_a: The pack's current in A.
            voltage_v: The pack's terminal voltage in V.
            temperature_c: The cell temperature in °C.
            power_w: The pack's power in W. None stands for current times voltage.
            motor_load: The share of the available motor torque, from -1 to 1.
            speed_m_s: The vehicle's speed in m/s.
            soc_reference: The true SOC at the end of the step, for an estimator that learns.
            asleep: Whether the controller is off. Then the other inputs are ignored, and the outputs hold.

        Returns:
            The outputs at the end of the step. `health` and `capability` give the others.

        Raises:
            InputError: The step is negative or not finite.
        """
        if not 0.0 <= step_s < math.inf:
            raise InputError(f"The step must be finite and not negative, not {step_s}.")
        if step_s > 0.0 or not self.state.started:
            if asleep:
                self._sleep(min(step_s, MAX_STEP_S))
            else:
                power = current_a * voltage_v if power_w is None else power_w
                inputs = (current_a, voltage_v, temperature_c, power, motor_load, speed_m_s)
                self._advance(min(step_s, MAX_STEP_S), inputs, soc_reference)
        return self.output

    @property
    def output(self) -> Output:
        """The outputs as they stand."""
        shown = self.state.shown
        return Output(
            min(max(shown.soc, 0.0), 1.0),
            self.state.status,
            shown.soc_std,
            shown.current_offset_a / self._scales[0],
            shown.capacity_ah * self._size,
        )

    @property
    def health(self) -> Health:
        """`soh` and `resistance_factor`, within the ranges that the `initial_` parameters take."""
        shown = self.state.shown
        return Health(
            min(max(shown.soh, SOH_RANGE[0]), SOH_RANGE[1]),
            min(max(shown.resistance_factor, RESISTANCE_FACTOR_RANGE[0]), RESISTANCE_FACTOR_RANGE[1]),
        )

    @property
    def capability(self) -> Capability:
        """The pack's remaining energy in Wh and its power limits in W. All are 0 before the start."""
        state = self.state
        if state.held_capability is not None:
            return state.held_capability
        if not state.started:
            return Capability()
        cell = self._estimator.capability(state.core, *self._limits)
        return Capability._make(float(x) * self._pack_size if 0.0 < x <= MAX_MAGNITUDE else 0.0 for x in cell)

    def restart(self) -> None:
        """Start the estimator afresh from the last good signals, with its present estimate as the SOC."""
        state = self.state
        if state.started:
            soc = min(max(state.estimate.soc, 0.0), 1.0)
            self._keep(*self._estimator.start(_sample(0.0, state.held), soc))

    def _advance(self, step_s: float, inputs: Sequence[float], reference: float | None) -> None:
        state = self.state
        cell, flags = self._screen(inputs)
        blind = bool(flags & (_NOT_FINITE | _REJECTED))
        if flags & _NOT_FINITE:
            state.held_capability = self.capability
        if state.asleep_s > 0.0:
            self._wake(None if blind else cell)
        label = math.nan
        if reference is not None and self._learns:
            if 0.0 <= reference <= 1.0 and not blind:
                label = reference
            else:
                flags |= _LABEL_IGNORED
        if blind:
            cell = (cell[0] if abs(cell[0]) <= self._max_current_a else 0.0, *state.held[1:])
        else:
            state.held = cell
            if not state.started:
                self._start(cell)
        if state.started:
            flags |= self._run_clock(step_s, cell, blind, label)
        else:
            self._idle_clock(step_s)
        if state.estimate.rejected:
            flags |= _REJECTED
        if flags & _NOT_FINITE:
            flags &= ~_REJECTED  # One cause, one flag.
        else:
            state.shown, state.held_capability = state.estimate, None
        if not state.started:
            flags = flags & ~_REJECTED | _NOT_STARTED
            if inputs[1] == 0.0:  # An unset voltage is not out of range.
                flags &= ~_OUTSIDE
        state.status = flags

    def _start(self, cell: tuple[float, ...]) -> None:
        state = self.state
        # These inputs also stand for the part of this sample that was missed.
        state.integrals = tuple(x * state.phase_s for x in cell)
        core, estimate = self._estimator.start(_sample(0.0, cell), self._initial_soc)
        self._keep(self._estimator.resume(core, *self._carried), self._with_carried(estimate))

    def _with_carried(self, estimate: Estimate) -> Estimate:
        """Return `estimate` showing the known ones of the `initial_` parameters."""
        soh, resistance_factor, offset_a = self._carried
        if not math.isnan(soh):
            estimate = estimate._replace(soh=soh, capacity_ah=soh * self._trained_capacity_ah)
        if not math.isnan(resistance_factor):
            estimate = estimate._replace(resistance_factor=resistance_factor)
        return estimate if math.isnan(offset_a) else estimate._replace(current_offset_a=offset_a)

    def _sleep(self, step_s: float) -> None:
        state = self.state
        if not state.started:
            self._idle_clock(step_s)
            return
        state.held_capability = self.capability
        # A compensated sum, as a night may come in a million steps.
        added_s = step_s + state.asleep_rounding_s
        total_s = state.asleep_s + added_s
        state.asleep_s, state.asleep_rounding_s = total_s, added_s - (total_s - state.asleep_s)

    def _wake(self, waking: tuple[float, ...] | None) -> None:
        """Pass the time asleep to the estimator. `waking` is None if the first inputs are unusable.

        The parts of a sample at either end count as a rest, which keeps the sample clock in step.
        """
        state, period_s = self.state, self._period_s
        left_s, state.asleep_s, state.asleep_rounding_s = min(state.asleep_s, MAX_STEP_S), 0.0, 0.0
        after = waking or state.held
        if state.phase_s > 0.0:
            head_s = min(left_s, period_s - state.phase_s)
            self._run_clock(head_s, _at_rest(state.held), False, math.nan)
            left_s -= head_s
        whole_s = math.floor(left_s / period_s + CLOCK_TOLERANCE) * period_s
        if whole_s > 0.0 and state.started:
            if self._estimator.defines("sleep"):
                state.core = self._estimator.sleep(state.core, whole_s)
            else:
                rested = after if abs(after[0]) <= self._rest_current_a else state.held
                blind = abs(rested[0]) > self._rest_current_a
                self._keep(*self._estimator.step(state.core, _sample(whole_s, _at_rest(rested), blind=blind)))
                state.estimate = state.estimate._replace(rejected=False)
        if left_s - whole_s > CLOCK_TOLERANCE * period_s:
            self._run_clock(left_s - whole_s, _at_rest(after), False, math.nan)

    def _screen(self, inputs: Sequence[float]) -> tuple[tuple[float, ...], int]:
        """Return one cell's signals, and the flags that they raise."""
        cell, flags = [], 0
        for value, scale, has_port, (low, high) in zip(
            inputs, self._scales, self._has_port, self._ranges, strict=True
        ):
            scaled = float(value) * scale if has_port else 0.0
            cell.append(scaled)
            if not has_port:
                continue
            if not math.isfinite(value):
                flags |= _NOT_FINITE
            elif abs(scaled) > MAX_MAGNITUDE:
                flags |= _OUTSIDE | _REJECTED
            elif not low <= scaled <= high:
                flags |= _OUTSIDE
        low, high = self._plausible_v
        if not flags & _NOT_FINITE and not (low <= cell[1] <= high and abs(cell[0]) <= self._max_current_a):
            flags |= _OUTSIDE | _REJECTED
        return tuple(cell), flags

    def _idle_clock(self, step_s: float) -> None:
        """Run the clock before the start too, so that samples end at the same times in every host."""
        period_s, time_s = self._period_s, self.state.phase_s + step_s
        phase_s = time_s - math.floor(time_s / period_s + CLOCK_TOLERANCE) * period_s
        self.state.phase_s = phase_s if CLOCK_TOLERANCE * period_s < phase_s < period_s else 0.0

    def _run_clock(self, left_s: float, cell: tuple[float, ...], blind: bool, label: float) -> int:
        """Step the estimator for each sample that ends within `left_s`; return the flags raised."""
        state, period_s, flags = self.state, self._period_s, 0
        tolerance_s = CLOCK_TOLERANCE * period_s
        while left_s > 0.0 and state.started:
            taken_s, duration_s = min(left_s, period_s - state.phase_s), period_s
            if state.phase_s == 0.0 and left_s > (MAX_SAMPLES_PER_STEP + 2) * period_s:
                whole = math.floor(left_s / period_s + CLOCK_TOLERANCE)
                taken_s = duration_s = (whole - MAX_SAMPLES_PER_STEP) * period_s
            left_s = left_s - taken_s if left_s - taken_s > tolerance_s else 0.0
            state.blind |= blind
            # A label describes the end of the host's step, so only the last sample in it gets one.
            if left_s < period_s - tolerance_s and not math.isnan(label):
                state.label, label = label, math.nan
            means = cell
            if state.phase_s > 0.0 or taken_s < period_s - tolerance_s:
                state.integrals = tuple(
                    sum_ + x * taken_s for sum_, x in zip(state.integrals, cell, strict=True)
                )
                state.phase_s += taken_s
                if state.phase_s < period_s - tolerance_s:
                    break
                means = tuple(integral / state.phase_s for integral in state.integrals)
                state.integrals, state.phase_s = (0.0,) * len(SIGNALS), 0.0
            sample = _sample(duration_s, means, math.nan if state.blind else state.label, state.blind)
            state.blind, state.label = False, math.nan
            self._keep(*self._estimator.step(state.core, sample))
            if state.estimate.rejected:
                flags |= _REJECTED
        return flags

    def _keep(self, core: Any, estimate: Estimate) -> None:
        """Take the estimator's answer. One that is not finite makes it start afresh."""
        state = self.state
        state.started = math.isfinite(sum(estimate[:4]) + estimate.soh + estimate.resistance_factor)
        if state.started:
            state.core, state.estimate = core, estimate
