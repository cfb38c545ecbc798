"""An FMU with its ports joined: unpacking, loading, starting and stepping it, whatever it stands for."""

import math
import shutil
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.output import StrPath
from ...core.progress import notices
from .archive import read_description, read_provenance, require_binary, unpack
from .fmi2 import Fmi2Instance
from .fmi3 import Fmi3Instance
from .instance import Instance
from .messages import FmuError
from .port_map import PortMap, Setting, Value, parameter_names, resize, settable, settings
from .step_size import TOLERANCE, declared_start_s, declared_step_s, within_stop_time
from .stepper import BLOCK_ROWS, Stepper
from .wiring import Wanted, Wire, wire


def _release(loaded: list[Instance], folder: Path) -> None:
    while loaded:
        loaded.pop().close()
    # Windows keeps a DLL locked while a thread of its own runs. That is no reason to fail.
    shutil.rmtree(folder, ignore_errors=True)


class Slave(ABC):
    """The FMU at `path`, joined to our ports as `ports` says. Close it, or use it in a `with` block."""

    #: Whether an array has changed its size since the ports were joined.
    _is_stale = False

    def __init__(self, path: StrPath, ports: PortMap) -> None:
        self.path, self.ports = Path(path), ports
        self._description = read_description(self.path)
        require_binary(self.path, self._description)
        self._settable = settable(self._description)
        self._structural = {n for n, v in self._settable.items() if v.causality == "structuralParameter"}
        self._resize(ports.parameters)
        self._join()
        settings(self._settable, ports.parameters, self.path)
        self.provenance = read_provenance(self.path)
        self.parameters = parameter_names(self._settable)
        self.end_s: float | None = None
        self._origin_s = declared_start_s(self._description)
        if ports.stop_time_s is not None and ports.stop_time_s <= self._origin_s:
            raise InputError(f"{self.path} starts at {self._origin_s:g} s. Give a later stop_time_s.")
        self._own_step_s, remarks = ports.step_s, list(self._wiring.remarks)
        if not (ports.step_s or self.provenance):  # Ours take any step, and keep their own sample time.
            self._own_step_s, remark = declared_step_s(self._description)
            remarks += [f"{remark} If it needs a step, give {ports.FLAGS[0]} step_s=S."] if remark else []
        for remark in remarks:
            notices.warning("%s: %s", self.path, remark)
        self._varies_step = bool(self._description.coSimulation.canHandleVariableCommunicationStepSize)
        self._loaded: list[Instance] = []
        self._cleanup: Callable[[], object] | None = None
        self._shown: set[str] = set()
        # A run that is taken step by step: its time, or None, and its last step.
        self._time_s: float | None = None
        self._last_step_s: float | None = None

    @abstractmethod
    def _wanted(self) -> Wanted:
        """Return the ports to look for."""

    def _resize(self, values: Mapping[str, Value]) -> bool:
        sizes = {name: value for name, value in values.items() if name in self._structural}
        return bool(self._structural) and resize(
            self._description, settings(self._settable, sizes, self.path)
        )

    def _join(self) -> None:
        self._wiring = wire(self._description, self._wanted(), self.ports, self.path)
        self.inputs = tuple(one.port for one in self._wiring.inputs)
        self.outputs = tuple(one.port for one in self._wiring.outputs)
        self._factors, self._offsets = np.array([(w.factor, w.offset) for w in self._wiring.outputs]).T
        self._steppers: dict[tuple[Wire, ...], Stepper] = {}

    def _settings(self, parameters: Mapping[str, Value] | None) -> list[Setting]:
        """Return the values for a new run, and join the ports again if they give an array another size."""
        values = {**self.ports.parameters, **(parameters or {})}
        self._is_stale |= self._resize(values)
        if self._is_stale:
            self._join()
            self._is_stale = False
        return settings(self._settable, values, self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Unload the FMU, and remove its unpacked files."""
        self._warn({})
        self._steppers, self._time_s = {}, None
        if self._cleanup:
            self._cleanup()

    def _warn(self, ours: Mapping[str, str]) -> tuple[str, ...]:
        """Return the FMU's warnings of this run and `ours`, and show those that were not shown yet."""
        sentences = {**(self._loaded[0].messages.warnings() if self._loaded else {}), **ours}
        for key, sentence in sentences.items():
            if key not in self._shown:
                self._shown.add(key)
                notices.warning("%s %s", self.path, sentence)
        return tuple(sentences.values())

    def _instance(self) -> Instance:
        if not self._loaded:
            folder = Path(tempfile.mkdtemp(prefix="socfmu-")).absolute()
            self._cleanup = weakref.finalize(self, _release, self._loaded, folder)
            version = Fmi2Instance if self._description.fmiVersion.startswith("2") else Fmi3Instance
            try:
                unpack(self.path, folder)
                self._loaded.append(version(folder, self._description, self.path))
            except BaseException:
                self.close()
                raise
        return self._loaded[0]

    def _stepper(self, driven: tuple[Wire, ...]) -> Stepper:
        if driven not in self._steppers:
            self._steppers[driven] = Stepper(self._instance(), driven, self._wiring.outputs)
        return self._steppers[driven]

    def _begin(
        self, driven: tuple[Wire, ...], first: Floats, parameters: Mapping[str, Value] | None
    ) -> Floats:
        """Start a run with one row of the `driven` inputs, and return one row of outputs."""
        self._time_s = self._last_step_s = self.end_s = None
        chosen = self._settings(parameters)
        if self._loaded:
            self._warn({})
            is_ours = self.provenance is not None
            # Many FMUs refuse a reset, or keep some state through it. Theirs get a new instance.
            self._loaded[0].recycle(trust_reset=is_ours)
            has_globals = self._description.coSimulation.canBeInstantiatedOnlyOncePerProcess and not is_ours
            if has_globals or self._loaded[0].is_corrupt:
                self.close()  # Only a new copy of the binary starts clean.
        self._instance().enter_initialisation(chosen, self._origin_s, self.ports.stop_time_s)
        return self._stepper(driven).initialise(self._origin_s, first)

    def _advance(
        self, driven: tuple[Wire, ...], start_s: Floats, step_s: Floats | float, inputs: Floats
    ) -> Floats:
        """Take a block of steps, and return the outputs of those before the run's end, which sets `end_s`."""
        clock_s = self._origin_s + start_s if self._origin_s else start_s
        if self.ports.stop_time_s is not None:
            clock_s, step_s = within_stop_time(clock_s, step_s, self.ports.stop_time_s, self._varies_step)
            if len(clock_s) < len(inputs):
                self.end_s, inputs = float(start_s[len(clock_s)]), inputs[: len(clock_s)]
        stepper = self._stepper(driven)
        outputs = stepper.advance(clock_s, step_s, inputs)
        if stepper.end_s is not None:
            self.end_s = stepper.end_s - self._origin_s
        if self.end_s == 0.0:
            said = self._loaded[0].messages.last_words()
            raise FmuError(
                f"{self.path} ended its run before its first step. If it needs a stop time, or a later one, "
                f"give it, as in {self.ports.FLAGS[0]} stop_time_s=3600.{said}"
            )
        return outputs

    def _substeps(self, step_s: float) -> tuple[int, float]:
        """Return the number and the length of the FMU's steps in one of the caller's."""
        own_s = self._own_step_s or (None if self._varies_step else self._last_step_s) or step_s
        count = round(step_s / own_s)
        if abs(count * own_s - step_s) <= TOLERANCE * min(own_s, step_s):
            return count, own_s
        if self.ports.step_s or not self._varies_step:
            raise InputError(f"{self.path} takes steps of {own_s:g} s only. Give a multiple, not {step_s:g}.")
        count = math.ceil(step_s / own_s)
        return count, step_s / count

    def _hold(
        self, driven: tuple[Wire, ...], step_s: float, inputs: Floats, change: Floats | None = None
    ) -> Floats:
        """Hold one row of inputs for `step_s`, and return the outputs after each of the FMU's steps.

        With a `change`, the inputs move by that much over the time, and end at `inputs`.
        """
        if self._time_s is None:
            raise InputError(f"{self.path}: call start() before step().")
        if self.end_s is not None:
            raise FmuError(f"{self.path} ended its run at {self.end_s:g} s, and takes no further step.")
        if not 0.0 < step_s < math.inf:
            raise InputError(f"The step must be finite and positive, not {step_s}.")
        count, own_s = self._substeps(step_s)
        start_s, self._time_s, blocks = self._time_s, None, []
        for first in range(0, count, BLOCK_ROWS):
            numbers = np.arange(first, min(first + BLOCK_ROWS, count), dtype=np.float64)
            rows = inputs.repeat(len(numbers), axis=0)
            if change is not None:
                rows -= change * (1.0 - (numbers[:, None] + 1.0) / count)
            blocks.append(self._advance(driven, start_s + numbers * own_s, own_s, rows))
            if self.end_s is not None:
                break
        self._time_s, self._last_step_s = start_s + count * own_s, own_s
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)

    def _in_our_units(self, outputs: Floats) -> Floats:
        return outputs * self._factors + self._offsets
