"""A car on its way: driven step by step from a script, or told to follow a cycle."""

import math
from array import array
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.output import StrPath
from ..core.progress import notices, task
from .checks import require_range
from .cycles import (
    ALTITUDES_M,
    AMBIENTS_C,
    MAX_AUXILIARY_W,
    MAX_GRADE,
    MAX_SPEED_M_S,
    Cycle,
    Drive,
    Parked,
    load_cycle,
)
from .cycles.cycle import DriveWithClimate
from .cycles.schedule import MIN_THINNED_RUN_S, count_steps, orders
from .equations import stepping as at
from .equations.powertrain import CHARGED, EMPTY
from .equations.reach import LOAD_SIZE
from .journey import BLOCK, Journey
from .parameters import Vehicle
from .plant import NEW, air_at, design, pack_state, powertrain, require_no_conflict
from .trip import SPREAD_COLUMNS, THERMAL_COLUMNS, TRUE_COLUMNS, CarSignals, EndReason, Trip, make_trip
from .vehicle_files import load_vehicle


class PowerLimits(NamedTuple):
    """Limits on the pack's power in W, both 0 or more. None is no limit."""

    discharge_w: float | None = None
    charge_w: float | None = None


#: Sees each row of the log as it is made, and returns the next step's limits. A number is one on discharge.
Control = Callable[[CarSignals], PowerLimits | float | None]

_SIGNALS = len(CarSignals._fields)
_QUICK_STEPS = 50_000
_ROOM_TEMPERATURE_C = 25.0
_REST = Parked(0.0)


