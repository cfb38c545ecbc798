"""From a vehicle to an FMU file."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.output import StrPath
from ...core.progress import notices
from ...vehicle import Vehicle, load_vehicle
from .. import native
from ..archive import check_fmu_path, choose_build, write_archive
from ..description import Interface, model_description
from ..identity import identify
from ..options import with_starts
from ..python_backend.contents import packed
from ..rendering import render
from .c_text import model_files
from .ports import CAR_REFERENCES, car_ports, native_ports

_STEP_S = 1.0
#: A start value is a number, where a vehicle file has true or false.
_FLAGS = ("pack.voltage_derating", "thermal.heat_pump")


def export_vehicle(
    vehicle: Vehicle | StrPath,
    path: StrPath,
    *,
    platforms: Iterable[str] | str | None = None,
    name: str | None = None,
    backend: str | None = None,
    fmi: int | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Path:
    """Write a car as a co-simulation FMU.

    Args:
        vehicle: A vehicle, the name of a built-in one, or a vehicle file.
        path: The file to write, which ends in `.fmu`.
        platforms: As for `export`. The default is this machine's.
        name: The model's name. The default is the stem of `path`.
        backend: "native" for C that needs nothing in the host, or "python". The default is native, unless
            the car cannot be.
        fmi: The version of FMI, 2 or 3. The default is 2.
        parameters: Start values by name, such as `initial_soc`, and changes of the vehicle's keys.

    Returns:
        The path of the FMU.

    Raises:
        InputError: The vehicle or a choice is unknown, they do not go together, a start value is
            impossible, or `path` cannot be written.
    """
    path = Path(path)
    vehicle, starts = changed_by(vehicle, parameters or {})
    if backend != "python" and (obstacle := _obstacle(vehicle)):
        if backend or fmi == 3:
            raise InputError(f"This car cannot be native, as {obstacle}. Use --backend python, with FMI 2.")
        notices.warning(f"This car cannot be native, as {obstacle}. Its FMU needs Python in the host.")
        backend = "python"
    is_native, fmi, chosen = choose_build(backend or "native", fmi, platforms)
    check_fmu_path(path)
    if starts and not is_native:
        raise InputError(f"Only the native back end takes a start value for {', '.join(starts)}.")
    if is_native:
        ports = with_starts(native_ports(vehicle), starts)
        # The model checks the ranges itself, so that a wrong value cannot be followed by a run without it.
        unchecked = [replace(port, valid=None) for port in ports]
        identity, files = native.contents(
            model_files(vehicle, ports), {}, unchecked, name or path.stem, chosen, fmi
        )
    else:
        resources = {"vehicle.json": json.dumps(vehicle.model_dump(mode="json")).encode()}
        ports, identity = car_ports(vehicle), identify(name or path.stem, resources, chosen)
        files = packed(identity, render("car_slave.py.in"), resources, chosen)
    interface = Interface(identity, "Electric car", ports, _STEP_S, is_native, can_serialise=is_native)
    write_archive(
        path,
        {
            "modelDescription.xml": model_description(interface, fmi),
            "documentation/index.html": render("car.html", interface=interface, fmi=fmi, vehicle=vehicle),
            **files,
        },
    )
    return path


def changed_by(vehicle: Vehicle | StrPath, parameters: Mapping[str, Any]) -> tuple[Vehicle, dict[str, Any]]:
    """Return the car with those of `parameters` that are its keys, and the others."""
    keys, starts = {}, {}
    for name, value in parameters.items():
        if name in CAR_REFERENCES and name not in Vehicle.model_fields:
            starts[name] = value
        else:
            keys[name] = bool(value) if name in _FLAGS and value in (0, 1) else value
    return load_vehicle(vehicle, keys), starts


def _obstacle(vehicle: Vehicle) -> str | None:
    if vehicle.cell.physics:
        return "its cell is an electrochemical one"
    if vehicle.coast_down and vehicle.coast_down.valid_to_m_s < vehicle.top_speed_m_s:
        return "the road load of its coast_down turns negative below its top speed"
    return None
