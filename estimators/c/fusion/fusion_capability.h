/* The remaining energy and the power limits. The twin of estimators/fusion/capability.py, which gives the
   reasons. */
#ifndef SOCFMU_FUSION_CAPABILITY_H
#define SOCFMU_FUSION_CAPABILITY_H

#include "fusion_cell_state.h"

/* Recent discharge. */
typedef struct {
    real load;         /* C-rate, the mean */
    real squared_load; /* the mean square */
    real driven_s;     /* s, the time that they cover */
} usage;

INLINE usage usual_usage(void)
{
    const usage usual = {map_usual_load, USUAL_SQUARE * square(map_usual_load), USUAL_S};
    return usual;
}

INLINE void update_usage(usage *recent, const cell_state *now, real duration_s)
{
    if (now->lags.load[LAG_100_S] > REST_C_RATE) {
        const real driven_s = minimum(recent->driven_s + duration_s, RECENT_S);
        const real share = minimum(duration_s / driven_s, 1);

        recent->load += share * (now->load - recent->load);
        recent->squared_load += share * (square(now->load) - recent->squared_load);
        recent->driven_s = driven_s;
    }
}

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
    all_terms(&lags, load, 1, fade, terms);
    terms[SOFT_LOAD] = softening * load;
}

NOT_INLINED real mean_voltage_by_soc(const isotherm *curves, const cell_state *now, const usage *recent, real min_v)
{
    const real mean_load = maximum(recent->load, REST_C_RATE), fade = fade_of(now->soh);
    const real variance = maximum(recent->squared_load - square(mean_load), 0);
    const real soc = clamp(now->soc - now->soc_std, 0, 1), step = soc / ENERGY_STEPS;
    real mean_terms[TERMS], least_terms[TERMS], columns[COLUMNS], sum_v = 0, last_mean_v = 0, last_least_v = 0;
    int k;

    swing_terms(mean_load, minimum(variance / mean_load, MAX_PEAK * mean_load), fade, mean_terms);
    swing_terms(mean_load, CUT_OFF_STDS * square_root(variance), fade, least_terms);
    for (k = 0; k <= ENERGY_STEPS; k++) {
        const real mean_v = voltage_at(curves, soc - (real)k * step, mean_terms, now->resistance_factor, columns);
        const real least_v = voltage_at(curves, soc - (real)k * step, least_terms, now->resistance_factor, columns);
        if (k > 0) {
            const real share = least_v > min_v ? 1 : (last_least_v - min_v) / (last_least_v - least_v);
            sum_v += share * maximum(last_mean_v + share * (mean_v - last_mean_v) / 2, 0);
        }
        if (least_v <= min_v) break;
        last_mean_v = mean_v;
        last_least_v = least_v;
    }
    return sum_v * step;
}

/* The terms after a load has lasted for the horizon, over which the lags keep `kept`. */
NOT_INLINED void terms_after(const cell_state *now, real load, const real *kept, real *terms)
{
    const polarisation lags = loaded(&now->lags, load, kept);
    all_terms(&lags, load, now->hysteresis, fade_of(now->soh), terms);
}

/* `sign` is 1 in discharge and -1 in charge. */
NOT_INLINED real power_by_load(const isotherm *curves, const cell_state *now, real horizon_s, real sign, real limit_v)
{
    const real shift = minimum(2 * now->soc_std, maximum(ROOM_SHARE * (sign > 0 ? now->soc : 1 - now->soc), STEEP_END_SOC));
    const real soc = clamp(now->soc - sign * shift, 0, 1), soc_per_load = horizon_s / 3600 / now->soh;
    const real seen_load = maximum(sign * map_ranges[sign > 0 ? HIGH : LOW][CURRENT], map_usual_load);
    const real margin = (1 + POWER_MARGIN + map_relative_error) * exponential(POWER_MARGIN_PER_K * maximum(-curves->beyond_k, 0));
    real kept[LAGS], idle[TERMS], terms[TERMS], columns[COLUMNS];
    real low = 0, high = minimum((sign > 0 ? soc : 1 - soc) / soc_per_load, MAX_LOAD), power_w = 0;
    int halving, k;

    retention(horizon_s, kept);
    terms_after(now, 0, kept, idle);
    for (halving = 0; halving < HALVINGS; halving++) {
        const real load = (low + high) / 2, tried = minimum(load, seen_load), end_soc = soc - sign * load * soc_per_load;
        real voltage_v;
        terms_after(now, sign * tried, kept, terms);
        for (k = 0; k < TERMS; k++) terms[k] = idle[k] + (terms[k] - idle[k]) * margin * maximum(load / seen_load, 1);
        terms[HYSTERESIS] += (1 - exponential(-load * soc_per_load / map_hysteresis_swing)) * (sign - terms[HYSTERESIS]);
        voltage_v = voltage_at(curves, end_soc, terms, now->resistance_factor, columns);
        if (sign * (voltage_v - limit_v) >= 0) {
            low = load;
            power_w = maximum(power_w, load * voltage_v);
        } else {
            high = load;
        }
    }
    return power_w;
}

/* The energy and the power limits for each Ah of nominal capacity. */
INLINE void cell_capability(const cell_state *now, const usage *recent, real horizon_s, real min_v, real max_v,
                            capability *out)
{
    const isotherm curves = isotherm_at(minimum(now->temperature_c, map_ranges[HIGH][TEMPERATURE]));
    const real share = (now->fault != 0) ? FAULT_SHARE : 1;

    out->energy_wh = mean_voltage_by_soc(&curves, now, recent, min_v) * now->soh;
    out->discharge_power_w = share * power_by_load(&curves, now, horizon_s, 1, min_v);
    out->charge_power_w = share * power_by_load(&curves, now, horizon_s, -1, max_v);
}

#endif
