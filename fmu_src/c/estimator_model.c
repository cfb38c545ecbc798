/* An estimator behind the FMI layer: the hooks that fmi/instance.c asks for. slave.py is the twin. */
#include "dispatch.c"
#include "values.h"

typedef struct {
    runtime runtime;
    bool voltage_is_set;
} model_state;
typedef step_function *model_link;

static model_link model_open(void) { return fastest_step(); }

INLINE void model_step(model_state *state, model_link step, double *value, double step_s)
{
    runtime_inputs in;
    estimate out;

    read_inputs(&in, value);
    if (!state->voltage_is_set) {
        in.signal[VOLTAGE] = 0;
    }
    step(&state->runtime, &in, step_s);
    runtime_estimate(&state->runtime, &out);
    write_estimate(value, &out, state->runtime.status);
}

RARE const char *model_initialise(model_state *state, model_link step, double *value)
{
    runtime_parameters parameters;

    read_parameters(&parameters, value);
    runtime_init(&state->runtime, &parameters);
    model_step(state, step, value, 0);
    return contradiction(&parameters);
}

INLINE void model_read(const model_state *state, double *value)
{
    capability pack;

    runtime_capability(&state->runtime, &pack);
    write_capability(value, &pack);
}

INLINE bool model_watches(const model_state *state, uint32_t port, bool is_stepping)
{
    return port == PORT_VOLTAGE && !(state->voltage_is_set && is_stepping);
}

/* Hosts write an input's start value back for as long as they have no signal for it, some by way of
   single precision. That is no measurement. */
INLINE void model_note_input(model_state *state, uint32_t port, double value)
{
    const double start = variables[port].start;

    state->voltage_is_set = !(is_finite(value) && (value == start || value == (double)(float)start));
}
