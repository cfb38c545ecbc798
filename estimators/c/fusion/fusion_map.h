/* The voltage map of `fusion`, and the terms that it multiplies. The twin of estimators/fusion/map.py and
   polarisation.py. A load is a C-rate, positive in discharge. */
#ifndef SOCFMU_FUSION_MAP_H
#define SOCFMU_FUSION_MAP_H

#include "estimator.h"

enum { LAG_4_S, LAG_20_S, LAG_100_S, LAG_600_S, LAG_3000_S, LAGS };
enum {
    LOAD,
    SOFT_LOAD,
    LAGGED,
    SOFT_LAGGED = LAGGED + LAGS,
    LEVELLED = SOFT_LAGGED + LAGS,
    CHARGING = LEVELLED + LAGS,
    ASYMMETRY,
    HEATING,
    HYSTERESIS,
    FADE,
    FADE_LOAD,
    FAST_ERROR,
    SLOW_ERROR,
    USUAL_LOAD,
    UNSEEN_ERROR,
    SUSTAINED_ERROR,
    COLUMNS,
    LOAD_TERMS = HYSTERESIS,
    TERMS = FAST_ERROR
};
enum { LOW, HIGH };

/* A place between two knots. */
typedef struct {
    int point;
    real share;
} interval;

/* The map at one temperature. */
typedef struct {
    interval row;
    real extra_error_v, beyond_k, scale;
} isotherm;

/* The loads so far, through low-pass filters. */
typedef struct {
    real load[LAGS], soft[LAGS], heat;
} polarisation;

INLINE real square(real x) { return x * x; }
INLINE real soften(real load, real knee) { return load / square_root(knee * knee + load * load); }

INLINE real dot(const real *a, const real *b, int count)
{
    real sum = 0;
    int k;
    for (k = 0; k < count; k++) sum += a[k] * b[k];
    return sum;
}

STAGE interval interval_of(const real *knots, int count, real value)
{
    interval found = {0, 0};
    int span = count - 1;
    while (span > 1) {
        const int half = span / 2;
        found.point += knots[found.point + half] <= value ? half : 0;
        span -= half;
    }
    found.share = clamp((value - knots[found.point]) / (knots[found.point + 1] - knots[found.point]), 0, 1);
    return found;
}

STAGE isotherm isotherm_at(real temperature_c)
{
    const real inside_c = clamp(temperature_c, map_ranges[LOW][TEMPERATURE], map_ranges[HIGH][TEMPERATURE]);
    isotherm curves;
    curves.row = interval_of(map_temperature_c, TEMPERATURES, temperature_c);
    curves.extra_error_v = map_extra_error_v[curves.row.point] +
                           curves.row.share * (map_extra_error_v[curves.row.point + 1] - map_extra_error_v[curves.row.point]);
    curves.beyond_k = clamp(temperature_c - inside_c, -MAX_BEYOND_K, MAX_BEYOND_K);
    curves.scale = exponential(-ARRHENIUS_PER_K * curves.beyond_k);
    return curves;
}

NOT_INLINED real ocv_at(const isotherm *curves, real soc)
{
    const interval place = interval_of(map_ocv_soc, OCV_POINTS, soc);
    const real *below = &map_ocv_v[curves->row.point][place.point];
    const real *above = &map_ocv_v[curves->row.point + 1][place.point];
    const real left_v = below[0] + curves->row.share * (above[0] - below[0]);
    const real rise_v = below[1] + curves->row.share * (above[1] - below[1]) - left_v;
    const real slope_v = maximum(rise_v / (map_ocv_soc[place.point + 1] - map_ocv_soc[place.point]), MIN_EDGE_SLOPE_V);
    return left_v + place.share * rise_v + (soc - clamp(soc, map_ocv_soc[0], map_ocv_soc[OCV_POINTS - 1])) * slope_v;
}

NOT_INLINED void columns_at(const isotherm *curves, real soc, real *restrict columns)
{
    const interval place = interval_of(map_soc, SOC_POINTS, soc);
    const real(*below)[COLUMNS] = &map_columns[curves->row.point][place.point];
    const real(*above)[COLUMNS] = &map_columns[curves->row.point + 1][place.point];
    const real up = curves->row.share, scale = curves->scale;
    int k;
    for (k = 0; k < COLUMNS; k++) {
        const real left = below[0][k] + up * (above[0][k] - below[0][k]);
        const real right = below[1][k] + up * (above[1][k] - below[1][k]);
        columns[k] = left + place.share * (right - left);
    }
    for (k = 0; k < LOAD_TERMS; k++) columns[k] *= scale;
}

/* How much of each lagged load is left after a time. */
STAGE void retention(real duration_s, real *kept)
{
    int k;
    for (k = 0; k < LAGS; k++) kept[k] = exponential(-duration_s / TIME_CONSTANTS_S[k]);
}

INLINE polarisation loaded(const polarisation *before, real load, const real *kept)
{
    const real soft = soften(load, map_soft_knee);
    polarisation after;
    int k;
    for (k = 0; k < LAGS; k++) {
        after.load[k] = load + kept[k] * (before->load[k] - load);
        after.soft[k] = soft + kept[k] * (before->soft[k] - soft);
    }
    after.heat = soft * soft + kept[LAG_100_S] * (before->heat - soft * soft);
    return after;
}

INLINE void load_terms(const polarisation *lags, real load, real *terms)
{
    const real soft = soften(load, map_soft_knee);
    int k;
    terms[LOAD] = load;
    terms[SOFT_LOAD] = soft;
    for (k = 0; k < LAGS; k++) {
        terms[LAGGED + k] = lags->load[k];
        terms[SOFT_LAGGED + k] = lags->soft[k];
        terms[LEVELLED + k] = soften(lags->load[k], map_level_knee);
    }
    terms[CHARGING] = minimum(lags->load[LAG_100_S], 0);
    terms[ASYMMETRY] = soft * soft;
    terms[HEATING] = load * lags->heat;
}

#endif
