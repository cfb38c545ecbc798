/* A drive cycle behind the FMI layer: the hooks that fmi/instance.c asks for. */
#include "driver_trace.h" /* SECONDS, and the speed, grade and load at the end of each second */

typedef struct {
    double time_s; /* since the start */
} model_state;
typedef int model_link;

static model_link model_open(void) { return 0; }

/* A host passes these on for its next step, so they are those of one second later. The last ones hold. */
static void model_step(model_state *state, model_link link, double *value, double step_s)
{
    (void)link;
    state->time_s += step_s;

    const double time_s = minimum(state->time_s, SECONDS - 1);
    const int before = (int)time_s;
    const int after = before + 1 < SECONDS ? before + 1 : before;

    value[PORT_TARGET_SPEED] = speeds[before] + (speeds[after] - speeds[before]) * (time_s - before);
    value[PORT_GRADE] = grades[before];
    value[PORT_AUXILIARY_POWER] = loads[before];
}

RARE const char *model_initialise(model_state *state, model_link link, double *value)
{
    state->time_s = 0;
    model_step(state, link, value, 0);
    return NULL;
}

#include "plain_model.h"
