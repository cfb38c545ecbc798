"""Fitting the voltage map of `fusion` to labelled runs."""

from collections.abc import Callable

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import task, track
from ..networks.features import low_pass
from ..runs import TrainingData
from .errors import SLOW_S, error_by_activity, error_columns, relative_error
from .hysteresis import Turning, find_turning, unseen_share, with_hysteresis
from .map import (
    LAG_600_S,
    LAG_3000_S,
    LAGGED,
    LOAD,
    LOAD_TERMS,
    REST_C_RATE,
    SLOW_ERROR,
    TERMS,
    TIME_CONSTANTS_S,
    VoltageMap,
)
from .polarisation import retention
from .regression import Grid, Integers, Regression
from .windows import LEVEL_KNEE, SOFT_KNEE, Windows, windows_of

_FOLDS = 4
#: Runs that differ less than this in capacity show their labels' noise, and not ageing.
_MIN_FADE_STD = 0.03
#: Steps of SOC between knots: first at each end, where a cell changes fast, and then in between.
_OCV_STEPS = ([0.002, 0.003, 0.005, 0.005, 0.005, 0.01, 0.01, 0.01], 0.02)
_TERM_STEPS = ([0.01, 0.02, 0.03, 0.05], 0.085)
_MAX_TEMPERATURES, _TEMPERATURE_STEP_K, _TEMPERATURE_MARGIN_K = 8, 10.0, 3.0
#: The error that a window is expected to have: at least, and as a share of its overpotential.
_MIN_ERROR_V, _ERROR_SHARE = 0.001, 0.025
#: The error that every window is given before the first fit.
_FIRST_ERROR_V = 0.02
#: Errors of the map are alike from run to run too, so the data count for less than their number.
_DATA_WEIGHT = 0.1


def fit_map(data: TrainingData, smoothing: float) -> VoltageMap:
    """Return the voltage map of `data`. Refuses labels that do not follow the counted charge."""
    soc_per_charge, fades = _fades(data)
    fade_std = float(fades.std())
    fades *= fade_std >= _MIN_FADE_STD
    low, high = min(run.soc.min() for run in data.runs), max(run.soc.max() for run in data.runs)
    full_soc, high = min(high, 1.0), max(high, low + 0.02)
    runs = [
        windows_of(run, data.capacity_ah, data.sample_time_s, fade, full_soc)
        for run, fade in zip(track(data.runs, "Filtering the logs"), fades, strict=True)
    ]
    windows = Windows(*map(np.concatenate, zip(*runs, strict=True)))
    grid = Grid(_knots(low, high, *_OCV_STEPS), _knots(low, high, *_TERM_STEPS), _temperatures(windows))
    with task("Fitting the voltage map", 3 + _FOLDS) as advance:
        windows = with_hysteresis(windows, Turning())
        regression = Regression(windows, grid, smoothing, unseen_share(windows) < 0.5)
        first_weights = _DATA_WEIGHT * windows.weight / _FIRST_ERROR_V**2
        unknowns, weights = _refined(regression, windows, regression.first_guess(), first_weights, 5)
        advance(1)
        errors_v, parts_v = regression.parts(unknowns)
        turning, shows_hysteresis = find_turning(windows, grid.ocv_soc, parts_v, errors_v, weights)
        windows = with_hysteresis(windows, turning)
        regression = Regression(windows, grid, smoothing, shows_hysteresis)
        unknowns, weights = _refined(regression, windows, unknowns, weights, 4)
        advance(1)
        unknowns, errors_v, gram = _cross_validated(regression, unknowns, weights, _folds(runs), advance)

    ocv_v, values = regression.tables(unknowns)
    values = values.swapaxes(0, 1)
    errors = error_columns(windows, grid, errors_v, regression.departures(gram, unknowns, 48))
    drop_v = regression.parts(unknowns)[1][:, :LOAD_TERMS].sum(axis=1)
    usual_load, slow_share = _usual_use(windows, full_soc)
    at_rest, by_activity = error_by_activity(windows, grid, errors_v, errors[SLOW_ERROR - TERMS], usual_load)
    return VoltageMap(
        temperature_c=grid.temperature_c,
        ocv_soc=grid.ocv_soc,
        ocv_v=ocv_v + np.array([np.interp(grid.ocv_soc, grid.soc, row) for row in values[..., TERMS]]),
        soc=grid.soc,
        columns=np.dstack([values[..., :TERMS], *errors]),
        soft_knee=SOFT_KNEE,
        level_knee=LEVEL_KNEE,
        hysteresis_swing=turning.swing,
        hysteresis_lag_s=TIME_CONSTANTS_S[turning.lag],
        usual_load=usual_load,
        slow_share=slow_share,
        soc_per_charge=soc_per_charge,
        soc_per_charge_std=fade_std,
        relative_error=relative_error(windows, errors_v, drop_v),
        unseen_hysteresis=unseen_share(windows),
        runs=len(runs),
        error_at_rest=at_rest,
        error_by_activity=by_activity,
        label_std=0.0,
        extra_error_v=np.zeros_like(grid.temperature_c),
        ranges=_ranges(data),
    )


