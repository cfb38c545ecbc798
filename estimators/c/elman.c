/* Boosted Elman networks, side by side in one layer. Their inputs are current, voltage, temperature and
   fading means of the first two; their output is averaged along the counted charge. */
#include "estimator.h"
#include "network.h"

#define ALL_NODES (LEARNERS * NODES)
#define INPUTS (3 + 2 * HISTORIES)

typedef struct {
    real filled[HISTORIES + 1]; /* how much of each mean's weight its samples make up; the last is the output's */
#if HISTORIES > 0
    real means[2][HISTORIES]; /* of current and voltage */
#endif
    real context[ALL_NODES];
    real offsets[ALL_NODES]; /* the biases plus the context's share, which changes only with the context */
    real soc;
    int32_t countdown; /* samples before the one that updates the context */
} estimator_state;

INLINE void update_context(estimator_state *state, const real *hidden)
{
    for (int node = 0; node < ALL_NODES; node++)
        state->context[node] = feedback * state->context[node] + (1 - feedback) * (2 * hidden[node] - 1);
    for (int learner = 0; learner < LEARNERS; learner++) {
        const int first = learner * NODES;
        dense(state->offsets + first, state->context + first, &context_weights[learner][0][0], biases + first,
              NODES, NODES);
    }
    state->countdown = CONTEXT_PERIOD;
}

/* Take in one sample, whose weight in each fading mean is its share. */
INLINE void absorb(estimator_state *state, const sample *in, const real *shares)
{
    real gains[HISTORIES + 1], x[INPUTS], output;
    real hidden[ALL_NODES] ALIGNED;

    for (int i = 0; i <= HISTORIES; i++) {
        state->filled[i] += shares[i] * (1 - state->filled[i]);
        gains[i] = shares[i] / state->filled[i];
    }
    for (int signal = CURRENT; signal <= TEMPERATURE; signal++)
        x[signal] = in->signal[signal];
#if HISTORIES > 0
    for (int signal = CURRENT; signal <= VOLTAGE; signal++)
        for (int i = 0; i < HISTORIES; i++) {
            state->means[signal][i] += gains[i] * (in->signal[signal] - state->means[signal][i]);
            x[3 + signal * HISTORIES + i] = state->means[signal][i];
        }
#endif
    scale_inputs(x, input_centre, input_gain, INPUTS);
    dense(hidden, x, &input_weights[0][0], state->offsets, INPUTS, ALL_NODES);
    INTERLEAVED
    for (int node = 0; node < ALL_NODES; node++)
        hidden[node] = sigmoid(hidden[node]);
    output = clamp(dot(hidden, output_weights, ALL_NODES) + output_bias, min_soc, max_soc);
    state->soc = (1 - gains[HISTORIES]) * state->soc + gains[HISTORIES] * output;
    if (state->countdown == 0)
        update_context(state, hidden);
    state->countdown--;
}

INLINE void estimator_start(estimator_state *state, const sample *in, real initial_soc, estimate *out)
{
    for (int node = 0; node < ALL_NODES; node++)
        state->offsets[node] = biases[node];
    absorb(state, in, sample_shares);
    if (initial_soc >= 0) {
        state->filled[HISTORIES] = 1;
        state->soc = initial_soc;
    }
    out->soc = state->soc;
}

INLINE void estimator_step(estimator_state *state, const sample *in, estimate *out)
{
    state->soc -= in->signal[CURRENT] * in->duration_s / (3600 * CAPACITY_AH);
    if (in->blind) {
        state->soc = clamp(state->soc, min_soc, max_soc);
    } else {
        const int is_gap = in->duration_s > SAMPLE_TIME_S;
        real shares[HISTORIES + 1];
        for (int i = 0; i <= HISTORIES; i++)
            shares[i] = is_gap ? 1 - retention(in->duration_s, time_constants_s[i]) : sample_shares[i];
        absorb(state, in, shares);
    }
    out->soc = state->soc;
    out->rejected = in->blind;
}
