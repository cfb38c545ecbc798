"""The co-simulation master: drives any estimator FMU with a log, or step by step."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.output import StrPath
from .inputs import OPTIONAL, Inputs, Signals, log_name
from .outputs import Outputs, is_placeholder, scale_warning
from .port_map import FLOAT_TYPES, PortMap, Value
from .slave import Slave
from .step_size import Schedule, usual_step_s
from .stepper import BLOCK_ROWS
from .wiring import Wanted, Wire

_MAX_STEPS = 100_000_000
#: The user is told of an FMU whose step is this many of the log's.
_SLOW_RATIO = 1.5


@dataclass
class _Replay:
    """A run through a log, which the next piece of that log may resume."""

    origin_s: float
    schedule: Schedule
    last_time_s: float = math.nan


class Fmu(Slave):
    """An estimator FMU of FMI 2.0 or 3.0, unpacked once, that can run any number of times.

    Close it, or use it in a `with` block. Signals go in and come out under our names, units and sign.
    Running an FMU runs its maker's code in this process.

    Args:
        path: The .fmu file.
        ports: Where the FMU differs from ours. By default it has our names and sign.

    Attributes:
        inputs: The input ports that it has. An array appears as its elements, such as `cell_voltage[1]`.
        outputs: The output ports that it has, likewise.
        parameters: The names of its parameters.
        provenance: The header of the model in an FMU that socfmu built, and None for anyone else's.
        end_s: When the latest run ended early, in s from its start, or None.

    Raises:
        InputError: The archive is damaged, or the FMU is not for co-simulation, or lacks a binary for
            this machine or a port. None of the FMU's code has run by then.
    """

    def __init__(self, path: StrPath, ports: PortMap | None = None) -> None:
        super().__init__(path, ports or PortMap())
        self._replay: _Replay | None = None
        self._last = np.empty(0)  # The latest row of outputs, in the FMU's units.
        self._inputs = Inputs(self._wiring.inputs, self.path.name)

    @property
    def cells(self) -> int:
        """The length of its arrays, which have an element for each cell in series, or 0 if it has none."""
        wires = (*self._wiring.inputs, *self._wiring.outputs)
        return max(Counter(one.row for one in wires if one.port != one.row).values(), default=0)

    @property
    def _soc(self) -> int:
        return self.outputs.index("soc")

    def _join(self) -> None:
        super()._join()
        self._whole = [one.port for one in self._wiring.outputs if PortMap.PORTS[one.row].type != "Real"]

    def _wanted(self) -> Wanted:
        return Wanted(PortMap.PORTS, ("soc",), ("current", "voltage", "temperature"), OPTIONAL)

    def close(self) -> None:
        """Unload the FMU, and remove its unpacked files. A later run unpacks it again."""
        self._replay = None
        super().close()

    def run(
        self, log: Signals, parameters: Mapping[str, Value] | None = None, *, learn: bool = False
    ) -> pd.DataFrame:
        """Replay a log from a fresh start.

        Row 0 initialises. Each later row is held over the step that ends at its time. An FMU with a
        step of its own gets the mean over each of those steps.

        Args:
            log: A log, or its columns by name: `time_s` in s, and the signals that the FMU reads.
            parameters: Values for this run, in the FMU's own names and units.
            learn: Whether the log's `soc` reaches the FMU, as `soc_reference`.

        Returns:
            `time_s` and the FMU's outputs at each row of the log, up to where the FMU ended its run.

        Raises:
            InputError: The log lacks a signal, or a parameter is unknown.
            FmuError: The FMU did not load, or answered with an error.
        """
        outputs = self.run_arrays(log, parameters, learn=learn)
        table = pd.DataFrame({"time_s": np.array(log["time_s"], float), **outputs}, copy=False)
        return table if outputs.end_s is None else table[: outputs.rows.stop]

    def run_arrays(
        self,
        log: Signals,
        parameters: Mapping[str, Value] | None = None,
        *,
        learn: bool = False,
        resume: bool = False,
        step_s: float | None = None,
    ) -> Outputs:
        """Return the outputs of `run` as arrays by name, which spares a short run the cost of a table.

        Args:
            log: As for `run`.
            parameters: As for `run`.
            learn: As for `run`.
            resume: Whether `log` is the next piece of the last call's log. Then every row is a step.
            step_s: The step in s for an FMU that needs even ones and declares none. By default the median.

        Returns:
            Arrays that are as long as the log. The result's `rows` are those to score.

        Raises:
            InputError: As for `run`, and if there is no run to resume.
        """
        time_s, replay, self._replay = _clock(log), self._replay, None
        if not resume:
            self._new_run(parameters)
            replay = _Replay(time_s[0], Schedule(None))
        elif replay is None or time_s[0] <= replay.last_time_s:
            raise InputError(f"{self.path}: a piece to resume with must follow the last piece in time.")
        assert replay is not None
        replay.last_time_s, time_s = time_s[-1], time_s - replay.origin_s
        inputs, driven = self._inputs.rows(log, learn, may_grow=not resume)
        step_s, remarks = self._even_step_s(time_s, step_s)
        replay.schedule.step_s = replay.schedule.step_s or step_s
        numbers = replay.schedule.extend(time_s, inputs)
        if not resume:
            self._last = self._begin(driven, inputs[:1], parameters)
        values = self._in_our_units(self._drive(driven, replay.schedule, numbers))
        self._replay = replay
        return self._judged(values, time_s, 0 if resume else int(np.searchsorted(numbers, 1)), remarks)

    def start(
        self, signals: Mapping[str, Any], parameters: Mapping[str, Value] | None = None
    ) -> dict[str, float]:
        """Begin a run that is taken step by step.

        Args:
            signals: One row of a log, such as `{"current_a": 0, "voltage_v": 390}`.
            parameters: Values for this run, in the FMU's own names and units.

        Returns:
            The outputs by port, in our units.

        Raises:
            InputError: A signal is missing, or a parameter is unknown.
            FmuError: The FMU did not load, or answered with an error.
        """
        self._new_run(parameters)
        inputs, driven = self._inputs.rows(signals, False)
        self._last = self._begin(driven, inputs, parameters)
        self._time_s = 0.0
        return self._last_row()

    def step(self, step_s: float, signals: Mapping[str, Any], *, learn: bool = False) -> dict[str, float]:
        """Hold one row of a log for a time.

        Args:
            step_s: That time, in s.
            signals: The row.
            learn: Whether the row's `soc` reaches the FMU, as `soc_reference`.

        Returns:
            The outputs at the end of that time. If the FMU ends its run instead, `end_s` is set,
            and they are the last that it gave.

        Raises:
            InputError: `start` was not called, or the FMU cannot take a step of this size.
            FmuError: The FMU answered with an error, or had ended its run before.
        """
        # A learner's label ports are always driven here, so that an old label is withdrawn.
        learns = learn or "soc_reference_valid" in self.inputs
        inputs, driven = self._inputs.rows(signals if learn else {**signals, "soc": math.nan}, learns)
        if len(outputs := self._hold(driven, step_s, inputs)):
            self._last = outputs[-1:]
        row = self._last_row()
        if not self.provenance and "scale" not in self._shown and row["soc"] > 2.0:
            self._warn(self._scale_remark(np.array([row["soc"]])))
        return row

    def collect(self, time_s: ArrayLike, rows: Sequence[Mapping[str, float]]) -> Outputs:
        """Return a run that was taken step by step, in the form that `run_arrays` gives.

        Args:
            time_s: The time of each row of the run's log, in s.
            rows: What `start` and each `step` returned. There may be fewer if the FMU ended its run.
        """
        clock = _clock({"time_s": time_s})
        clock = clock - clock[0]
        count = len(clock) if self.end_s is None else int(np.sum(clock <= self.end_s * (1 + 1e-9)))
        outputs = np.array([[row[port] for port in self.outputs] for row in rows[:count]], np.float64)
        return self._judged(outputs, clock, 1, {})

    def host_tables(
        self, log: Signals, parameters: Mapping[str, Value] | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return an input table for another host, and the outputs that it should then show.

        A host applies a row to the step that starts at its time. So the log's rows stand one step
        earlier, and the first of them also initialises.

        Args:
            log: A log of at least two rows.
            parameters: Values for this run, in the FMU's own names and units.

        Returns:
            Two tables with even steps from the FMU's start time, in the FMU's own names, units and sign.

        Raises:
            InputError: As for `run`, and if the log is shorter than one step.
        """
        self._new_run(parameters)
        time_s = _clock(log)
        time_s = time_s - time_s[0]
        inputs, driven = self._inputs.rows(log, False)
        step_s = self._even_step_s(time_s)[0] or (usual_step_s(time_s) if len(time_s) > 1 else 1.0)
        schedule = Schedule(step_s)
        count = schedule.extend(time_s, inputs)[-1]
        if not count:
            raise InputError("A host's input table needs a log of at least two rows, and one whole step.")
        held, numbers = schedule.steps(0, count)[2][:, : len(driven)], np.arange(count + 1)
        self._last = self._begin(driven, held[:1], parameters)
        outputs = self._drive(driven, schedule, numbers)

        def table(wires: tuple[Wire, ...], rows: Floats) -> pd.DataFrame:
            columns = {
                one.name: column if one.type in FLOAT_TYPES else np.nan_to_num(column).round().astype(int)
                for one, column in zip(wires, rows[: len(outputs)].T, strict=True)
            }
            return pd.DataFrame({"time": self._origin_s + numbers[: len(outputs)] * step_s, **columns})

        return table(driven, np.vstack([held, held[-1:]])), table(self._wiring.outputs, outputs)

    def _even_step_s(
        self, time_s: Floats, usual_s: float | None = None
    ) -> tuple[float | None, dict[str, str]]:
        """Return the FMU's one step, or None if it takes the log's own; and any remark on that."""
        step_s = self._own_step_s
        if step_s is None:
            return None if self._varies_step or len(time_s) < 2 else usual_s or usual_step_s(time_s), {}
        if time_s[-1] / step_s <= _MAX_STEPS:
            rows_s = usual_s or (usual_step_s(time_s) if len(time_s) > 1 else step_s)
            if self.ports.step_s or step_s < _SLOW_RATIO * rows_s:
                return step_s, {}
            return step_s, {
                "step": f"runs at its declared step of {step_s:g} s, and its outputs lag by up to that much. "
                f"If it can take a shorter one, give {self.ports.FLAGS[0]} step_s={rows_s:g}."
            }
        too_many = f"more than {_MAX_STEPS:,} steps of {step_s:g} s"
        if self.ports.step_s or not self._varies_step:
            raise InputError(f"The log makes {too_many} for {self.path}. Use longer steps or a shorter log.")
        return None, {"step": f"runs at the log's steps, since its default would make {too_many}."}

    def _new_run(self, parameters: Mapping[str, Value] | None) -> None:
        self._replay = None
        self._settings(parameters)  # These may give the arrays another size.
        self._inputs = Inputs(self._wiring.inputs, self.path.name)

    def _unwired_remark(self) -> dict[str, str]:
        """Ours expect to go without the extremes. Of another maker's FMU that is not known."""
        lacking = {one.row: one for one in reversed(self._inputs.unwired)}
        named = [one for one in reversed(lacking.values()) if not self.provenance or one.port != one.row]
        ports, columns = ", ".join(one.row for one in named), ", ".join(one.signal for one in named)
        return {"unwired": f"keeps the start value of {ports}, as the log lacks {columns}."} if named else {}

    def _drive(self, driven: tuple[Wire, ...], schedule: Schedule, numbers: Any) -> Floats:
        """Return the outputs after each of these rising `numbers` of steps, as far as the FMU runs."""
        outputs = np.empty((len(numbers), len(self.outputs)))
        done = int(np.searchsorted(numbers, 1)) if self.end_s is None else 0
        outputs[:done] = self._last
        for first in range(0, numbers[-1], BLOCK_ROWS):
            if self.end_s is not None:
                break
            block = self._advance(driven, *schedule.steps(first, min(first + BLOCK_ROWS, numbers[-1])))
            stop = int(np.searchsorted(numbers, first + len(block), side="right"))
            outputs[done:stop], done = block[numbers[done:stop] - first - 1], stop
            self._last = block[-1:] if len(block) else self._last
        return outputs[:done]

    def _last_row(self) -> dict[str, float]:
        row = dict(zip(self.outputs, self._in_our_units(self._last[0]).tolist(), strict=True))
        for port in self._whole:
            row[port] = round(row[port]) if math.isfinite(row[port]) else 0
        return row

    def _scale_remark(self, soc: Floats) -> dict[str, str]:
        sentence = scale_warning(soc, self._wiring.outputs[self._soc], self.ports.FLAGS[0])
        return {"scale": sentence} if sentence else {}

    def _judged(self, values: Floats, time_s: Floats, first_stepped: int, remarks: dict[str, str]) -> Outputs:
        """Return the rows that the FMU gave as `Outputs` at the times `time_s`."""
        outputs, first, stop = Outputs(), 0, len(values)
        if not self.provenance:
            soc, wire = values[:, self._soc], self._wiring.outputs[self._soc]
            if first_stepped and is_placeholder(soc, first_stepped, wire):
                values[:first_stepped], first = values[first_stepped], first_stepped
            remarks |= self._scale_remark(values[first:, self._soc])
        if stop < len(time_s):
            values = np.vstack([values, np.full((len(time_s) - stop, len(self.outputs)), np.nan)])
            outputs.end_s = self.end_s
            remarks["end"] = f"ended its run early, at {self.end_s:g} s. The rest is not scored."
        outputs.update(zip(self.outputs, values.T.copy(), strict=True))
        for port in self._whole:
            outputs[port] = np.nan_to_num(outputs[port], posinf=0.0, neginf=0.0).round().astype(np.int64)
        outputs.rows, outputs.warnings = slice(first, stop), self._warn(remarks | self._unwired_remark())
        return outputs


def _clock(log: Signals) -> Floats:
    time_s = np.asarray(log.get("time_s", []), float)
    if not (time_s.size and np.isfinite(time_s[[0, -1]]).all() and (np.diff(time_s) > 0.0).all()):
        raise InputError(f"{log_name(log)} needs a column time_s that rises from row to row.")
    return time_s
