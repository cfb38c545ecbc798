"""The inner loop: every FMI call for a block of rows is prepared once, so a step converts nothing."""

import ctypes
import operator
import time
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from ...core.documents import Floats
from .compiled_block import CompiledBlock, Place, loop
from .instance import Call, Instance
from .messages import FATAL, OK, WARNING
from .step_size import TOLERANCE
from .watchdog import watch
from .wiring import Wire

#: Rows for which the calls are laid out in advance.
BLOCK_ROWS = 1024
#: C takes a block only after one of steps this quick, since Ctrl-C must wait for its end.
_QUICK_STEP_S = 200e-6
_MIN_ROWS_IN_C = 8
_MAX_EXACT_INTEGER = 2**53


class _Transfer:
    """A buffer for the variables of one type, a row for each step, and the call that moves a row."""

    def __init__(self, instance: Instance, verb: str, kind: str, wires: Sequence[Wire]) -> None:
        self.columns = [k for k, wire in enumerate(wires) if wire.type == kind]
        count = len(self.columns)
        self._memory = (instance.TYPES[kind][1] * (count * BLOCK_ROWS))()
        self.rows = np.ctypeslib.as_array(self._memory).reshape(BLOCK_ROWS, count)
        named = [wires[k].reference for k in self.columns if wires[k].place == 0]
        references = (ctypes.c_uint * len(named))(*named)
        self._prepare = instance.transfer(verb, kind, references, count)
        function = ctypes.cast(instance.function(verb + instance.TYPES[kind][0]), ctypes.c_void_p)
        self.place = Place(
            function,
            ctypes.addressof(references),
            len(named),
            self.rows.ctypes.data,
            count,
            self.rows.strides[0],
        )

    def call(self, row: int) -> Call:
        return self._prepare(ctypes.byref(self._memory, row * self.rows.strides[0]))

    def load(self, inputs: Floats) -> None:
        values = inputs[:, self.columns]
        if self.rows.dtype.kind != "f":
            values = np.nan_to_num(values).round()
        if self.rows.dtype.kind in "iu":
            limits = np.iinfo(self.rows.dtype)
            values = values.clip(max(limits.min, -_MAX_EXACT_INTEGER), min(limits.max, _MAX_EXACT_INTEGER))
        self.rows[: len(inputs)] = values


