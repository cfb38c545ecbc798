"""What the filter does with each sample: check it, count it, and add it to the window.

`fusion_stepping.h` is its twin, and `filter/kalman.py` gives the equations. The public functions leave the
state that they are given as it is.
"""

import numpy as np

from ...core.documents import Floats
from . import constants as c
from .cell_state import fade_of
from .filter.averaging import SoundSums
from .filter.bank import Beliefs, combine
from .filter.degraded import doubt_count, follow_voltage, roll_back
from .filter.diagnosis import CURRENT, TEMPERATURE, VOLTAGE, Diagnosis
from .filter.kalman import (
    CAPACITY_FADE,
    CELL_STATES,
    HYSTERESIS_STATE,
    OFFSET,
    RESISTANCE,
    SKEW,
    STATES,
    Prior,
)
from .filter.screening import Screen, Verdict, quick_gain_v
from .filter.state import FilterState, Reading, cell_state
from .filter.updating import acquire, close_window, continue_update, reacquire
from .map import (
    LAG_100_S,
    LAG_600_S,
    REST_C_RATE,
    SAME_READING,
    TIME_CONSTANTS_S,
    WINDOW_S,
    VoltageMap,
)
from .polarisation import loaded, retention

__all__ = ["advance", "cell_state", "resume", "sleep", "start"]


def start(cell: VoltageMap, spreads: Floats, now: Reading, initial_soc: float | None) -> FilterState:
    """Return the state after the first sample. `spreads` are those of the offset, capacity and resistance."""
    mean, variance, in_training = np.zeros(STATES), np.zeros(STATES), np.zeros(CELL_STATES)
    # A cell whose capacity is not as trained has more likely lost some.
    mean[CAPACITY_FADE], in_training[CAPACITY_FADE] = spreads[1], (2.0 * cell.soc_per_charge_std) ** 2
    variance[OFFSET:CELL_STATES], variance[HYSTERESIS_STATE], variance[SKEW:] = (
        spreads**2,
        (c.ERROR_SHARE**2) ** 2,
        1.0,
    )
    narrow = c.NARROW_SHARE**2 * variance[:CELL_STATES] + in_training
    variance[:CELL_STATES] += in_training
    given = Beliefs(Prior(mean, variance), np.zeros(CELL_STATES), narrow)
    return acquire(cell, given, given, Screen(), Diagnosis(now.temperature_c), now, initial_soc)


def resume(
    cell: VoltageMap, state: FilterState, soh: float, resistance_factor: float, offset: float
) -> FilterState:
    """Return the state with what an earlier simulation learned. What is unknown is NaN."""
    state, given, filters = state.copied(), state.given, state.bank.filters
    carried = np.array([np.nan, offset, fade_of(cell, soh), resistance_factor - 1.0])
    own = np.flatnonzero(~np.isnan(carried))
    known, prior, mean, best = (
        one.copy() for one in (given.known, given.wide.mean, filters.mean, filters.best)
    )
    known[own] = prior[own] = mean[:, own] = best[:, own] = carried[own]
    variance = given.known_variance.copy()
    if CAPACITY_FADE in own:  # This cell's own capacity does not spread as those of training did.
        variance[CAPACITY_FADE] -= (2.0 * cell.soc_per_charge_std) ** 2
    state.given = Beliefs(given.wide._replace(mean=prior), known, variance)
    state.sensors.response.usual_gain = 1.0 + float(known[RESISTANCE])
    state.bank = combine(filters._replace(mean=mean, best=best), 0.0)
    state.trusted = state.candidate = state.bank.merged()
    return state


