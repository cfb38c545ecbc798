/* A Thevenin cell as a filter sees it: its tables, how far its voltage can be trusted, and the SOC
   that one sample suggests. */
#ifndef SOCFMU_CIRCUIT_H
#define SOCFMU_CIRCUIT_H

#include "estimator.h"

/* The tables at one SOC and temperature; the last two fields have an entry for each pair. */
enum {
    OCV_V = 0,
    OCV_SLOPE_V = 1,
    R0_OHM = 2,
    PASSING_ERROR_V = 3,
    LASTING_ERROR_V = 4,
    RESISTANCE_OHM = 5,
    TIME_CONSTANT_S = RESISTANCE_OHM + PAIRS,
    POINT_FIELDS = TIME_CONSTANT_S + PAIRS
};

INLINE real squared(real x) { return x * x; }

INLINE real share_above(real value, const real *axis, int count, int low)
{
    return ((low + 1 < count) && (value > axis[low])) ? ((value - axis[low]) / (axis[low + 1] - axis[low])) : 0;
}

/* The breakpoint at or below value, and in share how far value is towards the next. */
INLINE int locate(real value, const real *axis, int count, real *share)
{
    int low = 0;

    for (int left = count; left > 1; left -= left / 2) {
        if (axis[low + left / 2] <= value) {
            low += left / 2;
        }
    }
    *share = share_above(value, axis, count, low);
    return low;
}

/* A place in the tables, which repeat their last row and column. */
typedef struct {
    const real (*colder)[POINT_FIELDS];
    const real (*warmer)[POINT_FIELDS];
    real along_soc;
    real along_temperature;
} table_place;

/* Bilinear. */
INLINE void interpolate(real *point, const table_place *place)
{
    const real(*colder)[POINT_FIELDS] = place->colder, (*warmer)[POINT_FIELDS] = place->warmer;
    const real along_soc = place->along_soc, along_temperature = place->along_temperature;

    SHORT_LOOP
    for (int i = 0; i < POINT_FIELDS; i++) {
        const real cold = colder[0][i] + (colder[1][i] - colder[0][i]) * along_soc;
        const real warm = warmer[0][i] + (warmer[1][i] - warmer[0][i]) * along_soc;
        point[i] = cold + (warm - cold) * along_temperature;
    }
}

/* Outside the axes, the values at their ends hold. */
INLINE void look_up(real *point, real soc, real temperature_c)
{
    table_place place;
    const int column = locate(soc, soc_axis, SOC_POINTS, &place.along_soc);
    const int row = locate(temperature_c, temperature_axis, TEMPERATURE_POINTS, &place.along_temperature);

    place.colder = &cell_tables[row][column];
    place.warmer = &cell_tables[row + 1][column];
    interpolate(point, &place);
}

/* The share of the capacity that leaves the cell. */
INLINE real soc_used(real current_a, real duration_s)
{
    return maximum(current_a, coulombic_efficiency * current_a) * duration_s / (3600 * cell_capacity_ah);
}

INLINE real terminal_voltage(const real *point, real current_a, const real *pair_v)
{
    real voltage_v = point[OCV_V] - point[R0_OHM] * current_a;

    SHORT_LOOP
    for (int j = 0; j < PAIRS; j++) {
        voltage_v -= pair_v[j];
    }
    return voltage_v;
}

/* The sum of the sizes of all voltage drops. */
INLINE real load_v(const real *point, real current_a, const real *pair_v)
{
    real sum = absolute(point[R0_OHM] * current_a);

    SHORT_LOOP
    for (int j = 0; j < PAIRS; j++) {
        sum += absolute(pair_v[j]);
    }
    return sum;
}

INLINE real passing_variance(const real *point, real current_a, const real *pair_v)
{
    return squared(point[PASSING_ERROR_V]) * (1 + squared(load_v(point, current_a, pair_v) / doubling_load_v));
}

/* The mean and covariance of the currents through the pairs' resistors, with no history. */
typedef struct {
    real mean_a[PAIRS];
    real covariance_a2[PAIRS][PAIRS];
} pair_currents;

/* driven is the chance that the cell is in mid-drive, and has not just rested. */
INLINE void unknown_pairs(pair_currents *pairs, real current_a, real driven)
{
    real pair_a[PAIRS];

    for (int i = 0; i < PAIRS; i++) {
        pair_a[i] = pair_offset_a[i] + pair_gain[i] * current_a;
    }
    for (int i = 0; i < PAIRS; i++) {
        pairs->mean_a[i] = driven * pair_a[i];
        for (int j = 0; j < PAIRS; j++) {
            pairs->covariance_a2[i][j] = maximum(driven, min_driven_chance) * pair_covariance_a2[i][j] +
                                         driven * (1 - driven) * (pair_a[i] * pair_a[j]);
        }
    }
}

/* The mean and variance of the SOC, given one sample and nothing else. This is the longest step, so
   all that does not depend on the SOC is done before the loop. */
INLINE real read_soc(const sample *in, real driven, real *soc_variance)
{
    const real current_a = in->signal[CURRENT], half_step = REAL(0.5) / (SOC_CANDIDATES - 1);
    real min_nis = 0, total = 0, mean = 0, spread = 0;
    pair_currents pairs;
    table_place place;
    const int row = locate(in->signal[TEMPERATURE], temperature_axis, TEMPERATURE_POINTS, &place.along_temperature);
    int column = 0;

    unknown_pairs(&pairs, current_a, driven);
    for (int k = 0; k < SOC_CANDIDATES; k++) {
        const real soc = (real)k / (SOC_CANDIDATES - 1);
        real point[POINT_FIELDS], pair_v[PAIRS], variance, nis, likelihood, away;
        const real *resistance = &point[RESISTANCE_OHM];

        while ((column + 1 < SOC_POINTS) && (soc_axis[column + 1] <= soc)) {
            column++;
        }
        place.along_soc = share_above(soc, soc_axis, SOC_POINTS, column);
        place.colder = &cell_tables[row][column];
        place.warmer = &cell_tables[row + 1][column];
        interpolate(point, &place);
        SHORT_LOOP
        for (int i = 0; i < PAIRS; i++) {
            pair_v[i] = resistance[i] * pairs.mean_a[i];
        }
        variance = passing_variance(point, current_a, pair_v) + squared(point[LASTING_ERROR_V]) +
                   squared(point[OCV_SLOPE_V] * half_step);
        SHORT_LOOP
        for (int i = 0; i < PAIRS; i++) {
            SHORT_LOOP
            for (int j = 0; j < PAIRS; j++) {
                variance += resistance[i] * pairs.covariance_a2[i][j] * resistance[j];
            }
        }
        nis = squared(terminal_voltage(point, current_a, pair_v) - in->signal[VOLTAGE]) / variance;
        /* Likelihoods are relative to the best so far, or all of them could round to zero. */
        if (k == 0 || nis < min_nis) {
            const real shrink = k == 0 ? 0 : exponential((nis - min_nis) / 2);
            total *= shrink;
            spread *= shrink;
            min_nis = nis;
        }
        likelihood = exponential((min_nis - nis) / 2) / square_root(variance);
        if (k == 0 || k == SOC_CANDIDATES - 1) {
            likelihood /= 2;
        }
        total += likelihood;
        away = soc - mean;
        mean += away * likelihood / total;
        spread += likelihood * away * (soc - mean);
    }
    *soc_variance = maximum(spread / total, squared(half_step));
    return mean;
}

#endif
