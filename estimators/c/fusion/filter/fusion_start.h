/* The filters that `fusion` starts with. The twin of estimators/fusion/filter/start.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_START_H
#define SOCFMU_FUSION_START_H

#include "fusion_bank.h"
#include "fusion_measurement.h"

/* How the cell may have come to its state. */
enum { DRIVEN, RESTED, STEADY, CHARGED, FULL };

/* What the first sample tells. */
typedef struct {
    const beliefs *given;
    const observation *seen;
    real initial_soc;             /* negative if unknown */
    real ocv_v[SEARCH_STEPS + 1]; /* V, at even steps of SOC from 0 to 1 */
} search;

INLINE real top_soc(void) { return minimum(highest_soc(), 1); }

/* A filter at one SOC, with the history that its origin and the first load suggest. */
NOT_INLINED void place_filter(filter *f, const search *first, int origin, real soc, real variance)
{
    static const filter empty = {0};
    const real load = first->seen->terms[LOAD];
    const bool charged = (origin == CHARGED) || ((origin == STEADY) && (load < 0));
    const real side = charged ? -1 : 1;
    const real room = maximum(charged ? soc : (top_soc() - soc), 0);
    const real earlier = (origin == STEADY) ? load : (side * map_usual_load);
    const real parked_s = ((origin == DRIVEN) || (origin == STEADY)) ? 0 : PARKED_S;
    real unbuilt[LAGS];
    real left[LAGS];

    *f = empty;
    f->origin = origin;
    f->evidence = 1;
    retention(room * 3600 / absolute(earlier), unbuilt);
    retention(parked_s, left);
    for (int k = 0; k < LAGS; k++) {
        f->history[k] = earlier * (1 - unbuilt[k]) * left[k];
    }
    if (origin != STEADY) {
        f->history[LAG_3000_S] *= map_slow_share;
    }
    for (int k = 0; k < STATES; k++) {
        f->mean[k] = first->given->wide.mean[k];
        f->covariance[AT(k, k)] = first->given->wide.variance[k];
    }
    for (int k = 0; k < CELL_STATES; k++) {
        f->best[k] = first->given->known[k];
    }
    f->mean[SOC] = soc;
    f->best[SOC] = soc;
    f->covariance[AT(SOC, SOC)] = variance;
    f->soc_variance = variance;
    f->mean[HYSTERESIS_STATE] = side * (1 - (2 * exponential(-room / map_hysteresis_swing)));
    if (origin == DRIVEN) {
        f->mean[EARLIER_LOAD] = (load - f->history[LAG_4_S]) / 4;
        f->covariance[AT(EARLIER_LOAD, EARLIER_LOAD)] = square(load) + square(earlier / 2);
    }
}

/* The prior's density at an SOC. */
INLINE real density_at(const search *first, real soc)
{
    const bool trained = (soc > (lowest_soc() - GIVEN_STD)) && (soc < (highest_soc() + GIVEN_STD));
    real density = trained ? 1 : (1 / LIKELY_ODDS);

    if (first->initial_soc >= 0) {
        density += exponential(-square((soc - first->initial_soc) / GIVEN_STD) / 2) / MIN_CHANCE;
    }
    return density;
}

/* Returns the variance of the voltage that a new filter expects, but for that of its SOC. */
STAGE real first_forecast(const filter *f, const search *first, forecast *expected)
{
    real variance;

    measure(f, first->seen, expected);
    variance = expected->noise_variance;
    for (int k = CELL_STATES; k < STATES; k++) {
        variance += square(expected->sensitivity[k]) * f->covariance[AT(k, k)];
    }
    return variance;
}

/* The chance of each step of SOC, for one origin, and their sum. The voltage beside the OCV, and its variance,
   change slowly with SOC. So they are taken only at a few of the map's knots. */
