"""Reading a motor's efficiency map: a list of points, or a grid with one axis along each edge."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.documents import Floats
from ..core.errors import InputError
from ..core.output import StrPath
from ..core.progress import notices
from ..logs import ReadOptions
from ..logs.detect.columns import Search, listing
from ..logs.detect.header import NO_DATA, is_data
from ..logs.formats.file_types import open_table
from ..logs.numerals import numbers
from ..logs.tables import Table
from ..logs.units import UNITS, Unit, find_unit
from .motor import EfficiencyMap

_NM = UNITS["torque"][0]
_SIGNALS = ("motor_speed_rad_s", "motor_torque_nm", "efficiency")
_RAD_S, _RPM = UNITS["rotation"]
#: A traction motor's speed in rpm passes this. Its speed in rad/s and its torque in N·m do not.
_ONLY_RPM = 2500
_MAX_TITLE_ROWS = 10
_MAX_POINTS = 200_000
#: An axis with more different values than this is resampled to this many.
_MAX_BREAKPOINTS = 100
#: No motor has a lower efficiency than the first, once speed and torque are past this share of their highest.
_MIN_EFFICIENCY, _LIGHT_LOAD = 0.05, 0.05
#: Two values for one point may differ by this much, as repeated measurements do.
_MAX_SCATTER = 0.02


class _Points(NamedTuple):
    speed_rad_s: Floats
    torque_nm: Floats
    efficiency: Floats  # as written
    place: Callable[[int], str]


def read_efficiency_map(path: StrPath) -> EfficiencyMap:
    """Return the map in a table of any format that the log reader knows.

    Args:
        path: Columns of speed, torque and efficiency; or a grid with speeds and torques along its edges.
            Efficiency is a fraction or in per cent. A blank or 0 is a hole. Without negative torques,
            braking has the efficiency of driving.

    Raises:
        InputError: If a value is impossible, with its row, or if a unit or an axis is ambiguous.
    """
    with ExitStack() as files:
        points = _read(Path(path), files)
    if points.efficiency.size > _MAX_POINTS:
        raise InputError(f"{path} has over {_MAX_POINTS:,} points, the limit for a map. Thin it.")
    known = _checked(points, path)
    driving, braking = known[known["torque"] > 0], known[known["torque"] < 0]
    if min(driving["speed"].nunique(), driving["torque"].nunique()) < 2:
        raise InputError(f"{path}: a map needs efficiencies at two or more speeds and torques above 0.")
    if braking.empty:
        notices.info(f"{path} has no negative torques, so braking gets the efficiency of driving.")
        braking = driving.assign(torque=-driving["torque"])
    speed, torques = _axis(known["speed"]), [_axis(side["torque"]) for side in (braking, driving)]
    sides = [_on_grid(side, speed, torque) for side, torque in zip((braking, driving), torques, strict=True)]
    return EfficiencyMap(
        speed_rad_s=speed, torque_nm=np.concatenate(torques), efficiency=np.concatenate(sides)
    )


def _read(path: Path, files: ExitStack) -> _Points:
    search = Search(_SIGNALS, (), ReadOptions.model_construct())
    try:
        table = files.enter_context(open_table(path, search))
    except InputError:  # A grid may have no row of names. Any other fault comes up again.
        table = _under_row(path, 1, files)
    if search.score(table.names, table.units) == len(_SIGNALS):
        return _from_columns(table, search)
    titles: list[str] = []
    for row in range(1, _MAX_TITLE_ROWS + 2):
        try:
            grid = _under_row(path, row, files)
        except InputError:
            continue
        if sum(is_data([name]) for name in grid.names[1:]) > 1:
            grid, labels = _without_margin(grid)
            # A number in the corner starts a list with no names, unless it only fills the place.
            if not is_data(grid.names[:1]) or (grid.names[0] in ("0", "0.0") and len(grid.names) > 3):
                return _from_grid(grid, row, [*titles, *labels])
            break
        titles += grid.names
    raise InputError(
        f"{path} is no efficiency map. It needs the columns speed_rpm, torque_nm and efficiency, or a grid "
        f"with speeds and torques along its top and left edges. Columns found: {listing(table.names)}."
    )


def _under_row(path: Path, row: int, files: ExitStack) -> Table:
    return files.enter_context(
        open_table(path, Search(_SIGNALS, (), ReadOptions.model_construct(header_row=row)))
    )


def _without_margin(table: Table) -> tuple[Table, list[str]]:
    """Return a grid less the columns on its left that are blank or hold only a label, and those labels."""
    margin = 0
    labels: list[str] = []
    while not any(
        is_data([str(cell)]) for cell in (table.names[margin + 1], *_cells(table, [margin])[margin])
    ):
        labels += map(str, (table.names[margin], *_cells(table, [margin])[margin].dropna()))
        margin += 1
    grid = replace(
        table,
        names=table.names[margin:],
        load=lambda wanted: {
            at - margin: cells for at, cells in table.load([at + margin for at in wanted]).items()
        },
    )
    return grid, labels


def _top_edge(table: Table, row: int) -> Floats:
    names = [re.sub(r"(?i)\s*(rpm|n[ .·*-]?m)$", "", name) for name in table.names[1:]]
    top = numbers(replace(table, place=lambda _: f"row {row}"), 0, pd.Series(names, dtype=object))
    steps = np.diff(top[~np.isnan(top)])
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"{table.source}, row {row}: the top edge of a grid must only rise, or only fall.")
    return top


def _cells(table: Table, columns: list[int]) -> pd.DataFrame:
    try:
        return pd.DataFrame(table.load(columns))
    except InputError as error:
        raise InputError(f"{error} A hole is an empty cell that keeps its separator, or 0.") from None


def _load(table: Table, columns: list[int]) -> tuple[list[Floats], pd.Index]:
    """Return columns as numbers, without comments and repeats of the header, and the rows that are left."""
    cells = _cells(table, columns)
    first = min(columns)
    texts = cells[first].map(lambda cell: str(cell).strip())
    is_words = texts.map(lambda text: bool(NO_DATA.match(text)) or text == (table.names[first] or None))
    if (cells := cells[~is_words.astype(bool)]).empty:
        raise InputError(f"{table.source} has a header but no rows of data.")
    # In a grid, and in the column of efficiencies, a dash or N/A is a hole, and a value may end in %.
    holes = cells.replace(r"(?i)^\s*(#?n/?a|-+)\s*$|\s*%\s*$", "", regex=True)
    return [numbers(table, column, holes[column]) for column in columns], cells.index


def _speed_unit(table: Table, stated: Unit | None, speed: Floats) -> Unit:
    if stated is None and not np.nanmax(np.abs(speed), initial=0) > _ONLY_RPM:
        raise InputError(
            f"{table.source}: the speed has no unit, so it is ambiguous. Write rpm or rad/s in its name, "
            "or in the corner of a grid."
        )
    return stated or _RPM


def _from_columns(table: Table, search: Search) -> _Points:
    found = search.assign(table.source, table.names, table.units)
    matches = [found[name][0] for name in _SIGNALS]
    for name, match in zip(_SIGNALS, matches, strict=True):
        if match.odd_unit:
            raise InputError(
                f"{table.source}: {table.names[match.column]!r} has the unknown unit {match.odd_unit!r}. "
                "Give speed in rpm or rad/s, torque in Nm or lb-ft, and efficiency as a fraction or in %."
            )
        if len(rivals := [table.names[m.column] for m in found[name] if m.rank == match.rank]) > 1:
            raise InputError(
                f"{table.source}: only one of the columns {listing(rivals)} can be used. Keep one."
            )
    (speed, torque, efficiency), rows = _load(table, [match.column for match in matches])
    speed = _speed_unit(table, matches[0].unit, speed).to_ours(speed)
    torque = (matches[1].unit or _NM).to_ours(torque)
    return _Points(speed, torque, efficiency, lambda at: table.place(rows[at]))


def _torque_units(text: str) -> set[Unit]:
    """Return the units of torque in some words. One may run over two or three of them, as "lb f in" does."""
    words, found, at = re.findall(r"[^\W\d_]+|[][()\\/]", text), set(), 0
    while at < len(words):
        for count in (1, 2, 3):
            run = words[at : at + count]
            is_one = all(map(str.isalpha, run)) and not (count > 1 and find_unit("torque", run[-1]))
            if is_one and (unit := find_unit("torque", "".join(run))):
                found.add(unit)
                at += count - 1
                break
        at += 1
    return found


def _torque_unit(table: Table, labels: Sequence[str]) -> Unit:
    """Return the unit that a grid's corner states or, failing that, its titles; else Nm."""
    corner = table.names[0]
    units = _torque_units(corner)
    is_odd = not units and re.search(r"(?i)lb|kg|oz|(?:torque|moment) *(?:[(\[]|in )", corner)
    units = units or set().union(*map(_torque_units, labels))
    if is_odd or len(units) > 1:
        raise InputError(
            f"{table.source}: the torque has an unknown unit, or several. Write one in the grid's corner: "
            f"{', '.join(unit.symbol for unit in UNITS['torque'])}."
        )
    return units.pop() if units else _NM


