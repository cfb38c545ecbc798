"""How FMI numbers variables and declares their units. The estimators' table is `estimators/variables`."""

from collections.abc import Iterable
from dataclasses import replace

from ..estimators.variables.port import Port
from ..estimators.variables.table import PORTS

__all__ = ["ELEMENT_STEP", "PORTS", "REFERENCES", "TIME_REFERENCE", "UNITS", "Port", "scalars"]

REFERENCES = {port.name: port.reference for port in PORTS}
#: FMI 3 also has the simulation's time as a variable.
TIME_REFERENCE = 1000
#: In FMI 2, element k of an array, counted from 1, has the array's value reference plus k times this.
ELEMENT_STEP = 10_000

#: Each unit in SI base units, as the FMI description declares it.
UNITS: dict[str, dict[str, float]] = {
    "1": {},
    "A": {"A": 1},
    "V": {"kg": 1, "m": 2, "s": -3, "A": -1},
    "degC": {"K": 1, "offset": 273.15},
    "W": {"kg": 1, "m": 2, "s": -3},
    "m/s": {"m": 1, "s": -1},
    "A.h": {"s": 1, "A": 1, "factor": 3600},
    "W.h": {"kg": 1, "m": 2, "s": -2, "factor": 3600},
    "s": {"s": 1},
    "m": {"m": 1},
    "kg": {"kg": 1},
}


def scalars(ports: Iterable[Port]) -> list[Port]:
    """Return `ports` as FMI 2 has them, with each array's elements in its place."""
    return [
        replace(port, name=name, size=None, reference=port.reference + k * ELEMENT_STEP)
        if port.size
        else port
        for port in ports
        for k, name in enumerate(port.elements, start=1)
    ]
