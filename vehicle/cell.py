"""A Thevenin cell: its tables over SOC and temperature, its file, and its answer to a current."""

import json
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ..core.documents import Array, Document, Floats, read_json, require_shape, validate
from ..core.errors import InputError
from ..core.output import StrPath, write_text
from .checks import require_range
from .chemistries import CHEMISTRIES
from .files import built_in_name, without_version
from .physics import names as physics_names
from .recurrence import recur

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 2
#: A cell that has none of these is written as format 1, which older versions read.
_FORMAT_2_KEYS = ("hysteresis_v", "hysteresis_soc", "physics")
CELLS = tuple(CHEMISTRIES)
_LIMIT_BYTES = 100_000_000


class Cell(Document):
    """An open-circuit voltage, a series resistance, one to three RC pairs and, if given, hysteresis.

    Tables run over `temperature_c` (m values), then `soc` (n values). They are interpolated
    bilinearly, and hold their edge values outside.
    """

    capacity_ah: float = Field(gt=0, description="Capacity of one cell")
    soc: Array
    temperature_c: Array
    ocv_v: Array  # [m, n]
    r0_ohm: Array  # [m, n]
    rc_resistance_ohm: Array  # [pairs, m, n]
    rc_time_constant_s: Array  # [pairs, m, n]
    min_voltage_v: float = Field(default=2.5, gt=0, description="The lowest voltage")
    max_voltage_v: float = Field(default=4.2, gt=0, description="Charging is held to this voltage")
    coulombic_efficiency: float = Field(
        default=1.0, ge=0.5, le=1, description="Share of a charging current that is stored"
    )
    heat_capacity_j_k_ah: float = Field(default=25.0, gt=0, description="Heat capacity for each Ah")
    cooling_w_k_ah: float = Field(default=0.02, gt=0, description="Conductance to the ambient for each Ah")
    #: Half the gap between the rested voltage after charging and after discharging: [m, n].
    hysteresis_v: Array | None = None
    hysteresis_soc: float = Field(
        default=0.03, ge=1e-4, le=1, description="The change of SOC that takes the hysteresis 63 % of its way"
    )
    #: The electrochemical model that these tables stand for, such as "pybamm:Chen2020".
    physics: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, axis, fewest in (("soc", self.soc, 2), ("temperature_c", self.temperature_c, 1)):
            if axis.ndim != 1 or axis.size < fewest or (np.diff(axis) <= 0).any():
                raise ValueError(f"{name} must be a list of {fewest} or more numbers that rise strictly")
        if self.soc[0] < -0.5 or self.soc[-1] > 1.5:
            raise ValueError("soc must be a fraction, 0 to 1, and not per cent")
        if self.temperature_c[-1] > 150:
            raise ValueError("temperature_c must be in °C, and not in kelvin")
        shape, pairs = (self.temperature_c.size, self.soc.size), len(self.rc_resistance_ohm)
        if not 1 <= pairs <= 3:
            raise ValueError(f"rc_resistance_ohm has {pairs} RC pairs, where one to three are needed")
        for name in ("ocv_v", "r0_ohm", "rc_resistance_ohm", "rc_time_constant_s"):
            table = getattr(self, name)
            require_shape(name, table, *((pairs, *shape) if name.startswith("rc_") else shape))
            if name.endswith("_ohm") and table.min() < 0:
                raise ValueError(f"{name} must not be negative")
            if not name.endswith("_ohm") and table.min() <= 0:
                raise ValueError(f"{name} must be above 0")
        if self.hysteresis_v is not None:
            require_shape("hysteresis_v", self.hysteresis_v, *shape)
            if self.hysteresis_v.min() < 0 or (self.hysteresis_v > self.ocv_v / 4).any():
                raise ValueError("hysteresis_v must be in V, from 0 to a quarter of ocv_v")
        if self.min_voltage_v >= self.max_voltage_v:
            raise ValueError("min_voltage_v must be below max_voltage_v")
        return self

    def _with(self, **changes: Any) -> "Cell":
        return validate(Cell, {**dict(self), **changes}, "The cell")

    def aged(self, capacity_share: float = 1.0, resistance_factor: float = 1.0) -> "Cell":
        """Return this cell after some ageing.

        Args:
            capacity_share: The share of the capacity that is left.
            resistance_factor: What every resistance is multiplied by.

        Raises:
            InputError: If either is not a number above 0, or the cell is an electrochemical one.
        """
        _require_positive(capacity_share=capacity_share, resistance_factor=resistance_factor)
        if self.physics and (capacity_share, resistance_factor) != (1, 1):
            raise InputError("An electrochemical cell cannot be aged. Use a cell file, or leave ageing out.")
        return self._with(
            capacity_ah=self.capacity_ah * capacity_share,
            r0_ohm=self.r0_ohm * resistance_factor,
            rc_resistance_ohm=self.rc_resistance_ohm * resistance_factor,
            # An old cell weighs what it did when new.
            heat_capacity_j_k_ah=self.heat_capacity_j_k_ah / capacity_share,
            cooling_w_k_ah=self.cooling_w_k_ah / capacity_share,
        )

    def scaled(self, capacity_ah: float) -> "Cell":
        """Return a cell of another size that shows the same voltage at the same C-rate.

        Args:
            capacity_ah: The new capacity, in Ah.

        Raises:
            InputError: If that is not a number above 0.
        """
        _require_positive(capacity_ah=capacity_ah)
        factor = self.capacity_ah / capacity_ah
        return self._with(
            capacity_ah=capacity_ah,
            r0_ohm=self.r0_ohm * factor,
            rc_resistance_ohm=self.rc_resistance_ohm * factor,
        )


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a number above 0, not {value}.")