def _from_grid(table: Table, row: int, labels: Sequence[str]) -> _Points:
    top, corner = _top_edge(table, row), table.names[0].lower()
    (left, *columns), rows = _load(table, list(range(len(table.names))))
    speed_word, torque_word = (
        re.search("speed|rpm|rad|min|drehzahl", corner),
        re.search("torque|nm|moment|lb|kg|kp|oz|ncm", corner),
    )
    top_is_rpm, left_is_rpm = (np.nanmax(np.abs(edge), initial=0) > _ONLY_RPM for edge in (top, left))
    if top_is_rpm != left_is_rpm:
        speed_on_top = top_is_rpm
    elif (top < 0).any() != (left < 0).any():
        speed_on_top = (left < 0).any()
    elif speed_word and torque_word:
        speed_on_top = torque_word.start() < speed_word.start()
    else:
        raise InputError(
            f"{table.source}: it is not clear which edge is the speed. Write `Nm \\ rpm` in the corner "
            "if speeds run along the top, or else `rpm \\ Nm`."
        )
    across, down = (edge.ravel() for edge in np.meshgrid(top, left))
    speed, torque = (across, down) if speed_on_top else (down, across)
    unit = _speed_unit(
        table, _RAD_S if "rad" in corner else _RPM if re.search("rpm|min", corner) else None, speed
    )
    notices.info(
        f"{table.source}: took the {'top' if speed_on_top else 'left'} edge as speeds in {unit.symbol}."
    )

    def place(at: int) -> str:
        return f"{table.place(rows[at // top.size])}, under {table.names[at % top.size + 1]}"

    torque = _torque_unit(table, labels).to_ours(torque)
    return _Points(unit.to_ours(speed), torque, np.column_stack(columns).ravel(), place)


