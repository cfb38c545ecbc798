"""A scenario with its files read: the car, and the cycles that it drives."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.output import StrPath
from ...core.progress import muted
from ...estimators import ESTIMATORS
from ...vehicle import CELLS, CYCLES, VEHICLES, Cycle, Vehicle, load_cell, load_cycle, load_vehicle
from ...vehicle.cycles.schedule import MIN_THINNED_RUN_S
from ...vehicle.efficiency_maps import read_efficiency_map
from ..cosim.plant import Plant
from .measured_logs import MeasuredLog, read_entry
from .names import built_in, distinct, entries, is_word, numbered, routes
from .requirements import OF_FAULTS, Requirement
from .scenario import Leg, Route, Scenario
from .sensor_faults import Fault

#: The cycles, cells, vehicles and logs that have been read, by kind and by their spelling in the scenario.
Files = dict[tuple[str, str], Any]

_MAX_CAR_STEP_S = 1.0
_PHYSICS = "pybamm:"
_ROOM_TEMPERATURE_C = 25.0
#: With `cells_series`, these keys tell the estimators the size of a plant's pack.
_PACK_SIZE = ("cells_series", "cells_parallel", "cell_capacity_ah")
_OF_THE_PACK = (*_PACK_SIZE, "cell", "pack")
_KINDS: dict[str, tuple[Collection[str], Callable[[StrPath], Any]]] = {
    "cycle": (CYCLES, load_cycle),
    "cell": (CELLS, load_cell),
    "vehicle": (VEHICLES, load_vehicle),
    "map": ((), read_efficiency_map),
}


class PlantFile(NamedTuple):
    """A plant FMU's bytes, its kind, the pack that it declares, and its parameters and inputs."""

    archive: bytes
    is_vehicle: bool
    pack: tuple[int, int, float] | None
    parameters: tuple[str, ...]
    #: With `initial_temperature`, if it has that port.
    inputs: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Conditions:
    """A scenario with its files read.

    Attributes:
        fresh: The car before it aged, on which estimators are trained.
        pack: Its cells in series and in parallel, and one cell's Ah. None for a plant FMU that does not say.
        plant_archive: The plant FMU's bytes, for a worker that shares no disk with us.
        logs: The measured logs, by name.
    """

    scenario: Scenario
    fresh: Vehicle
    vehicle: Vehicle
    cycles: dict[str, Cycle]
    pack: tuple[int, int, float] | None
    plant_archive: bytes
    logs: dict[str, MeasuredLog]

    @property
    def runs(self) -> list[str]:
        """The names of the cycles, then those of the logs."""
        return [*self.cycles, *self.logs]

    def aliases(self, run: str) -> set[str]:
        """Return what `cycles` in a fault or a requirement may call a run, in lower case."""
        folder = [self.logs[run].path.absolute().parent.name] if run in self.logs else []
        return {name.lower() for name in (run, *folder)}

    def duration_s(self, run: str) -> float:
        """Return how long a run is. That of a cycle with a charge is not known, and is infinite."""
        if run in self.logs:
            return float(self.logs[run].table["time_s"].iloc[-1])
        cycle = self.cycles[run]
        return math.inf if any(leg.duration_s is None for leg in cycle.legs) else cycle.duration_s

    def faults(self, run: str) -> list[Fault]:
        """Return the timed faults of a run."""
        return [fault for fault in self.scenario.faults if fault.is_for(self.aliases(run))]

    @cached_property
    def _requirements(self) -> list[Requirement]:
        return self.scenario.requirements()

    def requirements_on(self, run: str) -> list[Requirement]:
        """Return a run's requirements. One that names no run is for those that can have its figure."""
        return [
            one
            for one in self._requirements
            if one.is_for(self.aliases(run))
            and (one.cycles or not (one.is_of_the_car and run in self.logs))
            and (one.cycles or one.figure not in OF_FAULTS or self.faults(run))
        ]

    def requirements(self) -> list[Requirement]:
        """Return the requirements that are for some run."""
        used = {one.id for run in self.runs for one in self.requirements_on(run)}
        return [one for one in self._requirements if one.id in used]

    def ambient_c(self, cycle: str) -> float:
        """Return the air's temperature on a cycle."""
        known = (self.scenario.ambient_c, self.cycles[cycle].ambient_c, _ROOM_TEMPERATURE_C)
        return next(value for value in known if value is not None)

    @property
    def car_steps(self) -> int:
        """How many steps the car takes in one communication step."""
        return math.ceil(self.scenario.step_s / _MAX_CAR_STEP_S)

    @property
    def car_step_s(self) -> float:
        """The length of one of the car's steps."""
        return self.scenario.step_s / self.car_steps

    def is_thinned(self, cycle: Cycle) -> bool:
        """Return whether the long rests of a cycle take long steps."""
        return not self.scenario.every_row and cycle.duration_s >= MIN_THINNED_RUN_S


