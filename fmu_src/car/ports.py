"""The variables of the car's FMU."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...core.translator import types_of
from ...estimators.variables.port import Port, Range, numbered
from ...estimators.variables.table import FRACTION
from ...vehicle import Vehicle
from ...vehicle.cycles import ALTITUDES_M, AMBIENTS_C, MAX_SPEED_M_S
from ...vehicle.records import numbers_of

#: The values of the output `end_reason`.
END_REASONS = {None: 0, "empty": 1, "min_voltage": 2}
#: The start value of a temperature that is the ambient's unless it is set.
AT_AMBIENT_C = -273.15
_LIMIT = "The most that the pack may {}. Negative means no limit, and so does 0 before any positive value"
_AT_START = "{} temperature at the start; the start value stands for the ambient"
#: The bounds of a parameter whose key need only be above 0.
_TINY, _HUGE = 1e-6, 1e6
_UNITS = {"_kg": "kg", "_m": "m", "_m_s": "m/s", "_w": "W", "_v": "V", "_c": "degC", "_ah": "A.h", "_s": "s"}
#: These end like a unit of `_UNITS`, but have another.
_OTHER_UNITS = ("_n_s_m", "_k_ah")
_ROAD_LOAD = ("drag_coefficient", "frontal_area_m2", "rolling_coefficient")


def _between(low: float, high: float, unknown: float | None = None) -> Range:
    return Range(low, high, f"must be from {low:g} to {high:g}", unknown)


def _output(name: str, unit: str, description: str, column: str, valid: Range | None = None) -> Port:
    return Port(name, "output", "Real", unit, description, signal=column, valid=valid)


def _parameter(name: str, unit: str, description: str, start: float, valid: Range) -> Port:
    return Port(name, "parameter", "Real", unit, description, start, valid=valid)


_OR_AMBIENT = _between(*AMBIENTS_C, AT_AMBIENT_C)
# A port's place is its value reference: add new ones at the end of `NATIVE_PORTS`.
#: The Python back end has these. The `signal` of an output is its column in the car's log.
CAR_PORTS = numbered(
    [
        Port("target_speed", "input", "Real", "m/s", "The speed to reach by the end of the step"),
        Port("grade", "input", "Real", "1", "The road's rise over its run"),
        Port("auxiliary_power", "input", "Real", "W", "A load on top of the car's own"),
        Port("power_limit", "input", "Real", "W", _LIMIT.format("give")),
        _output("current", "A", "Pack current, positive in discharge", "current_a"),
        _output("voltage", "V", "Pack terminal voltage", "voltage_v"),
        _output("temperature", "degC", "Cell temperature", "temperature_c"),
        _output("power", "W", "Pack power, positive in discharge", "power_w"),
        _output("motor_load", "1", "Signed share of the available torque", "motor_load"),
        _output("speed", "m/s", "Vehicle speed", "speed_m_s"),
        _output("soc", "1", "True state of charge, from 0 to 1", "soc", FRACTION),
        _output("distance", "m", "Distance driven", "distance_m"),
        Port(
            "end_reason", "output", "Integer", None, "0 the car can go on, 1 empty, 2 at the lowest voltage"
        ),
        _parameter("initial_soc", "1", "State of charge at the start", 1.0, _between(0, 1)),
        _parameter("ambient_temperature", "degC", "Temperature of the air", 25.0, _between(*AMBIENTS_C)),
        _parameter("initial_temperature", "degC", _AT_START.format("Cell"), AT_AMBIENT_C, _OR_AMBIENT),
        _parameter("initial_speed", "m/s", "Speed at the start", 0.0, _between(0, MAX_SPEED_M_S)),
        _parameter(
            "altitude",
            "m",
            "Height above the sea, which sets the air's pressure",
            0.0,
            _between(*ALTITUDES_M),
        ),
        Port("cells_series", "constant", "Integer", None, "Cells in series"),
        Port("cells_parallel", "constant", "Integer", None, "Cells in parallel"),
        Port("capacity", "constant", "Real", "A.h", "Capacity of one cell, as exported"),
        Port("charge_limit", "input", "Real", "W", _LIMIT.format("take")),
        Port(
            "parked", "input", "Boolean", None, "The car is switched off: it has no load, and does not move"
        ),
    ]
)
#: The native FMU has these, and then the vehicle's numbers.
NATIVE_PORTS = numbered(
    [
        *CAR_PORTS,
        Port("charge_power", "input", "Real", "W", "What a charger offers. Above 0, the car is parked"),
        Port("capacity_share", "input", "Real", "1", "The share of the capacity that is left; 0 means 1"),
        Port("resistance_factor", "input", "Real", "1", "What age has done to the resistance; 0 means 1"),
        _output("soc_min", "1", "True SOC of the emptiest cell", "soc_min", FRACTION),
        _output("soc_max", "1", "True SOC of the fullest cell", "soc_max", FRACTION),
        _output("lowest_cell_voltage", "V", "The lowest voltage of a cell", "cell_voltage_min_v"),
        _output("highest_cell_voltage", "V", "The highest voltage of a cell", "cell_voltage_max_v"),
        Port("precondition", "input", "Real", "degC", "The pack is heated or chilled to this; 0 for no goal"),
        _parameter("initial_cabin_temperature", "degC", _AT_START.format("Cabin"), AT_AMBIENT_C, _OR_AMBIENT),
        _output("cabin_temperature", "degC", "Cabin temperature", "cabin_c"),
        _output("heater_power", "W", "What the cabin's heater draws", "heater_w"),
        _output("cooler_power", "W", "What the cabin's cooler draws", "cooler_w"),
        _output("pack_heater_power", "W", "What the pack's heater draws", "pack_heater_w"),
        _output("pack_chiller_power", "W", "What the pack's chiller draws", "pack_chiller_w"),
    ]
)
CAR_REFERENCES = {port.name: port.reference for port in NATIVE_PORTS}
#: Only a car with `thermal` has these.
_THERMAL = NATIVE_PORTS[CAR_REFERENCES["precondition"] :]
#: What a scenario gives to any vehicle FMU that is its plant, and reads from it.
PLANT_PORTS = (*NATIVE_PORTS[: CAR_REFERENCES["soc_min"]], *_THERMAL)
#: The vehicle's numbers have the value references from this one up.
_FIRST_NUMBER = 100


def car_ports(vehicle: Vehicle) -> tuple[Port, ...]:
    """Return the ports of the Python FMU of `vehicle`, with its pack's size in the constants."""
    pack = {
        "cells_series": vehicle.cells_series,
        "cells_parallel": vehicle.cells_parallel,
        "capacity": vehicle.cell.capacity_ah,
    }
    return tuple(replace(port, start=float(pack.get(port.name, port.start))) for port in CAR_PORTS)


