"""The page of `socfmu inspect`: how logs were read and labelled, and what they cover."""

from collections.abc import Sequence
from logging import WARNING
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...logs.batches import Entry
from ...logs.labels import has_labels
from ...logs.series import cell_voltages
from ...logs.summary import COLUMN_HEADER, LOG_HEADER, layouts, log_row, usable
from ...logs.timeline import find_gaps
from .charts import INK, Trace, colour, line, panels
from .page import Page

_MAX_PLOTTED = 24
_POINTS = 1500
_PANELS = {"voltage_v": "Voltage, V", "current_a": "Current, A", "temperature_c": "°C", "soc": "SOC"}
_SOC_EDGES = np.linspace(0, 1, 11)
_BAND_C = 5.0
_OVER_SOC = {"xaxis": {"title": {"text": "SOC"}, "range": [0, 1]}, "height": 340}


def _signal(log: pd.DataFrame, values: ArrayLike, title: str, index: int) -> Trace:
    """Return a signal's line from the log's first row on, broken at each gap."""
    time_s = log["time_s"].to_numpy()
    trace = line(time_s - time_s[0], values, title, colour(index), limit=_POINTS, showlegend=False)
    starts = time_s[find_gaps(time_s) - 1] - time_s[0]
    at = np.searchsorted(trace["x"], starts, side="right")
    return trace | {"x": np.insert(trace["x"], at, starts), "y": np.insert(trace["y"], at, np.nan)}


def _cell_extremes(log: pd.DataFrame) -> dict[str, ArrayLike]:
    """Return the voltages of the lowest and the highest cell, if the log has them or those of each cell."""
    if (each_v := cell_voltages(log)).size:
        # A cell that is not logged reads 0 throughout.
        each_v = each_v[:, each_v.any(axis=0)] if each_v.any() else each_v
        return {"lowest cell": each_v.min(axis=1), "highest cell": each_v.max(axis=1)}
    columns = {"lowest cell": "cell_voltage_min_v", "highest cell": "cell_voltage_max_v"}
    return {title: log[name] for title, name in columns.items() if name in log}


def cell_findings(entries: Sequence[Entry]) -> list[str]:
    """Return a sentence on how far the cells of a pack lie apart, if the logs show that."""
    logs = [entry.log for entry in entries if entry.log is not None]
    pairs = [list(extremes.values()) for log in logs if len(extremes := _cell_extremes(log)) == 2]
    if not pairs:
        return []
    apart_mv = 1e3 * np.median(np.concatenate([np.subtract(high, low) for low, high in pairs]))
    sentence = (
        f"{len(pairs)} log(s) have cell voltages. The highest is typically {apart_mv:.0f} mV above the lowest"
    )
    lowest = np.concatenate(
        [np.where(v > 0, v, np.inf).argmin(axis=1) for log in logs if (v := cell_voltages(log)).size] or [[]]
    )
    if lowest.size:
        sentence += f", which is most often cell {np.bincount(lowest).argmax() + 1}"
    return [f"{sentence}."]


def _log_figure(entry: Entry, log: pd.DataFrame) -> dict[str, Any]:
    rows = {
        title: [_signal(log, log[name], title, at)]
        for at, (name, title) in enumerate(_PANELS.items())
        if name in log
    }
    if extremes := _cell_extremes(log):
        rows["Cells, V"] = [
            _signal(log, volts, title, at) for at, (title, volts) in enumerate(extremes.items())
        ]
    for kind, symbol in zip(
        dict.fromkeys(a.kind for a in entry.anchors),
        ("circle", "square", "diamond", "x", "star"),
        strict=False,
    ):
        anchors = [anchor for anchor in entry.anchors if anchor.kind == kind]
        time_s = log["time_s"].to_numpy()[[anchor.row for anchor in anchors]] - log["time_s"].iloc[0]
        marker = {"color": INK, "size": 9, "symbol": symbol}
        rows["SOC"].append(
            line(time_s, [a.soc for a in anchors], f"anchor: {kind}", mode="markers", marker=marker)
        )
    return panels(rows, panel_px=110)


