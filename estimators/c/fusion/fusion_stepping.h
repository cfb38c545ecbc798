/* What the filter does with each sample. The twin of estimators/fusion/stepping.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_STEPPING_H
#define SOCFMU_FUSION_STEPPING_H

#include "fusion_filter.h"

INLINE void read_cell_state(const filter_state *state, cell_state *out)
{
    const window *sums = &state->sums;
    const filter *f = likeliest(state);
    const real soc_per_charge = maximum(map_soc_per_charge + state->best[CAPACITY_FADE], map_soc_per_charge / 4);
    const real variance = square(STD_GAIN) * (1 + state->squared_misfit / 2) * state->soc_variance + sums->count_variance +
                          square(MIN_STD_GAIN * minimum(map_relative_error, REAL(0.1))) +
                          square(NOVEL_STD * minimum(state->novelty, 1)) + square(map_label_std);
    out->soc = state->best[SOC] - soc_per_charge * (sums->charge - state->best[OFFSET] * sums->on_h);
    out->soc_std = minimum(square_root(variance), REAL(0.5));
    out->offset = state->best[OFFSET];
    out->load = state->load - out->offset;
    out->soh = 1 / soc_per_charge;
    out->resistance_factor = maximum(1 + state->best[RESISTANCE], REAL(0.25));
    out->temperature_c = state->temperature_c;
    out->lags = state->lags;
    for (int k = 0; k < LAGS; k++) {
        const real first = f->history[k] * (1 + f->mean[EARLIER_HISTORY]) + RECENT_LOAD_SHARE[k] * f->mean[RECENT_HISTORY];
        const real added = state->kept[k] * first - (1 - state->kept[k]) * f->best[OFFSET];
        out->lags.load[k] += added;
        out->lags.soft[k] += soft_share() * added;
    }
    out->hysteresis = state->hysteresis + state->hysteresis_kept * f->mean[FIRST_HYSTERESIS];
    out->fault = 0;
    out->rejected = state->rejected;
}

INLINE void filter_start(filter_state *state, const sample *now, real initial_soc)
{
    prior *cell = &state->cell;
    const real trained_variance = square(2 * map_soc_per_charge_std);

    cell->mean[CAPACITY_FADE] = AGED_FADE;
    cell->variance[OFFSET] = square(offset_std);
    cell->variance[CAPACITY_FADE] = square(capacity_std) + trained_variance;
    cell->variance[RESISTANCE] = square(resistance_std);
    cell->known_variance[OFFSET] = square(NO_OFFSET_STD);
    cell->known_variance[CAPACITY_FADE] = square(SAME_CAPACITY_STD) + trained_variance;
    cell->known_variance[RESISTANCE] = square(SAME_RESISTANCE_STD);
    retention(SAMPLE_TIME_S, state->sample_kept);
    acquire(state, now, initial_soc);
}

/* Returns the load to feed the lags with. A current that is lost arrives as 0. */
INLINE real allow_for_lost_current(filter_state *state, real duration_s)
{
    const real load = state->lags.load[LAG_100_S], missed = state->uncounted;
    state->uncounted += (absolute(load) + square_root(state->guard.step_variance)) * minimum(duration_s, MAX_AGE_S) / 3600;
    state->uncounted = minimum(state->uncounted, 1);
    state->sums.count_variance += square(state->uncounted) - square(missed);
    if (state->uncounted > MIN_REACH) state->settled_s = 0;
    return load;
}

INLINE void allow_for_held_reading(filter_state *state, real load, real voltage_v, real duration_s)
{
    screen *guard = &state->guard;
    const real step = load - guard->last_load, error = HOLD_SHARE * step * note_repeats(guard, load, voltage_v, duration_s);
    const real gain_v = guard->gains_v[LOAD] + guard->gains_v[SOFT_LOAD] / map_soft_knee;
    state->sums.count_variance += square(error / 3600);
    state->sums.hold_variance += square(gain_v * error / WINDOW_S);
}

/* Put back the load that the pending samples turn out to have had. */
INLINE void recount(filter_state *state, polarisation *lags, real load)
{
    const real good_load = state->guard.good_terms[LOAD], added = settle(&state->guard, load);
    const real added_soft = soften(good_load + added, map_soft_knee) - soften(good_load, map_soft_knee);
    int k;
    state->sums.charge += added * SAMPLE_TIME_S / 3600;
    for (k = 0; k < LAGS; k++) {
        lags->load[k] += (1 - state->sample_kept[k]) * added;
        lags->soft[k] += (1 - state->sample_kept[k]) * added_soft;
    }
}

INLINE void take(filter_state *state, const real *terms, real voltage_v, real drop_v, real duration_s)
{
    screen *guard = &state->guard;
    window *sums = &state->sums;
    int k;
    for (k = 0; k < LOAD_TERMS; k++) {
        sums->terms[k] += duration_s * terms[k];
        guard->good_terms[k] = terms[k];
    }
    for (k = 0; k < LAGS; k++) sums->kept[k] += duration_s * state->kept[k];
    sums->samples += 1;
    sums->sound_s += duration_s;
    sums->voltage_v += duration_s * voltage_v;
    sums->charge_then += duration_s * sums->charge;
    sums->squared_load += duration_s * square(terms[LOAD]);
    if (guard->has_reference) sums->change_v += drop_v - guard->good_drop_v;
    guard->good_v = voltage_v;
    guard->good_drop_v = drop_v;
    guard->moved = 0;
    guard->has_reference = 1;
}

