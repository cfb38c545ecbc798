"""Someone's vehicle or battery FMU as the plant: it takes a demand, and gives the true signals."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.output import StrPath
from ...fmu_src.car.ports import END_REASONS, PLANT_PORTS
from ...fmu_src.ports import Port
from .messages import FmuError
from .port_map import FLOAT_TYPES, PortMap, Value
from .slave import Slave
from .wiring import Wanted, find_variable

_VEHICLE = {port.name: port for port in PLANT_PORTS if port.causality != "constant"}
#: A battery takes one of the first two, and may take the third. Those that it does not take, it may give.
_BATTERY_EITHER_WAY = ("current", "power", "temperature")
_BATTERY_OTHERS = (
    "voltage",
    "soc",
    "end_reason",
    "initial_soc",
    "ambient_temperature",
    "initial_temperature",
)
#: Over several of the FMU's own steps these are averaged. The others are taken at the end.
_AVERAGED = ("current", "voltage", "power", "motor_load")
_REASONS = {code: reason for reason, code in END_REASONS.items()}
#: The `end_reason` of a run that the FMU ended itself, or that reached its stop time.
STOPPED = "stopped"
_MAX_SOC = 2.0


class PlantMap(PortMap):
    """Where a plant FMU differs from the car that `socfmu export --vehicle` writes. See `PortMap`."""

    PORTS: ClassVar[dict[str, Port]] = {**_VEHICLE}
    FLAGS: ClassVar[tuple[str, str]] = ("--plant-port", "--plant-parameter")


class Plant(Slave):
    """A vehicle FMU, which follows a speed, or a battery FMU, which takes a current or a power.

    Close it, or use it in a `with` block. Running an FMU runs its maker's code in this process.

    Args:
        path: The .fmu file.
        ports: Where the FMU differs from our car's. An FMU with the port `target_speed` is a vehicle.

    Attributes:
        is_vehicle: False for a battery.
        end_reason: None for as long as it can go on; then "empty", "min_voltage" or "stopped".

    Raises:
        InputError: The FMU cannot run here, or lacks a port. None of its code has run by then.
    """

    def __init__(self, path: StrPath, ports: PlantMap | None = None) -> None:
        super().__init__(path, ports or PlantMap())
        self.end_reason: str | None = None
        self._averaged = np.isin(self.outputs, _AVERAGED)
        self._row: dict[str, float] = {}
        self._ambient_c, self._target_m_s = 25.0, 0.0

    def _has_input(self, name: str) -> bool:
        port = replace(_VEHICLE[name], causality="input")
        return find_variable(self._description, self.ports, port) is not None

    def _wanted(self) -> Wanted:
        self.is_vehicle = self._has_input("target_speed") or "target_speed" in self.ports.names
        if self.is_vehicle:
            return Wanted(_VEHICLE, ("target_speed", "current", "voltage", "soc"))
        if not (self._has_input("current") or self._has_input("power")):
            inputs = [v.name for v in self._description.modelVariables if v.causality == "input"]
            flag = self.ports.FLAGS[0]
            raise InputError(
                f"{self.path} has neither a vehicle's input target_speed, nor a battery's current or power. "
                f"Its inputs: {', '.join(inputs) or 'none'}. Name one, as in {flag} current=NAME."
            )
        ports = {name: _VEHICLE[name] for name in (*_BATTERY_EITHER_WAY, *_BATTERY_OTHERS)}
        taken = filter(self._has_input, _BATTERY_EITHER_WAY)
        ports |= {name: replace(_VEHICLE[name], causality="input") for name in taken}
        if unused := [name for name in self.ports.names if name not in ports]:
            raise InputError(f"{self.path} is a battery, which has no port {unused[0]}. Leave it out.")
        return Wanted(ports, ("voltage", "soc"))

    def takes(self, port: str) -> bool:
        """Return whether `start` can set the parameter of that `port`."""
        return any(w.port == port and w.name not in self.ports.parameters for w in self._wiring.parameters)

    def declared(self, name: str) -> float | None:
        """Return the value that the FMU's description gives to the variable `name`, if it is a number."""
        starts = (v.start for v in self._description.modelVariables if v.name == name)
        try:
            return float(self.ports.parameters.get(name, next(starts, None)))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return None

    def start(self, step_s: float, values: Mapping[str, float]) -> dict[str, float]:
        """Begin a run at rest.

        An FMU that has no voltage before its first step takes one step at rest first.

        Args:
            step_s: The length of that step, in s.
            values: What to tell an FMU that has these ports: `initial_soc` as a fraction,
                `ambient_temperature` and `initial_temperature` in °C, `initial_speed` in m/s and
                `altitude` in m. The port map's `parameters` come before them.

        Returns:
            The first row of a log.

        Raises:
            FmuError: The FMU did not load, answered with an error, or gave an impossible value.
        """
        told: dict[str, Value] = {
            one.name: round(
                (values[one.port] - one.offset) / one.factor, 12 if one.type in FLOAT_TYPES else 0
            )
            for one in self._wiring.parameters
            if one.port in values and one.name not in self.ports.parameters
        }
        self._ambient_c = values.get("ambient_temperature", 25.0)
        self._target_m_s, self.end_reason, self._row = values.get("initial_speed", 0.0), None, {}
        given = self._given({"target_speed": self._target_m_s})
        outputs = self._begin(self._wiring.inputs, self._in_its_units(given), told)
        self._time_s = 0.0
        if not self._in_our_units(outputs)[0, self.outputs.index("voltage")] > 0.0:
            outputs = self._hold(self._wiring.inputs, step_s, self._in_its_units(given))[-1:]
        self._row = self._signals(given, outputs)
        return self._row

    def step(self, step_s: float, demand: Mapping[str, float]) -> dict[str, float] | None:
        """Hold a demand for a time.

        Args:
            step_s: That time, in s.
            demand: For a vehicle, `target_speed` in m/s at the end of the time, `grade`, `auxiliary_power`,
                `power_limit`, `charge_limit` and `charge_power` in W, `parked`, `capacity_share`,
                `resistance_factor` and `precondition` in °C. For a battery, `power` in W, positive
                in discharge.

        Returns:
            The next row of the log, or None if the plant cannot give it. `end_reason` then says why.

        Raises:
            InputError: `start` was not called, or the FMU cannot take a step of this size.
            FmuError: The FMU answered with an error, or gave an impossible value.
        """
        if self.end_s is not None:
            self.end_reason = self.end_reason or STOPPED
        if self.end_reason:
            return None
        given = self._given(demand)
        inputs = self._in_its_units(given)
        # The target is a ramp, also for an FMU that takes many steps in this time.
        before = self._in_its_units(given | {"target_speed": self._target_m_s})
        outputs = self._hold(self._wiring.inputs, step_s, inputs, inputs - before)
        self._target_m_s = given["target_speed"]
        if len(outputs) < self._substeps(step_s)[0]:
            self.end_reason = STOPPED
            return None
        row = self._signals(given, outputs)
        if not self.end_reason:
            self._row = row
        return None if self.end_reason else row

    def warnings(self) -> tuple[str, ...]:
        """Return what the FMU has warned of in this run, a sentence each."""
        return self._warn({})

    def _given(self, demand: Mapping[str, float]) -> dict[str, float]:
        """Return a value for every port that may be an input."""
        given = {"target_speed": 0.0, "power": 0.0, "temperature": self._ambient_c}
        given |= {"capacity_share": 1.0, "resistance_factor": 1.0, **demand}
        # No number means "no limit" to every FMU, but one that no pack reaches does.
        for limit in ("power_limit", "charge_limit"):
            given[limit] = min(max(given.get(limit, math.inf), 1e-9), 1e9)
        # The last voltage stands in for this step's, which is not known yet.
        given["current"] = given["power"] / self._row["voltage_v"] if self._row else 0.0
        return given

    def _in_its_units(self, given: Mapping[str, float]) -> Floats:
        return np.array([[(given.get(w.port, 0.0) - w.offset) / w.factor for w in self._wiring.inputs]])

    def _signals(self, given: Mapping[str, float], outputs: Floats) -> dict[str, float]:
        """Return the row of a log that the outputs after each of the FMU's steps make."""
        if not len(outputs):
            raise FmuError(f"{self.path} ended its run before it gave a voltage.")
        last = np.where(self._averaged, outputs.mean(axis=0), outputs[-1]) if len(outputs) > 1 else outputs[0]
        found = dict(zip(self.outputs, self._in_our_units(last).tolist(), strict=True))
        code = found.pop("end_reason", 0.0)
        self.end_reason = _REASONS.get(code, STOPPED) or ("empty" if found["soc"] < 0.0 else None)
        if self.end_reason and self._row:
            return self._row
        self._check(found)
        if "current" not in found:
            takes_current = "current" in self.inputs
            found["current"] = given["current"] if takes_current else given["power"] / found["voltage"]
        found.setdefault("power", found["current"] * found["voltage"])
        found.setdefault("temperature", self._ambient_c)
        return {_VEHICLE[port].signal or port: value for port, value in found.items()}

    def _check(self, found: Mapping[str, float]) -> None:
        """Refuse values that would make every score meaningless."""
        where, flag = f"{self.path} gives, at {self._time_s:g} s,", self.ports.FLAGS[0]
        for port, value in found.items():
            if not math.isfinite(value) or (port == "voltage" and value <= 0.0):
                raise FmuError(f"{where} a {port} of {value:g}, which no battery has.")
        if found["soc"] > _MAX_SOC:
            raise FmuError(f"{where} a SOC of {found['soc']:.3g}. If that is per cent, give {flag} soc=:%.")
