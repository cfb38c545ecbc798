"""From a column of times, in any of the ways they are written, to seconds."""

import datetime
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ..numerals import is_missing, numbers, refuse_cell
from ..tables import Table
from ..units import DAY_S, UNITS, Unit
from .columns import OURS, Match
from .times_of_day import day_and_time, split_times

_UNITS = {unit.symbol: unit for unit in UNITS["time"]}
_DAYS = re.compile(r"(\d+)\s*(?:d|days?|[.-])", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d\d|\d{4})")
_LOOKS_LIKE_TIME = re.compile(r"\d:\d|\d[-/]\w+[-/]\d|\d\.\d\d?\.\d{4}")
_DAY_0_OF_SPREADSHEETS, _DAY_0_OF_MATLAB = datetime.date(1899, 12, 30).toordinal(), -366
_DAY_OF_1970 = datetime.date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class Clock:
    """A column of times."""

    seconds: Floats
    #: How it was read, in words.
    how: str
    #: Whether seconds were only assumed.
    is_guess: bool = False
    #: The unit of a column of plain numbers, as long as evidence may still change it.
    unit: Unit | None = None
    #: Whether it is local time, which jumps when the clocks change.
    is_wall: bool = False
    #: For local dates, their zero in seconds since the start of the calendar.
    origin_s: float | None = None
    #: Whether it has only minutes and seconds, and stays below an hour.
    wraps: bool = False
    #: Whether it is written as h:mm:ss with no date, so that it may be a time of day.
    is_undated: bool = False
    #: For a count since 1970, its zero.
    epoch_s: float | None = None
    #: False if the log lies within one day, whose day and month could be either way round.
    is_day_sure: bool = True

    @property
    def start_s(self) -> float | None:
        """Its zero in s since 1970, if it tells the date. Local time counts as UTC."""
        if self.origin_s is None or not self.is_day_sure:
            return self.epoch_s
        return self.origin_s - _DAY_OF_1970 * DAY_S


def epoch_unit(count: float) -> Unit | None:
    """Return the unit in which a count since 1970 is a date from 2001 to 2096, if there is one."""
    return next((unit for unit in UNITS["time"][:4] if 1e9 <= count * unit.size < 4e9), None)


def _from_first(values: Floats) -> Floats:
    known = values[~np.isnan(values)]
    return values - known[0] if known.size else values


def _day_number(text: str, day_first: bool) -> float:
    """Return the days that stand before a time of day, or NaN if `text` is no date in this order."""
    if days := _DAYS.fullmatch(text or "0d"):
        return float(days[1])
    try:
        if date := _NUMERIC_DATE.fullmatch(text):
            day, month = (date[1], date[3]) if day_first else (date[3], date[1])
            year = int(date[4]) + (2000 if len(date[4]) == 2 else 0)
            number = datetime.date(year, int(month), int(day)).toordinal()
        elif len(text) >= 6 and ":" not in text:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                number = pd.Timestamp(text).toordinal()
        else:
            return np.nan
    except (ValueError, OverflowError):
        return np.nan
    # A spreadsheet shows a duration of more than a day as a date early in 1900.
    since_1900 = number - datetime.date(1899, 12, 31).toordinal()
    return float(since_1900 if 0 <= since_1900 < 60 else number)


def _is_either_way(date: str, day_first: bool | None) -> bool:
    """Whether a date such as 01/02/2024 may be two days. No country writes month.day.year."""
    days = [_day_number(date, order) for order in (True, False)]
    return day_first is None and "." not in date and abs(days[0] - days[1]) > 0


def date_s(cell: object, day_first: bool | None) -> float | None:
    """Return one cell in s since 1970, if it is a date beyond doubt. Local time counts as UTC."""
    if not (parts := day_and_time(str(cell))):
        with suppress(ValueError):
            count = float(str(cell))
            return count * unit.size if (unit := epoch_unit(count)) else None
        return None
    days = [_day_number(parts[0], order) for order in ((True, False) if day_first is None else (day_first,))]
    day = next((day for day in days if day > _DAY_OF_1970), None)
    return None if not day or _is_either_way(parts[0], day_first) else (day - _DAY_OF_1970) * DAY_S + parts[1]


def _choose_order(readings: dict[bool, Floats], dates: Sequence[str]) -> bool | None:
    """Return whether days come first, when both orders give valid dates; None if nothing tells."""
    steps = {order: np.diff(seconds[~np.isnan(seconds)]) for order, seconds in readings.items()}
    if np.array_equal(steps[True], steps[False]) or any(re.match(r"\d\d?\.\d\d?\.", date) for date in dates):
        return True  # The order makes no difference, or points show it: no country writes month.day.year.
    for order in (True, False):
        differ = steps[order] != steps[not order]
        runs_past_midnight = np.abs(steps[order][differ]).max() < DAY_S / 4
        if runs_past_midnight or steps[not order][differ].min() < -DAY_S < steps[order].min():
            return order
    return None


