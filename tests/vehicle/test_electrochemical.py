"""A PyBaMM cell in the car, against PyBaMM's own solver."""

import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from socfmu.core.errors import InputError
from socfmu.vehicle import Car, Cycle, load_cell, load_vehicle, simulate, training_drives
from socfmu.vehicle.physics.names import Physics, from_bpx

try:
    from socfmu.vehicle.physics.characterisation import rested_cell
    from socfmu.vehicle.physics.model import pybamm
except InputError:
    pytest.skip("PyBaMM is not installed", allow_module_level=True)

SERIES = 96
SPRINT = Cycle.from_speed([0, 15, 40, 50, 60], [0, 25, 25, 0, 0])
#: An invented cell with straight potentials: 1 Ah between 3 and 4 V.
PARTICLE = {
    "Thickness [m]": 5e-5,
    "Particle radius [m]": 5e-6,
    "Surface area per unit volume [m-1]": 3e5,
    "Diffusivity [m2.s-1]": 1e-13,
    "Reaction rate constant [mol.m-2.s-1]": 1e-4,
    "Maximum concentration [mol.m-3]": 3600 / 96485.33 / (0.8 * 0.5 * 5e-5 * 0.06),
    "Minimum stoichiometry": 0.1,
    "Maximum stoichiometry": 0.9,
}
BPX = {
    "Header": {"BPX": "0.4.0", "Model": "SPM"},
    "Parameterisation": {
        "Cell": {
            "Ambient temperature [K]": 298.15,
            "Reference temperature [K]": 298.15,
            "Lower voltage cut-off [V]": 3.0,
            "Upper voltage cut-off [V]": 4.0,
            "Nominal cell capacity [A.h]": 0.9,
            "Electrode area [m2]": 0.06,
            "Number of electrode pairs connected in parallel to make a cell": 1,
        },
        "Negative electrode": PARTICLE | {"OCP [V]": "0.325 - 0.25 * x"},
        "Positive electrode": PARTICLE | {"OCP [V]": "4.2 - x"},
    },
}


@pytest.fixture(scope="module")
def car():
    return load_vehicle(overrides={"cell": "pybamm:Chen2020"})


def pybamm_voltage(log, parallel, initial_soc):
    """Return the voltage of PyBaMM's DFN, with its own mesh, solver and start, under the log's current."""
    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(initial_soc)
    names = ("Current function [A]", "Ambient temperature [K]")
    values.update(dict.fromkeys(names, "[input]"))
    model = pybamm.lithium_ion.DFN()
    model.events = []
    simulation, voltages = pybamm.Simulation(model, parameter_values=values), []
    for step_s, row in zip(np.diff(log.time_s), log.iloc[1:].itertuples(), strict=True):
        inputs = dict(zip(names, (row.current_a / parallel, row.temperature_c + 273.15), strict=True))
        voltages.append(simulation.step(step_s, inputs=inputs, save=False)["Voltage [V]"].entries[-1])
    return np.array(voltages)


def test_the_logs_voltage_is_pybamms_and_its_soc_counts_pybamms_capacity(car):
    cycle = Cycle.chain(SPRINT, Cycle.rest(20))
    trip = simulate(cycle, car, initial_soc=0.8, ambient_c=10)
    log = trip.log
    assert trip.kept_to_trace
    assert np.ptp(log.voltage_v / SERIES) > 0.5
    assert np.abs(log.voltage_v[1:] / SERIES - pybamm_voltage(log, car.cells_parallel, 0.8)).max() < 0.003
    assert car.cell.capacity_ah == pytest.approx(5.153, abs=0.001)
    assert 0.8 - trip.final_soc == pytest.approx(log.current_a.sum() / 3600 / car.pack_capacity_ah)
    assert log.power_w.sum() / 3.6e6 == pytest.approx(sum(trip.audit.uses_kwh.values()), rel=1e-6)


def test_both_voltage_limits_act_on_the_real_cell(car):
    weak = simulate(SPRINT, car, initial_soc=0.06)
    charge = simulate(Cycle.charge(power_w=22e3), car, initial_soc=0.9, step_s=60)
    assert (weak.end_reason, weak.kept_to_trace, charge.end_reason) == ("completed", False, "completed")
    assert 2.5 <= weak.log.voltage_v.min() / SERIES < 2.51
    assert charge.final_soc > 0.99
    real_v = pybamm_voltage(charge.log, car.cells_parallel, 0.9)
    assert np.abs(real_v[-10:] - 4.2).max() < 0.001
    assert simulate(SPRINT, car, initial_soc=0.005).end_reason == "min_voltage"


