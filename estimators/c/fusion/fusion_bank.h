/* One Kalman filter of `fusion`'s bank. The twin of estimators/fusion/bank.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_BANK_H
#define SOCFMU_FUSION_BANK_H

#include "fusion_cell_state.h"

enum {
    SOC,
    OFFSET,
    CAPACITY_FADE,
    RESISTANCE,
    RECENT_HISTORY,
    EARLIER_HISTORY,
    FIRST_HYSTERESIS,
    SKEW,
    FAST,
    MEDIUM,
    LASTING,
    STATES,
    CELL_STATES = RECENT_HISTORY
};
enum { DRIVEN, RESTED, STEADY, CHARGED, FULL };
/* A covariance is stored as its lower triangle, row by row. */
#define AT(i, j) ((i) * ((i) + 1) / 2 + (j))

typedef struct {
    real mean[STATES], covariance[AT(STATES, 0)];
    real history[LAGS];                   /* the lagged loads at the start */
    real best[CELL_STATES], soc_variance; /* over the hypotheses of age and offset */
    real weight, evidence;
    int origin;
} filter;

/* What is expected of the offset, fade and resistance before any measurement. */
typedef struct {
    real mean[CELL_STATES], variance[CELL_STATES];
    real known[CELL_STATES], known_variance[CELL_STATES]; /* as trained, or as an earlier simulation ended */
    real rest_load, rest_variance, rest_odds;             /* the current read in the longest rest */
} prior;

/* Means over the sound samples of a window. */
typedef struct {
    isotherm curves;
    real terms[LOAD_TERMS], kept[LAGS], hysteresis, hysteresis_kept;
    real voltage_v, noise_variance, novelty, rate_v_s, soc_lead;
} observation;

typedef struct {
    real voltage_v, error_variance, sensitivity[STATES];
} forecast;

typedef struct {
    real mean[CELL_STATES], covariance[CELL_STATES][CELL_STATES], evidence;
} marginal;

INLINE real soft_share(void) { return 1 / square_root(square(map_soft_knee) + square(map_usual_load)); }

/* The terms of one filter: those observed, with what is left of its own history. */
STAGE void terms_of(const filter *f, const observation *seen, real *terms, real *level_slopes)
{
    int k;
    for (k = 0; k < LOAD_TERMS; k++) terms[k] = seen->terms[k];
    for (k = 0; k < LAGS; k++) {
        const real first = f->history[k] * (1 + f->mean[EARLIER_HISTORY]) + RECENT_LOAD_SHARE[k] * f->mean[RECENT_HISTORY];
        const real added = seen->kept[k] * first - (1 - seen->kept[k]) * f->best[OFFSET];
        const real own = terms[LAGGED + k], lagged = own + added;
        const real inverse = 1 / square_root(square(map_level_knee) + square(lagged));
        terms[LAGGED + k] = lagged;
        terms[SOFT_LAGGED + k] += soft_share() * added;
        terms[LEVELLED + k] += lagged * inverse - soften(own, map_level_knee);
        level_slopes[k] = square(map_level_knee) * inverse * inverse * inverse;
    }
    terms[CHARGING] += minimum(terms[LAGGED + LAG_100_S], 0) - minimum(seen->terms[LAGGED + LAG_100_S], 0);
    terms[LOAD] -= f->best[OFFSET];
    terms[SOFT_LOAD] -= soft_share() * f->best[OFFSET];
    terms[HYSTERESIS] = seen->hysteresis + seen->hysteresis_kept * f->mean[FIRST_HYSTERESIS];
    terms[FADE] = f->best[CAPACITY_FADE];
    terms[FADE_LOAD] = f->best[CAPACITY_FADE] * terms[SOFT_LAGGED + LAG_4_S];
}

