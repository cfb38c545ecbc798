"""`fusion` over a battery's life: in the car, asleep, and its health, energy and power limits.

Name parts to run only those: car, power, drain, sleep, health, energy, pulses. The last four need
SOCFMU_DATA. Errors are in points of SOC, unless a row says otherwise.
"""

import functools
import os
import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from tracks import TRACKS, files

from socfmu.estimators import Model, Runtime, replay, train
from socfmu.estimators.fusion.capability import terms_after
from socfmu.estimators.fusion.cell_state import voltage_at
from socfmu.estimators.fusion.estimator import FusionState
from socfmu.estimators.fusion.polarisation import retention
from socfmu.estimators.fusion.stepping import cell_state
from socfmu.estimators.pack import for_pack
from socfmu.vehicle import current_limits, load_cell, load_vehicle, simulate, simulate_cell, training_drives

Row = tuple[str, str]
DAY_S = 86400.0


@functools.cache
def car_model() -> Model:
    car = load_vehicle("default")
    pack = {"cells_series": car.cells_series, "cells_parallel": car.cells_parallel}
    return train("fusion", training_drives(), car.cell.capacity_ah, hold_back=False, **pack)


@functools.cache
def track_model(name: str) -> Model:
    return train("fusion", files(TRACKS[name].training), TRACKS[name].capacity_ah, hold_back=False)


def logs_in(places: str) -> list[pd.DataFrame]:
    return [pd.read_csv(path) for path in files(places)]


def rmse(result: pd.DataFrame, log: pd.DataFrame, weights: np.ndarray | None = None) -> float:
    error = result.soc.to_numpy() - log.soc.clip(0, 1).to_numpy()
    return 100 * float(np.sqrt(np.average(error**2, weights=weights)))


def spread(values: list[float], digits: int = 2) -> str:
    low, median, high = np.quantile(values, [0, 0.5, 1])
    return f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def car() -> Iterator[Row]:
    for cycle in ("nedc", "wltc"):
        logs = [simulate(cycle, initial_soc=soc).log for soc in (1.0, 0.8, 0.6, 0.4)]
        sensed = [log.assign(current_a=log.current_a + offset_a) for log in logs for offset_a in (1.0, -1.0)]
        yield (
            f"RMSE on {cycle.upper()}, ±1 A offset",
            spread([rmse(replay(car_model(), log), log) for log in sensed]),
        )


def power() -> Iterator[Row]:
    car = load_vehicle("default")
    cell, model = car.cell, for_pack(car_model(), current_limits=current_limits(car, plugged_in=False))
    limits = {"cell_voltage_min_v": cell.min_voltage_v, "cell_voltage_max_v": cell.max_voltage_v}
    for ambient_c in (25.0, -20.0, 0.0, 40.0):
        ratios = []
        for soc in (0.2, 0.5, 0.8):
            log = simulate("udds", initial_soc=soc + 0.02, ambient_c=ambient_c, truth=True).log
            found = replay(model, log, outputs="all", **limits)
            for side in ("discharge", "charge"):
                ratio = (found[f"{side}_power_limit"] / log[f"{side}_power_limit_w"]).iloc[60:]
                ratios += [ratio.min(), ratio.median(), ratio.max()]
        yield f"Power limits over the true ones, {ambient_c:g} °C", spread(ratios)


def drain() -> Iterator[Row]:
    for name in ("nmc", "lfp-hysteresis"):
        cell, rng = load_cell(name).scaled(3.0), np.random.default_rng(0)
        currents = [np.repeat(rng.uniform(-2.0, 6.0, 500), 10) for _ in range(7)]
        currents = [np.append(0.0, one * 0.95 * 3600 * 3.0 / one.sum()) for one in currents]
        drives = [simulate_cell(cell, np.arange(5001.0), one, 1.0, 25.0) for one in currents[:-1]]
        model, stds = train("fusion", drives, 3.0, hold_back=False), []
        for parked in (1500, 2500, 3500):
            # Five days asleep, in which 1 % a day drains away unmeasured, and then a short drive.
            time_s = np.concatenate(
                [np.arange(parked), parked + DAY_S * np.arange(1, 6), parked + 5 * DAY_S + np.arange(1, 601)]
            )
            current_a = np.concatenate(
                [currents[-1][:parked], np.full(5, 0.03 / 24), np.zeros(5), currents[0][1:596]]
            )
            log = simulate_cell(cell, time_s, current_a, 1.0, 25.0)
            log["asleep"] = (log.time_s > parked) & (log.time_s <= parked + 5 * DAY_S)
            result = replay(model, log)
            stds.append(((result.soc - log.soc).abs() / result.soc_std).iloc[-599:].max())
        yield f"Largest error after a drain, in `soc_std`, `{name}`", spread(stds, 1)


