"""What stands between a host and any estimator: scaling, guards, the sample clock and the flags.

`c/runtime/runtime.c` is its twin, line for line.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import InputError, unknown
from .interface import PLAUSIBLE_C, SIGNALS, Capability, Estimate, Fault, Health, Output, Sample, Status
from .model import Model, accepted_range, plausible_voltage
from .runs import CLOCK_TOLERANCE, MAX_SAMPLES_PER_STEP
from .variables.port import Port
from .variables.table import DIVISORS, UNKNOWN, checked_parameters, ports_of

#: A current beyond this many capacities an hour is a broken input, not a measurement.
MAX_C_RATE = 1000.0
#: So is any other signal beyond this.
MAX_MAGNITUDE = 1e9
MAX_STEP_S = 1e9
#: Up to this current, in capacities an hour, the voltage on waking is taken for that during the sleep.
WAKING_REST_C_RATE = 0.05
UNKNOWN_SOC = 0.5
UNKNOWN_SOC_STD = 0.3
_OUTSIDE, _REJECTED, _NOT_FINITE, _LABEL_IGNORED, _NOT_STARTED = map(int, Status)
_CURRENT, _VOLTAGE, _TEMPERATURE, *_ = map(int, Fault)
#: Without either of these, a sample is blind.
_BLINDING = _CURRENT | _VOLTAGE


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
    lost: int = 0
    label: float = math.nan
    status: int = _NOT_STARTED
    asleep_s: float = 0.0
    asleep_rounding_s: float = 0.0
    #: Set while the outputs hold. At other times it is computed when it is read.
    held_capability: Capability | dict[str, Any] | None = None
    power_is_wired: bool = False


def _by_field(capability: Sequence[float] | dict[str, Any]) -> dict[str, Any]:
    return (
        capability if isinstance(capability, dict) else dict(zip(Capability._fields, capability, strict=True))
    )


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
        more: The model's further parameters, by their names with the unit, as above.

    Raises:
        InputError: A parameter is unknown, or outside its range. The message names it.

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
        **more: float | None,
    ) -> None:
        keywords = {name: value for name, value in locals().items() if name not in ("self", "model", "more")}
        #: The value of each parameter, by its keyword.
        self.parameters = values = checked_parameters(model, keywords | more)
        self._ports = {port.name: port for port in ports_of(model, also_released=True)}
        self._estimator = model.parameters
        self._period_s = model.sample_time_s
        self._trained_capacity_ah = model.capacity_ah
        self._initial_soc = values["initial_soc"] if values["initial_soc"] >= 0.0 else None
        # A cell of another capacity is taken for the trained one at the same C-rate.
        size = values["capacity_ah"] / model.capacity_ah
        series, parallel = int(values["cells_series"]), int(values["cells_parallel"])
        current, voltage = (1.0 if values["discharge_positive"] else -1.0) / size / parallel, 1.0 / series
        self._scale = {"none": 1.0, "current": current, "voltage": voltage, "power": current * voltage}
        self._scale |= {"cell": size, "group": size * parallel, "pack": size * series * parallel}
        self._scales = [self._scale[port.scale] for port in self._ports.values() if port.signal in SIGNALS]
        later = [port for port in self._ports.values() if not port.struct]
        self._unset = {
            port.field: np.full(port.size, port.start) if port.size else port.start
            for port in later
            if port.causality == "input"
        }
        has_extras = any(port.causality in ("input", "parameter") for port in later)
        self._extras = self._unset | values | {"voltage_v": 0.0} if has_extras else {}
        self._ranges = [accepted_range(model, signal) for signal in SIGNALS]
        self._plausible_v = plausible_voltage(model)
        self._max_current_a = MAX_C_RATE * model.capacity_ah
        self._rest_current_a = WAKING_REST_C_RATE * model.capacity_ah
        self._has_port = [k < 3 or signal in self._estimator.reads() for k, signal in enumerate(SIGNALS)]
        self._learns = self._estimator.learns()
        self._limits = values["power_horizon_s"], values["cell_voltage_min_v"], values["cell_voltage_max_v"]
        self._carried = (math.nan, math.nan, math.nan)
        if self._estimator.defines("resume"):
            soh, resistance_factor = values["initial_soh"], values["initial_resistance_factor"]
            self._carried = (
                math.nan if soh == UNKNOWN else soh,
                math.nan if resistance_factor == UNKNOWN else resistance_factor,
                values["initial_current_offset_a"] * current or math.nan,
            )
        soc = UNKNOWN_SOC if self._initial_soc is None else self._initial_soc
        provisional = self._with_carried(Estimate(soc, UNKNOWN_SOC_STD, 0.0, model.capacity_ah))
        held = (0.0, sum(model.ranges["voltage_v"]) / 2, self._ports["temperature"].start, 0.0, 0.0, 0.0)
        #: All that changes. To roll back, keep a copy and assign it later.
        self.state = RuntimeState(held, provisional, provisional)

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
        **more: Any,
    ) -> Output:
        """Hold the inputs for one step. The first good inputs start the estimator.

        Args:
            step_s: The length of the step in seconds. A step of 0 can only start the estimator.
            current_a: The pack's current in A.
            voltage_v: The pack's terminal voltage in V.
            temperature_c: The cell temperature in °C.
            power_w: The pack's power in W. None, or an unwired 0, stands for current times voltage.
            motor_load: The share of the available motor torque, from -1 to 1.
            speed_m_s: The vehicle's speed in m/s.
            soc_reference: The true SOC at the end of the step, for an estimator that learns.
            asleep: Whether the controller is off. Then the other inputs are ignored, and the outputs hold.
            more: The model's further inputs, by their names with the unit. One that is left out is 0.

        Returns:
            The outputs at the end of the step. `health`, `capability` and `read` give the others.

        Raises:
            InputError: The step is negative or not finite.
        """
        if not 0.0 <= step_s < math.inf:
            raise InputError(f"The step must be finite and not negative, not {step_s}.")
        if step_s > 0.0 or not self.state.started:
            if asleep:
                self._sleep(min(step_s, MAX_STEP_S))
            else:
                if more or self._unset:
                    self._take(more, voltage_v)
                power = current_a * voltage_v if self._is_unwired(power_w, current_a) else power_w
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
            shown.current_offset_a / self._scale["current"],
            shown.capacity_ah * self._scale["cell"],
        )

    @property
    def health(self) -> Health:
        """`soh` and `resistance_factor`, within the ranges that the `initial_` parameters take."""
        return Health._make(self.read(Health._fields))

    @property
    def capability(self) -> Capability:
        """The pack's remaining energy in Wh and its power limits in W. All are 0 before the start."""
        return Capability._make(
            self.read(name for name, port in self._ports.items() if port.struct == "capability")
        )

    def read(self, names: Iterable[str]) -> list[Any]:
        """Return outputs as they stand: a number for a scalar, and a NumPy array for an array.

        Args:
            names: The outputs' names in the FMU.
        """
        shown, on_demand, values = self.state.shown, None, []
        extras = shown.extras or {}
        for name in names:
            port = self._ports[name]
            if port.on_demand:
                on_demand = on_demand or self._on_demand()
                value = on_demand.get(port.field)
            elif name == "status":
                value = self.state.status
            else:
                value = extras[port.field] if port.field in extras else getattr(shown, port.field, None)
                value = value if value is None else self._of_the_pack(port, value)
            values.append((np.zeros(port.size) if port.size else port.start) if value is None else value)
        return values

    def restart(self) -> None:
        """Start the estimator afresh from the last good signals, with its present estimate as the SOC."""
        state = self.state
        if state.started:
            soc = min(max(state.estimate.soc, 0.0), 1.0)
            self._keep(*self._estimator.start(self._sample(0.0, state.held), soc))

    def _of_the_pack(self, port: Port, value: Any) -> Any:
        """Return an output of one trained cell as the host gets it."""
        if port.type != "Real":
            return value
        if port.on_demand and port.size:
            value = np.where((value > 0.0) & (value <= MAX_MAGNITUDE), value, 0.0)
        elif port.on_demand:
            value = float(value) if 0.0 < value <= MAX_MAGNITUDE else 0.0
        value = value / self._scale[port.scale] if port.scale in DIVISORS else value * self._scale[port.scale]
        if port.valid and port.size:
            return np.clip(value, port.valid.low, port.valid.high)
        return min(max(value, port.valid.low), port.valid.high) if port.valid else value

    def _on_demand(self) -> dict[str, Any]:
        """Return the outputs that are computed when read, by field. Before the start there are none."""
        state = self.state
        if state.held_capability is not None:
            return _by_field(state.held_capability)
        cell = _by_field(self._estimator.capability(state.core, *self._limits)) if state.started else {}
        ports = (port for port in self._ports.values() if port.on_demand and port.field in cell)
        return {port.field: self._of_the_pack(port, cell[port.field]) for port in ports}

    def _take(self, inputs: dict[str, Any], voltage_v: float) -> None:
        """Keep the further inputs for the samples of this step, with the pack's voltage at their time."""
        self._extras = self._extras | self._unset | {"voltage_v": float(voltage_v)}
        for field, value in inputs.items():
            if field not in self._unset:
                raise unknown("input", field, self._unset)
            if np.shape(value) != np.shape(self._unset[field]):
                raise InputError(f"{field} needs {np.size(self._unset[field])} values, not {np.size(value)}.")
            self._extras[field] = np.array(value, float) if np.ndim(value) else value

    def _is_unwired(self, power_w: float | None, current_a: float) -> bool:
        """Hosts set an unwired input to 0. A real power of 0 comes after another value, and with no load."""
        if power_w != 0.0:
            self.state.power_is_wired |= power_w is not None
            return power_w is None
        return not self.state.power_is_wired or abs(current_a * self._scales[0]) > self._rest_current_a

    def _sample(
        self, duration_s: float, cell: Sequence[float], lost: int = 0, label: float = math.nan
    ) -> Sample:
        named = lost if self._estimator.diagnoses else 0
        return Sample._make((duration_s, *cell, label, lost & _BLINDING != 0, named, self._extras or None))

    def _advance(self, step_s: float, inputs: Sequence[Any], reference: float | None) -> None:
        state, diagnoses = self.state, self._estimator.diagnoses
        cell, flags = self._screen(inputs)
        if diagnoses:
            cell, lost = self._replace_lost(cell)
        else:
            lost = _VOLTAGE if flags & (_NOT_FINITE | _REJECTED) else 0
        is_usable = diagnoses or not lost
        holds = not diagnoses and flags & _NOT_FINITE
        is_unset = inputs[1] == 0.0 and (inputs[0] == 0.0 or not diagnoses)
        if holds:
            state.held_capability = self._on_demand()
        if state.asleep_s > 0.0:
            self._wake(cell if is_usable else state.held)
        label = math.nan
        if reference is not None and self._learns:
            if 0.0 <= reference <= 1.0 and not lost:
                label = reference
            else:
                flags |= _LABEL_IGNORED
        if is_usable:
            state.held = cell
            if not state.started and (
                not lost & _VOLTAGE or (self._initial_soc is not None and not is_unset)
            ):
                self._start(cell, lost)
        else:
            cell = (cell[0] if abs(cell[0]) <= self._max_current_a else 0.0, *state.held[1:])
        if state.started:
            flags |= self._run_clock(step_s, cell, lost, label)
        else:
            self._idle_clock(step_s)
        if state.estimate.rejected:
            flags |= _REJECTED
        if flags & _NOT_FINITE:
            flags &= ~_REJECTED  # One cause, one flag.
        if not holds:
            state.shown, state.held_capability = state.estimate, None
        if not state.started:
            flags = flags & ~_REJECTED | _NOT_STARTED
            if is_unset:  # An unset voltage is neither out of range nor a fault.
                flags, lost = flags & ~_OUTSIDE, lost & ~_VOLTAGE
            if diagnoses:
                state.shown = state.shown._replace(fault=lost)
        state.status = flags

    def _start(self, cell: tuple[float, ...], lost: int) -> None:
        state = self.state
        # These inputs also stand for the part of this sample that was missed.
        state.integrals = tuple(x * state.phase_s for x in cell)
        core, estimate = self._estimator.start(self._sample(0.0, cell, lost), self._initial_soc)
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
        state.held_capability = self._on_demand()
        # A compensated sum, as a night may come in a million steps.
        added_s = step_s + state.asleep_rounding_s
        total_s = state.asleep_s + added_s
        state.asleep_s, state.asleep_rounding_s = total_s, added_s - (total_s - state.asleep_s)

    def _wake(self, after: tuple[float, ...]) -> None:
        """Pass the time asleep to the estimator. `after` holds the first usable signals.

        The parts of a sample at either end count as a rest, which keeps the sample clock in step.
        """
        state, period_s = self.state, self._period_s
        left_s, state.asleep_s, state.asleep_rounding_s = min(state.asleep_s, MAX_STEP_S), 0.0, 0.0
        if state.phase_s > 0.0:
            head_s = min(left_s, period_s - state.phase_s)
            # The further inputs are those after the sleep, so this sample gets none.
            extras, self._extras = self._extras, {}
            self._run_clock(head_s, _at_rest(state.held), 0, math.nan)
            self._extras = extras
            left_s -= head_s
        whole_s = math.floor(left_s / period_s + CLOCK_TOLERANCE) * period_s
        if whole_s > 0.0 and state.started:
            if self._estimator.defines("sleep"):
                state.core = self._estimator.sleep(state.core, whole_s)
            else:
                rested = after if abs(after[0]) <= self._rest_current_a else state.held
                lost = _VOLTAGE if abs(rested[0]) > self._rest_current_a else 0
                self._keep(*self._estimator.step(state.core, self._sample(whole_s, _at_rest(rested), lost)))
                state.estimate = state.estimate._replace(rejected=False)
        if left_s - whole_s > CLOCK_TOLERANCE * period_s:
            self._run_clock(left_s - whole_s, _at_rest(after), 0, math.nan)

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

    def _replace_lost(self, cell: tuple[float, ...]) -> tuple[tuple[float, ...], int]:
        """Return `cell` with the last good value of each lost signal, or no current, and their bits."""
        limits = [(-self._max_current_a, self._max_current_a), self._plausible_v, PLAUSIBLE_C]
        sound, lost = list(cell), 0
        for k, value in enumerate(cell):
            low, high = limits[k] if k < len(limits) else (-MAX_MAGNITUDE, MAX_MAGNITUDE)
            if not low <= value <= high:
                sound[k] = self.state.held[k] if k else 0.0
                lost |= 1 << k
        return tuple(sound), lost & (_BLINDING | _TEMPERATURE)

    def _idle_clock(self, step_s: float) -> None:
        """Run the clock before the start too, so that samples end at the same times in every host."""
        period_s, time_s = self._period_s, self.state.phase_s + step_s
        phase_s = time_s - math.floor(time_s / period_s + CLOCK_TOLERANCE) * period_s
        self.state.phase_s = phase_s if CLOCK_TOLERANCE * period_s < phase_s < period_s else 0.0

    def _run_clock(self, left_s: float, cell: tuple[float, ...], lost: int, label: float) -> int:
        """Step the estimator for each sample that ends within `left_s`; return the flags raised."""
        state, period_s, flags = self.state, self._period_s, 0
        tolerance_s = CLOCK_TOLERANCE * period_s
        while left_s > 0.0 and state.started:
            taken_s, duration_s = min(left_s, period_s - state.phase_s), period_s
            if state.phase_s == 0.0 and left_s > (MAX_SAMPLES_PER_STEP + 2) * period_s:
                whole = math.floor(left_s / period_s + CLOCK_TOLERANCE)
                taken_s = duration_s = (whole - MAX_SAMPLES_PER_STEP) * period_s
            left_s = left_s - taken_s if left_s - taken_s > tolerance_s else 0.0
            state.lost |= lost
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
            sample = self._sample(duration_s, means, state.lost, math.nan if state.lost else state.label)
            state.lost, state.label = 0, math.nan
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
