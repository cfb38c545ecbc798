"""The tables `[[require]]`, and `[expect]`, which is a short form of them: what a run must meet to pass."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, Self, get_args

from pydantic import Field, StrictBool, model_validator

from ...core.documents import Document
from ...core.errors import suggest
from ..alarms import DELAYS
from ..metrics import FIGURES, FURTHER_FIGURES, TRIP_COLUMNS
from .texts import Name, Span

EndReason = Literal["completed", "empty", "min_voltage", "stopped"]
#: The figures that are no numbers, and the values that each can have.
_WORDS: dict[str, tuple[str | bool, ...]] = {
    "end_reason": get_args(EndReason),
    "kept_to_trace": (True, False),
    "protocol": ("held-out", "fitted", "unknown", "external"),
}
#: A name for two figures at once.
_BOTH = {"power_ratio": ("discharge_power_ratio", "charge_power_ratio")}
#: The figures that can be worked out for a window of time.
_SCORES = (*FIGURES, *FURTHER_FIGURES)
NUMBERS = (*_SCORES, *(name for name in TRIP_COLUMNS if name not in _WORDS), "steps", "outside_range_share")
#: These exist only in a run with a timed fault.
OF_FAULTS = (*DELAYS, "misled_share", "unsafe_share")


class Bound(NamedTuple):
    """One side of a requirement. `column` holds its value in a row of results, made from `source`."""

    source: str
    column: str
    limit: float
    is_lower: bool

    def __str__(self) -> str:
        return f"at {'least' if self.is_lower else 'most'} {self.limit:g}"


class Requirement(Span):
    """One entry of `[[require]]`: a limit on a figure or on a signal. Errors are fractions of SOC."""

    id: Name = Field(description="Its name in the report and in the JUnit file.")
    text: str = Field(default="", max_length=4096, description="What it asks for, in words.")
    figure: Name | None = Field(default=None, description="A column of metrics.csv.")
    signal: Name | None = Field(default=None, description="A column of the trace, at each step.")
    at_most: float | None = None
    at_least: float | None = None
    equals: StrictBool | str | None = Field(default=None, description="For a figure that is no number.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if problem := next(self._problems(), None):
            raise ValueError(f"{self.id}: {problem}")
        return self

    def _problems(self) -> Iterator[str]:
        figure, limits = self.figure, [x for x in (self.at_least, self.at_most) if x is not None]
        if (figure is None) == (self.signal is None):
            yield "give either figure or signal."
        if figure and figure not in (*NUMBERS, *_WORDS, *_BOTH):
            yield f"there is no figure {figure!r}. {suggest(figure, (*NUMBERS, *_WORDS, *_BOTH))}"
        if figure in _WORDS:
            if limits or self.equals not in _WORDS[figure]:
                yield f"{figure} needs equals, with one of {', '.join(map(str, _WORDS[figure])).lower()}."
        elif self.equals is not None or not limits:
            yield "give at_most, at_least or both."
        if limits != sorted(limits):
            yield "at_least lies above at_most, so nothing could meet it."
        if self.has_window and figure and figure not in (*_SCORES, *_BOTH):
            yield f"{figure} is a figure of the whole run. Leave from_s and until_s out."

    @property
    def has_window(self) -> bool:
        """Whether it holds for only a part of a run."""
        return bool(self.from_s) or self.until_s is not None

    @property
    def is_of_the_car(self) -> bool:
        """Whether it is on a figure of the trip, and so needs no estimator."""
        return self.figure in TRIP_COLUMNS

    @property
    def needs_trace(self) -> bool:
        """Whether its values are beyond the usual columns of metrics.csv."""
        return self.signal is not None or self.has_window

    def bounds(self) -> list[Bound]:
        """Return its limits on numbers."""
        when = f"_from_{self.from_s:.10g}_s" if self.from_s else ""
        when += "" if self.until_s is None else f"_until_{self.until_s:.10g}_s"
        name = self.figure or self.signal or ""
        return [
            Bound(source, f"{extreme if self.signal else ''}{source}{when}", limit, extreme == "lowest_")
            for source in (_BOTH.get(name, (name,)) if self.figure else (name,))
            for limit, extreme in ((self.at_most, "highest_"), (self.at_least, "lowest_"))
            if limit is not None
        ]

    def limit_in_words(self) -> str:
        """Return what it asks for, as in "max_error at most 0.03 from 600 s on wltc"."""
        words = [self.figure or self.signal, " and ".join(dict.fromkeys(map(str, self.bounds())))]
        words.append("" if self.equals is None else str(self.equals).lower())
        words.append(f"from {self.from_s:.10g} s" if self.from_s else "")
        words.append("" if self.until_s is None else f"until {self.until_s:.10g} s")
        words.append(f"on {', '.join(self.cycles)}" if self.cycles else "")
        return " ".join(filter(None, words))


class Expect(Document):
    """Limits on each trip and each estimate, as a short form of `[[require]]`. Errors are fractions."""

    rmse: float | None = Field(default=None, ge=0)
    max_error: float | None = Field(default=None, ge=0)
    mae: float | None = Field(default=None, ge=0)
    mape_percent: float | None = Field(default=None, ge=0)
    settled_max_error: float | None = Field(default=None, ge=0, description="After the first 300 s.")
    min_coverage: float | None = Field(default=None, ge=0, le=1, description="Share within two soc_std.")
    soh_error: float | None = Field(default=None, ge=0, description="At the end of the run.")
    resistance_factor_error: float | None = Field(default=None, ge=0, description="At the end of the run.")
    energy_error: float | None = Field(default=None, ge=0, description="RMSE over the largest true energy.")
    max_power_ratio: float | None = Field(default=None, ge=0, description="A power limit over the true one.")
    min_power_ratio: float | None = Field(default=None, ge=0, description="The median of that ratio.")
    soce_error: float | None = Field(default=None, ge=0, description="At the end of the run.")
    soc_min_error: float | None = Field(default=None, ge=0, description="RMSE of the lowest cell's SOC.")
    soc_max_error: float | None = Field(default=None, ge=0, description="RMSE of the highest cell's SOC.")
    cell_soc_error: float | None = Field(
        default=None, ge=0, description="The largest RMSE of any cell's SOC."
    )
    fault_delay_s: float | None = Field(default=None, ge=0, description="Until a timed fault is flagged.")
    diagnosis_delay_s: float | None = Field(default=None, ge=0, description="Until its signal is named.")
    false_alarm_share: float | None = Field(
        default=None, ge=0, le=1, description="Of the time with no fault."
    )
    misled_share: float | None = Field(default=None, ge=0, le=1, description="Wrong, sure and unflagged.")
    unsafe_share: float | None = Field(default=None, ge=0, le=1, description="With a power limit too high.")
    consumption_kwh_100km: float | None = Field(default=None, description="At the pack's terminals.")
    min_range_km: float | None = Field(default=None, ge=0, description="On a full pack.")
    end_reason: EndReason | None = None
    kept_to_trace: bool | None = Field(default=None, description="The whole cycle, within 2 km/h.")

    def requirements(self) -> list[Requirement]:
        """Return a requirement for each key that is set. Its id is the key."""
        found = []
        for key, limit in self:
            side = "equals" if key in _WORDS else "at_least" if key.startswith("min_") else "at_most"
            if limit is not None:
                found.append(Requirement(id=key, figure=key.removeprefix("min_"), **{side: limit}))
        return found
