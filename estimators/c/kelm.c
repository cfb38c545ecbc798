/* The kernel extreme learning machine: fixed centres, and a moving window of labelled samples that
   keeps (I/C + K) alpha = y solved, in O(SLOTS^2) for each sample that joins. */
#include "map_inputs.h"

#ifndef CENTRES_ROOM /* the most centres that a calibration may have */
#define CENTRES_ROOM CENTRES
#endif

typedef struct {
    real point[DIMENSIONS];
    real fixed; /* the part of the map that the window does not change */
} map_work;

typedef struct {
#if LEARNING
    real points[DIMENSIONS][SLOTS], offsets[SLOTS], targets[SLOTS], alpha[SLOTS];
    real root[SLOTS][SLOTS]; /* W, with W'W = (I/C + K)^-1. An empty slot's row and column are zero. */
    int oldest;
#endif
    int in_use; /* whether any sample has joined */
} map_state;

/* Adding this for both points turns their product into -distance^2 / 2. */
INLINE real point_offset(const real *point) { return KERNEL_RBF ? dot(point, point, DIMENSIONS) / -2 : 0; }

INLINE real kernel_of(real product)
{
#if KERNEL_RBF
    return exponential(2 * minimum(product, 0));
#elif KERNEL_SIGMOID
    return 1 + hyperbolic_tangent(product - 1);
#elif KERNEL_POLYNOMIAL
    real power = 1;
    for (int k = 0; k < DEGREE; k++)
        power *= 1 + product;
    return power;
#else
    return product;
#endif
}

/* The kernels of point with each column of others. */
INLINE void kernels(real *out, const real *point, const real *others, const real *offsets, int count)
{
    const real offset = point_offset(point);
    dense(out, point, others, offsets, DIMENSIONS, count);
    for (int k = 0; k < count; k++)
        out[k] = kernel_of(out[k] + offset);
}

INLINE void make_point(real *point, const real *x)
{
#if KERNEL_LAYER
    real stretched[INPUTS];
    for (int i = 0; i < INPUTS; i++)
        stretched[i] = x[i] * STRETCH[i];
    dense(point, stretched, &LAYER_WEIGHTS[0][0], LAYER_BIASES, INPUTS, DIMENSIONS);
    for (int node = 0; node < DIMENSIONS; node++)
        point[node] = sigmoid(point[node]);
#else
    for (int i = 0; i < INPUTS; i++)
        point[i] = x[i] * STRETCH[i];
#endif
}

#if LEARNING

/* out = W' vector */
INLINE void times_root(real *out, const real *vector, const map_state *map)
{
    static const real zeros[SLOTS] = {0};
    dense(out, vector, &map->root[0][0], zeros, SLOTS, SLOTS);
}

/* Reflects the slot's column of W onto its own row, and drops both. */
INLINE void leave(map_state *map, int slot)
{
    real normal[SLOTS], along[SLOTS], length, scale;

    for (int i = 0; i < SLOTS; i++)
        normal[i] = map->root[i][slot];
    length = square_root(dot(normal, normal, SLOTS));
    if (length == 0)
        return;
    normal[slot] += normal[slot] < 0 ? -length : length;
    scale = 1 / (length * absolute(normal[slot]));
    times_root(along, normal, map);
    for (int i = 0; i < SLOTS; i++)
        for (int j = 0; j < SLOTS; j++)
            map->root[i][j] -= normal[i] * scale * along[j];
    for (int i = 0; i < SLOTS; i++)
        map->root[i][slot] = map->root[slot][i] = 0;
}

/* Borders W with a sample. One that would make the matrix indefinite leaves its slot empty. */
INLINE void enter(map_state *map, int slot, const real *point)
{
    const real own = kernel_of(dot(point, point, DIMENSIONS) + 2 * point_offset(point));
    real row[SLOTS], projected[SLOTS], pivot, scale;

    kernels(row, point, &map->points[0][0], map->offsets, SLOTS);
    for (int i = 0; i < SLOTS; i++)
        projected[i] = dot(map->root[i], row, SLOTS);
    pivot = own + WINDOW_RIDGE - dot(projected, projected, SLOTS);
    if (pivot < WINDOW_RIDGE / 2)
        return;
    times_root(row, projected, map);
    row[slot] = -1;
    scale = -1 / square_root(pivot);
    for (int j = 0; j < SLOTS; j++)
        map->root[slot][j] = row[j] * scale;
}

INLINE void join(map_state *map, const real *point, real target)
{
    const int slot = map->oldest;
    real projected[SLOTS];

    leave(map, slot);
    enter(map, slot, point);
    for (int i = 0; i < DIMENSIONS; i++)
        map->points[i][slot] = point[i];
    map->offsets[slot] = point_offset(point);
    map->targets[slot] = target;
    for (int i = 0; i < SLOTS; i++)
        projected[i] = dot(map->root[i], map->targets, SLOTS);
    times_root(map->alpha, projected, map);
    map->oldest = (slot + 1) % SLOTS;
    map->in_use = 1;
}

INLINE void map_learn(map_state *map, const map_work *work, real label, real mapped)
{
    if (absolute(label - mapped) >= WINDOW_THRESHOLD)
        join(map, work->point, label - work->fixed);
}

#endif

INLINE void map_start(map_state *map)
{
    map->in_use = 0;
#if SEEDS > 0
    for (int k = 0; k < SEEDS; k++)
        join(map, SEED_POINTS[k], SEED_TARGETS[k]);
#endif
}

INLINE real map_at(const map_state *map, map_work *work, const real *x)
{
    make_point(work->point, x);
    work->fixed = MAP_BIAS;
#if CENTRES_ROOM > 0
    {
        real row[CENTRES_ROOM];
        kernels(row, work->point, &CENTRE_POINTS[0][0], CENTRE_OFFSETS, CENTRES);
        work->fixed += dot(row, CENTRE_WEIGHTS, CENTRES);
    }
#endif
#if LEARNING
    if (map->in_use) {
        real row[SLOTS];
        kernels(row, work->point, &map->points[0][0], map->offsets, SLOTS);
        return work->fixed + dot(row, map->alpha, SLOTS);
    }
#else
    (void)map;
#endif
    return work->fixed;
}

#include "mapping.h"
