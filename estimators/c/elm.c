/* The extreme learning machine: one random hidden layer over the signals and their low-passed history. */
#include "estimator.h"
#include "network.h"

#ifndef MAX_VECTOR_BITS
#define MAX_VECTOR_BITS 512
#endif

typedef struct {
    real soc;
#if FILTERS > 0
    real filtered[FILTERS];
#endif
} estimator_state;

/* output_layer gives the weighted sum of the activations of hidden, which it overwrites. */
#if defined ACTIVATION_SIGMOID && DESKTOP
/* The same arithmetic as below, in two passes: a processor overlaps short chains better than long ones. */
INLINE real output_layer(real *hidden)
{
    const int whole = NODES - NODES % LANES;
    real_bits k[NODES_ROOM] ALIGNED;
    real sum[LANES] ALIGNED = {0}, rest = 0;

    for (int first = 0; first < whole; first += LANES) {
        ONE_VECTOR
        for (int lane = 0; lane < LANES; lane++) {
            const reduced x = reduce_argument(hidden[first + lane]);
            hidden[first + lane] = x.rest;
            k[first + lane] = x.k;
        }
    }
    for (int first = 0; first < whole; first += LANES) {
        ONE_VECTOR
        for (int lane = 0; lane < LANES; lane++) {
            const reduced x = {hidden[first + lane], k[first + lane]};
            sum[lane] += sigmoid_of_reduced(x) * output_weights[first + lane];
        }
    }
    for (int node = whole; node < NODES; node++)
        rest += sigmoid(hidden[node]) * output_weights[node];
    return sum_of_lanes(sum) + rest;
}
#else
INLINE real output_layer(real *hidden)
{
    INTERLEAVED
    for (int node = 0; node < NODES; node++)
#if defined ACTIVATION_SIGMOID
        hidden[node] = sigmoid(hidden[node]);
#elif defined ACTIVATION_SINE
        hidden[node] = sine(hidden[node]);
#else
        hidden[node] = maximum(1 - absolute(hidden[node]), 0);
#endif
    return dot(hidden, output_weights, NODES);
}
#endif

INLINE real network(const estimator_state *state, const sample *in)
{
    real x[SIGNALS_READ + FILTERS];
    real hidden[NODES_ROOM] ALIGNED;

    for (int i = 0; i < SIGNALS_READ; i++)
        x[i] = in->signal[signal_read[i]];
#if FILTERS > 0
    for (int i = 0; i < FILTERS; i++)
        x[SIGNALS_READ + i] = state->filtered[i];
#else
    (void)state;
#endif
    scale_inputs(x, input_centre, input_gain, SIGNALS_READ + FILTERS);
    dense(hidden, x, &input_weights[0][0], biases, SIGNALS_READ + FILTERS, NODES);
    return output_bias + output_layer(hidden);
}

#if FILTERS > 0
INLINE void filter_signal_for(real duration_s, int i, estimator_state *state, const sample *in)
{
    const real kept = retention(duration_s, filter_time_constant_s[i]);
    state->filtered[i] = low_pass_step(state->filtered[i], in->signal[filter_signal[i]], kept);
}

NOT_INLINED void filter_across_gap(estimator_state *state, const sample *in)
{
    for (int i = 0; i < FILTERS; i++)
        filter_signal_for(in->duration_s, i, state, in);
}
#endif

INLINE void estimator_start(estimator_state *state, const sample *in, real initial_soc, estimate *out)
{
    (void)initial_soc;
#if FILTERS > 0
    for (int i = 0; i < FILTERS; i++)
        state->filtered[i] = in->signal[filter_signal[i]];
#endif
    out->soc = state->soc = network(state, in);
}

INLINE void estimator_step(estimator_state *state, const sample *in, estimate *out)
{
    if (!in->blind) {
#if FILTERS > 0
        if (in->duration_s != SAMPLE_TIME_S) {
            filter_across_gap(state, in);
        } else {
            UNROLLED /* so that the compiler works each retention out beforehand */
            for (int i = 0; i < FILTERS; i++)
                filter_signal_for(SAMPLE_TIME_S, i, state, in);
        }
#endif
        state->soc = network(state, in);
    }
    out->soc = state->soc;
    out->rejected = in->blind;
}
