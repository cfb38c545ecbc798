"""Labelled logs of a cell on a simulated cycler: drives, rests and charges at each temperature."""

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ...core.progress import track
from ...vehicle.cell import Cell, CellTables, simulate_cell
from .cells import TEMPERATURES_C, CellSource

#: The mean C-rate of each drive at a temperature, and how many deviations its cell's resistance lies off.
_DRIVES = ((0.4, 1.0), (0.7, -1.0), (1.2, 0.0))
#: A drive holds each load for a time within these, and rests once in each so much SOC.
_HOLD_S, _REST_SOC, _REST_S = (2, 25), 0.3, 900
_SLOW_C_RATE = 0.1
#: A test ends when the voltage limit allows less than this share of its mean load.
_END_SHARE = 0.5
_MAX_C_RATE = 5.0
#: An electrochemical cell holds each load this many times as long. Its voltage is read at these times.
_LONGER, _READ_AT_S, _READ_EVERY_S = 3, (1, 5, 16), 60
#: Loads are planned on its circuit, which lacks the slowest polarisation, with this factor on the resistance.
_PLANNING_MARGIN = 2.0


def _currents(cell: Cell, temperature_c: float, c_rate: float, rng: np.random.Generator | None) -> Floats:
    """Return the current in each second of a test that keeps within the cell's voltage limits.

    With `rng` it is a drive from full. Without, it is a steady discharge from full, or a charge from empty.
    """
    values = CellTables(cell).at(cell.soc, np.full(cell.soc.size, temperature_c))
    drop_v = values[1 : 2 + len(cell.rc_resistance_ohm)].sum(axis=0) * cell.capacity_ah
    drop_v *= _PLANNING_MARGIN if cell.physics else 1.0
    lowest, highest = (
        (values[0] - limit_v) / np.maximum(drop_v, 1e-6)
        for limit_v in (cell.max_voltage_v, cell.min_voltage_v)
    )
    soc, next_rest, loads, holds_s = (
        1.0 if c_rate > 0.0 else 0.0,
        1.0 - _REST_SOC * (rng.random() if rng else 9.0),
        [0.0],
        [10],
    )
    while 0.0 <= soc <= 1.0:
        least, most = np.interp(soc, cell.soc, lowest), np.interp(soc, cell.soc, highest)
        if (most if c_rate > 0.0 else -least) < min(_END_SHARE * abs(c_rate), 0.3) / (
            1.0 if c_rate > 0.0 else 4.0
        ):
            break
        load, hold_s = c_rate, 10
        if rng:
            load, hold_s = (
                c_rate * rng.choice([0.0, 1.2], p=[0.17, 0.83]) * rng.normal(1.0, 1.1),
                int(rng.integers(*_HOLD_S)),
            )
            hold_s *= _LONGER if cell.physics else 1
            if soc < next_rest:
                load, hold_s, next_rest = 0.0, _REST_S, next_rest - _REST_SOC
        load = max(
            min(load, most, _MAX_C_RATE), min(least, 0.0), (soc - 1.0) * 3600.0 / hold_s if rng else -np.inf
        )
        soc -= load * hold_s / 3600.0
        loads.append(load)
        holds_s.append(hold_s)
    return np.repeat(loads, holds_s) * cell.capacity_ah


def _electrochemical_v(cell: Cell, log: pd.DataFrame) -> Floats:
    """Return the voltage of the electrochemical model, as far as it follows the log within its limits."""
    from ...vehicle.physics.characterisation import rested_cell
    from ...vehicle.physics.integrator import Integrator
    from ...vehicle.physics.names import split

    rested = rested_cell(split(cell.physics or ""))
    cycler, state = Integrator(rested.equations), rested.at(log["soc"].iloc[0])
    current_a, temperature_c = (
        log["current_a"].to_numpy() * rested.capacity_ah / cell.capacity_ah,
        log["temperature_c"].iloc[0],
    )
    # The model is slow, so it is read only a few times under each load.
    rows, changes = np.arange(len(log)), np.diff(current_a, prepend=np.inf) != 0.0
    held_s = 1 + rows - np.maximum.accumulate(rows * changes)
    read = rows[np.isin(held_s, _READ_AT_S) | (held_s % _READ_EVERY_S == 0) | np.append(changes[1:], True)]
    volts = []
    for row, step_s in zip(read.tolist(), np.diff(read, prepend=-1.0).tolist(), strict=True):
        answer = cycler.part(state, step_s, current_a[row], temperature_c)
        if answer is None or not cell.min_voltage_v <= answer.voltage_v <= cell.max_voltage_v:
            break
        state = answer.state
        volts.append(answer.voltage_v)
    return np.interp(rows[: read[len(volts) - 1] + 1], read[: len(volts)], volts) if volts else np.empty(0)


def _cycled(
    cell: Cell, name: str, temperature_c: float, c_rate: float, rng: np.random.Generator | None
) -> pd.DataFrame:
    current_a, side = _currents(cell, temperature_c, c_rate, rng), float(np.sign(c_rate))
    lossless = cell.model_copy(update={"coulombic_efficiency": 1.0}) if cell.physics else cell
    log = simulate_cell(
        lossless, np.arange(float(len(current_a))), current_a, (1.0 + side) / 2.0, temperature_c, side
    )
    log = log[log["soc"].between(0.0, 1.0 + 1e-9)].assign(soc=log["soc"].clip(upper=1.0))
    if cell.physics:
        voltage_v = _electrochemical_v(cell, log)
        log = log.iloc[: len(voltage_v)].assign(voltage_v=voltage_v)
    log.attrs["name"] = f"simulated {name} at {temperature_c:g} °C"
    return log


def slow_logs(source: CellSource) -> list[pd.DataFrame]:
    """Return a slow discharge and a slow charge, at the known temperature that is nearest to a room's."""
    temperature_c = float(source.known_c[np.abs(source.known_c - 25.0).argmin()])
    return [
        _cycled(source.cell, name, temperature_c, side * _SLOW_C_RATE, None)
        for name, side in (("slow discharge", 1.0), ("slow charge", -1.0))
    ]


def simulated_logs(source: CellSource, seed: int) -> list[pd.DataFrame]:
    """Return one cell's logs at each of `TEMPERATURES_C`. One `seed` gives one set of logs.

    Where the resistance is in doubt, each drive has another. The fit then measures what that doubt costs.
    """
    rng, logs, doubts = np.random.default_rng(seed), slow_logs(source), source.doubts
    for temperature_c in track(TEMPERATURES_C.tolist(), "Simulating the cell"):
        spread = float(np.hypot(doubts.resistance, doubts.resistance_per_k * source.away_k(temperature_c)))
        for number, (c_rate, deviations) in enumerate(
            _DRIVES[1:] if source.cell.physics else _DRIVES, start=1
        ):
            cell = source.cell.aged(resistance_factor=float(np.exp(spread * deviations)))
            logs.append(_cycled(cell, f"drive {number}", temperature_c, c_rate, rng))
        logs.append(_cycled(source.cell, "charge", temperature_c, -0.5, None))
    return [log for log in logs if len(log) > _REST_S / 10]
