/* The 75 functions of FMI 3.0, of which those for co-simulation do something. They are the only outside
   names that this file defines, so several FMUs can be linked together. */
#include "identity.h" /* MODEL_GUID and, for a build from source, FMI3_FUNCTION_PREFIX */

#include <stdlib.h>

#include "fmi3Functions.h"

#define FMI "fmi3"
#define FMI_OK fmi3OK
#define FMI_ERROR fmi3Error
#define HAS_TIME_VARIABLE 1
#define WHOLE_ARRAYS 1
typedef fmi3Status fmi_status;
typedef fmi3ValueReference fmi_reference;
typedef fmi3Int32 fmi_integer;
typedef fmi3Boolean fmi_boolean;
typedef struct {
    fmi3InstanceEnvironment environment;
    fmi3LogMessageCallback log;
} host_link;

static void host_log(const host_link *host, const char *name, const char *message)
{
    (void)name;
    if (host->log)
        host->log(host->environment, fmi3Error, "logStatusError", message);
}

static void *host_allocate(const host_link *host, size_t size) { return (void)host, calloc(1, size); }
static void host_free(const host_link *host, void *block) { (void)host, free(block); }

#include "rollback.c"
#include "variables.c"

/* The standard fixes each function's parameters, and this FMU has no use for most. */
#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#elif defined _MSC_VER
#pragma warning(disable : 4100)
#endif

/* Life cycle */

const char *fmi3GetVersion(void) { return fmi3Version; }

/* Only errors are logged, and those always. */
fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t count, const fmi3String categories[])
{
    return c ? fmi3OK : fmi3Error;
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                         fmi3Boolean logging_on, fmi3Boolean uses_event_mode, fmi3Boolean may_return_early,
                                         const fmi3ValueReference intermediate[], size_t intermediate_count,
                                         fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
                                         fmi3IntermediateUpdateCallback update)
{
    const host_link host = {environment, log};
    return new_instance(&host, __func__, name, token, uses_event_mode ? "this FMU has no event mode" : NULL);
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                          fmi3Boolean logging_on, fmi3InstanceEnvironment environment,
                                          fmi3LogMessageCallback log)
{
    const host_link host = {environment, log};
    return new_instance(&host, __func__, name, token, "this FMU is for co-simulation only");
}

fmi3Instance fmi3InstantiateScheduledExecution(fmi3String name, fmi3String token, fmi3String resources,
                                               fmi3Boolean visible, fmi3Boolean logging_on,
                                               fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
                                               fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
                                               fmi3UnlockPreemptionCallback unlock)
{
    const host_link host = {environment, log};
    return new_instance(&host, __func__, name, token, "this FMU is for co-simulation only");
}

void fmi3FreeInstance(fmi3Instance c) { free_instance(c); }

/* There is no structural parameter to set, but FMI Kit for Simulink passes through this mode all the same. */
fmi3Status fmi3EnterConfigurationMode(fmi3Instance c) { return change_mode(c, INSTANTIATED, CONFIGURING, __func__); }
fmi3Status fmi3ExitConfigurationMode(fmi3Instance c) { return change_mode(c, CONFIGURING, INSTANTIATED, __func__); }

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start_time, fmi3Boolean has_stop_time, fmi3Float64 stop_time)
{
    if (change_mode(c, INSTANTIATED, INITIALISING, __func__) != fmi3OK)
        return fmi3Error;
    ((instance *)c)->state.time_s = start_time;
    return fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) { return change_mode(c, INITIALISING, STEPPING, __func__); }
fmi3Status fmi3Terminate(fmi3Instance c) { return change_mode(c, STEPPING, TERMINATED, __func__); }
fmi3Status fmi3Reset(fmi3Instance c) { return reset_instance(c); }

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time_s, fmi3Float64 step_s, fmi3Boolean no_rollback,
                      fmi3Boolean *has_event, fmi3Boolean *terminates, fmi3Boolean *is_early, fmi3Float64 *reached_s)
{
    fmi3Boolean *const flags[] = {has_event, terminates, is_early};

    if (do_step(c, time_s, step_s) != fmi3OK)
        return fmi3Error;
    for (size_t i = 0; i < sizeof flags / sizeof *flags; i++)
        if (flags[i])
            *flags[i] = fmi3False;
    if (reached_s)
        *reached_s = ((instance *)c)->state.time_s;
    return fmi3OK;
}

/* Variables */

#define VALUES(Type, type)                                                                                           \
    fmi3Status fmi3Get##Type(fmi3Instance c, const fmi3ValueReference vr[], size_t count, fmi3##Type value[], size_t n) \
    {                                                                                                                \
        return get_values(c, __func__, type, vr, count, (void *)value, n);                                           \
    }                                                                                                                \
    fmi3Status fmi3Set##Type(fmi3Instance c, const fmi3ValueReference vr[], size_t count, const fmi3##Type value[],  \
                             size_t n)                                                                               \
    {                                                                                                                \
        return set_values(c, __func__, type, vr, count, value, n);                                                   \
    }

VALUES(Float64, TYPE_REAL)
VALUES(Int32, TYPE_INTEGER)
VALUES(Boolean, TYPE_BOOLEAN)
VALUES(Float32, TYPE_OTHER)
VALUES(Int8, TYPE_OTHER)
VALUES(UInt8, TYPE_OTHER)
VALUES(Int16, TYPE_OTHER)
VALUES(UInt16, TYPE_OTHER)
VALUES(UInt32, TYPE_OTHER)
VALUES(Int64, TYPE_OTHER)
VALUES(UInt64, TYPE_OTHER)
VALUES(String, TYPE_OTHER)

