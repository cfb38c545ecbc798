"""Fitting all tables of a Thevenin cell to the voltage of whole runs, by damped Gauss-Newton steps.

The Jacobian is never stored: a product with it is one pass forwards or backwards through each RC
pair. Conjugate gradients find each step, helped by the banded matrix that treats the tables as
constant over a pair's memory. So time and memory are linear in the rows. The networks'
Levenberg-Marquardt needs the whole Jacobian, and so cannot serve here.

V = OCV − R0 I − Σ u_j,   u_j ← a_j u_j + (1 − a_j) R_j I,   a_j = exp(−Δt / τ_j)

Resistances and time constants are fitted as logarithms, which keeps them positive. A row's weight is the
inverse of the squared error near its SOC and temperature. Outliers, rows labelled empty and the rows of
a finely sampled log count less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from ...core.documents import Floats
from ...core.progress import task
from ...vehicle.cell import Cell
from ...vehicle.recurrence import recur
from ..networks.features import low_pass
from ..runs import Run
from .hysteresis import HysteresisPath
from .prior import arrhenius, first_guess, precision
from .table_grid import TableGrid, joined

_MAX_ROWS = 400_000
_STRETCH_ROWS = 20_000
_CALM_S = 300.0
_MAX_STEPS = 12
_INNER_STEPS = 6
#: The banded matrix misjudges fine detail in the RC tables; this share of its diagonal covers that.
_ROUGHNESS = 0.003
_SETTLED = 5e-3
#: A model's errors last: about this many seconds carry the weight of one independent measurement.
_SECONDS_PER_MEASUREMENT = 30.0
#: But short logs count for this many, or the prior would drown them.
_MIN_MEASUREMENTS = 1000
_MIN_ERROR_V = 3e-4
_OUTLIER_SIGMAS = 2.5
_MIN_OCV_SLOPE_V = 0.01
_MONOTONE_SPREAD_V = 1e-4
_TYPICAL_DROP_AT_1C_V = 0.06
#: Logs that stay above this SOC show no cut-off voltage; it is then this share of the middle OCV.
_NEARLY_EMPTY = 0.15
_CUT_OFF_SHARE = 0.75
_EXTENDED_TO_C = np.array([-20.0, -10.0, 0.0, 10.0, 20.0, 30.0, 45.0])


class Response(NamedTuple):
    """A circuit's answer at each row. All but `error_v` have the tables or the pairs along axis 0."""

    error_v: Floats
    tables: Floats
    decay: Floats
    pair_v: Floats


class VoltageFit:
    """The weighted least-squares problem of a cell's unknowns; see `prior.py`."""

    def __init__(self, runs: Sequence[Run], pairs: int, hysteresis_ah: float | None = None) -> None:
        """`hysteresis_ah` is the cell's capacity if hysteresis is to be fitted too."""
        self.grid, self.pairs = TableGrid.around(runs), pairs
        self.duration_s, self.current_a, self.voltage_v, self.soc = (
            joined(runs, name) for name in ("duration_s", "current_a", "voltage_v", "soc")
        )
        # Rows weigh by their log's finest usual step, or one at 10 Hz would drown a slow discharge.
        usual_s = [np.quantile(run.duration_s[1:], 0.1) if len(run) > 1 else 1.0 for run in runs]
        self._seconds = np.repeat(np.minimum(usual_s, _SECONDS_PER_MEASUREMENT), list(map(len, runs)))
        self._starts = np.cumsum([0, *map(len, runs[:-1])])
        self.hysteresis = None
        if hysteresis_ah:
            moved_soc = -self.current_a * self.duration_s / (3600 * hysteresis_ah)
            self.hysteresis = HysteresisPath(moved_soc, self.soc, self._starts)
        order = np.argsort(self.grid.corners[:, 0], kind="stable")
        self._patches = np.split(order, np.flatnonzero(np.diff(self.grid.corners[order, 0])) + 1)

    def respond(self, unknowns: Floats) -> Response:
        """Return the circuit's voltage error and inner state at each row; each run starts rested."""
        tables = np.ascontiguousarray((self.grid.lookup @ _tables(unknowns)).T)
        resistance, time_constant = tables[2 : 2 + self.pairs], tables[2 + self.pairs : 2 + 2 * self.pairs]
        decay = np.exp(-self.duration_s / time_constant)
        push = (1 - decay) * resistance * self.current_a
        decay[:, self._starts] = 0.0
        pair_v = np.array([recur(0.0, *pair)[1:] for pair in zip(decay, push, strict=True)])
        error_v = tables[0] - tables[1] * self.current_a - pair_v.sum(axis=0) - self.voltage_v
        if self.hysteresis:
            error_v += tables[-2] * self.hysteresis.states(tables[-1])
        return Response(error_v, tables, decay, pair_v)

    def curvature(self, sensitivity: Floats) -> sparse.coo_array:
        """Return the Gauss-Newton matrix of rows that each feel only the breakpoints around them."""
        count = sensitivity.shape[1]
        blocks = []
        for rows in self._patches:
            jacobian = (self.grid.weights[rows, :, None] * sensitivity[rows, None, :]).reshape(len(rows), -1)
            blocks.append(jacobian.T @ jacobian)
        corners = self.grid.corners[[rows[0] for rows in self._patches]]
        index = (corners[:, :, None] * count + np.arange(count)).reshape(len(corners), -1)
        at = [a.ravel() for a in np.broadcast_arrays(index[:, :, None], index[:, None, :])]
        return sparse.coo_array((np.ravel(blocks), tuple(at)), shape=(self.grid.size * count,) * 2)

    def weigh(self, error_v: Floats) -> Floats:
        """Return each row's weight: low where the circuit fits badly, and lower for an outlier."""
        # Labels are clipped at empty, where they stop saying how much charge is left.
        trust = np.where(self.soc > 0.0, 1.0, 0.01)
        size_v = np.abs(error_v)
        spread_v = self.grid.lookup @ self.grid.local_mean(size_v, trust, size_v.mean())
        spread_v = np.hypot(1.25 * spread_v, _MIN_ERROR_V)
        huber = 1 / np.maximum(size_v / (_OUTLIER_SIGMAS * spread_v), 1.0)
        measurement_s = min(self._seconds.sum() / _MIN_MEASUREMENTS, _SECONDS_PER_MEASUREMENT)
        return trust * huber * np.minimum(self._seconds / measurement_s, 1.0) / spread_v**2


