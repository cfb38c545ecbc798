"""The voltage map of `fusion`: a cell's voltage, and the error of that voltage, over SOC and temperature.

`fusion_map.h` is its twin in C. A load is a C-rate, positive in discharge.
"""

import math
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ...core.documents import Array, Document, Floats, require_shape

TIME_CONSTANTS_S = np.array([4.0, 20.0, 100.0, 600.0, 3000.0])
LAGS = len(TIME_CONSTANTS_S)
LAG_4_S, LAG_20_S, LAG_100_S, LAG_600_S, LAG_3000_S = range(LAGS)

# The columns of the map. The first `TERMS` are volts for each unit of a term, and of those the first
# `LOAD_TERMS` add up to the overpotential. The others are the errors in V on data left out of the fit, the
# usual sustained load, and the uncertainty of the fit under that load and for each C-rate away from it.
LOAD, SOFT_LOAD, LAGGED, SOFT_LAGGED, LEVELLED = 0, 1, 2, 2 + LAGS, 2 + 2 * LAGS
CHARGING, ASYMMETRY, HEATING, HYSTERESIS, FADE, FADE_LOAD = range(17, 23)
FAST_ERROR, SLOW_ERROR, USUAL_LOAD, UNSEEN_ERROR, SUSTAINED_ERROR = range(23, 28)
LOAD_TERMS, TERMS, COLUMNS = HYSTERESIS, FAST_ERROR, SUSTAINED_ERROR + 1

#: Voltage and terms are averaged over this time, in training and in use.
WINDOW_S = 10.0
#: The overpotential falls by about this share for each kelvin, where training does not show otherwise.
ARRHENIUS_PER_K = 0.03
#: Beyond the SOC seen in training, the open-circuit voltage goes on at least this steeply.
MIN_EDGE_SLOPE_V = 0.5
#: The fast error is given for each unit of load, where a cell at rest counts as this squared load.
IDLE_ACTIVITY = 0.1
#: Below this C-rate the current may be a sensor's offset, and the cell at rest.
REST_C_RATE = 0.07
#: Two readings this close are one reading, repeated.
SAME_READING = 1e-9
#: The overpotential is extrapolated over at most this many kelvin.
MAX_BEYOND_K = 80.0
_MAX_VALUE = 1e6
_Positive = Annotated[float, Field(ge=1e-4, le=_MAX_VALUE)]
_NotNegative = Annotated[float, Field(ge=0, le=100)]


def soften(load: Any, knee: float) -> Any:
    """Return a value that is linear in a load below `knee`, and levels off at 1 above it."""
    return load / (knee * knee + load * load) ** 0.5


def activity(lagged: Floats, usual_load: float) -> Floats:
    """Return how hard a cell has lately worked, from its lagged loads along a last axis. Usual is about 1."""
    return (lagged[..., LAG_20_S] ** 2 + lagged[..., LAG_600_S] ** 2) / (2.0 * usual_load**2)