/* The voltage that a filter expects at its best estimate, and how that changes with each state. */
NOT_INLINED void expect(const filter *f, const observation *seen, forecast *out)
{
    const real soc = f->best[SOC] + seen->soc_lead, resistance = f->best[RESISTANCE];
    const real spread = square_root(f->soc_variance);
    const real to_edge = minimum(soc - map_soc[0], map_soc[SOC_POINTS - 1] - soc);
    const real reach = maximum(spread, clamp(to_edge, FULL_STD, MIN_REACH));
    real terms[TERMS], level_slopes[LAGS], columns[COLUMNS], *h = out->sensitivity;
    real below_v, above_v, drop_v, unseen_fade, novel_v, bend_v;
    int k;

    terms_of(f, seen, terms, level_slopes);
    below_v = voltage_at(&seen->curves, soc - reach, terms, 1 + resistance, columns);
    above_v = voltage_at(&seen->curves, soc + reach, terms, 1 + resistance, columns);
    out->voltage_v = voltage_at(&seen->curves, soc, terms, 1 + resistance, columns);
    drop_v = dot(columns, terms, LOAD_TERMS);

    h[SOC] = (above_v - below_v) / (2 * reach);
    h[OFFSET] = -(1 + resistance) * (columns[LOAD] + soft_share() * columns[SOFT_LOAD]);
    h[RECENT_HISTORY] = h[EARLIER_HISTORY] = 0;
    for (k = 0; k < LAGS; k++) {
        const real gain_v = (1 + resistance) * (columns[LAGGED + k] + soft_share() * columns[SOFT_LAGGED + k] +
                                                level_slopes[k] * columns[LEVELLED + k]);
        h[OFFSET] -= gain_v * (1 - seen->kept[k]);
        h[RECENT_HISTORY] += gain_v * seen->kept[k] * RECENT_LOAD_SHARE[k];
        h[EARLIER_HISTORY] += gain_v * seen->kept[k] * f->history[k];
    }
    h[CAPACITY_FADE] = columns[FADE] + columns[FADE_LOAD] * terms[SOFT_LAGGED + LAG_4_S];
    h[RESISTANCE] = drop_v;
    h[FIRST_HYSTERESIS] = columns[HYSTERESIS] * seen->hysteresis_kept;
    h[SKEW] = -SKEW_STD_S * seen->rate_v_s;

    unseen_fade = maximum(absolute(terms[FADE]) - 2 * map_soc_per_charge_std, 0);
    novel_v = seen->novelty * (NOVEL_ERROR_V + NOVEL_SHARE * absolute(drop_v));
    bend_v = BEND_GAIN * ((above_v + below_v) / 2 - out->voltage_v) * square(spread / reach);
    h[FAST] = FAST_GAIN * columns[FAST_ERROR] * (terms[LAGGED + LAG_4_S] - terms[LAGGED + LAG_100_S]);
    h[MEDIUM] = MEDIUM_GAIN * columns[SLOW_ERROR];
    h[LASTING] = square_root(
        square(OVERPOTENTIAL_GAIN * map_relative_error * drop_v) + square(AGEING_GAIN * unseen_fade * drop_v) +
        (square(SUSTAINED_GAIN * columns[SUSTAINED_ERROR]) + square(DIFFUSION_GAIN * map_relative_error * h[SOC])) *
            square(terms[LAGGED + LAG_600_S] - columns[USUAL_LOAD]) +
        square(UNSEEN_GAIN * columns[UNSEEN_ERROR]) + square(HYSTERESIS_GAIN * columns[HYSTERESIS]) +
        square(novel_v) + square(seen->curves.extra_error_v) + square(MIN_ERROR_V));
    out->error_variance = seen->noise_variance + square(bend_v) + square(novel_v) +
                          square(columns[FAST_ERROR]) * (square(terms[LAGGED + LAG_4_S]) + IDLE_ACTIVITY);
}

/* Student's t, tempered. It stays above 0 in single precision. */
INLINE real likelihood(real squared_stds, real variance)
{
    const real tail = 1 / (1 + minimum(squared_stds, REAL(1e4)) / DEGREES_OF_FREEDOM);
    return square(square(tail)) / square_root(square_root(variance));
}

/* Take a window in. Returns the map's remaining error, in standard deviations. */
NOT_INLINED real correct(filter *f, const observation *seen)
{
    forecast expected;
    const real *h = expected.sensitivity;
    real shared[STATES], *p = f->covariance, miss_v, innovation_v, variance, squared_stds, inverse;
    int i, j;

    expect(f, seen, &expected);
    miss_v = seen->voltage_v - expected.voltage_v - h[SKEW] * f->mean[SKEW];
    for (i = 0; i < CELL_STATES; i++) miss_v -= h[i] * (f->mean[i] - f->best[i]);
    innovation_v = miss_v - dot(h + FAST, f->mean + FAST, STATES - FAST);
    for (i = 0; i < STATES; i++) {
        shared[i] = p[AT(i, i)] * h[i];
        for (j = 0; j < i; j++) {
            shared[i] += p[AT(i, j)] * h[j];
            shared[j] += p[AT(i, j)] * h[i];
        }
    }
    variance = expected.error_variance + maximum(dot(h, shared, STATES), 0);
    squared_stds = square(innovation_v) / variance;
    f->weight *= likelihood(squared_stds, variance);
    inverse = 1 / (variance * maximum((DEGREES_OF_FREEDOM + squared_stds) / (DEGREES_OF_FREEDOM + 1), 1));
    for (i = 0; i < STATES; i++) {
        const real gain = shared[i] * inverse;
        f->mean[i] += gain * innovation_v;
        for (j = 0; j <= i; j++) p[AT(i, j)] -= gain * shared[j];
        p[AT(i, i)] = maximum(p[AT(i, i)], 0);
    }
    return (miss_v - dot(h, shared, FAST) * inverse * innovation_v) /
           square_root(dot(h + FAST, h + FAST, STATES - FAST) + expected.error_variance);
}

/* Count a charge, as a share of the nominal capacity, that the sensor read over on_h hours. Then keep only a
   share of each state's departure from its prior. */
