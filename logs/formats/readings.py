"""Tables with one row for each reading: a time, the name of a signal, its value and perhaps its unit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..detect.clocks import read_clock
from ..detect.columns import Search
from ..numerals import numbers, tidy
from ..signals import SIGNALS
from ..tables import Table
from ..units import DAY_S
from .channels import at_times


def _tidied(words: pd.Series) -> pd.Series:
    return words.map({word: " ".join(tidy(str(word)).split()) for word in words.unique()})


def side_by_side(table: Table, search: Search) -> Table:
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
