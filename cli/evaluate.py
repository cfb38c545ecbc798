"""`socfmu evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from ..logs import ReadOptions
from ..scenarios import PortMap, evaluate
from ..scenarios.report.evaluation import summary_tables
from ..scenarios.report.tables import IN_POINTS
from .reading import with_read_options
from .settings import parse_settings
from .terminal import show, show_table
from .verdict import EXPECTATION_FAILED, JUnitFlag, show_requirements

_MAX_FAILURES = 20


@with_read_options
def command(
    context: Context,
    paths: Annotated[
        list[Path],
        Argument(
            metavar="MODEL.json|X.fmu... LOG...",
            help="Model files and FMUs, to compare side by side; then logs, or folders of them.",
        ),
    ],
    stress: Annotated[
        bool,
        Option("--stress", help="Also with cold starts, poor and failed sensors, glitches and few rows."),
    ] = False,
    conditions: Annotated[
        list[str] | None,
        Option("--condition", metavar="NAME", help="Only this condition of --stress; repeatable."),
    ] = None,
    by_time: Annotated[bool, Option("--by-time", help="Weigh each row by the length of its step.")] = False,
    out: Annotated[Path, Option(metavar="DIR", help="For the report, tables and traces.")] = Path("results"),
    capacity: Annotated[
        float | None, Option(metavar="AH", help="Of one cell, for labels and faults. Default: the model's.")
    ] = None,
    cells_series: Annotated[
        int | None,
        Option(metavar="N", help="Of the logs' battery. Default: the model's, or what a log shows."),
    ] = None,
    cells_parallel: Annotated[int | None, Option(metavar="N", help="Of the logs' battery.")] = None,
    initial_soc: Annotated[
        float | None, Option(help="The first SOC of each log that has no labels. No estimator is told it.")
    ] = None,
    ports: Annotated[
        list[str] | None,
        Option("--port", metavar="PORT=NAME[:UNIT]", help="A port of an outside FMU, or discharge=negative."),
    ] = None,
    parameters: Annotated[
        list[str] | None,
        Option("--parameter", metavar="NAME=VALUE", help="For each FMU or model that has it."),
    ] = None,
    seed: Annotated[int, Option(help="For all that is random in --stress.")] = 0,
    requirements: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file with [[require]] or [expect].")
    ] = None,
    expect: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="A limit of [expect], such as rmse=0.02; repeatable."),
    ] = None,
    junit: JUnitFlag = None,
    worst_traces: Annotated[
        bool, Option("--worst-traces", help="Keep only the traces that failed, and the worst.")
    ] = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Replay logs through models or FMUs, and report the errors. Exit code 1 means a missed requirement."""
    estimators = [path for path in paths if path.suffix.lower() in (".json", ".fmu")]
    evaluation = evaluate(
        estimators,
        [path for path in paths if path not in estimators],
        stress=conditions or stress,
        by_time=by_time,
        cells_series=cells_series,
        cells_parallel=cells_parallel,
        out=out,
        capacity_ah=capacity,
        initial_soc=initial_soc,
        ports=PortMap.parse(ports, parameters),
        seed=seed,
        read_options=read_options,
        requirements=requirements,
        expect=parse_settings(expect),
        junit=junit,
        worst_traces=worst_traces,
        command=context.obj or (),
    )
    for header, rows in summary_tables(evaluation.summary):
        if rows:
            show_table(header, rows)
            show("")
    show(IN_POINTS)
    show_requirements(evaluation.requirements)
    for failure in evaluation.failures[:_MAX_FAILURES]:
        show(f"FAILED {failure}")
    show(f"Report: {out / 'report.html'}")
    if not evaluation.passed:
        raise Exit(EXPECTATION_FAILED)
