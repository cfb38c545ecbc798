"""`fusion` with a failed sensor, and with a cell that is not the one it was told of."""

import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import replay, train
from socfmu.estimators.interface import Fault
from socfmu.vehicle import Cycle, load_cell, load_cycle, load_vehicle, simulate, training_drives

from .cells import LFP, NMC, assert_honest, cycled, discharge, drive, model_of, noisy, rms, spiked

ONSET, END = 1000, 2200
LIMITS = ["discharge_power_limit", "charge_power_limit"]
COLUMNS = {Fault.CURRENT: "current_a", Fault.VOLTAGE: "voltage_v", Fault.TEMPERATURE: "temperature_c"}
BREAKS = {
    "reversed": lambda x: -x,
    "dead": lambda x: 0.0 * x,
    "stuck": lambda x: x[0] + 0.001 * (np.arange(len(x)) % 2),
    "halved": lambda x: x / 2,
    "nan": lambda x: np.nan * x,
    "7 % high": lambda x: 1.07 * x,
    "7 % low": lambda x: 0.93 * x,
    "20 high": lambda x: x + 20.0,
}
FAULTS = [
    *((Fault.CURRENT, kind) for kind in ("reversed", "dead", "stuck", "halved", "nan", "20 high")),
    *(
        (Fault.VOLTAGE, kind)
        for kind in ("reversed", "dead", "stuck", "halved", "nan", "7 % high", "7 % low")
    ),
    *((Fault.TEMPERATURE, kind) for kind in ("reversed", "dead", "halved", "nan", "20 high")),
]


def broken(log, signal, kind, first=ONSET, last=END):
    values = log[COLUMNS[signal]].to_numpy().copy()
    values[first:last] = BREAKS[kind](values[first:last])
    return log.assign(**{COLUMNS[signal]: values})


def misled(result):
    return (result.error.abs() > np.maximum(0.03, 3 * result.soc_std)) & (result.fault == 0)


@pytest.mark.parametrize(("signal", "kind"), FAULTS)
def test_a_failed_sensor_is_named_for_as_long_as_it_fails_and_does_no_harm(run, signal, kind):
    log = noisy(drive())
    sound, result = run(log), run(broken(log, signal, kind))
    during, after = slice(ONSET + 100, END), slice(END + 120, None)
    assert not sound.fault.any() and not result.fault[:ONSET].any()
    assert (result.fault[during] == signal).all() and not result.fault[after].any()
    assert result.error.abs().max() < (0.03 if signal == Fault.CURRENT else 0.006)
    assert (result.error.abs() <= 2 * result.soc_std)[ONSET + 100 :].all()
    assert (result.soc_std[during] > 5 * sound.soc_std[during]).all()
    assert (result[LIMITS][during] < 0.7 * sound[LIMITS][during]).all().all()
    # Nothing that was learned from the broken signal is kept.
    health = result[["soh", "resistance_factor"]][ONSET + 100 :]
    np.testing.assert_allclose(health, 1.0, atol=0.02)
    assert rms(result.error[END + 600 :]) < 0.004


@pytest.mark.parametrize(
    ("signal", "kind"),
    [
        *((Fault.CURRENT, kind) for kind in ("reversed", "dead", "stuck", "nan")),
        *((Fault.VOLTAGE, kind) for kind in ("stuck", "dead", "nan")),
        (Fault.TEMPERATURE, "nan"),
    ],
)
def test_a_sensor_that_has_failed_from_the_first_row_is_named(run, signal, kind):
    result = run(broken(noisy(drive()).iloc[300:], signal, kind, 0))
    assert (result.fault[150:END] == signal).all() and not result.fault[END + 120 :].any()
    assert rms(result.error[END + 600 :]) < 0.006


@pytest.mark.parametrize(("signal", "kind"), [(Fault.CURRENT, "halved"), (Fault.VOLTAGE, "7 % high")])
def test_a_wrong_gain_from_the_first_row_is_flagged_though_its_cause_is_unknown(run, signal, kind):
    result = run(broken(noisy(drive()), signal, kind, 0, None))
    assert misled(result).mean() < 0.1 and (result.fault[1000:] > 0).mean() > 0.9


def test_without_a_voltage_it_counts_from_the_soc_that_it_is_told(run):
    log = noisy(drive()).iloc[500:]
    result = run(log.assign(voltage_v=np.nan), initial_soc=log.soc.iloc[0])
    assert (result.fault == Fault.VOLTAGE).all()
    assert_honest(result, 0.005)


def test_on_a_flat_curve_the_band_grows_for_as_long_as_the_current_is_missing(run):
    result = run(broken(noisy(drive(LFP)), Fault.CURRENT, "dead", last=3000), "lfp")
    assert_honest(result[ONSET + 60 :], 0.05)
    assert result.soc_std[2999] > result.soc_std[2000] > result.soc_std[ONSET + 100]


def test_a_voltage_that_drifts_away_is_flagged(run):
    log = noisy(drive())
    result = run(log.assign(voltage_v=log.voltage_v + 2e-4 * np.maximum(log.time_s - ONSET, 0.0)))
    assert misled(result).mean() < 0.05 and result.fault[2000:].all()


