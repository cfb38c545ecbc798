"""A motor and its inverter in the steady state: an induction motor, a permanent-magnet one, or a map.

The circuits are oriented on the rotor flux, in per-unit values: torque 1 is `max_torque_nm`, speed 1 is where
that torque gives `max_power_w`, and flux 1 is the most that the iron carries, or the magnets' flux. So a
circuit follows when a user changes the ratings. Torque is the air gap's: friction acts on the shaft after it.
"""

import math
from typing import NamedTuple

from .numerics import Table

INDUCTION, PERMANENT_MAGNET, MAPPED = range(3)
_TINY = 1e-200


class OperatingPoint(NamedTuple):
    """A circuit's state at a torque, a speed and a DC voltage, all per unit."""

    flux_squared: float
    slip: float  # by which the field leads the rotor
    stator_current_squared: float
    rotor_current_squared: float


class _StatorVoltage(NamedTuple):
    """The induction motor's squared voltage, a·ψ² + b·i² + c·ψ·i, with flux ψ and torque current i."""

    a: float
    twice_root_ab: float
    c: float


class MotorModel(NamedTuple):
    """The constants of `Motor`, which describes each. `losses` is in W, over speed and torque."""

    kind: int
    max_power_w: float
    max_torque_nm: float
    base_speed_rad_s: float
    voltage_pu_per_v: float
    stator_resistance_pu: float
    rotor_resistance_pu: float
    magnetising_inductance_pu: float
    leakage_inductance_pu: float
    synchronous_inductance_pu: float
    hysteresis_loss_pu: float
    eddy_loss_pu: float
    inverter_resistance_pu: float
    switching_loss_share: float
    losses: Table

    def available_torque_nm(self, speed_rad_s: float, dc_v: float) -> float:
        """Return the least of the rated torque, that of the rated power, and what the voltage allows."""
        speed, voltage = speed_rad_s / self.base_speed_rad_s, dc_v * self.voltage_pu_per_v
        torque = 1 / max(speed, 1.0)
        if self.kind == INDUCTION:
            stator = self._stator_voltage(speed)
            torque = min(torque, voltage * voltage / (stator.c + stator.twice_root_ab))
        elif self.kind == PERMANENT_MAGNET:
            torque = min(torque, voltage / max(speed * self.synchronous_inductance_pu, 1e-9))
        return self.max_torque_nm * max(torque, 1e-12)

    def loss_w(self, torque_nm: float, speed_rad_s: float, dc_v: float) -> float:
        """Return the copper, iron and inverter losses at a torque that is available."""
        if self.kind == MAPPED:
            return self.losses.at(self.losses.x.span(speed_rad_s), self.losses.y.span(torque_nm), 0)
        torque, speed = torque_nm / self.max_torque_nm, speed_rad_s / self.base_speed_rad_s
        if self.kind == INDUCTION:
            point = self.induction_point(torque, speed, dc_v * self.voltage_pu_per_v)
        else:
            point = self.magnet_point(torque, speed, dc_v * self.voltage_pu_per_v)
        return self.max_power_w * (
            point.stator_current_squared * (self.stator_resistance_pu + self.inverter_resistance_pu)
            + point.rotor_current_squared * self.rotor_resistance_pu
            + point.flux_squared * self._iron_loss(abs(speed + point.slip))
            + abs(torque) * speed * self.switching_loss_share
        )

    def induction_point(self, torque: float, speed: float, voltage: float) -> OperatingPoint:
        """Solve the inverse-Γ circuit for the flux with the least loss, within saturation and the voltage."""
        line = self.stator_resistance_pu + self.inverter_resistance_pu
        per_flux = 1 / (self.magnetising_inductance_pu * self.magnetising_inductance_pu)
        flux_cost = line * per_flux + self._iron_loss(speed)
        best = abs(torque) * math.sqrt((line + self.rotor_resistance_pu) / flux_cost)

        stator = self._stator_voltage(speed)
        least = stator.twice_root_ab * abs(torque)
        room = max(voltage * voltage - stator.c * torque, least)
        weakened = (room + math.sqrt((room - least) * (room + least))) / (2 * stator.a)
        flux_squared = min(best, weakened, 1.0)

        current_per_flux = torque / (flux_squared + _TINY)
        rotor_squared = torque * current_per_flux
        slip = self.rotor_resistance_pu * current_per_flux
        return OperatingPoint(flux_squared, slip, rotor_squared + flux_squared * per_flux, rotor_squared)

    def magnet_point(self, torque: float, speed: float, voltage: float) -> OperatingPoint:
        """Solve a round rotor with magnets. A current against them weakens the field as the voltage needs."""
        q_flux = self.synchronous_inductance_pu * torque
        max_flux = voltage / max(speed, 1e-9)
        d_flux = min(math.sqrt(max(max_flux * max_flux - q_flux * q_flux, 0.0)), 1.0)
        d_current = (1 - d_flux) / self.synchronous_inductance_pu
        return OperatingPoint(
            d_flux * d_flux + q_flux * q_flux, 0.0, torque * torque + d_current * d_current, 0.0
        )

    def _stator_voltage(self, speed: float) -> _StatorVoltage:
        # The voltage is (d_flux·ψ − d_current·i, q_flux·ψ + q_current·i). The slip's small part in d_current
        # is left out, which keeps this linear.
        linked = 1 + self.leakage_inductance_pu / self.magnetising_inductance_pu
        d_flux = self.stator_resistance_pu / self.magnetising_inductance_pu
        d_current = speed * self.leakage_inductance_pu
        q_flux, q_current = speed * linked, self.stator_resistance_pu + self.rotor_resistance_pu * linked
        a, b = q_flux * q_flux + d_flux * d_flux, d_current * d_current + q_current * q_current
        return _StatorVoltage(a, 2 * math.sqrt(a * b), 2 * (q_flux * q_current - d_flux * d_current))

    def _iron_loss(self, frequency: float) -> float:
        return frequency * (self.hysteresis_loss_pu + self.eddy_loss_pu * frequency)
