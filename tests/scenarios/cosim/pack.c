/* An FMI 2.0 and FMI 3.0 FMU that shows what it was given of a pack's cells.
 * Each cell's SOC is its voltage over 4 V. In FMI 3 the parameter `cells` sizes the arrays.
 */
#include <math.h>
#include <stdlib.h>

#include "fmi2Functions.h"
#include "fmi3Functions.h"

/* In FMI 2, the elements of an array have the references from its own on. */
enum { CURRENT, LOWEST_V, HIGHEST_C, SOC, SOC_MIN, SOC_MAX, FAULT, WEAKEST, CELLS, CELL_V = 10, CELL_SOC = 20, ALL = 30 };

static void *create(void) {
    double *v = calloc(ALL, sizeof *v);
    v[CELLS] = 3;
    return v;
}

static int update(double *v) {
    v[SOC] = 0.5;
    v[SOC_MIN] = v[LOWEST_V] / 4;
    v[SOC_MAX] = v[HIGHEST_C] / 100;
    v[FAULT] = isnan(v[CURRENT]) ? 1 : 0;
    v[WEAKEST] = 1;
    for (int k = 0; k < v[CELLS]; k++) {
        v[CELL_SOC + k] = v[CELL_V + k] / 4;
        v[FAULT] += isnan(v[CELL_V + k]) ? 16 : 0;
        v[WEAKEST] = v[CELL_V + k] < v[CELL_V + (int)v[WEAKEST] - 1] ? k + 1 : v[WEAKEST];
    }
    return 0;
}

#define VALUES void *c, const unsigned ref[], size_t n
#define EACH2(move) for (size_t k = 0; k < n; k++) { double *slot = (double *)c + ref[k]; move; } return 0;
/* A wrong count of values is an error, as the standard asks. */
#define EACH3(move)                                                                     \
    size_t k = 0;                                                                       \
    for (size_t j = 0; j < n; j++) {                                                    \
        for (int i = 0; i < (ref[j] < CELL_V ? 1 : ((double *)c)[CELLS]); i++, k++) {   \
            double *slot = (double *)c + ref[j] + i;                                    \
            if (k >= count) return fmi3Error;                                           \
            move;                                                                       \
        }                                                                               \
    }                                                                                   \
    return k == count ? fmi3OK : fmi3Error;

void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *host, int visible, int logging) { return create(); }
fmi2Status fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double start, int has_stop, double stop) { return 0; }
fmi2Status fmi2EnterInitializationMode(void *c) { return 0; }
fmi2Status fmi2ExitInitializationMode(void *c) { return update(c); }
fmi2Status fmi2DoStep(void *c, double time, double step_s, int no_rollback) { return update(c); }
fmi2Status fmi2SetReal(VALUES, const double value[]) { EACH2(*slot = value[k]) }
fmi2Status fmi2GetReal(VALUES, double value[]) { EACH2(value[k] = *slot) }
fmi2Status fmi2GetInteger(VALUES, int value[]) { EACH2(value[k] = *slot) }
void fmi2FreeInstance(void *c) { free(c); }

void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, bool visible, bool logging,
                                  bool event_mode, bool early_return, const unsigned required[], size_t n,
                                  void *environment, fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback between) {
    return create();
}
fmi3Status fmi3EnterConfigurationMode(void *c) { return 0; }
fmi3Status fmi3ExitConfigurationMode(void *c) { return 0; }
fmi3Status fmi3EnterInitializationMode(void *c, bool has_tolerance, double tolerance, double start, bool has_stop, double stop) { return 0; }
fmi3Status fmi3ExitInitializationMode(void *c) { return update(c); }
fmi3Status fmi3DoStep(void *c, double time, double step_s, bool no_rollback, bool *event, bool *end, bool *early, double *reached) {
    return update(c);
}
fmi3Status fmi3SetFloat64(VALUES, const double value[], size_t count) { EACH3(*slot = value[k]) }
fmi3Status fmi3SetUInt64(VALUES, const uint64_t value[], size_t count) { EACH3(*slot = value[k]) }
fmi3Status fmi3GetFloat64(VALUES, double value[], size_t count) { EACH3(value[k] = *slot) }
fmi3Status fmi3GetInt32(VALUES, int32_t value[], size_t count) { EACH3(value[k] = *slot) }
void fmi3FreeInstance(void *c) { free(c); }
