"""How a user names an electrochemical cell, and the self-contained form that `Cell.physics` keeps."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ...core.documents import read_json
from ...core.errors import InputError
from ...core.progress import notices

PREFIX = "pybamm:"
#: The single particle model, the same with electrolyte, and the Doyle-Fuller-Newman model.
MODELS = ("SPM", "SPMe", "DFN")
_LIMIT_BYTES = 100_000_000


class Physics(NamedTuple):
    """The name of a PyBaMM parameter set or the content of a BPX file, and one of `MODELS` or nothing."""

    parameters: str
    model: str

    def __str__(self) -> str:
        return f"{PREFIX}{self.parameters}:{self.model}" if self.model else f"{PREFIX}{self.parameters}"

    @property
    def is_bpx(self) -> bool:
        """Whether `parameters` is JSON."""
        return self.parameters.startswith("{")


def is_physics(name: object) -> bool:
    """Return whether `name` starts with "pybamm:"."""
    return str(name).strip().lower().startswith(PREFIX)


def is_bpx(data: Mapping[str, Any]) -> bool:
    """Return whether the content of a JSON file is meant as Battery Parameter eXchange."""
    return "Parameterisation" in data or "Header" in data


def split(name: str) -> Physics:
    """Return the parts of "pybamm:PARAMETERS" or "pybamm:PARAMETERS:MODEL"."""
    if not is_physics(name):
        raise InputError(f'physics must be such as "{PREFIX}Chen2020", not {name!r:.60}.')
    rest = name.strip()[len(PREFIX) :].strip()
    parameters, colon, last = rest.rpartition(":")
    model = {model.lower(): model for model in MODELS}.get(last.strip().lower())
    return Physics(parameters.strip(), model) if colon and model else Physics(rest, "")


def _is_file(physics: Physics) -> bool:
    return not physics.is_bpx and bool(set(physics.parameters) & set("./\\"))


def beside(name: str, folder: Path) -> str:
    """Return what a file in `folder` means by `name`, which may hold the relative path of a BPX file."""
    physics = split(name)
    if not _is_file(physics):
        return name
    return str(physics._replace(parameters=str(folder / physics.parameters.replace("\\", "/"))))


def from_bpx(data: Mapping[str, Any], model: str = "") -> Physics:
    """Return the physics of a BPX file's content, which then travels with the cell."""
    state = data.get("State")
    ageing = state.get("Degradation") if isinstance(state, Mapping) else None
    if isinstance(ageing, Mapping) and any(ageing.values()):
        notices.warning("The BPX file's Degradation (%s) is not applied: the cell is new.", ", ".join(ageing))
    return Physics(json.dumps(data, separators=(",", ":")), model)


def resolve(name: str) -> Physics:
    """Return the physics that `name` stands for, with a BPX file read."""
    physics = split(name)
    if not _is_file(physics):
        return physics
    return from_bpx(read_json(physics.parameters, "BPX file", _LIMIT_BYTES), physics.model)
