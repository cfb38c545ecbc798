/* Finding a cell that keeps losing charge against the others. The twin of estimators/fusion/pack/leak.py. */
#ifndef SOCFMU_PACK_LEAK_H
#define SOCFMU_PACK_LEAK_H

#include "pack_differences.h"

#if CELL_COUNT > 0

typedef struct {
    real level[CELL_COUNT]; /* each cell's sure difference in SOC */
    real sunk[CELL_COUNT];  /* SOC, so far */
    real waited_s;          /* s since the last check */
    real soc;               /* the mean SOC at the first check, to which all checks refer */
    int cell;               /* the leaking one, from 1, or 0 */
    bool has_levels;        /* whether there has been a check */
} leak_watch;

RARE void check_for_leaks(leak_watch *self, const cell_difference *cells, real soc)
{
    const real forgiven = PACK_SOUND_DRIFT * self->waited_s / 86400;
    const real most = PACK_LEAK_SOC * (REAL(0.5) + (self->waited_s / PACK_LONG_WAIT_S));
    real mean_sunk = 0;
    real least_rank = 1;
    int found = 0;

    self->soc = self->has_levels ? self->soc : soc;
    for (int k = 0; k < CELL_COUNT; k++) {
        const real apart = soc_difference(cells[k].x, self->soc);
        const real doubt = 2 * square_root(difference_variance(&cells[k], self->soc));
        const real low = minimum(apart - doubt, 0);
        const real high = minimum(apart + doubt, 0);
        const real before = self->has_levels ? self->level[k] : low;

        self->level[k] = clamp(before, low, high);
        self->sunk[k] = maximum(self->sunk[k] + minimum(before - self->level[k], most) - forgiven, 0);
        mean_sunk += self->sunk[k] / CELL_COUNT;
    }
    for (int k = 0; k < CELL_COUNT; k++) {
        const bool is_named = self->cell == (k + 1);
        const bool leaks =
            is_named ? (self->level[k] < (-PACK_LEAK_SOC / 2)) : (self->sunk[k] > (PACK_LEAK_SOC + mean_sunk));
        const real rank = soc_difference(cells[k].x, soc) - (is_named ? PACK_LEAK_SOC : 0);

        if (leaks && (rank < least_rank)) {
            least_rank = rank;
            found = k + 1;
        }
    }
    self->cell = found;
    self->waited_s = 0;
    self->has_levels = true;
}

/* Lets duration_s pass, and makes a check if one is due. */
INLINE void watch_for_leaks(leak_watch *self, const cell_difference *cells, real soc, real duration_s, real awake_s)
{
    self->waited_s += duration_s;
    if ((awake_s >= PACK_AWAKE_S) && (!self->has_levels || (self->waited_s >= PACK_CHECK_S))) {
        check_for_leaks(self, cells, soc);
    }
}

#endif
#endif
