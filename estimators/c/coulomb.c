/* Counting charge, from a given SOC or from the one that the first voltage suggests. */
#include "circuit.h"
#include "estimator.h"

typedef struct {
    real soc;
    real lost; /* what rounding took from the last sum; in single precision it can be a whole step */
} estimator_state;

INLINE void estimator_start(estimator_state *state, const sample *in, real initial_soc, estimate *out)
{
    real variance;

    out->soc = state->soc = initial_soc < 0 ? read_soc(in, 0, &variance) : initial_soc;
    state->lost = 0;
}

INLINE void estimator_step(estimator_state *state, const sample *in, estimate *out)
{
    const real change = state->lost - soc_used(in->signal[CURRENT], in->duration_s);
    const real soc = stored(state->soc + change);

    state->lost = soc > 0 && soc < 1 ? change - stored(soc - state->soc) : 0;
    out->soc = state->soc = clamp(soc, 0, 1);
}