def sleep(cell: VoltageMap, state: FilterState, duration_s: float, bled: float = 0.0) -> FilterState:
    """Return the state after a sleep: the polarisation relaxes, and the hysteresis stays.

    `bled` is the SOC that balancing may take, unseen by the sensor. It takes at most a point an hour.
    """
    state, kept = state.copied(), retention(duration_s)
    _begin_gap(state, duration_s)
    state.sums.count_variance += min(bled, c.DRAIN_STD * duration_s / 3600.0) ** 2
    # The lags hold readings, from which each filter takes the offset away.
    state.lags = state.screen.lags = loaded(cell, state.lags, float(state.bank.best[OFFSET]), kept)
    _pass_time(state, kept, duration_s)
    return state


def advance(cell: VoltageMap, state: FilterState, now: Reading, duration_s: float) -> FilterState:
    """Return the state after a sample."""
    state, kept = state.copied(), retention(duration_s)
    before = state.sensors.failed & (CURRENT | VOLTAGE)
    if duration_s > TIME_CONSTANTS_S[LAG_600_S]:
        _begin_gap(state, duration_s)
    found = _check_sample(cell, state, now, duration_s, kept)
    usable = _take_sample(cell, state, now, found, duration_s, kept)
    is_due = state.sums.elapsed_s >= 0.999 * _window_length_s(state) or (usable and state.unchecked)
    if is_due and not state.closed.waiting:
        close_window(cell, state)
    lost = state.closed.waiting > 0 and continue_update(cell, state)
    failed = state.sensors.failed & (CURRENT | VOLTAGE)
    if failed and failed != before:
        roll_back(cell, state, failed)
    elif failed != before:
        state.settled_s = 0.0
    elif lost and found.sound and not state.sensors.response.votes:
        return reacquire(cell, state, now.voltage_v)
    return state


def _begin_gap(state: FilterState, duration_s: float) -> None:
    """Begin a time in which nobody watched the cell. In a long one it may have been charged, or swapped."""
    state.sums.sound = SoundSums()
    state.sums.count_variance += (c.DRAIN_STD * duration_s / 86400.0) ** 2
    state.screen.forget_reference()
    if duration_s > TIME_CONSTANTS_S[LAG_600_S]:
        state.settled_s, state.unchecked = 0.0, True


def _pass_time(state: FilterState, kept: Floats, duration_s: float) -> None:
    state.kept = np.where(state.kept > SAME_READING, state.kept * kept, 0.0)
    state.sums.elapsed_s += duration_s


def _check_sample(
    cell: VoltageMap, state: FilterState, now: Reading, duration_s: float, kept: Floats
) -> Verdict:
    """Screen a sample, and test the sensors with it."""
    screen, sensors = state.screen, state.sensors
    watched, was_failed = screen.has_reference and not state.lost & TEMPERATURE, sensors.failed & CURRENT
    if state.lost & CURRENT:
        screen.lags = state.lags
    if now.lost & (CURRENT | VOLTAGE):
        screen.forget_reference()
        screen.lags, found = loaded(cell, screen.lags, now.load, kept), Verdict(now.load)
    else:
        found = screen.judge(cell, now.load, now.voltage_v, duration_s, kept)
    if not now.lost & TEMPERATURE:
        sensors.check_temperature(now.temperature_c, watched, found.held_s)
    if found.compared:
        unmapped = screen.near.near_empty or bool((now.lost | sensors.failed) & TEMPERATURE)
        doubt = screen.near.roughness + c.ERROR_SHARE * (state.novelty + min(found.held_s, 1.0))
        sensors.test_response(screen, found, duration_s, kept, c.GATE_STDS if unmapped else doubt)
        known = not unmapped and state.settled_s >= c.LONG_WINDOW_S and not state.fault
        sensors.test_shift(screen, found, duration_s, kept, known)
    if was_failed and not sensors.failed & CURRENT:  # The lagged readings are still of the broken sensor.
        screen.lags = state.lags
        screen.forget_reference()
        return found._replace(sound=False)
    return found


