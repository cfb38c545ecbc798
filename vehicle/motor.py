"""What describes a motor and its inverter. The equations are in `equations.motor`."""

import math
from array import array
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ..core.documents import Array, Document, Floats, require_shape
from .defaults import assumed, from_paper
from .equations.motor import INDUCTION, MAPPED, PERMANENT_MAGNET, MotorModel
from .equations.numerics import Axis, Table
from .records import numbers_of

#: The defaults that differ for a permanent-magnet motor: our assumptions. Its magnets keep the iron at full
#: flux even with no torque, so its laminations must lose far less.
PERMANENT_MAGNET_DEFAULTS = {
    "stator_resistance_pu": 0.025,
    "hysteresis_loss_pu": 0.003,
    "eddy_loss_pu": 0.003,
    "switching_loss_share": 0.012,
}


class MotorMap(NamedTuple):
    """Efficiency [torque, speed] between the shaft and the DC side, NaN outside ±`max_torque_nm` [speed]."""

    speed_rad_s: Floats
    torque_nm: Floats
    efficiency: Floats
    max_torque_nm: Floats


class EfficiencyMap(Document):
    """A measured efficiency [torque, speed] of motor and inverter, for driving and braking, with no holes."""

    speed_rad_s: Array
    torque_nm: Array
    efficiency: Array

    @model_validator(mode="after")
    def _check(self) -> Self:
        speed, torque = self.speed_rad_s, self.torque_nm
        require_shape("efficiency", self.efficiency, torque.size, speed.size)
        if any(axis.ndim != 1 or (np.diff(axis) <= 0).any() or not axis.all() for axis in (speed, torque)):
            raise ValueError("speed_rad_s and torque_nm must rise strictly, and leave out 0")
        if speed[0] < 0 or not torque[0] < 0 < torque[-1]:
            raise ValueError("speed_rad_s must be above 0, and torque_nm must have both signs")
        if self.efficiency.min() <= 0 or self.efficiency.max() > 1:
            raise ValueError("efficiency must be above 0 and at most 1")
        return self


class Motor(Document):
    """The ratings and the per-unit circuit of the motor and its inverter."""

    kind: Literal["induction", "permanent-magnet"] = from_paper("induction", "Or permanent-magnet")
    efficiency_map: EfficiencyMap | None = Field(
        default=None,
        repr=False,
        description="A file of speed, torque and efficiency, in place of the circuit",
    )
    max_power_w: float = assumed(75e3, "Peak mechanical power", ge=1e3, le=1e7)
    max_torque_nm: float = assumed(271.0, "Peak torque", ge=1, le=1e5)
    max_speed_rpm: float = assumed(10_000.0, "Highest speed", ge=100, le=1e5)
    inertia_kg_m2: float = from_paper(0.08, "Rotor inertia", ge=0, le=100)
    rated_voltage_v: float = assumed(350.0, "DC voltage that the winding is made for", ge=1, le=1e4)
    voltage_limit_pu: float = assumed(1.25, "Stator voltage at that DC voltage", ge=0.5, le=5)
    stator_resistance_pu: float = assumed(0.038, "Stator resistance", ge=1e-4, le=0.3)
    rotor_resistance_pu: float = assumed(0.026, "Rotor resistance (induction)", ge=0, le=0.3)
    magnetising_inductance_pu: float = assumed(1.5, "Magnetising inductance (induction)", ge=0.3, le=100)
    leakage_inductance_pu: float = assumed(0.15, "Leakage inductance (induction)", ge=0.01, le=0.5)
    synchronous_inductance_pu: float = assumed(1.0, "Stator inductance (permanent-magnet)", ge=0.1, le=5)
    hysteresis_loss_pu: float = assumed(0.012, "Iron loss that grows with frequency", ge=0, le=0.2)
    eddy_loss_pu: float = assumed(0.0065, "Iron loss that grows with its square", ge=0, le=0.2)
    bearing_torque_pu: float = assumed(0.0005, "Constant friction torque", ge=0, le=0.1)
    fan_torque_pu: float = assumed(0.0003, "Friction torque that grows with speed", ge=0, le=0.1)
    inverter_resistance_pu: float = assumed(0.007, "Conduction loss, as a resistance", ge=0, le=0.3)
    switching_loss_share: float = assumed(0.014, "Switching loss, as a share of the power", ge=0, le=0.2)

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_kind(cls, data: Any) -> Any:
        has_magnets = isinstance(data, dict) and data.get("kind") == "permanent-magnet"
        return PERMANENT_MAGNET_DEFAULTS | data if has_magnets else data

    @property
    def base_speed_rad_s(self) -> float:
        """The speed above which power, and not torque, is the limit."""
        return self.max_power_w / self.max_torque_nm

    @property
    def max_speed_rad_s(self) -> float:
        """The highest speed."""
        return self.max_speed_rpm * math.pi / 30


MotorNumbers: Any = numbers_of(Motor)


class Friction(NamedTuple):
    """The constant friction torque, and its growth for each rad/s."""

    bearing_nm: float
    fan_nm_s: float


