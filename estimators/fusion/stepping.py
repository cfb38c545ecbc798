"""What `fusion` does with each sample: screen it, count it, and add it to the window. See `fusion.c`.

The functions here change the state that they are given, but never an array in it.
"""

import copy
import math

import numpy as np

from ...core.documents import Floats
from . import constants as c
from .bank import CAPACITY_FADE, OFFSET, Observation, Prior, terms_of
from .cell_state import CellState
from .filter import FilterState, Habits, Reading, acquire, close_window, combine
from .map import (
    HYSTERESIS,
    LAG_100_S,
    LAGGED,
    LAGS,
    LOAD,
    SAME_READING,
    SOFT_LAGGED,
    SOFT_LOAD,
    WINDOW_S,
    VoltageMap,
    soften,
)
from .polarisation import Polarisation, load_terms, loaded, retention
from .screening import Verdict


def start(cell: VoltageMap, spreads: Floats, now: Reading, initial_soc: float | None) -> FilterState:
    """Return the state after the first sample. `spreads` are those of the offset, capacity and resistance."""
    in_training = np.array([0.0, 0.0, 2.0 * cell.soc_per_charge_std, 0.0]) ** 2
    wide = np.array([0.0, *spreads]) ** 2
    narrow = np.array([0.0, c.NO_OFFSET_STD, c.SAME_CAPACITY_STD, c.SAME_RESISTANCE_STD]) ** 2
    prior = Prior(
        np.array([0.0, 0.0, c.AGED_FADE, 0.0]), wide + in_training, np.zeros(4), narrow + in_training
    )
    return acquire(cell, prior, Habits(), now, initial_soc)


def resume(
    cell: VoltageMap, state: FilterState, soh: float, resistance_factor: float, offset: float
) -> FilterState:
    """Return the state with what an earlier simulation learned. What is unknown is NaN."""
    state, prior = _own(state), state.prior
    given = np.array([math.nan, offset, 1.0 / soh - cell.soc_per_charge, resistance_factor - 1.0])
    known, mean, variance = ~np.isnan(given), state.bank.mean.copy(), prior.known_variance.copy()
    mean[:, np.flatnonzero(known)] = given[known]
    if known[CAPACITY_FADE]:
        variance[CAPACITY_FADE] = c.SAME_CAPACITY_STD**2
    state.bank = state.bank._replace(mean=mean)
    state.prior = Prior(
        np.where(known, given, prior.mean), prior.variance, np.where(known, given, 0.0), variance
    )
    combine(cell, state)
    return state


def cell_state(cell: VoltageMap, state: FilterState) -> CellState:
    """Return the best estimate of the cell."""
    sums = state.sums
    soc, offset, fade, resistance = state.best.tolist()
    soc_per_charge = max(cell.soc_per_charge + fade, cell.soc_per_charge / 4.0)
    variance = (
        c.STD_GAIN**2 * (1.0 + state.squared_misfit / 2.0) * state.soc_variance
        + sums.count_variance
        + (c.MIN_STD_GAIN * min(cell.relative_error, 0.1)) ** 2
        + (c.NOVEL_STD * min(state.novelty, 1.0)) ** 2
        + cell.label_std**2
    )
    own = load_terms(cell, state.lags, state.load)
    seen = Observation(
        cell.isotherm(state.temperature_c), own, state.kept, state.hysteresis, state.hysteresis_kept
    )
    terms = terms_of(state.likeliest(), seen)[0][0]
    return CellState(
        soc - soc_per_charge * (sums.charge - offset * sums.on_h),
        min(math.sqrt(variance), 0.5),
        1.0 / soc_per_charge,
        max(1.0 + resistance, 0.25),
        offset,
        state.load - offset,
        state.temperature_c,
        Polarisation(terms[LAGGED : LAGGED + LAGS], terms[SOFT_LAGGED : SOFT_LAGGED + LAGS], state.lags.heat),
        float(terms[HYSTERESIS]),
        0,
        state.rejected,
    )


def _own(state: FilterState) -> FilterState:
    """Return a copy whose fields can be assigned without changing `state`."""
    state = copy.copy(state)
    state.sums, state.screen = copy.copy(state.sums), copy.copy(state.screen)
    return state


def advance(
    cell: VoltageMap, state: FilterState, now: Reading, duration_s: float, blind: bool
) -> FilterState:
    """Return the state after a sample.

    A `blind` sample has a usable current only. If that is lost too, it arrives as 0.
    """
    state = _own(state)
    kept, load, is_lost = retention(duration_s), now.load, blind and now.load == 0.0
    if duration_s > c.GAP_S:
        state = _begin_gap(cell, state, duration_s)
    screen, sums = state.screen, state.sums
    if is_lost:
        load = _allow_for_lost_current(state, duration_s)
    else:
        state.uncounted = 0.0
    lags = loaded(cell, state.lags, load, kept)
    terms = load_terms(cell, lags, load)
    if blind:
        verdict, screen.has_reference = Verdict.UNUSED, False
    else:
        _allow_for_held_reading(cell, state, now, duration_s)
        verdict = screen.judge(load, now.voltage_v, float(screen.gains_v @ terms), duration_s)
        state.temperature_c = now.temperature_c
        state.settled_s = min(state.settled_s + duration_s, 2.0 * c.LONG_WINDOW_S)
    if verdict is Verdict.PENDING:
        load = float(screen.good_terms[LOAD])
        lags = loaded(cell, state.lags, load, kept)
    elif screen.pending:
        lags = _recount(cell, state, lags, load)
        terms = load_terms(cell, lags, load)
    _pass_time(state, lags, kept, duration_s)
    # A current of exactly 0 comes from a sensor that is off, and so has no offset.
    if not is_lost and abs(load) > SAME_READING:
        hours = duration_s / 3600.0
        sums.charge += load * hours
        sums.moved += abs(load) * hours
        sums.on_h += hours
        screen.moved += load * hours
    if verdict is Verdict.SOUND:
        _take(state, terms, now.voltage_v, duration_s)
    rejected = blind or screen.rejected
    if sums.elapsed_s >= 0.999 * _window_length_s(state):
        state = close_window(cell, state, now if verdict is Verdict.SOUND else None)
    state.load, state.rejected = load, rejected
    return state


