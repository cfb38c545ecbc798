"""What the native FMU does with the car's equations at its start and in a step. It is translated to C."""

from typing import NamedTuple

from ...core.translator import Buffer
from ...vehicle.cycles import MAX_AUXILIARY_W, MAX_GRADE, MAX_SPEED_M_S
from ...vehicle.cycles.cycle import PRECONDITIONS_C
from ...vehicle.equations.numerics import settled
from ...vehicle.equations.stepping import (
    AUXILIARY,
    CABIN,
    CHARGE_LIMIT,
    CHARGER_A,
    CHARGER_SOC,
    CHARGER_W,
    DISCHARGE_LIMIT,
    GRADE,
    PARKED,
    PRECONDITION,
    SPEED,
    STOP,
    TARGET,
    TICK_S,
    TICKS,
    Run,
    take_steps,
    write_first_row,
)
from ...vehicle.plant import (
    CONFLICTS,
    SCALE_HEIGHT_M,
    Air,
    Design,
    Health,
    VehicleNumbers,
    conflict,
    group_count,
    powertrain,
    rest_pack,
)
from .ports import AT_AMBIENT_C

#: The steps that the car takes. Shorter ones are gathered, and longer ones divided.
MIN_STEP_S, MAX_STEP_S = 0.001, 60.0
#: So that any step ends: it counts as at most this long, and has at most this many parts.
_LONGEST_S, _MAX_PARTS = 1e9, 100_000.0
_MAX_PRECONDITION_C = PRECONDITIONS_C[1]
_NO_LIMIT = 1e30
#: What the FMU keeps beside the car's state.
PENDING_S, HAS_POWER_LIMIT, HAS_CHARGE_LIMIT, OWN_SIZE = range(4)

#: What `start` can find wrong.
PROBLEMS = (
    *CONFLICTS,
    "cell.min_voltage_v: must be below cell.max_voltage_v.",
    "coast_down.a_n, coast_down.b_n_s_m and coast_down.c_n_s2_m2 give a negative load below the top speed.",
    "cells_series: cannot be changed in a pack whose cells differ. Export the car with that number.",
)
_VOLTAGES, _ROAD_LOAD, _SERIES = range(len(CONFLICTS), len(PROBLEMS))


class Setting(NamedTuple):
    """The parameters that are not the vehicle's. In this and in `Inputs`, a field has its port's name."""

    initial_soc: float
    ambient_temperature: float
    initial_temperature: float
    initial_cabin_temperature: float
    initial_speed: float
    altitude: float
    #: Of the cell whose tables the FMU has.
    capacity: float


class Inputs(NamedTuple):
    """The inputs. None of them is NaN."""

    target_speed: float
    grade: float
    auxiliary_power: float
    power_limit: float
    charge_limit: float
    parked: bool
    charge_power: float
    capacity_share: float
    resistance_factor: float
    precondition: float


class Memory(NamedTuple):
    """An instance's state. `row` is the latest row of the car's log."""

    own: Buffer
    run: Buffer
    pack: Buffer
    order: Buffer
    row: Buffer
    load: Buffer


def start(
    car: VehicleNumbers, parts: Design, given: Setting, memory: Memory, drawn: Buffer, series: int
) -> int:
    """Rest the car in a `memory` of zeros. Return the place in `PROBLEMS` of what is wrong, or -1.

    `drawn` holds the draws of `series` groups.
    """
    found = conflict(car, parts.has_thermal)
    if found >= 0:
        return found
    if car.cell.min_voltage_v >= car.cell.max_voltage_v:
        return _VOLTAGES
    if group_count(car) > 1 and car.cells_series != series:
        return _SERIES
    run = _run(car, parts, given, memory, Health(1.0, 1.0))
    if parts.has_coast_down and _has_negative_load(car, run.car.top_speed_m_s):
        return _ROAD_LOAD
    rest_pack(memory.pack, car, drawn, given.initial_soc, _or_ambient(given.initial_temperature, given))
    memory.run[SPEED] = min(given.initial_speed, run.car.top_speed_m_s)
    memory.run[CABIN] = _or_ambient(given.initial_cabin_temperature, given)
    memory.run[CHARGER_A], memory.run[CHARGER_SOC], memory.order[TICKS] = _NO_LIMIT, 1.0, 1.0
    write_first_row(run, given.initial_speed)
    return -1


