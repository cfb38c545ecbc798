/* One Kalman filter of the bank: its prediction and its correction. The twin of
   estimators/fusion/filter/kalman.py, which gives x, F, Q, H and R. */
#ifndef SOCFMU_FUSION_KALMAN_H
#define SOCFMU_FUSION_KALMAN_H

#include "fusion_map.h"

/* The states x. The first CELL_STATES describe the cell and its sensor. */
enum { SOC, OFFSET, CAPACITY_FADE, RESISTANCE, EARLIER_LOAD, HYSTERESIS_STATE, SKEW, FAST, MEDIUM, LASTING, STATES };
#define CELL_STATES EARLIER_LOAD
/* The covariance P is stored as its lower triangle, row by row. */
#define AT(i, j) ((((i) * ((i) + 1)) / 2) + (j))

typedef struct {
    real mean[STATES];              /* x */
    real covariance[AT(STATES, 0)]; /* P */
    real history[LAGS];             /* C-rate, the lagged loads at the start */
    real best[CELL_STATES];         /* the mean over the hypotheses of age and offset */
    real soc_variance;              /* likewise */
    real weight;                    /* of the hypothesis that nothing is known of those */
    real evidence;                  /* of all hypotheses, over that one's */
    int origin;
} filter;

/* Where each state tends while nothing is measured. */
typedef struct {
    real mean[STATES];
    real variance[STATES];
} prior;

/* What happened in a window: F and Q. */
typedef struct {
    real charge;         /* read by the sensor, over the nominal capacity */
    real on_h;           /* h, for which the sensor was on */
    real count_variance; /* of SOC */
    real kept[STATES];   /* the share of each state's departure from its prior that is left */
} transition;

/* What a filter expects of the voltage. */
typedef struct {
    real voltage_v;           /* V, at its best estimate */
    real sensitivity[STATES]; /* H */
    real noise_variance;      /* V^2, R */
} forecast;

/* How a voltage met a forecast. */
typedef struct {
    real innovation_stds; /* the innovation, in standard deviations */
    real misfit_stds;     /* the map's error that remains after the correction */
    real variance;        /* V^2, of the innovation */
} agreement;

NOT_INLINED void predict(filter *f, const prior *expected, const transition *step)
{
    const real soc_per_charge = map_soc_per_charge + f->best[CAPACITY_FADE];
    const real by_offset = soc_per_charge * step->on_h;
    const real by_fade = (f->best[OFFSET] * step->on_h) - step->charge;
    real *p = f->covariance;

    f->best[SOC] += soc_per_charge * by_fade;
    f->soc_variance += step->count_variance;
    f->mean[SOC] += (soc_per_charge * by_fade) + (by_offset * (f->mean[OFFSET] - f->best[OFFSET])) +
                    (by_fade * (f->mean[CAPACITY_FADE] - f->best[CAPACITY_FADE]));
    /* F P F', for the one row of F that is not diagonal. */
    p[AT(SOC, SOC)] += (by_offset * p[AT(OFFSET, SOC)]) + (by_fade * p[AT(CAPACITY_FADE, SOC)]);
    p[AT(OFFSET, SOC)] += (by_offset * p[AT(OFFSET, OFFSET)]) + (by_fade * p[AT(CAPACITY_FADE, OFFSET)]);
    for (int i = CAPACITY_FADE; i < STATES; i++) {
        p[AT(i, SOC)] += (by_offset * p[AT(i, OFFSET)]) + (by_fade * p[AT(i, CAPACITY_FADE)]);
    }
    p[AT(SOC, SOC)] += (by_offset * p[AT(OFFSET, SOC)]) + (by_fade * p[AT(CAPACITY_FADE, SOC)]) + step->count_variance;
    for (int i = 0; i < STATES; i++) {
        const real kept = step->kept[i];
        real *row = &p[AT(i, 0)];

        f->mean[i] = between(f->mean[i], expected->mean[i], 1 - kept);
        for (int j = 0; j <= i; j++) {
            row[j] *= kept * step->kept[j];
        }
        row[i] += (1 - square(kept)) * expected->variance[i];
    }
}

/* Student's t, tempered. It stays above 0 in single precision. */
INLINE real likelihood(real squared_stds, real variance)
{
    const real tail = 1 / (1 + (minimum(squared_stds, REAL(1e4)) / DEGREES_OF_FREEDOM));

    return square(square(tail)) / square_root(square_root(square_root(variance)));
}

NOT_INLINED agreement correct(filter *f, const forecast *expected, real voltage_v)
{
    const real *h = expected->sensitivity;
    real *p = f->covariance;
    real p_h[STATES];
    real miss_v = voltage_v - expected->voltage_v - (h[SKEW] * f->mean[SKEW]);
    real innovation_v;
    real variance;
    real inverse;
    agreement found;

    for (int i = 0; i < CELL_STATES; i++) {
        miss_v -= h[i] * (f->mean[i] - f->best[i]);
    }
    for (int i = 0; i < STATES; i++) {
        const real *row = &p[AT(i, 0)];
        real sum = row[i] * h[i];

        for (int j = 0; j < i; j++) {
            sum += row[j] * h[j];
            p_h[j] += row[j] * h[i];
        }
        p_h[i] = sum;
    }
    variance = expected->noise_variance + maximum(dot(h, p_h, STATES), 0);
    innovation_v = miss_v - dot(&h[FAST], &f->mean[FAST], STATES - FAST);
    found.innovation_stds = innovation_v / square_root(variance);
    found.variance = variance;
    /* An outlier moves the states less. */
    inverse = (DEGREES_OF_FREEDOM + 1) / (variance * (DEGREES_OF_FREEDOM + maximum(square(found.innovation_stds), 1)));
    for (int i = 0; i < STATES; i++) {
        const real gain = p_h[i] * inverse;
        real *row = &p[AT(i, 0)];

        f->mean[i] += gain * innovation_v;
        for (int j = 0; j <= i; j++) {
            row[j] -= gain * p_h[j];
        }
        row[i] = maximum(row[i], 0);
    }
    miss_v -= dot(h, p_h, FAST) * inverse * innovation_v;
    found.misfit_stds = miss_v / square_root(dot(&h[FAST], &h[FAST], STATES - FAST) + expected->noise_variance);
    return found;
}

#endif
