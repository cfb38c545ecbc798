/* The state of `fusion`, and its update at the end of each window. The twin of estimators/fusion/filter.py,
   which gives the reasons. */
#ifndef SOCFMU_FUSION_FILTER_H
#define SOCFMU_FUSION_FILTER_H

#include "fusion_screen.h"
#include "fusion_start.h"

/* Sums since the last update: over all samples, and from sound_s on over the sound ones, weighted by time. */
typedef struct {
    real elapsed_s, charge, on_h, moved, count_variance, hold_variance;
    real sound_s, samples, terms[LOAD_TERMS], kept[LAGS], voltage_v, charge_then, squared_load, change_v;
} window;

/* A stretch of small, steady current. */
typedef struct {
    real duration_s, load, variance;
} rest;

typedef struct {
    filter bank[MAX_FILTERS];
    int filters, was_away, misled;
    prior cell;
    real best[CELL_STATES], soc_variance, misfit, squared_misfit, novelty;
    polarisation lags;
    real kept[LAGS], sample_kept[LAGS], hysteresis, hysteresis_kept;
    window sums;
    screen guard;
    rest resting;
    real longest_rest_s, first_load, age_s, settled_s, uncounted, temperature_c;
    real load;
    int rejected;
} filter_state;

INLINE real novelty_of(real load, real voltage_v, real temperature_c)
{
    const real inputs[3] = {load, voltage_v, temperature_c};
    real sum = 0;
    int k;
    for (k = 0; k < 3; k++)
        sum += absolute(inputs[k] - clamp(inputs[k], map_ranges[LOW][k], map_ranges[HIGH][k])) / NOVELTY_SCALES[k];
    return minimum(sum, 20);
}

INLINE real chance_of(const filter *f) { return f->weight * f->evidence; }

INLINE const filter *likeliest(const filter_state *state)
{
    const filter *found = state->bank;
    int i;
    for (i = 1; i < state->filters; i++)
        if (chance_of(&state->bank[i]) > chance_of(found)) found = &state->bank[i];
    return found;
}

INLINE int repeats(const filter *earlier, const filter *f, real age_s)
{
    const real needed_s = TIME_CONSTANTS_S[earlier->origin == f->origin ? LAG_100_S : LAG_3000_S];
    return age_s > needed_s && square(f->best[SOC] - earlier->best[SOC]) < square(MERGING_STDS) * earlier->soc_variance;
}

/* Weigh the filters, drop those that are ruled out or repeat a neighbour, and take their mean. */
STAGE void combine(filter_state *state)
{
    filter *bank = state->bank;
    real total = 0, left = 0;
    int i, k, count = 0;

    for (i = 0; i < state->filters; i++) {
        weigh_hypotheses(&bank[i], &state->cell);
        total += chance_of(&bank[i]);
    }
    for (i = 0; i < state->filters; i++) {
        const real chance = chance_of(&bank[i]) / total;
        if (chance < MIN_CHANCE) continue;
        left += chance;
        bank[i].weight /= total;
        if (count > 0 && repeats(&bank[count - 1], &bank[i], state->age_s)) {
            const real earlier = chance_of(&bank[count - 1]);
            if (chance > earlier) bank[count - 1] = bank[i];
            bank[count - 1].weight = (chance + earlier) / bank[count - 1].evidence;
        } else {
            if (count != i) bank[count] = bank[i];
            count++;
        }
    }
    state->filters = count;
    for (k = 0; k < CELL_STATES; k++) {
        state->best[k] = 0;
        for (i = 0; i < count; i++) state->best[k] += chance_of(&bank[i]) / left * bank[i].best[k];
    }
    state->soc_variance = 0;
    for (i = 0; i < count; i++)
        state->soc_variance += chance_of(&bank[i]) / left * (bank[i].soc_variance + square(bank[i].best[SOC] - state->best[SOC]));
}

/* Give the screen the map near the present SOC. */
STAGE void aim_screen(filter_state *state, const isotherm *curves)
{
    screen *guard = &state->guard;
    const real soc = state->best[SOC];
    real columns[COLUMNS];
    int k;
    columns_at(curves, soc, columns);
    for (k = 0; k < LOAD_TERMS; k++) guard->gains_v[k] = (1 + state->best[RESISTANCE]) * columns[k];
    guard->slope_v = (ocv_at(curves, soc + MIN_REACH) - ocv_at(curves, soc - MIN_REACH)) / (2 * MIN_REACH);
    guard->good_drop_v = dot(guard->gains_v, guard->good_terms, LOAD_TERMS);
}

