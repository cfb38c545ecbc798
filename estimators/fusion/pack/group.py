"""The cells that are measured: each one, or the lowest and the highest. `pack_group.h` is its twin.

Every channel is checked in every sample. The filters take turns, so that each step costs about the same.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....core.documents import Floats
from ...interface import Fault
from ..cell_state import CellState, all_terms, fade_of
from ..map import VoltageMap
from . import channels as checks
from . import differences as filters
from .channels import Channels
from .differences import BALANCE, CHANNEL, FADE, Differences, MeanCell
from .leak import AWAKE_S, Leaks, no_leaks, waited, watched

#: Each filter has its turn within this many samples, which make a round.
ROUND_SAMPLES = 20
#: The C finds a median by this many halvings.
MEDIAN_HALVINGS = 12
#: A step of the mean cell's voltage and the readings' scatter are remembered for these times.
SWING_S, SCATTER_S = 20.0, 300.0
#: The extremes pass from cell to cell, so their scatter is not measured. It is this share of that step.
EXTREME_SCATTER = 0.15
#: The limits doubt a cell's difference in SOC by this share besides: its filter's errors are related.
DIFFERENCE_DOUBT = 0.05


class Ends(NamedTuple):
    """The mean SOCs at which the first cell is empty and the first is full, and those cells, from 0."""

    empty_soc: float = 0.0
    full_soc: float = 1.0
    weakest: int = 0
    fullest: int = 0


class Group(NamedTuple):
    """All that is remembered of the cells."""

    channels: Channels
    cells: Differences
    #: None for the extremes, which are not one cell's.
    leaks: Leaks | None
    #: The mean cell's last sound voltage, and the largest of its recent steps.
    mean_v: float
    swing_v: float
    #: The mean SOC when this round began, the time since, and the length of the last round.
    round_soc: float
    round_s: float = 0.0
    #: The mean square of the residuals' recent changes, in V².
    scatter: float = 0.0
    period_s: float = filters.READING_S
    #: The filter whose turn is next, and the time since the start or the last sleep.
    turn: int = 0
    awake_s: float = 0.0
    ends: Ends = Ends()


def new_group(count: int, each_cell: bool, soc: float, mean_v: float) -> Group:
    """Return the state of `count` channels before their first reading."""
    cells = filters.first_differences(count, filters.CELL_STDS if each_cell else filters.EXTREME_STDS)
    return Group(
        checks.unwired_channels(count), cells, no_leaks(count) if each_cell else None, mean_v, 0.0, soc
    )


def measured(
    cell: VoltageMap, group: Group, now: CellState, readings_v: Floats, mean_v: float, duration_s: float
) -> Group:
    """Return the group after a sample.

    Args:
        cell: The voltage map.
        group: The group before.
        now: The mean cell.
        readings_v: Each channel's reading in V.
        mean_v: The pack's voltage in V for each cell in series, at the time of those readings.
        duration_s: The length of the sample in seconds, or 0 for the group's first.
    """
    trained_v, count = cell.ranges[:, 1], len(readings_v)
    has_mean = not (now.rejected or now.fault & Fault.VOLTAGE) and checks.plausible(
        np.array(mean_v), trained_v
    )
    mean_v = mean_v if has_mean else group.mean_v
    swing_v = max(group.swing_v * SWING_S / (SWING_S + duration_s), abs(mean_v - group.mean_v))
    terms = all_terms(cell, now.lags, now.load, now.hysteresis, fade_of(cell, now.soh))
    mean = filters.mean_cell(cell.isotherm(now.temperature_c), terms, now.soc, now.resistance_factor)
    gains = np.ones(count) if group.leaks else np.array([-1.0, 1.0]) * abs(mean.overpotential_v)

    is_plausible = checks.plausible(readings_v, trained_v)
    readings_v = np.where(is_plausible | (readings_v == 0.0), readings_v, -1.0)
    unloaded_v = readings_v - filters.load_part_v(group.cells.mean, mean.overpotential_v, gains)
    if group.leaks:
        # The pack's voltage also holds the bus bars' drop, so the cells are their own reference.
        is_used = is_plausible & (group.channels.state < checks.STUCK)
        common_v = _common_v((unloaded_v - group.cells.apart_v)[is_used], mean_v)
    else:
        common_v = mean_v
    has_reference = group.leaks or has_mean
    residual_v = unloaded_v - common_v if has_reference else group.channels.residual_v
    shared = checks.Context(mean_v, mean_v != group.mean_v, swing_v, bool(group.leaks))
    channels = checks.checked(
        group.channels, shared, readings_v, is_plausible, residual_v, group.cells.apart_v
    )

    turns = slice(group.turn, group.turn + (math.ceil(count / ROUND_SAMPLES) if duration_s else count))
    is_fresh = checks.is_fresh(channels, mean_v) & bool(has_mean and not now.fault)
    changes_v = np.where(group.channels.has_residual, channels.residual_v - group.channels.residual_v, 0.0)
    scatter = max(group.scatter * SCATTER_S / (SCATTER_S + duration_s), float(np.mean(changes_v**2)))
    scatter = scatter if group.leaks else (EXTREME_SCATTER * swing_v) ** 2
    noise = filters.measurement_noise(mean, scatter, group.period_s)
    cells = _corrected(group.cells, turns, mean, readings_v - common_v, gains, noise, is_fresh)
    group = group._replace(
        channels=channels,
        cells=cells,
        mean_v=mean_v,
        swing_v=swing_v,
        scatter=scatter,
        round_s=group.round_s + duration_s,
        turn=turns.stop,
    )
    return _end_round(group, now.soc) if group.turn >= count else group


def _common_v(values_v: Floats, otherwise_v: float) -> float:
    """Return the mean of the values, but for those that are far from their median."""
    if not values_v.size:
        return otherwise_v
    mean_v = float(values_v.mean())
    if np.abs(values_v - mean_v).max() <= checks.JUMP_V:
        return mean_v
    median_v = np.sort(values_v)[(values_v.size - 1) // 2]
    return float(values_v[np.abs(values_v - median_v) <= checks.JUMP_V].mean())


def _corrected(
    cells: Differences,
    turns: slice,
    mean: MeanCell,
    measured_v: Floats,
    gains: Floats,
    noise: float,
    fresh: Any,
) -> Differences:
    some = Differences._make(part[turns] for part in cells)
    some = filters.corrected(some, mean, measured_v[turns], gains[turns], noise, fresh[turns])
    cells = Differences._make(part.copy() for part in cells)
    for part, new in zip(cells, some, strict=True):
        part[turns] = new
    return cells


def _end_round(group: Group, soc: float) -> Group:
    cells = filters.drifted(group.cells, group.round_s, abs(soc - group.round_soc))
    leaks, awake_s = group.leaks, min(group.awake_s + group.round_s, AWAKE_S)
    if leaks:
        # Differences from the mean add up to nothing.
        x = cells.mean.copy()
        x[:, :CHANNEL] -= x[:, :CHANNEL].mean(axis=0)
        cells = cells._replace(mean=np.clip(x, filters.LEAST_DIFFERENCE, filters.GREATEST_DIFFERENCE))
        leaks = watched(waited(leaks, group.round_s), cells, soc, awake_s)
    full_socs = _full_socs(cells)
    empty_socs = full_socs - 1.0 / (1.0 + cells.mean[:, FADE])
    weakest, fullest = int(np.argmax(empty_socs)), int(np.argmin(full_socs))
    return group._replace(
        cells=cells,
        leaks=leaks,
        round_soc=soc,
        round_s=0.0,
        period_s=group.round_s or group.period_s,
        turn=0,
        awake_s=awake_s,
        ends=Ends(float(empty_socs[weakest]), float(full_socs[fullest]), weakest, fullest),
    )


def slept(group: Group, duration_s: float) -> Group:
    """Return the group after `duration_s` seconds asleep, in which the cells may have been balanced."""
    return group._replace(
        channels=checks.after_sleep(group.channels),
        cells=filters.drifted(group.cells, duration_s, 0.0, excess_soc(group)),
        leaks=group.leaks and waited(group.leaks, duration_s),
        awake_s=0.0,
    )


def _full_socs(cells: Differences) -> Floats:
    """Return the mean SOC at which each cell is full."""
    return 1.0 - cells.mean[:, BALANCE] / (1.0 + cells.mean[:, FADE])


def excess_soc(group: Group) -> Floats:
    """Return the charge to bleed from each cell, as a share of the mean cell's capacity.

    A pack delivers most if its cells are full together. Only what is beyond doubt is bled.
    """
    full_socs, doubt = _full_socs(group.cells), np.sqrt(filters.soc_variance(group.cells.covariance, 1.0))
    excess = np.maximum((full_socs - doubt).max() - (full_socs + doubt), 0.0)
    return np.where(group.channels.state == checks.SOUND, excess, 0.0)


def has_failed(group: Group) -> bool:
    """Return whether a channel has failed. Of each cell's channels, one that is unwired has."""
    state = group.channels.state
    return bool(((state != checks.SOUND) if group.leaks else (state >= checks.DROPPED)).any())


