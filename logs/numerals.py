"""From the cells of a column to numbers."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.documents import Floats
from ..core.errors import InputError
from ..core.progress import muted, notices
from .tables import ColumnError, Table

#: Far past any measurement, and still safe to square.
MAX_MAGNITUDE = 1e30
#: Cells that hold no value, as they are usually spelt. `is_missing` also knows them in any case.
BLANKS = (
    *("", "nan", "NaN", "NAN", "NA", "null", "NULL", "None", "none", "NaT"),
    *("-", "--", "---", "–", "—", "n/a", "N/A", "#N/A", "n.a.", "#NV", "-nan", "∞", "-∞"),
)
_MISSING = frozenset(map(str.lower, BLANKS))
#: No time is written with more characters.
_MAX_CHARACTERS = 64
_FLAGS = (
    dict.fromkeys(("1", "1.0", "true", "yes", "wahr", "vrai"), 1.0)
    | dict.fromkeys(("0", "0.0", "false", "no", "falsch", "faux"), 0.0)
    | dict.fromkeys(_MISSING, math.nan)
)
_POINT_DECIMAL = re.compile(r"[-+−]?(?:\d*|\d{1,3}(?:[, ']\d{3})+)\.\d+(?:[eE][-+]?\d+)?")
_COMMA_DECIMAL = re.compile(r"[-+−]?(?:\d*|\d{1,3}(?:[. ']\d{3})+),\d+(?:[eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}


def tidy(cell: str) -> str:
    """Return a cell's text without padding, typographic forms or a spreadsheet's ="..." guard."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    cell = cell.strip()
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') else cell


def is_missing(text: str) -> bool:
    """Whether a tidied cell says that it has no value."""
    return text.lower() in _MISSING


