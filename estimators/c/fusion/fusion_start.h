/* The filters that `fusion` starts with. The twin of estimators/fusion/start.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_START_H
#define SOCFMU_FUSION_START_H

#include "fusion_bank.h"

enum { MAX_FILTERS = 2 * MAIN_SLICES + OTHER_SLICES + 1 };

INLINE real full_soc(void) { return minimum(map_soc[SOC_POINTS - 1], 1); }

/* A filter at one SOC, with the history that its origin and the first load suggest. */
NOT_INLINED void place(filter *f, const prior *cell, int origin, real soc, real variance, real load)
{
    const int charged = origin == CHARGED || (origin == STEADY && load < 0);
    const real room = maximum(charged ? soc : full_soc() - soc, 0), sign = charged ? -1 : 1;
    const real earlier = origin == STEADY ? load : sign * minimum(HISTORY_SHARE * map_usual_load, MAX_HISTORY_LOAD);
    real kept[LAGS], parked[LAGS];
    int k;

    *f = (filter){0};
    f->origin = origin;
    retention(room * 3600 / absolute(earlier), kept);
    retention(origin == DRIVEN || origin == STEADY ? 0 : PARKED_S, parked);
    for (k = 0; k < LAGS; k++) f->history[k] = earlier * (1 - kept[k]) * parked[k];
    if (origin != STEADY) f->history[LAG_3000_S] *= map_slow_share;
    for (k = OFFSET; k < CELL_STATES; k++) {
        f->mean[k] = cell->mean[k];
        f->best[k] = cell->known[k];
        f->covariance[AT(k, k)] = cell->variance[k];
    }
    f->mean[SOC] = f->best[SOC] = soc;
    f->covariance[AT(SOC, SOC)] = f->soc_variance = variance;
    if (origin == DRIVEN) {
        f->mean[RECENT_HISTORY] = FIRST_LOAD_SHARE * (load - f->history[LAG_4_S]);
        f->covariance[AT(RECENT_HISTORY, RECENT_HISTORY)] = square(load) + square(earlier / 2);
    }
    f->covariance[AT(EARLIER_HISTORY, EARLIER_HISTORY)] = square(origin == STEADY ? HISTORY_STD / 4 : HISTORY_STD);
    f->mean[FIRST_HYSTERESIS] = sign * (1 - 2 * exponential(-room / map_hysteresis_swing));
    f->covariance[AT(FIRST_HYSTERESIS, FIRST_HYSTERESIS)] = square(HYSTERESIS_STD);
    for (k = SKEW; k < STATES; k++) f->covariance[AT(k, k)] = 1;
}

/* The chance of a filter that is placed at one SOC: the prior's density times the fit of the first voltage. */
NOT_INLINED real first_chance(const filter *f, const observation *seen, real initial_soc)
{
    const real soc = f->mean[SOC];
    real density = soc > map_soc[0] - GIVEN_STD && soc < map_soc[SOC_POINTS - 1] + GIVEN_STD ? 1 : UNLIKELY_ODDS;
    forecast expected;
    real variance;
    int k;

    if (initial_soc >= 0) density += GIVEN_ODDS * exponential(-square((soc - initial_soc) / GIVEN_STD) / 2);
    expect(f, seen, &expected);
    variance = expected.error_variance + square(expected.sensitivity[SOC]) * f->soc_variance;
    for (k = CELL_STATES; k < STATES; k++) variance += square(expected.sensitivity[k]) * f->covariance[AT(k, k)];
    return density * likelihood(square(seen->voltage_v - expected.voltage_v) / variance, variance);
}

/* Cut the chances of one origin into slices, with a filter for each. Returns their number. */
NOT_INLINED int slice(filter *bank, int slices, const prior *cell, const observation *seen, int origin, real odds,
                      real initial_soc)
{
    const real step = REAL(1) / SEARCH_STEPS, load = seen->terms[LOAD];
    real chances[SEARCH_STEPS], total = 0, passed = 0, mass = 0, first = 0, second = 0, from = 0;
    int point, count = 0;

    for (point = 0; point < SEARCH_STEPS; point++) {
        place(bank, cell, origin, ((real)point + REAL(0.5)) * step, square(step) / 12, load);
        chances[point] = first_chance(bank, seen, initial_soc) * step;
        total += chances[point];
    }
    for (point = 0; point < SEARCH_STEPS; point++) {
        const real soc = ((real)point + REAL(0.5)) * step;
        mass += chances[point];
        first += chances[point] * (soc - from);
        second += chances[point] * square(soc - from);
        passed += (1 - EVEN_SHARE) * chances[point] / total + EVEN_SHARE * step;
        if (point == SEARCH_STEPS - 1 || (count < slices - 1 && passed * (real)slices >= (real)(count + 1))) {
            const real variance = maximum(second / mass - square(first / mass), 0) + square(step) / 12;
            const real widest = square(initial_soc < 0 ? MAX_SLICE_STD : GIVEN_STD);
            place(&bank[count], cell, origin, from + first / mass, minimum(square(SLICE_GAIN) * variance, variance + widest), load);
            bank[count++].weight = odds * mass;
            from = soc;
            mass = first = second = 0;
        }
    }
    return count;
}

/* Fill the bank from one sample, and return the number of filters. */
STAGE int first_filters(filter *bank, const prior *cell, const observation *seen, real initial_soc)
{
    const real load = seen->terms[LOAD], rested = RESTED_ODDS / square(1 + square(load / (load > 0 ? RESTED_LOAD : REST_C_RATE)));
    const real top_v = ocv_at(&seen->curves, full_soc());
    real share;
    int count = slice(bank, MAIN_SLICES, cell, seen, DRIVEN, 1, initial_soc);
    count += slice(bank + count, MAIN_SLICES, cell, seen, RESTED, rested, initial_soc);
    if (absolute(load) <= REST_C_RATE)
        count += slice(bank + count, OTHER_SLICES, cell, seen, CHARGED, UNLIKELY_ODDS * rested, initial_soc);
    else
        count += slice(bank + count, OTHER_SLICES, cell, seen, STEADY, STEADY_ODDS, initial_soc);
    share = (seen->voltage_v - top_v) / maximum(ocv_at(&seen->curves, 1) - top_v, MIN_ERROR_V);
    place(&bank[count], cell, FULL, full_soc() + clamp(share, 0, 1) * (1 - full_soc()), square(FULL_STD + (1 - full_soc()) / 4), load);
    bank[count].weight = (FULL_ODDS * rested + UNLIKELY_ODDS) * first_chance(&bank[count], seen, initial_soc);
    return count + 1;
}

#endif