def _year_first(dates: Sequence[str], others: Iterable[Floats]) -> Floats | None:
    """Return the days of dates such as 24/01/31, if they rise and lie closer than in the `others` orders."""
    if not all(re.fullmatch(r"\d\d([./-])\d\d?\1\d\d?", date) for date in dates if date):
        return None
    is_date = np.array([bool(date) for date in dates])
    days = np.array([_day_number(date and f"20{date}", day_first=False) for date in dates])
    if is_date.sum() < 2 or not (np.diff(days[is_date]) > 0).all():
        return None
    return days if all(np.ptp(days[is_date]) < np.ptp(other[is_date]) for other in others) else None


def _written(
    table: Table, match: Match, cells: pd.Series, unit: Unit | None, day_first: bool | None
) -> Clock:
    split = split_times(cells, first_is_hours=unit == _UNITS["h"])
    dates, codes, within = split.days, split.codes, split.seconds
    if split.is_bare.any() and unit not in (_UNITS["h"], _UNITS["min"], _UNITS["s"]):
        cure = "Give --unit time=h for hours:minutes, or --unit time=min for minutes:seconds."
        raise refuse_cell(table, match.column, cells, int(split.is_bare.argmax()), "is ambiguous", cure)
    if dates == [""]:
        wraps = bool(split.lacks_hours and np.nanmax(within) < 3600)
        return Clock(within, "mm:ss" if wraps else "h:mm:ss", wraps=wraps, is_undated=not wraps)
    orders = (True, False) if day_first is None else (day_first,)
    numbered = {order: np.array([_day_number(date, order) for date in dates]) for order in orders}
    valid = {order: day for order, day in numbered.items() if not np.isnan(day).any()}
    if day_first is None and (by_year := _year_first(dates, valid.values())) is not None:
        seconds = (by_year[codes] - by_year.max()) * DAY_S + within
        origin_s = by_year.max() * DAY_S + seconds[~np.isnan(seconds)][0]
        return Clock(_from_first(seconds).round(9), "dates, year first", is_wall=True, origin_s=origin_s)
    if not valid:
        at = max(int(np.isnan(day[codes]).argmax()) for day in numbered.values())
        order = "" if day_first is None else f" with the {'day' if day_first else 'month'} first"
        raise refuse_cell(table, match.column, cells, at, f"is not a time{order}", "Correct or delete it.")
    known = ~np.isnan(within)
    is_dated = next(iter(valid.values()))[codes] > 500_000
    if is_dated.any() and (known & ~is_dated).any():
        at = int((known & ~is_dated).argmax())
        raise refuse_cell(table, match.column, cells, at, "has no date", "Add it.")
    if not is_dated.any():
        return Clock(next(iter(valid.values()))[codes] * DAY_S + within, "h:mm:ss", is_undated=True)
    first = known.argmax()
    readings = {
        o: (day[codes] - day[codes[first]]) * DAY_S + within - within[first] for o, day in valid.items()
    }
    chosen = _choose_order(readings, dates) if len(valid) == 2 else next(iter(valid))
    if chosen is None:
        fault = "is ambiguous: day and month could be either way round"
        raise refuse_cell(table, match.column, cells, int(first), fault, "Give --day-first or --month-first.")
    matters = sum(bool(_NUMERIC_DATE.fullmatch(date)) for date in dates) > 1
    how = f"dates, {'day' if chosen else 'month'} first" if matters else "dates"
    origin_s = valid[chosen][codes[first]] * DAY_S + within[first]
    is_sure = matters or len(valid) == 1 or not _is_either_way(dates[codes[first]], day_first)
    seconds = readings[chosen].round(9)
    return Clock(seconds, how, is_wall=not split.has_zone, origin_s=origin_s, is_day_sure=is_sure)


def _run_together(values: Floats) -> Floats | None:
    """Return seconds from the first row, if each value is a date and time such as (20)240131235959."""
    known = ~np.isnan(values)
    digits = values[known]
    digits = np.where((digits > 1e11) & (digits < 1e12), digits + 2e13, digits)
    if not digits.size or not 1.99e13 < digits.min() <= digits.max() < 2.1e13 or (digits % 1).any():
        return None
    days, clock = np.divmod(digits.astype(np.int64), 1_000_000)
    codes, dates = pd.factorize(days)
    day = np.array([_day_number(str(date), day_first=False) for date in dates])[codes]
    hours, minutes, seconds = clock // 10_000, clock // 100 % 100, clock % 100
    if np.isnan(day).any() or hours.max() > 24 or max(minutes.max(), seconds.max()) > 60:
        return None
    since = np.full(len(values), np.nan)
    since[known] = day * DAY_S + hours * 3600 + minutes * 60 + seconds
    return _from_first(since)


