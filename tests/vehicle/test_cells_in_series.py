"""Each group of a pack: its log, a leak, and balancing."""

import numpy as np
import pytest

from socfmu.core.errors import InputError
from socfmu.vehicle import Car, Cycle, load_cycle, load_vehicle, simulate, simulate_cell

SMALL = {"cells_series": 4, "cell_capacity_ah": 500, "motor.rated_voltage_v": 15}


def of_cells(log, what):
    return log.filter(regex=rf"^cell_\d+_{what}$").to_numpy()


@pytest.mark.parametrize("cell", ["nmc", "lfp-hysteresis"])
def test_each_group_is_the_cell_alone_under_the_packs_current(cell):
    car = load_vehicle(overrides={**SMALL, "cell": cell, "pack.soc_spread": 0.08})
    cycle = Cycle.chain(load_cycle("us06"), Cycle.charge(power_w=30e3, duration_s=300))
    log = simulate(cycle, car, initial_soc=0.5, ambient_c=5, per_cell=True).log
    voltages, socs = of_cells(log, "v"), of_cells(log, "soc")
    assert np.ptp(socs[0]) > 0.05
    for voltage, soc in zip(voltages.T, socs.T, strict=True):
        alone = simulate_cell(car.cell, log.time_s, log.current_a / 2, soc[0], log.temperature_c)
        np.testing.assert_allclose(soc, alone.soc, atol=1e-9)
        np.testing.assert_allclose(voltage, alone.voltage_v, atol=2e-4)
    np.testing.assert_allclose(voltages.sum(axis=1), log.voltage_v, rtol=1e-12)
    assert (voltages.min(axis=1) == log.cell_voltage_min_v).all() and (socs.max(axis=1) == log.soc_max).all()


def test_equal_cells_are_logged_without_changing_the_run():
    plain, each = simulate("us06").log, simulate("us06", per_cell=True).log
    assert each[plain.columns].equals(plain)
    assert (each.cell_96_soc == plain.soc).all() and np.allclose(96 * each.cell_50_v, plain.voltage_v)


def test_one_group_leaks_on_top_of_the_others():
    pack = {"leak_cell": 3, "leak_per_day": 0.02, "self_discharge_per_day": 0.001}
    car = load_vehicle(overrides={**SMALL, "pack": pack})
    log = simulate(Cycle.rest(2 * 86_400, asleep=True), car, every_row=False, per_cell=True).log
    assert of_cells(log, "soc")[-1] == pytest.approx([0.998, 0.998, 0.958, 0.998])


def test_a_group_bleeds_at_the_balancing_current_until_it_has_lost_what_was_asked():
    vehicle = load_vehicle(overrides={**SMALL, "pack.balancing_current_a": 10})
    car = Car(vehicle, initial_soc=0.8, per_cell=True)
    car.balance([0, 4, 50, 0])
    times = [row.time_s for row in car.in_pieces(Cycle.rest(3600), step_s=60, steps=25)]
    assert times == [1500, 3000, 3600]
    assert of_cells(car.trip().log, "soc")[-1] == pytest.approx([0.8, 0.796, 0.79, 0.8])
    for wrong in ([1, 2], [0, 0, -1, 0], [0, 0, np.nan, 0]):
        with pytest.raises(InputError, match="needs 4 charges"):
            car.balance(wrong)
    with pytest.raises(InputError, match="balancing_current_a is 0"):
        Car().balance([0] * 96)


@pytest.mark.parametrize("pack", [{"leak_cell": 97}, {"leak_per_day": 0.01}])
def test_a_leak_needs_a_cell_that_the_pack_has(pack):
    with pytest.raises(InputError, match=r"pack\.leak_cell"):
        load_vehicle(overrides={"pack": pack})


@pytest.mark.parametrize("to_soc", [0.8, 1.0])
def test_a_charge_ends_while_cells_leak_and_bleed(to_soc):
    pack = {"leak_cell": 1, "leak_per_day": 0.1, "balancing_current_a": 2}
    car = Car(load_vehicle(overrides={**SMALL, "pack": pack}), initial_soc=to_soc - 0.02)
    car.balance([500] * 4)
    end = next(car.in_pieces(Cycle.charge(power_w=5e3, to_soc=to_soc), steps=2000))
    assert end.time_s < 400 and end.soc == pytest.approx(to_soc, abs=1e-3)
