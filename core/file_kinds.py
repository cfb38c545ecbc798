"""Telling socfmu's own files apart, so that one given in place of another is called what it is."""

import json
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .errors import InputError
from .output import StrPath
from .text import read_text

#: What to do with each kind of file.
_USES = {
    "model file": "Give it to `socfmu export`, `evaluate`, `estimate` or `inspect`.",
    "cell file": "Give it to --cell.",
    "vehicle file": "Give it to --vehicle.",
    "scenario file": "Give it to `socfmu run` or `sweep`.",
    "baseline": "`socfmu run` finds it beside its scenario file.",
    "sweep record": "`socfmu sweep` finds it in its folder.",
    "built FMU": "Give it to `socfmu evaluate`, or name it under `fmus` in a scenario.",
    "log": "Give it to `socfmu train`, `evaluate`, `estimate` or `inspect`.",
    "table of results": "Open it in a spreadsheet.",
    "report": "Open it in a browser.",
}
#: A JSON file of each kind has all of these keys.
_JSON_KEYS = {
    "model file": {"estimator", "parameters"},
    "cell file": {"ocv_v", "r0_ohm"},
    "baseline": {"format_version", "cycles"},
    "sweep record": {"identity", "fmus"},
}
#: A TOML file of each kind has some of these keys.
_TOML_KEYS = {
    "scenario file": {
        "cycles",
        "estimators",
        "fmus",
        "logs",
        "expect",
        "require",
        "sweep",
        "sensors",
        "vehicle",
    },
    "vehicle file": {"base", "mass_kg", "drag_coefficient", "coast_down", "motor", "pack", "auto_sized"},
}
#: How the text of other kinds begins.
_BEGINNINGS = {"log": b"time_s,current_a,voltage_v", "table of results": b"cycle,estimator,"}
_HEAD_BYTES, _LIMIT_BYTES = 4096, 100_000_000


def json_kinds(data: Mapping[str, Any]) -> list[str]:
    """Return the kinds of our files that the content of a JSON file may be."""
    return [kind for kind, keys in _JSON_KEYS.items() if keys <= data.keys()]


def toml_kinds(data: Mapping[str, Any]) -> list[str]:
    """Return the kinds of our files that the content of a TOML file may be."""
    return [kind for kind, keys in _TOML_KEYS.items() if keys & data.keys()]


def file_kinds(path: StrPath) -> list[str]:
    """Return the kinds of our files that the file at `path` may be: none for any other, or a missing one."""
    path, suffix = Path(path), Path(path).suffix.lower()
    with suppress(OSError, ValueError, RecursionError):
        if not path.is_file():
            return []
        with path.open("rb") as file:
            # Without the marks and the zeros of UTF-8 and UTF-16.
            head = file.read(_HEAD_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        if suffix == ".fmu" and head.startswith(b"PK"):
            return ["built FMU"]
        if head.lower().startswith(b"<!doctype html") and suffix == ".html":
            return ["report"]
        if suffix == ".toml":
            return toml_kinds(tomllib.loads(read_text(path, "file", _LIMIT_BYTES)))
        if head.startswith(b"{") and (suffix == ".json" or b'"format_version"' in head):
            return json_kinds(json.loads(read_text(path, "file", _LIMIT_BYTES)))
        return [kind for kind, beginning in _BEGINNINGS.items() if head.startswith(beginning)]
    return []


def refuse_own_file(path: StrPath, wanted: str, kinds: list[str] | None = None) -> None:
    """Raise an InputError if `path` is one of our own files, and not of the kind `wanted`, such as "log".

    Give the file's `kinds` if they are known already.
    """
    kinds = file_kinds(path) if kinds is None else kinds
    if kinds and wanted not in kinds:
        raise InputError(f"{Path(path)} is a {kinds[0]}, not a {wanted}. {_USES[kinds[0]]}") from None
