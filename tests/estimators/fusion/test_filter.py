"""The SOC of `fusion` on simulated cells, with good and bad sensors. Long runs use the C."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socfmu.estimators import Sample, Status
from socfmu.estimators.fusion.filter.kalman import (
    CELL_STATES,
    EARLIER_LOAD,
    HYSTERESIS_STATE,
    OFFSET,
    RESISTANCE,
    STATES,
)
from socfmu.estimators.fusion.filter.measurement import Observation, measure
from socfmu.vehicle import simulate_cell

from .cells import LFP, NMC, STICKY_LFP, assert_honest, cycled, discharge, drive, model_of, noisy, rms, spiked

SAMPLE_REJECTED, OUTSIDE_TRAINING_RANGE = int(Status.SAMPLE_REJECTED), int(Status.OUTSIDE_TRAINING_RANGE)


@pytest.mark.parametrize("first", [0, 700, 1900, 3100])
def test_it_finds_soc_wherever_it_wakes(run, first):
    result = run(noisy(drive()).iloc[first:])
    assert_honest(result, 0.004)
    assert result.soc_std.iloc[-1] < min(result.soc_std.iloc[0], 0.004)
    assert not (result.status & SAMPLE_REJECTED).any()


@pytest.mark.parametrize("offset_a", [-0.15, 0.0, 0.15])
def test_it_finds_the_offset_of_the_current_sensor(run, offset_a):
    result = run(noisy(drive(), offset_a))
    assert_honest(result, 0.004)
    assert result.current_offset.iloc[-1] == pytest.approx(offset_a, abs=0.02)


def test_it_adapts_to_a_voltage_sensor_far_noisier_than_in_training(run):
    result = run(noisy(drive(), noise_v=0.03))
    assert_honest(result, 0.008)
    assert np.mean(result.status & SAMPLE_REJECTED > 0) < 0.01


@pytest.mark.parametrize("resistance", [1.0, 1.5])
def test_it_finds_an_aged_cells_capacity_in_three_discharges(run, resistance):
    cell, parts = NMC.aged(0.8, resistance), []
    for seed in (20, 21, 22):
        current = discharge(cell, seed)
        parts += [current, np.full(5000, -current.sum() / 5000), np.zeros(900)]
    result = run(noisy(cycled(cell, np.concatenate(parts[:-2])), 0.03))
    assert result.capacity_estimate.iloc[0] == pytest.approx(3.0, rel=0.03)
    assert result.capacity_estimate.iloc[-1] == pytest.approx(2.4, rel=0.02)
    assert rms(result.error) < 0.01


def test_it_holds_through_a_charge_a_night_and_the_next_drive(run):
    current = discharge(NMC, 20, 0.7)
    day = [current, np.full(6000, -current.sum() / 6000), np.zeros(30_000), discharge(NMC, 21)]
    result = run(noisy(cycled(NMC, np.concatenate(day)), 0.1))
    assert_honest(result, 0.003)
    assert result.error.abs().max() < 0.01


@pytest.mark.parametrize("next_soc", [0.3, 0.36, 0.9])
def test_it_catches_up_with_a_charge_that_it_slept_through(run, next_soc):
    evening = cycled(NMC, discharge(NMC, 20, 0.7))
    morning = cycled(NMC, discharge(NMC, 21)[:1000], soc=next_soc)
    result = run(pd.concat([evening, morning.assign(time_s=morning.time_s + 50_000)], ignore_index=True))
    assert result.error.iloc[-990:].abs().max() < 0.02
    assert_honest(result.iloc[-700:], 0.005)


def test_a_flat_curve_widens_the_deviation_with_the_error(run):
    flat, steep = (
        run(noisy(drive(cell)).iloc[1800:2800], name) for cell, name in ((LFP, "lfp"), (NMC, "nmc"))
    )
    assert_honest(flat, 0.1)
    assert flat.soc_std.mean() > 5 * steep.soc_std.mean()
    assert_honest(run(noisy(drive(LFP), 0.15), "lfp"), 0.025)


def test_it_keeps_a_full_start_across_the_flat_curve(run):
    log = noisy(drive(STICKY_LFP))
    assert_honest(run(log, "lfp-hysteresis"), 0.004)
    assert rms(run(log.iloc[300:], "lfp-hysteresis").error) > 0.01


def test_the_hysteresis_of_a_part_charge_is_not_taken_for_soc(run):
    current = [discharge(STICKY_LFP, 20, 0.6), np.full(1500, -1.5), np.zeros(5000), np.full(1500, 1.5)]
    log = noisy(cycled(STICKY_LFP, np.concatenate(current)))
    assert_honest(run(log, "lfp-hysteresis"), rms(run(log, "lfp").error) / 3)


@pytest.mark.parametrize("fault", ["skew", "sparse"])
def test_a_late_voltage_or_a_row_every_10_s_does_little_harm(run, fault):
    log = noisy(drive()).iloc[1000:]
    late = log.assign(voltage_v=np.interp(log.time_s - 0.9, log.time_s, log.voltage_v))
    result = run(late if fault == "skew" else log.iloc[3::10])
    assert_honest(result, 0.006)
    assert np.mean(result.status & SAMPLE_REJECTED > 0) < 0.01


def test_a_load_that_training_never_kept_up_widens_the_deviation(run):
    usual = discharge(NMC, 20)[:3000]
    light, seen = (run(cycled(NMC, current)) for current in (np.tile(usual / 8, 8), usual))
    assert light.soc_std.iloc[-8000:].mean() > 1.5 * seen.soc_std.iloc[-1000:].mean()
    assert_honest(light, 0.005)


@pytest.mark.parametrize("step_s", [1.0, 1.013])
def test_spikes_are_flagged_and_not_counted_even_across_the_clock(run, step_s):
    current = discharge(NMC, 20, 0.9)
    log = simulate_cell(NMC, np.arange(len(current)) * step_s, current, 1.0, 25.0)
    clean, result = run(log), run(spiked(log))
    assert rms(result.error) < rms(clean.error) + 0.001
    flagged = (result.status & SAMPLE_REJECTED).to_numpy() > 0
    assert (flagged[49:-1:50] | flagged[50::50]).all()
    assert not flagged[10::50].any()


def test_spikes_of_one_sign_leave_no_trace_where_the_voltage_cannot_mend_the_count(run):
    log = drive(LFP).iloc[:2400]
    hit = np.arange(len(log)) % 20 == 19
    result = run(log.assign(current_a=log.current_a + 9.0 * hit, voltage_v=log.voltage_v + 0.3 * hit), "lfp")
    # Counted, they would add up to ten points.
    assert abs(result.error.iloc[-1] - run(log, "lfp").error.iloc[-1]) < 0.015


@pytest.mark.parametrize("first", [0, 1000])
@pytest.mark.parametrize("fault", ["stuck", "stuck low", "stuck high", "absent", "biased", "garbage"])
def test_a_bad_voltage_never_locks_it(run, fault, first):
    log, bad = noisy(drive(), 0.05), slice(first, first + 900)
    voltage = log.voltage_v.to_numpy().copy()
    voltage[bad] = {
        "stuck": voltage[first],
        "stuck low": 3.3,
        "stuck high": 4.9,
        "absent": 0.0,
        "biased": voltage[bad] - 0.15,
        "garbage": np.random.default_rng(1).uniform(3.0, 4.2, 900),
    }[fault]
    result = run(log.assign(voltage_v=voltage))
    assert result.error.iloc[first + 1500 :].abs().max() < 0.015
    if first and fault not in ("biased", "garbage"):
        assert result.error.iloc[bad].abs().max() < 0.01
        assert np.mean(result.status.iloc[bad] & SAMPLE_REJECTED > 0) > 0.7


def test_charge_that_went_uncounted_is_owned_up_to_and_made_good(run):
    log = noisy(drive())
    log.loc[1800:1999, ["current_a", "voltage_v"]] = np.nan
    result = run(log)
    assert result.error.iloc[1999] > 0.04
    assert_honest(result.iloc[2005:2100], 0.01)
    assert_honest(result.iloc[2100:], 0.003)


@pytest.mark.parametrize("miss", [-0.7, -0.1, -0.03, 0.0, 0.03, 0.2])
def test_a_wrong_initial_soc_is_dropped(run, miss):
    log = noisy(drive()).iloc[1100:]
    given_soc = log.soc.iloc[0] + miss
    result = run(log, initial_soc=given_soc)
    assert result.soc.iloc[0] == given_soc
    assert_honest(result.iloc[120:], 0.003)


def test_a_right_initial_soc_is_used_where_the_voltage_says_little(run):
    log = noisy(drive(LFP)).iloc[1700:2200]
    told, untold = run(log, "lfp", initial_soc=log.soc.iloc[0]), run(log, "lfp")
    assert rms(told.error) < 0.015
    assert told.soc_std.mean() < untold.soc_std.mean() / 1.5


def test_beyond_the_training_temperatures_it_counts_and_says_so(run):
    current = discharge(NMC, 20, 0.8)
    usual = run(cycled(NMC, current))
    cold = run(cycled(NMC, current, np.interp(np.arange(4000), [1000, 1300], [25.0, -20.0])))
    assert (cold.status.iloc[1300:] & OUTSIDE_TRAINING_RANGE).all()
    assert (cold.soc_std.iloc[1400:] > 3 * usual.soc_std.iloc[1400:]).all()
    assert_honest(cold, 0.005)


_SAMPLES = st.builds(
    Sample,
    st.sampled_from([1.0, 1.0, 1.0, 700.0, 1e9]),
    st.floats(-3000, 3000) | st.floats(-9, 9),
    st.floats(1.5, 6.3),
    st.floats(-1e9, 1e9) | st.floats(-30, 60),
    lost=st.integers(0, 7),
    extras=st.none(),
)


@given(st.lists(_SAMPLES, min_size=2, max_size=12))
def test_any_samples_give_finite_estimates(samples):
    fusion = model_of("nmc").parameters
    state, _ = fusion.start(samples[0]._replace(duration_s=0.0), None)
    for sample in samples[1:]:
        state, estimate = fusion.step(state, sample)
        assert np.isfinite(estimate[:7]).all() and estimate.soc_std > 0 and estimate.capacity_ah > 0


@pytest.mark.parametrize("state_index", [OFFSET, RESISTANCE, EARLIER_LOAD, HYSTERESIS_STATE])
def test_the_filters_slopes_equal_finite_differences(state_index):
    fusion = model_of("nmc").parameters
    state, curves = fusion.start(Sample(0.0, 3.0, 3.7, 25.0), None)[0].mean, fusion.cell.isotherm(25.0)
    filters, seen = state.bank.filters, Observation(state.screen.good_terms, np.full(5, 0.6), 3.7, 25.0)
    step = 1e-6 * (np.arange(STATES) == state_index)
    moved = filters._replace(mean=filters.mean + step, best=filters.best + step[:CELL_STATES])
    before, after = measure(curves, filters, seen), measure(curves, moved, seen)
    assert before.sensitivity[0, state_index] != 0
    np.testing.assert_allclose(
        before.sensitivity[:, state_index], (after.voltage_v - before.voltage_v) / 1e-6, rtol=0.01, atol=1e-9
    )
