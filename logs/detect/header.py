"""Which rows of a file name its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product, zip_longest

import numpy as np
import pandas as pd

from ...core.progress import notices
from ..units import UNITS, find_unit
from .columns import Search

#: The header is sought in this many rows.
HEADER_ROWS = 3000
#: This many rows after a header show what kind of table it heads.
SAMPLE_ROWS = 12
#: Names, units, descriptions and the like take up to this many rows.
_MAX_HEADER_ROWS = 8
#: How a comment, a section's mark or a row of totals starts; "#DIV/0!" and its like are faults, not comments.
NO_DATA = re.compile(
    r"#(?![a-z/0]+[!?]$|n/?a$|nv$|#+$)|//|```|~|\[[a-z ]+\]$|(?:total|sum|mean|average)s?:?$", re.IGNORECASE
)
_NUMBER_START = re.compile(r'(?!\d+_[^\W\d])[="]*[-+−]?[.,]?\d')  # Not a name such as "001_Current".
_COMMENT = re.compile(r"^[~#%/]+\s*(?=[^\s(\[])")

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """The rows that name a table's columns."""

    row: int
    first_data_row: int
    names: list[str]
    units: list[str]
    #: How many of the required signals it names.
    score: int
    #: In a nested table, how many columns on the left belong to summaries of cycles and steps.
    depth: int = 0


def is_data(row: Sequence[str]) -> bool:
    """Whether at least half of a row's filled cells start like a number."""
    filled = [cell for cell in map(str.strip, row) if cell]
    return bool(filled) and 2 * [*map(_NUMBER_START.match, filled)].count(None) <= len(filled)


def period_of(names: Sequence[str]) -> int:
    """Return after how many columns the names repeat, as in a table that is printed in blocks; else 0."""
    stems = [re.sub(r"\.\d+$|^Unnamed: \d+$", "", name) for name in names]
    while stems and not stems[-1]:
        stems.pop()
    if not stems or stems[0] not in stems[2:]:
        return 0
    period = stems.index(stems[0], 2)
    return period if stems[period:] == stems[:-period] else 0


@lru_cache(maxsize=8192)
def _is_unit(cell: str) -> bool:
    return any(find_unit(kind, cell) for kind in UNITS)


def _is_units(row: Sequence[str]) -> bool:
    filled = [cell for cell in map(str.strip, row) if cell]
    if not filled or any(_NUMBER_START.match(cell) and cell != "1" for cell in filled):
        return False
    return any(cell[0] in "[(" or cell == "-" or _is_unit(cell) for cell in filled)


