"""A scenario: the car, where it drives, its sensors, the estimators under test, and what is expected."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ...core.documents import Document, validate
from ...core.errors import InputError
from ...logs import ReadOptions
from ..cosim.plant import PlantMap
from ..cosim.port_map import PortMap
from .baseline_bands import Baseline
from .requirements import Expect, Requirement
from .sensor_faults import Fault, Sensors
from .texts import Name, Text, as_text, listed, printable

FORMAT_VERSION = 1
MAX_REPEATS = 10_000
#: The key of a table that a bare name or path stands for.
_SHORT_FORMS = {"cycles": "cycle", "fmus": "path", "logs": "path", "plant": "path", "vehicle": "base"}
_MAX_DEPTH = 8


def _short_for(key: str) -> Callable[[Any], Any]:
    """Return a validator that takes a bare name or path for a table with that one key."""

    def expand(value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            return {key: os.fspath(value)}
        if isinstance(value, Mapping | Document):
            return value
        raise ValueError(f"should be a name or a path in quotes, or a table, not {value!r:.60}.")

    return expand


def _checked_names(vehicle: dict[str, Any]) -> dict[str, Any]:
    for key in ("base", "cell"):
        if isinstance(value := as_text(vehicle.get(key, "")), str):
            printable(value)
        elif key == "base" or not isinstance(value, dict | Document):
            raise ValueError(f"{key} should be a name or a path in quotes.")
    return {key: as_text(value) for key, value in vehicle.items()}


Temperature = Annotated[float, Field(ge=-60, le=80)]


class Leg(Document):
    """One part of a chain: a cycle, a rest, or a charge."""

    cycle: Text | None = Field(default=None, description="A built-in cycle, or a cycle file.")
    rest_s: float | None = Field(default=None, ge=0.01, le=1e7, description="Stand still for this long.")
    charge_to_soc: float | None = Field(default=None, gt=0, le=1, description="Charge until this true SOC.")
    charge_power_w: float = Field(default=11_000.0, ge=100, le=1e7, description="At the pack's terminals.")
    repeat: int = Field(default=1, ge=1, le=MAX_REPEATS)
    asleep: bool = Field(default=False, description="The estimator's controller is off.")
    ambient_c: Temperature | None = Field(default=None, description="The air's temperature during this leg.")
    precondition_c: float | None = Field(
        default=None, ge=1, le=60, description="Heat or chill the pack towards this."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.cycle, self.rest_s, self.charge_to_soc].count(None) != 2:
            raise ValueError("a leg needs exactly one of cycle, rest_s and charge_to_soc.")
        if self.charge_to_soc is None and self.charge_power_w != Leg.model_fields["charge_power_w"].default:
            raise ValueError("charge_power_w needs charge_to_soc.")
        if self.charge_to_soc is not None and self.precondition_c is not None:
            raise ValueError("precondition_c is for the drive or the rest before a charge.")
        return self


LegEntry = Annotated[Leg, BeforeValidator(_short_for("cycle"), json_schema_input_type=str | Leg)]


class Route(Document):
    """One entry of `cycles`: a cycle, or a chain of legs, driven `repeat` times with no break."""

    name: Name | None = Field(default=None, description="Its name in the results.")
    cycle: Text | None = Field(default=None, description="A built-in cycle, or a cycle file.")
    legs: tuple[LegEntry, ...] | None = Field(
        default=None, description="Cycles, rests and charges, in order."
    )
    repeat: int = Field(default=1, ge=1, le=MAX_REPEATS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.cycle) == bool(self.legs):
            raise ValueError("give either cycle or legs.")
        return self

    def chain(self) -> tuple[Leg, ...]:
        """Return the legs of one round."""
        return self.legs or (Leg(cycle=self.cycle),)


class OutsideFmu(PortMap):
    """One entry of `fmus`: a co-simulation FMU, and where its ports differ from ours."""

    path: Text
    name: Name | None = Field(default=None, description="Its name in the results.")

    def ports(self) -> PortMap:
        """Return the mapping alone."""
        return PortMap(**{name: getattr(self, name) for name in PortMap.model_fields})


class PlantFmu(PlantMap):
    """The key `plant`: a vehicle or battery FMU in the place of our car, and where its ports differ."""

    path: Text

    def ports(self) -> PlantMap:
        """Return the mapping alone."""
        return PlantMap(**{name: getattr(self, name) for name in PlantMap.model_fields})


PlantEntry = Annotated[PlantFmu, BeforeValidator(_short_for("path"), json_schema_input_type=str | PlantFmu)]
RouteEntry = Annotated[Route, BeforeValidator(_short_for("cycle"), json_schema_input_type=str | Route)]
FmuEntry = Annotated[OutsideFmu, BeforeValidator(_short_for("path"), json_schema_input_type=str | OutsideFmu)]


class LogEntry(Document):
    """One entry of `logs`: a measured log or a folder of them, and what cannot be read from it."""

    path: Text
    name: Name | None = Field(default=None, description="One log's name in the results.")
    capacity_ah: float | None = Field(default=None, gt=0, le=1e9, description="Of one cell.")
    cells_series: int | None = Field(default=None, ge=1)
    cells_parallel: int | None = Field(default=None, ge=1)
    initial_soc: float | None = Field(default=None, ge=0, le=1, description="To label a log that has no SOC.")
    read: ReadOptions | None = Field(default=None, description="Where the reader's guesses are wrong.")


ListedLog = Annotated[LogEntry, BeforeValidator(_short_for("path"), json_schema_input_type=str | LogEntry)]


class Ageing(Document):
    """The state of the cells in the car. Estimators are trained on fresh ones, and are not told."""

    capacity_share: float = Field(default=1.0, ge=0.05, le=1.5, description="Of the fresh capacity.")
    resistance_factor: float = Field(default=1.0, ge=0.1, le=100, description="On every resistance.")
    final_capacity_share: float | None = Field(default=None, ge=0.05, le=1.5, description="In the last leg.")
    final_resistance_factor: float | None = Field(
        default=None, ge=0.1, le=100, description="In the last leg."
    )

    @property
    def fades(self) -> bool:
        """Whether the cells age during a run."""
        return bool(self.final_capacity_share or self.final_resistance_factor)

    def since_start(self, share: float) -> tuple[float, float]:
        """Return capacity and resistance over those at the start, this `share` of the way to the end."""
        capacity = (self.final_capacity_share or self.capacity_share) / self.capacity_share
        resistance = (self.final_resistance_factor or self.resistance_factor) / self.resistance_factor
        return 1 + min(share, 1.0) * (capacity - 1), 1 + min(share, 1.0) * (resistance - 1)


class Training(Document):
    """The generated drives that held-out estimators are trained on."""

    drives: int = Field(default=100, ge=4, le=5000, description="How many, of 500 s each.")
    ambient_c: tuple[Temperature, Temperature] | None = Field(
        default=None, description="The lowest and the highest; by default those of the scenario."
    )


class Scenario(Document):
    """What to run. Every key is optional. Paths are relative to the scenario's file."""

    format_version: Literal[1] = 1
    logs: Annotated[tuple[ListedLog, ...], BeforeValidator(listed)] = Field(
        default=(), description="Measured logs or folders of them, in place of cycles or beside them."
    )
    cycles: Annotated[tuple[RouteEntry, ...], BeforeValidator(listed)] = Field(
        default_factory=lambda: (Route(cycle="nedc"), Route(cycle="wltc")),
        description="Each is driven from the start SOC: a name, a cycle file, or a table for a chain.",
    )
    estimators: Annotated[tuple[Text, ...], BeforeValidator(listed)] | None = Field(
        default=None, description="Names to train, or model files. The default is elm, unless there are fmus."
    )
    fmus: Annotated[tuple[FmuEntry, ...], BeforeValidator(listed)] = Field(
        default=(), description="FMU files, or tables that also map their ports."
    )
    plant: PlantEntry | None = Field(
        default=None, description="A vehicle or battery FMU in place of our car."
    )
    per_cell: bool = Field(default=False, description="Log each cell, and build fusion with its arrays.")
    initial_soc: float = Field(default=1.0, ge=0, le=1, description="A fraction, 0 to 1.")
    tell_initial_soc: bool = Field(default=False, description="Give estimators the true SOC at the start.")
    ambient_c: Temperature | None = Field(default=None, description="By default a cycle file's own, else 25.")
    initial_temperature_c: Temperature | None = Field(
        default=None, description="The pack's at the start. By default the air's."
    )
    step_s: float = Field(default=1.0, ge=1e-3, le=3600, description="The communication step.")
    every_row: bool = Field(default=False, description="Keep each step of a long rest in the results.")
    obey_power_limits: bool = Field(
        default=False, description="The car keeps within each FMU's power limits."
    )
    power_horizon_s: float = Field(
        default=10.0, gt=0, le=3600, description="For how long a power limit holds."
    )
    seed: int = Field(default=0, ge=0, lt=2**63, description="For training and for the sensors' noise.")
    backend: Literal["native", "python"] = "native"
    fitted: bool = Field(default=True, description="Also train each estimator on each scored run itself.")
    cell: Text | None = Field(
        default=None, description="A name, a cell file, or pybamm: and a parameter set or BPX file."
    )
    vehicle: Annotated[
        dict[str, Any], BeforeValidator(_short_for("base")), AfterValidator(_checked_names)
    ] = Field(default_factory=dict, description="Changes to the car; base is a vehicle's name or file.")
    ageing: Ageing = Field(default_factory=Ageing)
    sensors: Sensors = Field(default_factory=Sensors)
    faults: Annotated[tuple[Fault, ...], BeforeValidator(listed)] = Field(
        default=(), description="Signals that are broken for a time."
    )
    training: Training = Field(default_factory=Training)
    options: dict[str, dict[str, Any]] = Field(default_factory=dict, description="By estimator.")
    expect: Expect = Field(default_factory=Expect)
    require: Annotated[tuple[Requirement, ...], BeforeValidator(listed)] = Field(
        default=(), description="Limits with an id, on a figure or a signal."
    )
    baseline: Baseline | None = None
    sweep: dict[str, Any] = Field(default_factory=dict, description="The values for `socfmu sweep`.")

    _file: Path | None = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _let_logs_replace_cycles(cls, data: Any) -> Any:
        return {"cycles": (), **data} if isinstance(data, Mapping) and data.get("logs") else data

    @field_validator("cycles")
    @classmethod
    def _check_cycles(cls, cycles: tuple[Route, ...], known: ValidationInfo) -> tuple[Route, ...]:
        # Logs that are themselves refused are not among the known keys.
        if not cycles and known.data.get("logs") == ():
            raise ValueError("give at least one cycle, or leave the key out.")
        return cycles

    @property
    def file(self) -> Path | None:
        """The file that it was read from."""
        return self._file

    def read_from(self, file: Path | None) -> Self:
        """Return this scenario with its paths relative to `file`."""
        copy = self.model_copy()
        copy._file = file
        return copy

    def path(self, text: str) -> Path:
        """Return where the path `text` in the scenario leads. Backslashes part folders on any system."""
        folder = self._file.parent if self._file else Path()
        return folder / text.replace("\\", "/")

    def trained(self) -> tuple[str, ...]:
        """Return the entries of `estimators`, or their default."""
        return (() if self.fmus else ("elm",)) if self.estimators is None else self.estimators

    def requirements(self) -> list[Requirement]:
        """Return all its limits: those of `[[require]]`, then those of `[expect]`."""
        return [*self.require, *self.expect.requirements()]

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Return this scenario with other `values`, under keys such as "vehicle.mass_kg".

        Refuses an unknown key and a bad value. Names, files and the car's own keys are checked
        when they are used.
        """
        data = {name: getattr(self, name) for name in self.model_fields_set}
        return validate(type(self), changed(data, values), self._file or "The scenario").read_from(self._file)


def changed(data: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scenario's data with `values` put at their dotted keys. A number indexes a list."""

    def put(place: Any, parts: list[str], value: Any, key: str) -> Any:
        if not parts:
            return value
        part, rest = parts[0], parts[1:]
        if isinstance(place, Document):
            place = {name: getattr(place, name) for name in place.model_fields_set}
        if isinstance(place, list | tuple):
            if not (part.isdecimal() and len(part) < 9 and int(part) < len(place)):
                raise InputError(f"{key}: {part!r} is no place in a list of {len(place)}. Count from 0.")
            return [put(item, rest, value, key) if k == int(part) else item for k, item in enumerate(place)]
        if isinstance(place, str) and (short := _SHORT_FORMS.get(key.partition(".")[0])):
            place = {short: place}
        if not isinstance(place, Mapping | None):
            raise InputError(f"{key}: there is no {part!r} within the single value {place!r:.60}.")
        return {**(place or {}), part: put((place or {}).get(part), rest, value, key)}

    result = dict(data)
    for key, value in values.items():
        result = put(result, key.split(".", _MAX_DEPTH), value, key)
    return result
