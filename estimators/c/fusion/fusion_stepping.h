/* What the filter does with each sample. The twin of estimators/fusion/stepping.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_STEPPING_H
#define SOCFMU_FUSION_STEPPING_H

#include "fusion_updating.h"

INLINE void filter_start(filter_state *state, const sample *first, real initial_soc)
{
    beliefs *given = &state->given;
    const real trained_variance = square(2 * map_soc_per_charge_std);

    given->wide.mean[CAPACITY_FADE] = capacity_std;
    given->wide.variance[OFFSET] = square(offset_std);
    given->wide.variance[CAPACITY_FADE] = square(capacity_std) + trained_variance;
    given->wide.variance[RESISTANCE] = square(resistance_std);
    given->wide.variance[HYSTERESIS_STATE] = square(square(ERROR_SHARE));
    for (int k = SKEW; k < STATES; k++) {
        given->wide.variance[k] = 1;
    }
    given->known_variance[OFFSET] = square(NARROW_SHARE * offset_std);
    given->known_variance[CAPACITY_FADE] = square(NARROW_SHARE * capacity_std) + trained_variance;
    given->known_variance[RESISTANCE] = square(NARROW_SHARE * resistance_std);
    retention(SAMPLE_TIME_S, state->sample_kept);
    state->guard.noise_variance = 2 * square(NOISE_V);
    state->guard.relative_variance = REAL(0.1);
    state->sensors.response.usual_gain = 1;
    state->sensors.last_temperature_c = first->signal[TEMPERATURE];
    state->temperature_c = first->signal[TEMPERATURE];
    state->lost = first->lost;
    state->hysteresis_lag = interval_of(TIME_CONSTANTS_S, LAGS, map_hysteresis_lag_s).point;
    state->load = first->signal[CURRENT] / nominal_ah;
    acquire(state, given, first->signal[VOLTAGE], initial_soc);
}

/* Takes over what an earlier simulation learned. What is unknown is NaN. */
INLINE void filter_resume(filter_state *state, real soh, real resistance_factor, real offset)
{
    const real carried[CELL_STATES] = {0, offset, soh, resistance_factor};
    const real as_states[CELL_STATES] = {0, offset, fade_of(soh), resistance_factor - 1};
    beliefs *given = &state->given;

    for (int k = OFFSET; k < CELL_STATES; k++) {
        if (is_finite(carried[k])) {
            given->known[k] = as_states[k];
            given->wide.mean[k] = as_states[k];
            for (int i = 0; i < state->bank.count; i++) {
                state->bank.filters[i].mean[k] = as_states[k];
                state->bank.filters[i].best[k] = as_states[k];
            }
        }
    }
    if (is_finite(soh)) {
        given->known_variance[CAPACITY_FADE] = square(NARROW_SHARE * capacity_std);
    }
    state->sensors.response.usual_gain = 1 + given->known[RESISTANCE];
    combine(&state->bank, 0);
    merge(&state->bank, &state->trusted);
    state->candidate = state->trusted;
}

/* Begins a time in which nobody watched the cell. */
STAGE void begin_gap(filter_state *state, real duration_s)
{
    static const sound_sums none = {0};

    state->sums.sound = none;
    state->sums.count_variance += square(DRAIN_STD * duration_s / 86400);
    forget_reference(&state->guard);
    if (duration_s > TIME_CONSTANTS_S[LAG_600_S]) {
        state->settled_s = 0;
        state->unchecked = true;
    }
}

INLINE void pass_time(filter_state *state, const real *kept, real duration_s)
{
    for (int k = 0; k < LAGS; k++) {
        state->kept[k] = (state->kept[k] > SAME_READING) ? (state->kept[k] * kept[k]) : 0;
    }
    state->sums.elapsed_s += duration_s;
}

INLINE void filter_sleep(filter_state *state, real duration_s, real bled)
{
    real kept[LAGS];

    begin_gap(state, duration_s);
    state->sums.count_variance += square(minimum(bled, DRAIN_STD * duration_s / 3600));
    retention(duration_s, kept);
    /* The lags hold readings, from which each filter takes the offset away. */
    state->lags = loaded(&state->lags, state->bank.best[OFFSET], kept);
    state->guard.lags = state->lags;
    pass_time(state, kept, duration_s);
}

INLINE void count_charge(filter_state *state, real load, real duration_s)
{
    window *sums = &state->sums;
    const real hours = duration_s / 3600;
    real lagged = state->lags.load[state->hysteresis_lag];

    /* A current of exactly 0 comes from a sensor that is off, and so has no offset. */
    if (absolute(load) > SAME_READING) {
        sums->charge += load * hours;
        sums->moved += absolute(load) * hours;
        sums->on_h += hours;
        lagged -= state->bank.best[OFFSET];
    }
    sums->lagged_charge += lagged * hours;
    sums->lagged_moved += absolute(lagged) * hours;
}

