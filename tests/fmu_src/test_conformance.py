"""The contract of every FMU: each estimator in the registry, through both back ends."""

import copy
import math
import zipfile
from dataclasses import replace

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from socfmu.estimators import ESTIMATORS, Sample, Status, load_model, replay, save_model
from socfmu.estimators.interface import Fault
from socfmu.fmu_src.ports import REFERENCES

pytestmark = pytest.mark.parametrize("name", ESTIMATORS)
both = pytest.mark.parametrize("backend", ["native", "python"])
GOOD = {"current": 6.0, "voltage": 3.7, "temperature": 25.0}


@pytest.fixture
def short(unseen_log):
    return unseen_log.iloc[:80]


@both
def test_description_is_valid_and_keeps_the_ports_in_place(built, name, backend):
    fmu = built(name, backend)
    variables = fmu.description.modelVariables
    assert validate_fmu(fmu.path) == []
    assert [v.name for v in variables[:5]] == ["current", "voltage", "temperature", "soc", "status"]
    assert all(v.valueReference == REFERENCES[v.name] for v in variables)
    assert all(v.unit for v in variables if v.type == "Real")
    assert all(unknown.dependencies == [] for unknown in fmu.description.outputs)
    flags = fmu.description.coSimulation
    assert flags.canHandleVariableCommunicationStepSize and flags.canGetAndSetFMUstate
    assert flags.canSerializeFMUstate
    with zipfile.ZipFile(fmu.path) as archive:
        assert b"Training ranges" in archive.read("documentation/index.html")
        assert {entry.compress_type for entry in archive.infolist()} == {zipfile.ZIP_DEFLATED}


@both
def test_fmpy_simulates_it_with_no_inputs(built, name, backend):
    result = fmpy.simulate_fmu(built(name, backend).path, stop_time=5)
    assert np.all((result["soc"] >= 0) & (result["soc"] <= 1))
    assert set(result["status"]) == {Status.NOT_STARTED}


@both
def test_it_agrees_with_numpy_over_a_whole_log(built, host, unseen_log, name, backend):
    fmu = built(name, backend)
    for labelled in {False, fmu.model.parameters.learns()}:
        expected = replay(fmu.model, unseen_log, learn=labelled, outputs="all", compiled=False)
        instance = host(fmu)
        result = instance.replay(unseen_log, labelled)
        np.testing.assert_allclose(result, expected[instance.outputs], rtol=1e-9, atol=1e-9)
        assert np.sqrt(np.mean((result[:, 0] - unseen_log.soc) ** 2)) < 0.08


def test_c_agrees_with_numpy_on_uneven_steps_gaps_and_broken_inputs(built, host, unseen_log, name):
    rng = np.random.default_rng(1)
    log = unseen_log.iloc[:400].copy()
    steps = rng.choice([0.0, 0.05, 0.3, 1.0, 1.0, 1.013, 2.5, 11.0], len(log))
    steps[[150, 300]], log.loc[[150, 300], "current_a"] = (700.3, 3 * 86400.0), 0.0
    log["time_s"] = np.cumsum(steps)
    for column in ("current_a", "voltage_v", "temperature_c", "soc"):
        log.loc[rng.integers(2, len(log), 8), column] = [np.inf, -np.inf, 0.0, 1e300, -1e6, 4.9, 30.0, 2.0]
    log.loc[rng.integers(2, len(log), 5), "voltage_v"] = np.nan
    fmu = built(name)
    instance = host(fmu)
    result = instance.replay(log, labelled=True, initial_soc=0.9)
    expected = replay(fmu.model, log, initial_soc=0.9, learn=True, outputs="all", compiled=False)
    np.testing.assert_allclose(result, expected[instance.outputs], rtol=1e-9, atol=1e-9)
    assert np.isfinite(result).all() and result[:, 0].min() >= 0 and result[:, 0].max() <= 1


def test_a_model_file_gives_the_same_model_back(trained, tmp_path, name):
    save_model(trained(name), tmp_path / "model.json")
    assert load_model(tmp_path / "model.json") == trained(name)


def test_step_leaves_the_earlier_state_alone(trained, name):
    estimator = trained(name).parameters
    state, _ = estimator.start(Sample(0.0, 0.0, 3.9), None)
    for _ in range(12):
        before = copy.deepcopy(state)
        following, _ = estimator.step(state, Sample(1.0, 5.0, 3.8, soc_reference=0.4))
        assert repr(state) == repr(before)
        state = following


