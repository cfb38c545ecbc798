"""What became of some logs, in words and rows for a table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .batches import Entry
from .coverage import coverage
from .labels import has_labels
from .series import guess_series
from .timeline import find_gaps, span_of

LOG_HEADER = ("Log", "Labels", "SOC", "°C", "Current, A", "Voltage, V", "Rows", "Length", "Gaps")
COLUMN_HEADER = ("Signal", "Column", "Unit in the file")


def _span(log: pd.DataFrame, name: str, form: str) -> str:
    if name not in log or log[name].isna().all():
        return ""
    low, high = (format(value, form) for value in (log[name].min(), log[name].max()))
    return low if low == high else f"{low} to {high}"


def _labels(entry: Entry) -> str:
    if entry.problem or entry.log is None:
        return "not usable"
    if not entry.anchors:
        return "its own" if has_labels(entry.log) else "none"
    time, counts = entry.log["time_s"].to_numpy(), Counter(anchor.kind for anchor in entry.anchors)
    firsts = {anchor.kind: anchor for anchor in reversed(entry.anchors)}
    return ", ".join(
        f"{kind} at {span_of(time[firsts[kind].row] - time[0])}"
        + (f" and {count - 1} more" if count > 1 else "")
        for kind, count in counts.items()
    )


def log_row(entry: Entry) -> tuple[object, ...]:
    """Return the cells under `LOG_HEADER` for one log."""
    if (log := entry.log) is None:
        return (entry.name, "not readable", *[None] * (len(LOG_HEADER) - 2))
    time = log["time_s"].to_numpy()
    gaps = find_gaps(time)
    return (
        entry.name,
        _labels(entry),
        _span(log, "soc", "z.2f"),
        _span(log, "temperature_c", "z.0f"),
        _span(log, "current_a", "z.4g"),
        _span(log, "voltage_v", "z.4g"),
        len(log),
        span_of(np.ptp(time)),
        f"{gaps.size} of {span_of((time[gaps] - time[gaps - 1]).sum())} in all" if gaps.size else "none",
    )


@dataclass(frozen=True)
class Layout:
    """One way in which files were read, and the names of those files."""

    names: list[str]
    form: str
    #: The rows under `COLUMN_HEADER`.
    columns: list[tuple[str, str, str]]
    #: A sentence on the sign of the current.
    sign: str


def layouts(entries: Sequence[Entry]) -> list[Layout]:
    """Return how the files were read. Files that were read alike stand together."""
    found: dict[str, Layout] = {}
    for entry in entries:
        if reading := entry.reading:
            columns = [(signal, *source) for signal, source in reading.columns.items()]
            sign = f"The file's current {reading.sign or 'is positive in discharge, as in any clean log'}."
            found.setdefault(repr(reading), Layout([], reading.form, columns, sign)).names.append(entry.name)
    return list(found.values())


def usable(entries: Sequence[Entry]) -> list[pd.DataFrame]:
    """Return the logs that training would use."""
    return [entry.log for entry in entries if entry.log is not None and not entry.problem]


def findings(entries: Sequence[Entry], capacity_ah: float | None, cells_series: int | None) -> list[str]:
    """Return sentences on what the usable logs cover and lack. `capacity_ah` is the whole battery's."""
    if not (logs := usable(entries)):
        return []
    guess = guess_series(logs)
    sentences = [guess.advice()] if guess.count > 1 and not cells_series else []
    covered = coverage(logs, capacity_ah or 1.0)
    if capacity_ah:
        return [covered.summary(), *covered.advice(), *sentences]
    cure = "Give --capacity to count SOC labels, and to see what the logs lack."
    return [f"The logs cover {', '.join(covered.ranges())}.", cure, *sentences]
