/* The voltage map of `fusion`, and the terms that it multiplies. The twin of estimators/fusion/map.py and
   polarisation.py. A load is a C-rate, positive in discharge. */
#ifndef SOCFMU_FUSION_MAP_H
#define SOCFMU_FUSION_MAP_H

#include "estimator.h"

enum { LAG_4_S, LAG_20_S, LAG_100_S, LAG_600_S, LAG_3000_S, LAGS };

/* The columns of the map. */
#define LOAD 0
#define SOFT_LOAD 1
#define LAGGED 2
#define SOFT_LAGGED 7
#define LEVELLED 12
#define CHARGING 17
#define ASYMMETRY 18
#define HEATING 19
#define HYSTERESIS 20
#define FADE 21
#define FADE_LOAD 22
#define FAST_ERROR 23
#define SLOW_ERROR 24
#define USUAL_LOAD 25
#define UNSEEN_ERROR 26
#define SUSTAINED_ERROR 27
#define COLUMNS 28
#define LOAD_TERMS HYSTERESIS
#define TERMS FAST_ERROR

/* The rows of map_ranges. */
enum { LOW, HIGH };

/* A place between two knots. */
typedef struct {
    int point;  /* the knot below */
    real share; /* of the way to the next */
} interval;

/* The map at one temperature. */
typedef struct {
    interval row;
    real extra_error_v; /* V */
    real beyond_k;      /* K above the temperatures of training */
    real scale;         /* on the overpotential, for that */
} isotherm;

/* The loads so far, through low-pass filters. */
typedef struct {
    real load[LAGS]; /* C-rate */
    real soft[LAGS]; /* the softened load */
    real heat;       /* the square of that */
} polarisation;

INLINE real square(real x) { return x * x; }
INLINE real soften(real load, real knee) { return load / square_root(square(knee) + square(load)); }
INLINE real between(real from, real to, real share) { return from + (share * (to - from)); }
INLINE real lowest_soc(void) { return map_soc[0]; }
INLINE real highest_soc(void) { return map_soc[SOC_POINTS - 1]; }

INLINE real dot(const real *a, const real *b, int count)
{
    real sum = 0;

    for (int k = 0; k < count; k++) {
        sum += a[k] * b[k];
    }
    return sum;
}

STAGE interval interval_of(const real *knots, int count, real value)
{
    interval found = {0, 0};
    int span = count - 1;

    while (span > 1) {
        const int half = span / 2;

        found.point += (knots[found.point + half] <= value) ? half : 0;
        span -= half;
    }
    found.share = clamp((value - knots[found.point]) / (knots[found.point + 1] - knots[found.point]), 0, 1);
    return found;
}

STAGE isotherm isotherm_at(real temperature_c)
{
    const real inside_c = clamp(temperature_c, map_ranges[LOW][TEMPERATURE], map_ranges[HIGH][TEMPERATURE]);
    const interval row = interval_of(map_temperature_c, TEMPERATURES, temperature_c);
    isotherm curves;

    curves.row = row;
    curves.extra_error_v = between(map_extra_error_v[row.point], map_extra_error_v[row.point + 1], row.share);
    curves.beyond_k = clamp(temperature_c - inside_c, -MAX_BEYOND_K, MAX_BEYOND_K);
    curves.scale = exponential(-ARRHENIUS_PER_K * curves.beyond_k);
    return curves;
}

NOT_INLINED real ocv_at(const isotherm *curves, real soc)
{
    const interval place = interval_of(map_ocv_soc, OCV_POINTS, soc);
    const real *below = &map_ocv_v[curves->row.point][place.point];
    const real *above = &map_ocv_v[curves->row.point + 1][place.point];
    const real left_v = between(below[0], above[0], curves->row.share);
    const real rise_v = between(below[1], above[1], curves->row.share) - left_v;
    const real slope_v = rise_v / (map_ocv_soc[place.point + 1] - map_ocv_soc[place.point]);
    const real beyond = soc - clamp(soc, map_ocv_soc[0], map_ocv_soc[OCV_POINTS - 1]);

    return left_v + (place.share * rise_v) + (beyond * maximum(slope_v, MIN_EDGE_SLOPE_V));
}

NOT_INLINED void columns_at(const isotherm *curves, real soc, real *columns)
{
    const interval place = interval_of(map_soc, SOC_POINTS, soc);
    const real(*below)[COLUMNS] = &map_columns[curves->row.point][place.point];
    const real(*above)[COLUMNS] = &map_columns[curves->row.point + 1][place.point];
    const real up = curves->row.share;
    const real scale = curves->scale;

    for (int k = 0; k < COLUMNS; k++) {
        columns[k] = between(between(below[0][k], above[0][k], up), between(below[1][k], above[1][k], up), place.share);
    }
    for (int k = 0; k < LOAD_TERMS; k++) {
        columns[k] *= scale;
    }
}

/* How much of each lagged load is left after a time. */
STAGE void retention(real duration_s, real *kept)
{
    for (int k = 0; k < LAGS; k++) {
        kept[k] = exponential(-duration_s / TIME_CONSTANTS_S[k]);
    }
}

INLINE polarisation loaded(const polarisation *before, real load, const real *kept)
{
    const real soft = soften(load, map_soft_knee);
    polarisation after;

    for (int k = 0; k < LAGS; k++) {
        after.load[k] = between(load, before->load[k], kept[k]);
        after.soft[k] = between(soft, before->soft[k], kept[k]);
    }
    after.heat = between(square(soft), before->heat, kept[LAG_100_S]);
    return after;
}

INLINE void load_terms(const polarisation *lags, real load, real *terms)
{
    const real soft = soften(load, map_soft_knee);

    terms[LOAD] = load;
    terms[SOFT_LOAD] = soft;
    for (int k = 0; k < LAGS; k++) {
        terms[LAGGED + k] = lags->load[k];
        terms[SOFT_LAGGED + k] = lags->soft[k];
        terms[LEVELLED + k] = soften(lags->load[k], map_level_knee);
    }
    terms[CHARGING] = minimum(lags->load[LAG_100_S], 0);
    terms[ASYMMETRY] = square(soft);
    terms[HEATING] = load * lags->heat;
}

#endif
