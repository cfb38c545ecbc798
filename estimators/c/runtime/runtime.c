/* What stands between a host and any estimator: scaling, guards, the sample clock and the flags.
   socfmu/estimators/runtime.py is its twin. */
#include "bytes.h"
#include "estimator.h"
#include "parameters.h"
#include "chosen_estimator.c"

#ifdef SINGLE_PRECISION
#define CLOCK_TOLERANCE REAL(1e-4)
#else
#define CLOCK_TOLERANCE RUNTIME_CLOCK_TOLERANCE
#endif
#define NO_LABEL REAL(-1)

typedef struct {
    runtime_parameters parameters;
    real scale[SCALE_COUNT];
    real held[SIGNAL_COUNT];     /* the last good signals */
    real integral[SIGNAL_COUNT]; /* over the sample under way */
    real phase_s;
    real label;
    real asleep_s;
    real asleep_rounding_s;
    int lost; /* FAULT_ bits, in the sample under way */
    int status;
    bool started;
    bool holding;
    bool power_is_wired;
    capability held_capability; /* while holding; at other times it is computed when it is read */
    estimate latest;
    estimate shown;
    estimator_state core;
} runtime;

INLINE bool has_any(int flags, int wanted) { return (flags & wanted) != 0; }

/* Makes an estimate show the known ones of the initial_ parameters. */
INLINE void show_carried(const runtime *self, estimate *answer)
{
    const runtime_parameters *given = &self->parameters;

    if (ESTIMATOR_RESUMES == 0) {
        return;
    }
    if (given->initial_soh > 0) {
        answer->soh = given->initial_soh;
        answer->capacity_ah = given->initial_soh * CAPACITY_AH;
    }
    if (given->initial_resistance_factor > 0) {
        answer->resistance_factor = given->initial_resistance_factor;
    }
    if (given->initial_current_offset_a != 0) {
        answer->current_offset_a = given->initial_current_offset_a * self->scale[SCALE_CURRENT];
    }
}

RARE void runtime_init(runtime *self, const runtime_parameters *given)
{
    /* A cell of another capacity is taken for the trained one at the same C-rate. */
    const real size = given->capacity_ah / CAPACITY_AH;
    const real sign = (given->discharge_positive != 0) ? REAL(1) : REAL(-1);
    estimate provisional = EMPTY_ESTIMATE;

    clear_bytes(self, sizeof *self);
    copy_parameters(&self->parameters, given);
    self->scale[SCALE_NONE] = 1;
    self->scale[SCALE_CURRENT] = sign / size / (real)given->cells_parallel;
    self->scale[SCALE_VOLTAGE] = 1 / (real)given->cells_series;
    self->scale[SCALE_POWER] = self->scale[SCALE_CURRENT] * self->scale[SCALE_VOLTAGE];
    self->scale[SCALE_CELL] = size;
    self->scale[SCALE_GROUP] = size * (real)given->cells_parallel;
    self->scale[SCALE_PACK] = size * (real)given->cells_series * (real)given->cells_parallel;
    copy_bytes(self->held, runtime_first_held, sizeof self->held);
    self->label = NO_LABEL;
    self->status = STATUS_NOT_STARTED;
    provisional.soc = (given->initial_soc < 0) ? RUNTIME_UNKNOWN_SOC : given->initial_soc;
    provisional.soc_std = RUNTIME_UNKNOWN_SOC_STD;
    provisional.capacity_ah = CAPACITY_AH;
    show_carried(self, &provisional);
    copy_estimate(&self->latest, &provisional);
    self->shown = self->latest;
}

/* Hosts set an unwired input to 0. A real power of 0 comes after another value, and with no load. */
INLINE real power_of(runtime *self, const real *signal)
{
    if (!is_finite(signal[POWER]) || (signal[POWER] != 0)) {
        self->power_is_wired = true;
    } else if (!self->power_is_wired
               || (absolute(signal[CURRENT] * self->scale[SCALE_CURRENT]) > RUNTIME_REST_CURRENT_A)) {
        return signal[CURRENT] * signal[VOLTAGE];
    } else {
        /* a real 0 */
    }
    return signal[POWER];
}

