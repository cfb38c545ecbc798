"""Health, energy and power through real FMUs of `fusion`."""

import math

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

from socfmu.fmu_src.ports import PORTS

CAPABILITY = ("energy_remaining", "discharge_power_limit", "charge_power_limit")
CARRIED = ("soh", "resistance_factor", "current_offset")
pytestmark = pytest.mark.parametrize("backend", ["native", "python"])


@pytest.fixture
def fusion(built, host, backend):
    return lambda: host(built("fusion", backend))


def test_only_fusion_has_the_ports_from_20(built, fusion, backend):
    newer = {port.name: port.reference for port in PORTS[20:31]}
    assert {name: fusion().variables[name].valueReference for name in newer} == newer
    assert max(one.valueReference for one in built("ekf", backend).description.modelVariables) == 19


def test_what_one_run_ended_with_starts_the_next(fusion, unseen_log):
    first, second, fresh = fusion(), fusion(), fusion()
    log = unseen_log.assign(current_a=0.8 * unseen_log.current_a + 0.05)
    first.replay(log.iloc[:600], initial_soh=0.8, initial_resistance_factor=1.25, initial_current_offset=0.05)
    ended = {name: first.get(name) for name in CARRIED}
    assert ended["soh"] == pytest.approx(0.8, abs=0.03)
    rest = log.iloc[600:630]
    shown = second.replay(rest, **{f"initial_{name}": value for name, value in ended.items()})
    assert {name: shown[0, second.outputs.index(name)] for name in CARRIED} == pytest.approx(ended)
    assert second.get("soh") == pytest.approx(ended["soh"], abs=0.01)
    assert second.get("capacity_estimate") == pytest.approx(3.0 * second.get("soh"))
    fresh.replay(rest)
    assert second.get("energy_remaining") < 0.9 * fresh.get("energy_remaining")


def test_the_horizon_and_the_voltage_limits_reach_the_estimator(fusion, unseen_log):
    def capability(**parameters):
        instance = fusion()
        instance.replay(unseen_log.iloc[:300:3], **{"cell_voltage_min": 3.4} | parameters)
        return np.array([instance.get(name) for name in CAPABILITY])

    usual = capability()
    assert usual.min() > 0
    assert np.sign(capability(power_horizon=300.0) - usual).tolist() == [0, -1, -1]
    assert np.sign(capability(cell_voltage_min=3.6) - usual).tolist() == [-1, -1, 0]
    assert np.sign(capability(cell_voltage_max=4.0) - usual).tolist() == [0, 0, -1]


def test_energy_and_power_are_finite_and_not_negative_whatever_the_inputs(fusion):
    rng, instance = np.random.default_rng(0), fusion()
    columns = [instance.outputs.index(name) for name in CAPABILITY]
    assert np.array(instance.start())[columns].tolist() == [0, 0, 0]
    odd = [0.0, math.nan, math.inf, -1e8, 1e8, 2900.0, -2900.0, -273.0, 1.7, 6.0]
    for _ in range(300):
        usual = {"current": rng.uniform(-9, 20), "voltage": rng.uniform(3, 4.2), "temperature": 25.0}
        inputs = {name: rng.choice(odd) if rng.random() < 0.2 else value for name, value in usual.items()}
        step_s, asleep = (1e7, True) if rng.random() < 0.05 else (rng.choice([0.4, 1.0, 3.0]), False)
        shown = np.array(instance.step(step_s, asleep=asleep, **inputs))
        assert np.isfinite(shown).all() and shown[columns].min() >= 0


def test_reading_them_changes_nothing_and_they_roll_back(fusion, unseen_log):
    read, unread = fusion(), fusion()
    read.replay(unseen_log.iloc[:40])
    first, *rows = unread.rows(unseen_log.iloc[:40])
    unread.start(**first)
    for row in rows:
        unread.set(**row)
        unread.fmu.doStep(0.0, 1.0)
    before, saved = unread.read(), read.fmu.getFMUstate()
    assert read.read() == before != read.step(20.0, current=9.0)
    read.fmu.setFMUstate(saved)
    assert read.read() == before


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("power_horizon", 0.0),
        ("power_horizon", math.nan),
        ("cell_voltage_min", 4.5),
        ("cell_voltage_max", 2.0),
        ("initial_soh", 85.0),
        ("initial_soh", 0.0),
        ("initial_resistance_factor", -0.5),
        ("initial_current_offset", 3.5),
    ],
)
def test_a_bad_parameter_is_refused_at_initialisation_by_name(fusion, name, value):
    instance = fusion()
    instance.messages.clear()
    with pytest.raises(FMICallException):
        instance.start(voltage=3.8, **{name: value})
    assert name in instance.messages[-1]


def test_voltage_limits_may_cross_while_they_are_set_one_by_one(fusion):
    instance = fusion()
    instance.fmu.setupExperiment(startTime=0.0)
    instance.fmu.enterInitializationMode()
    instance.set(voltage=3.8, cell_voltage_max=2.0)
    instance.read()
    instance.set(cell_voltage_min=1.5)
    instance.fmu.exitInitializationMode()
    assert instance.get("discharge_power_limit") > 0 == instance.get("charge_power_limit")
