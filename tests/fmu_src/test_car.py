"""The car as an FMU, alone and wired to an estimator in an SSP."""

import json
import math
import random
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.ssp.simulation import simulate_ssp
from fmpy.ssp.ssd import Parameter, ParameterSet
from fmpy.validation import validate_fmu
from pyssp_standard import SSD

from socfmu.estimators import replay, save_model
from socfmu.fmu_src import export, export_vehicle
from socfmu.vehicle import Car, Cycle, load_vehicle, simulate
from socfmu.vehicle.motor import EfficiencyMap

SYSTEM = Path(__file__).parents[2] / "examples" / "ssp"
#: A car with every part that the default one lacks.
RICH = {
    "cell": "lfp-hysteresis",
    "cells_series": 8,
    "cells_parallel": 30,
    "coast_down": {"a_n": 150, "b_n_s_m": -0.5, "c_n_s2_m2": 0.4},
    "motor.efficiency_map": EfficiencyMap(
        speed_rad_s=[100, 1000], torque_nm=[-250, 250], efficiency=[[0.7, 0.9], [0.8, 0.95]]
    ),
    "motor.rated_voltage_v": 26,
    "pack": {"capacity_spread": 0.02, "soc_spread": 0.01, "leak_cell": 3, "leak_per_day": 0.5},
    "thermal": {"pack_heater_w": 2000},
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    def make(vehicle="default", **options):
        # The C host looks for a binary of this name.
        path = export_vehicle(vehicle, tmp_path_factory.mktemp("car") / "estimator.fmu", **options)
        folder = fmpy.extract(path, path.with_suffix(""))
        return SimpleNamespace(path=path, folder=folder, description=fmpy.read_model_description(path))

    return make


@pytest.fixture(scope="module")
def car(exported):
    return exported()


@pytest.fixture(scope="module")
def rich(exported):
    # The C host's run with traps writes 3 to this parameter at each step.
    return exported(load_vehicle(overrides=RICH), parameters={"initial_speed": 3})


@pytest.fixture(scope="module")
def in_python(exported):
    return exported(backend="python")


@pytest.fixture(params=["car", "in_python"])
def either(request):
    return request.getfixturevalue(request.param)


def test_it_is_valid_and_steps_as_the_car_does(either, host):
    assert validate_fmu(either.path) == []
    fmu, ours = host(either), Car(initial_soc=0.6, ambient_c=5)
    fmu.start(initial_soc=0.6, ambient_temperature=5)
    orders = [
        ({"target_speed": 3, "grade": 0.02}, {"grade": 0.02}),
        ({"target_speed": 30, "grade": 0, "power_limit": 20e3}, {"power_limit_w": 20e3}),
        ({"target_speed": 30, "power_limit": 0}, {"power_limit_w": 0}),
        ({"target_speed": 30, "power_limit": -1, "auxiliary_power": 900}, {"auxiliary_power_w": 900}),
        ({"target_speed": 0, "auxiliary_power": 0, "charge_limit": 2e3}, {"charge_limit_w": 2e3}),
        ({"target_speed": 0, "parked": True}, {"parked": True}),
    ]
    for inputs, arguments in orders:
        for _ in range(6):
            shown = dict(zip(fmu.outputs, fmu.step(1.0, **inputs), strict=True))
            now = ours.step(inputs["target_speed"], **arguments)
            assert (shown["soc"], shown["power"], shown["speed"]) == (now.soc, now.power_w, now.speed_m_s)


def test_it_takes_any_step_rolls_back_and_stops_when_empty(either, host):
    fmu, ours = host(either), Car(initial_soc=0.1)
    fmu.start(initial_soc=0.1)
    for _ in range(1200):
        fmu.step(0.0005, target_speed=1.0)
    for _ in range(600):
        ours.step(1.0, 0.001)
    assert fmu.get("soc") == pytest.approx(ours.sample.soc, abs=1e-12) and fmu.get("soc") < 0.1
    saved, later = fmu.fmu.getFMUstate(), fmu.step(150.0, target_speed=20.0)
    fmu.fmu.setFMUstate(saved)
    assert fmu.step(150.0, target_speed=20.0) == later and fmu.get("end_reason") == 0
    fmu.step(36_000.0)
    assert fmu.get("end_reason") > 0 and fmu.get("speed") == fmu.get("current") == 0


def test_the_native_one_has_no_python_and_the_references_of_the_other(car, in_python):
    native, python = (
        {(one.name, one.valueReference, one.type) for one in fmu.description.modelVariables}
        for fmu in (car, in_python)
    )
    assert python < native and not car.description.coSimulation.needsExecutionTool
    assert not list(Path(car.folder).rglob("*.py"))


@pytest.mark.parametrize(
    "changes", [{}, {"mass_kg": 1980}, {"cell_capacity_ah": 30, "cells_parallel": 1, "speed_limit_m_s": 30}]
)
def test_a_parameter_does_what_the_vehicles_key_does(car, host, changes):
    fmu, log = host(car), simulate("wltc", load_vehicle(overrides=changes)).log
    fmu.start(**changes)
    for time_s, speed in enumerate(log["target_speed_m_s"][1:]):
        fmu.set(target_speed=speed)
        fmu.fmu.doStep(time_s, 1.0)
    assert fmu.get("soc") == pytest.approx(log["soc"].iloc[-1], abs=1e-12)


def test_a_car_with_every_part_drives_preconditions_ages_and_charges_as_in_python(rich, host):
    fmu, drive = host(rich), Cycle.from_speed([0, 30, 60], [0, 20, 0]).preconditioned(20)
    fmu.start(
        initial_soc=0.5,
        ambient_temperature=-5,
        altitude=900,
        **{"coast_down.a_n": 99, "thermal.heat_pump": True},
    )
    vehicle = load_vehicle(load_vehicle(overrides=RICH), {"coast_down.a_n": 99, "thermal.heat_pump": True})
    ours = Car(vehicle, initial_soc=0.5, ambient_c=-5, altitude_m=900, initial_speed_m_s=3)
    ours.age(0.8, 1.5)
    ours.follow(Cycle.chain(drive, Cycle.charge(power_w=9e3, duration_s=30)))
    fmu.set(capacity_share=0.8, resistance_factor=1.5)
    columns = {"soc_min": "soc_min", "voltage": "voltage_v", "power": "power_w", "heater_power": "heater_w"}
    columns |= {"cabin_temperature": "cabin_c", "pack_heater_power": "pack_heater_w"}
    for _, row in ours.trip().log[1:].iterrows():
        is_driving = row["time_s"] <= 60
        inputs = (
            {"precondition": 20, "charge_power": 0}
            if is_driving
            else {"precondition": 0, "charge_power": 9e3}
        )
        fmu.step(1.0, target_speed=row["target_speed_m_s"], **inputs)
        assert [*map(fmu.get, columns)] == pytest.approx([*row[[*columns.values()]]], rel=1e-9)
    assert fmu.get("power") < -1000 and validate_fmu(rich.path) == []


def test_an_empty_car_goes_on_after_a_charge(car, host):
    fmu = host(car)
    fmu.start(initial_soc=0.01, initial_temperature=float(np.float32(-273.15)))
    assert fmu.get("temperature") == 25
    fmu.step(600.0, target_speed=30.0)
    assert fmu.get("end_reason") > 0
    fmu.step(1800.0, charge_power=11e3)
    fmu.step(60.0, charge_power=0.0)
    assert (fmu.get("end_reason"), fmu.get("speed")) == (0, 30) and fmu.get("soc") > 0.25


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"mass_kg": -1.0}, "mass_kg must be from 20 to 100000"),
        ({"motor.max_power_w": math.nan}, "motor.max_power_w must be"),
        ({"initial_soc": 80.0}, "initial_soc must be"),
        ({"cell.min_voltage_v": 4.0}, "cell.min_voltage_v: must be below"),
        ({"coast_down.b_n_s_m": -50.0}, "coast_down.b_n_s_m"),
        ({"pack.leak_cell": 9}, "pack.leak_cell"),
        ({"cells_series": 9}, "cells_series: cannot be changed"),
        ({"thermal.pack_min_c": 50.0}, "thermal.pack_min_c"),
    ],
)
def test_parameters_that_make_no_car_end_initialisation(rich, host, values, words):
    fmu = host(rich)
    with pytest.raises(FMICallException, match="fmi2ExitInitializationMode"):
        fmu.start(**values)
    assert words in fmu.messages[-1]


