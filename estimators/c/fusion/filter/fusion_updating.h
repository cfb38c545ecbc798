/* The update of the bank by a window, and a fresh start. The twin of estimators/fusion/filter/updating.py. */
#ifndef SOCFMU_FUSION_UPDATING_H
#define SOCFMU_FUSION_UPDATING_H

#include "fusion_degraded.h"
#include "fusion_start.h"

/* Begins an update with the window's F, Q and means. */
STAGE void close_window(filter_state *state)
{
    static const window empty = {0};
    static const update none = {0};
    const window *sums = &state->sums;
    update *closed = &state->closed;
    filter_bank *bank = &state->bank;
    const real soc_per_charge = soc_per_charge_of(bank);

    *closed = none;
    closed->waiting = bank->count;
    closed->elapsed_s = sums->elapsed_s;
    closed->moving = (sums->moved > (MEDIUM_SOC / 2)) || (state->age_s < LONG_WINDOW_S);
    closed->measured = sums->sound.duration_s > 0;
    state->given.wide.mean[HYSTERESIS_STATE] = transition_of(sums, state->misfit_stds, &closed->step);
    if (closed->measured) {
        real change;

        observe(sums, state->temperature_c, state->guard.noise_variance / 2, soc_per_charge, &closed->seen);
        change = square(closed->seen.terms[LOAD] - state->first_load) + sound_load_variance(&sums->sound);
        closed->steady = change < (square(ERROR_SHARE * REST_C_RATE) * (1 + square(state->first_load)));
        if (sums->on_h > 0) {
            note_rest(&state->resting, &sums->sound, state->given.known_variance[OFFSET]);
            if (state->resting.duration_s >= maximum(state->given.longest_rest.duration_s, 1)) {
                state->given.longest_rest = state->resting;
            }
        }
    }
    /* Until the update is done, the outputs come from the count. */
    bank->best[SOC] = counted_soc(state);
    bank->soc_variance += sums->count_variance;
    predict(&state->trusted, &state->given.wide, &closed->step);
    predict(&state->candidate, &state->given.wide, &closed->step);
    state->age_s = minimum(state->age_s + sums->elapsed_s, 2 * TIME_CONSTANTS_S[LAG_3000_S]);
    state->sums = empty;
}

/* Starts the bank from the last sample, with the beliefs `first`. That sample is then the first window. */
NOT_INLINED void acquire(filter_state *state, const beliefs *first, real voltage_v, real initial_soc)
{
    const real load = state->load;
    static const window empty = {0};
    static const polarisation relaxed = {0};
    screen *guard = &state->guard;

    state->lags = relaxed;
    for (int k = 0; k < LAGS; k++) {
        state->kept[k] = 1;
    }
    state->first_load = load;
    state->age_s = 0;
    state->candidate_s = 0;
    state->settled_s = 0;
    state->misfit_stds = 0;
    state->squared_misfit = 1;
    state->uncounted = 0;
    state->unchecked = false;
    guard->lags = relaxed;
    guard->last_load = load;
    guard->last_v = voltage_v;
    forget_reference(guard);
    load_terms(&relaxed, load, guard->good_terms);

    state->sums = empty;
    add_sound(&state->sums, guard->good_terms, state->kept, voltage_v, 1);
    state->sums.sound.hold_variance = square((state->lost != 0) ? MIN_SHIFT_V : NOISE_V);
    if ((state->lost & FAULT_VOLTAGE) != 0) {
        state->sums.sound.hold_variance = square(voltage_v);
    }
    close_window(state);
    state->novelty = state->closed.seen.novelty;
    first_filters(&state->bank, first, &state->closed.seen, initial_soc);
    combine(&state->bank, 0);
    state->closed.waiting = state->bank.count;
    merge(&state->bank, &state->trusted);
    state->candidate = state->trusted;
    aim_screen(state);
}

/* Starts afresh. After a time unwatched, it keeps most of what was known of the offset and the cell's age. */
RARE void reacquire(filter_state *state, real voltage_v)
{
    const real soc = state->bank.best[SOC];
    const bool watched = !state->unchecked && (state->settled_s >= LONG_WINDOW_S);
    const filter *known = &state->trusted;
    const bool kept = !watched && !is_implausible(state);
    beliefs first;

    if (kept) {
        state->given.known[CAPACITY_FADE] = known->best[CAPACITY_FADE];
        state->given.known[RESISTANCE] = known->best[RESISTANCE];
    }
    first = state->given;
    for (int k = OFFSET; kept && (k < CELL_STATES); k++) {
        first.known[k] = known->best[k];
        first.wide.mean[k] = between(first.wide.mean[k], known->mean[k], AGE_KEPT);
        first.wide.variance[k] = between(first.wide.variance[k], known->covariance[AT(k, k)], square(AGE_KEPT));
    }
    if (!state->unchecked) { /* one start may have met a bad sample, but many in a row show a fault */
        state->doubt = minimum(state->doubt + (FAULT_STD / 2), EMPTY_SOC);
    }
    state->sensors.shift.failed = 0;
    acquire(state, &first, voltage_v, -1);
    /* The SOC of a cell that was watched cannot jump, so either the count or the voltage is wrong. */
    if (watched) {
        state->doubt = maximum(state->doubt, maximum(absolute(state->bank.best[SOC] - soc), FAULT_STD));
    }
}

