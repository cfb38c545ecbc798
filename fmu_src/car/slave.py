"""The slave inside the car's FMU: `Car` behind the ports. Exported FMUs use `CarSlave`, so it must last."""

import copy
import json
import math
from typing import Any

from ...vehicle import Car, Vehicle
from ..python_backend.variables import PortSlave
from .model import MAX_STEP_S, MIN_STEP_S
from .ports import AT_AMBIENT_C, CAR_PORTS, CAR_REFERENCES, END_REASONS, car_ports

#: A host that interpolates may undershoot a speed of 0 by this much.
_SPEED_ROUNDING_M_S = 1e-6
#: The car's log is dropped at this length, so that neither memory nor a saved state grows.
_MAX_ROWS = 500
_SHOWN = [(port.reference, port.signal) for port in CAR_PORTS if port.signal]
_STOPPED = [CAR_REFERENCES[name] for name in ("current", "power", "motor_load", "speed")]


class CarSlave(PortSlave):
    """Drives the vehicle among an FMU's resources."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._vehicle = Vehicle.model_validate(json.loads(self._resource("vehicle.json")))
        ports = car_ports(self._vehicle)
        self._declare(ports, [port.start for port in ports])
        self._pending_s, self._rows = 0.0, 0
        self._limited: set[str] = set()
        self._initialise(final=False)

    def _value(self, name: str) -> float:
        return self._values[CAR_REFERENCES[name]]

    def _initialise(self, final: bool) -> None:
        temperature_c = self._value("initial_temperature")
        self._car = Car(
            self._vehicle,
            initial_soc=self._value("initial_soc"),
            ambient_c=self._value("ambient_temperature"),
            initial_temperature_c=None if temperature_c <= AT_AMBIENT_C + 1 else temperature_c,
            initial_speed_m_s=self._value("initial_speed"),
            altitude_m=self._value("altitude"),
        )
        self._show()

    def _advance(self, step_s: float) -> None:
        self._pending_s += step_s
        if self._pending_s < MIN_STEP_S * (1 - 1e-6):
            return
        step_s, self._pending_s = max(self._pending_s, MIN_STEP_S), 0.0
        power_limit_w, charge_limit_w = self._limit("power_limit"), self._limit("charge_limit")
        target_m_s = self._value("target_speed")
        parts = math.ceil(step_s / MAX_STEP_S)
        for _ in range(parts):
            self._car.step(
                0.0 if -_SPEED_ROUNDING_M_S < target_m_s < 0.0 else target_m_s,
                step_s / parts,
                grade=self._value("grade"),
                auxiliary_power_w=self._value("auxiliary_power"),
                power_limit_w=power_limit_w,
                charge_limit_w=charge_limit_w,
                parked=bool(self._value("parked")),
            )
            if self._car.end_reason:
                break
        self._show()
        self._rows += parts
        if self._rows >= _MAX_ROWS:
            self._car.take_log()
            self._rows = 0

    def _limit(self, name: str) -> float | None:
        """An unwired input is 0, and so is the limit from an estimator that has not started yet."""
        limit_w = self._value(name)
        if limit_w > 0.0:
            self._limited |= {name}
        return None if limit_w < 0.0 or (limit_w == 0.0 and name not in self._limited) else limit_w

    def _show(self) -> None:
        for reference, signal in _SHOWN:
            self._values[reference] = getattr(self._car.sample, signal)
        self._values[CAR_REFERENCES["end_reason"]] = END_REASONS[self._car.end_reason]
        for reference in _STOPPED if self._car.end_reason else ():
            self._values[reference] = 0.0

    def _copied(self, state: Any) -> Any:
        return copy.deepcopy(state, {id(self._vehicle): self._vehicle})

    def _get_fmu_state(self) -> Any:
        return self._copied((self._values, self._stepping, self._pending_s, self._limited, self._car))

    def _set_fmu_state(self, state: Any) -> None:
        self._values, self._stepping, self._pending_s, self._limited, self._car = self._copied(state)
