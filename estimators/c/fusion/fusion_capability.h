/* The charge that one cell can still give, and its largest pulse. The twin of estimators/fusion/capability.py,
   which gives the reasons. */
#ifndef SOCFMU_FUSION_CAPABILITY_H
#define SOCFMU_FUSION_CAPABILITY_H

#include "fusion_cell_state.h"

/* Recent discharge. */
typedef struct {
    real load;         /* C-rate, the mean */
    real squared_load; /* the mean square */
    real driven_s;     /* s, the time that they cover */
} usage;

INLINE usage usual_usage(void)
{
    const usage usual = {map_usual_load, USUAL_SQUARE * square(map_usual_load), USUAL_S};
    return usual;
}

INLINE void update_usage(usage *recent, const cell_state *now, real duration_s)
{
    if (now->lags.load[LAG_100_S] > REST_C_RATE) {
        const real driven_s = minimum(recent->driven_s + duration_s, RECENT_S);
        const real share = minimum(duration_s / driven_s, 1);

        recent->load += share * (now->load - recent->load);
        recent->squared_load += share * (square(now->load) - recent->squared_load);
        recent->driven_s = driven_s;
    }
}

INLINE isotherm curves_of(const cell_state *now)
{
    return isotherm_at(minimum(now->temperature_c, map_ranges[HIGH][TEMPERATURE]));
}

/* The factor on the overpotential of a cell that is colder than in training. */
STAGE real cold_margin(const isotherm *curves)
{
    return (curves->beyond_k < 0) ? exponential(-POWER_MARGIN_PER_K * curves->beyond_k) : 1;
}

/* The map at a cell's temperature, with that factor. */
INLINE isotherm cautious_curves_of(const cell_state *now)
{
    isotherm curves = curves_of(now);

    curves.scale *= cold_margin(&curves);
    return curves;
}

INLINE real mean_load_of(const usage *recent) { return maximum(recent->load, REST_C_RATE); }

INLINE real load_variance_of(const usage *recent)
{
    return maximum(recent->squared_load - square(mean_load_of(recent)), 0);
}

/* The terms in a long discharge, while the load is `excess` above its mean. */
NOT_INLINED void swing_terms(real mean_load, real excess, real fade, real *terms)
{
    const real load = mean_load + excess;
    const real softening = 1 / square_root(square(map_soft_knee) + (mean_load * (load + excess)));
    polarisation lags;

    for (int k = 0; k < LAGS; k++) {
        lags.load[k] = mean_load + (excess * SWING_SHARE[k]);
        lags.soft[k] = softening * lags.load[k];
    }
    lags.heat = square(lags.soft[LAG_100_S]);
    all_terms(&lags, load, 1, fade, terms);
    terms[SOFT_LOAD] = softening * load;
}

/* The voltage in V of a cell at another SOC. */
NOT_INLINED real voltage_of(const isotherm *curves, const cell_state *now, real soc, const real *terms)
{
    real columns[COLUMNS];

    return voltage_at(curves, soc, terms, now->resistance_factor, columns);
}

/* The charge until the voltage under the recent load is min_v, over the nominal capacity. */
NOT_INLINED real usable_charge(const cell_state *now, const usage *recent, real min_v)
{
    const isotherm curves = cautious_curves_of(now);
    const real soc = clamp(now->soc - now->soc_std, 0, 1);
    real terms[TERMS];
    real low = 0;
    real high = minimum(soc, STEEP_END_SOC);
    int halvings = HALVINGS / 2;

    swing_terms(mean_load_of(recent), CUT_OFF_STDS * square_root(load_variance_of(recent)), fade_of(now->soh), terms);
    real low_v = voltage_of(&curves, now, low, terms) - min_v;
    if (low_v > 0) {
        return soc * now->soh;
    }
    real high_v = voltage_of(&curves, now, high, terms) - min_v;
    if (high_v <= 0) {
        low = high;
        low_v = high_v;
        high = soc;
        high_v = voltage_of(&curves, now, high, terms) - min_v;
        halvings = HALVINGS;
    }
    if (high_v <= 0) {
        return 0;
    }
    for (int k = 0; k < halvings; k++) {
        const real middle = (low + high) / 2;
        const real middle_v = voltage_of(&curves, now, middle, terms) - min_v;

        if (middle_v > 0) {
            high = middle;
            high_v = middle_v;
        } else {
            low = middle;
            low_v = middle_v;
        }
    }
    return (soc - low - ((high - low) * low_v / (low_v - high_v))) * now->soh;
}

