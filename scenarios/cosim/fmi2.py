"""The calls of FMI 2.0 co-simulation."""

import contextlib
import ctypes
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar
from urllib.parse import unquote

from fmpy import calloc, fmi2, free
from fmpy.fmi1 import printLogMessage

from .instance import Call, Instance, logs
from .messages import DISCARD, FmuError
from .windows import ascii_path


@fmi2.fmi2CallbackLoggerTYPE
def _logger(key: int, instance: bytes, status: int, category: bytes, message: bytes | None) -> None:
    # FMPy's formatting proxy has one target for the whole process, so other hosts' lines arrive too.
    if key in logs:
        logs[key].add(status, message)
    elif instance and message:
        printLogMessage(key, instance, status, category, message)


class Fmi2Instance(Instance):
    """An instance of an FMI 2.0 FMU."""

    PREFIX = "fmi2"
    TYPES: ClassVar[dict[str, tuple[str, Any]]] = {
        "Real": ("Real", ctypes.c_double),
        "Integer": ("Integer", ctypes.c_int),
        "Enumeration": ("Integer", ctypes.c_int),
        "Boolean": ("Boolean", ctypes.c_int),
        "String": ("String", ctypes.c_char_p),
    }

    def _resources(self) -> str:
        if not self._is_pythonfmu:
            return (self._folder / "resources").as_uri()
        # pythonfmu decodes no escape but %20, and crashes when it then misses its files.
        uri = (ascii_path(self._folder) / "resources").as_uri()
        if sys.platform == "win32" and not unquote(uri).isascii():
            raise FmuError(
                f"{self._source}: pythonfmu cannot load from {self._folder.parent}. "
                "Set TMP to a folder with only ASCII letters in its path."
            )
        return unquote(uri)

    def _instantiate(self) -> int | None:
        # The FMU may keep the address of this table for as long as the instance lives.
        self._callbacks = fmi2.fmi2CallbackFunctions(
            logger=_logger,
            allocateMemory=fmi2.fmi2CallbackAllocateMemoryTYPE(calloc),
            freeMemory=fmi2.fmi2CallbackFreeMemoryTYPE(free),
            componentEnvironment=self._key,
        )
        # FMPy has no proxy for some machines. There, messages keep their printf placeholders.
        with contextlib.suppress(ImportError, OSError):
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(ctypes.byref(self._callbacks))
        function = self.function("Instantiate")
        function.restype = ctypes.c_void_p
        self._texts = name, guid, resources = [
            (text or "").encode()
            for text in (
                self._description.coSimulation.modelIdentifier,
                self._description.guid,
                self._resources(),
            )
        ]
        callbacks = ctypes.byref(self._callbacks)
        return self._watched(function, name, fmi2.fmi2CoSimulation, guid, resources, callbacks, 0, 0)

    def _enter_initialisation(self, experiment: tuple[object, ...]) -> None:
        self._call("to set up", "SetupExperiment", *experiment)
        self._call("to initialise", "EnterInitializationMode")

    def transfer(self, verb: str, kind: str, references: Any, size: int) -> Callable[[Any], Call]:
        function, count = self.function(verb + self.TYPES[kind][0]), ctypes.c_size_t(size)
        return lambda values: partial(function, self.component, ctypes.byref(references), count, values)

    def step_calls(self, time_s: ctypes.c_double, step_s: ctypes.c_double) -> list[Call]:
        return [partial(self.do_step, self.component, time_s, step_s, fmi2.fmi2True)]

    def end_time_s(self, status: int, start_s: float) -> float | None:
        is_terminated, time_s = ctypes.c_int(), ctypes.c_double()
        if status != DISCARD:
            return None
        if not (
            self._try("GetBooleanStatus", fmi2.fmi2Terminated, ctypes.byref(is_terminated)) and is_terminated
        ):
            return None
        is_known = self._try("GetRealStatus", fmi2.fmi2LastSuccessfulTime, ctypes.byref(time_s))
        return time_s.value if is_known else start_s
