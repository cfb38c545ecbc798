"""HDF5 files as nested variables: plain datasets, tables of pandas or PyTables, and MATLAB's -v7.3."""

import pickletools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ...core.errors import InputError
from ..detect.columns import Search
from ..tables import Table
from .stored import Stored
from .variables import MAX_MATRIX_COLUMNS, Vector, table_among

_MAX_DEPTH, _MAX_NODES = 12, 200_000
_UNIT_KEYS = ("units", "unit", "Units", "Unit")
#: The attributes of packed numbers. The second pair counts only for integers.
_PACKINGS = (("scale_factor", "add_offset"), ("scale", "offset"))
_NAME_KEYS = ("columns", "column_names", "names", "labels", "header", "channels")


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _attribute(node: Any, keys: tuple[str, ...], count: int) -> list[str] | None:
    """Return the `count` texts of the first of the attributes `keys` that has so many."""
    for key in filter(node.attrs.__contains__, keys):
        texts = [_text(item) for item in np.ravel(node.attrs[key])]
        texts = [text.strip() for text in texts[0].split(",")] if len(texts) == 1 < count else texts
        if len(texts) == count:
            return texts
    return None


def _unpacked(values: Any, attributes: Any, at: Any) -> Any:
    """Return numbers with their scale and offset applied and their fill values blank, as in NetCDF."""
    stored = values
    for key in filter(attributes.__contains__, ("_FillValue", "missing_value")):
        values = np.where(np.isin(stored, attributes[key]), np.nan, values)
    for scale, offset in _PACKINGS[: 2 if stored.dtype.kind in "iu" else 1]:
        if scale in attributes or "add_offset" in attributes:
            given = [np.ravel(attributes.get(key, usual)) for key, usual in ((scale, 1), (offset, 0))]
            # A matrix may have a number for each of its columns.
            column = next((i for i in at if isinstance(i, int)), 0) if isinstance(at, tuple) else 0
            factor, shift = (float(numbers[column if numbers.size > 1 else 0]) for numbers in given)
            return values.astype(np.float64) * factor + shift
    return values


def _values(dataset: Any, field: str | None = None, at: Any = ..., kind: str = "") -> Any:
    """Return a dataset, or a `field` of it, `at` some index. `kind` is pandas' word for a type of time."""
    values = np.ravel((dataset[field] if field else dataset)[at])
    if values.dtype.kind in "SO":
        return np.array([_text(value) for value in values], dtype=object)
    values = values.astype(values.dtype.newbyteorder("="))
    if not field and values.dtype.kind in "fiu" and not kind:
        return _unpacked(values, dataset.attrs, at)
    if kind.startswith(("datetime64", "timedelta64")):
        return values.view(kind.partition(",")[0].rstrip("]") + "]" if "[" in kind else f"{kind}[ns]")
    return values


def _kind(node: Any, key: str) -> str:
    return _text(node.attrs.get(key, ""))


def _records(dataset: Any) -> dict[str, Vector]:
    """Return the fields of a table. One of pandas has blocks of columns, whose names are pickled."""
    fields = dataset.dtype.names
    units = _attribute(dataset, _UNIT_KEYS, len(fields)) or [""] * len(fields)
    columns = {}
    for field, unit in zip(fields, units, strict=True):
        kind = _kind(dataset, "index_kind" if field == "index" else f"{field}_dtype")
        if not dataset.dtype[field].shape:
            name = "timestamp" if field == "index" and "time" in kind else field
            columns[name] = Vector(len(dataset), partial(_values, dataset, field, ..., kind), unit)
        elif f"{field}_kind" in dataset.attrs:
            # The pickle is only taken apart, never run.
            steps = pickletools.genops(bytes(dataset.attrs[f"{field}_kind"]))
            for at, name in enumerate(arg for _, arg, _ in steps if isinstance(arg, str)):
                columns[name] = Vector(len(dataset), partial(_values, dataset, field, np.s_[:, at], kind))
    return columns


def _frame(group: Any) -> dict[str, Vector]:
    """Return the columns of a DataFrame in pandas' fixed format."""
    index, kind = group["axis1"], _kind(group["axis1"], "kind")
    name = _kind(index, "name").removeprefix("N.") or ("timestamp" if "time" in kind else "index")
    columns = {name: Vector(len(index), partial(_values, index, None, ..., kind))}
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        if values.ndim == 2:  # A block of text is one pickle, which is passed over.
            for at, item in enumerate(group[f"block{block}_items"][()]):
                load = partial(_values, values, None, np.s_[:, at], _kind(values, "value_type"))
                columns[_text(item)] = Vector(len(index), load)
    return columns


