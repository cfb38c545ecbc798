/* A Kalman filter for each cell's difference from the mean cell. The twin of estimators/fusion/pack/differences.py,
   which gives x, F, Q, H and R. */
#ifndef SOCFMU_PACK_DIFFERENCES_H
#define SOCFMU_PACK_DIFFERENCES_H

#include "fusion_cell_state.h"

#define DIFFERENCE_STATES 4
#define DIFFERENCE_PAIRS 10

/* Where each entry of the symmetric P is kept. */
static const int8_t pair_of[DIFFERENCE_STATES][DIFFERENCE_STATES] = {
    {0, 1, 2, 3}, {1, 4, 5, 6}, {2, 5, 7, 8}, {3, 6, 8, 9}};

typedef struct {
    real x[DIFFERENCE_STATES];
    real p[DIFFERENCE_PAIRS];
    real apart_v; /* V, what the difference in SOC gave at the last correction */
} cell_difference;

/* The mean cell in one sample, as the map has it. */
typedef struct {
    isotherm curves;
    real terms[TERMS];
    real soc;               /* 1 */
    real resistance_factor; /* 1 */
    real voltage_v;         /* V */
    real overpotential_v;   /* V, negative in discharge */
} mean_cell;

/* Returns the voltage in V of a cell that differs from the mean one only in its SOC, and its overpotential. */
NOT_INLINED real voltage_like_mean(const mean_cell *mean, real soc, real *overpotential_v)
{
    real columns[COLUMNS];
    const real voltage_v = voltage_at(&mean->curves, soc, mean->terms, mean->resistance_factor, columns);

    *overpotential_v = mean->resistance_factor * dot(columns, mean->terms, LOAD_TERMS);
    return voltage_v;
}

INLINE void find_mean_cell(mean_cell *mean, const cell_state *now)
{
    mean->curves = isotherm_at(now->temperature_c);
    all_terms(&now->lags, now->load, now->hysteresis, fade_of(now->soh), mean->terms);
    mean->soc = now->soc;
    mean->resistance_factor = now->resistance_factor;
    mean->voltage_v = voltage_like_mean(mean, now->soc, &mean->overpotential_v);
}

INLINE real covariance_of(const cell_difference *self, int row, int column) { return self->p[pair_of[row][column]]; }

INLINE real soc_difference(const real *x, real soc) { return x[PACK_BALANCE] + (x[PACK_FADE] * (soc - 1)); }

INLINE real difference_variance(const cell_difference *self, real soc)
{
    const real below = soc - 1;
    const real of_fade = (2 * covariance_of(self, PACK_BALANCE, PACK_FADE)) +
                         (below * covariance_of(self, PACK_FADE, PACK_FADE));

    return maximum(covariance_of(self, PACK_BALANCE, PACK_BALANCE) + (below * of_fade), 0);
}

INLINE real load_part_v(const real *x, real overpotential_v, real channel_gain)
{
    return ((x[PACK_FADE] + x[PACK_RESISTANCE]) * overpotential_v) + (x[PACK_CHANNEL] * channel_gain);
}

INLINE real bounded_difference(int state, real value)
{
    return clamp(value, PACK_LEAST_DIFFERENCE[state], PACK_GREATEST_DIFFERENCE[state]);
}

INLINE void add_process_noise(cell_difference *self, int state, real added)
{
    real *variance = &self->p[pair_of[state][state]];

    *variance += minimum(added, maximum(square(PACK_CELL_STDS[state]) - *variance, 0));
}

/* The prediction. `lost` is the SOC that the cell may have lost besides its drift. */
STAGE void drift(cell_difference *self, real duration_s, real moved, real lost)
{
    const real in_time = square(PACK_BALANCE_DRIFT) * duration_s / 3600;

    add_process_noise(self, PACK_BALANCE, in_time + square(lost));
    add_process_noise(self, PACK_FADE, square(PACK_FADE_DRIFT) * moved);
    add_process_noise(self, PACK_RESISTANCE, 100 * in_time);
}

/* The correction by a cell's voltage less the mean cell's. Unless is_used, only apart_v moves on. */
NOT_INLINED void correct_difference(cell_difference *self, const mean_cell *mean, real measured_v, real channel_gain,
                                    real noise, bool is_used)
{
    const real soc = mean->soc + soc_difference(self->x, mean->soc);
    real overpotential_v;
    real unused_v;
    const real voltage_v = voltage_like_mean(mean, soc, &overpotential_v);

    self->apart_v = voltage_v - mean->voltage_v;
    if (!is_used) {
        return;
    }
    const real innovation_v = measured_v - self->apart_v - load_part_v(self->x, overpotential_v, channel_gain);
    const real variance = difference_variance(self, mean->soc);
    const real size = maximum(square_root(variance), PACK_LEAST_REACH);
    const real reach = (innovation_v > 0) ? size : -size;
    const real slope_v = maximum((voltage_like_mean(mean, soc + reach, &unused_v) - voltage_v) / reach, 0);
    const real h[DIFFERENCE_STATES] = {slope_v, (slope_v * (mean->soc - 1)) + overpotential_v, overpotential_v,
                                       channel_gain};
    real ph[DIFFERENCE_STATES] = {0};
    real step[DIFFERENCE_STATES];

    for (int i = 0; i < DIFFERENCE_STATES; i++) {
        for (int j = 0; j < DIFFERENCE_STATES; j++) {
            ph[i] += covariance_of(self, i, j) * h[j];
        }
    }
    const real spread = maximum(dot(ph, h, DIFFERENCE_STATES), 0) + noise + square(PACK_SLOPE_ERROR * self->apart_v);
    const real most_v = PACK_SURPRISE_STDS * square_root(spread);
    for (int i = 0; i < DIFFERENCE_STATES; i++) {
        const real gain = ph[i] / spread;

        step[i] = gain * clamp(innovation_v, -most_v, most_v);
        self->x[i] = bounded_difference(i, self->x[i] + step[i]);
        for (int j = i; j < DIFFERENCE_STATES; j++) {
            self->p[pair_of[i][j]] -= gain * ph[j];
        }
    }
    if (absolute(innovation_v) > most_v) {
        add_process_noise(self, PACK_BALANCE, variance);
    }
    self->apart_v += slope_v * soc_difference(step, mean->soc);
}

INLINE real measurement_noise(const mean_cell *mean, real scatter, real period_s)
{
    const real share = PACK_OVERPOTENTIAL_SHARE + (PACK_MAP_SHARE * map_relative_error);
    const real noise = square(PACK_CHANNEL_NOISE_V) + square(share * mean->overpotential_v) + scatter;

    return noise * maximum(PACK_READING_S / period_s, 1);
}

#endif
