"""Tables that are not one header over one row a sample, laid out again as if they were."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.progress import muted
from ..detect.clocks import read_clock
from ..detect.columns import Search
from ..detect.header import period_of
from ..numerals import numbers, numbers_or_blanks, tidy
from ..signals import SIGNALS
from ..tables import Table
from ..units import DAY_S, squash
from .channels import at_times

_CELL_LIST = re.compile("(?:单体电池|电池单体|单体)电压(?:值?列表|值)?|cell(?:volt(?:age)?)(?:s|s?list)")


def _tidied(words: pd.Series) -> pd.Series:
    return words.map({word: " ".join(tidy(str(word)).split()) for word in words.unique()})


def _side_by_side(table: Table, search: Search) -> Table:
    """Return a table with a column for each signal, if `table` has a row for each reading; else `table`.

    Its rows are the readings of the first signal that is loaded. The others are interpolated to their times.
    """
    if not (layout := search.one_row_a_reading(table.names, table.units)):
        return table
    clock = search.candidates(SIGNALS["time_s"], table.names, table.units)[0]
    cells = table.load([clock.column, *layout])
    names, values, *units = (cells[column] for column in layout)
    keys = pd.DataFrame({"name": names, "unit": units[0] if units else ""}).astype(object).fillna("")
    keys = keys.apply(_tidied)
    channels = [
        (name, unit, rows)
        for (name, unit), rows in keys.groupby(["name", "unit"], sort=False).indices.items()
        if name not in ("", table.names[layout[0]])
    ]

    def load(columns: Sequence[int]) -> dict[int, pd.Series]:
        wanted = {i: channels[i - 1] for i in columns if i}
        used = np.unique(np.concatenate([rows for _, _, rows in wanted.values()]))
        unit, time = search.units.get("time_s") or clock.unit, np.full(len(names), np.nan)
        read = read_clock(table, clock, cells[clock.column].iloc[used], unit, search.options.day_first)
        midnights = np.cumsum(np.diff(read.seconds, prepend=read.seconds[0]) < -0.9 * DAY_S)
        is_time_of_day = np.nanmax(read.seconds, initial=0) < DAY_S + 1
        time[used] = read.seconds + DAY_S * midnights if is_time_of_day else read.seconds
        first = next(iter(wanted.values()))[2]
        loaded = {0: cells[clock.column].iloc[first]}
        for i, (_, _, rows) in wanted.items():
            own = values.iloc[rows]
            if own.dtype.kind in "fiu" or own.astype(str).str.contains(r"^\s*[-+−]?[.,]?\d").mean() > 0.5:
                samples = numbers(table, layout[1], own)
            else:
                samples = own.to_numpy(dtype=object)
            loaded[i] = at_times(time[first], time[rows], samples).set_axis(names.index[first])
        return loaded

    return replace(
        table,
        form=f"{table.form}, with one row for each reading",
        names=[table.names[clock.column], *(name for name, _, _ in channels)],
        units=[table.units[clock.column] if table.units else "", *(unit for _, unit, _ in channels)],
        load=load,
        peek=None,
    )


def _with_unit_columns(table: Table) -> Table:
    """Return a table in which each column called "Units" gives the unit of the one before it."""
    beside = [at for at, name in enumerate(table.names) if at and re.fullmatch(r"units?\d*", squash(name))]
    if not beside:
        return table
    names, units = list(table.names), list(table.units or [""] * len(table.names))
    with muted():
        cells = table.load(beside)
    for at in beside:
        words = sorted({tidy(str(cell)) for cell in cells[at].dropna().unique()} - {"", table.names[at]})
        if len(words) > 1:  # A unit that changes from row to row is none that we know.
            names[at - 1] += f" ({' or '.join(words)})"
        elif words and not units[at - 1]:  # Here a plain C is a temperature.
            units[at - 1] = f"°{words[0]}" if words[0] in ("C", "F") else words[0]
    return replace(table, names=names, units=units)


def _end_to_end(table: Table, search: Search) -> Table:
    """Return one table from blocks that stand side by side and follow on in time, as in a printed cycle."""
    period = period_of(table.names)
    clocks = (
        search.candidates(SIGNALS["time_s"], table.names[:period], table.units[:period]) if period else ()
    )
    if not clocks:
        return table
    width = max(at for at, name in enumerate(table.names) if name and not name.startswith("Unnamed")) + 1
    cells, starts = table.load(range(width)), range(0, width, period)

    def stacked(column: int) -> pd.Series:
        blocks = [cells[start + column] for start in starts if start + column < width]
        return pd.concat(blocks, ignore_index=True)

    time = pd.Series(numbers_or_blanks(table, clocks[0].column, stacked(clocks[0].column))).dropna()
    if time.duplicated().sum() >= max(len(starts), 0.1 * len(time)) or len(time) < 2:
        return table  # The blocks are separate tests.
    time = time.sort_values(kind="stable")
    steps = np.diff(time)
    if 0.9 < np.mean(steps <= 1.5 * np.median(steps)) < 1:
        after = time.iloc[int(steps.argmax())]
        raise InputError(f"{table.source} is cut off: its blocks lack the rows after the time {after:g}.")
    return replace(
        table,
        form=f"{table.form}, in {len(starts)} blocks side by side",
        names=table.names[:period],
        units=table.units[:period],
        load=lambda columns: {column: stacked(column).loc[time.index] for column in columns},
        place=lambda row: table.place(cells[0].index[row % len(cells[0])]),
        peek=None,
    )


def _with_cell_lists(table: Table) -> Table:
    """Return a table with a column for each cell, where one holds them all, as in "3.91_3.92_3.90"."""
    column = next((at for at, name in enumerate(table.names) if _CELL_LIST.fullmatch(squash(name))), None)
    if column is None:
        return table
    with muted():
        texts = table.load([column])[column].astype(object).fillna("").astype(str)
    # A number before a colon is that of the subsystem.
    cells = texts.str.replace(r"\d+:", "", regex=True).str.findall(r"\d+(?:\.\d+)?")
    counts = cells.map(len)
    if counts.max() < 3 or (count := int(counts[counts > 0].median())) < 3:
        return table
    values = np.array([row if len(row) == count else [np.nan] * count for row in cells], dtype=float)
    width = len(table.names)

    def load(columns: Sequence[int]) -> dict[int, pd.Series]:
        loaded = table.load([at for at in columns if at < width])
        return loaded | {at: pd.Series(values[:, at - width], texts.index) for at in columns if at >= width}

    names = [*table.names[:column], "", *table.names[column + 1 :]]
    names += [f"{table.names[column]}: cell voltage {number + 1}" for number in range(count)]
    units = [*table.units, *[""] * count] if table.units else ()
    return replace(table, names=names, units=units, load=load, peek=None)


def plain_table(table: Table, search: Search) -> Table:
    """Return `table` with a column for each signal, a row for each sample, and the units in its header."""
    return _with_cell_lists(_with_unit_columns(_end_to_end(_side_by_side(table, search), search)))
