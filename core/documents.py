"""JSON and TOML files checked against a schema, with every problem reported at once."""

import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, ValidationError

from .errors import InputError, suggest
from .file_kinds import json_kinds, refuse_own_file, toml_kinds
from .output import StrPath
from .text import read_text

Floats = NDArray[np.float64]
_MAX_PROBLEMS = 30


class Document(BaseModel):
    """An immutable record that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __eq__(self, other: object) -> bool:
        # Pydantic's own comparison cannot handle array fields.
        return type(other) is type(self) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())


D = TypeVar("D", bound=BaseModel)


def _frozen_array(value: Any) -> Floats:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("its rows differ in length") from None
    if array.dtype.kind not in "fiu" or array.ndim == 0:
        raise ValueError("must be a list of numbers")
    if not np.isfinite(array).all():
        raise ValueError("holds NaN or infinity")
    array = np.array(array, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


#: A field that is a finite, read-only array in Python and nested lists in a file.
Array = Annotated[
    Floats,
    PlainValidator(_frozen_array, json_schema_input_type=list[Any]),
    PlainSerializer(lambda array: array.tolist()),
]


def require_shape(name: str, array: Floats, *shape: int) -> None:
    """For a document's validator: refuse an array that is empty or not of `shape`."""
    if array.shape != shape or not array.size:
        raise ValueError(f"{name} has the shape {array.shape}, where {shape} is needed")


def _schemas_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _schemas_in(argument)


def _keys_at(schema: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in schema.model_fields:
            schema = next(_schemas_in(schema.model_fields[part].annotation), schema)
    return list(schema.model_fields)


def problems(schema: type[BaseModel], error: ValidationError) -> list[str]:
    """Return one line for each problem in `error`, starting with its key."""
    lines = []
    for problem in error.errors():
        location, value = problem["loc"], problem["input"]
        if problem["type"] == "extra_forbidden":
            text = f"unknown key. {suggest(str(location[-1]), _keys_at(schema, location[:-1]))}"
        elif problem["type"] == "missing":
            text = "is missing."
        elif problem["type"] == "value_error":
            text = problem["msg"].removeprefix("Value error, ")
        else:
            found = f", not {value!r:.60}" if isinstance(value, str | int | float) else ""
            text = f"{problem['msg'].removeprefix('Input ')}{found}."
        lines.append(f"{'.'.join(map(str, location))}: {text}" if location else text)
    return lines


class RefusalError(InputError):
    """Input with one or more `problems`, which were found in `source`. `refusal` makes its message."""

    source = ""
    problems: tuple[str, ...] = ()


def refusal(source: object, lines: Sequence[str]) -> RefusalError:
    """Return one error that lists the problems found in `source`."""
    head = lines[0] if len(lines) == 1 else "\n  ".join([f"{len(lines)} problems", *lines[:_MAX_PROBLEMS]])
    error = RefusalError(f"{source}: {head}")
    error.source, error.problems = str(source), tuple(lines)
    return error


def validate(schema: type[D], data: Mapping[str, Any], source: object) -> D:
    """Return `data` as a `schema`, or refuse it with every problem, under the name `source`."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        raise refusal(source, problems(schema, error)) from None


@contextmanager
def _naming_own_files(path: StrPath, kind: str) -> Iterator[None]:
    """If the enclosed reading fails on one of our own files of another kind, say that instead."""
    try:
        yield
    except InputError:
        refuse_own_file(path, kind)
        raise


def read_json(path: StrPath, kind: str, limit_bytes: int) -> dict[str, Any]:
    """Return the object in a JSON file. Refuses our files that are not of `kind`, such as "model file"."""
    with _naming_own_files(path, kind):
        text = read_text(path, kind, limit_bytes)
        try:
            data = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{Path(path)} is damaged or is not a {kind}: {error}.") from None
    if not isinstance(data, dict):
        raise InputError(f"{Path(path)} is not a {kind}: it holds no JSON object.")
    refuse_own_file(path, kind, json_kinds(data))
    return data


def read_toml(path: StrPath, kind: str, limit_bytes: int) -> dict[str, Any]:
    """Return the table in a TOML file. Refuses our files that are not of `kind`, unless that is "file"."""
    with _naming_own_files(path, kind):
        text = read_text(path, kind, limit_bytes)
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            message = f"{Path(path)} is not a valid {kind} (TOML): {error}."
            if "\xa0" in text:
                message += " It has a no-break space, as text from a web page may. Use plain spaces."
            raise InputError(message) from None
    if kind != "file":
        refuse_own_file(path, kind, toml_kinds(data))
    return data
