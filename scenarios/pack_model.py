"""What a model of `fusion` is told of the pack before its FMU is built: its cells, and its current limits."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from ..core.errors import InputError
from ..estimators import Model
from ..estimators.pack import for_pack
from ..vehicle import current_limits
from ..vehicle.cycles import Parked
from .log_battery import logged_cells
from .spec.conditions import Conditions

_PACK_ESTIMATOR = "fusion"


def _with_cells(model: Model, cells: int) -> Model:
    return for_pack(replace(model, cells_series=cells), per_cell=True)


def for_logs(model: Model, logs: Iterable[pd.DataFrame], cells_series: int | None) -> Model:
    """Return `model` with an array for the cells, if every log has each of them, and it can read them."""
    counts = {logged_cells(log) for log in logs} | ({cells_series} if cells_series else set())
    is_whole = len(counts) == 1 and min(counts) > 1 and model.estimator == _PACK_ESTIMATOR
    return _with_cells(model, counts.pop()) if is_whole else model


def for_scenario(given: Conditions, model: Model, is_named: bool) -> Model:
    """Return `model` for the scenario's pack. One that `is_named` is trained here, and gets its limits."""
    scenario = given.scenario
    if model.estimator != _PACK_ESTIMATOR:
        return model
    if is_named and given.cycles and not scenario.plant:
        legs = (leg for cycle in given.cycles.values() for leg in cycle.legs)
        plugged_in = any(isinstance(leg, Parked) and leg.power_w > 0.0 for leg in legs)
        # The car's limits fall as its cells age. Those of the least capacity are never too high.
        least = (
            given.vehicle.aged(min(scenario.ageing.since_start(1.0)[0], 1.0))
            if scenario.ageing.fades
            else given.vehicle
        )
        model = for_pack(model, current_limits=current_limits(least, plugged_in=plugged_in))
    if not scenario.per_cell:
        return model
    counts = {name: logged_cells(log.table) for name, log in given.logs.items()}
    counts |= {"the car": given.fresh.cells_series} if given.cycles else {}
    if len(set(counts.values()) - {0}) != 1:
        found = ", ".join(f"{count} in {name}" for name, count in counts.items())
        raise InputError(f"per_cell needs the voltages of one number of cells, and there are {found:.300}.")
    return _with_cells(model, max(counts.values()))