def motor_kind(motor: Motor) -> int:
    """Return which of the equations give the motor's losses."""
    if motor.efficiency_map is not None:
        return MAPPED
    return INDUCTION if motor.kind == "induction" else PERMANENT_MAGNET


def motor_friction(motor: MotorNumbers, kind: int) -> Friction:
    """Return the friction on the motor's shaft. A map holds its own."""
    if kind == MAPPED:
        return Friction(0.0, 0.0)
    base_speed_rad_s = motor.max_power_w / motor.max_torque_nm
    return Friction(
        motor.bearing_torque_pu * motor.max_torque_nm,
        motor.fan_torque_pu * motor.max_torque_nm / base_speed_rad_s,
    )


def table(x: Floats, y: Floats, values: Floats) -> Table:
    """Return `values` [y, x, quantity] in the form that the equations read."""
    quantities = values.shape[2]
    return Table(_axis(x, quantities), _axis(y, x.size * quantities), array("d", values.tobytes()))


def _axis(points: Floats, stride: int) -> Axis:
    last = points.size - 1
    return Axis(array("d", points.tobytes()), last, stride, last / float(points[-1] - points[0] or 1.0))


def _at_zero(axis: Floats, losses: Floats) -> Floats:
    """Return the losses that a line through the first two breakpoints gives at 0, within reason."""
    slope = (losses[1] - losses[0]) / (axis[1] - axis[0])
    return np.asarray(np.clip(losses[0] - slope * axis[0], 0, losses[0]))


def losses_table(motor: Motor) -> Table:
    """Return the map as losses, which stay smooth towards zero speed and torque where efficiency does not."""
    if (given := motor.efficiency_map) is None:
        return table(np.zeros(1), np.zeros(1), np.zeros((1, 1, 1)))
    # Past the map's edge its efficiency holds.
    furthest_nm = 2 * max(motor.max_torque_nm, np.abs(given.torque_nm).max())
    speed = np.append(given.speed_rad_s, 2 * max(motor.max_speed_rad_s, given.speed_rad_s[-1]))
    torque = np.concatenate([[-furthest_nm], given.torque_nm, [furthest_nm]])
    efficiency, shaft_w = np.pad(given.efficiency, ((1, 1), (0, 1)), mode="edge"), np.outer(torque, speed)
    losses = np.where(shaft_w > 0, shaft_w / efficiency, shaft_w * efficiency) - shaft_w

    zero = int(np.searchsorted(torque, 0))
    idle = (
        _at_zero(torque[zero:], losses[zero:]) + _at_zero(torque[zero - 1 :: -1], losses[zero - 1 :: -1])
    ) / 2
    losses = np.insert(losses, zero, idle, axis=0)
    losses = np.insert(losses, 0, _at_zero(speed, losses.T), axis=1)
    losses[zero, 0] = 0
    return table(np.append(0.0, speed), np.insert(torque, zero, 0.0), losses[:, :, None])


def motor_equations(motor: MotorNumbers, kind: int, losses: Table) -> MotorModel:
    """Return the equations of a motor of that kind."""
    return MotorModel(
        kind=kind,
        max_power_w=motor.max_power_w,
        max_torque_nm=motor.max_torque_nm,
        base_speed_rad_s=motor.max_power_w / motor.max_torque_nm,
        voltage_pu_per_v=motor.voltage_limit_pu / motor.rated_voltage_v,
        stator_resistance_pu=motor.stator_resistance_pu,
        rotor_resistance_pu=motor.rotor_resistance_pu,
        magnetising_inductance_pu=motor.magnetising_inductance_pu,
        leakage_inductance_pu=motor.leakage_inductance_pu,
        synchronous_inductance_pu=motor.synchronous_inductance_pu,
        hysteresis_loss_pu=motor.hysteresis_loss_pu,
        eddy_loss_pu=motor.eddy_loss_pu,
        inverter_resistance_pu=motor.inverter_resistance_pu,
        switching_loss_share=motor.switching_loss_share,
        losses=losses,
    )


def motor_model(motor: Motor) -> MotorModel:
    """Return the motor's equations."""
    return motor_equations(motor, motor_kind(motor), losses_table(motor))


def motor_map(motor: Motor, dc_voltage_v: float, points: int) -> MotorMap:
    """Return the efficiency on a grid of `points` speeds and twice as many torques, driving and braking."""
    speed = np.linspace(0.0, motor.max_speed_rad_s, points)
    torque = np.linspace(-motor.max_torque_nm, motor.max_torque_nm, 2 * points)
    model, column = motor_model(motor), torque[:, None]
    bearing, fan = motor_friction(motor, model.kind)
    shaft_w = (column - bearing - fan * speed) * speed
    dc_w = column * speed + np.vectorize(model.loss_w)(column, speed, dc_voltage_v)
    with np.errstate(divide="ignore", invalid="ignore"):
        efficiency = np.where(column > 0, shaft_w / dc_w, dc_w / shaft_w)
    efficiency = np.where(speed > 0, efficiency.clip(0, 1), 0.0)
    available = np.vectorize(model.available_torque_nm)(speed, dc_voltage_v)
    return MotorMap(speed, torque, np.where(np.abs(column) <= available, efficiency, np.nan), available)
