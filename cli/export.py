"""`socfmu export`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..core.errors import unknown
from ..fmu_src import export, export_c, export_vehicle
from ..fmu_src.car.system import export_system
from ..logs import InputError, find_logs
from .terminal import show

_FMI_VERSIONS = {None: None, "2": 2, "2.0": 2, "3": 3, "3.0": 3}


def _show_written(path: Path) -> None:
    show(f"Wrote {path} ({path.stat().st_size / 1000:.0f} kB).")


def _start_values(words: list[str]) -> dict[str, float]:
    values = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if name in values:
            raise InputError(f"--parameter {name} is given twice. Keep one.")
        try:
            values[name] = float({"true": "1", "false": "0"}.get(text.lower(), text))
        except ValueError:
            raise InputError(f"--parameter {word}: give NAME=VALUE, with a number, true or false.") from None
    return values


def command(
    out: Annotated[Path, Option(help="The FMU or SSP to write; with --format c, a folder.")],
    model: Annotated[
        Path | None, Argument(metavar="[MODEL.json]", help="A model file, from train or run.")
    ] = None,
    vehicle: Annotated[
        str | None, Option(help="Export this car: a name or a file. With a model too, both as an SSP.")
    ] = None,
    cycle: Annotated[
        str | None, Option(metavar="NAME|FILE", help="The drive of an SSP. [default: wltc]")
    ] = None,
    fmi: Annotated[str | None, Option(metavar="2|3", help="The version of FMI. [default: 2]")] = None,
    backend: Annotated[
        str | None, Option(help="native (C, needs nothing in the host) or python. [default: native]")
    ] = None,
    platform: Annotated[
        list[str] | None,
        Option(
            help="linux64, win64, win32, darwin64, linux-arm64 or all; repeatable. [default: this machine's]"
        ),
    ] = None,
    name: Annotated[str | None, Option(help="The model identifier. [default: the stem of --out]")] = None,
    form: Annotated[str, Option("--format", help="fmu, or c for a battery controller.")] = "fmu",
    precision: Annotated[str, Option(help="With --format c: double or single.")] = "double",
    log: Annotated[
        list[Path] | None, Option(help="With --format c: logs to measure single precision's error on.")
    ] = None,
    learning: Annotated[bool, Option(help="Whether kelm and admm-elm can learn from labels in use.")] = True,
    cells_series: Annotated[int | None, Option(help="Its start value. [default: as in training]")] = None,
    cells_parallel: Annotated[int | None, Option(help="Its start value. [default: as in training]")] = None,
    parameter: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="The start value of a parameter; repeatable.")
    ] = None,
    per_cell: Annotated[
        bool, Option("--per-cell", help="Give fusion arrays of each cell's voltage, SOC and health.")
    ] = False,
    current_limits: Annotated[
        Path | None, Option(help="For fusion: a table with temperature_c, soc, discharge_a and charge_a.")
    ] = None,
    provenance: Annotated[
        bool, Option(help="Whether an FMU carries the names and a coarse copy of the training logs.")
    ] = True,
) -> None:
    """Build a co-simulation FMU or plain C files from a model file, or an FMU of a car."""
    if fmi not in _FMI_VERSIONS:
        raise InputError(f"--fmi must be 2 or 3, not {fmi}.")
    version = _FMI_VERSIONS[fmi]
    if form == "fmu" and (precision != "double" or log):
        raise InputError("--precision and --log go with --format c. An FMU computes in double precision.")
    options: dict[str, Any] = {
        "name": name,
        "learning": learning,
        "cells_series": cells_series,
        "cells_parallel": cells_parallel,
        "parameters": _start_values(parameter or []),
        "per_cell": per_cell,
        "current_limits": current_limits,
    }
    if cycle is not None and (vehicle is None or model is None):
        raise InputError(
            "--cycle goes with a system: a model file, --vehicle, and an --out that ends in .ssp."
        )
    if vehicle is not None:
        if form != "fmu" or per_cell or current_limits:
            raise InputError(
                "--format, --per-cell and --current-limits go with an estimator alone, not a car."
            )
        counts = {key: options[key] for key in ("cells_series", "cells_parallel") if options[key] is not None}
        of_car: dict[str, Any] = {"platforms": platform, "parameters": options["parameters"] | counts}
        if model is None:
            _show_written(export_vehicle(vehicle, out, name=name, backend=backend, fmi=version, **of_car))
        elif out.suffix.lower() != ".ssp":
            raise InputError(
                "An FMU holds a model file or --vehicle, not both. For both, end --out with .ssp."
            )
        elif version == 3 or backend not in (None, "native") or name or not (learning and provenance):
            raise InputError(
                "A system has native FMI 2 FMUs with fixed names. "
                "Drop --fmi, --backend, --name, --no-learning and --no-provenance."
            )
        else:
            _show_written(export_system(model, vehicle, out, cycle=cycle or "wltc", **of_car))
    elif model is None:
        raise InputError("Give a model file to export, or a car with --vehicle.")
    elif form == "fmu":
        backend = backend or "native"
        _show_written(
            export(
                model, out, backend=backend, platforms=platform, fmi=version, provenance=provenance, **options
            )
        )
    elif form == "c":
        if platform or fmi or backend not in (None, "native"):
            raise InputError("--platform, --fmi and --backend go with an FMU. C files suit any platform.")
        logs = find_logs(log) if log else []
        result = export_c(model, out, precision=precision, logs=logs, **options)
        show(f"Wrote {', '.join(map(str, result.files))}.")
        show(
            f"On a Cortex-M4 in {precision} precision: flash {result.flash_bytes} bytes, "
            f"RAM {result.ram_bytes} bytes an instance and {result.shared_ram_bytes} for all, "
            f"stack {result.stack_bytes} bytes."
        )
        if result.worst_step_instructions is None:
            show("To count the instructions of its worst step, install qemu-system-arm.")
        else:
            show(f"Its worst step on a made-up trip took {result.worst_step_instructions:,} instructions.")
        show(
            f"Single precision differs from double by {result.single_precision_rmse:.2g} SOC (RMS), "
            f"and at most {result.single_precision_max_error:.2g}, "
            f"on {'your logs' if log else 'a made-up discharge'}."
        )
    else:
        raise unknown("format", form, ["fmu", "c"])
