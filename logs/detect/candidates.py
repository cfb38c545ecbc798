"""The columns of one table that may hold each signal, read when they are first needed."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.documents import Floats
from ...core.progress import muted, notices
from ..numerals import numbers, numbers_or_blanks, starts_with_digit
from ..signals import Signal
from ..tables import Table
from ..timeline import rows_of
from .columns import BY_HINT, BY_UNIT, CHOSEN, ODD_UNIT, Match, Search
from .header import NO_DATA

#: How many columns are tried for a signal, since a cycler lists probes that are not wired.
MAX_TRIED = 8
#: A cycler counts charge and discharge apart.
MAX_COUNTERS = 2
_PEEKED_ROWS = 120


class Candidates:
    """A table, and for each signal the columns whose names fit it, best first."""

    def __init__(self, table: Table, search: Search, also: Sequence[int] = ()) -> None:
        self.table, self.search, self.source = table, search, table.source
        self.found = search.assign(table.source, table.names, table.units)
        self._required = [self.found[name][0].column for name in search.required]
        #: Whether the required columns have our own names. Such a table is taken as it stands.
        self.is_ours = all(self.name(self.found[name][0]) == name for name in search.required)
        likely = [match.column for name in self.found for match in self._likely(name)]
        self._cells = table.load(list(dict.fromkeys([*self._required, *likely, *also])))
        self._drop_words()

    def _likely(self, name: str) -> Sequence[Match]:
        """Return the columns that most files need read, so that one pass over the file serves."""
        if name == "time_s":
            first = self.found[name][0]
            return self.found[name][: 1 if first.rank <= 0 and self.table.peek else 3]
        if name in ("charge_ah", "energy_wh"):
            return self.tried(name)[:MAX_COUNTERS] if name == "charge_ah" else []
        return self.contenders(name) if name in self.search.required else self.tried(name)

    def tried(self, name: str) -> Sequence[Match]:
        """Return the columns that are worth trying for a signal, one after another."""
        matches = self.found.get(name, [])
        is_settled = matches and (matches[0].rank == CHOSEN or self.name(matches[0]) == name != "soc")
        return matches[: 1 if is_settled else MAX_TRIED]

    @staticmethod
    def equals(matches: Sequence[Match]) -> Sequence[Match]:
        """Return those of some sorted matches whose names fit as well as the first's."""
        best = matches[0].rank if matches else 0
        return [
            match
            for match in matches
            if match.rank == best
            or (BY_HINT <= best <= match.rank < ODD_UNIT and (match.names_battery or best >= BY_UNIT))
        ]

    def contenders(self, name: str) -> Sequence[Match]:
        """Return the columns among which the values choose a required signal."""
        rivals = self.equals(self.found[name])
        others = self.tried(name) if name in ("current_a", "voltage_v") else ()
        return [m for m in self.found[name] if m in rivals or (m in others and m.rank < ODD_UNIT)]

    def drop(self, rows: NDArray[np.bool_], why: str) -> None:
        """Drop some rows before anything else is judged by them, with a warning that ends in `why`."""
        facts = (self.source, rows_of(int(rows.sum())), why, self.table.place(self.index[rows.argmax()]))
        notices.warning("%s: dropped %s %s, first at %s.", *facts)
        self._cells = {column: cells[~rows] for column, cells in self._cells.items()}

    @property
    def index(self) -> pd.Index:
        """The rows that hold data, as `Table.place` knows them."""
        return self._cells[self._required[0]].index

    def name(self, match: Match) -> str:
        """Return the name of a column."""
        return self.table.names[match.column]

    def cells(self, match: Match) -> pd.Series:
        """Return the cells of a column."""
        if match.column not in self._cells:
            with muted():
                loaded = self.table.load(list(dict.fromkeys([*self._required, match.column])))
            self._cells[match.column] = loaded[match.column].loc[self.index]
        return self._cells[match.column]

    def first_cells(self, match: Match) -> pd.Series:
        """Return at least the first cells of a column, in the cheapest way."""
        if match.column in self._cells or not self.table.peek:
            return self.cells(match)
        cells = pd.Series(self.table.peek(match.column, _PEEKED_ROWS), dtype=object)
        kept = self.index[: len(cells)]
        return cells if kept.equals(cells.index) else cells[cells.index.isin(kept)]

    def first_cell(self, match: Match) -> object:
        """Return the first cell of a column, in the cheapest way."""
        if match.column in self._cells or not self.table.peek:
            return self.cells(match).iloc[0]
        return self.table.peek(match.column, self.index[0] + 1)[-1]

    def numbers(self, signal: Signal, match: Match) -> Floats:
        """Return a column's numbers in the file's unit. Refuses text among them."""
        optional = None if signal.name in self.search.required else signal.word
        return numbers(self.table, match.column, self.cells(match), optional)

    def readings(self, column: int) -> Floats:
        """Return a column's numbers in the file's unit, with NaN for any text."""
        return numbers_or_blanks(self.table, column, self.cells(Match(column, CHOSEN)))

    def _drop_words(self) -> None:
        """Drop repeats of the header, comments, totals, and closing lines that hold no number."""
        columns = {i: self._cells[i] for i in self._required}
        wordy = {i: cells for i, cells in columns.items() if cells.dtype.kind not in "fiumM"}
        if not wordy or not len(self.index):
            return
        is_number = {i: starts_with_digit(cells) for i, cells in wordy.items()}
        if all(rows.all() for rows in is_number.values()):
            return
        is_words = np.zeros(len(self.index), dtype=bool)
        for i, cells in wordy.items():
            heads = {self.table.names[i], self.table.units[i] if self.table.units else ""} - {""}
            suspects = np.flatnonzero(~is_number[i]).tolist()
            for at, cell in zip(suspects, cells.iloc[suspects].to_numpy(dtype=object), strict=True):
                if isinstance(cell, str):
                    text = cell.strip().lstrip("\ufeff")
                    is_words[at] |= text in heads or bool(NO_DATA.match(text))
        for at in range(len(self.index) - 1, 0, -1):
            texts = [str(cells.iloc[at]).strip() for cells in columns.values() if pd.notna(cells.iloc[at])]
            if not is_words[at] and any(re.match(r"[-+−.,]*\d", text) for text in texts):
                break
            is_words[at] |= any(texts)
        if is_words.any():
            notices.info(
                "%s: skipped %s of words, such as a header or a comment, first at %s.",
                *(self.source, rows_of(int(is_words.sum())), self.table.place(self.index[is_words.argmax()])),
            )
            self._cells = {i: cells[~is_words] for i, cells in self._cells.items()}
