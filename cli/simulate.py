"""`socfmu simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from ..core.output import check_writable
from ..logs import InputError, ReadOptions, write_log
from ..vehicle import CELLS, CYCLES, VEHICLES, load_cycle, load_vehicle, simulate
from .reading import with_read_options
from .settings import parse_settings
from .terminal import show, show_table


@with_read_options
def command(
    cycles: Annotated[
        list[str], typer.Option("--cycle", metavar="NAME|FILE", help=f"{', '.join(CYCLES)}, or a cycle file.")
    ],
    out: Annotated[Path, typer.Option(metavar="LOG.csv", help="The log to write.")],
    initial_soc: Annotated[float, typer.Option(help="The SOC at the start, 0 to 1.")] = 1.0,
    vehicle: Annotated[
        str, typer.Option(metavar="NAME|FILE", help=f"{', '.join(VEHICLES)}, or a vehicle file.")
    ] = "default",
    cell: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help=f"{', '.join(CELLS)}, pybamm:SET, or a cell or BPX file."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a value of the car, such as mass_kg=1980."),
    ] = None,
    ambient_c: Annotated[
        float | None, typer.Option(help="The air temperature. By default the cycle file's, else 25.")
    ] = None,
    step_s: Annotated[float, typer.Option(help="The time between rows.")] = 1.0,
    seed: Annotated[int, typer.Option(help="Draws the cells of a pack that has a spread.")] = 0,
    per_cell: Annotated[bool, typer.Option("--per-cell", help="Log each cell's voltage and SOC.")] = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Drive the vehicle alone over a cycle, and write its log."""
    cycle, *others = cycles
    if others:  # `socfmu run` takes several, so this is an easy slip.
        raise InputError("simulate writes one log, of one --cycle. To chain cycles, use a scenario file.")
    check_writable(out, inputs=[Path(name) for name in (cycle, vehicle, cell) if name])
    changes = parse_settings(settings or []) | ({"cell": cell} if cell else {})
    trip = simulate(
        load_cycle(cycle, read_options),
        load_vehicle(vehicle, changes),
        initial_soc=initial_soc,
        ambient_c=ambient_c,
        step_s=step_s,
        seed=seed,
        per_cell=per_cell,
    )
    write_log(trip.log, out)
    show(trip.summary())
    audit = trip.audit
    energies = {**audit.uses_kwh, "at the terminals": audit.consumed_kwh}
    show_table(["energy", "kWh"], [(name, f"{kwh:7.3f}") for name, kwh in energies.items()])
    show(f"The energy audit closes within {100 * audit.error:.4f} %. Wrote {len(trip.log):,} rows to {out}.")
