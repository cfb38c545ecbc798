"""Fitting a `fusion` model out for a pack: the arrays of its cells, and the maker's largest currents."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import InputError
from ..core.output import StrPath
from ..core.progress import notices
from .fusion.estimator import MAX_MEASURED_CELLS, Fusion
from .fusion.pack.current_limits import CurrentLimits
from .interface import PLAUSIBLE_C
from .model import Model

if TYPE_CHECKING:
    import pandas as pd

    from ..logs.tables import Table

_COLUMNS = ("temperature_c", "soc", "discharge_a", "charge_a")
_MAX_ROWS = 10_000
#: No cell's maker allows this C-rate.
_MAX_C_RATE = 200.0


def for_pack(
    model: Model, per_cell: bool = False, current_limits: "StrPath | pd.DataFrame | None" = None
) -> Model:
    """Return `model` with what `export --per-cell` and `--current-limits` add.

    Args:
        model: A model of `fusion`, or any model if nothing is asked for.
        per_cell: Whether it reads each cell's voltage. Its arrays get the size `model.cells_series`.
        current_limits: A file or a table of one cell's largest currents. Its columns are `temperature_c` in
            °C, `soc` from 0 to 1, and `discharge_a` and `charge_a` in A, with a row for each pair.

    Raises:
        InputError: The model is of another estimator, or the table has a fault. The message names it.
    """
    if not per_cell and current_limits is None:
        return model
    if not isinstance(model.parameters, Fusion):
        flag = "--per-cell" if per_cell else "--current-limits"
        raise InputError(f"{flag} needs a model of fusion, and this one is of {model.estimator}.")
    added: dict[str, Any] = {}
    if per_cell:
        if model.cells_series > MAX_MEASURED_CELLS:
            raise InputError(
                f"--per-cell takes up to {MAX_MEASURED_CELLS} cells in series, not {model.cells_series}."
            )
        if model.cells_series == 1:
            notices.warning("The arrays of --per-cell hold one cell. Give --cells-series for a pack.")
        added["cells"] = model.cells_series
    if current_limits is not None:
        added["current_limits"] = _read_current_limits(current_limits, model.capacity_ah)
    return replace(model, parameters=model.parameters.model_copy(update=added))


def _read_current_limits(source: "StrPath | pd.DataFrame", capacity_ah: float) -> CurrentLimits:
    import pandas as pd

    from ..logs import ReadOptions
    from ..logs.detect.columns import Search
    from ..logs.formats.file_types import open_table
    from ..logs.tables import frame_table

    if isinstance(source, pd.DataFrame):
        table = frame_table(source, "The table of current limits", "table")
        return _on_grid(_rows(table), table.source, capacity_ah)
    with open_table(Path(source), Search(_COLUMNS[:2], (), ReadOptions.model_construct())) as table:
        return _on_grid(_rows(table), table.source, capacity_ah)


def _rows(table: "Table") -> "pd.DataFrame":
    """Return the four columns as numbers. Refuses a blank, and a value that cannot be."""
    import pandas as pd

    from ..logs.numerals import numbers
    from ..logs.units import squash

    units = table.units or [""] * len(table.names)
    spellings = [
        {squash(text).replace("?", "").removesuffix("percent") for text in (name, name + unit)}
        for name, unit in zip(table.names, units, strict=True)
    ]
    places = [[k for k, texts in enumerate(spellings) if squash(name) in texts] for name in _COLUMNS]
    for name, found in zip(_COLUMNS, places, strict=True):
        if len(found) != 1:
            raise InputError(
                f"{table.source} has {'more than one' if found else 'no'} column {name}. A table of current "
                f"limits needs {', '.join(_COLUMNS)}. Columns found: {', '.join(table.names[:12])}."
            )
    cells = table.load([k for (k,) in places])
    rows = pd.DataFrame(
        {name: numbers(table, k, cells[k]) for name, (k,) in zip(_COLUMNS, places, strict=True)},
        index=cells[places[0][0]].index,
    ).dropna(how="all")
    if not 0 < len(rows) <= _MAX_ROWS:
        raise InputError(f"{table.source} has {len(rows)} rows of limits, and must have 1 to {_MAX_ROWS:,}.")
    if rows.soc.max() > 1.5:
        notices.info(f"{table.source}: took soc to be in per cent.")
        rows["soc"] /= 100.0
    for name, values in rows.items():
        if name == "temperature_c":
            is_wrong, rule = ~values.between(*PLAUSIBLE_C), "is no cell's temperature in °C"
        elif name == "soc":
            is_wrong, rule = ~values.between(0.0, 1.0), "is outside 0 to 1"
        else:
            is_wrong, rule = ~(values >= 0.0), "is negative. Give the size of each current, with no sign"
        if is_wrong.any():
            row = is_wrong.idxmax()
            fault = "is blank, which leaves a gap" if np.isnan(values[row]) else f"{values[row]:g} {rule}"
            raise InputError(f"{table.source}, {table.place(row)}: {name} {fault}.")
    return rows


def _on_grid(rows: "pd.DataFrame", source: str, capacity_ah: float) -> CurrentLimits:
    axes, currents = list(_COLUMNS[:2]), list(_COLUMNS[2:])
    rows = rows.round({"temperature_c": 2, "soc": 3}).drop_duplicates()
    if (twice := rows[rows.duplicated(axes)]).size:
        first = twice.iloc[0]
        raise InputError(
            f"{source} has two different rows for {first.temperature_c:g} °C and SOC {first.soc:g}."
        )
    grids = [rows.pivot(index=axes[0], columns=axes[1], values=name) for name in currents]
    temperature_c, soc = grids[0].index.to_numpy(float), grids[0].columns.to_numpy(float)
    current_a = np.array(grids, float)
    if (gaps := np.argwhere(np.isnan(current_a[0]))).size:
        raise InputError(
            f"{source} has a gap: no row for {temperature_c[gaps[0, 0]]:g} °C and SOC {soc[gaps[0, 1]]:g}. "
            "Give one for each pair of its temperatures and SOCs."
        )
    if current_a.max() > _MAX_C_RATE * capacity_ah:
        notices.warning(
            f"{source} allows {current_a.max():g} A for a cell of {capacity_ah:g} Ah. Its currents must be "
            "those of one cell, in A."
        )
    if current_a[1, 0].any() and temperature_c[0] >= 0.0:
        notices.warning(
            f"{source} allows a charge at its lowest temperature, {temperature_c[0]:g} °C, and that also "
            "holds below it. Add rows for the frost."
        )
    # An axis with one value gets a second, with the same currents.
    for axis, knots in enumerate((temperature_c, soc), start=1):
        current_a = np.repeat(current_a, 2 if knots.size == 1 else 1, axis=axis)
    temperature_c, soc = (np.append(one, one + 1.0) if one.size == 1 else one for one in (temperature_c, soc))
    return CurrentLimits(temperature_c=temperature_c, soc=soc, current_a=current_a)
