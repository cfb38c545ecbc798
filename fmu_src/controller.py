"""The estimator as plain C for a battery controller, and what it costs there."""

import shutil
import subprocess
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.compiler import shared_library, this_platform
from ..core.documents import Floats
from ..core.errors import InputError, unknown
from ..core.libraries import open_library
from ..core.output import StrPath, atomic_folder
from ..core.progress import notices, task
from ..estimators.c_source import generated_files, joined
from ..estimators.interface import SIGNALS
from ..estimators.model import Model
from ..estimators.playback import host_inputs
from ..estimators.runs import cell_scales
from ..estimators.variables import c_text
from ..estimators.variables.port import Port
from ..estimators.variables.table import ports_of
from ..logs import read_log
from .calibration import calibration_of
from .cortex_m4 import CORTEX_M4, QEMU, BoardRun, deepest_stack, footprint, run_on_board
from .identity import c_identifier
from .options import prepare, with_starts
from .rendering import render

__all__ = [
    "CORTEX_M4",
    "CExport",
    "controller_sources",
    "deepest_stack",
    "export_c",
    "replay_in_c",
    "run_on_cortex_m4",
]

_REAL = {"double": "double", "single": "float"}
_TOLERANCE = {"double": 1e-6, "single": 1e-3}
_PROBE_SAMPLES, _TRIP_SAMPLES = 3600, 240
#: The defaults that follow the calibration in use, unless the export set them.
_CALIBRATED = {
    "capacity": "CAPACITY_AH",
    "cell_voltage_min": "default_voltage_limits_v[0]",
    "cell_voltage_max": "default_voltage_limits_v[1]",
}


@dataclass(frozen=True)
class CExport:
    """The files written, their needs on a Cortex-M4, and single precision's error as a fraction of SOC.

    `flash_bytes` includes the floating-point routines. `ram_bytes` is the state of one instance, and
    `shared_ram_bytes` what all share to reach the calibration. `stack_bytes` is the deepest chain of calls,
    without the compiler's own routines. `worst_step_instructions` is that of a made-up trip, or None if
    QEMU is not installed.
    """

    files: tuple[Path, ...]
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int
    single_precision_rmse: float
    single_precision_max_error: float
    shared_ram_bytes: int = 0
    worst_step_instructions: int | None = None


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


def _template_values(model: Model, name: str, precision: str, starts: Mapping[str, float]) -> dict[str, Any]:
    calibration, structs = calibration_of(model, _REAL[precision]), _structs(model, starts)
    runtime = joined("runtime.c", generated_files(model) | {"weights.h": "\n".join(calibration.definitions)})
    calibrated = {port: value for port, value in _CALIBRATED.items() if port not in starts}
    return {
        "name": name,
        "NAME": name.upper(),
        "model": model,
        "precision": precision,
        "real": _REAL[precision],
        "calibration": calibration,
        "runtime": runtime,
        "kind_hash": hex(zlib.crc32(f"{model.estimator} {precision}".encode())),
        "code_hash": hex(zlib.crc32(runtime.encode())),
        "c": c_text,
        "structs": structs,
        "getters": [
            one for one in ("health", "more_outputs", "capability", "more_capability") if one in structs
        ],
        "default": lambda port, _: calibrated.get(port.name) or c_text.start_value(port),
        "inputs": [port.name for port in ports_of(model) if port.causality == "input"],
        "outputs": [port.name for port in ports_of(model) if port.causality == "output"],
    }


def controller_sources(
    model: Model, name: str, precision: str, starts: Mapping[str, float] | None = None
) -> dict[str, bytes]:
    """Return the header, the source and the weights of `model`, under the C name `name`."""
    values = _template_values(model, name, precision, starts or {})
    templates = {
        f"{name}.h": "controller.h.in",
        f"{name}.c": "controller.c.in",
        f"{name}_weights.h": "weights.h.in",
    }
    return {path: render(template, **values) for path, template in templates.items()}


def _probe_sources(model: Model, precision: str) -> dict[str, bytes]:
    probe = (Path(__file__).parent / "c" / "probe.c").read_bytes()
    return {**controller_sources(model, "model", precision), "probe.c": probe}


def _rows(model: Model, precision: str, log: pd.DataFrame, learn: bool = False) -> np.ndarray:
    """Return the step, the signals, the label and `asleep` at each row of `log`."""
    rows = host_inputs(model, log, learn)[:, : len(SIGNALS) + 3]
    return np.ascontiguousarray(rows, "<f4" if precision == "single" else "<f8")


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


