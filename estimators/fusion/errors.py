"""How wrong the voltage map is: on data left out of its fit, and where it had no data."""

import numpy as np

from ...core.documents import Floats
from ..networks.features import low_pass
from .map import CHARGING, IDLE_ACTIVITY, LAG_4_S, LAG_600_S, LAGGED, LAGS, TERMS, activity, soften
from .regression import Grid, Tables
from .windows import LEVEL_KNEE, SOFT_KNEE, Windows

#: Errors slower than this are the slow ones.
SLOW_S = 60.0
#: The errors are averaged over this much SOC.
_WIDTH = 0.05
#: The sustained loads between which the map's uncertainty is taken.
_LIGHT_LOAD, _HEAVY_LOAD = 0.1, 0.8
#: How much of each resistance's uncertainty shows in a short pulse, and the most that this counts for.
_MAX_PULSE_ERROR_V = 0.005
_IN_A_PULSE = 0.6 * np.concatenate([[1.0, 1.0], np.tile([1.0, 0.5, 0.0, 0.0, 0.0], 3)])


def relative_error(windows: Windows, errors_v: Floats, drop_v: Floats) -> float:
    """Return the typical error as a share of the overpotential `drop_v`. A median ignores outliers."""
    size_v = np.abs(drop_v) + 1e-6
    weights = windows.weight * size_v + 1e-30
    median = np.quantile(np.abs(errors_v) / size_v, 0.5, weights=weights, method="inverted_cdf")
    return min(1.5 * float(median), 1.0)


def error_by_activity(
    windows: Windows, grid: Grid, errors_v: Floats, slow_v: Floats, usual_load: float
) -> Floats:
    """Return the map's `error_at_rest` and `error_by_activity`. `slow_v` is its column of slow errors."""
    entries, shares = grid.corners(windows)
    local_v = (shares * slow_v.T.ravel()[entries]).sum(axis=1) + 1e-9
    squares = np.minimum((low_pass(errors_v, windows.step_s, SLOW_S) / local_v) ** 2, 3.0**2)
    active = np.minimum(activity(windows.terms[:, LAGGED:], usual_load), 3.0**2)
    squares /= np.average(squares, weights=windows.weight + 1e-30) + 1e-30
    # Without rests in the logs, half of the error is taken to stay at rest.
    rested = np.where(active < 0.25, windows.weight, 0.0)
    at_rest = np.clip((rested @ squares + 10.0) / (rested.sum() + 20.0), 0.1, 1.0)
    return np.array([at_rest, (1.0 - at_rest) / max(np.average(active, weights=windows.weight + 1e-30), 1.0)])


def error_columns(windows: Windows, grid: Grid, errors_v: Floats, departures: list[Tables]) -> list[Floats]:
    """Return the map's columns from `FAST_ERROR` on, each over temperature and SOC.

    Args:
        windows: The training data.
        grid: The knots of the tables.
        errors_v: Each window's error in a fit that left it out, in V.
        departures: Random departures from the fitted tables that the data cannot rule out.
    """
    entries, shares = grid.corners(windows)
    # Knots are close together at the ends, where the errors change fast.
    width = np.minimum(_WIDTH, np.gradient(grid.soc))
    kernel = np.exp(-0.5 * ((grid.soc[:, None] - grid.soc) / width[:, None]) ** 2)

    def nearby_sum(values: Floats) -> Floats:
        weighted = shares * (windows.weight * values)[:, None]
        sums = np.bincount(entries.ravel(), weighted.ravel(), grid.soc.size * grid.temperature_c.size)
        return np.asarray(kernel @ sums.reshape(grid.soc.size, -1)).T

    def nearby_mean(values: Floats, counts: Floats) -> Floats:
        """Where windows are few, the mean leans on that of the same SOC at all temperatures."""
        sums = nearby_sum(values)
        by_soc = (sums.sum(axis=0) + sums.sum() / (counts.sum() + 1e-9)) / (counts.sum(axis=0) + 1.0)
        return np.asarray((sums + by_soc) / (counts + 1.0))

    slow_v, counts = low_pass(errors_v, windows.step_s, SLOW_S), nearby_sum(np.ones_like(errors_v))
    activity = nearby_sum(windows.terms[:, LAGGED + LAG_4_S] ** 2 + IDLE_ACTIVITY)
    usual = np.dstack([nearby_mean(term, counts) for term in windows.terms.T])
    values = np.array([one.values for one in departures]).swapaxes(1, 2)
    ocv_v = np.array([np.interp(grid.soc, grid.ocv_soc, one.ocv_v) for one in departures])[:, None]
    in_usual_use_v = ocv_v + values[..., TERMS] + (values[..., :TERMS] * usual).sum(axis=-1)
    load_change = _settled(_HEAVY_LOAD) - _settled(_LIGHT_LOAD)
    by_sustained_load_v = values[..., :CHARGING] @ load_change
    # Logs with few changes of load show a small fast error, however wrong the fast resistances are.
    by_pulse_v = values[..., :CHARGING] @ (_IN_A_PULSE * load_change)
    pulse_variance = np.minimum(np.mean(by_pulse_v**2, axis=0), _MAX_PULSE_ERROR_V**2)
    return [
        np.sqrt(nearby_mean((errors_v - slow_v) ** 2, activity) + pulse_variance),
        np.sqrt(nearby_mean(slow_v**2, counts)),
        usual[..., LAGGED + LAG_600_S],
        *(np.sqrt(np.mean(draws_v**2, axis=0)) for draws_v in (in_usual_use_v, by_sustained_load_v)),
    ]


def _settled(load: float) -> Floats:
    """Return the terms of the resistances under a load that has lasted."""
    soft = soften(load, SOFT_KNEE)
    return np.concatenate([[load, soft], np.repeat([load, soft, soften(load, LEVEL_KNEE)], LAGS)])
