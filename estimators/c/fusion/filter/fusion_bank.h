/* The bank: hypotheses about each filter's age and offset, and the mean over the filters. The twin of
   estimators/fusion/filter/bank.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_BANK_H
#define SOCFMU_FUSION_BANK_H

#include "fusion_kalman.h"

#define MAX_FILTERS ((2 * SLICES) + (SLICES / 2) + 1)

/* A stretch of small, steady current. */
typedef struct {
    real duration_s;     /* s */
    real load;           /* C-rate, the mean reading */
    real noise_variance; /* of one second's reading */
} rest;

/* What is believed of the cell's states before any measurement. */
typedef struct {
    prior wide;
    real known[CELL_STATES];          /* as trained, or as an earlier simulation ended */
    real known_variance[CELL_STATES]; /* how closely */
    rest longest_rest;                /* its reading is probably the sensor's offset */
} beliefs;

typedef struct {
    filter filters[MAX_FILTERS];
    int count;
    int likeliest;
    real best[CELL_STATES]; /* the mean over the filters */
    real soc_variance;      /* over all of them */
} filter_bank;

/* The cell's states under one hypothesis. */
typedef struct {
    real mean[CELL_STATES];
    real covariance[CELL_STATES][CELL_STATES];
    real evidence;
} marginal;

/* The marginal given that one state is near a value, and the evidence for that. */
STAGE void pin(const marginal *wide, const prior *before, int state, real value, real variance, real odds,
               marginal *pinned)
{
    const real now = maximum(wide->covariance[state][state], 0) + variance;
    const real then = before->variance[state] + variance;
    const real miss = value - wide->mean[state];
    const real log_ratio = ((square(value - before->mean[state]) / then) - (square(miss) / now)) / 2;

    pinned->evidence = wide->evidence * odds * square_root(then / now) * exponential(clamp(log_ratio, -20, 10));
    for (int i = 0; i < CELL_STATES; i++) {
        const real gain = wide->covariance[i][state] / now;

        pinned->mean[i] = wide->mean[i] + (gain * miss);
        for (int j = 0; j < CELL_STATES; j++) {
            pinned->covariance[i][j] = wide->covariance[i][j] - (gain * wide->covariance[state][j]);
        }
    }
}

/* Sums are taken about the filter's own mean, which keeps their digits in single precision. */
INLINE void add_hypothesis(filter *f, const marginal *one)
{
    const real variance = maximum(one->covariance[SOC][SOC], 0) + square(one->mean[SOC] - f->mean[SOC]);

    f->evidence += one->evidence;
    f->soc_variance += one->evidence * variance;
    for (int i = 0; i < CELL_STATES; i++) {
        f->best[i] += one->evidence * (one->mean[i] - f->mean[i]);
    }
}

/* Sets a filter's best estimate: the mean over three ages of the cell, each with three offsets. */
NOT_INLINED void weigh_hypotheses(filter *f, const beliefs *given)
{
    const prior *wide = &given->wide;
    const real *known = given->known;
    const real *variance = given->known_variance;
    const rest *rested = &given->longest_rest;
    const real rest_s = rested->duration_s + TIME_CONSTANTS_S[LAG_100_S];
    const real unlike = FADE_BY_RESISTANCE * (f->best[RESISTANCE] - known[RESISTANCE]);
    const real fade_variance = variance[CAPACITY_FADE] + square(unlike);
    marginal ages[3];
    marginal one;

    for (int i = 0; i < CELL_STATES; i++) {
        ages[0].mean[i] = f->mean[i];
        for (int j = 0; j <= i; j++) {
            ages[0].covariance[i][j] = f->covariance[AT(i, j)];
            ages[0].covariance[j][i] = f->covariance[AT(i, j)];
        }
    }
    ages[0].evidence = 1;
    pin(&ages[0], wide, CAPACITY_FADE, known[CAPACITY_FADE], fade_variance, SAME_CAPACITY_ODDS, &ages[1]);
    pin(&ages[1], wide, RESISTANCE, known[RESISTANCE], variance[RESISTANCE], LIKELY_ODDS, &ages[2]);
    for (int i = 0; i < CELL_STATES; i++) {
        f->best[i] = 0;
    }
    f->evidence = 0;
    f->soc_variance = 0;
    for (int i = 0; i < 3; i++) {
        add_hypothesis(f, &ages[i]);
        pin(&ages[i], wide, OFFSET, known[OFFSET], variance[OFFSET], LIKELY_ODDS, &one);
        add_hypothesis(f, &one);
        pin(&ages[i], wide, OFFSET, rested->load, variance[OFFSET] + (rested->noise_variance / rest_s),
            LIKELY_ODDS * rested->duration_s / rest_s, &one);
        add_hypothesis(f, &one);
    }
    f->soc_variance = maximum((f->soc_variance / f->evidence) - square(f->best[SOC] / f->evidence), 0);
    for (int i = 0; i < CELL_STATES; i++) {
        f->best[i] = f->mean[i] + (f->best[i] / f->evidence);
    }
}

