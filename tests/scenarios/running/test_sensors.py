import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socfmu.scenarios.sensors import Measurement
from socfmu.scenarios.spec.sensor_faults import Fault, Sensors

TIME = np.arange(2001.0)
TRUE = {
    "time_s": TIME,
    "current_a": 0.1 * TIME,
    "voltage_v": 400 - 0.01 * TIME,
    "temperature_c": 25 + 0.001 * TIME,
    "motor_load": np.sin(TIME),
    "speed_m_s": TIME % 30,
    "soc": 1 - TIME / 4000,
}


def read(seed=0, **faults):
    return Measurement(Sensors(**faults), seed).read(TRUE)


def test_perfect_sensors_change_nothing_and_withhold_the_soc():
    measured = read()
    assert measured.keys() == TRUE.keys() - {"soc"} | {"power_w"}
    assert all(np.array_equal(measured[name], TRUE[name]) for name in TRUE.keys() - {"soc"})


def test_gain_comes_before_offset_and_both_reach_the_power():
    measured = read(current_gain=1.5, current_offset_a=2, voltage_offset_v=-10)
    assert measured["current_a"][100] == pytest.approx(17)
    assert measured["power_w"][100] == pytest.approx(17 * 389)


def test_noise_has_its_size_and_follows_the_seed_alone():
    noisy = read(voltage_noise_v=0.2)["voltage_v"]
    assert np.std(noisy - TRUE["voltage_v"]) == pytest.approx(0.2, rel=0.05)
    assert np.array_equal(noisy, read(voltage_noise_v=0.2, current_noise_a=1)["voltage_v"])
    assert not np.array_equal(noisy, read(1, voltage_noise_v=0.2)["voltage_v"])


def test_quantisation_takes_the_nearest_step():
    assert read(current_resolution_a=0.5)["current_a"][[2, 3, 7, 8]].tolist() == [0, 0.5, 0.5, 1]


@pytest.mark.parametrize("delay_s", [0.25, 3])
def test_a_delay_shifts_a_ramp(delay_s):
    assert read(current_delay_s=delay_s)["current_a"] == pytest.approx(0.1 * np.maximum(TIME - delay_s, 0))


def test_spikes_last_one_step_and_take_either_sign():
    added = (read(voltage_spike_v=20, spike_every_s=100)["voltage_v"] - TRUE["voltage_v"]).round(9)
    assert np.flatnonzero(added).tolist() == list(range(100, 2001, 100))
    assert set(added) == {-20, 0, 20}


@pytest.mark.parametrize(("value", "shown"), [("last", 9.7), ("zero", 0), ("nan", np.nan)])
def test_a_dropout_ends_each_period(value, shown):
    current = read(dropout_s=3, dropout_every_s=100, dropout_value=value)["current_a"]
    assert current[0] == 0
    assert current[97:102] == pytest.approx([9.7, shown, shown, shown, 10.1], nan_ok=True)


def test_a_long_step_reads_the_mean_of_its_readings():
    faults = {"current_noise_a": 1, "voltage_spike_v": 5, "dropout_s": 30, "dropout_value": "nan"}
    measured = Measurement(Sensors(**faults), 0, step_s=0.01).read(TRUE)
    assert np.std(measured["current_a"][1:] - TRUE["current_a"][1:]) == pytest.approx(0.1, rel=0.05)
    assert np.array_equal(measured["voltage_v"], TRUE["voltage_v"])


@given(st.booleans(), st.floats(0, 9), st.floats(0, 6), st.sampled_from(["last", "nan"]), st.integers(1, 9))
def test_rows_read_in_turn_equal_rows_read_at_once(is_random, delay_s, dropout_s, value, block):
    faults = {"current_noise_a": 1, "current_spike_a": 5, "spike_every_s": 4, "current_delay_s": delay_s}
    faults |= {"dropout_s": dropout_s, "dropout_every_s": 7, "dropout_value": value}
    faults |= {"random_dropouts": is_random, "spike_share": 0.3 * is_random}
    measurement = Measurement(Sensors(**faults), 0)
    parts = [{name: x[k : k + block] for name, x in TRUE.items()} for k in range(0, 40, block)]
    in_turn = np.concatenate([measurement.read(part)["current_a"] for part in parts])
    np.testing.assert_array_equal(in_turn, read(**faults)["current_a"][: len(in_turn)])


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"kind": "stuck"}, [1, 1, 1]),
        ({"kind": "stuck", "value": 0}, [0, 0, 0]),
        ({"kind": "gain", "value": -1}, [-2, -3, -4]),
        ({"kind": "offset", "value": 10}, [12, 13, 14]),
        ({"kind": "drift", "value": 10}, [2, 13, 24]),
        ({"kind": np.nan}, [np.nan] * 3),
    ],
)
def test_a_timed_fault_lasts_for_its_time_whether_rows_come_at_once_or_one_by_one(fault, expected):
    faults = [Fault(signal="current", from_s=2, until_s=5, **fault)]
    true = {"time_s": np.arange(7.0), "current_a": np.arange(7.0), "voltage_v": np.full(7, 2.0)}
    whole, stepped = Measurement(Sensors(), faults=faults).read(true), Measurement(Sensors(), faults=faults)
    np.testing.assert_array_equal(whole["current_a"], [0, 1, *expected, 5, 6])
    rows = [stepped.read({name: x[k : k + 1] for name, x in true.items()})["power_w"][0] for k in range(7)]
    np.testing.assert_array_equal(rows, 2 * whole["current_a"])


def test_a_broken_cell_shows_in_the_extremes_and_the_cells_drop_out_with_the_pack():
    true = {name: np.arange(4.0) for name in ("time_s", "current_a", "voltage_v", "cell_1_v", "cell_2_v")}
    sensors = Sensors(dropout_s=1, dropout_every_s=3, voltage_offset_v=5)
    read = Measurement(sensors, faults=[Fault(signal="cell_2", kind="gain", value=9, from_s=2)]).read(true)
    assert (read["cell_voltage_min_v"].tolist(), read["cell_voltage_max_v"].tolist()) == (
        [0, 1, 2, 2],
        [0, 1, 18, 18],
    )
