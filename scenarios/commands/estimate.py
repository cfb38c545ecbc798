"""A model over one battery's logs, which need no labels: `socfmu estimate`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.output import StrPath, atomic_folder, check_writable
from ...core.progress import muted, notices, track
from ...estimators import Model, Status, load_model
from ...estimators.consistency import log_name
from ...estimators.pack import for_pack
from ...estimators.playback import Player
from ...estimators.sources.dates import Span, span_of_log, timeline
from ...estimators.sources.history import History
from ...estimators.sources.smoothing import smooth_outputs
from ...estimators.training_logs import LogSources, listed, read_each
from ...logs import ReadOptions, read_log, write_csv
from ...logs.series import cell_voltages, guess_series
from ...logs.timeline import find_gaps
from ..report.estimates import estimates_page, thinned_outputs

#: A cell's usual voltage may lie this far outside those in training before the log is another battery's.
_VOLTAGE_MARGIN = 1.1
#: The user is warned of a flag that is set in this share of a log's rows.
_NOTABLE_SHARE = 0.2


@dataclass(frozen=True)
class Estimation:
    """What `estimate` found.

    Attributes:
        summary: A row for each log in order: `log`, `file`, `hours`, `first_soc`, `last_soc`, the last
            `soh` and `capacity_estimate` if the model has them, and the shares of rows that are
            `outside` the ranges of training and in `fault`.
        order: What the order of the logs goes by, in words.
        report: The page that was written.
    """

    summary: pd.DataFrame
    order: str
    report: Path


def _file_names(sources: Sequence[Path | pd.DataFrame]) -> list[str]:
    """Return a CSV's name for each log: its own or, if that is taken, with its folder or a number."""
    paths = [
        Path(log_name(source)) if isinstance(source, pd.DataFrame) else source.absolute()
        for source in sources
    ]
    stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    counts, names = pd.Series(stems).str.lower().value_counts(), dict[str, str]()
    for path, stem in zip(paths, stems, strict=True):
        stem = stem if counts[stem.lower()] == 1 else f"{path.parent.name}_{stem}".lstrip("_")
        name = next(
            one
            for n in range(1, len(paths) + 2)
            if (one := f"{stem}_{n}" if n > 1 else stem).lower() not in names
        )
        names[name.lower()] = f"{name}.csv"
    return list(names.values())


def _check_battery(model: Model, log: pd.DataFrame, cells_series: int) -> None:
    (low_v, high_v), cell_v = model.ranges["voltage_v"], float(log["voltage_v"].median()) / cells_series
    # A voltage near 0 is a failed sensor, which is for the model to flag.
    if cell_v > _VOLTAGE_MARGIN * high_v or (0.0 < cell_v < low_v / _VOLTAGE_MARGIN**3):
        raise InputError(
            f"{log_name(log)}: with {cells_series} in series a cell has {cell_v:.3g} V, and the "
            f"model knows {low_v:.3g} "
            f"to {high_v:.3g} V. Give --cells-series: the voltage fits {guess_series([log]).fits}."
        )


def _summary_row(name: str, file: str, outputs: pd.DataFrame) -> dict[str, Any]:
    steps_s = np.diff(outputs["time_s"])
    steps_s[find_gaps(outputs["time_s"].to_numpy()) - 1] = 0.0
    row = {"log": name, "file": file, "hours": steps_s.sum() / 3600.0}
    row |= {"first_soc": outputs["soc"].iloc[0], "last_soc": outputs["soc"].iloc[-1]}
    row |= {port: outputs[port].iloc[-1] for port in ("soh", "capacity_estimate") if port in outputs}
    row["outside"] = np.mean(outputs["status"] & Status.OUTSIDE_TRAINING_RANGE > 0)
    if "fault" in outputs:
        row["fault"] = np.mean(outputs["fault"] > 0)
    return row


def _warnings(summary: pd.DataFrame) -> Iterator[str]:
    for column, text in (
        ("outside", "lie outside the signals of training"),
        ("fault", "have a failed sensor, or do not fit the model"),
    ):
        if column in summary and len(names := summary["log"][summary[column] > _NOTABLE_SHARE]):
            yield (
                f"In {len(names)} of {len(summary)} logs, such as {names.iloc[0]}, over a fifth of "
                f"the rows {text}. "
                "Check --cells-series, --cells-parallel and --capacity."
            )


