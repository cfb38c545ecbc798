"""Tables in files of named variables, as MATLAB and HDF5 keep them: vectors of one length, side by side."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ...core.errors import InputError, unknown
from ..detect.columns import Search, listing
from ..tables import Table, check_length
from .channels import Channel, channel_table
from .stored import Stored

MAX_MATRIX_COLUMNS = 100


@dataclass(frozen=True)
class Vector:
    """A variable that may be a column. Its values are read only if it is."""

    length: int
    values: Callable[[], Any]
    unit: str = ""


Group = tuple[str, dict[str, Vector]]


def _vectors(name: str, value: Any) -> Iterator[tuple[str, Vector]]:
    if isinstance(value, Vector):
        yield name, value
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiuUO" or value.size < 2:
        return
    if value.ndim == 1 and (value.dtype.kind != "O" or isinstance(value[0], str)):
        yield name, Vector(len(value), partial(np.asarray, value))
    elif value.ndim == 2 and value.dtype.kind in "fiu" and min(value.shape) <= MAX_MATRIX_COLUMNS:
        for number, column in enumerate(value if value.shape[0] < value.shape[1] else value.T, 1):
            yield from _vectors(f"{name}:{number}", column)


def _fields(value: Any) -> Any:
    """Return a struct as a dict, and anything else as it is."""
    return {key: getattr(value, key) for key in value._fieldnames} if hasattr(value, "_fieldnames") else value


def _read(time: Vector, vector: Vector) -> tuple[Floats, np.ndarray]:
    return np.asarray(time.values(), dtype=np.float64), np.asarray(vector.values())


def _logged(where: str, value: Any, tout: Vector | None) -> Iterator[Channel]:
    """Yield the signals in Simulink's "Structure With Time". A plain "Structure" has the times `tout`."""
    if not isinstance(value := _fields(value), dict):
        return
    if "signals" not in value:
        tout = dict(_vectors("", value.get("tout"))).get("", tout)
        for name, item in value.items():
            yield from _logged(f"{where}.{name}".lstrip("."), item, tout)
        return
    time, signals = dict(_vectors("", value.get("time"))).get("", tout), value["signals"]
    signals = list(np.ravel(signals)) if isinstance(signals, list | np.ndarray) else [signals]
    for number, signal in enumerate(map(_fields, signals), 1):
        if time and isinstance(signal, dict):
            words = (signal.get(key) for key in ("label", "title"))
            name = next((word.strip("<>") for word in words if isinstance(word, str) and word), "")
            name = name or (f"{where}:{number}" if len(signals) > 1 else where)
            values = signal.get("values")
            parts = enumerate(values.values(), 1) if isinstance(values, dict) else ()
            for column, vector in [*_vectors(name, values), *((f"{name}:{k}", v) for k, v in parts)]:
                if vector.length == time.length:
                    yield Channel(column, vector.unit, partial(_read, time, vector))


def _groups(where: str, value: Any) -> Iterator[Group]:
    """Yield each set of vectors of one length, with the MATLAB expression of the struct that holds it."""
    if isinstance(value := _fields(value), dict):
        by_length: dict[int, dict[str, Vector]] = defaultdict(dict)
        for name, item in value.items():
            if not name.startswith("__"):
                for column, vector in _vectors(name, item):
                    by_length[vector.length][column] = vector
                yield from _groups(f"{where}.{name}".lstrip("."), item)
        yield from ((where, columns) for columns in by_length.values())
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O"):
        items = list(value) if isinstance(value, list) else list(value.ravel())
        if len(items) > 1 and all(isinstance(i, dict) and all(map(np.isscalar, i.values())) for i in items):
            records = pd.DataFrame(items)  # A struct array with one sample in each element.
            yield where, {name: Vector(len(records), records[name].to_numpy) for name in records}
        elif items and not isinstance(items[0], str):
            for number, item in enumerate(items, 1):
                yield from _groups(f"{where}({number})", item)


def _across_structs(groups: Sequence[Group]) -> list[Group]:
    """Return the vectors of each length under their whole names, as when each signal has its own struct."""
    by_length: dict[int, dict[str, Vector]] = defaultdict(dict)
    for where, columns in groups:
        for name, vector in columns.items():
            by_length[vector.length][f"{where}.{name}".lstrip(".")] = vector
    return [("", columns) for columns in by_length.values()]


def table_among(variables: dict[str, Any], file: Stored, kind: str, search: Search) -> Table:
    """Return the table among nested `variables`. Refuses several, unless the options choose one."""

    def score(group: Group) -> int:
        return search.score(list(group[1]), [vector.unit for vector in group[1].values()])

    if not (groups := list(_groups("", variables))):
        raise InputError(
            f"{file} holds no plain vectors. Only MATLAB reads its tables and timeseries: "
            "save table2struct(T, 'ToScalar', true), or use writetable."
        )
    if (chosen := search.options.sheet) is not None:
        names, start = [where for where, _ in groups], chosen.strip("/").replace("/", ".").lower()
        groups = [group for group in groups if f"{group[0]}.".lower().startswith(f"{start}.")]
        if not groups:
            raise InputError(f"{file}: {unknown('variable', chosen, names[:30])}")
    logged = [] if chosen else list(_logged("", variables, None))
    if logged:
        table = channel_table(str(file), f"{kind} from Simulink", logged)
        if search.score(table.names, table.units) >= max(map(score, groups)):
            return table
    if max(map(score, groups)) < len(search.required):
        groups += [group for group in _across_structs(groups) if score(group) == len(search.required)][:1]
    scores = list(map(score, groups))
    top = max(scores)
    best = [group for group, its_score in zip(groups, scores, strict=True) if its_score == top]
    if len(best) > 1 and top == len(search.required):
        names = [where for where, _ in best]
        raise InputError(f"{file} holds {len(best)} logs, such as {listing(names[:6])}. Choose with --sheet.")
    where, columns = max(best, key=lambda group: len(group[1]))
    vectors = list(columns.values())
    check_length(file, vectors[0].length)
    return Table(
        str(file),
        f"{kind} (variable {where})" if where else kind,
        list(columns),
        lambda wanted: {i: pd.Series(vectors[i].values()) for i in wanted},
        units=[vector.unit for vector in vectors],
    )
