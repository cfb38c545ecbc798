"""A user's logs, read, labelled and checked, as `train` and `identify` both need them."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pydantic import Field

from ..core.documents import Document
from ..core.errors import InputError
from ..core.output import StrPath
from ..core.progress import notices, track
from ..logs import InitialSoc, ReadOptions, find_logs, load_logs, read_log
from ..logs.repeats import without_repeats
from ..logs.series import guess_series
from ..logs.timeline import find_gaps
from .consistency import (
    check_capacity,
    check_cells_series,
    check_labels,
    check_one_battery,
    log_name,
)
from .interface import CELL_SIGNALS, SIGNALS
from .model import MAX_CELLS

LogSources: TypeAlias = StrPath | pd.DataFrame | Iterable[StrPath | pd.DataFrame]

_MAX_LABEL_GAP_S = 60.0


class Battery(Document):
    """What the user says of the battery in the logs. `capacity_ah` is one cell's."""

    capacity_ah: Annotated[float, Field(gt=0, le=1e9)]
    cells_series: Annotated[int, Field(ge=1, le=MAX_CELLS)] | None
    cells_parallel: Annotated[int, Field(ge=1, le=MAX_CELLS)]


class TrainingLogs(NamedTuple):
    """Labelled logs, the cells in series behind their voltage, and the signals that all of them have."""

    tables: list[pd.DataFrame]
    cells_series: int
    signals: tuple[str, ...]


def load_training_logs(
    sources: LogSources, battery: Battery, initial_soc: InitialSoc, read_options: ReadOptions | None
) -> TrainingLogs:
    """Read and label logs, and check them against each other and against `battery`.

    Args:
        sources: Files, folders or tables.
        battery: The capacity and the numbers of cells that the user gave.
        initial_soc: The first SOC of logs that have no labels, as a fraction: of all, or by file name.
        read_options: How to read the files.

    Raises:
        InputError: A log cannot be read or labelled, or does not fit `battery`.
    """
    capacity_ah = battery.capacity_ah * battery.cells_parallel
    tables = load_logs(
        sources, capacity_ah, initial_soc, read_options, skip_unusable=True, cells_series=battery.cells_series
    )
    cells_series = cells_in_series(tables, battery.cells_series)
    check_capacity(tables, battery.capacity_ah, battery.cells_parallel)
    check_labels(tables, capacity_ah, cells_series)
    return TrainingLogs(tables, cells_series, shared_signals(tables))


def listed(sources: LogSources) -> list[Path | pd.DataFrame]:
    """Return each file and table in `sources`, with folders expanded. Each table gets a name."""
    given = [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else list(sources)
    tables = [source.copy(deep=False) for source in given if isinstance(source, pd.DataFrame)]
    for number, table in enumerate(tables, start=1):
        table.attrs = {"name": f"table {number}"} | table.attrs
    return [*tables, *find_logs([source for source in given if not isinstance(source, pd.DataFrame)])]


def read_each(
    sources: Sequence[Path | pd.DataFrame], options: ReadOptions | None
) -> Iterator[tuple[int, pd.DataFrame]]:
    """Yield the place and the log, with labels or without, of each of `sources` that can be read.

    Warns of the others. Raises the first one's InputError if there is no log at all.
    """
    errors = []
    with without_repeats():
        for number, source in enumerate(track(sources, "Reading logs")):
            try:
                log = read_log(source, options)
            except InputError as error:
                errors.append(error)
            else:
                yield number, log
    if errors and len(errors) == len(sources):
        raise errors[0]
    for problem in errors:
        notices.warning("Left out a log: %s", problem)


def cells_in_series(logs: Sequence[pd.DataFrame], given: int | None) -> int:
    """Return the number of cells in series: the `given` one, checked against `logs`, or else a guess."""
    check_one_battery(logs)
    if given:
        check_cells_series(logs, given)
        return given
    guess = guess_series(logs)
    if guess.count > 1:
        notices.warning(guess.advice())
    return guess.count


def shared_signals(logs: Sequence[pd.DataFrame]) -> tuple[str, ...]:
    """Return the signals that all `logs` have, and warn of those that only some have."""
    shared = []
    for signal in SIGNALS:
        lacking = sum(signal not in log for log in logs)
        if not lacking:
            shared.append(signal)
        elif lacking < len(logs) or signal in CELL_SIGNALS:
            notices.warning("%d of %d logs lack %s, so the model ignores it.", lacking, len(logs), signal)
    return tuple(shared)


def labelled_parts(table: pd.DataFrame, signals: tuple[str, ...]) -> Iterator[pd.DataFrame]:
    """Yield the stretches of `table` that have labels and no gap, with time, `signals` and SOC.

    A few missing labels are bridged.
    """
    table = table[["time_s", *signals, "soc"]]
    if len(table) and not table["soc"].hasnans and not find_gaps(table["time_s"].to_numpy()).size:
        yield table
        return
    labelled = np.flatnonzero(table["soc"].notna())
    time_s, soc = table["time_s"].to_numpy()[labelled], table["soc"].to_numpy()[labelled]
    unlabelled_for_long = (np.diff(time_s) > _MAX_LABEL_GAP_S) & (np.diff(labelled) > 1)
    # What the cell did in a gap is unknown, so the row after it must not be held across it.
    after_gap = np.isin(labelled[1:], find_gaps(table["time_s"].to_numpy()))
    breaks = np.flatnonzero(unlabelled_for_long | after_gap) + 1
    parts = [table.iloc[rows[0] : rows[-1] + 1] for rows in np.split(labelled, breaks) if len(rows)]
    name, kept = log_name(table), sum(map(len, parts))
    if after_gap.any():
        notices.info("%s: training starts afresh after each of its %d gap(s).", name, after_gap.sum())
    if len(labelled) < len(table):
        notices.warning(
            "%s: of %d rows with no SOC, %d were interpolated and %d are left out of training.",
            *(name, len(table) - len(labelled), kept - len(labelled), len(table) - kept),
        )
    for part in parts:
        yield part.assign(soc=np.interp(part["time_s"], time_s, soc)) if part["soc"].hasnans else part
