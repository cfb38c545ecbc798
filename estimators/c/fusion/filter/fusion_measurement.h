/* The voltage that a filter expects, with H and R. The twin of estimators/fusion/filter/measurement.py. */
#ifndef SOCFMU_FUSION_MEASUREMENT_H
#define SOCFMU_FUSION_MEASUREMENT_H

#include "fusion_cell_state.h"
#include "fusion_kalman.h"

/* Means over the sound samples of a window. */
typedef struct {
    isotherm curves;
    real terms[LOAD_TERMS]; /* of a cell with no history */
    real kept[LAGS];        /* the share of each lagged load's history that is left */
    real voltage_v;         /* V */
    real noise_variance;    /* V^2 */
    real novelty;           /* how far the inputs are beyond those of training; from 1 on, far */
    real rate_v_s;          /* V/s, at which the load changed the voltage */
    real soc_lead;          /* the mean SOC less that at the window's end */
} observation;

/* The softened load for each unit of load, at the usual load. */
INLINE real soft_share(void) { return 1 / square_root(square(map_soft_knee) + square(map_usual_load)); }

/* The novelty that every input has, for want of training runs. */
INLINE real thinness(void) { return 1 / (2 * square_root(map_runs)); }

/* What a filter adds to a lagged load of the readings: the rest of its history, less the sensor's offset. */
INLINE real added_load(const filter *f, int lag, real kept)
{
    return (kept * (f->history[lag] + (EARLIER_LOAD_SHARE[lag] * f->mean[EARLIER_LOAD]))) -
           ((1 - kept) * f->best[OFFSET]);
}

/* A filter's own terms, and the slopes of the levelled ones. */
STAGE void terms_of(const filter *f, const observation *seen, real *terms, real *level_slopes)
{
    const real softening = soft_share();

    for (int k = 0; k < LOAD_TERMS; k++) {
        terms[k] = seen->terms[k];
    }
    for (int k = 0; k < LAGS; k++) {
        const real added = added_load(f, k, seen->kept[k]);
        const real lagged = seen->terms[LAGGED + k] + added;
        const real inverse = 1 / square_root(square(map_level_knee) + square(lagged));

        terms[LAGGED + k] = lagged;
        terms[SOFT_LAGGED + k] += softening * added;
        terms[LEVELLED + k] += (lagged * inverse) - soften(seen->terms[LAGGED + k], map_level_knee);
        level_slopes[k] = square(map_level_knee * inverse) * inverse;
    }
    terms[CHARGING] += minimum(terms[LAGGED + LAG_100_S], 0) - minimum(seen->terms[LAGGED + LAG_100_S], 0);
    terms[LOAD] -= f->best[OFFSET];
    terms[SOFT_LOAD] -= softening * f->best[OFFSET];
    terms[HYSTERESIS] = f->mean[HYSTERESIS_STATE];
    terms[FADE] = f->best[CAPACITY_FADE];
    terms[FADE_LOAD] = f->best[CAPACITY_FADE] * terms[SOFT_LAGGED + LAG_4_S];
}

/* The map's errors: their entries of H, and their part of R. */
STAGE void add_map_errors(const observation *seen, const real *terms, const real *columns, forecast *out)
{
    const real *lagged = &terms[LAGGED];
    real *h = out->sensitivity;
    const real drop_v = h[RESISTANCE];
    const real unseen_fade = maximum(absolute(terms[FADE]) - (2 * map_soc_per_charge_std), 0);
    const real novel_v = NOVEL_SHARE * seen->novelty * drop_v;
    const real activity = (square(lagged[LAG_20_S]) + square(lagged[LAG_600_S])) / (2 * square(map_usual_load));
    const real share = map_error_at_rest + (map_error_by_activity * activity);
    const real by_drop = (square(OVERPOTENTIAL_GAIN) * (square(map_relative_error) + square(unseen_fade))) +
                         square(NOVEL_SHARE * thinness());
    const real by_load = square(SUSTAINED_GAIN * columns[SUSTAINED_ERROR]) +
                         square(UNSEEN_GAIN * map_relative_error * h[SOC]);

    h[FAST] = FAST_GAIN * columns[FAST_ERROR] * (lagged[LAG_4_S] - lagged[LAG_100_S]);
    h[MEDIUM] = MEDIUM_GAIN * columns[SLOW_ERROR] * square_root(share);
    h[LASTING] = square_root((by_drop * square(drop_v)) + (by_load * square(lagged[LAG_600_S] - columns[USUAL_LOAD])) +
                             square(UNSEEN_GAIN * columns[UNSEEN_ERROR]) + square(seen->curves.extra_error_v) +
                             square(HYSTERESIS_ERROR_V * map_unseen_hysteresis * (1 - terms[HYSTERESIS])) +
                             square(ERROR_SHARE * columns[SLOW_ERROR]) + square(novel_v) + square(MIN_ERROR_V));
    out->noise_variance += square(novel_v) + (square(columns[FAST_ERROR]) * (square(lagged[LAG_4_S]) + IDLE_ACTIVITY));
}

NOT_INLINED void measure(const filter *f, const observation *seen, forecast *out)
{
    const real soc = f->best[SOC] + seen->soc_lead;
    const real factor = 1 + f->best[RESISTANCE];
    const real spread = square_root(f->soc_variance);
    const real to_edge = minimum(soc - lowest_soc(), highest_soc() - soc);
    const real reach = maximum(spread, clamp(to_edge, FULL_STD, MIN_REACH));
    const real softening = soft_share();
    real terms[TERMS];
    real level_slopes[LAGS];
    real columns[COLUMNS];
    real *h = out->sensitivity;
    real below_v = 0;
    real above_v = 0;
    real bend_v;

    terms_of(f, seen, terms, level_slopes);
    if (spread > 0) { /* the search at the start needs no slope */
        below_v = voltage_at(&seen->curves, soc - reach, terms, factor, columns);
        above_v = voltage_at(&seen->curves, soc + reach, terms, factor, columns);
    }
    out->voltage_v = voltage_at(&seen->curves, soc, terms, factor, columns);

    h[SOC] = (above_v - below_v) / (2 * reach);
    h[OFFSET] = -factor * (columns[LOAD] + (softening * columns[SOFT_LOAD]));
    h[EARLIER_LOAD] = 0;
    for (int k = 0; k < LAGS; k++) {
        const real gain_v = factor * (columns[LAGGED + k] + (softening * columns[SOFT_LAGGED + k]) +
                                      (level_slopes[k] * columns[LEVELLED + k]));

        h[OFFSET] -= gain_v * (1 - seen->kept[k]);
        h[EARLIER_LOAD] += gain_v * seen->kept[k] * EARLIER_LOAD_SHARE[k];
    }
    h[CAPACITY_FADE] = columns[FADE] + (columns[FADE_LOAD] * terms[SOFT_LAGGED + LAG_4_S]);
    h[RESISTANCE] = dot(columns, terms, LOAD_TERMS);
    h[HYSTERESIS_STATE] = columns[HYSTERESIS];
    h[SKEW] = -SKEW_STD_S * seen->rate_v_s;

    bend_v = (((above_v + below_v) / 2) - out->voltage_v) * square(spread / reach);
    out->noise_variance = seen->noise_variance + square(bend_v);
    add_map_errors(seen, terms, columns, out);
}

#endif
