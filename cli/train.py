"""`socfmu train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..core.output import check_writable
from ..estimators import ESTIMATORS, save_model, train
from ..logs import ReadOptions, find_logs
from .reading import InitialSocFlag, parse_initial_soc, with_read_options
from .settings import parse_settings
from .terminal import show


@with_read_options
def command(
    estimator: Annotated[str, Argument(metavar="ESTIMATOR", help=f"One of {', '.join(ESTIMATORS)}.")],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Logs, cycler exports, or folders of them.")],
    capacity: Annotated[float, Option(metavar="AH", help="The capacity of one cell.")],
    out: Annotated[Path, Option(metavar="MODEL.json", help="The model file to write.")],
    seed: Annotated[int, Option(help="One seed gives one model.")] = 0,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="An option of the estimator; repeatable.")
    ] = None,
    cell: Annotated[Path | None, Option(help="A cell file, for an estimator that is built on one.")] = None,
    initial_soc: InitialSocFlag = None,
    sample_time: Annotated[float, Option(metavar="S", help="The estimator's period.")] = 1.0,
    cells_series: Annotated[int | None, Option(help="For a pack's logs: cells in series.")] = None,
    cells_parallel: Annotated[int, Option(help="For a pack's logs: cells in parallel.")] = 1,
    hold_back: Annotated[
        bool, Option(help="First fit without a fifth of the logs, to state an error.")
    ] = True,
    *,
    read_options: ReadOptions,
) -> None:
    """Fit an estimator to logs, and write a model file."""
    logs = find_logs(logs)
    check_writable(out, inputs=[*logs, *([cell] if cell else [])])
    options = parse_settings(settings) | ({"cell": str(cell)} if cell else {})
    model = train(
        estimator,
        logs,
        capacity,
        seed=seed,
        options=options,
        sample_time_s=sample_time,
        cells_series=cells_series,
        cells_parallel=cells_parallel,
        initial_soc=parse_initial_soc(initial_soc),
        read_options=read_options,
        hold_back=hold_back,
    )
    save_model(model, out)
    data, held = model.provenance.data, model.provenance.held_back
    rows = sum(log.rows for log in data)
    show(f"Trained {estimator} on {rows} rows of {len(data)} log{'s' if len(data) > 1 else ''}.")
    for sentence in model.provenance.coverage:
        show(sentence)
    if held:
        show(f"Held back from a first fit: {', '.join(held.runs)}")
        show(
            f"Held-out error there, in points of SOC: RMSE {100 * held.rmse:.2f}, "
            f"largest {100 * held.max_error:.2f}."
        )
    else:
        show("No run was held back, so there is no held-out error.")
    used = [signal for signal in model.parameters.reads() if signal in model.ranges]
    show(f"Wrote {out}. Its FMU will read {', '.join(used)}.")
