/* Checks on the channels that measure the cells' voltages. The twin of estimators/fusion/pack/channels.py. */
#ifndef SOCFMU_PACK_CHANNELS_H
#define SOCFMU_PACK_CHANNELS_H

#include "fusion_map.h"

typedef struct {
    real reading_v;    /* V, or 0 if it was not plausible */
    real mean_then_v;  /* V, the mean cell's when the reading last changed */
    real residual_v;   /* V, of the last sound reading */
    int8_t state;      /* from PACK_UNWIRED to PACK_JUMPED */
    int8_t changes;    /* how often it was left behind since */
    bool has_residual; /* whether the next residual must follow on from the last */
} cell_channel;

/* What the checks of one sample share. */
typedef struct {
    real mean_v;           /* V, of the mean cell */
    real swing_v;          /* V, its recent steps */
    bool mean_has_changed; /* whether mean_v is a new and sound value */
    bool each_cell;        /* whether the residuals are from the other cells, and not from the pack's voltage */
} channel_context;

INLINE bool is_unwired(real reading) { return is_finite(reading) && (reading == 0); }

INLINE bool is_plausible(real reading_v)
{
    return is_finite(reading_v) && (reading_v >= (PACK_PLAUSIBLE_SHARES[LOW] * map_ranges[LOW][VOLTAGE])) &&
           (reading_v <= (PACK_PLAUSIBLE_SHARES[HIGH] * map_ranges[HIGH][VOLTAGE]));
}

INLINE void note_implausible(cell_channel *self, real reading_v)
{
    if ((self->state != PACK_UNWIRED) || !is_unwired(reading_v)) {
        self->state = PACK_DROPPED;
    }
    self->reading_v = 0;
}

/* Takes a plausible reading, and returns the change of a residual that was and stays sound, in V. apart_v is the
   residual that the cell's filter expects. */
INLINE real check_reading(cell_channel *self, const channel_context *all, real reading_v, real residual_v,
                          real apart_v)
{
    const bool had_residual = self->has_residual;
    const real last_v = self->residual_v;
    const real growth_v = maximum(residual_v - maximum(last_v, apart_v), minimum(last_v, apart_v) - residual_v);

    if (reading_v != self->reading_v) {
        const real gate_v = PACK_JUMP_V + (absolute(last_v) / 2) + ((self->state == PACK_JUMPED) ? 0 : all->swing_v);

        if (self->has_residual && (growth_v > gate_v)) {
            self->state = PACK_JUMPED;
        } else {
            self->state = PACK_SOUND;
            self->residual_v = residual_v;
            self->has_residual = true;
        }
        self->reading_v = reading_v;
        self->mean_then_v = all->mean_v;
        self->changes = 0;
    } else if ((self->state == PACK_SOUND) && all->mean_has_changed &&
               ((absolute(all->mean_v - self->mean_then_v) > (PACK_STUCK_V + minimum(all->swing_v, PACK_STUCK_V))) ||
                (all->each_cell && (growth_v > (PACK_STUCK_V / 3))))) {
        self->changes++;
        if (self->changes == PACK_STUCK_CHANGES) {
            self->state = PACK_STUCK;
        }
    } else {
        /* nothing is new */
    }
    return had_residual ? (self->residual_v - last_v) : 0;
}

INLINE bool is_fresh(const cell_channel *self, real mean_v)
{
    return (self->state == PACK_SOUND) && (absolute(mean_v - self->mean_then_v) <= PACK_STALE_V);
}

#endif
