/* The cells that are measured: each one, or the lowest and the highest. The twin of
   estimators/fusion/pack/group.py. */
#ifndef SOCFMU_PACK_GROUP_H
#define SOCFMU_PACK_GROUP_H

#include "bytes.h"
#include "pack_channels.h"
#include "pack_differences.h"
#include "pack_leak.h"

#define EXTREME_COUNT 2
#if CELL_COUNT > EXTREME_COUNT
#define MOST_CHANNELS CELL_COUNT
#else
#define MOST_CHANNELS EXTREME_COUNT
#endif

typedef struct {
    cell_channel channels[MOST_CHANNELS];
    cell_difference cells[MOST_CHANNELS];
#if CELL_COUNT > 0
    leak_watch leaks;
#endif
    real mean_v;    /* V, the mean cell's last sound voltage */
    real swing_v;   /* V, the largest of its recent steps */
    real scatter;   /* V2, the mean square of the residuals' recent changes */
    real round_soc; /* the mean SOC when this round began */
    real round_s;   /* s since then */
    real period_s;  /* s, the length of the last round */
    real awake_s;   /* s since the start or the last sleep */
    real empty_soc; /* the mean SOC at which the first cell is empty */
    real full_soc;  /* the mean SOC at which the first cell is full */
    int weakest;    /* the first to be empty, from 0 */
    int fullest;    /* the first to be full */
    int turn;       /* the filter whose turn is next */
    int count;      /* of channels; 0 until one is wired */
    bool each_cell; /* false for the extremes */
} cell_group;

INLINE bool has_each_cell(const cell_group *self) { return (CELL_COUNT > 0) && self->each_cell; }

RARE void begin_group(cell_group *self, bool each_cell, real soc, real mean_v)
{
    clear_bytes(self, sizeof *self);
    self->each_cell = each_cell;
    if (each_cell) {
        self->count = CELL_COUNT;
    } else {
        self->count = EXTREME_COUNT;
    }
    self->mean_v = is_plausible(mean_v) ? mean_v : 0;
    self->round_soc = soc;
    self->period_s = PACK_READING_S;
    for (int k = 0; k < self->count; k++) {
        for (int i = 0; i < DIFFERENCE_STATES; i++) {
            self->cells[k].p[pair_of[i][i]] = square(each_cell ? PACK_CELL_STDS[i] : PACK_EXTREME_STDS[i]);
        }
    }
}

/* The volts for each unit of a channel's error. */
INLINE real channel_gain_of(const cell_group *self, int index, real overpotential_v)
{
    const real size_v = absolute(overpotential_v);
    const real of_extreme_v = (index == 0) ? -size_v : size_v;

    return has_each_cell(self) ? 1 : of_extreme_v;
}

/* A reading less what the cell's resistance and channel explain. */
INLINE real unloaded_v(const cell_group *self, int index, real reading_v, real overpotential_v)
{
    return reading_v - load_part_v(self->cells[index].x, overpotential_v, channel_gain_of(self, index, overpotential_v));
}

/* The mean cell's voltage, as the working channels within some bounds give it. */
typedef struct {
    real sum_v;     /* V */
    real lowest_v;  /* V */
    real highest_v; /* V */
    int count;
} channel_votes;

STAGE channel_votes votes_within(const cell_group *self, const real *readings_v, real overpotential_v, real low_v,
                                 real high_v)
{
    channel_votes votes = {0, high_v, low_v, 0};

    for (int k = 0; k < CELL_COUNT; k++) {
        if (is_plausible(readings_v[k]) && (self->channels[k].state < PACK_STUCK)) {
            const real vote_v = unloaded_v(self, k, readings_v[k], overpotential_v) - self->cells[k].apart_v;

            if ((vote_v >= low_v) && (vote_v <= high_v)) {
                votes.sum_v += vote_v;
                votes.lowest_v = minimum(votes.lowest_v, vote_v);
                votes.highest_v = maximum(votes.highest_v, vote_v);
                votes.count++;
            }
        }
    }
    return votes;
}

