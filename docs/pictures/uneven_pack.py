"""Draw the picture of packs.md: `python docs/pictures/uneven_pack.py`."""

from pathlib import Path

import numpy as np
from diagrams import BLUE, GREY, INK, ORANGE
from matplotlib.figure import Figure

from socfmu.estimators import replay, train
from socfmu.vehicle import Cycle, load_vehicle, simulate, training_drives


def uneven_pack() -> Figure:
    """Five WLTC with unequal cells, of which `fusion` gets only the lowest and the highest voltage."""
    car = load_vehicle("default", {"pack": {"capacity_spread": 0.03, "soc_spread": 0.015}})
    pack = {"cells_series": car.cells_series, "cells_parallel": car.cells_parallel}
    model = train("fusion", training_drives(count=40), car.cell.capacity_ah, hold_back=False, **pack)
    speed_m_s = np.tile(simulate("wltc").log.speed_m_s[1:], 5)
    cycle = Cycle.from_speed(np.arange(len(speed_m_s)), speed_m_s)
    log = simulate(cycle, car, initial_soc=0.9, per_cell=True).log
    found, minutes = replay(model, log), log.time_s / 60
    figure = Figure(figsize=(7.6, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(minutes, log.soc_min, log.soc_max, color=GREY, alpha=0.25, lw=0, label="The true cells")
    for name, colour, style in (
        ("soc_max", BLUE, "-"),
        ("soc", INK, "-"),
        ("soc_min", ORANGE, "-"),
        ("display_soc", INK, ":"),
    ):
        axes.plot(minutes, found[name], style, color=colour, linewidth=1.2, label=name)
    axes.set(xlabel="Time (min)", ylabel="SOC", xlim=(0, minutes.max()), ylim=(0, 1))
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    uneven_pack().savefig(Path(__file__).with_name("uneven-pack.png"), dpi=110)
