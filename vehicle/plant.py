"""From a `Vehicle` to the constants and the first state of its equations.

The functions that take `VehicleNumbers` are translated to C for the car's FMU, where the numbers are its
parameters. In Python they take the `Vehicle` itself.
"""

import math
from array import array
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.documents import refusal
from ..core.translator import Buffer
from .cell import Cell
from .equations.climate import Thermal, ThermalNumbers
from .equations.numerics import Table
from .equations.pack import (
    CAPACITY_SHARE,
    FIRST_GROUP,
    GROUP_SIZE,
    GROUP_SOC,
    LEAK,
    MEAN_GROUP,
    RESISTANCE_SHARE,
    SOC_MAX,
    TEMPERATURE,
    PackModel,
)
from .equations.powertrain import Powertrain
from .equations.road import Road
from .motor import losses_table, motor_equations, motor_friction, motor_kind, table
from .parameters import Vehicle
from .records import numbers_of

if TYPE_CHECKING:
    import pandas as pd

VehicleNumbers: Any = numbers_of(Vehicle)

GRAVITY_M_S2 = 9.81
SCALE_HEIGHT_M = 8400.0
_SEA_LEVEL_PA = 101_325.0
_AIR_J_KG_K = 287.05
#: Rolling resistance and coast-down values hold at this temperature, and at sea level.
_REFERENCE_C = 25.0
#: One axle's share of the weight, when it drives or regenerates.
_ONE_AXLE_SHARE = 0.55
#: With less than this for the motor, a car is no longer fit for the road: it is about 30 km/h on the level.
_MIN_DRIVE_W_KG = 1.5
_MAX_DEVIATIONS = 3.0
#: Between these, a straight line is within 0.4 % of a current that halves every 10 K.
_LIMIT_TEMPERATURES_C = np.arange(-40.0, 60.1, 2.5).tolist()


class Design(NamedTuple):
    """What a car has beside its numbers."""

    has_coast_down: bool
    has_speed_limit: bool
    has_thermal: bool
    #: Stands in the place of `thermal` in a car that has none, and is not read.
    no_thermal: ThermalNumbers
    motor_kind: int
    motor_losses: Table
    cell_table: Table
    pairs: int
    has_hysteresis: bool


class Air(NamedTuple):
    """The air's temperature, and its pressure over that at sea level."""

    temperature_c: float
    pressure_share: float

    def density_kg_m3(self) -> float:
        return _SEA_LEVEL_PA * self.pressure_share / (_AIR_J_KG_K * (self.temperature_c + 273.15))


def air_at(ambient_c: float, altitude_m: float) -> Air:
    """Return the air at that temperature in °C and height in m."""
    return Air(ambient_c, math.exp(-altitude_m / SCALE_HEIGHT_M))


def design(vehicle: Vehicle) -> Design:
    """Return the car's tables, and the kinds of its parts."""
    return Design(
        has_coast_down=vehicle.coast_down is not None,
        has_speed_limit=vehicle.speed_limit_m_s is not None,
        has_thermal=vehicle.thermal is not None,
        no_thermal=Thermal(),
        motor_kind=motor_kind(vehicle.motor),
        motor_losses=losses_table(vehicle.motor),
        cell_table=_cell_table(vehicle.cell),
        pairs=len(vehicle.cell.rc_resistance_ohm),
        has_hysteresis=vehicle.cell.hysteresis_v is not None,
    )


def _cell_table(cell: Cell) -> Table:
    half_gap_v = np.zeros_like(cell.ocv_v) if cell.hysteresis_v is None else cell.hysteresis_v
    pairs = (
        part for pair in zip(cell.rc_resistance_ohm, cell.rc_time_constant_s, strict=True) for part in pair
    )
    return table(
        cell.soc, cell.temperature_c, np.stack([cell.ocv_v, cell.r0_ohm, half_gap_v, *pairs], axis=2)
    )


def road(vehicle: Vehicle, ambient_c: float = _REFERENCE_C, altitude_m: float = 0.0) -> Road:
    """Return the car's equation of motion in that air."""
    has_coast_down = vehicle.coast_down is not None
    return _road(vehicle, has_coast_down, motor_kind(vehicle.motor), air_at(ambient_c, altitude_m))


