"""The CPU time of one FMU step (set the inputs, step, get `soc`) from a C host, beside its peers.

Needs Linux, gcc and a Python built with a shared library. Models are trained with default options on
lg_hg2 where SOCFMU_DATA is set, and else on a simulated cell.
"""

import argparse
import os
import struct
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import fmpy
import numpy as np
import onnx
import pandas as pd
from filterpy.kalman import ExtendedKalmanFilter
from onnx.helper import make_graph, make_model, make_node, make_opsetid, make_tensor_value_info

from socfmu.core.compiler import package_folder
from socfmu.estimators import ESTIMATORS, Model, replay, train
from socfmu.estimators.elm import Elm
from socfmu.fmu_src import export
from socfmu.logs import load_logs, write_log
from socfmu.vehicle import load_cell, simulate_cell

HERE = Path(__file__).resolve().parent
TIME_TASK = 4
ROWS = 3000
TURNS = 10


class Step(NamedTuple):
    """The time of a step in s: the mean over a log, and that of its slowest row."""

    mean_s: float
    worst_s: float


def training_logs() -> list[pd.DataFrame]:
    if "SOCFMU_DATA" in os.environ:
        return load_logs([Path(os.environ["SOCFMU_DATA"], "lg_hg2", "train")], 3.0)
    rng, cell = np.random.default_rng(0), load_cell("nmc").scaled(3.0)
    currents = (np.repeat(rng.uniform(-2, 5.5, 500), 10) for _ in range(8))
    return [
        simulate_cell(cell, np.arange(5000.0), current, 0.98, 5.0 * k) for k, current in enumerate(currents)
    ]


def time_step(folder: Path, path: Path, log: pd.DataFrame, passes: int) -> Step:
    unpacked = Path(fmpy.extract(path, tempfile.mkdtemp(dir=folder)))
    description = fmpy.read_model_description(path)
    soc = next(one.valueReference for one in description.modelVariables if one.name == "soc")
    texts = (
        unpacked / f"binaries/linux64/{path.stem}.so",
        description.guid,
        (unpacked / "resources").as_uri(),
    )
    rows = np.column_stack([np.ones(len(log)), log.current_a, log.voltage_v, log.temperature_c])
    job = struct.pack(
        "1024s64s1024s3q2I", *(str(text).encode() for text in texts), TIME_TASK, len(rows), passes, soc, 0
    )
    environment = dict(os.environ)
    if (unpacked / "resources/slavemodule.txt").exists():
        environment["LD_PRELOAD"] = "{LIBDIR}/{INSTSONAME}".format(**sysconfig.get_config_vars())
        environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    answer = subprocess.check_output(folder / "host", input=job + rows.tobytes(), env=environment)
    return Step(*struct.unpack("2d", answer))


def other_version(program: str, estimator: str, logs: list[pd.DataFrame], folder: Path) -> Path:
    """Return the FMU that another version's `socfmu` program trains and exports from the same logs."""
    for number, log in enumerate(logs):
        if not (path := folder / "logs" / f"{number}.csv").exists():
            write_log(log, path)
    model, fmu = folder / "other.json", folder / "other.fmu"
    for words in (
        ["train", estimator, folder / "logs", "--capacity", "3", "--out", model],
        ["export", model, "--out", fmu],
    ):
        subprocess.run([program, *words], check=True, capture_output=True)
    return fmu


