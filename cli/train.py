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
    out: Annotated[Path, Option(metavar="MODEL.json", help="The model file to write.")],
    logs: Annotated[
        list[Path] | None, Argument(metavar="[LOG]...", help="Logs, cycler exports, or folders of them.")
    ] = None,
    capacity: Annotated[
        float | None, Option(metavar="AH", help="The capacity of one cell. By default that of --cell.")
    ] = None,
    full_voltage: Annotated[
        float | None,
        Option(metavar="V", help="One full cell's rested voltage. With it, logs need no SOC labels."),
    ] = None,
    cell: Annotated[
        str | None,
        Option(
            metavar="NAME|FILE",
            help="A cell to build on. fusion then needs no logs, and also takes a data sheet's table.",
        ),
    ] = None,
    seed: Annotated[int, Option(help="One seed gives one model.")] = 0,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="An option of the estimator; repeatable.")
    ] = None,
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
    """Fit an estimator to logs, a cell or a data sheet, and write a model file."""
    logs = find_logs(logs or ())
    check_writable(out, inputs=[*logs, *([cell] if cell else [])])
    model = train(
        estimator,
        logs,
        capacity,
        seed=seed,
        options=parse_settings(settings),
        sample_time_s=sample_time,
        cells_series=cells_series,
        cells_parallel=cells_parallel,
        initial_soc=parse_initial_soc(initial_soc),
        read_options=read_options,
        hold_back=hold_back,
        full_voltage_v=full_voltage,
        cell=cell,
    )
    save_model(model, out)
    data, held = model.provenance.data, model.provenance.held_back
    rows = sum(log.rows for log in data)
    show(f"Trained {estimator} on {rows} rows of {len(data)} log{'s' if len(data) > 1 else ''}.")
    for sentence in filter(None, (model.provenance.origin, *model.provenance.coverage)):
        show(sentence)
    if held:
        show(f"Held back from a first fit: {', '.join(held.runs)}")
        show(
            f"Held-out error there, in points of SOC: RMSE {100 * held.rmse:.2f}, "
            f"largest {100 * held.max_error:.2f}."
        )
    elif voltage := model.provenance.held_back_voltage:
        show(f"Held back from a first fit: {', '.join(voltage.runs)}")
        show(
            "With no labels, only the voltage's error can be known there: "
            f"{1e3 * voltage.rmse_v:.1f} mV a cell."
        )
    elif not logs:
        show("With no measured logs, the model's error is not known. Check it with `socfmu evaluate`.")
    else:
        show("No run was held back, so there is no held-out error.")
    used = [signal for signal in model.parameters.reads() if signal in model.ranges]
    show(f"Wrote {out}. Its FMU will read {', '.join(used)}.")
