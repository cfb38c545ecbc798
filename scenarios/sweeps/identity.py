"""What makes a sweep the same sweep: a digest of each thing that decides its results.

Format 2 holds only what the user wrote: keys that differ from their defaults, and files as they are saved.
So a later version gives the same digests. Format 1 held the defaults of its day, whose keys
`_FORMAT_1_FIELDS` lists, and files as they were read.
"""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.documents import Document, read_toml
from ..spec.conditions import Files, read_logs
from ..spec.names import entries
from ..spec.scenario import Scenario
from ..spec.sweep_plan import Plan

#: These change no run, so they may change between calls. The plan stands for `sweep`.
_FREE_KEYS = {"expect", "require", "baseline", "fitted", "sweep"}
_TOML_LIMIT_BYTES = 10_000_000
_MAX_DEPTH = 20
_FORMAT_1_SENSORS = " ".join(
    f"{signal}_offset_{unit} {signal}_gain {signal}_noise_{unit} {signal}_resolution_{unit} "
    f"{signal}_delay_s {signal}_spike_{unit}"
    for signal, unit in (("current", "a"), ("voltage", "v"), ("temperature", "c"))
)
_FORMAT_1_FIELDS = {
    "Scenario": "format_version cycles estimators fmus initial_soc tell_initial_soc ambient_c step_s seed "
    "backend cell vehicle ageing sensors training options",
    "OutsideFmu": "names units discharge_positive parameters step_s path name",
    "Sensors": f"{_FORMAT_1_SENSORS} spike_every_s dropout_s dropout_every_s dropout_value",
    "Leg": "cycle rest_s charge_to_soc charge_power_w repeat",
    "Route": "name cycle legs repeat",
    "Ageing": "capacity_share resistance_factor",
    "Training": "drives ambient_c",
    "Plan": "grid draws samples seed",
    "Spread": "linear uniform log_uniform normal choice within",
    "Cycle": "name legs ambient_c altitude_m",
    "Drive": "time_s speed_m_s grade auxiliary_power_w",
    "Cell": "capacity_ah soc temperature_c ocv_v r0_ohm rc_resistance_ohm rc_time_constant_s min_voltage_v "
    "max_voltage_v coulombic_efficiency heat_capacity_j_k_ah cooling_w_k_ah",
}


def _defaults(value: Any) -> dict[str, Any]:
    if isinstance(value, Document):
        return {
            name: f.get_default(call_default_factory=True) for name, f in type(value).model_fields.items()
        }
    return {field.name: field.default for field in dataclasses.fields(value)}


def _fields(value: Any, format_version: int) -> dict[str, Any]:
    """Return the fields of a document or a dataclass that count in this format."""
    always = _FORMAT_1_FIELDS.get(type(value).__name__, "").split() if format_version == 1 else []
    fields = {name: (getattr(value, name), default) for name, default in _defaults(value).items()}
    return {
        name: content
        for name, (content, default) in fields.items()
        if name in always or isinstance(content, np.ndarray) or content != default
    }


def _plain(value: Any, format_version: int) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Document):
        return _fields(value, format_version)
    if dataclasses.is_dataclass(value):
        fields = _fields(value, format_version)
        return list(fields.values()) if format_version == 1 else fields
    return str(value)


def digest(value: Any, format_version: int = 2) -> str:
    """Return a digest of bytes, or of the content of any other `value` as this format of a record has it."""
    if not isinstance(value, bytes):
        value = json.dumps(
            value, default=partial(_plain, format_version=format_version), sort_keys=True
        ).encode()
    return hashlib.sha256(value).hexdigest()[:20]


def _texts(value: Any) -> Iterator[str]:
    """Yield each text among the values of a table, at any depth."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        for item in value.values():
            yield from _texts(item)


def _saved(path: Path, depth: int = 0) -> str:
    """Return a digest of a file, whatever its line ends. That of a TOML file covers the files it names."""
    if path.suffix.lower() != ".toml":
        return digest(path.read_bytes().replace(b"\r\n", b"\n"))
    table = read_toml(path, "file", _TOML_LIMIT_BYTES)
    named = (path.parent / text.replace("\\", "/") for text in _texts(table) if depth < _MAX_DEPTH)
    return digest([table, [_saved(other, depth + 1) for other in named if os.path.isfile(other)]])  # noqa: PTH113


class Identity:
    """The things that decide the results of a sweep: its `scenario`, its `plan`, and the `files` it read."""

    def __init__(self, scenario: Scenario, plan: Plan, files: Files) -> None:
        self._scenario, self._plan, self._files = scenario, plan, files

    def _is_file(self, text: str) -> bool:
        return os.path.isfile(self._scenario.path(text))  # noqa: PTH113 (never raises)

    def _named_files(self, format_version: int) -> Iterator[str]:
        """Yield the files that the scenario names beside its cycles, cell and vehicle."""
        scenario, read = self._scenario, {text for _, text in self._files}
        texts = [entry if isinstance(entry, str) else entry.path for entry in entries(scenario).values()]
        texts += _texts(scenario.options)
        texts += (str(log.read.dbc) for log in scenario.logs if log.read and log.read.dbc)
        if format_version > 1:
            swept = (value for values in self._plan.grid.values() for value in values)
            others = (*_texts(scenario.vehicle), *swept)
            texts += (text for text in others if isinstance(text, str) and text not in read)
        return filter(self._is_file, texts)

    def digests(self, format_version: int) -> dict[str, str]:
        """Return the digest of each thing in this format, under the name that a user knows it by."""
        parts = {k: x for k, x in _fields(self._scenario, format_version).items() if k not in _FREE_KEYS}
        parts["[sweep]"] = [list(self._plan.grid), self._plan]
        if self._plan.search:  # Its points follow the order of the ranges too.
            parts["[sweep]"].append(list(self._plan.draws))
        for name, log in read_logs(self._scenario, self._files).items():
            parts[f"the log {name}"] = digest(log.path.read_bytes().replace(b"\r\n", b"\n"))
        for (kind, text), content in self._files.items():
            if self._is_file(text):
                parts[f"the {kind} {text}"] = (
                    content if format_version == 1 else _saved(self._scenario.path(text))
                )
        for text in self._named_files(format_version):
            path = self._scenario.path(text)
            parts[f"the file {text}"] = path.read_bytes() if format_version == 1 else _saved(path)
        return {name: digest(part, format_version) for name, part in parts.items()}

    def unchecked(self, format_version: int) -> list[str]:
        """Return the names of the user's files that a record of this format cannot vouch for.

        Format 1 held a vehicle with the built-in values that it builds on, which belong to that version.
        """
        vehicles = [text for kind, text in self._files if kind == "vehicle" and self._is_file(text)]
        return [f"the vehicle {text}" for text in vehicles if format_version == 1]

    def differences(self, stored: dict[str, str], format_version: int) -> list[str]:
        """Return the names of the things in which the `stored` digests of this format differ."""
        ours = self.digests(format_version)
        built_in = [f"the {kind} {text}" for kind, text in self._files if not self._is_file(text)]
        free = {"the version of socfmu", *built_in, *self.unchecked(format_version)}
        return [name for name in ours | stored if ours.get(name) != stored.get(name) and name not in free]
