"""The page of `socfmu evaluate`."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ..alarms import INJECTED, Episode
from ..metrics import CONVERGED_ERROR, QUANTITIES, SETTLING_S
from ..stress import COLD_STARTS, CONDITIONS
from ..verdicts.evidence import Evidence
from . import tables
from .cells import add_cells, cells_of, has_cells
from .charts import INK, Trace, colour, drawn_rows, flag_lines, line, panels
from .page import Page
from .tables import POINTS
from .verdict import add_episodes, add_evidence, add_requirements

_MAX_POINTS = 1200
_MAX_LOGS_DRAWN = 6
_MAX_ROWS_LISTED = 500
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot", "2px,6px")
_AXES = {"soc": ("True SOC", 0.05), "temperature_c": ("Temperature, °C", 5.0)}


class Binned(NamedTuple):
    """Squared errors summed in bins of `width`, keyed by bin number, so that replays can be added up."""

    width: float
    squares: dict[int, float]
    counts: dict[int, int]

    def add(self, values: Floats, error: Floats) -> None:
        """Count each labelled row's `error` in the bin of its value."""
        kept = np.isfinite(values) & np.isfinite(error)
        bins, members = np.unique(np.floor(values[kept] / self.width), return_inverse=True)
        sums = zip(bins, np.bincount(members, error[kept] ** 2), np.bincount(members), strict=True)
        for number, square, count in sums:
            self.squares[int(number)] = self.squares.get(int(number), 0.0) + square
            self.counts[int(number)] = self.counts.get(int(number), 0) + count

    def rmse(self) -> tuple[Floats, Floats]:
        """Return the middle of each bin that has rows, and the RMSE there."""
        bins = sorted(self.counts)
        errors = [math.sqrt(self.squares[number] / self.counts[number]) for number in bins]
        return (np.array(bins) + 0.5) * self.width, np.array(errors)


class _Case(NamedTuple):
    log: str
    condition: str
    variant: str


def summary_tables(summary: pd.DataFrame) -> list[tables.Table]:
    """Return the table of SOC, and those of the other outputs, which may have no rows."""
    labels, rows = ["estimator", "protocol", "condition", "runs"], summary.to_dict("records")
    header, cells = tables.table(rows, labels, tables.REPLAYS)
    with_worst = [[*own, row["worst_case"]] for own, row in zip(cells, rows, strict=True)]
    return [([*header, "Worst log"], with_worst), *tables.beside_soc(summary, labels)]


def _axes(x_title: str, y_title: str, data: list[Trace], **layout: Any) -> dict[str, Any]:
    titles = {
        "xaxis": {"title": {"text": x_title}},
        "yaxis": {"title": {"text": y_title}, "rangemode": "tozero"},
    }
    return {"data": data, "layout": titles | {"showlegend": True} | layout}


