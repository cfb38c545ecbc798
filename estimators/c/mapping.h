/* An estimator that blends a learned map with counted charge. The file that includes this one has
   defined the map:

       map_work                 what map_at leaves behind for map_learn
       map_state                what the map has learned
       map_start(state)         what it knows before any label
       map_at(state, work, x)   its SOC at the inputs x
       map_learn(state, work, label, mapped)        only with LEARNING */
#ifndef SOCFMU_MAPPING_H
#define SOCFMU_MAPPING_H

#include "map_inputs.h"

typedef struct {
    filter_bank filters;
    real soc;
    real evidence; /* the sum of the faded weights of the answers behind soc */
    map_state map;
} estimator_state;

INLINE real bounded(real soc) { return clamp(soc, -OVERSHOOT, 1 + OVERSHOOT); }

/* The inverse of the map's expected squared error; 1 is typical. */
INLINE real answer_weight(const real *x, real mapped)
{
    const real position = clamp(mapped, 0, 1) * (TRUST_KNOTS - 1);
    const int knot = (int)minimum(position, TRUST_KNOTS - 2);
    real log_weight = TRUST[knot] + (position - (real)knot) * (TRUST[knot + 1] - TRUST[knot]);

    for (int i = 0; i < INPUTS; i++)
        log_weight += x[i] * (TRUST[TRUST_KNOTS + i] + x[i] * TRUST[TRUST_KNOTS + INPUTS + i]);
    return exponential(clamp(log_weight, -MAX_LOG_TRUST, MAX_LOG_TRUST));
}

INLINE void blend_answer(estimator_state *state, const real *x, real mapped)
{
    const real weight = answer_weight(x, mapped);
    state->evidence += weight;
    state->soc += weight / state->evidence * (bounded(mapped) - state->soc);
}

INLINE void estimator_start(estimator_state *state, const sample *in, real initial_soc, estimate *out)
{
    filter_sample(&state->filters, in);
    map_start(&state->map);
    if (initial_soc < 0) {
        real x[INPUTS];
        map_work work;
        map_inputs(x, &state->filters, in, 0, 0);
        blend_answer(state, x, map_at(&state->map, &work, x));
    } else {
        state->soc = initial_soc;
        state->evidence = LABEL_EVIDENCE;
    }
    out->soc = state->soc;
}

INLINE void estimator_step(estimator_state *state, const sample *in, estimate *out)
{
    const real previous_soc = state->soc;
    real x[INPUTS], mapped;
    map_work work;

    state->soc = bounded(state->soc - SOC_PER_AS * in->signal[CURRENT] * in->duration_s);
    state->evidence *= retention(in->duration_s, MEMORY_S);
    out->soc = state->soc;
    if (in->blind)
        return;
    filter_sample(&state->filters, in);
    map_inputs(x, &state->filters, in, previous_soc, FEEDBACK);
    mapped = map_at(&state->map, &work, x);
    blend_answer(state, x, mapped);
    out->soc = state->soc;
#if LEARNING
    /* The estimate is made by now: a label shows only in later ones. */
    if (in->soc_reference >= 0) {
        map_learn(&state->map, &work, in->soc_reference, mapped);
        state->soc = in->soc_reference;
        state->evidence = maximum(state->evidence, LABEL_EVIDENCE);
    }
#endif
}

#endif
