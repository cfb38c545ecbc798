"""What every Python FMU shares: its table of variables, and the rules for setting and getting them."""

import ctypes
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pythonfmu import Fmi2Slave

from ..ports import Port, scalars


def keep_alive(*objects: object) -> None:
    """Add a reference that is never dropped, for each that pythonfmu 0.7 drops without owning it."""
    for one in objects:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(one))


class PortSlave(Fmi2Slave):
    """A slave over `Port`s. A subclass calls `_declare`, and defines `_initialise` and `_advance`."""

    def _declare(self, ports: Iterable[Port], starts: Iterable[float]) -> None:
        """Take the ports that the FMU has, and the start value of every scalar's value reference."""
        self._ports = {port.reference: port for port in scalars(ports)}
        self._values: Any = dict(enumerate(starts)) | {key: port.start for key, port in self._ports.items()}
        self._stepping = False

    def _resource(self, name: str) -> str:
        folder = self.resources if Path(self.resources).is_dir() else unquote(self.resources)
        return Path(folder, name).read_text(encoding="utf-8")

    def _initialise(self, final: bool) -> None:
        """Start from the values as they stand. Until it is `final`, the host may still set parameters."""
        raise NotImplementedError

    def _advance(self, step_s: float) -> None:
        raise NotImplementedError

    def _accept(self, port: Port, value: float) -> None:
        """Take note of a value that is about to be set, or refuse it with a ValueError."""

    def _read(self, references: Sequence[int]) -> list[float]:
        return [self._values[reference] for reference in references]

    @contextmanager
    def _failing_safely(self) -> Iterator[None]:
        """pythonfmu turns an exception into fmi2Fatal. This lets the host still free the instance."""
        try:
            yield
        except Exception:
            keep_alive(self, type(self), self.log_queue)
            raise

    def exit_initialization_mode(self) -> None:
        with self._failing_safely():
            self._initialise(final=True)
        self._stepping = True

    def do_step(self, current_time: float, step_size: float) -> bool:
        with self._failing_safely():
            if not self._stepping:
                raise ValueError("fmi2DoStep is not allowed before fmi2ExitInitializationMode")
            if not 0.0 <= step_size < math.inf:
                raise ValueError("the step size must be finite and not negative")
            if step_size > 0.0:
                self._advance(step_size)
        return True

    def _check(self, references: Sequence[int], type_name: str) -> None:
        for reference in references:
            if reference not in self._ports or self._ports[reference].type != type_name:
                raise ValueError(f"{reference} is not the value reference of a variable of this type")

    def _get(self, references: Sequence[int], type_name: str) -> list[Any]:
        with self._failing_safely():
            self._check(references, type_name)
            if not self._stepping:
                self._initialise(final=False)
            return self._read(references)

    def _set(self, references: Sequence[int], values: Sequence[Any], type_name: str) -> None:
        with self._failing_safely():
            self._check(references, type_name)
            for reference, value in zip(references, values, strict=True):
                port = self._ports[reference]
                may_change = port.causality == "input" or (
                    port.causality == "parameter" and not self._stepping
                )
                # Some hosts write every parameter and constant again at each step.
                if not may_change and (port.causality == "output" or value != self._values[reference]):
                    raise ValueError(f"{port.name} cannot be set now")
                self._accept(port, value)
                self._values[reference] = float(value)

    def get_real(self, vrs: list[int]) -> list[float]:
        return self._get(vrs, "Real")

    def get_integer(self, vrs: list[int]) -> list[int]:
        return [int(value) for value in self._get(vrs, "Integer")]

    def get_boolean(self, vrs: list[int]) -> list[bool]:
        return [bool(value) for value in self._get(vrs, "Boolean")]

    def get_string(self, vrs: list[int]) -> list[str]:
        return self._get(vrs, "String")

    def set_real(self, vrs: list[int], values: list[float]) -> None:
        self._set(vrs, values, "Real")

    def set_integer(self, vrs: list[int], values: list[int]) -> None:
        self._set(vrs, values, "Integer")

    def set_boolean(self, vrs: list[int], values: list[bool]) -> None:
        self._set(vrs, values, "Boolean")

    def set_string(self, vrs: list[int], values: list[str]) -> None:
        self._set(vrs, values, "String")
