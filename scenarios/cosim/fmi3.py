"""The calls of FMI 3.0 co-simulation, without event mode or intermediate updates."""

import ctypes
import math
import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

from fmpy import fmi3

from .instance import Call, Instance, logs
from .messages import DISCARD, OK, WARNING
from .port_map import Setting
from .step_size import TOLERANCE

_PLAIN_TYPES = ["Float32", "Float64", "Boolean", "String"]
_PLAIN_TYPES += [f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)]
#: An FMU may return early several times at one instant, once for each event. After this many it is stuck.
_MAX_RETURNS_AT_ONE_TIME = 100


@fmi3.fmi3LogMessageCallback
def _logger(key: int, status: int, category: bytes, message: bytes | None) -> None:
    if key in logs:
        logs[key].add(status, message)


class _StepResult:
    """The four values that `fmi3DoStep` writes."""

    def __init__(self) -> None:
        # Two flags share the bytes of one number, so that one look after each step sees both.
        self.stopped_short, self.time_s = ctypes.c_uint16(), ctypes.c_double()
        self.terminate, self.is_early = (ctypes.c_bool.from_buffer(self.stopped_short, k) for k in (0, 1))
        values = (ctypes.c_bool(), self.terminate, self.is_early, self.time_s)
        self.pointers = [ctypes.byref(value) for value in values]
        self.addresses = [ctypes.addressof(value) for value in values]


class Fmi3Instance(Instance):
    """An instance of an FMI 3.0 FMU."""

    PREFIX = "fmi3"
    TYPES: ClassVar[dict[str, tuple[str, Any]]] = {
        "Enumeration": ("Int64", ctypes.c_int64),
        **{name: (name, getattr(fmi3, f"fmi3{name}")) for name in _PLAIN_TYPES},
    }

    @cached_property
    def _result(self) -> _StepResult:
        return _StepResult()

    def _instantiate(self) -> int | None:
        function = self.function("InstantiateCoSimulation")
        function.restype = ctypes.c_void_p
        resources = f"{self._folder / 'resources'}{os.sep}"
        self._texts = [
            (text or "").encode()
            for text in (self._description.coSimulation.modelIdentifier, self._description.guid, resources)
        ]
        switches = [ctypes.c_bool(False)] * 4  # visible, loggingOn, eventModeUsed, earlyReturnAllowed
        environment = ctypes.c_void_p(self._key)
        return self._watched(
            function, *self._texts, *switches, None, ctypes.c_size_t(0), environment, _logger, None
        )

    def _set_parameters(self, settings: Sequence[Setting]) -> None:
        if structural := [one for one in settings if one.causality == "structuralParameter"]:
            self._call("to configure", "EnterConfigurationMode")
            self._set(structural)
            self._call("to configure", "ExitConfigurationMode")
        self._set(one for one in settings if one not in structural)

    def _enter_initialisation(self, experiment: tuple[object, ...]) -> None:
        self._result.stopped_short.value = 0  # Some FMUs write a flag only to set it.
        self._call("to initialise", "EnterInitializationMode", *experiment)

    def transfer(self, verb: str, kind: str, references: Any, size: int) -> Callable[[Any], Call]:
        function, count = self.function(verb + self.TYPES[kind][0]), ctypes.c_size_t(len(references))
        return lambda values: partial(
            function, self.component, ctypes.byref(references), count, values, ctypes.c_size_t(size)
        )

    def step_calls(self, time_s: ctypes.c_double, step_s: ctypes.c_double) -> list[Call]:
        step = partial(self.do_step, self.component, time_s, step_s, fmi3.fmi3True, *self._result.pointers)
        return [step, partial(bool, self._result.stopped_short)]

    def step_results(self) -> list[int]:
        return self._result.addresses

    def finish_step(self, start_s: float, step_s: float, status: int) -> int:
        # We do not allow an early return, but some FMUs make one all the same.
        result, end_s, reached_s, stalls = self._result, start_s + step_s, start_s, 0
        while result.is_early and not result.terminate and OK <= status <= WARNING:
            result.is_early.value = False
            if result.time_s.value >= end_s - TOLERANCE * step_s:
                break
            stalls = 0 if result.time_s.value > reached_s + TOLERANCE * step_s else stalls + 1
            if stalls > _MAX_RETURNS_AT_ONE_TIME or not result.time_s.value >= reached_s - TOLERANCE * step_s:
                raise self.failure(
                    f"to step at {start_s:g} s: it returns early, and its time does not move on"
                )
            reached_s = result.time_s.value
            step, _ = self.step_calls(ctypes.c_double(reached_s), ctypes.c_double(end_s - reached_s))
            status = self._watched(step)
            self.messages.warned_calls += status == WARNING
        return OK if status == WARNING else status

    def end_time_s(self, status: int, start_s: float) -> float | None:
        if not (self._result.terminate and OK <= status <= DISCARD):
            return None
        # After a whole step, some FMUs do not write their time.
        return self._result.time_s.value if status == DISCARD or self._result.is_early else math.inf