@pytest.mark.parametrize("share", [0.5, 2.0])
def test_a_wrong_capacity_is_flagged(run, share):
    result = run(noisy(drive()), capacity=3.0 * share)
    assert misled(result).mean() < 0.05 and result.fault[2000:].all()


def slept(evening, morning):
    morning = morning.assign(time_s=morning.time_s + evening.time_s.iloc[-1] + 40_000)
    night = morning.iloc[:1].assign(time_s=morning.time_s.iloc[0] - 1.0, asleep=True)
    return pd.concat([evening.assign(asleep=False), night, morning.assign(asleep=False)], ignore_index=True)


@pytest.mark.parametrize("next_soc", [0.3, 0.36, 0.9, 1.0])
def test_the_first_step_after_a_sleep_shows_what_the_rested_voltage_says(run, next_soc):
    evening = cycled(NMC, discharge(NMC, 20, 0.7))
    result = run(slept(evening, cycled(NMC, np.zeros(3), soc=next_soc)))
    assert abs(result.error[len(evening) + 1]) < 0.015 and not result.fault.any()


@pytest.mark.parametrize("next_soc", [0.6, 1.0])
def test_a_battery_that_was_swapped_in_a_sleep_is_found_or_flagged(run, next_soc):
    evening, old = cycled(NMC, discharge(NMC, 20, 0.4)), NMC.aged(0.7, 1.4)
    log = noisy(slept(evening, cycled(old, discharge(old, 21, next_soc - 0.05), soc=next_soc)))
    result = run(log)[len(evening) + 1 :]
    assert not misled(result).any()
    assert result.soh.iloc[-1] == pytest.approx(0.7, abs=0.07) or result.fault.iloc[-1]


def test_what_was_learned_of_the_age_outlasts_a_charge_in_a_sleep(run):
    aged = NMC.aged(0.85, 1.2)
    evening = drive(aged)
    soh = run(noisy(slept(evening, drive(aged, 21).iloc[:100]))).soh
    np.testing.assert_allclose(soh[len(evening) - 1 :], 0.85, atol=0.03)


@pytest.mark.parametrize("loss", ["frozen", "nan", "zero", "sparse", "gap"])
def test_charge_that_went_uncounted_is_not_taken_for_capacity(run, loss):
    log, signals = noisy(drive()), ["current_a", "voltage_v"]
    out = (log.time_s % 300 >= 270).to_numpy()
    if loss in ("sparse", "gap"):
        log = log.iloc[::10] if loss == "sparse" else log[log.time_s % 1200 < 900]
    else:
        log.loc[out, signals] = 0.0 if loss == "zero" else np.nan
    result = run(log.ffill() if loss == "frozen" else log)
    np.testing.assert_allclose(result.soh, 1.0, atol=0.05)
    assert_honest(result, 0.02)


@pytest.mark.parametrize("initial_soc", [-1.0, 0.87])
def test_c_agrees_with_numpy_through_spikes_faults_and_fresh_starts(run, initial_soc):
    log = spiked(noisy(drive(), 0.1)).iloc[500:2300].reset_index(drop=True)
    for signal, kind, first, last in (
        (Fault.VOLTAGE, "stuck", 200, 300),
        (Fault.VOLTAGE, "7 % low", 500, 600),
        (Fault.CURRENT, "dead", 750, 850),
        (Fault.TEMPERATURE, "20 high", 1000, 1050),
        (Fault.CURRENT, "nan", 1100, 1130),
        (Fault.VOLTAGE, "nan", 1120, 1150),
    ):
        log = broken(log, signal, kind, first, last)
    log.loc[1200:1300, ["current_a", "voltage_v"]] = log.iloc[1200:1301:10]
    log.loc[1200:1300] = log.loc[1200:1300].ffill()
    log["time_s"], log["asleep"] = log.index * 1.013 + 40_000 * (log.index >= 1400), log.index == 1400
    log.loc[1400:, "voltage_v"] += 0.2
    outputs = ["soc", "soc_std", "status", "fault", "current_offset", "soh", "resistance_factor"]
    expected = replay(model_of("nmc"), log, initial_soc=initial_soc, outputs=outputs, compiled=False)
    assert set(expected.fault) >= {0, 1, 2, 3, 4, 8} and expected.soc.diff().abs().max() > 0.1
    np.testing.assert_allclose(
        run(log, initial_soc=initial_soc)[outputs], expected[outputs], rtol=0, atol=1e-9
    )


def test_part_charges_of_a_cell_with_a_slow_hysteresis_leave_its_health_alone():
    cell = load_cell("lfp-hysteresis").model_copy(update={"hysteresis_soc": 0.15})
    car, udds = load_vehicle("default", {"cell": cell}), load_cycle("udds")
    pack = {"cells_series": car.cells_series, "cells_parallel": car.cells_parallel}
    model = train("fusion", training_drives(car), car.cell.capacity_ah, hold_back=False, **pack)
    night = Cycle.rest(40_000, asleep=True)
    day = [udds, night, udds, Cycle.charge(power_w=7400, to_soc=0.7), night]
    log = simulate(Cycle.chain(*day * 7), car, initial_soc=0.7).log
    result = replay(model, log).assign(error=lambda found: found.soc - log.soc)
    np.testing.assert_allclose(result.soh, 1.0, atol=0.03)
    assert_honest(result[~log.asleep.astype(bool)], 0.02)
