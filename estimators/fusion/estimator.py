"""`fusion`: counted charge and a learned voltage map, joined by a bank of Kalman filters."""

import functools
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from ...core.documents import Document, Floats
from ..interface import Capability, Constant, Estimate, Estimator, Sample
from ..runs import TrainingData
from . import capability, constants, stepping
from . import map as voltage_map
from .cell_state import CellState
from .filter.measurement import EARLIER_LOAD_SHARE
from .filter.state import FilterState, Reading
from .fitting import fit_map
from .map import VoltageMap
from .migration import upgraded
from .pack import channels, dashboard, differences, group, leak, limits, watch
from .pack.current_limits import CurrentLimits

#: No real pack has more cells in series.
MAX_MEASURED_CELLS = 2000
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
    usage: capability.Usage
    pack: watch.Pack


class Fusion(Estimator):
    """A voltage map, and the spreads of what the filter must find out for itself."""

    Options: ClassVar[type[Document]] = FusionOptions
    diagnoses: ClassVar[bool] = True
    outputs: ClassVar[tuple[str, ...]] = (
        *("soc_std", "current_offset_a", "capacity_ah", "soh", "resistance_factor"),
        *Capability._fields,
        *("fault", "soc_min", "soc_max", "usable_soc", "discharge_current_limit_a", "charge_current_limit_a"),
        *("display_soc", "soce"),
        *("cell_soc", "cell_soh", "cell_balance_ah", "weakest_cell", "leaking_cell"),
    )

    capacity_ah: Annotated[float, Field(ge=1e-9, le=1e9)]
    offset_std: Spread
    capacity_std: Spread
    resistance_std: Spread
    cell: VoltageMap
    #: What an export adds: the number of cells whose voltage it reads, and the maker's largest currents.
    cells: Annotated[int, Field(ge=0, le=MAX_MEASURED_CELLS)] = 0
    current_limits: CurrentLimits | None = None

    @classmethod
    def fit(cls, data: TrainingData, options: FusionOptions) -> Self:
        spreads = options.model_dump(exclude={"smoothing"})
        return cls(capacity_ah=data.capacity_ah, cell=fit_map(data, options.smoothing), **spreads)

    @classmethod
    def upgrade(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return upgraded(stored)

    def start(self, sample: Sample, initial_soc: float | None) -> tuple[FusionState, Estimate]:
        spreads = np.array([self.offset_std, self.capacity_std, self.resistance_std])
        mean = stepping.start(self.cell, spreads, self._reading(sample), initial_soc)
        now = stepping.cell_state(self.cell, mean)
        if initial_soc is not None:
            now = now._replace(soc=initial_soc, soc_std=max(now.soc_std, abs(now.soc - initial_soc)))
        pack = watch.Pack(sample.extras["capacity_ah"] if sample.extras else self.capacity_ah)
        return self._with_pack(FusionState(mean, capability.usual_usage(self.cell), pack), now, sample)

    def step(self, state: FusionState, sample: Sample) -> tuple[FusionState, Estimate]:
        mean = stepping.advance(self.cell, state.mean, self._reading(sample), sample.duration_s)
        now = stepping.cell_state(self.cell, mean)
        usage = capability.updated_usage(state.usage, now, sample.duration_s)
        return self._with_pack(FusionState(mean, usage, state.pack), now, sample)

    def sleep(self, state: FusionState, duration_s: float) -> FusionState:
        mean = stepping.sleep(self.cell, state.mean, duration_s, watch.bled_soc(state.pack))
        return FusionState(mean, state.usage, watch.pack_after_sleep(state.pack, duration_s))

    def resume(
        self, state: FusionState, soh: float, resistance_factor: float, current_offset_a: float
    ) -> FusionState:
        offset = current_offset_a / self.capacity_ah
        return state._replace(mean=stepping.resume(self.cell, state.mean, soh, resistance_factor, offset))

    def capability(
        self, state: FusionState, horizon_s: float, voltage_min_v: float, voltage_max_v: float
    ) -> dict[str, Any]:
        cell, pack, size_ah = self.cell, state.pack, self.capacity_ah
        now = stepping.cell_state(cell, state.mean)
        found: dict[str, Any] = {
            "energy_wh": size_ah * limits.remaining_energy(cell, pack, now, state.usage, voltage_min_v),
            "soce": limits.certified_share(self._energy_losses, pack, now),
        }
        for side, sign, limit_v in (("discharge", 1.0, voltage_min_v), ("charge", -1.0, voltage_max_v)):
            load, power = limits.load_and_power(
                cell, self.current_limits, pack, now, horizon_s, sign, limit_v
            )
            found |= {f"{side}_current_limit_a": size_ah * load, f"{side}_power_w": size_ah * power}
        if self.cells:
            soc, soh, excess = watch.each_cell(pack, now, self.cells)
            found |= {"cell_soc": soc, "cell_soh": soh, "cell_balance_ah": size_ah * excess}
        return found

    def cell_count(self) -> int:
        return self.cells

    def c_constants(self) -> Mapping[str, Constant]:
        # The map's whole numbers are indices, which the C names itself.
        of_map = {name: value for name, value in vars(voltage_map).items() if not isinstance(value, int)}
        of_limits = {
            name: value for name, value in vars(capability).items() if not hasattr(voltage_map, name)
        }
        of_limits |= {
            f"PACK_{name}": value
            for module in (channels, dashboard, differences, group, leak, limits)
            for name, value in vars(module).items()
            if value is not getattr(voltage_map, name, None)
        }
        table = self.current_limits
        return {
            **{
                name: value
                for name, value in {**of_map, **of_limits, **vars(constants)}.items()
                if name.isupper() and name[0] != "_" and isinstance(value, Constant)
            },
            "EARLIER_LOAD_SHARE": EARLIER_LOAD_SHARE,
            "TEMPERATURES": len(self.cell.temperature_c),
            "OCV_POINTS": len(self.cell.ocv_soc),
            "SOC_POINTS": len(self.cell.soc),
            "nominal_ah": self.capacity_ah,
            "energy_losses": self._energy_losses,
            "resistance_steepening": capability.steepening(self.cell),
            "HAS_CURRENT_LIMITS": int(table is not None),
            **(
                {"LIMITS_TEMPERATURES": table.temperature_c.size, "LIMITS_SOCS": table.soc.size}
                if table
                else {}
            ),
            **{f"limits_{name}": value for name, value in (table or ())},
            "offset_std": self.offset_std,
            "capacity_std": self.capacity_std,
            "resistance_std": self.resistance_std,
            **{f"map_{name}": value for name, value in self.cell},
        }

    def _reading(self, sample: Sample) -> Reading:
        return Reading(
            sample.current_a / self.capacity_ah, sample.voltage_v, sample.temperature_c, sample.lost
        )

    @functools.cached_property
    def _energy_losses(self) -> Floats:
        return limits.energy_losses(self.cell)

    def _with_pack(self, state: FusionState, now: CellState, sample: Sample) -> tuple[FusionState, Estimate]:
        """Take the pack's own inputs, and return the state with the estimate."""
        if sample.extras:
            pack = watch.watched_pack(self.cell, state.pack, now, sample.extras, sample.duration_s)
            state = state._replace(pack=pack)
        return state, Estimate(
            soc=now.soc,
            soc_std=now.soc_std,
            current_offset_a=now.offset * self.capacity_ah,
            capacity_ah=now.soh * self.capacity_ah,
            rejected=now.rejected,
            soh=now.soh,
            resistance_factor=now.resistance_factor,
            fault=now.fault | state.pack.fault,
            extras=watch.pack_outputs(state.pack, now.soc),
        )
