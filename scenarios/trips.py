"""The car drives a cycle, its sensors read it, and an FMU estimates: after the trip, or in the loop.

Given `Conditions`, all of it is seeded and needs no file but the FMU. A trip goes leg by leg, so that
only a piece of a long one is in memory.
"""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.documents import Floats
from ..core.progress import muted, show_progress, task
from ..vehicle import Car, Cycle, PowerLimits, Vehicle, load_cycle, simulate
from ..vehicle.cycles import Parked
from ..vehicle.trip import as_table
from .alarms import INJECTED
from .columns import PIECE_ROWS, Columns
from .cosim.messages import FmuError
from .cosim.outputs import Outputs, per_cell
from .cosim.port_map import Value
from .fmu_under_test import FmuFile, FmuUnderTest, Pack
from .log_replay import replay_log
from .metrics import QUANTITIES
from .plant_car import PlantCar, open_plant
from .results import Case, Recording
from .sensors import Measurement, injected
from .spec.conditions import Conditions
from .spec.names import entries
from .spec.scenario import OutsideFmu

#: Sees the measured signals and the FMU's outputs after a step. Returns the next step's limits,
#: or one on discharge alone in W, or None.
Control = Callable[[Mapping[str, float]], PowerLimits | float | None]

#: Over several of the car's steps, these and the cells' voltages are averaged. The rest is taken at the end.
_HELD = ("current_a", "voltage_v", "power_w", "motor_load", "motor_torque_nm", "motor_speed_rad_s")
_LIMIT_PORTS = ("discharge_power_limit", "charge_power_limit")
#: Balancing takes hours, so its loop is closed only after this many of the car's steps.
_BALANCING_STEPS = 120
#: No car's pack lasts for so many WLTC.
_MAX_TEST_CYCLES = 100


class _Sampler:
    """Takes the car's rows as they come, and gives the true and measured rows of communication steps."""

    def __init__(self, given: Conditions, cycle: str) -> None:
        scenario, self._car_steps, self._car_step_s = given.scenario, given.car_steps, given.car_step_s
        # By name, so that a cycle gets the same noise whichever others are run with it.
        key = zlib.crc32(cycle.encode(errors="replace"))
        self._faults = given.faults(cycle)
        self._measurement = Measurement(
            scenario.sensors, scenario.seed, key, step_s=scenario.step_s, faults=self._faults
        )
        self._left: dict[str, Floats] = {}
        self._last_tick = -1.0

    def read(self, rows: dict[str, Floats]) -> tuple[dict[str, Floats], dict[str, Floats]] | None:
        true = rows if self._car_steps == 1 else self._communicated(rows)
        if true and self._faults:
            true[INJECTED] = injected(self._faults, true["time_s"])
        return (true, self._measurement.read(true)) if true else None

    def _communicated(self, rows: dict[str, Floats]) -> dict[str, Floats]:
        rows = {name: np.concatenate([left, rows[name]]) for name, left in self._left.items()} or rows
        ticks = np.rint(rows["time_s"] / self._car_step_s)
        ends = np.flatnonzero(ticks % self._car_steps == 0)
        stop = ends[-1] + 1 if ends.size else 0
        self._left = {name: column[stop:] for name, column in rows.items()}
        if not stop:
            return {}
        weights, starts = np.diff(ticks[:stop], prepend=self._last_tick), np.append(0, ends[:-1] + 1)
        true, self._last_tick = {name: column[ends] for name, column in rows.items()}, ticks[stop - 1]
        for name in (
            name for name in rows if name in _HELD or (name.startswith("cell_") and name.endswith("_v"))
        ):
            true[name] = np.add.reduceat(rows[name][:stop] * weights, starts) / np.add.reduceat(
                weights, starts
            )
        if "asleep" in rows:  # The controller must count a step in which it was awake for a while.
            true["asleep"] = np.logical_and.reduceat(rows["asleep"][:stop], starts)
        return true


def _parts(given: Conditions, cycle: Cycle) -> Iterator[Cycle]:
    """Yield each leg as a cycle. A rest that keeps its rows is divided, so that no part is large."""
    most_s = math.inf if given.is_thinned(cycle) else PIECE_ROWS * given.car_step_s
    for leg in cycle.legs:
        while isinstance(leg, Parked) and (leg.duration_s or 0.0) > 2 * most_s:
            yield replace(cycle, legs=(replace(leg, duration_s=most_s),))
            leg = replace(leg, duration_s=(leg.duration_s or 0.0) - most_s)
        yield replace(cycle, legs=(leg,))


