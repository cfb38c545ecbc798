"""The C of the native car: its equations translated, its tables, and the way from its variables to both."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from ...core.translator import Buffer, translate, types_of
from ...estimators.variables.c_text import range_text
from ...estimators.variables.port import Port
from ...vehicle import Vehicle
from ...vehicle.equations.pack import FIRST_GROUP, GROUP_SIZE
from ...vehicle.equations.reach import LOAD_SIZE
from ...vehicle.equations.stepping import COLUMNS, ORDER_SIZE, ROW_SIZE, STATE_SIZE
from ...vehicle.plant import VehicleNumbers, design, draws
from ..identity import c_identifier
from ..rendering import render
from . import model
from .ports import parameter_name

_CASTS = {float: "{}", int: "(long long){}", bool: "{} != 0"}


def model_files(vehicle: Vehicle, ports: Sequence[Port]) -> dict[str, str]:
    """Return `model.c` for the FMI layer, and the files that it includes."""
    places = {port.name: f"PORT_{c_identifier(port.name).upper()}" for port in ports}
    arrays: list[str] = []
    # In the FMU, a speed limit is a parameter like any other.
    parts = _constant(design(vehicle)._replace(has_speed_limit=True), model.Design, arrays)
    drawn = _constant(draws(vehicle.cells_series, 0), Buffer, arrays)
    header = render(
        "car_numbers.h.in",
        arrays=arrays,
        parts=parts,
        drawn=drawn,
        series=vehicle.cells_series,
        sizes={
            "OWN": model.OWN_SIZE,
            "RUN": STATE_SIZE,
            "PACK": FIRST_GROUP + vehicle.cells_series * GROUP_SIZE,
            "ORDER": ORDER_SIZE,
            "ROW": ROW_SIZE,
            "LOAD": LOAD_SIZE,
        },
        records={
            kind.__name__: _fields(kind, "", places) for kind in (VehicleNumbers, model.Setting, model.Inputs)
        },
        inputs=[places[port.name] for port in ports if port.causality == "input"],
        outputs={places[port.name]: COLUMNS.index(port.signal) for port in ports if port.signal},
        ranges=[
            (places[port.name], range_text(port), json.dumps(f"{port.name} {port.valid.rule}"))
            for port in ports
            if port.valid and port.causality == "parameter"
        ],
        problems=map(json.dumps, model.PROBLEMS),
    )
    return {
        "model.c": '#include "car_model.c"\n',
        "car_equations.h": translate(model.start, model.step, linkage="static"),
        "car_numbers.h": header.decode(),
    }


def _fields(kind: Any, prefix: str, places: Mapping[str, str]) -> list[tuple[str, str]]:
    """Return each number in a record of that kind that has a variable, with the C that reads the variable."""
    found = []
    for name, field in types_of(kind).items():
        if field not in _CASTS:
            found += [
                (f"{name}_.{inner}", code) for inner, code in _fields(field, f"{prefix}{name}.", places)
            ]
        elif place := places.get(parameter_name(prefix + name)):
            found.append((f"{name}_", _CASTS[field].format(f"value[{place}]")))
    return found


def array_text(name: str, values: Sequence[float]) -> str:
    """Return the definition of a constant array."""
    numbers = textwrap.fill(", ".join(map(repr, values)), 116, break_on_hyphens=False)
    return f"static const double {name}[] = {{\n{textwrap.indent(numbers, '    ')}\n}};"


def _constant(value: Any, kind: Any, arrays: list[str]) -> str:
    """Return the initialiser of a value, and add the arrays that it points to."""
    if kind == Buffer:
        arrays.append(array_text(name := f"numbers_{len(arrays)}", value))
        return f"{{(double *){name}, {len(value)}}}"
    if kind in _CASTS:
        return repr(value if kind is float else int(value))
    return (
        f"{{{', '.join(_constant(getattr(value, key), one, arrays) for key, one in types_of(kind).items())}}}"
    )
