"""A fitted estimator with all that is needed to use it, and its file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, field_validator

from ..core.documents import Document, problems, read_json, refusal, validate
from ..core.errors import InputError, suggest
from ..core.output import StrPath, write_text
from .interface import SIGNALS, Estimator
from .registry import ESTIMATORS, estimator_class
from .sketch import Sketch

#: Format 2 added the sketch of each training log, and changed the parameters of `fusion`.
#: Format 3 added to those.
FORMAT_VERSION = 3
MAX_CELLS = 1_000_000
_LIMIT_BYTES = 100_000_000
_RANGE_MARGIN = 0.05
_TEMPERATURE_MARGIN_C = 3.0


class Source(Document):
    """One log that a model was trained on. `fingerprint` recognises an exact copy, `sketch` a changed one."""

    name: str
    rows: int
    fingerprint: str
    sketch: Sketch | None = None


class HeldBack(Document):
    """The error on whole runs, of a fit with the same options that did not see them."""

    runs: tuple[str, ...]
    rmse: float
    max_error: float


class HeldBackVoltage(Document):
    """Where logs had no labels: the error in V of one cell's voltage, on runs that a fit did not see."""

    runs: tuple[str, ...]
    rmse_v: float


class Provenance(Document):
    """Where a model came from."""

    data: tuple[Source, ...] = ()
    seed: int = 0
    options: dict[str, Any] = Field(default_factory=dict)
    held_back: HeldBack | None = None
    #: Sentences on what the logs cover, what they leave out, and which test would help most.
    coverage: tuple[str, ...] = ()
    socfmu_version: str = ""
    #: Sentences on where the labels came from, if they are not the logs' own.
    origin: str = ""
    held_back_voltage: HeldBackVoltage | None = None
    #: The hours of measured logs in each tenth of SOC, by their temperature to the nearest 5 °C.
    hours: dict[int, Annotated[tuple[float, ...], Field(min_length=10, max_length=10)]] = Field(
        default_factory=dict
    )


