"""The FMU under test: the one way to load it, scale it to a pack, isolate it and judge what it saw."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..core.documents import validate
from ..core.progress import muted, task
from ..estimators import ESTIMATORS, Model, replay, save_model
from ..estimators.model import Header
from ..estimators.protocol import Protocols
from ..fmu_src import export
from .columns import Columns, pieces
from .cosim.archive import CannotRunHereError, read_description, require_binary
from .cosim.isolation import Child, ChildLostError
from .cosim.master import Fmu
from .cosim.outputs import Outputs
from .cosim.plant import Plant, PlantMap
from .cosim.port_map import PortMap, Value
from .results import Case, Recording


class Pack(NamedTuple):
    """A battery, under the names of our FMUs' parameters. `capacity` is one cell's, in Ah."""

    cells_series: int
    cells_parallel: int
    capacity: float

    @property
    def capacity_ah(self) -> float:
        """The capacity of the whole battery."""
        return self.cells_parallel * self.capacity


@dataclass(eq=False)
class FmuFile:
    """An FMU that is ready to run. Close it with a `with` block.

    A file that a user gave is a stranger's program, whoever's name it carries. It runs in a child process,
    so that a crash or a hang is an `FmuError`. The child also keeps the time limit.

    Attributes:
        name: Its name in the results.
        path: Its file.
        ports: Where it differs from ours. With a `PlantMap` it is a `Plant`, and otherwise an `Fmu`.
        is_isolated: False for an FMU that this command built itself, and within a child.
    """

    name: str
    path: Path
    ports: PortMap = field(default_factory=PortMap)
    is_isolated: bool = True
    _child: Child | None = field(default=None, init=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._child:
            self._child.close()
            self._child = None
        if "fmu" in vars(self):
            self.fmu.close()

    @cached_property
    def fmu(self) -> Any:
        """Its description and wiring. Asking for these refuses a bad file, and runs none of its code."""
        return _opened(self.path, self.ports)

    def runs_here(self, errors: list[str]) -> bool:
        """Return whether it is for co-simulation on this machine. If not, add why to `errors`."""
        try:
            if self.is_isolated:
                require_binary(self.path, read_description(self.path))
        except CannotRunHereError as error:
            errors.append(str(error))
            return False
        return True

    def call(self, method: str | Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Return what a method of `fmu`, or a function of it, returns. A step after its end gives None."""
        if not self.is_isolated:
            return _call(self.fmu, method, arguments, options)
        self._child = self._child or Child()
        try:
            return self._child.call(_call_in_child, self.path, self.ports, method, arguments, options)
        except ChildLostError as error:
            raise ChildLostError(f"{self.path} {error}") from None


