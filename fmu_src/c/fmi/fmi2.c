/* The 34 functions of FMI 2.0 co-simulation. They are the only outside names that this file defines,
   so several FMUs can be linked together. */
#include "identity.h" /* MODEL_GUID and, for a build from source, FMI2_FUNCTION_PREFIX */

#include "fmi2Functions.h"

#define FMI "fmi2"
#define FMI_OK fmi2OK
#define FMI_ERROR fmi2Error
#define HAS_TIME_VARIABLE 0
#define WHOLE_ARRAYS 0
typedef fmi2Status fmi_status;
typedef fmi2ValueReference fmi_reference;
typedef fmi2Integer fmi_integer;
typedef fmi2Boolean fmi_boolean;
typedef fmi2CallbackFunctions host_link;

/* No message holds a #, which the host would expand. */
static void host_log(const host_link *host, const char *name, const char *message)
{
    if (host->logger)
        host->logger(host->componentEnvironment, name, fmi2Error, "logStatusError", "%s", message);
}

static void *host_allocate(const host_link *host, size_t size) { return host->allocateMemory(1, size); }
static void host_free(const host_link *host, void *block) { host->freeMemory(block); }

#include "rollback.c"
#include "variables.c"

/* Life cycle */

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, fmi2Boolean visible, fmi2Boolean logging_on)
{
    const char *problem = NULL;

    (void)resources, (void)visible, (void)logging_on;
    if (!host)
        return NULL;
    if (type != fmi2CoSimulation)
        problem = "this FMU is for co-simulation only";
    else if (!host->allocateMemory || !host->freeMemory)
        problem = "the host must give allocateMemory and freeMemory";
    return new_instance(host, "fmi2Instantiate", name, guid, problem);
}

void fmi2FreeInstance(fmi2Component c) { free_instance(c); }

/* Only errors are logged, and those always. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[])
{
    (void)on, (void)count, (void)categories;
    return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start_time, fmi2Boolean has_stop_time, fmi2Real stop_time)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    if (!in_mode(c, INSTANTIATED, "fmi2SetupExperiment"))
        return fmi2Error;
    ((instance *)c)->state.time_s = start_time;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c)
{
    return change_mode(c, INSTANTIATED, INITIALISING, "fmi2EnterInitializationMode");
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    return change_mode(c, INITIALISING, STEPPING, "fmi2ExitInitializationMode");
}

fmi2Status fmi2Terminate(fmi2Component c) { return change_mode(c, STEPPING, TERMINATED, "fmi2Terminate"); }

fmi2Status fmi2Reset(fmi2Component c) { return reset_instance(c); }

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time_s, fmi2Real step_s, fmi2Boolean no_rollback)
{
    (void)no_rollback;
    return do_step(c, time_s, step_s);
}

/* Variables */

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Real value[])
{
    return get_values(c, "fmi2GetReal", TYPE_REAL, vr, count, value, count);
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Integer value[])
{
    return get_values(c, "fmi2GetInteger", TYPE_INTEGER, vr, count, value, count);
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Boolean value[])
{
    return get_values(c, "fmi2GetBoolean", TYPE_BOOLEAN, vr, count, value, count);
}

fmi2Status fmi2GetString(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2String value[])
{
    return get_values(c, "fmi2GetString", TYPE_OTHER, vr, count, (void *)value, count);
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Real value[])
{
    return set_values(c, "fmi2SetReal", TYPE_REAL, vr, count, value, count);
}

fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Integer value[])
{
    return set_values(c, "fmi2SetInteger", TYPE_INTEGER, vr, count, value, count);
}

fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Boolean value[])
{
    return set_values(c, "fmi2SetBoolean", TYPE_BOOLEAN, vr, count, value, count);
}

fmi2Status fmi2SetString(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2String value[])
{
    return set_values(c, "fmi2SetString", TYPE_OTHER, vr, count, value, count);
}

/* Rollback */

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved) { return get_state(c, "fmi2GetFMUstate", saved); }
fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved) { return set_state(c, "fmi2SetFMUstate", saved); }
fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved) { return free_state(c, saved); }

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size)
{
    return serialised_size(c, "fmi2SerializedFMUstateSize", saved, size);
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[], size_t size)
{
    return serialise(c, "fmi2SerializeFMUstate", saved, bytes, size);
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *saved)
{
    return deserialise(c, "fmi2DeSerializeFMUstate", bytes, size, saved);
}

/* Status. A step is never asynchronous or discarded, so there is little to tell. */

static fmi2Status no_status(const instance *self, const char *function)
{
    return in_mode(self, STEPPING | TERMINATED, function) ? fmi2Discard : fmi2Error;
}

fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value)
{
    (void)kind, (void)value;
    return no_status(c, "fmi2GetStatus");
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    const fmi2Status status = no_status(c, "fmi2GetRealStatus");
    if (status == fmi2Error || kind != fmi2LastSuccessfulTime || !value)
        return status;
    *value = ((instance *)c)->state.time_s;
    return fmi2OK;
}

fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value)
{
    (void)kind, (void)value;
    return no_status(c, "fmi2GetIntegerStatus");
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    const fmi2Status status = no_status(c, "fmi2GetBooleanStatus");
    if (status == fmi2Error || kind != fmi2Terminated || !value)
        return status;
    *value = fmi2False;
    return fmi2OK;
}

fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value)
{
    (void)kind, (void)value;
    return no_status(c, "fmi2GetStringStatus");
}

/* What the description does not offer */

fmi2Status fmi2CancelStep(fmi2Component c) { return refuse(c, "fmi2CancelStep", "", "no step is ever pending"); }

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[], size_t unknown_count,
                                        const fmi2ValueReference knowns[], size_t known_count,
                                        const fmi2Real seed[], fmi2Real result[])
{
    (void)unknowns, (void)unknown_count, (void)knowns, (void)known_count, (void)seed, (void)result;
    return refuse(c, "fmi2GetDirectionalDerivative", "", "is not provided");
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                       const fmi2Integer order[], const fmi2Real value[])
{
    (void)vr, (void)order, (void)value;
    return c && !count ? fmi2OK : refuse(c, "fmi2SetRealInputDerivatives", "", "inputs are not interpolated");
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                        const fmi2Integer order[], fmi2Real value[])
{
    (void)vr, (void)order, (void)value;
    return c && !count ? fmi2OK : refuse(c, "fmi2GetRealOutputDerivatives", "", "outputs have no derivatives");
}