def sleep(cell: VoltageMap, state: FilterState, duration_s: float) -> FilterState:
    """Return the state after a sleep: the polarisation relaxes, and the hysteresis stays."""
    state, kept = _begin_gap(cell, _own(state), duration_s), retention(duration_s)
    # The lags hold measured loads, from which each filter takes the offset away.
    _pass_time(state, loaded(cell, state.lags, float(state.best[OFFSET]), kept), kept, duration_s)
    return close_window(cell, state)


def _begin_gap(cell: VoltageMap, state: FilterState, duration_s: float) -> FilterState:
    """Begin a time in which nobody watched the cell."""
    if state.sums.elapsed_s > 0.0:
        state = close_window(cell, state)
    state.sums.count_variance = (c.DRAIN_STD * duration_s / 86400.0) ** 2
    state.screen.has_reference, state.screen.pending, state.screen.proven = False, (), False
    if duration_s > c.MAX_AGE_S:
        state.settled_s, state.was_away = 0.0, True
    return state


def _allow_for_lost_current(state: FilterState, duration_s: float) -> float:
    """Return the load to feed the lags with. A current that is lost has probably gone on much as before."""
    load, missed = float(state.lags.load[LAG_100_S]), state.uncounted
    possible = (abs(load) + math.sqrt(state.screen.step_variance)) * min(duration_s, c.MAX_AGE_S) / 3600.0
    state.uncounted = min(missed + possible, 1.0)
    state.sums.count_variance += state.uncounted**2 - missed**2
    if state.uncounted > c.MIN_REACH:
        state.settled_s = 0.0
    return load


def _allow_for_held_reading(cell: VoltageMap, state: FilterState, now: Reading, duration_s: float) -> None:
    """While a reading was held, the true current moved by about as much as the reading now does."""
    screen = state.screen
    error = c.HOLD_SHARE * (now.load - screen.last_load)
    error *= screen.note_repeats(now.load, now.voltage_v, duration_s)
    gain_v = float(screen.gains_v[LOAD] + screen.gains_v[SOFT_LOAD] / cell.soft_knee)
    state.sums.count_variance += (error / 3600.0) ** 2
    state.sums.hold_variance += (gain_v * error / WINDOW_S) ** 2


def _recount(cell: VoltageMap, state: FilterState, lags: Polarisation, load: float) -> Polarisation:
    """Put back the load that the pending samples turn out to have had."""
    good_load, added = float(state.screen.good_terms[LOAD]), state.screen.settle(load)
    added_soft = soften(good_load + added, cell.soft_knee) - soften(good_load, cell.soft_knee)
    state.sums.charge += added * state.screen.period_s / 3600.0
    taken = 1.0 - retention(state.screen.period_s)
    return lags._replace(load=lags.load + taken * added, soft=lags.soft + taken * added_soft)


def _pass_time(state: FilterState, lags: Polarisation, kept: Floats, duration_s: float) -> None:
    state.lags, state.kept = lags, np.where(state.kept > c.FORGOTTEN, state.kept * kept, 0.0)
    state.sums.elapsed_s += duration_s


def _take(state: FilterState, terms: Floats, voltage_v: float, duration_s: float) -> None:
    screen, sums = state.screen, state.sums
    drop_v = float(screen.gains_v @ terms)
    sums.terms, sums.kept = sums.terms + duration_s * terms, sums.kept + duration_s * state.kept
    sums.samples += 1
    sums.sound_s += duration_s
    sums.voltage_v += duration_s * voltage_v
    sums.charge_then += duration_s * sums.charge
    sums.squared_load += duration_s * float(terms[LOAD]) ** 2
    if screen.has_reference:
        sums.change_v += drop_v - screen.good_drop_v
    screen.good_terms, screen.good_v, screen.good_drop_v = terms, voltage_v, drop_v
    screen.moved, screen.has_reference = 0.0, True


def _window_length_s(state: FilterState) -> float:
    is_quiet = state.sums.moved < c.WINDOW_SOC and state.age_s > c.LONG_WINDOW_S
    longest_s = c.LONG_WINDOW_S if is_quiet else WINDOW_S
    return min(max(state.settled_s - state.sums.elapsed_s, c.FIRST_WINDOW_S), longest_s)
