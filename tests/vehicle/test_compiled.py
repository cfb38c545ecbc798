"""The car in C and in Python, and the cache between runs."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from socfmu.core import libraries
from socfmu.core.compiled import Compiled
from socfmu.core.errors import InputError
from socfmu.vehicle import Car, Cycle, journey, load_vehicle, simulate
from socfmu.vehicle.equations.numerics import settled
from socfmu.vehicle.equations.reach import time_to_empty_s
from socfmu.vehicle.equations.stepping import take_steps
from socfmu.vehicle.motor import EfficiencyMap

MAP = EfficiencyMap(speed_rad_s=[100, 900], torque_nm=[-250, 250], efficiency=[[0.7, 0.9], [0.8, 0.95]])
CARS = [
    load_vehicle(),
    load_vehicle("generic-bev", {"cell": "lfp-hysteresis", "pack.self_discharge_per_day": 0.1}),
    load_vehicle("bmw-i3", {"thermal": {"heat_pump": True, "pack_heater_w": 3000, "pack_chiller_w": 2000}}),
    load_vehicle(
        overrides={"motor.efficiency_map": MAP, "cell": Path(__file__).parent / "files" / "cell_v1.json"}
    ),
    load_vehicle(
        overrides={
            "cells_series": 3,
            "cell_capacity_ah": 600,
            "motor.rated_voltage_v": 11,
            "pack.soc_spread": 0.02,
        }
    ),
]


class InPython(Compiled):
    def expect(self, work):
        return False


@pytest.fixture(scope="module")
def in_c():
    compiled = Compiled(take_steps, 0, time_to_empty_s)
    assert compiled.expect(1)
    return compiled


@given(
    car=st.sampled_from(CARS),
    points=st.lists(st.tuples(st.floats(0, 50), st.floats(-0.3, 0.3)), min_size=2, max_size=4),
    soc=st.floats(0, 1),
    ambient_c=st.floats(-30, 55),
    limit_w=st.sampled_from([None, 0.0, 9e3]),
)
def test_c_and_python_give_the_same_bits(in_c, car, points, soc, ambient_c, limit_w):
    speed, grade = zip(*points, strict=True)
    drive = Cycle.from_speed(range(0, 5 * len(points), 5), speed, grade=grade)
    cycle = Cycle.chain(drive, Cycle.rest(2), Cycle.charge(power_w=90e3, duration_s=3))
    trips = []
    for stepping in (in_c, InPython(take_steps, 0)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(journey, "_STEPPING", stepping)
            options = {"initial_soc": soc, "ambient_c": ambient_c, "truth": True}
            trips.append(simulate(cycle, car, control=lambda _: (limit_w, limit_w), **options))
    assert trips[0].log.to_numpy().tobytes() == trips[1].log.to_numpy().tobytes()
    assert (trips[0].audit, trips[0].end_reason) == (trips[1].audit, trips[1].end_reason)
    assert repr(trips[0].range_m) == repr(trips[1].range_m)


def test_a_pickled_car_goes_on_as_the_first_does(in_c, monkeypatch):
    monkeypatch.setattr(journey, "_STEPPING", in_c)
    car = Car(initial_soc=0.7)
    car.step(2)
    copy = pickle.loads(pickle.dumps(car))
    assert car.follow("hwfet") == copy.follow("hwfet")
    assert car.trip().log.equals(copy.trip().log)


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Gives whether a small function is compiled, and its result, as a new process would find them."""
    monkeypatch.setenv("SOCFMU_CACHE", str(tmp_path / "cache"))

    def run(work=2):
        monkeypatch.setattr(libraries, "_loaded", {})
        function = Compiled(settled, min_work=1)
        return function.expect(work), function.bind()(0.7)

    return run


def test_little_work_waits_for_no_compiler_and_a_damaged_entry_is_made_again(new_process, tmp_path):
    in_python, compiled = (False, settled(0.7)), (True, settled(0.7))
    assert [new_process(work) for work in (1, 2, 1)] == [in_python, compiled, compiled]
    [entry] = (tmp_path / "cache" / "libraries").iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-99], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]):
        entry.write_bytes(damaged)
        assert new_process(1) == in_python
    assert [new_process(work) for work in (2, 1)] == [compiled, compiled]


def test_a_cache_that_cannot_be_written_costs_only_time(new_process, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    assert new_process() == (True, settled(0.7))


def test_without_a_compiler_python_takes_over_with_a_notice(new_process, monkeypatch, caplog):
    def missing(name):
        raise InputError(f"The package {name} is missing.")

    monkeypatch.setattr("socfmu.core.compiler.package_folder", missing)
    with caplog.at_level("INFO", "socfmu"):
        assert new_process() == (False, settled(0.7))
    assert "runs in Python" in caplog.text


def test_two_processes_fill_one_cache_at_once(tmp_path):
    code = (
        "from socfmu.core.cache import read_entry, write_entry\n"
        "for turn in range(100):\n"
        "    write_entry('a', 32 * '0', bytes([turn]) * 99_999)\n"
        "    found = read_entry('a', 32 * '0')\n"
        "    assert found is None or found == found[:1] * 99_999\n"
    )
    environment = os.environ | {"SOCFMU_CACHE": str(tmp_path)}
    writers = [subprocess.Popen([sys.executable, "-c", code], env=environment) for _ in range(2)]
    assert [writer.wait() for writer in writers] == [0, 0]
    assert [path.read_bytes()[:99_999] for path in (tmp_path / "a").iterdir()] == [bytes([99]) * 99_999]