/* Rollback */

fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *saved) { return get_state(c, __func__, saved); }
fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState saved) { return set_state(c, __func__, saved); }
fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *saved) { return free_state(c, saved); }

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState saved, size_t *size)
{
    return serialised_size(c, __func__, saved, size);
}

fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState saved, fmi3Byte bytes[], size_t size)
{
    return serialise(c, __func__, saved, bytes, size);
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte bytes[], size_t size, fmi3FMUState *saved)
{
    return deserialise(c, __func__, bytes, size, saved);
}

/* What the description does not offer. A call that names no variable is harmless. */

#define NOT_OFFERED { return refuse(c, __func__, "", "is not provided"); }
#define NO_SUCH_VARIABLES { return c && !count ? fmi3OK : refuse(c, __func__, "", "is not provided"); }
#define REFERENCES fmi3Instance c, const fmi3ValueReference vr[], size_t count
#define DERIVATIVE \
    REFERENCES, const fmi3ValueReference knowns[], size_t known_count, const fmi3Float64 seed[], size_t seed_count, \
        fmi3Float64 result[], size_t result_count

fmi3Status fmi3GetBinary(REFERENCES, size_t sizes[], fmi3Binary values[], size_t n) NO_SUCH_VARIABLES
fmi3Status fmi3SetBinary(REFERENCES, const size_t sizes[], const fmi3Binary values[], size_t n) NO_SUCH_VARIABLES
fmi3Status fmi3GetClock(REFERENCES, fmi3Clock values[]) NO_SUCH_VARIABLES
fmi3Status fmi3SetClock(REFERENCES, const fmi3Clock values[]) NO_SUCH_VARIABLES
fmi3Status fmi3GetIntervalDecimal(REFERENCES, fmi3Float64 intervals[], fmi3IntervalQualifier kinds[]) NO_SUCH_VARIABLES
fmi3Status fmi3GetIntervalFraction(REFERENCES, fmi3UInt64 counters[], fmi3UInt64 resolutions[],
                                   fmi3IntervalQualifier kinds[]) NO_SUCH_VARIABLES
fmi3Status fmi3GetShiftDecimal(REFERENCES, fmi3Float64 shifts[]) NO_SUCH_VARIABLES
fmi3Status fmi3GetShiftFraction(REFERENCES, fmi3UInt64 counters[], fmi3UInt64 resolutions[]) NO_SUCH_VARIABLES
fmi3Status fmi3SetIntervalDecimal(REFERENCES, const fmi3Float64 intervals[]) NO_SUCH_VARIABLES
fmi3Status fmi3SetIntervalFraction(REFERENCES, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[]) NO_SUCH_VARIABLES
fmi3Status fmi3SetShiftDecimal(REFERENCES, const fmi3Float64 shifts[]) NO_SUCH_VARIABLES
fmi3Status fmi3SetShiftFraction(REFERENCES, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[]) NO_SUCH_VARIABLES
fmi3Status fmi3GetOutputDerivatives(REFERENCES, const fmi3Int32 orders[], fmi3Float64 values[], size_t n) NO_SUCH_VARIABLES

fmi3Status fmi3GetDirectionalDerivative(DERIVATIVE) NOT_OFFERED
fmi3Status fmi3GetAdjointDerivative(DERIVATIVE) NOT_OFFERED
fmi3Status fmi3GetNumberOfVariableDependencies(fmi3Instance c, fmi3ValueReference vr, size_t *count) NOT_OFFERED
fmi3Status fmi3GetVariableDependencies(fmi3Instance c, fmi3ValueReference dependent, size_t indices[],
                                       fmi3ValueReference independents[], size_t independent_indices[],
                                       fmi3DependencyKind kinds[], size_t count) NOT_OFFERED
fmi3Status fmi3EnterEventMode(fmi3Instance c) NOT_OFFERED
fmi3Status fmi3EnterStepMode(fmi3Instance c) NOT_OFFERED
fmi3Status fmi3EvaluateDiscreteStates(fmi3Instance c) NOT_OFFERED
fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *needs_update, fmi3Boolean *terminates,
                                    fmi3Boolean *nominals_changed, fmi3Boolean *values_changed,
                                    fmi3Boolean *has_next_event, fmi3Float64 *next_event_s) NOT_OFFERED
fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance c) NOT_OFFERED
fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean no_rollback, fmi3Boolean *has_event,
                                       fmi3Boolean *terminates) NOT_OFFERED
fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 time_s) NOT_OFFERED
fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 states[], size_t count) NOT_OFFERED
fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 states[], size_t count) NOT_OFFERED
fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 derivatives[], size_t count) NOT_OFFERED
fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance c, fmi3Float64 nominals[], size_t count) NOT_OFFERED
fmi3Status fmi3GetEventIndicators(fmi3Instance c, fmi3Float64 indicators[], size_t count) NOT_OFFERED
fmi3Status fmi3GetNumberOfEventIndicators(fmi3Instance c, size_t *count) NOT_OFFERED
fmi3Status fmi3GetNumberOfContinuousStates(fmi3Instance c, size_t *count) NOT_OFFERED
fmi3Status fmi3ActivateModelPartition(fmi3Instance c, fmi3ValueReference clock, fmi3Float64 time_s) NOT_OFFERED
