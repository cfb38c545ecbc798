"""Packs of simulated cells whose differences are known, and a compiled `fusion` that runs on them."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd

from socfmu.estimators import Runtime, replay
from socfmu.estimators.pack import for_pack
from socfmu.vehicle import simulate_cell

from .cells import NMC, discharge, model_of

COUNT, WEAK = 8, 3
VOLTAGES = [f"cell_{k}_v" for k in range(1, COUNT + 1)]
LIMITS = {"cell_voltage_min_v": NMC.min_voltage_v, "cell_voltage_max_v": NMC.max_voltage_v}
#: No charge in frost, half a C when warm and full, and a discharge that only the heat limits.
TABLE = pd.DataFrame(
    [
        (temperature_c, soc, 500.0 if temperature_c < 60 else 0.0, charge_a * (1.0 - soc / 2))
        for temperature_c, charge_a in ((-10, 0.0), (0, 0.0), (10, 3.0), (50, 3.0), (60, 0.0))
        for soc in (0.0, 1.0)
    ],
    columns=["temperature_c", "soc", "discharge_a", "charge_a"],
)


@functools.cache
def pack_model(per_cell):
    """With each cell's voltage it also has the table of currents."""
    model = replace(model_of("nmc"), cells_series=COUNT)
    return for_pack(model, per_cell, TABLE if per_cell else None)


def played(log, per_cell=True, **parameters):
    """Every output of the C form. It fails if NumPy has to stand in."""
    step, Runtime.step = Runtime.step, None
    try:
        return replay(pack_model(per_cell), log, outputs="all", compiled=True, **(LIMITS | parameters))
    finally:
        Runtime.step = step


def pack_log(current_a, socs, capacities=1.0, resistances=1.0, time_s=None, drains_a=0.0):
    """The log of cells in series, read to the mV with noise. `drains_a` is unseen by the current sensor."""
    time_s = np.arange(float(len(current_a))) if time_s is None else time_s
    socs, capacities, resistances = (np.broadcast_to(one, COUNT) for one in (socs, capacities, resistances))
    currents_a = np.asarray(current_a)[:, None] + np.broadcast_to(drains_a, (len(time_s), COUNT))
    runs = [
        simulate_cell(NMC.aged(capacities[k], resistances[k]), time_s, currents_a[:, k], socs[k], 25.0)
        for k in range(COUNT)
    ]
    each_v = np.column_stack([run.voltage_v for run in runs])
    read_v = (each_v + np.random.default_rng(0).normal(0.0, 0.001, each_v.shape)).round(3)
    columns = {"time_s": time_s, "current_a": current_a, "voltage_v": each_v.sum(1), "temperature_c": 25.0}
    columns |= dict(zip(VOLTAGES, read_v.T, strict=True))
    return pd.DataFrame(columns | {f"cell_{k}_soc": run.soc for k, run in enumerate(runs, start=1)})


def true_socs(log):
    return log.filter(regex=r"^cell_\d+_soc$").to_numpy()


@functools.cache
def uneven_drive():
    """A drive until the weak cell, which is 8 points low and 10 % small, is empty."""
    rng = np.random.default_rng(1)
    socs, capacities = rng.normal(0.96, 0.01, COUNT), rng.uniform(0.96, 1.0, COUNT)
    socs[WEAK - 1], capacities[WEAK - 1] = 0.88, 0.9
    log = pack_log(discharge(NMC, 20), socs, capacities, rng.uniform(1.0, 1.1, COUNT))
    return log.iloc[: np.argmax(true_socs(log).min(1) < 0.01)]