@dataclass(eq=False)
class FmuUnderTest(FmuFile):
    """An estimator's FMU. `known_protocol` is set where it is the same on any signals."""

    known_protocol: str = ""

    @classmethod
    def built(cls, name: str, model: Model, stem: Path, backend: str = "native") -> "FmuUnderTest":
        """Write a model's file and its FMU as `stem` with their extensions, and return that FMU."""
        if model.estimator not in ESTIMATORS:
            own = cls(name, stem, is_isolated=False)
            own.fmu, own.model = _InNumpy(model), model
            return own
        with task(f"Building {stem.name}.fmu"):
            save_model(model, stem.with_suffix(".json"))
            return cls(name, export(model, stem.with_suffix(".fmu"), backend=backend), is_isolated=False)

    @cached_property
    def model(self) -> Model | None:
        """What an FMU of ours carries of its model, which is all but the parameters. None for any other."""
        if (header := self.fmu.provenance) is None:
            return None
        stored = validate(Header, {key: header.get(key) for key in Header.model_fields}, self.path)
        return Model(None, **dict(stored))  # type: ignore[arg-type]

    def pack(self, values: Mapping[str, Value] | None = None) -> Pack | None:
        """Return the battery that one of ours assumes with its own parameters and `values`."""
        if self.model is None:
            return None
        own = Pack(self.model.cells_series, self.model.cells_parallel, self.model.capacity_ah)._asdict()
        series, parallel, capacity = (
            float({**own, **(values or {}), **self.ports.parameters}[k]) for k in own
        )
        return Pack(int(series), int(parallel), capacity)

    def parameters(self, pack: Pack | None, **more: Value) -> dict[str, Value]:
        """Return what to set: `pack` where one of ours assumes another, `more`, and over these its own."""
        own = self.pack()
        scaled = {k: x for k, x in pack._asdict().items() if x != getattr(own, k)} if pack and own else {}
        return {k: x for k, x in (scaled | more).items() if k in self.fmu.parameters} | self.ports.parameters

    @cached_property
    def _protocols(self) -> Protocols:
        return Protocols(self.model)

    def protocol(self, true: Mapping[str, Any], values: Mapping[str, Value]) -> str:
        """Return what the model saw of the `true` signals, which are those of the pack in `values`."""
        pack = self.pack(values)
        signals = {
            k: np.asarray(true[k]) for k in ("time_s", "current_a", "voltage_v", "temperature_c") if k in true
        }
        return self.known_protocol or self._protocols.of(signals, pack.cells_series if pack else None)

    def replay(self, cycle: str, recording: Recording, values: dict[str, Value], protocol: str = "") -> Case:
        """Return the case of this FMU, with the parameters `values`, on signals that are recorded already."""
        whole = recording.measured
        with task(f"Co-simulating {self.name} on {cycle}", recording.steps + 1) as advance:

            def answers() -> Iterator[Outputs]:
                for number, piece in enumerate([whole] if isinstance(self.fmu, _InNumpy) else pieces(whole)):
                    yield self.call("run_arrays", piece, values, resume=number > 0, step_s=recording.step_s)
                    advance(len(piece["time_s"]))

            return self.case(cycle, recording, answers(), values, protocol)

    def case(
        self,
        cycle: str,
        recording: Recording,
        answers: Iterable[Outputs],
        values: dict[str, Value],
        protocol: str = "",
    ) -> Case:
        """Return the case in which this FMU gave `answers`, in pieces. A `protocol` is taken as given."""
        outputs, answered, warnings = Columns(), list[range](), list[str]()
        for piece in answers:
            answered += filter(None, [range(outputs.rows, outputs.rows + len(piece["soc"]))[piece.rows]])
            warnings += piece.warnings
            outputs.append(piece)
        protocol = protocol or self.protocol(recording.true, values)
        return Case(
            *(cycle, self.name, protocol, recording, outputs, values),
            answered=slice(answered[0].start, answered[-1].stop) if answered else slice(0),
            shown=tuple(dict.fromkeys(warnings)),
            is_ours=self.model is not None,
        )


def _opened(path: Path, ports: PortMap) -> Fmu | Plant:
    return Plant(path, ports) if isinstance(ports, PlantMap) else Fmu(path, ports)


@cache
def _loaded(path: Path, ports: PortMap) -> Fmu | Plant:
    with muted():  # The parent has given the notices about the wiring.
        return _opened(path, ports)


def _call_in_child(path: Path, ports: PortMap, *call: Any) -> Any:
    return _call(_loaded(path, ports), *call)


def _call(fmu: Fmu | Plant, method: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if method == "step" and fmu.end_s is not None:
        return None
    return method(fmu, *arguments) if callable(method) else getattr(fmu, method)(*arguments, **options)


class _InNumpy:
    """A user's own estimator in the place of an FMU: its class may be one that no FMU could import."""

    inputs, outputs, parameters, cells = ("asleep",), (), (), 0

    def __init__(self, model: Model) -> None:
        self._model = model

    def run_arrays(self, log: Mapping[str, Any], _parameters: object, **_options: object) -> Outputs:
        outputs = replay(self._model, pd.DataFrame(log), outputs="all").drop(columns="time_s")
        return Outputs({str(name): column.to_numpy() for name, column in outputs.items()})

    def close(self) -> None:
        pass
