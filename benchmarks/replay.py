"""`replay` of `fusion` against its FMU, stepped from a Python loop through FMPy's own calls.

The model is trained as in fmu_step.py. The cache starts empty, so the first call includes the compiler.
"""

import os
import tempfile
import time
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
from fmu_step import training_logs
from master_loop import best_s

from socfmu.estimators import replay, train
from socfmu.fmu_src import export
from socfmu.fmu_src.ports import REFERENCES


def stepped(fmu: fmpy.fmi2.FMU2Slave, log: pd.DataFrame, outputs: list[str]) -> np.ndarray:
    """Return the Real `outputs` at each row, from one set, one step and one get."""
    first, *rows = log[["current_a", "voltage_v", "temperature_c"]].to_numpy().tolist()
    inputs, references, time_s = [0, 1, 2], [REFERENCES[name] for name in outputs], log["time_s"].tolist()
    fmu.reset()
    fmu.setupExperiment(startTime=time_s[0])
    fmu.enterInitializationMode()
    fmu.setReal(inputs, first)
    fmu.exitInitializationMode()
    results = [fmu.getReal(references)]
    for row, start_s, end_s in zip(rows, time_s, time_s[1:], strict=False):
        fmu.setReal(inputs, row)
        fmu.doStep(start_s, end_s - start_s)
        results.append(fmu.getReal(references))
    return np.array(results)


def main() -> None:
    logs = training_logs()
    model, log = train("fusion", logs, 3.0, hold_back=False), logs[len(logs) // 2]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.environ["SOCFMU_CACHE"] = str(Path(folder, "cache"))
        began = time.perf_counter()
        every_output = [
            name for name in replay(model, log, outputs="all") if name not in ("time_s", "status", "fault")
        ]
        first_s = time.perf_counter() - began
        unpacked = fmpy.extract(export(model, Path(folder, "fusion.fmu")), Path(folder, "unpacked"))
        fmu = fmpy.instantiate_fmu(str(unpacked), fmpy.read_model_description(unpacked))
        print(
            "| Outputs | FMPy, µs a row | `replay`, µs a row | Times faster |\n| --- | ---: | ---: | ---: |"
        )
        for label, outputs, asked in (
            ("The default; FMPy gets `soc`", ["soc"], None),
            ("All", every_output, "all"),
        ):
            if not np.allclose(replay(model, log, outputs=asked)[outputs], stepped(fmu, log, outputs), 1e-9):
                raise SystemExit("The two disagree.")
            theirs_s = best_s(lambda wanted=outputs: stepped(fmu, log, wanted), 10)
            ours_s = best_s(lambda wanted=asked: replay(model, log, outputs=wanted), 30)
            each = 1e6 / len(log)
            print(f"| {label} | {theirs_s * each:.2f} | {ours_s * each:.2f} | {theirs_s / ours_s:.1f} |")
        fmu.freeInstance()
    numpy_s = best_s(lambda: replay(model, log, compiled=False), 1)
    print(f"\n{len(log):,} rows. The first call took {first_s:.1f} s, and NumPy takes {numpy_s:.1f} s.")


if __name__ == "__main__":
    main()