/* A load that stays through the first minute as it was at the start had probably been so before. */
INLINE real odds_of_origin(const filter_state *state, int origin)
{
    const bool held = (origin == STEADY) || ((origin != DRIVEN) && (absolute(state->first_load) <= REST_C_RATE));
    real odds = 1;

    if (state->age_s > LONG_WINDOW_S) {
        odds = 1;
    } else if (!state->closed.steady) {
        odds = (origin == STEADY) ? (1 / square(LIKELY_ODDS)) : 1;
    } else {
        odds = (held && (state->age_s > (WINDOW_S + FIRST_WINDOW_S))) ? LIKELY_ODDS : 1;
    }
    return odds;
}

STAGE void update_filter(filter_state *state, filter *f)
{
    update *closed = &state->closed;
    const real chance = chance_of(f);

    predict(f, &state->given.wide, &closed->step);
    if (closed->measured) {
        forecast expected;
        agreement found;

        measure(f, &closed->seen, &expected);
        found = correct(f, &expected, closed->seen.voltage_v);
        f->weight *= likelihood(square(found.innovation_stds), closed->moving ? found.variance : 1);
        f->weight *= odds_of_origin(state, f->origin);
        closed->chance += chance;
        closed->innovation_stds += chance * found.innovation_stds;
        closed->misfit_stds += chance * found.misfit_stds;
    }
    weigh_hypotheses(f, &state->given);
    if (closed->elapsed_s == 0) { /* the first sample is in the chances already */
        f->weight = chance / f->evidence;
    }
}

/* Follows how well the voltage fits, and returns whether it no longer does. */
STAGE bool review_fit(filter_state *state)
{
    const update *closed = &state->closed;
    const diagnosis *sensors = &state->sensors;
    const real elapsed_s = closed->elapsed_s;
    const real misfit = clamp(closed->misfit_stds / closed->chance, -2 * GATE_STDS, 2 * GATE_STDS);
    const real memory_s = maximum(minimum(state->settled_s, LONG_WINDOW_S), maximum(elapsed_s, FIRST_WINDOW_S));
    const real slow_share = minimum(elapsed_s / TIME_CONSTANTS_S[LAG_600_S], 1);
    const bool surprised = absolute(closed->innovation_stds / closed->chance) > GATE_STDS;
    const bool shifted = absolute(sensors->shift.level_v) > MIN_SHIFT_V;
    const bool suspected = surprised || shifted || (sensors->response.votes > 0);
    const bool missed = absolute(misfit) > ((GATE_STDS / 2) * (1 + absolute(closed->seen.terms[LOAD])));
    const bool mapped = closed->seen.novelty < 1;

    state->misfit_stds = between(state->misfit_stds, misfit, elapsed_s / memory_s);
    state->squared_misfit = between(state->squared_misfit, square(misfit), slow_share);
    state->novelty = between(state->novelty, closed->seen.novelty, minimum(elapsed_s / LONG_WINDOW_S, 1));
    state->doubt *= square_root(square_root(closed->step.kept[LASTING]));
    state->unchecked = state->unchecked && missed && mapped;
    state->candidate_s = minimum(state->candidate_s + elapsed_s, TIME_CONSTANTS_S[LAG_3000_S]);
    if (!suspected && (state->candidate_s >= (minimum(LONG_WINDOW_S, state->age_s) / 2))) {
        state->trusted = state->candidate;
        merge(&state->bank, &state->candidate);
        state->candidate_s = 0;
    }
    return (state->unchecked || (absolute(state->misfit_stds) > GATE_STDS)) && mapped;
}

/* Updates the next few filters. After the last, it returns whether the bank must start afresh. */
NOT_INLINED bool continue_update(filter_state *state)
{
    filter_bank *bank = &state->bank;
    update *closed = &state->closed;
    bool lost = false;

    for (int done = 0; (done < FILTERS_A_SAMPLE) && (closed->waiting > 0); done++) {
        update_filter(state, &bank->filters[bank->count - closed->waiting]);
        closed->waiting--;
    }
    if (closed->waiting == 0) {
        combine(bank, state->age_s);
        if (closed->measured) {
            lost = review_fit(state);
        }
        lost = lost || (absolute(bank->best[SOC] - REAL(0.5)) > (REAL(0.5) + EMPTY_SOC)) || (bank->soc_variance > 1);
        aim_screen(state);
    }
    return lost;
}

#endif