def _road(car: VehicleNumbers, has_coast_down: bool, kind: int, air: Air) -> Road:
    motor, radius_m = car.motor, car.wheel_radius_m
    ratio, weight_n = car.gear_ratio / radius_m, car.mass_kg * GRAVITY_M_S2
    cold = 1 + car.rolling_rise_per_k * (_REFERENCE_C - air.temperature_c)
    if has_coast_down:
        rolling_n, rolling_n_s_m = car.coast_down.a_n, car.coast_down.b_n_s_m
        drag = car.coast_down.c_n_s2_m2 * (air.density_kg_m3() / Air(_REFERENCE_C, 1.0).density_kg_m3())
    else:
        rolling_n, rolling_n_s_m = car.rolling_coefficient * weight_n, 0.0
        drag = 0.5 * air.density_kg_m3() * car.drag_coefficient * car.frontal_area_m2
    friction = motor_friction(motor, kind)
    turning_kg = car.wheel_inertia_kg_m2 / (radius_m * radius_m) + motor.inertia_kg_m2 * (ratio * ratio)
    return Road(
        ratio=ratio,
        efficiency=car.driveline_efficiency,
        weight_n=weight_n,
        moving_mass_kg=car.mass_kg + turning_kg,
        rolling_n=cold * rolling_n,
        rolling_n_s_m=cold * rolling_n_s_m,
        drag_n_s2_m2=drag,
        motor_friction_n=friction.bearing_nm * ratio,
        motor_friction_n_s_m=friction.fan_nm_s * (ratio * ratio),
        grip_n=car.tyre_grip * weight_n,
        driven_grip_n=car.tyre_grip * weight_n * (1.0 if car.driven_axles == 2 else _ONE_AXLE_SHARE),
    )


#: Keys that are each within their range, but together make no car.
CONFLICTS = (
    "pack.leak_cell: is above cells_series.",
    "pack.leak_per_day: needs pack.leak_cell, the group that leaks, counted from 1.",
    "thermal.pack_min_c: is above thermal.pack_max_c.",
)


def conflict(car: VehicleNumbers, has_thermal: bool) -> int:
    """Return the place in `CONFLICTS` of the first that the car has, or -1."""
    if car.pack.leak_cell > car.cells_series:
        return 0
    if car.pack.leak_per_day > 0 and car.pack.leak_cell == 0:
        return 1
    if has_thermal and car.thermal.pack_min_c > car.thermal.pack_max_c:
        return 2
    return -1


def require_no_conflict(vehicle: Vehicle, source: object) -> None:
    """Refuse a car, from `source`, that has one of `CONFLICTS`."""
    if (found := conflict(vehicle, vehicle.thermal is not None)) >= 0:
        raise refusal(source, [CONFLICTS[found]])


