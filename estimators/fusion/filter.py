"""The state of `fusion`, and its update at the end of each window. `fusion_filter.h` is its twin.

The functions here change the state that they are given, but never an array in it.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.documents import Floats
from . import constants as c
from .bank import (
    CAPACITY_FADE,
    CELL_STATES,
    FAST,
    LASTING,
    MEDIUM,
    OFFSET,
    RESISTANCE,
    SOC,
    STATES,
    Bank,
    Observation,
    Prior,
    correct,
    count,
    forget,
    weigh_hypotheses,
)
from .map import (
    LAG_20_S,
    LAG_100_S,
    LAG_3000_S,
    LAGGED,
    LAGS,
    LOAD,
    LOAD_TERMS,
    REST_C_RATE,
    TIME_CONSTANTS_S,
    WINDOW_S,
    Isotherm,
    VoltageMap,
)
from .polarisation import RELAXED, Polarisation, load_terms
from .screening import Screen
from .start import DRIVEN, STEADY, first_filters


@dataclass
class Window:
    """Sums since the last update: over all samples, and from `sound_s` on over the sound ones by time."""

    elapsed_s: float = 0.0
    #: The net charge and the charge moved either way, as shares of the nominal capacity.
    charge: float = 0.0
    moved: float = 0.0
    #: The hours for which the current sensor was on, and so had its offset.
    on_h: float = 0.0
    count_variance: float = 0.0
    hold_variance: float = 0.0
    sound_s: float = 0.0
    samples: int = 0
    terms: Floats = field(default_factory=lambda: np.zeros(LOAD_TERMS))
    kept: Floats = field(default_factory=lambda: np.zeros(LAGS))
    voltage_v: float = 0.0
    charge_then: float = 0.0
    squared_load: float = 0.0
    change_v: float = 0.0


class Rest(NamedTuple):
    """A stretch of small, steady current."""

    duration_s: float = 0.0
    load: float = 0.0
    variance: float = 0.0


class Habits(NamedTuple):
    """What has been seen of the car's use. It outlasts a fresh start of the filters."""

    rest: Rest = Rest()
    longest_rest_s: float = 0.0


@dataclass
class FilterState:
    """All that `fusion` remembers."""

    bank: Bank
    prior: Prior
    habits: Habits
    screen: Screen
    first_load: float
    temperature_c: float
    novelty: float
    sums: Window = field(default_factory=Window)
    #: The mean of the filters' `best`, and the variance of SOC over all of them.
    best: Floats = field(default_factory=lambda: np.zeros(CELL_STATES))
    soc_variance: float = 0.0
    #: The map's recent error in standard deviations, and its mean square.
    misfit: float = 0.0
    squared_misfit: float = 1.0
    #: What the loads since the start have built up, and the shares of the history before it that are left.
    lags: Polarisation = RELAXED
    hysteresis: float = 0.0
    kept: Floats = field(default_factory=lambda: np.ones(LAGS))
    hysteresis_kept: float = 1.0
    #: The time since the start, and that since the last event after which the SOC may be far off.
    age_s: float = 0.0
    settled_s: float = 0.0
    was_away: bool = False
    misled: bool = False
    #: The SOC that may have gone uncounted since the current was last seen.
    uncounted: float = 0.0
    load: float = 0.0
    rejected: bool = False

    def likeliest(self) -> Bank:
        """Return the likeliest filter, as a bank of one."""
        return self.bank.rows([int(np.argmax(self.bank.weight * self.bank.evidence))])


class Reading(NamedTuple):
    """One sample of a cell."""

    load: float
    voltage_v: float
    temperature_c: float


def acquire(
    cell: VoltageMap, prior: Prior, habits: Habits, now: Reading, initial_soc: float | None
) -> FilterState:
    """Return the state after one sample."""
    terms, novelty = load_terms(cell, RELAXED, now.load), _novelty(cell, now)
    curves = cell.isotherm(now.temperature_c)
    seen = Observation(curves, terms, np.ones(LAGS), 0.0, 1.0, now.voltage_v, c.FIRST_NOISE_V**2, novelty)
    screen = Screen(terms, now.voltage_v, now.load, now.voltage_v, cell.usual_load**2)
    state = FilterState(
        first_filters(prior, seen, initial_soc), prior, habits, screen, now.load, now.temperature_c, novelty
    )
    state.load = now.load
    combine(cell, state)
    _aim_screen(state, curves)
    return state


def close_window(cell: VoltageMap, state: FilterState, sound: Reading | None = None) -> FilterState:
    """Return the state with its filters updated. If they are lost, they start afresh from `sound`."""
    curves = cell.isotherm(state.temperature_c)
    _count_window(cell, state)
    noise_v = math.sqrt(state.screen.noise_variance)
    lost = state.sums.sound_s > 0.0 and noise_v <= c.MAX_NOISE_V and _measure_window(state, curves)
    combine(cell, state)
    state.sums = Window()
    # Filters that were started from a broken voltage are started again once it is sound.
    state.misled |= noise_v > c.MAX_NOISE_V and state.age_s < 2.0 * c.LONG_WINDOW_S
    lost |= state.misled and noise_v < c.MAX_NOISE_V / 4.0
    adrift = abs(state.best[SOC] - 0.5) > 0.7 or state.soc_variance > 0.5 or _has_grown(state)
    if sound is not None and (lost or adrift):
        return _reacquire(cell, state, sound)
    _aim_screen(state, curves)
    return state


