"""Draw the manual's pictures that need no measured data: `python docs/pictures/draw.py [FOLDER]`."""

import sys
import tempfile
from pathlib import Path

import diagrams
import numpy as np
from diagrams import BLUE, INK, ORANGE
from failed_sensor import failed_sensor
from matplotlib.figure import Figure
from uneven_pack import uneven_pack

from socfmu.estimators import replay, train
from socfmu.logs import load_logs
from socfmu.vehicle import load_vehicle, simulate, write_sample_logs
from socfmu.vehicle.samples import CAPACITY_AH

RPM = 30 / np.pi
WAKE_ROW, SHOWN_S, OFFSET_A = 3400, 1500, 0.05


def motor_map() -> Figure:
    """The default car's motor, with the points at which WLTC runs it."""
    car = load_vehicle("default")
    grid, log = car.motor_map(200), simulate("wltc", car, initial_soc=0.9).log
    figure = Figure(figsize=(7.6, 4), layout="constrained")
    axes, rpm = figure.subplots(), grid.speed_rad_s * RPM
    levels = [60, 70, 80, 85, 88, 90, 92, 94]
    colours = {"cmap": "Blues", "alpha": 0.6, "extend": "both"}
    shade = axes.contourf(rpm, grid.torque_nm, 100 * grid.efficiency, levels, **colours)
    axes.plot(rpm, grid.max_torque_nm, rpm, -grid.max_torque_nm, color=INK)
    axes.plot(log.motor_speed_rad_s * RPM, log.motor_torque_nm, ".", color=ORANGE, markersize=2, label="WLTC")
    axes.set(xlabel="Speed, rpm", ylabel="Torque, Nm")
    axes.legend(frameon=False, markerscale=5)
    figure.colorbar(shade, label="Efficiency of motor and inverter, %")
    return figure


def wake() -> Figure:
    """`fusion`, trained as in the tutorial, and started in the middle of the test drive."""
    with tempfile.TemporaryDirectory() as folder:
        write_sample_logs(folder)
        model = train("fusion", Path(folder, "train"), CAPACITY_AH, hold_back=False)
        (log,) = load_logs([Path(folder, "test")], capacity_ah=CAPACITY_AH)
    log = log[WAKE_ROW : WAKE_ROW + SHOWN_S].reset_index(drop=True)
    estimate = replay(model, log.assign(current_a=log.current_a + OFFSET_A))
    minutes, band = (log.time_s - log.time_s[0]) / 60, 200 * estimate.soc_std.to_numpy()
    figure = Figure(figsize=(7.6, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for axes, zero in ((top, 0.0), (bottom, 100 * log.soc.to_numpy())):
        shown = 100 * estimate.soc.to_numpy() - zero
        axes.fill_between(minutes, shown - band, shown + band, color=BLUE, alpha=0.2, label="± 2 soc_std")
        axes.plot(minutes, shown, color=BLUE, label="Estimate")
        axes.plot(minutes, 100 * log.soc - zero, color=INK, linewidth=1, linestyle="--", label="Truth")
        axes.spines[["top", "right"]].set_visible(False)
    top.set(ylabel="SOC, %", ylim=(100 * log.soc.min() - 5, 100 * log.soc.max() + 10))
    top.legend(frameon=False, ncols=3)
    bottom.set(ylabel="Error, points", xlabel="Time since the wake, min", ylim=(-8, 8))
    return figure


PICTURES = {
    "data-flow": diagrams.data_flow,
    "wiring": diagrams.wiring,
    "timing": diagrams.timing,
    "circuit": diagrams.circuit,
    "motor-map": motor_map,
    "wake": wake,
    "failed-sensor": failed_sensor,
    "uneven-pack": uneven_pack,
}

if __name__ == "__main__":
    out = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    out.mkdir(parents=True, exist_ok=True)
    for name, draw in PICTURES.items():
        draw().savefig(out / f"{name}.png", dpi=110)
