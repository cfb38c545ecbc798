"""Tables in text files: CSV and its relatives."""

import csv
import io
import re
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.progress import notices
from ...core.text import as_utf8
from ..detect.columns import Search
from ..detect.header import (
    HEADER_ROWS,
    NO_DATA,
    SAMPLE_ROWS,
    Header,
    find_header,
    flatten,
    is_data,
    period_of,
)
from ..numerals import BLANKS, decimal_mark
from ..signals import MAX_ROWS
from ..tables import Table, check_length
from ..vendors import vendor_of
from .gamry import curves, is_gamry
from .stored import Stored

_BLOCK_BYTES = 1 << 20
#: A file's lines are counted before memory is spent on it if it is this long, or seems near the limit.
_ALWAYS_COUNTED_BYTES = 1 << 29
#: Zeros, and the end-of-file mark of DOS.
_PADDING = b"\0\x1a"
_MIN_HOLE_BYTES = 128
_FIRST_LOOK_LINES = 160
_WIDE_SPACE, _SPACE = "  ", " "
_SEPARATORS = {
    ",": "commas",
    ";": "semicolons",
    "\t": "tabs",
    "|": "bars",
    _WIDE_SPACE: "spaces",
    _SPACE: "spaces",
}
_SPACES = {_WIDE_SPACE: r"[ \t]{2,}|\t", _SPACE: r"[ \t]+(?![(\[ \t])"}
_NAMED = {"tab": "\t", "\\t": "\t", "space": _SPACE, "comma": ",", "semicolon": ";"}
# Before 3.1, pandas got the last bit of a number right only on request.
EXACT_NUMBERS: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


def _count(data: bytes, character: str) -> int:
    """As `bytes.count`, but several times as fast for a byte that is common."""
    array = np.frombuffer(data, np.uint8)
    starts = range(0, len(array), _BLOCK_BYTES)
    return sum(int(np.count_nonzero(array[at : at + _BLOCK_BYTES] == ord(character))) for at in starts)


def _blocks(source: object, stream: io.BufferedIOBase, max_above: int = HEADER_ROWS) -> Iterator[bytes]:
    """Yield a file's bytes, and stop reading as soon as it proves too long."""
    lines = 0
    while block := stream.read(_BLOCK_BYTES):
        ends = _count(block, "\n") or _count(block, "\r")
        if not ends and len(block) == _BLOCK_BYTES:
            raise InputError(f"{source} is binary or is no table: it has a line of more than 1 MB.")
        lines += ends
        check_length(source, lines - max_above)
        yield block


def check_lines(file: Stored, max_above: int = HEADER_ROWS) -> None:
    """Refuse a text file with too many lines, given that up to `max_above` may stand above its data."""
    with file.path.open("rb") as stream:
        deque(_blocks(file, stream, max_above), maxlen=0)


def _contents(file: Stored) -> bytes:
    with file.path.open("rb") as stream:
        if not stream.seekable():
            return b"".join(_blocks(file, stream))
        start = stream.peek()
    if (size := file.path.stat().st_size) >= _BLOCK_BYTES:
        lines = start.count(b"\n") * size / len(start)
        if size > _ALWAYS_COUNTED_BYTES or not 0 < lines < MAX_ROWS / 2:
            check_lines(file)
    return file.path.read_bytes()


def _split(line: str, separator: str) -> list[str]:
    if separator in _SPACES:
        return [cell.strip('"') for cell in re.split(_SPACES[separator], line.strip())]
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _fits(rows: Sequence[Sequence[str]], header: Header) -> bool:
    """Whether a header has several names, and a row just below it has as many cells."""
    below = rows[header.first_data_row : header.first_data_row + 3]
    return len(header.names) > 2 and any(len(row) == len(header.names) for row in below)


def _likely_separators(text: str, lines: Sequence[str]) -> list[str]:
    """Return the marks in a text. A comma may be part of a name or a number, so it comes after others."""
    last = next((line for line in reversed(lines) if is_data(re.split("[,;|\t]", line))), "")
    first = [s for s in ";\t|" if s in last and f",{s}" not in last and f"{s}," not in last]
    return [*first, *(s for s in _SEPARATORS if s in text and s not in first)]


