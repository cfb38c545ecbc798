"""The update of the bank by a window, and a fresh start. `fusion_updating.h` is its twin.

A window is closed at once, and the filters then take it in a few at each sample. So no step is long.
"""

import numpy as np

from ....core.documents import Floats
from .. import constants as c
from ..map import LAG_600_S, LAG_3000_S, LAGS, LOAD, REST_C_RATE, TIME_CONSTANTS_S, WINDOW_S, VoltageMap
from ..polarisation import RELAXED, load_terms
from .averaging import Window, longer_rest
from .bank import Beliefs, combine, weigh_hypotheses
from .diagnosis import VOLTAGE, Diagnosis
from .kalman import (
    CAPACITY_FADE,
    CELL_STATES,
    HYSTERESIS_STATE,
    LASTING,
    OFFSET,
    SOC,
    Filters,
    Prior,
    correct,
    joined,
    likelihood,
    predict,
)
from .measurement import Observation, measure
from .screening import Screen
from .start import DRIVEN, STEADY, first_filters
from .state import FilterState, Reading, Update, aim_screen, counted_soc, soc_per_charge_of


def acquire(
    cell: VoltageMap,
    given: Beliefs,
    first: Beliefs,
    screen: Screen,
    sensors: Diagnosis,
    now: Reading,
    initial_soc: float | None,
) -> FilterState:
    """Return the state after one sample, which is then the first window. The filters begin from `first`."""
    screen.forget_reference()
    screen.lags, screen.last_load, screen.last_v = RELAXED, now.load, now.voltage_v
    screen.good_terms, sums = load_terms(cell, RELAXED, now.load), Window()
    sums.add_sound(screen.good_terms, np.ones(LAGS), now.voltage_v, 1.0, 0.0)
    error_v = c.MIN_SHIFT_V if now.lost else c.NOISE_V
    noise_variance = screen.noise_variance / 2.0 + (now.voltage_v if now.lost & VOLTAGE else error_v) ** 2
    seen = sums.observation(cell, now.temperature_c, noise_variance, cell.soc_per_charge)
    bank = combine(first_filters(cell.isotherm(now.temperature_c), first, seen, initial_soc), 0.0)
    state = FilterState(
        given=given,
        bank=bank,
        closed=Update(sums.transition(cell, 0.0)[0], seen, 0.0, len(bank.filters.mean)),
        trusted=bank.merged(),
        candidate=bank.merged(),
        sensors=sensors,
        temperature_c=now.temperature_c,
        lost=now.lost,
        screen=screen,
        load=now.load,
        first_load=now.load,
        novelty=seen.novelty,
    )
    aim_screen(cell, state)
    return state


def reacquire(cell: VoltageMap, before: FilterState, voltage_v: float) -> FilterState:
    """Start afresh. After a time unwatched, keep most of what was known of the offset and the cell's age."""
    watched = not before.unchecked and before.settled_s >= c.LONG_WINDOW_S
    given = first = before.given
    if not watched and not before.is_implausible:
        known, own = before.trusted, np.arange(OFFSET, CELL_STATES)
        mean, variance = given.wide.mean.copy(), given.wide.variance.copy()
        mean[own] += c.AGE_KEPT * (known.mean[0, own] - mean[own])
        variance[own] += c.AGE_KEPT**2 * (known.covariance[0, own, own] - variance[own])
        first = given._replace(wide=Prior(mean, variance), known=known.best[0])
        given = given._replace(known=np.append(given.known[:CAPACITY_FADE], known.best[0, CAPACITY_FADE:]))
    before.sensors.shift.failed, now = 0, Reading(before.load, voltage_v, before.temperature_c, before.lost)
    state = acquire(cell, given, first, before.screen, before.sensors, now, None)
    state.resting, state.doubt, state.rejected = before.resting, before.doubt, before.rejected
    if not before.unchecked:  # One start may have met a bad sample, but many in a row show a fault.
        state.doubt = min(state.doubt + c.FAULT_STD / 2.0, c.EMPTY_SOC)
    # The SOC of a cell that was watched cannot jump, so either the count or the voltage is wrong.
    if watched:
        state.doubt = max(state.doubt, abs(float(state.bank.best[SOC] - before.bank.best[SOC])), c.FAULT_STD)
    return state


def close_window(cell: VoltageMap, state: FilterState) -> None:
    """Begin an update with the window's F, Q and means."""
    sums, bank, given, seen, steady = state.sums, state.bank, state.given, None, False
    step, side = sums.transition(cell, state.misfit_stds)
    mean = given.wide.mean.copy()
    mean[HYSTERESIS_STATE] = side
    state.given = given._replace(wide=given.wide._replace(mean=mean))
    if sums.sound.duration_s > 0.0:
        noise_variance = state.screen.noise_variance / 2.0
        seen = sums.observation(cell, state.temperature_c, noise_variance, soc_per_charge_of(cell, bank))
        change = (sums.sound.load - state.first_load) ** 2 + sums.sound.load_variance
        steady = change < (c.ERROR_SHARE * REST_C_RATE) ** 2 * (1.0 + state.first_load**2)
        if sums.on_h > 0.0:
            state.resting = longer_rest(state.resting, sums.sound, float(given.known_variance[OFFSET]))
            if state.resting.duration_s >= max(given.longest_rest.duration_s, 1.0):
                state.given = state.given._replace(longest_rest=state.resting)
    moving = sums.moved > c.MEDIUM_SOC / 2.0 or state.age_s < c.LONG_WINDOW_S
    state.closed = Update(step, seen, sums.elapsed_s, len(bank.filters.mean), moving, steady)
    # Until the update is done, the outputs come from the count.
    best = np.append(counted_soc(cell, state), bank.best[OFFSET:])
    state.bank = bank._replace(best=best, soc_variance=bank.soc_variance + sums.count_variance)
    kept_back = predict(cell, joined(state.trusted, state.candidate), state.given.wide, step)
    state.trusted, state.candidate = kept_back.rows([0]), kept_back.rows([1])
    state.age_s = min(state.age_s + sums.elapsed_s, 2.0 * float(TIME_CONSTANTS_S[LAG_3000_S]))
    state.sums = Window()


