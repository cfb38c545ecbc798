"""One Elman network over many windows at once: its output, its derivatives through time, and its fit.

    h[k] = sigmoid(W [u[k]; 1; c[k]]),   y[k] = w [h[k]; 1],   c[k+1] = a c[k] + (1 - a) (2 h[k] - 1)

The context is the paper's, c <- a c + h, moved and scaled to lie within -1..1, and starts at 0.
Inputs are [step, input, window]. A network is one vector: W by rows, then w.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.documents import Floats

#: Derivatives are carried for this many windows at a time, which then stay in the processor's cache.
_BLOCK_WINDOWS = 64
_FIRST_DAMPING = 1e-3
_MAX_DAMPING = 1e4


class Layout(NamedTuple):
    """The sizes of a network, and its context's self-feedback a."""

    inputs: int
    nodes: int
    feedback: float

    @property
    def columns(self) -> int:
        """The number of weights into one node."""
        return self.inputs + 1 + self.nodes

    @property
    def hidden_size(self) -> int:
        """The number of weights in W."""
        return self.nodes * self.columns

    def split(self, network: Floats) -> tuple[Floats, Floats]:
        """Return W and w."""
        return network[: self.hidden_size].reshape(self.nodes, -1), network[self.hidden_size :]


def hidden_states(layout: Layout, weights: Floats, inputs: Floats) -> Floats:
    """Return h as [step, member, node, window], for W as [member, node, column]."""
    half = (0.5 * weights).astype(inputs.dtype)
    from_context = np.ascontiguousarray(half[..., layout.inputs + 1 :])
    # 2 sigmoid(x) - 1 = tanh(x / 2), which is one operation.
    states = half[..., : layout.inputs] @ inputs[:, None] + half[..., layout.inputs, None]
    context = np.zeros_like(states[0])
    for state in states:
        state += from_context @ context
        np.tanh(state, out=state)
        context = state + layout.feedback * (context - state)
    return 0.5 + 0.5 * states


def outputs(layout: Layout, network: Floats, inputs: Floats) -> Floats:
    """Return y as [step, window]."""
    weights, readout = layout.split(network)
    return readout[:-1] @ hidden_states(layout, weights[None], inputs)[:, 0] + readout[-1]


def jacobian(layout: Layout, network: Floats, inputs: Floats) -> Floats:
    """Return dy/d(network) as [weight, step, window], with every path back through the context."""
    nodes, (steps, _, windows) = layout.nodes, inputs.shape
    weights, readout = layout.split(network.astype(inputs.dtype))
    hidden = hidden_states(layout, weights[None], inputs)[:, 0]
    slopes = hidden * (1.0 - hidden)
    from_context = np.ascontiguousarray(weights[:, layout.inputs + 1 :]) * (2.0 * (1.0 - layout.feedback))
    result = np.empty((network.size, steps, windows), inputs.dtype)
    result[layout.hidden_size : -1], result[-1] = hidden.swapaxes(0, 1), 1.0

    # d_hidden is dh/dW, and d_context is dc/dW over 2 (1 - a): both [node, weight, window].
    d_context = np.zeros((nodes, layout.hidden_size * windows), inputs.dtype)
    d_hidden = np.empty_like(d_context)
    by_weight = d_hidden.reshape(nodes, layout.hidden_size, windows)
    own_weights = d_hidden.reshape(nodes * nodes, layout.columns, windows)[:: nodes + 1]
    column = np.zeros((layout.columns, windows), inputs.dtype)
    column[layout.inputs] = 1.0
    context = column[layout.inputs + 1 :]
    for step in range(steps):
        column[: layout.inputs] = inputs[step]
        np.matmul(from_context, d_context, out=d_hidden)
        own_weights += column
        by_weight *= slopes[step, :, None]
        result[: layout.hidden_size, step] = (readout[:-1] @ d_hidden).reshape(-1, windows)
        d_context *= layout.feedback
        d_context += d_hidden
        context += (1.0 - layout.feedback) * (2.0 * hidden[step] - 1.0 - context)
    return result


def best_readouts(
    layout: Layout, weights: Floats, inputs: Floats, targets: Floats, importance: Floats, decay: float
) -> tuple[Floats, Floats]:
    """Return, for each member of a population of W, the w of least cost, and that cost."""
    hidden = np.moveaxis(hidden_states(layout, weights, inputs), 0, 2).reshape(len(weights), layout.nodes, -1)
    root = np.sqrt(importance / importance.sum()).ravel()
    design = np.concatenate([hidden, np.ones_like(hidden[:, :1])], axis=1) * root
    wanted = targets.ravel() * root
    moments = design @ wanted
    gram = design @ design.swapaxes(1, 2) + (decay + 1e-12) * np.eye(layout.nodes + 1)
    readouts = np.linalg.solve(gram, moments[..., None])[..., 0]
    return readouts, wanted @ wanted - (readouts * moments).sum(axis=1)


def descend(
    layout: Layout,
    network: Floats,
    inputs: Floats,
    targets: Floats,
    importance: Floats,
    decay: Floats,
    iterations: int,
    advance: Callable[[float], None] = lambda _amount: None,
) -> Floats:
    """Return the network after Levenberg-Marquardt steps on sum(importance e²) + sum(decay network²).

    `networks.levenberg_marquardt` cannot serve: it holds the whole Jacobian, which here is too large and is
    summed in blocks, and its steps rest on one decay for all weights, where the context's is stronger.
    """
    root = np.sqrt(importance)

    def judge(candidate: Floats) -> tuple[Floats, float]:
        errors = root * (outputs(layout, candidate, inputs) - targets)
        return errors, float((errors**2).sum() + decay @ candidate**2)

    (errors, cost), damping = judge(network), _FIRST_DAMPING
    for _ in range(iterations):
        curvature, gradient = np.diag(decay), decay * network
        for first in range(0, inputs.shape[2], _BLOCK_WINDOWS):
            block = np.s_[..., first : first + _BLOCK_WINDOWS]
            rows = jacobian(layout, network, inputs[block]).reshape(network.size, -1)
            rows *= root[block].ravel().astype(rows.dtype)
            curvature += rows @ rows.T
            gradient += rows @ errors[block].ravel().astype(rows.dtype)
        while damping < _MAX_DAMPING:
            candidate = network - np.linalg.solve(curvature + damping * np.eye(network.size), gradient)
            new_errors, new_cost = judge(candidate)
            if new_cost < cost:
                network, errors, cost, damping = candidate, new_errors, new_cost, damping / 3.0
                break
            damping *= 4.0
        else:
            break
        advance(1)
    return network
