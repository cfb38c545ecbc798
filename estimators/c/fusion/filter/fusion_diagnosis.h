/* Which sensor has failed. The twin of estimators/fusion/filter/diagnosis.py, which gives the reasons. */
#ifndef SOCFMU_FUSION_DIAGNOSIS_H
#define SOCFMU_FUSION_DIAGNOSIS_H

#include "fusion_screening.h"

/* Sums over the samples of one trial. */
typedef struct {
    real samples;        /* their number */
    real measured_v;     /* V, the voltage's recent change */
    real expected_v;     /* V, the same of a cell as trained */
    real measured_power; /* V^2, their squares */
    real expected_power; /* V^2 */
    real product;        /* V^2, and their product */
} trial;

/* How the voltage answers to the current. */
typedef struct {
    trial sums;
    real measured_v;    /* V, the voltage, high-passed */
    real expected_v;    /* V, the same of a cell as trained */
    real last_change_v; /* V, from one sample to the next */
    real reversal;      /* V^2, the mean product of two such changes, negated: the variance of white noise */
    real usual_gain;    /* measured over expected, while the sensors were sound */
    real trials;        /* the number that usual_gain is a mean of */
    int suspect;        /* the signal that the last bad trial blamed */
    int votes;          /* bad trials less sound ones, from 0 to VOTES */
    int failed;         /* the signal that has lost the vote, or 0 */
} response_test;

/* The mean and the variance of a voltage. */
typedef struct {
    real mean_v;   /* V */
    real variance; /* V^2 */
} moments;

/* The other account of a shift in voltage: that it was the end of a fault, and the SOC was wrong. */
typedef struct {
    real soc_change; /* that would explain the shift */
    real samples;    /* since the shift */
    moments own;     /* of the voltage less the map's */
    moments other;   /* the same, with that change of SOC */
} rival;

/* A step in one reading that the other does not explain. */
typedef struct {
    rival recovery;
    real level_v;    /* V, the voltage less the map's, high-passed */
    real load_v;     /* V, the map's voltage, high-passed */
    real residual_v; /* V, the voltage less the map's, low-passed */
    real largest_v;  /* V, the largest recent step, fading */
    real shift_v;    /* V, the step that has lasted */
    int stepped;     /* the signal that made the largest step */
    int samples;     /* in a row for which level_v has shown that step */
    int failed;      /* the signal that has shifted, or 0 */
    bool confirmed;  /* the voltage has since answered to the current */
} shift_test;

typedef struct {
    response_test response;
    shift_test shift;
    real last_temperature_c; /* degC, the last reading */
    real temperature_step_k; /* K, a step that no cell could make and that has not been taken back, or 0 */
} diagnosis;

/* The signals that are not to be used. */
INLINE int failed_signals(const diagnosis *d)
{
    const int failed = (d->response.failed != 0) ? d->response.failed : d->shift.failed;

    return (d->temperature_step_k != 0) ? (failed | FAULT_TEMPERATURE) : failed;
}

/* The same for the user. A shift may be the first sign of another fault, so it is named only once confirmed. */
INLINE int fault_bits(const diagnosis *d)
{
    int bits = failed_signals(d);

    if ((d->response.failed == 0) && (d->shift.failed != 0) && !d->shift.confirmed) {
        bits = (bits & FAULT_TEMPERATURE) | FAULT_MISFIT;
    }
    return bits;
}

/* If the cell was not watched, only a reading that has not moved stays suspect. */
INLINE void check_temperature(diagnosis *d, real temperature_c, bool watched, real held_s)
{
    const real step_k = temperature_c - d->last_temperature_c;

    if (!watched) {
        d->temperature_step_k = (step_k == 0) ? d->temperature_step_k : 0;
    } else if (absolute(step_k) > (MAX_STEP_K + held_s)) {
        d->temperature_step_k = ((step_k * d->temperature_step_k) < 0) ? 0 : step_k;
    } else {
        /* a cell's own change */
    }
    d->last_temperature_c = temperature_c;
}

/* Counts a trial's vote: the signal that it blames, or 0 if it found both sound. */
INLINE void vote(diagnosis *d, int blamed)
{
    response_test *test = &d->response;

    if ((blamed != 0) && ((test->failed == 0) || (blamed == test->failed))) {
        const bool shifted = (d->shift.failed != 0) && d->shift.confirmed;

        test->votes += (test->votes < VOTES) ? 1 : 0;
        if ((test->votes == VOTES) && (blamed == test->suspect) && !shifted) {
            test->failed = blamed;
            d->shift.failed = 0;
        }
        test->suspect = blamed;
    } else {
        test->votes -= (test->votes > 0) ? 1 : 0;
        if (test->votes == 0) {
            test->failed = 0;
            d->shift.confirmed = true;
        }
    }
}

