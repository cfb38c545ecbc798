"""The cabin, the pack's heater and chiller, and the limits of a cold pack."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

from socfmu.core.errors import InputError
from socfmu.vehicle import Cycle, load_cycle, load_vehicle, simulate
from socfmu.vehicle.plant import current_limits

STANDING = Cycle.from_speed([0, 3600], 0.0)


def car(name="generic-bev", **thermal):
    return load_vehicle(name, {"thermal": thermal})


@pytest.mark.parametrize("step_s", [0.5, 60])
def test_the_heater_gives_the_cabin_its_heat_capacity_and_its_loss(step_s):
    vehicle = car(cabin_c=20, cabin_loss_w_k=80, cabin_heat_capacity_j_k=1e5, cabin_heater_w=5000)
    trip = simulate(STANDING, vehicle, ambient_c=-10, initial_cabin_c=0, step_s=step_s)
    log = trip.log
    lost_j = 80 * np.trapezoid(log["cabin_c"] + 10, log["time_s"])
    assert 3.6e6 * trip.audit.uses_kwh["heater"] == pytest.approx(20 * 1e5 + lost_j, rel=1e-3)
    assert (log["heater_w"].max(), log["cooler_w"].max()) == (5000, 0)
    assert log[["cabin_c", "heater_w", "power_w"]].iloc[-1].tolist() == pytest.approx([20, 2400, 2650])


def test_a_heat_pump_gains_less_in_the_cold_and_a_parked_cabin_cools():
    def heater_w(ambient_c, **thermal):
        return simulate(STANDING, car(**thermal), ambient_c=ambient_c).log["heater_w"].iloc[-1]

    gains = [heater_w(air_c) / heater_w(air_c, heat_pump=True) for air_c in (-30, -7, 10)]
    assert gains[0] == 1 < gains[1] < gains[2] < 4
    vehicle = car(cabin_loss_w_k=100, cabin_heat_capacity_j_k=1e5)
    last = simulate(Cycle.rest(1000), vehicle, ambient_c=0, initial_cabin_c=20).log.iloc[-1]
    assert (last["cabin_c"], last["power_w"]) == (pytest.approx(20 / math.e), 0)


def test_in_summer_cabin_and_pack_are_cooled_and_the_audit_closes():
    trip = simulate(load_cycle("us06").repeated(3), car(pack_chiller_w=4000), ambient_c=42, initial_soc=0.8)
    last, uses = trip.log.iloc[-1], trip.audit.uses_kwh
    assert (last["cabin_c"], last["temperature_c"]) == pytest.approx((22, 35), abs=0.1)
    assert uses["cooler"] > 0 < uses["pack chiller"] and uses["heater"] == uses["pack heater"] == 0
    assert uses["pack chiller"] == pytest.approx(trip.log["pack_chiller_w"].sum() / 3.6e6)
    assert trip.audit.error < 1e-6


@pytest.mark.parametrize("name", ["bmw-i3", "generic-bev"])
def test_a_real_pack_keeps_its_heat_for_hours_whatever_its_cell(name):
    vehicle = load_vehicle(name, {"cell": "lfp"})
    log = simulate(Cycle.rest(3600), vehicle, ambient_c=-10, initial_temperature_c=25).log
    assert log["temperature_c"].iloc[-1] == pytest.approx(-10 + 35 * math.exp(-1 / 11), abs=0.1)


def test_preconditioning_shortens_a_cold_fast_charge_at_a_cost():
    def trip(goal_c):
        way = load_cycle("hwfet").repeated(2).preconditioned(goal_c)
        cycle = Cycle.chain(way, Cycle.charge(power_w=170e3, to_soc=0.8))
        return simulate(cycle, car(pack_heater_w=5000), ambient_c=0, initial_soc=0.3)

    cold, warm = trip(None), trip(30)
    assert warm.duration_s < cold.duration_s - 120 and warm.log["temperature_c"][1530] > 20
    assert warm.audit.uses_kwh["pack heater"] > 2 * cold.audit.uses_kwh["pack heater"] > 0
    assert warm.audit.error < 1e-6
    with pytest.raises(InputError, match="pack_heater_w"):
        simulate(load_cycle("hwfet").preconditioned(30), "generic-bev")


def test_a_weak_charger_is_not_used_up_by_the_packs_heater():
    charge = Cycle.charge(power_w=2000, to_soc=0.51)
    log = simulate(charge, car(pack_heater_w=9000), ambient_c=-20, initial_soc=0.5).log
    assert log["pack_heater_w"].max() == 1000 and log["soc"].is_monotonic_increasing


def test_a_measured_heater_is_not_counted_twice(tmp_path):
    (path := tmp_path / "trip.csv").write_text("time_s,speed_m_s,heater_power_w\n0,0,3000\n60,5,3000\n")
    plain, heated = (simulate(path, one).audit.uses_kwh["auxiliary"] for one in ("generic-bev", car()))
    assert (plain, heated) == pytest.approx((3.25 / 60, 0.25 / 60))


def test_winter_trips_of_a_bmw_i3(data):
    heater, pack = [], []
    for trip in map(pd.read_csv, sorted((data / "bmw_i3_thermal").glob("TripB*.csv"))):
        first = trip.iloc[0]
        log = simulate(
            Cycle.from_speed(trip["time_s"], trip["speed_km_h"].clip(lower=0) / 3.6),
            car("bmw-i3"),
            ambient_c=trip["ambient_c"].mean(),
            initial_temperature_c=first["temperature_c"],
            initial_cabin_c=first["cabin_c"],
            initial_soc=first["soc"],
        ).log
        heater.append(abs(log["heater_w"].mean() / trip["heater_w"].mean() - 1))
        pack.append(log["temperature_c"].iloc[-1] - trip["temperature_c"].iloc[-1])
    assert np.median(heater) < 0.15 and np.sqrt(np.mean(np.square(pack))) < 1.3


def test_the_true_limits_are_those_that_the_car_keeps_to():
    options = {"initial_soc": 0.6, "truth": True, "power_horizon_s": 1}
    charge = simulate(Cycle.charge(power_w=350e3, duration_s=60), "generic-bev", ambient_c=-5, **options).log
    np.testing.assert_allclose(-charge["power_w"][2:], charge["charge_power_limit_w"][1:-1], rtol=1e-3)
    flat_out = simulate(
        Cycle.from_speed([0, 1, 30], [20, 50, 50]), "generic-bev", ambient_c=-25, **options
    ).log
    np.testing.assert_allclose(flat_out["power_w"][1:], flat_out["discharge_power_limit_w"][:-1], rtol=1e-2)
    assert flat_out["power_w"].max() < 60e3


def test_the_table_for_an_estimator_has_the_currents_of_the_car():
    vehicle = load_vehicle("generic-bev")
    grid = current_limits(vehicle).pivot(index="temperature_c", columns="soc", values="charge_a")
    allowed_a = RegularGridInterpolator((grid.index, grid.columns), grid.to_numpy())
    log = simulate(Cycle.charge(power_w=1e6, to_soc=0.85), vehicle, ambient_c=-3, initial_soc=0.2).log
    expected_a = vehicle.cells_parallel * allowed_a(log[["temperature_c", "soc"]][:-2])
    np.testing.assert_allclose(-log["current_a"][1:-1], expected_a, rtol=0.005)