def combine(cell: VoltageMap, state: FilterState) -> None:
    """Weigh the filters, drop those that are ruled out or repeat a neighbour, and take their mean."""
    bank = weigh_hypotheses(state.bank, state.prior, cell)
    shares = bank.weight * bank.evidence / (bank.weight @ bank.evidence)
    kept: list[int] = []
    chances: list[float] = []
    for row, chance in enumerate(shares.tolist()):
        if chance < c.MIN_CHANCE:
            continue
        if kept and _repeats(bank, kept[-1], row, state.age_s):
            kept[-1] = row if chance > chances[-1] else kept[-1]
            chances[-1] += chance
        else:
            kept.append(row)
            chances.append(chance)
    bank, shares = bank.rows(kept), np.array(chances) / sum(chances)
    state.bank, state.best = bank._replace(weight=shares / bank.evidence), shares @ bank.best
    state.soc_variance = float(shares @ (bank.soc_variance + (bank.best[:, SOC] - state.best[SOC]) ** 2))


def _repeats(bank: Bank, earlier: int, row: int, age_s: float) -> bool:
    """Return whether two filters agree on the SOC, and their histories no longer differ much."""
    needed_s = TIME_CONSTANTS_S[LAG_100_S if bank.origin[earlier] == bank.origin[row] else LAG_3000_S]
    apart = bank.best[row, SOC] - bank.best[earlier, SOC]
    return bool(age_s > needed_s and apart**2 < c.MERGING_STDS**2 * bank.soc_variance[earlier])


def _novelty(cell: VoltageMap, now: Reading) -> float:
    low, high = cell.ranges
    return min(float((np.maximum(np.maximum(low - now, now - high), 0.0) / c.NOVELTY_SCALES).sum()), 20.0)


def _aim_screen(state: FilterState, curves: Isotherm) -> None:
    screen, soc = state.screen, state.best[SOC]
    screen.gains_v = (1.0 + state.best[RESISTANCE]) * curves.columns_at(soc)[:LOAD_TERMS]
    below_v, above_v = curves.ocv_at(np.array([soc - c.MIN_REACH, soc + c.MIN_REACH])).tolist()
    screen.slope_v = (above_v - below_v) / (2.0 * c.MIN_REACH)
    screen.good_drop_v = float(screen.gains_v @ screen.good_terms)


def _has_grown(state: FilterState) -> bool:
    """Return whether the filters explain the voltage by a capacity that no cell could have."""
    return bool(state.best[CAPACITY_FADE] < -3.0 * math.sqrt(state.prior.variance[CAPACITY_FADE]))


def _reacquire(cell: VoltageMap, before: FilterState, now: Reading) -> FilterState:
    """Start afresh, and keep the sensor's noise and most of what was known of the cell's age."""
    state = acquire(cell, before.prior, before.habits, now, None)
    state.screen.noise_variance = before.screen.noise_variance
    known, age, kept = (
        before.likeliest(),
        [CAPACITY_FADE, RESISTANCE],
        0.0 if before.misled or _has_grown(before) else c.AGE_KEPT,
    )
    mean, covariance = state.bank.mean.copy(), state.bank.covariance.copy()
    mean[:, age] += kept * (known.mean[:, age] - mean[:, age])
    covariance[:, age, age] += kept**2 * (known.covariance[:, age, age] - covariance[:, age, age])
    state.bank = state.bank._replace(mean=mean, covariance=covariance)
    combine(cell, state)
    return state


def _count_window(cell: VoltageMap, state: FilterState) -> None:
    sums, spans = state.sums, np.zeros(STATES)
    spans[[OFFSET, CAPACITY_FADE, RESISTANCE]] = (
        sums.elapsed_s / c.OFFSET_S,
        sums.moved / c.FADE_SOC,
        sums.moved / c.RESISTANCE_SOC,
    )
    spans[FAST] = sums.elapsed_s / c.FAST_S
    spans[MEDIUM] = sums.elapsed_s / c.MEDIUM_S + sums.moved / c.MEDIUM_SOC
    spans[LASTING] = sums.elapsed_s / c.LASTING_S + sums.moved / c.LASTING_SOC
    spans[FAST:] = np.minimum(spans[FAST:], 20.0)
    bank = count(
        state.bank, cell, sums.charge, sums.on_h, sums.count_variance + c.COUNTING_STD**2 * sums.on_h
    )
    state.bank = forget(bank, state.prior, np.exp(-spans))
    state.age_s = min(state.age_s + sums.elapsed_s, c.MAX_AGE_S)