/* Fills cell with one cell's signals, and returns the flags that they raise. */
INLINE int screen_inputs(runtime *self, const real *signal, real *cell)
{
    int flags = 0;

    UNROLLED
    for (int i = 0; i < SIGNAL_COUNT; i++) {
        cell[i] = 0;
        if (runtime_has_port[i] != 0) {
            const real value = (i == POWER) ? power_of(self, signal) : signal[i];

            cell[i] = value * self->scale[signal_scale[i]];
            if (!is_finite(value)) {
                flags |= STATUS_INPUT_NOT_FINITE;
            } else if (absolute(cell[i]) > RUNTIME_MAX_MAGNITUDE) {
                flags |= STATUS_OUTSIDE_TRAINING_RANGE | STATUS_SAMPLE_REJECTED;
            } else if ((cell[i] < runtime_accepted[i][0]) || (cell[i] > runtime_accepted[i][1])) {
                flags |= STATUS_OUTSIDE_TRAINING_RANGE;
            } else {
                /* as in training */
            }
        }
    }
    if (!has_any(flags, STATUS_INPUT_NOT_FINITE)
        && ((cell[VOLTAGE] < runtime_plausible_v[0]) || (cell[VOLTAGE] > runtime_plausible_v[1])
            || (absolute(cell[CURRENT]) > RUNTIME_MAX_CURRENT_A))) {
        flags |= STATUS_OUTSIDE_TRAINING_RANGE | STATUS_SAMPLE_REJECTED;
    }
    return flags;
}

/* Gives each lost signal of cell its last good value, or no current, and returns their FAULT_ bits. */
INLINE int replace_lost(const runtime *self, real *cell)
{
    int lost = 0;

    if (!in_range(cell[CURRENT], -RUNTIME_MAX_CURRENT_A, RUNTIME_MAX_CURRENT_A, 0)) {
        cell[CURRENT] = 0;
        lost |= FAULT_CURRENT;
    }
    if (!in_range(cell[VOLTAGE], runtime_plausible_v[0], runtime_plausible_v[1], runtime_plausible_v[0])) {
        cell[VOLTAGE] = self->held[VOLTAGE];
        lost |= FAULT_VOLTAGE;
    }
    if (!in_range(cell[TEMPERATURE], runtime_plausible_c[0], runtime_plausible_c[1], 0)) {
        cell[TEMPERATURE] = self->held[TEMPERATURE];
        lost |= FAULT_TEMPERATURE;
    }
    for (int i = POWER; i < SIGNAL_COUNT; i++) {
        if (!in_range(cell[i], -RUNTIME_MAX_MAGNITUDE, RUNTIME_MAX_MAGNITUDE, 0)) {
            cell[i] = self->held[i];
        }
    }
    return lost;
}

/* Fills a sample that has no label. */
INLINE void make_sample(sample *next, const runtime *self, const runtime_inputs *in, const real *cell, int lost)
{
    next->duration_s = 0;
    for (int i = 0; i < SIGNAL_COUNT; i++) {
        next->signal[i] = cell[i];
    }
    next->soc_reference = NO_LABEL;
    next->blind = has_any(lost, FAULT_CURRENT | FAULT_VOLTAGE);
    next->lost = (ESTIMATOR_DIAGNOSES != 0) ? lost : 0;
    next->inputs = in;
    next->parameters = &self->parameters;
}

/* Takes the estimator's answer. One that is not finite makes it start afresh. */
INLINE void keep_estimate(runtime *self, const estimate *answer)
{
    self->started = is_finite_estimate(answer);
    if (self->started) {
        copy_estimate(&self->latest, answer);
    }
}

RARE void start_estimator(runtime *self, const runtime_inputs *in, int lost)
{
    const runtime_parameters *given = &self->parameters;
    estimate answer = EMPTY_ESTIMATE;
    sample first;

    make_sample(&first, self, in, self->held, lost);
    for (int i = 0; i < SIGNAL_COUNT; i++) {
        self->integral[i] = self->held[i] * self->phase_s; /* for the part of this sample that was missed */
    }
    clear_bytes(&self->core, sizeof self->core);
    estimator_start(&self->core, &first, given->initial_soc, &answer);
#if ESTIMATOR_RESUMES
    const real offset_a = given->initial_current_offset_a * self->scale[SCALE_CURRENT];
    estimator_resume(&self->core, (given->initial_soh < 0) ? not_a_number() : given->initial_soh,
                     (given->initial_resistance_factor < 0) ? not_a_number() : given->initial_resistance_factor,
                     (offset_a == 0) ? not_a_number() : offset_a);
#endif
    show_carried(self, &answer);
    keep_estimate(self, &answer);
}

/* The clock also runs before the start, so that samples end at the same times in every host. */
INLINE void idle_clock(runtime *self, real step_s)
{
    const real period_s = SAMPLE_TIME_S, time_s = self->phase_s + step_s;
    const real phase_s = time_s - round_down(time_s / period_s + CLOCK_TOLERANCE) * period_s;

    self->phase_s = (phase_s > CLOCK_TOLERANCE * period_s && phase_s < period_s) ? phase_s : 0;
}

INLINE void step_estimator(runtime *self, const sample *next)
{
    estimate answer = EMPTY_ESTIMATE;

    estimator_step(&self->core, next, &answer);
    keep_estimate(self, &answer);
}