def test_no_input_and_no_allowed_parameter_makes_an_output_nan(car, rich, host):
    rng, started = random.Random(24), 0
    awkward = [0.0, 1e-320, 0.3, -1.0, 25.0, 1e4, 1e308, -1e308, math.inf, -math.inf, math.nan]
    for fmu in (host(car), host(rich)):
        reals = [one for one in fmu.variables.values() if one.type == "Real"]
        inputs = [one.name for one in reals if one.causality == "input"]
        parameters = [one for one in reals if one.causality == "parameter" and float(one.min) > -273]
        for _ in range(150):
            fmu.fmu.reset()
            ends = {one.name: float(rng.choice([one.min, one.max])) for one in rng.sample(parameters, 8)}
            try:
                fmu.start(**ends)
            except FMICallException:
                continue
            started += 1
            for _ in range(12):
                given = {name: rng.choice(awkward) for name in rng.sample(inputs, 3)}
                outputs = fmu.step(rng.choice([1e-9, 0.001, 1.0, 1.0, 700.0]), **given)
                assert np.isfinite(outputs).all(), (ends, given)
    assert started > 200


@pytest.fixture(scope="module")
def wltc():
    """WLTC as the C host takes it, which sets the first three inputs, and the SOC that it leads to."""
    log = simulate("wltc").log
    return log.assign(current_a=log["target_speed_m_s"], voltage_v=0.0, temperature_c=0.0)