/* Judges a trial. `doubt` widens the gain that passes. `level` says that the current explains the voltage's level. */
STAGE void judge_trial(diagnosis *d, const screen *s, real doubt, bool level)
{
    response_test *test = &d->response;
    const trial *sums = &test->sums;
    const real noise_variance = clamp(test->reversal, 0, s->noise_variance / 2);
    const real quiet = (2 * noise_variance) + square(NOISE_V);
    const real floor = quiet + square(ERROR_SHARE * minimum(s->near.error_v, MIN_SHIFT_V / 2));
    const real measured_v = sums->measured_v / sums->samples;
    const real expected_v = sums->expected_v / sums->samples;
    const real variance = maximum((sums->measured_power / sums->samples) - square(measured_v), 0);
    const real as_trained = maximum((sums->expected_power / sums->samples) - square(expected_v), 0);
    const real covariance = test->usual_gain * ((sums->product / sums->samples) - (measured_v * expected_v));
    const real measured = variance + floor;
    const real expected = (square(test->usual_gain) * as_trained) + floor;
    const real gain = square_root(measured / expected);
    const real departure = maximum(gain, (1 - (ERROR_SHARE / 2)) / gain);
    const real limit = MAX_GAIN_CHANGE * (1 + (1 / (1 + test->trials)));

    if (noise_variance > square(MIN_SHIFT_V)) {
        vote(d, FAULT_VOLTAGE);
    } else if (maximum(measured, expected) < (4 * floor)) {
        if (level && (test->votes > 0) && (test->suspect == FAULT_CURRENT)) {
            vote(d, 0);
        }
    } else if (s->near.roughness > 1) {
        /* the map knows too little of the resistance */
    } else if ((2 * covariance) < -square_root(measured * expected)) {
        vote(d, FAULT_CURRENT);
    } else if (variance < minimum(quiet, square(ERROR_SHARE) * expected)) {
        vote(d, FAULT_VOLTAGE);
    } else if ((expected < (2 * floor)) && (gain > (2 * limit * (1 + doubt))) && (test->votes > 0)) {
        vote(d, FAULT_CURRENT);
        vote(d, FAULT_CURRENT);
    } else if (departure > (limit * (1 + doubt))) {
        const bool voltage_fell = (d->shift.failed == FAULT_VOLTAGE) || (test->failed == FAULT_VOLTAGE);

        vote(d, (voltage_fell && (gain < 1)) ? FAULT_VOLTAGE : FAULT_CURRENT);
    } else if (expected > (4 * floor)) {
        if ((square(departure) < limit) || ((test->failed == 0) && (test->votes > 0))) {
            vote(d, 0);
        }
        if ((failed_signals(d) == 0) && (test->votes == 0) && (covariance > floor) && (doubt < 1)) {
            test->trials = minimum(test->trials + 1, MAX_TRIALS);
            test->usual_gain *= between(1, gain, 1 / test->trials);
        }
    } else {
        /* the current has changed too little to show that all is well */
    }
}

/* The share of a high-passed signal that is left at a new reading. */
INLINE real left_at(const verdict *found, const real *kept, int lag)
{
    return kept[lag] / (1 + (found->held_s / TIME_CONSTANTS_S[lag]));
}

/* Takes in a sample that the screen has compared with the one before. */
INLINE void test_response(diagnosis *d, const screen *s, const verdict *found, real duration_s, const real *kept,
                          real doubt)
{
    static const trial empty = {0};
    response_test *test = &d->response;
    trial *sums = &test->sums;
    const real left = left_at(found, kept, LAG_4_S);

    test->measured_v = (left * test->measured_v) + found->change_v;
    test->expected_v = (left * test->expected_v) + (found->expected_v / s->near.resistance_factor);
    test->reversal = between(test->reversal, -found->change_v * test->last_change_v, NOISE_RATE);
    test->last_change_v = found->change_v;
    sums->samples += 1;
    sums->measured_v += test->measured_v;
    sums->expected_v += test->expected_v;
    sums->measured_power += square(test->measured_v);
    sums->expected_power += square(test->expected_v);
    sums->product += test->measured_v * test->expected_v;
    if ((found->held_s + duration_s) > TIME_CONSTANTS_S[LAG_20_S]) { /* too slow to show a response */
        *sums = empty;
        test->votes = (test->failed != 0) ? test->votes : 0;
    } else if ((sums->samples * minimum(duration_s, 1)) >= TRIAL_SAMPLES) {
        const bool level = (absolute(found->load) > REST_C_RATE) &&
                           (absolute(found->residual_v) < (square(ERROR_SHARE) * absolute(s->good_drop_v)));

        judge_trial(d, s, doubt, level);
        *sums = empty;
    } else {
        /* the trial goes on */
    }
}