/* Start from one sample. All that is kept is the prior, the longest rest and the recent load. */
NOT_INLINED void acquire(filter_state *state, const sample *now, real initial_soc)
{
    const real load = now->signal[CURRENT] / nominal_ah;
    screen *guard = &state->guard;
    observation seen = {0};
    int k;

    state->lags = (polarisation){0};
    state->sums = (window){0};
    state->hysteresis = state->age_s = state->settled_s = state->misfit = state->uncounted = 0;
    state->was_away = state->misled = 0;
    state->hysteresis_kept = seen.hysteresis_kept = state->squared_misfit = 1;
    for (k = 0; k < LAGS; k++) state->kept[k] = seen.kept[k] = 1;
    state->first_load = state->load = load;
    state->temperature_c = now->signal[TEMPERATURE];

    *guard = (screen){0};
    guard->last_load = load;
    guard->good_v = guard->last_v = now->signal[VOLTAGE];
    guard->noise_variance = 2 * square(FIRST_NOISE_V);
    guard->relative_variance = REAL(0.1);
    guard->step_variance = square(map_usual_load);
    load_terms(&state->lags, load, guard->good_terms);

    load_terms(&state->lags, load, seen.terms);
    seen.voltage_v = now->signal[VOLTAGE];
    seen.noise_variance = square(FIRST_NOISE_V);
    seen.novelty = state->novelty = novelty_of(load, seen.voltage_v, state->temperature_c);
    seen.curves = isotherm_at(state->temperature_c);
    state->filters = first_filters(state->bank, &state->cell, &seen, initial_soc);
    combine(state);
    aim_screen(state, &seen.curves);
}

INLINE int has_grown(const filter_state *state)
{
    return state->best[CAPACITY_FADE] < -3 * square_root(state->cell.variance[CAPACITY_FADE]);
}

/* Start afresh, and keep the sensor's noise and most of what was known of the cell's age. */
STAGE void reacquire(filter_state *state, const sample *now)
{
    const filter *before = likeliest(state);
    const real mean[2] = {before->mean[CAPACITY_FADE], before->mean[RESISTANCE]};
    const real variance[2] = {before->covariance[AT(CAPACITY_FADE, CAPACITY_FADE)], before->covariance[AT(RESISTANCE, RESISTANCE)]};
    const real noise_variance = state->guard.noise_variance, kept = state->misled || has_grown(state) ? 0 : AGE_KEPT;
    int i, k;

    acquire(state, now, -1);
    state->guard.noise_variance = noise_variance;
    for (i = 0; i < state->filters; i++) {
        for (k = CAPACITY_FADE; k <= RESISTANCE; k++) {
            filter *f = &state->bank[i];
            f->mean[k] += kept * (mean[k - CAPACITY_FADE] - f->mean[k]);
            f->covariance[AT(k, k)] += square(kept) * (variance[k - CAPACITY_FADE] - f->covariance[AT(k, k)]);
        }
    }
    combine(state);
}

INLINE void note_rest(filter_state *state, real load, real variance, real duration_s, real period_s)
{
    rest *now = &state->resting;
    const real noise_variance = variance * period_s / duration_s;
    if (absolute(load) > REST_C_RATE || variance > square(STEADY_LOAD_STD)) {
        *now = (rest){0};
        return;
    }
    if (square(load - now->load) > square(NO_OFFSET_STD) + square(GATE_STDS) * noise_variance) *now = (rest){0};
    now->duration_s = minimum(now->duration_s + duration_s, MAX_AGE_S);
    now->load += (load - now->load) * duration_s / now->duration_s;
    now->variance += (variance - now->variance) * duration_s / now->duration_s;
    if (now->duration_s >= state->longest_rest_s) {
        state->longest_rest_s = now->duration_s;
        state->cell.rest_load = now->load;
        state->cell.rest_variance = now->variance * period_s / now->duration_s;
        state->cell.rest_odds = REST_OFFSET_ODDS * now->duration_s / (now->duration_s + REST_OFFSET_S);
    }
}

/* Move the filters to the window's end. */
STAGE void count_window(filter_state *state)
{
    const window *sums = &state->sums;
    const real added = sums->count_variance + square(COUNTING_STD) * sums->on_h;
    real kept[STATES];
    int i;
    for (i = 0; i < STATES; i++) kept[i] = 1;
    kept[OFFSET] = exponential(-sums->elapsed_s / OFFSET_S);
    kept[CAPACITY_FADE] = exponential(-sums->moved / FADE_SOC);
    kept[RESISTANCE] = exponential(-sums->moved / RESISTANCE_SOC);
    kept[FAST] = exponential(-minimum(sums->elapsed_s / FAST_S, 20));
    kept[MEDIUM] = exponential(-minimum(sums->elapsed_s / MEDIUM_S + sums->moved / MEDIUM_SOC, 20));
    kept[LASTING] = exponential(-minimum(sums->elapsed_s / LASTING_S + sums->moved / LASTING_SOC, 20));
    for (i = 0; i < state->filters; i++) predict(&state->bank[i], &state->cell, sums->charge, sums->on_h, added, kept);
    state->age_s = minimum(state->age_s + sums->elapsed_s, MAX_AGE_S);
}

