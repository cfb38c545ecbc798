"""The columns of a pack's log that hold a value for each cell in series."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import notices
from ..rows import Rows
from ..signals import CELL_SOC, CELL_VOLTAGE, MAX_CELL_V, MIN_CELL_V
from ..tables import Table
from ..units import UNITS, Unit, find_unit, squash
from .candidates import Candidates
from .columns import Search, listing
from .scales import MAX_FRACTION, cell_unit

_CELL = "(?:cell(?:ule)?s?|zell(?:e|en)?|celda|cella|brick|group|单体(?:电池)?|电芯|电池单体)"
_VOLTAGE = "(?:volt(?:age)?s?|vol|vtg|spannung|tension|电压值?|[uv])"
_OWNER = "(?:bms|bmu|cmu|csc|hv|ess|battery|batt?|pack|module?|mod|slave|stack|string|data|m|s|#)*?"
#: Names with "#" for each number. The first kind says that it is a cell's voltage; the second may be one.
_SURE, _POSSIBLE = (
    re.compile(f"(?:{names})(?:in)?(?P<unit>m?v|m?volts?)?")
    for names in (
        f".*?(?:{_CELL}(?:no|nr)?#{_VOLTAGE}|{_CELL}{_VOLTAGE}#|{_VOLTAGE}{_CELL}#|#号?{_CELL}{_VOLTAGE})",
        f"{_OWNER}(?:(?:{_CELL}|{_VOLTAGE}|c[vp]?|vc|block)#+|#{_VOLTAGE})",
    )
)
_NOT_MEASURED = re.compile("max|min|lim|open|ocv|avg|mean|delta|diff|target|bal|fault|alarm|over|under")
_NUMBER = re.compile(r"[0-9]{1,4}")


@dataclass(frozen=True)
class Family:
    """Columns whose names differ only in their numbers."""

    #: Each cell's number in the file, and its column.
    columns: dict[tuple[int, ...], int]
    unit: Unit | None = None
    #: Whether the names say that these are cells' voltages.
    is_sure: bool = True
    is_ours: bool = False


def _ours(names: Sequence[str], pattern: re.Pattern[str]) -> dict[tuple[int, ...], int]:
    """Return the number and the column of each name that is one of our own, such as cell_1_soc."""
    found = (pattern.fullmatch(name.lower()) for name in names)
    return {(int(match[1]),): column for column, match in enumerate(found) if match}


@lru_cache(maxsize=64)
def _families(names: tuple[str, ...], units: tuple[str, ...]) -> list[Family]:
    if columns := _ours(names, CELL_VOLTAGE):
        return [Family(columns, UNITS["voltage"][0], is_ours=True)]
    alike: dict[str, dict[tuple[int, ...], int]] = defaultdict(dict)
    for column, name in enumerate(names):
        if numbers := tuple(map(int, _NUMBER.findall(name))):
            alike["#".join(map(squash, _NUMBER.split(name)))].setdefault(numbers, column)
    families = []
    for shape, columns in alike.items():
        if len(columns) > 1 and not _NOT_MEASURED.search(shape):
            sure = _SURE.fullmatch(shape)
            if found := sure or _POSSIBLE.fullmatch(shape):
                stated = units[next(iter(columns.values()))] if units else ""
                unit = find_unit("voltage", stated or found["unit"] or "")
                if unit or not squash(stated):
                    families.append(Family(columns, unit, bool(sure)))
    return sorted(families, key=lambda family: (not family.is_sure, -len(family.columns)))


def _sought(table: Table, search: Search) -> list[Family]:
    """Return the sets of columns that may be the cells' voltages, best first."""
    families = _families(tuple(table.names), tuple(table.units))
    if (given := search.columns.get("cells")) is None:
        return families
    shape = _NUMBER.sub("#", squash(given))
    columns = {
        tuple(map(int, _NUMBER.findall(name))): column
        for column, name in enumerate(table.names)
        if _NUMBER.search(name) and _NUMBER.sub("#", squash(name)) == shape
    }
    if not columns:
        raise InputError(f"{table.source} has no numbered columns like {given!r} for cells. Name the first.")
    return [Family(columns)]


