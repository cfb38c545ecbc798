"""The signals that a table may lack, each from the first of its columns that holds such readings."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import muted, notices
from ..numerals import flags
from ..signals import EXTREMES, SIGNALS, Signal, signal_named
from ..tables import ColumnError
from ..units import UNITS
from .candidates import Candidates
from .columns import BY_HINT, CHOSEN, Match
from .plausibility import are_extremes, is_unwired
from .rivals import Column, choose_probe, read_column
from .scales import Scale


class OptionalSignals:
    """Adds to the `columns` that have been read from a table."""

    def __init__(self, table: Candidates, columns: dict[str, Column], is_log: bool) -> None:
        self.table, self.source, self.columns, self.is_log = table, table.source, columns, is_log

    def column(self, signal: Signal, match: Match) -> Column | None:
        """Return a column of a signal that the table may lack, or None if it holds no such readings."""
        name, cells = self.table.name(match), self.table.cells(match)
        is_taken = match.column in (column.match.column for column in self.columns.values())
        if is_taken and match.rank >= 0 and signal.name not in EXTREMES[1]:
            return None
        if signal.quantity == "flag":
            return Column(match, flags(self.table.table, match.column, cells), Scale(UNITS["flag"][0]))
        try:
            self.table.numbers(signal, match)
        except InputError:
            if match.rank < BY_HINT:
                raise
            return None
        try:
            column = read_column(self.table, signal, match)
        except ColumnError as error:
            # A cycle's grade or load changes the result; a log can do without its speed.
            if not self.is_log or match.rank == CHOSEN:
                raise
            notices.warning("%s: %s. %s It was left out.", self.source, error.cause, error.cure)
            return None
        if np.isnan(column.values).all():
            notices.info("%s: left out %r, which holds no measurements.", self.source, name)
            return None
        is_probe = signal.name == "temperature_c" != name and match.rank != CHOSEN
        if is_probe and is_unwired(column.values, self.table.numbers(signal, match)):
            notices.info(
                "%s: left out %r, which holds no measurements: it reads as a probe that is not wired. "
                'To keep it, give --column "temperature=%s".',
                *(self.source, name, name),
            )
            return None
        return column

    def _probes(self, signal: Signal, matches: list[Match]) -> list[Match]:
        """Return the columns to try for the temperature, with the one that the evidence favours first."""
        with muted():
            probes: list[Column] = []
            for match in (
                matches if len(matches) > 1 and {"time_s", "current_a"} <= self.columns.keys() else ()
            ):
                with suppress(InputError):
                    probes += filter(None, [self.column(signal, match)])
        if len(probes) < 2:
            return matches
        taken = choose_probe(self.table, probes, self.columns["time_s"].values, self.columns["current_a"])
        return matches if taken is probes[0] else [taken.match]

    def _read(self, signal: Signal, others: Sequence[Match] | None = None) -> None:
        matches = list(self.table.tried(signal.name) if others is None else others)
        if signal.name == "temperature_c" and others is None:
            matches = self._probes(signal, matches)
        if column := next(filter(None, (self.column(signal, match) for match in matches)), None):
            self.columns[signal.name] = column

    def _stand_in_for_probe(self) -> None:
        """Take the middle of a pack's extremes for its temperature or, lacking those, the air around it."""
        low, high = (self.columns.get(name) for name in EXTREMES[1])
        if low and high:
            how = f"{high.scale}, averaged with {self.table.name(low.match)!r}"
            self.columns["temperature_c"] = replace(high, values=(low.values + high.values) / 2, how=how)
            return
        alone = [m for name in reversed(EXTREMES[1]) for m in self.table.tried(name) if m.names_battery]
        self._read(SIGNALS["temperature_c"], [*alone, *self.table.tried("ambient_c")])

    def _read_extremes(self, pair: Sequence[str], pack_v: Floats | None) -> None:
        """Add a pack's lowest and highest readings, unless the columns only have such names."""
        found = {}
        for name in pair:
            for match in self.table.tried(name):
                if match.rank < 0:
                    self._read(SIGNALS[name])
                    break
                with muted(), suppress(InputError):
                    if column := self.column(SIGNALS[name], match):
                        found[name] = column
                        break
        both = [column for name in pair if (column := found.get(name) or self.columns.get(name))]
        if found and len(both) == 2 and are_extremes(both[0].tame, both[1].tame, pack_v):
            self.columns |= found

    def read(self, names: Sequence[str]) -> None:
        """Add those of these signals that the table has."""
        for name in names:
            if name not in (*EXTREMES[0], *EXTREMES[1]) or not self.is_log:
                self._read(signal_named(name))
        if EXTREMES[0][0] in names and self.is_log:
            self._read_extremes(EXTREMES[0], self.columns["voltage_v"].values)
            self._read_extremes(EXTREMES[1], None)
        is_sought = "temperature_c" in names and not self.table.search.leaves_out("temperature_c")
        if is_sought and "temperature_c" not in self.columns:
            self._stand_in_for_probe()
