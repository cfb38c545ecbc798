"""A table's time: the best of its clocks, checked against the others."""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import muted, notices
from ..numerals import numbers_or_blanks
from ..signals import PLAIN_TIME, STEP_TIME, TEST_TIME
from ..tables import ColumnError, Table
from ..timeline import tick_of
from ..units import DAY_S, UNITS, Unit
from .candidates import Candidates
from .clocks import Clock, date_s, epoch_unit, read_clock
from .columns import CHOSEN, Match, listing

_HOUR_S = 3600.0
#: Three thousand years.
_MAX_SECONDS = 1e11
#: A clock is sound if it moves on in this share of the rows.
_SOUND = 0.98


def _pace(seconds: Floats, reference: Floats) -> float | None:
    """Return the time that passes on `reference` for each second of a clock; None if too little shows."""
    rows = min(len(seconds), len(reference))
    known = ~(np.isnan(seconds[:rows]) | np.isnan(reference[:rows]))
    steps, real = np.diff(seconds[:rows][known]), np.diff(reference[:rows][known])
    if not real.size:
        return None
    both = (steps >= 0) & (real >= 0) & (real <= max(100 * np.mean(np.abs(real)), 2 * tick_of(real), 2))
    counted, passed = steps[both].sum(), real[both].sum()
    is_enough = passed >= 5 and counted > 0 and np.count_nonzero(real[both] % DAY_S) >= 3
    return float(passed / counted) if is_enough else None


def _unit_in_pace(unit: Unit, pace: float, is_guess: bool) -> Unit | None:
    """Return the unit that makes a clock keep `pace`, if there is one. It was read in `unit`."""
    slack = 1.4 if is_guess else 1.05
    return next((u for u in UNITS["time"] if 1 / slack < u.size / unit.size / pace < slack), None)


def _hour_shifts(clock: Clock, witnesses: list[Clock]) -> Floats:
    """Return, for each step of a wall clock, the hour by which the clocks were put forward or back in it."""
    steps = np.diff(clock.seconds)
    shifts, tick = np.zeros(len(steps)), min(tick_of(steps), 60) + 1
    for at in np.flatnonzero((np.abs(steps) > _HOUR_S / 2) & (np.abs(steps) < 1.5 * _HOUR_S))[:1000]:
        shift = np.copysign(_HOUR_S, steps[at])
        seen = [w.seconds[at : at + 2] for w in witnesses if not np.isnan(w.seconds[at : at + 2]).any()]
        if seen:
            before, after = seen[0]
            passed = after - before if after >= before else after  # A step's clock starts again.
            is_change = abs(steps[at] - shift - passed) <= tick < abs(steps[at] - after)
        elif clock.origin_s is not None and 0 <= clock.origin_s + clock.seconds[at] < 3e6 * DAY_S:
            # Clocks change early on a Sunday in spring or autumn, at a full hour.
            day, before = divmod(clock.origin_s + clock.seconds[at], DAY_S)
            date, passed = datetime.date.fromordinal(max(int(day), 1)), steps[at] - shift
            usual = np.nanmax(np.abs(np.r_[steps[max(at - 3, 0) : at], steps[at + 1 : at + 4], 0]))
            hour = (before + passed) // _HOUR_S
            is_change = date.weekday() == 6 and date.month in (3, 4, 9, 10, 11) and 1 <= hour <= 4
            is_change = is_change and hour > before // _HOUR_S and 0 <= passed <= 2 * usual < _HOUR_S
        else:
            is_change = False
        if is_change:
            shifts[at] = shift
    return shifts


def _score(clock: Clock, may_restart: bool) -> float:
    """Return the share of the rows in which a clock moves on."""
    steps = np.diff(clock.seconds)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    moves = rises + falls if (may_restart and falls < rises / 2) or not rises else rises
    return moves / max(len(steps), 1)


def _less_faults(table: Table, match: Match, cells: pd.Series) -> Iterator[pd.Series]:
    """Yield a column, and then the same with blanks for the cells that are no times."""
    yield cells
    is_written = cells.astype(str).str.contains(r"\d:\d\d").fillna(False).astype(bool)
    if is_written.mean() > 0.5:
        yield cells.where(is_written)
    else:
        yield pd.Series(numbers_or_blanks(table, match.column, cells), cells.index)


