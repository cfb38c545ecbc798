"""`fusion` asleep, and its health, remaining energy and power limits against the plant's true ones."""

import numpy as np
import pytest

from socfmu.estimators import replay, train
from socfmu.estimators.pack import for_pack
from socfmu.vehicle import current_limits, load_vehicle, simulate, simulate_cell, training_drives

from .cells import LFP, NMC, STICKY_LFP, cycled, discharge, drive, model_of, noisy, rms

DAY_S = 86400.0


@pytest.mark.parametrize(("chemistry", "cell"), [("nmc", NMC), ("lfp-hysteresis", STICKY_LFP)])
def test_the_band_holds_a_drain_that_it_slept_through(run, chemistry, cell):
    woken_s = 2000 + 5 * DAY_S
    time_s = np.concatenate([np.arange(2000.0), 2000 + DAY_S * np.arange(1, 6), woken_s + np.arange(1, 601)])
    current = [discharge(cell, 20)[:2000], np.full(5, 0.03 / 24), discharge(cell, 21)[:600]]
    log = simulate_cell(cell, time_s, np.concatenate(current), 1.0, 25.0)
    assert log.soc[1999] - log.soc[2004] == pytest.approx(0.05, abs=0.001)
    awake = run(log.assign(asleep=log.time_s.between(2000, woken_s)), chemistry).iloc[-599:]
    assert (awake.error.abs() <= 2 * awake.soc_std).all()
    assert chemistry != "nmc" or abs(awake.error.iloc[-1]) < 0.005


def test_no_offset_is_counted_in_a_sleep(run):
    current = [discharge(LFP, 20, 0.4), np.zeros(30_000), discharge(LFP, 21, 0.2)]
    log = noisy(cycled(LFP, np.concatenate(current)), 0.06)
    asleep = log.time_s.between(4120, 33_999)
    # Counted, it would add up to 17 points.
    assert rms(run(log.assign(asleep=asleep), "lfp").error[~asleep]) < 0.01


def test_a_wake_straight_into_a_heavy_load_keeps_the_count(run):
    aged = LFP.aged(1.0, 1.1)
    log = cycled(aged, np.concatenate([discharge(LFP, 20, 0.4), np.zeros(8000), np.full(100, 5.0)]))
    result = run(log.assign(asleep=log.time_s.between(4120, 11_999)), "lfp")
    assert result.error.iloc[-100:].abs().max() < 0.01


def test_health_follows_a_cell_that_has_lost_capacity(run):
    cell = NMC.aged(0.85, 1.3)
    result = run(noisy(drive(cell)))
    assert result.soh.iloc[0] == pytest.approx(1.0, abs=0.02)
    assert result.soh.iloc[-1] == pytest.approx(0.85, abs=0.03)
    assert result.resistance_factor.iloc[-1] == pytest.approx(1.3, abs=0.15)


@pytest.mark.parametrize("swings", [0.0, 1.0, 1.5])
def test_the_remaining_energy_falls_by_what_is_delivered(run, swings):
    current = discharge(NMC, 20, 0.8)
    log = cycled(NMC, np.append(0.0, current.mean() + swings * (current[1:] - current.mean())))
    remaining_wh = run(log).energy_remaining
    delivered_wh = (log.current_a * log.voltage_v)[301:].sum() / 3600
    assert remaining_wh[300] - remaining_wh.iloc[-1] == pytest.approx(delivered_wh, rel=0.01 + 0.025 * swings)


@pytest.fixture(scope="module")
def car_model():
    car = load_vehicle("default")
    pack = {"cells_series": car.cells_series, "cells_parallel": car.cells_parallel}
    model = train("fusion", training_drives(), car.cell.capacity_ah, hold_back=False, **pack)
    return for_pack(model, current_limits=current_limits(car, plugged_in=False))


@pytest.mark.parametrize(("ambient_c", "least"), [(25.0, 0.85), (40.0, 0.85), (0.0, 0.3), (-20.0, 0.1)])
def test_the_power_limits_are_near_the_true_ones_and_on_the_safe_side(car_model, ambient_c, least):
    cell = load_vehicle("default").cell
    limits = {"cell_voltage_min_v": cell.min_voltage_v, "cell_voltage_max_v": cell.max_voltage_v}
    for soc in (0.22, 0.52, 0.82):
        log = simulate("udds", initial_soc=soc, ambient_c=ambient_c, truth=True).log.iloc[:600]
        found = replay(car_model, log, outputs="all", compiled=True, **limits)
        for name in ("discharge_power_limit", "charge_power_limit"):
            assert (found[name] / log[f"{name}_w"]).iloc[60:].between(least, 1.05).all()
        assert (found.energy_remaining / log.energy_remaining_wh).iloc[300:].between(least / 2, 1.05).all()


@pytest.mark.parametrize("soc", [0.25, 0.5, 0.8])
def test_a_car_that_wakes_on_a_flat_curve_is_allowed_to_move(run, soc):
    result = run(cycled(LFP, np.zeros(20), soc=soc), "lfp")
    assert (result[["discharge_power_limit", "charge_power_limit"]] > 3.0).all().all()


def test_c_agrees_with_numpy_on_energy_and_power(run):
    log = noisy(drive()).iloc[2600:2660].reset_index(drop=True)
    log.loc[40:, "temperature_c"] = 8.0
    names = ["energy_remaining", "discharge_power_limit", "charge_power_limit"]
    expected = replay(model_of("nmc"), log, outputs=names, compiled=False)[names]
    assert (expected > 0).all().all()
    np.testing.assert_allclose(run(log)[names], expected, rtol=1e-8)
