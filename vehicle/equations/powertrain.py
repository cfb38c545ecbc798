"""One step of the whole car, from the trace to the cells."""

import math
from typing import NamedTuple

from .climate import ThermalNumbers
from .motor import MotorModel
from .numerics import MAX_ITERATIONS, Bracket
from .pack import SOC, SOC_MAX, SOC_MIN, TEMPERATURE, PackModel, Source
from .road import Road

#: Whether a step can be taken, and if not, why.
GOING, EMPTY, MIN_VOLTAGE, CHARGED = range(4)

#: Regeneration fades to nothing over this last part of the SOC range.
_FULL_FADE = 0.01
#: A charge is over once the highest voltage, or a limit from outside, lets in less than this C-rate.
CUT_OFF_C_RATE = 0.02
#: A step that would pass the lowest voltage is tried again, this share below the limit and then twice that.
_DERATING_MARGIN, _DERATING_RETRIES = 0.002, 8
#: Below this SOC the lowest voltage means that the pack is spent, so it ends the run.
SPENT_SOC = 0.02
_TORQUE_TOLERANCE = 1e-13


class Demand(NamedTuple):
    """What is asked of a step, and the limits on the pack's power that are given from outside."""

    step_s: float
    start_m_s: float
    target_m_s: float
    grade: float
    auxiliary_w: float
    discharge_limit_w: float
    charge_limit_w: float


class Charger(NamedTuple):
    """A charger's limits, for the pack. Without a charger, `power_w` is 0."""

    power_w: float
    current_a: float
    to_soc: float
    stops_when_charged: bool


class Motion(NamedTuple):
    """How the car moves in a step, and the motor's part in it."""

    end_m_s: float
    torque_nm: float
    speed_rad_s: float  # the mean over the step
    available_nm: float
    loss_w: float
    brake_force_n: float
    dc_v: float
    #: What regeneration would give on top of this, if the pack were not full.
    forgone_w: float

    def power_w(self) -> float:
        return self.torque_nm * self.speed_rad_s + self.loss_w


class Step(NamedTuple):
    """What a step leads to. Current, voltage and heat are the mean cell's."""

    stop: int
    motion: Motion
    current_a: float
    voltage_v: float
    heat_w: float
    charger_w: float
    #: The motor's power, if the pack took all that braking gives.
    wanted_w: float


class _Supply(NamedTuple):
    """The pack at the start of a step, what a charger offers, and the current that a cell may take."""

    start: Source
    charger_w: float
    max_charge_a: float


class _Attempt(NamedTuple):
    """A step under one limit on the pack's power. Above `max_a`, a group passes its lowest voltage."""

    motion: Motion
    load_w: float
    end: Source
    current_a: float
    max_a: float