def _car(
    given: Conditions, cycle: str, fmus: Sequence[FmuUnderTest], plant: FmuFile | None
) -> Car | PlantCar:
    """Return the car at the start. If an FMU estimates health, energy or power, it logs their true values."""
    scenario, start_c = given.scenario, given.scenario.initial_temperature_c
    if plant:
        warmth = {} if start_c is None else {"initial_temperature": start_c}
        return PlantCar(
            given, plant, given.cycles[cycle], ambient_temperature=given.ambient_c(cycle), **warmth
        )
    return Car.starting(
        given.cycles[cycle],
        given.vehicle,
        initial_soc=scenario.initial_soc,
        ambient_c=given.ambient_c(cycle),
        seed=scenario.seed,
        initial_temperature_c=start_c,
        per_cell=scenario.per_cell,
        truth=any(port in QUANTITIES for fmu in fmus for port in fmu.fmu.outputs),
        power_horizon_s=scenario.power_horizon_s,
        every_row=scenario.every_row,
        communication_step_s=scenario.step_s,
    )


def _needs_soce(given: Conditions, fmus: Sequence[FmuUnderTest]) -> bool:
    return not given.scenario.plant and any("soce" in fmu.fmu.outputs for fmu in fmus)


@lru_cache(maxsize=8)
def _usable_kwh(vehicle: Vehicle, seed: int) -> float:
    """Return the energy that a car's full pack delivers on WLTC at room temperature, until it gives out."""
    with show_progress(None), muted():
        audit = simulate(load_cycle("wltc").repeated(_MAX_TEST_CYCLES), vehicle, seed=seed).audit
    return audit.discharged_kwh - audit.recharged_kwh


def _true_soce(given: Conditions) -> tuple[float, float]:
    """Return the usable energy over that of a new and even pack, before and after the ageing of a run."""
    scenario, ageing, fresh = given.scenario, given.scenario.ageing, given.fresh
    if not (fresh.pack.has_spread or ageing.model_dump(exclude_defaults=True)):
        return 1.0, 1.0
    even = fresh.pack.model_copy(
        update=dict.fromkeys(("capacity_spread", "resistance_spread", "soc_spread"), 0.0)
    )
    last = given.vehicle.aged(*ageing.since_start(1.0)) if ageing.fades else given.vehicle
    first_kwh, last_kwh = (_usable_kwh(vehicle, scenario.seed) for vehicle in (given.vehicle, last))
    new_kwh = _usable_kwh(fresh.model_copy(update={"pack": even}), scenario.seed)
    return first_kwh / new_kwh, last_kwh / new_kwh


def true_columns(given: Conditions, cycle: str, fmus: Sequence[FmuUnderTest]) -> list[str]:
    """Return the names of the true signals that a trip over a cycle will have with these FMUs."""
    with open_plant(given) as plant:
        return [*_car(given, cycle, fmus, plant).take_log(), *(["soce"] if _needs_soce(given, fmus) else [])]


