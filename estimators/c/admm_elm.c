/* The sparse online extreme learning machine of Zhang and Ren (2023). Each label adds a row to a
   lasso, and a few ADMM iterations follow it, in O(NODES^2). */
#include "map_inputs.h"

#define COLUMNS (NODES + 1) /* the last is the output's bias, which is not penalised */

typedef struct {
    real row[NODES_ROOM + 1];
} map_work;

typedef struct {
#if LEARNING
    real root[COLUMNS][COLUMNS];  /* S, with S S' = penalty * (H'H + penalty * I)^-1 */
    real ridge_solution[COLUMNS]; /* (H'H + penalty * I)^-1 H'y */
    real z[COLUMNS], u[COLUMNS];  /* the sparse weights, and the scaled dual */
#endif
    real threshold; /* lambda / penalty */
} map_state;

INLINE void hidden_layer(real *row, const real *x)
{
#if GAUSSIAN
    real terms[2 * INPUTS];
    for (int i = 0; i < INPUTS; i++) {
        terms[i] = x[i];
        terms[INPUTS + i] = x[i] * x[i];
    }
    dense(row, terms, &NODE_WEIGHTS[0][0], NODE_BIASES, 2 * INPUTS, NODES);
    for (int node = 0; node < NODES; node++)
        row[node] = exponential(minimum(row[node], 0)) - NODE_MEANS[node];
#else
    dense(row, x, &NODE_WEIGHTS[0][0], NODE_BIASES, INPUTS, NODES);
    for (int node = 0; node < NODES; node++)
        row[node] = sigmoid(row[node]) - NODE_MEANS[node];
#endif
    row[NODES] = 1;
}

#if LEARNING

INLINE void map_start(map_state *map)
{
    for (int i = 0; i < COLUMNS; i++) {
        for (int j = 0; j < COLUMNS; j++)
            map->root[i][j] = LASSO_ROOT[i][j];
        map->ridge_solution[i] = LASSO_RIDGE_SOLUTION[i];
        map->z[i] = OUTPUT_WEIGHTS[i];
        map->u[i] = LASSO_U[i];
    }
    map->threshold = LASSO_THRESHOLD;
}

INLINE real map_at(const map_state *map, map_work *work, const real *x)
{
    hidden_layer(work->row, x);
    return dot(work->row, map->z, NODES) + map->z[NODES];
}

/* out = S' vector */
INLINE void times_root(real *out, const real *vector, const map_state *map)
{
    static const real zeros[COLUMNS] = {0};
    dense(out, vector, &map->root[0][0], zeros, COLUMNS, COLUMNS);
}

/* Potter's rank-one update, which keeps S S' positive definite in any precision. */
INLINE void add_row(map_state *map, const real *row, real label)
{
    const real error = label - dot(row, map->ridge_solution, COLUMNS);
    real seen[COLUMNS], variance, shrink;

    times_root(seen, row, map);
    variance = LASSO_PENALTY + dot(seen, seen, COLUMNS);
    shrink = 1 / (variance + square_root(variance * LASSO_PENALTY));
    for (int i = 0; i < COLUMNS; i++) {
        const real direction = dot(map->root[i], seen, COLUMNS);
        map->ridge_solution[i] += direction * (error / variance);
        for (int j = 0; j < COLUMNS; j++)
            map->root[i][j] -= direction * shrink * seen[j];
    }
}

/* x = Q (F + penalty (z - u));  z = soft(x + u, threshold);  u = u + x - z */
INLINE void iterate(map_state *map)
{
    real pull[COLUMNS], seen[COLUMNS];

    for (int i = 0; i < COLUMNS; i++)
        pull[i] = map->z[i] - map->u[i];
    times_root(seen, pull, map);
    for (int i = 0; i < COLUMNS; i++) {
        const real shifted = map->ridge_solution[i] + dot(map->root[i], seen, COLUMNS) + map->u[i];
        map->u[i] = i < NODES ? clamp(shifted, -map->threshold, map->threshold) : 0;
        map->z[i] = shifted - map->u[i];
    }
}

INLINE void map_learn(map_state *map, const map_work *work, real label, real mapped)
{
    int nodes_left = 0;

    (void)mapped;
    for (int node = 0; node < NODES; node++)
        nodes_left += map->z[node] != 0;
    map->threshold *= nodes_left > LASSO_MAX_NODES ? TIGHTEN : RELAX;
    map->threshold = maximum(minimum(map->threshold, MAX_THRESHOLD), LASSO_THRESHOLD);
    add_row(map, work->row, label);
    for (int k = 0; k < LASSO_ITERATIONS; k++)
        iterate(map);
}

#else

INLINE void map_start(map_state *map) { (void)map; }

INLINE real map_at(const map_state *map, map_work *work, const real *x)
{
    (void)map;
    hidden_layer(work->row, x);
    return dot(work->row, OUTPUT_WEIGHTS, NODES) + OUTPUT_WEIGHTS[NODES];
}

#endif

#include "mapping.h"
