"""A cell's voltage along a run whose SOC is known."""

from typing import NamedTuple

import numpy as np

from ...core.documents import Floats
from ...vehicle.cell import Cell, CellTables
from ...vehicle.recurrence import recur
from ..runs import Run
from .hysteresis import HysteresisPath

_BLOCK_ROWS = 50_000
_VOLTAGE_NOISE_V = 0.01


class CellResponse(NamedTuple):
    """For each row: the voltage, the sum of the overpotentials' sizes, and each resistor's current."""

    voltage_v: Floats
    load_v: Floats
    pair_a: Floats


def respond_to(cell: Cell, run: Run) -> CellResponse:
    """Return the answer of a rested `cell` to the run's current, at the run's SOC and temperature.

    The side on which hysteresis starts is the one that best explains the run's voltage. Unlike
    `simulate_cell`, this takes the SOC from the labels and steps as the filters do.
    """
    tables = CellTables(cell)
    pairs, blocks = tables.pairs, []
    last = np.zeros(2 * pairs)
    for first in range(0, len(run), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        current_a, values = run.current_a[rows], tables.at(run.soc[rows], run.temperature_c[rows])
        decay = np.tile(np.exp(-run.duration_s[rows] / values[2 + pairs :]), (2, 1))
        push = (1 - decay) * current_a
        push[:pairs] *= values[2 : 2 + pairs]
        states = np.array([recur(*one)[1:] for one in zip(last, decay, push, strict=True)])
        last, drops_v = states[:, -1], np.vstack([values[1] * current_a, states[:pairs]])
        blocks.append((values[0] - drops_v.sum(axis=0), np.abs(drops_v).sum(axis=0), states[pairs:].copy()))
    response = concatenated(blocks)
    if cell.hysteresis_v is None:
        return response
    half_gap_v = CellTables(cell, cell.hysteresis_v[None]).at(run.soc, run.temperature_c)[0]
    path = hysteresis_path(cell, run)
    error_v = response.voltage_v + half_gap_v * path.states(cell.hysteresis_soc) - run.voltage_v
    path.fit_initial(cell.hysteresis_soc, half_gap_v, error_v, 1 / (error_v**2 + _VOLTAGE_NOISE_V**2))
    return response._replace(voltage_v=response.voltage_v + half_gap_v * path.states(cell.hysteresis_soc))


def hysteresis_path(cell: Cell, run: Run) -> HysteresisPath:
    """Return the path of the hysteresis of `cell` along `run`."""
    moved_soc = -run.current_a * run.duration_s / (3600 * cell.capacity_ah)
    return HysteresisPath(moved_soc, run.soc, np.array([0]))


def concatenated(responses: list[tuple[Floats, Floats, Floats]]) -> CellResponse:
    """Return `responses` end to end."""
    return CellResponse(*(np.concatenate(field, axis=-1) for field in zip(*responses, strict=True)))
