"""Signals that each have their own times, as on a CAN bus, put into the rows of one table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ...core.progress import notices
from ..tables import Table, check_length
from ..timeline import longest_bridged, span_of

#: A channel that starts or ends within this many of its own steps of the others is whole.
_EDGE_STEPS = 3


@dataclass(frozen=True)
class Channel:
    """A signal with a clock of its own."""

    name: str
    unit: str
    #: Returns its times in s, and its samples.
    read: Callable[[], tuple[Floats, np.ndarray]]


def at_times(time: Floats, own_time: Floats, samples: np.ndarray) -> pd.Series:
    """Return a channel's `samples`, taken at `own_time`, at each `time`.

    Words hold until the next one. Numbers are interpolated, and are blank where the channel is silent.
    """
    is_number = samples.dtype.kind in "fiu"
    known = np.flatnonzero(~np.isnan(own_time) & ~pd.isna(samples))
    if not known.size:
        return pd.Series(np.full(len(time), np.nan))
    if np.array_equal(time, own_time):
        return pd.Series(samples.astype(np.float64) if is_number else samples)
    known = known[np.argsort(own_time[known], kind="stable")]
    own_time, samples = own_time[known], samples[known]
    before = np.maximum(np.searchsorted(own_time, time, side="right") - 1, 0)
    if not is_number:
        return pd.Series(samples[before])
    values, steps = np.interp(time, own_time, samples), np.diff(own_time)
    if (steps > 0).any():
        usual = float(np.median(steps[steps > 0]))
        is_hole = np.append(steps > longest_bridged(usual), False)[before]
        after = np.minimum(before + 1, len(steps))
        values[is_hole & (np.minimum(time - own_time[before], own_time[after] - time) >= usual)] = np.nan
        for beyond in (own_time[0] - time, time - own_time[-1]):
            if np.fmax.reduce(beyond, initial=0) > max(_EDGE_STEPS * usual, 1):
                values[beyond > 0] = np.nan
    return pd.Series(values)


def channel_table(source: str, form: str, channels: Sequence[Channel], start_s: float | None = None) -> Table:
    """Return channels as a table. Its rows are the samples of the first channel that is loaded."""

    def load(columns: Sequence[int]) -> dict[int, pd.Series]:
        first, *others = (column for column in columns if column)
        time, samples = channels[first - 1].read()
        check_length(source, len(time))
        loaded = {0: pd.Series(pd.to_timedelta(time, "s")), first: at_times(time, time, samples)}
        for column in others:
            own_time, samples = channels[column - 1].read()
            loaded[column] = at_times(time, own_time, samples)
            if column == others[0] and len(time) > 1 and len(own_time):
                lost_s = np.nanmax(own_time) - np.nanmax(time) + np.nanmin(time) - np.nanmin(own_time)
                if lost_s > longest_bridged(np.nanmedian(np.diff(time))):
                    names = (channels[column - 1].name, span_of(lost_s), channels[first - 1].name)
                    notices.warning("%s: %r lasts %s longer than %r. That part is left out.", source, *names)
        return loaded

    names, units = ["Time", *(c.name for c in channels)], ["", *(c.unit for c in channels)]
    form += ", with all channels at the times of the first below"
    return Table(source, form, names, load, lambda row: f"sample {row + 1}", units, start_s=start_s)
