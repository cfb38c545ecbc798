"""Reading a data sheet's table: the rested voltage over SOC, and maybe temperature and resistance."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.file_kinds import refuse_own_file
from ...core.progress import notices
from ...logs import ReadOptions
from ...logs.detect.columns import Search, listing
from ...logs.formats.file_types import open_table
from ...logs.numerals import numbers
from ...logs.signals import MAX_CELL_V
from ...logs.tables import Table

#: What a column's name and unit begin with, in small letters and with nothing between the words.
_NAMES = {
    "soc": r"soc|stateofcharge|ladezustand",
    "dod": r"dod|depthofdischarge",
    "ocv": r"ocv|[uve]oc|opencircuit|(rest(ed|ing)?|cell)?volt|(ruhe)?spannung|[uv](m?v)?$",
    "resistance": r"(internal|dc|pulse|cell)?resist|dci?r|esr|(innen)?widerstand"
    r"|i?r(i|int|dc|0|10s?)?((m|milli)?ohms?)?$",
    "temperature": r"(cell|ambient)?temp|t(deg)?[cfk]?$",
    "time": r"time|current",
}
_MAX_TITLE_ROWS = 12
_MIN_POINTS, _MIN_SPAN = 3, 0.5
_MIN_CELL_V = 0.8
#: A reading may lie this far below one at a lower SOC. Two readings at one SOC may be that far apart.
_MAX_DIP_V, _MAX_GAP_V = 0.012, 0.08
#: The voltage drop at 1 C of any real cell lies between these.
_DROP_V = (0.003, 1.5)
_ROOM_C = 25.0


class Curve(NamedTuple):
    """A data sheet at one temperature. SOC rises. The resistance is a 10 s pulse's, or NaN."""

    temperature_c: float
    soc: Floats
    ocv_v: Floats
    resistance_ohm: Floats


def _words(table: Table) -> list[str]:
    units = table.units or [""] * len(table.names)
    texts = (
        f"{name}{unit}".replace("Ω", "ohm").replace("\u2126", "ohm").lower()
        for name, unit in zip(table.names, units, strict=False)
    )
    return [re.sub(r"[^a-z0-9]", "", text) for text in texts]


def _columns(table: Table) -> dict[str, list[int]]:
    words = _words(table)
    return {
        key: [k for k, word in enumerate(words) if re.match(pattern, word)] for key, pattern in _NAMES.items()
    }


def _open(path: Path, files: ExitStack) -> Table:
    """Return the table under the first row that names an SOC and a voltage."""
    tables, errors = [], []
    for row in range(1, _MAX_TITLE_ROWS + 1):
        search = Search(("soc", "voltage_v"), (), ReadOptions.model_construct(header_row=row))
        try:
            tables.append(files.enter_context(open_table(path, search)))
        except InputError as error:
            errors.append(error)
            continue
        columns = _columns(tables[-1])
        if columns["ocv"] and (columns["soc"] or columns["dod"]):
            return tables[-1]
    if not tables:
        raise errors[0]
    raise InputError(
        f"{path} is no data sheet's table. That has the columns soc and ocv_v, and may have "
        "temperature_c and "
        f"resistance_ohm. Columns found: {listing(tables[0].names)}."
    )


def _resistance_ohm(path: Path, values: Floats, word: str, capacity_ah: float) -> Floats:
    if np.isnan(values).all():
        return values
    in_milliohm = re.search(r"(m|milli)ohms?(10s)?$", word)
    if not in_milliohm and "ohm" not in word and np.nanmedian(values) * capacity_ah > _DROP_V[1]:
        notices.info("%s: took the resistance to be in mΩ.", path.name)
        values = values / 1000.0
    ohm = values / 1000.0 if in_milliohm else values
    if np.nanmin(ohm) <= 0.0 or not _DROP_V[0] < np.nanmedian(ohm) * capacity_ah < _DROP_V[1]:
        raise InputError(
            f"{path}: no cell of {capacity_ah:g} Ah has a resistance of {np.nanmin(ohm):.3g} to "
            f"{np.nanmax(ohm):.3g} Ω. "
            "Check --capacity, and name the column resistance_ohm or resistance_mohm."
        )
    return ohm


