"""A Thevenin cell as a filter sees it: its tables, how far its voltage can be trusted, and the SOC
that one sample suggests. `circuit.h` is the C twin.

Functions take one sample, or a `Sample` of arrays that steps many runs side by side.
"""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainSerializer, model_validator

from ...core.documents import Array, Document, Floats, require_shape
from ...vehicle.cell import Cell
from ..interface import Constant, Sample

_CANDIDATES = np.arange(401) / 400
_SLOPE_REACH = 0.02
#: Even a cell that is taken to have rested keeps this share of the pairs' variance.
MIN_DRIVEN_CHANCE = 0.05

#: A model file records only the file's name, not where it lay on somebody's machine.
CellFile = Annotated[
    Annotated[Path, PlainSerializer(lambda path: path.name)] | None,
    Field(description="A cell file to use, in place of a cell identified from the logs."),
]


class Point(NamedTuple):
    """The tables at one SOC and temperature. The pairs lie along the last axis."""

    ocv_v: Floats
    ocv_slope_v: Floats
    r0_ohm: Floats
    passing_error_v: Floats
    lasting_error_v: Floats
    resistance_ohm: Floats
    time_constant_s: Floats


class Circuit(Document):
    """A cell, with the errors that its voltage showed in training."""

    cell: Cell
    #: Standard deviations, over the cell's axes, of the error that passes within a minute at no
    #: load, and of the error that lasts.
    passing_error_v: Array
    lasting_error_v: Array
    #: The overpotential at which the passing error's variance has doubled.
    doubling_load_v: float = Field(ge=1e-6)
    #: The current in each pair's resistor, in mid-drive: offset + gain × current, and its covariance.
    pair_offset_a: Array
    pair_gain: Array
    pair_covariance_a2: Array

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("passing_error_v", "lasting_error_v"):
            require_shape(name, getattr(self, name), *self.cell.ocv_v.shape)
            if getattr(self, name).min() < 1e-6:
                raise ValueError(f"{name} must be at least a microvolt")
        require_shape("pair_offset_a", self.pair_offset_a, self.pairs)
        require_shape("pair_gain", self.pair_gain, self.pairs)
        require_shape("pair_covariance_a2", self.pair_covariance_a2, self.pairs, self.pairs)
        covariance = self.pair_covariance_a2
        if (covariance != covariance.T).any() or np.linalg.eigvalsh(covariance).min() < 0:
            raise ValueError("pair_covariance_a2 must be symmetric and positive semidefinite")
        return self

    @property
    def pairs(self) -> int:
        """The number of RC pairs."""
        return len(self.cell.rc_resistance_ohm)

    @cached_property
    def tables(self) -> Floats:
        """All tables as [temperature, SOC, field of `Point`], with the last row and column repeated."""
        cell = self.cell
        ends = [np.clip(cell.soc + side * _SLOPE_REACH, cell.soc[0], cell.soc[-1]) for side in (-1, 1)]
        low, high = (np.array([np.interp(end, cell.soc, ocv) for ocv in cell.ocv_v]) for end in ends)
        slope = (high - low) / (ends[1] - ends[0])
        single = [cell.ocv_v, slope, cell.r0_ohm, self.passing_error_v, self.lasting_error_v]
        tables = np.stack([*single, *cell.rc_resistance_ohm, *cell.rc_time_constant_s], axis=-1)
        return np.pad(tables, ((0, 1), (0, 1), (0, 0)), mode="edge")

    def at(self, soc: Any, temperature_c: Any) -> Point:
        """Return the tables' values, interpolated bilinearly and held outside their axes."""
        # Not `CellTables.at`, which rounds differently: this one gives the same bits as `circuit.h`.
        column, along_soc = locate(soc, self.cell.soc)
        row, along_temperature = locate(temperature_c, self.cell.temperature_c)
        cold, warm = (
            _between(self.tables[side, column], self.tables[side, column + 1], along_soc)
            for side in (row, row + 1)
        )
        values = _between(cold, warm, along_temperature)
        single, pairs = values.T[:5], values[..., 5:]
        return Point._make((*single, pairs[..., : self.pairs], pairs[..., self.pairs :]))

    def soc_used(self, sample: Sample) -> Any:
        """Return the share of the capacity that leaves the cell during `sample`."""
        stored_a = np.maximum(sample.current_a, self.cell.coulombic_efficiency * sample.current_a)
        return stored_a * sample.duration_s / (3600 * self.cell.capacity_ah)

    def passing_variance(self, point: Point, current_a: Any, pair_v: Floats) -> Floats:
        """Return the variance of the passing error under this load."""
        return point.passing_error_v**2 * (1 + (load_v(point, current_a, pair_v) / self.doubling_load_v) ** 2)

    def unknown_pairs(self, point: Point, current_a: float, driven: float) -> tuple[Floats, Floats]:
        """Return the mean and covariance of the pairs' voltages, with no history.

        `driven` is the chance that the cell is in mid-drive, and has not just rested.
        """
        pair_a = self.pair_offset_a + self.pair_gain * current_a
        covariance_a2 = max(driven, MIN_DRIVEN_CHANCE) * self.pair_covariance_a2
        covariance_a2 += driven * (1 - driven) * np.outer(pair_a, pair_a)
        resistance = point.resistance_ohm
        return resistance * (driven * pair_a), resistance[..., :, None] * covariance_a2 * resistance[
            ..., None, :
        ]

    def read_soc(self, sample: Sample, driven: float) -> tuple[float, float]:
        """Return the mean and variance of the SOC, given one sample and nothing else."""
        point = self.at(_CANDIDATES, sample.temperature_c)
        pair_v, covariance = self.unknown_pairs(point, sample.current_a, driven)
        miss_v = point.ocv_v - point.r0_ohm * sample.current_a - pair_v.sum(axis=1) - sample.voltage_v
        variance = (
            self.passing_variance(point, sample.current_a, pair_v)
            + point.lasting_error_v**2
            + covariance.sum(axis=(1, 2))
            + (point.ocv_slope_v * _CANDIDATES[1] / 2) ** 2  # No candidate may be stepped over.
        )
        nis = miss_v**2 / variance
        likelihood = np.exp((nis.min() - nis) / 2) / np.sqrt(variance)
        likelihood[[0, -1]] /= 2
        mean = likelihood @ _CANDIDATES / likelihood.sum()
        spread = likelihood @ _CANDIDATES**2 / likelihood.sum() - mean**2
        return float(mean), max(float(spread), (_CANDIDATES[1] / 2) ** 2)

    def c_constants(self) -> Mapping[str, Constant]:
        """Return what `circuit.h` needs."""
        return {
            "PAIRS": self.pairs,
            "SOC_POINTS": self.cell.soc.size,
            "TEMPERATURE_POINTS": self.cell.temperature_c.size,
            "SOC_CANDIDATES": _CANDIDATES.size,
            "soc_axis": self.cell.soc,
            "temperature_axis": self.cell.temperature_c,
            "cell_tables": self.tables,
            "cell_capacity_ah": self.cell.capacity_ah,
            "coulombic_efficiency": self.cell.coulombic_efficiency,
            "doubling_load_v": self.doubling_load_v,
            "pair_offset_a": self.pair_offset_a,
            "pair_gain": self.pair_gain,
            "pair_covariance_a2": self.pair_covariance_a2,
            "min_driven_chance": MIN_DRIVEN_CHANCE,
        }


def load_v(point: Point, current_a: Any, pair_v: Floats) -> Floats:
    """Return the sum of the sizes of all voltage drops."""
    return np.abs(point.r0_ohm * current_a) + np.abs(pair_v).sum(axis=-1)


def locate(value: Any, axis: Floats) -> tuple[Any, Floats]:
    """Return the breakpoint at or below `value`, and how far it is towards the next."""
    position = np.interp(value, axis, np.arange(axis.size))
    index = position.astype(np.intp)
    return index, (position - index)[..., None]


def _between(low: Floats, high: Floats, share: Floats) -> Floats:
    return low + (high - low) * share
