"""The shortened range tests. Each drives its cycles twice, and empties the pack at a constant speed.

A cycle's range is the energy that the pack gave in the whole test, over the cycle's weighted consumption.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError, unknown
from ...core.output import StrPath
from ...core.progress import show_progress
from ...vehicle import Cycle, Trip, Vehicle, load_cycle, load_vehicle, simulate
from ...vehicle.cycles import Drive
from ...vehicle.equations.stepping import TRACE_TOLERANCE_M_S

_MPH = 0.44704
_WLTC_CITY_S = 1022
#: The time to reach the constant speed, and to stop from it.
_RAMP_S = 50
#: The test ends once the car has been too slow for this long.
_BREAK_OFF_S = 4
#: The middle phase is made so long that this share of the energy is left for the last. WLTP allows 10 %.
_LAST_SHARE = 0.08
#: A car that breaks off above this SOC is too weak for the constant speed, and not empty.
_MAX_BREAK_OFF_SOC = 0.2
_LONGEST_S = 1e6
_MIDDLE, _LAST, _PAUSE = "constant speed, middle", "constant speed, end", "pause"


class Procedure(NamedTuple):
    """A test.

    Attributes:
        segment: The phases that are driven before each phase of constant speed, by name.
        cold_start: The phases whose first run counts only with its own share of the energy.
        weights: Each phase's share in the combined range.
        label_factor: What the combined range is multiplied by for the car's label.
    """

    title: str
    ambient_c: float
    speed_m_s: float
    segment: tuple[str, ...]
    cold_start: tuple[str, ...]
    weights: dict[str, float]
    label_factor: float


PROCEDURES = {
    "wltp": Procedure(
        title="WLTP shortened test (UN GTR No. 15)",
        ambient_c=23.0,
        speed_m_s=100 / 3.6,
        segment=("wltc", "city"),
        cold_start=("wltc", "city"),
        weights={"wltc": 1.0},
        label_factor=1.0,
    ),
    "epa": Procedure(
        title="EPA multi-cycle test (SAE J1634)",
        ambient_c=25.0,
        speed_m_s=65 * _MPH,
        segment=("udds", _PAUSE, "hwfet", "soak", "udds"),
        cold_start=("udds",),
        weights={"udds": 0.55, "hwfet": 0.45},
        label_factor=0.7,
    ),
}


@dataclass(frozen=True, eq=False)
class RangeTest:
    """The result of a range test.

    Attributes:
        ranges_km: The range on each cycle of the procedure.
        phases: A row for each phase, in order.
        trip: The whole test, as it was driven.
        notes: Where the test left its procedure, a sentence each.
    """

    procedure: Procedure
    ranges_km: dict[str, float]
    phases: pd.DataFrame
    trip: Trip
    notes: tuple[str, ...]

    @property
    def range_km(self) -> float:
        """The combined range, as tested."""
        return sum(weight * self.ranges_km[name] for name, weight in self.procedure.weights.items())

    @property
    def usable_energy_kwh(self) -> float:
        """What the pack gave, net of regeneration, until the test ended."""
        return float(self.phases["energy_kwh"].sum())


def range_test(
    vehicle: Vehicle | StrPath = "default", procedure: str = "wltp", *, ambient_c: float | None = None
) -> RangeTest:
    """Test a car's range, from a full pack that has the air's temperature.

    Args:
        vehicle: A `Vehicle`, a built-in name or a vehicle file.
        procedure: "wltp" or "epa".
        ambient_c: The air's temperature in °C. By default 23 for WLTP, and 25 for the EPA.

    Returns:
        The ranges, and each phase.

    Raises:
        InputError: If a value is unknown or impossible, or the car does not move or never runs empty.

    Example:
        >>> round(range_test("bmw-i3").range_km, -1)
        160.0
    """
    if (chosen := PROCEDURES.get(procedure.strip().lower())) is None:
        raise unknown("procedure", procedure, PROCEDURES)
    vehicle, air_c = load_vehicle(vehicle), chosen.ambient_c if ambient_c is None else ambient_c
    # With no middle phase, the last one shows how much energy there is to spare.
    trip, phases = _driven(vehicle, air_c, _sequence(chosen, vehicle, 0))
    last = phases.iloc[-1]
    if last["phase"] != _LAST:
        return _repeated(chosen, vehicle, air_c, "The pack is too small for the shortened test")
    if last["final_soc"] > _MAX_BREAK_OFF_SOC:
        return _repeated(chosen, vehicle, air_c, "The car cannot hold the test's constant speed")
    spare_share = 1 - _LAST_SHARE * phases["energy_kwh"].sum() / max(last["energy_kwh"], 1e-9)
    middle_s = spare_share * last["duration_s"] - _RAMP_S
    while middle_s > 0:
        longer = _driven(vehicle, air_c, _sequence(chosen, vehicle, int(middle_s)))
        if longer[1]["phase"].iloc[-1] == _LAST:
            trip, phases = longer
            break
        middle_s = 0.9 * middle_s - _RAMP_S
    ranges_km = {
        name: _range_km(phases, name, name in chosen.cold_start)
        for name in dict.fromkeys(chosen.segment)
        if name not in (_PAUSE, "soak")
    }
    return RangeTest(chosen, ranges_km, phases, trip, _missed_traces(phases[phases["phase"].isin(ranges_km)]))


def _phase(name: str) -> Cycle:
    if name == _PAUSE:
        return Cycle.from_speed([0, 15], 0.0)
    if name == "soak":
        return Cycle.rest(600)
    if name == "city":
        whole = load_cycle("wltc").legs[0]
        assert isinstance(whole, Drive)
        return Cycle.from_speed(whole.time_s[: _WLTC_CITY_S + 1], whole.speed_m_s[: _WLTC_CITY_S + 1])
    return load_cycle(name)


def _sequence(procedure: Procedure, vehicle: Vehicle, middle_s: int) -> list[tuple[str, Cycle]]:
    speed = min(procedure.speed_m_s, vehicle.top_speed_m_s)

    def constant(hold_s: float) -> Cycle:
        return Cycle.from_speed(np.cumsum([0, _RAMP_S, hold_s, _RAMP_S]), [0, speed, speed, 0])

    segment = [(name, _phase(name)) for name in procedure.segment]
    middle = [(_MIDDLE, constant(middle_s))] if middle_s else []
    return [*segment, *middle, *segment, (_LAST, constant(_LONGEST_S))]


def _driven(
    vehicle: Vehicle, ambient_c: float, sequence: list[tuple[str, Cycle]]
) -> tuple[Trip, pd.DataFrame]:
    """Return the trip, and a row for each phase that the car began."""
    with show_progress(None):  # A bar would count steps that are never taken.
        trip = simulate(
            Cycle.chain(*(cycle for _, cycle in sequence), name="test"), vehicle, ambient_c=ambient_c
        )
    if trip.end_reason == "completed" or not trip.distance_m:
        why = "never runs empty" if trip.distance_m else "cannot move"
        raise InputError(f"This car {why} at {ambient_c:g} °C, so it has no range to test.")
    log, rows, start = trip.log, [], 0
    is_behind = (log["target_speed_m_s"] - log["speed_m_s"] > TRACE_TOLERANCE_M_S).to_numpy()
    for name, cycle in sequence:
        if start >= len(log) - 1:
            break
        end = min(start + round(cycle.duration_s), len(log) - 1)
        if name == _LAST:
            held = start + _RAMP_S
            lasting = np.flatnonzero(pd.Series(is_behind[held:]).rolling(_BREAK_OFF_S).sum() == _BREAK_OFF_S)
            end = held + int(lasting[0]) if lasting.size else end
        steps = slice(start + 1, end + 1)
        rows.append(
            {
                "phase": name,
                "start_s": start,
                "duration_s": end - start,
                "distance_km": (log["distance_m"][end] - log["distance_m"][start]) / 1000,
                "energy_kwh": log["power_w"].to_numpy()[steps].sum() / 3.6e6,
                "final_soc": log["soc"][end],
                "final_temperature_c": log["temperature_c"][end],
                "time_behind_s": int(is_behind[steps].sum()),
            }
        )
        start = end
    phases = pd.DataFrame(rows)
    per_100_km = 100 * phases["energy_kwh"] / phases["distance_km"].where(phases["distance_km"] > 0)
    phases.insert(5, "consumption_kwh_100km", per_100_km)
    return trip, phases


def _range_km(phases: pd.DataFrame, name: str, has_cold_start: bool) -> float:
    runs, usable_kwh = phases[phases["phase"] == name], phases["energy_kwh"].sum()
    first = runs["energy_kwh"].iloc[0] / usable_kwh if has_cold_start else 1 / len(runs)
    weights = [first, *[(1 - first) / (len(runs) - 1)] * (len(runs) - 1)]
    return float(100 * usable_kwh / (runs["consumption_kwh_100km"] @ weights))


def _repeated(procedure: Procedure, vehicle: Vehicle, ambient_c: float, why: str) -> RangeTest:
    """Return the test in which each cycle is driven again and again. The phases are the first cycle's."""
    runs = {name: _driven(vehicle, ambient_c, [(name, _phase(name))] * 1000) for name in procedure.weights}
    trip, phases = next(iter(runs.values()))
    ranges_km = {name: one.distance_m / 1000 for name, (one, _) in runs.items()}
    note = f"{why}. Each range is the distance over which the cycle was repeated, until the pack gave out."
    return RangeTest(procedure, ranges_km, phases, trip, (note, *_missed_traces(phases)))


def _missed_traces(phases: pd.DataFrame) -> tuple[str, ...]:
    if behind_s := phases["time_behind_s"].sum():
        return (f"The car fell behind the cycles for {behind_s} s, which flatters its range.",)
    return ()
