import pickle
from pathlib import Path

import pytest

from socfmu.core.errors import InputError
from socfmu.vehicle import Vehicle, load_vehicle, simulate

FILES = Path(__file__).parent / "files"


def test_a_version_1_file_builds_on_its_base_and_finds_its_cell_beside_it():
    car = load_vehicle(FILES / "vehicle_v1.toml")
    assert (car.mass_kg, car.motor.max_power_w, car.coast_down.a_n) == (1500, 100e3, 120)
    assert (car.motor.max_torque_nm, car.cell.capacity_ah, car.cells_parallel) == (250, 3, 20)
    assert pickle.loads(pickle.dumps(car)) == car


def test_a_version_2_file_is_sized_as_it_was_and_version_3_adds_heat_and_a_leak():
    old, new = (load_vehicle(FILES / f"vehicle_v{version}.toml") for version in (2, 3))
    assert (old.cells_series, old.cells_parallel, old.gear_ratio) == (101, 8, pytest.approx(10.7864708))
    assert (old.thermal, new.thermal.cabin_c, new.pack.leak_cell, new.pack.soc_spread) == (None, 21, 17, 0.01)


def test_a_lab_cell_gives_a_usable_car_and_a_notice(caplog):
    with caplog.at_level("INFO", "socfmu"):
        car = load_vehicle(overrides={"cell": FILES / "cell_v1.json"})
    assert "96s13p" in caplog.text
    assert simulate("wltc", car).kept_to_trace
    assert load_vehicle(overrides={"cell": car.cell, "cells_parallel": 30}).pack_capacity_ah == 90


def test_a_pack_that_does_not_suit_the_motor_gets_a_warning(caplog):
    load_vehicle(overrides={"cells_series": 14})
    assert "wound for 350 V" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_as_people_save_it(encoding, tmp_path):
    path = tmp_path / "car.toml"
    path.write_bytes("# Für 25 °C\r\n\r\nMass_KG = 1980\r\n[MOTOR]\r\nmax_power_w = 9e4\r\n".encode(encoding))
    assert load_vehicle(path) == load_vehicle(overrides={"mass_kg": 1980, "motor.max_power_w": 9e4})


def test_every_problem_is_reported_at_once():
    with pytest.raises(InputError) as refusal:
        load_vehicle(overrides={"mass_kg": -1, "motor": {"max_power": 1}, "cell": "lpf", "gear_ratio": True})
    for words in ("4 problems", "mass_kg", "mean 'max_power_w'", "mean 'lfp'", "gear_ratio"):
        assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("mass_kg = nan", "mass_kg"),
        ("mass_kg = 1700,5", "line 1"),
        ("mass_kg = 1700\nMASS_KG = 1800", "twice"),
        ("format_version = 4", "Upgrade"),
        ("base = 'car.toml'", "circle"),
        ("base = 'bmw'", "Did you mean 'bmw-i3'"),
        ("drag_coefficient = 0.3\ncoast_down = {a_n = 1, b_n_s_m = 0, c_n_s2_m2 = 1}", "no effect"),
    ],
)
def test_a_bad_file_is_refused_by_name(text, words, tmp_path):
    (path := tmp_path / "car.toml").write_text(text)
    with pytest.raises(InputError, match=f"car.toml.*{words}"):
        load_vehicle(path)


def test_every_default_is_in_the_manual_with_its_source():
    manual = (Path(__file__).parents[2] / "docs" / "vehicle-files.md").read_text("utf-8")
    for key, value, source, meaning in Vehicle().parameters():
        shown = "none" if value is None else f"{value:g}"
        assert f"| `{key}` | {shown}{'' if source == 'our assumption' else ' †'} | {meaning} |" in manual


def test_a_changed_value_is_not_passed_off_as_the_papers():
    sources = {key: source for key, _, source, _ in load_vehicle("bmw-i3").parameters()}
    assert sources["mass_kg"] == sources["cell.capacity_ah"] == "given"
