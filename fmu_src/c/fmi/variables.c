/* Setting and getting an instance's variables. */
#include "instance.c"

RARE fmi_status refuse_reference(const instance *self, const char *function, uint32_t port)
{
    char digits[12];
    char *first = digits + sizeof digits - 1;

    *first = '\0';
    do
        *--first = (char)('0' + port % 10);
    while (port /= 10);
    return refuse(self, function, first, "is not the value reference of a variable of this type");
}

/* The values that a value reference stands for. */
typedef struct {
    uint32_t port;
    uint32_t first;
    uint32_t count; /* 0 if there is no such variable of this type */
} span;

/* FMI 3 has whole arrays, and FMI 2 a value reference for each element. */
INLINE span find(uint32_t reference, variable_type type)
{
    const uint32_t element = HAS_ARRAYS && !WHOLE_ARRAYS ? reference / ELEMENT_STEP : 0;
    const uint32_t port = reference - element * ELEMENT_STEP;
    span found = {port, port, 0};

    if (port >= REFERENCE_COUNT || variables[port].causality == ABSENT || variables[port].type != type)
        return found;
    if (!HAS_ARRAYS || !variables[port].size) {
        found.count = element == 0;
    } else if (WHOLE_ARRAYS) {
        found.first = variables[port].first;
        found.count = variables[port].size;
    } else {
        found.first = variables[port].first + element - 1;
        found.count = element >= 1 && element <= variables[port].size;
    }
    return found;
}

INLINE double element(const void *values, size_t i, variable_type type)
{
    if (type == TYPE_REAL)
        return ((const double *)values)[i];
    if (type == TYPE_INTEGER)
        return ((const fmi_integer *)values)[i];
    return ((const fmi_boolean *)values)[i] != 0;
}

/* As bytes: an x87 unit would raise the host's exceptions for loading a subnormal number. */
INLINE void copy_real(double *to, const double *from)
{
    unsigned char bytes[sizeof(double)];

    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = ((const unsigned char *)from)[i];
    for (size_t i = 0; i < sizeof bytes; i++)
        ((unsigned char *)to)[i] = bytes[i];
}

/* Says why a variable that is no input cannot take this value, or returns NULL. Some hosts write every
   parameter and constant again at each step, which is harmless as long as the value is the same. */
NOT_INLINED const char *objection(const instance *self, uint32_t port, uint32_t place, double value)
{
    const variable *target = &variables[port];

    if (target->causality != OUTPUT && is_finite(value) && value == self->state.value[place])
        return NULL;
    if (target->causality != PARAMETER)
        return "cannot be set";
    if (self->state.mode == STEPPING)
        return "is fixed once initialization has ended";
    return in_range(value, target->range[0], target->range[1], target->range[2]) ? NULL : target->rule;
}

NOT_INLINED void note_input(fmu_state *state, span one)
{
    model_note_input(&state->model, one.port, state->value[one.first]);
}

RARE fmi_status refuse_count(const instance *self, const char *function)
{
    return refuse(self, function, "nValues", "must equal the number of values of these variables");
}

/* Sets all of the variables or none. */
INLINE fmi_status set_values(instance *self, const char *function, variable_type type, const fmi_reference *ports,
                             size_t count, const void *values, size_t value_count)
{
    size_t n = 0;

    if (!in_mode(self, INSTANTIATED | CONFIGURING | INITIALISING | STEPPING, function))
        return FMI_ERROR;
    if (count && (!ports || !values))
        return refuse(self, function, "", "an array is NULL");
    for (size_t i = 0; i < count; i++) {
        const span one = find(ports[i], type);
        const char *problem = NULL;

        if (!one.count)
            return refuse_reference(self, function, ports[i]);
        if (WHOLE_ARRAYS && n + one.count > value_count)
            return refuse_count(self, function);
        for (uint32_t k = 0; variables[one.port].causality != INPUT && !problem && k < one.count; k++)
            IN_OWN_ENVIRONMENT(problem = objection(self, one.port, one.first + k, element(values, n + k, type)));
        if (problem)
            return refuse(self, function, variables[one.port].name, problem);
        n += one.count;
    }
    if (WHOLE_ARRAYS && n != value_count)
        return refuse_count(self, function);
    n = 0;
    for (size_t i = 0; i < count; i++) {
        fmu_state *state = &self->state;
        /* Each reference is known by now. */
        const span one = HAS_ARRAYS ? find(ports[i], type) : (span){ports[i], ports[i], 1};

        for (uint32_t k = 0; k < one.count; k++, n++) {
            if (type == TYPE_REAL)
                copy_real(&state->value[one.first + k], (const double *)values + n);
            else
                state->value[one.first + k] = element(values, n, type);
        }
        if (model_watches(&state->model, one.port, state->mode == STEPPING))
            IN_OWN_ENVIRONMENT(note_input(state, one));
    }
    return FMI_OK;
}

NOT_INLINED void compute_on_demand(instance *self)
{
    model_read(&self->state.model, self->on_demand);
    self->on_demand_is_current = true;
}

INLINE fmi_status get_values(instance *self, const char *function, variable_type type, const fmi_reference *ports,
                             size_t count, void *values, size_t value_count)
{
    size_t n = 0;

    if (!self)
        return FMI_ERROR;
    if (count && (!ports || !values))
        return refuse(self, function, "", "an array is NULL");
    if (self->state.mode == INITIALISING)
        IN_OWN_ENVIRONMENT(initialise(self));
    for (size_t i = 0; i < count; i++) {
        const span one = find(ports[i], type);
        const double *value = self->state.value;

        if (HAS_TIME_VARIABLE && type == TYPE_REAL && ports[i] == TIME_REFERENCE && n < value_count) {
            ((double *)values)[n++] = self->state.time_s;
            continue;
        }
        if (!one.count)
            return refuse_reference(self, function, ports[i]);
        if (WHOLE_ARRAYS && n + one.count > value_count)
            return refuse_count(self, function);
        if (variables[one.port].causality == OUTPUT && !in_mode(self, INITIALISING | STEPPING | TERMINATED, function))
            return FMI_ERROR;
        if (variables[one.port].on_demand) {
            if (!self->on_demand_is_current)
                IN_OWN_ENVIRONMENT(compute_on_demand(self));
            value = self->on_demand;
        }
        for (uint32_t k = one.first; k < one.first + one.count; k++, n++) {
            if (type == TYPE_REAL)
                copy_real((double *)values + n, &value[k]);
            else if (type == TYPE_INTEGER)
                ((fmi_integer *)values)[n] = (fmi_integer)value[k];
            else
                ((fmi_boolean *)values)[n] = value[k] != 0;
        }
    }
    return WHOLE_ARRAYS && n != value_count ? refuse_count(self, function) : FMI_OK;
}