def draws(count: int, seed: int) -> Buffer:
    """Return how far each of `count` groups is off in capacity, then in resistance, then in SOC."""
    if count == 1:  # This spares the usual car the time to make a generator.
        return array("d", [0.0] * 3)
    drawn = np.random.default_rng(seed).normal(size=(3, count)).clip(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
    return array("d", (drawn - drawn.mean(axis=1, keepdims=True)).tobytes())


def group_count(car: VehicleNumbers) -> int:
    """Return how many groups are simulated. Where they cannot differ, one stands for all."""
    pack = car.pack
    spread = pack.capacity_spread + pack.resistance_spread + pack.soc_spread
    return car.cells_series if spread + pack.leak_cell + pack.balancing_current_a > 0 else 1


def rest_pack(state: Buffer, car: VehicleNumbers, drawn: Buffer, soc: float, temperature_c: float) -> None:
    """Make a `state` of zeros that of a rested pack. Its groups differ around exactly the car's values."""
    pack, count, weighted = car.pack, group_count(car), 0.0
    # A single group is the mean, whatever was drawn.
    capacity_spread = pack.capacity_spread if count > 1 else 0.0
    resistance_spread = pack.resistance_spread if count > 1 else 0.0
    for index in range(count):
        weighted += drawn[2 * count + index] * (1 + capacity_spread * drawn[index]) / count
    for index in range(count):
        group, leak_per_day = FIRST_GROUP + index * GROUP_SIZE, pack.self_discharge_per_day
        if index + 1 == pack.leak_cell:
            leak_per_day += pack.leak_per_day
        state[group + CAPACITY_SHARE] = 1 + capacity_spread * drawn[index]
        state[group + RESISTANCE_SHARE] = 1 + resistance_spread * drawn[count + index]
        own_soc = soc + pack.soc_spread * (drawn[2 * count + index] - weighted)
        state[group + GROUP_SOC], state[group + LEAK] = min(max(own_soc, 0.0), 1.0), leak_per_day / 86_400
    state[MEAN_GROUP + CAPACITY_SHARE], state[MEAN_GROUP + RESISTANCE_SHARE] = 1.0, 1.0
    state[TEMPERATURE] = temperature_c


def pack_state(vehicle: Vehicle, soc: float, temperature_c: float, seed: int) -> Buffer:
    """Return a rested pack. Groups that differ are drawn from `seed`."""
    count = group_count(vehicle)
    state = array("d", bytes(8 * (FIRST_GROUP + count * GROUP_SIZE)))
    rest_pack(state, vehicle, draws(count, seed), soc, temperature_c)
    return state


class Health(NamedTuple):
    """The cells' capacity and resistance, over those of the car's numbers."""

    capacity_share: float
    resistance_factor: float


NEW = Health(1.0, 1.0)


def powertrain(car: VehicleNumbers, parts: Design, state: Buffer, air: Air, health: Health) -> Powertrain:
    """Return the car's equations in that air, around a `pack_state`."""
    cell, limits = car.cell, car.pack
    heat_capacity_j_k = cell.heat_capacity_j_k_ah * cell.capacity_ah * limits.heat_capacity_factor
    cooling_w_k = cell.cooling_w_k_ah * cell.capacity_ah
    if limits.thermal_time_constant_s > 0:
        cooling_w_k = heat_capacity_j_k / limits.thermal_time_constant_s
    balancing_a = limits.balancing_current_a / car.cells_parallel
    # The weakest group has over a third of the mean capacity.
    max_bleed_per_s = 3 * balancing_a / (3600 * cell.capacity_ah * health.capacity_share)
    pack = PackModel(
        state=state,
        table=parts.cell_table,
        pairs=parts.pairs,
        groups=group_count(car),
        series=car.cells_series,
        parallel=car.cells_parallel,
        capacity_ah=cell.capacity_ah * health.capacity_share,
        resistance_factor=health.resistance_factor,
        coulombic_efficiency=cell.coulombic_efficiency,
        hysteresis_soc=cell.hysteresis_soc if parts.has_hysteresis else 0.0,
        max_drain_per_s=(limits.self_discharge_per_day + limits.leak_per_day) / 86_400 + max_bleed_per_s,
        balancing_a=balancing_a,
        min_voltage_v=cell.min_voltage_v,
        max_voltage_v=cell.max_voltage_v,
        max_discharge_c_rate=limits.max_discharge_c_rate,
        discharge_cold_c=limits.discharge_cold_c,
        discharge_halving_k=limits.discharge_halving_k,
        max_charge_c_rate=limits.max_charge_c_rate,
        charge_cold_c=limits.charge_cold_c,
        charge_halving_k=limits.charge_halving_k,
        charge_taper_soc=limits.charge_taper_soc,
        regeneration_taper_soc=limits.regeneration_taper_soc,
        charge_share_when_full=limits.charge_share_when_full,
        heat_capacity_j_k=heat_capacity_j_k,
        cooling_w_k=cooling_w_k,
        ambient_c=air.temperature_c,
    )
    of_motor_m_s = car.motor.max_speed_rpm * math.pi / 30 * car.wheel_radius_m / car.gear_ratio
    return Powertrain(
        road=_road(car, parts.has_coast_down, parts.motor_kind, air),
        motor=motor_equations(car.motor, parts.motor_kind, parts.motor_losses),
        pack=pack,
        has_thermal=parts.has_thermal,
        thermal=car.thermal if parts.has_thermal else parts.no_thermal,
        top_speed_m_s=min(of_motor_m_s, car.speed_limit_m_s) if parts.has_speed_limit else of_motor_m_s,
        max_regeneration_n=car.regeneration_limit_m_s2 * car.mass_kg,
        regeneration_share=car.regeneration_share,
        regeneration_fade_m_s=car.regeneration_fade_m_s,
        derates=limits.voltage_derating,
        min_drive_w=_MIN_DRIVE_W_KG * car.mass_kg,
    )


def current_limits(vehicle: Vehicle, *, plugged_in: bool = True) -> "pd.DataFrame":
    """Return the currents that the car's pack allows one cell, as the table that `fusion` is exported with.

    Args:
        vehicle: The car.
        plugged_in: Whether `charge_a` is a charger's. False gives that of braking, which may be higher.

    Returns:
        The columns `temperature_c`, `soc`, `discharge_a` and `charge_a`.
    """
    import pandas as pd

    limits, state = vehicle.pack, pack_state(vehicle, 1.0, _REFERENCE_C, 0)
    pack = powertrain(vehicle, design(vehicle), state, air_at(_REFERENCE_C, 0.0), NEW).pack
    taper_soc = limits.charge_taper_soc if plugged_in else limits.regeneration_taper_soc
    rows = []
    for temperature_c in sorted({*_LIMIT_TEMPERATURES_C, limits.charge_cold_c, limits.discharge_cold_c}):
        for soc in sorted({0.0, taper_soc, 1.0}):
            state[TEMPERATURE], state[SOC_MAX] = temperature_c, soc
            rows.append((temperature_c, soc, pack.allowed_discharge_a(), pack.allowed_charge_a(plugged_in)))
    return pd.DataFrame(rows, columns=["temperature_c", "soc", "discharge_a", "charge_a"])
