/* The inputs of a learned map: temperature, low-passed voltage and current, and a rough SOC. */
#ifndef SOCFMU_MAP_INPUTS_H
#define SOCFMU_MAP_INPUTS_H

#include "estimator.h"
#include "network.h"

enum { X_TEMPERATURE, X_SETTLED, X_SOC, X_VOLTAGES, X_CURRENTS = X_VOLTAGES + FILTERS };

/* settled rises from 0 to 1 as a filter fills, so that a young one is the mean of what it has seen. */
typedef struct {
    real settled[FILTERS], voltage_v[FILTERS], current_a[FILTERS];
} filter_bank;

/* The first sample counts as one period. */
INLINE void filter_sample(filter_bank *filters, const sample *in)
{
    for (int i = 0; i < FILTERS; i++) {
        const real fresh = in->duration_s > PERIOD_S ? 1 - retention(in->duration_s, HISTORY_S[i]) : FRESH_A_PERIOD[i];
        const real settled = filters->settled[i] + fresh * (1 - filters->settled[i]);
        const real gain = fresh / settled;
        filters->settled[i] = settled;
        filters->voltage_v[i] += gain * (in->signal[VOLTAGE] - filters->voltage_v[i]);
        filters->current_a[i] += gain * (in->signal[CURRENT] - filters->current_a[i]);
    }
}

/* The first filter's voltage plus the drop under load, looked up in a table. From -1 to 1. */
INLINE real rough_soc(const real *x)
{
    real rested = x[X_VOLTAGES], power = 1, within;
    int segment = 0;

    for (int order = 0; order < 3; order++) {
        real drop = LOAD_DROP[order][FILTERS];
        for (int i = 0; i < FILTERS; i++)
            drop += LOAD_DROP[order][i] * x[X_CURRENTS + i];
        rested += power * drop;
        power *= x[X_TEMPERATURE];
    }
    for (int half = SEGMENTS / 2; half > 0; half /= 2) /* SEGMENTS is a power of two */
        segment += rested >= SEGMENT_START[segment + half] ? half : 0;
    within = clamp((rested - SEGMENT_START[segment]) * SEGMENT_SLOPE[segment], 0, 1);
    return ((real)segment + within) * REAL(2.0 / SEGMENTS) - 1;
}

/* With fed_back, previous_soc takes the place of the rough SOC. */
INLINE void map_inputs(real *x, const filter_bank *filters, const sample *in, real previous_soc, int fed_back)
{
    x[X_TEMPERATURE] = in->signal[TEMPERATURE];
    x[X_SETTLED] = filters->settled[FILTERS - 1];
    x[X_SOC] = previous_soc;
    for (int i = 0; i < FILTERS; i++) {
        x[X_VOLTAGES + i] = filters->voltage_v[i];
        x[X_CURRENTS + i] = filters->current_a[i];
    }
    scale_inputs(x, INPUT_CENTRE, INPUT_GAIN, INPUTS);
    for (int i = 0; i < INPUTS; i++)
        x[i] = clamp(x[i], -INPUT_REACH, INPUT_REACH);
    if (!fed_back)
        x[X_SOC] = rough_soc(x);
    for (int i = 0; i < INPUTS; i++)
        x[i] *= INPUT_USED[i];
}

#endif