def _layout(source: str, data: bytes, search: Search) -> tuple[str, Header, list[bytes]]:
    """Return the separator, the header, and the lines that were looked at."""
    given = search.options.separator
    if given is not None:
        given = _NAMED.get(given.lower(), given)
        if len(given) != 1 or not given.isascii() or given in '"\r\n':
            raise InputError(f"The separator {given!r} will not do. Give one character, tab or space.")
    for count in (_FIRST_LOOK_LINES, HEADER_ROWS + (search.options.header_row or 0)):
        raw = list(islice(io.BytesIO(data), count))
        text = b"".join(raw).translate(None, b"\r" + _PADDING).decode()
        lines = text.split("\n")[: len(raw)]
        tried: list[tuple[str, Header, list[bytes]]] = []
        is_parted = False
        for separator in [given] if given else _likely_separators(text, lines):
            rows = [_split(line, separator) for line in lines]
            header = find_header(rows, search)
            if separator in _SPACES and is_parted and not _fits(rows, header):
                continue  # The spaces are within the names and dates of a table that lacks a column.
            is_parted |= _fits(rows, header)
            has_room = len(raw) < count or header.first_data_row + SAMPLE_ROWS <= count
            if header.score == len(search.required) and has_room:
                return separator, header, raw
            tried.append((separator, header, raw))

    def fit(layout: tuple[str, Header, list[bytes]]) -> tuple[bool, int, int]:
        separator, header, _ = layout
        below = lines[header.first_data_row : header.first_data_row + 3]
        is_table = len(header.names) > 1 and any(len(_split(line, separator)) > 1 for line in below)
        return is_table, header.score, 0 if separator in _SPACES else len(header.names)

    separator, header, raw = max(tried, key=fit, default=(",", find_header([lines[:1]], search), raw))
    if not header.names:
        raise InputError(
            f"{source} has no row that names its columns. Give its line with --header-row. "
            + search.advice_on_no_header()
        )
    return separator, header, raw


