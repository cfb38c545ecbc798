import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import replay, save_model, train
from socfmu.logs import InputError, write_log
from socfmu.scenarios.commands.estimate import estimate
from socfmu.vehicle import load_cell

QUICK = {"sample_time_s": 5.0, "hold_back": False}


@pytest.fixture(scope="module")
def lfp(drive):
    return train("fusion", [drive(1.0, 0.01, seed, "lfp") for seed in range(3)], 3.0, **QUICK)


@pytest.fixture(scope="module")
def nmc(drive):
    return train("fusion", [drive(1.0, 0.05, seed) for seed in range(3)], 3.0, **QUICK)


def test_every_output_is_written_under_its_name_and_labels_are_not_read(socfmu, nmc, drive, tmp_path):
    log = drive(0.8, 0.6, 7)
    save_model(nmc, tmp_path / "m.json")
    write_log(log.assign(soc=0.5, voltage_v=12 * log.voltage_v), tmp_path / "a & b.csv")
    words = ("estimate", tmp_path / "m.json", tmp_path / "a & b.csv", "--out")
    assert "--cells-series" in socfmu(*words, tmp_path / "out").err
    assert "also an input" in socfmu(*words, tmp_path, "--cells-series", 12).err
    assert socfmu(*words, tmp_path / "out", "--cells-series", 12).code == 0
    expected = replay(nmc, log.assign(voltage_v=12 * log.voltage_v), outputs="all", cells_series=12)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "a & b.csv"), expected, check_dtype=False)
    assert "a &amp; b.csv" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "is a model file, not a log" in socfmu("estimate", tmp_path / "m.json", tmp_path / "m.json").err
    assert "is a log, not a model file" in socfmu("estimate", *[tmp_path / "a & b.csv"] * 2).err


def test_a_gap_is_a_sleep(trained, unseen_log, tmp_path):
    log = unseen_log.assign(time_s=unseen_log.time_s + 7200 * (unseen_log.index >= 600), current_a=3.0)
    estimate(trained("coulomb"), log, tmp_path, initial_soc=0.9)
    soc = pd.read_csv(tmp_path / "drive3.csv").soc
    assert len(soc) == len(log) and soc[599] - soc[600] == pytest.approx(1 / 3600, rel=0.01)


@pytest.mark.parametrize("is_dated", [True, False])
def test_health_carries_over_in_the_order_of_the_dates(nmc, drive, tmp_path, is_dated):
    aged = load_cell("nmc").scaled(3.0).aged(0.85)
    # There and back, as one steady discharge cannot tell a small capacity from a sensor's offset.
    first = pd.concat([drive(1.0, 0.45, 5, aged), drive(1 - 0.55 / 0.85, 0.75, 4, aged)], ignore_index=True)
    first, second = first.assign(time_s=5.0 * first.index), drive(0.9, 0.8, 6, aged, name="day10.csv")
    first.attrs = {"name": "day9.csv"}
    if is_dated:
        first.attrs, second.attrs = {"name": "z.csv", "start_s": 1e9}, {"name": "a.csv", "start_s": 1.0001e9}
    summary = estimate(nmc, [second, first], tmp_path).summary
    assert list(summary.log) == [first.attrs["name"], second.attrs["name"]]
    later = pd.read_csv(tmp_path / summary.file[1])
    assert later.soh[0] == pytest.approx(summary.soh[0], abs=0.01) and later.soh.max() < 0.92
    assert (later.soc - second.soc)[20:].abs().max() < 0.03


def test_smoothing_settles_a_start_on_the_plateau(lfp, drive, tmp_path):
    log, rmse = drive(0.7, 0.01, 8, "lfp", name="drive"), {}
    log = log[log.soc <= 0.6].reset_index(drop=True)
    for smooth in (False, True):
        estimate(lfp, log, tmp_path, smooth=smooth)
        result = pd.read_csv(tmp_path / "drive.csv")
        rmse[smooth] = np.sqrt(np.mean((result.soc - log.soc) ** 2))
    assert rmse[True] < min(0.015, rmse[False] / 2)
    assert ((result.soc - log.soc).abs() < 2 * result.soc_std).all() and result.soc_std[0] < 0.025


def test_smoothing_carries_nothing_across_a_charge_that_was_not_logged(lfp, drive, tmp_path):
    before, after = drive(0.6, 0.45, 8, "lfp"), drive(1.0, 0.8, 9, "lfp")
    log = pd.concat([before, after.assign(time_s=after.time_s + 40_000)], ignore_index=True)
    result = pd.read_csv(tmp_path / estimate(lfp, log, tmp_path, smooth=True).summary.file[0])
    assert ((result.soc - log.soc).abs() < 2 * result.soc_std)[: len(before)].all()


def test_each_cell_is_followed_if_the_log_has_them_all(nmc, drive, tmp_path):
    cells = {
        f"cell_{k}_v": drive(soc, soc - 0.1).voltage_v for k, soc in enumerate((0.8, 0.72, 0.8), start=1)
    }
    log = drive(0.8, 0.7, name="pack").assign(voltage_v=sum(cells.values()), **cells)
    estimate(nmc, log, tmp_path, cells_series=3)
    last = pd.read_csv(tmp_path / "pack.csv").iloc[-1]
    assert last.weakest_cell == 2 and last["cell_soc[2]"] == pytest.approx(0.62, abs=0.02)


def test_like_names_stay_apart_and_a_broken_file_is_left_out(trained, unseen_log, tmp_path):
    model = trained("coulomb")
    for day in range(12):
        write_log(unseen_log[:300], tmp_path / f"day{day}" / "log.csv")
    (tmp_path / "day0" / "broken.csv").write_text("no log")
    summary = estimate(model, sorted(tmp_path.glob("day*")), tmp_path / "out").summary
    assert summary.file.nunique() == len([*(tmp_path / "out").glob("*.csv")]) == 12
    with pytest.raises(InputError, match="broken"):
        estimate(model, tmp_path / "day0" / "broken.csv", tmp_path / "none")
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize("name", ["fusion", "ekf", "elm"])
def test_inspect_shows_what_a_model_learned(socfmu, trained, tmp_path, name):
    save_model(trained(name), tmp_path / "m.json")
    done = socfmu("inspect", tmp_path / "m.json", "--out", tmp_path / "out")
    assert done.code == 0 and (tmp_path / "out" / "report.html").is_file()
    if name == "elm":
        assert "no model of a cell" in done.out
        return
    ocv, ohm = (
        pd.read_csv(tmp_path / "out" / f"{n}.csv").query("soc == 0.5 and temperature_c == 25")
        for n in ("ocv", "resistance")
    )
    assert ocv.ocv_v.item() == pytest.approx(3.634, abs=0.015)
    assert ohm.resistance_ohm.item() == pytest.approx(0.0151, rel=0.15)
