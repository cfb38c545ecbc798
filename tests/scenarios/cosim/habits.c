/* A coulomb counter for 1 Ah, as an FMI 2.0 and an FMI 3.0 FMU, with one habit of real FMUs.
 * The GUID of its description names the habit. A call that the standard forbids aborts the process.
 */
#define _DEFAULT_SOURCE
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fmi2Functions.h"
#include "fmi3Functions.h"

enum { CURRENT, VOLTAGE, SOC, INITIAL_SOC, ASLEEP, CELLS, REMAINING, PER_CENT, VARIABLES };
enum { OK, WARNING, DISCARD, ERROR, FATAL };

typedef struct {
    char habit[40];
    double value[VARIABLES], time, stop_time;
    int has_ended, is_configuring;
    fmi2CallbackFunctions host2;
    fmi3LogMessageCallback log3;
    void *environment3;
} Counter;

static int is_corrupt;

static Counter *counter(void *instance) {
    if (is_corrupt) abort();
    return instance;
}

static int has(const Counter *c, const char *habit) { return !strcmp(c->habit, habit); }

static int say(Counter *c, int status, const char *fmi2_text, const char *fmi3_text) {
    if (c->log3) c->log3(c->environment3, status, "", fmi3_text);
    else c->host2.logger(c->host2.componentEnvironment, "counter", status, "", fmi2_text, c->time);
    is_corrupt = status == FATAL;
    return status;
}

static Counter *create(const char *habit) {
    Counter *c = counter(calloc(1, sizeof *c));
    strncpy(c->habit, habit, sizeof c->habit - 1);
    c->value[INITIAL_SOC] = 0.8;
    c->value[CELLS] = 1;
    return c;
}

static int set_up(Counter *c, double start, int has_stop, double stop) {
    c->time = start;
    c->stop_time = has_stop ? stop : 0;
    return c->is_configuring || (has(c, "starts at 100") && start != 100) ? ERROR : OK;
}

static int initialise(Counter *c) {
    if (!has(c, "placeholder")) c->value[SOC] = c->value[INITIAL_SOC];
    if (has(c, "per cent")) c->value[SOC] *= 100;
    c->value[PER_CENT] = (int)(100 * c->value[SOC] + 0.5);
    return OK;
}

static int step(Counter *c, double time, double step_s) {
    double *v = c->value;
    if (c->has_ended || time < c->time - 1e-6 || time > c->time + 1e-6) abort();
    if (c->stop_time && time + step_s > c->stop_time) return say(c, ERROR, "too late", "too late");
    if (has(c, "needs tenths") && step_s != 0.1) return say(c, ERROR, "uneven", "uneven");
    if (has(c, "crashes") && time >= 2) abort();
    while (has(c, "hangs") && time >= 2) sleep(1);
    if (has(c, "slow")) usleep(20000);
    if (has(c, "fatal") && v[CURRENT] > 100) return say(c, FATAL, "#r0# is too high", "#0# is too high");
    if (has(c, "discards") && time >= 5) return say(c, DISCARD, "no convergence", "no convergence");
    if ((has(c, "ends") && time >= 5) || (has(c, "needs a stop time") && !c->stop_time)) {
        c->has_ended = 1;
        return DISCARD;
    }
    if (has(c, "placeholder") && time == 0) v[SOC] = v[INITIAL_SOC];
    double counted_s = has(c, "counts in tenths") ? 0.1 : v[ASLEEP] ? 0 : step_s;
    v[SOC] -= (has(c, "per cent") ? 100 : 1) * v[CURRENT] * counted_s / 3600 / v[CELLS];
    v[REMAINING] = 0.0036 * v[SOC];
    v[PER_CENT] = (int)(100 * v[SOC] + 0.5);
    c->time = time + step_s;
    if (has(c, "ends after a step") && c->time >= 5) {
        c->has_ended = 1;
        return c->log3 ? OK : DISCARD;
    }
    if (has(c, "warns")) {
        if (time == 0) say(c, WARNING, "##1: #r1# and #r99# are low", "##1: #1# and #99# are low");
        return say(c, WARNING, "no table", "no table");
    }
    if (has(c, "warns with the time")) return say(c, WARNING, "cold at %g s", "");
    return has(c, "warns silently") ? WARNING : OK;
}

