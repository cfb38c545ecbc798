/* What stands between a host and any estimator: scaling, guards, the sample clock and the flags.
   socfmu/estimators/runtime.py is its twin. */
#include "bytes.h"
#include "estimator.h"
#include "parameters.h"
#include ESTIMATOR_SOURCE /* the export writes the estimator's file here */

#ifdef SINGLE_PRECISION
#define CLOCK_TOLERANCE REAL(1e-4)
#else
#define CLOCK_TOLERANCE RUNTIME_CLOCK_TOLERANCE
#endif
#define NO_LABEL REAL(-1)

/* In the host's units and sign. */
typedef struct {
    real signal[SIGNAL_COUNT];
    real soc_reference;
    int soc_reference_valid, asleep;
} runtime_inputs;

typedef struct {
    real soc, soc_std, current_offset_a, capacity_ah, soh, resistance_factor;
    int status;
} runtime_outputs;

typedef struct {
    runtime_parameters parameters;
    real size, scale[SIGNAL_COUNT];
    real held[SIGNAL_COUNT];     /* the last good signals */
    real integral[SIGNAL_COUNT]; /* over the sample under way */
    real phase_s, label;
    real asleep_s, asleep_rounding_s;
    int started, blind, status, holding;
    capability held_capability; /* while holding; at other times it is computed when it is read */
    estimate latest, shown;
    estimator_state core;
} runtime;

INLINE int valid_step(real step_s) { return is_finite(step_s) && step_s >= 0; }
INLINE real usable(real amount) { return is_finite(amount) && amount > 0 && amount <= RUNTIME_MAX_MAGNITUDE ? amount : 0; }

/* Makes an estimate show the known ones of the initial_ parameters. */
INLINE void show_carried(const runtime *self, estimate *answer)
{
    const runtime_parameters *given = &self->parameters;

    if (!ESTIMATOR_RESUMES)
        return;
    if (given->initial_soh > 0) {
        answer->soh = given->initial_soh;
        answer->capacity_ah = given->initial_soh * CAPACITY_AH;
    }
    if (given->initial_resistance_factor > 0)
        answer->resistance_factor = given->initial_resistance_factor;
    if (given->initial_current_offset_a != 0)
        answer->current_offset_a = given->initial_current_offset_a * self->scale[CURRENT];
}

RARE void runtime_init(runtime *self, const runtime_parameters *parameters)
{
    clear_bytes(self, sizeof *self);
    copy_bytes(&self->parameters, parameters, sizeof *parameters);
    /* A cell of another capacity is taken for the trained one at the same C-rate. */
    self->size = parameters->capacity_ah / CAPACITY_AH;
    for (int i = 0; i < SIGNAL_COUNT; i++)
        self->scale[i] = 1;
    self->scale[CURRENT] = (parameters->discharge_positive ? 1 : -1) / self->size / (real)parameters->cells_parallel;
    self->scale[VOLTAGE] = 1 / (real)parameters->cells_series;
    self->scale[POWER] = self->scale[CURRENT] * self->scale[VOLTAGE];
    self->label = NO_LABEL;
    self->status = STATUS_NOT_STARTED;
    self->latest.soc = parameters->initial_soc < 0 ? RUNTIME_UNKNOWN_SOC : parameters->initial_soc;
    self->latest.soc_std = RUNTIME_UNKNOWN_SOC_STD;
    self->latest.capacity_ah = CAPACITY_AH;
    self->latest.soh = self->latest.resistance_factor = 1;
    show_carried(self, &self->latest);
    self->shown = self->latest;
}

/* Fills cell with one cell's signals, and returns the flags that they raise. */
INLINE int screen_inputs(const runtime *self, const real *signal, real *cell)
{
    int flags = 0;
    for (int i = 0; i < SIGNAL_COUNT; i++) {
        cell[i] = runtime_has_port[i] ? signal[i] * self->scale[i] : 0;
        if (!runtime_has_port[i])
            continue;
        if (!is_finite(signal[i]))
            flags |= STATUS_INPUT_NOT_FINITE;
        else if (absolute(cell[i]) > RUNTIME_MAX_MAGNITUDE)
            flags |= STATUS_OUTSIDE_TRAINING_RANGE | STATUS_SAMPLE_REJECTED;
        else if (cell[i] < runtime_accepted[i][0] || cell[i] > runtime_accepted[i][1])
            flags |= STATUS_OUTSIDE_TRAINING_RANGE;
    }
    if (!(flags & STATUS_INPUT_NOT_FINITE)
        && (cell[VOLTAGE] < runtime_plausible_v[0] || cell[VOLTAGE] > runtime_plausible_v[1]
            || absolute(cell[CURRENT]) > RUNTIME_MAX_CURRENT_A))
        flags |= STATUS_OUTSIDE_TRAINING_RANGE | STATUS_SAMPLE_REJECTED;
    return flags;
}

