/* Which samples to believe: spikes, and readings that are held. The twin of
   estimators/fusion/filter/screening.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_SCREENING_H
#define SOCFMU_FUSION_SCREENING_H

#include "fusion_map.h"

/* A spike that the sample clock cuts in two is this many samples wide. */
#define MAX_PENDING 2

/* The map near the present state, as a sum that is quick to take at each sample. */
typedef struct {
    real base_v;              /* V, with no load terms */
    real gains_v[LOAD_TERMS]; /* V for each unit of a load term */
    real slope_v;             /* V for each unit of SOC */
    real error_v;             /* V, the map's slow error */
    real rival_v;             /* V, what the change of SOC that would explain a shift adds to the OCV */
    real resistance_factor;   /* the one in gains_v */
    real roughness;           /* by how much its resistance errs more than a sound map's, as a share */
    bool near_empty;          /* there the resistance climbs faster than any map knows */
} local_map;

typedef struct {
    local_map near;
    polarisation lags;           /* of the readings */
    real good_terms[LOAD_TERMS]; /* of the last sound sample */
    real good_v;                 /* V, its voltage */
    real good_drop_v;            /* V, what its load terms add */
    real last_expected_v;        /* V, the change that was expected of it */
    real last_load;              /* C-rate, the last reading */
    real last_v;                 /* V, the last reading */
    real held_s;                 /* s, for which both have stood still */
    real last_held_s;            /* s, for which they did before the last change */
    real noise_variance;         /* V^2, of a change of voltage at rest */
    real relative_variance;      /* the same, for each squared volt of expected change */
    real pending[MAX_PENDING];   /* C-rate, the readings that wait for a verdict */
    int pending_count;
    bool has_reference;          /* whether there is a last sound sample to compare with */
} screen;

/* What became of a sample. */
typedef struct {
    real terms[LOAD_TERMS]; /* of its reading */
    real load;              /* C-rate, to count */
    real held_s;            /* s, for which readings have lately been held */
    real hold_error;        /* C-rate times s, the error of the readings that were held or rejected before it */
    real change_v;          /* V, since the last sound sample */
    real expected_v;        /* V, the change that the current explains */
    real residual_v;        /* V, the voltage less the local map's */
    bool sound;             /* its voltage may be used */
    bool compared;          /* it is sound and new, so the two changes test the sensors */
} verdict;

/* The volts for each C-rate of a small pulse of some seconds, from the map's columns. */
INLINE real quick_gain_v(const real *columns)
{
    return columns[LOAD] + columns[LAGGED] + ((columns[SOFT_LOAD] + columns[SOFT_LAGGED]) / map_soft_knee) +
           (columns[LEVELLED] / map_level_knee);
}

/* Returns for how long readings have lately been held. The sample clock can cut a change in two. */
INLINE real note_repeats(screen *s, real load, real voltage_v, real duration_s)
{
    const real held_s = maximum(s->held_s, s->last_held_s);

    if ((absolute(load - s->last_load) <= SAME_READING) && (absolute(voltage_v - s->last_v) <= SAME_READING)) {
        s->held_s = minimum(s->held_s + duration_s, TIME_CONSTANTS_S[LAG_3000_S]);
    } else {
        s->last_held_s = s->held_s;
        s->held_s = 0;
    }
    s->last_load = load;
    s->last_v = voltage_v;
    return held_s;
}

/* Returns whether a change of voltage is a spike's. If not, the sensor's noise is learned from it. */
INLINE bool is_spike(screen *s, real change_v, real expected_v, real duration_s)
{
    const real squared_jump = square(change_v - expected_v);
    /* A voltage that lags the current misses this change, and shows the one before. */
    const real by_load = s->relative_variance * (square(expected_v) + square(s->last_expected_v));
    const real variance = s->noise_variance + by_load;
    const bool spike = (squared_jump > (square(GATE_STDS) * maximum(variance, square(NOISE_V)))) &&
                       (s->pending_count < MAX_PENDING) && (duration_s <= FIRST_WINDOW_S);

    if (!spike) {
        const real excess = NOISE_RATE * (minimum(squared_jump / variance, square(GATE_STDS)) - 1) / variance;

        s->relative_variance = clamp(s->relative_variance * (1 + (excess * by_load)), REAL(0.01), 1);
        s->noise_variance = clamp(s->noise_variance * (1 + (excess * s->noise_variance)), square(MIN_ERROR_V), 1);
        s->last_expected_v = expected_v;
    }
    return spike;
}

