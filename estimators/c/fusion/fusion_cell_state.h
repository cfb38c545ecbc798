/* The state of a cell, and the voltage that the map gives it. The twin of estimators/fusion/cell_state.py. */
#ifndef SOCFMU_FUSION_CELL_STATE_H
#define SOCFMU_FUSION_CELL_STATE_H

#include "fusion_map.h"

/* The filter's best estimate of the mean cell. */
typedef struct {
    real soc;               /* 1 */
    real soc_std;           /* 1 */
    real soh;               /* the capacity over the trained one */
    real resistance_factor; /* the resistance over the trained one */
    real offset;            /* C-rate, of the current sensor */
    real load;              /* C-rate, the true one in the last sample */
    real temperature_c;     /* degC */
    polarisation lags;      /* C-rates */
    real hysteresis;        /* 1 after a long discharge, -1 after a long charge */
    int fault;              /* the bits of the fault output */
    int rejected;           /* whether the last sample's voltage was left out */
} cell_state;

INLINE real fade_of(real soh) { return (1 / soh) - map_soc_per_charge; }

INLINE void all_terms(const polarisation *lags, real load, real hysteresis, real fade, real *terms)
{
    load_terms(lags, load, terms);
    terms[HYSTERESIS] = hysteresis;
    terms[FADE] = fade;
    terms[FADE_LOAD] = fade * lags->soft[LAG_4_S];
}

/* Returns the voltage in V, and leaves the map's columns at that SOC in columns. */
STAGE real voltage_at(const isotherm *curves, real soc, const real *terms, real resistance_factor, real *columns)
{
    columns_at(curves, soc, columns);
    return ocv_at(curves, soc) + (resistance_factor * dot(columns, terms, LOAD_TERMS)) +
           dot(&columns[LOAD_TERMS], &terms[LOAD_TERMS], TERMS - LOAD_TERMS);
}

#endif