class VoltageMap(Document):
    """voltage = ocv_v + columns[:TERMS] · terms, each interpolated over temperature and SOC."""

    temperature_c: Array
    ocv_soc: Array
    ocv_v: Array  # [temperature_c, ocv_soc]
    soc: Array
    columns: Array  # [temperature_c, soc, COLUMNS]
    #: The loads at which charge transfer, and the polarisation that a lagged load builds, level off.
    soft_knee: _Positive
    level_knee: _Positive
    #: The hysteresis goes 63 % of the way to its other side while SOC moves by this much.
    hysteresis_swing: _Positive
    #: The time constant of the lagged load whose charge turns it.
    hysteresis_lag_s: Annotated[float, Field(ge=TIME_CONSTANTS_S[LAG_4_S], le=TIME_CONSTANTS_S[LAG_100_S])]
    #: 1 if training did not show the cell after a charge, and near 0 if it showed both sides well.
    unseen_hysteresis: Annotated[float, Field(ge=0, le=1)]
    #: The number of runs in training. Folds that are cut from a few runs understate the errors.
    runs: Annotated[float, Field(ge=1, le=_MAX_VALUE)]
    #: The mean load of a discharge in training.
    usual_load: _Positive
    #: The slowest lagged load in training, over that of one unbroken discharge from full.
    slow_share: _NotNegative
    #: The SOC that the nominal capacity's charge moves, and its spread over the training runs.
    soc_per_charge: Annotated[float, Field(ge=0.01, le=100)]
    soc_per_charge_std: _NotNegative
    #: The error on runs left out of the fit, as a share of the overpotential.
    relative_error: _NotNegative
    #: The square of the slow error at rest, and what each unit of `activity` adds, over its mean square.
    error_at_rest: _NotNegative
    error_by_activity: _NotNegative
    #: The doubt of the SOC axis itself, where the logs had no labels.
    label_std: _NotNegative
    #: A lasting error in V at each of `temperature_c`, besides those that the fit measured.
    extra_error_v: Array
    #: The least and the greatest load, voltage and temperature in training, with a margin.
    ranges: Array

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, least_step in (("temperature_c", 1e-3), ("ocv_soc", 1e-6), ("soc", 1e-6)):
            knots = getattr(self, name)
            if knots.ndim != 1 or knots.size < 2 or np.diff(knots).min() < least_step:
                raise ValueError(f"{name} must be two or more numbers that rise")
        require_shape("ocv_v", self.ocv_v, self.temperature_c.size, self.ocv_soc.size)
        require_shape("columns", self.columns, self.temperature_c.size, self.soc.size, COLUMNS)
        require_shape("extra_error_v", self.extra_error_v, self.temperature_c.size)
        require_shape("ranges", self.ranges, 2, 3)
        for name in ("temperature_c", "ocv_soc", "soc", "ocv_v", "columns", "extra_error_v"):
            if np.abs(getattr(self, name)).max() > _MAX_VALUE:
                raise ValueError(f"{name} holds a number beyond {_MAX_VALUE:g}")
        if self.columns[..., [FAST_ERROR, SLOW_ERROR, UNSEEN_ERROR, SUSTAINED_ERROR]].min() < 0:
            raise ValueError("columns holds a negative error")
        return self

    @property
    def hysteresis_lag(self) -> int:
        """The index of the lagged load that turns the hysteresis."""
        return int(interval(TIME_CONSTANTS_S, self.hysteresis_lag_s)[0])

    def isotherm(self, temperature_c: float) -> "Isotherm":
        """Return the map at one temperature in °C. Beyond `ranges` the overpotential is extrapolated."""
        row, share = interval(self.temperature_c, temperature_c)
        tables = (self.ocv_v, self.columns, self.extra_error_v)
        ocv_v, columns, extra_error_v = (t[row] + share * (t[row + 1] - t[row]) for t in tables)
        coldest, warmest = self.ranges[:, 2].tolist()
        beyond_k = temperature_c - min(max(temperature_c, coldest), warmest)
        beyond_k = min(max(beyond_k, -MAX_BEYOND_K), MAX_BEYOND_K)
        columns[:, :LOAD_TERMS] *= math.exp(-ARRHENIUS_PER_K * beyond_k)
        return Isotherm(self, ocv_v, columns, float(extra_error_v), beyond_k)


class Isotherm(NamedTuple):
    """The voltage map at one temperature, which is `beyond_k` above the range of training."""

    cell: VoltageMap
    ocv_v: Floats
    columns: Floats
    extra_error_v: float
    beyond_k: float

    def ocv_at(self, soc: Any) -> Floats:
        """Return the open-circuit voltage in V at each SOC."""
        knots = self.cell.ocv_soc
        point, share = interval(knots, soc)
        rise_v = self.ocv_v[point + 1] - self.ocv_v[point]
        slope_v = np.maximum(rise_v / (knots[point + 1] - knots[point]), MIN_EDGE_SLOPE_V)
        beyond = soc - np.minimum(np.maximum(soc, knots[0]), knots[-1])
        return np.asarray(self.ocv_v[point] + share * rise_v + beyond * slope_v)

    def columns_at(self, soc: Any) -> Floats:
        """Return the columns at each SOC, along a last axis."""
        point, share = interval(self.cell.soc, soc)
        left = self.columns[point]
        return np.asarray(left + share[..., None] * (self.columns[point + 1] - left))


def interval(knots: Floats, values: Any) -> tuple[Any, Any]:
    """Return the knot below each value, and the share of the way from it to the next, within 0 and 1."""
    point = np.searchsorted(knots[1:-1], values, side="right")
    share = (values - knots[point]) / (knots[point + 1] - knots[point])
    return point, np.minimum(np.maximum(share, 0.0), 1.0)
