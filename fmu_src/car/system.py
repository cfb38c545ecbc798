"""A driver, the car and an estimator as one SSP file, which another tool runs without Python."""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.output import StrPath, check_writable
from ...estimators.model import Model, load_model
from ...estimators.variables.port import Port, numbered
from ...vehicle import Cycle, Vehicle, load_cycle
from ...vehicle.cycles import Drive
from ...vehicle.plant import current_limits
from .. import native
from ..archive import export, write_archive
from ..description import Interface, model_description
from ..platforms import choose_platforms
from ..ports import UNITS
from ..rendering import render
from .archive import changed_by, export_vehicle
from .c_text import array_text
from .ports import CAR_PORTS

_STEP_S = 1.0
_DRIVER_PORTS = numbered(Port(one.name, "output", "Real", one.unit, one.description) for one in CAR_PORTS[:3])
#: The estimator's `soc` and limits are there to be read: the car does not act on them.
_CONNECTIONS = (("driver", "car"), ("car", "estimator"))


def export_system(
    model: Model | StrPath,
    vehicle: Vehicle | StrPath,
    path: StrPath,
    *,
    cycle: Cycle | StrPath = "wltc",
    platforms: Iterable[str] | str | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Path:
    """Write an SSP file in which a driver takes the car through a cycle, and an estimator reads its pack.

    All three are native FMI 2 FMUs. The estimator is given the size of the car's pack, and `fusion` also
    its limits.

    Args:
        model: A model, or a model file.
        vehicle: A vehicle, the name of a built-in one, or a vehicle file.
        path: The file to write, which ends in `.ssp`.
        cycle: A drive: a `Cycle`, a built-in name or a cycle file.
        platforms: As for `export`. The default is this machine's.
        parameters: The car's start values, as for `export_vehicle`.

    Returns:
        The path of the SSP file.

    Raises:
        InputError: A file or a choice is wrong, the car cannot be native, or `path` cannot be written.
    """
    from fmpy import read_model_description

    path, cycle, chosen = Path(path), load_cycle(cycle), choose_platforms(platforms)
    model = model if isinstance(model, Model) else load_model(model)
    vehicle, starts = changed_by(vehicle, parameters or {})
    check_writable(path)
    if path.suffix.lower() != ".ssp":
        raise InputError(f"Hosts open a system by its extension: call it {path.stem}.ssp, not {path.name}.")
    drive, *more = cycle.legs
    if more or not isinstance(drive, Drive):
        raise InputError(f"{cycle.name}: the driver of a system takes one drive, with no rest or charge.")
    of_cycle = {"initial_speed": drive.speed_m_s[0], "altitude": cycle.altitude_m}
    if cycle.ambient_c is not None:
        of_cycle["ambient_temperature"] = cycle.ambient_c
    pack = {"capacity": vehicle.cell.capacity_ah}
    pack |= {"cells_series": vehicle.cells_series, "cells_parallel": vehicle.cells_parallel}
    limits = None
    if model.estimator == "fusion":
        pack |= {
            "cell_voltage_min": vehicle.cell.min_voltage_v,
            "cell_voltage_max": vehicle.cell.max_voltage_v,
        }
        limits = current_limits(vehicle, plugged_in=False)

    with tempfile.TemporaryDirectory(prefix="socfmu-") as folder:
        fmus = {name: Path(folder, f"{name}.fmu") for name in ("driver", "car", "estimator")}
        export_vehicle(vehicle, fmus["car"], platforms=chosen, backend="native", parameters=of_cycle | starts)
        export(model, fmus["estimator"], platforms=chosen, parameters=pack, current_limits=limits)
        _export_driver(drive.with_own_climate() if vehicle.thermal else drive, fmus["driver"], chosen)
        described = {name: read_model_description(fmu).modelVariables for name, fmu in fmus.items()}
        files = {f"resources/{fmu.name}": fmu.read_bytes() for fmu in fmus.values()}

    def names(component: str, causality: str) -> list[str]:
        return [one.name for one in described[component] if one.causality == causality]

    connections = [
        (start, name, end)
        for start, end in _CONNECTIONS
        for name in names(start, "output")
        if name in names(end, "input")
    ]
    connectors = {
        component: [
            one
            for one in variables
            if one.causality == "output" or any((one.name, component) == wire[1:] for wire in connections)
        ]
        for component, variables in described.items()
    }
    used = {one.unit for variables in connectors.values() for one in variables}
    structure = render(
        "SystemStructure.xml",
        connectors=connectors,
        connections=connections,
        units={name: base for name, base in UNITS.items() if name in used},
        step_s=_STEP_S,
        stop_s=drive.duration_s,
    )
    write_archive(path, {"SystemStructure.ssd": structure, **files})
    return path


def _export_driver(drive: Drive, path: Path, platforms: list[str]) -> None:
    speeds, grades, loads = drive.demand(_STEP_S)
    arrays = (
        array_text(name, values.tolist())
        for name, values in (("speeds", speeds), ("grades", grades), ("loads", loads))
    )
    code = {
        "model.c": '#include "driver_model.c"\n',
        "driver_trace.h": "\n".join([f"#define SECONDS {speeds.size}", *arrays, ""]),
    }
    identity, files = native.contents(code, {}, _DRIVER_PORTS, "driver", platforms, 2)
    description = model_description(Interface(identity, "Drive cycle", _DRIVER_PORTS, _STEP_S, True))
    write_archive(path, {"modelDescription.xml": description, **files})
