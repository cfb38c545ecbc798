"""What the commands that give a verdict have in common."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .terminal import show, show_table

if TYPE_CHECKING:
    import pandas as pd

EXPECTATION_FAILED = 1
JUnitFlag = Annotated[
    Path | None, typer.Option("--junit", metavar="FILE", help="Also write the verdicts as JUnit XML, for CI.")
]


def show_requirements(requirements: "pd.DataFrame") -> None:
    """Print each requirement with its worst case, if there are any."""
    from ..scenarios.report.verdict import IN_ITS_UNIT, requirements_table

    if len(requirements):
        show("")
        show_table(*requirements_table(requirements))
        show(IN_ITS_UNIT)
