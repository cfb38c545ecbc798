"""What several tables of a scenario have in common: names, paths, and a span of cycles and time."""

import math
import os
from collections.abc import Mapping, Set
from pathlib import PureWindowsPath
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...core.documents import Document

BACKSLASH_CURE = "Write a Windows path with forward slashes, or in single quotes."


def as_text(value: Any) -> Any:
    """Return a path as text, and any other value as it is."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def printable(text: str) -> str:
    """For a validator: refuse a text with a control character."""
    if any(character < " " for character in text):
        raise ValueError(f"{text!r:.80} holds a control character. {BACKSLASH_CURE}")
    return text


def listed(value: Any) -> Any:
    """For a validator: take one entry for a list of one."""
    return [value] if isinstance(value, str | os.PathLike | Mapping) else value


Text = Annotated[
    str, Field(min_length=1, max_length=4096), BeforeValidator(as_text), AfterValidator(printable)
]
Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(printable)]


class Span(Document):
    """Where and when a fault or a requirement holds."""

    cycles: Annotated[tuple[Text, ...], Field(min_length=1), BeforeValidator(listed)] | None = Field(
        default=None, description="The names of cycles, logs or folders of logs. By default all."
    )
    from_s: float = Field(default=0.0, ge=0, description="From the start of the run.")
    until_s: float | None = Field(default=None, ge=0, description="By default to the end.")

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.until_s is not None and self.until_s <= self.from_s:
            name = f"{own}: " if (own := getattr(self, "id", "")) else ""
            raise ValueError(f"{name}until_s, {self.until_s:g}, must be later than from_s, {self.from_s:g}.")
        return self

    @property
    def window_s(self) -> tuple[float, float]:
        """Its first and last time, in s."""
        return self.from_s, math.inf if self.until_s is None else self.until_s

    def is_for(self, aliases: Set[str]) -> bool:
        """Return whether it holds on a run with these names, which are in lower case."""
        return self.cycles is None or any(is_among(text, aliases) for text in self.cycles)


def is_among(text: str, aliases: Set[str]) -> bool:
    """Return whether an entry of `cycles`, which may be a path, names one of these runs."""
    return text.lower() in aliases or PureWindowsPath(text).stem.lower() in aliases
