"""An ELM fit beside hpelm's, how it grows with the rows, and the time and size of an export."""

import contextlib
import io
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from socfmu.estimators import Model, train
from socfmu.fmu_src import export
from socfmu.vehicle import training_drives

SIGNALS = ["current_a", "voltage_v", "power_w", "motor_load", "speed_m_s"]
NODES = 200
ROUNDS = 11


def seconds(work: Callable[[], object], blas_threads: int | None = None) -> float:
    with threadpool_limits(blas_threads):
        began = time.perf_counter()
        work()
        return time.perf_counter() - began


def fit_hpelm(log: pd.DataFrame) -> None:
    x, soc = log[SIGNALS].to_numpy(), log[["soc"]].to_numpy()
    with contextlib.redirect_stdout(io.StringIO()):
        from hpelm import ELM

        peer = ELM(x.shape[1], 1)
        peer.add_neurons(NODES, "sigm")
        peer.train((x - x.mean(axis=0)) / x.std(axis=0), soc, "r")


def main() -> None:
    drives = pd.concat(training_drives(count=220), ignore_index=True)

    def one_log(rows: int) -> pd.DataFrame:
        return drives.iloc[np.arange(rows) % len(drives)].assign(time_s=np.arange(float(rows)))

    def fit(log: pd.DataFrame, **options: object) -> Model:
        return train("elm", log, 20.0, cells_series=96, cells_parallel=2, options={"nodes": NODES, **options})

    log, long_log = one_log(100_000), one_log(1_000_000)
    # Taking turns gives each the same share of the machine's slow spells.
    turns = [
        (
            seconds(lambda: fit(log, history_s=[])),
            seconds(lambda: fit(log)),
            seconds(lambda: fit_hpelm(log), blas_threads=1),
            seconds(lambda: fit_hpelm(log)),  # Either number of threads may suit hpelm better.
            seconds(lambda: fit(long_log)),
        )
        for _ in range(ROUNDS)
    ]
    plain, ours, *peers, tenfold = np.median(turns, axis=0)
    peer = min(peers)
    print("| Work | Seconds | Ratio |\n| --- | --- | --- |")
    print(f"| hpelm, 100,000 rows, {NODES} nodes, five inputs | {peer:.3f} | |")
    print(f"| `train`, the same network | {plain:.3f} | {plain / peer:.2f} of hpelm's |")
    print(f"| `train`, with its default history: ten inputs | {ours:.3f} | {ours / peer:.2f} of hpelm's |")
    print(f"| `train`, with history, 1,000,000 rows | {tenfold:.2f} | {tenfold / ours:.1f} times as long |")
    with tempfile.TemporaryDirectory() as folder:
        model, path = fit(log), Path(folder, "elm.fmu")
        os.environ["SOCFMU_CACHE"] = folder
        export_s = seconds(lambda: export(model, path, platforms="all"))
        print(
            f"| `export`, all platforms, no cache: {path.stat().st_size / 1000:.0f} kB | {export_s:.1f} | |"
        )


if __name__ == "__main__":
    main()
