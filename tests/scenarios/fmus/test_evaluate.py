import math

import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import replay, save_model
from socfmu.logs import InputError, write_log
from socfmu.scenarios import evaluate
from socfmu.scenarios.commands.evaluate import summarise
from socfmu.scenarios.metrics import scored_rows, scores, time_to_converge
from socfmu.scenarios.report.evaluation import Binned
from socfmu.scenarios.stress import CONDITIONS, FAILURES, trials

# The test logs have no rest that is long enough for the condition parked.
TRIALS_A_LOG = 29

SUPPLIER_FLAGS = [
    *("--port=current=I_batt", "--port=voltage=U_batt", "--port=temperature=T_cell", "--port=soc=SOC_pct"),
    *(
        "--port=discharge=negative",
        "--parameter=Q_nom=3",
        "--parameter=N_series=1",
        "--parameter=SOC_init=98",
    ),
]


def test_a_model_our_fmu_and_a_suppliers_side_by_side_under_stress(
    socfmu, trained, elm_fmu, faulty_supplier, cell_logs, unseen_log, tmp_path
):
    save_model(trained("elm"), tmp_path / "model.json")
    write_log(unseen_log.assign(temperature_c=25.0), tmp_path / "logs" / "=new&.csv")
    write_log(cell_logs[0], tmp_path / "logs" / "renamed.csv")
    out, subjects = tmp_path / "out", [tmp_path / "model.json", elm_fmu, faulty_supplier]
    result = socfmu("evaluate", *subjects, tmp_path / "logs", "--stress", "--out", out, *SUPPLIER_FLAGS)
    assert result.code == 0, result.err
    assert "model: in the training data: renamed." in result.err
    metrics = pd.read_csv(out / "metrics.csv")
    assert len(metrics) == 3 * 2 * TRIALS_A_LOG == len([*out.glob("*_*.csv"), *out.glob("*/*.csv*")])
    assert set(metrics["condition"]) == set(CONDITIONS) - {"parked"}
    assert set(metrics["cycle"]) == {"'=new&", "renamed"}
    rows = dict(list(metrics.groupby("estimator")))
    assert rows["elm"]["protocol"].unique().tolist() == ["held-out", "fitted"]
    assert set(rows["supplier"]["protocol"]) == {"external"}
    assert rows["model"]["rmse"].tolist() == rows["elm"]["rmse"].tolist()
    log = unseen_log.assign(temperature_c=25.0)
    error = replay(trained("elm"), log)["soc"] - log["soc"]
    assert rows["elm"]["rmse"].iloc[0] == pytest.approx(math.sqrt((error**2).mean()), abs=1e-9)
    # A counter that knows the start is exact, and with an offset of 0.05 C drifts by 0.05 an hour.
    counter = rows["supplier"][:TRIALS_A_LOG].set_index(["condition", "variant"])["max_error"]
    assert counter["start"].item() < 1e-3
    assert counter["offset"].tolist() == pytest.approx([0.05 / 3] * 2, abs=1e-3)
    assert counter["gain"].tolist() == pytest.approx([0.03 * 0.8] * 2, abs=1e-3)
    report = (out / "report.html").read_text(encoding="utf-8")
    assert all(words in report for words in ("True SOC", "Temperature, ", "Time to converge", "=new&amp;"))


def test_a_log_outside_the_training_ranges_gets_a_warning_and_one_inside_gets_none(elm_fmu, cell_logs):
    inside = cell_logs[1][:900]
    assert not [text for text in evaluate(elm_fmu, inside).warnings if "range" in text]
    (warning,) = evaluate(elm_fmu, inside.assign(temperature_c=-10.0)).warnings
    assert "outside the training range of temperature_c" in warning
    assert "100 % of its rows" in warning
    warning = evaluate(elm_fmu, inside.assign(current_a=1.5 * inside["current_a"])).warnings[-1]
    assert "range of current_a" in warning


def test_a_log_with_no_labels_is_counted_with_the_models_capacity(elm_fmu, unseen_log):
    counted = evaluate(elm_fmu, unseen_log.drop(columns="soc"), initial_soc=0.98).metrics["rmse"]
    assert counted.item() == pytest.approx(evaluate(elm_fmu, unseen_log).metrics["rmse"].item(), abs=1e-3)


def test_no_current_is_held_over_a_pause_in_logging(elm_fmu, unseen_log, tmp_path, caplog):
    row = int(unseen_log["current_a"].diff().idxmax())
    paused = unseen_log.assign(time_s=unseen_log["time_s"] + 9000.0 * (unseen_log.index >= row))
    evaluate(elm_fmu, paused, out=tmp_path)
    (trace,) = map(pd.read_csv, tmp_path.glob("*held-out.csv"))
    assert (trace["current_a"] * trace["time_s"].diff()).sum() == pytest.approx(0.8 * 3.0 * 3600)
    assert "1 gap(s) as a rest" in caplog.text