def _note_rest(state: FilterState, load: float, variance: float, duration_s: float, period_s: float) -> None:
    """A car at rest draws no current, so what the sensor reads in the longest rest is probably its offset."""
    rest = state.habits.rest
    if abs(load) > REST_C_RATE or variance > c.STEADY_LOAD_STD**2:
        state.habits = state.habits._replace(rest=Rest())
        return
    if (load - rest.load) ** 2 > c.NO_OFFSET_STD**2 + c.GATE_STDS**2 * variance * period_s / duration_s:
        rest = Rest()
    total_s = min(rest.duration_s + duration_s, c.MAX_AGE_S)
    share = duration_s / total_s
    rest = Rest(
        total_s, rest.load + share * (load - rest.load), rest.variance + share * (variance - rest.variance)
    )
    if total_s >= state.habits.longest_rest_s:
        state.prior = state.prior._replace(
            rest_load=rest.load,
            rest_variance=rest.variance * period_s / total_s,
            rest_odds=c.REST_OFFSET_ODDS * total_s / (total_s + c.REST_OFFSET_S),
        )
    state.habits = state.habits._replace(rest=rest, longest_rest_s=max(total_s, state.habits.longest_rest_s))


def _observe(state: FilterState, curves: Isotherm) -> tuple[Observation, float]:
    """Return the window's means and the variance of its load. The hysteresis and habits move on with them."""
    cell, sums = curves.cell, state.sums
    elapsed_s, sound_s = min(sums.elapsed_s, c.MAX_AGE_S), min(sums.sound_s, c.MAX_AGE_S)
    terms, squared_load, period_s = (
        sums.terms / sums.sound_s,
        sums.squared_load / sums.sound_s,
        sums.sound_s / sums.samples,
    )
    load, voltage_v = float(terms[LOAD]), sums.voltage_v / sums.sound_s
    # A lagged load drives the hysteresis, as short pulses of charge in a drive hardly turn it.
    drive = float(terms[LAGGED + LAG_20_S] - (state.best[OFFSET] if sums.on_h > 0.0 else 0.0))
    kept = math.exp(-abs(drive) * elapsed_s / (3600.0 * cell.hysteresis_swing))
    state.hysteresis += (1.0 - kept) * ((1.0 if drive > 0.0 else -1.0) - state.hysteresis)
    state.hysteresis_kept *= kept if state.hysteresis_kept > c.FORGOTTEN else 0.0
    seen = Observation(
        curves,
        terms,
        sums.kept / sums.sound_s,
        state.hysteresis,
        state.hysteresis_kept,
        voltage_v,
        state.screen.noise_variance / (2.0 * sums.samples) + sums.hold_variance,
        _novelty(cell, Reading(load, voltage_v, state.temperature_c)),
        sums.change_v / sums.sound_s,
        (cell.soc_per_charge + state.best[CAPACITY_FADE]) * (sums.charge - sums.charge_then / sums.sound_s),
    )
    load_variance = max(squared_load - load**2, 0.0)
    if sums.on_h > 0.0:
        _note_rest(state, load, load_variance, sound_s, period_s)
    return seen, load_variance


def _measure_window(state: FilterState, curves: Isotherm) -> bool:
    """Update the filters with the window's means, and return whether the voltage no longer fits them."""
    elapsed_s, first_load = state.sums.elapsed_s, state.first_load
    seen, load_variance = _observe(state, curves)
    chances = state.bank.weight * state.bank.evidence
    bank, misfits = correct(state.bank, seen)
    if state.age_s <= c.LONG_WINDOW_S:
        # A load that stays as it was at the start had probably been so before.
        change = (seen.terms[LOAD] - first_load) ** 2 + load_variance
        if change >= c.STEADY_LOAD_STD**2 * (1.0 + first_load**2):
            bank = bank._replace(weight=bank.weight / np.where(bank.origin == STEADY, c.STEADY_GAIN**2, 1.0))
        elif state.age_s > WINDOW_S + c.FIRST_WINDOW_S:
            held = (bank.origin == STEADY) | ((bank.origin != DRIVEN) & (abs(first_load) <= REST_C_RATE))
            bank = bank._replace(weight=bank.weight * np.where(held, c.STEADY_GAIN, 1.0))
    state.bank = bank
    misfit = min(max(float(chances @ misfits / chances.sum()), -2.0 * c.LOST_STDS), 2.0 * c.LOST_STDS)
    memory_s = max(min(state.settled_s, c.LONG_WINDOW_S), elapsed_s)
    state.misfit += elapsed_s / memory_s * (misfit - state.misfit)
    state.squared_misfit += min(elapsed_s / c.MISFIT_S, 1.0) * (misfit**2 - state.squared_misfit)
    state.novelty += min(elapsed_s / c.LONG_WINDOW_S, 1.0) * (seen.novelty - state.novelty)
    changed = state.was_away and abs(misfit) > c.WAKE_STDS * (1.0 + abs(seen.terms[LOAD]))
    state.was_away = False
    return (changed or abs(state.misfit) > c.LOST_STDS) and seen.novelty < 1.0
