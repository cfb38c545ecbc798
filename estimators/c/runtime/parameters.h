/* The checks that span parameters. checked_parameters in variables/table.py is the twin. */
#ifndef SOCFMU_PARAMETERS_H
#define SOCFMU_PARAMETERS_H

#include "estimator.h"

/* Says which parameters contradict each other, or returns NULL. */
INLINE const char *contradiction(const runtime_parameters *given)
{
    if ((ESTIMATOR_HAS_CAPABILITY != 0) && (given->cell_voltage_min_v >= given->cell_voltage_max_v)) {
        return "cell_voltage_min must be below cell_voltage_max";
    }
    if (absolute(given->initial_current_offset_a) > (given->capacity_ah * (real)given->cells_parallel)) {
        return "initial_current_offset must be within 1 C of the pack";
    }
#ifdef HAS_SOC_WINDOW_MIN
    if (given->soc_window_min >= given->soc_window_max) {
        return "soc_window_min must be below soc_window_max";
    }
#endif
    if ((CELL_COUNT != 0) && (given->cells_series != CELL_COUNT)) {
        return "cells_series must be the size of the arrays";
    }
    return NULL;
}

#endif