def _made_up_trip(model: Model) -> pd.DataFrame:
    """Return the start of that discharge, with a lost voltage, a night's sleep and then a jump."""
    log = _made_up_discharge(model).iloc[:_TRIP_SAMPLES]
    share, (low_v, _) = log.index / _TRIP_SAMPLES, model.ranges["voltage_v"]
    voltage_v = log["voltage_v"].mask(share >= 0.6, (log["voltage_v"] + low_v * model.cells_series) / 2)
    return log.assign(
        time_s=log["time_s"] + np.where(share >= 0.4, 36_000 * model.sample_time_s, 0.0),
        asleep=share == 0.4,
        voltage_v=voltage_v.mask((share >= 0.1) & (share < 0.15), 0.0),
    )


def self_test(model: Model, name: str, precision: str, starts: Mapping[str, float]) -> bytes:
    """Return `NAME_test.c`. Its expected outputs are those of the same program on this machine."""
    rows = np.delete(_rows(model, "double", _made_up_trip(model).iloc[::4]), 1 + len(SIGNALS), axis=1)
    values: dict[str, Any] = _template_values(model, name, precision, starts) | {
        "rows": [[f"{number:.6g}" for number in row] for row in rows],
        "own_structs": _structs(model, {}),
        "tolerance": _TOLERANCE[precision],
    }
    recorder = {f"{name}_test.c": render("self_test.c.in", **values, fingerprint=0, expected=None)}
    sources = controller_sources(model, name, precision, starts) | recorder
    library = open_library(shared_library(sources, [f"{name}.c", *recorder], this_platform(), "record"))
    results = np.empty(1 + len(rows) * len(values["outputs"]))
    fingerprint, *expected = results[: library.record(results.ctypes)]
    texts = [f"{number:.10g}" for number in expected]
    return render("self_test.c.in", **values, fingerprint=int(fingerprint), expected=texts)


def run_on_cortex_m4(model: Model, precision: str, log: pd.DataFrame, learn: bool = False) -> BoardRun:
    """Return the results and the instructions of the controller's C at each row of `log`, under QEMU."""
    return run_on_board(controller_sources(model, "model", precision), _rows(model, precision, log, learn))


def _worst_step(model: Model, precision: str) -> int | None:
    if not shutil.which(QEMU):
        return None
    try:
        return int(run_on_cortex_m4(model, precision, _made_up_trip(model)).instructions.max())
    except (OSError, subprocess.SubprocessError) as error:
        notices.warning(f"{QEMU} failed, so the steps were not counted: {error}")
        return None


def replay_in_c(model: Model, precision: str, logs: Iterable[pd.DataFrame]) -> Floats:
    """Return the SOC at each row of `logs`, from the controller's C code built for this machine."""
    tables = [_rows(model, precision, log) for log in logs]
    sources = _probe_sources(model, precision)
    library = open_library(shared_library(sources, ["model.c", "probe.c"], this_platform(), "probe"))
    results = [np.empty(len(rows), rows.dtype) for rows in tables]
    for rows, soc in zip(tables, results, strict=True):
        library.replay(rows.ctypes, len(rows), soc.ctypes, None)
    return np.concatenate(results).astype(float)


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

    With them go the calibration `NAME.cal`, the self-test `NAME_test.c`, and the deviations `NAME_misra.txt`.

    Args:
        model: A model, or a model file.
        folder: Where to write the files.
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
    name = c_identifier(name or folder.resolve().stem)
    files = controller_sources(model, name, precision, starts)
    files[f"{name}.cal"] = calibration_of(model, _REAL[precision]).file()
    files[f"{name}_misra.txt"] = render("misra.txt", name=name)
    with atomic_folder(folder) as staging:
        with task("Comparing single precision with double"):
            error = np.abs(replay_in_c(model, "single", tables) - replay_in_c(model, "double", tables))
            files[f"{name}_test.c"] = self_test(model, name, precision, starts)
        with task("Building for Cortex-M4"):
            flash, ram, stack, shared_ram = footprint(_probe_sources(model, precision))
            worst_step = _worst_step(model, precision)
        for path, content in files.items():
            (staging / path).write_bytes(content)
    paths, rmse = tuple(folder / path for path in files), float(np.sqrt(np.mean(error**2)))
    return CExport(paths, flash, ram, stack, rmse, float(error.max()), shared_ram, worst_step)
