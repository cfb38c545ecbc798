"""`socfmu sweep`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from ..scenarios.sweeps.local import head_start, usable_cores
from .terminal import show, show_table
from .verdict import EXPECTATION_FAILED, JUnitFlag, show_requirements


def command(
    context: Context,
    scenario: Annotated[Path, Argument(metavar="SCENARIO.toml", help="A scenario with a table [sweep].")],
    out: Annotated[Path, Option(metavar="DIR", help="A second call resumes from here.")] = Path("results"),
    workers: Annotated[int | None, Option(metavar="N", help="Local processes. Default: one a core.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler, such as tcp://host:8786.")
    ] = None,
    timeout: Annotated[
        float | None,
        Option(metavar="S", help="Fail a run whose FMU takes longer. Default: only one that hangs."),
    ] = None,
    traces: Annotated[bool, Option("--traces", help="Also write each run's signals as CSV.")] = False,
    junit: JUnitFlag = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Change a key of the scenario; repeatable."),
    ] = None,
) -> None:
    """Run every combination of a scenario's swept values, or search them for the worst case."""
    with head_start(0 if scheduler else workers or usable_cores()):
        import_module("..scenarios.sweeps.preload", __package__)
        from ..scenarios import sweep
        from ..scenarios.report.sweep import UNITS, summary_tables
        from .settings import parse_settings

        result = sweep(
            scenario,
            out,
            values=parse_settings(settings),
            workers=workers,
            scheduler=scheduler,
            timeout_s=timeout,
            traces=traces,
            junit=junit,
            command=context.obj or (),
        )
    for table in summary_tables(result.summary):
        show_table(*table)
        show("")
    show(f"{result.runs} runs, {result.failed} failed. {UNITS}")
    show_requirements(result.requirements)
    if result.worst:
        show(f"The worst is run {result.worst['run']}. To repeat it:\n  {result.repeat}")
    show(f"Report: {out / 'report.html'}")
    if result.missed:
        show("\n  ".join([f"{result.missed} runs missed a limit:", *result.misses]))
        raise Exit(EXPECTATION_FAILED)
