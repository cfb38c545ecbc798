"""Choosing the next points of a search for a function's largest value on the unit cube.

An error is most often largest where every setting is at an end of its range, so the corners come first.
Then come points that fill the inside. The rest are chosen with a radial basis function through all values
so far, among candidates near the best point.
"""

import itertools

import numpy as np

from ...core.documents import Floats

#: The shares of the runs that the corners may take, and that fill the inside.
_CORNER_SHARE, _INSIDE_SHARE = 0.4, 0.2
#: Each round has the same number of points on any machine, so that the results are the same.
_MIN_ROUND, _MAX_ROUNDS = 3, 40
#: The reach of the candidates around the best point, in the first round and in the last.
_FIRST_REACH, _LAST_REACH = 0.25, 0.04
#: How much a candidate's predicted value counts against its distance from known points, in turn.
_GREEDS = (1.0, 0.8, 0.5)
_CANDIDATES, _MAX_FITTED = 1000, 300


def next_points(points: Floats, values: Floats, runs: int, seed: tuple[int, ...]) -> Floats:
    """Return the points of the next round, a row each. They follow from the arguments alone.

    Args:
        points: Those that were tried, a row each, with a column for each dimension.
        values: The function's value at each. NaN is unknown, and infinity is above all others.
        runs: How many points the whole search may try.
        seed: For all that is random.
    """
    rng, (done, size) = np.random.default_rng([*seed, len(points)]), points.shape
    if not done:
        return _first_points(size, runs, rng)
    count = min(max(_MIN_ROUND, runs // _MAX_ROUNDS), runs - done)
    if not (finite := values[np.isfinite(values)]).size:
        return rng.random((count, size))
    # Low values are cut off at their quartile, or their steep slopes would hide the shape of the peak.
    heights = np.nan_to_num(values, nan=finite.min(), posinf=finite.max() + np.ptp(finite) + 1e-9)
    heights = np.maximum(heights, np.quantile(heights, 0.25))
    best = points[heights.argmax()]
    reach = _FIRST_REACH * (_LAST_REACH / _FIRST_REACH) ** max(2 * done / runs - 1, 0.0)
    steps = (
        reach
        * rng.standard_normal((_CANDIDATES + 4 * count, size))
        * rng.uniform(0.2, 1.5, (_CANDIDATES + 4 * count, 1))
    )
    candidates = np.vstack([np.clip(best + steps, 0.0, 1.0), rng.random((_CANDIDATES // 5, size))])
    return _most_promising(candidates, points, heights, count)


def _first_points(size: int, runs: int, rng: np.random.Generator) -> Floats:
    """Return all corners or, if they are too many, pairs of opposite ones; then points inside."""
    from scipy.stats import qmc

    if 2**size <= _CORNER_SHARE * runs:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=size)))
    else:
        half = qmc.LatinHypercube(size, seed=rng).random(max(int(_CORNER_SHARE * runs / 3), 1)).round()
        corners = np.unique(np.vstack([half, 1.0 - half]), axis=0)
    inside = qmc.LatinHypercube(size, seed=rng).random(max(int(_INSIDE_SHARE * runs) - 1, 1))
    return np.vstack([np.full((1, size), 0.5), corners, inside])[:runs]


def _most_promising(candidates: Floats, points: Floats, heights: Floats, count: int) -> Floats:
    """Return `count` of the candidates: those that are predicted high, and lie apart from known points."""
    from scipy.interpolate import RBFInterpolator
    from scipy.spatial import KDTree

    near = np.argsort(np.linalg.norm(points - points[heights.argmax()], axis=1), kind="stable")[:_MAX_FITTED]
    surface = RBFInterpolator(points[near], heights[near], kernel="multiquadric", epsilon=2.0, smoothing=1e-9)
    predicted, distance = _unit(surface(candidates)), KDTree(points).query(candidates)[0]
    chosen = []
    for greed in itertools.islice(itertools.cycle(_GREEDS), count):
        merit = np.where(distance > 1e-3, greed * predicted + (1.0 - greed) * _unit(distance), -np.inf)
        chosen.append(candidates[merit.argmax()])
        distance = np.minimum(distance, np.linalg.norm(candidates - chosen[-1], axis=1))
    return np.array(chosen)


def _unit(values: Floats) -> Floats:
    return np.asarray((values - values.min()) / (np.ptp(values) or 1.0))
