"""What every report has in common: the table of requirements that opens it, and the evidence."""

import math
from collections.abc import Sequence

import pandas as pd

from ..alarms import Episode
from ..verdicts.evidence import Evidence
from .page import Page
from .tables import Figure, Table

IN_ITS_UNIT = "A limit, its worst value and its margin have one unit, in which an error of SOC is a fraction."


def shown(value: object) -> Figure:
    """Return a value in the unit of its limit, to four digits."""
    if isinstance(value, str):
        return Figure(value)
    number = math.nan if value is None else float(value)  # type: ignore[arg-type]
    return Figure("" if math.isnan(number) else f"{number:.0f}" if abs(number) >= 1e4 else f"{number:.4g}")


def requirements_table(requirements: pd.DataFrame, with_text: bool = False) -> Table:
    """Return the rows of requirements.csv as people read them."""
    with_text = with_text and bool(len(requirements)) and bool(requirements["text"].any())
    header = ["Id", "Verdict", *(["Text"] if with_text else []), "Limit", "Worst", "Margin", "Case"]
    return header, [
        [
            row["id"],
            f"passed {row['cases']:,}" if row["passed"] else f"FAILED {row['failed']:,} of {row['cases']:,}",
            *([row["text"]] if with_text else []),
            *(row["limit"], shown(row["worst"]), shown(row["margin"]), row["case"]),
        ]
        for row in requirements.to_dict("records")
    ]


def as_text(requirements: pd.DataFrame) -> str:
    """Return the same as plain lines."""
    header, rows = requirements_table(requirements, with_text=True)
    return "\n".join(" | ".join(row) for row in (header, *rows)) if rows else ""


def add_requirements(page: Page, requirements: pd.DataFrame) -> None:
    """Add the section of requirements, if there are any."""
    if len(requirements):
        page.section("Requirements")
        failed = [k for k, passed in enumerate(requirements["passed"]) if not passed]
        page.table(*requirements_table(requirements, with_text=True), failed)
        page.text(f"{IN_ITS_UNIT} A negative margin is a miss.")


def add_evidence(page: Page, evidence: Evidence) -> None:
    """Add the section that says exactly what was tested."""
    page.section("Evidence")
    page.table(("Fact", "Value"), evidence.items())


def add_episodes(
    page: Page, labels: Sequence[str], episodes: Sequence[tuple[Sequence[str], Episode]]
) -> None:
    """Add a table of when each broken signal was flagged. Each episode comes with the values of `labels`."""

    def after(one: Episode, time_s: float) -> Figure:
        return Figure("never" if math.isinf(time_s) else f"{time_s - one.from_s:.6g}")

    page.table(
        [*labels, "Signal", "Broken from, s", "Until, s", "Flagged after, s", "Named after, s"],
        [
            [
                *names,
                one.signal,
                *(Figure(f"{x:.0f}") for x in one[1:3]),
                after(one, one.flagged_s),
                after(one, one.named_s),
            ]
            for names, one in episodes
        ],
        [k for k, (_, one) in enumerate(episodes) if math.isinf(one.flagged_s)],
    )
