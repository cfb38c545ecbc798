/* A pack's remaining energy and its limits, from the cells that limit them. The twin of
   estimators/fusion/pack/limits.py and current_limits.py. */
#ifndef SOCFMU_PACK_LIMITS_H
#define SOCFMU_PACK_LIMITS_H

#include "fusion_capability.h"
#include "pack_watch.h"

#define MOST_LIMITING 3

/* Fills cells with those of which one limits a discharge (sign 1) or a charge (-1), and returns their number. */
NOT_INLINED int limiting_cells(const pack_state *pack, const cell_state *now, real sign, real limit_v,
                               cell_state *cells)
{
    int count = 1;

    cells[0] = *now;
    if (pack->group.count > 0) {
        const int at_end = (sign > 0) ? pack->group.weakest : pack->group.fullest;
        const int at_limit = first_at_limit(&pack->group, sign, limit_v);

        make_member(&pack->group, at_end, &cells[0]);
        if (at_limit != at_end) {
            cells[count] = *now;
            make_member(&pack->group, at_limit, &cells[count]);
            count++;
        }
    }
    if (pack->colder_k > 0) {
        cells[count] = cells[0];
        cells[count].temperature_c = now->temperature_c - pack->colder_k;
        cells[count].resistance_factor = now->resistance_factor;
        count++;
    }
    return count;
}

/* The Wh for each Ah of a cell that the pack delivers until its first cell is at min_v. */
NOT_INLINED real remaining_energy(const pack_state *pack, const cell_state *now, const usage *recent, real min_v)
{
    cell_state cells[MOST_LIMITING];
    const int count = limiting_cells(pack, now, 1, min_v, cells);
    real charge = RUNTIME_MAX_MAGNITUDE;

    for (int k = 0; k < count; k++) {
        charge = minimum(charge, usable_charge(&cells[k], recent, min_v));
    }
    return charge * mean_voltage(now, recent, charge);
}

#if HAS_CURRENT_LIMITS
/* The maker's largest current in A. side is 0 in discharge and 1 in charge. */
NOT_INLINED real allowed_current_a(int side, real temperature_c, real soc)
{
    const interval row = interval_of(limits_temperature_c, LIMITS_TEMPERATURES, temperature_c);
    const interval place = interval_of(limits_soc, LIMITS_SOCS, soc);
    const real *below = &limits_current_a[side][row.point][place.point];
    const real *above = &limits_current_a[side][row.point + 1][place.point];
    const real left_a = below[0] + (row.share * (above[0] - below[0]));
    const real right_a = below[1] + (row.share * (above[1] - below[1]));

    return left_a + (place.share * (right_a - left_a));
}

INLINE real least_allowed_load(const pack_state *pack, const cell_state *now, int side)
{
    const value_range socs = soc_extremes(&pack->group, now->soc);
    const real coldest_c = now->temperature_c - pack->colder_k;
    const real warmest_c = now->temperature_c + pack->warmer_k;
    const real cold_a = minimum(allowed_current_a(side, coldest_c, socs.low), allowed_current_a(side, coldest_c, socs.high));
    const real warm_a = minimum(allowed_current_a(side, warmest_c, socs.low), allowed_current_a(side, warmest_c, socs.high));

    return minimum(cold_a, warm_a) / pack->capacity_ah;
}
#endif

/* The limit on the load, and the mean cell's voltage that gives its power. sign is 1 in discharge, -1 in charge. */
NOT_INLINED pulse_end pack_limit(const pack_state *pack, const cell_state *now, real horizon_s, real sign, real limit_v)
{
    cell_state cells[MOST_LIMITING];
    const int count = limiting_cells(pack, now, sign, limit_v, cells);
    bool is_mean_voltage = (pack->group.count == 0) && (count == 1);
    pulse_end least = {RUNTIME_MAX_MAGNITUDE, 0};
    pulse tried;

    for (int k = 0; k < count; k++) {
        begin_pulse(&tried, &cells[k], horizon_s, sign);
        const pulse_end found = largest_load(&tried, limit_v);
        if (found.load < least.load) {
            least = found;
        }
    }
#if HAS_CURRENT_LIMITS
    const real allowed = least_allowed_load(pack, now, (sign > 0) ? 0 : 1);
    if (allowed < least.load) {
        least.load = allowed;
        is_mean_voltage = false;
    }
#endif
    if (!is_mean_voltage) {
        begin_pulse(&tried, now, horizon_s, sign);
        if (sign < 0) {
            tried.soc = maximum((2 * now->soc) - tried.soc, 0);
            tried.margin = 1 / tried.margin;
        }
        least.voltage_v = pulse_voltage(&tried, least.load);
    }
    if ((now->fault | pack->fault) != 0) {
        least.load *= PACK_FAULT_SHARE;
    }
    return least;
}

/* What the full pack delivers over what a new and even one does. */
INLINE real certified_share(const pack_state *pack, const cell_state *now)
{
    const real lost = (energy_losses[0] * (now->resistance_factor - 1)) + (energy_losses[1] * (1 - now->soh));

    return now->soh * usable_span(&pack->group) * (1 - lost);
}

#endif
