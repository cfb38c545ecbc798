"""Logs in JSON: one object a line, or a list of objects."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ...core.errors import InputError
from ...core.text import as_utf8, unicode_form
from ..detect.columns import Search
from ..tables import Table, check_length
from .stored import Stored

_HEAD_BYTES = 16384
_OBJECT = re.compile(r'\s*\[?\s*\{\s*(?:"|$)')
_COMMENTS = ("#", "//", "```")
_LAYOUTS = "Write one object a line, or a list of objects."


def is_json(file: Stored) -> bool:
    """Whether a text file is JSON, and not a table below a preamble in JSON."""
    if not file.path.is_file():
        return False
    with file.path.open("rb") as stream:
        start = stream.read(_HEAD_BYTES)
    text = start.decode(unicode_form(start) or "utf-8", "replace")
    if "{" not in text:
        return False
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith(_COMMENTS)]
    if not _OBJECT.match("\n".join(lines[:3])):
        return False
    return 2 * sum(bool(re.search(r'[][{}]|":|^\s+[-\d."]', line)) for line in lines) > len(lines)


def _flat(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the plain values in an object, under names such as `pack.cells_1`."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flat(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _flat(item, f"{name}_{number}")
    else:
        yield name, value


def _lines(file: Stored, text: str) -> dict[int, Any]:
    records = {}
    for number, line in enumerate(text.split("\n"), 1):
        if (line := line.strip(" \t\0\x1a\x1e,")) and line not in "[]" and not line.startswith(_COMMENTS):
            try:
                records[number] = json.loads(line)
            except (ValueError, RecursionError):
                raise InputError(
                    f"{file}, line {number}: this is not a whole JSON object, so the file is damaged or cut "
                    "off. Correct or delete the line."
                ) from None
    return records


def _records(file: Stored, whole: Any) -> list[Any]:
    """Return the rows of one document: its longest list of objects, or its lists side by side."""
    if isinstance(whole, list):
        return whole
    lists = {key: item for key, item in whole.items() if isinstance(item, list) and len(item) > 1}
    if not lists:
        raise InputError(f"{file} is JSON with no list of rows in it. {_LAYOUTS}")
    longest = max(lists.values(), key=len)
    if isinstance(longest[0], dict):
        return longest
    columns = {key: item for key, item in lists.items() if len(item) == len(longest)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def read_json(file: Stored, search: Search) -> Table:
    """Return the table in a JSON file, with a column for each key."""
    text = as_utf8(file.path.read_bytes(), file, search.options.encoding)[0].decode()
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError):
        records, word = _lines(file, text), "line"
    else:
        records, word = dict(enumerate(_records(file, whole), 1)), "record"
    check_length(file, len(records))
    frame = pd.DataFrame([dict(_flat(record)) for record in records.values()], index=list(records))

    def load(columns: Sequence[int]) -> dict[int, pd.Series]:
        return {column: frame.iloc[:, column] for column in columns}

    names = list(map(str, frame.columns))
    return Table(str(file), "JSON", names, load, lambda row: f"{word} {row}", decimal=search.options.decimal)