/* The mean voltage in V while the recent load takes `charge` times the nominal capacity. */
NOT_INLINED real mean_voltage(const cell_state *now, const usage *recent, real charge)
{
    const isotherm curves = cautious_curves_of(now);
    const real mean_load = mean_load_of(recent);
    const real soc = minimum(now->soc - now->soc_std, 1);
    real terms[TERMS];
    real sum_v = 0;

    swing_terms(mean_load, minimum(load_variance_of(recent) / mean_load, MAX_PEAK * mean_load), fade_of(now->soh), terms);
    for (int k = 0; k < 3; k++) {
        sum_v += GAUSS_WEIGHTS[k] * voltage_of(&curves, now, soc - (GAUSS_PLACES[k] * charge / now->soh), terms);
    }
    return sum_v;
}

/* A constant load on a cell from now on, whose size is open. */
typedef struct {
    isotherm curves;
    const cell_state *now;
    real sign;         /* 1 in discharge, -1 in charge */
    real kept[LAGS];   /* of each lagged load, over the pulse */
    real idle[TERMS];  /* the map's terms after it with no load */
    real soc;          /* 1, on the safe side */
    real soc_per_load; /* for each C-rate */
    real seen_load;    /* C-rate, the greatest of this sign in training */
    real margin;       /* on the overpotential */
} pulse;

/* A load and the voltage that it leaves. */
typedef struct {
    real load;      /* C-rate, not negative */
    real voltage_v; /* V */
} pulse_end;

/* The terms after a load has lasted for the horizon, over which the lags keep `kept`. */
NOT_INLINED void terms_after(const cell_state *now, real load, const real *kept, real *terms)
{
    polarisation lags;
    lags = loaded(&now->lags, load, kept);

    all_terms(&lags, load, now->hysteresis, fade_of(now->soh), terms);
}

NOT_INLINED void begin_pulse(pulse *out, const cell_state *now, real horizon_s, real sign)
{
    const real room = (sign > 0) ? now->soc : (1 - now->soc);
    const real shift = minimum(2 * now->soc_std, maximum(ROOM_SHARE * room, STEEP_END_SOC));

    out->curves = curves_of(now);
    out->now = now;
    out->sign = sign;
    retention(horizon_s, out->kept);
    terms_after(now, 0, out->kept, out->idle);
    out->soc = clamp(now->soc - (sign * shift), 0, 1);
    out->soc_per_load = horizon_s / 3600 / now->soh;
    out->seen_load = maximum(sign * map_ranges[(sign > 0) ? HIGH : LOW][CURRENT], map_usual_load);
    out->margin = (1 + POWER_MARGIN + map_relative_error) * cold_margin(&out->curves);
}

/* The voltage in V at the end of the pulse, if its C-rate has the size `load`. */
NOT_INLINED real pulse_voltage(const pulse *self, real load)
{
    const real beyond = maximum(load / self->seen_load, 1);
    const real gain = self->margin * beyond * (1 + (resistance_steepening * (beyond - 1)));
    const real moved = load * self->soc_per_load;
    real terms[TERMS];

    terms_after(self->now, self->sign * minimum(load, self->seen_load), self->kept, terms);
    for (int k = 0; k < TERMS; k++) {
        terms[k] = self->idle[k] + ((terms[k] - self->idle[k]) * gain);
    }
    terms[HYSTERESIS] += (1 - exponential(-moved / map_hysteresis_swing)) * (self->sign - terms[HYSTERESIS]);
    return voltage_of(&self->curves, self->now, self->soc - (self->sign * moved), terms);
}

/* The largest load that keeps the voltage within given_limit_v, and SOC within 0 and 1. */
NOT_INLINED pulse_end largest_load(const pulse *self, real given_limit_v)
{
    pulse_end safe = {0, voltage_of(&self->curves, self->now, self->soc, self->idle)};
    const real limit_v = (self->sign > 0) ? maximum(given_limit_v, safe.voltage_v / 2) : given_limit_v;
    const real most = minimum(((self->sign > 0) ? self->soc : (1 - self->soc)) / self->soc_per_load, MAX_LOAD);
    real high = most;
    real load = minimum(self->seen_load, most);
    real last = 0;
    real last_room_v = self->sign * (safe.voltage_v - limit_v);
    const real enough_v = UNUSED_ROOM * last_room_v;
    bool is_bounded = false;
    bool is_done = last_room_v <= 0;

    for (int k = 0; (k < MOST_TRIES) && !is_done; k++) {
        const real voltage_v = pulse_voltage(self, load);
        const real room_v = self->sign * (voltage_v - limit_v);
        real guess = high;

        if (room_v < 0) {
            high = load;
            is_bounded = true;
        } else {
            safe.load = load;
            safe.voltage_v = voltage_v;
            is_done = (room_v < enough_v) || (load >= most);
        }
        if (room_v != last_room_v) {
            guess = load + ((room_v - (enough_v / 2)) * (load - last) / (last_room_v - room_v));
        }
        last = load;
        last_room_v = room_v;
        if ((guess > safe.load) && (guess < high)) {
            load = guess;
        } else {
            load = is_bounded ? ((safe.load + high) / 2) : most;
        }
    }
    return safe;
}

#endif
