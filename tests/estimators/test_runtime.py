"""The sample clock and the guards, seen by an estimator that records what it gets."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socfmu.estimators import Estimate, Estimator, Model, Runtime, Status
from socfmu.estimators.networks.features import low_pass
from socfmu.estimators.runs import resample
from socfmu.logs import InputError


class Recorder(Estimator):
    def start(self, sample, initial_soc):
        return [sample], Estimate(0.5)

    def step(self, state, sample):
        return [*state, sample], Estimate(math.nan if sample.temperature_c == 99 else sample.voltage_v / 10)

    def learns(self):
        return True


def samples(runtime):
    return runtime.state.core


steps = st.sampled_from([0.01, 0.1, 1.0, 1.01, 9.0, 2000.5]) | st.floats(0.001, 5)
rows = st.lists(st.tuples(steps, st.floats(-5, 5), st.floats(3, 4)), min_size=2, max_size=25)


@given(rows=rows, period_s=st.sampled_from([0.1, 1.0, 7.0]))
def test_no_charge_is_lost_and_training_resamples_by_the_same_rule(rows, period_s):
    rows = [(0.0, 0.0, 3.5), *rows]
    runtime = Runtime(Model(Recorder(), 3.0, sample_time_s=period_s))
    for row in rows:
        runtime.step(*row)
    step_s, current_a, voltage_v = np.array(rows).T
    run = resample(
        pd.DataFrame({"time_s": step_s.cumsum(), "current_a": current_a, "voltage_v": voltage_v}), period_s
    )
    seen = np.array([sample[:3] for sample in samples(runtime)])
    np.testing.assert_allclose(seen, run.columns(("duration_s", "current_a", "voltage_v")), atol=1e-4)
    assert len(seen) <= 602 * len(rows)
    runtime.step(period_s, 0.0, 3.5)
    charge = sum(sample.duration_s * sample.current_a for sample in samples(runtime))
    assert charge == pytest.approx(step_s @ current_a, abs=1e-3)


def test_charge_is_counted_while_the_voltage_is_missing():
    runtime = Runtime(Model(Recorder(), 3.0))
    before = runtime.step(1.0, 1.0, 3.6)
    assert runtime.step(1.0, 2.0, math.nan)[:2] == (before.soc, Status.INPUT_NOT_FINITE)
    runtime.step(1.0, math.inf, 3.9)
    assert [(s.current_a, s.voltage_v, s.blind) for s in samples(runtime)[2:]] == [
        (2, 3.6, True),
        (0, 3.6, True),
    ]


def test_a_label_goes_to_the_last_sample_of_its_step():
    runtime = Runtime(Model(Recorder(), 3.0))
    runtime.step(3.0, 1.0, 3.6, soc_reference=0.4)
    np.testing.assert_array_equal([s.soc_reference for s in samples(runtime)], [np.nan, np.nan, np.nan, 0.4])


def test_an_estimator_that_gives_nan_is_held_and_started_afresh():
    runtime = Runtime(Model(Recorder(), 3.0))
    before = runtime.step(1.0, 1.0, 3.6)
    assert runtime.step(1.0, 1.0, 3.7, 99.0)[:2] == (before.soc, Status.NOT_STARTED)
    assert runtime.step(1.0, 1.0, 3.8)[:2] == (0.38, 0)
    assert len(samples(runtime)) == 2


@pytest.mark.parametrize("bad", [{"initial_soc": 1.5}, {"capacity_ah": math.nan}, {"cells_series": 0}])
def test_bad_parameters_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad)).removesuffix("_ah")):
        Runtime(Model(Recorder(), 3.0), **bad)


def test_low_pass_follows_the_closed_form_on_uneven_steps():
    duration_s = np.array([0.0, 1.0, 1.0, 30.0, 0.5])
    filtered = low_pass(np.array([0.0, 1, 1, 1, 1]), duration_s, 8.0)
    np.testing.assert_allclose(filtered, 1 - np.exp(-duration_s.cumsum() / 8.0), atol=1e-15)


class InCar(Recorder):
    def start(self, sample, initial_soc):
        return [sample._replace(soc_reference=initial_soc)], Estimate(0.5)

    def step(self, state, sample):
        return [*state, sample], Estimate(0.25, rejected=len(state) == 9)

    def reads(self):
        return ("power_w", "motor_load")


@pytest.mark.parametrize(("given", "passed"), [(None, None), (-1, None), (0.0, 0.0)])
def test_the_start_gets_the_initial_soc_and_only_signals_that_have_a_port(given, passed):
    runtime = Runtime(Model(InCar(), 3.0, cells_series=2), initial_soc=given)
    runtime.step(1.0, 2.0, 7.0, speed_m_s=9.0)
    assert samples(runtime)[0] == (0, 2, 3.5, 25, 7, 0, 0, passed, False, 0, None)
    runtime.step(1.0, 2.0, 7.0, power_w=12.0)
    assert samples(runtime)[-1].power_w == 6
    runtime.restart()
    assert samples(runtime) == [(0, 2, 3.5, 25, 6, 0, 0, 0.25, False, 0, None)]


def test_a_rejected_sample_within_a_long_step_is_flagged():
    runtime = Runtime(Model(InCar(), 3.0))
    assert [runtime.step(6.0, 1.0, 3.6).status for _ in range(3)] == [0, Status.SAMPLE_REJECTED, 0]


@pytest.mark.parametrize(
    ("label", "voltage_v", "status"),
    [(0.0, 3.6, 0), (1.0, 3.6, 0), (1.01, 3.6, 8), (-0.01, 3.6, 8), (math.nan, 3.6, 8), (0.5, math.nan, 12)],
)
def test_a_label_is_used_only_in_range_and_with_good_inputs(label, voltage_v, status):
    runtime = Runtime(Model(Recorder(), 3.0))
    runtime.step(1.0, 1.0, 3.6)
    assert runtime.step(1.0, 1.0, voltage_v, soc_reference=label).status == status
    np.testing.assert_equal(samples(runtime)[-1].soc_reference, math.nan if status else label)


def test_a_sample_with_any_blind_part_is_blind_and_has_no_label():
    runtime = Runtime(Model(Recorder(), 3.0))
    for voltage_v in (3.6, math.nan, 3.6, 3.6):
        runtime.step(0.25, 1.0, voltage_v, soc_reference=0.4)
    assert samples(runtime)[-1].blind and math.isnan(samples(runtime)[-1].soc_reference)


@pytest.mark.parametrize(("waits", "steps_to_a_sample"), [(3, 7), (10, 10), (24, 6)])
def test_samples_end_at_the_same_times_however_late_the_start(waits, steps_to_a_sample):
    runtime = Runtime(Model(Recorder(), 3.0))
    for _ in range(waits):
        runtime.step(0.1, 0.0, 0.0)
    for _ in range(steps_to_a_sample):
        assert len(samples(runtime) or [None]) == 1
        runtime.step(0.1, 1.0, 3.6)
    assert len(samples(runtime)) == 2
