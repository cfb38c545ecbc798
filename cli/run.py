"""`socfmu run`: the main job."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from .settings import parse_settings
from .terminal import show, show_table
from .verdict import EXPECTATION_FAILED, JUnitFlag, show_requirements


def _many(flag: str, metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=metavar, help=f"{text} May be repeated.", show_default=False)


def command(
    context: typer.Context,
    scenario: Annotated[Path | None, typer.Argument(metavar="[SCENARIO.toml]", show_default=False)] = None,
    cycles: Annotated[
        list[str] | None,
        _many("--cycle", "C", "nedc, wltc, wltc-3a, wltc-2, udds, hwfet, us06 or a cycle file."),
    ] = None,
    estimators: Annotated[
        list[str] | None,
        _many(
            "--estimator",
            "E",
            "elm, coulomb, ekf, bp-ekf, kelm, admm-elm, elman, fusion, all or a model file.",
        ),
    ] = None,
    fmus: Annotated[
        list[str] | None, _many("--fmu", "F", "Anyone's FMI 2 or 3 co-simulation FMU. This runs its code.")
    ] = None,
    ports: Annotated[
        list[str] | None,
        _many("--port", "PORT=NAME[:UNIT]", "Where that FMU differs: current=I_batt:mA, discharge=negative."),
    ] = None,
    parameters: Annotated[
        list[str] | None, _many("--parameter", "NAME=VALUE", "A parameter of that FMU.")
    ] = None,
    plant: Annotated[
        Path | None, typer.Option(metavar="F", help="A vehicle or battery FMU in place of our car.")
    ] = None,
    plant_ports: Annotated[
        list[str] | None, _many("--plant-port", "PORT=NAME[:UNIT]", "Where that FMU differs: soc=SOC:%.")
    ] = None,
    plant_parameters: Annotated[
        list[str] | None, _many("--plant-parameter", "NAME=VALUE", "A parameter of that FMU.")
    ] = None,
    initial_soc: Annotated[
        float | None, typer.Option(metavar="X", help="The pack's SOC at the start, 0 to 1.  [default: 1]")
    ] = None,
    backend: Annotated[
        str | None, typer.Option(metavar="B", help="native or python.  [default: native]")
    ] = None,
    settings: Annotated[
        list[str] | None, _many("--set", "KEY=VALUE", "Any key of a scenario, such as vehicle.mass_kg=1980.")
    ] = None,
    update_baseline: Annotated[
        bool, typer.Option("--update-baseline", help="Save this run as the scenario's baseline.")
    ] = False,
    junit: JUnitFlag = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="With --cycle: go on without the other cycles' requirements.")
    ] = False,
    schema: Annotated[
        bool, typer.Option("--schema", help="Print the JSON Schema of scenario files, and run nothing.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("results"),
) -> None:
    """Simulate the car, train and export estimators, co-simulate them and write a report.

    With no arguments: elm on nedc and wltc, from a full pack at 25 C, in steps of 1 s, with perfect sensors.
    Flags take the place of the scenario's keys. Exit code 1 means that a requirement was missed.
    """
    from ..scenarios import PlantMap, PortMap, run, scenario_schema
    from ..scenarios.report import tables
    from ..scenarios.results import NAMES, PAPER

    if schema:
        show(scenario_schema())
        return
    results = run(
        scenario,
        out,
        cycles=cycles or (),
        estimators=estimators or (),
        fmus=fmus or (),
        ports=PortMap.parse(ports, parameters),
        plant=plant,
        plant_ports=PlantMap.parse(plant_ports, plant_parameters),
        initial_soc=initial_soc,
        backend=backend,
        values=parse_settings(settings),
        update_baseline=update_baseline,
        junit=junit,
        partial=partial,
        command=context.obj or (),
    )
    for name, trip in results.trips.items():
        show(replace(trip, name=name).summary())
    rows = list(tables.with_paper(results.metrics))
    for header, cells in (tables.table(rows, NAMES, tables.RUN), *tables.beside_soc(results.metrics, NAMES)):
        if cells:
            show("")
            show_table(header, cells)
    if rows:
        paper = f" The paper is {PAPER}, on its own car." if len(rows) > len(results.cases) else ""
        show(f"\n{tables.IN_POINTS}{paper}")
    show_requirements(results.requirements)
    for failure in results.failures:
        show(f"FAILED {failure}")
    if results.passed and results.checked:
        show(f"Passed: {'; '.join(results.checked)}.")
    show(f"Report: {results.report}")
    if not results.passed:
        raise typer.Exit(EXPECTATION_FAILED)
