/* The window: sums over the samples since the last update. The twin of estimators/fusion/filter/averaging.py. */
#ifndef SOCFMU_FUSION_AVERAGING_H
#define SOCFMU_FUSION_AVERAGING_H

#include "fusion_bank.h"
#include "fusion_measurement.h"

/* Sums over the sound samples, each weighted by its duration. */
typedef struct {
    real duration_s;        /* s */
    real samples;           /* their number, unweighted */
    real terms[LOAD_TERMS]; /* the map's load terms */
    real kept[LAGS];        /* the shares of the history that are left */
    real voltage_v;         /* V */
    real charge;            /* the window's charge until then */
    real squared_load;      /* C-rate^2 */
    real change_v;          /* V, what the load changed, unweighted */
    real hold_variance;     /* V^2, from held readings, unweighted */
} sound_sums;

/* Charges are over the nominal capacity. */
typedef struct {
    real elapsed_s;      /* s */
    real on_h;           /* h, for which the current sensor was on */
    real charge;         /* the net charge */
    real moved;          /* the charge moved either way */
    real lagged_charge;  /* the net charge of the lagged load that turns the hysteresis */
    real lagged_moved;   /* and that either way */
    real count_variance; /* of SOC */
    sound_sums sound;
} window;

INLINE void add_sound(window *sums, const real *terms, const real *kept, real voltage_v, real duration_s)
{
    sound_sums *sound = &sums->sound;

    for (int k = 0; k < LOAD_TERMS; k++) {
        sound->terms[k] += duration_s * terms[k];
    }
    for (int k = 0; k < LAGS; k++) {
        sound->kept[k] += duration_s * kept[k];
    }
    sound->duration_s += duration_s;
    sound->samples += 1;
    sound->voltage_v += duration_s * voltage_v;
    sound->charge += duration_s * sums->charge;
    sound->squared_load += duration_s * square(terms[LOAD]);
}

INLINE real sound_load_variance(const sound_sums *sound)
{
    return maximum((sound->squared_load / sound->duration_s) - square(sound->terms[LOAD] / sound->duration_s), 0);
}

/* How far a cell's load, voltage and temperature are beyond those of training. */
STAGE real novelty_of(real load, real voltage_v, real temperature_c)
{
    const real inputs[3] = {load, voltage_v, temperature_c};
    real sum = 0;

    for (int k = 0; k < 3; k++) {
        sum += absolute(inputs[k] - clamp(inputs[k], map_ranges[LOW][k], map_ranges[HIGH][k])) / NOVELTY_SCALES[k];
    }
    return minimum(sum, 20);
}

/* The means of a window that has a sound sample. noise_variance is that of one sample. */
STAGE void observe(const window *sums, real temperature_c, real noise_variance, real soc_per_charge, observation *seen)
{
    const sound_sums *sound = &sums->sound;

    for (int k = 0; k < LOAD_TERMS; k++) {
        seen->terms[k] = sound->terms[k] / sound->duration_s;
    }
    for (int k = 0; k < LAGS; k++) {
        seen->kept[k] = sound->kept[k] / sound->duration_s;
    }
    seen->curves = isotherm_at(temperature_c);
    seen->voltage_v = sound->voltage_v / sound->duration_s;
    seen->noise_variance = (noise_variance / sound->samples) + sound->hold_variance;
    seen->novelty = novelty_of(seen->terms[LOAD], seen->voltage_v, temperature_c);
    seen->rate_v_s = sound->change_v / sound->duration_s;
    seen->soc_lead = soc_per_charge * (sums->charge - (sound->charge / sound->duration_s));
}

/* F and Q of a window. Returns the side to which it turns the hysteresis. */
STAGE real transition_of(const window *sums, real misfit_stds, transition *step)
{
    /* At rest, only noise moves charge both ways. */
    const bool resting = (3600 * sums->lagged_moved) < (REST_C_RATE * sums->elapsed_s);
    const real turned = resting ? absolute(sums->lagged_charge) : sums->lagged_moved;
    const real relearned = sums->moved * maximum(absolute(misfit_stds) - (GATE_STDS / 3), 0);
    real spans[STATES] = {0};

    spans[OFFSET] = sums->elapsed_s / OFFSET_S;
    spans[CAPACITY_FADE] = (sums->moved / FADE_SOC) + relearned;
    spans[RESISTANCE] = (sums->elapsed_s / RESISTANCE_S) + relearned;
    spans[HYSTERESIS_STATE] = turned / map_hysteresis_swing;
    spans[FAST] = sums->elapsed_s / TIME_CONSTANTS_S[LAG_100_S];
    spans[MEDIUM] = (sums->elapsed_s / TIME_CONSTANTS_S[LAG_600_S]) + (sums->moved / MEDIUM_SOC);
    spans[LASTING] = (sums->elapsed_s / TIME_CONSTANTS_S[LAG_3000_S]) + (sums->moved / LASTING_SOC);
    for (int k = 0; k < STATES; k++) {
        step->kept[k] = (spans[k] > 0) ? exponential(-minimum(spans[k], 20)) : 1;
    }
    step->charge = sums->charge;
    step->on_h = sums->on_h;
    step->count_variance = sums->count_variance;
    return (turned > 0) ? (sums->lagged_charge / turned) : 0;
}

/* Lengthens the present rest by a window, or ends it. */
STAGE void note_rest(rest *now, const sound_sums *sound, real same_variance)
{
    const real load = sound->terms[LOAD] / sound->duration_s;
    const real variance = sound_load_variance(sound);
    const real noise_variance = variance * sound->duration_s / sound->samples;

    if ((absolute(load) > REST_C_RATE) || (variance > square(ERROR_SHARE * REST_C_RATE))) {
        now->duration_s = 0;
    } else {
        real share;

        if (square(load - now->load) > (same_variance + (square(GATE_STDS) * variance / sound->samples))) {
            now->duration_s = 0;
        }
        now->duration_s = minimum(now->duration_s + sound->duration_s, TIME_CONSTANTS_S[LAG_3000_S]);
        share = minimum(sound->duration_s / now->duration_s, 1);
        now->load = between(now->load, load, share);
        now->noise_variance = between(now->noise_variance, noise_variance, share);
    }
}

#endif