class Stepper:
    """Steps an instance with these inputs and outputs, in the FMU's own units.

    `end_s` is None, or the time at which the FMU asked to end its run.
    """

    _is_quick = False

    def __init__(self, instance: Instance, inputs: Sequence[Wire], outputs: Sequence[Wire]) -> None:
        def transfers(verb: str, wires: Sequence[Wire]) -> list[_Transfer]:
            return [_Transfer(instance, verb, kind, wires) for kind in sorted({wire.type for wire in wires})]

        self._instance = instance
        self._sets, self._gets = transfers("Set", inputs), transfers("Get", outputs)
        self._outputs = len(outputs)
        self._clock = np.zeros((BLOCK_ROWS, 2))
        self._calls = self._row_of_calls(0)
        self._calls_a_row = len(self._calls)
        self._first_get = self._calls_a_row - len(self._gets)
        self.end_s: float | None = None

    def _row_of_calls(self, row: int) -> list[Call]:
        time_s, step_s = (ctypes.c_double.from_buffer(self._clock.data, 16 * row + 8 * k) for k in (0, 1))
        return [
            *(transfer.call(row) for transfer in self._sets),
            *self._instance.step_calls(time_s, step_s),
            *(transfer.call(row) for transfer in self._gets),
        ]

    def _unload(self, rows: int) -> Floats:
        outputs = np.empty((rows, self._outputs))
        for transfer in self._gets:
            outputs[:, transfer.columns] = transfer.rows[:rows]
        return outputs

    @cached_property
    def _compiled(self) -> CompiledBlock:
        instance, results = self._instance, self._instance.step_results()
        step = [Place(ctypes.cast(instance.do_step, ctypes.c_void_p)), *[Place()] * bool(results)]
        places = [*(one.place for one in self._sets), *step, *(one.place for one in self._gets)]
        return CompiledBlock(places, instance.component, self._clock.ctypes.data, results)

    def _in_python(self, first: int, stop: int) -> Iterator[tuple[int, int]]:
        """Make these calls, and yield the index and the status of each that does not answer 0."""
        for row in range(len(self._calls) // self._calls_a_row, -(-stop // self._calls_a_row)):
            self._calls += self._row_of_calls(row)
        calls = iter(self._calls[first:stop])
        watch(partial(operator.length_hint, calls))
        for status in filter(None, map(operator.call, calls)):
            yield stop - operator.length_hint(calls) - 1, status

    def _in_c(self, first: int, stop: int) -> Iterator[tuple[int, int]]:
        block = self._compiled
        watch(lambda: block.index.value)
        while status := block.make(first, stop):
            yield block.index.value, status
            first = block.index.value + 1

    def _make(self, first: int, stop: int, in_c: bool = False) -> tuple[int, int] | None:
        """Make these calls up to the first that stops the run; return its index and status, if any."""
        try:
            for index, status in (self._in_c if in_c else self._in_python)(first, stop):
                if len(self._sets) < index % self._calls_a_row < self._first_get:
                    return index, OK  # No status, but the FMU stopped short.
                if status != WARNING:
                    return index, status
                self._instance.messages.warned_calls += 1
        except OSError as error:
            raise self._instance.crash(error) from None
        finally:
            watch(None)
        return None

    def _fail(self, index: int, status: int) -> Exception:
        row, place = divmod(index, self._calls_a_row)
        doing = "to take its inputs" if place < len(self._sets) else "to step"
        doing = "to give its outputs" if place >= self._first_get else doing
        status = FATAL if self._instance.is_corrupt else status
        return self._instance.failure(f"{doing} at {self._clock[row, 0]:g} s", status)

    def _require(self, first: int, stop: int) -> None:
        if stopped := self._make(first, stop):
            raise self._fail(*stopped)

    def _complete(self, index: int, status: int) -> bool:
        """Return whether the row of the call that stopped a block could be completed, and its outputs read.

        That is so after an early return, and after a whole last step. A request to end sets `end_s`.
        Any other stop is raised as the FMU's error.
        """
        row, place = divmod(index, self._calls_a_row)
        start_s, step_s = self._clock[row].tolist()
        if not len(self._sets) <= place < self._first_get:
            raise self._fail(index, status)
        status = self._instance.finish_step(start_s, step_s, status)
        reached_s = self._instance.end_time_s(status, start_s)
        if (reached_s is None and status != OK) or self._instance.is_corrupt:
            raise self._fail(index, status)
        if reached_s is not None:
            if not reached_s >= start_s + step_s * (1.0 - TOLERANCE):
                self.end_s = reached_s if reached_s > start_s else start_s
                return False
            self.end_s = start_s + step_s
        self._require(row * self._calls_a_row + self._first_get, (row + 1) * self._calls_a_row)
        return True

    def initialise(self, start_s: float, inputs: Floats) -> Floats:
        """Give the instance one row of `inputs`, end its initialisation, and return one row of outputs."""
        self._clock[0], self.end_s = (start_s, 0.0), None
        for transfer in self._sets:
            transfer.load(inputs)
        self._require(0, len(self._sets))
        self._instance.exit_initialisation()
        self._require(self._first_get, self._calls_a_row)
        return self._unload(1)

    def advance(self, start_s: Floats | float, step_s: Floats | float, inputs: Floats) -> Floats:
        """Take a step for each of at most `BLOCK_ROWS` rows of `inputs`.

        Args:
            start_s: When each step starts, in s.
            step_s: The length of each step, in s.
            inputs: A row for each step, and a column for each input.

        Returns:
            The outputs after each step that was completed. There are fewer if the FMU asked to end.

        Raises:
            FmuError: The FMU answered a call with an error.
        """
        rows, self.end_s = len(inputs), None
        self._clock[:rows, 0], self._clock[:rows, 1] = start_s, step_s
        for transfer in self._sets:
            transfer.load(inputs)
        in_c, began_s = self._is_quick and rows >= _MIN_ROWS_IN_C and loop.expect(rows), time.perf_counter()
        done = 0
        while done < rows and self.end_s is None:
            stopped = self._make(done * self._calls_a_row, rows * self._calls_a_row, in_c)
            done = stopped[0] // self._calls_a_row if stopped else rows
            if stopped and self._complete(*stopped):
                done += 1
        self._is_quick = time.perf_counter() - began_s < rows * _QUICK_STEP_S
        return self._unload(done)
