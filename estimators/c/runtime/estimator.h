/* What an estimator's C file may count on, and what it defines:

       typedef struct { ... } estimator_state;     plain data, no pointers; zeroed before the start
       INLINE void estimator_start(estimator_state *, const sample *, real initial_soc, estimate *);
       INLINE void estimator_step(estimator_state *, const sample *, estimate *);

   A negative initial_soc means unknown. The estimate arrives as EMPTY_ESTIMATE. weights.h, generated
   from the model, holds the estimator's constants, and SAMPLE_TIME_S and CAPACITY_AH.

   It also defines each of these that its Python class defines; interface.py says what they do. An
   unknown argument of estimator_resume is NaN: test it with is_finite.

       INLINE void estimator_sleep(estimator_state *, real duration_s);
       INLINE void estimator_resume(estimator_state *, real soh, real resistance, real current_offset_a);
       INLINE void estimator_capability(const estimator_state *, real horizon_s, real voltage_min_v,
                                        real voltage_max_v, capability *); */
#ifndef SOCFMU_ESTIMATOR_H
#define SOCFMU_ESTIMATOR_H

#include "arithmetic.h"
#include "weights.h"

/* An amount such as an energy, or 0 if it is negative or broken. */
INLINE real usable(real amount)
{
    return (is_finite(amount) && (amount > 0) && (amount <= RUNTIME_MAX_MAGNITUDE)) ? amount : 0;
}

#include "structs.h" /* runtime_parameters, runtime_inputs, estimate and capability: a field for each variable */

/* One cell's signals in SI units and degC, discharge positive, averaged over duration_s. */
typedef struct {
    real duration_s; /* SAMPLE_TIME_S, but 0 at the start and longer across a gap */
    real signal[SIGNAL_COUNT];
    real soc_reference; /* a label for the sample's end; negative if there is none */
    bool blind;         /* the voltage or the current is unusable; see Sample in runs.py */
    int lost;           /* with ESTIMATOR_DIAGNOSES, the FAULT_ bits of the signals that were unusable */
    const runtime_inputs *inputs; /* as the host last set them, unchecked; NULL in the sample that a sleep ends */
    const runtime_parameters *parameters;
} sample;

#endif
