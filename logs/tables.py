"""A table as a file holds it, whatever the format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from ..core.errors import InputError
from .signals import MAX_ROWS
from .vendors import Vendor


class ColumnError(InputError):
    """A column that cannot be read. Another may serve in its place, and a notice then gives the `cause`."""

    def __init__(self, source: str, cause: str, cure: str, place: str = "") -> None:
        super().__init__(source, cause, cure, place)
        self.cause, self.cure = f"{place}: {cause}" if place else cause, cure
        self._start = f"{source}, " if place else f"{source}: "

    def __str__(self) -> str:
        return f"{self._start}{self.cause}. {self.cure}"


@dataclass
class Table:
    """Named columns whose cells are not yet read."""

    #: What messages call it.
    source: str
    #: What kind of file it is, in words.
    form: str
    names: Sequence[str]
    #: Returns these columns. They share an index, which `place` can put into words.
    load: Callable[[Sequence[int]], dict[int, pd.Series]]
    place: Callable[[int], str] = field(default=lambda row: f"row {row + 1}")
    units: Sequence[str] = ()
    #: The decimal mark of numbers that are held as text, if known.
    decimal: str | None = None
    #: Who made it, if the format itself says so.
    vendor: Vendor | None = None
    #: Returns so many of the first rows of a column, if that costs far less than `load`.
    peek: Callable[[int, int], list[str]] | None = None
    #: When its clock reads 0, in s since 1970, if the format itself says so.
    start_s: float | None = None


def check_length(source: object, rows: int) -> None:
    """Refuse more rows than a log may have."""
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more than {MAX_ROWS:,} rows, the limit for a log. Split or thin it.")


def frame_table(frame: pd.DataFrame, source: str, form: str) -> Table:
    """Return a table that is in memory already."""
    check_length(source, len(frame))
    if frame.index.name is not None or isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.rename_axis(frame.index.name or "timestamp").reset_index(allow_duplicates=True)
    frame = frame.reset_index(drop=True)
    names = [str(name) for name in frame.columns]
    return Table(source, form, names, lambda columns: {i: frame.iloc[:, i] for i in columns})