def read(kind: str, text: str, scenario: Scenario, files: Files) -> Any:
    """Return the cycle, cell or vehicle that a scenario means by `text`. A file is read only once."""
    if (kind, text) not in files:
        names, load = _KINDS[kind]
        prefix = text[: len(_PHYSICS)] if text.lower().startswith(_PHYSICS) else ""
        path = scenario.path(rest := text.removeprefix(prefix))
        files[kind, text] = load(text if built_in(rest, names) or is_word(rest, path) else f"{prefix}{path}")
    return files[kind, text]


def fresh_vehicle(scenario: Scenario, files: Files) -> Vehicle:
    """Return the scenario's car with new cells. Refuses an unknown key and an impossible value."""
    changes = dict(scenario.vehicle)
    base = read("vehicle", changes.pop("base", "default"), scenario, files)
    if scenario.cell and "cell" in changes:
        raise InputError("cell is given both at the top and in [vehicle]. Keep one.")
    if isinstance(cell := scenario.cell or changes.get("cell"), str):
        changes["cell"] = read("cell", cell, scenario, files)
    if isinstance(motor := changes.get("motor"), dict) and isinstance(motor.get("efficiency_map"), str):
        changes["motor"] = motor | {"efficiency_map": read("map", motor["efficiency_map"], scenario, files)}
    return load_vehicle(base, changes, folder=scenario.path("."))


def chained(name: str, route: Route, scenario: Scenario, files: Files) -> Cycle:
    """Return one entry of a scenario's `cycles` as the car takes it."""

    def part(leg: Leg) -> Cycle:
        if leg.cycle:
            return read("cycle", leg.cycle, scenario, files)
        if leg.charge_to_soc:
            return Cycle.charge(power_w=leg.charge_power_w, to_soc=leg.charge_to_soc)
        return Cycle.rest(leg.rest_s or 0.0)

    def whole(leg: Leg) -> Cycle:
        return (
            (part(leg).asleep() if leg.asleep else part(leg))
            .at(leg.ambient_c)
            .preconditioned(leg.precondition_c)
            .repeated(leg.repeat)
        )

    one_round = Cycle.chain(*map(whole, route.chain()))
    return Cycle.chain(one_round.repeated(route.repeat), name=name)


def read_plant(scenario: Scenario, files: Files) -> PlantFile:
    """Return the scenario's plant FMU. Refuses one that cannot run here, or cannot do what is asked of it."""
    assert scenario.plant
    path, legs = scenario.path(scenario.plant.path), [x for one in scenario.cycles for x in one.chain()]
    if ("plant", scenario.plant.path) not in files:
        with muted():  # The notices about its wiring come with the run.
            plant = Plant(path, scenario.plant.ports())
        series, parallel, capacity = map(plant.declared, ("cells_series", "cells_parallel", "capacity"))
        pack = (int(series), int(parallel or 1), capacity) if series and capacity else None
        files["plant", scenario.plant.path] = PlantFile(
            path.read_bytes(),
            plant.is_vehicle,
            pack,
            plant.parameters,
            (*plant.inputs, *filter(plant.takes, ["initial_temperature"])),
        )
    file: PlantFile = files["plant", scenario.plant.path]
    unheeded = [key for key in _for_the_plant(scenario, file) if key not in file.parameters]
    unheeded = [key for key in unheeded if key not in _PACK_SIZE or "cells_series" not in scenario.vehicle]
    twice = _for_the_plant(scenario, file).keys() & scenario.plant.parameters.keys()
    for is_asked, what in (
        (
            unheeded,
            f"{', '.join(unheeded)}: it has no such parameter. Set its own in plant.parameters instead",
        ),
        (twice, f"{', '.join(twice)} both in [vehicle] and in plant.parameters. Keep one"),
        (
            any(leg.precondition_c for leg in legs) and "precondition" not in file.inputs,
            "precondition_c, as it has no input precondition",
        ),
        (
            scenario.ageing.model_dump(exclude_defaults=True)
            and not {"capacity_share", "resistance_factor"} <= {*file.inputs},
            "[ageing], as it lacks the inputs capacity_share and resistance_factor",
        ),
        (
            scenario.initial_temperature_c is not None and "initial_temperature" not in file.inputs,
            "initial_temperature_c, as it has no port initial_temperature",
        ),
        (scenario.per_cell, "per_cell, as it does not tell of each cell"),
        (
            any(leg.ambient_c is not None for leg in legs),
            "a leg's ambient_c. Give one at the top of the file",
        ),
        (
            file.is_vehicle and "charge_power" not in file.inputs and any(leg.charge_to_soc for leg in legs),
            "a charge, as it has no input charge_power",
        ),
    ):
        if is_asked:
            raise InputError(f"The plant {path.name} cannot be given {what}.")
    return file


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        name = prefix + str(key).strip().lower()
        yield from _dotted(value, f"{name}.") if isinstance(value, Mapping) else [(name, value)]


