"""Gamry's .dta files: settings, and among them tables whose rows start with a tab."""

import re

from ...core.errors import InputError

_TABLE = re.compile(rb"(\w+)\tTABLE\b")


def is_gamry(data: bytes) -> bool:
    """Whether a text starts as Gamry's software starts its files."""
    return re.match(rb"(?:EXPLAIN|VFP600)\s*\nTAG\t", data) is not None


def curves(source: str, data: bytes) -> bytes:
    """Return the text with only its measured curves left, as one table. Each row stays on its line.

    The rest before a test, which has no column for the current, is left out.
    """
    lines = data.split(b"\n")
    kept, names, table, row = [b""] * len(lines), None, None, 0
    for at, line in enumerate(lines):
        if not line.startswith(b"\t"):
            found = _TABLE.match(line)
            table, row = found[1] if found and found[1] != b"OCVCURVE" else None, 0
        elif table:
            row += 1
            if names is None:
                names, first_table = line, table
            elif row == 1 and line != names:
                table = None
            if table and (row > 2 or table == first_table):  # Names and units stand once.
                kept[at] = line[1:]
    if names is None:
        raise InputError(f"{source} holds no curve of current and voltage. It may be cut off.")
    return b"\n".join(kept).rstrip(b"\n") + (b"" if kept[-1] else b"\n")