class EvaluationReport:
    """Gathers a little of each replay as it ends, and then makes the page."""

    def __init__(self) -> None:
        self._binned: dict[tuple[str, str, str], Binned] = {}
        self._traces: dict[_Case, dict[str, pd.DataFrame]] = {}
        self._colours: dict[str, str] = {}
        self._cells: dict[_Case, dict[str, pd.DataFrame]] = {}
        self._episodes: list[tuple[list[str], Episode]] = []

    def add(
        self, row: dict[str, Any], trace: pd.DataFrame, scored: np.ndarray, episodes: list[Episode]
    ) -> None:
        """Take one replay: its row of the metrics, its trace, which rows of that count, and its faults."""
        labels = [row["cycle"], row["estimator"], f"{row['condition']} {row['variant']}"]
        self._episodes += [(labels, one) for one in episodes]
        estimator, error = row["estimator"], trace["error"].where(scored).to_numpy()
        self._colours.setdefault(estimator, colour(len(self._colours)))
        for signal, (_, width) in _AXES.items():
            if signal in trace:
                # A full cell belongs in the top bin, and a chamber's round setting in the middle of one.
                values = trace[signal].to_numpy()
                values = np.minimum(values, 1.0 - 1e-9) if signal == "soc" else values + width / 2
                key = (signal, estimator, row["condition"])
                self._binned.setdefault(key, Binned(width, {}, {})).add(values, error)
        beside = [name for one in QUANTITIES.values() for name in (one.truth, f"estimated_{one.truth}")]
        drawn = trace.filter(
            [
                "time_s",
                "soc",
                "estimated_soc",
                "error",
                "soc_std",
                "fault",
                INJECTED,
                *(beside if row["condition"] == "start" else []),
            ]
        )
        case = _Case(row["cycle"], row["condition"], row["variant"])
        rows = drawn_rows(trace["time_s"], error, _MAX_POINTS)
        # Both sides of a change in the flags, so that it is drawn at its time.
        changes = np.flatnonzero(np.diff(trace.filter(["fault", INJECTED]), axis=0).any(axis=1))[:_MAX_POINTS]
        rows = np.unique(np.concatenate([rows, changes, changes + 1]))
        if row["condition"] == "start" and has_cells(trace):
            self._cells.setdefault(case, {})[estimator] = cells_of([trace], len(trace))
        self._traces.setdefault(case, {})[estimator] = drawn.iloc[rows]

    def page(
        self,
        metrics: pd.DataFrame,
        summary: pd.DataFrame,
        requirements: pd.DataFrame,
        warnings: Iterable[str],
        evidence: Evidence,
    ) -> Page:
        """Return the page."""
        logs, conditions = metrics["cycle"].nunique(), list(metrics["condition"].unique())
        page = Page(
            "SOC estimators on logs", f"{', '.join(self._colours)} on {logs} log{'s' if logs > 1 else ''}"
        )
        add_requirements(page, requirements)
        page.section("Summary")
        for text in warnings:
            page.notice(text)
        page.text(
            "Errors are percentage points of SOC. RMSE is the mean over the replays. A replay has converged "
            f"once it stays within {POINTS * CONVERGED_ERROR:g} points for {SETTLING_S:g} s; "
            "the table gives the median. No estimator saw a label."
        )
        for table in summary_tables(summary):
            page.table(*table)
        if len(conditions) > 1:
            page.figure(self._by_condition(metrics))
            page.table(
                ["Condition", "Each log is replayed"], [(name, CONDITIONS[name]) for name in conditions]
            )
        if self._episodes:
            page.section("When each fault was flagged")
            page.text("Flagged: the output fault is set. Named: it has the flag of the broken signal.")
            slowest = sorted(self._episodes, key=lambda pair: pair[1].from_s - pair[1].named_s)
            add_episodes(page, ["Log", "Estimator", "Condition"], slowest[:_MAX_ROWS_LISTED])
        page.section("Where the error is")
        for signal in _AXES:
            if any(key[0] == signal for key in self._binned):
                page.figure(self._against(signal, conditions), half_width=True)
        page.heading("Time to converge")
        page.figure(self._convergence(metrics))
        page.section("Traces")
        page.text(
            "The replays with the largest errors. Shaded: two standard deviations, where they are given."
        )
        for case in filter(self._traces.__contains__, self._worst_cases(metrics)):
            page.heading(f"{case.log}: {case.condition} {case.variant}")
            page.figure(self._trace(case))
            for name, cells in self._cells.get(case, {}).items():
                add_cells(page, name, cells)
        page.section("Every replay")
        if len(metrics) > _MAX_ROWS_LISTED:
            page.text(f"The worst {_MAX_ROWS_LISTED} of {len(metrics)}. All are in metrics.csv.")
            metrics = metrics.sort_values("rmse", ascending=False, na_position="first")[:_MAX_ROWS_LISTED]
        labels = [
            "cycle",
            "estimator",
            "protocol",
            *(["condition", "variant"] if len(conditions) > 1 else []),
        ]
        header, rows = tables.table(metrics.to_dict("records"), labels, tables.REPLAYS)
        page.table(["Log", *header[1:]], rows)
        add_evidence(page, evidence)
        return page

    def _by_condition(self, metrics: pd.DataFrame) -> dict[str, Any]:
        bars = []
        for name, rows in metrics.groupby("estimator", sort=False):
            rmse = POINTS * rows.groupby("condition", sort=False)["rmse"].mean()
            marker = {"color": self._colours.get(str(name), INK)}
            bars.append({"type": "bar", "name": name, "x": list(rmse.index), "y": rmse, "marker": marker})
        return _axes("Condition", "RMSE, points", bars)

    def _against(self, signal: str, conditions: list[str]) -> dict[str, Any]:
        """Return RMSE against `signal`: unstressed, with the other conditions a click away in the legend."""
        lines = []
        for (axis, name, condition), binned in self._binned.items():
            if axis == signal:
                middles, rmse = binned.rmse()
                is_plain = condition == "start"
                trace = line(
                    middles if signal == "soc" else middles - binned.width / 2,
                    POINTS * rmse,
                    name if is_plain else condition,
                    self._colours[name],
                    dash=_DASHES[conditions.index(condition) % len(_DASHES)],
                    mode="lines+markers",
                )
                if not is_plain:
                    is_first = name == next(iter(self._colours))
                    trace |= {"visible": "legendonly", "legendgroup": condition, "showlegend": is_first}
                lines.append(trace)
        return _axes(_AXES[signal][0], "RMSE, points", lines)

    def _convergence(self, metrics: pd.DataFrame) -> dict[str, Any]:
        """Return the share of cold starts that have converged by each time."""
        cold = metrics[metrics["condition"].isin(COLD_STARTS)]
        end_s = 1.05 * max(cold["converge_s"].fillna(0.0).max(), 60.0)
        lines = []
        for name, rows in cold.groupby("estimator", sort=False):
            times = np.sort(rows["converge_s"].dropna())
            shares = 100.0 * np.arange(len(times) + 1) / len(rows)
            trace = line([0.0, *times, end_s], [*shares, shares[-1]], name, self._colours[name])
            trace["line"]["shape"] = "hv"
            lines.append(trace)
        return _axes("Time since the start or restart, s", "Converged, % of replays", lines, height=300)

    def _worst_cases(self, metrics: pd.DataFrame) -> list[_Case]:
        ranked = metrics.sort_values("rmse", ascending=False, na_position="first")
        cases = ranked[["cycle", "condition", "variant"]].drop_duplicates()
        return [
            _Case(*case)
            for condition in metrics["condition"].unique()
            for case in cases[cases["condition"] == condition]
            .head(_MAX_LOGS_DRAWN if condition == "start" else 1)
            .itertuples(index=False)
        ]

    def _trace(self, case: _Case) -> dict[str, Any]:
        socs, errors, beside = list[Trace](), list[Trace](), dict[str, list[Trace]]()
        reach, flags = 0.0, list[Trace]()
        for name, trace in self._traces[case].items():
            time_s, ink = trace["time_s"].to_numpy(), self._colours[name]
            if not socs:
                socs.append(line(time_s, trace["soc"], "True", INK, width=2.0))
            socs.append(line(time_s, trace["estimated_soc"], name, ink))
            if "soc_std" in trace:
                band = 2.0 * POINTS * trace["soc_std"].to_numpy()
                x, y = np.concatenate([time_s, time_s[::-1]]), np.concatenate([band, -band[::-1]])
                shade: Trace = {"fill": "toself", "fillcolor": ink, "opacity": 0.18, "hoverinfo": "skip"}
                errors.append(line(x, y, f"{name} ±2σ", ink, width=0.0, **shade))
                # The band of the first rows can be many times wider, and would flatten all the rest.
                reach = np.fmax(reach, np.percentile(band, 98))
            reach = np.fmax(reach, POINTS * trace["error"].abs().max())
            errors.append(line(time_s, POINTS * trace["error"], name, ink))
            said = [(name, ink, trace["fault"])] if "fault" in trace else []
            for lines in flag_lines(time_s, None if flags else trace.get(INJECTED), said).values():
                flags += lines
            for port, (title, factor) in tables.PANELS.items():
                if f"estimated_{(true := QUANTITIES[port].truth)}" in trace:
                    lines = beside.setdefault(title, [])
                    if true in trace and not lines:
                        lines.append(line(time_s, factor * trace[true], "True", INK, width=2.0))
                    lines.append(line(time_s, factor * trace[f"estimated_{true}"], name, ink))
        beside |= {"Fault flags": flags} if flags else {}
        figure = panels({"SOC": socs, "Error, points": errors} | beside, panel_px=130 if beside else 190)
        if reach > 0:
            figure["layout"]["yaxis2"]["range"] = [-1.1 * reach, 1.1 * reach]
        return figure