/* Screens a sample, and tests the sensors with it. */
INLINE void check_sample(filter_state *state, const sample *now, const real *kept, verdict *found)
{
    const real load = now->signal[CURRENT] / nominal_ah;
    screen *guard = &state->guard;
    diagnosis *sensors = &state->sensors;
    const bool watched = guard->has_reference && ((state->lost & FAULT_TEMPERATURE) == 0);
    const int was_failed = failed_signals(sensors);

    if ((state->lost & FAULT_CURRENT) != 0) {
        guard->lags = state->lags;
    }
    if ((now->lost & (FAULT_CURRENT | FAULT_VOLTAGE)) != 0) {
        pass_unseen(guard, load, kept, found);
    } else {
        judge(guard, load, now->signal[VOLTAGE], now->duration_s, kept, found);
    }
    if ((now->lost & FAULT_TEMPERATURE) == 0) {
        check_temperature(sensors, now->signal[TEMPERATURE], watched, found->held_s);
    }
    if (found->compared) {
        const int failed = now->lost | failed_signals(sensors);
        const bool unmapped = guard->near.near_empty || ((failed & FAULT_TEMPERATURE) != 0);
        const real doubt = guard->near.roughness + (ERROR_SHARE * (state->novelty + minimum(found->held_s, 1)));
        bool known;

        test_response(sensors, guard, found, now->duration_s, kept, unmapped ? GATE_STDS : doubt);
        known = !unmapped && (state->settled_s >= LONG_WINDOW_S) && (fault_of(state) == 0);
        test_shift(sensors, guard, found, now->duration_s, kept, known);
    }
    if (((was_failed & FAULT_CURRENT) != 0) && ((failed_signals(sensors) & FAULT_CURRENT) == 0)) {
        guard->lags = state->lags; /* the lagged readings are still of the broken sensor */
        forget_reference(guard);
        found->sound = false;
    }
}

INLINE void allow_for_held_reading(filter_state *state, const verdict *found, real duration_s)
{
    const real error_v = quick_gain_v(state->guard.near.gains_v) * found->hold_error / WINDOW_S;

    state->sums.count_variance += square(found->hold_error / 3600);
    state->sums.sound.hold_variance += square(error_v);
    if (maximum(state->guard.held_s, duration_s) > (2 * LONG_WINDOW_S)) {
        doubt_count(state, absolute(found->load) * duration_s / 3600);
    } else {
        state->uncounted = 0;
    }
}

RARE real inferred_load(filter_state *state, const sample *now, int failed, const real *kept)
{
    real load = 0;

    if ((failed & FAULT_VOLTAGE) == 0) {
        load = follow_voltage(state, now->signal[VOLTAGE], now->duration_s, kept);
    } else {
        const real recent = absolute(state->lags.load[LAG_100_S]) + absolute(state->lags.load[LAG_600_S]);
        const real least = (now->signal[CURRENT] == 0) && ((now->lost & FAULT_CURRENT) == 0) ? 0 : map_usual_load;

        doubt_count(state, maximum(recent, least) * now->duration_s / 3600);
    }
    return load;
}

/* Counts a sample's charge. Returns whether its voltage may be used, and adds it to the window if so. */
INLINE bool take_sample(filter_state *state, const sample *now, const verdict *found, const real *kept)
{
    const bool off = ((now->lost & FAULT_VOLTAGE) != 0) && (now->signal[CURRENT] == 0);
    const int failed = now->lost | failed_signals(&state->sensors) | (off ? FAULT_CURRENT : 0);
    const real duration_s = now->duration_s;
    real load = found->load;
    bool may_use = found->sound && ((failed & (FAULT_CURRENT | FAULT_VOLTAGE)) == 0);

    if ((failed & FAULT_CURRENT) != 0) {
        load = inferred_load(state, now, failed, kept);
        state->load = load;
        state->lags = loaded(&state->lags, load, kept);
    } else {
        allow_for_held_reading(state, found, duration_s);
        state->load = found->sound ? found->terms[LOAD] : load;
        state->lags = state->guard.lags;
    }
    pass_time(state, kept, duration_s);
    count_charge(state, load, duration_s);
    if ((failed & FAULT_TEMPERATURE) != 0) {
        may_use = may_use && (maximum(absolute(load), absolute(state->lags.load[LAG_600_S])) < REST_C_RATE);
    } else {
        state->temperature_c = now->signal[TEMPERATURE];
    }
    if (may_use) {
        add_sound(&state->sums, found->terms, state->kept, now->signal[VOLTAGE], duration_s);
        state->sums.sound.change_v += found->compared ? found->expected_v : 0;
        state->settled_s = minimum(state->settled_s + duration_s, 2 * LONG_WINDOW_S);
    }
    state->lost = now->lost;
    state->rejected = !found->sound || ((failed & FAULT_VOLTAGE) != 0);
    return may_use;
}

INLINE real window_length_s(const filter_state *state)
{
    const bool quiet = (state->sums.moved < MEDIUM_SOC) && (state->age_s > LONG_WINDOW_S);

    return clamp(state->settled_s - state->sums.elapsed_s, FIRST_WINDOW_S, quiet ? LONG_WINDOW_S : WINDOW_S);
}

INLINE void filter_step(filter_state *state, const sample *now)
{
    const int before = failed_signals(&state->sensors) & (FAULT_CURRENT | FAULT_VOLTAGE);
    const real *kept = state->sample_kept;
    real gap_kept[LAGS];
    verdict found;
    int failed;
    bool due;
    bool lost = false;

    if (now->duration_s > TIME_CONSTANTS_S[LAG_600_S]) {
        begin_gap(state, now->duration_s);
    }
    if (now->duration_s != SAMPLE_TIME_S) {
        retention(now->duration_s, gap_kept);
        kept = gap_kept;
    }
    check_sample(state, now, kept, &found);
    due = take_sample(state, now, &found, kept);
    due = (due && state->unchecked) || (state->sums.elapsed_s >= (REAL(0.999) * window_length_s(state)));
    if (due && (state->closed.waiting == 0)) {
        close_window(state);
    }
    if (state->closed.waiting > 0) {
        lost = continue_update(state);
    }
    failed = failed_signals(&state->sensors) & (FAULT_CURRENT | FAULT_VOLTAGE);
    if ((failed != 0) && (failed != before)) {
        roll_back(state, failed);
    } else if (failed != before) {
        state->settled_s = 0;
    } else if (lost && found.sound && (state->sensors.response.votes == 0)) {
        reacquire(state, now->signal[VOLTAGE]);
    } else {
        /* all goes on as it was */
    }
}

#endif