def _checked(points: _Points, path: StrPath) -> pd.DataFrame:
    """Return the points that hold a value, once each, as fractions and with the motor turning forwards."""
    speed, torque, written, place = points
    is_given = ~np.isnan(written) & (written != 0)
    if not is_given.any():
        raise InputError(f"{path} holds no efficiencies.")
    full = 100.0 if np.median(written[is_given]) > 2 else 1.0
    frame = pd.DataFrame(
        {"speed": np.abs(speed), "torque": torque * np.sign(speed), "efficiency": written / full}
    )
    frame = frame[is_given & (speed != 0) & (torque != 0)]
    sizes, efficiency = frame[["speed", "torque"]].abs(), frame["efficiency"]
    is_loaded = (sizes > _LIGHT_LOAD * sizes.max()).all(axis=1)
    repeats = frame.groupby(["speed", "torque"])["efficiency"]
    scale = (
        f"The map is {'in per cent' if full > 1 else 'in fractions'}: correct the value, or leave it blank."
    )
    for is_bad, fault in (
        (sizes.isna().any(axis=1), "has no speed or no torque. Complete or delete it."),
        (~efficiency.between(0, 1), f"is outside 0 to {full:g}. {scale}"),
        (is_loaded & (efficiency < _MIN_EFFICIENCY), f"is too low for any motor. {scale}"),
        (
            (efficiency - repeats.transform("first")).abs() > _MAX_SCATTER,
            "differs from an earlier one at that speed and torque. Keep the map of one voltage only.",
        ),
    ):
        if is_bad.any():
            at = int(is_bad.idxmax())
            raise InputError(f"{path}, {place(at)}: the efficiency {written[at]:g} {fault}")
    return repeats.mean().reset_index()


def _axis(values: pd.Series) -> Floats:
    different = np.unique(values)
    if different.size <= _MAX_BREAKPOINTS:
        return different
    return np.asarray(np.quantile(different, np.linspace(0, 1, _MAX_BREAKPOINTS)))


def _on_grid(known: pd.DataFrame, speed: Floats, torque: Floats) -> Floats:
    """Return efficiency [torque, speed]: linear between the points, and the nearest one's outside them."""
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    points, values = known[["speed", "torque"]].to_numpy(), known["efficiency"].to_numpy()
    grid = tuple(np.meshgrid(speed, torque))
    nearest: Floats = griddata(points, values, grid, method="nearest", rescale=True)
    try:
        linear = griddata(points, values, grid, rescale=True)
    except QhullError:  # The points lie on one line.
        return nearest
    return np.where(np.isnan(linear), nearest, linear.clip(values.min(), values.max()))
