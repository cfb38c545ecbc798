"""From a `Vehicle` to the constants and the first state of its equations."""

import math
from array import array

import numpy as np

from ..core.translator import Buffer
from .cell import Cell
from .equations import pack as at
from .equations.numerics import Table
from .equations.pack import PackModel
from .equations.powertrain import Powertrain
from .equations.road import Road
from .motor import friction_torque, motor_model, table
from .parameters import Vehicle

GRAVITY_M_S2 = 9.81
_SEA_LEVEL_PA = 101_325.0
_SCALE_HEIGHT_M = 8400.0
_AIR_J_KG_K = 287.05
#: Rolling resistance and coast-down values hold at this temperature, and at sea level.
_REFERENCE_C = 25.0
#: One axle's share of the weight, when it drives or regenerates.
_ONE_AXLE_SHARE = 0.55
#: With less than this for the motor, a car is no longer fit for the road: it is about 30 km/h on the level.
_MIN_DRIVE_W_KG = 1.5
_MAX_DEVIATIONS = 3.0


def _air_density_kg_m3(ambient_c: float, altitude_m: float) -> float:
    return _SEA_LEVEL_PA * math.exp(-altitude_m / _SCALE_HEIGHT_M) / (_AIR_J_KG_K * (ambient_c + 273.15))


def road(vehicle: Vehicle, ambient_c: float = _REFERENCE_C, altitude_m: float = 0.0) -> Road:
    """Return the car's equation of motion in that air."""
    ratio, weight_n = vehicle.gear_ratio / vehicle.wheel_radius_m, vehicle.mass_kg * GRAVITY_M_S2
    density = _air_density_kg_m3(ambient_c, altitude_m)
    cold = 1 + vehicle.rolling_rise_per_k * (_REFERENCE_C - ambient_c)
    if coast := vehicle.coast_down:
        rolling_n, rolling_n_s_m = coast.a_n, coast.b_n_s_m
        drag_n_s2_m2 = coast.c_n_s2_m2 * (density / _air_density_kg_m3(_REFERENCE_C, 0.0))
    else:
        rolling_n, rolling_n_s_m = vehicle.rolling_coefficient * weight_n, 0.0
        drag_n_s2_m2 = 0.5 * density * vehicle.drag_coefficient * vehicle.frontal_area_m2
    bearing, fan = friction_torque(vehicle.motor)
    turning_kg = (
        vehicle.wheel_inertia_kg_m2 / vehicle.wheel_radius_m**2 + vehicle.motor.inertia_kg_m2 * ratio**2
    )
    return Road(
        ratio=ratio,
        efficiency=vehicle.driveline_efficiency,
        weight_n=weight_n,
        moving_mass_kg=vehicle.mass_kg + turning_kg,
        rolling_n=cold * rolling_n,
        rolling_n_s_m=cold * rolling_n_s_m,
        drag_n_s2_m2=drag_n_s2_m2,
        motor_friction_n=bearing * ratio,
        motor_friction_n_s_m=fan * ratio**2,
        grip_n=vehicle.tyre_grip * weight_n,
        driven_grip_n=vehicle.tyre_grip * weight_n * (1.0 if vehicle.driven_axles == 2 else _ONE_AXLE_SHARE),
    )


def pack_state(vehicle: Vehicle, soc: float, temperature_c: float, seed: int) -> Buffer:
    """Return a rested pack. Groups that differ are drawn from `seed`, around exactly the car's own values."""
    pack, count = vehicle.pack, vehicle.cells_series if vehicle.pack.cells_differ else 1
    draws = np.zeros((3, 1))
    if count > 1:
        draws = np.random.default_rng(seed).normal(size=(3, count)).clip(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
        draws -= draws.mean(axis=1, keepdims=True)
    groups = np.zeros((count, at.GROUP_SIZE))
    groups[:, at.CAPACITY_SHARE] = shares = 1 + pack.capacity_spread * draws[0]
    groups[:, at.RESISTANCE_SHARE] = 1 + pack.resistance_spread * draws[1]
    groups[:, at.GROUP_SOC] = np.clip(soc + pack.soc_spread * (draws[2] - (draws[2] * shares).mean()), 0, 1)
    groups[:, at.LEAK] = pack.self_discharge_per_day / 86_400
    if pack.leak_cell:
        groups[pack.leak_cell - 1, at.LEAK] += pack.leak_per_day / 86_400
    state = array("d", bytes(8 * at.FIRST_GROUP) + groups.tobytes())
    state[at.MEAN_GROUP + at.CAPACITY_SHARE] = state[at.MEAN_GROUP + at.RESISTANCE_SHARE] = 1.0
    state[at.TEMPERATURE] = temperature_c
    return state


def _cell_table(cell: Cell) -> Table:
    half_gap_v = np.zeros_like(cell.ocv_v) if cell.hysteresis_v is None else cell.hysteresis_v
    pairs = (
        part for pair in zip(cell.rc_resistance_ohm, cell.rc_time_constant_s, strict=True) for part in pair
    )
    return table(
        cell.soc, cell.temperature_c, np.stack([cell.ocv_v, cell.r0_ohm, half_gap_v, *pairs], axis=2)
    )


def powertrain(vehicle: Vehicle, state: Buffer, ambient_c: float, altitude_m: float) -> Powertrain:
    """Return the car's equations in that air, around a `pack_state`."""
    cell, limits = vehicle.cell, vehicle.pack
    pack = PackModel(
        state=state,
        table=_cell_table(cell),
        pairs=len(cell.rc_resistance_ohm),
        groups=(len(state) - at.FIRST_GROUP) // at.GROUP_SIZE,
        series=vehicle.cells_series,
        parallel=vehicle.cells_parallel,
        capacity_ah=cell.capacity_ah,
        resistance_factor=1.0,
        coulombic_efficiency=cell.coulombic_efficiency,
        hysteresis_soc=0.0 if cell.hysteresis_v is None else cell.hysteresis_soc,
        self_discharge_per_s=limits.self_discharge_per_day / 86_400,
        balancing_a=limits.balancing_current_a / vehicle.cells_parallel,
        min_voltage_v=cell.min_voltage_v,
        max_voltage_v=cell.max_voltage_v,
        max_discharge_c_rate=limits.max_discharge_c_rate,
        max_charge_c_rate=limits.max_charge_c_rate,
        charge_cold_c=limits.charge_cold_c,
        charge_halving_k=limits.charge_halving_k,
        charge_taper_soc=limits.charge_taper_soc,
        regeneration_taper_soc=limits.regeneration_taper_soc,
        charge_share_when_full=limits.charge_share_when_full,
        heat_capacity_j_k=cell.heat_capacity_j_k_ah * cell.capacity_ah,
        cooling_w_k=cell.cooling_w_k_ah * cell.capacity_ah,
        ambient_c=ambient_c,
    )
    return Powertrain(
        road=road(vehicle, ambient_c, altitude_m),
        motor=motor_model(vehicle.motor),
        pack=pack,
        top_speed_m_s=vehicle.top_speed_m_s,
        max_regeneration_n=vehicle.regeneration_limit_m_s2 * vehicle.mass_kg,
        regeneration_share=vehicle.regeneration_share,
        regeneration_fade_m_s=vehicle.regeneration_fade_m_s,
        derates=limits.voltage_derating,
        min_drive_w=_MIN_DRIVE_W_KG * vehicle.mass_kg,
    )
