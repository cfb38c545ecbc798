"""Cells such as "31/01/2024 23:59:59.5", split into their day and their time, a whole column at once."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.documents import Floats
from ..numerals import characters, is_missing

_PATTERNS = tuple(
    re.compile(pattern)
    for pattern in (
        r"(?P<days>\d+):(?P<a>\d\d?):(?P<b>\d\d):(?P<c>\d\d)(?P<part>[.,]\d+)?",
        r"(?i)(?P<before>.*?)[ T_,]*(?<![\d:])(?P<a>\d+):(?P<b>\d\d?)(?::(?P<c>\d\d?))?"
        r"(?P<part>[.,]\d+|:\d{3})?\s*(?P<half>[AP]M)?\s*(?P<utc>Z|UTC|GMT)?(?P<zone>[+-]\d\d:?(?:\d\d)?)?",
        # With the date, the year or a zone's name after the time, as in "Sat Mar 4 23:40:00 CET 2023".
        r"(?P<before>.*?)(?<![\d:])(?P<a>\d\d?):(?P<b>\d\d):(?P<c>\d\d)(?P<part>[.,]\d+)?"
        r" ?(?P<half>[AP]M)?,? (?:(?!OCT|SEPT|SAT)[A-Z]{2,3}T|UTC)?(?P<zone>[+-]\d\d:?\d\d)?(?P<after>.*)",
    )
)
_MAX_DIGITS = 15
_HALF_DAYS_H = {"AM": 0, "PM": 12}


@dataclass(frozen=True)
class Split:
    """A column of written times."""

    #: Each text that stands for a day, and for each row the index of its own.
    days: list[str]
    codes: NDArray[np.intp]
    #: The time within the day; NaN in a blank row.
    seconds: Floats
    #: The rows with two bare numbers, which may be hours and minutes or minutes and seconds.
    is_bare: NDArray[np.bool_]
    #: Whether any row has only minutes and seconds, and whether any states its zone.
    lacks_hours: bool
    has_zone: bool


def _find(text: str) -> re.Match[str] | None:
    start, end = len(text) - len(text.lstrip()), len(text.rstrip())
    return next(filter(None, (pattern.fullmatch(text, start, end) for pattern in _PATTERNS)), None)


def _number(block: NDArray[np.uint8], start: int, end: int) -> Floats:
    """Return the number whose digits stand in these places of each row; 0 if there are no such places."""
    end = min(end, start + _MAX_DIGITS)
    # Narrow integers are faster.
    values: np.ndarray = np.zeros(len(block), np.int16 if end - start < 4 else np.int64)
    for at in range(start, end):
        values *= 10
        values += block[:, at] - ord("0")
    return values.astype(np.float64)


def _run_starts(block: NDArray[np.uint8]) -> NDArray[np.intp]:
    """Return the rows of a block that differ from the one before. Its width is a multiple of 8."""
    words = block.view(np.uint64)
    differs = np.zeros(len(block), dtype=bool)
    differs[0] = True
    for column in words.T:
        differs[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(differs)


def _kinds(block: NDArray[np.uint8]) -> tuple[list[str], NDArray[np.intp]]:
    """Return the different rows of a block as text, and for each row which of them it is."""
    starts = _run_starts(block)
    codes, kinds = pd.factorize(block[starts].view(f"S{block.shape[1]}").ravel().astype(object))
    return [kind.decode("latin-1") for kind in kinds], np.repeat(codes, np.diff(starts, append=len(block)))


def _day_and_zone(text: str) -> tuple[str, float]:
    """Return the day in a cell, and the seconds by which its zone is ahead."""
    found = _find(text)
    assert found
    parts = found.groupdict("")
    day = (
        f"{parts['days']}d"
        if "days" in parts
        else " ".join((parts["before"] + parts.get("after", "")).split())
    )
    zone = parts.get("zone", "").replace(":", "")
    ahead_s = int(f"{zone[0]}1") * (int(zone[1:3]) * 3600 + int(zone[3:] or 0) * 60) if zone else 0
    return day.encode("latin-1").decode(errors="replace"), ahead_s


def day_and_time(text: str) -> tuple[str, float] | None:
    """Return the day in one cell and its whole seconds within that day, or None if it has no time of day."""
    if not text.isascii() or not (found := _find(text)):
        return None
    parts, (day, ahead_s) = found.groupdict(""), _day_and_zone(text)
    hours, minutes, seconds = (int(parts[key] or 0) for key in "abc")
    if half := parts.get("half", "").upper():
        hours = hours % 12 + _HALF_DAYS_H[half]
    return day, hours * 3600 + minutes * 60 + seconds - ahead_s


def split_times(cells: pd.Series, first_is_hours: bool) -> Split:
    """Split a column. Cells that differ only in their digits are read together, by the digits' places.

    Two bare numbers are hours and minutes if `first_is_hours`, and else minutes and seconds.
    """
    block = characters(cells)
    digits = block - np.uint8(ord("0"))
    digits *= (digits < 10).view(np.uint8)
    shapes, shape_of = _kinds(np.subtract(block, digits, out=digits))
    order = np.argsort(shape_of, kind="stable")
    edges = np.searchsorted(shape_of[order], np.arange(len(shapes) + 1))
    days: dict[str, int] = {"": 0}
    codes, seconds = np.zeros(len(block), np.intp), np.full(len(block), np.nan)
    is_bare, lacks_hours, has_zone = np.zeros(len(block), dtype=bool), False, False
    for shape, (start, end) in zip(shapes, pairwise(edges), strict=True):
        rows: Any = order[start:end]
        if rows[-1] - rows[0] == end - start - 1:  # A slice needs no copy.
            rows = np.s_[rows[0] : rows[-1] + 1]
        own = block[rows]
        if not (found := _find(shape)):
            texts, text_of = _kinds(own)
            texts = [text.encode("latin-1").decode(errors="replace").strip() for text in texts]
            seconds[rows] = np.array([np.nan if is_missing(text) else 0.0 for text in texts])[text_of]
            texts = ["" if is_missing(text) or text in ("0", "0.0") else text for text in texts]
            codes[rows] = np.array([days.setdefault(text, len(days)) for text in texts])[text_of]
            continue
        parts = found.groupdict("")
        a, b, c = (_number(own, *found.span(key)) for key in "abc")
        half = parts.get("half", "").upper()
        is_short = not (parts["c"] or half or parts.get("before", "").strip())
        if is_short and (parts["part"] or not first_is_hours):
            value, lacks_hours = a * 60 + b, True
        else:
            hours = a % 12 + _HALF_DAYS_H[half] if half else a
            value = hours * 3600 + b * 60 + c
        is_bare[rows] = is_short and not parts["part"]
        has_zone |= bool(parts.get("zone") or parts.get("utc"))
        if parts["part"]:
            first, last = found.span("part")
            value += _number(own, first + 1, last) / 10.0 ** min(last - first - 1, _MAX_DIGITS)
        clock = slice(found.start("a"), max(found.end(key) for key in ("b", "c", "part")))
        if "0" in shape[: clock.start] + shape[clock.stop :]:
            own[:, clock] = np.frombuffer(shape[clock].encode("latin-1"), np.uint8)
            texts, text_of = _kinds(own)
        else:
            texts, text_of = [shape], np.zeros(1, np.intp)
        dated = [_day_and_zone(text) for text in texts]
        codes[rows] = np.array([days.setdefault(day, len(days)) for day, _ in dated])[text_of]
        seconds[rows] = value - np.array([ahead_s for _, ahead_s in dated])[text_of]
    return Split(list(days), codes, seconds, is_bare, lacks_hours, has_zone)
