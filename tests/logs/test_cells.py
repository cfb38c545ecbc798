"""A pack's log keeps each cell's voltage, and the extremes of its cells and probes."""

import numpy as np
import pandas as pd
import pytest

from socfmu.logs import ReadOptions, convert, load_logs, read_log
from socfmu.logs.series import cell_voltages

CELLS = 12


@pytest.fixture
def volts(bench_run):
    return (bench_run[["v"]].to_numpy() + 0.002 * np.arange(CELLS)).round(3)


@pytest.fixture
def pack(bench_run, volts):
    return pd.DataFrame({"Time": bench_run.t, "Pack Current": -bench_run.i, "Pack Voltage": volts.sum(1)})


def with_cells(pack, volts, name="cell_{}_v", first=1):
    return pack.assign(**{name.format(k + first): volts[:, k] for k in range(volts.shape[1])})


@pytest.mark.parametrize(
    ("name", "first", "factor"),
    [
        ("cell_{}_v", 1, 1),
        ("cell_{}_v", 1, 1000),
        ("Cell {} Voltage (mV)", 1, 1000),
        ("BMS_CellVolt{:03}", 0, 1000),
        ("[BMS] Cell Voltage {:02}", 1, 1),
        ("cell_voltage[{}]", 1, 1),
        ("VOLT_{}", 1, 1),
        ("U_{:02}_V", 1, 1),
        ("Vcell{}", 0, 1),
        ("CP{}", 1, 1000),
        ("Cell{}", 1, 1),
        ("单体电压{}", 1, 1000),
    ],
)
def test_cell_voltages_under_the_names_of_real_logs(pack, volts, name, first, factor):
    table = with_cells(pack, volts * factor, name, first)
    log = read_log(table[sorted(table.columns)])  # As text, 10 comes before 2.
    np.testing.assert_allclose(cell_voltages(log), volts)
    np.testing.assert_allclose(log["voltage_v"], volts.sum(1))


def test_cells_that_are_counted_within_modules_and_spare_channels(pack, volts, said):
    for module in (1, 2):
        pack = with_cells(pack, volts[:, 6 * module - 6 : 6 * module], f"Module{module}_Cell{{}}")
        pack[f"Module{module}_Cell7"] = 0.0
    np.testing.assert_array_equal(cell_voltages(read_log(pack)), volts)
    assert "'Module1_Cell7', 'Module2_Cell7', to which no cell is wired" in said()


@pytest.mark.parametrize("name", ["cell_{}_v", "Cell {} [V]"])
def test_channels_that_drop_out_are_data(pack, volts, name):
    volts[20:30, 3], volts[40, 5], volts[:, 7] = 0, 65.535, 0
    np.testing.assert_array_equal(cell_voltages(read_log(with_cells(pack, volts, name))), volts)


def test_a_blank_is_a_dropout(pack, volts, said):
    volts[20, 0], volts[60:, 1] = np.nan, np.nan
    np.testing.assert_array_equal(cell_voltages(read_log(with_cells(pack, volts))), np.nan_to_num(volts))
    assert "2 of the cells' voltages have blanks" in said()


def test_cells_that_take_turns_hold_their_readings(pack, volts):
    holed = volts.copy()
    holed[1::2] = np.nan
    found = cell_voltages(read_log(with_cells(pack, holed)))
    np.testing.assert_array_equal(found, np.repeat(volts[::2], 2, axis=0)[:-1])


def test_fewer_columns_than_cells_keep_their_numbers(pack, volts, said):
    table = with_cells(pack, volts, "Cell {} Voltage").drop(columns=["Cell 3 Voltage", "Cell 12 Voltage"])
    [log] = load_logs([table], 2.0, 0.95, cells_series=CELLS)
    volts[:, 2] = 0
    np.testing.assert_array_equal(cell_voltages(log), volts[:, :-1])
    assert "has the voltages of 10 cells, and the pack has 12" in said()


def test_what_is_no_cell_of_this_pack_is_left_out(pack, volts):
    one_cell = with_cells(pack.assign(**{"Pack Voltage": volts[:, 0]}), volts, "Cell {} Voltage")
    for table in (
        one_cell,
        with_cells(pack, volts * 0 + 25, "Cell{}"),
        with_cells(pack, volts[:, :2], "V{}"),
    ):
        assert not cell_voltages(read_log(table)).size


def test_flags_name_the_cells_or_leave_them_out(pack, volts):
    options = ReadOptions(columns={"cells": "tap1"}, units={"cells": "uV"})
    np.testing.assert_allclose(
        cell_voltages(read_log(with_cells(pack, volts * 1e6, "tap{}"), options)), volts
    )
    assert "cell_1_v" not in read_log(with_cells(pack, volts), ReadOptions(columns={"cells": "none"}))


@pytest.mark.parametrize(
    "names",
    [
        ("cell_voltage_min_v", "cell_voltage_max_v", "temperature_min_c", "temperature_max_c"),
        ("Low Cell Voltage", "Highest Cell Voltage", "Lowest Temperature", "High Temp"),
        ("bcell_minVoltage", "bcell_maxVoltage", "bcell_minTemp", "bcell_maxTemp"),
        ("BMS_CellVoltMin", "BMS_CellVoltMax", "BMS_Tmin", "BMS_Tmax"),
        ("电池单体电压最低值", "电池单体电压最高值", "最低温度值", "最高温度值"),
    ],
)
@pytest.mark.parametrize("factor", [1, 1000])
def test_extremes(pack, volts, names, factor):
    values = (volts.min(1) * factor, volts.max(1) * factor, 21.0, 24.0)
    log = read_log(pack.assign(**dict(zip(names, values, strict=True))))
    np.testing.assert_allclose(log[["cell_voltage_min_v", "cell_voltage_max_v"]], volts[:, [0, -1]])
    assert log[["temperature_min_c", "temperature_max_c"]].mean().tolist() == [21, 24]


def test_limits_are_no_extremes(pack):
    log = read_log(pack.assign(Vmin=2.5, Vmax=4.2, Tmin=0.5, Tmax=60.0, MaxCellVolts="off"))
    assert not log.filter(regex="min|max").size


def test_convert_keeps_the_cells_and_their_true_soc(pack, volts, bench_run, tmp_path):
    table = with_cells(pack, volts * 1000, "Cell{} mV").assign(cell_1_soc=bench_run.soc, cell_2_soc=0.5)
    table.to_csv(tmp_path / "bms.csv", index=False)
    log = convert(tmp_path / "bms.csv", tmp_path / "log.csv")
    assert list(log.columns[-3:]) == ["cell_12_v", "cell_1_soc", "cell_2_soc"]
    assert read_log(tmp_path / "log.csv").equals(log)


def test_one_column_that_lists_all_cells(pack, volts):
    lists = ["1:" + "_".join(map(str, row)) for row in volts]
    np.testing.assert_array_equal(cell_voltages(read_log(pack.assign(单体电池电压列表=lists))), volts)


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("time", ["time_s", "Time (s)"])
def test_a_column_is_added_to_a_large_packs_log_without_a_warning(bench_run, tmp_path, time):
    own = {time: bench_run.t, "current_a": -bench_run.i, "voltage_v": 120 * bench_run.v}
    cells = {f"cell_{k}_v": bench_run.v for k in range(1, 121)}
    pd.DataFrame(own | cells).to_csv(tmp_path / "pack.csv", index=False)
    log = read_log(tmp_path / "pack.csv").assign(extra=0.0)
    assert (log.shape[1], log.attrs["name"]) == (124, "pack.csv")
