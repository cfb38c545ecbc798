"""What a model has learned of its cell, in the terms of a data sheet."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ..bp_ekf import BpEkf
from ..ecm.circuit import Circuit
from ..ekf import Ekf
from ..fusion import Fusion
from ..fusion.cell_state import all_terms, voltage_at
from ..fusion.hysteresis import Turning, with_hysteresis
from ..fusion.map import HYSTERESIS, SLOW_ERROR, UNSEEN_ERROR
from ..fusion.polarisation import RELAXED, loaded, retention
from ..fusion.windows import windows_of
from ..model import Model
from ..runs import Run

#: The resistance is given after pulses of these lengths in s, at 1 C or else the highest load in training.
PULSES_S = {"resistance_ohm": 10.0, "resistance_1s_ohm": 1.0, "resistance_100s_ohm": 100.0}
_SOC_STEP, _TEMPERATURE_STEP_K, _MAX_TEMPERATURES = 0.01, 5.0, 40
_SLOPE_REACH, _MAX_STD = 0.03, 0.3


class LearnedCell(NamedTuple):
    """Two tables of one cell, each with `soc` and `temperature_c` over the ranges of training."""

    #: `ocv_v`, midway between charge and discharge; `hysteresis_v`, half the gap between those;
    #: `voltage_std_v`, the voltage's lasting error; and `soc_std`, the doubt that one rested voltage leaves.
    ocv: pd.DataFrame
    #: The columns of `PULSES_S`, for a discharge from rest.
    resistance: pd.DataFrame


class _Isotherm(NamedTuple):
    ocv_v: Floats
    hysteresis_v: Floats
    voltage_std_v: Floats
    resistances_ohm: list[Floats]


def voltage_rmse_v(fitted: Fusion, runs: Sequence[Run], sample_time_s: float) -> float:
    """Return the RMS error in V of the model's voltage along labelled `runs`, in means over its windows."""
    cell, errors_v = fitted.cell, []
    for run in runs:
        windows = windows_of(run, fitted.capacity_ah, sample_time_s, 0.0, min(float(cell.soc[-1]), 1.0))
        windows = with_hysteresis(windows, Turning(cell.hysteresis_swing, cell.hysteresis_lag))
        degrees = np.round(2.0 * windows.temperature_c) / 2.0
        for temperature_c in np.unique(degrees).tolist():
            rows = degrees == temperature_c
            model_v = voltage_at(cell.isotherm(temperature_c), windows.soc[rows], windows.terms[rows], 1.0)[0]
            errors_v.append(model_v - windows.voltage_v[rows])
    return float(np.sqrt(np.mean(np.concatenate(errors_v) ** 2)))


def _of_fusion(fitted: Fusion, soc: Floats, temperature_c: float) -> _Isotherm:
    cell, curves = fitted.cell, fitted.cell.isotherm(temperature_c)
    columns, ocv_v, load = (
        curves.columns_at(soc),
        curves.ocv_at(soc),
        float(np.clip(cell.ranges[1, 0], 0.1, 1.0)),
    )
    pulses = (
        all_terms(cell, loaded(cell, RELAXED, load, retention(s)), load, 0.0, 0.0) for s in PULSES_S.values()
    )
    return _Isotherm(
        ocv_v,
        np.abs(columns[:, HYSTERESIS]),
        np.sqrt(columns[:, SLOW_ERROR] ** 2 + columns[:, UNSEEN_ERROR] ** 2 + curves.extra_error_v**2),
        [(ocv_v - voltage_at(curves, soc, terms, 1.0)[0]) / (load * fitted.capacity_ah) for terms in pulses],
    )


def _of_circuit(circuit: Circuit, soc: Floats, temperature_c: float) -> _Isotherm:
    point = circuit.at(soc, temperature_c)
    pairs_ohm = (point.resistance_ohm * (1.0 - np.exp(-s / point.time_constant_s)) for s in PULSES_S.values())
    return _Isotherm(
        point.ocv_v,
        np.zeros(len(soc)),
        point.lasting_error_v,
        [point.r0_ohm + ohm.sum(axis=1) for ohm in pairs_ohm],
    )


def _temperatures_c(model: Model) -> Floats:
    low, high = model.ranges.get("temperature_c", (25.0, 25.0))
    first, last = np.round(np.divide([low, high], _TEMPERATURE_STEP_K))
    return _TEMPERATURE_STEP_K * np.unique(np.linspace(first, last, _MAX_TEMPERATURES).round()) + 0.0


def learned_cell(model: Model) -> LearnedCell | None:
    """Return what `model` has learned of its cell, or None for an estimator that holds no model of a cell."""
    fitted = model.parameters.ekf if isinstance(model.parameters, BpEkf) else model.parameters
    soc, label_std = np.arange(0.0, 1.0 + _SOC_STEP / 2, _SOC_STEP).round(2), 0.0
    if isinstance(fitted, Fusion):
        soc, label_std = np.unique(soc.clip(*fitted.cell.soc[[0, -1]]).round(3)), fitted.cell.label_std
        isotherms = {degrees: _of_fusion(fitted, soc, degrees) for degrees in _temperatures_c(model).tolist()}
    elif isinstance(fitted, Ekf):
        isotherms = {
            degrees: _of_circuit(fitted.circuit, soc, degrees) for degrees in _temperatures_c(model).tolist()
        }
    else:
        return None
    below, above = np.maximum(soc - _SLOPE_REACH, soc[0]), np.minimum(soc + _SLOPE_REACH, soc[-1])
    voltages, resistances = [], []
    for temperature_c, one in isotherms.items():
        axes, columns = {"soc": soc, "temperature_c": temperature_c}, one._asdict()
        rise_v = np.maximum(np.interp(above, soc, one.ocv_v) - np.interp(below, soc, one.ocv_v), 1e-9)
        columns["soc_std"] = np.minimum(
            np.hypot(one.voltage_std_v * (above - below) / rise_v, label_std), _MAX_STD
        )
        resistances.append(
            pd.DataFrame(axes | dict(zip(PULSES_S, columns.pop("resistances_ohm"), strict=True)))
        )
        voltages.append(pd.DataFrame(axes | columns))
    return LearnedCell(pd.concat(voltages, ignore_index=True), pd.concat(resistances, ignore_index=True))