/* Takes the estimator's answer. One that is not finite makes it start afresh. */
INLINE void keep_estimate(runtime *self, const estimate *answer)
{
    self->started = is_finite(answer->soc + answer->soc_std + answer->current_offset_a + answer->capacity_ah
                              + answer->soh + answer->resistance_factor);
    if (!self->started)
        return;
    /* Field by field, which leaves the padding zero: equal states then serialise to equal bytes. */
    self->latest.soc = answer->soc;
    self->latest.soc_std = answer->soc_std;
    self->latest.current_offset_a = answer->current_offset_a;
    self->latest.capacity_ah = answer->capacity_ah;
    self->latest.soh = answer->soh;
    self->latest.resistance_factor = answer->resistance_factor;
    self->latest.rejected = answer->rejected;
}

RARE void start_estimator(runtime *self)
{
    sample first = {0, {0}, NO_LABEL, 0};
    estimate answer = EMPTY_ESTIMATE;

    for (int i = 0; i < SIGNAL_COUNT; i++) {
        first.signal[i] = self->held[i];
        self->integral[i] = self->held[i] * self->phase_s; /* for the part of this sample that was missed */
    }
    clear_bytes(&self->core, sizeof self->core);
    estimator_start(&self->core, &first, self->parameters.initial_soc, &answer);
#if ESTIMATOR_RESUMES
    {
        const runtime_parameters *given = &self->parameters;
        const real offset_a = given->initial_current_offset_a * self->scale[CURRENT];
        estimator_resume(&self->core, given->initial_soh < 0 ? not_a_number() : given->initial_soh,
                         given->initial_resistance_factor < 0 ? not_a_number() : given->initial_resistance_factor,
                         offset_a == 0 ? not_a_number() : offset_a);
    }
#endif
    show_carried(self, &answer);
    keep_estimate(self, &answer);
}

