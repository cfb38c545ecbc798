/* `fusion`: counted charge and a learned voltage map, joined by a bank of Kalman filters. The twin of
   estimators/fusion/estimator.py. */
#include "fusion_capability.h"
#include "fusion_stepping.h"

typedef struct {
    filter_state mean; /* the filter of the mean cell */
    usage recent;
} estimator_state;

INLINE void read_estimate(const cell_state *now, estimate *out)
{
    out->soc = now->soc;
    out->soc_std = now->soc_std;
    out->current_offset_a = now->offset * nominal_ah;
    out->capacity_ah = now->soh * nominal_ah;
    out->rejected = now->rejected;
    out->soh = now->soh;
    out->resistance_factor = now->resistance_factor;
}

INLINE void estimator_start(estimator_state *state, const sample *first, real initial_soc, estimate *out)
{
    cell_state now;

    filter_start(&state->mean, first, initial_soc);
    state->recent = usual_usage();
    read_cell_state(&state->mean, &now);
    read_estimate(&now, out);
    if (initial_soc >= 0) {
        out->soc_std = maximum(out->soc_std, absolute(out->soc - initial_soc));
        out->soc = initial_soc;
    }
}

INLINE void estimator_step(estimator_state *state, const sample *next, estimate *out)
{
    cell_state now;

    filter_step(&state->mean, next);
    read_cell_state(&state->mean, &now);
    update_usage(&state->recent, &now, next->duration_s);
    read_estimate(&now, out);
}

INLINE void estimator_sleep(estimator_state *state, real duration_s) { filter_sleep(&state->mean, duration_s); }

INLINE void estimator_resume(estimator_state *state, real soh, real resistance_factor, real current_offset_a)
{
    filter_resume(&state->mean, soh, resistance_factor, current_offset_a / nominal_ah);
}

INLINE void estimator_capability(const estimator_state *state, real horizon_s, real voltage_min_v, real voltage_max_v,
                                 capability *out)
{
    cell_state now;

    read_cell_state(&state->mean, &now);
    cell_capability(&now, &state->recent, horizon_s, voltage_min_v, voltage_max_v, out);
    out->energy_wh *= nominal_ah;
    out->discharge_power_w *= nominal_ah;
    out->charge_power_w *= nominal_ah;
}
