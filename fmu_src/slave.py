"""The slave inside a Python FMU: `Runtime` behind the ports. `c/estimator_model.c` is its twin.

FMUs that users have exported use `keep_alive`, `EstimatorSlave` and its class attributes, so those must last.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..core.errors import InputError
from ..estimators.interface import Estimator
from ..estimators.model import Model, model_from_data
from ..estimators.runtime import Runtime
from ..estimators.variables.table import ports_of
from .options import with_starts
from .ports import Port, scalars
from .python_backend import snapshot
from .python_backend.variables import PortSlave, keep_alive

__all__ = ["EstimatorSlave", "keep_alive"]


class EstimatorSlave(PortSlave):
    """Runs the model file among an FMU's resources."""

    model_guid: ClassVar[str]
    own_class: ClassVar[type[Estimator] | None] = None
    _model: ClassVar[Model]

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        kind = type(self)
        if "_model" not in vars(kind):
            kind._model = model_from_data(
                json.loads(self._resource("model.json")), "model.json", self.own_class
            )
        try:
            ports = with_starts(ports_of(self._model), json.loads(self._resource("starts.json")))
        except FileNotFoundError:  # an FMU of an earlier release
            ports = ports_of(self._model)
        self._declare(ports, ())
        #: By causality: each variable's field, and its value reference or the list of an array's.
        self._places: dict[str, list[tuple[str, Any]]] = defaultdict(list)
        #: By value reference: an output's name, and which element of it, if it is an array.
        self._outputs: dict[int, tuple[str, int | None]] = {}
        for port in ports:
            references = [one.reference for one in scalars([port])]
            self._places[port.causality].append((port.field, references if port.size else port.reference))
            if port.causality == "output":
                self._outputs |= {
                    one: (port.name, k if port.size else None) for k, one in enumerate(references)
                }
        self._voltage_is_set = False
        self._runtime = Runtime(self._model)

    def _given(self, causality: str) -> dict[str, Any]:
        """Return the values of the inputs or of the parameters, by field."""
        values = self._values
        return {
            field: values[place] if isinstance(place, int) else [values[one] for one in place]
            for field, place in self._places[causality]
        }

    def _new_runtime(self, final: bool) -> Runtime:
        try:
            return Runtime(self._model, **self._given("parameter"))
        except InputError:
            if final:
                raise
            return Runtime(self._model)  # While the host sets parameters one by one, they may contradict.

    def _initialise(self, final: bool) -> None:
        self._runtime = self._new_runtime(final)
        self._advance(0.0)

    def _advance(self, step_s: float) -> None:
        inputs = self._given("input")
        if not self._voltage_is_set:
            inputs["voltage_v"] = 0.0
        if not inputs.pop("soc_reference_valid", False):
            inputs["soc_reference"] = None
        self._runtime.step(step_s, **inputs)

    def _accept(self, port: Port, value: float) -> None:
        if port.causality == "parameter":
            port.check(value)
        # A start value written back, also by way of single precision, is no measurement.
        elif port.name == "voltage" and not (self._voltage_is_set and self._stepping):
            self._voltage_is_set = value not in (port.start, float(np.float32(port.start)))

    def _read(self, references: Sequence[int]) -> list[float]:
        outputs = self._outputs
        names = {outputs[reference][0] for reference in references if reference in outputs}
        shown = dict(zip(names, self._runtime.read(names), strict=True))
        values = []
        for reference in references:
            name, element = outputs.get(reference, ("", None))
            value = shown[name] if name else self._values[reference]
            values.append(float(value if element is None else value[element]))
        return values

    # A state is kept as its serialised bytes, which no later step can alter.

    def _get_fmu_state(self) -> Any:
        flags = [self._stepping, self._voltage_is_set]
        with self._failing_safely():
            return snapshot.dumps(self.model_guid, [self._values, flags, self._runtime.state])

    def _set_fmu_state(self, state: Any) -> None:
        with self._failing_safely():
            values, flags, running = snapshot.loads(self.model_guid, state)
        # An older state has a list of fewer variables, and one more flag.
        starts = {reference: port.start for reference, port in self._ports.items()}
        self._values = starts | (values if isinstance(values, dict) else dict(enumerate(values)))
        self._stepping, self._voltage_is_set, *_ = flags
        self._runtime = self._new_runtime(final=False)
        self._runtime.state = running
        if isinstance(running.core, snapshot.Retired):
            self._runtime.restart()

    @staticmethod
    def _fmu_state_to_bytes(state: Any) -> bytes:
        return state

    @staticmethod
    def _fmu_state_from_bytes(state: bytes) -> Any:
        # pythonfmu calls this on the class, which cannot fail safely: setting the state checks it.
        return state
