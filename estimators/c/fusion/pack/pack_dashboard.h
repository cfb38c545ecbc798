/* The SOC that a driver sees. The twin of estimators/fusion/pack/dashboard.py. */
#ifndef SOCFMU_PACK_DASHBOARD_H
#define SOCFMU_PACK_DASHBOARD_H

#include "fusion_cell_state.h"

typedef struct {
    real soc;     /* 1, as shown */
    real awake_s; /* s since the last start or sleep */
} dashboard;

INLINE real in_window(real usable, real low, real high) { return clamp((usable - low) / (high - low), 0, 1); }

/* above_min_v and below_max_v are how far the cells are from their voltage limits. */
INLINE void display(dashboard *self, const cell_state *now, real windowed, real above_min_v, real below_max_v,
                    real duration_s)
{
    const real lasting = now->lags.load[LAG_100_S];
    const bool discharges = (maximum(now->load, now->load + now->offset) > 0) || (lasting > REST_C_RATE);
    const bool charges = (now->load < 0) && (lasting < 0);
    const bool has_tapered = (below_max_v < PACK_END_V) && (lasting > (-2 * REST_C_RATE));
    const real step = PACK_DISPLAY_RATE * duration_s;
    real wanted = windowed;

    if (charges && ((windowed > (1 - PACK_END_SOC)) || has_tapered)) {
        wanted = 1;
    } else if (discharges && ((windowed < PACK_END_SOC) || (above_min_v < PACK_END_V))) {
        wanted = 0;
    } else {
        /* between the ends */
    }
    self->awake_s = minimum(self->awake_s + duration_s, PACK_SETTLING_S);
    if ((self->awake_s < PACK_SETTLING_S) && (absolute(wanted - self->soc) > PACK_FAR_SOC)) {
        self->soc = wanted;
    } else {
        self->soc = clamp(wanted, (charges && !discharges) ? self->soc : (self->soc - step),
                          discharges ? self->soc : (self->soc + step));
    }
}

#endif