def drive(
    given: Conditions,
    cycle: str,
    fmus: Sequence[FmuUnderTest] = (),
    loop: "_Loop | None" = None,
    is_isolated: bool = True,
    with_log: bool = True,
) -> Recording:
    """Return the trip over the cycle of that name. With no `loop`, it serves any number of FMUs.

    Args:
        given: The scenario.
        cycle: The cycle's name.
        fmus: If one of them estimates health, energy or power, the log also has their true values.
        loop: An FMU that runs while the car drives, and acts on it.
        is_isolated: Whether a plant FMU runs in a child process.
        with_log: Whether the trip needs its log as a table.
    """
    route, ageing, sampler = given.cycles[cycle], given.scenario.ageing, _Sampler(given, cycle)
    log, measured = Columns(), Columns()
    true = log if given.car_steps == 1 else Columns()
    total_s, done_s, is_long = route.duration_s, 0.0, len(route.legs) > 1

    aged_share, soce = 0.0, _true_soce(given) if _needs_soce(given, fmus) else None

    def keep_rows() -> dict[str, Floats] | None:
        """Take the car's new rows, and return what the sensors read of them, if anything."""
        if not len((rows := car.take_log())["time_s"]):
            return None
        if "soh" in rows:  # The car counts from its own start, and an FMU from a fresh cell.
            rows["soh"] *= ageing.capacity_share
            rows["resistance_factor"] *= ageing.resistance_factor
        if soce:
            rows["soce"] = np.full(len(rows["time_s"]), np.interp(aged_share, (0.0, 1.0), soce))
        if sampled := sampler.read(rows):
            measured.append(sampled[1])
            if true is not log:
                true.append(sampled[0])
        log.append(rows)
        return sampled[1] if sampled else None

    with open_plant(given, is_isolated) as plant, task(f"Driving {cycle}", total_s or None) as advance:
        car = _car(given, cycle, fmus, plant)
        for part in _parts(given, route):
            aged_share = done_s / max(total_s - (route.legs[-1].duration_s or 0.0), 1.0)
            faded = ageing.since_start(aged_share)
            if isinstance(car, PlantCar):  # Its cells are fresh, where those of our car start aged.
                car.age(faded[0] * ageing.capacity_share, faded[1] * ageing.resistance_factor)
            elif ageing.fades:
                car.age(*faded)
            with show_progress(None) if is_long else nullcontext():
                if loop:
                    loop.follow(car, part, keep_rows)
                else:
                    car.follow(part, given.car_step_s)
            keep_rows()
            if car.end_reason:
                break
            done_s += part.duration_s
            advance(part.duration_s)
        trip = replace(car.trip(cycle), log=as_table(log, copy=False)) if with_log else car.trip(cycle)
    return Recording(true, measured, trip, given.scenario.step_s)


def parameters(given: Conditions, fmu: FmuUnderTest, initial_soc: float) -> dict[str, Value]:
    """Return what a scenario sets in an FMU. One of ours is told the pack with fresh cells, where known."""
    scenario, cell = given.scenario, given.fresh.cell
    told: dict[str, Value] = {"power_horizon": scenario.power_horizon_s}
    if not scenario.plant:
        told |= {"cell_voltage_min": cell.min_voltage_v, "cell_voltage_max": cell.max_voltage_v}
    if scenario.tell_initial_soc:
        told["initial_soc"] = min(initial_soc, 1.0) if scenario.plant else scenario.initial_soc
    values = fmu.parameters(Pack(*given.pack) if given.pack else None, **told)
    # A sweep may have changed the entry since the FMU was loaded.
    entry = entries(scenario).get(fmu.name) if scenario.fmus else None
    return values | entry.parameters if isinstance(entry, OutsideFmu) else values


def is_obeyed(given: Conditions, fmu: FmuUnderTest) -> bool:
    """Return whether the car keeps within this FMU's power limits."""
    return given.scenario.obey_power_limits and any(port in fmu.fmu.outputs for port in _LIMIT_PORTS)


def is_balanced(given: Conditions, fmu: FmuUnderTest) -> bool:
    """Return whether the pack bleeds as this FMU says."""
    can_bleed = given.vehicle.pack.balancing_current_a > 0 and not given.scenario.plant
    return can_bleed and "cell_balance[1]" in fmu.fmu.outputs


def needs_own_trip(given: Conditions, fmu: FmuUnderTest) -> bool:
    """Return whether an FMU's outputs act on the car."""
    return is_obeyed(given, fmu) or is_balanced(given, fmu)


def co_simulate(
    given: Conditions,
    cycle: str,
    fmu: FmuUnderTest,
    recording: Recording | None,
    control: Control | None = None,
    is_isolated: bool = True,
) -> Case:
    """Return an FMU's case on a `recording`, or on a trip of its own where a loop is closed."""
    if recording and cycle in given.logs:
        case = replay_log(given, cycle, fmu, recording)
    elif recording and not needs_own_trip(given, fmu):
        case = fmu.replay(cycle, recording, parameters(given, fmu, float(recording.true["soc"][0])))
    else:
        loop = _Loop(given, cycle, fmu, control)
        recording = drive(given, cycle, [fmu], loop, is_isolated)
        case = fmu.case(cycle, recording, loop.answers(), loop.values)
    lacks = {
        "parameter initial_soc, so it is not told the SOC at the start": given.scenario.tell_initial_soc
        and "initial_soc" not in case.parameters,
        "power limit for the car to obey": given.scenario.obey_power_limits and not is_obeyed(given, fmu),
        "output cell_balance, so nothing balances the pack": given.vehicle.pack.balancing_current_a > 0
        and not is_balanced(given, fmu),
        "input asleep, so it runs on while the controller sleeps": "asleep" in recording.true
        and "asleep" not in fmu.fmu.inputs,
    }
    return replace(case, warnings=tuple(f"It has no {what}." for what, is_so in lacks.items() if is_so))


