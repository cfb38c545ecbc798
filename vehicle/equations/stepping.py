"""Steps in a row: each takes an order, adds to the energy audit, and writes a row of the log."""

import math
from typing import NamedTuple

from ...core.translator import Buffer
from .capability import energy_remaining_wh, power_limit_w
from .climate import CabinStep, PackStep, cabin_step, thermostat
from .numerics import settled
from .pack import (
    ADDED_HEAT,
    FIRST_GROUP,
    GROUP_SIZE,
    GROUP_SOC,
    GROUP_VOLTAGE,
    SOC,
    SOC_MAX,
    SOC_MIN,
    TEMPERATURE,
    VOLTAGE_MAX,
    VOLTAGE_MIN,
)
from .powertrain import GOING, Charger, Demand, Motion, Powertrain, Step
from .reach import add_load

#: An order. TICKS is the step's length, as a multiple of TICK_S.
TARGET, GRADE, AUXILIARY, TICKS, ORDER_SIZE = range(5)

# The run's state. The caller sets what is on the first two lines. PRECONDITION is a goal in °C, or 0.
TICK_S, ORIGIN_S, DISCHARGE_LIMIT, CHARGE_LIMIT, PARKED, ASLEEP = range(6)
CHARGER_W, CHARGER_A, CHARGER_SOC, UNTIL_CHARGED, PRECONDITION = range(6, 11)
STOP, TICKS_DONE, SPEED, DISTANCE, MEAN_CURRENT, MEAN_SQUARE_CURRENT, CABIN = range(11, 18)
MAX_SHORTFALL, TIME_BELOW, MAX_EXCESS, TIME_ABOVE = range(18, 22)
# The audit, in J.
DISCHARGED, RECHARGED, FROM_CHARGER, PACK_HEAT = range(22, 26)
DRAG, ROLLING, CLIMBING, BRAKES, DRIVELINE, MOTOR, AUXILIARIES = range(26, 33)
HEATER, COOLER, PACK_HEATER, PACK_CHILLER, STATE_SIZE = range(33, 38)

#: A row, in the order in which `_write_row` fills it.
COLUMNS = (
    *("time_s", "current_a", "voltage_v", "temperature_c", "soc", "power_w", "motor_load", "speed_m_s"),
    *(
        "target_speed_m_s",
        "distance_m",
        "motor_torque_nm",
        "motor_speed_rad_s",
        "grade",
        "asleep",
        "ambient_c",
    ),
    *("soc_min", "soc_max", "cell_voltage_min_v", "cell_voltage_max_v"),
    *("soh", "resistance_factor", "energy_remaining_wh", "discharge_power_limit_w", "charge_power_limit_w"),
    *("cabin_c", "heater_w", "cooler_w", "pack_heater_w", "pack_chiller_w"),
)
ROW_SIZE = len(COLUMNS)

#: How far from the trace a driver may be in a WLTP test: 2 km/h.
TRACE_TOLERANCE_M_S = 2 / 3.6
#: Beyond this a double holds no whole number of nanoseconds.
_MAX_ROUNDED_S = 9e6
#: The time constant of the recent load, under which the remaining energy is found.
_RECENT_S = 300.0
#: On a charger, the pack's heater or chiller takes at most this share of its power, so that a charge ends.
_CHARGER_SHARE = 0.5


class Run(NamedTuple):
    """A car and its buffers. `horizon_s` is that of the true power limits, or 0 for no true values."""

    car: Powertrain
    state: Buffer
    orders: Buffer
    rows: Buffer
    load: Buffer
    soh: float
    horizon_s: float
    #: For this many groups, each row goes on with their voltages and then their SOCs.
    logged_groups: int

    def row_size(self) -> int:
        return ROW_SIZE + 2 * self.logged_groups


class _Climate(NamedTuple):
    cabin: CabinStep
    pack: PackStep

    def power_w(self) -> float:
        return self.cabin.heater_w + self.cabin.cooler_w + self.pack.heater_w + self.pack.chiller_w