/* One copy for all callers but those that are compiled for wider vectors. */
NOT_INLINED void shared_estimator_step(runtime *self, const sample *next) { step_estimator(self, next); }

/* Steps the estimator for each sample that ends within left_s, and returns the flags raised. */
INLINE int run_clock(runtime *self, const runtime_inputs *in, real left_s, const real *cell, int lost, real label,
                     bool wide)
{
    const real period_s = SAMPLE_TIME_S, tolerance_s = CLOCK_TOLERANCE * SAMPLE_TIME_S;
    bool has_time = left_s > 0;
    int flags = 0;

    while (has_time && self->started) {
        real taken_s = minimum(left_s, period_s - self->phase_s);
        sample next;

        self->lost |= lost;
        make_sample(&next, self, in, cell, self->lost);
        next.duration_s = period_s;
        if ((self->phase_s == 0) && (left_s > (RUNTIME_MAX_SAMPLES + 2) * period_s)) {
            taken_s = (round_down(left_s / period_s + CLOCK_TOLERANCE) - RUNTIME_MAX_SAMPLES) * period_s;
            next.duration_s = taken_s;
        }
        left_s = (left_s - taken_s > tolerance_s) ? (left_s - taken_s) : 0;
        has_time = left_s > 0;
        /* A label describes the end of the host's step, so only the last sample in it gets one. */
        if ((left_s < period_s - tolerance_s) && (label >= 0)) {
            self->label = label;
            label = NO_LABEL;
        }
        if ((self->phase_s > 0) || (taken_s < period_s - tolerance_s)) {
            for (int i = 0; i < SIGNAL_COUNT; i++) {
                self->integral[i] += cell[i] * taken_s;
            }
            self->phase_s += taken_s;
            if (self->phase_s < period_s - tolerance_s) {
                break;
            }
            for (int i = 0; i < SIGNAL_COUNT; i++) {
                next.signal[i] = self->integral[i] / self->phase_s;
                self->integral[i] = 0;
            }
            self->phase_s = 0;
        }
        next.soc_reference = (self->lost != 0) ? NO_LABEL : self->label;
        self->lost = 0;
        self->label = NO_LABEL;
        if (wide) {
            step_estimator(self, &next);
        } else {
            shared_estimator_step(self, &next);
        }
        if (self->latest.rejected) {
            flags |= STATUS_SAMPLE_REJECTED;
        }
    }
    return flags;
}

/* The outputs of the last sample, for the host's pack. */
INLINE void runtime_estimate(const runtime *self, estimate *pack) { estimate_of_pack(pack, &self->shown, self->scale); }

/* The outputs that are computed when they are read. All are 0 before the start. */
static void runtime_capability(const runtime *self, capability *pack)
{
    if (self->holding) {
        *pack = self->held_capability;
        return;
    }
    *pack = (capability){0};
#if ESTIMATOR_HAS_CAPABILITY
    if (self->started) {
        const runtime_parameters *given = &self->parameters;

        estimator_capability(&self->core, given->power_horizon_s, given->cell_voltage_min_v,
                             given->cell_voltage_max_v, pack);
        capability_of_pack(pack, pack, self->scale);
    }
#endif
}

static void hold_outputs(runtime *self)
{
    if (!self->holding) {
        runtime_capability(self, &self->held_capability);
        self->holding = true;
    }
}

static void pass_time_asleep(runtime *self, real step_s)
{
    /* A compensated sum, as a night may come in a million steps. */
    const real added_s = step_s + self->asleep_rounding_s, total_s = stored(self->asleep_s + added_s);

    if (!self->started) {
        idle_clock(self, step_s);
        return;
    }
    hold_outputs(self);
    self->asleep_rounding_s = added_s - stored(total_s - self->asleep_s);
    self->asleep_s = total_s;
}

/* Fills rest with the voltage and temperature of cell, and no current, power, load or speed. */
INLINE void at_rest(const real *cell, real *rest)
{
    for (int i = 0; i < SIGNAL_COUNT; i++) {
        rest[i] = ((i == VOLTAGE) || (i == TEMPERATURE)) ? cell[i] : 0;
    }
}

/* Passes the time asleep to the estimator; after holds the first usable signals. The parts of a
   sample at either end count as a rest, which keeps the sample clock in step. */