def _text_bytes(cells: pd.Series) -> tuple[NDArray[np.uint8], NDArray[np.integer], NDArray[np.integer]]:
    """Return the bytes of a column's tidied text, and where each cell starts and how long it is."""
    if getattr(cells.dtype, "storage", "") == "pyarrow":  # It holds them so already.
        chunks = cells.array.__arrow_array__().cast("large_string")
        chunks = chunks.fill_null("") if chunks.null_count else chunks
        held = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
        _, offsets, text = held.buffers()
        edges = np.frombuffer(offsets, np.int64)[held.offset : held.offset + len(held) + 1]
        data = np.frombuffer(text or b"", np.uint8)
        if data.max(initial=0) < 128 and not (data == ord("=")).any():
            return data, edges[:-1], np.diff(edges)
    texts = cells.to_numpy(dtype=object, na_value="")
    try:
        joined = "\n".join(texts)
    except TypeError:
        joined = "="
    if not joined.isascii() or "=" in joined or joined.count("\n") >= len(texts):
        joined = "\n".join(" ".join(tidy(str(text)).split()) for text in texts)
    data = np.frombuffer(joined.encode(errors="replace") + b"\n", np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    starts = np.r_[0, ends[:-1] + 1]
    return data, starts, ends - starts


def starts_with_digit(cells: pd.Series) -> NDArray[np.bool_]:
    """Return which cells of a column of text start with a digit."""
    data, starts, lengths = _text_bytes(cells)
    return (
        (lengths > 0) & (data.take(starts, mode="clip") - np.uint8(ord("0")) < 10)
        if data.size
        else lengths > 0
    )


def characters(cells: pd.Series) -> NDArray[np.uint8]:
    """Return a column's tidied text as a row of UTF-8 bytes for each cell, padded to a multiple of 8."""
    data, starts, lengths = _text_bytes(cells)
    longest = min(int(lengths.max()), _MAX_CHARACTERS)
    width = max(-(-longest // 8) * 8, 8)
    padded = np.concatenate([data, np.zeros(width, np.uint8)])
    # Whole cells are fetched as single items, which is several times as fast as rows of bytes.
    cell_at = np.ndarray(len(data) + 1, f"V{width}", padded, strides=(1,))
    block = cell_at[starts].view(np.uint8).reshape(-1, width)
    masks = np.tril(np.full((width + 1, width), 255, np.uint8), -1).view(np.uint64)
    words = block.view(np.uint64)
    words &= masks.take(np.minimum(lengths, width), axis=0)
    return block


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """Return the decimal mark of most cells: "?" if each comma could part thousands, None if no mark."""
    sure, unsure = {".": 0, ",": 0}, {".": 0, ",": 0}
    for text in (tidy(cell) for cell in cells if isinstance(cell, str)):
        mark = "." if _POINT_DECIMAL.fullmatch(text) else "," if _COMMA_DECIMAL.fullmatch(text) else None
        if mark:
            (unsure if _EITHER.fullmatch(text) else sure)[mark] += 1
    if any(sure.values()):
        return max(sure, key=sure.__getitem__)
    return "?" if unsure[","] else "." if unsure["."] else None


def refuse_cell(table: Table, column: int, cells: pd.Series, at: int, fault: str, cure: str) -> ColumnError:
    """Return the error for the cell at position `at`."""
    cause = f"{str(cells.iloc[at]).strip()!r:.60} in the column {table.names[column]!r} {fault}"
    return ColumnError(table.source, cause, cure, table.place(cells.index[at]))


def _parse(table: Table, column: int, cells: pd.Series, optional: str | None) -> Floats:
    objects = cells.to_numpy(dtype=object, na_value=math.nan)
    mark = table.decimal or decimal_mark(objects[:: 1 + len(objects) // 2000]) or "."
    if mark == "?":
        for at, cell in enumerate(objects):
            if isinstance(cell, str) and "," in cell:
                fault = "is ambiguous: the comma may mark decimals or thousands"
                raise refuse_cell(table, column, cells, at, fault, "Give --decimal , or --decimal .")
        mark = "."
    other = "," if mark == "." else "."
    values = np.empty(len(objects))
    grouped = None
    for at, cell in enumerate(objects):
        try:
            if isinstance(cell, bool | np.bool_):
                raise ValueError
            if not isinstance(cell, str):
                values[at] = cell
                continue
            text = tidy(cell)
            if is_missing(text):
                text = "nan"
            elif (other in text or " " in text or "'" in text) and _GROUPED[mark].fullmatch(text):
                grouped = text
                text = re.sub(f"[{other} ']", "", text)
            elif other in text or "_" in text:
                raise ValueError
            values[at] = float(text.replace(",", "."))
        except (ValueError, TypeError):
            fault, cure = "is not a number", "Correct or delete it"
            if decimal_mark([cell]) not in (None, mark):
                fault, cure = f"{fault} with the decimal mark {mark!r}", "Correct it, or give --decimal"
            cure += f", or leave the column out with --column {optional}=none." if optional else "."
            raise refuse_cell(table, column, cells, at, fault, cure) from None
    if grouped:
        notices.warning(
            "%s: took %r in %r to have its thousands marked. If not, correct it or give --decimal.",
            *(table.source, grouped, table.names[column]),
        )
    return values


def flags(table: Table, column: int, cells: pd.Series) -> Floats:
    """Return a column of true and false as 1 and 0, NaN where it is blank. Refuses any other value."""
    codes, kinds = pd.factorize(cells)
    words = [tidy(str(kind)).lower().replace(",", ".") for kind in kinds]
    for code, word in enumerate(words):
        if word not in _FLAGS:
            at = int((codes == code).argmax())
            raise refuse_cell(table, column, cells, at, "is neither true nor false", "Write 1 or 0.")
    return np.array([*(_FLAGS[word] for word in words), math.nan])[codes]


def numbers(table: Table, column: int, cells: pd.Series, optional: str | None = None) -> Floats:
    """Return a column's numbers, NaN where it is blank. Refuses text and infinity, with their place.

    `optional` is the word for the signal, if the user could do without it.
    """
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiu":
        values = cells.to_numpy(dtype=np.float64)
    elif cells.dtype.kind in "fiu":
        values = cells.to_numpy(dtype=np.float64, na_value=math.nan)
    else:
        values = _parse(table, column, cells, optional)
    if values.size and (np.fmax.reduce(values) > MAX_MAGNITUDE or np.fmin.reduce(values) < -MAX_MAGNITUDE):
        at = int((np.abs(values) > MAX_MAGNITUDE).argmax())
        raise refuse_cell(table, column, cells, at, "is not a finite measurement", "Correct or delete it.")
    return values


def numbers_or_blanks(table: Table, column: int, cells: pd.Series) -> Floats:
    """Return a column that only serves as a check, with NaN for each cell that `numbers` would refuse."""
    with muted():
        try:
            return numbers(table, column, cells)
        except InputError:
            texts = cells.astype(str).str.replace(",", "." if table.decimal == "," else "")
    values = pd.to_numeric(texts, errors="coerce").to_numpy(np.float64, na_value=math.nan)
    return np.where(np.abs(values) <= MAX_MAGNITUDE, values, math.nan)
