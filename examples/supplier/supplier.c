/* A supplier's SOC estimator as an FMI 2.0 co-simulation FMU. It shares no code with socfmu.
 *
 * It reads the start from a table of open-circuit voltage, then counts charge, and checks that its
 * signals are plausible. Its ports differ from socfmu's in name,
 * in unit (mA, K, per cent) and in sign (charging is positive).
 */
#include <string.h>

#include "fmi2Functions.h"

/* The value references of modelDescription.xml. */
enum { I_BATT, U_BATT, T_CELL, SOC_PCT, Q_NOM, N_SERIES, SOC_INIT, ERR_FLAGS, VARIABLES };

typedef struct {
    fmi2Real value[VARIABLES];
    fmi2CallbackFunctions host;
    fmi2Real last_current; /* mA */
    fmi2Real last_voltage; /* V, when the current last changed */
} Gauge;

static const fmi2Real START[VARIABLES] = {0.0, 355.0, 298.15, 0.0, 40.0, 96.0, -1.0, 0.0};

/* One cell's open-circuit voltage at 0, 10, ... 100 %. */
static const fmi2Real OCV[11] = {2.9, 3.34, 3.456, 3.547, 3.597, 3.634, 3.697, 3.808, 3.919, 4.039, 4.18};

static fmi2Real percent_at(fmi2Real volts) {
    int k = 0;
    while (k < 9 && volts > OCV[k + 1]) k++;
    fmi2Real percent = 10.0 * (k + (volts - OCV[k]) / (OCV[k + 1] - OCV[k]));
    return percent < 0.0 ? 0.0 : percent > 100.0 ? 100.0 : percent;
}

/* 1 if the current stands still while a cell's voltage moves by 0.1 V. 2 if no cell has that voltage. */
static fmi2Real error_flags(Gauge *gauge) {
    const fmi2Real *v = gauge->value;
    if (v[I_BATT] != gauge->last_current || gauge->last_voltage == 0.0) {
        gauge->last_current = v[I_BATT];
        gauge->last_voltage = v[U_BATT];
    } else if (v[ERR_FLAGS] == 1.0) {
        return 1.0;
    }
    fmi2Real volts = v[U_BATT] / v[N_SERIES], moved = volts - gauge->last_voltage / v[N_SERIES];
    if (!(volts > 2.0 && volts < 4.5)) return 2.0;
    return moved > 0.1 || moved < -0.1 ? 1.0 : 0.0;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, fmi2Boolean visible, fmi2Boolean logging) {
    Gauge *gauge = host->allocateMemory(1, sizeof *gauge);
    if (gauge) {
        memcpy(gauge->value, START, sizeof START);
        memcpy(&gauge->host, host, sizeof *host);
    }
    return gauge;
}

void fmi2FreeInstance(fmi2Component c) { ((Gauge *)c)->host.freeMemory(c); }

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    Gauge *gauge = c;
    fmi2Real *v = gauge->value;
    if (!(v[Q_NOM] > 0.0)) {
        gauge->host.logger(gauge->host.componentEnvironment, "supplier", fmi2Error, "logStatusError",
                           "Q_nom must be positive, not %g", v[Q_NOM]);
        return fmi2Error;
    }
    v[SOC_PCT] = v[SOC_INIT] >= 0.0 ? v[SOC_INIT] : percent_at(v[U_BATT] / v[N_SERIES]);
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_rollback) {
    fmi2Real *v = ((Gauge *)c)->value;
    v[SOC_PCT] += 100.0 * (v[I_BATT] / 1000.0) * (step / 3600.0) / v[Q_NOM];
    v[ERR_FLAGS] = error_flags(c);
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference ref[], size_t n, const fmi2Real value[]) {
    for (size_t k = 0; k < n; k++) {
        if (ref[k] >= VARIABLES) return fmi2Error;
        ((Gauge *)c)->value[ref[k]] = value[k];
    }
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference ref[], size_t n, fmi2Real value[]) {
    for (size_t k = 0; k < n; k++) {
        if (ref[k] >= VARIABLES) return fmi2Error;
        value[k] = ((Gauge *)c)->value[ref[k]];
    }
    return fmi2OK;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

/* The rest of the interface has nothing to do, or is not supported. Like many FMUs, it cannot reset. */
#define ACCEPT(name, ...) fmi2Status name(__VA_ARGS__) { return fmi2OK; }
#define REFUSE(name, ...) fmi2Status name(__VA_ARGS__) { return fmi2Error; }
#define REFERENCES fmi2Component c, const fmi2ValueReference ref[], size_t n

ACCEPT(fmi2SetDebugLogging, fmi2Component c, fmi2Boolean on, size_t n, const fmi2String categories[])
ACCEPT(fmi2SetupExperiment, fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
       fmi2Boolean has_stop, fmi2Real stop)
ACCEPT(fmi2EnterInitializationMode, fmi2Component c)
ACCEPT(fmi2Terminate, fmi2Component c)
REFUSE(fmi2Reset, fmi2Component c)
REFUSE(fmi2CancelStep, fmi2Component c)
REFUSE(fmi2GetInteger, REFERENCES, fmi2Integer value[])
REFUSE(fmi2GetBoolean, REFERENCES, fmi2Boolean value[])
REFUSE(fmi2GetString, REFERENCES, fmi2String value[])
REFUSE(fmi2SetInteger, REFERENCES, const fmi2Integer value[])
REFUSE(fmi2SetBoolean, REFERENCES, const fmi2Boolean value[])
REFUSE(fmi2SetString, REFERENCES, const fmi2String value[])
REFUSE(fmi2SetRealInputDerivatives, REFERENCES, const fmi2Integer order[], const fmi2Real value[])
REFUSE(fmi2GetRealOutputDerivatives, REFERENCES, const fmi2Integer order[], fmi2Real value[])
REFUSE(fmi2GetDirectionalDerivative, REFERENCES, const fmi2ValueReference known[], size_t n_known,
       const fmi2Real seed[], fmi2Real derivative[])
REFUSE(fmi2GetFMUstate, fmi2Component c, fmi2FMUstate *state)
REFUSE(fmi2SetFMUstate, fmi2Component c, fmi2FMUstate state)
REFUSE(fmi2FreeFMUstate, fmi2Component c, fmi2FMUstate *state)
REFUSE(fmi2SerializedFMUstateSize, fmi2Component c, fmi2FMUstate state, size_t *size)
REFUSE(fmi2SerializeFMUstate, fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
REFUSE(fmi2DeSerializeFMUstate, fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state)
REFUSE(fmi2GetStatus, fmi2Component c, const fmi2StatusKind kind, fmi2Status *value)
REFUSE(fmi2GetRealStatus, fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
REFUSE(fmi2GetIntegerStatus, fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value)
REFUSE(fmi2GetBooleanStatus, fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
REFUSE(fmi2GetStringStatus, fmi2Component c, const fmi2StatusKind kind, fmi2String *value)
