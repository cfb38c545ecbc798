"""Logs as an estimator sees them: samples of one cell, by the rule of its own clock."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..core.documents import Floats
from ..core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

#: The signals that an estimator may read, in the order of `Sample` and of the C arrays.
SIGNALS = ("current_a", "voltage_v", "temperature_c", "power_w", "motor_load", "speed_m_s")
CELL_SIGNALS = SIGNALS[:3]
#: A sample is complete when this share of its period is all that is missing.
CLOCK_TOLERANCE = 1e-6
#: A longer step is one long sample and then this many ordinary ones, which bounds its work.
MAX_SAMPLES_PER_STEP = 600
_MAX_SAMPLES = 40_000_000
_SERIES = ("duration_s", *SIGNALS, "soc")


class Sample(NamedTuple):
    """One cell's signals, averaged over the `duration_s` that has just ended.

    `duration_s` is the model's sample time, but 0 in the first sample and up to years across a gap.
    `soc_reference` is a label for the sample's end, or NaN. A `blind` sample has a usable current
    only; its other signals repeat their last good values. `lost` is for an estimator that `diagnoses`: the
    `Fault` bits of the signals that were unusable at some time in the sample. `extras` holds the model's
    further inputs and parameters, as the host last set them.
    """

    duration_s: float
    current_a: float
    voltage_v: float
    temperature_c: float = 25.0
    power_w: float = 0.0
    motor_load: float = 0.0
    speed_m_s: float = 0.0
    soc_reference: float = math.nan
    blind: bool = False
    lost: int = 0
    extras: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """One labelled log as samples. Sample 0 only initialises; `soc` is the label at a sample's end."""

    name: str
    duration_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    power_w: Floats
    motor_load: Floats
    speed_m_s: Floats
    soc: Floats

    def __len__(self) -> int:
        return len(self.soc)

    def columns(self, signals: tuple[str, ...]) -> Floats:
        """Return the named signals, one to a column."""
        return np.column_stack([getattr(self, signal) for signal in signals])

    def window(self, start: int, stop: int | None = None) -> Self:
        """Return the samples from `start` to `stop` as a run of their own: a start in mid-drive."""
        part = {name: getattr(self, name)[start:stop] for name in _SERIES}
        part["duration_s"] = np.concatenate([[0.0], part["duration_s"][1:]])
        return replace(self, **part)

    def samples(self, labelled: bool = False) -> list[Sample]:
        """Return the samples, with their labels only on request."""
        rows = self.columns(_SERIES if labelled else _SERIES[:-1]).tolist()
        return [Sample(*row) for row in rows]


@dataclass(frozen=True, eq=False)
class TrainingData:
    """What `fit` gets. `signals` are those measured in every run; the rest hold a constant."""

    runs: tuple[Run, ...]
    capacity_ah: float
    sample_time_s: float = 1.0
    signals: tuple[str, ...] = SIGNALS[:3]
    seed: int = 0

    @cached_property
    def rows(self) -> int:
        """The number of samples in all runs."""
        return sum(map(len, self.runs))

    def require_rows(self, least: int, purpose: str) -> None:
        """Refuse to go on with fewer than `least` samples."""
        if self.rows < least:
            raise InputError(
                f"Too little data for {purpose}: {self.rows} samples of {self.sample_time_s:g} s, "
                f"where at least {least} are needed. Give more or longer logs."
            )


def cell_scales(cells_series: int, cells_parallel: int, current_scale: float = 1.0) -> tuple[float, ...]:
    """Return the factor on each of `SIGNALS` that turns a pack's value into one cell's."""
    current = current_scale / cells_parallel
    voltage = 1.0 / cells_series
    return (current, voltage, 1.0, current * voltage, 1.0, 1.0)


def _sample_ends(time_s: Floats, period_s: float, name: str) -> Floats:
    """Return 0 and the time at which each sample ends."""
    completed = np.floor(time_s / period_s + CLOCK_TOLERANCE).astype(np.int64)
    count = np.diff(completed)
    # Across a gap: the sample under way, if there is one, then a long one, then the ordinary ones.
    under_way = time_s[:-1] / period_s - completed[:-1] > CLOCK_TOLERANCE
    gaps = time_s[1:] / period_s - completed[:-1] - under_way > MAX_SAMPLES_PER_STEP + 2
    kept = np.where(gaps, under_way + 1 + MAX_SAMPLES_PER_STEP, count)
    if kept.sum() > _MAX_SAMPLES:
        raise InputError(
            f"{name} makes more than {_MAX_SAMPLES:,} samples of {period_s:g} s. Use a longer sample time."
        )
    last = np.cumsum(kept)
    ends = np.repeat(completed[1:] - last, kept) + np.arange(1, kept.sum() + 1)
    gaps &= under_way
    ends[(last - kept)[gaps]] = completed[:-1][gaps] + 1
    return np.concatenate([[0], ends]) * period_s


def resample(
    log: "pd.DataFrame", period_s: float = 1.0, cells_series: int = 1, cells_parallel: int = 1
) -> Run:
    """Return `log` as a run: each sample is the time-weighted mean of the rows over one period."""
    name = str(log.attrs.get("name", "log"))
    time_s = log["time_s"].to_numpy(float)
    time_s = time_s - time_s[0]
    step_s = np.diff(time_s)
    on_the_clock = np.abs(step_s - period_s).max(initial=0.0) <= CLOCK_TOLERANCE * period_s
    ends = np.arange(len(time_s)) * period_s if on_the_clock else _sample_ends(time_s, period_s, name)
    # Rounding in `ends` must not make an ordinary sample look like a long one.
    duration_s = np.round(np.diff(ends, prepend=0.0) / period_s) * period_s

    def means(values: Floats) -> Floats:
        if on_the_clock:
            return values
        integral = np.concatenate([[0.0], np.cumsum((values[1:] - values[0]) * step_s)])
        covered = np.diff(np.minimum(ends, time_s[-1]))
        return values[0] + np.concatenate([[0.0], np.diff(np.interp(ends, time_s, integral)) / covered])

    signals = {
        signal: means(log[signal].to_numpy(float) * scale)
        if signal in log
        else np.full(len(ends), Sample._field_defaults[signal])
        for signal, scale in zip(SIGNALS, cell_scales(cells_series, cells_parallel), strict=True)
    }
    soc = log["soc"].to_numpy(float) if "soc" in log else np.full(len(log), math.nan)
    return Run(name, duration_s, **signals, soc=soc if on_the_clock else np.interp(ends, time_s, soc))
