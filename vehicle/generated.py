"""Random drives to train estimators on. Nothing of any regulatory cycle goes into them."""

import numpy as np
import pandas as pd

from ..core.documents import Floats
from ..core.output import StrPath
from ..core.progress import show_progress, track
from .checks import require_range
from .cycles import Cycle
from .journey import expect_steps
from .parameters import Vehicle
from .plant import road as road_of
from .simulation import simulate
from .vehicle_files import load_vehicle

_SHARE_FULL = 0.1
_LOWEST_START = 0.03
#: Only a load that is held for long fills the slow filters of an estimator, as a motorway does.
_DRIVES_A_CRUISE, _CRUISE_LENGTHS = 10, 3


def random_drive(vehicle: Vehicle, rng: np.random.Generator, duration_s: float, pace: float) -> Cycle:
    """Return a drive of stops, ramps and cruises. `pace`, 0 to 1, runs from town to the car's top speed."""
    road, motor = road_of(vehicle), vehicle.motor
    time = np.arange(int(np.ceil(duration_s)) + 1.0)
    grade = _wander(rng, time, 40.0) * rng.choice([0.0, 0.0, 0.01, 0.035])
    # The driver asks for a share of what the car can do, so that it mostly keeps to the trace.
    vigour, fastest = rng.uniform(0.15, 1.0), vehicle.top_speed_m_s * min(0.25 + 0.85 * pace, 1.0)
    thrust_n = road.motor_force_n(motor.max_torque_nm)
    grip_share = min(road.driven_grip_n / thrust_n, 1.0)
    base_m_s, mass = motor.base_speed_rad_s / road.ratio, road.moving_mass_kg
    steady_n = [road.steady_force_n(rise) for rise in grade.tolist()] + [0.0] * 200
    speeds = [0.0] * int(rng.integers(1, 15))

    while len(speeds) < time.size:
        stops = speeds[-1] > 0 and rng.random() < 0.45 - 0.3 * pace
        goal = 0.0 if stops else fastest * min(rng.uniform(0.02, 1.2) ** (1 - 0.5 * pace), 1.0)
        effort, braking = vigour * rng.uniform(0.25, 1.0), (0.3 + 3.0 * vigour) * rng.uniform(0.2, 1.0)
        unsteadiness = rng.choice([0.0, 0.1, 0.3])
        hold = int(rng.integers(2, 35))
        goals = goal * (1 + unsteadiness / (2 + goal / 4) * _wander(rng, np.arange(120.0), 5.0))
        for goal, unevenness in zip(
            goals.tolist(), (1 + unsteadiness * rng.normal(size=120)).tolist(), strict=True
        ):
            speed = speeds[-1]
            resistance_n = steady_n[len(speeds)] + road.drag_n_s2_m2 * speed**2
            spare = (
                0.97 * thrust_n * base_m_s / max(speed + 1.5, base_m_s / grip_share) - resistance_n
            ) / mass
            most = min(spare, max(effort * spare * unevenness, 0.15))
            change = min(max(goal - speed, -braking * max(unevenness, 0.1)), most)
            speeds.append(min(max(speed + change, 0.0), fastest))
            if abs(goal - speed) < 1.0 or most < 0.1:
                hold -= 1
            if hold < 0:
                break
    auxiliary_w = rng.choice([0.0, 0.0, rng.uniform(0.0, 0.05 * motor.max_power_w)])
    return Cycle.from_speed(
        time, speeds[: time.size], grade=grade, auxiliary_power_w=auxiliary_w, name="generated"
    )


def _cruise(vehicle: Vehicle, rng: np.random.Generator, duration_s: float, pace: float) -> Cycle:
    """Return a gentle start and then one speed, give or take: from half the top speed to nearly all of it."""
    time = np.arange(int(np.ceil(duration_s)) + 1.0)
    share = (0.5 + 0.45 * pace) * (1 + 0.04 * _wander(rng, time, 100.0).clip(-2, 1))
    speed = np.minimum(rng.uniform(0.4, 0.8) * time, vehicle.top_speed_m_s * share)
    # Long hills, the steeper the slower the road.
    grade = _wander(rng, time, 200.0) * 0.05 * (1 - pace) ** 2
    return Cycle.from_speed(time, speed, grade=grade, name="generated")


