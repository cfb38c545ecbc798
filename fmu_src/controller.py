"""The estimator as plain C for a battery controller, and what it costs there."""

import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.compiler import STRICT_C, build_folder, shared_library, this_platform, zig_cc
from ..core.documents import Floats
from ..core.errors import InputError, unknown
from ..core.libraries import open_library
from ..core.output import StrPath, atomic_folder
from ..core.progress import task
from ..estimators.c_source import fixed_source, joined_source, weights_header
from ..estimators.interface import SIGNALS
from ..estimators.model import Model
from ..estimators.playback import host_inputs
from ..estimators.runs import cell_scales
from ..estimators.variables import c_text
from ..estimators.variables.port import Port
from ..estimators.variables.table import ports_of
from ..logs import read_log
from .identity import c_identifier
from .options import prepare, with_starts
from .rendering import render

_REAL = {"double": "double", "single": "float"}
CORTEX_M4 = ("thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp", "-Os")
_PROBE_SAMPLES = 3600
_ALLOCATED, _WRITABLE, _NO_BITS = 2, 1, 8


@dataclass(frozen=True)
class CExport:
    """The files written, their needs on a Cortex-M4, and single precision's error as a fraction of SOC.

    `flash_bytes` includes the floating-point routines. `ram_bytes` is the state of one instance, and
    `stack_bytes` its deepest chain of calls, without the compiler's own routines.
    """

    files: tuple[Path, ...]
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int
    single_precision_rmse: float
    single_precision_max_error: float


def _structs(model: Model, starts: Mapping[str, float]) -> dict[str, list[Port]]:
    """Return the variables of each struct of the header. One that was released keeps its size."""
    later = {"input": "more_inputs", "parameter": "settings", "output": "more_outputs"}
    structs = defaultdict(list)
    for port in with_starts(ports_of(model, also_released=True), starts):
        if port.causality != "constant":
            structs[port.struct or ("more_capability" if port.on_demand else later[port.causality])].append(
                port
            )
    return dict(structs)


def controller_sources(
    model: Model, name: str, precision: str, starts: Mapping[str, float] | None = None
) -> dict[str, bytes]:
    """Return the header, the source and the weights of `model`, under the C name `name`."""
    ports = ports_of(model)
    weights = f"{name}_weights.h"
    runtime, constants = joined_source(model, "runtime.c"), weights_header(model)
    values = {
        "structs": _structs(model, starts or {}),
        "c": c_text,
        "state_hash": hex(zlib.crc32((precision + runtime).encode() + constants)),
        "name": name,
        "model": model,
        "precision": precision,
        "real": _REAL[precision],
        "runtime": runtime.replace('"weights.h"', f'"{weights}"'),
        "inputs": [port.name for port in ports if port.causality == "input"],
        "outputs": [port.name for port in ports if port.causality == "output"],
    }
    return {
        f"{name}.h": render("controller.h.in", **values),
        f"{name}.c": render("controller.c.in", **values),
        weights: constants,
    }


def _probe_sources(model: Model, precision: str) -> dict[str, bytes]:
    return {**controller_sources(model, "model", precision), "probe.c": fixed_source("probe.c").encode()}


