"""A measured log through an FMU: what the scores need beside the log's own columns."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.progress import notices
from ..logs.charge import count_charge
from .alarms import INJECTED, POWER_LIMITS
from .cosim.port_map import Value
from .fmu_under_test import FmuUnderTest, Pack
from .log_battery import logged_cells, packs, shown_capacity_ah
from .metrics import is_truth
from .results import Case, Recording
from .sensors import Measurement, injected
from .spec.conditions import Conditions
from .spec.names import entries
from .spec.scenario import OutsideFmu

#: A log whose SOC moves by this much shows its battery's health.
_MIN_SWING_FOR_SOH = 0.3


def with_rests(name: str, log: pd.DataFrame, capacity_ah: float | None) -> pd.DataFrame:
    """Return the log with a row of rest in each gap over which the next row's current cannot have flowed."""
    time_s, current, voltage = (
        log[signal].to_numpy(float) for signal in ("time_s", "current_a", "voltage_v")
    )
    count = count_charge(time_s, current, voltage, capacity_ah or float(np.abs(current).max()) or 1.0)
    ends = count.gaps[(np.diff(count.charge_ah)[count.gaps - 1] == 0.0) & (current[count.gaps] != 0.0)]
    if not ends.size:
        return log
    notices.warning(
        "%s: took %d gap(s) as a rest, the first ending at %.0f s.", name, ends.size, time_s[ends[0]]
    )
    # The side with less current is nearer to the voltage at rest.
    calmer = ends - (np.abs(current[ends - 1]) < np.abs(current[ends]))
    still = {signal: 0.0 for signal in ("current_a", "power_w", "motor_load", "speed_m_s") if signal in log}
    rests = log.iloc[calmer].assign(time_s=time_s[ends] - 1.0, soc=math.nan, **still)
    return pd.concat([log, rests]).sort_values("time_s", ignore_index=True)


def with_soc_extremes(log: pd.DataFrame) -> pd.DataFrame:
    """Return the log with `soc_min` and `soc_max`, if it lacks them and has the true SOC of each cell."""
    names = [f"cell_{k + 1}_soc" for k in range(logged_cells(log))]
    if "soc_min" in log or not names or not set(names) <= set(log):
        return log
    return log.assign(
        soc_min=log[names].min(axis=1, skipna=False), soc_max=log[names].max(axis=1, skipna=False)
    )


def columns_of(log: pd.DataFrame) -> dict[str, Any]:
    """Return a table's columns as arrays, by name."""
    return {str(name): column.to_numpy() for name, column in log.items()}


def without_truth(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return the columns that an estimator may get."""
    return {name: column for name, column in columns.items() if not is_truth(name)}


def shown_soh(log: pd.DataFrame, fmu: FmuUnderTest, pack: Pack | None) -> dict[str, float]:
    """Return the column `soh` as the labels show it, if the FMU estimates it and the log has none."""
    if "soh" not in fmu.fmu.outputs or "soh" in log or not pack:
        return {}
    shown_ah = shown_capacity_ah(log) if np.ptp(log["soc"].dropna()) >= _MIN_SWING_FOR_SOH else None
    return {"soh": (shown_ah or math.nan) / pack.capacity_ah}


def sound_limits(
    fmu: FmuUnderTest, name: str, log: Mapping[str, Any], values: dict[str, Value]
) -> dict[str, Any]:
    """Return the power limits that an FMU gives with no sensor broken. They stand in for the true ones."""
    ports = [port for port in POWER_LIMITS if port in fmu.fmu.outputs and f"{port}_w" not in log]
    if not ports:
        return {}
    outputs = fmu.replay(name, Recording(log, without_truth(log)), values, "unknown").outputs
    return {f"sound_{port}": outputs[port] for port in ports}


def recorded(given: Conditions, name: str) -> Recording:
    """Return a scenario's log as it was measured, and as the scenario's sensors and faults spoil it."""
    scenario, faults, log = given.scenario, given.faults(name), given.logs[name].table
    true = columns_of(with_rests(name, with_soc_extremes(log), shown_capacity_ah(log)))
    if not faults and not scenario.sensors.faults():
        return Recording(true, without_truth(true))
    key = zlib.crc32(name.encode(errors="replace"))
    measured = Measurement(scenario.sensors, scenario.seed, key, faults=faults).read(true)
    return Recording(true | ({INJECTED: injected(faults, true["time_s"])} if faults else {}), measured)


def pack_of(given: Conditions, name: str, fmu: FmuUnderTest) -> Pack | None:
    """Return the battery that one of our FMUs is told on a scenario's log."""
    _, log, entry = given.logs[name]
    stated: dict[str, Any] = entry.model_dump(include={"cells_series", "cells_parallel"}, exclude_none=True)
    if entry.capacity_ah:
        stated = {"cells_parallel": 1, **stated, "capacity": entry.capacity_ah}
    return next(packs(fmu, {name: log}, stated, entry.capacity_ah))


def replay_log(given: Conditions, name: str, fmu: FmuUnderTest, recording: Recording) -> Case:
    """Return an FMU's case on the `recording` of a scenario's log."""
    scenario, log, pack = given.scenario, given.logs[name].table, pack_of(given, name, fmu)
    told: dict[str, Value] = {"power_horizon": scenario.power_horizon_s}
    if scenario.tell_initial_soc:
        told["initial_soc"] = float(log["soc"].dropna().clip(0.0, 1.0).iloc[0])
    values = fmu.parameters(pack, **told)
    if isinstance(entry := entries(scenario).get(fmu.name), OutsideFmu):  # A sweep may have changed it.
        values |= entry.parameters
    references = {key: np.full(recording.steps + 1, x) for key, x in shown_soh(log, fmu, pack).items()}
    if INJECTED in recording.true:
        references |= sound_limits(fmu, name, recording.true, values)
    return replace(fmu.replay(name, recording, values), references=references)
