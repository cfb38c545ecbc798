/* The extended Kalman filter: count charge, and correct the count by the voltage. */
#include "estimator.h"
#include "kalman.h"

typedef filter estimator_state;

INLINE void estimator_start(estimator_state *state, const sample *in, real initial_soc, estimate *out)
{
    start_filter(state, in, initial_soc, out);
}

INLINE void estimator_step(estimator_state *state, const sample *in, estimate *out)
{
    real point[POINT_FIELDS];
    filter predicted;
    innovation innov;

    predict(&predicted, state, point, in->duration_s, in->signal[CURRENT], in->signal[TEMPERATURE]);
    if (in->blind) {
        *state = predicted;
    } else {
        innovate(&innov, &predicted, point, in);
        correct(state, &predicted, &innov);
    }
    estimate_of(state, out);
    out->rejected = in->blind;
}
