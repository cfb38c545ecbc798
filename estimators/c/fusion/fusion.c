/* `fusion`: counted charge and a learned voltage map, joined by a bank of Kalman filters. The twin of
   estimators/fusion/estimator.py. */
#include "fusion_stepping.h"
#include "pack_limits.h"

typedef struct {
    filter_state mean; /* the filter of the mean cell */
    usage recent;
    pack_state pack;
} estimator_state;

/* Takes the pack's own inputs, and gives the estimate. */
INLINE void with_pack(estimator_state *state, const cell_state *now, const sample *next, estimate *out)
{
    if (next->inputs != NULL) {
        watch_pack(&state->pack, now, next);
    }
    out->soc = now->soc;
    out->soc_std = now->soc_std;
    out->current_offset_a = now->offset * nominal_ah;
    out->capacity_ah = now->soh * nominal_ah;
    out->rejected = now->rejected;
    out->soh = now->soh;
    out->resistance_factor = now->resistance_factor;
    out->fault = now->fault | state->pack.fault;
    read_pack(&state->pack, now->soc, out);
}

INLINE void estimator_start(estimator_state *state, const sample *first, real initial_soc, estimate *out)
{
    cell_state now;

    filter_start(&state->mean, first, initial_soc);
    state->recent = usual_usage();
    read_cell_state(&state->mean, &now);
    if (initial_soc >= 0) {
        now.soc_std = maximum(now.soc_std, absolute(now.soc - initial_soc));
        now.soc = initial_soc;
    }
    state->pack.capacity_ah = first->parameters->capacity_ah;
    with_pack(state, &now, first, out);
}

INLINE void estimator_step(estimator_state *state, const sample *next, estimate *out)
{
    cell_state now;

    filter_step(&state->mean, next);
    read_cell_state(&state->mean, &now);
    update_usage(&state->recent, &now, next->duration_s);
    with_pack(state, &now, next, out);
}

INLINE void estimator_sleep(estimator_state *state, real duration_s)
{
    filter_sleep(&state->mean, duration_s, bled_soc(&state->pack));
    pack_sleep(&state->pack, duration_s);
}

INLINE void estimator_resume(estimator_state *state, real soh, real resistance_factor, real current_offset_a)
{
    filter_resume(&state->mean, soh, resistance_factor, current_offset_a / nominal_ah);
}

INLINE void estimator_capability(const estimator_state *state, real horizon_s, real voltage_min_v, real voltage_max_v,
                                 capability *out)
{
    cell_state now;

    read_cell_state(&state->mean, &now);
    const pulse_end discharge = pack_limit(&state->pack, &now, horizon_s, 1, voltage_min_v);
    const pulse_end charge = pack_limit(&state->pack, &now, horizon_s, -1, voltage_max_v);

    out->energy_wh = nominal_ah * remaining_energy(&state->pack, &now, &state->recent, voltage_min_v);
    out->soce = certified_share(&state->pack, &now);
    out->discharge_current_limit_a = nominal_ah * discharge.load;
    out->discharge_power_w = nominal_ah * (discharge.load * discharge.voltage_v);
    out->charge_current_limit_a = nominal_ah * charge.load;
    out->charge_power_w = nominal_ah * (charge.load * charge.voltage_v);
#if CELL_COUNT > 0
    read_each_cell(&state->pack, &now, out);
#endif
}
