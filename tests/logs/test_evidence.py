"""Columns, units and signs are settled by the values, whatever the names suggest."""

import logging

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from socfmu.logs import InputError, ReadOptions, read_log


def drive(seed=0, rows=400, cells=1, amps=3.0):
    """Return time, current, voltage and temperature of a battery with two time constants."""
    random = np.random.default_rng(seed)
    current = np.repeat(random.normal(0.4, 0.6, rows // 8), 8) * amps
    rate, time = current / amps, 2.0 * np.arange(rows)
    cell_v = 4 - np.cumsum(rate) / 2000 - 0.08 * rate - lfilter([0.003], [1, -0.9], rate)
    voltage = cells * (cell_v + random.normal(0, 5e-4, rows))
    return time, current.round(4), voltage.round(4), (24 + lfilter([0.1], [1, -0.98], rate**2)).round(2)


T, I, V, C = drive(cells=3, amps=10)  # noqa: E741
STILL = np.random.default_rng(1).normal(0, 0.01, len(T))


def check(log, current=I, voltage=V, time=T):
    np.testing.assert_allclose(log["time_s"] - log["time_s"][0], time - time[0], atol=1e-3)
    np.testing.assert_allclose(log[["current_a", "voltage_v"]].T, [current, voltage], atol=1e-6)


def warnings(caplog):
    return "\n".join(record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING)


@pytest.mark.parametrize(
    ("voltages", "is_doubtful"),
    [
        ({"TxBat(V)": 7.9 + STILL, "RxBt(V)": V}, False),
        ({"Battery 2 (V)": 16 + STILL, "VFAS(V)": V}, False),
        ({"Voltage": 13.8 + STILL, "Sense volt": V}, True),
        ({"Voltage (Raw)": V / 3, "Voltage(Digital)": V * 80, "Voltage (Calibrated)": V}, False),
        ({"voltage": V / 3, "voltage_cal": V}, False),
        ({"Volt across sensor": I / 1000, "Terminal volt reading": V}, False),
        ({"Battery volt A": V, "Line volt": V * 1.3}, True),
    ],
)
def test_the_voltage_is_the_one_that_answers(voltages, is_doubtful, caplog):
    check(read_log(pd.DataFrame({"t": T, "Current (A)": I, **voltages})))
    assert all(repr(name) in warnings(caplog) for name in voltages) == is_doubtful


def test_with_no_steps_nothing_tells_and_both_are_named(caplog):
    read_log(
        pd.DataFrame({"t": T, "I": 2.0, "Bat (V)": 12 - T / 900, "Bat B (V)": 9 - T / 900, "X (V)": 11.0})
    )
    assert "'Bat (V)', not from 'Bat B (V)'" in warnings(caplog)


@pytest.mark.parametrize(
    "currents",
    [
        {"SupplyAmps": I / 2, "SetAmps": 5, "SlowAmps": lfilter([0.1], [1, -0.9], I), "FastAmps": I},
        {"Current (Raw)": 2.5 + I / 40, "Current (Calibrated)": I},
        {"Current": STILL, "Shunt current (A)": I},
        {"Timestamps": T, "Lamps": 1, "实际电流(A)": I},
    ],
)
def test_the_current_is_the_one_that_the_voltage_answers(currents):
    check(read_log(pd.DataFrame({"t": T, "U": V, **currents})))


@pytest.mark.parametrize(
    ("probes", "is_doubtful"),
    [
        ({"Temp 1": 18 + np.sin(T / 30) / 2, "Temp 2": C}, False),
        ({"Temperature": 15 + STILL, "Temp probe": C}, True),
        ({"Cell_Temp[C]": -7 + np.sin(T / 30), "HVBatt_temp_tb1__C": C}, False),
        ({"Battery Temperature": C, "Temperature Head Co-Driver": 2 * C}, False),
        ({"Logger Temperature": 2 * C, "Probe temp": C}, False),
        ({"Temp 1": C, "Temp 2": C + 15}, True),
        ({"Pack temp 1": C, "Pack temp 2": C + 4}, False),
        ({"BMS_Tmax": C + 1, "BMS_Tmin": C - 1, "Ambient": 5}, False),
    ],
)
def test_the_temperature_is_the_one_that_the_load_warms(probes, is_doubtful, caplog):
    log = read_log(pd.DataFrame({"t": T, "HVBatt_curr": I, "U": V, **probes}))
    np.testing.assert_allclose(log["temperature_c"], C)
    assert all(repr(name) in warnings(caplog) for name in probes) == is_doubtful


def test_a_column_of_units_names_the_probe_and_may_not_change(saved):
    def rows(units):
        lines = (
            f"{t},{i * 1000},{unit},{v},0.1,V,{c},C\n"
            for t, i, v, c, unit in zip(T, I, V, C, units, strict=True)
        )
        return saved("Time,Current,Units,Voltage,Aux #1, Units,Aux #2, Units\n" + "".join(lines))

    check(log := read_log(rows(["mA"] * len(T))))
    np.testing.assert_allclose(log["temperature_c"], C)
    with pytest.raises(InputError, match="unknown unit 'A or mA'"):
        read_log(rows(["mA", "A"] * (len(T) // 2)))


@pytest.mark.parametrize("names", [("time_s", "current_a", "voltage_v"), ("gps.time_s", "I", "U")])
def test_milliseconds_since_1970_under_the_name_of_seconds(names, saved, caplog):
    table = pd.DataFrame(dict(zip(names, (1.7e12 + 1000 * T, I, V), strict=True)))
    check(log := read_log(saved(table.to_csv(index=False))))
    assert log.attrs["start_s"] == 1.7e9
    assert "ms since 1970" in warnings(caplog)
    assert np.ptp(read_log(table, ReadOptions(units={"time": "s"}))["time_s"]) == 1000 * T[-1]


@pytest.mark.parametrize(
    "names",
    [
        ("Time[s]_RawFacilities", "HVBatt_Curr_Hioki_I1__A", "HVBatt_Volt_Hioki_U1__V"),
        ("scan_start_time_s", "Monitor [512] Current", "Monitor [512] Voltage"),
        ("DAQ_Time[s]", "Current #1", "Voltage(1)"),
    ],
)
def test_names_with_a_source_or_a_number_in_them(names):
    check(read_log(pd.DataFrame(dict(zip(names, (T, I, V), strict=True)))))


@pytest.mark.parametrize("clock", [{}, {"Test Time (s)": T}])
def test_a_start_that_may_be_two_days_is_not_given(clock):
    dates = (pd.Timestamp("2024-02-01 13:00") + pd.to_timedelta(T, "s")).strftime("%m/%d/%Y %I:%M:%S %p")
    table = pd.DataFrame({**clock, "Date": dates, "I": I, "U": V})
    assert "start_s" not in read_log(table).attrs
    assert read_log(table, ReadOptions(day_first=False)).attrs["start_s"] == 1_706_792_400


def test_a_phones_microvolts_and_microamps():
    check(read_log(pd.DataFrame({"t": T, "current_now": I * 1e6, "voltage_now": V * 1e6})))


def test_thousands_of_ah_cast_doubt_on_the_unit_of_time(caplog):
    read_log(pd.DataFrame({"Time": 1000 * T, "Amps": 20.0, "Volts": 400 - T / 20}))
    assert "If it is in ms" in warnings(caplog)


def test_another_clock_shows_the_unit_of_one_that_has_none():
    check(read_log(pd.DataFrame({"Test Time": T / 60, "Step Time (s)": T % 200, "I": I, "U": V})))


def test_the_start_comes_from_the_dates_beside_a_test_time():
    dates = (pd.Timestamp("2024-01-01") + pd.to_timedelta(T, "s")).astype(str)
    log = read_log(pd.DataFrame({"Test Time (s)": T + 50, "Date": dates, "I": I, "U": V}))
    assert log.attrs["start_s"] == read_log(log).attrs["start_s"] == 1_704_067_200


@pytest.mark.parametrize(("unit_s", "unit_ah"), [(1, 3600), (3600, 1), (60, 1), (60, 1000)])
def test_a_charge_with_no_unit(unit_s, unit_ah):
    charge = np.cumsum(I) * 2 / 3600 * unit_ah
    check(read_log(pd.DataFrame({"time": T / unit_s, "current": I, "voltage": V, "charge": charge})))


def cycles(count, rest_rows, charge_a=1.5):
    """Return time, current and voltage of a cell that is cycled, with a row every three minutes."""
    taper = -charge_a * 0.6 ** np.arange(1, 7)
    cycle = np.r_[np.full(30, -charge_a), taper, np.zeros(rest_rows)]
    current = np.tile(np.r_[cycle, np.full(15, -cycle.sum() / 15), np.zeros(rest_rows)], count)
    return (
        180.0 * np.arange(len(current)),
        current,
        (3.1 - np.cumsum(current) / charge_a / 32 - 0.03 * current),
    )


def test_a_counter_of_one_way_shows_both_units_of_a_current_with_no_sign():
    time, current, voltage = cycles(30, 0, charge_a=0.02)
    counted = np.cumsum(np.maximum(current, 0)) / 20
    table = {"TestTime": time / 60, "Current": 1000 * abs(current), "Volts": voltage, "Amp-hr": counted}
    check(read_log(pd.DataFrame(table)), current, voltage, time)


def test_a_discharge_within_seconds_casts_doubt_on_the_unit(caplog):
    read_log(pd.DataFrame({"TestTime": np.arange(60), "Amps": 1.0, "Volts": np.linspace(4.1, 3, 60)}))
    assert "If it is in min or h" in warnings(caplog)


@pytest.mark.parametrize(("cells", "amps"), [(1, 0.35), (1, 0.15), (4, 0.8), (4, 5)])
def test_milliamps_with_no_unit(cells, amps, caplog):
    _, current, voltage, _ = drive(cells=cells, amps=amps)
    voltage = 4 * cells + (voltage - 4 * cells) * min(amps / 3, 1)
    check(read_log(pd.DataFrame({"t": T, "current": current * 1000, "voltage": voltage})), current, voltage)
    assert "taken as mA" in warnings(caplog)


@pytest.mark.parametrize(("cells", "amps"), [(1, 100), (96, 300), (4, 150)])
def test_large_batteries_keep_their_amps(cells, amps):
    _, current, voltage, _ = drive(cells=cells, amps=amps)
    check(read_log(pd.DataFrame({"t": T, "current": current, "voltage": voltage})), current, voltage)


@pytest.mark.parametrize("garbled_v", [None, 0.0, 1e6])
def test_garbled_rows_go_before_they_set_a_unit(garbled_v, caplog):
    table = pd.DataFrame({"t": T, "current": I, "voltage": V, "soc": 0.9 - np.cumsum(I) / 1e4})
    table.loc[[0, 90, 91], ["current", "voltage", "soc"]] = [131072, garbled_v or 0, 255]
    if garbled_v is None:
        table["voltage"] = V
    kept = np.delete(np.arange(len(T)), [0, 90, 91])
    check(log := read_log(table), I[kept], V[kept], T[kept])
    assert log["soc"].min() > 0.5
    assert "dropped 3 rows" in warnings(caplog)


def test_a_rare_large_pulse_is_no_garbled_row():
    current = np.where(T // 4 == 50, 80.0, 0.002 + STILL / 100)
    assert len(read_log(pd.DataFrame({"t": T, "I (A)": current, "U": 4 - current / 100}))) == len(T)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lag", [-3, -2, 1, 2, 5])
@pytest.mark.parametrize("width", [2, 8, 40])
def test_a_current_that_is_logged_late(sign, lag, width):
    current = 12.0 * (np.arange(2400) % (3 * width + 7) < width)
    voltage = 4.1 - 0.03 * np.roll(current, lag)
    table = pd.DataFrame({"t": np.arange(2400) / 8, "I": sign * current, "U": voltage})
    if lag <= 3 or width > lag:
        np.testing.assert_array_equal(read_log(table)["current_a"], current)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("noise_a", [0, 1])
def test_a_smooth_current_at_a_high_rate(sign, noise_a):
    time = np.arange(2000) / 100
    current = 50 * np.exp(-(((time - 6) / 2) ** 2)) - 14 * np.exp(-((time - 15) ** 2))
    voltage, current = (
        (47 - 0.12 * current).round(1),
        current + np.random.default_rng(0).normal(0, noise_a, 2000),
    )
    np.testing.assert_array_equal(
        read_log(pd.DataFrame({"t": time, "I": sign * current, "U": voltage}))["current_a"], current
    )


@pytest.mark.parametrize("count", [1, 3, 60])
@pytest.mark.parametrize("rest_rows", [0, 4])
def test_the_voltage_gives_an_unsigned_current_its_sign(count, rest_rows, caplog):
    time, current, voltage = cycles(count, rest_rows)
    check(read_log(pd.DataFrame({"t": time, "I": abs(current), "U": voltage})), current, voltage, time)
    assert "took its sign from the voltage" in warnings(caplog)


def test_a_drive_with_no_braking_keeps_its_one_sign():
    for seed in range(20):
        current = np.maximum(drive(seed)[1], 0)
        voltage = 4 - np.cumsum(current) / 6000 - 0.03 * current - lfilter([0.004], [1, -0.9], current)
        check(read_log(pd.DataFrame({"t": T, "I": current, "U": voltage})), current, voltage)


def test_not_charging_is_no_charge():
    check(read_log(pd.DataFrame({"t": T, "I": I, "U": V, "Status": "Not charging"})))


def spoilt(seed):
    """Return a clean log, and a table of it with decoys, other units and garbled rows."""
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    cells = one_of(1, 4, 13, 96)
    time, current, voltage, warmth = drive(seed, cells=cells, amps=one_of(1.5, 10, 40))
    noise = random.normal(0, 0.01, len(time))
    real = [
        one_of(
            ("Time", time),
            ("Time (min)", time / 60),
            ("time_ms", time * 1e3),
            ("time_s", 1.7e12 + time * 1e3),
        ),
        one_of(
            ("Current", -current), ("I (mA)", current * 1e3), ("current", current * 1e3), ("AvgAmps", current)
        ),
        one_of(("Voltage", voltage), ("U (mV)", voltage * 1e3), ("Main (V)", voltage), ("bus_volt", voltage)),
        one_of(
            ("Temperature", warmth), ("Temp 2 (K)", warmth + 273.15), ("Probe temp (°F)", warmth * 1.8 + 32)
        ),
    ]
    decoys = [
        *((name, 12.4 + noise) for name in ("Battery voltage", "TxBat(V)", "Supply (V)", "Volt 2")),
        ("Voltage (Raw)", voltage / 11),
        ("Current (Raw)", 2.5 + current / 50),
        ("Current limit (A)", 100 + noise),
        ("Current 2", 0.3 + noise[::-1]),
        ("Load current", np.roll(current, 150)),
        ("Temp 1", 17 + np.sin(time / 20) / 2),
        ("Temp", 38 + noise),
        ("Logger Temperature", 45 + time / 200),
        ("charge", np.cumsum(current) * one_of(2, 2 / 3600, 2 / 3.6)),
        ("Step time (s)", time % 100),
    ]
    columns = real + [decoys[at] for at in random.permutation(len(decoys))[: random.integers(6)]]
    table = pd.DataFrame(dict(columns[at] for at in random.permutation(len(columns))))
    garbled = random.permutation(len(time))[: one_of(0, 0, 1, 4)]
    table.loc[garbled, table.columns != real[0][0]] = one_of(0.0, 65535e3, -1e7)
    clean = pd.DataFrame(
        {"time_s": time, "current_a": current, "voltage_v": voltage, "temperature_c": warmth}
    )
    return clean.drop(index=garbled), table


def test_decoys_units_and_garbled_rows_never_give_another_result_in_silence(caplog, seeds=150):
    right = 0
    for seed in range(seeds):
        clean, table = spoilt(seed)
        caplog.clear()
        try:
            log = read_log(table).reindex(columns=clean.columns)
        except InputError:
            continue
        assert len(log) == len(clean), seed
        log["time_s"] += clean["time_s"].iloc[0] - log["time_s"].iloc[0]
        wrong = clean.columns[~np.isclose(log, clean, atol=1e-3).all(axis=0)]
        for word in (name.partition("_")[0] for name in wrong):
            assert f"--column {word}=" in warnings(caplog) or f"--unit {word}=" in warnings(caplog), (
                seed,
                list(table),
            )
        right += wrong.empty
    assert right > 0.9 * seeds