def _matrix(dataset: Any, name: str) -> dict[str, Vector]:
    length, count = max(dataset.shape), min(dataset.shape)
    names = _attribute(dataset, _NAME_KEYS, count) or [f"{name}:{at + 1}" for at in range(count)]
    units = _attribute(dataset, _UNIT_KEYS, count) or [""] * count
    parts = [np.s_[:, at] if dataset.shape[0] == length else np.s_[at, :] for at in range(count)]
    return {
        name: Vector(length, partial(_values, dataset, None, part), unit)
        for name, part, unit in zip(names, parts, units, strict=True)
    }


class _Walk:
    """Turns a file's nodes into dicts, lists and vectors, as SciPy gives those of an older MATLAB file."""

    def __init__(self, h5py: Any, root: Any, file: Stored) -> None:
        self.h5py, self.root, self.file, self.nodes = h5py, root, file, 0

    def is_references(self, node: Any) -> bool:
        return isinstance(node, self.h5py.Dataset) and self.h5py.check_ref_dtype(node.dtype) is not None

    def referred(self, dataset: Any, depth: int) -> list[Any]:
        self.count(dataset.size)
        return [self.value(self.root[ref], "", depth + 1) for ref in np.ravel(dataset[()]) if ref]

    def count(self, nodes: int) -> None:
        self.nodes += nodes
        if self.nodes > _MAX_NODES:
            raise InputError(f"{self.file} holds more than {_MAX_NODES:,} variables. Save one log by itself.")

    def group(self, group: Any, depth: int) -> Any:
        if _kind(group, "pandas_type") == "frame":
            return _frame(group)
        # Links to other files, and MATLAB's own store of what cells refer to, are not followed.
        members = {
            name: group[name]
            for name in group
            if not name.startswith(("#", "_i_"))
            and isinstance(group.get(name, getlink=True), self.h5py.HardLink)
        }
        self.count(len(members))
        if members and all(self.is_references(m) and "MATLAB_class" not in m.attrs for m in members.values()):
            fields = [self.referred(member, depth) for member in members.values()]  # A struct array.
            return [dict(zip(members, element, strict=True)) for element in zip(*fields, strict=True)]
        return {name: self.value(member, name, depth + 1) for name, member in members.items()}

    def value(self, node: Any, name: str, depth: int = 0) -> Any:
        if depth > _MAX_DEPTH:
            return None
        if isinstance(node, self.h5py.Group):
            return self.group(node, depth)
        if not isinstance(node, self.h5py.Dataset) or not node.size or node.external or node.is_virtual:
            return None
        if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return None
        if self.is_references(node):
            items = self.referred(node, depth)
            is_text = all(isinstance(item, str) for item in items)
            return np.array(items, dtype=object) if is_text else items
        if _kind(node, "MATLAB_class") == "char":
            return "".join(map(chr, np.ravel(node[()]))) if node.size < 1000 else None
        if node.dtype.names:
            return _records(node) if node.ndim == 1 and len(node) > 1 else None
        if node.size == 1:
            return _values(node)[0]
        if node.size == max(node.shape) and node.dtype.kind in "fiuSO":
            unit = _attribute(node, _UNIT_KEYS, 1) or [""]
            return Vector(node.size, partial(_values, node), unit[0].partition(" since ")[0])
        if node.ndim == 2 and node.dtype.kind in "fiu" and min(node.shape) <= MAX_MATRIX_COLUMNS:
            return _matrix(node, name)
        return None


@contextmanager
def open_hdf5(file: Stored, search: Search) -> Iterator[Table]:
    """Yield the table in an HDF5 file. Refuses a file with several, unless the options choose one."""
    h5py = file.library("h5py", "cyclers")
    with file.path.open("rb") as stream:
        kind = "a MATLAB 7.3 file" if stream.read(6) == b"MATLAB" else "an HDF5 file"
        with h5py.File(stream, "r") as root:
            yield table_among(_Walk(h5py, root, file).value(root, ""), file, kind, search)