class Car:
    """A car on its way, for scripts that decide each step. It starts with a rested pack.

    Args:
        vehicle: A `Vehicle`, a built-in name or a vehicle file. By default, the default car.
        initial_soc: The SOC at the start, 0 to 1.
        ambient_c: The air's temperature in °C, on legs that have none of their own.
        initial_temperature_c: The pack's temperature in °C. By default, the ambient.
        initial_cabin_c: The cabin's temperature in °C, in a car with `thermal`. By default, the ambient.
        initial_speed_m_s: The speed at the start, in m/s.
        altitude_m: The height above sea level in m, which sets the air's pressure.
        seed: Draws the groups of a pack that has a spread.
        truth: Whether the log has the true health, remaining energy and power limits.
        power_horizon_s: The time for which the true power limits hold, in s.
        per_cell: Whether the log has each group's voltage and SOC, and their extremes.
        every_row: False lets a rest of over half an hour take long steps.
        communication_step_s: Long steps start and end on multiples of this time, in s.

    Attributes:
        sample: The log's latest row.
        end_reason: None for as long as the car can go on.

    Raises:
        InputError: If a value is impossible, or the vehicle cannot be loaded.

    Example:
        >>> car = Car(initial_soc=0.5)
        >>> [car.step(speed).distance_m for speed in (2, 4, 4)]
        [1.0, 4.0, 8.0]
    """

    def __init__(
        self,
        vehicle: Vehicle | StrPath | None = None,
        *,
        initial_soc: float = 1.0,
        ambient_c: float = _ROOM_TEMPERATURE_C,
        initial_temperature_c: float | None = None,
        initial_cabin_c: float | None = None,
        initial_speed_m_s: float = 0.0,
        altitude_m: float = 0.0,
        seed: int = 0,
        truth: bool = False,
        power_horizon_s: float = 10.0,
        every_row: bool = True,
        communication_step_s: float = 0.0,
        per_cell: bool = False,
    ) -> None:
        self.vehicle = vehicle = load_vehicle("default" if vehicle is None else vehicle)
        temperature = ambient_c if initial_temperature_c is None else initial_temperature_c
        require_range("initial_soc", initial_soc, 0, 1)
        require_range("ambient_c", ambient_c, *AMBIENTS_C)
        require_range("initial_temperature_c", temperature, *AMBIENTS_C)
        cabin_c = ambient_c if initial_cabin_c is None else initial_cabin_c
        require_range("initial_cabin_c", cabin_c, *AMBIENTS_C)
        require_range("initial_speed_m_s", initial_speed_m_s, 0, MAX_SPEED_M_S)
        require_range("altitude_m", altitude_m, *ALTITUDES_M)
        require_range("seed", seed, 0, 2**64, whole=True)
        require_range("power_horizon_s", power_horizon_s, 0.001, 1e5)
        require_range("communication_step_s", communication_step_s or 0, 0, 1e6)
        require_no_conflict(vehicle, "vehicle")
        if vehicle.cell.physics and vehicle.pack.cells_differ:
            raise InputError(
                "An electrochemical cell cannot have a spread, a leak or balancing. "
                "Use a cell file, or leave it out."
            )
        self.end_reason: EndReason | None = None
        self._ambient_c, self._grid_s = float(ambient_c), None if every_row else communication_step_s or 0.0
        self._max_speed_m_s = min(
            MAX_SPEED_M_S, vehicle.coast_down.valid_to_m_s if vehicle.coast_down else math.inf
        )

        pack = pack_state(vehicle, initial_soc, temperature, int(seed))
        parts, air = design(vehicle), air_at(self._ambient_c, altitude_m)
        car = powertrain(vehicle, parts, pack, air, NEW)
        self._state = state = array("d", [0.0] * at.STATE_SIZE)
        state[at.SPEED], state[at.TICK_S] = min(initial_speed_m_s, vehicle.top_speed_m_s), 1.0
        state[at.CABIN], load = cabin_c, array("d", [0.0] * LOAD_SIZE)
        horizon_s = float(power_horizon_s) if truth else 0.0
        run = at.Run(car, state, [], [], load, 1.0, horizon_s, vehicle.cells_series if per_cell else 0)
        columns = [*CarSignals._fields, "asleep", "ambient_c"]
        if per_cell or vehicle.pack.cells_differ:
            columns += SPREAD_COLUMNS
        if truth:
            columns += TRUE_COLUMNS
        if vehicle.thermal:
            columns += THERMAL_COLUMNS
        self._journey = Journey(vehicle, parts, air, run, columns, initial_speed_m_s)
        #: These join the log once a leg sets them.
        self._unused_columns = {"asleep", "ambient_c"}
        self._first = self.sample = CarSignals._make(self._journey.row[:_SIGNALS])
        self._leg: Drive | Parked | None = None
        self._set_leg(None)

    @classmethod
    def starting(
        cls, cycle: Cycle | StrPath, vehicle: Vehicle | StrPath | None = None, **options: Any
    ) -> "Car":
        """Return a car at the start of a cycle: at its first speed and its height, in its air.

        Args:
            cycle: A `Cycle`, a built-in name or a cycle file. The car does not drive it yet.
            vehicle: As for `Car`.
            options: The keywords of `Car`. `ambient_c` is by default the cycle file's, else 25 °C, and a
                first leg's own ambient is the pack's temperature. A run of under an hour keeps every row.

        Raises:
            InputError: If a value is impossible, or a file cannot be loaded.
        """
        cycle = load_cycle(cycle)
        first = cycle.legs[0]
        given = {key: value for key, value in options.items() if value is not None}
        defaults: dict[str, Any] = {
            "ambient_c": _ROOM_TEMPERATURE_C if cycle.ambient_c is None else cycle.ambient_c,
            "initial_temperature_c": first.ambient_c,
            "initial_cabin_c": first.ambient_c,
            "initial_speed_m_s": float(first.speed_m_s[0]) if isinstance(first, Drive) else 0.0,
            "altitude_m": cycle.altitude_m,
        }
        if cycle.duration_s < MIN_THINNED_RUN_S:
            given["every_row"] = True
        car = cls(vehicle, **defaults | given)
        car._add_columns(cycle)
        if first.ambient_c is not None:
            car._journey.set_ambient(first.ambient_c)
            car._journey.rewrite_first_row()
        return car

    @property
    def row(self) -> dict[str, float]:
        """The log's latest row with all its columns, where `sample` has only the usual ones."""
        row = dict(zip(self._journey.names, self._journey.row, strict=True))
        return {name: row[name] for name in self._journey.columns if name not in self._unused_columns}

    @property
    def asleep(self) -> bool:
        """Whether the battery management slept during the latest step."""
        return bool(self._journey.row[_SIGNALS])

    def step(
        self,
        target_speed_m_s: float,
        step_s: float = 1.0,
        *,
        grade: float = 0.0,
        auxiliary_power_w: float = 0.0,
        power_limit_w: float | None = None,
        charge_limit_w: float | None = None,
        parked: bool = False,
    ) -> CarSignals:
        """Try to reach a speed in one step.

        Args:
            target_speed_m_s: The speed at the end of the step, in m/s.
            step_s: The step's length, 0.001 to 60 s.
            grade: The road's rise over run.
            auxiliary_power_w: A load on top of the car's own, in W. It is always served.
            power_limit_w: The most that the pack may give, in W. It holds the motor back.
            charge_limit_w: The most that the pack may take, in W. The friction brakes do the rest.
            parked: Whether the car is switched off, as in a rest: it has no load, and no speed to reach.

        Returns:
            The log's new row. A step that the pack cannot give is not taken: it sets `end_reason`, and the
            last row is returned.

        Raises:
            InputError: If a value is impossible.
        """
        try:  # Closed loops spend their time here, so the usual case takes one test.
            is_usual = (
                0 <= target_speed_m_s <= self._max_speed_m_s
                and -MAX_GRADE <= grade <= MAX_GRADE
                and 0 <= auxiliary_power_w <= MAX_AUXILIARY_W
            )
        except (TypeError, ValueError):
            is_usual = False
        if not is_usual:
            require_range("target_speed_m_s", target_speed_m_s, 0, MAX_SPEED_M_S)
            require_range("grade", grade, -MAX_GRADE, MAX_GRADE)
            require_range("auxiliary_power_w", auxiliary_power_w, 0, MAX_AUXILIARY_W)
            self._require_road_load(target_speed_m_s)
        state, order = self._state, self._journey.orders
        if step_s != state[at.TICK_S]:
            self._set_step(step_s)
        if self._leg is not (leg := _REST if parked else None):
            self._set_leg(leg)
        state[at.DISCHARGE_LIMIT], state[at.CHARGE_LIMIT] = _limit(power_limit_w), _limit(charge_limit_w)
        order[at.TARGET], order[at.GRADE], order[at.TICKS] = target_speed_m_s, grade, 1.0
        order[at.AUXILIARY] = auxiliary_power_w + self.vehicle.auxiliary_power_w
        if parked:
            order[at.TARGET] = order[at.GRADE] = order[at.AUXILIARY] = 0.0
        if not self.end_reason:
            self._advance(0, 1)
        return self.sample

    def follow(
        self, cycle: Cycle | StrPath, step_s: float = 1.0, control: Control | None = None
    ) -> CarSignals:
        """Go through a whole cycle, rest or charge from where the car is.

        Args:
            cycle: A `Cycle`, a built-in name or a cycle file.
            step_s: The time between rows, 0.001 to 60 s.
            control: Is called with the present row and then with each new one, as in `simulate`.

        Returns:
            The log's last row.

        Raises:
            InputError: If a value is impossible, or the log would have over 20 million rows.
        """
        cycle = load_cycle(cycle)
        count = self._prepare(cycle, step_s)
        self._set_limits(control(self.sample) if control else None)
        is_quick = count < _QUICK_STEPS and not control and not self.vehicle.cell.physics
        with nullcontext(lambda _: None) if is_quick else task(f"Driving {cycle.name}", count) as advance:
            for steps in self._pieces(cycle, control, BLOCK):
                advance(steps)
        return self.sample

    def in_pieces(self, cycle: Cycle | StrPath, step_s: float = 1.0, steps: int = 60) -> Iterator[CarSignals]:
        """Go through a cycle as `follow` does, and pause now and then, for a slow loop such as balancing.

        Args:
            cycle: A `Cycle`, a built-in name or a cycle file.
            step_s: The time between rows, 0.001 to 60 s.
            steps: The most steps between two pauses, up to 2048. The end of a leg is one too.

        Yields:
            The log's latest row.

        Raises:
            InputError: As for `follow`.
        """
        require_range("steps", steps, 1, BLOCK, whole=True)
        self._prepare(cycle := load_cycle(cycle), step_s)
        self._set_limits(None)
        for _ in self._pieces(cycle, None, int(steps)):
            yield self.sample

    def balance(self, charge_ah: ArrayLike) -> None:
        """Bleed each group at `pack.balancing_current_a` until it has lost that charge, also while asleep.

        Args:
            charge_ah: One for each group in series, in Ah. It replaces what was left of the last call.

        Raises:
            InputError: If the pack cannot balance, or the charges are not one number of 0 or more a group.
        """
        charges, count = np.asarray(charge_ah, dtype=float), self.vehicle.cells_series
        if not self.vehicle.pack.balancing_current_a:
            raise InputError("This pack cannot balance: its pack.balancing_current_a is 0.")
        if charges.shape != (count,) or not (charges >= 0).all():
            raise InputError(f"Balancing needs {count} charges of 0 Ah or more, one for each group.")
        self._journey.set_to_bleed(charges)

    def age(self, capacity_share: float = 1.0, resistance_factor: float = 1.0) -> None:
        """Set the cells' health from here on. SOC, temperature and polarisation stay as they are.

        Args:
            capacity_share: The capacity over that of the vehicle which this car was given: the log's `soh`.
            resistance_factor: The resistances over that vehicle's.

        Raises:
            InputError: If a value is impossible, or the cell is an electrochemical one.
        """
        require_range("capacity_share", capacity_share, 1e-3, 1e3)
        require_range("resistance_factor", resistance_factor, 1e-3, 1e3)
        if self.vehicle.cell.physics and (capacity_share, resistance_factor) != (1, 1):
            raise InputError("An electrochemical cell cannot be aged. Use a cell file, or leave ageing out.")
        self._journey.set_health(float(capacity_share), float(resistance_factor))
        self._journey.rewrite_first_row()

    def take_log(self) -> dict[str, np.ndarray]:
        """Return the rows since the last call, by column, and forget them, so that a long run fits in memory.

        `trip` still has the totals of the whole run.
        """
        return self._log(forget=True)

    def trip(self, name: str = "script") -> Trip:
        """Return the run so far.

        Args:
            name: What its summary calls it.
        """
        run, vehicle = self._journey.run, self.vehicle
        if (health := (run.soh, run.car.pack.resistance_factor)) != (1, 1):
            vehicle = vehicle.aged(*health)
        log, reason = self._log(forget=False), self.end_reason or "completed"
        ends = (self._first, self.sample)
        return make_trip(name, vehicle, self._ambient_c, run, log, ends, reason, self._journey.range_m())

    def _log(self, forget: bool) -> dict[str, np.ndarray]:
        log = self._journey.log(forget=forget).items()
        return {
            name: column > 0 if name == "asleep" else column
            for name, column in log
            if name not in self._unused_columns
        }

    def _add_columns(self, cycle: Cycle) -> None:
        if any(leg.asleep for leg in cycle.legs):
            self._unused_columns.discard("asleep")
        if any(leg.ambient_c is not None for leg in cycle.legs):
            self._unused_columns.discard("ambient_c")

    def _require_road_load(self, speed_m_s: float) -> None:
        if speed_m_s > self._max_speed_m_s and (coast := self.vehicle.coast_down):
            raise InputError(
                f"coast_down: the road load {coast.a_n:g} {coast.b_n_s_m:+g}·v {coast.c_n_s2_m2:+g}·v² "
                f"turns negative at {3.6 * coast.valid_to_m_s:.1f} km/h, and the car is to go "
                f"{3.6 * speed_m_s:.1f} km/h. "
                "Check the sign of b_n_s_m, and that the values are in N with v in m/s."
            )

    def _set_step(self, step_s: float) -> None:
        require_range("step_s", step_s, 0.001, 60)
        state = self._state
        if step_s != state[at.TICK_S]:
            state[at.TICK_S], state[at.ORIGIN_S], state[at.TICKS_DONE] = step_s, self.sample.time_s, 0.0

    def _set_limits(self, limits: PowerLimits | float | None) -> None:
        discharge_w, charge_w = limits if isinstance(limits, tuple) else (limits, None)
        self._state[at.DISCHARGE_LIMIT], self._state[at.CHARGE_LIMIT] = _limit(discharge_w), _limit(charge_w)

    def _set_leg(self, leg: Drive | Parked | None) -> None:
        state, plug, self._leg = self._state, leg if isinstance(leg, Parked) else _REST, leg
        state[at.PARKED], state[at.ASLEEP] = plug is leg, bool(leg and leg.asleep)
        state[at.CHARGER_W], state[at.CHARGER_A] = plug.power_w, plug.current_a
        state[at.CHARGER_SOC], state[at.UNTIL_CHARGED] = plug.to_soc, plug.duration_s is None
        state[at.PRECONDITION] = leg.precondition_c or 0.0 if leg else 0.0
        self._journey.set_ambient(self._ambient_c if not leg or leg.ambient_c is None else leg.ambient_c)

    def _prepare(self, cycle: Cycle, step_s: float) -> int:
        """Refuse a cycle that this car cannot follow, and return about how many steps it takes."""
        self._set_step(step_s)
        count, thermal = count_steps(cycle, step_s, self._grid_s), self.vehicle.thermal
        self._journey.require_room(count, cycle.name)
        for leg in set(cycle.legs):
            if isinstance(leg, Drive):
                self._require_road_load(leg.speed_m_s.max())
            elif leg.duration_s is None and not self.vehicle.pack.max_charge_c_rate:
                raise InputError("This car cannot be charged: its pack.max_charge_c_rate is 0.")
            if leg.precondition_c and not (thermal and (thermal.pack_heater_w or thermal.pack_chiller_w)):
                raise InputError(
                    "precondition_c needs a car that can heat or chill its pack. "
                    "Set thermal.pack_heater_w or thermal.pack_chiller_w."
                )
            if thermal and isinstance(leg, DriveWithClimate):
                notices.info(
                    f"{cycle.name}: this car heats and cools itself, so the file's power is not used."
                )
        self._add_columns(cycle)
        self._journey.expect(count)
        return count

    def _pieces(self, cycle: Cycle, control: Control | None, size: int) -> Iterator[int]:
        """Take up to `size` steps at a time, and yield how many of them `count_steps` has counted."""
        buffer, step_s = np.frombuffer(self._journey.orders), self._state[at.TICK_S]
        for leg in cycle.legs:
            if self.end_reason:
                return
            self._set_leg(leg)
            start_s, own_load_w = self.sample.time_s, self.vehicle.auxiliary_power_w
            if self.vehicle.thermal and isinstance(leg, Drive):
                leg = leg.with_own_climate()
            for block in orders(leg, step_s, self._grid_s, start_s, own_load_w, size):
                buffer[: block.size] = block.ravel()
                is_whole = self._under(control, len(block)) if control else self._advance(0, len(block))
                yield len(block) if leg.duration_s else 0
                if not is_whole:
                    break

    def _under(self, control: Control, count: int) -> bool:
        for order in range(count):
            if not self._advance(order, 1):
                return False
            self._set_limits(control(self.sample))
        return True

    def _advance(self, first_order: int, count: int) -> bool:
        """Follow orders, and return whether all of them could be."""
        done = self._journey.advance(first_order, count)
        self.sample = tuple.__new__(CarSignals, self._journey.row[:_SIGNALS])
        if done < count and self._state[at.STOP] != CHARGED:
            self.end_reason = "empty" if self._state[at.STOP] == EMPTY else "min_voltage"
        return done == count


def _limit(power_w: float | None) -> float:
    if power_w is None:
        return math.inf
    if not (type(power_w) is float and power_w >= 0):
        require_range("A power limit in W", power_w, 0, math.inf)
    return power_w
