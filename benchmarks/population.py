"""A population of simulated cells: tracks that cost nothing, and whose labels are exact.

Each cell has its own OCV, resistances, time constants and hysteresis, and its own kind of training logs. The
cell that is scored is another of its type, and half of them are aged. Two more are PyBaMM's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from socfmu.vehicle import Cell, load_cell, load_cycle, load_vehicle, simulate, simulate_cell, training_drives

CAPACITY_AH = 3.0
DRAWN_CELLS = 8
PYBAMM_CELLS = ("pybamm:Chen2020", "pybamm:Prada2013")


class CellLogs(NamedTuple):
    """The logs of one type of cell."""

    name: str
    training: list[pd.DataFrame]
    test: list[pd.DataFrame]
    capacity_ah: float = CAPACITY_AH
    cells_series: int = 1


def _drawn_cell(kind: str, rng: np.random.Generator) -> Cell:
    cell = load_cell("lfp" if kind == "lfp" else "nmc").scaled(CAPACITY_AH).aged(1.0, rng.uniform(0.6, 3.0))
    soc, ocv_v = cell.soc, cell.ocv_v
    if kind == "sodium":  # A steep curve with a step, as of a layered oxide against hard carbon.
        ocv_v = 0.0 * ocv_v + 2.0 + 1.5 * soc + 0.5 * soc**0.4 - 0.08 * np.tanh((soc - 0.45) / 0.08)
    elif kind == "nickel":
        ocv_v = ocv_v + 0.008 * np.sin(rng.uniform(8.0, 20.0) * soc + rng.uniform(0.0, 6.0))
    ocv_v = ocv_v + rng.normal(0.0, 1.5e-4) * (cell.temperature_c[:, None] - 25.0) * np.cos(4.0 * soc)
    pair_ohm, ones = cell.rc_resistance_ohm[0], np.ones_like(ocv_v)
    changes = {
        "ocv_v": ocv_v,
        "rc_resistance_ohm": np.array([pair_ohm * rng.uniform(0.2, 1.0) for _ in range(3)]),
        "rc_time_constant_s": np.array([ones * one * rng.uniform(0.5, 2.0) for one in (8.0, 80.0, 900.0)]),
        "hysteresis_v": ones * rng.uniform(*((0.008, 0.02) if kind == "lfp" else (0.0, 0.01))) * (1.5 - soc),
        "hysteresis_soc": float(np.exp(rng.uniform(np.log(0.01), np.log(0.15)))),
    }
    return Cell(**(dict(cell) | changes))


def _logged(cell: Cell, c_rate: np.ndarray, celsius: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return a cycler's log of a cell that starts full, and warms by a few kelvin."""
    time_s = np.arange(float(len(c_rate)))
    warmed_c = celsius + 4.0 * (1.0 - np.exp(-time_s / 2000.0))
    log = simulate_cell(cell, time_s, c_rate * cell.capacity_ah, 1.0, warmed_c, initial_hysteresis=1.0)
    return log.assign(voltage_v=log.voltage_v + rng.normal(0.0, 5e-4, len(log)))


def _drive(name: str, mean_c_rate: float, depth: float) -> np.ndarray:
    """Return the default car's current on a cycle as a C-rate, repeated until `depth` is discharged."""
    current = simulate(load_cycle(name), initial_soc=0.8).log.current_a.to_numpy()
    return np.append(
        0.0, np.resize(current * mean_c_rate / current.mean(), round(3600 * depth / mean_c_rate))
    )


def _steady(*stages: tuple[float, float]) -> np.ndarray:
    return np.concatenate([[0.0], *(np.full(round(duration_s), c_rate) for c_rate, duration_s in stages)])


def drawn(number: int) -> CellLogs:
    """Return the drawn cell of a number. The same number gives the same logs."""
    rng = np.random.default_rng(number)
    kind = ("nickel", "lfp", "sodium")[number % 3]
    cell, charge = _drawn_cell(kind, rng), _steady((0.0, 900), (-0.5, 4000), (0.0, 1800))
    drives = [_drive("us06", 0.9, 0.95), _drive("hwfet", 0.5, 0.95), _drive("nedc", 0.3, 0.95)]
    pulses = _steady(*[(0.0, 900), (2.0, 10), (0.0, 40), (-1.5, 10), (0.0, 40), (1.0, 335)] * 10)
    tests = [
        drives,
        [np.append(one, charge) for one in drives],
        [pulses, _steady((0.2, 17_100), (-0.2, 17_000))],
        drives[:1],
    ][number % 4]
    training = [_logged(cell, one, celsius, rng) for one in tests for celsius in (10.0, 25.0)]
    age = rng.uniform(0.05, 0.2) if number >= DRAWN_CELLS / 2 else 0.0
    other = cell.aged(1.0 - age + rng.normal(0.0, 0.005), (1.0 + 2.0 * age) * rng.uniform(0.95, 1.05))
    day = np.concatenate([_drive("wltc", 0.4, 0.75), charge, _drive("udds", 0.25, 0.3)])
    return CellLogs(f"{kind}_{number}", training, [_logged(other, day, one, rng) for one in (5.0, 25.0)])


def electrochemical(name: str) -> CellLogs:
    """Return the default car with one of PyBaMM's cells."""
    car = load_vehicle("default", {"cell": name})
    test = [simulate(load_cycle("wltc").repeated(3), car, initial_soc=0.95).log]
    capacity_ah = car.cell.capacity_ah * car.cells_parallel
    return CellLogs(name, training_drives(car, count=30), test, capacity_ah, car.cells_series)


def population() -> Iterator[CellLogs]:
    """Yield every cell."""
    yield from map(drawn, range(DRAWN_CELLS))
    yield from map(electrochemical, PYBAMM_CELLS)
