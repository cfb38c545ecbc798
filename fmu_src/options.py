"""What a user may choose for any export of a model: its pack, start values and provenance."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from ..core.errors import InputError, unknown
from ..core.output import StrPath
from ..estimators.model import Model, Provenance, load_model
from ..estimators.pack import for_pack
from ..estimators.variables.port import Port
from ..estimators.variables.table import checked_parameters, ports_of

if TYPE_CHECKING:
    import pandas as pd


def with_starts(ports: Iterable[Port], starts: Mapping[str, float]) -> tuple[Port, ...]:
    """Return `ports` with new start values for the parameters named in `starts`.

    Raises:
        InputError: A name is not that of a parameter, or a value does not suit its type or its range.
    """
    ports = tuple(ports)
    parameters = {port.name: port for port in ports if port.causality == "parameter"}
    for name, value in starts.items():
        if name not in parameters:
            raise unknown("parameter", name, parameters)
        if parameters[name].type == "Boolean" and value not in (0, 1):
            raise InputError(f"{name} must be true or false, not {value}.")
        if not math.isfinite(value) or (parameters[name].type == "Integer" and value % 1):
            kind = "whole" if parameters[name].type == "Integer" else "finite"
            raise InputError(f"{name} must be a {kind} number, not {value}.")
        parameters[name].check(value)
    return tuple(replace(port, start=float(starts.get(port.name, port.start))) for port in ports)


def prepare(
    model: Model | StrPath,
    *,
    learning: bool = True,
    cells_series: int | None = None,
    cells_parallel: int | None = None,
    parameters: Mapping[str, float] | None = None,
    per_cell: bool = False,
    current_limits: "StrPath | pd.DataFrame | None" = None,
    provenance: bool = True,
) -> tuple[Model, dict[str, float]]:
    """Return the model to export, and the start values that are not the model's own. See `export`."""
    model = model if isinstance(model, Model) else load_model(model)
    starts = dict(parameters or {})
    for name, count in (("cells_series", cells_series), ("cells_parallel", cells_parallel)):
        if count is not None and starts.setdefault(name, count) != count:
            raise InputError(f"{name} is given twice, as {count} and as {starts[name]:g}. Keep one.")
        if name in starts:
            with_starts(ports_of(model), {name: starts[name]})
            model = replace(model, **{name: int(starts.pop(name))})  # type: ignore[arg-type]
    if not learning:
        model = replace(model, parameters=model.parameters.without_learning())
    if per_cell or current_limits is not None:
        model = for_pack(model, per_cell=per_cell, current_limits=current_limits)
    ports = with_starts(ports_of(model), starts)
    checked_parameters(model, {port.field: port.start for port in ports if port.name in starts})
    return (model if provenance else replace(model, provenance=Provenance())), starts