def take_steps(run: Run, first_order: int, first_row: int, count: int) -> int:
    """Follow `count` orders, and return how many steps were taken. If fewer, the state's STOP says why."""
    car, state, orders = run.car, run.state, run.orders
    charger = Charger(state[CHARGER_W], state[CHARGER_A], state[CHARGER_SOC], state[UNTIL_CHARGED] > 0)
    for done in range(count):
        order = (first_order + done) * ORDER_SIZE
        step_s = orders[order + TICKS] * state[TICK_S]
        climate = _climate(car, state, step_s)
        car.pack.state[ADDED_HEAT] = climate.pack.heat_w / (car.pack.series * car.pack.parallel)
        demand = Demand(
            step_s=step_s,
            start_m_s=state[SPEED],
            target_m_s=orders[order + TARGET],
            grade=orders[order + GRADE],
            auxiliary_w=orders[order + AUXILIARY] + climate.power_w(),
            discharge_limit_w=state[DISCHARGE_LIMIT],
            charge_limit_w=state[CHARGE_LIMIT],
        )
        step = car.step(demand, charger)
        state[STOP] = step.stop
        if step.stop != GOING:
            return done
        car.pack.advance(step_s, step.current_a, car.pack.end_temperature_c(step_s, step.heat_w))
        state[TICKS_DONE] += orders[order + TICKS]
        state[SPEED], state[CABIN] = step.motion.end_m_s, climate.cabin.end_c
        state[AUXILIARIES] += orders[order + AUXILIARY] * step_s
        state[HEATER] += climate.cabin.heater_w * step_s
        state[COOLER] += climate.cabin.cooler_w * step_s
        state[PACK_HEATER] += climate.pack.heater_w * step_s
        state[PACK_CHILLER] += climate.pack.chiller_w * step_s
        _add_up(car, state, demand, step)
        if state[PARKED] == 0:
            add_load(run.load, car, step_s, step.wanted_w + orders[order + AUXILIARY])
        _write_row(run, first_row + done, demand, step, climate)
    return count


def _no_climate(state: Buffer) -> _Climate:
    return _Climate(CabinStep(state[CABIN], 0.0, 0.0), PackStep(0.0, 0.0, 0.0))


def _climate(car: Powertrain, state: Buffer, step_s: float) -> _Climate:
    """Return the step's heating and cooling. Parked, only a charger or a goal keeps the pack's on."""
    if not car.has_thermal:
        return _no_climate(state)
    max_w = 1e30 if state[PARKED] == 0 or state[PRECONDITION] != 0 else 0.0
    if state[CHARGER_W] > 0:
        charger_w = min(state[CHARGER_W], state[CHARGER_A] * car.pack.state[VOLTAGE_MIN] * car.pack.series)
        max_w = _CHARGER_SHARE * charger_w
    return _Climate(
        cabin_step(car.thermal, step_s, state[CABIN], car.pack.ambient_c, state[PARKED] == 0),
        thermostat(car.thermal, car.pack, step_s, state[PRECONDITION], max_w, state[CHARGER_W] > 0),
    )


def _add_up(car: Powertrain, state: Buffer, demand: Demand, step: Step) -> None:
    """Add each use of energy from its own law and the motion, apart from the pack's side of the balance."""
    road, motion, step_s = car.road, step.motion, demand.step_s
    mean, cosine = motion.speed_rad_s / road.ratio, 1 / math.sqrt(1 + demand.grade * demand.grade)
    moved, cell_seconds = mean * step_s, car.pack.series * car.pack.parallel * step_s
    state[DISTANCE] += moved
    state[DISCHARGED if step.current_a > 0 else RECHARGED] += (
        abs(step.current_a) * step.voltage_v * cell_seconds
    )
    state[FROM_CHARGER] += step.charger_w * step_s
    state[PACK_HEAT] += step.heat_w * cell_seconds
    state[DRAG] += road.drag_n_s2_m2 * mean * mean * moved
    state[ROLLING] += (road.rolling_n * cosine + road.rolling_n_s_m * mean) * moved
    state[CLIMBING] += road.weight_n * demand.grade * cosine * moved
    state[BRAKES] += motion.brake_force_n * moved
    state[DRIVELINE] += (motion.torque_nm * road.ratio - road.motor_force_n(motion.torque_nm)) * moved
    state[MOTOR] += (
        motion.loss_w * step_s + (road.motor_friction_n + road.motor_friction_n_s_m * mean) * moved
    )

    if state[PARKED] > 0:
        return
    shortfall = demand.target_m_s - motion.end_m_s
    state[MAX_SHORTFALL], state[MAX_EXCESS] = (
        max(state[MAX_SHORTFALL], shortfall),
        max(state[MAX_EXCESS], -shortfall),
    )
    if abs(shortfall) > TRACE_TOLERANCE_M_S:
        state[TIME_BELOW if shortfall > 0 else TIME_ABOVE] += step_s
    share = settled(step_s / _RECENT_S)
    state[MEAN_CURRENT] += share * (abs(step.current_a) - state[MEAN_CURRENT])
    state[MEAN_SQUARE_CURRENT] += share * (step.current_a * step.current_a - state[MEAN_SQUARE_CURRENT])


