"""The printed range and the range tests, against driving until the pack is empty."""

import pandas as pd
import pytest

from socfmu.core.errors import InputError
from socfmu.scenarios.range_tests import range_test
from socfmu.vehicle import load_cycle, load_vehicle, simulate

CARS = {
    "default": load_vehicle(),
    "i3 with heat": load_vehicle("bmw-i3", {"thermal": {}}),
    "lfp": load_vehicle("generic-bev", {"cell": "lfp-hysteresis", "thermal.pack_heater_w": 5000}),
}


def driven_km(cycle, car, ambient_c):
    trip = simulate(load_cycle(cycle).repeated(99), car, ambient_c=ambient_c)
    assert trip.end_reason != "completed"
    return trip.distance_m / 1000


@pytest.mark.parametrize("ambient_c", [23, -7])
@pytest.mark.parametrize("name", CARS)
def test_printed_and_tested_range_are_the_driven_one(name, ambient_c):
    car = CARS[name]
    for cycle in ("udds", "wltc"):
        driven = driven_km(cycle, car, ambient_c)
        assert simulate(cycle, car, ambient_c=ambient_c).range_km == pytest.approx(driven, rel=0.03)
    test = range_test(car, ambient_c=ambient_c)
    assert test.range_km == pytest.approx(driven, rel=0.04) and not test.notes
    assert test.phases["energy_kwh"].iloc[-1] <= 0.1 * test.usable_energy_kwh


def test_the_weakest_group_shortens_the_printed_range():
    car = load_vehicle(overrides={"pack.capacity_spread": 0.05})
    printed = simulate("udds", car, ambient_c=23).range_km
    assert printed == pytest.approx(driven_km("udds", car, 23), rel=0.03)
    assert printed < 0.93 * simulate("udds", ambient_c=23).range_km


def test_the_epas_test_from_the_command_line(socfmu, tmp_path):
    assert socfmu("range", "--vehicle", "bmw-i3", "--procedure", "epa", "--out", tmp_path).code == 0
    result, phases = pd.read_csv(tmp_path / "range.csv").iloc[0], pd.read_csv(tmp_path / "phases.csv")
    city, highway = (driven_km(cycle, "bmw-i3", 25) for cycle in ("udds", "hwfet"))
    assert result["range_km"] == pytest.approx(0.55 * city + 0.45 * highway, rel=0.02)
    assert result["label_range_km"] == pytest.approx(0.7 * result["range_km"])
    assert phases["phase"].value_counts()[["udds", "hwfet"]].tolist() == [4, 2]
    assert f"{result['range_km']:.1f} km" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_small_pack_repeats_the_cycle_and_a_car_that_cannot_move_is_refused():
    small = load_vehicle(overrides={"cell_capacity_ah": 9})
    test = range_test(small)
    assert test.range_km == driven_km("wltc", small, 23) and "too small" in test.notes[0]
    with pytest.raises(InputError, match="cannot move"):
        range_test(load_vehicle(overrides={"cell.min_voltage_v": 4.19}))
    with pytest.raises(InputError, match="wltp"):
        range_test(procedure="nedc")
