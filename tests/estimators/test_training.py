import logging

import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import ESTIMATORS, load_model, replay, score, train
from socfmu.logs import InputError, write_log

SMALL = {"nodes": 20}


@pytest.fixture
def folder(cell_logs, tmp_path):
    for log in cell_logs:
        write_log(log, tmp_path / "logs" / log.attrs["name"])
    return tmp_path / "logs"


def test_the_stated_error_is_that_of_a_fit_without_the_held_back_run(cell_logs):
    held = train("elm", cell_logs, 3.0, options=SMALL).provenance.held_back
    assert held.runs == ("drive1.csv",)
    without = train("elm", cell_logs[::2], 3.0, options=SMALL, hold_back=False)
    assert held.rmse == pytest.approx(score(cell_logs[1].soc, replay(without, cell_logs[1]).soc).rmse)


def test_a_copy_of_a_log_is_not_held_back_from_itself(cell_logs):
    assert train("elm", [cell_logs[0], cell_logs[0].copy()], 3.0, options=SMALL).provenance.held_back is None


@pytest.mark.parametrize(
    "change",
    [lambda log: log.round(2), lambda log: log[203:], lambda log: log[::2]],
    ids=["rounded", "cut", "thinned"],
)
def test_changed_copies_stay_on_one_side_of_the_split(cell_logs, change):
    copies = [change(log) for log in cell_logs]
    for copy in copies:
        copy.attrs = {"name": f"copy of {copy.attrs['name']}"}
    held = train("elm", [*cell_logs, *copies], 3.0, options=SMALL).provenance.held_back
    assert held.runs == ("drive0.csv", "copy of drive0.csv")
    assert train("elm", [cell_logs[0], copies[0]], 3.0, options=SMALL).provenance.held_back is None


def test_one_seed_gives_one_file_and_another_seed_another(socfmu, folder, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        words = ("--capacity", 3, "--seed", seed, "--set", "nodes=20", "--set", "history_s=5,50")
        result = socfmu("train", "elm", folder, *words, "--out", tmp_path / name)
        assert result.code == 0 and "RMSE" in result.out
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert load_model(tmp_path / "a").parameters != load_model(tmp_path / "c").parameters
    assert load_model(tmp_path / "a").provenance.options["history_s"] == [5, 50]
    assert str(tmp_path) not in (tmp_path / "a").read_text()


def test_one_log_trains_and_says_that_it_has_no_figure(socfmu, folder, tmp_path):
    result = socfmu("train", "elm", folder / "drive0.csv", "--capacity", 3, "--out", tmp_path / "m.json")
    assert result.code == 0 and "no held-out error" in result.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["eml", "--capacity", 3], "Did you mean 'elm'"),
        (["elm", "--capacity", 3, "--set", "node=5"], "Valid: nodes, activation"),
        (["elm", "--capacity", 3, "--set", "nodes=0"], "nodes"),
        (["elm", "--capacity", 3, "--set", "nodes"], "KEY=VALUE"),
        (["elm", "--capacity", "nan"], "capacity"),
        (["elm", "--capacity", 30], "does not fit the log"),
        (["elm", "--capacity", 3, "--seed", -1], "seed"),
    ],
)
def test_bad_input_is_named_and_the_older_model_stays(socfmu, folder, tmp_path, words, message):
    (tmp_path / "m.json").write_text("older")
    result = socfmu("train", words[0], folder, *words[1:], "--out", tmp_path / "m.json")
    assert result.code == 2 and message in result.err
    assert (tmp_path / "m.json").read_text() == "older"


def test_a_log_is_never_overwritten_by_its_model(socfmu, folder):
    for source in (folder, folder / "drive0.csv"):
        result = socfmu("train", "elm", source, "--capacity", 3, "--out", folder / "drive0.csv")
        assert result.code == 2 and "also an input" in result.err


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_refuses_five_rows_and_an_unknown_option(cell_logs, name):
    with pytest.raises(InputError, match="Too little data"):
        train(name, cell_logs[0].iloc[:5], 3.0)
    with pytest.raises(InputError, match="unknown key"):
        train(name, cell_logs, 3.0, options={"colour": 1})


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_trains_on_uneven_rows_with_no_temperature(cell_logs, name):
    log = cell_logs[0].drop(columns="temperature_c")
    log = log[(log.index % 10 == 9) | (log.index % 7 == 0)]
    model = train(name, log, 3.0)
    result = replay(model, log.assign(temperature_c=-5.0))
    assert score(log.soc, result.soc).rmse < 0.05
    assert not (result.status & 1).any()


def test_gaps_and_missing_labels_are_reported_and_do_no_harm(cell_logs, caplog):
    first, second = cell_logs[0], cell_logs[1].iloc[300:].copy()
    second.loc[500:505, "soc"] = second.loc[700:900, "soc"] = np.nan
    joined = pd.concat([first, second.assign(time_s=second.time_s + 1e5)], ignore_index=True)
    with caplog.at_level(logging.INFO, "socfmu"):
        model = train("elm", joined, 3.0)
    assert "6 were interpolated and 201 are left out" in caplog.text and "1 gap" in caplog.text
    assert score(first.soc, replay(model, first).soc).rmse < 0.002


def test_a_packs_voltage_is_scaled_to_a_cell_with_a_notice(cell_logs, caplog):
    pack = cell_logs[0].assign(voltage_v=cell_logs[0].voltage_v * 96)
    model = train("elm", pack, 3.0)
    assert "pack's voltage" in caplog.text and 90 < model.cells_series < 105
    assert score(pack.soc, replay(model, pack).soc).rmse < 0.002


def test_logs_of_a_cell_and_of_a_pack_do_not_train_together(cell_logs):
    pack = cell_logs[1].assign(voltage_v=96 * cell_logs[1].voltage_v)
    with pytest.raises(InputError, match="not logs of one battery"):
        train("elm", [cell_logs[0], pack], 3.0, options=SMALL)


def test_logs_whose_soc_hardly_moves_are_warned_of(cell_logs, caplog):
    train("elm", cell_logs[0].iloc[:100], 3.0, options=SMALL)  # 7 points of SOC
    assert "Too little data to learn from" in caplog.text
