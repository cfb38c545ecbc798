/* The steps of the extended Kalman filter on a Thevenin cell. */
#ifndef SOCFMU_KALMAN_H
#define SOCFMU_KALMAN_H

#include "circuit.h"

/* The SOC, each pair's voltage, and the model's lasting error in units of its standard deviation. */
enum { STATE_SOC = 0, STATE_PAIRS = 1, STATE_LASTING = STATE_PAIRS + PAIRS, STATES = STATE_LASTING + 1 };

typedef struct {
    real mean[STATES], covariance[STATES][STATES];
} filter;

typedef struct {
    real voltage_v;     /* measured less predicted */
    real cross[STATES]; /* the covariance of the state with the predicted voltage */
    real predicted_variance, passing_variance;
    real bend_variance; /* what taking the OCV for a straight line may miss, while the SOC is uncertain */
} innovation;

/* The state after the charge has flowed, and in point the tables there. */
INLINE void predict(filter *next, const filter *last, real *point, real duration_s,
                    real current_a, real temperature_c)
{
    const real used = soc_used(current_a, duration_s);
    const real room = maximum(max_soc_variance - last->covariance[STATE_SOC][STATE_SOC], 0);
    real kept[STATES], noise[STATES];

    next->mean[STATE_SOC] = clamp(last->mean[STATE_SOC] - used, 0, 1);
    look_up(point, next->mean[STATE_SOC], temperature_c);

    kept[STATE_SOC] = 1;
    for (int j = 0; j < PAIRS; j++) {
        kept[STATE_PAIRS + j] = -duration_s / point[TIME_CONSTANT_S + j];
    }
    kept[STATE_LASTING] = -absolute(used) / lasting_soc - duration_s / lasting_s;
    for (int i = STATE_PAIRS; i < STATES; i++) {
        kept[i] = exponential(kept[i]);
    }

    noise[STATE_SOC] = minimum(drift_variance * duration_s, room);
    for (int j = 0; j < PAIRS; j++) {
        const int i = STATE_PAIRS + j;
        const real settled_v = point[RESISTANCE_OHM + j] * current_a;
        next->mean[i] = settled_v + kept[i] * (last->mean[i] - settled_v);
        noise[i] = (1 - squared(kept[i])) * squared(pair_error_share * next->mean[i]);
    }
    next->mean[STATE_LASTING] = kept[STATE_LASTING] * last->mean[STATE_LASTING];
    noise[STATE_LASTING] = 1 - squared(kept[STATE_LASTING]);

    for (int i = 0; i < STATES; i++) {
        for (int j = 0; j < STATES; j++) {
            next->covariance[i][j] = kept[i] * kept[j] * last->covariance[i][j] + (i == j ? noise[i] : 0);
        }
    }
}

INLINE void innovate(innovation *innov, const filter *state, const real *point,
                     const sample *in)
{
    const real current_a = in->signal[CURRENT], *pair_v = state->mean + STATE_PAIRS;
    const real lasting_v = point[LASTING_ERROR_V] * state->mean[STATE_LASTING];
    real slope[STATES];

    slope[STATE_SOC] = point[OCV_SLOPE_V];
    for (int j = 0; j < PAIRS; j++) {
        slope[STATE_PAIRS + j] = -1;
    }
    slope[STATE_LASTING] = point[LASTING_ERROR_V];

    innov->voltage_v = in->signal[VOLTAGE] - (terminal_voltage(point, current_a, pair_v) + lasting_v);
    innov->passing_variance = passing_variance(point, current_a, pair_v);
    innov->bend_variance = squared(slope_error_share * point[OCV_SLOPE_V]) * state->covariance[STATE_SOC][STATE_SOC];
    innov->predicted_variance = 0;
    for (int i = 0; i < STATES; i++) {
        innov->cross[i] = 0;
        for (int j = 0; j < STATES; j++) {
            innov->cross[i] += state->covariance[i][j] * slope[j];
        }
        innov->predicted_variance += slope[i] * innov->cross[i];
    }
}

/* The Kalman update. next may be the same filter as predicted. */
INLINE void correct(filter *next, const filter *predicted, const innovation *innov)
{
    const real noise = passing_samples * (innov->passing_variance + innov->bend_variance);
    const real weight = 1 / (innov->predicted_variance + noise);

    for (int i = 0; i < STATES; i++) {
        next->mean[i] = predicted->mean[i] + innov->cross[i] * (weight * innov->voltage_v);
        for (int j = 0; j < STATES; j++) {
            next->covariance[i][j] = predicted->covariance[i][j] - innov->cross[i] * innov->cross[j] * weight;
        }
    }
}

/* The state at a first sample, given the mean and variance of the SOC. */
INLINE void begin(filter *state, const sample *in, real driven, real soc, real variance)
{
    real point[POINT_FIELDS], gain[STATES], along[STATES];
    const real *resistance = &point[RESISTANCE_OHM];
    pair_currents pairs;
    innovation innov;

    look_up(point, soc, in->signal[TEMPERATURE]);
    unknown_pairs(&pairs, in->signal[CURRENT], driven);
    state->mean[STATE_SOC] = soc;
    state->mean[STATE_LASTING] = 0;
    for (int i = 0; i < STATES; i++) {
        for (int j = 0; j < STATES; j++) {
            state->covariance[i][j] = ((i == STATE_LASTING) && (j == STATE_LASTING)) ? REAL(1) : REAL(0);
        }
    }
    for (int i = 0; i < PAIRS; i++) {
        state->mean[STATE_PAIRS + i] = resistance[i] * pairs.mean_a[i];
        for (int j = 0; j < PAIRS; j++) {
            state->covariance[STATE_PAIRS + i][STATE_PAIRS + j] = resistance[i] * pairs.covariance_a2[i][j] * resistance[j];
        }
    }

    /* The other states are corrected as if the SOC were certain, then moved along with it. */
    innovate(&innov, state, point, in);
    for (int i = 0; i < STATES; i++) {
        gain[i] = innov.cross[i] / (innov.predicted_variance + innov.passing_variance);
        along[i] = i == STATE_SOC ? 1 : -point[OCV_SLOPE_V] * gain[i];
    }
    for (int i = 0; i < STATES; i++) {
        state->mean[i] += gain[i] * innov.voltage_v;
        for (int j = 0; j < STATES; j++) {
            state->covariance[i][j] += variance * along[i] * along[j] - gain[i] * innov.cross[j];
        }
    }
}

/* A negative initial_soc is unknown. A given one is uncertain by as much as the voltage clearly contradicts it. */
INLINE void start_filter(filter *state, const sample *in, real initial_soc, estimate *out)
{
    const real load = squared(in->signal[CURRENT] / (resting_c_rate * cell_capacity_ah));
    const real driven = driven_chance * (initial_soc < 0 ? minimum(load, 1) : 1);
    real variance, soc = read_soc(in, driven, &variance);

    out->soc = soc;
    out->soc_std = square_root(variance);
    if (initial_soc >= 0) {
        const real given_variance = maximum(squared(soc - initial_soc) - 9 * variance, given_soc_variance);
        const real share = given_variance / (given_variance + variance);
        out->soc = initial_soc;
        out->soc_std = square_root(given_variance);
        soc = initial_soc + share * (soc - initial_soc);
        variance *= share;
    }
    begin(state, in, driven, soc, variance);
}

INLINE void estimate_of(const filter *state, estimate *out)
{
    out->soc = state->mean[STATE_SOC];
    out->soc_std = square_root(maximum(state->covariance[STATE_SOC][STATE_SOC], 0));
}

#endif