def _read(path: Path, capacity_ah: float) -> pd.DataFrame:
    """Return the table in our units."""
    with ExitStack() as files:
        table = _open(path, files)
        columns, words = _columns(table), _words(table)
        if columns.pop("time"):
            raise InputError(f"{path} is a log, not a data sheet's table. Give it without --cell.")
        if columns["soc"]:
            del columns["dod"]
        for key, found in columns.items():
            if len(found) > 1:
                raise InputError(
                    f"{path} has several columns of {key}: "
                    f"{listing([table.names[k] for k in found])}. Keep one. "
                    "For several temperatures, put the rows below each other and add a column temperature_c."
                )
        places = {key: found[0] for key, found in columns.items() if found}
        cells = table.load(list(places.values()))
        rows = pd.DataFrame({key: numbers(table, k, cells[k]) for key, k in places.items()})
    axis = "soc" if "soc" in rows else "dod"
    rows = rows.dropna(how="all")
    if len(rows.dropna(subset=[axis, "ocv"])) < _MIN_POINTS:
        raise InputError(f"{path} has too few rows: a voltage is needed at {_MIN_POINTS} or more SOCs.")
    if rows[axis].isna().any() or np.isinf(rows.to_numpy()).any():
        raise InputError(f"{path} has a row with no {axis.upper()}, or an infinite value. Mend or delete it.")
    if rows[axis].max() > 1.5:
        notices.info("%s: took the %s to be in per cent.", path.name, axis.upper())
        rows[axis] /= 100.0
    if not rows[axis].between(-0.1, 1.1).all():
        raise InputError(f"{path}: its {axis.upper()} must run from 0 to 1, or from 0 to 100 per cent.")
    if axis == "dod":
        rows["soc"] = 1.0 - rows["dod"]
    if rows["ocv"].min() > 1000 * _MIN_CELL_V:
        notices.info("%s: took the voltage to be in mV.", path.name)
        rows["ocv"] /= 1000.0
    if not rows["ocv"].dropna().between(_MIN_CELL_V, MAX_CELL_V).all():
        raise InputError(
            f"{path}: its voltage runs from {rows['ocv'].min():g} to {rows['ocv'].max():g} V. Give "
            "one cell's: "
            "divide a pack's by its cells in series."
        )
    if "resistance" in rows:
        rows["resistance"] = _resistance_ohm(
            path, rows["resistance"].to_numpy(), words[places["resistance"]], capacity_ah
        )
    if "temperature" in rows:  # A spreadsheet's merged cell has its value in the first row only.
        degrees = rows["temperature"].ffill()
        if words[places["temperature"]].endswith(("f", "fahrenheit")):
            degrees = (degrees - 32.0) / 1.8
        rows["temperature"] = degrees - 273.15 if degrees.min() > 200.0 else degrees
        if not rows["temperature"].between(-60.0, 90.0).all():
            raise InputError(f"{path}: each row needs a temperature from -60 to 90 °C.")
    return rows.reindex(columns=["soc", "ocv", "resistance", "temperature"]).fillna({"temperature": _ROOM_C})


def _curve(path: Path, temperature_c: float, rows: pd.DataFrame) -> Curve:
    where, by_soc = f"{path}, at {temperature_c:g} °C", rows.groupby("soc")
    if (gap_v := by_soc["ocv"].max() - by_soc["ocv"].min()).max() > _MAX_GAP_V:
        raise InputError(
            f"{where}: SOC {gap_v.idxmax():g} has voltages that are {gap_v.max():.3g} V apart. Keep one."
        )
    means = by_soc.mean()
    means["resistance"] = means["resistance"].interpolate("index", limit_direction="both")
    means = means.dropna(subset="ocv")
    soc, ocv_v = means.index.to_numpy(float), means["ocv"].to_numpy()
    if len(soc) < _MIN_POINTS or np.ptp(soc) < _MIN_SPAN:
        raise InputError(
            f"{where}: too little is given. Voltages at {_MIN_POINTS} or more SOCs must span half "
            "of the range."
        )
    if ocv_v[-1] <= ocv_v[0]:
        raise InputError(
            f"{where}: the voltage falls as SOC rises, or stays level. If the column is a depth of "
            "discharge, name "
            "it dod; if it is the state of charge, name it soc."
        )
    rising_v = np.maximum.accumulate(ocv_v)
    if (rising_v - ocv_v).max() > _MAX_DIP_V:
        row = int(np.argmax(rising_v - ocv_v > _MAX_DIP_V))
        raise InputError(
            f"{where}: the voltage falls as SOC rises, from {rising_v[row]:g} V to {ocv_v[row]:g} V at SOC "
            f"{soc[row]:g}. No cell does that: check these rows."
        )
    ocv_v = (rising_v + np.minimum.accumulate(ocv_v[::-1])[::-1]) / 2.0
    return Curve(temperature_c, soc, ocv_v, means["resistance"].to_numpy())


def read_data_sheet(path: Path, capacity_ah: float) -> list[Curve]:
    """Return the curves in a data sheet's table, the coldest first.

    Args:
        path: A table in any format that logs may have.
        capacity_ah: The cell's capacity in Ah, which tells a resistance in Ω from one in mΩ.

    Raises:
        InputError: A column is missing or ambiguous, or the values are those of no cell.
    """
    refuse_own_file(path, "cell file")
    rows = _read(path, capacity_ah)
    # A measured temperature wanders by a few degrees within one test.
    degrees = np.unique(rows["temperature"])
    firsts = degrees[np.diff(degrees, prepend=-np.inf) > 3.0]
    groups = rows.groupby(np.searchsorted(firsts, rows["temperature"], side="right"))
    return [_curve(path, float(part["temperature"].median()), part) for _, part in groups]