class Powertrain(NamedTuple):
    """A car's equations at one ambient temperature."""

    road: Road
    motor: MotorModel
    pack: PackModel
    has_thermal: bool
    thermal: ThermalNumbers
    top_speed_m_s: float
    max_regeneration_n: float
    regeneration_share: float
    regeneration_fade_m_s: float
    #: The pack cuts its power to hold its lowest voltage, for as long as this much is left for the motor.
    derates: bool
    min_drive_w: float

    def step(self, demand: Demand, charger: Charger) -> Step:
        """Return the outcome of a step. The pack moves on only with `PackModel.advance`."""
        pack = self.pack
        if charger.power_w == 0:
            start = pack.mean_source(demand.step_s)
            step = self._step_from(start, demand, charger)
            motion = step.motion
            is_free = motion.end_m_s >= demand.target_m_s and -motion.torque_nm < motion.available_nm
            if is_free or pack.groups == 1:
                return step
        # On a charger and at a limit, the first guess counts for more, so there it takes every group.
        start = pack.source(demand.step_s, 0.0, pack.state[TEMPERATURE])
        return self._step_from(start, demand, charger)

    def _step_from(self, start: Source, demand: Demand, charger: Charger) -> Step:
        pack, step_s, cells = self.pack, demand.step_s, self.pack.series * self.pack.parallel
        allowed_w = min(pack.discharge_limit_w(start), demand.discharge_limit_w)
        offered_w = min(
            charger.power_w, 2 * cells * pack.max_charge_c_rate * pack.capacity_ah * pack.max_voltage_v
        )
        to_soc_a = (
            (charger.to_soc - pack.state[SOC]) * 3600 * pack.capacity_ah / pack.coulombic_efficiency / step_s
        )
        allowed_a = pack.allowed_charge_a(charger.power_w > 0)
        charge_a = min(allowed_a, charger.current_a / pack.parallel, to_soc_a)

        supply, margin = _Supply(start, offered_w, charge_a), _DERATING_MARGIN
        attempt = self._attempt(demand, supply, allowed_w)
        for _ in range(_DERATING_RETRIES):
            if attempt.current_a <= attempt.max_a or not self.derates or pack.state[SOC_MIN] < SPENT_SOC:
                break
            allowed_w = min(attempt.load_w, pack.power_w(attempt.end, attempt.max_a)) * (1 - margin)
            margin *= 2
            if allowed_w < demand.auxiliary_w + self.min_drive_w:
                break
            attempt = self._attempt(demand, supply, allowed_w)
        motion, end, current = attempt.motion, attempt.end, attempt.current_a
        wanted_w = motion.power_w() - motion.forgone_w

        stop = GOING
        if current > end.to_empty_a:
            stop = EMPTY
        elif current > attempt.max_a:
            stop = MIN_VOLTAGE
        if charger.stops_when_charged:
            accepted_a = min(end.to_max_voltage_a, demand.charge_limit_w / (cells * end.emf_v))
            room = min(charger.to_soc - pack.state[SOC], 1 - pack.state[SOC_MAX])
            if accepted_a < CUT_OFF_C_RATE * pack.capacity_ah or room < 1e-9 + pack.max_drain_per_s * step_s:
                stop = CHARGED
        supplied_w = attempt.load_w - pack.power_w(end, current)
        if supplied_w < -1e-7 and motion.torque_nm < 0:
            motion = self._blend_brakes(motion, -supplied_w)
        charger_w = max(supplied_w, 0.0) if charger.power_w > 0 else 0.0
        return Step(stop, motion, current, end.voltage_v(current), end.heat_w(current), charger_w, wanted_w)

    def _attempt(self, demand: Demand, supply: _Supply, allowed_w: float) -> _Attempt:
        pack, step_s, start = self.pack, demand.step_s, supply.start
        motion = self._move(demand, start, max(allowed_w - demand.auxiliary_w, 0.0))
        load_w = motion.power_w() + demand.auxiliary_w
        cell_w = max(load_w - supply.charger_w, -demand.charge_limit_w) / (pack.series * pack.parallel)
        # The tables at the start predict the end; the tables at that end then give the current.
        current = held_current_a(start, cell_w, supply.max_charge_a)
        end = pack.source(step_s, current, pack.end_temperature_c(step_s, start.heat_w(current)))
        current = held_current_a(end, cell_w, supply.max_charge_a)
        return _Attempt(motion, load_w, end, current, max(end.to_min_voltage_a, 0.0))

    def _move(self, demand: Demand, source: Source, drive_w: float) -> Motion:
        """Return the motion within the limits of the tyres, of the motor, and of `drive_w` for the motor."""
        road, motor, pack, start = self.road, self.motor, self.pack, demand.start_m_s
        end, steady_n = min(demand.target_m_s, self.top_speed_m_s), road.steady_force_n(demand.grade)
        cosine = 1 / math.sqrt(1 + demand.grade * demand.grade)
        force_n = road.wheel_force_n(start, end, steady_n, demand.step_s)
        if force_n < -road.grip_n * cosine:
            force_n = -road.grip_n * cosine
            end = road.end_speed_m_s(start, force_n, steady_n, demand.step_s)
        mean = (start + end) / 2
        speed, wanted, traction_n = (
            mean * road.ratio,
            road.motor_torque_nm(force_n),
            road.driven_grip_n * cosine,
        )

        # The inverter sees the pack's voltage under the mechanical load that is asked for.
        asked_w = min(max(wanted * speed, 0.0), drive_w, motor.max_power_w)
        dc_v = source.voltage_v(source.current_a(asked_w / (pack.series * pack.parallel))) * pack.series
        available = motor.available_torque_nm(speed, dc_v)

        if wanted <= 0:
            fade = min(max(mean * (1.5 / self.regeneration_fade_m_s) - 0.5, 0.0), 1.0)
            room = full_fade(pack.state[SOC_MAX])
            hardest = road.motor_torque_nm(-min(self.max_regeneration_n, traction_n))
            most = max(wanted * self.regeneration_share, -available, hardest)
            torque, forgone_w = most * (fade * room), 0.0
            loss_w = min(motor.loss_w(torque, speed, dc_v), drive_w - torque * speed)
            if room < 1:
                forgone_w = (torque - most * fade) * speed + loss_w - motor.loss_w(most * fade, speed, dc_v)
            brake_force_n = max(road.motor_force_n(torque) - force_n, 0.0)
            return Motion(end, torque, speed, available, loss_w, brake_force_n, dc_v, forgone_w)
        if wanted <= available and force_n <= traction_n:
            motion = Motion(end, wanted, speed, available, motor.loss_w(wanted, speed, dc_v), 0.0, dc_v, 0.0)
            if motion.power_w() <= drive_w:
                return motion
        return self._best_effort(
            demand, dc_v, drive_w, min(wanted, motor.max_torque_nm, road.motor_torque_nm(traction_n))
        )

    def _driven(self, demand: Demand, dc_v: float, torque_nm: float) -> Motion:
        """Return the motion under a given torque."""
        road, start = self.road, demand.start_m_s
        force_n, steady_n = road.motor_force_n(torque_nm), road.steady_force_n(demand.grade)
        end = road.end_speed_m_s(start, force_n, steady_n, demand.step_s)
        mean = (
            (start + end) / 2 if end > 0 else road.stalling_speed_m_s(start, force_n, steady_n, demand.step_s)
        )
        speed = mean * road.ratio
        available = self.motor.available_torque_nm(speed, dc_v)
        loss_w = self.motor.loss_w(torque_nm, speed, dc_v)
        return Motion(end, torque_nm, speed, available, loss_w, 0.0, dc_v, 0.0)

    def _excess_nm(self, motion: Motion, drive_w: float) -> float:
        """Return by how much a motion passes the motor's torque or the power for it, as a torque."""
        excess_w = motion.power_w() - drive_w
        return max(motion.torque_nm - motion.available_nm, excess_w / self.motor.base_speed_rad_s)

    def _best_effort(self, demand: Demand, dc_v: float, drive_w: float, max_nm: float) -> Motion:
        """Return the motion at the highest torque, up to `max_nm`, that the limits allow."""
        motion = self._driven(demand, dc_v, max_nm)
        if self._excess_nm(motion, drive_w) <= 0:
            return motion
        idle = self._driven(demand, dc_v, 0.0)
        if idle.loss_w >= drive_w:
            return Motion(idle.end_m_s, 0.0, idle.speed_rad_s, idle.available_nm, drive_w, 0.0, dc_v, 0.0)
        bracket = Bracket(0.0, self._excess_nm(idle, drive_w), max_nm, self._excess_nm(motion, drive_w), 0)
        for _ in range(MAX_ITERATIONS):
            motion = self._driven(demand, dc_v, bracket.guess())
            excess = self._excess_nm(motion, drive_w)
            if abs(excess) <= _TORQUE_TOLERANCE * self.motor.max_torque_nm:
                return motion
            bracket = bracket.narrowed(motion.torque_nm, excess)
        return self._driven(demand, dc_v, bracket.below)

    def _blend_brakes(self, full: Motion, refused_w: float) -> Motion:
        """Return the motion with the friction brakes doing the part of the braking that the pack refused."""
        motor, speed, taken_w = self.motor, full.speed_rad_s, full.power_w() + refused_w
        torque, loss_w = 0.0, motor.loss_w(0.0, speed, full.dc_v)
        if loss_w > taken_w:
            bracket = Bracket(full.torque_nm, -refused_w, 0.0, loss_w - taken_w, 0)
            for _ in range(MAX_ITERATIONS):
                torque = bracket.guess()
                loss_w = motor.loss_w(torque, speed, full.dc_v)
                excess_w = torque * speed + loss_w - taken_w
                if abs(excess_w) <= _TORQUE_TOLERANCE * motor.max_power_w:
                    break
                bracket = bracket.narrowed(torque, excess_w)
        brake_force_n = (
            full.brake_force_n + self.road.motor_force_n(torque) - self.road.motor_force_n(full.torque_nm)
        )
        return Motion(full.end_m_s, torque, speed, full.available_nm, loss_w, brake_force_n, full.dc_v, 0.0)


def full_fade(soc_max: float) -> float:
    """Return the share of regeneration that is left near a full pack."""
    return min((1 - soc_max) / _FULL_FADE, 1.0)


def held_current_a(source: Source, power_w: float, max_charge_a: float) -> float:
    """Return a cell's current at a power, with a charge held to `max_charge_a` and to the fullest group."""
    accepted_a = min(source.to_max_voltage_a, max_charge_a, source.to_full_a)
    return max(source.current_a(power_w), -max(accepted_a, 0.0))
