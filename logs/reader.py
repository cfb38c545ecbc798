"""From a user's file, or a table in memory, to named signals in our units."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.documents import Floats
from ..core.errors import InputError
from ..core.output import StrPath
from ..core.progress import notices
from .charge import capacity_by_labels
from .detect.candidates import Candidates
from .detect.cells import cell_columns, read_cells
from .detect.clocks import Clock
from .detect.columns import OURS, Search
from .detect.optional import OptionalSignals
from .detect.plausibility import (
    impossible_currents,
    impossible_voltages,
    soc_trends,
    starts_again,
    without_dropouts,
)
from .detect.rivals import Column, choose
from .detect.scales import Scale
from .detect.sign import discharge_positive, state_signs
from .detect.timing import Clocks
from .detect.witnesses import settle_units
from .formats.clean_csv import read_clean
from .formats.file_types import open_table
from .formats.readings import plain_table
from .options import ReadOptions
from .rows import Rows
from .signals import CELL_VOLTAGE, OPTIONAL, REQUIRED, SIGNALS, signal_named
from .tables import Table, frame_table
from .timeline import find_gaps, rows_of, span_of
from .units import UNITS
from .vendors import vendor_of

_NO_OPTIONS = ReadOptions.model_construct()
_MOST_LOOSE_COLUMNS = 64
_MAX_CAPACITY_AH = 2000.0


@dataclass(frozen=True)
class Reading:
    """How a file was read."""

    #: What kind of file it is, in words.
    form: str
    #: For each signal, the name of its column and the unit that it had there.
    columns: dict[str, tuple[str, str]]
    #: Which way the file's current points and how that was found, as in "is negative in discharge, ...".
    sign: str = ""


class _Reader:
    """One reading of one table: the signals found so far, and the words that say how."""

    def __init__(self, table: Table, search: Search, wanted: Sequence[str]) -> None:
        self.table = Candidates(table, search, cell_columns(table, search))
        self.search, self.source = search, table.source
        self.vendor = table.vendor or vendor_of(table.names)
        self.wanted, self.is_log = wanted, {"current_a", "voltage_v"} <= set(search.required)
        self.columns: dict[str, Column] = {}
        self.sign = ""
        self.start_s: float | None = None
        self.cell_words: dict[str, tuple[str, str]] = {}

    def _drop_garbled(self, rows: NDArray[np.bool_] | None, name: str, unit: str) -> None:
        """Drop the rows in which a signal is impossible, before they sway a unit or a choice of column."""
        if rows is None:
            return
        first, word = int(rows.argmax()), SIGNALS[name].word
        why = (
            f"with a {word} that this battery cannot have, such as {self.columns[name].values[first]:g}{unit}"
        )
        if self.table.is_ours:  # It may hold a sensor's faults on purpose.
            facts = (
                self.source,
                rows_of(int(rows.sum())),
                why,
                self.table.table.place(self.table.index[first]),
            )
            notices.warning("%s: kept %s %s, first at %s. Delete those that are wrong.", *facts)
            return
        self.table.drop(rows, why)
        self.columns = {key: replace(c, values=c.values[~rows]) for key, c in self.columns.items()}

    def _read_required(self) -> tuple[Clocks, Clock] | None:
        # The voltage tells which rows are garbled, and which column is the current.
        for name in sorted(self.search.required, key=lambda name: name != "voltage_v"):
            if name != "time_s":
                self.columns[name] = choose(self.table, signal_named(name), self.columns.get("voltage_v"))
            if name == "voltage_v" and self.is_log:
                self._drop_garbled(impossible_voltages(self.columns[name].values), name, " V")
        if self.is_log and not self.table.is_ours:
            signals = (self.columns[name].values for name in ("current_a", "voltage_v"))
            self._drop_garbled(impossible_currents(*signals), "current_a", "")
        timing = None
        if "time_s" in self.search.required:
            clocks = Clocks(self.table)
            timing = clocks, (clock := clocks.choose())
            time = Column(clocks.match, clock.seconds, Scale(clock.unit, clock.is_guess), clock.how)
            self.columns = {"time_s": time, **self.columns}
        for column in self.columns.values():
            if np.isnan(column.values[0]) and np.isnan(column.values).all():
                name = self.table.name(column.match)
                raise InputError(f"{self.source}: the column {name!r} is empty. Name another with --column.")
        if timing and self.is_log and not self.table.is_ours:
            time, current = settle_units(self.table, *(self.columns[name] for name in REQUIRED))
            if time.values is not timing[1].seconds:
                timing = timing[0], Clock(time.values, str(time.scale))
            self.columns |= {"time_s": time, "current_a": current}
        return timing

    def _turn_current(self, rows: Rows) -> None:
        """Make discharge positive, and note how its sign was found."""
        states = [
            state_signs(cells)[rows.kept]
            for cells in map(self.table.cells, self.table.tried("state"))
            if cells.dtype.kind not in "fiu"
        ]
        names = [self.table.name(self.columns[name].match) for name in REQUIRED if name in self.columns]
        signals, stated, before = rows.signals, self.search.options.discharge, rows.signals["current_a"]
        after, self.sign = discharge_positive(self.source, signals, states, self.vendor, stated, names)
        signals["current_a"] = after
        if after is not before and "power_w" in signals and signals["power_w"] @ before > 0:
            signals["power_w"] = np.where(after == before, 1, -1) * signals["power_w"] + 0.0

    def _soc_fault(self, signals: dict[str, Floats]) -> str | None:
        """Return why the column that was taken for the SOC is none, if so."""
        soc, name = signals["soc"], self.table.name(self.columns["soc"].match)
        in_discharge, in_charge = soc_trends(signals["time_s"], signals["current_a"], soc)
        # A sign that the user gave may be what is wrong. Labelling says so.
        may_be_sign = self.search.options.discharge and in_charge < 1 and "dod" not in name.lower()
        if (in_discharge > 0 or in_charge < 0) and not may_be_sign:
            return "rises in discharge" if in_discharge > 0 else "falls in charge"
        if starts_again(signals["voltage_v"], soc):
            return "starts again from 0 within the log"
        if not np.nanmax(soc, initial=0) > 0:
            return "is 0 throughout"
        if "dod" in name.lower() and in_discharge == 0:
            return "may be a step's progress"
        return None

    def _check_soc(self, rows: Rows, extras: OptionalSignals) -> None:
        matches = self.table.tried("soc")
        while column := self.columns.get("soc"):
            rows.signals["soc"] = without_dropouts(rows.signals["soc"])
            if not (fault := self._soc_fault(rows.signals)):
                return
            name = self.table.name(column.match)
            notices.warning(
                '%s: left out %r: it %s, so it is no SOC. To keep it, give --column "soc=%s".',
                *(self.source, name, fault, name),
            )
            del self.columns["soc"], rows.signals["soc"]
            later = (extras.column(SIGNALS["soc"], m) for m in matches[matches.index(column.match) + 1 :])
            if other := next(filter(None, later), None):
                self.columns["soc"], rows.signals["soc"] = other, other.values[rows.kept]

    def _check_by_soc(self, signals: dict[str, Floats]) -> None:
        """Refuse an assumed unit with which the SOC would show a battery beyond any real one."""
        assumed = [name for name in ("time_s", "current_a") if self.columns[name].scale.is_guess]
        shown_ah = assumed and capacity_by_labels(signals["time_s"], signals["current_a"], signals["soc"])
        if shown_ah and shown_ah > _MAX_CAPACITY_AH:
            cures = ["--unit time=ms" if name == "time_s" else "--unit current=mA" for name in assumed]
            raise InputError(
                f"{self.source}: in s and A, its current and SOC show a battery of {shown_ah:,.0f} Ah. "
                f"Give the units that it does not state, such as {' or '.join(cures)}."
            )

    def _usable_rows(self, timing: tuple[Clocks, Clock] | None) -> Rows:
        required, table = self.search.required, self.table
        signals = {name: column.values for name, column in self.columns.items()}
        rows = Rows(self.source, signals, lambda at: table.table.place(table.index[at]))
        rows.complete(required)
        if timing:
            if len(rows.kept) > 2 and not np.ptp(rows.signals["time_s"]):
                name = table.name(timing[0].match)
                raise InputError(f"{self.source}: time stands still in {name!r}. Give --column time=NAME.")
            rows.order(required, lambda: timing[0].dates(timing[1]))
        if len(rows.kept) < 2:
            raise InputError(f"{self.source} has only one row that can be used. At least two are needed.")
        return rows

    def read(self) -> Rows:
        """Read the wanted signals, and keep the rows that can be used, in the order of their times."""
        if not len(self.table.index):
            raise InputError(f"{self.source} has a header but no rows of data. Export it again.")
        timing = self._read_required()
        optional = [name for name in self.wanted if name not in self.search.required]
        extras = OptionalSignals(self.table, self.columns, self.is_log)
        extras.read(optional)
        rows = self._usable_rows(timing)
        self.start_s = timing and timing[0].start_s(timing[1], rows.kept[0])
        for name in filter(self.columns.__contains__, optional):
            missing = np.isnan(rows.signals[name])
            if missing.all():
                del rows.signals[name], self.columns[name]
            elif missing.any() and name == "asleep":
                rows.signals[name] = np.nan_to_num(rows.signals[name])
            elif missing.any() and name != "soc":
                rows.fill(name)
        if {"current_a", "voltage_v"} <= self.columns.keys():
            self._turn_current(rows)
        is_checked = self.is_log and timing and not self.table.is_ours and "soc" not in self.search.columns
        if is_checked:
            self._check_soc(rows, extras)
            if "soc" in rows.signals:
                self._check_by_soc(rows.signals)
        rows.signals = {name: rows.signals[name] for name in self.wanted if name in self.columns}
        self.cell_words = read_cells(self.table, rows)
        return rows

    def report(self, rows: Rows, says_how: bool) -> Reading:
        """Return what was read and assumed. With `says_how`, say it unless the table is in our own form."""
        table, columns = self.table.table, {n: self.columns[n] for n in self.wanted if n in self.columns}
        form = f"{self.vendor.name} data in {table.form}" if self.vendor else table.form
        sources = {n: (self.table.name(c.match), c.how or str(c.scale)) for n, c in columns.items()}
        reading = Reading(form, sources | self.cell_words, self.sign)
        is_ours = all(c.match.rank == OURS and c.scale == _our_scale(n) for n, c in columns.items())
        is_ours &= all(source == (name, "V") for name, source in self.cell_words.items())
        if not says_how or (is_ours and not self.sign):
            return reading
        lines = [f"  {signal} from {name!r} ({how})" for signal, (name, how) in reading.columns.items()]
        lines += [f"  The file's current {self.sign}."] if self.sign else []
        notices.info("%s: read %s of %s.\n%s", self.source, rows_of(len(rows.kept)), form, "\n".join(lines))
        if "time_s" in rows.signals and (gaps := find_gaps(time := rows.signals["time_s"])).size:
            longest = gaps[(time[gaps] - time[gaps - 1]).argmax()]
            notices.info(
                "%s: %d gap(s) in time; the longest, of %s, ends at %s.",
                *(self.source, gaps.size, span_of(time[longest] - time[longest - 1]), rows.place(longest)),
            )
        return reading


def _our_scale(name: str) -> Scale:
    return Scale(UNITS[signal_named(name).quantity][0])


def _own(values: Floats, is_borrowed: bool) -> Floats:
    """Return `values` as an array that the caller may change, copied only if they are someone else's."""
    if not is_borrowed:
        with suppress(ValueError):
            values.flags.writeable = True
            return values
    return values.copy()


