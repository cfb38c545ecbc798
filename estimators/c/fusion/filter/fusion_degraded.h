/* What the filter does when a sensor has failed. The twin of estimators/fusion/filter/degraded.py. */
#ifndef SOCFMU_FUSION_DEGRADED_H
#define SOCFMU_FUSION_DEGRADED_H

#include "fusion_start.h"
#include "fusion_state.h"

/* Lets the count's error grow by an amount of SOC that has the same sign as before. */
INLINE void doubt_count(filter_state *state, real growth)
{
    const real before = state->uncounted;

    state->uncounted = minimum(before + maximum(growth, 0), 1);
    state->sums.count_variance += square(state->uncounted) - square(before);
}

/* The change of SOC that moves the OCV by a voltage, found by halving. */
STAGE real soc_change_for(const filter_state *state, real change_v)
{
    const isotherm curves = isotherm_at(state->temperature_c);
    const real soc = state->bank.best[SOC];
    const real wanted_v = ocv_at(&curves, soc) + change_v;
    real change = 0;
    real step = REAL(0.5);

    for (int k = 0; k < 10; k++) {
        change += (ocv_at(&curves, soc + change) < wanted_v) ? step : -step;
        step /= 2;
    }
    return change;
}

/* Undoes all that was learned since before the fault began. */
RARE void roll_back(filter_state *state, int failed)
{
    static const sound_sums none = {0};
    static const rest no_rest = {0};
    shift_test *shift = &state->sensors.shift;

    state->bank.filters[0] = state->trusted;
    state->bank.count = 1;
    state->candidate = state->trusted;
    state->closed.waiting = 0;
    state->sums.sound = none;
    state->misfit_stds = 0;
    state->squared_misfit = 1;
    if ((failed & FAULT_CURRENT) != 0) {
        state->resting = no_rest;
        state->given.longest_rest = no_rest;
        doubt_count(state, map_usual_load * (state->candidate_s + (LONG_WINDOW_S / 2)) / 3600);
    }
    weigh_hypotheses(&state->bank.filters[0], &state->given);
    combine(&state->bank, state->age_s);
    shift->recovery.soc_change = (state->trusted.origin == FULL) ? 0 : soc_change_for(state, shift->shift_v);
    aim_screen(state);
}

/* The cell's voltage at the end of a sample of a constant load. */
STAGE real voltage_under(const isotherm *curves, const cell_state *now, real load, real hours, const real *kept)
{
    polarisation lags;
    real terms[TERMS];
    real columns[COLUMNS];

    lags = loaded(&now->lags, load, kept);
    all_terms(&lags, load, now->hysteresis, fade_of(now->soh), terms);
    return voltage_at(curves, now->soc - (load * hours / now->soh), terms, now->resistance_factor, columns);
}

/* Returns the reading that a sound current sensor would give: that of the load which explains the voltage. */
NOT_INLINED real follow_voltage(filter_state *state, real voltage_v, real duration_s, const real *kept)
{
    const isotherm curves = isotherm_at(state->temperature_c);
    const local_map *near = &state->guard.near;
    const real hours = duration_s / 3600;
    const real most = maximum(maximum(map_ranges[HIGH][CURRENT], -map_ranges[LOW][CURRENT]), 1);
    real load;
    real fall_v = 1; /* for each C-rate */
    real error_v;
    cell_state now;

    read_cell_state(state, &now);
    load = now.load;
    for (int pass = 0; pass < 2; pass++) {
        const real at_v = voltage_under(&curves, &now, load, hours, kept);

        fall_v = (at_v - voltage_under(&curves, &now, load + REST_C_RATE, hours, kept)) / REST_C_RATE;
        fall_v = maximum(fall_v, MIN_ERROR_V);
        load = clamp(load + ((at_v - voltage_v) / fall_v), -most, most);
    }
    /* An error of the map counts a false current, until the SOC is so far off that the OCV makes up for it. */
    error_v = (ERROR_SHARE * (near->error_v + NOISE_V)) + (map_relative_error * absolute(voltage_v - near->base_v));
    doubt_count(state, (error_v - (near->slope_v * state->uncounted)) * hours / fall_v);
    return load + now.offset;
}

#endif
