"""Built-in vehicles, vehicle files, and changes on top of either."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError

from ..core.documents import Document, problems, read_toml, refusal
from ..core.errors import InputError, suggest
from ..core.output import StrPath
from ..core.progress import notices
from .cell import CELLS, Cell, load_cell
from .efficiency_maps import read_efficiency_map
from .files import built_in_name, without_version
from .motor import PERMANENT_MAGNET_DEFAULTS, Motor
from .parameters import Vehicle
from .physics import names as physics_names
from .plant import require_no_conflict
from .sizing import RULES, sized

FORMAT_VERSION = 3
VEHICLES = ("default", "bmw-i3", "generic-bev")
_BUILT_IN = Path(__file__).parent / "data" / "vehicles"
_LIMIT_BYTES = 1_000_000
_MAX_BASES = 20


class _Keys(Vehicle):
    """All that a file or the overrides may set."""

    base: str | None = None
    cell_capacity_ah: float | None = Field(default=None, ge=1e-3, le=1e4)


def load_vehicle(
    name_or_path: StrPath | Vehicle = "default",
    overrides: Mapping[str, Any] | None = None,
    *,
    folder: Path | None = None,
) -> Vehicle:
    """Return a built-in car, the one in a vehicle file, or a given one, with changes.

    Args:
        name_or_path: One of `VEHICLES`, the path of a TOML file, or a `Vehicle`.
        overrides: A vehicle file's keys, nested or dotted. Its `cell` is a `Cell`, a name or a path. Unless
            `cells_parallel` comes with it, a new cell is put in parallel to about the old pack's capacity.
        folder: What the paths in `overrides` are relative to. By default, the working folder.

    Raises:
        InputError: With every unknown key and impossible value at once.

    Example:
        >>> car = load_vehicle("generic-bev", {"mass_kg": 2200, "motor.max_power_w": 300e3})
        >>> car.motor.kind, car.cells_series
        ('permanent-magnet', 101)
    """
    vehicle = name_or_path if isinstance(name_or_path, Vehicle) else _load(name_or_path, ())
    if not overrides:
        return vehicle
    changes = _nested(overrides, "vehicle")
    if "base" in changes:
        raise InputError("vehicle: base: belongs in a vehicle file. Here, name the vehicle itself.")
    return _changed(vehicle, changes, "vehicle", folder)


def _load(name_or_path: StrPath, children: tuple[Path, ...]) -> Vehicle:
    name = built_in_name("vehicle", name_or_path, VEHICLES)
    if name == "default":
        return Vehicle()
    path = _BUILT_IN / f"{name}.toml" if name else Path(name_or_path)
    if path.resolve() in children or len(children) > _MAX_BASES:
        raise InputError(f"{path}: base: the vehicle files are based on each other in a circle.")
    data = _nested(read_toml(path, "vehicle file", _LIMIT_BYTES), path)
    if not data:
        raise InputError(f"{path} is empty. A vehicle file has lines such as `mass_kg = 1980`.")
    data = without_version(data, path, FORMAT_VERSION)
    base = data.pop("base", "default")
    if not isinstance(base, str):
        raise InputError(f"{path}: base: must be a vehicle's name or file, in quotes.")
    try:
        vehicle = _load(_beside(base, path.parent, VEHICLES), (*children, path.resolve()))
    except InputError as error:
        raise InputError(f"{path}: base: {error}") from None
    return _changed(vehicle, data, path, path.parent)


def _beside(name: StrPath, folder: Path | None, built_in: tuple[str, ...]) -> StrPath:
    """Return what a file in `folder` means by `name`. Files written on Windows have backslashes."""
    word = str(name).strip().lower()
    if folder is None or word in (*built_in, ""):
        return name
    if physics_names.is_physics(name):
        return physics_names.beside(str(name), folder)
    return folder / str(name).replace("\\", "/")


def _nested(table: Mapping[str, Any], source: object) -> dict[str, Any]:
    """Return `table` with its keys in lower case, and dotted keys as inner tables."""
    result: dict[str, Any] = {}
    for dotted, value in table.items():
        key, _, rest = str(dotted).strip().lower().partition(".")
        value = {rest: value} if rest else value
        value = _nested(value, source) if isinstance(value, Mapping) else value
        if isinstance(value, dict) and isinstance(result.get(key), dict):
            value = {**result[key], **value}
        elif key in result:
            raise InputError(f"{source}: {key}: is given twice.")
        result[key] = value
    return result


def _changed(vehicle: Vehicle, changes: Mapping[str, Any], source: object, folder: Path | None) -> Vehicle:
    data, lines = dict(vehicle), []
    for key, value in changes.items():
        old = data.get(key)
        if key == "cell" and isinstance(value, str | PathLike):
            try:
                data[key] = load_cell(_beside(value, folder, CELLS))
            except InputError as error:
                lines.append(f"cell: {error}")
        elif isinstance(value, bool):
            lines.append(f"{key}: should be a number, not {str(value).lower()}.")
        elif isinstance(old, Document) and type(value) is dict:
            kept = dict(old)
            if key == "motor" and value.get("kind", kept["kind"]) != kept["kind"]:
                kept = {name: kept[name] for name in kept.keys() - PERMANENT_MAGNET_DEFAULTS.keys()}
            data[key] = kept | value
            if key == "motor" and isinstance(path := value.get("efficiency_map"), str | PathLike):
                try:
                    data[key]["efficiency_map"] = read_efficiency_map(_beside(path, folder, ()))
                except InputError as error:
                    data[key]["efficiency_map"] = None
                    lines.append(f"motor.efficiency_map: {error}")
        else:
            data[key] = value
    if data["coast_down"] is not None:
        unused = {"drag_coefficient", "frontal_area_m2", "rolling_coefficient"} & set(changes)
        lines += [
            f"{key}: has no effect on a car with coast_down. Change that instead." for key in sorted(unused)
        ]
    try:
        # A cell that is one already is not checked again, which would take longer than all the rest.
        checked = {"cell": data.pop("cell")} if isinstance(data["cell"], Cell) else {}
        keys = _Keys.model_validate(data).model_copy(update=checked)
    except ValidationError as error:
        raise refusal(source, [*lines, *problems(_Keys, error)]) from None
    lines += [
        f"auto_sized: {key!r:.60} has no rule. {suggest(key, RULES)}"
        for key in keys.auto_sized
        if key not in RULES
    ]
    if lines:
        raise refusal(source, lines)

    values = {key: getattr(keys, key) for key in Vehicle.model_fields}
    given = {*changes, *(f"motor.{key}" for key in dict(changes.get("motor", ())))}
    values["auto_sized"] = tuple(key for key in keys.auto_sized if key not in given)
    if keys.cell_capacity_ah:
        values["cell"] = keys.cell.scaled(keys.cell_capacity_ah)
    elif isinstance(changes.get("cell"), str | PathLike | Cell) and "cells_parallel" not in (
        *changes,
        *keys.auto_sized,
    ):
        values["cells_parallel"] = _parallel_count(vehicle, keys.cell, keys.cells_series)
    changed = sized(Vehicle.model_construct(**values))
    require_no_conflict(changed, source)
    if {"cell", "cells_series"} & set(changes):
        _warn_of_voltage(changed)
    if "motor.efficiency_map" in given:
        _warn_of_map(changed.motor)
    return changed


def _warn_of_map(motor: Motor) -> None:
    if (given := motor.efficiency_map) is None:
        return
    torque_nm, rpm = given.torque_nm[-1], given.speed_rad_s[-1] * 30 / math.pi
    if not all(0.7 < share < 2 for share in (torque_nm / motor.max_torque_nm, rpm / motor.max_speed_rpm)):
        notices.warning(
            f"The efficiency map reaches {torque_nm:.0f} Nm and {rpm:.0f} rpm, "
            f"and the motor {motor.max_torque_nm:.0f} Nm and {motor.max_speed_rpm:.0f} rpm. Check the map's "
            "units, or set motor.max_torque_nm, motor.max_speed_rpm and motor.max_power_w to match."
        )


def _warn_of_voltage(vehicle: Vehicle) -> None:
    if not 0.75 < vehicle.nominal_voltage_v / vehicle.motor.rated_voltage_v < 1.5:
        notices.warning(
            f"The pack has {vehicle.nominal_voltage_v:.0f} V, and the motor is wound for "
            f"{vehicle.motor.rated_voltage_v:g} V. Set cells_series or motor.rated_voltage_v to match."
        )


def _parallel_count(old: Vehicle, cell: Cell, series: int) -> int:
    count = max(1, round(old.pack_capacity_ah / cell.capacity_ah))
    if count != old.cells_parallel:
        notices.info(
            f"The pack is {series}s{count}p of this {cell.capacity_ah:g} Ah cell, which is nearest to the "
            f"car's {old.pack_capacity_ah:g} Ah. Set cells_parallel for another size."
        )
    return count