def _signals(
    source: StrPath | pd.DataFrame,
    required: Sequence[str],
    optional: Sequence[str],
    options: ReadOptions | None,
    says_how: bool = True,
) -> tuple[pd.DataFrame, Reading]:
    wanted = list(dict.fromkeys((*required, *optional)))
    extra = ["state", "charge_ah", "energy_wh"] if {"current_a", "voltage_v"} <= set(wanted) else []
    extra += ["ambient_c"] if "temperature_c" in optional else []
    search = Search(required, [*optional, *extra], options or _NO_OPTIONS)
    opened: AbstractContextManager[Table]
    if isinstance(source, pd.DataFrame):
        name = str(source.attrs.get("name", "the table"))
        opened = nullcontext(replace(frame_table(source, name, "a table"), decimal=search.options.decimal))
    else:
        name, opened = Path(source).name, open_table(Path(source), search)
    with opened as table:
        reader = _Reader(plain_table(table, search), search, wanted)
        rows = reader.read()
        reading = reader.report(rows, says_how)
    is_borrowed = isinstance(source, pd.DataFrame)
    frame = pd.DataFrame({key: _own(values, is_borrowed) for key, values in rows.signals.items()}, copy=False)
    if "asleep" in frame:
        frame["asleep"] = frame["asleep"].astype(bool)
    frame.attrs["name"] = name
    if start_s := reader.start_s or (isinstance(source, pd.DataFrame) and source.attrs.get("start_s")):
        frame.attrs["start_s"] = start_s
    return _joined(frame), reading


