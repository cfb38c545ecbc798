"""The page of `socfmu estimate`: a battery's SOC and health over all its logs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...estimators.sources.dates import Timeline
from .charts import INK, Trace, colour, drawn_rows, line, panels
from .page import Page

#: The points of all logs together, and the least of one log.
_POINTS, _MIN_POINTS = 6000, 8
_MAX_ROWS = 1000
_SOC_LINES = {"soc_min": "lowest cell", "soc_max": "highest cell"}
_HEALTH = {
    "capacity_estimate": "Capacity, Ah a cell",
    "resistance_factor": "Resistance factor",
    "current_offset": "Current offset, A",
}
_LIMITS = {
    "energy_remaining": "Energy, Wh",
    "discharge_power_limit": "Discharge limit, W",
    "charge_power_limit": "Charge limit, W",
}
_FLAGS = {"fault": "Fault flags", "weakest_cell": "Weakest cell", "leaking_cell": "Leaking cell"}
#: For each column of the summary: its heading, its scale and its decimals.
_COLUMNS = {
    "hours": ("Hours", 1, 2),
    "first_soc": ("First SOC", 1, 3),
    "last_soc": ("Last SOC", 1, 3),
    "soh": ("SOH", 1, 3),
    "capacity_estimate": ("Capacity, Ah", 1, 2),
    "outside": ("Outside training, %", 100, 0),
    "fault": ("Fault, %", 100, 0),
}


def thinned_outputs(outputs: pd.DataFrame, shift_s: float, logs: int) -> pd.DataFrame:
    """Return what the page draws of one of so many `logs`, with `shift_s` seconds added to its time."""
    limit = max(_POINTS // logs, _MIN_POINTS)
    rows = drawn_rows(outputs["time_s"], outputs["soc"], limit)
    if "fault" in outputs:  # A short fault must not fall between the points.
        rows = np.union1d(rows, np.flatnonzero(np.diff(outputs["fault"], prepend=0))[:limit])
    drawn = [
        name
        for name in ("time_s", "soc", "soc_std", *_SOC_LINES, *_HEALTH, *_LIMITS, *_FLAGS)
        if name in outputs
    ]
    part = outputs[drawn].iloc[rows]
    return part.assign(time_s=part["time_s"] + shift_s)


def summary_table(summary: pd.DataFrame) -> tuple[list[str], list[list[object]]]:
    """Return the headings and the rows of a table with a line for each log."""
    columns = {name: form for name, form in _COLUMNS.items() if name in summary}
    rows: list[list[object]] = [
        [row["log"], *(f"{scale * row[name]:.{decimals}f}" for name, (_, scale, decimals) in columns.items())]
        for row in summary.to_dict("records")
    ]
    return ["Log", *(heading for heading, _, _ in columns.values())], rows


def _soc_lines(trace: pd.DataFrame) -> list[Trace]:
    time_s, soc, lines = trace["time_s"], trace["soc"], []
    if "soc_std" in trace:
        low, high = ((soc + side * trace["soc_std"]).clip(0.0, 1.0) for side in (-2.0, 2.0))
        lines.append(line(time_s, low, "±2 σ", colour(5), width=0, limit=len(trace)))
        lines.append(
            line(
                time_s,
                high,
                "±2 σ",
                colour(5),
                width=0,
                limit=len(trace),
                fill="tonexty",
                fillcolor="#cfe5f3",
            )
        )
    for k, (port, name) in enumerate(_SOC_LINES.items(), start=1):
        if port in trace and (trace[port] != soc).any():
            lines.append(line(time_s, trace[port], name, colour(k), width=1.0))
    return [*lines, line(time_s, soc, "SOC", INK)]


def estimates_page(
    name: str,
    summary: pd.DataFrame,
    trace: pd.DataFrame,
    order: Timeline,
    is_smoothed: bool,
    warnings: Sequence[str],
) -> Page:
    """Return the page of the model `name`, from each log's `summary` and the thinned outputs in `trace`."""
    page, last = (
        Page("Estimates", f"By {name}. The logs' true SOC is not known, so no error is shown."),
        summary.iloc[-1],
    )
    tiles = {
        "Logs": str(len(summary)),
        "Hours logged": f"{summary['hours'].sum():.4g}",
        "Last SOC": f"{last['last_soc']:.3f}",
    }
    if "soh" in summary:
        tiles |= {
            "Last SOH": f"{last['soh']:.3f}",
            "Capacity of a cell": f"{last['capacity_estimate']:.4g} Ah",
        }
    page.tiles(tiles)
    for warning in warnings:
        page.notice(warning)
    if len(summary) > 1:
        page.text(
            f"The logs are in the order of {order.how}{'' if order.starts_s else ', and drawn end to end'}."
        )

    def add_panels(titles: dict[str, str], first: dict[str, list[Trace]]) -> None:
        rows = first | {
            title: [line(trace["time_s"], trace[port], title, colour(k), showlegend=False)]
            for k, (port, title) in enumerate(titles.items())
            if port in trace and trace[port].any()
        }
        page.figure(panels(rows))

    page.section("SOC")
    if is_smoothed:
        page.text(
            "The SOCs and the band use the later rows of each log too. The other outputs are those "
            "of the FMU."
        )
    add_panels(_FLAGS, {"SOC": _soc_lines(trace)})
    if "capacity_estimate" in trace:
        page.section("Health")
        page.text(
            "Capacity shows only between two well-known SOCs far apart. Until then it stays near its start."
        )
        add_panels(_HEALTH, {})
    if "energy_remaining" in trace:
        page.section("Energy and power")
        add_panels(_LIMITS, {})
    page.section("Each log")
    if len(summary) > _MAX_ROWS:
        page.text(f"These are the last {_MAX_ROWS} logs.")
    page.table(*summary_table(summary[-_MAX_ROWS:]))
    return page
