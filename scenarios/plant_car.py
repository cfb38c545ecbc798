"""Someone's vehicle or battery FMU in the place of our car, behind the part of `Car` that a trip needs."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.documents import Floats
from ..vehicle import Car, Cycle, PowerLimits, Trip
from ..vehicle.cycles import Drive, Parked
from ..vehicle.cycles.schedule import orders
from ..vehicle.equations.powertrain import CUT_OFF_C_RATE
from ..vehicle.equations.stepping import TRACE_TOLERANCE_M_S
from ..vehicle.trip import EnergyAudit
from .cosim.plant import STOPPED, Plant, PlantMap
from .fmu_under_test import FmuFile
from .spec.conditions import Conditions

Signals = dict[str, float]
#: One step: its length in s, what the plant is asked for, and the columns of the log that it does not give.
Order = tuple[float, Signals, Signals]

_BATCH_STEPS = 500
#: With so many times its own cells, our car never feels its pack, and only works out the demand.
_ENDLESS_PACK = 10_000
_ENDLESS_PACK_SOC = 0.7
#: A charge also ends if for this long the SOC has not risen, or the plant has held it below the cut-off.
_STALLED_H = 1 / 6
_SOC_LOST = "was not given initial_soc. Name its parameter for that, as in --plant-port initial_soc=NAME."
_LIMIT_LOST = "has no input power_limit, so it kept to no limit."
_ENDINGS = {"empty": "ran empty", "min_voltage": "reached its minimum voltage", STOPPED: "stopped"}


@dataclass(frozen=True, eq=False)
class PlantTrip(Trip):
    """A trip of a plant FMU. Its `audit` knows only the terminals, and `soc_used` leaves the charges out."""

    soc_used: float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def range_km(self) -> float:
        """How far a full pack would go at this rate, or NaN."""
        return self.distance_m / 1000 / self.soc_used if self.distance_m and self.soc_used > 0 else math.nan

    def problems(self) -> list[str]:
        """Return a sentence for an early end, for a missed trace, and for each warning of the FMU."""
        sentences = Trip.problems(replace(self, end_reason="completed"))
        if self.end_reason != "completed":
            sentences.insert(0, f"The plant {_ENDINGS[self.end_reason]} at {self.duration_s:.10g} s.")
        return sentences + [f"The plant {sentence}" for sentence in self.warnings]


def open_plant(given: Conditions, is_isolated: bool = True) -> AbstractContextManager[FmuFile | None]:
    """Return the scenario's plant FMU, or None. A sweep's worker is a child, and may lack the file."""
    if not (entry := given.scenario.plant):
        return nullcontext()
    path = given.scenario.path(entry.path)
    if is_isolated:
        return FmuFile("plant", path, entry.ports())
    return nullcontext(_copy_of(given.plant_archive, path.name, entry.ports()))


@lru_cache(1)
def _copy_of(archive: bytes, name: str, ports: PlantMap) -> FmuFile:
    path = Path(tempfile.gettempdir(), f"plant-{name}")
    path.write_bytes(archive)
    return FmuFile("plant", path, ports, is_isolated=False)


def _take(plant: Plant, steps: Sequence[Order]) -> tuple[list[Signals], str | None]:
    """Return the rows of as many steps as the plant gives, and its end reason."""
    rows = [row for step_s, demand, _ in steps if (row := plant.step(step_s, demand))]
    return rows, plant.end_reason


class PlantCar:
    """A vehicle FMU that follows the speed, or a battery FMU that gives the power which our car asks for.

    `start` holds the values for `Plant.start` that differ from the scenario's.
    """

    def __init__(self, given: Conditions, plant: FmuFile, cycle: Cycle, **start: float) -> None:
        scenario, first = given.scenario, cycle.legs[0]
        self._plant, self._vehicle = plant, given.vehicle
        self._grid_s = scenario.step_s if given.is_thinned(cycle) else None
        self._ambient_c, self._limits = start["ambient_temperature"], PowerLimits()
        speed = float(first.speed_m_s[0]) if isinstance(first, Drive) else 0.0
        self._car = None
        if not plant.fmu.is_vehicle:
            endless = self._vehicle.model_copy(update={"cells_parallel": _ENDLESS_PACK})
            self._car = Car.starting(cycle, endless, initial_soc=_ENDLESS_PACK_SOC, ambient_c=self._ambient_c)
        values = {
            "initial_temperature": self._ambient_c,
            "initial_speed": speed,
            "altitude": cycle.altitude_m,
        }
        row = plant.call("start", given.car_step_s, {"initial_soc": scenario.initial_soc} | values | start)
        self.row: Signals = {"time_s": 0.0, "speed_m_s": speed, "target_speed_m_s": speed, "grade": 0.0}
        self.row |= {"distance_m": 0.0} | ({"motor_load": 0.0} if self._car else {}) | row
        self.row |= {"asleep": False} if any(leg.asleep for leg in cycle.legs) else {}
        self.end_reason: str | None = None
        self._is_soc_lost = "initial_soc" in scenario.model_fields_set and not plant.fmu.takes("initial_soc")
        self._is_limit_lost = False
        self._health: Signals = {}
        self._first, self._rows = self.row, [self.row]
        self._sums = dict.fromkeys(("out_j", "in_j", "charger_j", "soc", "behind_s", "shortfall"), 0.0)

    def age(self, capacity_share: float, resistance_factor: float) -> None:
        """Set the health of the plant's cells from here on, over that of fresh ones."""
        self._health = {"capacity_share": capacity_share, "resistance_factor": resistance_factor}

    def follow(self, cycle: Cycle, step_s: float, control: Callable[[Any], Any] | None = None) -> None:
        """Go through the legs of `cycle`. `control` is called before each step, and after the last."""
        for leg in cycle.legs:
            steps, is_charge = self._orders(leg, step_s), leg.duration_s is None
            while not self.end_reason:
                self._limits = control(None) if control else self._limits
                if not (batch := list(islice(steps, 1 if control or is_charge else _BATCH_STEPS))):
                    break
                lasting = self._health | {"precondition": leg.precondition_c or 0.0}
                batch = [(length_s, demand | lasting, known) for length_s, demand, known in batch]
                rows, self.end_reason = self._plant.call(_take, batch)
                for (length_s, _, known), row in zip(batch, rows, strict=False):
                    self._add(leg, length_s, known | row)

    def _orders(self, leg: Drive | Parked, step_s: float) -> Iterator[Order]:
        """Yield the leg's steps. Each is made from the latest row and limits, once it is asked for."""
        still = {"speed_m_s": 0.0, "target_speed_m_s": 0.0, "grade": 0.0}
        still |= {"motor_load": 0.0} if self._car else {}
        if isinstance(leg, Parked) and leg.duration_s is None:
            yield from ((step_s, demand, still) for demand in self._charging(leg))
            return
        has_thermal = self._vehicle.thermal if self._car else "heater_power" in self._plant.fmu.outputs
        if has_thermal and isinstance(leg, Drive):
            leg = leg.with_own_climate()
        for block in orders(leg, step_s, self._grid_s, self.row["time_s"], 0.0, _BATCH_STEPS):
            for target, grade, load_w, ticks in block.tolist():
                (out_w, in_w), known = self._limits, {"target_speed_m_s": target, "grade": grade}
                if isinstance(leg, Parked):
                    yield ticks * step_s, {"parked": 1.0}, still
                elif self._car:
                    limits = {"power_limit_w": out_w, "charge_limit_w": in_w}
                    now = self._car.step(target, step_s, grade=grade, auxiliary_power_w=load_w, **limits)  # type: ignore[arg-type]
                    known |= {"speed_m_s": now.speed_m_s, "motor_load": now.motor_load}
                    yield step_s, {"power": now.power_w}, known
                else:
                    demand = {"target_speed": target, "grade": grade, "auxiliary_power": load_w}
                    demand |= {} if out_w is None else {"power_limit": out_w}
                    demand |= {} if in_w is None else {"charge_limit": in_w}
                    self._is_limit_lost |= out_w is not None and "power_limit" not in self._plant.fmu.inputs
                    yield step_s, demand, known | {"speed_m_s": target}

    def _charging(self, leg: Parked) -> Iterator[Signals]:
        """Yield each step's demand, until the plant has its SOC, or all but stops taking charge."""
        checked = self.row
        while self.row["soc"] < leg.to_soc:
            power_w = min(leg.power_w, leg.current_a * self.row["voltage_v"])
            if self._limits.charge_w is not None:
                power_w = min(power_w, self._limits.charge_w)
            yield {"power": -power_w} if self._car else {"charge_power": power_w, "parked": 1.0}
            if (hours := (self.row["time_s"] - checked["time_s"]) / 3600) >= _STALLED_H:
                is_refused = -self.row["power_w"] < power_w / 2
                if self.row["soc"] - checked["soc"] <= (CUT_OFF_C_RATE * hours if is_refused else 0.0):
                    return
                checked = self.row

    def _add(self, leg: Drive | Parked, step_s: float, row: Signals) -> None:
        before, sums, energy_j = self.row, self._sums, row["power_w"] * step_s
        row["time_s"] = round(before["time_s"] + step_s, 9)
        moved_m = (before["speed_m_s"] + row["speed_m_s"]) / 2 * step_s if isinstance(leg, Drive) else 0.0
        row.setdefault("distance_m", before["distance_m"] + moved_m)
        row |= {"asleep": leg.asleep} if "asleep" in before else {}
        sums["out_j" if energy_j > 0 else "in_j"] += abs(energy_j)
        if leg.duration_s is None:
            sums["charger_j"] -= energy_j
        else:
            sums["soc"] += before["soc"] - row["soc"]
        shortfall = abs(row["target_speed_m_s"] - row["speed_m_s"])
        if shortfall > TRACE_TOLERANCE_M_S:
            sums["behind_s"] += step_s
        sums["shortfall"] = max(sums["shortfall"], shortfall)
        self.row = row
        self._rows.append(row)

    def take_log(self) -> dict[str, Floats]:
        """Return the rows since the last call, by column, and forget them."""
        rows, self._rows = self._rows, []
        return {name: np.array([row[name] for row in rows]) for name in self._first}

    def trip(self, name: str) -> PlantTrip:
        """Return the totals of the run so far, without its log."""
        sums = self._sums
        out_kwh, in_kwh, charger_kwh = (sums[key] / 3.6e6 for key in ("out_j", "in_j", "charger_j"))
        return PlantTrip(
            name=name,
            vehicle=self._vehicle,
            ambient_c=self._ambient_c,
            log=pd.DataFrame(),
            audit=EnergyAudit(
                out_kwh, in_kwh, charger_kwh, {"plant": out_kwh - in_kwh + charger_kwh}, math.nan
            ),
            end_reason=self.end_reason or "completed",  # type: ignore[arg-type]
            distance_m=self.row["distance_m"] - self._first["distance_m"],
            speed_shortfall_m_s=sums["shortfall"],
            time_behind_s=round(sums["behind_s"], 6),
            duration_s=self.row["time_s"],
            initial_soc=self._first["soc"],
            final_soc=self.row["soc"],
            soc_used=sums["soc"],
            warnings=(
                *self._plant.call("warnings"),
                *[_SOC_LOST] * self._is_soc_lost,
                *[_LIMIT_LOST] * self._is_limit_lost,
            ),
        )