class Clocks:
    """The columns of a table that tell the time."""

    def __init__(self, table: Candidates) -> None:
        self.table, self.source, self.options = table, table.source, table.search.options
        self.match, *others = table.found["time_s"]
        if self.match.rank == CHOSEN:
            others = table.search.unchosen("time_s", table.table.names, table.table.units)
        self.matches = [self.match, *(m for m in others[:5] if m.column != self.match.column)]
        self.matches = self.matches[: 1 if table.is_ours else None]
        self._read: dict[Match, Clock | None] = {}

    def _first(self) -> Clock:
        match, given = self.match, self.table.search.units.get("time_s")
        if match.odd_unit and not (given or match.unit):
            cause = f"{self.table.name(match)!r} has the unknown unit {match.odd_unit!r}"
            raise ColumnError(self.source, cause, "Give --unit time=UNIT, with one of s, ms, min, h, d.")
        cells, unit = self.table.cells(match), given or match.unit
        first = np.fmin.reduce(cells.to_numpy()[:5].astype(float)) if cells.dtype in ("f8", "i8") else 0.0
        if unit and not given and (epoch := epoch_unit(first)) and first * unit.size > _MAX_SECONDS:
            notices.warning(
                "%s: %r is too large for %s, and was read as %s since 1970. If not so, give --unit time=%s.",
                *(self.source, self.table.name(match), unit.symbol, epoch.symbol, unit.symbol),
            )
            match, unit = replace(match, rank=0), epoch
        clock = read_clock(self.table.table, match, cells, unit, self.options.day_first)
        return replace(clock, unit=None) if given else clock

    def _other(self, match: Match, only_start: bool = False) -> Clock | None:
        """Return another clock, or None if it cannot be read."""
        if match in self._read or match.odd_unit:
            return self._read.get(match)
        cells = (self.table.first_cells if only_start else self.table.cells)(match)
        found = None
        for usable in _less_faults(self.table.table, match, cells):
            with muted(), suppress(InputError):
                clock = read_clock(self.table.table, match, usable, match.unit, self.options.day_first)
                found = None if np.isnan(clock.seconds).all() else clock
                break
        if not only_start:
            self._read[match] = found
        return found

    def _others(self, beside: Match) -> Iterator[tuple[Match, Clock]]:
        for match in self.matches:
            if match != beside and (clock := self._other(match)):
                yield match, clock

    def _calendar(self, beside: Match, only_start: bool = False) -> Clock | None:
        """Return the finest of the other clocks that tell the date."""
        dated = (self._other(m, only_start) for m in self.matches if m.is_date and m != beside)
        sure = [clock for clock in dated if clock and not clock.is_guess and not clock.wraps]
        return min(sure, key=lambda clock: tick_of(np.diff(clock.seconds[:1000])), default=None)

    def _by_other_clocks(self, match: Match, clock: Clock, read_in: Unit) -> Clock:
        """Return a clock with no unit in the one in which it keeps exact pace with all that state theirs."""
        units = {}
        for other in self.matches if clock.is_guess else ():
            witness = self._other(other, only_start=True) if other != match else None
            if witness and not witness.is_guess and (pace := _pace(clock.seconds, witness.seconds)):
                units[_unit_in_pace(read_in, pace, is_guess=False)] = self.table.name(other)
        units.pop(None, None)
        if len(units) != 1 or (unit := next(iter(units))) in (None, read_in):
            return clock
        assert unit
        return Clock(unit.to_ours(clock.seconds), f"{unit.symbol}, going by {units[unit]!r}")

    def _in_its_unit(self, match: Match, clock: Clock, read_in: Unit) -> Clock:
        """Return a clock of numbers in the unit in which it keeps pace with the dates, or other clocks."""
        for only_start in (True, False):
            if not (dates := self._calendar(match, only_start)):
                return self._by_other_clocks(match, clock, read_in)
            rows = slice(1000 if only_start else None)
            pace = _pace(clock.seconds[rows], dates.seconds[rows])
            if only_start and (pace is None and not clock.is_guess):
                return clock
            if pace and 0.9 < pace < 1.1:
                break
        if pace is None:
            return clock
        if not (unit := _unit_in_pace(read_in, pace, clock.is_guess)):
            if pace > 1 or not clock.is_guess:  # The test was paused, and its clock with it.
                return clock
            cause = "time has no unit, and none fits the dates beside it"
            raise ColumnError(self.source, cause, "Give --unit time=UNIT.")
        how = f"{unit.symbol}, going by the dates"
        if unit == read_in:
            return Clock(clock.seconds, how if clock.is_guess else clock.how)
        if not clock.is_guess:
            notices.warning(
                "%s: %r is not in %s but in %s. If the dates are wrong, give --unit time=%s.",
                *(self.source, self.table.name(match), read_in.symbol, how, read_in.symbol),
            )
        return Clock(unit.to_ours(clock.seconds / read_in.size), how)

    def _with_hours(self, match: Match, clock: Clock) -> Clock:
        """Return a clock of minutes and seconds with the hours that a spreadsheet has dropped from it."""
        rows = np.flatnonzero(~np.isnan(clock.seconds))
        steps, name = np.diff(clock.seconds[rows]), self.table.name(match)
        dates = self._calendar(match)
        if dates and tick_of(np.diff(dates.seconds)) <= 60 and not np.isnan(dates.seconds[rows]).any():
            lost = np.diff(dates.seconds[rows]) - steps
            hours = np.round(lost / _HOUR_S)
            hours *= np.abs(lost - hours * _HOUR_S) <= tick_of(np.diff(dates.seconds)) + 1
            hours = np.where((steps < 0) & (hours < 1) & (steps < -0.9 * _HOUR_S), 1, np.maximum(hours, 0))
            how = "mm:ss, with the hours from the dates"
        else:
            longest = max(steps.max(initial=0), 1)
            hours = np.where((steps < 0) & (steps + _HOUR_S <= 1.5 * longest), 1.0, 0.0)
            how = "mm:ss, with an hour added at each wrap"
            if ((steps < -1) & (hours == 0)).any() and re.fullmatch(TEST_TIME, match.stem):
                raise ColumnError(
                    self.source,
                    f"{name!r} has only minutes and seconds, as a spreadsheet saves it, and its hours cannot "
                    "be told",
                    "Use the original export, or give --column time=NAME.",
                )
            if hours.any():
                notices.warning(
                    "%s: %r has lost its hours, as in a spreadsheet. A step of an hour or more does not "
                    "show in it, so use the original export if you can.",
                    *(self.source, name),
                )
        seconds = clock.seconds.copy()
        seconds[rows[1:]] += np.cumsum(hours) * _HOUR_S
        return Clock(seconds, how) if hours.any() else clock

    def _without_clock_changes(self, match: Match, clock: Clock, witnesses: list[Clock]) -> Clock:
        shifts = _hour_shifts(clock, [w for w in witnesses if not (w.is_wall or w.wraps)])
        if not shifts.any():
            return clock
        place = self.table.table.place(self.table.index[int(np.flatnonzero(shifts)[0]) + 1])
        notices.warning(
            "%s: %r jumps by an hour at %s, as at a change of the clocks. The jump was taken out.",
            *(self.source, self.table.name(match), place),
        )
        return replace(clock, seconds=clock.seconds - np.r_[0, np.cumsum(shifts)])

    def _completed(self, match: Match, clock: Clock) -> Clock:
        """Return a clock with what the dates add to it: its unit, its hours or its days."""
        if len(clock.seconds) < 2 or np.isnan(clock.seconds).all():
            return clock
        if clock.unit:
            return self._in_its_unit(match, clock, clock.unit)
        if clock.wraps:
            return self._with_hours(match, clock)
        first = clock.seconds[~np.isnan(clock.seconds)][0]
        is_time_of_day = clock.is_undated and first > 60 and np.nanmax(clock.seconds) < DAY_S
        if is_time_of_day and re.fullmatch(PLAIN_TIME, match.stem):
            dates = self._calendar(match)
            if dates and not np.nansum(dates.seconds % DAY_S):
                origin_s = None if dates.origin_s is None else dates.origin_s // DAY_S * DAY_S + first
                seconds = dates.seconds + clock.seconds - first
                return Clock(seconds, "times of day, with the dates", is_wall=True, origin_s=origin_s)
            return replace(clock, is_wall=True)
        return clock

    def _better(self, clock: Clock | None) -> tuple[Match, Clock, str] | None:
        """Return another clock, and why, if it is whole where `clock` is not, or finer."""
        has_dates = any(match.is_date for match in self.matches)
        score = _score(clock, has_dates and not self.match.is_date) if clock else 0.0
        if clock and score >= _SOUND and not clock.is_wall:
            return None
        best, bar = None, score + 1 - _SOUND if clock else _SOUND
        for match, other in self._others(self.match):
            try:
                with muted():
                    other = self._completed(match, other)
            except InputError:
                continue
            is_step_clock = bool(re.fullmatch(STEP_TIME, match.stem))
            its_score = _score(other, bool(clock) and has_dates and not match.is_date)
            pace = _pace(other.seconds, clock.seconds) if clock else None
            if (pace and not 0.7 < pace < 1.4) or (not pace and (other.is_guess or its_score < 0.9)):
                continue
            if its_score > bar:
                best, bar = (match, other, "moves on in more of the rows"), its_score
            elif clock and not best and not is_step_clock and its_score >= score:
                steps = np.diff(clock.seconds)
                if tick_of(steps) >= max(5 * tick_of(np.diff(other.seconds)), 0.05 * np.nanmedian(steps)):
                    best = (match, other, "is finer")
        return best

    def choose(self) -> Clock:
        """Return the table's time, and set `match` to its column. Refuses one that is ambiguous."""
        may_change = self.match.rank != CHOSEN and "time_s" not in self.table.search.units
        try:
            self._read[self.match] = first = self._first()
            clock = self._completed(self.match, first)
        except ColumnError as error:
            if not (may_change and (better := self._better(None))):
                raise
            notices.warning(
                "%s: took time from %r, since %s.", self.source, self.table.name(better[0]), error.cause
            )
            self.match, clock, _ = better
        else:
            rivals = [self.table.name(m) for m in self.matches[1:] if m.rank == self.match.rank]
            rivals = [name for name in rivals if not re.match("T(?![a-z])", name)]  # That is a temperature.
            if may_change and (better := self._better(clock)):
                names = (self.table.name(better[0]), better[2], self.table.name(self.match))
                notices.info("%s: took time from %r, which %s than %r.", self.source, *names)
                self.match, clock, _ = better
            elif rivals and not self.match.is_date and not self._all_agree(clock):
                notices.warning(
                    "%s: took time from %r, not from %s. To change that, give --column time=NAME.",
                    *(self.source, self.table.name(self.match), listing(rivals)),
                )
        if not clock.is_wall:
            return clock
        return self._without_clock_changes(self.match, clock, [c for _, c in self._others(self.match)])

    def _all_agree(self, clock: Clock) -> bool:
        rivals = [other for match, other in self._others(self.match) if match.rank == self.match.rank]
        return all(0.98 < (_pace(other.seconds, clock.seconds) or 0) < 1.02 for other in rivals)

    def start_s(self, clock: Clock, row: int) -> float | None:
        """Return the time of a row in s since 1970, if the chosen `clock` or another tells the date."""
        if (start_s := self.table.table.start_s or clock.start_s) is not None:
            return float(start_s + clock.seconds[row])
        if epoch_unit(clock.seconds[row]) == UNITS["time"][0]:
            return float(clock.seconds[row])
        for match in self.matches:
            if match.is_date and (found := date_s(self.table.first_cell(match), self.options.day_first)):
                found += clock.seconds[row] - clock.seconds[0]
                return None if np.isnan(found) else float(found)
        return None

    def dates(self, clock: Clock) -> Floats | None:
        """Return the seconds of the calendar beside the chosen `clock`, if the table has one."""
        if not (dates := self._calendar(self.match)):
            return None
        match = next(match for match, read in self._read.items() if read is dates)
        return (self._without_clock_changes(match, dates, [clock]) if dates.is_wall else dates).seconds