INLINE void pass_time(filter_state *state, const polarisation *lags, const real *kept, real duration_s)
{
    int k;
    state->lags = *lags;
    for (k = 0; k < LAGS; k++) state->kept[k] = state->kept[k] > FORGOTTEN ? state->kept[k] * kept[k] : 0;
    state->sums.elapsed_s += duration_s;
}

/* Begin a time in which nobody watched the cell. */
STAGE void begin_gap(filter_state *state, real duration_s)
{
    if (state->sums.elapsed_s > 0) close_window(state, NULL);
    state->sums.count_variance = square(DRAIN_STD * duration_s / 86400);
    state->guard.has_reference = state->guard.pending_count = state->guard.proven = 0;
    if (duration_s > MAX_AGE_S) {
        state->settled_s = 0;
        state->was_away = 1;
    }
}

INLINE real window_length_s(const filter_state *state)
{
    const int is_quiet = state->sums.moved < WINDOW_SOC && state->age_s > LONG_WINDOW_S;
    return clamp(state->settled_s - state->sums.elapsed_s, FIRST_WINDOW_S, is_quiet ? LONG_WINDOW_S : WINDOW_S);
}

INLINE void filter_step(filter_state *state, const sample *now)
{
    const real duration_s = now->duration_s, voltage_v = now->signal[VOLTAGE], *kept = state->sample_kept;
    const int is_lost = now->blind && now->signal[CURRENT] == 0;
    screen *guard = &state->guard;
    window *sums = &state->sums;
    polarisation lags;
    real gap_kept[LAGS], terms[LOAD_TERMS], load = now->signal[CURRENT] / nominal_ah, drop_v;
    verdict found = UNUSED;

    if (duration_s > GAP_S) begin_gap(state, duration_s);
    if (duration_s != SAMPLE_TIME_S) {
        retention(duration_s, gap_kept);
        kept = gap_kept;
    }
    if (is_lost)
        load = allow_for_lost_current(state, duration_s);
    else
        state->uncounted = 0;
    lags = loaded(&state->lags, load, kept);
    load_terms(&lags, load, terms);
    drop_v = dot(guard->gains_v, terms, LOAD_TERMS);
    if (now->blind) {
        guard->has_reference = 0;
    } else {
        allow_for_held_reading(state, load, voltage_v, duration_s);
        found = judge(guard, load, voltage_v, drop_v, duration_s);
        state->temperature_c = now->signal[TEMPERATURE];
        state->settled_s = minimum(state->settled_s + duration_s, 2 * LONG_WINDOW_S);
    }
    if (found == PENDING) {
        load = guard->good_terms[LOAD];
        lags = loaded(&state->lags, load, kept);
    } else if (guard->pending_count > 0) {
        recount(state, &lags, load);
        load_terms(&lags, load, terms);
        drop_v = dot(guard->gains_v, terms, LOAD_TERMS);
    }
    pass_time(state, &lags, kept, duration_s);
    if (!is_lost && absolute(load) > SAME_READING) {
        const real hours = duration_s / 3600;
        sums->charge += load * hours;
        sums->moved += absolute(load) * hours;
        sums->on_h += hours;
        guard->moved += load * hours;
    }
    if (found == SOUND) take(state, terms, voltage_v, drop_v, duration_s);
    state->rejected = now->blind || guard->rejected;
    if (sums->elapsed_s >= REAL(0.999) * window_length_s(state)) close_window(state, found == SOUND ? now : NULL);
    state->load = load;
}

INLINE void filter_sleep(filter_state *state, real duration_s)
{
    polarisation lags;
    real kept[LAGS];

    begin_gap(state, duration_s);
    retention(duration_s, kept);
    lags = loaded(&state->lags, state->best[OFFSET], kept);
    pass_time(state, &lags, kept, duration_s);
    close_window(state, NULL);
}

INLINE void filter_resume(filter_state *state, real soh, real resistance_factor, real offset)
{
    const real given[CELL_STATES] = {0, offset, soh, resistance_factor};
    prior *cell = &state->cell;
    int i, k;

    for (k = OFFSET; k < CELL_STATES; k++) {
        if (!is_finite(given[k])) continue;
        cell->known[k] = k == OFFSET ? given[k] : k == RESISTANCE ? given[k] - 1 : 1 / given[k] - map_soc_per_charge;
        cell->mean[k] = cell->known[k];
        if (k == CAPACITY_FADE) cell->known_variance[k] = square(SAME_CAPACITY_STD);
        for (i = 0; i < state->filters; i++) state->bank[i].mean[k] = cell->known[k];
    }
    combine(state);
}

#endif