@both
def test_any_host_step_gives_the_same_estimate(built, host, short, name, backend):
    rng = np.random.default_rng(2)
    log = short.iloc[:25]
    expected = host(built(name, backend)).replay(log)[1:, 0]
    for split in (lambda: [0.1] * 10, lambda: [0.01] * 100, lambda: rng.dirichlet(np.ones(4))):
        instance = host(built(name, backend))
        first, *rest = instance.rows(log)
        instance.start(**first)
        result = []
        for row in rest:
            instance.set(**row)
            for step in split():
                instance.fmu.doStep(0.0, step)
            result.append(instance.get("soc"))
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-7)


@both
def test_a_long_step_is_many_samples_of_one_input(built, host, name, backend):
    long, fine = host(built(name, backend)), host(built(name, backend))
    assert long.start(**GOOD) == fine.start(**GOOD)
    for step_s, voltage in ((10, 3.69), (60, 3.66)):
        for _ in range(step_s):
            fine.step(1.0, voltage=voltage)
        assert long.step(step_s, voltage=voltage)[0] == fine.get("soc")


@pytest.mark.parametrize("step_s", [10, 60])
def test_coarse_steps_stay_sensible(built, host, unseen_log, name, step_s):
    coarse = unseen_log.groupby((unseen_log.index + step_s - 1) // step_s).agg(
        {"time_s": "last", "current_a": "mean", "voltage_v": "mean", "temperature_c": "mean", "soc": "last"}
    )
    soc = host(built(name)).replay(coarse)[:, 0]
    assert np.sqrt(np.mean((soc - coarse.soc) ** 2)) < 0.1


@both
def test_a_gap_of_years_ends_and_a_step_of_zero_changes_nothing(built, host, name, backend):
    instance = host(built(name, backend))
    instance.start(**GOOD)
    assert np.isfinite(instance.step(1e300, current=0.0)).all()
    instance.set(current=9.0, voltage=3.5)
    before = instance.state_bytes()
    instance.step(0.0)
    assert instance.state_bytes() == before


@both
@pytest.mark.parametrize("opening", ["unset", "zero", "echoed"])
def test_it_starts_from_the_first_good_sample(built, host, short, name, backend, opening):
    late, prompt = host(built(name, backend)), host(built(name, backend))
    first = late.rows(short)[0]
    values = {"unset": {}, "zero": dict.fromkeys(first, 0.0)}.get(opening)
    late.start(**({port: float(late.variables[port].start) for port in first} if values is None else values))
    for _ in range(3):
        soc, status, *_ = late.step(1.0)
        assert 0 <= soc <= 1 and status & Status.NOT_STARTED
    prompt.start(**first)
    for row in late.rows(short)[:20]:
        assert late.step(1.0, **row) == prompt.step(1.0, **row)
    assert not late.get("status") & Status.NOT_STARTED


@both
def test_a_start_within_a_sample_leaves_the_clock_in_step_with_the_host(built, host, short, name, backend):
    late, prompt = host(built(name, backend)), host(built(name, backend))
    rows = late.rows(short)[:10]
    late.start()
    prompt.start(**rows[0])
    for _ in range(13):
        late.step(0.1, voltage=0.0)
    assert late.step(0.7, **rows[0]) == pytest.approx(prompt.step(1.0, **rows[0]), abs=1e-9)
    for row in rows[1:]:
        assert late.step(1.0, **row) == pytest.approx(prompt.step(1.0, **row), abs=1e-9)


@both
def test_outputs_are_valid_while_initialising_and_getters_leave_no_trace(built, host, short, name, backend):
    curious, plain = host(built(name, backend)), host(built(name, backend))
    first, *rest = curious.rows(short)
    curious.fmu.setupExperiment()
    curious.fmu.enterInitializationMode()
    curious.set(voltage=3.4)
    assert 0 <= curious.get("soc") <= 1
    curious.set(**first)
    assert curious.read() == plain.start(**first)
    curious.fmu.exitInitializationMode()
    for row in rest[:20]:
        before = curious.read()
        curious.set(**row)
        assert curious.read() == before
        assert curious.step(1.0) == plain.step(1.0, **row)