class Jacobian:
    """The derivative of each row's voltage by the ravelled unknowns."""

    def __init__(self, fit: VoltageFit, unknowns: Floats, response: Response) -> None:
        _, tables, self._decay, pair_v = response
        resistance, time_constant = tables[2 : 2 + fit.pairs], tables[2 + fit.pairs : 2 + 2 * fit.pairs]
        self._lookup, self._pairs = fit.grid.lookup, fit.pairs
        self._chain = np.column_stack([np.ones(len(unknowns)), np.exp(unknowns[:, 1:])])
        self._tables = tables
        # What a unit more of each table adds at a row: to the voltage itself, or to a pair's.
        self._direct = -np.vstack(
            [
                np.full_like(fit.current_a, -1.0),
                fit.current_a,
                (1 - self._decay) * fit.current_a * (fit.duration_s > 0),
                (pair_v - resistance * fit.current_a) * fit.duration_s / time_constant**2,
            ]
        )
        if path := fit.hysteresis:
            half_gap_v, span = tables[-2:]
            self._direct = np.vstack([self._direct, path.states(span), half_gap_v * path.slopes(span) / span])
        # The tables from this one on act on the voltage at once, as the first two do.
        self._end = 2 + 2 * fit.pairs

    def _filtered(self, pair: int, push: Floats) -> Floats:
        return recur(0.0, self._decay[pair], push)[1:]

    def times(self, change: Floats) -> Floats:
        """Return the change of each row's voltage."""
        direct = self._direct * (self._lookup @ (change.reshape(self._chain.shape) * self._chain)).T
        pushes = direct[2 : 2 + self._pairs] + direct[2 + self._pairs : self._end]
        at_once = sum(direct[self._end :], direct[0] + direct[1])
        return at_once + sum(self._filtered(*pair) for pair in enumerate(pushes))

    def transposed_times(self, pull: Floats) -> Floats:
        """Return the gradient of the sum of `pull` times each row's voltage."""
        adjoints = [recur(pull[-1], kept[:0:-1], pull[-2::-1])[::-1] for kept in self._decay]
        direct = self._direct * np.array(
            [pull, pull, *adjoints, *adjoints, *[pull] * len(self._direct[self._end :])]
        )
        return np.ravel(self._lookup.T @ direct.T * self._chain)

    def local(self) -> Floats:
        """Return the change of each row's voltage if one whole column of the unknowns rose by 1."""
        direct = self._direct * self._tables
        filtered = [self._filtered(k % self._pairs, push) for k, push in enumerate(direct[2 : self._end])]
        return np.column_stack([self._direct[0], direct[1], *filtered, *direct[self._end :]])


def _tables(unknowns: Floats) -> Floats:
    return np.column_stack([unknowns[:, 0], np.exp(unknowns[:, 1:])])