def onnx_seconds(folder: Path, model: Model, log: pd.DataFrame, kind: type[np.floating]) -> float:
    """Time the ELM's network alone, with its scaling folded in, through ONNX Runtime's C API."""
    elm = model.parameters
    assert isinstance(elm, Elm)
    weights = elm.scaler.gain[:, None] * elm.input_weights
    constants = {
        "w": weights,
        "b": elm.biases - elm.scaler.centre @ weights,
        "beta": elm.output_weights[:, None],
        "c": np.array([elm.output_bias]),
    }
    element = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(kind))
    graph = make_graph(
        [
            make_node("Gemm", ["x", "w", "b"], ["a"]),
            make_node("Sigmoid", ["a"], ["h"]),
            make_node("Gemm", ["h", "beta", "c"], ["y"]),
        ],
        "elm",
        [make_tensor_value_info("x", element, [1, len(weights)])],
        [make_tensor_value_info("y", element, [1, 1])],
        [onnx.numpy_helper.from_array(value.astype(kind), name) for name, value in constants.items()],
    )
    onnx.save(make_model(graph, opset_imports=[make_opsetid("", 17)], ir_version=9), folder / "elm.onnx")
    first = log.iloc[len(log) // 2 :].iloc[:1]
    names = [
        *elm.signals,
        *["current_a"] * len(elm.current_history_s),
        *["voltage_v"] * len(elm.voltage_history_s),
    ]
    library = next((package_folder("onnxruntime") / "capi").glob("libonnxruntime.so*"))
    command = [
        folder / "onnx_host",
        library,
        folder / "elm.onnx",
        str(element),
        *map(str, first[names].iloc[0]),
    ]
    seconds, soc = map(float, subprocess.check_output(command, env={"ORT_DISABLE_TELEMETRY": "1"}).split())
    assert abs(soc - replay(model, first).soc[0]) < 1e-3, "ONNX Runtime ran another network"
    return seconds


def filterpy_seconds(log: pd.DataFrame, states: int) -> float:
    """Time filterpy's predict and update with as many states, and a measurement that costs it nothing."""
    peer, jacobian = ExtendedKalmanFilter(states, 1, 1), np.ones((1, states))
    peer.B, peer.F = np.full((states, 1), 1e-4), 0.99 * np.eye(states)
    rows, began = log[["current_a", "voltage_v"]].to_numpy().tolist(), time.process_time()
    for current, voltage in rows:
        peer.predict(u=current)
        peer.update(voltage, lambda _x: jacobian, jacobian.dot)
    return (time.process_time() - began) / len(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", default=list(ESTIMATORS))
    parser.add_argument("--beside", metavar="SOCFMU", help="another version's socfmu program, as a peer")
    given = parser.parse_args()
    logs = training_logs()
    log = logs[len(logs) // 2].iloc[:ROWS]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for source, program in (
            (HERE.parent / "tests/fmu_src/host.c", "host"),
            (HERE / "onnx_host.c", "onnx_host"),
        ):
            headers = f"-I{package_folder('fmpy') / 'c-code'}"
            subprocess.run(
                ["gcc", "-O2", headers, source, "-o", folder / program, "-ldl", "-pthread"], check=True
            )
        print("| Estimator | Native step, µs | Worst, µs | Peer | Peer's step, µs | Times faster |")
        print("| --- | ---: | ---: | --- | ---: | ---: |")
        for estimator in given.estimators:
            model = train(estimator, logs, 3.0, hold_back=False)
            native, slave = (export(model, folder / f"{b}.fmu", backend=b) for b in ("native", "python"))
            other = given.beside and other_version(given.beside, estimator, logs, folder)
            steps, peers = [], {"pythonfmu": time_step(folder, slave, log.iloc[:1000], 2).mean_s}
            for _ in range(TURNS):  # Taking turns gives each the same share of the machine's slow spells.
                steps.append(time_step(folder, native, log, 20))
                turn = {"The other version": time_step(folder, other, log, 20).mean_s} if other else {}
                if estimator == "elm":
                    turn["ONNX Runtime, double"] = onnx_seconds(folder, model, log, np.float64)
                    turn["ONNX Runtime, single"] = onnx_seconds(folder, model, log, np.float32)
                if estimator == "ekf":
                    turn["filterpy"] = filterpy_seconds(log, 1 + model.provenance.options["rc_pairs"])
                peers |= {peer: min(seconds, peers.get(peer, np.inf)) for peer, seconds in turn.items()}
            mean_s, worst_s = np.min(steps, axis=0)
            for peer, seconds in peers.items():
                beside = f"{peer} | {seconds * 1e6:.2f} | {seconds / mean_s:.2f}"
                print(f"| `{estimator}` | {mean_s * 1e6:.3f} | {worst_s * 1e6:.2f} | {beside} |", flush=True)


if __name__ == "__main__":
    main()