def _coverage_figure(logs: Sequence[pd.DataFrame]) -> dict[str, Any]:
    """Return the hours logged at each SOC and, if all logs have it, at each temperature."""
    rows = pd.concat([log.filter(["soc", "temperature_c"]) for log in logs], ignore_index=True)
    steps = [np.diff(log["time_s"], prepend=log["time_s"].iloc[0]) for log in logs]
    for log, own in zip(logs, steps, strict=True):
        own[find_gaps(log["time_s"].to_numpy())] = 0
    rows = rows.assign(hours=np.concatenate(steps) / 3600).dropna(subset="soc")
    middles = _SOC_EDGES[1:] - 0.05
    if not all("temperature_c" in log for log in logs):
        bars = {
            "type": "bar",
            "x": middles,
            "y": np.histogram(rows["soc"], _SOC_EDGES, weights=rows["hours"])[0],
        }
        return {"data": [bars], "layout": _OVER_SOC | {"yaxis": {"title": {"text": "Hours"}}}}
    bands = np.round(rows["temperature_c"] / _BAND_C)
    edges = (np.arange(bands.min() - 1, bands.max() + 3) - 0.5) * _BAND_C
    hours = np.histogram2d(bands * _BAND_C, rows["soc"], [edges, _SOC_EDGES], weights=rows["hours"])[0]
    return soc_map(middles, edges[1:] - _BAND_C / 2, np.where(hours > 0, hours, np.nan), "Hours")


def soc_map(soc: ArrayLike, temperature_c: ArrayLike, values: ArrayLike, title: str) -> dict[str, Any]:
    """Return a heat map of `values`, which have a row for each temperature. NaN is left blank."""
    grid = {
        "type": "heatmap",
        "x": soc,
        "y": temperature_c,
        "z": np.asarray(values).tolist(),
        "zmin": 0,
        "xgap": 1,
        "ygap": 1,
        "colorscale": [[0, "#cfe5f3"], [1, colour(0)]],
        "colorbar": {"title": {"text": title}, "thickness": 12},
        "hoverongaps": False,
        "hovertemplate": "SOC %{x:.2f}, %{y} °C: %{z:.2f}<extra></extra>",
    }
    return {"data": [grid], "layout": _OVER_SOC | {"yaxis": {"title": {"text": "Temperature, °C"}}}}


def _is_warned_of(entry: Entry) -> bool:
    return any(record.levelno >= WARNING for record in entry.notices)


def inspection_page(entries: Sequence[Entry], findings: Sequence[str]) -> Page:
    """Return the page of some logs, with the `findings` on what they cover."""
    logs = usable(entries)
    page = Page("Logs", "What socfmu reads from these files. Nothing was trained.")
    page.tiles({"Usable logs": f"{len(logs)} of {len(entries)}", "Their rows": f"{sum(map(len, logs)):,}"})
    page.table(LOG_HEADER, map(log_row, entries), [at for at, entry in enumerate(entries) if entry.problem])
    for entry in entries:
        if entry.problem:
            page.notice(str(entry.problem), "bad")
    if findings:
        page.section("Coverage")
        for sentence in findings:
            page.text(sentence)
    if labelled := list(filter(has_labels, logs)):
        page.figure(_coverage_figure(labelled))
    page.section("Columns")
    for layout in layouts(entries):
        first, *others = layout.names
        page.heading(f"{first} and {len(others)} more" if others else first)
        page.text(f"Read as {layout.form}. {layout.sign}")
        page.table(COLUMN_HEADER, layout.columns)
    page.section("Each log")
    page.text(
        "Discharge is positive, and a line breaks at a gap. Plots start at the first row; notices give the "
        "file's own times. SOC labels are counted from the anchors."
    )
    read = [entry for entry in entries if entry.log is not None]
    plotted = sorted(read, key=lambda entry: not (entry.problem or _is_warned_of(entry)))[:_MAX_PLOTTED]
    if len(plotted) < len(read):
        page.text(f"{len(plotted)} of {len(read)} logs are drawn, those with warnings first.")
    for entry in read:
        is_plotted = any(entry is other for other in plotted)
        if is_plotted or entry.notices:
            page.heading(entry.name)
        for record in entry.notices:
            text = record.getMessage().removeprefix(f"{entry.path}: ").removeprefix(f"{entry.name}: ")
            page.notice(text[:1].upper() + text[1:], "warning" if record.levelno >= WARNING else "info")
        if is_plotted and entry.log is not None:
            page.figure(_log_figure(entry, entry.log))
    return page