def test_an_fmu_that_crashes_is_named_and_older_results_stay(
    faulty_supplier, supplier_ports, unseen_log, tmp_path
):
    (tmp_path / "metrics.csv").write_text("older")
    log = unseen_log.assign(temperature_c=41.0)
    with pytest.raises(InputError, match=r"supplier on drive3 \(start\).*crashed.*giving up"):
        evaluate(faulty_supplier, log, ports=supplier_ports, stress=True, out=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ([], "at least one log"),
        (["absent.csv"], "no such file"),
        (["absent.fmu", "log.csv"], "does not exist"),
        (["log.csv", "--parameter=capacty=3"], "Did you mean 'capacity'"),
        (["log.csv", "--port=current=I"], "other makers"),
        (["log.csv", "--capacity=nan"], "capacity"),
        (["log.csv", "--capacity=30"], "does not fit"),
        (["log.csv", "--condition=wak"], "Did you mean 'wake'"),
        (["log.csv", "--condition=parked"], "No log has a row"),
        (["log.csv", "--out=log.csv"], "Cannot write"),
    ],
)
def test_bad_input(socfmu, elm_fmu, unseen_log, tmp_path, monkeypatch, words, cure):
    monkeypatch.chdir(tmp_path)
    write_log(unseen_log, "log.csv")
    result = socfmu("evaluate", elm_fmu, *words)
    assert (result.code, cure in result.err) == (2, True), result.err
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_faults_have_their_stated_sizes_on_a_pack():
    log = pd.DataFrame({"time_s": np.arange(6000.0), "current_a": np.arange(6000.0), "voltage_v": 350.0})
    log["soc"] = 0.5
    logs = {(trial.condition, trial.variant): trial.log for trial in trials(log, 40.0, 96, seed=0)}
    change = {key: (faulty - log).dropna() for key, faulty in logs.items()}
    assert [logs["restart", share]["time_s"].iloc[0] for share in ("30", "60")] == [1800, 3600]
    assert change["offset", "low"]["current_a"].mean() == pytest.approx(-2.0, rel=0.02)
    assert change["offset", "high"].std().tolist() == pytest.approx([0, 0.4, 0.192, 0], rel=0.05)
    assert change["noise", ""].std().tolist() == pytest.approx([0, 2.0, 0.96, 0], rel=0.05)
    spikes = change["spikes", ""].query("current_a != 0")
    assert spikes.index.tolist() == list(range(49, 6000, 50))
    assert (set(spikes["current_a"]), set(spikes["voltage_v"])) == ({-80, 80}, {-48, 48})
    assert logs["dropouts", ""]["current_a"][269:303].tolist() == [269, *[270] * 31, 301, 302]