def member(group: Group, now: CellState, index: int) -> CellState:
    """Return the state of one cell, with a resistance that errs high."""
    x, p = group.cells.mean[index], group.cells.covariance[index]
    apart = float(filters.soc_difference(x, now.soc))
    return now._replace(
        soc=now.soc + apart,
        soc_std=math.sqrt(
            now.soc_std**2 + filters.soc_variance(p, now.soc) + (DIFFERENCE_DOUBT * apart) ** 2
        ),
        soh=now.soh / (1.0 + float(x[FADE])),
        resistance_factor=now.resistance_factor * float(_resistances(group)[index]),
    )


def _resistances(group: Group) -> Floats:
    """Return each cell's resistance over the mean cell's, plus half a deviation."""
    x, p, resistance = group.cells.mean, group.cells.covariance, filters.RESISTANCE
    variance = p[:, FADE, FADE] + 2.0 * p[:, FADE, resistance] + p[:, resistance, resistance]
    factor = 1.0 + x[:, FADE] + x[:, resistance] + np.sqrt(np.maximum(variance, 0.0)) / 2.0
    return np.maximum(factor if group.leaks else factor + np.maximum(x[:, CHANNEL], 0.0), 0.25)


def limiting(group: Group, sign: float, limit_v: float) -> tuple[int, int]:
    """Return the cell that ends a discharge (`sign` 1) or a charge (-1), and that which ends a pulse."""
    room_v = sign * (group.mean_v + group.cells.apart_v - limit_v)
    return group.ends.weakest if sign > 0.0 else group.ends.fullest, int(
        np.argmin(room_v / _resistances(group))
    )
