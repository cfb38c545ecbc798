"""Many logs of one battery, read and labelled together."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..core.errors import InputError, suggest
from ..core.output import StrPath, check_writable
from ..core.progress import notices, task, track
from .anchors import Anchor, Trace, chemistry_of
from .folders import find_logs
from .labels import (
    CapacityError,
    NoLabelsError,
    Start,
    check_settings,
    check_swing,
    has_labels,
    is_idle,
    label,
    trace_of,
)
from .options import ReadOptions
from .reader import Reading, read_described, read_log
from .repeats import recorded, without_repeats
from .signals import CELL_VOLTAGE
from .timeline import span_of
from .writing import write_log

Sources: TypeAlias = StrPath | pd.DataFrame | Iterable[StrPath | pd.DataFrame]
#: The first row's SOC of all unlabelled logs, or of each by its file's name, which may hold wildcards.
InitialSoc = float | Mapping[str, float] | None
_MAX_LISTED = 20


@dataclass
class Entry:
    """What became of one file or table."""

    name: str
    #: None for a table in memory.
    path: Path | None
    #: None if it could not be read. Given a capacity, it has labels unless there is a `problem`.
    log: pd.DataFrame | None = None
    #: How it was read.
    reading: Reading | None = None
    #: The rows from which its labels were counted; none if it came with labels.
    anchors: list[Anchor] = field(default_factory=list)
    #: Why it cannot be used, if so.
    problem: InputError | None = None
    #: What was said of it while it was read and labelled.
    notices: list[logging.LogRecord] = field(default_factory=list)


def _expand(sources: Sources) -> list[Path | pd.DataFrame]:
    given = [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else list(sources)
    if not given:
        raise InputError("No logs were given. Name a file or a folder.")
    found: list[Path | pd.DataFrame] = []
    for is_table, group in groupby(given, key=lambda source: isinstance(source, pd.DataFrame)):
        items: list[Any] = list(group)
        found += items if is_table else find_logs(items)
    for at, source in enumerate(found):
        if isinstance(source, pd.DataFrame) and "name" not in source.attrs:
            found[at] = named = source.copy(deep=False)
            named.attrs = {"name": f"table {at + 1}"}
    return found


def _is_named(entry: Entry, pattern: str) -> bool:
    pattern = pattern.replace("\\", "/").lower().removeprefix("./")
    path = (entry.path.absolute().as_posix() if entry.path else f"/{entry.name}").lower()
    texts = (path, path.removesuffix(Path(path).suffix))
    return any(text.endswith(f"/{pattern.lstrip('/')}") for text in texts) or fnmatchcase(
        "/".join(path.split("/")[-1 - pattern.count("/") :]), pattern
    )


def _starts(entries: Sequence[Entry], initial_soc: InitialSoc) -> list[Start | None]:
    """Return the start of each log. A name wins over a wildcard, and a longer pattern over a shorter."""
    if initial_soc is None:
        return [None] * len(entries)
    starts = initial_soc if isinstance(initial_soc, Mapping) else {"*": initial_soc}
    for pattern in starts:
        if not any(_is_named(entry, pattern) for entry in entries):
            names = [entry.name for entry in entries][: 3 * _MAX_LISTED]
            raise InputError(
                f"--initial-soc names {pattern!r}, which is none of the logs. {suggest(pattern, names)}"
            )
    ranked = sorted(starts, key=lambda pattern: ("*" in pattern or "?" in pattern, -len(pattern)))
    found = (next((pattern for pattern in ranked if _is_named(entry, pattern)), None) for entry in entries)
    return [None if key is None else Start(starts[key], key == "*" and len(entries) > 1) for key in found]


def _idle(name: str, trace: Trace) -> InputError:
    flows = f"{np.ptp(trace.depth):.2%} of the capacity" if trace.current.any() else "no current"
    return InputError(
        f"{name} is idle or too short: {flows} flows in its {span_of(np.ptp(trace.time))}. "
        "Export the whole test, or log a full charge and then a discharge to the cut-off voltage."
    )


def _check_cell_count(name: str, log: pd.DataFrame, cells_series: int | None) -> None:
    logged = sum(1 for column in log.columns if CELL_VOLTAGE.fullmatch(column))
    if cells_series and 0 < logged < cells_series:
        notices.warning(
            "%s: has the voltages of %d cells, and the pack has %d in series. Only those cells are seen.",
            *(name, logged, cells_series),
        )


def _survey(
    sources: Sources,
    capacity_ah: float | None,
    initial_soc: InitialSoc,
    options: ReadOptions | None,
    cells_series: int | None,
    goes_on: bool,
    only_looks: bool = False,
) -> list[Entry]:
    """Read and label all logs. With `goes_on`, a log's fault is recorded, not raised.

    With `only_looks`, a log may stay without labels, and how it was read is left to the caller to say.
    """
    check_settings(
        capacity_ah, *(initial_soc.values() if isinstance(initial_soc, Mapping) else [initial_soc])
    )
    found = _expand(sources)
    entries = [Entry(s.name, s) if isinstance(s, Path) else Entry(str(s.attrs["name"]), None) for s in found]
    starts = _starts(entries, initial_soc)
    traces: dict[int, Trace] = {}
    for at, source in enumerate(track(found, "Reading logs")):
        try:
            with recorded(entries[at].notices):
                log, entries[at].reading = read_described(source, options, says_how=not only_looks)
                _check_cell_count(entries[at].name, log, cells_series)
        except InputError as error:
            if not goes_on:
                raise
            entries[at].problem = error
            continue
        entries[at].log = log
        if capacity_ah is not None and not has_labels(log):
            traces[at] = trace_of(log, capacity_ah, cells_series or 1)
    active = [trace for trace in traces.values() if not is_idle(trace)]
    chemistry = chemistry_of(active) if active else None
    for at, (entry, start) in enumerate(zip(entries, starts, strict=True)):
        if entry.log is None:
            continue
        trace = traces.get(at)
        try:
            if goes_on and trace and is_idle(trace) and (start is None or start.is_shared):
                check_swing(entry.name, trace)
                raise _idle(entry.name, trace)
            if capacity_ah is not None or has_labels(entry.log) or not only_looks:
                with recorded(entry.notices):
                    entry.log, entry.anchors = label(entry.log, capacity_ah, start, trace, chemistry)
        except InputError as error:
            if not goes_on:
                raise
            entry.problem = error
    return entries


def inspect_logs(
    sources: Sources,
    capacity_ah: float | None = None,
    initial_soc: InitialSoc = None,
    options: ReadOptions | None = None,
    *,
    cells_series: int | None = None,
) -> list[Entry]:
    """Read and label logs as training would, and record what became of each, also of an unusable one.

    Args:
        sources: Files, folders or tables, all of one battery.
        capacity_ah: The battery's capacity in Ah. Without it no labels are counted.
        initial_soc: As for `load_logs`.
        options: Overrides of the reader's guesses.
        cells_series: As for `load_logs`.

    Returns:
        An `Entry` for each file or table: its `log`, `reading`, `anchors`, `notices` and `problem`.

    Raises:
        InputError: A path does not exist, or the capacity or a start is out of range.

    Example:
        >>> idle = pd.DataFrame({"time_s": [0, 60], "current_a": 0.0, "voltage_v": 3.7})
        >>> str(inspect_logs(idle, capacity_ah=3.0)[0].problem)[:46]
        'table 1 is idle or too short: no current flows'
    """
    with without_repeats():
        return _survey(
            sources, capacity_ah, initial_soc, options, cells_series, goes_on=True, only_looks=True
        )


def _confirms_capacity(entry: Entry) -> bool:
    if entry.log is None or entry.problem:
        return False
    return bool(entry.log["soc"].max() - entry.log["soc"].min() >= (0.7 if entry.anchors else 0.05))


def _reasons(entries: Sequence[Entry]) -> str:
    more = [f"and {len(entries) - _MAX_LISTED} more"] if len(entries) > _MAX_LISTED else []
    return "".join(
        f"\n  - {reason}" for reason in [*(entry.problem for entry in entries[:_MAX_LISTED]), *more]
    )


def usable_logs(entries: Sequence[Entry]) -> list[pd.DataFrame]:
    """Return the logs that have no problem, and warn of the others.

    Refuses entries of which none is usable, and a capacity that more logs contradict than confirm.
    """
    unusable = [entry for entry in entries if entry.problem]
    misfits = [entry for entry in unusable if isinstance(entry.problem, CapacityError)]
    is_wrong_capacity = len(misfits) > sum(map(_confirms_capacity, entries))
    if is_wrong_capacity or len(unusable) == len(entries):
        faults = misfits if is_wrong_capacity else unusable
        kind = NoLabelsError if any(isinstance(e.problem, NoLabelsError) for e in faults) else InputError
        if len({str(entry.problem) for entry in faults}) == 1:
            raise kind(str(faults[0].problem))
        if is_wrong_capacity:
            raise InputError(
                f"The capacity does not fit {len(faults)} of {len(entries)} logs:{_reasons(faults)}"
            )
        raise kind(f"None of the {len(entries)} logs can be used:{_reasons(faults)}")
    if unusable:
        notices.warning(f"Left out {len(unusable)} of {len(entries)} logs:{_reasons(unusable)}")
    return [entry.log for entry in entries if entry.log is not None and not entry.problem]


def load_logs(
    sources: Sources,
    capacity_ah: float | None,
    initial_soc: InitialSoc = None,
    options: ReadOptions | None = None,
    *,
    skip_unusable: bool = False,
    cells_series: int | None = None,
) -> list[pd.DataFrame]:
    """Read logs as `read_log` does, and label them as `label_soc` does.

    Args:
        sources: Files, folders or tables, all of one battery.
        capacity_ah: The battery's capacity in Ah. It may be None if every log has labels.
        initial_soc: The first row's SOC, 0 to 1, of logs with no labels. A mapping gives it by file name,
            as in `{"dst.csv": 0.8, "dis_*": 1.0}`. One number for several logs is not used for a log
            whose own anchors contradict it.
        options: Overrides of the reader's guesses.
        skip_unusable: Leave out logs that are damaged, idle or cannot be labelled, with a warning that
            lists them, in place of refusing all.
        cells_series: For a pack, the cells in series. With it, a rest at full or empty is an anchor.

    Returns:
        The labelled logs. Each has its file's name in `attrs["name"]`.

    Raises:
        InputError: A log cannot be read or labelled; with `skip_unusable`, only if none can, or if the
            capacity is what does not fit.

    Example:
        >>> table = pd.DataFrame({"time_s": [0, 1800], "current_a": 1.0, "voltage_v": [3.9, 3.7]})
        >>> load_logs([table], capacity_ah=2.0, initial_soc={"table 1": 0.75})[0]["soc"].tolist()
        [0.75, 0.5]
    """
    with without_repeats():
        entries = _survey(sources, capacity_ah, initial_soc, options, cells_series, skip_unusable)
    return usable_logs(entries)


def convert(
    path: StrPath,
    out: StrPath,
    capacity_ah: float | None = None,
    initial_soc: InitialSoc = None,
    options: ReadOptions | None = None,
) -> pd.DataFrame:
    """Write a cycler's export or a road log as a clean log.

    Args:
        path: The file to read. It is never changed.
        out: The CSV file to write, all or nothing.
        capacity_ah: The capacity in Ah. With it, the log is labelled as by `label_soc`.
        initial_soc: The SOC of the first row, 0 to 1.
        options: Overrides of the reader's guesses.

    Returns:
        The log that was written.

    Raises:
        InputError: `read_log` or `label_soc` refuses the file, or `out` is the file itself.
    """
    [start] = _starts([Entry(Path(path).name, Path(path))], initial_soc)
    check_settings(capacity_ah, start.soc if start else None)
    check_writable(out, inputs=[path])
    with task(f"Reading {Path(path).name}"):
        log = read_log(path, options)
    if capacity_ah is not None or start is not None:
        log = label(log, capacity_ah, start)[0]
    write_log(log, out)
    return log
