"""Files of loggers and of Simulink, in which no reading may be lost or made up."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal
from scipy.io import savemat

from socfmu.logs import InputError, ReadOptions, read_log
from socfmu.logs.series import cell_voltages
from socfmu.vehicle import load_cycle


@pytest.fixture
def mdf(bench_run, tmp_path):
    """Gives the path of an MDF file with these groups, each the names of its channels and their rows."""

    def save(*groups):
        with MDF() as file:
            for names, rows in groups:
                run = bench_run[rows]
                file.append(
                    [
                        Signal(run[n.lower()].to_numpy(), run.t.to_numpy(), name=n.replace("V", "U"))
                        for n in names
                    ]
                )
            return file.save(tmp_path / "log.mf4")

    return save


@pytest.mark.parametrize(
    "rows", [np.r_[:70], np.r_[30:131], np.r_[:20, 50:131]], ids=["stops", "starts", "pauses"]
)
def test_a_silent_channel_is_not_held(mdf, bench_run, check_run, said, rows):
    check_run(read_log(mdf(("I", slice(None)), ("V", bench_run.index.isin(rows)))), rows)
    assert "with no value for voltage_v" in said()


def test_a_current_that_stops_is_reported(mdf, check_run, said):
    check_run(read_log(mdf(("I", slice(70)), ("V", slice(None)))), slice(70))
    assert "'U' lasts 61.0 min longer than 'I'" in said()


def test_channels_go_on_in_another_group(mdf, check_run):
    check_run(read_log(mdf(("IV", slice(60, None)), ("IV", slice(60)))))


def test_packed_numbers_in_hdf5(bench_run, check_run, tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["time"], file["current"] = bench_run.t / 60, (100 * bench_run.i).astype("i2")
        file["voltage"] = np.where(bench_run.index == 9, -1, (1e4 * (bench_run.v - 3)).round()).astype("i2")
        file["time"].attrs["units"] = "minutes since 2024-01-01"
        file["current"].attrs["scale_factor"] = 0.01
        file["voltage"].attrs.update({"scale_factor": 1e-4, "add_offset": 3.0, "_FillValue": -1})
    check_run(read_log(tmp_path / "log.h5"), bench_run.index != 9)


@pytest.mark.parametrize("layout", ["one each", "a scope", "within out", "no time", "two rates", "a mux"])
def test_simulinks_structures(layout, bench_run, check_run, tmp_path):
    def logged(time, *signals):
        fields = [(values, 1, label) for label, values in signals]
        structs = np.array(fields, dtype=[(name, object) for name in ("values", "dimensions", "label")])
        return {"time": time, "signals": structs, "blockName": "model/Scope"}

    t, i, v = bench_run[["t", "i", "v"]].to_numpy().T
    each, fine = {"I_bat": logged(t, ("", i)), "U_bat": logged(t, ("", v))}, np.arange(0, 7801.0, 20)
    variables = {
        "one each": each | {"ocv_table": np.arange(11.0), "soc": np.arange(11.0)},
        "a scope": {"ScopeData": logged(t, ("<Current (A)>", i), ("<Voltage (V)>", v))},
        "within out": {"out": each},
        "no time": {"tout": t, "I_bat": logged([], ("", i)), "U_bat": logged([], ("", v))},
        "two rates": each | {"U_bat": logged(fine, ("", np.interp(fine, t, v)))},
        "a mux": {"simout": logged(t, ("", np.c_[i, v]))},
    }
    savemat(tmp_path / "run.mat", variables[layout])
    columns = {"current": "simout:1", "voltage": "simout:2"} if layout == "a mux" else {}
    check_run(read_log(tmp_path / "run.mat", ReadOptions(columns=columns)))


@pytest.mark.parametrize("layout", ["lines", "list", "document", "columns"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json(layout, encoding, bench_run, check_run, saved):
    rows = [
        {"t": t, "bms": {"current": i, "voltage": v}}
        for t, i, v in bench_run[["t", "i", "v"]].to_numpy().tolist()
    ]
    texts = {
        "lines": "\r\n\r\n".join(map(json.dumps, rows)),
        "list": json.dumps(rows, indent=1),
        "document": json.dumps({"car": "A", "samples": rows}),
        "columns": json.dumps(bench_run[["t", "i", "v"]].to_dict("list"), indent=1),
    }
    check_run(read_log(saved(texts[layout].encode(encoding), "log.txt")))


def test_json_with_a_list_of_cells_and_a_line_that_is_cut_off(bench_run, saved):
    rows = (
        {"t": r.t, "current": r.i, "voltage": 2 * r.v, "cell_voltages": [r.v] * 2}
        for r in bench_run.itertuples()
    )
    text = "\n".join(map(json.dumps, rows))
    np.testing.assert_array_equal(cell_voltages(read_log(saved(text))), bench_run[["v", "v"]])
    with pytest.raises(InputError, match="line 131: this is not a whole JSON object"):
        read_log(saved(text[:-9]))


def test_a_table_below_a_line_of_json(bench_run, check_run, saved):
    check_run(read_log(saved('{"cell": "A"}\n' + bench_run[["t", "i", "v"]].to_csv(index=False))))


@pytest.mark.parametrize(
    "head",
    [
        "记录时间(秒),电流(A),电压(V),温度(℃)",
        "数据采集时间,总电流,总电压,电池温度",
        "上报时间,电池总电流(安),电池总电压(伏),最高单体温度",
        "系统时间,实际电流(A),实际电压(V),辅助温度1",
    ],
)
def test_chinese_names(head, bench_run, check_run, saved):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(bench_run.t, "s")
    rows = "".join(
        f"{date},{i},{v},31,9,60\n" for date, i, v in zip(dates, bench_run.i, bench_run.v, strict=True)
    )
    check_run(log := read_log(saved(f"{head},电机控制器输入电压,驱动电机温度\n{rows}".encode("gbk"))))
    assert log["temperature_c"][0] == 31


def printed(cycle, rows, blocks, gap, pads):
    """Return a cycle as a regulation prints it: page after page of blocks side by side."""
    pairs = [
        f"{t:g},{3.6 * v:.1f}" for t, v in zip(cycle.legs[0].time_s, cycle.legs[0].speed_m_s, strict=True)
    ]
    lines = []
    for page in range(0, len(pairs), rows * blocks):
        lines.append(gap.join(["Time in s,Speed in km/h"] * blocks))
        for row in range(page, min(page + rows, len(pairs))):
            cells = pairs[row : page + rows * blocks : rows]
            lines.append(gap.join(cells + [","] * (blocks - len(cells)) if pads else cells))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(("rows", "blocks"), [(451, 4), (47, 4), (1000, 2)])
@pytest.mark.parametrize(("gap", "pads"), [(",", False), (",", True), (",,", False)])
def test_a_cycle_in_blocks_side_by_side(rows, blocks, gap, pads, saved):
    wltc = load_cycle("wltc")
    text = printed(wltc, rows, blocks, gap, pads)
    for whole in (text, text.rstrip()):
        np.testing.assert_allclose(
            load_cycle(saved(whole)).legs[0].speed_m_s, wltc.legs[0].speed_m_s, atol=1e-9
        )


def test_such_a_cycle_can_still_be_cut_off(saved):
    with pytest.raises(InputError, match="cut off"):
        load_cycle(saved("\n".join(printed(load_cycle("wltc"), 451, 4, ",", False).split("\n")[:300])))
