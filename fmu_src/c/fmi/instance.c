/* One FMU instance, in FMI 2 and FMI 3 alike: its place in the state machine, its steps and its messages.

   The file of each version first defines FMI (the prefix of its function names), the types fmi_* and
   host_link, FMI_OK, FMI_ERROR, HAS_TIME_VARIABLE, WHOLE_ARRAYS, host_log, host_allocate and host_free.

   The model is in model.c. value is the flat list of all variables, and PORT_* are places in it. The hooks
   that compute run in the FMU's own floating-point environment.

       typedef ... model_state;  plain data with no pointer; zeroed at a reset, and restored by a rollback
       typedef ... model_link;   what an instance keeps outside its state
       model_link model_open(void);
       const char *model_initialise(model_state *, model_link, double *value);
           Starts from the parameters and inputs, and writes the outputs. Returns NULL, or what is wrong with
           the parameters. It may be called again, and then leaves no trace of the call before.
       void model_step(model_state *, model_link, double *value, double step_s);
       void model_read(const model_state *, double *value);  writes the outputs that are computed on demand
       bool model_watches(const model_state *, uint32_t port, bool is_stepping);
       void model_note_input(model_state *, uint32_t port, double value);  the host has set a watched variable */
#include "bytes.h"
#include "floating_point.h"

typedef enum { ABSENT, INPUT, OUTPUT, PARAMETER, CONSTANT } causality;
typedef enum { TYPE_REAL, TYPE_INTEGER, TYPE_BOOLEAN, TYPE_OTHER } variable_type;
typedef struct {
    const char *name;
    variable_type type;
    causality causality;
    uint32_t first; /* its place in the flat list */
    uint32_t size;  /* of an array; 0 for a scalar */
    bool on_demand;
    double start;
    double range[3];  /* the lowest value, the highest, and one that means unknown */
    const char *rule; /* the range in words; NULL if there is none */
} variable;

#include "ports.h" /* variables[], indexed by value reference */
#include "model.c"

enum { INSTANTIATED = 1, INITIALISING = 2, STEPPING = 4, TERMINATED = 8, CONFIGURING = 16 };

/* All that a rollback restores. It holds no pointer, so its bytes are its serialised form. */
typedef struct {
    char guid[40];
    int mode;
    double time_s;
    double value[VALUE_COUNT];
    model_state model;
} fmu_state;

typedef struct {
    fmu_state state;
    host_link host; /* a copy: some hosts pass their callbacks on the stack */
    model_link link;
    bool on_demand_is_current;
    double on_demand[VALUE_COUNT]; /* apart from the state, which a read must not change */
    char name[];
} instance;

RARE size_t text_length(const char *text)
{
    size_t length = 0;
    while (text[length])
        length++;
    return length;
}

static int is_our_guid(const char *guid) { return same_bytes(guid, MODEL_GUID, sizeof MODEL_GUID); }

/* Logs "function: subject problem". */
RARE fmi_status report(const host_link *host, const char *name, const char *function, const char *subject,
                         const char *problem)
{
    const char *parts[] = {function, ": ", subject, *subject ? " " : "", problem};
    char message[256];
    size_t length = 0;

    for (size_t i = 0; i < sizeof parts / sizeof *parts; i++)
        for (const char *c = parts[i]; *c && length < sizeof message - 1; c++)
            message[length++] = *c;
    message[length] = '\0';
    host_log(host, name, message);
    return FMI_ERROR;
}

/* A refused call changes nothing, so the host may carry on after it. */
static fmi_status refuse(const instance *self, const char *function, const char *subject, const char *problem)
{
    return self ? report(&self->host, self->name, function, subject, problem) : FMI_ERROR;
}

INLINE int in_mode(const instance *self, int modes, const char *function)
{
    if (!self)
        return 0;
    if (self->state.mode & modes)
        return 1;
    refuse(self, function, "is not allowed",
           self->state.mode == INSTANTIATED   ? "before " FMI "EnterInitializationMode"
           : self->state.mode == INITIALISING ? "in initialization mode"
           : self->state.mode == CONFIGURING  ? "in configuration mode"
           : self->state.mode == STEPPING     ? "after " FMI "ExitInitializationMode"
                                              : "after " FMI "Terminate");
    return 0;
}

RARE fmi_status reset_instance(instance *self)
{
    if (!self)
        return FMI_ERROR;
    clear_bytes(&self->state, sizeof self->state);
    copy_bytes(self->state.guid, MODEL_GUID, sizeof MODEL_GUID);
    self->state.mode = INSTANTIATED;
    for (const variable *one = variables; one < variables + REFERENCE_COUNT; one++)
        for (uint32_t k = 0; one->causality != ABSENT && (k == 0 || k < one->size); k++)
            self->state.value[one->first + k] = one->start;
    return FMI_OK;
}

/* Returns NULL, after a message, if the caller has found a problem or there is another. */
RARE instance *new_instance(const host_link *host, const char *function, const char *name, const char *guid,
                              const char *problem)
{
    instance *self = NULL;

    if (!name)
        name = "";
    if (!problem && (!guid || !is_our_guid(guid)))
        problem = "the GUID is not " MODEL_GUID ": the description and the binary are of different FMUs";
    if (!problem && !(self = host_allocate(host, sizeof *self + text_length(name) + 1)))
        problem = "out of memory";
    if (problem) {
        report(host, name, function, "", problem);
        return NULL;
    }
    copy_bytes(&self->host, host, sizeof *host);
    copy_bytes(self->name, name, text_length(name) + 1);
    self->link = model_open();
    reset_instance(self);
    return self;
}

static void free_instance(instance *self)
{
    if (self)
        host_free(&self->host, self);
}

RARE const char *initialise(instance *self)
{
    self->on_demand_is_current = false;
    return model_initialise(&self->state.model, self->link, self->state.value);
}

RARE fmi_status change_mode(instance *self, int from, int to, const char *function)
{
    const char *problem = NULL;

    if (!in_mode(self, from, function))
        return FMI_ERROR;
    if (to == STEPPING)
        IN_OWN_ENVIRONMENT(problem = initialise(self));
    if (problem)
        return refuse(self, function, "", problem);
    self->state.mode = to;
    return FMI_OK;
}

NOT_INLINED int take_step(instance *self, double time_s, double step_s)
{
    if (!is_finite(step_s) || step_s < 0)
        return 0;
    if (step_s > 0) {
        self->on_demand_is_current = false;
        model_step(&self->state.model, self->link, self->state.value, step_s);
        self->state.time_s = time_s + step_s;
    }
    return 1;
}

INLINE fmi_status do_step(instance *self, double time_s, double step_s)
{
    int taken;

    if (!in_mode(self, STEPPING, FMI "DoStep"))
        return FMI_ERROR;
    IN_OWN_ENVIRONMENT(taken = take_step(self, time_s, step_s));
    return taken ? FMI_OK : refuse(self, FMI "DoStep", "the step size", "must be finite and not negative");
}