def test_a_c_host_gets_the_bits_of_simulate_in_fmi_2_and_3(c_host, car, exported, wltc):
    in_3 = exported(fmi=3)
    assert validate_fmu(in_3.path) == []
    for fmu in (car, in_3):
        assert np.array_equal(c_host(fmu, "replay", wltc), wltc["soc"])
    together, alone = c_host(car, "threads", wltc.iloc[:300]).reshape(2, 100)
    assert np.array_equal(together, alone)


def test_windows_gets_the_bits_of_simulate(wine, exported, wltc):
    assert np.array_equal(wine(exported(platforms="win64"), "replay", wltc), wltc["soc"])


def test_it_is_clean_under_sanitizers_misuse_and_traps(gcc, c_host, rich, wltc, tmp_path):
    library = tmp_path / "sanitized.so"
    source = f"{rich.folder}/sources/fmu.c"
    gcc("-shared", "-fPIC", "-DDISABLE_PREFIX", source, "-o", library, "-lm", sanitize=True)
    built = {"library": library, "sanitize": True}
    shipped = c_host(rich, "replay", wltc[:300])
    assert np.array_equal(c_host(rich, "replay", wltc[:300], **built), shipped)
    assert np.array_equal(c_host(rich, "traps", wltc[:300]), shipped)
    assert c_host(rich, "misuse", wltc, 600, **built).min() > 50