class Header(Document):
    """All of a model but the estimator's own parameters."""

    estimator: str
    capacity_ah: Annotated[float, Field(ge=1e-9, le=1e9)]
    sample_time_s: Annotated[float, Field(ge=1e-3, le=3600)]
    cells_series: Annotated[int, Field(ge=1, le=MAX_CELLS)]
    cells_parallel: Annotated[int, Field(ge=1, le=MAX_CELLS)]
    ranges: dict[str, tuple[float, float]]
    provenance: Provenance

    @field_validator("ranges")
    @classmethod
    def _check_ranges(cls, ranges: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        for signal, (low, high) in ranges.items():
            if signal not in SIGNALS:
                raise ValueError(f"unknown signal {signal!r}. {suggest(signal, SIGNALS)}")
            if low > high:
                raise ValueError(f"{signal} runs from {low:g} down to {high:g}.")
        if ranges.get("voltage_v", (0.0, 0.0))[1] <= 0.0:
            raise ValueError("a range of positive voltage_v is needed.")
        return ranges


class _ModelFile(Header):
    format_version: Literal[1, 2, 3]
    parameters: dict[str, Any]


@dataclass(frozen=True)
class Model:
    """An estimator's `parameters`, and the cell, clock and signals that they were fitted for.

    Attributes:
        parameters: The fitted estimator.
        capacity_ah: The capacity of one cell, in Ah.
        estimator: Its name in `ESTIMATORS`, or "custom".
        sample_time_s: Its period, in s.
        cells_series: The cells in series of the battery that it was trained on.
        cells_parallel: The cells in parallel.
        ranges: The lowest and highest value of each signal in training, for one cell.
        provenance: The logs, seed and options, the held-back error, and what the logs cover.

    Raises:
        InputError: A value is impossible.
    """

    parameters: Estimator
    capacity_ah: float
    estimator: str = "custom"
    sample_time_s: float = 1.0
    cells_series: int = 1
    cells_parallel: int = 1
    ranges: dict[str, tuple[float, float]] = field(default_factory=lambda: {"voltage_v": (2.5, 4.2)})
    provenance: Provenance = field(default_factory=Provenance)

    def __post_init__(self) -> None:
        _header(self)


def _header(model: Model) -> Header:
    return validate(Header, {name: getattr(model, name) for name in Header.model_fields}, "The model")


def header_of(model: Model | Mapping[str, Any]) -> Header:
    """Return the header of `model`, which is a model or its header as `header_to_json` wrote it.

    Raises:
        ValidationError: The stored header is damaged.
    """
    if isinstance(model, Model):
        return _header(model)
    return Header.model_validate({name: model.get(name) for name in Header.model_fields})


def accepted_range(model: Model, signal: str) -> tuple[float, float]:
    """Return the training range of one cell's `signal`, with the margin that raises no flag."""
    if signal not in model.ranges:
        return -1e30, 1e30
    low, high = model.ranges[signal]
    least = {"temperature_c": _TEMPERATURE_MARGIN_C, "current_a": 0.1 * model.capacity_ah}.get(signal, 0.0)
    margin = max(_RANGE_MARGIN * (high - low), least)
    return low - margin, high + margin


def plausible_voltage(model: Model) -> tuple[float, float]:
    """Return the band outside which a cell voltage is taken for an unset or broken input."""
    low, high = model.ranges["voltage_v"]
    return max(0.5 * low, 0.1 * high), 1.5 * high


def header_to_json(model: Model) -> str:
    """Return all of the model's file but the estimator's parameters."""
    return json.dumps({"format_version": FORMAT_VERSION, **_header(model).model_dump(mode="json")}, indent=2)


def model_to_json(model: Model) -> str:
    """Return the text of the model's file: an indented header, then a line for each parameter."""
    parameters = ",\n".join(
        f"    {json.dumps(name)}: {json.dumps(value)}"
        for name, value in model.parameters.model_dump(mode="json").items()
    )
    return f'{header_to_json(model)[:-2]},\n  "parameters": {{\n{parameters}\n  }}\n}}\n'


def model_from_data(data: dict[str, Any], source: object, kind: type[Estimator] | None = None) -> Model:
    """Return the model that a file's `data` describes. `kind` is the class of a user's own estimator."""
    version = data.get("format_version")
    if version is None or "estimator" not in data:
        raise InputError(f"{source} is not a model file: it lacks format_version or estimator.")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format_version {version}, and this socfmu reads up to {FORMAT_VERSION}. "
            "Upgrade socfmu."
        )
    file = validate(_ModelFile, data, source)
    if kind is None and file.estimator not in ESTIMATORS:
        raise refusal(
            source, [f"unknown estimator {file.estimator!r}. {suggest(file.estimator, ESTIMATORS)}"]
        )
    kind = kind or estimator_class(file.estimator)
    try:
        stored = file.parameters if file.format_version == FORMAT_VERSION else _upgraded(kind, data, source)
        parameters = kind.model_validate(stored)
    except ValidationError as error:
        raise refusal(f"{source} is damaged: parameters", problems(kind, error)) from None
    return Model(parameters, **{name: getattr(file, name) for name in Header.model_fields})


def _upgraded(kind: type[Estimator], data: dict[str, Any], source: object) -> dict[str, Any]:
    try:
        return kind.upgrade(data)
    except (ValidationError, InputError):
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged: its parameters cannot be upgraded ({error!r}).") from None


def save_model(model: Model, path: StrPath) -> None:
    """Write a model file.

    Args:
        model: The model of a built-in estimator.
        path: The JSON file, which is replaced only once the new one is whole.

    Raises:
        InputError: The file cannot be written or would pass 100 MB, or the estimator is the user's
            own, whose code a model file cannot hold.
    """
    if model.estimator not in ESTIMATORS:
        raise InputError("Only built-in estimators have model files. Export this one as a Python FMU.")
    text = model_to_json(model)
    if len(text) > _LIMIT_BYTES:
        raise InputError(f"The model is larger than {_LIMIT_BYTES / 1e6:g} MB, the limit for a model file.")
    write_text(path, text)


def load_model(path: StrPath) -> Model:
    """Return the model in a file, upgraded if the file has an older format. Loading runs no code.

    Args:
        path: A file that `save_model` or `socfmu train` wrote.

    Raises:
        InputError: The file is missing or damaged, or comes from a newer socfmu.
    """
    return model_from_data(read_json(path, "model file", _LIMIT_BYTES), path)