def estimate(
    model: Model | StrPath,
    logs: LogSources,
    out: StrPath,
    *,
    smooth: bool = False,
    cells_series: int | None = None,
    cells_parallel: int | None = None,
    capacity_ah: float | None = None,
    initial_soc: float | None = None,
    read_options: ReadOptions | None = None,
) -> Estimation:
    """Run a model over one battery's logs in the order of their dates, and write every output and a report.

    A gap is a sleep, and so is the time between two logs. Where that time is not known, the SOC is found anew
    and the health is kept. Only one log is in memory at a time.

    Args:
        model: A model, or its file.
        logs: Files, folders or tables. Their labels, if any, are not read.
        out: The folder for `report.html` and a CSV of each log's name.
        smooth: Whether `soc` and `soc_std` also use the later rows of the same log.
        cells_series: The battery's cells in series. By default the model's, as are the next two.
        cells_parallel: Its cells in parallel.
        capacity_ah: The nominal capacity of one cell, in Ah.
        initial_soc: The SOC at the start of the first log, from 0 to 1, or None for unknown.
        read_options: How to read the files.

    Raises:
        InputError: No log can be read, one is of another battery, or `out` cannot be written.
    """
    title, model = ("a model", model) if isinstance(model, Model) else (Path(model).name, load_model(model))
    pack: dict[str, Any] = {
        "cells_series": cells_series,
        "cells_parallel": cells_parallel,
        "capacity_ah": capacity_ah,
    }
    Player(model, initial_soc=initial_soc, **pack)  # Refuses a bad parameter before the work.
    sources, cells_series = listed(logs), cells_series or model.cells_series
    files = _file_names(sources)
    by_name = {
        one.name.lower(): one
        for one in sources
        if isinstance(one, Path) and one.parent.resolve() == Path(out).resolve()
    }
    for file in files:
        if file.lower() in by_name:
            check_writable(Path(out) / file, inputs=[by_name[file.lower()]])
    check_writable(Path(out) / "report.html")

    spans: dict[int, Span] = {}
    has_cells = model.estimator == "fusion" and cells_series > 1
    for number, log in read_each(sources, read_options):
        _check_battery(model, log, cells_series)
        spans[number] = span_of_log(log)
        each_v = cell_voltages(log)
        has_cells = has_cells and each_v.shape[1] == cells_series and bool(each_v.any(axis=0).all())
    if not spans:
        raise InputError("No logs were given. Name a file or a folder.")
    if has_cells:
        model = for_pack(replace(model, cells_series=cells_series), per_cell=True)
    numbers, order = list(spans), timeline(list(spans.values()))
    # The compiled form is worth its build only for `fusion`, and for more than a short log.
    is_long = sum(span.last_s - span.first_s for span in spans.values()) > 4000 * model.sample_time_s
    history = History(
        model, initial_soc, outputs="all", compiled=(is_long and model.estimator == "fusion") or None, **pack
    )

    rows: list[dict[str, Any]] = []
    traces, end_s, elapsed_s = [], 0.0, 0.0
    with atomic_folder(out) as folder:
        for place in track(order.order, "Estimating"):
            number = numbers[place]
            span, begin_s = spans[number], order.starts_s[place] if order.starts_s else None
            if len(spans) > 1:  # A single log is still at hand.
                with muted():
                    log = read_log(sources[number], read_options)
            pause_s = begin_s - end_s if begin_s is not None and order.is_exact else None
            inputs, outputs, is_own = history.play(log, pause_s)
            if smooth:
                smooth_outputs(
                    outputs, inputs, capacity_ah or model.capacity_ah, cells_parallel or model.cells_parallel
                )
            outputs = outputs[is_own]
            write_csv(outputs, folder / files[number])
            if rows and begin_s is not None:
                elapsed_s += max(begin_s - end_s, 0.0)
            rows.append(_summary_row(span.name, files[number], outputs))
            traces.append(thinned_outputs(outputs, elapsed_s - span.first_s, len(spans)))
            elapsed_s += span.last_s - span.first_s
            end_s = (begin_s or 0.0) + span.last_s - span.first_s
        summary = pd.DataFrame(rows)
        warnings = list(_warnings(summary))
        if len(spans) < len(sources):
            warnings.append(
                f"{len(sources) - len(spans)} of {len(sources)} files could not be read, and are left out."
            )
        estimates_page(title, summary, pd.concat(traces), order, smooth, warnings).write(
            folder / "report.html"
        )
    for warning in warnings:
        notices.warning("%s", warning)
    return Estimation(summary, order.how, Path(out) / "report.html")
