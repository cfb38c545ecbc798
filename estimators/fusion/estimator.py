"""`fusion`: counted charge and a learned voltage map, joined by a bank of Kalman filters."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from ...core.documents import Document
from ..interface import Capability, Constant, Estimate, Estimator, Sample
from ..runs import TrainingData
from . import capability as limits
from . import constants, stepping
from . import map as voltage_map
from .cell_state import CellState
from .filter import FilterState, Reading
from .fitting import fit_map
from .map import VoltageMap
from .migration import upgraded

Spread = Annotated[float, Field(ge=1e-6, le=1)]


class FusionOptions(Document):
    """Options of `fusion`."""

    offset_std: Spread = Field(
        0.04, description="The spread of a faulty current sensor's offset, as a C-rate."
    )
    capacity_std: Spread = Field(0.12, description="The spread of an aged cell's capacity, as a share.")
    resistance_std: Spread = Field(0.2, description="The spread of an aged cell's resistance, as a share.")
    smoothing: float = Field(
        1.0, ge=1e-3, le=1e6, description="A factor on the smoothness of the voltage map."
    )


class FusionState(NamedTuple):
    """All that `fusion` remembers."""

    #: The filter of the mean cell.
    mean: FilterState
    usage: limits.Usage


class Fusion(Estimator):
    """A voltage map, and the spreads of what the filter must find out for itself."""

    Options: ClassVar[type[Document]] = FusionOptions
    outputs: ClassVar[tuple[str, ...]] = (
        *("soc_std", "current_offset_a", "capacity_ah", "soh", "resistance_factor"),
        *Capability._fields,
    )

    capacity_ah: Annotated[float, Field(ge=1e-9, le=1e9)]
    offset_std: Spread
    capacity_std: Spread
    resistance_std: Spread
    cell: VoltageMap

    @classmethod
    def fit(cls, data: TrainingData, options: FusionOptions) -> Self:
        spreads = options.model_dump(exclude={"smoothing"})
        return cls(capacity_ah=data.capacity_ah, cell=fit_map(data, options.smoothing), **spreads)

    @classmethod
    def upgrade(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return upgraded(stored["parameters"], stored["format_version"])

    def start(self, sample: Sample, initial_soc: float | None) -> tuple[FusionState, Estimate]:
        spreads = np.array([self.offset_std, self.capacity_std, self.resistance_std])
        mean = stepping.start(self.cell, spreads, self._reading(sample), initial_soc)
        estimate = self._estimate(stepping.cell_state(self.cell, mean))
        if initial_soc is not None:
            std = max(estimate.soc_std, abs(estimate.soc - initial_soc))
            estimate = estimate._replace(soc=initial_soc, soc_std=std)
        return FusionState(mean, limits.usual_usage(self.cell)), estimate

    def step(self, state: FusionState, sample: Sample) -> tuple[FusionState, Estimate]:
        mean = stepping.advance(self.cell, state.mean, self._reading(sample), sample.duration_s, sample.blind)
        now = stepping.cell_state(self.cell, mean)
        return FusionState(mean, limits.updated_usage(state.usage, now, sample.duration_s)), self._estimate(
            now
        )

    def sleep(self, state: FusionState, duration_s: float) -> FusionState:
        return state._replace(mean=stepping.sleep(self.cell, state.mean, duration_s))

    def resume(
        self, state: FusionState, soh: float, resistance_factor: float, current_offset_a: float
    ) -> FusionState:
        offset = current_offset_a / self.capacity_ah
        return state._replace(mean=stepping.resume(self.cell, state.mean, soh, resistance_factor, offset))

    def capability(
        self, state: FusionState, horizon_s: float, voltage_min_v: float, voltage_max_v: float
    ) -> Capability:
        now = stepping.cell_state(self.cell, state.mean)
        found = limits.capability(self.cell, now, state.usage, horizon_s, voltage_min_v, voltage_max_v)
        return Capability._make(self.capacity_ah * one for one in found)

    def c_constants(self) -> Mapping[str, Constant]:
        # The map's whole numbers are indices, which the C names itself.
        of_map = {name: value for name, value in vars(voltage_map).items() if not isinstance(value, int)}
        of_limits = {name: value for name, value in vars(limits).items() if not hasattr(voltage_map, name)}
        return {
            **{
                name: value
                for name, value in {**of_map, **of_limits, **vars(constants)}.items()
                if name.isupper() and name[0] != "_" and isinstance(value, Constant)
            },
            "TEMPERATURES": len(self.cell.temperature_c),
            "OCV_POINTS": len(self.cell.ocv_soc),
            "SOC_POINTS": len(self.cell.soc),
            "nominal_ah": self.capacity_ah,
            "offset_std": self.offset_std,
            "capacity_std": self.capacity_std,
            "resistance_std": self.resistance_std,
            **{f"map_{name}": value for name, value in self.cell},
        }

    def _reading(self, sample: Sample) -> Reading:
        return Reading(sample.current_a / self.capacity_ah, sample.voltage_v, sample.temperature_c)

    def _estimate(self, now: CellState) -> Estimate:
        return Estimate(
            soc=now.soc,
            soc_std=now.soc_std,
            current_offset_a=now.offset * self.capacity_ah,
            capacity_ah=now.soh * self.capacity_ah,
            rejected=now.rejected,
            soh=now.soh,
            resistance_factor=now.resistance_factor,
        )