RARE void wake_estimator(runtime *self, const runtime_inputs *in, const real *after)
{
    real left_s = minimum(self->asleep_s, RUNTIME_MAX_STEP_S), whole_s, rest[SIGNAL_COUNT];

    self->asleep_s = 0;
    self->asleep_rounding_s = 0;
    if (self->phase_s > 0) {
        const real head_s = minimum(left_s, SAMPLE_TIME_S - self->phase_s);
        at_rest(self->held, rest);
        (void)run_clock(self, NULL, head_s, rest, 0, NO_LABEL, false);
        left_s -= head_s;
    }
    whole_s = round_down(left_s / SAMPLE_TIME_S + CLOCK_TOLERANCE) * SAMPLE_TIME_S;
    if ((whole_s > 0) && self->started) {
#if ESTIMATOR_SLEEPS
        estimator_sleep(&self->core, whole_s);
#else
        const real *rested = (absolute(after[CURRENT]) <= RUNTIME_REST_CURRENT_A) ? after : self->held;
        sample night;

        at_rest(rested, rest);
        make_sample(&night, self, in, rest, (absolute(rested[CURRENT]) > RUNTIME_REST_CURRENT_A) ? FAULT_VOLTAGE : 0);
        night.duration_s = whole_s;
        shared_estimator_step(self, &night);
        self->latest.rejected = false;
#endif
    }
    if (left_s - whole_s > CLOCK_TOLERANCE * SAMPLE_TIME_S) {
        at_rest(after, rest);
        (void)run_clock(self, in, left_s - whole_s, rest, 0, NO_LABEL, false);
    }
}

INLINE bool is_zero(real x) { return is_finite(x) && (x == 0); }

/* Whether the host has no voltage to give yet. That is neither out of range nor a fault. */
INLINE bool is_unset(const runtime_inputs *in)
{
    return is_zero(in->signal[VOLTAGE]) && ((ESTIMATOR_DIAGNOSES == 0) || is_zero(in->signal[CURRENT]));
}

/* Holds the inputs for step_s. The first good inputs start the estimator; a step of 0 does no more.
   A caller that is compiled for wider vectors passes wide, and gets its own copy of the estimator. */
INLINE void runtime_step(runtime *self, const runtime_inputs *in, real step_s, bool wide)
{
    const bool diagnoses = ESTIMATOR_DIAGNOSES != 0;
    real cell[SIGNAL_COUNT], label = NO_LABEL;

    if ((step_s == 0) && self->started) {
        return;
    }
    step_s = minimum(step_s, RUNTIME_MAX_STEP_S);
    if (in->asleep != 0) {
        pass_time_asleep(self, step_s);
        return;
    }
    int flags = screen_inputs(self, in->signal, cell);
    int lost = has_any(flags, STATUS_INPUT_NOT_FINITE | STATUS_SAMPLE_REJECTED) ? FAULT_VOLTAGE : 0;
    if (diagnoses) {
        lost = replace_lost(self, cell);
    }
    const bool is_usable = diagnoses || (lost == 0), holds = !diagnoses && has_any(flags, STATUS_INPUT_NOT_FINITE);
    if (holds) {
        hold_outputs(self);
    }
    if (self->asleep_s > 0) {
        wake_estimator(self, in, is_usable ? cell : self->held);
    }
    if ((RUNTIME_LEARNS != 0) && (in->soc_reference_valid != 0)) {
        if (in_range(in->soc_reference, 0, 1, 0) && (lost == 0)) {
            label = in->soc_reference;
        } else {
            flags |= STATUS_LABEL_IGNORED;
        }
    }
    if (is_usable) {
        for (int i = 0; i < SIGNAL_COUNT; i++) {
            self->held[i] = cell[i];
        }
        if (!self->started && (!has_any(lost, FAULT_VOLTAGE) || ((self->parameters.initial_soc >= 0) && !is_unset(in)))) {
            start_estimator(self, in, lost);
        }
    } else {
        if (!in_range(cell[CURRENT], -RUNTIME_MAX_CURRENT_A, RUNTIME_MAX_CURRENT_A, 0)) {
            cell[CURRENT] = 0;
        }
        for (int i = VOLTAGE; i < SIGNAL_COUNT; i++) {
            cell[i] = self->held[i];
        }
    }
    if (self->started) {
        flags |= run_clock(self, in, step_s, cell, lost, label, wide);
    } else {
        idle_clock(self, step_s);
    }
    if (self->latest.rejected) {
        flags |= STATUS_SAMPLE_REJECTED;
    }
    if (has_any(flags, STATUS_INPUT_NOT_FINITE)) {
        flags &= ~STATUS_SAMPLE_REJECTED; /* one cause, one flag */
    }
    if (!holds) {
        self->shown = self->latest;
        self->holding = false;
    }
    if (!self->started) {
        flags = (flags & ~STATUS_SAMPLE_REJECTED) | STATUS_NOT_STARTED;
        if (is_unset(in)) {
            flags &= ~STATUS_OUTSIDE_TRAINING_RANGE;
        }
#ifdef HAS_FAULT
        self->shown.fault = is_unset(in) ? (lost & ~FAULT_VOLTAGE) : lost;
#endif
    }
    self->status = flags;
}
