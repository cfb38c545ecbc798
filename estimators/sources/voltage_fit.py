"""Fitting the first SOC of each stretch together with a plain model of the voltage.

Within a stretch, SOC is its unknown first value less the counted charge. Gauss-Newton steps fit those
and the tables of

    V = OCV(SOC) − Σ R_k(SOC, T) · term_k + what is peculiar to the stretch

Peculiar to a stretch are an offset of its voltage, a factor on its resistance, its first hysteresis, and
the polarisation that it starts with. Without labels, the fit gives SOC up to one constant. It is linear
in all but the first SOCs, and so far quicker than the fit of `fusion`'s own map.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

from ...core.documents import Floats
from ..fusion.map import ARRHENIUS_PER_K
from ..networks.features import low_pass
from .stretches import LAGS_S, LINK_STD, LOAD_TERMS, Integers, Stretches, soften

_MAX_MOVE = 0.1
#: From knot to knot the OCV's slope changes by about this share, and differs from the usual one by that.
_BEND, _SLOPE_SPREAD = 0.3, 1.0
_OCV_STEP, _TABLE_STEP, _TEMPERATURE_STEP_K, _MAX_KNOTS = 0.01, 0.15, 12.0, 8
#: The voltage's error: at least, and as a share of the overpotential.
_MIN_ERROR_V, _ERROR_SHARE = 0.002, 0.04
#: The prior of each table, in V for each unit of its term at 25 °C: a typical value, and its spread. After
#: the load's terms come the hysteresis, and the polarisation that any discharge soon builds.
_TYPICAL_V = 1e-3 * np.array([15.0, 4.0, 4.0, 2.0, 1.0, 10.0, 6.0, 8.0, 8.0, 5.0, 4.0, 0.0])
_SPREAD_V = 1e-3 * np.array([60.0, 20.0, 20.0, 10.0, 5.0, 60.0, 30.0, 30.0, 20.0, 10.0, 8.0, 15.0])
#: From one knot to the next, a table changes by about this share of its spread.
_ROUGHNESS = 0.25
#: The spreads of what is peculiar to a stretch. The last is a share of the polarisation of its earlier load.
_OFFSET_V, _RESISTANCE_STD, _HYSTERESIS_STD, _HISTORY_STD = 0.003, 0.05, 0.7, 0.6
#: A stretch's unknowns: its move along SOC, the three above, and a polarisation for each of the slow lags.
_OWN = 4 + len(LAGS_S) - 1
#: No drive leaves a cell this near to the full voltage, so a stretch that starts there has no history.
_NEAR_FULL_V = 0.06
#: The usual slope of the OCV there, in V for the whole range of SOC.
_TOP_SLOPE_V = 1.5
#: A first sample at rest counts as this many observations: it alone shows the voltage with no polarisation.
_RESTED_START = 5.0
_DRAWS = 64


def _hats(values: Floats, knots: Floats) -> tuple[Integers, Floats]:
    """Return the two knots around each value, and their weights in a linear interpolation."""
    place = np.interp(values, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(np.intp), len(knots) - 2)
    return left[:, None] + np.arange(2), np.column_stack([1.0 + left - place, place - left])


def _rows(columns: Integers, values: Floats, width: int) -> sparse.csr_array:
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(columns), width))


def _knots(values: Floats, step: float, most: int) -> Floats:
    low, high = values.min(), max(values.max(), values.min() + step / 10)
    return np.linspace(low, high, min(2 + int((high - low) / step), most))


def _differences(size: int, order: int = 1) -> Floats:
    return np.diff(np.eye(size), order, axis=0)


class _LeastSquares:
    """Normal equations in which each stretch has a few unknowns of its own, solved in linear time."""

    def __init__(self, shared: sparse.csr_array, own: sparse.csr_array) -> None:
        self._shared, self._own = shared, own
        self._factor = splu((own.T @ own).tocsc())
        self._cross = (own.T @ shared).toarray()
        self._followed = self._factor.solve(self._cross)
        self._reduced = cho_factor((shared.T @ shared).toarray() - self._cross.T @ self._followed)

    def solve(self, targets: Floats) -> tuple[Floats, Floats]:
        """Return the shared and the own unknowns that come nearest to `targets`."""
        alone = self._factor.solve(self._own.T @ targets)
        shared = cho_solve(self._reduced, self._shared.T @ targets - self._cross.T @ alone)
        return shared, alone - self._followed @ shared


def _first_guess(stretches: Stretches, known: Floats) -> Floats:
    """Return rough first SOCs, from a fit of SOC over voltage. That is linear, and has no false minimum."""
    windows, count = stretches.windows, len(known)
    rested_v = windows.voltage_v.copy()
    for first, last in zip(stretches.first, stretches.last + 1, strict=True):
        loads, change = windows.terms[first:last, :3], windows.change[first:last]
        scale = np.exp(-ARRHENIUS_PER_K * (windows.temperature_c[first:last].mean() - 25.0))
        design = np.column_stack([-loads, np.vander(change, 4)])
        # Where the load is too steady to show them, the resistances are typical ones.
        penalty = np.diag([0.1, 0.1, 0.1, 1e-9, 1e-9, 1e-9, 1e-9])
        typical = np.append(scale * (_TYPICAL_V[:3] + _TYPICAL_V[5:8]), np.zeros(4))
        moment = design.T @ rested_v[first:last] + penalty @ typical
        rested_v[first:last] += loads @ np.linalg.solve(design.T @ design + penalty, moment)[:3].clip(0.0)
    error_v = 0.005 + 0.3 * np.abs(rested_v - windows.voltage_v)
    knots = np.unique(
        np.append(np.quantile(rested_v, np.linspace(0, 1, 15)), _knots(rested_v, 0.1, 12)).round(3)
    )
    knots = knots if len(knots) > 1 else knots + np.array([0.0, 0.1])
    curve, own = (
        _rows(*_hats(rested_v, knots), len(knots)),
        _rows(windows.stretch[:, None], np.ones(len(rested_v)), count),
    )
    held = np.where(np.isnan(known), 0.1, 1e3)
    slope = np.ones(len(rested_v))
    for _ in range(3):
        root = np.sqrt(windows.weight) / np.hypot(0.005, slope * error_v)
        problem = _LeastSquares(
            sparse.vstack(
                [curve * root[:, None], _differences(len(knots)), sparse.csr_array((count, len(knots)))],
                "csr",
            ),
            sparse.vstack(
                [own * -root[:, None], sparse.csr_array((len(knots) - 1, count)), sparse.diags_array(held)],
                "csr",
            ),
        )
        soc, first_soc = problem.solve(
            np.concatenate([root * windows.change, np.diff(knots), held * np.nan_to_num(known, nan=0.5)])
        )
        slope = np.interp(rested_v, knots, np.abs(np.gradient(soc, knots)))
    return np.where(np.isnan(known), first_soc, known)


class VoltageFit:
    """The model of the voltage and the first SOCs, as they stand after each `step`."""

    def __init__(self, stretches: Stretches, known: Floats, full_v: float) -> None:
        self.stretches, self._is_known, windows = stretches, ~np.isnan(known), stretches.windows
        self.knots, self.ocv_v = np.array([0.0, 1.0]), np.zeros(2)
        self.starts_full = (stretches.under_way < 1.0) & (
            windows.voltage_v[stretches.first] > full_v - _NEAR_FULL_V
        )
        first_v, is_pinned = windows.voltage_v[stretches.first], self.starts_full & ~self._is_known
        pinned = np.where(is_pinned, 1.0 - (full_v - first_v) / _TOP_SLOPE_V, known)
        self.first_soc = self._guess = _first_guess(stretches, pinned)
        #: How far each stretch may move from its guess. The nearer a start is to the highest, the
        #: surer it is.
        self._guess_std = np.where(self._is_known, 1e-4, 0.3)
        if is_pinned.any():
            below_v = np.maximum(np.quantile(first_v[is_pinned], 0.8) - first_v[is_pinned], 0.0)
            self._guess_std[is_pinned] = 0.002 + 0.3 * below_v / _TOP_SLOPE_V
        rested = np.where(self.starts_full, 1.0, 1.0 - stretches.under_way)
        self._weight = windows.weight.copy()
        self._weight[stretches.first] = 0.1 + _RESTED_START * rested**2
        self.links = np.empty((0, 2), np.intp)
        self._scale = np.exp(-ARRHENIUS_PER_K * (windows.temperature_c - 25.0))
        self._decay = np.exp(-windows.time_s[:, None] / LAGS_S)
        #: At each window: each table's value, the overpotential, and the error's standard deviation.
        self._gains_v = np.outer(self._scale, _TYPICAL_V)
        self.drop_v = (windows.terms * self._gains_v[:, :LOAD_TERMS]).sum(axis=1)
        #: At each window: the OCV that its voltage implies, and what the fit misses of that.
        self.ocv_seen_v, self.misses_v = windows.voltage_v + self.drop_v, np.zeros(len(self.drop_v))
        self._error_v = 0.02 + 0.2 * np.abs(self.drop_v)

    @property
    def soc(self) -> Floats:
        """The SOC at each window."""
        return self.first_soc[self.stretches.windows.stretch] + self.stretches.windows.change

    def slope_v(self, soc: Floats, reach: float = _OCV_STEP) -> Floats:
        """Return the slope of the OCV around each `soc`."""
        low, high = (np.clip(soc + side, self.knots[0], self.knots[-1]) for side in (-reach, reach))
        rise_v = np.interp(high, self.knots, self.ocv_v) - np.interp(low, self.knots, self.ocv_v)
        return np.maximum(rise_v / np.maximum(high - low, 1e-6), 0.0)

    def _terms(self) -> tuple[Floats, Floats]:
        """Return the terms with the likely history of each stretch, and the volts of that history's doubt."""
        stretches, windows = self.stretches, self.stretches.windows
        soc, load = self.soc, stretches.earlier_load
        # The earlier load can have lasted only since the cell was full, or empty.
        room = np.where(load >= 0.0, soc.max() - self.first_soc, self.first_soc - soc.min()).clip(0.0)
        room[self.starts_full] = 0.0
        built_up = 1.0 - np.exp(-(room * 3600.0 / (np.abs(load) + 1e-6))[:, None] / LAGS_S)
        history = np.zeros_like(windows.terms)
        for first, values in ((1, load), (2 + len(LAGS_S), soften(load))):
            history[:, first : first + len(LAGS_S)] = (values[:, None] * built_up)[
                windows.stretch
            ] * self._decay
        side = np.where(load >= 0.0, 1.0, -1.0) * (1.0 - 2.0 * np.exp(-room / 0.03))
        hysteresis = windows.hysteresis + side[windows.stretch] * windows.first_hysteresis
        loads = (windows.terms + stretches.under_way[windows.stretch, None] * history) * self._scale[:, None]
        lag_gains_v = np.abs(self._gains_v[:, :LOAD_TERMS]).reshape(len(soc), 2, -1).sum(axis=1)[:, 2:]
        doubt = np.hypot(load[:, None] * built_up[:, 1:], np.abs(load).mean())
        doubt *= np.sqrt(stretches.under_way * ~self.starts_full)[:, None]
        # Unlike the hysteresis, that of a discharge is gone after a rest.
        relaxed = ((1.0 - stretches.under_way) * (1.0 + side))[windows.stretch] * windows.first_hysteresis
        terms = np.column_stack([loads, hysteresis, self._scale * (1.0 + hysteresis - relaxed) / 2.0])
        return terms, doubt[windows.stretch] * self._decay[:, 1:] * lag_gains_v

    def _prior(
        self, knots: Floats, socs: int, temperatures: int, step_k: float
    ) -> tuple[sparse.csr_array, Floats]:
        """Return the rows that keep the OCV smooth and the tables typical, and their targets."""
        # The OCV may bend more where it is steep, and near the ends.
        to_end = np.minimum(knots - knots[0], knots[-1] - knots)[1:-1]
        bend_v = _OCV_STEP * _BEND * (0.1 + self.slope_v(knots[1:-1], 0.02) + 0.002 / (to_end + 0.005) ** 2)
        shape = np.vstack(
            [
                np.eye(socs * temperatures) / np.sqrt(socs * temperatures),
                np.kron(_differences(socs), np.eye(temperatures)) / _ROUGHNESS,
                np.kron(np.eye(socs), _differences(temperatures))
                / (_ROUGHNESS * step_k / _TEMPERATURE_STEP_K),
            ]
        )
        tables = sparse.kron(shape, np.diag(1.0 / _SPREAD_V), "csr")
        # This hardly counts where there are data. Across a gap between logs, it says how wide the gap is.
        slopes_v = self.slope_v(knots[1:], 0.02)
        usual_v = float(np.median(slopes_v)) or 1.0
        rise_v = np.diff(knots) * _SLOPE_SPREAD * (np.maximum(slopes_v, usual_v) + 0.1)
        of_ocv = np.vstack(
            [_differences(len(knots), 2) / bend_v[:, None], _differences(len(knots)) / rise_v[:, None]]
        )
        targets = [
            np.zeros(len(to_end)),
            np.diff(knots) * usual_v / rise_v,
            tables @ np.tile(_TYPICAL_V, socs * temperatures),
        ]
        return sparse.csr_array(sparse.block_diag([sparse.csr_array(of_ocv), tables], "csr")), np.concatenate(
            targets
        )

    def _own_prior(self) -> tuple[sparse.csr_array, Floats]:
        """Return the rows that hold each stretch's own unknowns, and that join linked stretches."""
        held, targets = np.ones((len(self.first_soc), _OWN)), np.zeros((len(self.first_soc), _OWN))
        held[:, 0] = 1.0 / self._guess_std
        targets[:, 0] = held[:, 0] * (self._guess - self.first_soc)
        joins = _rows(_OWN * self.links, np.tile([-1.0, 1.0], (len(self.links), 1)) / LINK_STD, held.size)
        rows = sparse.vstack([sparse.diags_array(held.ravel()), joins], "csr")
        return sparse.csr_array(rows), np.append(targets, -self.jumps(self.links) / LINK_STD)

    def jumps(self, pairs: Integers) -> Floats:
        """Return the change of SOC from the end of one stretch of each pair to the start of the other."""
        before, after = pairs.T
        return np.asarray(self.first_soc[after] - self.first_soc[before] - self.stretches.change[before])

    def step(self) -> float:
        """Fit the voltage anew and move the stretches. Return the size of a typical move."""
        windows, soc = self.stretches.windows, self.soc
        knots = _knots(soc, _OCV_STEP, 200)
        socs = _knots(soc, _TABLE_STEP, _MAX_KNOTS)
        temperatures = _knots(windows.temperature_c, _TEMPERATURE_STEP_K, _MAX_KNOTS)
        (left, along), (below, up) = _hats(soc, socs), _hats(windows.temperature_c, temperatures)
        corners = (left[:, :, None] * len(temperatures) + below[:, None, :]).reshape(-1, 4)
        shares = (along[:, :, None] * up[:, None, :]).reshape(-1, 4)
        terms, history_v = self._terms()
        count, (ocv_columns, ocv_shares) = len(_TYPICAL_V), _hats(soc, knots)
        prior, prior_targets = self._prior(
            knots, len(socs), len(temperatures), temperatures[1] - temperatures[0]
        )
        shared = _rows(
            np.hstack(
                [
                    ocv_columns,
                    len(knots) + (corners[:, :, None] * count + np.arange(count)).reshape(len(soc), -1),
                ]
            ),
            np.hstack([ocv_shares, -(shares[:, :, None] * terms[:, None, :]).reshape(len(soc), -1)]),
            prior.shape[1],
        )
        peculiar = [
            self.slope_v(soc),
            np.full(len(soc), _OFFSET_V),
            _RESISTANCE_STD * self.drop_v,
            _HYSTERESIS_STD
            * (self._gains_v[:, -2] + self._gains_v[:, -1] / 2)
            * (~self.starts_full)[windows.stretch]
            * windows.first_hysteresis,
            *(_HISTORY_STD * history_v.T),
        ]
        own_prior, own_targets = self._own_prior()
        own = _rows(
            _OWN * windows.stretch[:, None] + np.arange(_OWN), np.column_stack(peculiar), own_prior.shape[1]
        )
        root = np.sqrt(self._weight) / self._error_v
        self._problem = _LeastSquares(
            sparse.vstack(
                [shared * root[:, None], prior, sparse.csr_array((len(own_targets), prior.shape[1]))], "csr"
            ),
            sparse.vstack(
                [own * root[:, None], sparse.csr_array((len(prior_targets), own.shape[1])), own_prior], "csr"
            ),
        )
        targets = np.concatenate([root * windows.voltage_v, prior_targets, own_targets])
        self._size = len(targets)
        unknowns, owns = self._problem.solve(targets)

        self.knots, self.ocv_v = knots, unknowns[: len(knots)]
        gains_v = np.einsum("wc,wck->wk", shares, unknowns[len(knots) :].reshape(-1, count)[corners])
        self.drop_v = (gains_v * terms)[:, :LOAD_TERMS].sum(axis=1)
        self._gains_v = gains_v * np.where(np.arange(count) == LOAD_TERMS, 1.0, self._scale[:, None])
        self.ocv_seen_v = windows.voltage_v + (gains_v * terms).sum(axis=1)
        self.misses_v = windows.voltage_v - shared @ unknowns - own @ owns
        step_s = np.where(windows.time_s > 0.0, np.diff(windows.time_s, prepend=0.0), np.inf)
        self._error_v = np.sqrt(
            _MIN_ERROR_V**2 + (_ERROR_SHARE * self.drop_v) ** 2 + low_pass(self.misses_v**2, step_s, 60.0)
        )
        self._error_v[self.stretches.first[self.starts_full]] = 2 * _MIN_ERROR_V
        moves = np.where(self._is_known, 0.0, owns[::_OWN].clip(-_MAX_MOVE, _MAX_MOVE))
        self.first_soc = self.first_soc + moves
        return float(moves.std()) if peculiar[0].any() else np.inf

    def draws(self) -> Floats:
        """Return random errors of each first SOC that the data cannot rule out, a row for each stretch."""
        rng = np.random.default_rng(0)
        return np.hstack(
            [self._problem.solve(rng.standard_normal((self._size, 8)))[1][::_OWN] for _ in range(_DRAWS // 8)]
        )
