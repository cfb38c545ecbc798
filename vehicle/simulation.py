"""Driving a car over a whole cycle."""

from ..core.output import StrPath
from .car import Car, Control
from .cycles import Cycle, load_cycle
from .cycles.schedule import MIN_THINNED_RUN_S, count_steps
from .parameters import Vehicle
from .trip import Trip


def simulate(
    cycle: Cycle | StrPath,
    vehicle: Vehicle | StrPath | None = None,
    *,
    initial_soc: float = 1.0,
    ambient_c: float | None = None,
    initial_temperature_c: float | None = None,
    initial_cabin_c: float | None = None,
    step_s: float = 1.0,
    control: Control | None = None,
    seed: int = 0,
    truth: bool = False,
    power_horizon_s: float = 10.0,
    every_row: bool = True,
    communication_step_s: float = 0.0,
    per_cell: bool = False,
) -> Trip:
    """Drive a car over a cycle.

    Args:
        cycle: A `Cycle`, one of `CYCLES`, or a cycle file.
        vehicle: A `Vehicle`, one of `VEHICLES`, or a vehicle file. By default, the default car.
        initial_soc: The SOC at the start, 0 to 1.
        ambient_c: The air's temperature in °C. By default the cycle file's, else 25. A leg may have its own.
        initial_temperature_c: The pack's temperature in °C. By default, the first leg's ambient.
        initial_cabin_c: The same for the cabin, in a car with `thermal`.
        step_s: The time between rows, 0.001 to 60 s.
        control: Is called once with each row of the log, row 0 included. It returns the next step's
            `PowerLimits`, or a limit on discharge alone in W, or None.
        seed: Draws the groups of a pack that has a spread.
        truth: Whether the log has the true health, remaining energy and power limits.
        power_horizon_s: The time for which the true power limits hold, in s.
        every_row: False lets a rest of over half an hour take long steps, in a run of an hour or more.
        communication_step_s: Long steps start and end on multiples of this time, in s.
        per_cell: Whether the log has each group's voltage and SOC, and their extremes.

    Returns:
        The trip. A pack that can give no more ends it early, with the reason.

    Raises:
        InputError: If a value is impossible, or a file cannot be loaded.

    Example:
        >>> trip = simulate("wltc", initial_soc=0.9)
        >>> trip.end_reason, round(trip.distance_m)
        ('completed', 23266)
    """
    cycle = load_cycle(cycle)
    car = Car.starting(
        cycle,
        vehicle,
        initial_soc=initial_soc,
        ambient_c=ambient_c,
        initial_temperature_c=initial_temperature_c,
        initial_cabin_c=initial_cabin_c,
        seed=seed,
        truth=truth,
        power_horizon_s=power_horizon_s,
        every_row=every_row,
        communication_step_s=communication_step_s,
        per_cell=per_cell,
    )
    car.follow(cycle, step_s, control)
    return car.trip(cycle.name)


def count_rows(cycle: Cycle, step_s: float = 1.0, *, every_row: bool = True) -> int:
    """Return about how many rows a cycle's log has, not counting charges that have no duration.

    Args:
        cycle: The cycle.
        step_s: The time between rows, in s.
        every_row: As for `simulate`.
    """
    return 1 + count_steps(
        cycle, step_s, None if every_row or cycle.duration_s < MIN_THINNED_RUN_S else step_s
    )
