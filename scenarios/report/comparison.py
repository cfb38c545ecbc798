"""The page of `socfmu compare`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..verdicts.evidence import Evidence
from .charts import COLOURS, GREY, RED, line
from .page import Page
from .tables import Table
from .verdict import add_evidence, shown

UNITS = "Figures have their units in metrics.csv: an error of SOC is a fraction."
_INKS = {"better": COLOURS[0], "worse": RED, "same": GREY}
_MAX_LISTED = 200


def summary_table(changes: pd.DataFrame) -> Table:
    """Return, for each figure, how many cases changed, and its mean and its largest change for the worse."""
    rows = []
    for figure, own in changes.groupby("figure", sort=False):
        counts, worse = own["outcome"].value_counts(), _largest_first(own[own["outcome"] == "worse"])
        means = own[["before", "after"]].dropna().mean()
        worst = [shown(worse["change"].iloc[0]), worse["case"].iloc[0]] if len(worse) else ["", ""]
        rows.append([figure, *(int(counts.get(outcome, 0)) for outcome in _INKS), *map(shown, means), *worst])
    return ["Figure", "Better", "Worse", "Same", "Mean before", "Mean after", "Worst change", "In"], rows


def _largest_first(changes: pd.DataFrame) -> pd.DataFrame:
    return changes.sort_values("change", key=abs, ascending=False, na_position="first", kind="stable")


def _scatter(figure: str, changes: pd.DataFrame) -> dict[str, Any]:
    """Return each case's value after against its value before, with the line on which nothing changed."""
    finite = changes[np.isfinite(changes[["before", "after"]]).all(axis=1)]
    ends = [0.0, 1.05 * finite[["before", "after"]].to_numpy().max(initial=0.0)]
    data = [line(ends, ends, "no change", GREY, dash="dot", showlegend=False, hoverinfo="skip")]
    for outcome, own in finite.groupby("outcome"):
        marker = {"color": _INKS[str(outcome)], "size": 8, "opacity": 0.75}
        points = {"x": own["before"], "y": own["after"], "text": list(own["case"]), "marker": marker}
        data.append({"type": "scatter", "mode": "markers", "name": outcome, **points})
    axes = {"xaxis": {"title": {"text": "Before"}}, "yaxis": {"title": {"text": "After"}}}
    return {"data": data, "layout": {"title": {"text": figure}, "showlegend": True, **axes}}


def comparison_page(
    title: str,
    changes: pd.DataFrame,
    unpaired: Sequence[str],
    verdicts: Sequence[pd.DataFrame],
    evidence: Evidence,
) -> Page:
    """Return the page. `verdicts` are the tables of requirements of before and after, where they have one."""
    page = Page("Two versions side by side", title)
    page.section("Summary")
    page.table(*summary_table(changes))
    page.text(UNITS)
    if unpaired:
        page.notice("\n".join([f"{len(unpaired)} cases are not compared.", *unpaired[:10]]))
    if len(verdicts) == 2 and len(both := verdicts[0].merge(verdicts[1], on=["id", "limit"])):
        page.section("Requirements")
        page.table(
            ["Id", "Limit", "Before", "After", "Margin before", "Margin after"],
            [
                [
                    row.id,
                    row.limit,
                    *("passed" if x == "True" else "FAILED" for x in (row.passed_x, row.passed_y)),
                    shown(row.margin_x),
                    shown(row.margin_y),
                ]
                for row in both.itertuples()
            ],
            np.flatnonzero(both["passed_y"] != "True").tolist(),
        )
    for figure, own in changes.groupby("figure", sort=False):
        if (changed := own[own["outcome"] != "same"]).empty:
            continue
        page.section(str(figure))
        page.figure(_scatter(str(figure), own))
        listed = _largest_first(changed).sort_values("outcome", ascending=False, kind="stable")[:_MAX_LISTED]
        page.table(
            ["Case", "Before", "After", "Change", "Outcome"],
            [
                [row.case, *map(shown, (row.before, row.after, row.change)), row.outcome]
                for row in listed.itertuples()
            ],
            range(int((listed["outcome"] == "worse").sum())),
        )
        if len(changed) > _MAX_LISTED:
            page.text(f"{_MAX_LISTED} of {len(changed):,} changes. All are in comparison.csv.")
    add_evidence(page, evidence)
    return page