/* The window's means. The hysteresis, the rest and the recent load move on with them. */
STAGE real observe(filter_state *state, observation *seen)
{
    const window *sums = &state->sums;
    const real elapsed_s = minimum(sums->elapsed_s, MAX_AGE_S), squared_load = sums->squared_load / sums->sound_s;
    real load_variance, drive, kept;
    int k;

    for (k = 0; k < LOAD_TERMS; k++) seen->terms[k] = sums->terms[k] / sums->sound_s;
    for (k = 0; k < LAGS; k++) seen->kept[k] = sums->kept[k] / sums->sound_s;
    drive = seen->terms[LAGGED + LAG_20_S] - (sums->on_h > 0 ? state->best[OFFSET] : 0);
    kept = exponential(-absolute(drive) * elapsed_s / (3600 * map_hysteresis_swing));
    state->hysteresis += (1 - kept) * ((drive > 0 ? 1 : -1) - state->hysteresis);
    state->hysteresis_kept = state->hysteresis_kept > FORGOTTEN ? state->hysteresis_kept * kept : 0;
    seen->hysteresis = state->hysteresis;
    seen->hysteresis_kept = state->hysteresis_kept;
    seen->voltage_v = sums->voltage_v / sums->sound_s;
    seen->rate_v_s = sums->change_v / sums->sound_s;
    seen->soc_lead = (map_soc_per_charge + state->best[CAPACITY_FADE]) * (sums->charge - sums->charge_then / sums->sound_s);
    seen->noise_variance = state->guard.noise_variance / (2 * sums->samples) + sums->hold_variance;
    seen->novelty = novelty_of(seen->terms[LOAD], seen->voltage_v, state->temperature_c);

    load_variance = maximum(squared_load - square(seen->terms[LOAD]), 0);
    if (sums->on_h > 0) note_rest(state, seen->terms[LOAD], load_variance, minimum(sums->sound_s, MAX_AGE_S), sums->sound_s / sums->samples);
    return load_variance;
}

/* Update the filters with the window's means. Returns whether the voltage no longer fits any of them. */
STAGE int measure_window(filter_state *state, const isotherm *curves)
{
    const real elapsed_s = state->sums.elapsed_s, first_load = state->first_load;
    observation seen;
    const real load_variance = observe(state, &seen);
    const int steady = square(seen.terms[LOAD] - first_load) + load_variance < square(STEADY_LOAD_STD) * (1 + square(first_load));
    const int was_away = state->was_away;
    real misfit = 0, total = 0;
    int i, changed;

    seen.curves = *curves;
    for (i = 0; i < state->filters; i++) {
        filter *f = &state->bank[i];
        const real chance = chance_of(f);
        const int held_load = f->origin == STEADY || (f->origin != DRIVEN && absolute(first_load) <= REST_C_RATE);
        total += chance;
        misfit += chance * correct(f, &seen);
        if (state->age_s > LONG_WINDOW_S) continue;
        if (steady && held_load && state->age_s > WINDOW_S + FIRST_WINDOW_S) f->weight *= STEADY_GAIN;
        if (!steady && f->origin == STEADY) f->weight /= square(STEADY_GAIN);
    }
    misfit = clamp(misfit / total, -2 * LOST_STDS, 2 * LOST_STDS);
    state->misfit += elapsed_s / maximum(minimum(state->settled_s, LONG_WINDOW_S), elapsed_s) * (misfit - state->misfit);
    state->squared_misfit += minimum(elapsed_s / MISFIT_S, 1) * (square(misfit) - state->squared_misfit);
    state->novelty += minimum(elapsed_s / LONG_WINDOW_S, 1) * (seen.novelty - state->novelty);
    state->was_away = 0;
    changed = was_away && absolute(misfit) > WAKE_STDS * (1 + absolute(seen.terms[LOAD]));
    return (changed || absolute(state->misfit) > LOST_STDS) && seen.novelty < 1;
}

/* Update the filters, and begin a new window. A filter that is lost starts afresh from `sound`, if given. */
NOT_INLINED void close_window(filter_state *state, const sample *sound)
{
    const isotherm curves = isotherm_at(state->temperature_c);
    const real noise_v = square_root(state->guard.noise_variance);
    int lost;

    count_window(state);
    lost = state->sums.sound_s > 0 && noise_v <= MAX_NOISE_V && measure_window(state, &curves);
    combine(state);
    state->sums = (window){0};
    state->misled = state->misled || (noise_v > MAX_NOISE_V && state->age_s < 2 * LONG_WINDOW_S);
    lost = lost || (state->misled && noise_v < MAX_NOISE_V / 4);
    lost = lost || absolute(state->best[SOC] - REAL(0.5)) > REAL(0.7) || state->soc_variance > REAL(0.5) || has_grown(state);
    if (lost && sound)
        reacquire(state, sound);
    else
        aim_screen(state, &curves);
}

#endif
