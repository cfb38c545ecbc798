"""Someone's vehicle or battery FMU in the place of our car."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import load_model, save_model
from socfmu.fmu_src import export_vehicle
from socfmu.logs import InputError
from socfmu.scenarios import load_scenario, run, sweep
from socfmu.vehicle import load_vehicle, simulate

SUPPLIER = Path(__file__).parents[3] / "examples" / "supplier"
NAMES = {"current": "I_batt", "voltage": "U_batt", "temperature": "T_cell", "soc": "SOC_pct"}
#: The supplier's gauge turned into a battery of 100 cells and 50 mΩ, which crashes above 40 °C.
VOLTAGE = (
    "v[U_BATT] = 330.0 + 0.8 * v[SOC_PCT] + 0.05e-3 * v[I_BATT]; if (v[T_CELL] > 313.15) __builtin_trap();"
)


@pytest.fixture(scope="module")
def battery(tmp_path_factory):
    folder = Path(shutil.copytree(SUPPLIER, tmp_path_factory.mktemp("battery") / "source"))
    source = (folder / "supplier.c").read_text(encoding="utf-8")
    for line in ("/ v[N_SERIES]);\n", "/ v[Q_NOM];\n"):
        source = source.replace(line, f"{line}{VOLTAGE}\n")
    (folder / "supplier.c").write_text(source, encoding="utf-8")
    description = (folder / "modelDescription.xml").read_text(encoding="utf-8")
    description = description.replace('"1" causality="input"', '"1" causality="output"')
    description = description.replace(' start="355"', "").replace(
        "<Unknown ", '<Unknown index="2"/><Unknown '
    )
    (folder / "modelDescription.xml").write_text(description, encoding="utf-8")
    path = runpy.run_path(str(folder / "build.py"))["build"](folder / "battery.fmu")
    return {"path": str(path), "names": NAMES | {"initial_soc": "SOC_init"}, "discharge_positive": False}


def test_our_own_cars_fmu_gives_the_built_in_cars_trip_in_run_and_sweep(here, socfmu, trained):
    car = load_vehicle("default", {"mass_kg": 1500, "cells_series": 90})
    export_vehicle(car, "car.fmu")
    save_model(trained("ekf"), "cell.json")
    words = ["--cycle", "us06", "--estimator", "cell.json", "--initial-soc", 0.6, "--set", "ambient_c=10"]
    assert socfmu("run", "--plant", "car.fmu", *words).code == 0
    trace, row = pd.read_csv("results/us06_cell_held-out.csv"), pd.read_csv("results/metrics.csv").iloc[0]
    ours = simulate("us06", car, initial_soc=0.6, ambient_c=10)
    assert trace["soc"].to_numpy() == pytest.approx(ours.log["soc"], abs=1e-9)
    assert row.consumption_kwh_100km == pytest.approx(ours.consumption_kwh_100km)
    scenario = {"cycles": "us06", "estimators": "cell.json", "ambient_c": 10, "initial_soc": 0.6}
    built_in = run(scenario | {"vehicle": {"mass_kg": 1500, "cells_series": 90}}, None).metrics.iloc[0]
    assert (row.rmse, row.range_km) == (pytest.approx(built_in.rmse), pytest.approx(built_in.range_km, 0.1))
    scenario["plant"] = "car.fmu"
    result = sweep(scenario | {"sweep": {"initial_soc": [0.6, 0.02]}}, "swept", workers=1)
    swept = pd.read_csv("swept/metrics.csv")
    assert (swept["rmse"][0], result.summary["ended_early"].item()) == (pytest.approx(row.rmse), 1)


def test_our_own_cars_fmu_charges_ages_and_takes_the_vehicles_keys(here, trained):
    export_vehicle("default", "car.fmu")
    save_model(trained("coulomb"), "cell.json")
    scenario = {
        "cycles": {
            "name": "day",
            "legs": ["hop.csv", {"charge_to_soc": 1, "charge_power_w": 50e3}, "hop.csv"],
        },
        "estimators": "cell.json",
        "initial_soc": 0.9,
        "vehicle": {"mass_kg": 1980, "cells_series": 90, "cell_capacity_ah": 25},
        "ageing": {"capacity_share": 0.8, "final_capacity_share": 0.7, "resistance_factor": 1.4},
    }
    ours, plant = (run(scenario | more, None).cases[0] for more in ({}, {"plant": "car.fmu"}))
    assert plant.trace["voltage_v"][:200].to_numpy() == pytest.approx(ours.trace["voltage_v"][:200])
    assert plant.trip.final_soc == pytest.approx(ours.trip.final_soc, abs=0.002)
    assert plant.parameters == ours.parameters and plant.trip.duration_s < ours.trip.duration_s + 1300


def test_a_battery_gives_our_cars_power_is_charged_and_trains_the_estimator(here, battery):
    legs = ["hop.csv", {"charge_to_soc": 0.6}, {"rest_s": 4000, "asleep": True}]
    plant = battery | {"parameters": {"Q_nom": 70}}
    scenario = {"plant": plant, "cycles": {"legs": legs, "name": "day"}, "initial_soc": 0.59, "fitted": False}
    results = run(scenario | {"estimators": "coulomb", "training": {"drives": 4}})
    trace, ours = results.cases[0].trace, simulate("hop.csv", initial_soc=0.7)
    assert trace["power_w"][:61].to_numpy() == pytest.approx(ours.log["power_w"], rel=0.03, abs=20)
    assert trace["soc"].iloc[-1] == pytest.approx(0.6, abs=2e-4)
    assert trace["asleep"] @ np.diff(trace["time_s"], prepend=0) == 4000
    assert results.metrics["consumption_kwh_100km"].item() == pytest.approx(ours.consumption_kwh_100km, 0.02)
    assert load_model("results/coulomb.json").capacity_ah == pytest.approx(70, rel=0.01)
    assert results.metrics["rmse"].item() < 0.01


def test_a_script_limits_a_battery_plant_and_a_crash_is_one_message(here, socfmu, battery, trained):
    save_model(trained("coulomb"), "counter.json")
    scenario = {"plant": battery, "cycles": "hop.csv", "estimators": "counter.json"}
    (case,) = run(scenario, None, control=lambda _: 9000.0).cases
    assert case.trace["power_w"].max() == pytest.approx(9000, rel=0.01)
    assert not case.trip.kept_to_trace
    unmapped = run(scenario, None, initial_soc=0.5, values={"plant.names.initial_soc": "none"})
    assert "The plant was not given initial_soc" in unmapped.notes[0]
    ports = [word for pair in battery["names"].items() for word in ("--plant-port", "=".join(pair))]
    words = ["--cycle", "hop.csv", "--estimator", "counter.json", "--set", "ambient_c=45"]
    done = socfmu("run", "--plant", battery["path"], *ports, *words)
    assert (done.code, "battery.fmu crashed" in done.err, (here / "results").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ageing": {"capacity_share": 0.8}}, r"cannot be given \[ageing\]"),
        ({"cycles": {"legs": [{"rest_s": 9, "ambient_c": 0}]}}, "a leg's ambient_c"),
        ({"plant.names.voltage": "U"}, "Valid: U_batt"),
    ],
)
def test_what_a_plant_cannot_do_is_refused(battery, change, words):
    with pytest.raises(InputError, match=words):
        load_scenario({"plant": battery}, change)


def test_a_plant_heeds_a_swept_key_of_the_vehicle_or_refuses_it(here, battery, trained):
    save_model(trained("coulomb"), "cell.json")
    scenario = {"cycles": "hop.csv", "estimators": "cell.json", "plant": export_vehicle("default", "car.fmu")}
    sweep(scenario | {"sweep": {"vehicle.mass_kg": [1200, 2500]}}, workers=1)
    light, heavy = pd.read_csv("results/metrics.csv")["consumption_kwh_100km"]
    assert heavy > 1.2 * light
    for change, key in (
        ({"cell": "lfp"}, "cell"),
        ({"vehicle": "bmw-i3"}, "base"),
        ({"plant": battery, "sweep": {"vehicle.pack.soc_spread": [0, 0.02]}}, "pack.soc_spread"),
    ):
        with pytest.raises(InputError, match=f"cannot be given {key}"):
            run(scenario | change, None)