INLINE real chance_of(const filter *f) { return f->weight * f->evidence; }

/* Whether two filters agree on the SOC, and their histories no longer differ much. */
INLINE bool repeats(const filter *earlier, const filter *f, real age_s)
{
    const real needed_s = TIME_CONSTANTS_S[(earlier->origin == f->origin) ? LAG_100_S : LAG_3000_S];

    return (age_s > needed_s) &&
           (square(f->best[SOC] - earlier->best[SOC]) < (square(MERGING_STDS) * earlier->soc_variance));
}

/* Drops the filters that are ruled out or repeat a neighbour. */
STAGE void prune(filter_bank *bank, real age_s)
{
    real total = 0;
    int count = 0;

    for (int i = 0; i < bank->count; i++) {
        total += chance_of(&bank->filters[i]);
    }
    for (int i = 0; i < bank->count; i++) {
        filter *f = &bank->filters[i];

        f->weight /= total;
        if (chance_of(f) < MIN_CHANCE) {
            continue;
        }
        if ((count > 0) && repeats(&bank->filters[count - 1], f, age_s)) {
            filter *earlier = &bank->filters[count - 1];
            const real chance = chance_of(earlier) + chance_of(f);

            if (chance_of(f) > chance_of(earlier)) {
                *earlier = *f;
            }
            earlier->weight = chance / earlier->evidence;
        } else {
            if (count != i) {
                bank->filters[count] = *f;
            }
            count++;
        }
    }
    bank->count = count;
}

/* Takes the mean over the filters that are left after pruning. */
STAGE void combine(filter_bank *bank, real age_s)
{
    const filter *filters = bank->filters;
    real total = 0;

    prune(bank, age_s);
    bank->likeliest = 0;
    for (int i = 0; i < bank->count; i++) {
        total += chance_of(&filters[i]);
        if (chance_of(&filters[i]) > chance_of(&filters[bank->likeliest])) {
            bank->likeliest = i;
        }
    }
    for (int k = 0; k < CELL_STATES; k++) {
        bank->best[k] = 0;
        for (int i = 0; i < bank->count; i++) {
            bank->best[k] += chance_of(&filters[i]) / total * filters[i].best[k];
        }
    }
    bank->soc_variance = 0;
    for (int i = 0; i < bank->count; i++) {
        const real variance = filters[i].soc_variance + square(filters[i].best[SOC] - bank->best[SOC]);

        bank->soc_variance += chance_of(&filters[i]) / total * variance;
    }
}

/* The likeliest filter, with the SOC and the spread of the whole bank. */
STAGE void merge(const filter_bank *bank, filter *merged)
{
    *merged = bank->filters[bank->likeliest];
    merged->mean[SOC] += bank->best[SOC] - merged->best[SOC];
    merged->covariance[AT(SOC, SOC)] += maximum(bank->soc_variance - merged->soc_variance, 0);
    merged->best[SOC] = bank->best[SOC];
    merged->soc_variance = bank->soc_variance;
}

#endif