/* Puts back the load that the pending samples turn out to have had, and returns its sum. */
STAGE real settle(screen *s, real load, const real *kept)
{
    const real good_load = s->good_terms[LOAD];
    real added = 0;
    real added_soft;

    for (int k = 0; k < s->pending_count; k++) {
        const real within = clamp(s->pending[k], minimum(good_load, load), maximum(good_load, load));
        const bool spike = absolute(s->pending[k] - within) > MIN_SPIKE_LOAD;

        added += (spike ? ((good_load + load) / 2) : within) - good_load;
    }
    added_soft = soften(good_load + added, map_soft_knee) - soften(good_load, map_soft_knee);
    for (int k = 0; k < LAGS; k++) {
        s->lags.load[k] += (1 - kept[k]) * added;
        s->lags.soft[k] += (1 - kept[k]) * added_soft;
    }
    s->pending_count = 0;
    return added;
}

INLINE void forget_reference(screen *s)
{
    s->has_reference = false;
    s->pending_count = 0;
}

/* Takes a sample that lacks its current or its voltage. */
INLINE void pass_unseen(screen *s, real load, const real *kept, verdict *found)
{
    static const verdict none = {0};

    forget_reference(s);
    s->lags = loaded(&s->lags, load, kept);
    *found = none;
    found->load = load;
}

/* Judges a sample whose current and voltage both arrived. The lags keep `kept` over its duration. */
INLINE void judge(screen *s, real load, real voltage_v, real duration_s, const real *kept, verdict *found)
{
    const real step = absolute(load - s->last_load);
    const real swing = absolute(s->last_load - s->lags.load[LAG_100_S]);
    const real frozen_s = clamp(s->held_s - WINDOW_S, 0, TIME_CONSTANTS_S[LAG_20_S]);
    polarisation lags;
    real drop_v;

    lags = loaded(&s->lags, load, kept);
    load_terms(&lags, load, found->terms);
    drop_v = dot(s->near.gains_v, found->terms, LOAD_TERMS);
    found->load = load;
    found->held_s = note_repeats(s, load, voltage_v, duration_s);
    found->hold_error = HOLD_SHARE * minimum(found->held_s, LONG_WINDOW_S) * step;
    found->hold_error += (s->held_s == 0) ? (frozen_s * swing) : 0;
    found->change_v = voltage_v - s->good_v;
    found->expected_v = drop_v - s->good_drop_v;
    found->residual_v = voltage_v - s->near.base_v - drop_v;
    found->compared = s->has_reference && ((s->held_s == 0) || (s->pending_count > 0));
    found->sound = true;
    if (found->compared) {
        found->sound = !is_spike(s, found->change_v, found->expected_v, duration_s);
        found->compared = found->sound;
    }
    if (found->sound) {
        s->lags = lags;
        if (s->pending_count > 0) {
            found->hold_error += (real)s->pending_count * duration_s * absolute(load - s->good_terms[LOAD]) / 2;
            found->load += settle(s, load, kept);
            load_terms(&s->lags, load, found->terms);
            drop_v = dot(s->near.gains_v, found->terms, LOAD_TERMS);
        }
        if (found->compared || !s->has_reference) {
            for (int k = 0; k < LOAD_TERMS; k++) {
                s->good_terms[k] = found->terms[k];
            }
            s->good_v = voltage_v;
            s->good_drop_v = drop_v;
            s->has_reference = true;
        }
    } else {
        s->pending[s->pending_count] = load;
        s->pending_count++;
        found->load = s->good_terms[LOAD];
        s->lags = loaded(&s->lags, found->load, kept);
    }
}

#endif