def _for_the_plant(scenario: Scenario, plant: PlantFile) -> dict[str, Any]:
    """Return the keys of `[vehicle]`, and `cell`, that only the plant could heed, by their dotted names.

    For a battery, our car works out the demand, and so heeds all that is not of the pack.
    """
    keys = dict(_dotted(scenario.vehicle)) | ({"cell": scenario.cell} if scenario.cell else {})
    return {
        key: x
        for key, x in keys.items()
        if plant.is_vehicle or key.partition(".")[0] in _OF_THE_PACK or key.startswith("thermal.pack_")
    }


def read_logs(scenario: Scenario, files: Files) -> dict[str, MeasuredLog]:
    """Return the scenario's measured logs by name. An entry is read only once."""
    logs: list[MeasuredLog] = []
    for entry in dict.fromkeys(scenario.logs):
        if (key := ("logs", entry.model_dump_json(exclude_none=True))) not in files:
            files[key] = read_entry(scenario, entry)
        logs += files[key]
    cycles = list(routes(scenario)) if logs else []
    names = numbered([*cycles, *distinct(log.spellings for log in logs)])[len(cycles) :]
    return dict(zip(names, logs, strict=True))


def input_files(scenario: Scenario, files: Files) -> list[Path]:
    """Return the files that a scenario reads. `files` has what was read as it was loaded."""
    listed = [entry if isinstance(entry, str) else entry.path for entry in entries(scenario).values()]
    texts = [text for text in listed if text not in ESTIMATORS] + [
        text for kind, text in files if kind != "logs"
    ]
    texts += (str(log.read.dbc) for log in scenario.logs if log.read and log.read.dbc)
    paths = (
        *map(scenario.path, texts),
        *(log.path for log in read_logs(scenario, files).values()),
        scenario.file,
    )
    return [path for path in dict.fromkeys(paths) if path and path.is_file()]


def conditions(
    scenario: Scenario, files: Files | None = None, cycles: dict[str, Cycle] | None = None
) -> Conditions:
    """Return the car, the cycles and the logs of a scenario.

    What is in `files` is not read again. A caller that has its `cycles` already may give them.
    """
    files = {} if files is None else files
    fresh, ageing = fresh_vehicle(scenario, files), scenario.ageing
    vehicle = (
        fresh.aged(ageing.capacity_share, ageing.resistance_factor) if ageing.model_fields_set else fresh
    )
    cycles = cycles or {
        name: chained(name, route, scenario, files) for name, route in routes(scenario).items()
    }
    logs, archive = read_logs(scenario, files), b""
    pack: tuple[int, int, float] | None = (fresh.cells_series, fresh.cells_parallel, fresh.cell.capacity_ah)
    if not cycles and not scenario.training.ambient_c:
        air_c = _ROOM_TEMPERATURE_C if scenario.ambient_c is None else scenario.ambient_c
        scenario = scenario.with_values({"training.ambient_c": (air_c, air_c)})
    if scenario.plant:
        plant = read_plant(scenario, files)
        taken = {key: x for key, x in _for_the_plant(scenario, plant).items() if key in plant.parameters}
        archive = plant.archive
        # Unless the plant takes it, `cells_series` says that [vehicle] describes the plant's pack.
        if "cells_series" not in scenario.vehicle or (plant.pack and "cells_series" in taken):
            pack = plant.pack and (
                taken.get("cells_series", plant.pack[0]),
                taken.get("cells_parallel", plant.pack[1]),
                taken.get("cell_capacity_ah", plant.pack[2]),
            )
        if taken:
            scenario = scenario.with_values({"plant.parameters": {**scenario.plant.parameters, **taken}})
    return Conditions(scenario, fresh, vehicle, cycles, pack, archive, logs)