/* The mean of the votes near their median, which is found by halving, as there is no room to sort them. */
RARE real mean_near_median(const cell_group *self, const real *readings_v, real overpotential_v, channel_votes all)
{
    real low_v = all.lowest_v;
    real median_v = all.highest_v;

    for (int k = 0; k < PACK_MEDIAN_HALVINGS; k++) {
        const real middle_v = (low_v + median_v) / 2;
        const channel_votes below = votes_within(self, readings_v, overpotential_v, all.lowest_v, middle_v);

        if ((2 * below.count) >= all.count) {
            median_v = below.highest_v;
        } else {
            low_v = middle_v;
        }
        low_v = minimum(low_v, median_v);
    }
    const channel_votes close =
        votes_within(self, readings_v, overpotential_v, median_v - PACK_JUMP_V, median_v + PACK_JUMP_V);
    return close.sum_v / (real)close.count;
}

INLINE real common_voltage(const cell_group *self, const real *readings_v, real overpotential_v)
{
    const channel_votes all =
        votes_within(self, readings_v, overpotential_v, -RUNTIME_MAX_MAGNITUDE, RUNTIME_MAX_MAGNITUDE);
    real common_v = self->mean_v;

    if (all.count > 0) {
        common_v = all.sum_v / (real)all.count;
        if (maximum(all.highest_v - common_v, common_v - all.lowest_v) > PACK_JUMP_V) {
            common_v = mean_near_median(self, readings_v, overpotential_v, all);
        }
    }
    return common_v;
}

/* The mean SOC at which a cell is full. */
INLINE real full_soc_of(const cell_difference *cell) { return 1 - (cell->x[PACK_BALANCE] / (1 + cell->x[PACK_FADE])); }

INLINE void centre_differences(cell_group *self)
{
    for (int i = 0; i < PACK_CHANNEL; i++) {
        real sum = 0;

        for (int k = 0; k < self->count; k++) {
            sum += self->cells[k].x[i];
        }
        for (int k = 0; k < self->count; k++) {
            self->cells[k].x[i] = bounded_difference(i, self->cells[k].x[i] - (sum / (real)self->count));
        }
    }
}

NOT_INLINED void end_round(cell_group *self, real soc)
{
    for (int k = 0; k < self->count; k++) {
        drift(&self->cells[k], self->round_s, absolute(soc - self->round_soc), 0);
    }
    self->awake_s = minimum(self->awake_s + self->round_s, PACK_AWAKE_S);
#if CELL_COUNT > 0
    if (self->each_cell) {
        centre_differences(self);
        watch_for_leaks(&self->leaks, self->cells, soc, self->round_s, self->awake_s);
    }
#endif
    for (int k = 0; k < self->count; k++) {
        const real full_soc = full_soc_of(&self->cells[k]);
        const real empty_soc = full_soc - (1 / (1 + self->cells[k].x[PACK_FADE]));

        if ((k == 0) || (empty_soc > self->empty_soc)) {
            self->empty_soc = empty_soc;
            self->weakest = k;
        }
        if ((k == 0) || (full_soc < self->full_soc)) {
            self->full_soc = full_soc;
            self->fullest = k;
        }
    }
    self->period_s = (self->round_s > 0) ? self->round_s : self->period_s;
    self->round_soc = soc;
    self->round_s = 0;
    self->turn = 0;
}

/* pack_v is the pack's voltage for each cell in series. duration_s is 0 for the group's first sample. */
NOT_INLINED void measure_group(cell_group *self, const cell_state *now, const real *readings_v, real pack_v,
                               real duration_s)
{
    const bool has_mean = !now->rejected && ((now->fault & FAULT_VOLTAGE) == 0) && is_plausible(pack_v);
    const real step_v = has_mean ? absolute(pack_v - self->mean_v) : 0;
    const int turns = (duration_s > 0) ? ((self->count + PACK_ROUND_SAMPLES - 1) / PACK_ROUND_SAMPLES) : self->count;
    mean_cell mean;

    self->mean_v = has_mean ? pack_v : self->mean_v;
    self->swing_v = maximum(self->swing_v * PACK_SWING_S / (PACK_SWING_S + duration_s), step_v);
    find_mean_cell(&mean, now);
    const real overpotential_v = mean.overpotential_v;
    const channel_context all = {self->mean_v, self->swing_v, step_v > 0, has_each_cell(self)};
    const real common_v = has_each_cell(self) ? common_voltage(self, readings_v, overpotential_v) : self->mean_v;
    const bool has_reference = has_each_cell(self) || has_mean;
    real squared_changes = 0;

    for (int k = 0; k < self->count; k++) {
        cell_channel *channel = &self->channels[k];

        if (is_plausible(readings_v[k])) {
            const real residual_v =
                has_reference ? (unloaded_v(self, k, readings_v[k], overpotential_v) - common_v) : channel->residual_v;

            squared_changes += square(check_reading(channel, &all, readings_v[k], residual_v, self->cells[k].apart_v));
        } else {
            note_implausible(channel, readings_v[k]);
        }
    }
    if (has_each_cell(self)) {
        self->scatter = maximum(self->scatter * PACK_SCATTER_S / (PACK_SCATTER_S + duration_s),
                                squared_changes / (real)self->count);
    } else {
        self->scatter = square(PACK_EXTREME_SCATTER * self->swing_v);
    }
    const real noise = measurement_noise(&mean, self->scatter, self->period_s);
    for (int done = 0; (done < turns) && (self->turn < self->count); done++) {
        const cell_channel *channel = &self->channels[self->turn];

        correct_difference(&self->cells[self->turn], &mean, channel->reading_v - common_v,
                           channel_gain_of(self, self->turn, overpotential_v), noise,
                           has_mean && (now->fault == 0) && is_fresh(channel, self->mean_v));
        self->turn++;
    }
    self->round_s += duration_s;
    if (self->turn == self->count) {
        end_round(self, now->soc);
    }
}

