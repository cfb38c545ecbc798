/* Runs a model over the rows of a log, for socfmu/estimators/playback.py. */
#include "dispatch.c"

#if defined _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

#include "values.h"

EXPORTED size_t state_size(void) { return sizeof(runtime); }

/* value is the flat list of all variables. */
EXPORTED void start(runtime *self, const double *value)
{
    runtime_parameters parameters;

    read_parameters(&parameters, value);
    runtime_init(self, &parameters);
}

/* A row is a step and then inputs. into and out_of give each column's place in value, and end with -1. */
EXPORTED void play(runtime *self, double *value, int count, const double *rows, const int *into, double *results,
                   const int *out_of, int on_demand)
{
    step_function *const step = fastest_step();

    for (int k = 0; k < count; k++) {
        const double step_s = *rows++;
        runtime_inputs in;
        estimate out;
        capability pack;

        for (const int *place = into; *place >= 0; place++) {
            value[*place] = *rows++;
        }
        read_inputs(&in, value);
        in.soc_reference_valid = in.soc_reference == in.soc_reference; /* not NaN */
        step(self, &in, step_s);
        runtime_estimate(self, &out);
        write_estimate(value, &out, self->status);
        if (on_demand) {
            runtime_capability(self, &pack);
            write_capability(value, &pack);
        }
        for (const int *place = out_of; *place >= 0; place++) {
            *results++ = value[*place];
        }
    }
}