def _indent(row: Sequence[str]) -> int:
    return next((i for i, cell in enumerate(row) if cell.strip()), len(row))


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Return names that run over two rows. A merged cell above stands for each name that would repeat."""
    names, above = [], ""
    for top, name in zip_longest(map(str.strip, upper), map(str.strip, lower), fillvalue=""):
        above = top or above
        is_repeated = name and sum(name == other.strip() for other in lower) > 1
        names.append(f"{above if is_repeated else top} {name}".strip())
    return names


def _is_words(row: Sequence[str]) -> bool:
    return not any(_NUMBER_START.match(cell) and cell != "1" for cell in map(str.strip, row))


def _unit_count(row: Sequence[str]) -> int:
    return sum(_is_unit(cell) for cell in row if cell.strip() != "1")


def _below(rows: Rows, end: int, width: int, search: Search) -> tuple[Sequence[str], int]:
    """Return the row of units below a header that ends at `end`, and the first row after its notes."""
    notes: list[int] = []
    for at in range(end, min(end + _MAX_HEADER_ROWS, len(rows))):
        row = rows[at]
        if not _is_words(row) or is_data(row):
            break
        if "".join(row).strip():
            is_indented = _indent(row) == _indent(rows[end - 1]) + 1 and not notes
            if is_indented and not _is_units(row):
                break  # The next level of a nested table.
            if search.score(row) == len(search.required) and not _unit_count(row) >= width / 2 + 1:
                break
            notes.append(at)
    else:
        notes = notes[:1] if notes and _is_units(rows[notes[0]]) else []
    units = max((rows[at] for at in notes if _is_units(rows[at])), key=_unit_count, default=())
    full = [at for at in notes if rows[at] is units or len(rows[at]) == width > 1]
    return units, full[-1] + 1 if full else end


def _header_at(rows: Rows, at: int, search: Search, joined: int = 0) -> Header:
    """Return the header at a row, with its names running on over `joined` more rows."""
    names = [cell.strip() for cell in rows[at]]
    if names:
        names[0] = _COMMENT.sub("", names[0])
    for lower in rows[at + 1 : at + 1 + joined]:
        names = _joined(names, lower)
    stated, end = _below(rows, at + 1 + joined, len(names), search)
    above = (
        rows[at - 1]
        if at and not joined and len(rows[at - 1]) == len(names) and _is_words(rows[at - 1])
        else ()
    )
    filled = [name for name in names if name]
    if not stated and above and _unit_count(above) >= max(2, len(filled) / 2):
        stated = above
    elif len(set(filled)) < len(filled) and sum(map(bool, above)) > 1:
        names = [
            both if names.count(name) > 1 else name
            for name, both in zip(names, _joined(above, names), strict=True)
        ]
    units = [cell.strip() for cell in [*stated, *[""] * len(names)][: len(names)]] if stated else []
    depth = _indent(names)
    is_nested = (
        0 < depth <= at
        and all(_indent(rows[at - depth + level]) == level for level in range(depth))
        and any(depth <= _indent(row) < len(row) for row in rows[end : end + SAMPLE_ROWS])
    )
    return Header(at, end, names, units, search.score(names, units), depth if is_nested else 0)


def _with_names(rows: Rows, header: Header, search: Search) -> Header:
    """Return `header` or, if it knows a signal only by its unit, one that takes in the rows around it."""
    if search.is_named(header.names, header.units) or search.one_row_a_reading(header.names):
        return header
    for at, more in product(range(header.row, max(header.row - 3, -1), -1), range(3)):
        if at + more < header.first_data_row and len(rows[at]) == len(header.names):
            other = _header_at(rows, at, search, more)
            if other.first_data_row == header.first_data_row and search.is_named(other.names, other.units):
                return other
    return header


def find_header(rows: Rows, search: Search) -> Header:
    """Return the header that names the required signals, or else the row most like a header."""
    given = search.options.header_row
    if given == 0:
        first = next((at for at, row in enumerate(rows) if is_data(row) and len(row) > 1), None)
        names = [] if first is None else [str(column + 1) for column in range(len(rows[first]))]
        return Header(-1, first or 0, names, [], search.score(names))
    if given is not None:
        return _header_at(rows, given - 1, search) if given <= len(rows) else Header(given - 1, 0, [], [], 0)
    wanted = len(search.required)
    found: Header | None = None
    worded = []
    for at, row in enumerate(rows):
        if found and at > found.row + SAMPLE_ROWS:
            break
        if not any(row) or (found and search.one_row_a_reading(found.names)) or is_data(row):
            continue
        worded.append(at)
        if len(row) < wanted or not search.score([_COMMENT.sub("", row[0].strip()), *row[1:]]):
            continue
        if (header := _header_at(rows, at, search)).score < wanted:
            continue
        if not found or (header.names != found.names and at >= found.first_data_row):
            found = header  # What came before was a short table of settings, or of summaries.
    if found:
        return _with_names(rows, found, search)
    near_misses = [_header_at(rows, at, search) for at in worded]

    def leads_data(header: Header) -> bool:
        return any(map(is_data, rows[header.first_data_row : header.first_data_row + 2]))

    for more in (1, 2):  # Names that run over two rows, or three.
        for header in near_misses:
            lower = rows[header.row + 1 : header.row + 1 + more]
            if len(lower) == more and not any(map(is_data, lower)):
                joined = _header_at(rows, header.row, search, more)
                if joined.score == wanted and leads_data(joined):
                    return joined
    return max(
        near_misses,
        key=lambda header: (leads_data(header), header.score, sum(map(bool, header.names))),
        default=Header(-1, 0, [], [], 0),
    )


def flatten(frame: pd.DataFrame, header: Header, source: str, state: int) -> pd.DataFrame:
    """Return the records of a nested table. Column `state` gets the words of each record's step."""
    left = frame[list(range(header.depth))].astype(object)
    is_summary = (
        left.map(lambda cell: bool(str(cell).strip()), na_action="ignore").eq(True).any(axis=1).to_numpy()
    )
    texts = [" ".join(c for c in row if isinstance(c, str)) for row in frame[is_summary].to_numpy()]
    words = pd.Series([re.sub(r"[\d.:,]", "", text) for text in texts], frame.index[is_summary], dtype=object)
    frame[state] = words.reindex(frame.index).ffill()
    notices.info("%s: skipped %d rows that sum up a cycle or a step.", source, np.count_nonzero(is_summary))
    return frame[~is_summary]