def _take_sample(
    cell: VoltageMap, state: FilterState, now: Reading, found: Verdict, duration_s: float, kept: Floats
) -> bool:
    """Count a sample's charge. Return whether its voltage may be used, and add it to the window if so."""
    failed = now.lost | state.sensors.failed
    if now.lost & VOLTAGE and now.load == 0.0:  # Both sensors may be off.
        failed |= CURRENT
    if failed & CURRENT:
        state.load = load = _inferred_load(cell, state, now, failed, duration_s, kept)
        state.lags = loaded(cell, state.lags, load, kept)
    else:
        _allow_for_held_reading(cell, state, found, duration_s)
        load, state.lags = found.load, state.screen.lags
        state.load = now.load if found.sound else load
    _pass_time(state, kept, duration_s)
    _count_charge(cell, state, load, duration_s)
    usable = found.sound and not failed & (CURRENT | VOLTAGE)
    if failed & TEMPERATURE:  # The overpotential is unknown, so only a rested voltage tells the SOC.
        usable = usable and max(abs(load), abs(float(state.lags.load[LAG_600_S]))) < REST_C_RATE
    else:
        state.temperature_c = now.temperature_c
    if usable:
        change_v = found.expected_v if found.compared else 0.0
        state.sums.add_sound(found.terms, state.kept, now.voltage_v, duration_s, change_v)
        state.settled_s = min(state.settled_s + duration_s, 2.0 * c.LONG_WINDOW_S)
    state.lost, state.rejected = now.lost, not found.sound or bool(failed & VOLTAGE)
    return usable


def _inferred_load(
    cell: VoltageMap, state: FilterState, now: Reading, failed: int, duration_s: float, kept: Floats
) -> float:
    if not failed & VOLTAGE:
        return follow_voltage(cell, state, now.voltage_v, duration_s, kept)
    # With neither signal, the load has probably gone on much as before. A reading of 0 may be true.
    recent = float(np.abs(state.lags.load[[LAG_100_S, LAG_600_S]]).sum())
    least = 0.0 if now.load == 0.0 and not now.lost & CURRENT else cell.usual_load
    doubt_count(state, max(recent, least) * duration_s / 3600.0)
    return 0.0


def _allow_for_held_reading(cell: VoltageMap, state: FilterState, found: Verdict, duration_s: float) -> None:
    """Charge that went uncounted must widen the SOC's variance, or it would be taken for capacity."""
    sums = state.sums
    error_v = quick_gain_v(cell, state.screen.near.gains_v) * found.hold_error / WINDOW_S
    sums.count_variance += (found.hold_error / 3600.0) ** 2
    sums.sound = sums.sound._replace(hold_variance=sums.sound.hold_variance + error_v**2)
    if (
        max(state.screen.held_s, duration_s) > 2.0 * c.LONG_WINDOW_S
    ):  # A gap in a log, over which nothing may have flowed.
        doubt_count(state, abs(found.load) * duration_s / 3600.0)
    else:
        state.uncounted = 0.0


def _count_charge(cell: VoltageMap, state: FilterState, load: float, duration_s: float) -> None:
    sums, hours, lagged = state.sums, duration_s / 3600.0, float(state.lags.load[cell.hysteresis_lag])
    # A current of exactly 0 comes from a sensor that is off, and so has no offset.
    if abs(load) > SAME_READING:
        sums.charge += load * hours
        sums.moved += abs(load) * hours
        sums.on_h += hours
        lagged -= float(state.bank.best[OFFSET])
    sums.lagged_charge += lagged * hours
    sums.lagged_moved += abs(lagged) * hours


def _window_length_s(state: FilterState) -> float:
    """The first windows are short, and they grow long while little charge moves."""
    is_quiet = state.sums.moved < c.MEDIUM_SOC and state.age_s > c.LONG_WINDOW_S
    longest_s = c.LONG_WINDOW_S if is_quiet else WINDOW_S
    return min(max(state.settled_s - state.sums.elapsed_s, c.FIRST_WINDOW_S), longest_s)
