"""How a battery's voltage and temperature answer to its current."""

from collections.abc import Iterator

import numpy as np

from ...core.documents import Floats

#: Two instruments that are polled in turn may be this many rows apart.
_MAX_LAG = 3
#: A correlation from fewer steps than this may be chance, unless it is that of the rows as they stand.
_MIN_STEPS = 24
_BLOCK_ROWS = 8192
_HEAT_POINTS = 200


def tamed(values: Floats) -> Floats:
    """Return a column with its blanks and its few wild values interpolated, so that neither sways a fit."""
    some = values[:: 1 + len(values) // 2000]
    if not (some := some[~np.isnan(some)]).size:
        return np.nan_to_num(values)
    low, high = np.quantile(some, [0.03, 0.97])
    reach = 3 * (high - low) or np.inf
    known = np.flatnonzero((values >= low - reach) & (values <= high + reach))
    return np.interp(np.arange(len(values)), known, values[known]) if known.size < len(values) else values


def _by_lag(current: Floats, voltage: Floats, most: int) -> Floats:
    """Return the correlation of the two signals' steps, for each lag of up to `most` rows either way."""
    ii = vv = 0.0
    iv = np.zeros(2 * most + 1)
    for at in range(0, len(current) - 1, _BLOCK_ROWS):  # In blocks that stay in the processor's cache.
        di, dv = (np.diff(values[at : at + _BLOCK_ROWS + 1]) for values in (current, voltage))
        padded = np.concatenate([np.zeros(most), dv, np.zeros(most)]) if most else dv
        ii, vv = ii + np.dot(di, di), vv + np.dot(dv, dv)
        iv += [np.dot(di, padded[lag : lag + len(di)]) for lag in range(len(iv))]
    return iv / np.sqrt(ii * vv) if ii * vv > 0 else iv


def step_fits(current: Floats, voltage: Floats) -> Iterator[tuple[float, Floats]]:
    """Yield the correlation of the steps in current and voltage, from row to row and over ever longer spans.

    A smooth current at a high rate shows only over a longer span. There, what chance may give is taken off.
    Each comes with the current at that span.
    """
    [at_once] = _by_lag(current, voltage, 0)
    lagged = max(_by_lag(current, voltage, _MAX_LAG), key=abs) if abs(at_once) < 1 / 1.3 else at_once
    # The voltage also falls just before a discharge ends, so a lag needs many steps and a close fit.
    bar = 0.6 if abs(at_once) < 0.3 else max(0.85, 1.3 * abs(at_once))
    has_lag = abs(lagged) > bar and len(current) > _MIN_STEPS
    is_late = has_lag and np.abs(np.diff(current)).sum() > 2.5 * np.ptp(current)
    yield float(lagged if is_late else at_once), current
    while len(current) > 4 * _MIN_STEPS:
        current, voltage = (v[: len(v) // 4 * 4].reshape(-1, 4).mean(axis=1) for v in (current, voltage))
        fit, by_chance = _correlation(np.diff(current), np.diff(voltage)), 1.5 / np.sqrt(len(current))
        yield float(np.sign(fit) * max(abs(fit) - by_chance, 0)), current


def _correlation(first: Floats, other: Floats) -> float:
    first, other = first - first.mean(), other - other.mean()
    squares = np.sum(first**2) * np.sum(other**2)
    return float(np.sum(first * other) / np.sqrt(squares)) if squares > 1e-40 else 0.0


def answer(current: Floats, voltage: Floats) -> float:
    """Return how closely a voltage follows a current of either sign as a battery's does, from 0 to 1."""
    # The voltage across a shunt or a motor follows it too, but has no level of its own.
    if len(current) < 8 or np.ptp(voltage) > np.median(np.abs(voltage)):
        return 0.0
    return max(abs(fit) for fit, _ in step_fits(current, voltage))


def warming(time: Floats, current: Floats, temperature: Floats) -> float:
    """Return how closely a temperature follows the heat of a current, from 0 to 1, at any time constant."""
    steps = np.clip(np.nan_to_num(np.diff(time, prepend=time[0])), 0, None)
    elapsed, heat = np.cumsum(steps), np.cumsum(current**2 * steps)
    grid = np.linspace(0, elapsed[-1], _HEAT_POINTS + 1)
    power, measured = np.diff(np.interp(grid, elapsed, heat)), np.interp(grid[1:], elapsed, temperature)
    if np.ptp(measured) < 0.3 or len(time) < _MIN_STEPS:
        return 0.0
    kernels = (np.exp(-np.arange(_HEAT_POINTS) / points) for points in (1, 3, 10, 30, 100, 1000))
    return max(0, *(_correlation(np.convolve(power, kernel)[:_HEAT_POINTS], measured) for kernel in kernels))
