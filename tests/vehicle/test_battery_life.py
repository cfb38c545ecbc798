"""Sleep, weather, fade and long rests, and the true values that estimators are scored against."""

import numpy as np
import pandas as pd
import pytest

from socfmu.vehicle import (
    Car,
    Cycle,
    PowerLimits,
    count_rows,
    load_cell,
    load_cycle,
    load_vehicle,
    simulate,
    simulate_cell,
)

ERRAND = Cycle.from_speed([0, 20, 100, 120], [0, 25, 25, 0])
NIGHT = Cycle.chain(ERRAND, Cycle.rest(8000, asleep=True, ambient_c=-5), ERRAND)


def isothermal(cell):
    """Return a car whose cells stay at the ambient, as `simulate_cell`'s do."""
    return load_vehicle(overrides={"cell": load_cell(cell).model_copy(update={"heat_capacity_j_k_ah": 1e12})})


def test_a_leg_sleeps_in_its_own_air():
    log = simulate(NIGHT, initial_soc=0.8, ambient_c=20).log
    assert log.time_s[log.asleep].agg(["min", "max"]).tolist() == [121, 8120]
    assert (log.ambient_c == np.where(log.asleep, -5, 20)).all()
    assert log.temperature_c[8120] == pytest.approx(-5, abs=0.1)
    assert "asleep" not in simulate(ERRAND).log


def test_a_drain_takes_charge_that_no_current_shows():
    car = load_vehicle(overrides={"pack.self_discharge_per_day": 0.01})
    log = simulate(Cycle.rest(5 * 86_400, asleep=True), car, initial_soc=0.6, every_row=False).log
    assert (log.soc.iloc[-1], log.current_a.abs().max()) == (pytest.approx(0.55), 0)


def test_long_steps_in_a_rest_give_the_rows_of_short_ones():
    whole = simulate(NIGHT, initial_soc=0.8).log.set_index("time_s").astype(float)
    thin = simulate(NIGHT, initial_soc=0.8, every_row=False, communication_step_s=7).log.set_index("time_s")
    assert len(thin) == pytest.approx(count_rows(NIGHT, every_row=False), abs=15)
    assert len(thin) < 400
    np.testing.assert_allclose(thin.astype(float), whole.loc[thin.index], rtol=1e-5, atol=1e-6)
    long = np.flatnonzero(np.diff(thin.index) > 1)
    assert not (thin.index[[*long, *(long + 1)]] % 7).any()


@pytest.mark.parametrize("cycle", [Cycle.rest(3000), Cycle.chain(ERRAND, Cycle.rest(1800)).repeated(2)])
def test_a_short_run_or_rest_keeps_every_row(cycle):
    assert len(simulate(cycle, every_row=False).log) == cycle.duration_s + 1


def test_a_log_taken_in_pieces_is_the_whole_log():
    car, pieces = Car(initial_soc=0.8), []
    for _ in range(3):
        car.follow(ERRAND)
        pieces.append(pd.DataFrame(car.take_log()))
    whole = simulate(ERRAND.repeated(3), initial_soc=0.8)
    pd.testing.assert_frame_equal(pd.concat(pieces, ignore_index=True), whole.log)
    assert (car.trip().audit, len(car.trip().log)) == (whole.audit, 0)


def test_a_car_that_fades_under_way_is_the_aged_car():
    car = Car(initial_soc=0.8, truth=True)
    car.follow(Cycle.rest(1))
    car.age(0.8, 1.5)
    car.follow(ERRAND)
    log = car.trip().log
    aged = simulate(ERRAND, load_vehicle().aged(0.8, 1.5), initial_soc=0.8, truth=True).log
    for column in ("soc", "voltage_v", "temperature_c", "energy_remaining_wh", "discharge_power_limit_w"):
        np.testing.assert_allclose(log[column][2:], aged[column][1:], rtol=1e-9)
    assert log[["soh", "resistance_factor"]].iloc[[1, 2]].to_numpy().tolist() == [[1, 1], [0.8, 1.5]]


def test_the_car_obeys_both_power_limits():
    trip = simulate(ERRAND, initial_soc=0.6, control=lambda _: PowerLimits(20e3, 5e3))
    assert trip.log.power_w.agg(["min", "max"]).tolist() == pytest.approx([-5e3, 20e3])
    assert trip.audit.error < 1e-6
    log = simulate(
        Cycle.charge(power_w=50e3, duration_s=9), initial_soc=0.6, control=lambda _: (None, 5e3)
    ).log
    np.testing.assert_allclose(log.power_w[1:], -5e3)


@pytest.mark.parametrize("cell", ["nmc", "lfp-hysteresis"])
@pytest.mark.parametrize(("soc", "ambient_c", "horizon_s"), [(0.3, -20, 10), (0.8, 25, 30)])
def test_a_pulse_at_a_true_power_limit_ends_at_the_voltage_limit(cell, soc, ambient_c, horizon_s):
    car = load_vehicle(isothermal(cell), {"pack.max_discharge_c_rate": 1000, "pack.max_charge_c_rate": 1000})
    cycle = Cycle.from_speed([0, 30, 60], [0, 12, 12])
    log = simulate(
        cycle, car, initial_soc=soc, ambient_c=ambient_c, truth=True, power_horizon_s=horizon_s
    ).log
    for power_w, limit_v in (
        (log.discharge_power_limit_w.iloc[-1], car.cell.min_voltage_v),
        (-log.charge_power_limit_w.iloc[-1], car.cell.max_voltage_v),
    ):
        current_a = [*log.current_a / 2, *[power_w / 192 / limit_v] * horizon_s]
        pulse = simulate_cell(car.cell, np.arange(len(current_a)), current_a, soc, ambient_c)
        assert pulse.voltage_v.iloc[-1] == pytest.approx(limit_v, abs=0.015)


@pytest.mark.parametrize(("cell", "ambient_c"), [("nmc", 25), ("nmc", -20), ("lfp-hysteresis", 0)])
def test_the_true_remaining_energy_is_what_the_drive_then_gets(cell, ambient_c):
    car = load_vehicle(isothermal(cell), {"pack.voltage_derating": False})
    cruise = Cycle.from_speed([0, 5000], 25)
    log = simulate(cruise, car, initial_soc=0.45, ambient_c=ambient_c, truth=True).log
    assert log.time_s.iloc[-1] < 5000
    # It is for a constant current. A cruise holds the power, so its current rises, most in the cold.
    tolerance = 0.05 if ambient_c < 0 else 0.02
    assert log.energy_remaining_wh[300] == pytest.approx(log.power_w[301:].sum() / 3600, rel=tolerance)


def test_hysteresis_in_the_car_is_the_cells_and_outlasts_a_rest():
    car = isothermal("lfp-hysteresis")
    day = Cycle.chain(
        load_cycle("hwfet"), Cycle.rest(400), Cycle.charge(power_w=20e3, to_soc=0.7), Cycle.rest(400)
    )
    log = simulate(day, car, initial_soc=0.8).log
    alone = simulate_cell(car.cell, log.time_s, log.current_a / 2, 0.8)
    np.testing.assert_allclose(log.voltage_v / 96, alone.voltage_v, atol=1e-4)
    off_ocv_v = log.voltage_v / 96 - np.interp(log.soc, car.cell.soc, car.cell.ocv_v[4])
    assert off_ocv_v[1165] == pytest.approx(off_ocv_v[1000], abs=1e-5)
    assert off_ocv_v[1165] < -0.005 < 0.005 < off_ocv_v.iloc[-1]
