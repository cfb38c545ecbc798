"""The largest currents that a cell's maker allows, over temperature and SOC."""

from typing import Self

import numpy as np
from pydantic import model_validator

from ....core.documents import Array, Document, require_shape
from ..map import interval


class CurrentLimits(Document):
    """A table that is interpolated linearly. Beyond its edges, the edges hold."""

    temperature_c: Array
    soc: Array
    current_a: Array  # [discharge and charge, temperature_c, soc]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("temperature_c", "soc"):
            knots = getattr(self, name)
            if knots.ndim != 1 or knots.size < 2 or np.diff(knots).min() < 1e-4:
                raise ValueError(f"{name} must be two or more numbers that rise")
        require_shape("current_a", self.current_a, 2, self.temperature_c.size, self.soc.size)
        if self.current_a.min() < 0:
            raise ValueError("current_a holds a negative current")
        return self

    def least_a(self, side: int, temperatures_c: tuple[float, float], socs: tuple[float, float]) -> float:
        """Return the least current in A at these temperatures and SOCs. `side` is 0 in discharge, else 1."""
        row, up = interval(self.temperature_c, np.array(temperatures_c))
        point, along = interval(self.soc, np.array(socs))
        table = self.current_a[side]
        by_soc = table[row] + up[:, None] * (table[row + 1] - table[row])
        return float((by_soc[:, point] + along * (by_soc[:, point + 1] - by_soc[:, point])).min())
