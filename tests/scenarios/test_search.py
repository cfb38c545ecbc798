import numpy as np
import pytest

from socfmu.scenarios.sweeps.search import next_points


def searched(function, size, runs, seed):
    points = np.empty((0, size))
    while len(points) < runs:
        points = np.vstack([points, next_points(points, function(points), runs, (seed,))])
    assert len(points) == runs
    assert np.all((points >= 0) & (points <= 1))
    return points


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_inside_is_found_better_than_by_as_many_random_draws(seed):
    rng = np.random.default_rng(seed)
    peak = rng.uniform(0.2, 0.8, 5)

    def height(points):
        return np.exp(-((points - peak) ** 2).sum(axis=1) / 0.2)

    drawn = height(rng.random((8000, 5))).reshape(100, 80).max(axis=1)
    assert height(searched(height, 5, 80, seed)).max() > np.quantile(drawn, 0.95)


def test_the_worst_corner_is_found_also_where_they_are_too_many_to_try():
    slopes = np.random.default_rng(0).uniform(-1, 1, 8)

    def error(points):
        return np.abs((points - 0.5) @ slopes)

    assert error(searched(error, 8, 80, 0)).max() > 0.9 * np.abs(slopes).sum() / 2


@pytest.mark.parametrize("runs", [1, 2, 7])
@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0])
def test_a_search_spends_exactly_its_runs_whatever_it_finds(runs, value):
    searched(lambda points: np.full(len(points), value), 2, runs, 0)