/* The clock also runs before the start, so that samples end at the same times in every host. */
INLINE void idle_clock(runtime *self, real step_s)
{
    const real period_s = SAMPLE_TIME_S, time_s = self->phase_s + step_s;
    const real phase_s = time_s - round_down(time_s / period_s + CLOCK_TOLERANCE) * period_s;

    self->phase_s = phase_s > CLOCK_TOLERANCE * period_s && phase_s < period_s ? phase_s : 0;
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
INLINE int run_clock(runtime *self, real left_s, const real *cell, int blind, real label, int wide)
{
    const real period_s = SAMPLE_TIME_S, tolerance_s = CLOCK_TOLERANCE * SAMPLE_TIME_S;
    int flags = 0;

    while (left_s > 0 && self->started) {
        real taken_s = minimum(left_s, period_s - self->phase_s);
        sample next;

        next.duration_s = period_s;
        if (self->phase_s == 0 && left_s > (RUNTIME_MAX_SAMPLES + 2) * period_s) {
            const real whole = round_down(left_s / period_s + CLOCK_TOLERANCE);
            taken_s = next.duration_s = (whole - RUNTIME_MAX_SAMPLES) * period_s;
        }
        left_s = left_s - taken_s > tolerance_s ? left_s - taken_s : 0;
        self->blind |= blind;
        /* A label describes the end of the host's step, so only the last sample in it gets one. */
        if (left_s < period_s - tolerance_s && label >= 0) {
            self->label = label;
            label = NO_LABEL;
        }
        for (int i = 0; i < SIGNAL_COUNT; i++)
            next.signal[i] = cell[i];
        if (self->phase_s > 0 || taken_s < period_s - tolerance_s) {
            for (int i = 0; i < SIGNAL_COUNT; i++)
                self->integral[i] += cell[i] * taken_s;
            self->phase_s += taken_s;
            if (self->phase_s < period_s - tolerance_s)
                break;
            for (int i = 0; i < SIGNAL_COUNT; i++) {
                next.signal[i] = self->integral[i] / self->phase_s;
                self->integral[i] = 0;
            }
            self->phase_s = 0;
        }
        next.blind = self->blind;
        next.soc_reference = self->blind ? NO_LABEL : self->label;
        self->blind = 0;
        self->label = NO_LABEL;
        if (wide)
            step_estimator(self, &next);
        else
            shared_estimator_step(self, &next);
        if (self->latest.rejected)
            flags |= STATUS_SAMPLE_REJECTED;
    }
    return flags;
}

/* The pack's remaining energy and power limits. */
static capability runtime_capability(const runtime *self)
{
    capability pack = {0, 0, 0};

    if (self->holding)
        return self->held_capability;
#if ESTIMATOR_HAS_CAPABILITY
    if (self->started) {
        const runtime_parameters *given = &self->parameters;
        const real cells = self->size * (real)given->cells_series * (real)given->cells_parallel;
        capability cell = {0, 0, 0};

        estimator_capability(&self->core, given->power_horizon_s, given->cell_voltage_min_v,
                             given->cell_voltage_max_v, &cell);
        pack.energy_wh = usable(cell.energy_wh) * cells;
        pack.discharge_power_w = usable(cell.discharge_power_w) * cells;
        pack.charge_power_w = usable(cell.charge_power_w) * cells;
    }
#endif
    return pack;
}

static void hold_outputs(runtime *self)
{
    self->held_capability = runtime_capability(self);
    self->holding = 1;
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
    for (int i = 0; i < SIGNAL_COUNT; i++)
        rest[i] = i == VOLTAGE || i == TEMPERATURE ? cell[i] : 0;
}

/* Passes the time asleep to the estimator; after holds the first usable signals. The parts of a
   sample at either end count as a rest, which keeps the sample clock in step. */
RARE void wake_estimator(runtime *self, const real *after)
{
    real left_s = minimum(self->asleep_s, RUNTIME_MAX_STEP_S), whole_s, rest[SIGNAL_COUNT];

    self->asleep_s = self->asleep_rounding_s = 0;
    if (self->phase_s > 0) {
        const real head_s = minimum(left_s, SAMPLE_TIME_S - self->phase_s);
        at_rest(self->held, rest);
        run_clock(self, head_s, rest, 0, NO_LABEL, 0);
        left_s -= head_s;
    }
    whole_s = round_down(left_s / SAMPLE_TIME_S + CLOCK_TOLERANCE) * SAMPLE_TIME_S;
    if (whole_s > 0 && self->started) {
#if ESTIMATOR_SLEEPS
        estimator_sleep(&self->core, whole_s);
#else
        const real *rested = absolute(after[CURRENT]) <= RUNTIME_REST_CURRENT_A ? after : self->held;
        sample night = {0, {0}, NO_LABEL, 0};

        night.duration_s = whole_s;
        night.blind = absolute(rested[CURRENT]) > RUNTIME_REST_CURRENT_A;
        at_rest(rested, night.signal);
        shared_estimator_step(self, &night);
        self->latest.rejected = 0;
#endif
    }
    if (left_s - whole_s > CLOCK_TOLERANCE * SAMPLE_TIME_S) {
        at_rest(after, rest);
        run_clock(self, left_s - whole_s, rest, 0, NO_LABEL, 0);
    }
}

/* Holds the inputs for step_s. The first good inputs start the estimator; a step of 0 does no more.
   A caller that is compiled for wider vectors passes wide, and gets its own copy of the estimator. */
INLINE void runtime_step(runtime *self, const runtime_inputs *in, real step_s, int wide)
{
    real cell[SIGNAL_COUNT], label = NO_LABEL;
    int flags, blind;

    if (step_s == 0 && self->started)
        return;
    step_s = minimum(step_s, RUNTIME_MAX_STEP_S);
    if (in->asleep) {
        pass_time_asleep(self, step_s);
        return;
    }
    flags = screen_inputs(self, in->signal, cell);
    blind = (flags & (STATUS_INPUT_NOT_FINITE | STATUS_SAMPLE_REJECTED)) != 0;
    if (flags & STATUS_INPUT_NOT_FINITE)
        hold_outputs(self);
    if (self->asleep_s > 0)
        wake_estimator(self, blind ? self->held : cell);
    if (RUNTIME_LEARNS && in->soc_reference_valid) {
        if (is_finite(in->soc_reference) && in->soc_reference >= 0 && in->soc_reference <= 1 && !blind)
            label = in->soc_reference;
        else
            flags |= STATUS_LABEL_IGNORED;
    }
    if (blind) {
        if (!is_finite(cell[CURRENT]) || absolute(cell[CURRENT]) > RUNTIME_MAX_CURRENT_A)
            cell[CURRENT] = 0;
        for (int i = VOLTAGE; i < SIGNAL_COUNT; i++)
            cell[i] = self->held[i];
    } else {
        for (int i = 0; i < SIGNAL_COUNT; i++)
            self->held[i] = cell[i];
        if (!self->started)
            start_estimator(self);
    }
    if (self->started)
        flags |= run_clock(self, step_s, cell, blind, label, wide);
    else
        idle_clock(self, step_s);
    if (self->latest.rejected)
        flags |= STATUS_SAMPLE_REJECTED;
    if (flags & STATUS_INPUT_NOT_FINITE) {
        flags &= ~STATUS_SAMPLE_REJECTED; /* one cause, one flag */
    } else {
        self->shown = self->latest;
        self->holding = 0;
    }
    if (!self->started) {
        flags = (flags & ~STATUS_SAMPLE_REJECTED) | STATUS_NOT_STARTED;
        if (is_finite(in->signal[VOLTAGE]) && in->signal[VOLTAGE] == 0) /* unset, which is not out of range */
            flags &= ~STATUS_OUTSIDE_TRAINING_RANGE;
    }
    self->status = flags;
}

INLINE runtime_outputs runtime_output(const runtime *self)
{
    runtime_outputs out;
    out.soc = clamp(self->shown.soc, 0, 1);
    out.soc_std = self->shown.soc_std;
    out.current_offset_a = self->shown.current_offset_a / self->scale[CURRENT];
    out.capacity_ah = self->shown.capacity_ah * self->size;
    out.soh = clamp(self->shown.soh, range_initial_soh[0], range_initial_soh[1]);
    out.resistance_factor
        = clamp(self->shown.resistance_factor, range_initial_resistance_factor[0], range_initial_resistance_factor[1]);
    out.status = self->status;
    return out;
}
