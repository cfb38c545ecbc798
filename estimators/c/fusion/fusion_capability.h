/* The remaining energy and the power limits. The twin of estimators/fusion/capability.py, which gives the
   reasons. */
#ifndef SOCFMU_FUSION_CAPABILITY_H
#define SOCFMU_FUSION_CAPABILITY_H

#include "fusion_filter.h"

/* What the limits start from. `sign` is 1 in discharge and -1 in charge. */
typedef struct {
    isotherm curves;
    real soc, soc_std, soc_per_charge, factor;
} outlook;

/* The terms in a long discharge, while the load is `excess` above its mean. */
NOT_INLINED void swing_terms(real mean_load, real excess, real fade, real *terms)
{
    const real load = mean_load + excess, softening = 1 / square_root(square(map_soft_knee) + mean_load * (load + excess));
    polarisation lags;
    int k;

    for (k = 0; k < LAGS; k++) {
        lags.load[k] = mean_load + excess * SWING_SHARE[k];
        lags.soft[k] = softening * lags.load[k];
    }
    lags.heat = square(lags.soft[LAG_100_S]);
    load_terms(&lags, load, terms);
    terms[SOFT_LOAD] = softening * load;
    terms[HYSTERESIS] = 1;
    terms[FADE] = fade;
    terms[FADE_LOAD] = fade * lags.soft[LAG_4_S];
}

NOT_INLINED real remaining_energy_wh(const estimator_state *state, const outlook *now, real min_v)
{
    const real mean_load = maximum(state->recent_load, REST_C_RATE), fade = state->best[CAPACITY_FADE];
    const real variance = maximum(state->recent_squared_load - square(mean_load), 0);
    const real soc = clamp(now->soc - now->soc_std, 0, 1), step = soc / ENERGY_STEPS;
    real mean_terms[TERMS], least_terms[TERMS], columns[COLUMNS], sum_v = 0, last_mean_v = 0, last_least_v = 0;
    int k;

    swing_terms(mean_load, minimum(variance / mean_load, MAX_PEAK * mean_load), fade, mean_terms);
    swing_terms(mean_load, CUT_OFF_STDS * square_root(variance), fade, least_terms);
    for (k = 0; k <= ENERGY_STEPS; k++) {
        const real mean_v = voltage_at(&now->curves, soc - (real)k * step, mean_terms, now->factor - 1, columns);
        const real least_v = voltage_at(&now->curves, soc - (real)k * step, least_terms, now->factor - 1, columns);
        if (k > 0) {
            const real share = least_v > min_v ? 1 : (last_least_v - min_v) / (last_least_v - least_v);
            sum_v += share * maximum(last_mean_v + share * (mean_v - last_mean_v) / 2, 0);
        }
        if (least_v <= min_v) break;
        last_mean_v = mean_v;
        last_least_v = least_v;
    }
    return sum_v * step * nominal_ah / now->soc_per_charge;
}

/* The terms after a load has lasted for the horizon, over which the lags keep `kept`. */
NOT_INLINED void terms_after(const estimator_state *state, real load, const real *kept, real *terms)
{
    const filter *f = likeliest(state);
    const real measured = load + f->best[OFFSET];
    const polarisation lags = loaded(&state->lags, measured, kept);
    observation seen;
    real level_slopes[LAGS];
    int k;

    load_terms(&lags, measured, seen.terms);
    for (k = 0; k < LAGS; k++) seen.kept[k] = state->kept[k] * kept[k];
    seen.hysteresis = state->hysteresis;
    seen.hysteresis_kept = state->hysteresis_kept;
    terms_of(f, &seen, terms, level_slopes);
}

NOT_INLINED real power_limit_w(const estimator_state *state, const outlook *now, real horizon_s, real sign, real limit_v)
{
    const real shift = minimum(2 * now->soc_std, maximum(ROOM_SHARE * (sign > 0 ? now->soc : 1 - now->soc), STEEP_END_SOC));
    const real soc = clamp(now->soc - sign * shift, 0, 1), soc_per_load = now->soc_per_charge * horizon_s / 3600;
    const real seen_load = maximum(sign * map_ranges[sign > 0 ? HIGH : LOW][CURRENT], map_usual_load);
    const real margin = (1 + POWER_MARGIN + map_relative_error) * exponential(POWER_MARGIN_PER_K * maximum(-now->curves.beyond_k, 0));
    real kept[LAGS], idle[TERMS], terms[TERMS], columns[COLUMNS];
    real low = 0, high = minimum((sign > 0 ? soc : 1 - soc) / soc_per_load, MAX_LOAD), power_w = 0;
    int halving, k;

    retention(horizon_s, kept);
    terms_after(state, 0, kept, idle);
    for (halving = 0; halving < HALVINGS; halving++) {
        const real load = (low + high) / 2, tried = minimum(load, seen_load), end_soc = soc - sign * load * soc_per_load;
        real voltage_v;
        terms_after(state, sign * tried, kept, terms);
        for (k = 0; k < TERMS; k++) terms[k] = idle[k] + (terms[k] - idle[k]) * margin * maximum(load / seen_load, 1);
        terms[HYSTERESIS] += (1 - exponential(-load * soc_per_load / HYSTERESIS_SWING)) * (sign - terms[HYSTERESIS]);
        voltage_v = voltage_at(&now->curves, end_soc, terms, now->factor - 1, columns);
        if (sign * (voltage_v - limit_v) >= 0) {
            low = load;
            power_w = maximum(power_w, load * nominal_ah * voltage_v);
        } else {
            high = load;
        }
    }
    return power_w;
}

#endif