def _write_row(run: Run, index: int, demand: Demand, step: Step, climate: _Climate) -> None:
    """Write the row of a step that has been taken."""
    pack, state, motion, rows, at = run.car.pack, run.state, step.motion, run.rows, index * run.row_size()
    # Adding 0 clears the sign of a zero.
    current_a, voltage_v = step.current_a * pack.parallel + 0.0, step.voltage_v * pack.series
    # Rounded to a nanosecond, so that steps of 0.1 s reach 1 s exactly.
    time_s = state[ORIGIN_S] + state[TICKS_DONE] * state[TICK_S]
    rows[at] = int(time_s * 1e9 + 0.5) / 1e9 if time_s < _MAX_ROUNDED_S else time_s
    rows[at + 1], rows[at + 2] = current_a, voltage_v
    rows[at + 3], rows[at + 4], rows[at + 5] = pack.state[TEMPERATURE], pack.state[SOC], current_a * voltage_v
    rows[at + 6] = min(motion.torque_nm / motion.available_nm, 1.0) + 0.0
    rows[at + 7], rows[at + 8], rows[at + 9] = motion.end_m_s, demand.target_m_s, state[DISTANCE]
    rows[at + 10], rows[at + 11], rows[at + 12] = motion.torque_nm + 0.0, motion.speed_rad_s, demand.grade
    rows[at + 13], rows[at + 14] = state[ASLEEP], pack.ambient_c
    rows[at + 15], rows[at + 16] = pack.state[SOC_MIN], pack.state[SOC_MAX]
    rows[at + 17], rows[at + 18] = pack.state[VOLTAGE_MIN], pack.state[VOLTAGE_MAX]
    for number in range(run.logged_groups):
        group, place = FIRST_GROUP + (number * GROUP_SIZE if pack.groups > 1 else 0), at + ROW_SIZE + number
        rows[place] = pack.state[group + GROUP_VOLTAGE]
        rows[place + run.logged_groups] = pack.state[group + GROUP_SOC]
    if run.horizon_s > 0:
        # This is the mean current of the charge that flowed, so it gives the loss for each Ah.
        recent_a = state[MEAN_SQUARE_CURRENT] / max(state[MEAN_CURRENT], 1e-12)
        rows[at + 19], rows[at + 20] = run.soh, pack.resistance_factor
        rows[at + 21] = energy_remaining_wh(pack, recent_a)
        rows[at + 22] = power_limit_w(pack, run.horizon_s, 1.0, pack.allowed_discharge_a())
        rows[at + 23] = power_limit_w(pack, run.horizon_s, -1.0, pack.allowed_charge_a(state[CHARGER_W] > 0))
    if run.car.has_thermal:
        rows[at + 24], rows[at + 25], rows[at + 26] = (
            state[CABIN],
            climate.cabin.heater_w,
            climate.cabin.cooler_w,
        )
        rows[at + 27], rows[at + 28] = climate.pack.heater_w, climate.pack.chiller_w


def write_first_row(run: Run, target_m_s: float) -> None:
    """Write row 0: a rested pack, and the car at its first speed."""
    pack, speed = run.car.pack, run.state[SPEED]
    instant_s = 1e-30
    source = pack.source(instant_s, 0.0, pack.state[TEMPERATURE])
    pack.advance(instant_s, 0.0, pack.state[TEMPERATURE])
    run.state[MAX_SHORTFALL] = target_m_s - speed
    motion = Motion(speed, 0.0, speed * run.car.road.ratio, 1.0, 0.0, 0.0, 0.0, 0.0)
    demand = Demand(0.0, speed, target_m_s, 0.0, 0.0, 0.0, 0.0)
    _write_row(run, 0, demand, Step(GOING, motion, 0.0, source.emf_v, 0.0, 0.0, 0.0), _no_climate(run.state))
