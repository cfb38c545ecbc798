"""How a parameter's default says where it came from."""

from typing import Any

from pydantic import Field

PAPER = "Kaleli and Türkkan (2025)"
ASSUMED = "our assumption"
FITTED = "fitted to trips of a BMW i3"


def from_paper(default: Any, meaning: str, **limits: Any) -> Any:
    """Return a field whose default is the paper's."""
    return Field(default, description=meaning, json_schema_extra={"source": PAPER}, **limits)


def assumed(default: Any, meaning: str, **limits: Any) -> Any:
    """Return a field whose default is our assumption."""
    return Field(default, description=meaning, json_schema_extra={"source": ASSUMED}, **limits)


def fitted(default: Any, meaning: str, **limits: Any) -> Any:
    """Return a field whose default comes from measured trips, by benchmarks/heat.py."""
    return Field(default, description=meaning, json_schema_extra={"source": FITTED}, **limits)