def _days_without_year(days: Floats) -> Floats | None:
    """Return the count of days, if `days` are such as 1231 for the end of December, or days of a month."""
    starts = np.flatnonzero(np.diff(days, prepend=np.nan))
    months, dates = np.divmod(days[starts].astype(int), 100)
    if not (dates.min() >= 1 and dates.max() <= 31 and months.max() <= 12):
        return None
    if not months.any():  # A month ends with the last day that the log has of it.
        counts = dates + np.r_[0, np.cumsum(np.where(np.diff(dates) < 0, np.maximum(dates[:-1], 28), 0))]
    else:
        year = 2000 if (days == 229).any() else 2001
        counts = np.array([_day_number(f"{m}/{d}/{year}", False) for m, d in zip(months, dates, strict=True)])
        counts += 365 * np.r_[0, np.cumsum(np.diff(months) < -6)]
    return (
        None if np.isnan(counts).any() else np.repeat(counts - counts[0], np.diff(starts, append=len(days)))
    )


def _packed(values: Floats) -> Floats | None:
    """Return seconds, if the values are such as 235959 or 1231235959: they leap by 40 at each minute."""
    known = ~np.isnan(values)
    if (
        not known.any()
        or (values[:1000] % 100 >= 60).any()
        or not 0 <= np.nanmin(values) <= np.nanmax(values) < 1232e6
    ):
        return None
    digits = values[known]
    days, hours, minutes, seconds = digits // 1e6, digits // 1e4 % 100, digits // 100 % 100, digits % 100
    if hours.max() > 23 or max(minutes.max(), seconds.max()) >= 60:
        return None
    if (counted := _days_without_year(days) if days.any() else days) is None:
        return None
    since = np.full(len(values), np.nan)
    since[known] = counted * DAY_S + hours * 3600 + minutes * 60 + seconds
    # Only the steps that cross a minute differ between the two readings. Read rightly, they are usual ones.
    steps = np.diff(since[known])
    for size in (100, 10_000):
        crossing = np.diff(digits // size) > 0
        within = steps[~crossing & (steps > 0)]
        if crossing.any() and within.size:
            is_even = 0.8 < np.median(steps[crossing]) / np.median(within) < 1.25
            # So many seconds in so many minutes would not all stay below 60 by chance.
            is_sure = crossing.sum() >= 5 and len(np.unique(seconds // 1)) >= 30
            return (_from_first(since) if days.any() else since) if is_even or is_sure else None
    return None


def _counted(values: Floats, match: Match, unit: Unit | None) -> Clock:
    if match.rank == OURS and unit:
        return Clock(unit.to_ours(values), unit.symbol, unit=unit)
    known = values[:1000][~np.isnan(values[:1000])]
    first = known[0] if known.size else 0.0
    if not unit and (since := _packed(values)) is not None:
        what = "dates with no year" if first >= 1e6 else "times of day"
        return Clock(since, f"{what} as digits run together", is_wall=True)
    if (epoch := epoch_unit(first)) and unit in (None, epoch):
        seconds = epoch.to_ours(_from_first(values))
        return Clock(seconds, f"{epoch.symbol} since 1970", epoch_s=first * epoch.size)
    if unit:
        return Clock(unit.to_ours(values), unit.symbol, unit=unit)
    if first > 1e11 and (since := _run_together(values)) is not None:
        return Clock(since, "dates as digits run together", is_wall=True)
    # Spreadsheets count days from 1900, and MATLAB from the year 0.
    if (30_000 < first < 60_000 or 720_000 < first < 760_000) and known.size > 1:
        step = np.median(np.diff(known))
        if "date" in match.stem or 0 < step < 9e-4:
            origin_s = (first + (_DAY_0_OF_SPREADSHEETS if first < 60_000 else _DAY_0_OF_MATLAB)) * DAY_S
            seconds = (_from_first(values) * DAY_S).round(3)
            return Clock(seconds, "dates as day numbers", is_wall=True, origin_s=round(origin_s, 3))
    return Clock(values, "s, assumed", is_guess=True, unit=_UNITS["s"])


def read_clock(
    table: Table, match: Match, cells: pd.Series, unit: Unit | None, day_first: bool | None
) -> Clock:
    """Return a column as seconds; dates count from the first row. Refuses what is no time, or ambiguous."""
    if cells.dtype.kind == "m":
        return Clock(cells.dt.total_seconds().to_numpy(np.float64, na_value=np.nan), "durations")
    if cells.dtype.kind == "M":
        first = cells.iloc[cells.notna().argmax()]
        seconds = (cells - first).dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
        if pd.isna(first) or first.tzinfo:
            return Clock(seconds, "dates", epoch_s=None if pd.isna(first) else first.timestamp())
        origin_s = first.toordinal() * DAY_S + (first - first.normalize()).total_seconds()
        return Clock(seconds, "dates", is_wall=True, origin_s=origin_s)
    if cells.dtype.kind not in "fiu":
        some = cells.iloc[:20].dropna()
        sample = [str(cell) for cell in (some if len(some) else cells.dropna().iloc[:20])]
        sample = [text for text in sample if not is_missing(text.strip())]
        if 2 * sum(bool(_LOOKS_LIKE_TIME.search(text)) for text in sample) >= max(len(sample), 1):
            return _written(table, match, cells, unit, day_first)
    return _counted(numbers(table, match.column, cells), match, unit)