def _lower_band(matrices: Sequence[sparse.coo_array]) -> Floats:
    """Return the sum of symmetric `matrices` in LAPACK's lower band storage."""
    row, column, value = (
        np.concatenate([getattr(m, part) for m in matrices]) for part in ("row", "col", "data")
    )
    size, depth = matrices[0].shape[0], row - column
    lower = depth >= 0
    band = np.bincount((depth * size + column)[lower], value[lower], (depth.max() + 1) * size)
    return np.asarray(band, float).reshape(-1, size)


def _start(fit: VoltageFit, capacity_ah: float) -> Floats:
    """Return the first guess, with R0 from the voltage's answer to steps of the current."""
    within_runs = fit.duration_s[1:] > 0
    typical = fit.grid.lookup @ np.tile(arrhenius(fit.grid.temperature_c, 25.0), fit.grid.soc.size)
    step_c = np.diff(fit.current_a)[within_runs] / capacity_ah
    step_v = (np.diff(fit.voltage_v) / typical[1:])[within_runs]
    # A tenth of a 1 C step speaks for a typical cell, in case the current never changes.
    drop_v = (0.01 * _TYPICAL_DROP_AT_1C_V - step_v @ step_c) / (0.01 + step_c @ step_c)
    resistance_ohm = max(drop_v, 0.02 * _TYPICAL_DROP_AT_1C_V) / capacity_ah
    unknowns = first_guess(fit.grid, 0.0, resistance_ohm, fit.pairs, bool(fit.hysteresis))
    unknowns[:, 0] -= np.median(fit.respond(unknowns).error_v)
    return unknowns


def _solve(fit: VoltageFit, guess: Floats) -> Floats:
    """Return the most probable unknowns, with an OCV that rises with SOC."""
    grid, count = fit.grid, guess.shape[1]
    prior = precision(grid, fit.pairs, bool(fit.hysteresis))
    ocv_only = sparse.kron(sparse.eye_array(grid.temperature_c.size), np.eye(1, count))
    rise = sparse.csr_array(sparse.kron(np.diff(np.eye(grid.soc.size), axis=0), ocv_only, format="csr"))
    min_rise = np.repeat(np.diff(grid.soc), grid.temperature_c.size) * _MIN_OCV_SLOPE_V

    def shortfall(unknowns: Floats) -> Floats:
        return np.minimum(rise @ unknowns.ravel() - min_rise, 0.0) / _MONOTONE_SPREAD_V

    def cost(unknowns: Floats, response: Response, weights: Floats) -> float:
        away = (unknowns - guess).ravel()
        return weights @ response.error_v**2 + away @ (prior @ away) + np.sum(shortfall(unknowns) ** 2)

    def direction(unknowns: Floats, response: Response, weights: Floats, damping: float) -> Floats:
        jacobian, short = Jacobian(fit, unknowns, response), shortfall(unknowns)
        local = fit.curvature(jacobian.local() * np.sqrt(weights)[:, None])
        nonlinear = local.diagonal() * (np.arange(guess.size) % count > 0)
        held = rise[short < 0] / _MONOTONE_SPREAD_V
        stiffness = prior + held.T @ held + sparse.diags_array(damping * nonlinear)
        gradient = (
            jacobian.transposed_times(weights * response.error_v)
            + prior @ (unknowns - guess).ravel()
            + rise.T @ short / _MONOTONE_SPREAD_V
        )
        band = _lower_band([local, stiffness.tocoo()])
        band[0] += _ROUGHNESS * nonlinear
        factor = (cholesky_banded(band, lower=True), True)
        exact = LinearOperator(
            prior.shape,
            lambda v: jacobian.transposed_times(weights * jacobian.times(v)) + stiffness @ v,
            dtype=float,
        )
        rough = LinearOperator(prior.shape, lambda v: cho_solve_banded(factor, v), dtype=float)
        return cg(exact, -gradient, M=rough, maxiter=_INNER_STEPS)[0].reshape(guess.shape)

    unknowns, response, damping = guess, fit.respond(guess), 1e-2
    with task("Identifying the cell", _MAX_STEPS) as advance:
        for done in range(_MAX_STEPS):
            weights = fit.weigh(response.error_v)
            if fit.hysteresis and done >= 2:  # Before that, the OCV's error would decide.
                fit.hysteresis.fit_initial(
                    response.tables[-1], response.tables[-2], response.error_v, weights
                )
                response = fit.respond(unknowns)
            before = cost(unknowns, response, weights)
            step = direction(unknowns, response, weights, damping)
            step[:, 1:] = np.clip(step[:, 1:], -1.0, 1.0)
            for share in 0.5 ** np.arange(8):
                trial = unknowns + share * step
                answer = fit.respond(trial)
                after = cost(trial, answer, weights)
                if after < before:
                    unknowns, response = trial, answer
                    break
            damping = damping / 4 if share == 1 else damping * 3
            advance(1)
            if share == 1 and not before - after > _SETTLED * before:
                break
    return unknowns


