"""Draw the picture of failed-sensors.md."""

from diagrams import BLUE, INK, ORANGE
from matplotlib.figure import Figure

from socfmu.estimators import replay, train
from socfmu.vehicle import load_vehicle, simulate, training_drives

FROM_S, UNTIL_S = 700, 1300


def failed_sensor() -> Figure:
    """`fusion` in the default car on WLTC, while the current sensor reads 0."""
    car = load_vehicle("default")
    pack = {"cells_series": car.cells_series, "cells_parallel": car.cells_parallel}
    model = train("fusion", training_drives(count=40), car.cell.capacity_ah, hold_back=False, **pack)
    log = simulate("wltc", car, initial_soc=0.8).log
    is_dead = log.time_s.between(FROM_S, UNTIL_S)
    found = replay(model, log.assign(current_a=log.current_a.mask(is_dead, 0.0)), outputs="all")
    minutes, soc, band = log.time_s / 60, 100 * found.soc, 200 * found.soc_std
    figure = Figure(figsize=(7.6, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    top.fill_between(minutes, soc - band, soc + band, color=BLUE, alpha=0.2, lw=0, label="± 2 soc_std")
    top.plot(minutes, soc, color=BLUE, label="Estimate")
    top.plot(minutes, 100 * log.soc, color=INK, linewidth=1, linestyle="--", label="Truth")
    bottom.plot(minutes, found.discharge_power_limit / 1000, color=BLUE)
    for axes in (top, bottom):
        whole_height = {"transform": axes.get_xaxis_transform(), "color": ORANGE, "alpha": 0.15, "lw": 0}
        axes.fill_between(minutes, 0, 1, where=found.fault > 0, label="fault is set", **whole_height)
        for time_s in (FROM_S, UNTIL_S):
            axes.axvline(time_s / 60, color=ORANGE, linewidth=1)
        axes.spines[["top", "right"]].set_visible(False)
    top.set(ylabel="SOC, %", ylim=(50, 90))
    top.legend(frameon=False, ncols=2, loc="lower left")
    bottom.set(ylabel="Power limit, kW", xlabel="Time, min", ylim=(0, None))
    return figure
