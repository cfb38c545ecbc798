"""The result of a run: its log, its energy audit, and how it went."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from .equations import stepping as at
from .parameters import Vehicle

EndReason = Literal["completed", "empty", "min_voltage"]

#: The log's further columns for a pack with a spread, and for a run that asks for the truth.
SPREAD_COLUMNS = ("soc_min", "soc_max", "cell_voltage_min_v", "cell_voltage_max_v")
TRUE_COLUMNS = (
    "soh",
    "resistance_factor",
    "energy_remaining_wh",
    "discharge_power_limit_w",
    "charge_power_limit_w",
)
#: For a car with heating and cooling: the log's columns, and the audit's further uses.
THERMAL_COLUMNS = ("cabin_c", "heater_w", "cooler_w", "pack_heater_w", "pack_chiller_w")
_THERMAL_USES = {
    "heater": at.HEATER,
    "cooler": at.COOLER,
    "pack heater": at.PACK_HEATER,
    "pack chiller": at.PACK_CHILLER,
}
#: A trip gives no range if lost height and speed gave more than this share of what the pack did.
_MAX_DOWNHILL_SHARE = 0.5
_MAX_ROWS_TO_COPY = 20_000
_J_PER_KWH = 3.6e6


class CarSignals(NamedTuple):
    """One row of a trip's log. Current and voltage are the pack's."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    soc: float
    power_w: float
    motor_load: float
    speed_m_s: float
    target_speed_m_s: float
    distance_m: float
    motor_torque_nm: float
    motor_speed_rad_s: float
    grade: float


#: The earlier name of `CarSignals`.
Sample = CarSignals


@dataclass(frozen=True)
class EnergyAudit:
    """Where the energy went, in kWh. The pack's and the charger's should add up to `uses_kwh`."""

    #: Voltage times current at the pack's terminals: what went out, and what came back in.
    discharged_kwh: float
    recharged_kwh: float
    charger_kwh: float
    #: drag, rolling, climbing, kinetic, brakes, driveline, motor (with the inverter) and auxiliary.
    #: A car with `thermal` also has heater, cooler, pack heater and pack chiller.
    uses_kwh: dict[str, float]
    #: Lost inside the cells, so not part of the balance at the terminals.
    pack_heat_kwh: float

    @property
    def consumed_kwh(self) -> float:
        """What the car took, net of regeneration."""
        return self.discharged_kwh - self.recharged_kwh + self.charger_kwh

    @property
    def error(self) -> float:
        """What is not accounted for, as a share of the energy that the pack gave or took."""
        flow = max(self.discharged_kwh, self.recharged_kwh)
        return abs(self.consumed_kwh - sum(self.uses_kwh.values())) / flow if flow > 1e-12 else 0.0


@dataclass(frozen=True, eq=False)
class Trip:
    """A finished run. `end_reason` is "completed", "empty" (SOC 0) or "min_voltage"."""

    name: str
    vehicle: Vehicle
    ambient_c: float
    log: pd.DataFrame
    audit: EnergyAudit
    end_reason: EndReason
    distance_m: float
    #: The furthest that the car's speed lagged the trace, and for how long it did by over 2 km/h.
    speed_shortfall_m_s: float
    time_behind_s: float
    #: The part of that time in which the car was too fast, as its tyres could not brake harder.
    time_too_fast_s: float = 0.0
    #: These three come from the log unless they are given, as they must be where it holds only a piece.
    duration_s: float = math.nan
    initial_soc: float = math.nan
    final_soc: float = math.nan
    #: How far a full pack goes under this trip's load. `range_km` also asks whether that means anything.
    range_m: float = math.nan

    def __post_init__(self) -> None:
        places = {"duration_s": ("time_s", -1), "initial_soc": ("soc", 0), "final_soc": ("soc", -1)}
        for name, (column, row) in places.items():
            if math.isnan(getattr(self, name)) and len(self.log):
                object.__setattr__(self, name, float(self.log[column].iloc[row]))

    def __repr__(self) -> str:
        return f"<Trip {self.summary()}>"

    @property
    def kept_to_trace(self) -> bool:
        """Whether the car drove the whole trace, and stayed within 2 km/h of it."""
        return self.end_reason == "completed" and not self.time_behind_s

    @property
    def consumption_kwh_100km(self) -> float:
        """The energy at the terminals for 100 km. NaN if the car did not move."""
        return self.audit.consumed_kwh / self.distance_m * 1e5 if self.distance_m else math.nan

    @property
    def wall_kwh_100km(self) -> float:
        """The energy from the wall for 100 km: the consumption over the car's `charger_efficiency`."""
        return self.consumption_kwh_100km / self.vehicle.charger_efficiency

    @property
    def range_km(self) -> float:
        """How far a full pack goes if this is driven again and again. NaN if it lived off a descent."""
        used_kwh = self.audit.consumed_kwh + self.audit.pack_heat_kwh
        downhill_kwh = -self.audit.uses_kwh["climbing"] - self.audit.uses_kwh["kinetic"]
        if not self.distance_m or used_kwh <= 0 or downhill_kwh > _MAX_DOWNHILL_SHARE * used_kwh:
            return math.nan
        return self.range_m / 1000

    def problems(self) -> list[str]:
        """Return a sentence for an early end and one for a missed trace, or nothing if all went well."""
        sentences = []
        if self.end_reason != "completed":
            cause = "ran empty"
            if self.end_reason == "min_voltage":
                cause = f"reached its minimum voltage of {self.vehicle.cell.min_voltage_v:g} V a cell"
            sentences.append(
                f"The pack {cause}, which ended the run at {self.duration_s:.10g} s, "
                f"after {self.distance_m / 1000:.1f} km."
            )
        if self.time_behind_s:
            sentences.append(
                f"The car fell behind the trace for {self.time_behind_s:g} s, "
                f"by up to {self.speed_shortfall_m_s * 3.6:.1f} km/h."
            )
        if self.time_too_fast_s:
            sentences[-1] += f" For {self.time_too_fast_s:g} s of that its tyres could not brake hard enough."
        return sentences

    def summary(self) -> str:
        """Return the run in a few sentences."""
        facts = [
            f"{self.distance_m / 1000:.3f} km in {self.duration_s:.10g} s at {self.ambient_c:g} °C",
            f"SOC {self.initial_soc:.3f} to {self.final_soc:.3f}",
        ]
        if not math.isnan(self.consumption_kwh_100km):
            facts.append(f"{self.consumption_kwh_100km:.2f} kWh/100 km")
        if self.consumption_kwh_100km > 0:
            facts[-1] += f" ({self.wall_kwh_100km:.2f} at the wall)"
        if not math.isnan(self.range_km):
            facts.append(f"range {self.range_km:.0f} km")
        return " ".join(
            [f"{self.name}: {', '.join(facts)}.", *(self.problems() or ["The car kept to the trace."])]
        )


