"""What a pack's cells cost: the FMU's mean step from a C host, and the controller's RAM and flash.

Needs gcc. A step sets the inputs, steps, and gets `soc_min`. The model is trained as in fmu_step.py.
`--steps-only` leaves out the controller, which takes minutes.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
from fmu_step import ROWS, training_logs

from socfmu.estimators import Model, train
from socfmu.fmu_src import export, export_c

TURNS = 30


def stepper(host: ctypes.CDLL, path: Path, log: pd.DataFrame, cells: int, wired: str) -> Callable[[], float]:
    """Return a function that gives the CPU time of a step in s. `wired` is "mean", "extremes" or "cells"."""
    description = fmpy.read_model_description(path)
    references = {one.name: one.valueReference for one in description.modelVariables}
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, path.with_suffix("")), description)
    rng = np.random.default_rng(0)
    each_v = log.voltage_v.to_numpy()[:, None] + rng.normal(0, 0.008, cells)
    each_v = (each_v + rng.normal(0, 0.001, each_v.shape)).round(3)
    columns = {"current": log.current_a, "voltage": each_v.sum(axis=1), "temperature": log.temperature_c}
    if wired == "extremes":
        columns |= {"lowest_cell_voltage": each_v.min(axis=1), "highest_cell_voltage": each_v.max(axis=1)}
    elif wired == "cells":
        columns |= {f"cell_voltage[{k}]": one for k, one in enumerate(each_v.T, start=1)}
    inputs = np.array([references[name] for name in columns], np.uintc)
    rows = np.ascontiguousarray(np.column_stack(list(columns.values())))
    functions = fmu.dll.fmi2SetReal, fmu.dll.fmi2DoStep, fmu.dll.fmi2GetReal

    def seconds() -> float:
        fmu.reset()
        fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.setReal(inputs.tolist(), rows[0].tolist())
        fmu.exitInitializationMode()
        instance, began = ctypes.c_void_p(fmu.component), time.process_time()
        arguments = inputs.ctypes, len(inputs), references["soc_min"], rows.ctypes, len(rows)
        if host.run(instance, *functions, *arguments):
            raise SystemExit("The FMU refused a call.")
        return (time.process_time() - began) / len(rows)

    return seconds


def sizes(model: Model, folder: Path, cells: int, per_cell: bool) -> str:
    size = export_c(model, folder, precision="single", cells_series=cells, per_cell=per_cell)
    return f"{(size.ram_bytes + size.shared_ram_bytes) / 1000:.1f} | {size.flash_bytes / 1000:.1f}"


def main() -> None:
    with_sizes = "--steps-only" not in sys.argv
    logs = training_logs()
    model, log = train("fusion", logs, 3.0, hold_back=False), logs[len(logs) // 2].iloc[:ROWS]
    cases = [("mean", 96), ("extremes", 96), *(("cells", count) for count in (24, 96, 400))]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder, steppers = Path(name), []
        source = Path(__file__).with_name("pack_host.c")
        subprocess.run(["gcc", "-O2", "-shared", "-fPIC", source, "-o", folder / "host.so"], check=True)
        host = ctypes.CDLL(str(folder / "host.so"))
        for wired, cells in cases:
            path = export(
                model, folder / f"{wired}{cells}.fmu", cells_series=cells, per_cell=wired == "cells"
            )
            steppers.append(stepper(host, path, log, cells, wired))
        # Taking turns gives each the same share of the machine's slow spells.
        least_s = np.min([[one() for one in steppers] for _ in range(TURNS)], axis=0)
        print("| Wired | Cells | Step, µs | Over the plain step | RAM, kB | Flash, kB |")
        print("| --- | ---: | ---: | ---: | ---: | ---: |")
        for (wired, cells), step_s in zip(cases, least_s, strict=True):
            size = (
                sizes(model, folder / f"c_{wired}{cells}", cells, wired == "cells") if with_sizes else " | "
            )
            print(
                f"| {wired} | {cells} | {step_s * 1e6:.2f} | {step_s / least_s[0]:.1f} | {size} |", flush=True
            )


if __name__ == "__main__":
    main()