def _usual_use(windows: Windows, full_soc: float) -> tuple[float, float]:
    """Return the map's `usual_load` and `slow_share`."""
    weight, lagged = windows.weight * (windows.terms[:, LOAD] > REST_C_RATE), windows.terms[:, LAGGED:]
    load = max((weight @ lagged[:, LAG_600_S] + 0.5) / (weight.sum() + 1.0), REST_C_RATE)
    since_full_s = np.maximum(full_soc - windows.soc, 0.0) * 3600.0 / load
    unbroken = load * (1.0 - retention(since_full_s)[:, LAG_3000_S])
    return load, float(np.clip(weight @ lagged[:, LAG_3000_S] / (weight @ unbroken + 1e-9), 0.0, 1.0))


def _fades(data: TrainingData) -> tuple[float, Floats]:
    """Return the SOC that a nominal capacity's charge moves, and how far each run departs from that."""
    moments = []
    for run in data.runs:
        charge = np.cumsum(run.current_a * run.duration_s) / (3600.0 * data.capacity_ah)
        charge -= charge.mean()
        moments.append((-charge @ run.soc / len(run), charge @ charge / len(run), np.ptp(run.soc)))
    moved, variance, depth = np.transpose(moments)
    if variance.sum() < 1e-8:
        return 1.0, np.zeros(len(moved))
    # Only a deep run shows its own capacity.
    deep = (depth >= 0.3) & (variance > 1e-8)
    own = moved[deep] / variance[deep]
    mean = float(own.mean() if deep.any() else moved.sum() / variance.sum())
    if not 0.1 <= mean <= 10.0:
        raise InputError(
            f"The logs' SOC falls by {mean:.3g} for each {data.capacity_ah:g} Ah discharged, where about 1 "
            "is needed. Check --capacity, --cells-parallel and the sign of the current."
        )
    fades = np.zeros(len(moved))
    fades[deep] = own - mean
    return mean, fades


def _knots(low: float, high: float, end_steps: list[float], step: float) -> Floats:
    ends = np.cumsum([0.0, *end_steps])
    ends = ends[ends < (high - low) / 3.0]
    inner = np.linspace(
        low + ends[-1], high - ends[-1], 1 + max(round((high - low - 2 * ends[-1]) / step), 1)
    )
    return np.concatenate([low + ends[:-1], inner, high - ends[-2::-1]])


def _temperatures(windows: Windows) -> Floats:
    low, high = (
        windows.temperature_c.min() - _TEMPERATURE_MARGIN_K,
        windows.temperature_c.max() + _TEMPERATURE_MARGIN_K,
    )
    return np.linspace(low, high, min(2 + int((high - low) / _TEMPERATURE_STEP_K), _MAX_TEMPERATURES))


def _folds(runs: list[Windows]) -> Integers:
    """Return each window's fold. A run is left out whole, or in stretches if alone at its temperature."""
    usual_c = np.array([np.median(run.temperature_c) for run in runs])
    folds = np.argsort(np.argsort(np.round(usual_c / _TEMPERATURE_STEP_K), kind="stable")) % _FOLDS
    return np.concatenate(
        [
            np.full(len(run.soc), fold)
            if (np.abs(usual_c[folds != fold] - own_c) < 0.6 * _TEMPERATURE_STEP_K).any()
            else np.arange(len(run.soc)) * (3 * _FOLDS) // len(run.soc) % _FOLDS
            for run, fold, own_c in zip(runs, folds, usual_c, strict=True)
        ]
    )


def _refined(
    regression: Regression, windows: Windows, unknowns: Floats, weights: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Return the unknowns after some steps, and each window's weight in the next fit."""
    unknowns = regression.solve(*regression.normal_equations(weights), unknowns, steps)
    errors_v, parts_v = regression.parts(unknowns)
    # Heavy loads, and stretches that fit badly such as a discharge's end, must not bend the rest.
    variance = _MIN_ERROR_V**2 + (_ERROR_SHARE * parts_v[:, :LOAD_TERMS].sum(axis=1)) ** 2
    variance += low_pass(errors_v**2, windows.step_s, SLOW_S)
    return unknowns, _DATA_WEIGHT * windows.weight / variance


def _cross_validated(
    regression: Regression, unknowns: Floats, weights: Floats, folds: Integers, advance: Callable[[int], None]
) -> tuple[Floats, Floats, Floats]:
    """Return the fitted unknowns, each window's error in V in a fit without its fold, and X'WX."""
    equations = [regression.normal_equations(np.where(folds == fold, weights, 0.0)) for fold in range(_FOLDS)]
    gram, moment = (np.sum(parts, axis=0) for parts in zip(*equations, strict=True))
    unknowns = regression.solve(gram, moment, unknowns, 4)
    errors_v = regression.parts(unknowns)[0]
    advance(1)
    for fold, (own_gram, own_moment) in enumerate(equations):
        if 0.0 < weights[folds == fold].sum() < 0.99 * weights.sum():
            without = regression.solve(gram - own_gram, moment - own_moment, unknowns, 3)
            errors_v[folds == fold] = regression.parts(without)[0][folds == fold]
        advance(1)
    return unknowns, errors_v, gram


def _ranges(data: TrainingData) -> Floats:
    signals = ("current_a", "voltage_v", "temperature_c")
    units = np.array([data.capacity_ah, 1.0, 1.0])
    low, high = (
        extreme([[extreme(getattr(run, signal)) for signal in signals] for run in data.runs], axis=0) / units
        for extreme in (np.min, np.max)
    )
    margin = 0.05 * (high - low)
    margin[2] = _TEMPERATURE_MARGIN_K if "temperature_c" in data.signals else 1e30
    return np.array([low - margin, high + margin])