/* A step has lasted. It begins a shift, or ends the one that it takes back. */
STAGE void accept_step(diagnosis *d, real residual_v)
{
    static const trial empty = {0};
    shift_test *test = &d->shift;
    response_test *response = &d->response;

    if (test->failed == 0) {
        test->failed = test->stepped;
        test->shift_v = test->level_v;
        test->residual_v = test->level_v;
        test->confirmed = false;
        test->recovery.samples = 0;
        response->votes = 0;
    } else if (((test->level_v * test->shift_v) < 0) && ((2 * absolute(residual_v)) < absolute(test->shift_v))) {
        test->failed = 0;
    } else {
        /* one more step of a signal that has failed */
    }
    test->level_v = 0;
    test->samples = 0;
    /* The step is now explained, and must not lose the vote for the current. */
    response->sums = empty;
    response->measured_v = 0;
    response->expected_v = 0;
}

INLINE void add_moment(moments *so_far, real value_v, real share)
{
    const real departure_v = value_v - so_far->mean_v;

    so_far->mean_v += share * departure_v;
    so_far->variance = (1 - share) * (so_far->variance + (share * square(departure_v)));
}

/* Returns whether the voltage follows the curve at the rival's SOC far better than at the counted one. */
STAGE bool has_recovered(rival *test, const local_map *near, real residual_v)
{
    test->samples = minimum(test->samples + 1, TIME_CONSTANTS_S[LAG_3000_S]);
    add_moment(&test->own, residual_v, 1 / test->samples);
    add_moment(&test->other, residual_v - near->rival_v, 1 / test->samples);
    return test->own.variance > ((2 * test->other.variance) + square(2 * near->error_v) + square(NOISE_V));
}

/* Takes in the same sample. A new shift is looked for only if the state is `known`. */
INLINE void test_shift(diagnosis *d, const screen *s, const verdict *found, real duration_s, const real *kept,
                       bool known)
{
    const local_map *near = &s->near;
    shift_test *test = &d->shift;
    const real left = left_at(found, kept, LAG_100_S);
    const real step_v = found->change_v - found->expected_v;
    const bool looking = (known || (test->failed != 0)) && (d->response.failed == 0) && !near->near_empty;
    real allowed;

    test->level_v = looking ? ((left * test->level_v) + step_v) : 0;
    test->load_v = (left * test->load_v) + found->expected_v;
    test->residual_v = between(found->residual_v, test->residual_v, left);
    test->largest_v = ((test->largest_v * test->level_v) > 0) ? (left * test->largest_v) : 0;
    if (absolute(step_v) > maximum(absolute(test->largest_v), absolute(found->expected_v) / 2)) {
        const bool still = absolute(found->change_v) < (square(ERROR_SHARE) * absolute(found->expected_v));

        test->largest_v = step_v;
        test->stepped = FAULT_VOLTAGE;
        if (still) {
            test->stepped = FAULT_CURRENT;
        }
    }
    if (!near->near_empty && ((3 * test->residual_v * test->shift_v) < square(test->shift_v))) {
        test->failed = 0;
    }
    if (test->failed == FAULT_VOLTAGE) {
        test->failed = has_recovered(&test->recovery, near, found->residual_v) ? 0 : FAULT_VOLTAGE;
    }
    allowed = square(ERROR_SHARE * (1 + minimum(found->held_s, 1))) *
              (square(test->load_v) + square(s->good_drop_v / 2));
    allowed += square(MIN_SHIFT_V) + square(minimum(4 * near->error_v, MIN_SHIFT_V));
    if ((square(test->level_v) > allowed) && ((2 * test->largest_v * test->level_v) > square(test->level_v))) {
        test->samples++;
        if (((real)test->samples * minimum(duration_s, 1)) >= TRIAL_SAMPLES) {
            accept_step(d, found->residual_v);
        }
    } else {
        test->samples = 0;
    }
}

#endif