@lru_cache(maxsize=8)
def _names(*names: str) -> pd.Index:
    return pd.Index(names)


@lru_cache(maxsize=8)
def _no_rows(*names: str) -> pd.DataFrame:
    return pd.DataFrame(np.empty((0, len(names))), columns=_names(*names))


def as_table(log: Mapping[str, np.ndarray], copy: bool = True) -> pd.DataFrame:
    """Return the columns of a `log` as a table. With no `copy`, a long one shares their memory."""
    columns = list(log.values())
    if columns and not len(columns[0]) and all(one.dtype == float for one in columns):
        return _no_rows(*log).copy(deep=False)
    # One block is made in a tenth of the time.
    if columns and len(columns[0]) <= _MAX_ROWS_TO_COPY and all(one.dtype == float for one in columns):
        return pd.DataFrame(np.array(columns).T, columns=_names(*log).copy(), copy=False)
    return pd.DataFrame(dict(log), copy=copy)


def make_trip(
    name: str,
    vehicle: Vehicle,
    ambient_c: float,
    run: at.Run,
    log: dict[str, np.ndarray],
    ends: tuple[CarSignals, CarSignals],
    end_reason: EndReason,
    range_m: float,
) -> Trip:
    """Return the trip that `run` has added up, between its first and its last row."""
    state, (first, last) = run.state, ends
    uses = {
        "drag": state[at.DRAG],
        "rolling": state[at.ROLLING],
        "climbing": state[at.CLIMBING],
        "kinetic": run.car.road.moving_mass_kg * (last.speed_m_s**2 - first.speed_m_s**2) / 2,
        "brakes": state[at.BRAKES],
        "driveline": state[at.DRIVELINE],
        "motor": state[at.MOTOR],
        "auxiliary": state[at.AUXILIARIES],
    }
    if vehicle.thermal:
        uses |= {use: state[place] for use, place in _THERMAL_USES.items()}
    audit = EnergyAudit(
        discharged_kwh=state[at.DISCHARGED] / _J_PER_KWH,
        recharged_kwh=state[at.RECHARGED] / _J_PER_KWH,
        charger_kwh=state[at.FROM_CHARGER] / _J_PER_KWH,
        uses_kwh={use: joules / _J_PER_KWH for use, joules in uses.items()},
        pack_heat_kwh=state[at.PACK_HEAT] / _J_PER_KWH,
    )
    return Trip(
        name=name,
        vehicle=vehicle,
        ambient_c=ambient_c,
        log=as_table(log),
        audit=audit,
        end_reason=end_reason,
        distance_m=last.distance_m,
        speed_shortfall_m_s=max(state[at.MAX_SHORTFALL], state[at.MAX_EXCESS]),
        time_behind_s=round(state[at.TIME_BELOW] + state[at.TIME_ABOVE], 6),
        time_too_fast_s=round(state[at.TIME_ABOVE], 6),
        duration_s=last.time_s,
        initial_soc=first.soc,
        final_soc=last.soc,
        range_m=range_m,
    )