STAGE real chances_of(filter *f, const search *first, int origin, real *chances)
{
    const real step = REAL(1) / SEARCH_STEPS;
    real socs[SEARCH_KNOTS];
    real ocv_v[SEARCH_KNOTS]; /* the OCV that the voltage implies there */
    real variances[SEARCH_KNOTS];
    real total = 0;

    for (int k = 0; k < SEARCH_KNOTS; k++) {
        const real position = (real)k * ((real)SOC_POINTS - 1) / (SEARCH_KNOTS - 1);
        const int knot = (k < (SEARCH_KNOTS - 1)) ? (int)position : (SOC_POINTS - 2);
        forecast expected;

        socs[k] = between(map_soc[knot], map_soc[knot + 1], position - (real)knot);
        place_filter(f, first, origin, socs[k], 0);
        variances[k] = first_forecast(f, first, &expected);
        ocv_v[k] = first->seen->voltage_v - (expected.voltage_v - ocv_at(&first->seen->curves, socs[k]));
    }
    for (int k = 0; k < SEARCH_STEPS; k++) {
        const real soc = ((real)k + REAL(0.5)) * step;
        const interval at = interval_of(socs, SEARCH_KNOTS, soc);
        const real rise_v = first->ocv_v[k + 1] - first->ocv_v[k];
        const real miss_v = between(ocv_v[at.point], ocv_v[at.point + 1], at.share) - (first->ocv_v[k] + (rise_v / 2));
        const real variance = between(variances[at.point], variances[at.point + 1], at.share) + (square(rise_v) / 12);

        chances[k] = step * density_at(first, soc) * likelihood(square(miss_v) / variance, square(variance));
        total += chances[k];
    }
    return total;
}

/* Cuts the chances of one origin into slices, and adds a filter for each. */
NOT_INLINED void add_slices(filter_bank *bank, const search *first, int origin, int slices, real odds)
{
    const real step = REAL(1) / SEARCH_STEPS;
    real chances[SEARCH_STEPS];
    const real total = chances_of(&bank->filters[bank->count], first, origin, chances);
    real passed = 0;
    real from = 0; /* the moments are taken about this SOC */
    real moments[3] = {0};
    int made = 0;

    for (int k = 0; k < SEARCH_STEPS; k++) {
        const real soc = ((real)k + REAL(0.5)) * step;

        moments[0] += chances[k];
        moments[1] += chances[k] * (soc - from);
        moments[2] += chances[k] * square(soc - from);
        passed += chances[k] / total;
        if ((k == (SEARCH_STEPS - 1)) || ((made < (slices - 1)) && ((passed * (real)slices) >= ((real)made + 1)))) {
            filter *f = &bank->filters[bank->count];
            const real mean = moments[1] / moments[0];
            const real variance = maximum((moments[2] / moments[0]) - square(mean), 0) + (square(step) / 12);
            const real widest = (first->initial_soc < 0) ? (REAL(1) / 12) : (variance + square(GIVEN_STD));

            place_filter(f, first, origin, from + mean, minimum(square(SLICE_GAIN) * variance, widest));
            f->weight = odds * moments[0];
            bank->count++;
            made++;
            from = soc;
            moments[0] = 0;
            moments[1] = 0;
            moments[2] = 0;
        }
    }
}

/* Adds the filter of a cell that has just been charged. */
STAGE void add_full(filter_bank *bank, const search *first, real odds)
{
    const real top = top_soc();
    const real top_v = ocv_at(&first->seen->curves, top);
    const real share = (first->seen->voltage_v - top_v) / maximum(first->ocv_v[SEARCH_STEPS] - top_v, MIN_ERROR_V);
    filter *f = &bank->filters[bank->count];
    forecast expected;
    real variance;

    place_filter(f, first, FULL, between(top, 1, clamp(share, 0, 1)), square(FULL_STD + ((1 - top) / 4)));
    variance = first_forecast(f, first, &expected);
    variance += square(expected.sensitivity[SOC]) * f->soc_variance;
    f->weight = odds * density_at(first, f->mean[SOC]) *
                likelihood(square(first->seen->voltage_v - expected.voltage_v) / variance, square(variance));
    bank->count++;
}

/* Fills the bank from one sample. */
NOT_INLINED void first_filters(filter_bank *bank, const beliefs *given, const observation *seen, real initial_soc)
{
    const real load = seen->terms[LOAD];
    const real rested = LIKELY_ODDS / square(1 + square(load / ((load > 0) ? RESTED_LOAD : REST_C_RATE)));
    search first;

    first.given = given;
    first.seen = seen;
    first.initial_soc = initial_soc;
    for (int k = 0; k <= SEARCH_STEPS; k++) {
        first.ocv_v[k] = ocv_at(&seen->curves, (real)k / SEARCH_STEPS);
    }
    bank->count = 0;
    add_slices(bank, &first, DRIVEN, SLICES, 1);
    add_slices(bank, &first, RESTED, SLICES, rested);
    if (absolute(load) <= REST_C_RATE) {
        add_slices(bank, &first, CHARGED, SLICES / 2, rested / LIKELY_ODDS);
    } else {
        add_slices(bank, &first, STEADY, SLICES / 2, 1);
    }
    add_full(bank, &first, FULL_ODDS * rested + (1 / LIKELY_ODDS));
}

#endif
