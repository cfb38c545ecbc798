/* Clearing, copying and checking plain bytes, with no C library. */
#ifndef SOCFMU_BYTES_H
#define SOCFMU_BYTES_H

#include "arithmetic.h"

NOT_INLINED void clear_bytes(void *start, size_t count)
{
    unsigned char *byte = start;
    for (size_t i = 0u; i < count; i++) {
        byte[i] = 0u;
    }
}

NOT_INLINED void copy_bytes(void *to, const void *from, size_t count)
{
    for (size_t i = 0u; i < count; i++) {
        ((unsigned char *)to)[i] = ((const unsigned char *)from)[i];
    }
}

RARE bool same_bytes(const void *a, const void *b, size_t count)
{
    for (size_t i = 0u; i < count; i++) {
        if (((const unsigned char *)a)[i] != ((const unsigned char *)b)[i]) {
            return false;
        }
    }
    return true;
}

/* The CRC-32 of zip and Ethernet. */
RARE uint32_t checksum(const void *start, size_t count)
{
    uint32_t sum = 0xffffffffu;
    for (size_t i = 0u; i < count; i++) {
        sum ^= ((const unsigned char *)start)[i];
        for (int bit = 0; bit < 8; bit++) {
            sum = (sum >> 1u) ^ (((sum & 1u) != 0u) ? 0xedb88320u : 0u);
        }
    }
    return ~sum;
}

#endif