def _made_up_discharge(model: Model) -> pd.DataFrame:
    """Return random current steps and a falling voltage, within the model's training ranges."""
    rng = np.random.default_rng(0)
    low_a, high_a = model.ranges.get("current_a", (0.0, model.capacity_ah))
    low_v, high_v = model.ranges["voltage_v"]
    mean_a = min(max(0.7 * model.capacity_ah * 3600 / (_PROBE_SAMPLES * model.sample_time_s), low_a), high_a)
    swing = np.repeat(rng.uniform(-1, 1, _PROBE_SAMPLES // 10), 10)
    cell = {signal: np.full(_PROBE_SAMPLES, sum(limits) / 2) for signal, limits in model.ranges.items()}
    cell["current_a"] = np.clip(mean_a * (1 + swing), low_a, high_a)
    cell["voltage_v"] = low_v + (high_v - low_v) * (np.linspace(0.9, 0.55, _PROBE_SAMPLES) - 0.02 * swing)
    cell["power_w"] = cell["current_a"] * cell["voltage_v"]
    scales = zip(SIGNALS, cell_scales(model.cells_series, model.cells_parallel), strict=True)
    pack = {signal: cell[signal] / scale for signal, scale in scales if signal in cell}
    return pd.DataFrame({"time_s": np.arange(_PROBE_SAMPLES) * model.sample_time_s, **pack})


def replay_in_c(model: Model, precision: str, logs: Iterable[pd.DataFrame]) -> Floats:
    """Return the SOC at each row of `logs`, from the controller's C code built for this machine."""
    real = np.float32 if precision == "single" else np.float64
    tables = [np.ascontiguousarray(host_inputs(model, log)[:, : len(SIGNALS) + 3], real) for log in logs]
    sources = _probe_sources(model, precision)
    library = open_library(shared_library(sources, ["model.c", "probe.c"], this_platform(), "probe"))
    results = [np.empty(len(rows), real) for rows in tables]
    for rows, soc in zip(tables, results, strict=True):
        library.replay(rows.ctypes, len(rows), soc.ctypes, None)
    return np.concatenate(results).astype(float)


def _footprint(model: Model, precision: str) -> tuple[int, int, int]:
    """Return the flash, static RAM and stack of the estimator linked alone for a Cortex-M4."""
    with build_folder(_probe_sources(model, precision)) as folder:
        link = ("-Wl,--entry=replay", "-Wl,--gc-sections", "-fno-unwind-tables", "-o", "firmware.elf")
        zig_cc(folder, *CORTEX_M4, *STRICT_C, "model.c", "probe.c", *link, keep_cache=True)
        zig_cc(
            folder,
            *CORTEX_M4,
            *STRICT_C,
            "-Wno-unused-command-line-argument",
            "-S",
            "model.c",
            "-o",
            "model.s",
        )
        elf, assembly = (
            (folder / "firmware.elf").read_bytes(),
            (folder / "model.s").read_text(encoding="utf-8"),
        )
    (table,), (entry_size, count) = struct.unpack_from("<I", elf, 32), struct.unpack_from("<HH", elf, 46)
    flash = ram = 0
    for index in range(count):
        _, kind, flags, _, _, size = struct.unpack_from("<6I", elf, table + index * entry_size)
        flash += size if flags & _ALLOCATED and kind != _NO_BITS else 0
        ram += size if flags & _ALLOCATED and flags & _WRITABLE else 0
    return flash, ram, deepest_stack(assembly)


def deepest_stack(assembly: str) -> int:
    """Return the bytes of stack in the deepest chain of calls among the functions of Arm assembly."""
    bodies = dict(re.findall(r"(?ms)^(\w+):[^\n]*\n(?:\.L[^\n]*\n)*\s*\.fnstart\n(.*?)\.fnend", assembly))

    @cache
    def depth(function: str) -> int:
        # The unwinding directives state each frame: its padding, and the registers that it saves.
        body = bodies[function]
        frame = sum(map(int, re.findall(r"\.pad\s+#(\d+)", body)))
        for wide, registers in re.findall(r"\.(v?)save\s+\{(.*)\}", body):
            frame += (8 if wide else 4) * len(registers.split(","))
        called = bodies.keys() & re.findall(r"(?m)^\s+b[\w.]*\s+(\w+)\s*$", body)
        return frame + max(map(depth, called), default=0)

    return max(map(depth, bodies))


def export_c(
    model: Model | StrPath,
    folder: StrPath,
    *,
    name: str | None = None,
    precision: str = "double",
    learning: bool = True,
    logs: Iterable[StrPath | pd.DataFrame] = (),
    cells_series: int | None = None,
    cells_parallel: int | None = None,
    parameters: Mapping[str, float] | None = None,
    per_cell: bool = False,
    current_limits: StrPath | pd.DataFrame | None = None,
) -> CExport:
    """Write a model as `NAME.h`, `NAME.c` and `NAME_weights.h` in `folder`, and measure them.

    Args:
        model: A model, or a model file.
        folder: Where to write the three files.
        name: The start of every file name and C name. The default is the folder's name.
        precision: "double" or "single".
        learning: Whether an online learner keeps what only learning needs.
        logs: Logs or log files on which to compare single precision with double. The default is a
            made-up discharge.
        cells_series: The start value of the cells in series. The default is that of training.
        cells_parallel: The same for the cells in parallel.
        parameters: Start values of other parameters, by their names and in their units in the FMU.
        per_cell: Whether `fusion` gets the arrays of each cell's voltage, SOC and health.
        current_limits: For `fusion`: a file or table of one cell's largest currents in A.

    Returns:
        The files, their needs on a Cortex-M4, and the error of single precision.

    Raises:
        InputError: The precision is unknown, a file is damaged, or `folder` cannot be written.
    """
    folder = Path(folder)
    if precision not in _REAL:
        raise unknown("precision", precision, _REAL)
    if folder.suffix.lower() == ".fmu":
        raise InputError(f"C files go into a folder, and {folder} is the name of an FMU. Name a folder.")
    model, starts = prepare(
        model,
        learning=learning,
        cells_series=cells_series,
        cells_parallel=cells_parallel,
        parameters=parameters,
        per_cell=per_cell,
        current_limits=current_limits,
    )
    tables = [log if isinstance(log, pd.DataFrame) else read_log(log) for log in logs] or [
        _made_up_discharge(model)
    ]
    sources = controller_sources(model, c_identifier(name or folder.resolve().stem), precision, starts)
    with atomic_folder(folder) as staging:
        with task("Comparing single precision with double"):
            error = np.abs(replay_in_c(model, "single", tables) - replay_in_c(model, "double", tables))
        with task("Building for Cortex-M4"):
            footprint = _footprint(model, precision)
        for path, content in sources.items():
            (staging / path).write_bytes(content)
    rmse = float(np.sqrt(np.mean(error**2)))
    return CExport(tuple(folder / path for path in sources), *footprint, rmse, float(error.max()))