def _joined(log: pd.DataFrame) -> pd.DataFrame:
    """Return a wide log with its columns in one block. Otherwise pandas warns when a column is added."""
    return log.copy() if log.shape[1] > _MOST_LOOSE_COLUMNS else log


def read_described(
    source: StrPath | pd.DataFrame, options: ReadOptions | None, says_how: bool = True
) -> tuple[pd.DataFrame, Reading]:
    """Return what `read_log` does, and how it was read. With `says_how`, that is also a notice."""
    may_be_clean = not isinstance(source, pd.DataFrame) and options in (None, _NO_OPTIONS)
    if may_be_clean and (log := read_clean(Path(source))) is not None:
        names = log.columns.tolist()
        columns = {name: (name, str(_our_scale(name))) for name in names if name in SIGNALS}
        if cells := list(filter(CELL_VOLTAGE.fullmatch, names)):
            columns[f"{cells[0]} to {cells[-1]}"] = (f"{cells[0]} to {cells[-1]}", "V")
        return _joined(log), Reading("a clean log", columns)
    return _signals(source, REQUIRED, OPTIONAL, options, says_how)


def read_signals(
    path: StrPath, required: Sequence[str], optional: Sequence[str] = (), options: ReadOptions | None = None
) -> pd.DataFrame:
    """Read chosen signals from any table that `read_log` reads.

    Args:
        path: The file to read. It is never changed.
        required: The signals that it must have, such as `time_s` and `speed_m_s`.
        optional: Those that are read if it has them, such as `grade` or `ambient_c`.
        options: Overrides of the reader's guesses.

    Returns:
        A column for each signal found, in the unit that its name states. Time rises strictly, and only
        `soc` may hold NaN.

    Raises:
        InputError: As for `read_log`, and for a speed with no unit.
    """
    return _signals(path, required, optional, options)[0]


def read_log(path: StrPath | pd.DataFrame, options: ReadOptions | None = None) -> pd.DataFrame:
    """Read a cycler's export, a road log or a table as a log, and say in notices what was assumed.

    Args:
        path: The file to read, which is never changed, or a table in memory.
        options: Overrides of the reader's guesses.

    Returns:
        `time_s` in s, `current_a` in A and `voltage_v` in V, and such of `temperature_c`, `soc` and the
        other signals as it has, such as `cell_1_v`. Time rises strictly, and discharge is positive. Only a
        SOC may hold NaN. `attrs["start_s"]` is the first row's time in s since 1970, if the file tells it.

    Raises:
        InputError: The file is damaged, lacks a column, has text among numbers or more than 20 million
            rows, or its sign, a unit or a date is ambiguous.

    Example:
        >>> export = pd.DataFrame({"Time [min]": [0, 1], "I [mA]": [0, -1500], "U [V]": [3.9, 3.8]})
        >>> read_log(export).iloc[1].to_dict()
        {'time_s': 60.0, 'current_a': 1.5, 'voltage_v': 3.8}
    """
    return read_described(path, options)[0]
