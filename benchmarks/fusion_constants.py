"""Search for `fusion`'s chosen constants: on all cells, and with each group of tracks left out in turn.

The cells are the measured tracks and the simulated ones of population.py. Each search starts from the
constants rounded to a power of ten, and moves one at a time while that lowers the loss. The table gives each
track's mean error, in points, and its coverage. It needs SOCFMU_DATA, and takes about a quarter of an hour.
"""

import ctypes
import functools
import math
import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from population import CellLogs, population
from tracks import CONDITIONS, TRACKS, files

from socfmu.core.libraries import load_library
from socfmu.core.progress import notices
from socfmu.estimators import Model, train
from socfmu.estimators.c_source import joined_source, weights_header
from socfmu.estimators.fusion import constants
from socfmu.estimators.runs import resample
from socfmu.scenarios.stress import trials

SHIPPED = {name: getattr(constants, name) for name in constants.CHOSEN}
#: The factors by which a constant is tried larger and smaller, in each round.
STEPS = (2.2, 1.4)
#: A move must gain this much, which keeps a constant that matters little at its round start.
MIN_GAIN = 0.05
#: The search replays about this many samples of each track under each condition. The table replays all.
SEARCH_SAMPLES = 30_000
MIN_COVERAGE, MAX_WIDTH = 0.94, 2.0
#: The share of those samples, and of the loss, that a simulated cell has.
SIMULATED_SHARE = 0.3
#: Tracks of one cell are left out together. Each group has a nickel cell, and an LFP cell or a pack.
GROUPS = (
    ("lg_drives", "lg_lab", "nie_car1", "ae_lfp"),
    ("calce_20r", "calce_one_log", "nasa_cells", "scut_bus10", "a123_26650"),
    ("panasonic", "leaf_cell", "bmw_i3_pack", "plett_a123"),
)
Replays = dict[str, list[np.ndarray]]


class Score(NamedTuple):
    """Means over the conditions."""

    rmse: float
    coverage: float
    soc_std: float

    @property
    def loss(self) -> float:
        """The error counts by its ratio, and a band counts if it is too narrow or too wide."""
        too_narrow, too_wide = MIN_COVERAGE - self.coverage, self.soc_std / self.rmse - MAX_WIDTH
        return math.log(self.rmse) + 4.0 * max(too_narrow, 0.0) + 0.5 * max(too_wide, 0.0)

    def __str__(self) -> str:
        return f"{100 * self.rmse:.2f} ({100 * self.coverage:.0f} %)"


def tunable_library(model: Model) -> ctypes.CDLL:
    """Return the model's C, with a function `choose` that sets the chosen constants."""
    header = re.sub(rf"const (real ({'|'.join(SHIPPED)}) =)", r"\1", weights_header(model).decode())
    assignments = " ".join(f"{name} = values[{index}];" for index, name in enumerate(SHIPPED))
    replay = Path(__file__).with_name("fusion_replay.c").read_text(encoding="utf-8")
    choose = f"EXPORTED void choose(const double *values) {{ {assignments} }}\n"
    source = joined_source(model, "playback.c") + replay + choose
    library = load_library({"model.c": source.encode(), "weights.h": header.encode()}, ["model.c"])
    return library or sys.exit("No C compiler runs here.")


def samples_of(log: pd.DataFrame, cells_series: int) -> np.ndarray:
    """Return a log as the rows that fusion_replay.c takes."""
    run = resample(log, 1.0, cells_series)
    weight = np.gradient(np.cumsum(run.duration_s))
    signals = (run.duration_s, run.current_a, run.voltage_v, run.temperature_c)
    return np.column_stack([*signals, run.soc.clip(0, 1), weight]).astype(np.float32)


class Bench:
    """One cell's model and its test logs under every condition. `share` is its weight in the loss."""

    def __init__(self, cell: CellLogs, share: float) -> None:
        cells, self.share = cell.cells_series, share
        model = train("fusion", cell.training, cell.capacity_ah, cells_series=cells, hold_back=False)
        self.library = tunable_library(model)
        self.whole: Replays = {}
        for seed in range(math.ceil(12 * share / len(cell.test))):  # Few logs are drawn from more often.
            for log in cell.test:
                for trial in trials(log, cell.capacity_ah, cells, seed, CONDITIONS):
                    self.whole.setdefault(trial.condition, []).append(samples_of(trial.log, cells))
        self.thinned: Replays = {}
        for number, (condition, replays) in enumerate(self.whole.items()):
            order = np.random.default_rng(number).permutation(len(replays))
            shuffled = [replays[k][: round(share * SEARCH_SAMPLES)] for k in order]
            count = np.searchsorted(np.cumsum([len(rows) for rows in shuffled]), share * SEARCH_SAMPLES) + 1
            self.thinned[condition] = shuffled[:count]
        # The searches try many of the same values.
        self.loss = functools.cache(lambda values: share * self.score(values, self.thinned).loss)

    def score(self, values: tuple[float, ...], replays: Replays) -> Score:
        """Return the cell's score with some values of the constants."""
        self.library.choose(np.array(values).ctypes)
        means = []
        for of_condition in replays.values():
            figures = np.empty((len(of_condition), len(Score._fields)))
            for rows, out in zip(of_condition, figures, strict=True):
                self.library.score(rows.ctypes, ctypes.c_long(len(rows)), out.ctypes)
            means.append(figures.mean(axis=0))
        return Score(*np.mean(means, axis=0))


def measured(name: str) -> CellLogs:
    """Return a track's logs."""
    training, test, capacity_ah, cells = TRACKS[name]
    logs = ([pd.read_csv(path) for path in files(places)] for places in (training, test))
    return CellLogs(name, *logs, capacity_ah, cells)


def search(benches: list[Bench]) -> tuple[float, ...]:
    """Return the constants that suit some cells."""

    def loss(values: tuple[float, ...]) -> float:
        return sum(bench.loss(values) for bench in benches)

    best = tuple(10.0 ** round(math.log10(value)) for value in SHIPPED.values())
    for step in STEPS:
        for k in range(len(best)):
            before = best
            for factor in (step, 1.0 / step):
                while loss(tried := (*best[:k], best[k] * factor, *best[k + 1 :])) < loss(best) - MIN_GAIN:
                    best = tried
                if best != before:
                    break
    return best


def main() -> None:
    notices.disabled = True
    benches = {name: Bench(measured(name), 1.0) for name in TRACKS}
    benches |= {cell.name: Bench(cell, SIMULATED_SHARE) for cell in population()}
    shipped = tuple(SHIPPED.values())
    print("| Cell | Shipped | Found without it |\n| --- | ---: | ---: |", flush=True)
    for group in GROUPS:
        without = search([bench for name, bench in benches.items() if name not in group])
        for name in group:
            scores = (benches[name].score(values, benches[name].whole) for values in (shipped, without))
            print(f"| `{name}` | {' | '.join(map(str, scores))} |", flush=True)
    for name, bench in benches.items():
        if name not in TRACKS:
            print(f"| `{name}` | {bench.score(shipped, bench.whole)} | |", flush=True)
    print("\n| Constant | Shipped | Found on all cells |\n| --- | ---: | ---: |")
    for (name, value), found in zip(SHIPPED.items(), search(list(benches.values())), strict=True):
        print(f"| {name} | {value:g} | {found:.2g} |")


if __name__ == "__main__":
    main()
