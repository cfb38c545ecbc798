"""Tables over temperature and SOC: choosing their breakpoints, and moving between rows and tables."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import sparse

from ...core.documents import Floats
from ..runs import Run
from .circuit import locate

# The open-circuit voltage bends most at the two ends.
_SOC = np.unique(np.round([*np.arange(0, 1.01, 0.02), 0.01, 0.03, 0.05, 0.97, 0.99], 2))
_TEMPERATURE_STEP_C = 8.0
_ISOTHERMAL_C = 2.0
_TEMPERATURE_LIMITS_C = (-60.0, 100.0)


def joined(runs: Sequence[Run], name: str) -> Floats:
    """Return one series of all `runs`, end to end."""
    return np.concatenate([getattr(run, name) for run in runs])


def _temperature_axis(temperature_c: Floats) -> Floats:
    """Return breakpoints at the most visited temperatures, and at the two ends."""
    # The outermost readings may be glitches of the sensor.
    low, high = np.clip(np.quantile(temperature_c, [0.001, 0.999]), *_TEMPERATURE_LIMITS_C)
    degrees, rows = np.unique(np.round(np.clip(temperature_c, low, high)), return_counts=True)
    axis: list[float] = []
    for degree in degrees[np.argsort(-rows, kind="stable")]:
        if all(abs(degree - taken) >= _TEMPERATURE_STEP_C for taken in axis):
            axis.append(degree)
    ends = [end for end in degrees[[0, -1]] if min(abs(end - taken) for taken in axis) > _ISOTHERMAL_C]
    return np.unique([*axis, *ends]) + 0.0


def _bracket(values: Floats, axis: Floats) -> tuple[np.ndarray, Floats]:
    """Return the two breakpoints around each value, and their weights."""
    below, share = locate(values, axis)
    return np.column_stack([below, np.minimum(below + 1, axis.size - 1)]), np.hstack([1 - share, share])


class TableGrid:
    """Where each row of some runs lies in a table. A flat table runs over SOC, then temperature."""

    def __init__(self, soc: Floats, temperature_c: Floats, runs: Sequence[Run]) -> None:
        self.soc, self.temperature_c = soc, temperature_c
        self.size = soc.size * temperature_c.size
        columns, along_soc = _bracket(joined(runs, "soc"), soc)
        rows, along_temperature = _bracket(joined(runs, "temperature_c"), temperature_c)
        #: For each row, the four entries of a flat table around it, and their bilinear weights.
        self.corners = (columns[:, :, None] * temperature_c.size + rows[:, None, :]).reshape(-1, 4)
        self.weights = (along_soc[:, :, None] * along_temperature[:, None, :]).reshape(-1, 4)
        starts = np.arange(0, self.corners.size + 1, 4)
        #: Multiplying a flat table by this gives its value at each row.
        self.lookup = sparse.csr_array(
            (self.weights.ravel(), self.corners.ravel(), starts), shape=(len(self.corners), self.size)
        )

    @classmethod
    def around(cls, runs: Sequence[Run]) -> Self:
        """Return a grid over all SOC, and over the temperatures that `runs` visit."""
        return cls(_SOC, _temperature_axis(joined(runs, "temperature_c")), runs)

    def unflatten(self, flat: Floats) -> Floats:
        """Return flat tables, one to a column, as an array of [table, temperature, SOC]."""
        return flat.reshape(self.soc.size, self.temperature_c.size, -1).T

    def local_mean(self, values: Floats, weights: Floats, elsewhere: float, reach: float = 0.02) -> Floats:
        """Return the flat table of the weighted mean of `values` within about `reach` of each SOC.

        Where rows are few it looks further, and far from all rows it is `elsewhere`.
        """
        shape = (2, self.soc.size, self.temperature_c.size)
        sums = np.reshape([self.lookup.T @ (values * weights), self.lookup.T @ weights], shape)
        apart = np.abs(self.soc[:, None] - self.soc) / reach
        total, weight = (np.exp(-(apart**2) / 2) + 0.01 * np.exp(-apart / 2)) @ sums
        return np.ravel((total + 0.1 * elsewhere) / (weight + 0.1))
