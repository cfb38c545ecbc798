/* What networks share: input scaling, low-passed history and dense layers. */
#ifndef SOCFMU_NETWORK_H
#define SOCFMU_NETWORK_H

#include "arithmetic.h"

/* Sums are kept in this many lanes and added in a fixed order, so that they use vector
   instructions of any width and still give the same bits. */
#define LANES 8

/* The most nodes that a calibration may have. An FMU has one calibration only. */
#ifndef NODES_ROOM
#define NODES_ROOM NODES
#endif

INLINE void scale_inputs(real *x, const real *centre, const real *gain, int count)
{
    for (int i = 0; i < count; i++)
        x[i] = (x[i] - centre[i]) * gain[i];
}

/* The share of a low-pass filter's value that is left after duration_s. */
INLINE real retention(real duration_s, real time_constant_s)
{
    return exponential(-duration_s / time_constant_s);
}

INLINE real low_pass_step(real filtered, real value, real kept)
{
    return value + kept * (filtered - value);
}

/* out = weights' x + biases. weights is [inputs][nodes], so that neighbouring nodes lie side by side. */
INLINE void dense(real *restrict out, const real *restrict x, const real *restrict weights,
                  const real *restrict biases, int inputs, int nodes)
{
    const int whole = nodes - nodes % LANES;
    for (int first = 0; first < whole; first += LANES) {
        real sum[LANES];
        for (int lane = 0; lane < LANES; lane++)
            sum[lane] = biases[first + lane];
        for (int i = 0; i < inputs; i++)
            for (int lane = 0; lane < LANES; lane++)
                sum[lane] += weights[i * nodes + first + lane] * x[i];
        for (int lane = 0; lane < LANES; lane++)
            out[first + lane] = sum[lane];
    }
    for (int node = whole; node < nodes; node++) {
        out[node] = biases[node];
        for (int i = 0; i < inputs; i++)
            out[node] += weights[i * nodes + node] * x[i];
    }
}

INLINE real sum_of_lanes(const real *sum)
{
    return ((sum[0] + sum[4]) + (sum[2] + sum[6])) + ((sum[1] + sum[5]) + (sum[3] + sum[7]));
}

INLINE real dot(const real *a, const real *b, int count)
{
    const int whole = count - count % LANES;
    real sum[LANES] = {0}, rest = 0;
    for (int first = 0; first < whole; first += LANES)
        for (int lane = 0; lane < LANES; lane++)
            sum[lane] += a[first + lane] * b[first + lane];
    for (int i = whole; i < count; i++)
        rest += a[i] * b[i];
    return sum_of_lanes(sum) + rest;
}

#endif
