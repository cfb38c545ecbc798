"""The car's heating and cooling beside measured trips of a BMW i3, which SOCFMU_DATA/bmw_i3_thermal holds.

The car is given a trip's speed, its mean ambient and its first temperatures. This prints the constants that
fit all trips, and the errors with each trip left out of the fit.
"""

import argparse
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from socfmu.vehicle import Cycle, load_cycle, load_vehicle, simulate

_CAR = load_vehicle("bmw-i3", {"thermal": {}})


class Fit(NamedTuple):
    """Some keys of the car, the trips that show them (A is summer, B winter), and one trip's error."""

    keys: tuple[str, ...]
    trips: str
    error: Callable[[pd.DataFrame, pd.DataFrame], float]


FITS = {
    "Mean heater power in winter, %": Fit(
        ("thermal.cabin_loss_w_k", "thermal.cabin_heat_capacity_j_k"),
        "TripB*.csv",
        lambda log, trip: 100 * (log["heater_w"].mean() / trip["heater_w"].mean() - 1),
    ),
    "Mean cooler power in summer, W": Fit(
        ("thermal.summer_gain_w_k",),
        "TripA*.csv",
        lambda log, trip: log["cooler_w"].mean() - trip["cooler_w"].mean(),
    ),
    "The pack's last temperature, K": Fit(
        ("pack.heat_capacity_factor",),
        "Trip*.csv",
        lambda log, trip: log["temperature_c"].iloc[-1] - trip["temperature_c"].iloc[-1],
    ),
}


def errors(fit: Fit, trips: list[pd.DataFrame], changes: Mapping[str, Any]) -> np.ndarray:
    car, found = load_vehicle(_CAR, changes), []
    for trip in trips:
        first = trip.iloc[0]
        log = simulate(
            Cycle.from_speed(trip["time_s"], trip["speed_km_h"].clip(lower=0) / 3.6),
            car,
            initial_soc=first["soc"],
            ambient_c=trip["ambient_c"].mean(),
            initial_temperature_c=first["temperature_c"],
            initial_cabin_c=first["cabin_c"],
        ).log
        found.append(fit.error(log, trip))
    return np.array(found)


def fitted(fit: Fit, trips: list[pd.DataFrame]) -> tuple[dict[str, float], np.ndarray]:
    """Return the best values, and each trip's error with that trip left out of the linearised fit."""
    own = {one.key: one.value or 0.0 for one in _CAR.parameters()}

    def changes(logarithms: np.ndarray) -> dict[str, float]:
        return {key: own[key] * float(np.exp(x)) for key, x in zip(fit.keys, logarithms, strict=True)}

    best = least_squares(lambda x: errors(fit, trips, changes(x)), np.zeros(len(fit.keys)), ftol=1e-4)
    leverage = np.diag(best.jac @ np.linalg.pinv(best.jac))
    return changes(best.x), best.fun / (1 - leverage)


def print_time_constant(trips: list[pd.DataFrame]) -> None:
    """Fit each trip's rise in temperature to its measured current, so that our cell plays no part."""
    sums = np.array(
        [[(one["current_a"] ** 2).sum(), (one["ambient_c"] - one["temperature_c"]).sum()] for one in trips]
    )
    rise_k = np.array([one["temperature_c"].iloc[-1] - one["temperature_c"].iloc[0] for one in trips])
    rates = np.linalg.lstsq(sums, rise_k)[0]
    doubt = np.std(sums @ rates - rise_k) * np.sqrt(np.linalg.inv(sums.T @ sums)[1, 1])
    print(
        f"The pack's time constant is {1 / rates[1]:.0f} s. "
        f"One standard error below that is {1 / (rates[1] + doubt):.0f} s.\n"
    )


def plot(path: Path) -> None:
    """Draw `generic-bev` on its way to a fast charge at 0 °C, with and without preconditioning."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 4.4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    car = load_vehicle("generic-bev", {"thermal.pack_heater_w": 5000})
    for label, goal_c in (("Not preconditioned", None), ("precondition_c = 30", 30)):
        way = load_cycle("hwfet").repeated(2).preconditioned(goal_c)
        trip = simulate(
            Cycle.chain(way, Cycle.charge(power_w=170e3, to_soc=0.8)), car, ambient_c=0, initial_soc=0.27
        )
        minutes, charge_s = trip.log["time_s"] / 60, trip.duration_s - way.duration_s
        label += (
            f": charges in {charge_s / 60:.0f} min, pack heater {trip.audit.uses_kwh['pack heater']:.1f} kWh"
        )
        above.plot(minutes, trip.log["temperature_c"], label=label)
        below.plot(minutes, trip.log["soc"])
    above.set(ylabel="Pack, °C")
    below.set(xlabel="Time, min", ylabel="SOC")
    figure.legend(loc="outside upper center", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw a preconditioned fast charge instead")
    if path := parser.parse_args().plot:
        plot(path)
        return
    folder = Path(os.environ.get("SOCFMU_DATA", ""), "bmw_i3_thermal")
    if not folder.is_dir():
        sys.exit("Set SOCFMU_DATA to a folder that holds bmw_i3_thermal/*.csv: see docs/data.md.")
    print_time_constant([pd.read_csv(path) for path in sorted(folder.glob("Trip*.csv"))])
    print("| Error | Trips | Built in: median, RMS | Left out: median, RMS | Best fit |")
    print("| --- | ---: | ---: | ---: | --- |")
    for label, fit in FITS.items():
        trips = [pd.read_csv(path) for path in sorted(folder.glob(fit.trips))]
        values, left_out = fitted(fit, trips)
        figures = (
            f"{np.median(np.abs(found)):.3g}, {np.sqrt(np.mean(np.square(found))):.3g}"
            for found in (errors(fit, trips, {}), left_out)
        )
        best = ", ".join(f"{key} = {value:.3g}" for key, value in values.items())
        print(f"| {label} | {len(trips)} | {' | '.join(figures)} | {best} |")


if __name__ == "__main__":
    main()
