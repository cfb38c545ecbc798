"""Models from logs with no labels and from a data sheet, and `estimate`: their accuracy, time and memory.

usage: no_labels.py [accuracy] [speed]
"""

import logging
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from tracks import files

from socfmu.estimators import Model, replay, train
from socfmu.logs import write_log
from socfmu.scenarios import estimate

#: Each set's capacity in Ah, cells in series and full voltage in V, and whether its logs are cut in three.
SETS = {
    "lg_hg2": (3.0, 1, 4.19, True),
    "panasonic": (2.9, 1, 4.18, True),
    "a123_26650": (2.58, 1, 3.55, True),
    "bmw_i3_pack": (60.0, 96, 4.2, False),
}
LFP_DRIVES = (("a123_26650", 2.58, "A004*"), ("plett_a123", 2.06, "DYN*"), ("ae_lfp", 2.075, "*"))


def logs_in(places: str) -> list[pd.DataFrame]:
    return [pd.read_csv(path).dropna() for path in files(places)]


def pieces(name: str, seed: int = 0) -> list[pd.DataFrame]:
    """Return the set's training logs, cut at random and shuffled, each with a clock of its own."""
    rng, found = np.random.default_rng(seed), []
    for log in logs_in(f"{name}/train"):
        cuts = np.sort(rng.integers(30, len(log) - 30, 2 if SETS[name][3] else 0))
        found += [log.iloc[rows] for rows in np.split(np.arange(len(log)), cuts) if len(rows) > 5]
    return [
        found[k].assign(time_s=lambda log: log.time_s - log.time_s.min()) for k in rng.permutation(len(found))
    ]


def trained(name: str, logs: list[pd.DataFrame], is_labelled: bool, hold_back: bool = False) -> Model:
    capacity_ah, cells, full_v, _ = SETS[name]
    logs = logs if is_labelled else [log.drop(columns="soc") for log in logs]
    return train(
        "fusion",
        logs,
        capacity_ah,
        cells_series=cells,
        full_voltage_v=None if is_labelled else full_v,
        hold_back=hold_back,
    )


def print_scores(title: str, model: Model, places: str) -> None:
    """Each log is run from its first row, and each figure is the mean over the logs."""
    runs = []
    for log in logs_in(places):
        result = replay(model, log, compiled=True)
        runs.append((result.soc.to_numpy() - log.soc.clip(0, 1).to_numpy(), result.soc_std.to_numpy()))
    mean = np.mean([error.mean() for error, _ in runs])
    rmse, about = (
        np.mean([np.sqrt(np.mean((error - less) ** 2)) for error, _ in runs]) for less in (0.0, mean)
    )
    cover = np.mean([np.mean(np.abs(error) <= 2 * std) for error, std in runs])
    print(
        f"| {title} | {100 * rmse:.2f} | {100 * mean:.2f} | {100 * about:.2f} | {100 * cover:.0f} |",
        flush=True,
    )


def accuracy(out: Path) -> None:
    print("| Trained on | RMSE | Mean error | RMSE about it | Cover, % |\n" + "| --- " * 5 + "|")
    for name in SETS:
        print_scores(f"{name}, no labels", trained(name, pieces(name), False), f"{name}/test")
    model = train("fusion", capacity_ah=3.0, cell=files("data_sheet/lg_hg2.cs*")[0])
    print_scores("lg_hg2's data sheet, at 25 °C", model, "lg_hg2/test/25degC*")
    print_scores("lg_hg2's data sheet, at all temperatures", model, "lg_hg2/test")

    for name, capacity_ah, pattern in LFP_DRIVES:
        model = train("fusion", files(f"{name}/train"), capacity_ah, hold_back=False)
        for path in files(f"{name}/test/{pattern}.csv"):
            log = pd.read_csv(path)
            log, rmse = log[(log.soc <= 0.6).cummax()].reset_index(drop=True), []
            for smooth in (False, True):
                result = pd.read_csv(out / estimate(model, log, out, smooth=smooth).summary.file[0])
                rmse.append(100 * np.sqrt(np.mean((result.soc - log.soc.clip(0, 1)) ** 2)))
            print(
                f"{name}/{path.name} from SOC 0.6 to {log.soc.iloc[-1]:.2f}: RMSE {rmse[0]:.2f}, "
                f"smoothed {rmse[1]:.2f}"
            )

    model = train("fusion", files("scut_bus10/train"), 437.0, cells_series=162, hold_back=False)
    for capacity_ah in (437.0, 505.0):
        estimate(model, files("scut_bus10/month.cs*"), out, capacity_ah=capacity_ah)
        month = pd.read_csv(out / "month.csv")
        late = month.capacity_estimate[month.time_s > 0.75 * month.time_s.max()]
        print(
            f"A bus of 437 Ah, given as {capacity_ah:g}: {late.min():.0f} to {late.max():.0f} Ah in "
            "the month's last quarter"
        )


def cpu_s(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speed(out: Path) -> None:
    few, many = pieces("lg_hg2")[::10], pieces("lg_hg2")
    model = trained("lg_hg2", few, False)
    labelled, unlabelled = (
        cpu_s(lambda one=one: trained("lg_hg2", many, one, True)) for one in (True, False)
    )
    print(
        f"Training without labels: {unlabelled:.1f} s, {unlabelled / labelled:.2f} times as long as with them"
    )
    print(
        f"Ten times the logs: {unlabelled / cpu_s(lambda: trained('lg_hg2', few, False, True)):.1f} "
        "times as long"
    )

    logs = files("lg_hg2/test")
    estimate(model, logs[:2], out)
    plain, smooth = (cpu_s(lambda one=one: estimate(model, logs, out, smooth=one)) for one in (False, True))
    print(f"estimate --smooth: {smooth / plain:.2f} times as long as without")
    day, peaks = logs_in("lg_hg2/test/25degC_US06*")[0][::5], []
    for number in range(365):
        write_log(day.assign(time_s=day.time_s + 86_400 * number), out / "year" / f"{number:03}.csv")
    for days in (36, 365):
        tracemalloc.start()
        estimate(model, sorted((out / "year").iterdir())[:days], out / "estimates")
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(f"Peak memory of estimate: {peaks[0]:.0f} MB for 36 days of logs, {peaks[1]:.0f} MB for 365")


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        for part in (accuracy, speed):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(Path(folder))