def cell_columns(table: Table, search: Search) -> list[int]:
    """Return the columns that `read_cells` needs; none unless a whole log is sought."""
    if "cell_voltage_min_v" not in (signal.name for signal in search.signals) or search.leaves_out("cells"):
        return []
    voltages = [column for family in _sought(table, search) for column in family.columns.values()]
    return [*voltages, *_ours(table.names, CELL_SOC).values()]


def _kept(family: Family, volts: Floats, pack_v: Floats, is_named: bool) -> dict[int, int]:
    """Return our number and the position of each channel to keep; none if they are not this pack's cells."""
    keys = sorted(family.columns)
    if family.is_ours:
        return {key[0]: at for at, key in enumerate(keys)}
    is_sound = (volts > MIN_CELL_V) & (volts < MAX_CELL_V)
    wired = np.flatnonzero(is_sound.any(axis=1)).tolist()
    if not wired:
        return {}
    in_series = np.median(np.abs(pack_v)) / np.median(volts[is_sound])
    is_pack = in_series > max(1.5, 0.8 * len(wired)) and (family.is_sure or in_series < 1.25 * len(wired))
    if not (is_pack or is_named):  # Such as the channels of a cycler.
        return {}
    if in_series < len(wired) + 0.5:  # A BMS may have more channels than cells.
        return dict(enumerate(wired, 1))
    if len(keys[0]) > 1:  # They are counted within each module.
        return dict(enumerate(range(wired[-1] + 1), 1))
    first = min(keys[0][0], 1)
    return {key[0] - first + 1: at for at, key in enumerate(keys[: wired[-1] + 1])}


def _read_voltages(candidates: Candidates, rows: Rows) -> dict[str, tuple[str, str]]:
    table, search = candidates.table, candidates.search
    for family in _sought(table, search):
        columns = [family.columns[key] for key in sorted(family.columns)]
        names = [table.names[column] for column in columns]
        values = np.array([candidates.readings(column)[rows.kept] for column in columns])
        given = search.units.get("cells")
        if not (unit := given or cell_unit(values) or (family.unit if family.is_ours else None)):
            if family.is_sure and (np.abs(values) > 0).any():
                notices.warning(
                    "%s: left out %r to %r, which are no cells' voltages in V or mV. Give --unit cells=UNIT.",
                    *(table.source, names[0], names[-1]),
                )
            continue
        volts = unit.to_ours(values)
        if not (kept := _kept(family, volts, rows.signals["voltage_v"], "cells" in search.columns)):
            continue
        if spare := [name for at, name in enumerate(names) if at not in kept.values()]:
            notices.info("%s: left out %s, to which no cell is wired.", table.source, listing(spare))
        if family.unit not in (None, unit) and not given:
            notices.warning(
                "%s: took the cells' voltages as %s, going by their size. If not so, give --unit cells=UNIT.",
                *(table.source, unit.symbol),
            )
        signals = {f"cell_{number}_v": volts[at] for number, at in kept.items()}
        rows.signals |= signals
        rows.fill_cells(list(signals))
        return {f"cell_{min(kept)}_v to cell_{max(kept)}_v": (f"{names[0]} to {names[-1]}", unit.symbol)}
    return {}


def read_cells(candidates: Candidates, rows: Rows) -> dict[str, tuple[str, str]]:
    """Add each cell's voltage and true SOC to `rows`. Returns the voltages' columns and unit, in words.

    A reading is kept whatever it is, as a channel that fails is worth knowing of.
    """
    if not cell_columns(candidates.table, candidates.search):
        return {}
    words = _read_voltages(candidates, rows)
    for (number,), column in sorted(_ours(candidates.table.names, CELL_SOC).items()):
        soc = candidates.readings(column)[rows.kept]
        rows.signals[f"cell_{number}_soc"] = soc / 100 if np.fmax.reduce(soc) > MAX_FRACTION else soc
    return words