def _wander(rng: np.random.Generator, time_s: Floats, period_s: float) -> Floats:
    """Return a random line, of about unit size, that turns once a period."""
    knots = rng.normal(size=int(time_s[-1] / period_s) + 2)
    return np.interp(time_s / period_s, np.arange(knots.size), knots)


def _spread(rng: np.random.Generator, count: int) -> Floats:
    """Return one number from each of `count` equal parts of 0 to 1, shuffled."""
    return (rng.permutation(count) + rng.random(count)) / count


def training_drives(
    vehicle: Vehicle | StrPath | None = None,
    *,
    seed: int = 0,
    ambient_c: float | tuple[float, float] = 25.0,
    count: int = 100,
    duration_s: float = 500.0,
    initial_soc: float | None = None,
    step_s: float = 1.0,
) -> list[pd.DataFrame]:
    """Return the logs of `count` random drives, gentle and hard, over the car's whole range of speed.

    A drive ends early if the pack runs empty. Half of the packs start as warm as earlier driving could have
    left them. The drives of an electrochemical cell are kept in the cache.

    Args:
        vehicle: A `Vehicle`, a built-in name or a vehicle file. By default, the default car.
        seed: The same seed gives the same drives.
        ambient_c: The air's temperature in °C, or the lowest and the highest.
        count: The number of drives. For every ten, a cruise follows, from a pack that is at least half full.
        duration_s: The length of a drive in s. A cruise is three times as long.
        initial_soc: The SOC at every start. By default they range from nearly empty to exactly full.
        step_s: The time between rows, in s.

    Raises:
        InputError: If a value is impossible, or the vehicle cannot be loaded.
    """
    vehicle = load_vehicle("default" if vehicle is None else vehicle)
    require_range("seed", seed, 0, 2**64, whole=True)
    require_range("count", count, 1, 100_000, whole=True)
    require_range("duration_s", duration_s, 10, 1e6)
    coldest, hottest = ambient_c if isinstance(ambient_c, tuple | list) else (ambient_c, ambient_c)
    require_range("ambient_c", coldest, -60, 80)
    require_range("ambient_c", hottest, -60, 80)
    recipe = (
        vehicle,
        int(seed),
        (float(coldest), float(hottest)),
        int(count),
        duration_s,
        initial_soc,
        step_s,
    )
    if not vehicle.cell.physics:
        return _drives(*recipe)
    from .physics.stored_drives import cached_logs

    return cached_logs(f"{vehicle.model_dump_json()}{recipe[1:]}", lambda: _drives(*recipe))


def _drives(
    vehicle: Vehicle,
    seed: int,
    ambient_c: tuple[float, float],
    count: int,
    duration_s: float,
    initial_soc: float | None,
    step_s: float,
) -> list[pd.DataFrame]:
    rng, (coldest, hottest) = np.random.default_rng(seed), ambient_c

    def driven(cycle: Cycle, soc: float, ambient: float, warmth: float) -> pd.DataFrame:
        # A pack warms as it is used, and more so in the cold, where its resistance is higher.
        warmer_c = warmth * min(2 * (1 - soc) + 0.1, 1) * (6 + max(25 - ambient, 0) / 3)
        with show_progress(None):  # The drives are counted, and not their steps.
            return simulate(
                cycle,
                vehicle,
                initial_soc=soc,
                ambient_c=ambient,
                initial_temperature_c=min(ambient + warmer_c, 80),
                step_s=step_s,
            ).log

    expect_steps(count * duration_s / step_s)
    logs = []
    for kind, make, many, length_s, lowest, share_full in (
        ("drives", random_drive, count, duration_s, _LOWEST_START, _SHARE_FULL),
        ("cruises", _cruise, count // _DRIVES_A_CRUISE, _CRUISE_LENGTHS * duration_s, 0.55, 0.25),
    ):
        starts = np.minimum(lowest + _spread(rng, many) * (1 - lowest) / (1 - share_full), 1.0)
        paces, ambients = _spread(rng, many), coldest + (hottest - coldest) * _spread(rng, many)
        for index in track(range(many), f"Generating training {kind}") if many else ():
            soc, warmth = (
                starts[index] if initial_soc is None else initial_soc,
                rng.choice([0.0, rng.random()]),
            )
            logs.append(driven(make(vehicle, rng, length_s, paces[index]), soc, ambients[index], warmth))
    return logs
