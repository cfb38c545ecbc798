/* The parameters of a running model. socfmu/estimators/parameters.py is its twin, and gives the ranges. */
#ifndef SOCFMU_PARAMETERS_H
#define SOCFMU_PARAMETERS_H

#include "estimator.h"

typedef struct {
    real initial_soc; /* negative: unknown */
    real capacity_ah;
    real power_horizon_s, cell_voltage_min_v, cell_voltage_max_v;
    real initial_soh, initial_resistance_factor; /* -1: unknown */
    real initial_current_offset_a;               /* 0: unknown */
    int cells_series, cells_parallel;
    int discharge_positive;
    int padding; /* named, so that equal states serialise to equal bytes */
} runtime_parameters;

/* A range is the lowest value, the highest, and one more that means unknown. */
INLINE int in_range(real value, const real *range)
{
    return is_finite(value) && ((value >= range[0] && value <= range[1]) || value == range[2]);
}

INLINE int all_in_range(const runtime_parameters *given)
{
    return in_range(given->initial_soc, range_initial_soc) && in_range(given->capacity_ah, range_capacity)
        && in_range((real)given->cells_series, range_cells_series)
        && in_range((real)given->cells_parallel, range_cells_parallel)
        && in_range(given->power_horizon_s, range_power_horizon)
        && in_range(given->cell_voltage_min_v, range_cell_voltage_min)
        && in_range(given->cell_voltage_max_v, range_cell_voltage_max)
        && in_range(given->initial_soh, range_initial_soh)
        && in_range(given->initial_resistance_factor, range_initial_resistance_factor)
        && in_range(given->initial_current_offset_a, range_initial_current_offset);
}

/* Says which parameters contradict each other, or returns NULL. */
INLINE const char *contradiction(const runtime_parameters *given)
{
    if (ESTIMATOR_HAS_CAPABILITY && given->cell_voltage_min_v >= given->cell_voltage_max_v)
        return "cell_voltage_min must be below cell_voltage_max";
    if (absolute(given->initial_current_offset_a) > given->capacity_ah * (real)given->cells_parallel)
        return "initial_current_offset must be within 1 C of the pack";
    return NULL;
}

#endif
