/* The extended Kalman filter with an interference detector, and a network that stands in for it. */
#include "estimator.h"
#include "kalman.h"
#include "network.h"

typedef struct {
    filter ekf;
    real current_a, voltage_v; /* the last trusted sample */
    real mean_nis;             /* the recent mean of the normalised innovation squared; at least 1 */
    real trusted_s;            /* how long the filter has agreed with the voltage */
    real suspect_s;            /* how long the present interference has lasted */
    real suspect_soc;          /* the charge that it may have added to the count */
} estimator_state;

INLINE void trust(estimator_state *state, const sample *in)
{
    state->current_a = in->signal[CURRENT];
    state->voltage_v = in->signal[VOLTAGE];
    state->suspect_s = state->suspect_soc = 0;
}

/* How far the present interference may have moved the counted SOC. */
INLINE real count_uncertainty(const estimator_state *state)
{
    return state->suspect_s > spike_s ? minimum(absolute(state->suspect_soc), 1) : 0;
}

/* Whether a sample is interference. It also follows the innovations' usual size. */
INLINE int detect(estimator_state *state, const innovation *innov, real allowance_v, real duration_s)
{
    const real usual = state->mean_nis, share = minimum(duration_s / adaptation_s, 1);
    const real miss_v = maximum(absolute(innov->voltage_v) - allowance_v, 0);
    const real nis = squared(miss_v) / (innov->predicted_variance + innov->passing_variance);

    state->mean_nis = maximum(usual + share * (minimum(nis, max_nis * usual) - usual), 1);
    return nis > squared(gate_sigmas) * usual && miss_v > gate_v;
}

#if NODES_ROOM > 0
/* The network's answer from the current, the voltage, R0, Rp and Cp. */
INLINE void stand_in(const estimator_state *state, const real *point, estimate *out)
{
    real x[NETWORK_INPUTS], hidden[NODES_ROOM], rp_ohm = 0, moment = 0, output;

    for (int j = 0; j < PAIRS; j++) {
        rp_ohm += point[RESISTANCE_OHM + j];
        moment += point[RESISTANCE_OHM + j] * point[TIME_CONSTANT_S + j];
    }
    rp_ohm = maximum(rp_ohm, min_resistance_ohm);
    x[0] = state->current_a;
    x[1] = state->voltage_v;
    x[2] = point[R0_OHM];
    x[3] = rp_ohm;
    x[4] = moment / squared(rp_ohm);
    scale_inputs(x, input_centre, input_gain, NETWORK_INPUTS);
    for (int i = 0; i < NETWORK_INPUTS; i++)
        x[i] = clamp(x[i], -1, 1);
    dense(hidden, x, &input_weights[0][0], biases, NETWORK_INPUTS, NODES);
    for (int node = 0; node < NODES; node++)
        hidden[node] = hyperbolic_tangent(hidden[node]);
    output = output_bias + dot(hidden, output_weights, NODES);
    out->soc = NETWORK_CORRECTS ? out->soc + out->soc_std * clamp(output, -1, 1) : output;
    out->soc_std = square_root(squared(out->soc_std) + network_variance);
}
#endif

/* Step through a sample of interference, with no update. */
INLINE void bridge(estimator_state *state, const sample *in, estimate *out)
{
    const real duration_s = in->duration_s, suspect_s = state->suspect_s + duration_s;
    const real excess_soc = soc_used(in->signal[CURRENT], duration_s) - soc_used(state->current_a, duration_s);
    const real current_a = suspect_s > spike_s ? in->signal[CURRENT] : state->current_a;
    real point[POINT_FIELDS];
    filter last = state->ekf;

    if (state->suspect_s <= spike_s && suspect_s > spike_s) /* It was no spike, so its charge counts after all. */
        last.mean[STATE_SOC] -= state->suspect_soc;
    predict(&state->ekf, &last, point, duration_s, current_a, in->signal[TEMPERATURE]);
    if (state->suspect_s > spike_s) /* The last trusted current is stale: the jump at the onset stands in. */
        state->suspect_soc = state->suspect_soc * suspect_s / state->suspect_s;
    else
        state->suspect_soc += excess_soc;
    state->suspect_s = suspect_s;
    estimate_of(&state->ekf, out);
#if NODES_ROOM > 0
    stand_in(state, point, out);
#endif
    out->soc_std = square_root(squared(out->soc_std) + squared(count_uncertainty(state)));
    out->rejected = 1;
}

INLINE void estimator_start(estimator_state *state, const sample *in, real initial_soc, estimate *out)
{
    start_filter(&state->ekf, in, initial_soc, out);
    trust(state, in);
    state->mean_nis = 1;
    state->trusted_s = 0;
}

INLINE void estimator_step(estimator_state *state, const sample *in, estimate *out)
{
    const real uncertainty = count_uncertainty(state);
    real point[POINT_FIELDS];
    filter predicted;
    innovation innov;
    int suspect;

    predict(&predicted, &state->ekf, point, in->duration_s, in->signal[CURRENT], in->signal[TEMPERATURE]);
    if (in->blind) {
        state->ekf = predicted;
        estimate_of(&state->ekf, out);
        out->rejected = 1;
        return;
    }
    innovate(&innov, &predicted, point, in);
    /* Charge counted under interference may be false. Were that uncertainty added to the covariance at once, it
       would open the gate to the interference itself; so it waits for the end. */
    suspect = detect(state, &innov, absolute(point[OCV_SLOPE_V]) * uncertainty, in->duration_s);
    if (suspect && state->suspect_s > spike_s) { /* A lasting miss may be no more than a changed resistance. */
        const real drop_v = load_v(point, in->signal[CURRENT], predicted.mean + STATE_PAIRS);
        suspect = absolute(innov.voltage_v) > resistance_tolerance * drop_v;
    } else if (uncertainty > 0) {
        predicted.covariance[STATE_SOC][STATE_SOC] += squared(uncertainty);
        innovate(&innov, &predicted, point, in);
    }
    if (!suspect) {
        correct(&state->ekf, &predicted, &innov);
        trust(state, in);
        state->trusted_s += in->duration_s;
        estimate_of(&state->ekf, out);
    } else if (state->suspect_s >= minimum(maximum(state->trusted_s, min_patience_s), patience_s)) {
        /* The evidence against the filter has outlasted that for it: it is the filter that is wrong. */
        estimator_start(state, in, -1, out);
    } else {
        bridge(state, in, out);
    }
}
