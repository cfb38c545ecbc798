"""The page of `socfmu sweep`."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from ..results import NAMES, Row
from ..spec.scenario import Scenario
from ..sweeps.tally import APART, DRAWN, MAX_LISTED, Followed, Tally
from ..verdicts.evidence import Evidence
from . import tables
from .charts import RED, colour, line
from .page import Page
from .verdict import add_evidence, add_requirements, shown

_WORST_AN_ESTIMATOR = 5
UNITS = "RMSE is in percentage points of SOC. A figure under its own name has its unit in metrics.csv."


def summary_tables(summary: pd.DataFrame) -> list[tables.Table]:
    """Return a sweep's summary as people read it: any searched or missed figures, and then the RMSE."""
    rows = summary.astype({"worst_run": object}).fillna({"worst_run": ""}).to_dict("records")
    leading = [
        name
        for name in summary
        if str(name).startswith(("mean_", "worst_")) and name not in (*tables.SWEEP, "worst_run")
    ]
    header, cells = tables.table(rows, [*NAMES, "runs", *APART], tables.SWEEP)
    if not leading:
        return [
            ([*header, "Worst run"], [[*own, row["worst_run"]] for own, row in zip(cells, rows, strict=True)])
        ]
    titles = [str(name).replace("_", " ", 1).capitalize() for name in leading]
    figures = [
        [*(row[name] for name in NAMES), *(shown(row[name]) for name in leading), row["worst_run"]]
        for row in rows
    ]
    return [([*header[: len(NAMES)], *titles, "Worst run"], figures), (header, cells)]


def _against(figure: Followed, key: str, tally: Tally) -> dict[str, Any]:
    """Return each estimator's mean and worst of one figure against the values of one swept key.

    A figure that has a limit is drawn in the limit's unit.
    """
    limits, y_title, factor = tally.limits(figure), figure.column, 1.0
    if figure.column in DRAWN and not limits:
        y_title, factor, _ = tables.FIGURES[figure.column]
    data, is_named = [], False
    for index, (name, by_level) in enumerate(tally.by_value[figure, key].items()):
        is_named = any(isinstance(level, str | bool) for level in by_level)
        levels = list(by_level) if is_named else sorted(by_level)
        x = [str(level) for level in levels] if is_named else levels
        mode = "markers" if is_named else "lines+markers"
        means, worsts = zip(
            *((factor * by_level[k].mean, factor * by_level[k].worst) for k in levels), strict=True
        )
        data.append(line(x, means, f"{name}, mean", colour(index), mode=mode, width=2.0))
        hollow = {"symbol": "triangle-up-open", "color": colour(index)}
        data.append(line(x, worsts, f"{name}, worst", colour(index), mode=mode, dash="dot", marker=hollow))
    title = f"{key}, in bins" if tally.is_binned(key) else key
    layout: dict[str, Any] = {
        "xaxis": {"title": {"text": title}, "type": "category" if is_named else "linear"},
        "yaxis": {"title": {"text": "RMSE, points" if y_title == "RMSE" else y_title}, "rangemode": "tozero"},
    }
    style = {
        "type": "line",
        "line": {"color": RED, "width": 1, "dash": "dash"},
        "xref": "paper",
        "x0": 0,
        "x1": 1,
    }
    layout["shapes"] = [style | {"y0": limit, "y1": limit} for limit in limits]
    return {"data": data, "layout": layout}


def sweep_page(
    scenario: Scenario,
    tally: Tally,
    requirements: pd.DataFrame,
    rerun: Callable[[Row], str],
    evidence: Evidence,
) -> Page:
    """Return the page. `rerun` gives the command for a row."""
    keys, runs, leading = tally.keys, tally.counts["runs"], tally.leading()
    page = Page(f"Sweep of {scenario.file.name if scenario.file else 'a scenario'}", ", ".join(keys))
    add_requirements(page, requirements)
    page.section("Summary")
    tiles = {kind.replace("_", " ").capitalize(): f"{tally.counts[kind]:,}" for kind in ("runs", *APART)}
    for figure in leading or [Followed("rmse")]:
        if values := [rows[0][figure.column] for rows in tally.worst[figure].values()]:
            worst = min(values) if figure.is_lower else max(values)
            tiles |= (
                {f"Worst {figure.column}": shown(worst)}
                if leading
                else {"Worst RMSE": f"{tables.POINTS * worst:.2f} points"}
            )
    page.tiles(tiles | ({"Missed a limit": f"{tally.missed:,}"} if len(requirements) else {}))
    if tally.missed:
        page.notice(f"{tally.missed:,} of {runs:,} runs missed a limit. {tally.misses[0]}", "bad")
    elif len(requirements):
        page.notice("Every run is within its limits.", "good")
    for text in tally.notes():
        page.notice(text)
    for table in summary_tables(tally.summary()):
        page.table(*table)
    page.text(f"{UNITS} Every run is a row of metrics.csv.")
    if listed := {row["run"]: row for rows in tally.apart.values() for row in rows}:
        page.section("Runs to look at")
        page.text(f"Up to {MAX_LISTED} of each kind that is counted apart.")
    for run, row in sorted(listed.items(), key=lambda item: (not item[1]["reason"], item[0])):
        said = row["reason"] or row.get("notes") or row["end_reason"]
        page.notice(f"Run {run}: {said}", "bad" if row["reason"] else "warning")
        page.code(rerun(row))
    drawn = [
        (figure, key)
        for figure in dict.fromkeys([*leading, *map(Followed, DRAWN)])
        for key in keys
        if (figure, key) in tally.by_value
    ]
    if drawn:
        page.section("Error against each swept value")
        page.text("Each point pools all cycles and all values of the other keys. A red line is a limit.")
    for figure, key in drawn:
        page.figure(_against(figure, key, tally), half_width=len(drawn) > 1)
    if any(tally.worst.values()):
        page.section("Worst cases")
        page.text(
            "Each command runs one case alone, with its full report, from the folder where the sweep ran."
        )
    for figure in leading or [Followed("rmse")]:
        for name, worst_rows in tally.worst[figure].items():
            page.heading(f"{name}, by {figure.column}")
            _worst_runs(page, figure, worst_rows[:_WORST_AN_ESTIMATOR], tally)
            page.code("\n".join(map(rerun, worst_rows[:_WORST_AN_ESTIMATOR])))
    add_evidence(page, evidence)
    return page


def _worst_runs(page: Page, figure: Followed, rows: list[Row], tally: Tally) -> None:
    values, limits, sign = (
        [row[figure.column] for row in rows],
        tally.limits(figure),
        -1 if figure.is_lower else 1,
    )
    page.table(
        ["Run", "Cycle", *tally.keys, figure.column],
        [
            [*(row[key] for key in ("run", "cycle", *tally.keys)), shown(x)]
            for row, x in zip(rows, values, strict=True)
        ],
        [k for k, x in enumerate(values) if any(sign * x > sign * limit for limit in limits)],
    )