def step(
    car: VehicleNumbers, parts: Design, given: Setting, memory: Memory, inputs: Inputs, step_s: float
) -> int:
    """Hold the inputs for a time, each within its range. Return the `end_reason`."""
    own, state, order = memory.own, memory.run, memory.order
    whole_s = min(own[PENDING_S] + step_s, _LONGEST_S)
    is_plugged_in = inputs.charge_power > 0
    # A car that has stopped goes on only on a charger.
    if state[STOP] > 0 and not is_plugged_in:
        return int(state[STOP])
    if whole_s < MIN_STEP_S * (1 - 1e-6):
        own[PENDING_S] = whole_s
        return int(state[STOP])
    own[PENDING_S], whole_s = 0.0, max(whole_s, MIN_STEP_S)

    state[DISCHARGE_LIMIT] = _limit(inputs.power_limit, own, HAS_POWER_LIMIT)
    state[CHARGE_LIMIT] = _limit(inputs.charge_limit, own, HAS_CHARGE_LIMIT)
    state[CHARGER_W] = _within(inputs.charge_power, 0.0, _NO_LIMIT)
    state[PRECONDITION] = _within(inputs.precondition, 0.0, _MAX_PRECONDITION_C)
    if inputs.parked or is_plugged_in:
        state[PARKED], order[TARGET], order[GRADE], order[AUXILIARY] = 1.0, 0.0, 0.0, 0.0
    else:
        state[PARKED], order[TARGET] = 0.0, _within(inputs.target_speed, 0.0, MAX_SPEED_M_S)
        order[GRADE] = _within(inputs.grade, -MAX_GRADE, MAX_GRADE)
        order[AUXILIARY] = _within(inputs.auxiliary_power, 0.0, MAX_AUXILIARY_W) + car.auxiliary_power_w

    run = _run(
        car, parts, given, memory, Health(_factor(inputs.capacity_share), _factor(inputs.resistance_factor))
    )
    count = int(min(whole_s / MAX_STEP_S, _MAX_PARTS))
    if count * MAX_STEP_S < whole_s:
        count += 1
    state[TICK_S] = whole_s / count
    for _ in range(count):
        done = take_steps(run, 0, 0, 1)
        if done == 0:
            state[SPEED] = 0.0
            break
    return int(state[STOP])


def _run(car: VehicleNumbers, parts: Design, given: Setting, memory: Memory, health: Health) -> Run:
    """Return the car's equations. They are made anew for each step, as a state may hold no address."""
    thinning = 1 - settled(abs(given.altitude) / SCALE_HEIGHT_M)
    air = Air(given.ambient_temperature, thinning if given.altitude > 0 else 1 / thinning)
    # A larger cell of the same kind has less resistance.
    sized = Health(health.capacity_share, health.resistance_factor * (given.capacity / car.cell.capacity_ah))
    equations = powertrain(car, parts, memory.pack, air, sized)
    return Run(equations, memory.run, memory.order, memory.row, memory.load, 1.0, 0.0, 0)


def _has_negative_load(car: VehicleNumbers, top_speed_m_s: float) -> bool:
    coast = car.coast_down
    lowest_m_s = _within(-coast.b_n_s_m / max(2 * coast.c_n_s2_m2, 1e-30), 0.0, top_speed_m_s)
    return coast.a_n + lowest_m_s * (coast.b_n_s_m + coast.c_n_s2_m2 * lowest_m_s) < 0


def _or_ambient(temperature_c: float, given: Setting) -> float:
    return given.ambient_temperature if temperature_c <= AT_AMBIENT_C + 1 else temperature_c


def _limit(power_w: float, own: Buffer, is_limited: int) -> float:
    """An unwired input is 0, and so is the limit from an estimator that has not started yet."""
    if power_w > 0:
        own[is_limited] = 1.0
    return _NO_LIMIT if power_w < 0 or own[is_limited] == 0 else min(power_w, _NO_LIMIT)


def _factor(value: float) -> float:
    return _within(value, 1e-3, 1e3) if value > 0 else 1.0


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
