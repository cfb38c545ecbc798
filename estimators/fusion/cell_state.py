"""The state of a cell, and the voltage that the map gives it. `fusion_cell_state.h` is its twin.

This is all that the limits and the pack know of the filter.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.documents import Floats
from .map import LAG_4_S, LOAD_TERMS, TERMS, Isotherm, VoltageMap
from .polarisation import Polarisation, load_terms


class CellState(NamedTuple):
    """The filter's best estimate of the mean cell. A load is a C-rate, positive in discharge."""

    soc: float
    soc_std: float
    #: The present capacity and resistance, over the trained ones.
    soh: float
    resistance_factor: float
    #: The current sensor's offset, and the true load of the last sample.
    offset: float
    load: float
    temperature_c: float
    lags: Polarisation
    #: 1 after a long discharge, and -1 after a long charge.
    hysteresis: float
    #: The bits of the `fault` output, and whether the last sample's voltage was left out.
    fault: int = 0
    rejected: bool = False


def fade_of(cell: VoltageMap, soh: float) -> float:
    """Return how much more SOC the nominal capacity's charge moves at a health `soh` than in training."""
    return 1.0 / soh - cell.soc_per_charge


def all_terms(cell: VoltageMap, lags: Polarisation, load: float, hysteresis: float, fade: float) -> Floats:
    """Return the map's `TERMS` terms at the C-rate `load`."""
    return np.append(load_terms(cell, lags, load), [hysteresis, fade, fade * lags.soft[LAG_4_S]])


def voltage_at(curves: Isotherm, soc: Any, terms: Floats, resistance_factor: Any) -> tuple[Floats, Floats]:
    """Return the voltage in V at each SOC, and the map's columns there."""
    columns = curves.columns_at(soc)
    parts_v = columns[..., :TERMS] * terms
    drop_v, other_v = parts_v[..., :LOAD_TERMS].sum(axis=-1), parts_v[..., LOAD_TERMS:].sum(axis=-1)
    return curves.ocv_at(soc) + resistance_factor * drop_v + other_v, columns