class CellTables:
    """A cell's tables, laid out to be looked up all at once, for one state or for many.

    This is the look-up for NumPy. `equations.numerics.Table` is the one that can be translated to C.
    """

    def __init__(self, cell: Cell, tables: Floats | None = None) -> None:
        """Take the circuit's tables, or other `tables` [k, m, n] over the cell's breakpoints."""
        if tables is None:
            tables = np.concatenate(
                [[cell.ocv_v, cell.r0_ohm], cell.rc_resistance_ohm, cell.rc_time_constant_s]
            )
        self.pairs = len(cell.rc_resistance_ohm)
        self._soc, self._temperature = cell.soc, cell.temperature_c
        self._columns, self._rows = (np.arange(float(axis.size)) for axis in (cell.soc, cell.temperature_c))
        # Each patch holds its corner value and differences, which are zero past the last breakpoint.
        patches = np.zeros((4, *tables.shape))
        patches[0] = tables
        patches[1, :, :, :-1] = tables[:, :, 1:] - tables[:, :, :-1]
        patches[2:, :, :-1] = patches[:2, :, 1:] - patches[:2, :, :-1]
        self._patches = patches.reshape(4, len(tables), -1)

    def at(self, soc: Any, temperature_c: Any) -> Floats:
        """Return OCV, R0, each pair's resistance, then each pair's time constant, along axis 0."""
        x = np.interp(soc, self._soc, self._columns)
        y = np.interp(temperature_c, self._temperature, self._rows)
        column, row = x.astype(np.intp), y.astype(np.intp)
        patch = self._patches.take(row * self._soc.size + column, axis=2, mode="clip")
        # In place, as this is the simulation's hottest spot.
        value, per_row = patch[1], patch[3]
        x -= column
        value *= x
        value += patch[0]
        per_row *= x
        per_row += patch[2]
        per_row *= y - row
        return np.asarray(value + per_row)


@cache
def _built_in(name: str) -> Cell:
    return Cell(**CHEMISTRIES[name]())


def _electrochemical(physics: physics_names.Physics) -> Cell:
    from .physics.characterisation import circuit_tables

    return validate(Cell, circuit_tables(physics), "The electrochemical cell")


def load_cell(name_or_path: StrPath = "nmc") -> Cell:
    """Return a built-in cell, an electrochemical one, or the one in a cell file.

    Args:
        name_or_path: One of `CELLS`, a PyBaMM parameter set such as "pybamm:Chen2020" or
            "pybamm:Chen2020:DFN", or the path of a cell file or a BPX file.

    Raises:
        InputError: If the name is unknown, the file is missing or damaged, or PyBaMM is needed and missing.

    Example:
        >>> load_cell("lfp").max_voltage_v
        3.65
    """
    if physics_names.is_physics(name_or_path):
        return _electrochemical(physics_names.resolve(str(name_or_path)))
    if name := built_in_name("cell", name_or_path, CELLS):
        return _built_in(name)
    path = Path(name_or_path)
    data = read_json(path, "cell file", _LIMIT_BYTES)
    if physics_names.is_bpx(data):
        try:
            return _electrochemical(physics_names.from_bpx(data))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if not {"capacity_ah", "ocv_v", "r0_ohm"} & set(data):
        raise InputError(f"{path} is not a cell file. `socfmu identify` makes one.")
    data.pop("provenance", None)
    return validate(Cell, without_version(data, path, FORMAT_VERSION), path)