@both
def test_pack_size_sign_and_capacity_scale_to_the_same_cell(built, host, short, name, backend):
    cell_host = host(built(name, backend))
    cell = cell_host.replay(short)
    pack_log = short.assign(current_a=-8 * short.current_a, voltage_v=96 * short.voltage_v)
    parameters = {"cells_series": 96, "cells_parallel": 4, "capacity": 6.0, "discharge_positive": False}
    pack = host(built(name, backend)).replay(pack_log, **parameters)
    of_pack = dict.fromkeys(("energy_remaining", "discharge_power_limit", "charge_power_limit"), 96 * 8)
    of_pack |= dict.fromkeys(("discharge_current_limit", "charge_current_limit"), 8)
    factors = [{"current_offset": -8, "capacity_estimate": 2, **of_pack}.get(p, 1) for p in cell_host.outputs]
    np.testing.assert_allclose(pack / factors, cell, rtol=1e-8, atol=1e-8)


@both
def test_flags_tell_what_was_wrong_with_the_inputs(built, host, short, name, backend):
    instance = host(built(name, backend))
    soc = instance.replay(short)[-1, 0]
    last = instance.rows(short)[-1]
    for port in GOOD:
        for value in (math.nan, math.inf):
            shown, status, *_ = instance.step(1.0, **{**last, port: value})
            assert status == Status.INPUT_NOT_FINITE
            if "fault" in instance.variables:  # It goes on from the other sensors.
                assert instance.get("fault") & Fault[port.upper()] and shown == pytest.approx(soc, abs=0.01)
            else:
                assert shown == soc
    assert not instance.step(1.0, **last)[1] & (Status.INPUT_NOT_FINITE | Status.OUTSIDE_TRAINING_RANGE)
    assert instance.step(1.0, **{**last, "temperature": -30.0})[1] & Status.OUTSIDE_TRAINING_RANGE
    assert instance.step(1.0, **{**last, "voltage": 0.0})[1] & Status.SAMPLE_REJECTED
    if "soc_reference" in instance.variables:
        for label, ignored in ((1.5, True), (math.nan, True), (-0.1, True), (soc, False)):
            status = instance.step(1.0, **last, soc_reference=label, soc_reference_valid=True)[1]
            assert bool(status & Status.LABEL_IGNORED) == ignored


@both
def test_rollback_serialisation_and_reset_give_identical_bits(built, host, short, name, backend):
    instance, other = host(built(name, backend)), host(built(name, backend))
    fresh = instance.state_bytes()
    opening = instance.replay(short.iloc[:40], labelled=True, initial_soc=0.9)
    instance.step(0.4)
    saved, data = instance.fmu.getFMUstate(), instance.state_bytes()

    def carry_on(one):
        return [one.step(0.7)] + [one.step(0.7, **row) for row in one.rows(short.iloc[40:], labelled=True)]

    expected = carry_on(instance)
    for _ in range(2):
        instance.fmu.setFMUstate(saved)
        assert carry_on(instance) == expected
    other.start()
    restored = other.fmu.deSerializeFMUstate(data)
    other.fmu.setFMUstate(restored)
    assert carry_on(other) == expected
    other.fmu.freeFMUstate(restored)
    instance.fmu.freeFMUstate(saved)
    instance.fmu.reset()
    assert instance.state_bytes() == fresh
    assert np.array_equal(instance.replay(short.iloc[:40], labelled=True, initial_soc=0.9), opening)


@both
def test_a_truncated_damaged_or_foreign_state_is_refused(built, build, host, name, backend):
    instance = host(built(name, backend))
    instance.start(**GOOD)
    data = instance.state_bytes()
    if name == "elm":
        foreign = host(build(replace(built(name).model, capacity_ah=3.1), backend=backend))
    else:
        foreign = host(built("elm", backend))
    flipped = data[:-60] + bytes([data[-60] ^ 1]) + data[-59:]
    for bad in (data[:-1], data[:10], flipped, foreign.state_bytes()):
        with pytest.raises(FMICallException):
            instance.fmu.setFMUstate(instance.fmu.deSerializeFMUstate(bad))
    assert instance.state_bytes() == data


@both
def test_bad_parameters_and_steps_are_refused(built, host, name, backend):
    instance = host(built(name, backend))
    bad = [("initial_soc", 1.5), ("initial_soc", math.nan), ("capacity", 0.0), ("capacity", math.inf)]
    for port, value in [
        *bad,
        ("cells_series", 0),
        ("cells_parallel", -2),
        ("soc", 0.5),
        ("sample_time", 2.0),
    ]:
        with pytest.raises(FMICallException):
            instance.set(**{port: value})
        assert port in instance.messages[-1]
    outputs = instance.start(**GOOD)
    for step_s in (-1.0, math.nan, math.inf):
        with pytest.raises(FMICallException) as refusal:
            instance.fmu.doStep(0.0, step_s)
        assert refusal.value.status == (3 if backend == "native" else 4)
    assert instance.read() == outputs
