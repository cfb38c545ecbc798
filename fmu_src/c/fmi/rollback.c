/* Saving and restoring an instance's state. Serialised, a state is its bytes and then their checksum. */
#include "instance.c"

#define SERIALISED_SIZE (sizeof(fmu_state) + sizeof(uint32_t))

RARE int is_our_state(const instance *self, const char *function, const fmu_state *state)
{
    if (self && state && is_our_guid(state->guid))
        return 1;
    refuse(self, function, "the state", state ? "is another model's" : "is NULL");
    return 0;
}

/* Copies bytes into *saved, which is allocated unless the host hands an older state back. */
RARE fmi_status keep_state(instance *self, const char *function, const void *bytes, void **saved)
{
    if (!self || !saved)
        return refuse(self, function, "the state", "is NULL");
    if (*saved && !is_our_state(self, function, *saved))
        return FMI_ERROR;
    if (!*saved && !(*saved = host_allocate(&self->host, sizeof(fmu_state))))
        return refuse(self, function, "", "out of memory");
    copy_bytes(*saved, bytes, sizeof(fmu_state));
    return FMI_OK;
}

RARE fmi_status get_state(instance *self, const char *function, void **saved)
{
    return self ? keep_state(self, function, &self->state, saved) : FMI_ERROR;
}

RARE fmi_status set_state(instance *self, const char *function, const void *saved)
{
    if (!is_our_state(self, function, saved))
        return FMI_ERROR;
    copy_bytes(&self->state, saved, sizeof(fmu_state));
    self->on_demand_is_current = false;
    return FMI_OK;
}

RARE fmi_status free_state(instance *self, void **saved)
{
    if (!self)
        return FMI_ERROR;
    if (saved && *saved) {
        host_free(&self->host, *saved);
        *saved = NULL;
    }
    return FMI_OK;
}

RARE fmi_status serialised_size(instance *self, const char *function, const void *saved, size_t *size)
{
    if (!is_our_state(self, function, saved))
        return FMI_ERROR;
    if (!size)
        return refuse(self, function, "the size", "is NULL");
    *size = SERIALISED_SIZE;
    return FMI_OK;
}

RARE fmi_status serialise(instance *self, const char *function, const void *saved, void *bytes, size_t size)
{
    uint32_t sum;

    if (!is_our_state(self, function, saved))
        return FMI_ERROR;
    if (!bytes || size < SERIALISED_SIZE)
        return refuse(self, function, "the buffer", "is too small");
    copy_bytes(bytes, saved, sizeof(fmu_state));
    sum = checksum(bytes, sizeof(fmu_state));
    copy_bytes((char *)bytes + sizeof(fmu_state), &sum, sizeof sum);
    return FMI_OK;
}

RARE fmi_status deserialise(instance *self, const char *function, const void *bytes, size_t size, void **saved)
{
    uint32_t sum;

    if (bytes && size >= sizeof MODEL_GUID && !is_our_guid(bytes))
        return refuse(self, function, "the state", "is another model's");
    if (!bytes || size != SERIALISED_SIZE)
        return refuse(self, function, "the state", "is truncated, or longer than this model's");
    sum = checksum(bytes, sizeof(fmu_state));
    if (!same_bytes(&sum, (const char *)bytes + sizeof(fmu_state), sizeof sum))
        return refuse(self, function, "the state", "is damaged");
    if (saved)
        *saved = NULL; /* Hosts need not have initialised it. */
    return keep_state(self, function, bytes, saved);
}