class _Loop:
    """An FMU that is stepped while the car drives, and the limits and the balancing that follow from it."""

    def __init__(self, given: Conditions, cycle: str, fmu: FmuUnderTest, control: Control | None) -> None:
        self._given, self._fmu, self._control = given, fmu, control
        self._sampler, self._is_obeyed = _Sampler(given, cycle), is_obeyed(given, fmu)
        self.values: dict[str, Value] = {}
        self._pieces, self._times, self._rows = list[Outputs](), list[float](), list[dict[str, float]]()
        self._seen_s, self._stepped_s, self._limits = -1.0, 0.0, PowerLimits()
        self._outputs: dict[str, float] = {}
        self._is_balanced = is_balanced(given, fmu)

    def follow(self, car: Car | PlantCar, part: Cycle, read: Callable[[], dict[str, Floats] | None]) -> None:
        """Take `car` through `part`. `read` gives what the sensors have read since it was last called."""
        step_s = self._given.car_step_s
        if self._is_obeyed or self._control or not (self._is_balanced and isinstance(car, Car)):
            car.follow(part, step_s, lambda _: self._limits_for(car))
            return
        for _ in car.in_pieces(part, step_s, _BALANCING_STEPS):
            if measured := read():
                self.values = self.values or parameters(
                    self._given, self._fmu, self._given.scenario.initial_soc
                )
                options = {"resume": bool(self._pieces), "step_s": self._given.scenario.step_s}
                self._pieces.append(self._fmu.call("run_arrays", measured, self.values, **options))
                self._balance(car, self._pieces[-1])

    def _balance(self, car: Car, outputs: Mapping[str, Any]) -> None:
        charge_ah = np.atleast_2d(np.asarray(per_cell(outputs, "cell_balance")))[-1]
        # An FMU that has ended its run gives NaN, and so asks for nothing.
        car.balance(np.fmax(charge_ah, 0.0))

    def _limits_for(self, car: Car | PlantCar) -> PowerLimits:
        """Take the car's latest row. The last row of a leg comes again as the first of the next."""
        row: dict[str, Any] = car.row
        is_new, self._seen_s = row["time_s"] > self._seen_s, row["time_s"]
        if not (is_new and (sampled := self._sampler.read({k: np.array([x]) for k, x in row.items()}))):
            return self._limits
        now = {name: values.item() for name, values in sampled[1].items()}
        if self._outputs:
            step_s = self._given.scenario.step_s
            answer = self._fmu.call("step", step_s * round((now["time_s"] - self._stepped_s) / step_s), now)
        else:
            self.values = parameters(self._given, self._fmu, row["soc"])
            answer = self._fmu.call("start", now, self.values)
        if answer and len(self._rows) >= PIECE_ROWS:
            self.answers()
        self._stepped_s, self._outputs = now["time_s"], answer or self._outputs
        self._times.append(now["time_s"])
        self._rows += [answer] if answer else []
        if answer and self._is_balanced and isinstance(car, Car):
            self._balance(car, answer)
        asked = self._control(now | self._outputs) if self._control else None
        limits = asked if isinstance(asked, tuple) else (asked, None)
        self._limits = PowerLimits(*map(self._within, limits, _LIMIT_PORTS))
        return self._limits

    def _within(self, asked_w: float | None, port: str) -> float | None:
        if not self._is_obeyed or (own_w := self._outputs.get(port)) is None:
            return asked_w
        if not own_w >= 0.0:
            raise FmuError(
                f"{self._fmu.path} gives a {port} of {own_w:g} W at {self._stepped_s:.10g} s. "
                "The car can only obey a limit of 0 or more."
            )
        return own_w if asked_w is None else min(asked_w, own_w)

    def answers(self) -> list[Outputs]:
        """Return the FMU's outputs so far, in pieces."""
        if self._times:
            self._pieces.append(self._fmu.call("collect", self._times, self._rows))
        self._times, self._rows = [], []
        return self._pieces
