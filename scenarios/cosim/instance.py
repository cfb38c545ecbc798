"""A loaded FMU and the life of its instance, in what FMI 2 and 3 have in common."""

import contextlib
import ctypes
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import fmpy

from .archive import binary_names
from .messages import FATAL, WARNING, FmuError, Messages
from .port_map import Setting
from .watchdog import watch
from .windows import end_if_confined

#: An FMI function with all its arguments. It returns a status.
Call: TypeAlias = Callable[[], int]

_STATUS_NAMES = {2: "Discard", 3: "Error", 4: "Fatal", 5: "Pending"}
_CATEGORIES = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
_keys = itertools.count(1)
#: The log of each loaded FMU, by the number that it hands back to the logger.
logs: dict[int, Messages] = {}


class Instance(ABC):
    """The binary of an FMU that is unpacked in `folder`, and at most one instance of it.

    `source` is what messages call the FMU. After a fatal error `is_corrupt` is true, and the
    standard allows no further call into the binary, not even to free the instance.
    """

    PREFIX: ClassVar[str]
    #: For each type of variable: its name in the Get and Set functions, and its C type.
    TYPES: ClassVar[dict[str, tuple[str, Any]]]

    def __init__(self, folder: Path, description: Any, source: object) -> None:
        self._folder, self._description, self._source = folder, description, source
        self._is_pythonfmu = (folder / "resources" / "slavemodule.txt").is_file()
        binary = next(folder / name for name in binary_names(description) if (folder / name).is_file())
        try:
            with contextlib.chdir(binary.parent):  # Some binaries look there for others that they need.
                self._library = ctypes.CDLL(str(binary))
        except OSError as error:
            cause = str(error).replace(str(folder), "")
            raise FmuError(f"{source}: its binary does not load on this machine: {cause}") from None
        self._key = next(_keys)
        self.messages = logs[self._key] = Messages(description)
        #: Changed in place, since the prepared calls hold it.
        self.component = ctypes.c_void_p()
        self.is_corrupt = self._is_running = self._has_failed = False

    @abstractmethod
    def _instantiate(self) -> int | None:
        """Return the address of a new instance, or None."""

    @abstractmethod
    def _enter_initialisation(self, experiment: tuple[object, ...]) -> None: ...

    @abstractmethod
    def transfer(self, verb: str, kind: str, references: Any, size: int) -> Callable[[Any], Call]:
        """Return a function that prepares a call to Get or Set `size` values of a type, given a buffer."""

    @abstractmethod
    def step_calls(self, time_s: ctypes.c_double, step_s: ctypes.c_double) -> list[Call]:
        """Return the calls of one step. Any after the first returns true if the FMU stopped short."""

    def step_results(self) -> list[int] | None:
        """Return the addresses to which a step writes, if this version of FMI has such."""
        return None

    def finish_step(self, start_s: float, step_s: float, status: int) -> int:
        """Take the rest of a step from which the FMU returned early, if it did. Return the last status."""
        return status

    @abstractmethod
    def end_time_s(self, status: int, start_s: float) -> float | None:
        """Return how far a step from `start_s` got, if with this `status` the FMU asks to end; else None."""

    def function(self, name: str) -> Any:
        """Return an FMI function that converts no arguments: each must already be of its C type."""
        try:
            return self._library[self.PREFIX + name]
        except AttributeError:
            raise FmuError(
                f"{self._source}: its binary lacks the function {self.PREFIX}{name}. Export it again."
            ) from None

    @cached_property
    def do_step(self) -> Any:
        """The FMI function that takes a step."""
        return self.function("DoStep")

    def failure(self, doing: str, status: int | None = None) -> FmuError:
        """Return the error for a call that failed, after which this instance is not used again."""
        self._is_running, self._has_failed = False, True
        self.is_corrupt |= status == FATAL
        name = self.PREFIX + _STATUS_NAMES[status] if status in _STATUS_NAMES else f"status {status}"
        answer = f" ({name})" if status else ""
        return FmuError(f"{self._source} failed {doing}{answer}.{self.messages.last_words()}")

    def crash(self, error: OSError) -> FmuError:
        """Return the error for a crash that Windows turned into `error`. A child process ends instead."""
        end_if_confined(error)
        self._is_running, self._has_failed, self.is_corrupt = False, True, True
        return FmuError(f"{self._source} crashed: {error}.{self.messages.last_words()}")

    def _watched(self, function: Any, *arguments: object) -> Any:
        watch(lambda: function)
        try:
            return function(*arguments)
        except OSError as error:
            raise self.crash(error) from None
        finally:
            watch(None)

    def _try(self, name: str, *arguments: object) -> bool:
        """Make a call that the FMU may refuse, and return whether it succeeded."""
        if self.is_corrupt or not hasattr(self._library, self.PREFIX + name):
            return False
        status = self._watched(self.function(name), self.component, *arguments)
        self.is_corrupt = status == FATAL
        return bool(0 <= status <= WARNING)

    def _require(self, doing: str, call: Call) -> None:
        status = self._watched(call)
        if not 0 <= status <= WARNING:
            raise self.failure(doing, status)
        self.messages.warned_calls += status

    def _call(self, doing: str, name: str, *arguments: object) -> None:
        self._require(doing, partial(self.function(name), self.component, *arguments))

    def _set(self, settings: Iterable[Setting]) -> None:
        for name, reference, kind, value, _ in settings:
            given = (self.TYPES[kind][1] * 1)(value.encode() if isinstance(value, str) else value)
            call = self.transfer("Set", kind, (ctypes.c_uint * 1)(reference), 1)(given)
            self._require(f"to take {name} = {value}", call)

    def _set_parameters(self, settings: Sequence[Setting]) -> None:
        self._set(settings)

    def free(self) -> None:
        """End the instance, as far as its state allows."""
        if self._is_running:
            self._try("Terminate")
        if self.component and not self.is_corrupt:
            self._watched(self.function("FreeInstance"), self.component)
        self.component.value, self._is_running = None, False

    def recycle(self, trust_reset: bool) -> None:
        """Reset the instance of an earlier run, or else free it. Either may leave the binary corrupt."""
        if trust_reset and self.component and not self._has_failed:
            self._is_running = False
            if self._try("Reset"):
                return
        self.free()

    def _create(self) -> None:
        self.component.value, self._has_failed = self._instantiate(), False
        if not self.component:
            self.is_corrupt = True  # This call has no status, so the fault may have been fatal.
            raise self.failure("to instantiate")
        # Some FMUs log only when asked to. pythonfmu logs its errors under no category.
        names = [one.name.encode() for one in self._description.logCategories if one.name in _CATEGORIES]
        if names or self._is_pythonfmu:
            count = 0 if self._is_pythonfmu else len(names)
            self._try("SetDebugLogging", 1, ctypes.c_size_t(count), (ctypes.c_char_p * len(names))(*names))
            if self.is_corrupt:
                raise self.failure("to switch its log on", FATAL)

    def enter_initialisation(self, settings: Sequence[Setting], start_s: float, stop_s: float | None) -> None:
        """Begin a run with these values, on the instance that `recycle` left or else on a new one."""
        self.messages.clear()
        if not self.component:
            self._create()
        self._set_parameters([setting for setting in settings if setting.causality != "input"])
        # Both versions take: no tolerance, the start time, and the stop time if there is one.
        times = ctypes.c_double(start_s), int(stop_s is not None), ctypes.c_double(stop_s or 0.0)
        self._enter_initialisation((0, ctypes.c_double(0.0), *times))
        self._set(setting for setting in settings if setting.causality == "input")

    def exit_initialisation(self) -> None:
        """Make the instance ready to step."""
        self._call("to initialise", "ExitInitializationMode")
        self._is_running = True

    def close(self) -> None:
        """Free the instance and unload the binary, which Windows keeps locked until then."""
        self.free()
        fmpy.freeLibrary(self._library._handle)
        del logs[self._key]