@dataclass(frozen=True)
class _Body:
    """The lines below a header. `data` has one line in the header's place, which ends at `start`."""

    source: str
    data: bytes
    start: int
    #: Where that line begins.
    lead: int
    separator: str
    header: Header
    decimal: str
    sample: Sequence[Sequence[str]]

    @cached_property
    def has_quotes(self) -> bool:
        return self.data.find(b'"', self.start) >= 0

    def stream(self, with_lead: bool = False) -> io.BytesIO:
        stream = io.BytesIO(self.data)
        stream.seek(self.lead if with_lead else self.start)
        return stream

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with its line, by the slow way that knows of line breaks within quotes."""
        text = io.TextIOWrapper(self.stream(), encoding="utf-8", newline="")
        reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
        line = first = self.header.first_data_row + 1
        try:
            for row in reader:
                yield line, row
                line = first + reader.line_num
        except csv.Error:
            raise self.open_quote(line) from None

    def open_quote(self, line: int) -> InputError:
        return InputError(
            f"{self.source}, line {line}: a quotation mark is never closed, so the file is damaged or "
            "cut off. Correct or delete the line."
        )

    def cut_off(self, row: int, fields: int, due: int) -> InputError:
        return InputError(
            f"{self.source} is cut off: {self.place(row)} has {fields} of {due} fields. "
            "Export it again, or delete that line."
        )

    def place(self, row: int) -> str:
        if not self.has_quotes:
            return f"line {self.header.first_data_row + row + 1}"
        return f"line {next(islice(self.records(), row, None), (row, []))[0]}"

    def _uneven(self, width: int) -> tuple[NDArray[np.int64], dict[int, tuple[int, list[str]]]]:
        """Return the width of each row, and some of the rows of data that are not `width` wide."""
        widths: list[int] = []
        odd: dict[int, tuple[int, list[str]]] = {}
        # In a table that is printed in blocks, the last block may be shorter than the others.
        period = period_of(self.header.names)
        block = sum(map(bool, self.header.names[:period]))
        for at, (line, row) in enumerate(self.records()):
            widths.append(len(row))
            ends_block = period and 0 < len(row) < width and len(row) % period in (0, block)
            if ends_block or (len(row) > width and not "".join(row[width:]).strip()):
                widths[-1] = width
            elif len(row) != width and (not is_data(row) or NO_DATA.match(row[0].strip())):
                widths[-1] = 0
            elif len(row) != width and len(odd) < 1000:
                odd[at] = (line, row)
        return np.array(widths), odd

    def check_widths(self, rows: int, last_used: int) -> None:
        """Refuse rows whose cells may stand under the wrong names, and a last row that is cut short."""
        names = self.header.names
        named = max(i + 1 for i, name in enumerate(names) if name)
        separators = _count(self.data, self.separator) - self.data.count(
            self.separator.encode(), 0, self.start
        )
        width = max((len(row) for row in self.sample), default=len(names))
        has_surplus = any("".join(row[len(names) :]).strip() for row in self.sample)
        if separators == rows * (width - 1) and not has_surplus and self.data.endswith(b"\n"):
            return
        widths, odd = self._uneven(len(names))
        filled = np.flatnonzero(widths)
        if not filled.size:
            return
        usual = int(np.median(widths[filled[:-1]])) if filled.size > 1 else named
        if widths[filled[-1]] < min(usual, named) and (
            not self.data.endswith(b"\n") or widths[filled[:-1]].min(initial=named) >= min(usual, named)
        ):
            raise self.cut_off(filled[-1], widths[filled[-1]], min(usual, named))
        # Some programs leave out a row's empty last fields, or add unnamed ones, as a habit.
        short = np.count_nonzero(widths[filled] <= last_used)
        habit = usual if vendor_of(names) else len(names)
        for line, row in odd.values():
            if len(row) > max(habit, len(names)) or (len(row) <= last_used and short < max(3, rows / 20)):
                raise InputError(
                    f"{self.source}, line {line}: {len(row)} fields, where the header has {named}. "
                    "Correct or delete the line; if commas mark decimals too, save it with semicolons."
                )

    def check_last_cell(self, columns: Sequence[int]) -> None:
        """Refuse a file that is cut just before its last number, and warn of one cut within it."""
        rows = [
            _split(line, self.separator)
            for line in self.data[-4096:].decode(errors="replace").replace("\r", "").split("\n")
        ]
        places = [len(row[-1].partition(self.decimal)[2]) for row in rows[-6:]]
        if len(rows) > 6 and places[-1] < min(places[:-1]):
            if not rows[-1][-1] and len(rows[-1]) - 1 in columns:
                raise InputError(
                    f"{self.source} is cut off: its last line ends before its last number. "
                    "Export it again, or delete that line."
                )
            notices.warning(
                "%s may be cut off: it ends with the short number %r and no line end.",
                self.source,
                rows[-1][-1],
            )

    def check_last_record(self, rows: int) -> None:
        """Refuse a nested table that ends within a record."""
        last = _split(self.data[self.data.rfind(b"\n") + 1 :].decode(errors="replace"), self.separator)
        named = max(i + 1 for i, name in enumerate(self.header.names) if name)
        if self.header.depth < len(last) < named and not "".join(last[: self.header.depth]).strip():
            raise self.cut_off(rows - 1, len(last), named)

    def peek(self, column: int, count: int) -> list[str]:
        lines = (line.decode().rstrip("\r\n") for line in islice(self.stream(), count))
        rows = (_split(line, self.separator) for line in lines)
        return [row[column] if column < len(row) else "" for row in rows]

    def load(self, columns: Sequence[int]) -> dict[int, pd.Series]:
        count = len(self.header.names)
        wanted = list(range(count)) if self.header.depth else sorted(columns)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Mixed cells are read one by one later.
            try:
                frame = pd.read_csv(
                    self.stream(with_lead=True),
                    sep=self.separator,
                    header=0,
                    names=range(count),
                    usecols=wanted,
                    index_col=False,
                    decimal=self.decimal,
                    skip_blank_lines=False,
                    # It only matters before a quote, and halves the speed of pandas.
                    skipinitialspace=self.has_quotes,
                    keep_default_na=False,
                    na_values=BLANKS,
                    **EXACT_NUMBERS,
                )
            except (pd.errors.ParserError, OverflowError) as error:
                if "EOF inside string" in str(error):
                    raise self.open_quote(max(line for line, _ in self.records())) from None
                raise InputError(f"{self.source} is damaged: {str(error).strip()}.") from None
        check_length(self.source, len(frame))
        if self.header.depth:
            self.check_last_record(len(frame))
            frame = flatten(frame, self.header, self.source, count)[list(columns)]
        else:
            self.check_widths(len(frame), max(columns))
            if not self.data.endswith(b"\n") and not period_of(self.header.names):
                self.check_last_cell(columns)
        return dict(frame.items())


def _decimal(data: bytes, start: int, separator: str, sample: Sequence[Sequence[str]]) -> str | None:
    if separator == "," and data.find(b'"', start) < 0:
        return "."
    last = data[max(start, len(data) - 4096) :].decode(errors="replace").replace("\r", "").split("\n")[1:]
    rows = [*sample, *(_split(line, separator) for line in last[-SAMPLE_ROWS:])]
    mark = decimal_mark(cell for row in rows for cell in row)
    if separator == ",":
        return mark
    if mark is None:
        return "," if re.compile(rb"\d,\d").search(data, start) else "."
    return "," if mark == "?" else mark


def _without_padding(source: str, data: bytes, start: int) -> bytes:
    """Return `data` with no padding from `start` on. Refuses a long run of zeros with text after it."""
    if all(data.find(byte, start) < 0 for byte in _PADDING):
        return data
    if (at := data.rstrip(_PADDING + b" \r\n").rfind(bytes(_MIN_HOLE_BYTES), start)) >= 0:
        line = data.count(b"\n", 0, at) + 1
        raise InputError(
            f"{source}, line {line}: rows are overwritten with zero bytes, as after a crash. "
            "Export it again, or delete that line."
        )
    return data[:start] + data[start:].translate(None, _PADDING)


def read_delimited(file: Stored, search: Search) -> Table:
    """Return the table in a text file."""
    source, options = str(file), search.options
    data, encoding = as_utf8(_contents(file), file, options.encoding, may_keep_crlf=True)
    if not re.search(rb"[^\s\0\x1a]", data):
        raise InputError(f"{file} is empty. Export it again.")
    if is_gamry(data):
        data = curves(source, data.replace(b"\r", b""))
    separator, header, lines = _layout(source, data, search)
    form = f"text ({encoding}, {_SEPARATORS.get(separator, repr(separator))}"
    start = sum(map(len, lines[: header.first_data_row]))
    data = _without_padding(source, data, start)
    if separator in _SPACES:
        body = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", data[start:].replace(b"\r", b""))
        data, start, separator = re.sub(_SPACES[separator].encode(), b"\t", body), 0, "\t"
    # pandas is given a header of the right size, so that neither a preamble nor a short row can mislead it.
    lead = lines[header.first_data_row - 1] if start else b""
    if lead.count(separator.encode()) != len(header.names) - 1 or re.search(rb'["\0]|\r.', lead) or not start:
        lead = (separator.join("x" * len(header.names)) + "\n").encode()
        data, start = b"".join((lead, memoryview(data)[start:])), len(lead)
    stream = io.BytesIO(data)
    stream.seek(start)
    sample = [_split(line.decode().rstrip("\r\n"), separator) for line in islice(stream, SAMPLE_ROWS)]
    decimal = options.decimal or _decimal(data, start, separator, sample)
    form += ", decimal commas" if decimal == "," else ""
    form += f", header on line {header.row + 1})" if header.row > 0 else ")"
    mark = "," if decimal == "," != separator else "."
    rows = _Body(source, data, start, start - len(lead), separator, header, mark, sample)
    names = [*header.names, "Step type"] if header.depth else header.names
    units = [*header.units, ""] if header.depth and header.units else header.units
    return Table(
        source, form, names, rows.load, rows.place, units, decimal, peek=None if header.depth else rows.peek
    )