def test_a_car_that_cannot_be_native_is_exported_with_python_and_a_notice(exported, caplog):
    odd = load_vehicle(overrides={"coast_down": {"a_n": 150, "b_n_s_m": -5, "c_n_s2_m2": 0}})
    assert exported(odd).description.coSimulation.needsExecutionTool
    assert "cannot be native, as the road load" in caplog.text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--vehicle", "default", "model.json"], "not both"),
        (["--vehicle", "default", "--fmi", 3, "--backend", "python"], "FMI 2 only"),
        (["--vehicle", "default", "--parameter", "mass_kg=5"], "mass_kg"),
        (["--vehicle", "default", "--parameter", "initial_soc=5"], "initial_soc must be"),
        (
            ["--vehicle", "default", "--platform", "win32", "--backend", "python"],
            "pythonfmu has binaries for",
        ),
        (["--vehicle", "i3"], "bmw-i3"),
        ([], "Give a model file"),
    ],
)
def test_a_bad_export_is_refused(socfmu, tmp_path, words, message):
    result = socfmu("export", *words, "--out", tmp_path / "car.fmu")
    assert result.code == 2 and message in " ".join(result.err.split())
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def system(car, trained, tmp_path_factory):
    """The example as an .ssp file, its estimator's model, and the log of 60 s of the same drive."""
    folder, vehicle = (
        shutil.copytree(SYSTEM, tmp_path_factory.mktemp("ssp") / "system"),
        load_vehicle("default"),
    )
    cells = round(vehicle.cells_parallel * vehicle.cell.capacity_ah / 3.0)
    model = replace(trained("ekf"), cells_series=vehicle.cells_series, cells_parallel=cells)
    export(model, folder / "resources" / "estimator.fmu")
    shutil.copy(car.path, folder / "resources" / "car.fmu")
    path = Path(shutil.make_archive(folder, "zip", folder)).rename(folder.with_suffix(".ssp"))
    ours = Car()
    for _ in range(60):
        ours.step(25.0)
    return SimpleNamespace(path=path, model=model, log=ours.trip().log)


def check_run(system, true_soc, estimate, first_row):
    """The estimator gets the car's signals one step late, from `first_row` on."""
    np.testing.assert_allclose(true_soc, system.log.soc[1:], rtol=0, atol=1e-12)
    seen = system.log.iloc[[first_row, *range(first_row, 60)]]
    expected = replay(system.model, seen.assign(time_s=np.arange(float(len(seen))))).soc[1:]
    np.testing.assert_allclose(estimate[first_row:], expected, rtol=0, atol=1e-9)
    assert estimate[-1] < estimate[1] - 0.01


def test_the_example_system_is_valid_and_runs_in_fmpy(system):
    with SSD(SYSTEM / "SystemStructure.ssd") as description:
        description.__check_compliance__()
    cruise = ParameterSet(parameters=[Parameter(name="car.target_speed", value=25)])
    result = simulate_ssp(system.path, stop_time=60, step_size=1, parameter_set=cruise)
    check_run(system, result["car.soc"], result["estimator.soc"], first_row=1)


def in_libcosim(path, steps):
    """The true and the estimated SOC after each step."""
    pytest.importorskip("libcosimpy", reason="libcosimpy has no build for this machine")
    script = f"""
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimObserver import CosimObserver
execution = CosimExecution.from_ssp_file({str(path)!r}, 1e9)
observer = CosimObserver.create_last_value()
execution.add_observer(observer=observer)
index = {{slave.name: slave.index for slave in execution.slave_infos()}}
for _ in range({steps}):
    assert execution.step(step_count=1)
    true_soc = observer.last_real_values(index[b"car"], [10])
    print("soc", true_soc + observer.last_real_values(index[b"estimator"], [3]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[-2000:]
    return np.array([json.loads(line[4:]) for line in done.stdout.splitlines() if line.startswith("soc ")]).T


def test_the_example_system_runs_in_libcosim(system):
    check_run(system, *in_libcosim(system.path, 60), first_row=0)


def test_one_command_writes_a_system_that_drives_a_cycle(socfmu, trained, tmp_path):
    save_model(trained("ekf"), model := tmp_path / "ekf.json")
    words = ["--vehicle", "bmw-i3", "--cycle", "us06", "--parameter", "initial_soc=0.8"]
    path = tmp_path / "car.ssp"
    assert socfmu("export", model, *words, "--out", path).code == 0
    with SSD(Path(zipfile.ZipFile(path).extract("SystemStructure.ssd", tmp_path))) as description:
        description.__check_compliance__()
    true_soc, estimate = in_libcosim(path, 600)
    np.testing.assert_allclose(
        true_soc, simulate("us06", "bmw-i3", initial_soc=0.8).log["soc"][1:], atol=1e-12
    )
    assert np.abs(estimate - true_soc).max() < 0.05