NOT_INLINED void predict(filter *f, const prior *cell, real charge, real on_h, real added_variance, const real *kept)
{
    const real soc_per_charge = map_soc_per_charge + f->best[CAPACITY_FADE];
    const real by_offset = soc_per_charge * on_h, by_fade = f->best[OFFSET] * on_h - charge;
    real *p = f->covariance;
    int i, j;

    f->best[SOC] += soc_per_charge * by_fade;
    f->mean[SOC] += soc_per_charge * by_fade + by_offset * (f->mean[OFFSET] - f->best[OFFSET]) +
                    by_fade * (f->mean[CAPACITY_FADE] - f->best[CAPACITY_FADE]);
    p[AT(SOC, SOC)] += by_offset * p[AT(OFFSET, SOC)] + by_fade * p[AT(CAPACITY_FADE, SOC)];
    p[AT(OFFSET, SOC)] += by_offset * p[AT(OFFSET, OFFSET)] + by_fade * p[AT(CAPACITY_FADE, OFFSET)];
    for (i = CAPACITY_FADE; i < STATES; i++)
        p[AT(i, SOC)] += by_offset * p[AT(i, OFFSET)] + by_fade * p[AT(i, CAPACITY_FADE)];
    p[AT(SOC, SOC)] += by_offset * p[AT(OFFSET, SOC)] + by_fade * p[AT(CAPACITY_FADE, SOC)] + added_variance;
    f->soc_variance += added_variance;
    for (i = 0; i < STATES; i++) {
        const real mean = i < CELL_STATES ? cell->mean[i] : 0, variance = i < CELL_STATES ? cell->variance[i] : 1;
        f->mean[i] += (1 - kept[i]) * (mean - f->mean[i]);
        for (j = 0; j <= i; j++) p[AT(i, j)] *= kept[i] * kept[j];
        p[AT(i, i)] += (1 - square(kept[i])) * variance;
    }
}

/* The marginal given that one state is near a value, and the evidence for that hypothesis. */
STAGE void pin(const marginal *wide, const prior *cell, int state, real value, real variance, real odds, marginal *pinned)
{
    const real now = maximum(wide->covariance[state][state], 0) + variance, before = cell->variance[state] + variance;
    const real miss = value - wide->mean[state];
    const real log_ratio = (square(value - cell->mean[state]) / before - square(miss) / now) / 2;
    int i, j;
    pinned->evidence = wide->evidence * odds * square_root(before / now) * exponential(clamp(log_ratio, -20, 10));
    for (i = 0; i < CELL_STATES; i++) {
        const real gain = wide->covariance[i][state] / now;
        pinned->mean[i] = wide->mean[i] + gain * miss;
        for (j = 0; j < CELL_STATES; j++) pinned->covariance[i][j] = wide->covariance[i][j] - gain * wide->covariance[state][j];
    }
}

INLINE void add_hypothesis(filter *f, const marginal *one)
{
    int i;
    f->evidence += one->evidence;
    for (i = 0; i < CELL_STATES; i++) f->best[i] += one->evidence * (one->mean[i] - f->mean[i]);
    f->soc_variance += one->evidence * (maximum(one->covariance[SOC][SOC], 0) + square(one->mean[SOC] - f->mean[SOC]));
}

/* Set a filter's best estimate: the mean over the hypotheses of age and offset. */
NOT_INLINED void weigh_hypotheses(filter *f, const prior *cell)
{
    const real *known = cell->known, *variance = cell->known_variance;
    const real odds = SAME_CAPACITY_ODDS / (1 + square(map_soc_per_charge_std / FADE_ODDS_STD));
    marginal ages[3], one;
    int i, j;

    for (i = 0; i < CELL_STATES; i++) {
        ages[0].mean[i] = f->mean[i];
        for (j = 0; j <= i; j++) ages[0].covariance[i][j] = ages[0].covariance[j][i] = f->covariance[AT(i, j)];
        f->best[i] = 0;
    }
    ages[0].evidence = 1;
    pin(&ages[0], cell, CAPACITY_FADE, known[CAPACITY_FADE], variance[CAPACITY_FADE], odds, &ages[1]);
    pin(&ages[1], cell, RESISTANCE, known[RESISTANCE], variance[RESISTANCE], SAME_RESISTANCE_ODDS, &ages[2]);
    f->evidence = f->soc_variance = 0;
    for (i = 0; i < 3; i++) {
        add_hypothesis(f, &ages[i]);
        pin(&ages[i], cell, OFFSET, known[OFFSET], variance[OFFSET], NO_OFFSET_ODDS, &one);
        add_hypothesis(f, &one);
        pin(&ages[i], cell, OFFSET, cell->rest_load, variance[OFFSET] + cell->rest_variance, cell->rest_odds, &one);
        add_hypothesis(f, &one);
    }
    f->soc_variance = maximum(f->soc_variance / f->evidence - square(f->best[SOC] / f->evidence), 0);
    for (i = 0; i < CELL_STATES; i++) f->best[i] = f->mean[i] + f->best[i] / f->evidence;
}

#endif
