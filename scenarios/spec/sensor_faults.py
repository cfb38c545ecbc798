"""The tables `[sensors]` and `[[faults]]`: what is wrong with the signals that an estimator gets."""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ...core.documents import Document
from ...core.errors import suggest
from .texts import Span

Signed = Annotated[float, Field(ge=-1e9, le=1e9)]
Size = Annotated[float, Field(ge=0, le=1e9)]
#: The signals that have a sensor of their own, and their columns.
SENSED = {"current": "current_a", "voltage": "voltage_v", "temperature": "temperature_c"}
_CELL = re.compile(r"cell_[1-9][0-9]{0,3}")


def _take_bare_nan(value: object) -> object:
    # Without quotes, TOML and --set read this word as a number.
    return "nan" if isinstance(value, float) and math.isnan(value) else value


class Sensors(Document):
    """Faults on the pack's signals, applied in the order delay, gain, offset, noise, spikes, resolution."""

    current_offset_a: Signed = Field(default=0.0, description="Added to the current; discharge is positive.")
    current_gain: Signed = Field(default=1.0, description="A factor: 1.02 reads 2 % high.")
    current_noise_a: Size = Field(default=0.0, description="Standard deviation of white noise.")
    current_resolution_a: Size = Field(default=0.0, description="The step of quantisation.")
    current_delay_s: Size = Field(default=0.0, description="How late the current arrives.")
    current_spike_a: Size = Field(default=0.0, description="Height of a spike, of either sign.")
    voltage_offset_v: Signed = Field(default=0.0, description="Added to the voltage of the whole pack.")
    voltage_gain: Signed = Field(default=1.0, description="A factor: 1.002 reads 0.2 % high.")
    voltage_noise_v: Size = Field(default=0.0, description="Standard deviation of white noise.")
    voltage_resolution_v: Size = Field(default=0.0, description="The step of quantisation.")
    voltage_delay_s: Size = Field(default=0.0, description="How late the voltage arrives.")
    voltage_spike_v: Size = Field(default=0.0, description="Height of a spike, of either sign.")
    temperature_offset_c: Signed = Field(default=0.0, description="Added to the temperature.")
    temperature_gain: Signed = Field(default=1.0, description="A factor on the value in °C.")
    temperature_noise_c: Size = Field(default=0.0, description="Standard deviation of white noise.")
    temperature_resolution_c: Size = Field(default=0.0, description="The step of quantisation.")
    temperature_delay_s: Size = Field(default=0.0, description="How late the temperature arrives.")
    temperature_spike_c: Size = Field(default=0.0, description="Height of a spike, of either sign.")
    spike_every_s: float = Field(
        default=50.0, ge=1e-3, description="Time between spikes. Each lasts one step."
    )
    spike_share: float = Field(
        default=0.0, ge=0, le=0.5, description="Spikes of random height on this share of the steps instead."
    )
    dropout_s: Size = Field(default=0.0, description="How long all three signals are lost each time.")
    dropout_every_s: float = Field(
        default=300.0, ge=1e-3, description="A dropout ends each period of this length."
    )
    dropout_value: Annotated[Literal["last", "zero", "nan"], BeforeValidator(_take_bare_nan)] = Field(
        default="last", description="What a dropout reads."
    )
    random_dropouts: bool = Field(default=False, description="Each has a random start and length instead.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dropout_s >= self.dropout_every_s:
            raise ValueError(f"dropout_s must be shorter than dropout_every_s, {self.dropout_every_s:g}.")
        return self

    def faults(self) -> dict[str, float | str]:
        """Return the settings that differ from perfect sensors."""
        return self.model_dump(exclude_defaults=True)


class Fault(Span):
    """One entry of `[[faults]]`: a signal that is broken for a time, after `[sensors]` have read it."""

    signal: str = Field(description="current, voltage, temperature, or one cell's voltage, as in cell_17.")
    kind: Annotated[Literal["stuck", "gain", "offset", "drift", "nan"], BeforeValidator(_take_bare_nan)]
    value: Signed | None = Field(
        default=None, description="Where it sticks, the factor, the offset, or the drift in a second."
    )

    @field_validator("signal")
    @classmethod
    def _check_signal(cls, signal: str) -> str:
        if signal not in SENSED and not _CELL.fullmatch(signal):
            raise ValueError(f"no sensor reads {signal!r:.60}. {suggest(signal, [*SENSED, 'cell_17'])}")
        return signal

    @model_validator(mode="after")
    def _check_value(self) -> Self:
        if self.value is None and self.kind not in ("stuck", "nan"):
            raise ValueError(f"the {self.kind} of {self.signal} needs a value.")
        return self

    @property
    def column(self) -> str:
        """The column of a log that it breaks."""
        return SENSED.get(self.signal, f"{self.signal}_v")
