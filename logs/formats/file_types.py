"""Telling a file's format by its first bytes, and opening it with the reader of that format."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from ...core.errors import InputError
from ...core.file_kinds import refuse_own_file
from ...core.text import opening
from ..detect.columns import Search
from ..tables import Table, check_length
from .can_frames import frame_layout, frame_source
from .can_signals import read_frames
from .cyclers import is_ndax, read_arbin, read_neware
from .delimited import read_delimited
from .hdf5 import open_hdf5
from .json_records import is_json, read_json
from .matlab import read_matlab
from .mdf import open_mdf
from .stored import Stored, undamaged, unpacked
from .workbooks import read_workbook

#: A reader that keeps its file open for `Table.load` is a context.
Reader = Callable[[Stored, Search], Table | AbstractContextManager[Table]]
_GZIP = b"\x1f\x8b"


def _read_parquet(file: Stored, search: Search) -> Table:
    parquet = file.library("pyarrow.parquet", "parquet")
    with parquet.ParquetFile(file.path) as opened:
        names = opened.schema_arrow.names
        # An index of dates that pandas saved has no name of its own.
        labels = [
            "timestamp" if field.name == "__index_level_0__" and "time" in str(field.type) else field.name
            for field in opened.schema_arrow
        ]
        check_length(file, opened.metadata.num_rows)

    def load(columns: Sequence[int]) -> dict[int, pd.Series]:
        with parquet.ParquetFile(file.path) as opened:
            table = opened.read([names[i] for i in columns])
            return {i: table[names[i]].to_pandas() for i in columns}

    return Table(str(file), "a Parquet file", labels, load, decimal=search.options.decimal)


def _read_zip(file: Stored, search: Search) -> Table:
    file.check_zip()
    return (read_neware if is_ndax(file) else read_workbook)(file, search)


_FORMATS: tuple[tuple[tuple[bytes, ...], str, Reader], ...] = (
    ((b"PK\x03\x04",), "a workbook or a Neware file", _read_zip),
    ((b"\xd0\xcf\x11\xe0",), "a workbook", read_workbook),
    ((b"MATLAB 5",), "a MATLAB file", read_matlab),
    ((b"MATLAB 7.3", b"\x89HDF"), "an HDF5 or MATLAB 7.3 file", open_hdf5),
    ((b"PAR1",), "a Parquet file", _read_parquet),
    ((b"MDF     ", b"UnFinMF "), "an MDF file", open_mdf),
    ((b"\0\1\0\0Standard ",), "an Arbin file", read_arbin),
)


def _start(file: Stored) -> bytes:
    if not file.path.is_file():  # A pipe can be read only once.
        return b""
    with file.path.open("rb") as stream:
        return stream.read(32)


def _binary_format(file: Stored) -> tuple[str, Reader] | None:
    """Return the kind of a binary file and its reader, or None for text. Refuses what is not read."""
    start, suffix = _start(file), file.path.suffix.lower()
    if start.startswith(b"BIO-LOGIC") or suffix == ".mpr":
        raise InputError(f"{file} is in BioLogic's own format. Export it as CSV or Excel.")
    if suffix in (".zip", ".tar", ".tgz", ".7z", ".rar") or start.startswith(_GZIP):
        raise InputError(f"{file} is an archive. Unpack it first.")
    if start.startswith(b"NEWARE") and (suffix == ".nda" or b"\0" in start):  # A title may start so too.
        return "a Neware file", read_neware
    if suffix == ".mat" and b"\0" in start[:4]:  # Version 4 has no mark.
        return "a MATLAB file", read_matlab
    return next(((kind, read) for marks, kind, read in _FORMATS if start.startswith(marks)), None)


def _special_text(file: Stored, search: Search) -> tuple[str, Reader] | None:
    if frames := frame_source(file, search):
        return f"a CAN log in {frames[0]}", partial(read_frames, kind=frames[0], source=frames[1])
    return ("JSON", read_json) if is_json(file) else None


def _no_frames(table: Table, search: Search) -> Table:
    if frame_layout(table.names, search):
        raise InputError(f"{table.source} holds raw CAN frames. Save it as CSV, and give --dbc FILE.")
    return table


@contextmanager
def open_table(path: Path, search: Search) -> Iterator[Table]:
    """Yield the table in a file of any format that is read. Refuses the others, with the cure."""
    with opening(path, "file"), ExitStack() as stack:
        file = Stored(path, str(path))
        if _start(file).startswith(_GZIP):
            file = stack.enter_context(unpacked(file))
        if "voltage_v" in search.required:
            refuse_own_file(path, "log")
        if not (found := _binary_format(file) or _special_text(file, search)):
            yield _no_frames(read_delimited(file, search), search)
            return
        kind, read = found
        with undamaged(file, kind):
            opened = read(file, search)
            table = opened if isinstance(opened, Table) else stack.enter_context(opened)

        def load(columns: Sequence[int]) -> dict[int, pd.Series]:
            with undamaged(file, kind):
                return table.load(columns)

        yield _no_frames(replace(table, load=load), search)