def sleep() -> Iterator[Row]:
    for name, places in (("lg_drives", "lg_hg2/days"), ("plett_a123", "plett_a123/test")):
        model, figures = track_model(name), []
        for log in logs_in(places):
            is_loaded = log.current_a.abs() > 0.005 * model.capacity_ah
            asleep = log.time_s - log.time_s.where(is_loaded).ffill().fillna(0.0) > 120.0
            awake_s = (log.time_s.diff().fillna(0.0) * ~asleep).to_numpy()
            for sign in (1, -1):
                sensed = log.assign(current_a=log.current_a + sign * 0.01 * model.capacity_ah)
                cases = (sensed.assign(asleep=asleep), sensed)
                figures.append([rmse(replay(model, one, outputs=["soc"]), log, awake_s) for one in cases])
        yield (
            f"RMSE while awake on `{places}`; never sleeping",
            "{:.2f}; {:.2f}".format(*np.mean(figures, axis=0)),
        )


def health() -> Iterator[Row]:
    model, errors = track_model("nasa_cells"), []
    for log in logs_in("nasa_cells/test"):
        # The labels of a discharge fall by its charge over that cycle's capacity.
        steps = log.iloc[1:][log.current_a.iloc[1:] > 0.5]
        charge_ah = (log.current_a * log.time_s.diff())[steps.index] / 3600.0
        fall = -log.soc.diff()[steps.index]
        last = slice(int(np.append(0, np.flatnonzero(np.diff(steps.index) > 1) + 1)[-1]), None)
        true_soh = charge_ah.iloc[last].sum() / fall.iloc[last].sum() / model.capacity_ah
        errors.append(abs(replay(model, log, outputs=["soh"]).soh.iloc[-1] - true_soh))
    yield "Error of `soh` at the end of each `nasa_cells` log", spread(errors, 3)


def energy() -> Iterator[Row]:
    for name, places in (
        ("lg_drives", "lg_hg2/test"),
        ("calce_20r", "calce_20r/test"),
        ("ae_lfp", "ae_lfp/test"),
    ):
        errors = []
        for log in logs_in(places):
            loaded = np.flatnonzero(log.current_a.abs() > 0.05)
            first, last = np.searchsorted(log.time_s, log.time_s[loaded[0]] + 300.0), loaded[-1]
            remaining_wh = replay(track_model(name), log, outputs=["energy_remaining"]).energy_remaining
            given_wh = (log.current_a * log.voltage_v * log.time_s.diff()).iloc[
                first + 1 : last + 1
            ].sum() / 3600.0
            errors.append(100 * abs((remaining_wh[first] - remaining_wh[last]) / given_wh - 1.0))
        yield f"Error of the fall in `energy_remaining` on `{places}`, %", spread(errors, 1)


def voltage_after(model: Model, state: FusionState, current_a: float, duration_s: float) -> float:
    """Return the voltage that the model predicts for the end of a pulse, with no margin."""
    cell, load = model.parameters.cell, current_a / model.capacity_ah
    now = cell_state(cell, state.mean)
    terms, soc = terms_after(cell, now, load, retention(duration_s)), now.soc - load * duration_s / 3600
    return float(voltage_at(cell.isotherm(now.temperature_c), soc, terms, now.resistance_factor)[0])


def pulses() -> Iterator[Row]:
    """With the voltage at a pulse's end as its limit, the power limit should be that pulse's last power."""
    model, ratios, errors_mv = track_model("lg_drives"), {"discharge": [], "charge": []}, []
    for log in logs_in("lg_hg2/hppc"):
        runtime, rows = Runtime(model), log.to_numpy()
        is_on = np.abs(rows[:, 1]) > 0.4 * model.capacity_ah
        starts, ends = (np.flatnonzero(np.diff(is_on.astype(int)) == change) for change in (1, -1))
        end_of = {a: b for a, b in zip(starts, ends, strict=False) if 9.0 <= rows[b, 0] - rows[a, 0] <= 11.0}
        for row, (step_s, now) in enumerate(zip(np.diff(rows[:, 0], prepend=rows[0, 0]), rows, strict=True)):
            runtime.step(step_s, *now[1:4])
            if row in end_of and abs(rows[end_of[row], 1] / rows[row + 2, 1] - 1.0) < 0.02:
                time_s, current_a, voltage_v = rows[end_of[row], :3]
                found = model.parameters.capability(runtime.state.core, time_s - now[0], voltage_v, voltage_v)
                side = "discharge" if current_a > 0 else "charge"
                ratios[side].append(found[f"{side}_power_w"] / abs(current_a * voltage_v))
                predicted_v = voltage_after(model, runtime.state.core, current_a, time_s - now[0])
                errors_mv.append(1000 * abs(predicted_v - voltage_v))
    median, most = np.quantile(errors_mv, [0.5, 0.9])
    yield (
        f"Error of the voltage after {len(errors_mv)} HPPC pulses, mV",
        f"{median:.0f} (90 % below {most:.0f})",
    )
    for side, found in ratios.items():
        low, median, high = np.quantile(found, [0.05, 0.5, 0.95])
        yield (
            f"Limit over the measured power, {len(found)} HPPC {side} pulses",
            f"{median:.2f} (90 % in {low:.2f} to {high:.2f})",
        )


def main(names: list[str]) -> None:
    parts = {part.__name__: part for part in (car, power, drain, sleep, health, energy, pulses)}
    print("| Quantity | Median (range) |\n| --- | --- |")
    for name in names or list(parts)[: None if "SOCFMU_DATA" in os.environ else 3]:
        for quantity, figure in parts[name]():
            print(f"| {quantity} | {figure} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