INLINE real balance_doubt(const cell_difference *cell) { return square_root(difference_variance(cell, 1)); }

/* The mean SOC that the last cell to be full surely needs. */
INLINE real last_full_soc(const cell_group *self)
{
    real last = -RUNTIME_MAX_MAGNITUDE;

    for (int k = 0; k < self->count; k++) {
        last = maximum(last, full_soc_of(&self->cells[k]) - balance_doubt(&self->cells[k]));
    }
    return last;
}

/* The charge to bleed from a cell, as a share of the mean cell's capacity. last is last_full_soc. */
INLINE real excess_soc(const cell_group *self, int index, real last)
{
    const cell_difference *cell = &self->cells[index];
    const real excess = maximum(last - (full_soc_of(cell) + balance_doubt(cell)), 0);

    return (self->channels[index].state == PACK_SOUND) ? excess : 0;
}

RARE void group_sleep(cell_group *self, real duration_s)
{
    const real last = last_full_soc(self);

    for (int k = 0; k < self->count; k++) {
        cell_channel *channel = &self->channels[k];

        drift(&self->cells[k], duration_s, 0, excess_soc(self, k, last));
        channel->has_residual = channel->has_residual && (channel->state == PACK_JUMPED);
    }
    self->awake_s = 0;
#if CELL_COUNT > 0
    self->leaks.waited_s += duration_s;
#endif
}

/* A cell's resistance over the mean cell's, plus half a deviation. */
STAGE real resistance_of(const cell_group *self, int index)
{
    const cell_difference *cell = &self->cells[index];
    const real variance = covariance_of(cell, PACK_FADE, PACK_FADE) +
                          (2 * covariance_of(cell, PACK_FADE, PACK_RESISTANCE)) +
                          covariance_of(cell, PACK_RESISTANCE, PACK_RESISTANCE);
    const real factor = 1 + cell->x[PACK_FADE] + cell->x[PACK_RESISTANCE] + (square_root(maximum(variance, 0)) / 2);

    return maximum(has_each_cell(self) ? factor : (factor + maximum(cell->x[PACK_CHANNEL], 0)), REAL(0.25));
}

/* Turns a copy of the mean cell's state into that of one cell. */
STAGE void make_member(const cell_group *self, int index, cell_state *one)
{
    const cell_difference *cell = &self->cells[index];
    const real apart = soc_difference(cell->x, one->soc);
    const real variance = difference_variance(cell, one->soc) + square(PACK_DIFFERENCE_DOUBT * apart);

    one->soc_std = square_root(square(one->soc_std) + variance);
    one->soc += apart;
    one->soh /= 1 + cell->x[PACK_FADE];
    one->resistance_factor *= resistance_of(self, index);
}

/* The cell that ends a pulse of discharge (sign 1) or of charge (-1). */
INLINE int first_at_limit(const cell_group *self, real sign, real limit_v)
{
    real least_v = 0;
    int found = 0;

    for (int k = 0; k < self->count; k++) {
        const real room_v = sign * (self->mean_v + self->cells[k].apart_v - limit_v) / resistance_of(self, k);

        if ((k == 0) || (room_v < least_v)) {
            least_v = room_v;
            found = k;
        }
    }
    return found;
}

#endif