def test_the_conditions_of_a_car_start_where_they_say_and_have_their_sizes():
    time_s = np.arange(40_000.0)
    is_parked = (time_s // 1000 == 9) | ((time_s // 100 >= 200) & (time_s // 100 < 205))
    ramps = {
        "current_a": (1 + time_s / 1e5) * ~is_parked,
        "voltage_v": 4 - time_s / 1e5,
        "soc": 0.9 - time_s / 5e4,
    }
    log = pd.DataFrame({"time_s": time_s, "temperature_c": 20 + time_s / 1e4, **ramps})
    found = {}
    for trial in trials(log, 10.0, 1, seed=3):
        found.setdefault(trial.condition, []).append(trial.log)
    (parked,), (sparse,), (skewed,), (hit,) = (
        found[name] for name in ("parked", "sparse", "skew", "glitches")
    )
    assert parked["time_s"].iloc[[0, -1]].tolist() == [9999, 13_599]
    assert [len(wake) for wake in found["wake"]] == [3601] * 3
    assert np.digitize(
        [wake.index[0] / 40_000 for wake in found["wake"]], [0.1, 0.39, 0.65, 0.9]
    ).tolist() == [1, 2, 3]
    assert sparse.equals(log[::10])
    assert 0.5 <= 1e5 * (skewed - log)["voltage_v"][100] <= 1
    drawn, opposite = ((one - log).mean() for one in found["sensors"])
    assert 1 <= abs(drawn["temperature_c"]) <= 2
    assert 0.09 <= abs(drawn["current_a"]) <= 0.22
    assert drawn.tolist() == pytest.approx((-opposite).tolist(), rel=0.1)
    is_frozen = hit["temperature_c"].diff() == 0
    lengths = is_frozen.groupby(time_s // 900).sum()[:-1]
    assert 2 <= lengths.min() < 6 < 16 < lengths.max() <= 20
    change = (hit - log)[~is_frozen].abs()
    assert (change[["current_a", "voltage_v"]] > 0).any(axis=1).mean() == pytest.approx(0.015, rel=0.15)
    assert change[["current_a", "voltage_v"]].max().tolist() == pytest.approx([30, 0.5], rel=0.03)
    (alone,) = trials(log, 10.0, 1, 3, ["glitches"])
    assert alone.log.equals(hit)


def test_a_failed_sensor_leaves_the_rows_before_it_and_the_other_signals_alone(unseen_log):
    found = {(one.condition, one.variant): one.log for one in trials(unseen_log, 3.0, 1, 0, FAILURES)}
    for (condition, _), log in found.items():
        column = next(name for name in log if name.startswith(condition.partition("-")[0]))
        sound, others = (
            log["injected_fault"] == 0,
            unseen_log.columns.drop([column, "power_w"], errors="ignore"),
        )
        assert log[others].equals(unseen_log[others])
        assert log[column][sound].equals(unseen_log[column][sound])
        assert sound.mean() == 0 if condition == "current-reversed" else 0.1 < sound.mean() < 0.45
    last = {key: log.iloc[-1] for key, log in found.items()}
    assert last["current-halved", ""].current_a == unseen_log["current_a"].iloc[-1] / 2
    assert last["voltage-shifted", "low"].voltage_v == pytest.approx(0.93 * unseen_log["voltage_v"].iloc[-1])
    assert found["voltage-stuck", ""]["voltage_v"][600:].std() == pytest.approx(0.0005, rel=0.2)


def test_the_figures_of_a_fault_are_those_that_can_be_counted_by_hand():
    time_s = np.arange(1000.0)

    def during(first, stop):
        return (time_s >= first) & (time_s < stop)

    true = {"time_s": time_s, "soc": np.full(1000, 0.5), "injected_fault": 2 * during(200, 400)}
    true["sound_charge_power_limit"] = np.full(1000, 100.0)
    outputs = {"soc": 0.5 + 0.1 * during(200, 250), "soc_std": np.where(during(200, 210), 0.04, 0.01)}
    outputs["fault"] = 8 * during(230, 260) + 2 * during(260, 500) + during(900, 905)
    outputs["charge_power_limit"] = np.where(during(300, 380), 116.0, 114.0)
    found = scores(true, outputs, scored_rows(true), True)
    assert (found["fault_delay_s"], found["diagnosis_delay_s"]) == (30, 60)
    shares = [found[f"{name}_share"] for name in ("misled", "unsafe", "false_alarm")]
    assert shares == pytest.approx([20 / 800, 80 / 800, 5 / 500])
    assert scores(true, outputs, scored_rows(true), True, (0, 280))["settled_max_error"] == pytest.approx(0.1)


def test_convergence_ignores_a_passing_touch():
    time_s = np.arange(2000.0)
    assert time_to_converge(time_s, np.where((time_s < 700) & (abs(time_s - 200) > 100), 0.1, 0.0)) == 700
    assert math.isnan(time_to_converge(time_s, np.full(2000, 0.03)))


def test_scores_skip_unlabelled_rows_and_never_hide_a_nan():
    truth, time_s = np.array([0.5, 0.5, np.nan, 0.5, 0.5]), np.arange(5) * 150.0
    outputs = {"soc": np.array([0.9, 0.5, 0.0, 0.53, 0.51]), "soc_std": np.full(5, 0.01)}
    true = {"time_s": time_s, "soc": truth}
    good = scores(true, outputs, scored_rows(true), False)
    assert [good[key] for key in ("settled_max_error", "coverage", "converge_s")] == pytest.approx(
        [0.03, 0.5, 600]
    )
    bad = scores(true, {"soc": np.full(5, np.nan)}, scored_rows(true), False)
    metrics = pd.DataFrame([good, bad]).assign(
        cycle="c", variant="", estimator="e", protocol="external", condition="start", steps=4
    )
    assert summarise(metrics)[["rmse", "worst_rmse"]].isna().all(axis=None)


def test_errors_are_pooled_by_bin_across_replays():
    binned = Binned(10.0, {}, {})
    binned.add(np.array([-5.0, 21.0]), np.array([1.0, 1.0]))
    binned.add(np.array([29.0, np.nan]), np.array([7.0, 9.0]))
    assert np.array(binned.rmse()).tolist() == [[-5.0, 25.0], [1.0, 5.0]]
