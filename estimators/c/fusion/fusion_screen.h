/* Which samples to believe: spikes, and readings that are held or stuck. The twin of
   estimators/fusion/screening.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_SCREEN_H
#define SOCFMU_FUSION_SCREEN_H

#include "fusion_map.h"

enum { MAX_PENDING = 2 };
typedef enum { SOUND, UNUSED, PENDING } verdict;

typedef struct {
    real gains_v[LOAD_TERMS], slope_v;                /* the map near the present SOC */
    real good_terms[LOAD_TERMS], good_v, good_drop_v; /* the last sound sample */
    real moved, last_expected_v;
    real last_load, last_v, held_s;
    real noise_variance, relative_variance, step_variance;
    real pending[MAX_PENDING], spike_load, wary_s;
    int pending_count, proven, stuck, rejected, has_reference;
} screen;

/* Returns the time for which the reading before this one was held, once it changes. */
INLINE real note_repeats(screen *s, real load, real voltage_v, real duration_s)
{
    const int same_load = absolute(load - s->last_load) <= SAME_READING;
    const int same_voltage = absolute(voltage_v - s->last_v) <= SAME_READING;
    const real held_s = s->held_s;
    s->held_s = same_load && same_voltage ? held_s + duration_s : 0;
    s->stuck = same_voltage &&
               (s->stuck || (absolute(load) > REST_C_RATE && (!same_load || s->held_s > 2 * MAX_HOLD_S)));
    s->last_load = load;
    s->last_v = voltage_v;
    return s->held_s > 0 ? 0 : minimum(held_s, MAX_HOLD_S);
}

INLINE verdict judge(screen *s, real load, real voltage_v, real drop_v, real duration_s)
{
    const real expected_v = drop_v - s->good_drop_v - s->slope_v * s->moved;
    const real squared_jump = square(voltage_v - s->good_v - expected_v), step = load - s->good_terms[LOAD];
    const real by_load = s->relative_variance * (square(expected_v) + square(s->last_expected_v));
    const real variance = s->noise_variance + by_load;
    const int jumped = squared_jump > maximum(square(GATE_STDS) * variance, square(MIN_GATE_V));
    const int alike = s->wary_s > 0 && absolute(step) > REAL(0.7) * s->spike_load &&
                      square(step) > square(GATE_STDS) * s->step_variance;
    real excess;

    s->wary_s = maximum(s->wary_s - duration_s, 0);
    if (s->stuck) {
        s->rejected = s->rejected || squared_jump > square(MIN_GATE_V);
        return UNUSED;
    }
    s->rejected = 0;
    if (!s->has_reference || s->held_s > 0) return SOUND;
    if ((jumped || alike) && s->pending_count < MAX_PENDING && duration_s <= FIRST_WINDOW_S) {
        s->pending[s->pending_count++] = load;
        s->rejected = jumped;
        s->proven = s->proven || jumped;
        return PENDING;
    }
    excess = NOISE_RATE * (minimum(squared_jump / variance, square(GATE_STDS)) - 1) / variance;
    s->relative_variance = clamp(s->relative_variance * (1 + excess * by_load), REAL(0.01), 1);
    s->noise_variance = clamp(s->noise_variance * (1 + excess * s->noise_variance), square(MIN_NOISE_V), square(2 * MAX_NOISE_V));
    s->step_variance += NOISE_RATE * (square(step) - s->step_variance);
    s->step_variance = maximum(s->step_variance, SAME_READING);
    s->last_expected_v = expected_v;
    s->rejected = s->noise_variance > square(MAX_NOISE_V);
    return SOUND;
}

/* Returns the load to add, summed over the pending samples, now that the load after them is known. */
INLINE real settle(screen *s, real load)
{
    const real good_load = s->good_terms[LOAD];
    real added = 0, removed = 0;
    int k;
    for (k = 0; k < s->pending_count; k++) {
        const real kept = clamp(s->pending[k], minimum(good_load, load), maximum(good_load, load));
        const real beyond = absolute(s->pending[k] - kept);
        added += (beyond > MIN_SPIKE_LOAD ? (good_load + load) / 2 : kept) - good_load;
        removed += beyond;
    }
    if (s->proven && removed > MIN_SPIKE_LOAD) {
        s->spike_load = removed;
        s->wary_s = WARY_S;
    }
    s->pending_count = s->proven = 0;
    return added;
}

#endif
