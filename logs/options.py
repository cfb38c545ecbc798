"""What a user can tell the reader, in place of each of its guesses."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from pydantic import Field

from ..core.documents import Document
from ..core.errors import InputError


class ReadOptions(Document):
    """Overrides for reading a file. What is left as None, or empty, is worked out from the file."""

    encoding: str | None = None
    separator: str | None = Field(None, min_length=1)
    decimal: Literal[".", ","] | None = None
    #: The line, or the row of a sheet, that names the columns, counted from 1; 0 if none does.
    header_row: int | None = Field(None, ge=0, le=1_000_000)
    sheet: str | None = None
    #: From a signal, such as "current", to the file's column; "none" leaves the signal out.
    columns: dict[str, str] = Field(default_factory=dict)
    #: From a signal to the unit that the file has it in, such as "mA".
    units: dict[str, str] = Field(default_factory=dict)
    #: The sign of the current in the file during discharge.
    discharge: Literal["positive", "negative"] | None = None
    #: Whether 01/02/2024 is the first of February.
    day_first: bool | None = None
    #: The file that describes the signals in raw CAN frames.
    dbc: Path | None = None


def parse_pairs(flag: str, example: str, words: Iterable[str] | None) -> dict[str, str]:
    """Return the names and values of a repeatable NAME=VALUE flag. Refuses two values for one name."""
    pairs: dict[str, str] = {}
    for word in words or ():
        name, _, value = (part.strip() for part in word.partition("="))
        if not name or not value:
            raise InputError(f"{flag} {word}: give a name and a value, as in {flag} {example}.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{flag} is given twice for {name}. Keep one.")
    return pairs