static int terminate(Counter *c) { return has(c, "fatal at the end") ? say(c, FATAL, "leak", "leak") : OK; }

#define SET for (size_t k = 0; k < n; k++) counter(c)->value[ref[k]] = value[k]; return OK;
#define GET for (size_t k = 0; k < n; k++) value[k] = counter(c)->value[ref[k]]; return OK;
#define VALUES void *c, const unsigned ref[], size_t n

void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *host, int visible, int logging) {
    Counter *c = create(guid);
    memcpy(&c->host2, host, sizeof *host);
    return c;
}
fmi2Status fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double start, int has_stop, double stop) {
    return set_up(counter(c), start, has_stop, stop);
}
fmi2Status fmi2EnterInitializationMode(void *c) { return counter(c) ? fmi2OK : fmi2Error; }
fmi2Status fmi2ExitInitializationMode(void *c) { return initialise(counter(c)); }
fmi2Status fmi2DoStep(void *c, double time, double step_s, int no_rollback) { return step(counter(c), time, step_s); }
fmi2Status fmi2SetReal(VALUES, const double value[]) { SET }
fmi2Status fmi2SetInteger(VALUES, const int value[]) { SET }
fmi2Status fmi2SetBoolean(VALUES, const int value[]) { SET }
fmi2Status fmi2GetReal(VALUES, double value[]) { GET }
fmi2Status fmi2GetInteger(VALUES, int value[]) { GET }
fmi2Status fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *value) {
    *value = counter(c)->has_ended;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}
fmi2Status fmi2GetRealStatus(void *c, const fmi2StatusKind kind, double *value) {
    *value = counter(c)->time;
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}
fmi2Status fmi2Terminate(void *c) { return terminate(counter(c)); }
void fmi2FreeInstance(void *c) { free(counter(c)); }

void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, bool visible, bool logging,
                                  bool event_mode, bool early_return, const unsigned required[], size_t n,
                                  void *environment, fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    if (event_mode || early_return || access(resources, F_OK) || !strchr("/\\", resources[strlen(resources) - 1])) abort();
    Counter *c = create(token);
    c->log3 = log;
    c->environment3 = environment;
    return c;
}
fmi3Status fmi3EnterConfigurationMode(void *c) { counter(c)->is_configuring = 1; return fmi3OK; }
fmi3Status fmi3ExitConfigurationMode(void *c) { counter(c)->is_configuring = 0; return fmi3OK; }
fmi3Status fmi3EnterInitializationMode(void *c, bool has_tolerance, double tolerance, double start, bool has_stop, double stop) {
    return set_up(counter(c), start, has_stop, stop);
}
fmi3Status fmi3ExitInitializationMode(void *c) { return initialise(counter(c)); }
fmi3Status fmi3DoStep(void *c, double time, double step_s, bool no_rollback, bool *event, bool *end, bool *early, double *reached) {
    double most = has(c, "returns early") ? 0.4 : has(c, "returns at once") && time >= 2 ? 0 : step_s;
    if (step_s > most) *early = true; /* It never clears this flag. */
    int status = step(counter(c), time, step_s > most ? most : step_s);
    *event = false;
    *end = ((Counter *)c)->has_ended;
    *reached = ((Counter *)c)->time;
    return status;
}
fmi3Status fmi3SetFloat64(VALUES, const double value[], size_t count) { SET }
fmi3Status fmi3SetFloat32(VALUES, const float value[], size_t count) { SET }
fmi3Status fmi3SetInt16(VALUES, const int16_t value[], size_t count) { SET }
fmi3Status fmi3SetBoolean(VALUES, const bool value[], size_t count) { SET }
fmi3Status fmi3SetUInt64(VALUES, const uint64_t value[], size_t count) { if (!counter(c)->is_configuring) abort(); SET }
fmi3Status fmi3GetFloat64(VALUES, double value[], size_t count) { GET }
fmi3Status fmi3GetFloat32(VALUES, float value[], size_t count) { GET }
fmi3Status fmi3GetUInt8(VALUES, uint8_t value[], size_t count) { GET }
fmi3Status fmi3Terminate(void *c) { return terminate(counter(c)); }
void fmi3FreeInstance(void *c) { free(counter(c)); }
