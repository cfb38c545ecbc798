/* All that the filter remembers, and the cell that it believes in. The twin of estimators/fusion/filter/state.py. */
#ifndef SOCFMU_FUSION_STATE_H
#define SOCFMU_FUSION_STATE_H

#include "fusion_averaging.h"
#include "fusion_diagnosis.h"

/* A closed window, while the filters take it in, a few at each sample. */
typedef struct {
    transition step;
    observation seen;
    real elapsed_s;       /* s */
    real chance;          /* the sum over the filters that are done */
    real innovation_stds; /* summed over them by their chances */
    real misfit_stds;     /* likewise */
    int waiting;          /* the number of filters that are not done */
    bool measured;        /* it has a sound sample */
    bool moving;          /* charge moved in it, or the start is recent */
    bool steady;          /* its load is still that of the start */
} update;

typedef struct {
    filter_bank bank;
    beliefs given;
    update closed;
    window sums;
    screen guard;
    diagnosis sensors;
    filter trusted;         /* the bank as it was before any present fault, and only predicted since */
    filter candidate;       /* the next one to be trusted */
    real candidate_s;       /* s, its age */
    rest resting;           /* the present rest */
    polarisation lags;      /* of the loads since the start */
    real kept[LAGS];        /* the share of the history before it that is left */
    real sample_kept[LAGS]; /* the retention over one sample */
    real load;              /* C-rate, of the last sample, with the sensor's offset */
    real first_load;        /* C-rate */
    real temperature_c;     /* degC, the last that was believed */
    real age_s;             /* s, since the start */
    real settled_s;         /* s, of sound samples since the SOC may last have been far off */
    real misfit_stds;       /* the map's recent error */
    real squared_misfit;    /* and its mean square */
    real novelty;           /* of the recent inputs */
    real uncounted;         /* the SOC that may have been miscounted while the current was in doubt */
    real doubt;             /* the SOC that a fresh start moved, fading */
    int hysteresis_lag;     /* the lagged load that turns the hysteresis */
    int lost;               /* the signals that did not arrive in the last sample */
    bool unchecked;         /* the voltage has not been seen since a time in which the SOC may have changed */
    bool rejected;          /* the last sample's voltage was left out */
} filter_state;

INLINE real soc_per_charge_of(const filter_bank *bank)
{
    return maximum(map_soc_per_charge + bank->best[CAPACITY_FADE], map_soc_per_charge / 4);
}

/* Whether the filters explain the voltage by a cell that is too unlike the known one. */
INLINE bool is_implausible(const filter_state *state)
{
    const real fade = state->bank.best[CAPACITY_FADE] - state->given.wide.mean[CAPACITY_FADE];
    const real gain = state->sensors.response.usual_gain / (1 + state->given.known[RESISTANCE]);
    const bool strange_gain =
        (state->sensors.response.trials >= MAX_TRIALS) && (maximum(gain, 1 / gain) > square(MAX_GAIN_CHANGE));

    return (square(fade) > (square(3) * state->given.wide.variance[CAPACITY_FADE])) || strange_gain;
}

INLINE int fault_of(const filter_state *state)
{
    int fault = state->lost | fault_bits(&state->sensors);
    const bool misfits = ((2 * state->doubt) > FAULT_STD) || (state->squared_misfit > square(GATE_STDS / 2));

    if ((fault == 0) && (misfits || is_implausible(state))) {
        fault = FAULT_MISFIT;
    }
    return fault;
}

INLINE real counted_soc(const filter_state *state)
{
    const real *best = state->bank.best;

    return best[SOC] - (soc_per_charge_of(&state->bank) * (state->sums.charge - (best[OFFSET] * state->sums.on_h)));
}

/* The bank's variance, widened by all that the filters do not model. */
INLINE real shown_variance(const filter_state *state)
{
    const real unlike = square(state->bank.best[RESISTANCE] - state->given.known[RESISTANCE]) / square(resistance_std);
    const real widening = square(STD_GAIN) * (1 + (state->squared_misfit / 2) + unlike + (1 / map_runs));
    const real poor_fit = minimum(map_relative_error, REAL(0.1)) + square(minimum(map_relative_error, 1));
    const real untrained = square(minimum(state->novelty, 1)) + square(thinness());

    return (widening * state->bank.soc_variance) + state->sums.count_variance + square(state->doubt) +
           square(map_label_std) + square(MIN_STD_GAIN * poor_fit) + (square(FAULT_STD / 2) * untrained);
}

INLINE void read_cell_state(const filter_state *state, cell_state *out)
{
    const filter_bank *bank = &state->bank;
    const filter *f = &bank->filters[bank->likeliest];
    const real softening = soft_share();

    out->fault = fault_of(state);
    out->soc = counted_soc(state);
    out->soc_std = minimum(square_root(shown_variance(state) + ((out->fault != 0) ? square(FAULT_STD) : 0)), REAL(0.5));
    out->soh = 1 / soc_per_charge_of(bank);
    out->resistance_factor = maximum(1 + bank->best[RESISTANCE], REAL(0.25));
    out->offset = bank->best[OFFSET];
    out->load = state->load - out->offset;
    out->temperature_c = state->temperature_c;
    out->lags = state->lags;
    for (int k = 0; k < LAGS; k++) {
        const real added = added_load(f, k, state->kept[k]);

        out->lags.load[k] += added;
        out->lags.soft[k] += softening * added;
    }
    out->hysteresis = f->mean[HYSTERESIS_STATE];
    out->rejected = state->rejected;
}

/* Gives the screen the map near the present state. */
NOT_INLINED void aim_screen(filter_state *state)
{
    const isotherm curves = isotherm_at(state->temperature_c);
    screen *guard = &state->guard;
    local_map *near = &guard->near;
    real terms[TERMS];
    real columns[COLUMNS];
    real sound_error_v;
    cell_state now;

    read_cell_state(state, &now);
    all_terms(&now.lags, now.load, now.hysteresis, fade_of(now.soh), terms);
    near->base_v = voltage_at(&curves, now.soc, terms, now.resistance_factor, columns);
    for (int k = 0; k < LOAD_TERMS; k++) {
        near->gains_v[k] = now.resistance_factor * columns[k];
    }
    load_terms(&state->lags, state->load, terms);
    near->base_v -= dot(near->gains_v, terms, LOAD_TERMS);
    near->slope_v = (ocv_at(&curves, now.soc + MIN_REACH) - ocv_at(&curves, now.soc - MIN_REACH)) / (2 * MIN_REACH);
    near->near_empty = now.soc < (EMPTY_SOC * maximum(now.lags.load[LAG_100_S], 1));
    sound_error_v = ERROR_SHARE * maximum(-quick_gain_v(columns), MIN_ERROR_V);
    near->roughness = maximum((columns[FAST_ERROR] / sound_error_v) - 1, 0);
    if (state->sensors.shift.failed != 0) {
        near->rival_v = ocv_at(&curves, now.soc + state->sensors.shift.recovery.soc_change) - ocv_at(&curves, now.soc);
    }
    near->error_v = columns[SLOW_ERROR];
    near->resistance_factor = now.resistance_factor;
    guard->good_drop_v = dot(near->gains_v, guard->good_terms, LOAD_TERMS);
}

#endif
