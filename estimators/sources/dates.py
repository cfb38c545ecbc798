"""Putting one battery's logs in the order of their dates."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from ..consistency import log_name

_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[T_ -]?(\d\d)[-_.:h]?(\d\d)(?:[-_.:]?(\d\d))?)?(?!\d)"
)


class Span(NamedTuple):
    """When a log was taken."""

    name: str
    #: The date of its first row in s since 1970, if the file tells it.
    date_s: float | None
    #: Its own clock at its first and last row, in s.
    first_s: float
    last_s: float


class Timeline(NamedTuple):
    """Logs in order."""

    #: The places of the logs, earliest first.
    order: list[int]
    #: When each log begins, in s on a common clock. None if only their names order them.
    starts_s: list[float] | None
    #: What tells the order, in words.
    how: str
    #: Whether `starts_s` are right to the second. A date in a name may be the day's or the export's.
    is_exact: bool = False


def span_of_log(log: pd.DataFrame) -> Span:
    """Return when `log` was taken."""
    return Span(
        log_name(log), log.attrs.get("start_s"), float(log["time_s"].iloc[0]), float(log["time_s"].iloc[-1])
    )


def _date_in(name: str) -> float | None:
    for match in _DATE.finditer(name):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
        try:
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
        except ValueError:
            continue
    return None


def timeline(spans: Sequence[Span]) -> Timeline:
    """Return the order of logs: by their dates, a shared clock, dates in their names, or their names."""
    # Numbers in names count as numbers, so that trip2 comes before trip10.
    by_name = sorted(
        range(len(spans)), key=lambda k: re.sub(r"\d+", lambda n: n[0].zfill(20), spans[k].name.lower())
    )
    by_clock = sorted(spans, key=lambda span: span.first_s)
    shares_clock = all(one.last_s <= other.first_s for one, other in pairwise(by_clock))
    for how, is_exact, found in (
        ("their dates", True, [span.date_s for span in spans]),
        ("their times", True, [span.first_s if shares_clock else None for span in spans]),
        ("the dates in their names", False, [_date_in(span.name) for span in spans]),
    ):
        starts_s = [start_s for start_s in found if start_s is not None]
        if len(starts_s) == len(spans):
            return Timeline(sorted(by_name, key=starts_s.__getitem__), starts_s, how, is_exact)
    return Timeline(by_name, None, "their names")
