"""`socfmu compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..scenarios import PortMap
from ..scenarios.commands.compare import compare
from ..scenarios.report.comparison import UNITS, summary_table
from .terminal import show, show_table


def command(
    before: Annotated[Path, Argument(metavar="BEFORE", help="A folder of results, an FMU or a model file.")],
    after: Annotated[Path, Argument(metavar="AFTER", help="The same, of the other version.")],
    logs: Annotated[
        list[Path] | None, Argument(metavar="[LOG]...", help="For two files: logs to evaluate them on.")
    ] = None,
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="For two files: where they run. Default: nedc and wltc.")
    ] = None,
    stress: Annotated[bool, Option("--stress", help="Replay the logs under every condition.")] = False,
    ports: Annotated[
        list[str] | None,
        Option("--port", metavar="PORT=NAME[:UNIT]", help="Where both FMUs differ from ours."),
    ] = None,
    parameters: Annotated[
        list[str] | None, Option("--parameter", metavar="NAME=VALUE", help="A parameter of both FMUs.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="For the page and its table.")] = Path("comparison"),
) -> None:
    """Show which cases got better and worse between two FMUs, or two folders of results."""
    mapped = PortMap.parse(ports, parameters)
    found = compare(before, after, out, scenario=scenario, logs=logs or (), stress=stress, ports=mapped)
    show_table(*summary_table(found.changes))
    show(UNITS)
    if found.unpaired:
        show(f"{len(found.unpaired)} cases are not compared. {found.unpaired[0]}")
    show(f"Report: {found.report}")
