"""Penalised least squares for the tables of the voltage map.

Resistances and the hysteresis are fitted as logarithms. That keeps their sign, and lets the priors speak
of ratios, which hold for any size and chemistry of cell. Unknowns are sorted by SOC, so that every
matrix is banded: it is stored as LAPACK's lower band.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.documents import Floats
from .map import ARRHENIUS_PER_K, CHARGING, HYSTERESIS, LAGS, TERMS, interval
from .windows import LEVEL_KNEE, SOFT_KNEE, Windows

if TYPE_CHECKING:
    from scipy.sparse import spmatrix

Integers = NDArray[np.intp]

#: Each term has a table, and a last one holds what temperature adds to the open-circuit voltage.
TABLES = TERMS + 1
_RESISTANCES = np.arange(TABLES) < CHARGING
_LOGARITHMS = _RESISTANCES | (np.arange(TABLES) == HYSTERESIS)
#: Each resistance is linear in the load, softened or levelled. A cell may lack one shape altogether.
_SHAPES = np.concatenate([[0, 1], np.repeat([0, 1, 2], LAGS), np.full(TABLES - CHARGING, -1)])

# The prior: a typical cell, and how far a real one departs from it. Chosen on the measured cells.
#: The volts of each resistance at 25 °C, for each C-rate at a light load.
_TYPICAL_V = 1e-3 * np.concatenate(
    [
        [15.0, 6.0 * SOFT_KNEE],
        [4.0, 5.6, 4.0, 1.2, 0.8],
        np.array([2.4, 3.2, 2.4, 0.8, 0.4]) * SOFT_KNEE,
        np.array([3.2, 4.8, 6.4, 6.4, 6.4]) * LEVEL_KNEE,
    ]
)
_TYPICAL_HYSTERESIS_V = 0.004
#: Discharges alone do not show the hysteresis, and would use it to mend other errors. Where the logs do
#: not show it, it has only this share of its spreads.
_UNSEEN_HYSTERESIS = 0.15
_MIN_OCV_SLOPE_V = 0.005
#: Over 16 points of SOC, the OCV's slope changes by about this many times itself.
_OCV_BEND = 1.5


class _Spread(NamedTuple):
    """Standard deviations of the tables. The first four are of logarithms."""

    all_resistances: float
    each_shape: float
    each_resistance: float
    hysteresis: float
    #: A factor on `_LINEAR_V`.
    linear: float
    ocv_v: float


_OVERALL = _Spread(2.0, 0.9, 1.0, 1.0, 1.0, 0.002)
_FROM_KNOT_TO_KNOT = _Spread(0.25, 0.09, 0.1, 0.25, 0.3, 0.001)
_EACH_KELVIN = _Spread(0.008, 0.015, 0.017, 0.02, 0.03, 0.0005)
#: The spreads of the terms that may have either sign: CHARGING, ASYMMETRY, HEATING, FADE and FADE_LOAD.
_LINEAR_V = np.array([0.02, 0.0002, 0.0002, 0.05, 0.125])


class Tables(NamedTuple):
    """The open-circuit voltage at each of its knots, and `TABLES` values for each SOC and temperature."""

    ocv_v: Floats
    values: Floats


@dataclass(frozen=True)
class Grid:
    """The knots of the tables."""

    ocv_soc: Floats
    soc: Floats
    temperature_c: Floats

    def corners(self, windows: Windows) -> tuple[Integers, Floats]:
        """Return the four entries around each window, as indices by SOC first, and their weights."""
        left, along = interval(self.soc, windows.soc)
        below, up = interval(self.temperature_c, windows.temperature_c)
        count = len(self.temperature_c)
        entries = np.column_stack([s * count + t for s in (left, left + 1) for t in (below, below + 1)])
        return entries, np.column_stack([s * t for s in (1 - along, along) for t in (1 - up, up)])


class Regression:
    """The fit of one set of windows on one grid."""

    def __init__(self, windows: Windows, grid: Grid, smoothing: float, shows_hysteresis: bool) -> None:
        self._windows, self._grid = windows, grid
        self._shape = (len(grid.soc), len(grid.temperature_c), TABLES)
        position = np.concatenate([grid.ocv_soc, np.repeat(grid.soc, self._shape[1] * TABLES)])
        #: Unknowns are listed with the OCV first. `_order` sorts them by SOC, and `_place` undoes that.
        self._order = np.argsort(position, kind="stable")
        self._place = np.argsort(self._order)
        self._knots = len(grid.ocv_soc)
        self._entries, self._shares = grid.corners(windows)
        self._left, self._along = interval(grid.ocv_soc, windows.soc)
        self._terms = np.column_stack([windows.terms, np.ones(len(windows.soc))])
        self._smoothing = smoothing
        centre, penalty = _table_prior(grid, shows_hysteresis)
        self._centre = np.concatenate([np.zeros(self._knots), centre.ravel()])[self._order]
        logarithms = np.broadcast_to(_LOGARITHMS, self._shape).ravel()
        self._is_logarithm = np.concatenate([np.zeros(self._knots, bool), logarithms])[self._order]
        self._rows = 2 * self._shape[1] * TABLES + _max_knots_between(grid) + 1
        self._table_band = self._band(penalty * smoothing, self._knots)

    def first_guess(self) -> Floats:
        """Return unknowns to start from: the prior's tables, and a flat open-circuit voltage."""
        unknowns = self._centre.copy()
        unknowns[self._place[: self._knots]] = self._windows.voltage_v.mean() + 0.5 * (
            self._grid.ocv_soc - 0.5
        )
        return unknowns

    def tables(self, unknowns: Floats) -> Tables:
        """Return the tables that `unknowns` stand for."""
        return self._unpacked(self._values(unknowns))

    def parts(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return each window's error in V, and the volts that each of its terms adds."""
        ocv_v, values = self.tables(unknowns)
        flat = values.reshape(-1, TABLES)
        parts_v = self._terms * sum(self._shares[:, [k]] * flat[self._entries[:, k]] for k in range(4))
        rest_v = ocv_v[self._left] + self._along * np.diff(ocv_v)[self._left]
        return self._windows.voltage_v - rest_v - parts_v.sum(axis=1), parts_v

    def normal_equations(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return X'WX and X'Wy. Windows between the same knots make one dense block."""
        size = len(self._order)
        gram, moment = np.zeros((self._rows, size)), np.zeros(size)
        lower = np.tril_indices(2 + 4 * TABLES)
        for block in self._blocks(np.flatnonzero(weights)):
            spread = self._shares[block, :, None] * self._terms[block, None, :]
            along = self._along[block, None]
            design = np.hstack([1.0 - along, along, spread.reshape(len(block), -1)])
            of_tables = self._knots + self._entries[block[0], :, None] * TABLES + np.arange(TABLES)
            place = self._place[np.concatenate([self._left[block[0]] + np.arange(2), of_tables.ravel()])]
            weighted = design.T * weights[block]
            one, other = place[lower[0]], place[lower[1]]
            gram[np.abs(one - other), np.minimum(one, other)] += (weighted @ design)[lower]
            moment[place] += weighted @ self._windows.voltage_v[block]
        return gram, moment

    def solve(self, gram: Floats, moment: Floats, unknowns: Floats, steps: int) -> Floats:
        """Return `unknowns` after some Gauss-Newton steps towards the most probable tables."""
        from scipy.linalg import solveh_banded

        for _ in range(steps):
            ocv_band, ocv_moment = self._ocv_prior(unknowns)
            penalty = self._table_band + ocv_band
            downhill = self._slopes(unknowns) * (moment - _product(gram, self._values(unknowns)))
            downhill += ocv_moment - _product(penalty, unknowns - self._centre)
            step = solveh_banded(self._curvature(gram, unknowns) + penalty, downhill, lower=True)
            # The step in a value, and not in its logarithm, is the one that the data asked for.
            growth = np.where(step > 0.0, np.log1p(np.maximum(step, 0.0)), np.maximum(step, -1.0))
            unknowns = unknowns + np.where(self._is_logarithm, growth, step)
        return unknowns

    def departures(self, gram: Floats, unknowns: Floats, count: int) -> list[Tables]:
        """Return random departures from the fitted tables that the data cannot rule out (Laplace)."""
        from scipy.linalg import cholesky_banded
        from scipy.linalg.lapack import dtbtrs

        precision = self._curvature(gram, unknowns) + self._table_band + self._ocv_prior(unknowns)[0]
        noise = np.random.default_rng(0).standard_normal((len(unknowns), count))
        draws = dtbtrs(cholesky_banded(precision, lower=True), noise, uplo="L", trans="T")[0]
        return [self._unpacked(self._slopes(unknowns) * draw) for draw in draws.T]

    def _slopes(self, unknowns: Floats) -> Floats:
        return np.where(self._is_logarithm, self._values(unknowns), 1.0)

    def _curvature(self, gram: Floats, unknowns: Floats) -> Floats:
        slopes = self._slopes(unknowns)
        shifted = np.lib.stride_tricks.sliding_window_view(np.pad(slopes, (0, self._rows - 1)), len(slopes))
        return np.asarray(gram * slopes * shifted)

    def _unpacked(self, values: Floats) -> Tables:
        listed = values[self._place]
        return Tables(listed[: self._knots], listed[self._knots :].reshape(self._shape))

    def _values(self, unknowns: Floats) -> Floats:
        return np.where(self._is_logarithm, -np.exp(np.minimum(unknowns, 10.0)), unknowns)

    def _blocks(self, chosen: Integers) -> Iterator[Integers]:
        keys = self._left[chosen] * len(self._order) + self._entries[chosen, 0]
        order = np.argsort(keys, kind="stable")
        if len(order):
            yield from np.split(chosen[order], np.flatnonzero(np.diff(keys[order])) + 1)

    def _band(self, matrix: "spmatrix", first: int) -> Floats:
        """Return the band of a matrix over the unknowns from `first` on."""
        entries = matrix.tocoo()
        row, column = self._place[entries.row + first], self._place[entries.col + first]
        band, lower = np.zeros((self._rows, len(self._order))), row >= column
        band[(row - column)[lower], column[lower]] = entries.data[lower]
        return band

    def _ocv_prior(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return a penalty that keeps the OCV rising, and lets it bend where it is steep or near an end."""
        from scipy.sparse import coo_matrix

        soc = self._grid.ocv_soc
        slope = np.diff(np.eye(len(soc)), axis=0) / np.diff(soc)[:, None]
        slope_v = slope @ unknowns[self._place[: self._knots]]
        to_edge = np.minimum(soc - soc[0], soc[-1] - soc)[1:-1]
        steep_v = np.abs(slope_v[1:] + slope_v[:-1]) / 2.0 + 0.1 + 0.002 / (to_edge + 0.005) ** 2
        bend = np.diff(slope, axis=0) / (_OCV_BEND * steep_v * np.sqrt((soc[2:] - soc[:-2]) / 0.16))[:, None]
        held = (slope_v < 1.001 * _MIN_OCV_SLOPE_V) / _MIN_OCV_SLOPE_V**2
        matrix = self._smoothing * bend.T @ bend + slope.T * (held + 1e-6) @ slope
        moment = np.zeros(len(self._order))
        moment[self._place[: self._knots]] = slope.T @ held * _MIN_OCV_SLOPE_V
        return self._band(coo_matrix(matrix), 0), moment


def _max_knots_between(grid: Grid) -> int:
    """Return how many knots of the OCV can lie among the unknowns that one equation joins."""
    return int(np.diff(np.searchsorted(grid.ocv_soc, grid.soc)).max()) + 4


def _product(band: Floats, vector: Floats) -> Floats:
    from scipy.linalg.blas import dsbmv

    return np.asarray(dsbmv(len(band) - 1, 1.0, band, vector, lower=1))


def _table_prior(grid: Grid, shows_hysteresis: bool) -> tuple[Floats, "spmatrix"]:
    """Return the tables of a typical cell, and the precision of a cell's departure from them."""
    from scipy import sparse

    socs, temperatures = len(grid.soc), len(grid.temperature_c)
    centre = np.zeros((socs, temperatures, TABLES))
    centre[..., :CHARGING] = np.log(_TYPICAL_V) - ARRHENIUS_PER_K * (grid.temperature_c[:, None] - 25.0)
    centre[..., HYSTERESIS] = np.log(_TYPICAL_HYSTERESIS_V)

    def precision(spread: _Spread) -> Floats:
        hysteresis = spread.hysteresis * (1.0 if shows_hysteresis else _UNSEEN_HYSTERESIS)
        stds = np.where(_RESISTANCES, spread.each_resistance, hysteresis)
        stds[~_LOGARITHMS] = [*(spread.linear * _LINEAR_V), spread.ocv_v]
        shared = spread.all_resistances**2 + spread.each_shape**2 * (_SHAPES[:, None] == _SHAPES)
        return np.linalg.inv(np.diag(stds**2) + shared * np.outer(_RESISTANCES, _RESISTANCES))

    def roughness(steps: Floats) -> "spmatrix":
        differences = np.diff(np.eye(len(steps) + 1), axis=0) / steps[:, None]
        return sparse.csr_matrix(differences.T @ differences)

    along, across = roughness(np.ones(socs - 1)), roughness(np.sqrt(10.0 * np.diff(grid.temperature_c)))
    each_soc, each_temperature = sparse.eye(socs) / socs, sparse.eye(temperatures) / temperatures
    parts = [
        (each_soc, each_temperature, precision(_OVERALL)),
        (along, each_temperature, precision(_FROM_KNOT_TO_KNOT)),
        (each_soc, across, precision(_EACH_KELVIN)),
        # A table has much the same shape over SOC at each temperature.
        (along, across, 4.0 * precision(_EACH_KELVIN)),
    ]
    return centre, sum(sparse.kron(sparse.kron(s, t), sparse.csr_matrix(k), "csr") for s, t, k in parts)