def save_cell(cell: Cell, path: StrPath, provenance: Mapping[str, Any] | None = None) -> None:
    """Write a cell file: JSON, with one key a line.

    Args:
        cell: The cell to write.
        path: The file, which is replaced only once the new one is whole.
        provenance: Where the cell came from, for people to read.

    Raises:
        InputError: If the file cannot be written.
    """
    values = cell.model_dump(
        exclude_none=True, exclude={"hysteresis_soc"} if cell.hysteresis_v is None else None
    )
    version = FORMAT_VERSION if values.keys() & _FORMAT_2_KEYS else 1
    data = {"format_version": version, "provenance": dict(provenance or {}), **values}
    lines = (f"  {json.dumps(key)}: {json.dumps(value, default=str)}" for key, value in data.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def hysteresis_states(soc: Floats, hysteresis_soc: float, first: float = 0.0) -> Floats:
    """Return the hysteresis along a path of SOC: from -1, after discharging, to 1, after charging.

    This is the one-state model: the state moves only with charge, so it stays as it is in a rest.
    """
    moved = np.diff(soc)
    decay = np.exp(-np.abs(moved) / hysteresis_soc)
    return recur(first, decay, (1 - decay) * np.sign(moved))


def simulate_cell(
    cell: Cell,
    time_s: ArrayLike,
    current_a: ArrayLike,
    initial_soc: float = 1.0,
    temperature_c: ArrayLike = 25.0,
    initial_hysteresis: float = 0.0,
) -> "pd.DataFrame":
    """Return the log of one rested cell under a given current and temperature.

    No limit is applied, so `soc` can leave 0 to 1.

    Args:
        cell: The cell.
        time_s: The time of each row, in s.
        current_a: The current over the step that ends at each row, in A; discharge is positive.
        initial_soc: The SOC at the first row, as a fraction.
        temperature_c: The cell's temperature at each row, in °C, or one number.
        initial_hysteresis: From -1, after a long discharge, to 1, after a long charge.

    Returns:
        A table of `time_s`, `current_a`, `voltage_v`, `temperature_c` and `soc`.

    Raises:
        InputError: If time runs backwards, the lengths differ, or a value is impossible.

    Example:
        >>> log = simulate_cell(load_cell("nmc"), [0, 900, 1800], current_a=20)
        >>> log["soc"].tolist()
        [1.0, 0.75, 0.5]
    """
    import pandas as pd

    try:
        time, current, temperature = np.broadcast_arrays(
            *(np.asarray(column, dtype=float) for column in (time_s, current_a, temperature_c))
        )
    except ValueError:
        raise InputError("time_s, current_a and temperature_c must be numbers, and of one length.") from None
    if time.ndim != 1 or not time.size or not np.isfinite([time, current, temperature]).all():
        raise InputError("time_s, current_a and temperature_c must be lists of finite numbers.")
    if not -0.1 <= initial_soc <= 1.1:
        raise InputError(f"initial_soc must be a fraction, 0 to 1, not {initial_soc}.")
    require_range("initial_hysteresis", initial_hysteresis, -1, 1)
    step_s = np.diff(time)
    if (step_s < 0).any():
        raise InputError(f"time_s runs backwards at row {int(np.argmax(step_s < 0)) + 1}.")

    stored_a = np.maximum(current, cell.coulombic_efficiency * current)[1:]
    soc = initial_soc - np.append(0.0, np.cumsum(stored_a * step_s)) / (3600 * cell.capacity_ah)
    # `equations.pack` takes this step one at a time, since it must find the current. Here that is given.
    tables = CellTables(cell)
    values = tables.at(soc, temperature)
    voltage = values[0] - values[1] * current
    over_step = (values[2:, 1:] + values[2:, :-1]) / 2
    for resistance, time_constant in zip(over_step[: tables.pairs], over_step[tables.pairs :], strict=True):
        decay = np.exp(-step_s / time_constant)
        voltage -= recur(0.0, decay, (1 - decay) * resistance * current[1:])
    if cell.hysteresis_v is not None:
        half_gap_v = CellTables(cell, cell.hysteresis_v[None]).at(soc, temperature)[0]
        voltage += half_gap_v * hysteresis_states(soc, cell.hysteresis_soc, initial_hysteresis)
    return pd.DataFrame(
        {"time_s": time, "current_a": current, "voltage_v": voltage, "temperature_c": temperature, "soc": soc}
    )
