/* A Thevenin cell as a filter sees it: its tables, how far its voltage can be trusted, and the SOC
   that one sample suggests. */
#ifndef SOCFMU_CIRCUIT_H
#define SOCFMU_CIRCUIT_H

#include "estimator.h"

/* The tables at one SOC and temperature; the last two fields have an entry for each pair. */
enum {
    OCV_V,
    OCV_SLOPE_V,
    R0_OHM,
    PASSING_ERROR_V,
    LASTING_ERROR_V,
    RESISTANCE_OHM,
    TIME_CONSTANT_S = RESISTANCE_OHM + PAIRS,
    POINT_FIELDS = TIME_CONSTANT_S + PAIRS
};

INLINE real squared(real x) { return x * x; }

/* The breakpoint at or below value, and in share how far value is towards the next. */
INLINE int locate(real value, const real *axis, int count, real *share)
{
    int low = 0;

    for (int left = count; left > 1; left -= left / 2)
        if (axis[low + left / 2] <= value)
            low += left / 2;
    *share = low + 1 < count && value > axis[low] ? (value - axis[low]) / (axis[low + 1] - axis[low]) : 0;
    return low;
}

/* Bilinear, and held outside the axes. The tables repeat their last row and column. */
INLINE void look_up(real *restrict point, real soc, real temperature_c)
{
    real along_soc, along_temperature;
    const int column = locate(soc, soc_axis, SOC_POINTS, &along_soc);
    const int row = locate(temperature_c, temperature_axis, TEMPERATURE_POINTS, &along_temperature);
    const real(*colder)[POINT_FIELDS] = &cell_tables[row][column];
    const real(*warmer)[POINT_FIELDS] = &cell_tables[row + 1][column];

    for (int i = 0; i < POINT_FIELDS; i++) {
        const real cold = colder[0][i] + (colder[1][i] - colder[0][i]) * along_soc;
        const real warm = warmer[0][i] + (warmer[1][i] - warmer[0][i]) * along_soc;
        point[i] = cold + (warm - cold) * along_temperature;
    }
}

/* The share of the capacity that leaves the cell. */
INLINE real soc_used(real current_a, real duration_s)
{
    return maximum(current_a, coulombic_efficiency * current_a) * duration_s / (3600 * cell_capacity_ah);
}

INLINE real terminal_voltage(const real *point, real current_a, const real *pair_v)
{
    real voltage_v = point[OCV_V] - point[R0_OHM] * current_a;

    for (int j = 0; j < PAIRS; j++)
        voltage_v -= pair_v[j];
    return voltage_v;
}

/* The sum of the sizes of all voltage drops. */
INLINE real load_v(const real *point, real current_a, const real *pair_v)
{
    real sum = absolute(point[R0_OHM] * current_a);

    for (int j = 0; j < PAIRS; j++)
        sum += absolute(pair_v[j]);
    return sum;
}

INLINE real passing_variance(const real *point, real current_a, const real *pair_v)
{
    return squared(point[PASSING_ERROR_V]) * (1 + squared(load_v(point, current_a, pair_v) / doubling_load_v));
}

/* The mean and covariance of the pairs' voltages, with no history. driven is the chance that the cell
   is in mid-drive, and has not just rested. */
INLINE void unknown_pairs(const real *point, real current_a, real driven, real *pair_v, real covariance[PAIRS][PAIRS])
{
    const real *resistance = point + RESISTANCE_OHM;
    real pair_a[PAIRS];

    for (int i = 0; i < PAIRS; i++)
        pair_a[i] = pair_offset_a[i] + pair_gain[i] * current_a;
    for (int i = 0; i < PAIRS; i++) {
        pair_v[i] = resistance[i] * (driven * pair_a[i]);
        for (int j = 0; j < PAIRS; j++) {
            const real covariance_a2 = maximum(driven, min_driven_chance) * pair_covariance_a2[i][j] +
                                       driven * (1 - driven) * (pair_a[i] * pair_a[j]);
            covariance[i][j] = resistance[i] * covariance_a2 * resistance[j];
        }
    }
}

/* The mean and variance of the SOC, given one sample and nothing else. */
INLINE real read_soc(const sample *in, real driven, real *soc_variance)
{
    const real current_a = in->signal[CURRENT], half_step = REAL(0.5) / (SOC_CANDIDATES - 1);
    real min_nis = 0, total = 0, mean = 0, spread = 0;

    for (int k = 0; k < SOC_CANDIDATES; k++) {
        const real soc = (real)k / (SOC_CANDIDATES - 1);
        real point[POINT_FIELDS], pair_v[PAIRS], covariance[PAIRS][PAIRS], variance, nis, likelihood, away;

        look_up(point, soc, in->signal[TEMPERATURE]);
        unknown_pairs(point, current_a, driven, pair_v, covariance);
        variance = passing_variance(point, current_a, pair_v) + squared(point[LASTING_ERROR_V]) +
                   squared(point[OCV_SLOPE_V] * half_step);
        for (int i = 0; i < PAIRS; i++)
            for (int j = 0; j < PAIRS; j++)
                variance += covariance[i][j];
        nis = squared(terminal_voltage(point, current_a, pair_v) - in->signal[VOLTAGE]) / variance;
        /* Likelihoods are relative to the best so far, or all of them could round to zero. */
        if (k == 0 || nis < min_nis) {
            const real shrink = k == 0 ? 0 : exponential((nis - min_nis) / 2);
            total *= shrink;
            spread *= shrink;
            min_nis = nis;
        }
        likelihood = exponential((min_nis - nis) / 2) / square_root(variance);
        if (k == 0 || k == SOC_CANDIDATES - 1)
            likelihood /= 2;
        total += likelihood;
        away = soc - mean;
        mean += away * likelihood / total;
        spread += likelihood * away * (soc - mean);
    }
    *soc_variance = maximum(spread / total, squared(half_step));
    return mean;
}

#endif
