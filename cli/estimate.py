"""`socfmu estimate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..logs import ReadOptions
from ..scenarios.commands.estimate import estimate
from ..scenarios.report.estimates import summary_table
from .reading import with_read_options
from .terminal import show, show_table

_MAX_ROWS = 40


@with_read_options
def command(
    model: Annotated[Path, Argument(metavar="MODEL.json", help="A model file.")],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Logs of one battery, or folders of them.")],
    out: Annotated[Path, Option(metavar="DIR", help="For the report, and a CSV of each log's name.")] = Path(
        "estimates"
    ),
    smooth: Annotated[bool, Option("--smooth", help="Use the later rows of a log for its SOC too.")] = False,
    cells_series: Annotated[
        int | None, Option(metavar="N", help="Of the battery. Default: the model's.")
    ] = None,
    cells_parallel: Annotated[
        int | None, Option(metavar="N", help="Of the battery. Default: the model's.")
    ] = None,
    capacity: Annotated[
        float | None, Option(metavar="AH", help="Of one new cell. Default: the model's.")
    ] = None,
    initial_soc: Annotated[
        float | None, Option(help="At the start of the first log, if known: 0 to 1.")
    ] = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Run a model over logs that need no labels, and write every output and a report."""
    result = estimate(
        model,
        logs,
        out,
        smooth=smooth,
        cells_series=cells_series,
        cells_parallel=cells_parallel,
        capacity_ah=capacity,
        initial_soc=initial_soc,
        read_options=read_options,
    )
    count = len(result.summary)
    if count > 1:
        shown = f" These are the last {_MAX_ROWS}:" if count > _MAX_ROWS else ""
        show(f"Took the {count} logs in the order of {result.order}.{shown}")
    show_table(*summary_table(result.summary[-_MAX_ROWS:]))
    show(f"Wrote {result.report}, and beside it a CSV for each log.")