def _extended(temperature_c: Floats, tables: Floats, pairs: int) -> tuple[Floats, Floats]:
    """Return the axis and the tables with typical resistances at temperatures that were not visited."""
    beyond = (temperature_c[0] - 3 > _EXTENDED_TO_C) | (temperature_c[-1] + 3 < _EXTENDED_TO_C)
    axis = np.sort(np.concatenate([temperature_c, _EXTENDED_TO_C[beyond]]))
    nearest = np.abs(axis[:, None] - temperature_c).argmin(axis=1)
    tables = tables[:, nearest]
    tables[1 : 2 + pairs] *= arrhenius(axis, temperature_c[nearest])[:, None]
    return axis, tables


def _voltage_limits(fit: VoltageFit, ocv_v: Floats) -> tuple[float, float]:
    """Return the extreme voltages seen, widened where they would keep a car from using all the charge."""
    glitches = min(2, len(fit.soc) // 1000)
    lowest_v, highest_v = np.sort(fit.voltage_v)[[glitches, -1 - glitches]]
    lowest_v = min(lowest_v, ocv_v[:, 0].max())
    if fit.soc.min() > _NEARLY_EMPTY:
        lowest_v = min(lowest_v, _CUT_OFF_SHARE * np.median(ocv_v))
    return max(round(lowest_v, 3), 0.001), round(max(highest_v, ocv_v.max()) + 5e-4, 3)


def fit_cell(
    runs: Sequence[Run],
    capacity_ah: float,
    pairs: int,
    has_temperature: bool = True,
    hysteresis: bool = False,
) -> Cell:
    """Return the cell that best explains the voltage of labelled runs, its fastest pair first.

    Args:
        runs: One cell's logs.
        capacity_ah: Its capacity, in Ah.
        pairs: The number of RC pairs.
        has_temperature: Whether temperature was logged. If so, the tables are extended to -20 to 45 °C.
        hysteresis: Whether the cell gets hysteresis.
    """
    fit = VoltageFit(runs, pairs, capacity_ah if hysteresis else None)
    grid = fit.grid
    tables = grid.unflatten(_tables(_solve(fit, _start(fit, capacity_ah))))
    min_rise = _MIN_OCV_SLOPE_V * grid.soc
    tables[0] = np.maximum.accumulate(np.maximum(tables[0], 0.01) - min_rise, axis=1) + min_rise
    order = np.argsort(np.log(tables[2 + pairs : 2 + 2 * pairs]).mean(axis=(1, 2)))
    tables = tables[[0, 1, *(2 + order), *(2 + pairs + order), *range(2 + 2 * pairs, len(tables))]]
    temperature_c = grid.temperature_c
    if has_temperature:
        temperature_c, tables = _extended(temperature_c, tables, pairs)
    lowest_v, highest_v = _voltage_limits(fit, tables[0])
    cell = Cell(
        capacity_ah=capacity_ah,
        soc=grid.soc,
        temperature_c=temperature_c,
        ocv_v=tables[0],
        r0_ohm=tables[1],
        rc_resistance_ohm=tables[2 : 2 + pairs],
        rc_time_constant_s=tables[2 + pairs : 2 + 2 * pairs],
        min_voltage_v=lowest_v,
        max_voltage_v=highest_v,
    )
    if not hysteresis:
        return cell
    half_gap_v, span = np.minimum(tables[-2], tables[0] / 4), np.clip(tables[-1].mean(), 1e-4, 1.0)
    return Cell.model_validate(dict(cell) | {"hysteresis_v": half_gap_v, "hysteresis_soc": float(span)})


def manageable(runs: Sequence[Run]) -> Sequence[Run]:
    """Return `runs`, or evenly spread stretches of them where they hold more rows than a fit needs."""
    share = _MAX_ROWS / sum(map(len, runs))
    if share >= 1:
        return runs
    stretches = []
    for run in runs:
        # Cut where the cell has been calmest, as each stretch is taken to start rested.
        load = low_pass(np.abs(run.current_a), run.duration_s, _CALM_S)
        edges = range(_STRETCH_ROWS, len(run) - _STRETCH_ROWS, _STRETCH_ROWS)
        cuts = [edge + int(load[edge : edge + _STRETCH_ROWS // 2].argmin()) for edge in edges]
        stretches += [run.window(*ends) for ends in zip([0, *cuts], [*cuts, len(run)], strict=True)]
    # Steps of the golden ratio fall in with no period of a test plan.
    order = np.argsort(np.arange(len(stretches)) * 0.6180339887 % 1)
    return [stretches[k] for k in sorted(order[: max(round(share * len(stretches)), 1)])]
