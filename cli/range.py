"""`socfmu range`."""

from pathlib import Path
from typing import Annotated

import typer

from ..core.output import check_writable
from ..scenarios.range_tests import PROCEDURES, range_test, write_range_test
from ..scenarios.range_tests.page import FILES, headlines, phase_table
from ..vehicle import VEHICLES, load_vehicle
from .settings import parse_settings
from .terminal import show, show_table


def command(
    vehicle: Annotated[
        str, typer.Option(metavar="NAME|FILE", help=f"{', '.join(VEHICLES)}, or a vehicle file.")
    ] = "default",
    procedure: Annotated[
        str, typer.Option(metavar="|".join(PROCEDURES), help="The shortened test, or the multi-cycle test.")
    ] = "wltp",
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("range"),
    ambient_c: Annotated[
        float | None, typer.Option(help="The air temperature. By default 23 for wltp, and 25 for epa.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a value of the car, such as mass_kg=1980."),
    ] = None,
) -> None:
    """Test a car's range by the WLTP's or the EPA's procedure."""
    for name in FILES:
        check_writable(out / name, inputs=[Path(vehicle)])
    test = range_test(load_vehicle(vehicle, parse_settings(settings or [])), procedure, ambient_c=ambient_c)
    write_range_test(test, out)
    show_table(*phase_table(test))
    for line in (*test.notes, *(f"{label}: {figure}" for label, figure in headlines(test).items())):
        show(line)
    show(f"Wrote {', '.join(FILES)} to {out}.")
