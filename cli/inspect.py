"""`socfmu inspect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..core.file_kinds import file_kinds
from ..core.output import check_writable
from ..logs import ReadOptions, find_logs, inspect_logs
from ..logs.batches import usable_logs
from ..logs.summary import COLUMN_HEADER, LOG_HEADER, findings, layouts, log_row
from ..scenarios.report.inspection import cell_findings, inspection_page
from .reading import InitialSocFlag, parse_initial_soc, with_read_options
from .terminal import show, show_table


def _is_model(path: Path) -> bool:
    """Return whether `path` is a model file, or begins as one and is damaged."""
    if path.suffix.lower() == ".json" and path.is_file() and not file_kinds(path):
        with path.open("rb") as file:
            return b'"format_version"' in file.read(100)
    return "model file" in file_kinds(path)


def _show_model(path: Path, out: Path) -> None:
    from ..scenarios.commands.inspect import inspect_model

    inspection = inspect_model(path, out)
    for sentence in inspection.sentences:
        show(sentence)
    show(f"Wrote {', '.join(map(str, inspection.files))}.")


@with_read_options
def command(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="Logs, cycler exports, or folders of them; or one model file."),
    ],
    capacity: Annotated[
        float | None, Option(metavar="AH", help="The capacity of one cell; with it, SOC labels are counted.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="PAGE.html|DIR",
            help="The page to write: inspect.html. For a model, a folder: inspection.",
        ),
    ] = None,
    initial_soc: InitialSocFlag = None,
    cells_series: Annotated[int | None, Option(min=1, help="For a pack's logs: cells in series.")] = None,
    cells_parallel: Annotated[int, Option(min=1, help="For a pack's logs: cells in parallel.")] = 1,
    *,
    read_options: ReadOptions,
) -> None:
    """Show what would be read from each file, and what the logs cover; or what a model has learned."""
    if len(files) == 1 and _is_model(files[0]):
        _show_model(files[0], out or Path("inspection"))
        return
    files, out = find_logs(files), out or Path("inspect.html")
    check_writable(out, inputs=files)
    capacity_ah = None if capacity is None else capacity * cells_parallel
    entries = inspect_logs(
        files, capacity_ah, parse_initial_soc(initial_soc), read_options, cells_series=cells_series
    )
    if all(entry.log is None for entry in entries):
        usable_logs(entries)  # Refuses them, with each one's cause.
    for layout in layouts(entries):
        show(f"{', '.join(layout.names)}: {layout.form}.")
        show_table(COLUMN_HEADER, layout.columns)
        show(f"{layout.sign}\n")
    show_table(LOG_HEADER, map(log_row, entries))
    show("")
    sentences = [*findings(entries, capacity_ah, cells_series), *cell_findings(entries)]
    for sentence in [*(f"Not usable: {entry.problem}" for entry in entries if entry.problem), *sentences]:
        show(sentence)
    inspection_page(entries, sentences).write(out)
    show(f"Wrote {out}.")
