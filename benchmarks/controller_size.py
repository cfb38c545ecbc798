"""Each estimator on a Cortex-M4 under QEMU: flash, RAM, instructions, and the difference from NumPy.

Needs qemu-system-arm. Models are trained as in fmu_step.py, and exported without learning.
"""

import sys
import tempfile

import numpy as np
from fmu_step import training_logs

from socfmu.estimators import ESTIMATORS, replay, train
from socfmu.fmu_src import export_c
from socfmu.fmu_src.controller import run_on_cortex_m4
from socfmu.fmu_src.options import prepare

ROWS = 3000


def main(names: list[str]) -> None:
    logs = training_logs()
    log = logs[len(logs) // 2].iloc[:ROWS]
    print(
        "| Estimator | Precision | Flash, kB | RAM, bytes | Stack, bytes | Instructions a step | The most "
        "| Largest error |\n| --- | --- | ---: | ---: | ---: | ---: | ---: | ---: |"
    )
    notes = []
    for name in names:
        model, _ = prepare(train(name, logs, 3.0, hold_back=False), learning=False)
        expected = replay(model, log, outputs=["soc"], compiled=False)["soc"]
        for precision in ("single", "double"):
            with tempfile.TemporaryDirectory() as folder:
                size = export_c(model, folder, precision=precision, logs=[log])
            ran = run_on_cortex_m4(model, precision, log)
            print(
                f"| `{name}` | {precision} | {size.flash_bytes / 1000:.1f} "
                f"| {size.ram_bytes + size.shared_ram_bytes} | {ran.stack_bytes} "
                f"| {np.median(ran.instructions):,.0f} | {ran.instructions.max():,.0f} "
                f"| {np.abs(ran.soc - expected).max():.0e} |",
                flush=True,
            )
            if ran.power_w.any():
                median = np.median(ran.power_instructions)
                notes.append(f"Energy and power of `{name}`, {precision}: {median:,.0f} instructions.")
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:] or list(ESTIMATORS))