def continue_update(cell: VoltageMap, state: FilterState) -> bool:
    """Update the next few filters. After the last, return whether the bank must start afresh."""
    filters, waiting = state.bank.filters, state.closed.waiting
    first = len(filters.mean) - waiting
    last = first + min(waiting, c.FILTERS_A_SAMPLE)
    updated = _updated(cell, state, filters.rows(slice(first, last)))
    filters = joined(filters.rows(slice(first)), updated, filters.rows(slice(last, None)))
    state.closed = state.closed._replace(waiting=waiting - (last - first))
    if state.closed.waiting:
        state.bank = state.bank._replace(filters=filters)
        return False
    state.bank, seen = combine(filters, state.age_s), state.closed.seen
    lost = seen is not None and _review_fit(state, seen)
    aim_screen(cell, state)
    return bool(lost or abs(state.bank.best[SOC] - 0.5) > 0.5 + c.EMPTY_SOC or state.bank.soc_variance > 1.0)


def _updated(cell: VoltageMap, state: FilterState, filters: Filters) -> Filters:
    closed, chance = state.closed, filters.chance
    filters = predict(cell, filters, state.given.wide, closed.step)
    if seen := closed.seen:
        expected = measure(cell.isotherm(seen.temperature_c), filters, seen)
        filters, found = correct(filters, expected, seen.voltage_v)
        # A rest repeats one measurement, so only a voltage that misses may change the chances then.
        fit = likelihood(found.innovation_stds**2, found.variance if closed.moving else 1.0)
        filters = filters._replace(weight=filters.weight * fit * _odds_of_origins(state, filters.origin))
        state.closed = closed._replace(
            chance=closed.chance + float(chance.sum()),
            innovation_stds=closed.innovation_stds + float(chance @ found.innovation_stds),
            misfit_stds=closed.misfit_stds + float(chance @ found.misfit_stds),
        )
    filters = weigh_hypotheses(filters, state.given)
    if closed.elapsed_s == 0.0:  # The first sample is in the chances already.
        return filters._replace(weight=chance / filters.evidence)
    return filters


def _odds_of_origins(state: FilterState, origin: np.ndarray) -> Floats | float:
    """A load that stays through the first minute as it was at the start had probably been so before."""
    if state.age_s > c.LONG_WINDOW_S:
        return 1.0
    if not state.closed.steady:
        return np.where(origin == STEADY, 1.0 / c.LIKELY_ODDS**2, 1.0)
    held = (origin == STEADY) | ((origin != DRIVEN) & (abs(state.first_load) <= REST_C_RATE))
    return np.where(held & (state.age_s > WINDOW_S + c.FIRST_WINDOW_S), c.LIKELY_ODDS, 1.0)


def _review_fit(state: FilterState, seen: Observation) -> bool:
    """Follow how well the voltage fits, and return whether it no longer does."""
    closed, sensors, elapsed_s = state.closed, state.sensors, state.closed.elapsed_s
    misfit = min(max(closed.misfit_stds / closed.chance, -2.0 * c.GATE_STDS), 2.0 * c.GATE_STDS)
    memory_s = max(min(state.settled_s, c.LONG_WINDOW_S), elapsed_s, c.FIRST_WINDOW_S)
    slow_share = min(elapsed_s / float(TIME_CONSTANTS_S[LAG_600_S]), 1.0)
    state.misfit_stds += elapsed_s / memory_s * (misfit - state.misfit_stds)
    state.squared_misfit += slow_share * (misfit**2 - state.squared_misfit)
    state.novelty += min(elapsed_s / c.LONG_WINDOW_S, 1.0) * (seen.novelty - state.novelty)
    # A fresh start fits even a wrong voltage at first, so its doubt fades slower than any error of the map.
    state.doubt *= float(closed.step.kept[LASTING]) ** 0.25
    # After a time unwatched one window is enough. A load that begins is where the map errs most.
    state.unchecked &= bool(
        abs(misfit) > c.GATE_STDS / 2.0 * (1.0 + abs(seen.terms[LOAD])) and seen.novelty < 1.0
    )

    state.candidate_s = min(state.candidate_s + elapsed_s, float(TIME_CONSTANTS_S[LAG_3000_S]))
    surprised = abs(closed.innovation_stds / closed.chance) > c.GATE_STDS
    suspected = surprised or abs(sensors.shift.level_v) > c.MIN_SHIFT_V or sensors.response.votes
    if not suspected and state.candidate_s >= min(c.LONG_WINDOW_S, state.age_s) / 2.0:
        state.trusted, state.candidate, state.candidate_s = state.candidate, state.bank.merged(), 0.0
    return (state.unchecked or abs(state.misfit_stds) > c.GATE_STDS) and seen.novelty < 1.0