def test_a_copy_of_a_car_goes_on_as_the_car_does_and_a_larger_cell_is_the_same_pack(car):
    first = Car(car, initial_soc=0.5)
    larger = load_vehicle(car, {"cell_capacity_ah": car.pack_capacity_ah, "cells_parallel": 1})
    scaled = Car(larger, initial_soc=0.5)
    for speed in (2, 4, 6):
        assert first.step(speed).voltage_v == pytest.approx(scaled.step(speed).voltage_v, abs=0.01)
    assert pickle.loads(pickle.dumps(first)).step(8) == first.step(8)


def test_training_drives_are_made_once_for_each_recipe(car, tmp_path, monkeypatch):
    monkeypatch.setenv("SOCFMU_CACHE", str(tmp_path))
    made = training_drives(car, count=2, duration_s=20)
    with monkeypatch.context() as patch:
        patch.setattr("socfmu.vehicle.generated.simulate", None)
        for kept, log in zip(training_drives(car, count=2, duration_s=20), made, strict=True):
            pd.testing.assert_frame_equal(kept, log, check_exact=True)
    heavier = load_vehicle(car, {"mass_kg": 2000})
    assert not training_drives(heavier, count=2, duration_s=20)[0].equals(made[0])
    assert not training_drives(car, count=2, duration_s=20, seed=1)[0].equals(made[0])


def test_a_bpx_file_is_found_beside_its_vehicle_and_travels_with_it(tmp_path):
    (tmp_path / "my cell.json").write_text(json.dumps(BPX), encoding="utf-8-sig")
    (tmp_path / "plain.toml").write_text('cell = "my cell.json"')
    (tmp_path / "named.toml").write_text('cell = "PyBaMM:my cell.json"')
    car = load_vehicle(tmp_path / "plain.toml")
    assert car == load_vehicle(tmp_path / "named.toml")
    (tmp_path / "my cell.json").unlink()
    assert car.cell.capacity_ah == pytest.approx(1.0, abs=1e-3)
    log = simulate(Cycle.chain(SPRINT, Cycle.rest(300)), car, initial_soc=0.7, step_s=5).log
    assert log.voltage_v.iloc[-1] / SERIES == pytest.approx(3 + log.soc.iloc[-1], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pybamm:Chen2021", "Did you mean 'Chen2020'.*Prada2013"),
        ("pybamm:", "Unknown PyBaMM parameter set ''.*Chen2020"),
        ("pybamm:Chen2020:P2D", "model 'P2D'.*SPM, SPMe, DFN"),
        ("pybamm:Sulzer2019", "another kind of model.*Chen2020"),
        ("pybamm:gone.json", "gone.json"),
    ],
)
def test_a_wrong_name_gets_the_choices(name, message):
    with pytest.raises(InputError, match=message):
        load_cell(name)


def test_a_bpx_file_with_a_gap_is_refused_by_its_key(tmp_path):
    broken = json.loads(json.dumps(BPX))
    del broken["Parameterisation"]["Cell"]["Electrode area [m2]"]
    (tmp_path / "cell.json").write_text(json.dumps(broken))
    with pytest.raises(InputError, match=r"cell\.json: .*Electrode area"):
        load_cell(tmp_path / "cell.json")


def test_a_set_with_measured_curves_has_pybamms_capacity():
    values = pybamm.ParameterValues("OKane2022")
    low, high, *_ = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    expected_ah = (high - low) * values.evaluate(pybamm.LithiumIonParameters().n.Q_init)
    assert rested_cell(Physics("OKane2022", "")).capacity_ah == pytest.approx(expected_ah, rel=1e-3)


def test_ageing_is_refused(car):
    with pytest.raises(InputError, match="cannot be aged"):
        car.aged(0.9)


def test_without_pybamm_one_message_names_the_extra_and_telemetry_is_off(tmp_path):
    (tmp_path / "pybamm.py").write_text(
        "import os\nraise ImportError('telemetry off: ' + os.environ['PYBAMM_DISABLE_TELEMETRY'])"
    )
    words = ["-m", "socfmu.cli", "simulate", "--cycle=wltc", "--cell=pybamm:Chen2020", "--out=log.csv"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYBAMM_DISABLE_TELEMETRY": "false"}
    done = subprocess.run(
        [sys.executable, *words], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    message = " ".join(done.stderr.split())
    assert (done.returncode, "Traceback" in message) == (2, False)
    assert "telemetry off: true" in message
    assert 'pip install "socfmu[physics]"' in message


def test_a_bpx_files_degradation_is_not_dropped_in_silence(caplog):
    from_bpx(BPX | {"State": {"Degradation": {"LLI": 0.1}}})
    assert "Degradation (LLI)" in caplog.text
