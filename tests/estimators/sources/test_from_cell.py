from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import load_model, protocol_of, replay, train
from socfmu.estimators.sources.cells import cell_source
from socfmu.estimators.sources.data_sheet import read_data_sheet
from socfmu.estimators.sources.learned import learned_cell
from socfmu.estimators.sources.material import gather
from socfmu.estimators.training_logs import Battery
from socfmu.logs import InputError
from socfmu.vehicle import load_cell

SHEET = Path(__file__).parents[3] / "examples" / "data_sheet.csv"
TABLE = pd.read_csv(SHEET)
BATTERY = Battery(capacity_ah=3.0, cells_series=None, cells_parallel=1)


@pytest.fixture(scope="module")
def model():
    return train("fusion", capacity_ah=3.0, cell=SHEET, sample_time_s=5.0)


def test_a_sheet_at_one_temperature_is_accurate_there_and_honest_in_the_cold(model, drive):
    cell, std = load_cell("nmc").scaled(3.0), {}
    for temperature_c, most in ((25.0, 0.015), (-10.0, 0.1)):
        log = drive(0.8, 0.4, cell=cell, temperature_c=temperature_c)
        result = replay(model, log)
        error, std[temperature_c] = (result.soc - log.soc).abs(), result.soc_std.mean()
        assert error.mean() < most and (error < 2 * result.soc_std).mean() > 0.85
        assert protocol_of(model, log) == "held-out"
    assert std[-10.0] > std[25.0] and model.provenance.held_back is None


def test_the_model_shows_the_sheet_that_it_came_from(model):
    cell = learned_cell(model)
    for table, column, tolerance in (
        (cell.ocv, "ocv_v", {"abs": 0.012}),
        (cell.resistance, "resistance_ohm", {"rel": 0.15}),
    ):
        room = table[table.temperature_c == 25]
        assert np.interp(TABLE.soc[:-2], room.soc, room[column]) == pytest.approx(
            TABLE[column][:-2], **tolerance
        )


def test_a_built_in_cell_needs_neither_logs_nor_a_capacity(socfmu, tmp_path):
    words = (
        "--cell",
        "lfp-hysteresis",
        "--cells-series",
        4,
        "--sample-time",
        10,
        "--out",
        tmp_path / "m.json",
    )
    done = socfmu("train", "fusion", *words)
    assert done.code == 0 and "error is not known" in done.out
    model = load_model(tmp_path / "m.json")
    middle = learned_cell(model).ocv.query("temperature_c == 25 and soc == 0.6").iloc[0]
    assert (model.capacity_ah, model.cells_series) == (20, 4)
    assert (middle.ocv_v, middle.hysteresis_v) == pytest.approx((3.296, 0.014), abs=0.005)


def test_logs_take_the_place_of_the_sheet_where_they_go(drive):
    logs = [drive(0.9, 0.5), drive(0.6, 0.3, seed=1)]
    material = gather([logs[0], logs[1].drop(columns="soc")], BATTERY, None, None, None, SHEET, False, 0)
    assert np.abs(material.measured[1].soc - logs[1].soc).max() < 0.015
    rows = pd.concat(material.simulated)
    inside = rows[rows.soc.between(0.31, 0.89)]
    assert 25 not in set(inside.temperature_c) and 0 in set(inside.temperature_c)
    assert rows[rows.temperature_c == 25].soc.min() < 0.1
    with pytest.raises(InputError, match="not of the cell lfp"):
        gather(logs, BATTERY, None, None, None, "lfp", False, 0)


FORMS = {
    "per cent": lambda t: t.assign(soc=100 * t.soc).rename(columns={"soc": "SoC (%)"}),
    "depth of discharge": lambda t: t.assign(soc=100 - 100 * t.soc).rename(columns={"soc": "DOD"}),
    "mV and mΩ": lambda t: t.assign(ocv_v=1e3 * t.ocv_v, resistance_ohm=1e3 * t.resistance_ohm).rename(
        columns={"ocv_v": "OCV [mV]", "resistance_ohm": "DCIR [mΩ]"}
    ),
    "unstated mΩ": lambda t: t.assign(R=1e3 * t.pop("resistance_ohm")).drop(columns="temperature_c"),
    "kelvin, shuffled": lambda t: t.assign(temperature_c=298.15).sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("change", FORMS.values(), ids=FORMS)
def test_a_sheet_in_other_units_gives_the_same_curve(change, tmp_path):
    text = "Cell X, typical values\n" + change(TABLE.copy()).to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "sheet.csv").write_text(text, encoding="utf-8-sig")
    [curve], [expected] = read_data_sheet(tmp_path / "sheet.csv", 3.0), read_data_sheet(SHEET, 3.0)
    assert np.hstack(curve) == pytest.approx(np.hstack(expected))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(soc=1 - t.soc), "falls as SOC rises.*depth of discharge"),
        (lambda t: t.assign(ocv_v=t.ocv_v.mask(t.soc == 0.6, 3.5)), "falls as SOC rises.*SOC 0.6"),
        (lambda t: t.assign(ocv_v=96 * t.ocv_v), "one cell's"),
        (lambda t: t.assign(resistance_ohm=1e3 * t.resistance_ohm), "resistance_mohm"),
        (lambda t: t.assign(ocv_charge_v=t.ocv_v), "several columns"),
        (lambda t: t.drop(columns="ocv_v"), "no data sheet's table"),
        (lambda t: t[:4], "too little"),
        (lambda t: t.assign(time_s=t.index), "is a log"),
    ],
)
def test_a_sheet_of_no_cell_is_refused(change, message, tmp_path):
    change(TABLE).to_csv(tmp_path / "sheet.csv", index=False)
    with pytest.raises(InputError, match=message):
        read_data_sheet(tmp_path / "sheet.csv", 3.0)


def test_a_sheet_needs_a_capacity_and_doubts_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match="--capacity"):
        cell_source(SHEET, None)
    pd.concat([TABLE, TABLE.assign(temperature_c=-10)]).drop(columns="resistance_ohm").to_csv(
        tmp_path / "two.csv"
    )
    one, two = cell_source(SHEET, 3.0), cell_source(tmp_path / "two.csv", 3.0)
    assert (
        two.extra_error_v(-10.0) < one.extra_error_v(-10.0) and two.doubts.resistance > one.doubts.resistance
    )
