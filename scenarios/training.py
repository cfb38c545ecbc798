"""Training a scenario's estimators, and building their FMUs before any case is run."""

import statistics
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from ..core.errors import InputError
from ..core.progress import task, track
from ..estimators import ESTIMATORS, Model, load_model, train
from ..vehicle import CELLS, Cycle, Vehicle, training_drives
from ..vehicle.physics.names import beside, is_physics
from .fmu_under_test import FmuUnderTest
from .log_battery import shown_capacity_ah
from .pack_model import for_scenario
from .plant_car import PlantCar, open_plant
from .spec.conditions import Conditions
from .spec.names import built_in, entries, file_stems
from .spec.scenario import Scenario

_MAX_KEPT = 32
_trained: dict[tuple[object, ...], Model] = {}


def training_ambient_c(given: Conditions) -> tuple[float, float]:
    """Return the lowest and the highest air temperature of the training drives."""
    ambients = given.scenario.training.ambient_c or {
        given.ambient_c(name) if leg.ambient_c is None else leg.ambient_c
        for name, cycle in given.cycles.items()
        for leg in cycle.legs
    }
    return min(ambients), max(ambients)


def _options(scenario: Scenario, estimator: str) -> dict[str, Any]:
    options = dict(scenario.options.get(estimator, {}))
    if isinstance(cell := options.get("cell"), str) and not built_in(cell, CELLS):
        options["cell"] = beside(cell, scenario.path("")) if is_physics(cell) else str(scenario.path(cell))
    return options


def _shown_pack(logs: list[pd.DataFrame]) -> tuple[int | None, int, float]:
    """Return the pack of a plant that does not declare it. `train` finds the cells in series."""
    if not (shown := [capacity_ah for log in logs if (capacity_ah := shown_capacity_ah(log))]):
        raise InputError(
            "The plant's SOC does not follow its current, so its capacity is unknown. Check their units and "
            "the sign, as in --plant-port discharge=negative."
        )
    return None, 1, float(f"{statistics.median(shown):.4g}")


def fit(given: Conditions, estimator: str, logs: list[pd.DataFrame]) -> Model:
    """Return the model of `estimator` for the car's pack, with the scenario's seed and options."""
    series, parallel, capacity_ah = given.pack or _shown_pack(logs)
    return train(
        estimator,
        logs,
        capacity_ah,
        cells_series=series,
        cells_parallel=parallel,
        seed=given.scenario.seed,
        options=_options(given.scenario, estimator),
        hold_back=False,
    )


@lru_cache(maxsize=1)
def _drives(car: Vehicle, seed: int, ambient_c: tuple[float, float], count: int) -> list[pd.DataFrame]:
    return training_drives(car, seed=seed, ambient_c=ambient_c, count=count)


def _plant_drives(given: Conditions) -> list[pd.DataFrame]:
    """Return the plant's logs of the generated drives. One with no SOC to set drives them all in a row."""
    scenario, (coldest, hottest), logs = given.scenario, training_ambient_c(given), []
    ours = _drives(given.fresh, scenario.seed, (coldest, hottest), scenario.training.drives)
    starts = [
        (Cycle.from_speed(log["time_s"], log["speed_m_s"], grade=log["grade"]), log.iloc[0])
        for log in ours
        if len(log) > 1
    ]
    with open_plant(given) as plant:
        assert plant
        if not plant.fmu.takes("initial_soc"):
            starts = [(Cycle.chain(*(cycle for cycle, _ in starts)), starts[0][1])]
        for cycle, first in track(starts, "Driving the plant for training"):
            warm_c = first["temperature_c"]
            start = {"initial_temperature": warm_c, "ambient_temperature": min(warm_c, hottest)}
            car = PlantCar(given, plant, cycle, initial_soc=first["soc"], **start)
            car.follow(cycle, given.car_step_s)
            logs.append(pd.DataFrame(car.take_log()))
    return [log for log in logs if len(log) > 1]


def _held_out(given: Conditions, estimator: str) -> Model:
    """Return the model trained on generated drives. The scenarios of a test suite share one training."""
    scenario, options = given.scenario, _options(given.scenario, estimator)
    drives = (given.fresh, scenario.seed, training_ambient_c(given), scenario.training.drives)
    key = (estimator, repr(options), *drives)
    # A cell file may have changed since.
    if key not in _trained or "cell" in options:
        if len(_trained) >= _MAX_KEPT:
            del _trained[next(iter(_trained))]
        logs = _drives(*drives)
        with task(f"Training {estimator}"):
            _trained[key] = fit(given, estimator, logs)
    return _trained[key]


def prepare(given: Conditions, folder: Path) -> list[FmuUnderTest]:
    """Return the scenario's FMUs. Those of its estimators and model files are built into `folder`.

    Estimators are trained on generated drives of the scenario's plant, with fresh cells and perfect sensors.
    """
    scenario, listed, fmus = given.scenario, entries(given.scenario), []
    plant_logs: list[pd.DataFrame] = []
    for (name, entry), stem in zip(listed.items(), file_stems(listed), strict=True):
        if isinstance(entry, str):
            if entry not in ESTIMATORS:
                model = load_model(scenario.path(entry))
            elif scenario.plant:
                plant_logs = plant_logs or _plant_drives(given)
                model = fit(given, entry, plant_logs)
            else:
                model = _held_out(given, entry)
            model = for_scenario(given, model, is_named=entry in ESTIMATORS)
            fmus.append(FmuUnderTest.built(name, model, folder / stem, scenario.backend))
            fmus[-1].known_protocol = "held-out" if entry in ESTIMATORS else ""
        else:
            fmus.append(FmuUnderTest(name, scenario.path(entry.path), entry.ports()))
    return fmus