def native_ports(vehicle: Vehicle) -> tuple[Port, ...]:
    """Return the ports of the native FMU of `vehicle`. Each number that has an effect is a parameter."""
    added = NATIVE_PORTS[len(CAR_PORTS) :]
    ports = {port.name: port for port in (*car_ports(vehicle), *added)}
    for index, port in enumerate(_numbers(Vehicle, vehicle, ""), _FIRST_NUMBER):
        if port and not (vehicle.coast_down and port.name in _ROAD_LOAD):
            ports[port.name] = replace(port, reference=CAR_REFERENCES.get(port.name, index))
    return tuple(port for port in ports.values() if vehicle.thermal or port not in _THERMAL)


def parameter_name(key: str) -> str:
    """Return the name of the parameter for one of the vehicle's numbers, by its dotted key."""
    # As in a vehicle file, this one makes the same cell in another size.
    return "cell_capacity_ah" if key == "cell.capacity_ah" else key


def _numbers(schema: Any, document: Any, prefix: str) -> Iterator[Port | None]:
    """Yield a parameter for each number of `schema`, or None in its place where there is no `document`."""
    for name, kind in types_of(numbers_of(schema)).items():
        field, value = schema.model_fields[name], getattr(document, name, None)
        if kind not in (float, int, bool):
            yield from _numbers(kind.schema, value, f"{prefix}{name}.")
            continue
        if document is None:
            yield None
            continue
        bounds = {
            key: getattr(one, key)
            for one in field.metadata
            for key in ("ge", "gt", "le")
            if hasattr(one, key)
        }
        # Of the numbers only a speed limit can be absent, and the highest one is the same as none.
        start, key = float(bounds["le"] if value is None else value), parameter_name(prefix + name)
        low, high = bounds.get("ge", min(_TINY, start)), bounds.get("le", max(_HUGE, start))
        unit = next((unit for end, unit in _UNITS.items() if key.endswith(end)), None)
        yield Port(
            key,
            "parameter",
            "Real" if kind is float else "Integer" if kind is int else "Boolean",
            None if key.endswith(_OTHER_UNITS) else unit,
            field.description or "",
            start,
            valid=None if kind is bool else _between(low, high),
        )
