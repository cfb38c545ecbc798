"""The parameters of a `fusion` model in format 1 or 2, as those of today's.

Format 2 had one swing of the hysteresis for every cell. The voltage of a map of format 1 is kept exactly.
Its loads were multiples of the RMS current in training, and it had no hysteresis, no term for charging and
no lag of 3000 s.
"""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ...core.documents import Array, Document, require_shape
from .map import (
    ASYMMETRY,
    COLUMNS,
    FADE,
    FADE_LOAD,
    FAST_ERROR,
    HEATING,
    LAGGED,
    LEVELLED,
    LOAD,
    REST_C_RATE,
    SLOW_ERROR,
    SOFT_LAGGED,
    SOFT_LOAD,
    SUSTAINED_ERROR,
    UNSEEN_ERROR,
    USUAL_LOAD,
    soften,
)

#: The file does not say whether training saw a charge.
_FORMAT_2_HYSTERESIS = {"hysteresis_swing": 0.01, "hysteresis_lag_s": 20.0, "unseen_hysteresis": 0.5}
_LAGS = np.arange(4)
_SOFT_KNEE, _LEVEL_KNEE = 1.7, 0.4
#: Where each old column is today. One more held the spread of the usual load.
_PLACES = [LOAD, SOFT_LOAD, *LAGGED + _LAGS, *SOFT_LAGGED + _LAGS, *LEVELLED + _LAGS, ASYMMETRY, HEATING]
_PLACES += [FADE, FADE_LOAD, FAST_ERROR, SLOW_ERROR, USUAL_LOAD]
#: Format 1 measured its errors in another way. These gains bring them near to those of a new fit.
_FAST_GAIN, _SUSTAINED_GAIN, _RELATIVE_GAIN, _UNSEEN_GAIN = 1.5, 0.2, 2.6, 0.3
#: After logs that mostly rest, the error would otherwise seem as large as the overpotential.
_MAX_RELATIVE_ERROR = 0.06


class _OldMap(Document):
    temperature_c: Array
    soc_range: tuple[float, float]
    ocv_v: Array
    columns: Array
    rms_c_rate: Annotated[float, Field(ge=1e-3, le=1e6)]
    soc_per_charge: float
    soc_per_charge_std: float
    history_mean: Array
    history_covariance: Array
    history_response: Array
    soft_share: float
    ranges: Array

    @model_validator(mode="after")
    def _check(self) -> Self:
        count, old_columns = self.temperature_c.size, len(_PLACES) + 1
        require_shape("ocv_v", self.ocv_v, count, max(self.ocv_v.size // max(count, 1), 2))
        points = max(self.columns.size // max(count, 1) // old_columns, 2)
        require_shape("columns", self.columns, count, points, old_columns)
        require_shape("history_mean", self.history_mean, len(_LAGS))
        require_shape("history_covariance", self.history_covariance, len(_LAGS), len(_LAGS))
        require_shape("history_response", self.history_response, len(_LAGS))
        require_shape("ranges", self.ranges, 2, 4)
        return self


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """Return today's parameters from a model file of an older format. Damage raises a ValidationError."""
    parameters = _as_format_2(stored["parameters"]) if stored["format_version"] == 1 else stored["parameters"]
    cell = dict(parameters["cell"])
    added = {
        **_FORMAT_2_HYSTERESIS,
        "runs": max(len(stored["provenance"].get("data", ())), 1),
        "error_at_rest": 1.0,
        "error_by_activity": 0.0,
        "label_std": 0.0,
        "extra_error_v": np.zeros(len(cell["temperature_c"])),
    }
    return {**parameters, "cell": cell | added}


def _as_format_2(parameters: dict[str, Any]) -> dict[str, Any]:
    old = _OldMap.model_validate(parameters["cell"])
    unit = old.rms_c_rate
    columns = np.zeros((*old.columns.shape[:2], COLUMNS))
    columns[..., _PLACES] = old.columns[..., :-1]
    soft, levelled = soften(1.0, _SOFT_KNEE), soften(1.0, _LEVEL_KNEE)
    steady = np.concatenate([[1.0, soft], np.repeat([1.0, soft, levelled], len(_LAGS))])
    drop_v = np.abs(old.columns[..., : len(steady)] @ steady)
    # Where charges cancel the discharges in the mean load, its spread is nearer to that of a discharge.
    spread = abs(float(old.history_covariance[-1, -1])) ** 0.5
    usual = max(float(old.history_mean[-1]), spread, REST_C_RATE / unit)

    columns[..., [LOAD, *LAGGED + _LAGS, HEATING]] /= unit
    columns[..., USUAL_LOAD] *= unit
    columns[..., FAST_ERROR] *= _FAST_GAIN / unit
    # The uncertainty of the fit was not kept. The slow error stands in for it.
    slow_v = columns[..., SLOW_ERROR]
    columns[..., UNSEEN_ERROR] = _UNSEEN_GAIN * slow_v
    columns[..., SUSTAINED_ERROR] = _SUSTAINED_GAIN * slow_v / unit
    relative_error = _RELATIVE_GAIN * float(np.median(slow_v / (drop_v * usual + 1e-6)))
    cell = {
        "temperature_c": old.temperature_c,
        "ocv_soc": np.linspace(*old.soc_range, old.ocv_v.shape[1]),
        "ocv_v": old.ocv_v,
        "soc": np.linspace(*old.soc_range, old.columns.shape[1]),
        "columns": columns,
        "soft_knee": _SOFT_KNEE * unit,
        "level_knee": _LEVEL_KNEE * unit,
        "usual_load": usual * unit,
        "slow_share": 1.0,
        "soc_per_charge": old.soc_per_charge,
        "soc_per_charge_std": old.soc_per_charge_std,
        "relative_error": min(relative_error, _MAX_RELATIVE_ERROR),
        "ranges": old.ranges[:, [0, 2, 3]] * [unit, 1.0, 1.0],
    }
    return {**parameters, "cell": cell}
