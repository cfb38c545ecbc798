"""What describes a car. Each default says whether it is the paper's or our assumption."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from ..core.documents import Document
from .cell import Cell, load_cell
from .defaults import ASSUMED, PAPER, assumed, from_paper
from .equations.climate import Thermal
from .motor import Motor, MotorMap, motor_map


class Parameter(NamedTuple):
    """One value of a car. `source` is the paper, a fit, "our assumption", "sized", or else "given"."""

    key: str
    value: float | None
    source: str
    meaning: str


class CoastDown(Document):
    """The road load a + b·v + c·v² on the level, in N, with v in m/s."""

    a_n: float = Field(ge=0, le=1e5, description="Coast-down force")
    b_n_s_m: float = Field(ge=-100, le=1e3, description="Coast-down force for each m/s")
    c_n_s2_m2: float = Field(ge=0, le=100, description="Coast-down force for each (m/s)²")

    @property
    def valid_to_m_s(self) -> float:
        """The speed at which this load turns negative, which no real one does. Infinite if it never does."""
        discriminant = self.b_n_s_m**2 - 4 * self.a_n * self.c_n_s2_m2
        if self.b_n_s_m >= 0 or discriminant <= 0:
            return math.inf
        return 2 * self.a_n / (math.sqrt(discriminant) - self.b_n_s_m)


class Pack(Document):
    """What the battery management allows, and how the groups in series differ.

    Currents are in multiples of the present capacity. Spreads are standard deviations.
    """

    max_discharge_c_rate: float = assumed(8.0, "Highest discharge current", gt=0, le=1e3)
    discharge_cold_c: float = assumed(-60.0, "Below this temperature it falls", ge=-60, le=50)
    discharge_halving_k: float = assumed(10.0, "It halves for each such step colder", ge=1, le=1e3)
    max_charge_c_rate: float = assumed(3.0, "Highest charge current", ge=0, le=1e3)
    charge_cold_c: float = assumed(20.0, "Below this temperature the charge current falls", ge=-60, le=50)
    charge_halving_k: float = assumed(10.0, "It halves for each such step colder", ge=1, le=1e3)
    charge_taper_soc: float = assumed(0.8, "Above this SOC a charger's current falls too", ge=0, le=0.99)
    regeneration_taper_soc: float = assumed(0.96, "The same for braking, which is brief", ge=0, le=0.99)
    charge_share_when_full: float = assumed(
        0.6, "The share of the current that is left when full", ge=0.01, le=1
    )
    voltage_derating: bool = assumed(True, "Cut the power to hold the lowest voltage", strict=True)
    self_discharge_per_day: float = assumed(0.0, "SOC lost to drains that no sensor sees", ge=0, le=0.5)
    heat_capacity_factor: float = assumed(1.0, "The pack's heat capacity over its cells'", ge=0.1, le=100)
    thermal_time_constant_s: float = assumed(0.0, "Of the pack in air; 0 is the cell's own", ge=0, le=1e7)
    capacity_spread: float = assumed(0.0, "Spread of capacity, as a share", ge=0, le=0.15)
    resistance_spread: float = assumed(0.0, "Spread of resistance, as a share", ge=0, le=0.2)
    soc_spread: float = assumed(0.0, "Spread of the SOC at the start", ge=0, le=0.15)
    leak_cell: int = assumed(0, "The group that leaks, counted from 1, or 0", ge=0, le=10_000)
    leak_per_day: float = assumed(0.0, "SOC that this group loses on top of the others", ge=0, le=1)
    balancing_current_a: float = assumed(0.0, "What a group bleeds when it is told to", ge=0, le=100)

    @property
    def has_spread(self) -> bool:
        """Whether the groups in series differ at the start."""
        return bool(self.capacity_spread or self.resistance_spread or self.soc_spread)

    @property
    def cells_differ(self) -> bool:
        """Whether the groups in series differ, or may come to."""
        return self.has_spread or bool(self.leak_cell or self.balancing_current_a)


class Vehicle(Document):
    """An electric car with one motor and one gear."""

    mass_kg: float = from_paper(1700.0, "Mass as driven", ge=20, le=1e5)
    drag_coefficient: float = assumed(0.33, "Drag coefficient", ge=0, le=3)
    frontal_area_m2: float = assumed(2.512, "Frontal area", gt=0, le=30)
    rolling_coefficient: float = assumed(0.009, "Rolling resistance coefficient at 25 °C", ge=0, le=0.3)
    rolling_rise_per_k: float = assumed(0.008, "Its relative rise for each kelvin colder", ge=0, le=0.015)
    coast_down: CoastDown | None = Field(
        default=None, description="Takes the place of drag and rolling resistance"
    )
    wheel_radius_m: float = assumed(0.31, "Rolling radius", ge=0.05, le=2)
    wheel_inertia_kg_m2: float = assumed(3.26, "Inertia of all the wheels", ge=0, le=1e3)
    tyre_grip: float = assumed(1.0, "Friction coefficient between tyre and road", ge=0.05, le=3)
    driven_axles: int = assumed(1, "1 or 2", ge=1, le=2)
    gear_ratio: float = assumed(8.0, "Motor turns for each wheel turn", ge=0.1, le=100)
    driveline_efficiency: float = assumed(0.92, "Between motor and wheels, either way", ge=0.3, le=1)
    auxiliary_power_w: float = assumed(250.0, "The car's own load, unless parked", ge=0, le=1e5)
    charger_efficiency: float = assumed(0.9, "From the wall to the pack's output", ge=0.3, le=1)
    speed_limit_m_s: float | None = assumed(None, "A top speed below the motor's", gt=0, le=150)
    regeneration_limit_m_s2: float = assumed(2.0, "Hardest braking by the motor", ge=0, le=20)
    regeneration_share: float = assumed(1.0, "The motor's share of the braking, up to that", ge=0, le=1)
    regeneration_fade_m_s: float = assumed(3.0, "Regeneration fades below this speed", gt=0, le=30)
    cells_series: int = assumed(96, "Cells in series", ge=1, le=10_000)
    cells_parallel: int = assumed(2, "Cells in parallel", ge=1, le=1_000_000)
    motor: Motor = Field(default_factory=Motor)
    pack: Pack = Field(default_factory=Pack)
    thermal: Thermal | None = Field(default=None, description="Heating and cooling; without it, none")
    cell: Cell = Field(default_factory=lambda: load_cell("nmc"), repr=False)
    auto_sized: tuple[str, ...] = Field(
        default=(), repr=False, description="The keys that follow the mass, road load and power"
    )

    @property
    def top_speed_m_s(self) -> float:
        """The speed that the car never passes. Its power may hold it below that."""
        of_motor = self.motor.max_speed_rad_s * self.wheel_radius_m / self.gear_ratio
        return min(of_motor, self.speed_limit_m_s or of_motor)

    @property
    def pack_capacity_ah(self) -> float:
        """The charge between empty and full."""
        return self.cells_parallel * self.cell.capacity_ah

    @property
    def nominal_voltage_v(self) -> float:
        """The pack's open-circuit voltage, averaged over SOC, at the table's temperature nearest 25 °C."""
        ocv = self.cell.ocv_v[np.abs(self.cell.temperature_c - 25).argmin()]
        return self.cells_series * float(np.interp(np.arange(0.0025, 1, 0.005), self.cell.soc, ocv).mean())

    @property
    def pack_energy_kwh(self) -> float:
        """The energy stored between empty and full."""
        return self.nominal_voltage_v * self.pack_capacity_ah / 1000

    def aged(self, capacity_share: float = 1.0, resistance_factor: float = 1.0) -> "Vehicle":
        """Return this car with aged cells.

        Args:
            capacity_share: The share of the capacity that is left.
            resistance_factor: What every resistance is multiplied by.

        Raises:
            InputError: If either is not a number above 0.
        """
        return self.model_copy(update={"cell": self.cell.aged(capacity_share, resistance_factor)})

    def motor_map(self, points: int = 60) -> MotorMap:
        """Return the motor's efficiency map and torque envelope at the pack's nominal voltage.

        Args:
            points: The number of speeds. There are twice as many torques, for driving and braking.
        """
        return motor_map(self.motor, self.nominal_voltage_v, points)

    def parameters(self) -> list[Parameter]:
        """Return every number that describes this car, other than the cell's tables, with its source."""
        default = load_cell("nmc")
        of_cell = [
            Parameter(f"cell.{key}", value, source if value == getattr(default, key) else "given", meaning)
            for key, source in _CELL_SOURCES.items()
            for value, meaning in [(getattr(self.cell, key), Cell.model_fields[key].description or "")]
        ]
        of_car = [
            p._replace(source="sized") if p.key in self.auto_sized else p for p in _parameters(self, "")
        ]
        return [*of_car, *of_cell]


_CELL_SOURCES = {
    **dict.fromkeys(("capacity_ah", "min_voltage_v"), PAPER),
    **dict.fromkeys(
        ("max_voltage_v", "coulombic_efficiency", "heat_capacity_j_k_ah", "cooling_w_k_ah"), ASSUMED
    ),
}


def _parameters(document: Document, prefix: str) -> Iterator[Parameter]:
    for key, field in type(document).model_fields.items():
        value = getattr(document, key)
        extra: Any = field.json_schema_extra
        if isinstance(value, Motor | Pack | CoastDown | Thermal):
            yield from _parameters(value, f"{key}.")
        elif (extra and not isinstance(value, str)) or isinstance(value, float):
            source = extra["source"] if value == field.default else "given"
            yield Parameter(prefix + key, value, source, field.description or "")
