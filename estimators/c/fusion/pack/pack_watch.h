/* The pack's inputs and outputs in each sample. The twin of estimators/fusion/pack/watch.py. */
#ifndef SOCFMU_PACK_WATCH_H
#define SOCFMU_PACK_WATCH_H

#include "pack_dashboard.h"
#include "pack_group.h"

typedef struct {
    cell_group group;
    dashboard shown;
    real capacity_ah; /* Ah, of one cell in the host's pack */
    real colder_k;    /* K, the coldest cell below the mean one */
    real warmer_k;    /* K, the warmest cell above it */
    int fault;        /* FAULT_ bits */
} pack_state;

INLINE real usable_span(const cell_group *group)
{
    return (group->count > 0) ? maximum(group->full_soc - group->empty_soc, REAL(0.01)) : 1;
}

INLINE real usable_soc_of(const cell_group *group, real soc)
{
    return (group->count > 0) ? ((soc - group->empty_soc) / usable_span(group)) : soc;
}

/* The lowest and the highest of some values. */
typedef struct {
    real low;
    real high;
} value_range;

INLINE void widen(value_range *range, real value)
{
    range->low = minimum(range->low, value);
    range->high = maximum(range->high, value);
}

STAGE value_range soc_extremes(const cell_group *group, real soc)
{
    value_range apart = {0, 0};

    for (int k = 0; k < group->count; k++) {
        widen(&apart, soc_difference(group->cells[k].x, soc));
    }
    apart.low += soc;
    apart.high += soc;
    return apart;
}

INLINE bool is_any_wired(const real *readings, int count)
{
    bool found = false;

    for (int k = 0; (k < count) && !found; k++) {
        found = !is_unwired(readings[k]);
    }
    return found;
}

INLINE void watch_voltages(cell_group *group, const cell_state *now, const sample *next, real pack_v)
{
    const real extremes_v[EXTREME_COUNT] = {next->inputs->lowest_cell_voltage_v, next->inputs->highest_cell_voltage_v};
    const real *readings_v = extremes_v;
    bool each_cell = false;

#if CELL_COUNT > 0
    each_cell = group->each_cell || is_any_wired(next->inputs->cell_voltage_v, CELL_COUNT);
    if (each_cell) {
        readings_v = next->inputs->cell_voltage_v;
    }
#endif
    if ((group->count > 0) && (group->each_cell == each_cell)) {
        measure_group(group, now, readings_v, pack_v, next->duration_s);
    } else if (each_cell || is_any_wired(extremes_v, EXTREME_COUNT)) {
        begin_group(group, each_cell, now->soc, pack_v);
        measure_group(group, now, readings_v, pack_v, 0);
    } else {
        /* only the mean cell is known */
    }
}

INLINE void watch_temperatures(pack_state *self, const cell_state *now, const runtime_inputs *in)
{
    const real given_c[EXTREME_COUNT] = {in->lowest_temperature_c, in->highest_temperature_c};
    value_range apart_k = {0, 0};

    if (is_any_wired(given_c, EXTREME_COUNT)) {
        for (int k = 0; k < EXTREME_COUNT; k++) {
            if (in_range(given_c[k], runtime_plausible_c[LOW], runtime_plausible_c[HIGH], 0)) {
                widen(&apart_k, given_c[k] - now->temperature_c);
            } else {
                self->fault |= FAULT_TEMPERATURE;
            }
        }
    }
    self->colder_k = -apart_k.low;
    self->warmer_k = apart_k.high;
}

INLINE void watch_pack(pack_state *self, const cell_state *now, const sample *next)
{
    const runtime_parameters *given = next->parameters;
    const real pack_v = next->inputs->signal[VOLTAGE] / (real)given->cells_series;
    value_range cells_v = {pack_v, pack_v};

    watch_voltages(&self->group, now, next, pack_v);
    self->fault = 0;
    for (int k = 0; k < self->group.count; k++) {
        const cell_channel *channel = &self->group.channels[k];

        if (channel->state == PACK_SOUND) {
            widen(&cells_v, channel->reading_v);
        } else if (has_each_cell(&self->group) || (channel->state != PACK_UNWIRED)) {
            self->fault = FAULT_CELL;
        } else {
            /* a host may wire only one of the extremes */
        }
    }
    watch_temperatures(self, now, next->inputs);

    const real wanted = in_window(usable_soc_of(&self->group, now->soc), given->soc_window_min, given->soc_window_max);
    if (next->duration_s > 0) {
        const bool is_sound = ((self->fault | now->fault) == 0) && !now->rejected && is_finite(pack_v);

        display(&self->shown, now, wanted, is_sound ? (cells_v.low - given->cell_voltage_min_v) : RUNTIME_MAX_MAGNITUDE,
                is_sound ? (given->cell_voltage_max_v - cells_v.high) : RUNTIME_MAX_MAGNITUDE, next->duration_s);
    } else {
        self->shown.soc = wanted;
    }
}

INLINE void pack_sleep(pack_state *self, real duration_s)
{
    self->shown.awake_s = 0;
    group_sleep(&self->group, duration_s);
}

/* The mean SOC that goes, unseen by the current sensor, if the cells are bled as was asked. */
INLINE real bled_soc(const pack_state *self)
{
    real sum = 0;

    if (has_each_cell(&self->group)) {
        const real last = last_full_soc(&self->group);

        for (int k = 0; k < self->group.count; k++) {
            sum += excess_soc(&self->group, k, last) / (real)self->group.count;
        }
    }
    return sum;
}

INLINE void read_pack(const pack_state *self, real soc, estimate *out)
{
    const value_range socs = soc_extremes(&self->group, soc);

    out->soc_min = socs.low;
    out->soc_max = socs.high;
    out->usable_soc = usable_soc_of(&self->group, soc);
    out->display_soc = self->shown.soc;
#if CELL_COUNT > 0
    out->weakest_cell = self->group.each_cell ? (self->group.weakest + 1) : 0;
    out->leaking_cell = self->group.leaks.cell;
#endif
}

#if CELL_COUNT > 0
INLINE void read_each_cell(const pack_state *self, const cell_state *now, capability *out)
{
    const cell_group *group = &self->group;
    const real last = last_full_soc(group);

    for (int k = 0; k < CELL_COUNT; k++) {
        const real *x = group->cells[k].x;

        out->cell_soc[k] = group->each_cell ? (now->soc + soc_difference(x, now->soc)) : now->soc;
        out->cell_soh[k] = group->each_cell ? (now->soh / (1 + x[PACK_FADE])) : now->soh;
        out->cell_balance_ah[k] = group->each_cell ? (nominal_ah * now->soh * excess_soc(group, k, last)) : 0;
    }
}
#endif

#endif
