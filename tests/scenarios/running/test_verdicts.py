"""`run`, `evaluate` and `sweep` judge alike, and pass nothing that proves nothing."""

import zipfile

import pandas as pd
import pytest

from socfmu.estimators import Estimate, Estimator, Model, save_model, train
from socfmu.fmu_src import export
from socfmu.logs import write_log
from socfmu.scenarios import evaluate, run, sweep
from socfmu.scenarios.spec.requirements import Expect
from socfmu.scenarios.verdicts.checks import check
from socfmu.vehicle import simulate

FIGURES = ["rmse", "max_error", "mae", "r2", "settled_max_error", "outside_range_share"]


@pytest.fixture(scope="module")
def saw_us06(tmp_path_factory):
    """The model file and the FMU of an `elm` that was trained on the car's US06."""
    folder = tmp_path_factory.mktemp("seen")
    model = train("elm", simulate("us06").log, 20, cells_series=96, cells_parallel=2, hold_back=False)
    save_model(model, folder / "model.json")
    return folder / "model.json", export(model, folder / "built.fmu")


def by_case(metrics):
    return metrics.set_index(["cycle", "estimator"]).sort_index()


def test_the_three_commands_give_one_protocol_and_the_same_figures(here, saw_us06, trained):
    save_model(trained("ekf"), "cell.json")
    model, fmu = saw_us06
    scenario = {"cycles": ["us06", "hwfet"], "estimators": [model, "cell.json"], "fmus": fmu}
    ran = run(scenario, None, initial_soc=0.9999)
    sweep(scenario | {"sweep": {"initial_soc": [0.9999]}}, workers=1)
    for name, trip in ran.trips.items():
        write_log(trip.log, f"logs/{name}.csv")
    expected = by_case(ran.metrics)
    assert expected["protocol"].tolist() == ["held-out"] * 3 + ["fitted", "held-out", "fitted"]
    for metrics in (pd.read_csv("results/metrics.csv"), evaluate([model, "cell.json", fmu], "logs").metrics):
        assert by_case(metrics)["protocol"].equals(expected["protocol"])
        assert by_case(metrics)[FIGURES].to_numpy() == pytest.approx(expected[FIGURES].to_numpy(), rel=1e-6)


def test_evaluate_knows_a_rounded_excerpt_of_a_training_log(saw_us06):
    excerpt = simulate("us06").log[100:500].round({"current_a": 1, "voltage_v": 1})
    assert evaluate(saw_us06[0], excerpt).metrics["protocol"].item() == "fitted"


@pytest.mark.parametrize("initial_soc", [0.4, 0.7])
def test_evaluate_finds_the_pack_of_a_log_and_takes_a_stated_one_as_it_is(trained, initial_soc, caplog):
    log = simulate("us06", initial_soc=initial_soc).log
    found = evaluate(trained("ekf"), log).metrics["rmse"].item()
    assert "cells_series = 96 and 40 Ah" in caplog.text
    stated = {"cells_parallel": 2, "capacity_ah": 20}
    assert found == pytest.approx(
        evaluate(trained("ekf"), log, cells_series=96, **stated).metrics["rmse"].item()
    )
    assert found < 0.01 < evaluate(trained("ekf"), log, cells_series=90, **stated).metrics["rmse"].item()


def test_evaluate_runs_an_estimator_of_the_users_own(unseen_log):
    class Half(Estimator):
        def start(self, sample, initial_soc):
            return None, Estimate(0.5)

        def step(self, state, sample):
            return None, Estimate(0.5)

    row = evaluate(Model(Half(), 3.0), unseen_log).metrics.iloc[0]
    assert (row.protocol, row.max_error) == ("unknown", pytest.approx(0.48, abs=0.01))


def test_a_crash_in_an_fmu_of_ours_is_a_message_and_the_other_results_are_kept(
    here, socfmu, saw_us06, supplier
):
    model, fmu = saw_us06
    # The FMU that crashes above 40 °C, with the record of a model of ours and our names for its ports.
    names = {"I_batt": "current", "U_batt": "voltage", "T_cell": "temperature", "SOC_pct": "soc"}
    with zipfile.ZipFile(supplier) as source, zipfile.ZipFile("ours.fmu", "w") as ours:
        for name in source.namelist():
            content = source.read(name)
            for old, new in names.items() if name.endswith(".xml") else ():
                content = content.replace(old.encode(), new.encode())
            ours.writestr(name, content)
        ours.writestr(
            "documentation/provenance.json", zipfile.ZipFile(fmu).read("documentation/provenance.json")
        )
    write_log(simulate("us06", ambient_c=45).log, "hot.csv")
    for words in (
        ["evaluate", "ours.fmu", model, "hot.csv"],
        ["run", "--cycle", "us06", "--set", "ambient_c=45", "--fmu", "ours.fmu", "--estimator", model],
    ):
        done = socfmu(*words, "--out", words[0])
        assert (done.code, done.err.count("ours.fmu crashed")) == (2, 1), done.err
        assert pd.read_csv(f"{words[0]}/metrics.csv")["estimator"].tolist() == ["model"]
        assert "ours.fmu crashed" in (here / words[0] / "report.html").read_text(encoding="utf-8")
    assert not list(here.rglob(".partial*"))


@pytest.mark.parametrize("cause", ["model exchange only", "no binary for this machine"])
def test_an_fmu_that_cannot_run_here_is_a_message_and_the_other_results_are_kept(
    here, socfmu, saw_us06, cause
):
    with zipfile.ZipFile(saw_us06[1]) as source, zipfile.ZipFile("other.fmu", "w") as other:
        text = source.read("modelDescription.xml")
        other.writestr(
            "modelDescription.xml",
            text.replace(b"CoSimulation", b"ModelExchange") if "exchange" in cause else text,
        )
    write_log(simulate("us06").log, "us06.csv")
    for words, more in (
        (["evaluate", "other.fmu", "us06.csv"], [saw_us06[1]]),
        (["run", "--cycle", "us06", "--fmu", "other.fmu"], ["--fmu", saw_us06[1]]),
    ):
        alone = socfmu(*words, "--out", words[0])
        assert (alone.code, alone.err.count(cause), (here / words[0]).exists()) == (2, 1, False)
        done = socfmu(*words, *more, "--out", words[0])
        assert (done.code, done.err.count(cause)) == (2, 1), done.err
        assert pd.read_csv(f"{words[0]}/metrics.csv")["estimator"].tolist() == ["built"]
        assert cause in (here / words[0] / "report.html").read_text(encoding="utf-8")


def test_a_dead_pack_and_a_weak_motor_pass_no_limit_and_are_counted_apart(here, socfmu, trained):
    save_model(trained("coulomb"), "counter.json")
    text = 'cycles = "us06"\nestimators = "counter.json"\n[expect]\nrmse = 0.5\nconsumption_kwh_100km = 30\n'
    text += '[sweep]\ninitial_soc = [0, 0.02, 0.8]\n"vehicle.motor.max_power_w" = [7500, 200e3]\n'
    (here / "s.toml").write_text(
        text + "[vehicle.motor]\nmax_torque_nm = 500\nmax_power_w = 200e3", encoding="utf-8"
    )
    assert socfmu("run", "s.toml").code == 0
    for setting, words in (("initial_soc=0", "no step"), ("vehicle.motor.max_power_w=7500", "fell behind")):
        done = socfmu("run", "s.toml", "--set", setting)
        assert (done.code, words in done.out.partition("FAILED")[2]) == (1, True)

    done = socfmu("sweep", "s.toml", "--out", "swept", "--workers", 1)
    metrics, result = pd.read_csv("swept/metrics.csv"), sweep("s.toml", "swept")
    assert (done.code, result.missed) == (1, 5)
    assert metrics["rmse"].isna().tolist() == [True] * 2 + [False] * 4
    (summary,) = result.summary.itertuples()
    assert summary.mean_rmse == pytest.approx(metrics["rmse"][4:].mean())
    assert summary.worst_rmse == pytest.approx(metrics["rmse"].max())
    assert (summary.runs, summary.failed, summary.ended_early) == (6, 0, 4)
    assert summary.fell_behind == (metrics["time_behind_s"] > 0).sum() >= 2
    assert summary.outside_range == (metrics["outside_range_share"] > 0.01).sum() >= 1
    assert f"{100 * summary.mean_rmse:.4f}" in done.out
    for shown in (done.err, (here / "swept" / "report.html").read_text(encoding="utf-8")):
        assert all(words in shown for words in ("4 of 6 runs ended early", "fell behind", "training range"))


def test_a_sweep_of_nothing_but_fitted_runs_meets_no_limit(here, saw_us06):
    scenario = {"cycles": "us06", "estimators": saw_us06[0], "expect": {"rmse": 1}, "sweep": {"seed": [1]}}
    result = sweep(scenario, workers=1)
    assert (result.missed, "no row to check" in result.misses[0]) == (1, True)


WHOLE = {
    "protocol": "held-out",
    "steps": 9,
    "end_reason": "completed",
    "kept_to_trace": True,
    "time_behind_s": 0,
}
WHOLE |= {
    "consumption_kwh_100km": 15,
    "range_km": 80,
    "distance_km": 20,
    "coverage": 0.9,
    "settled_max_error": 0.02,
}
WHOLE |= {"discharge_power_ratio": 0.9, "charge_power_ratio": 0.9, "max_power_ratio": 1.0}


def missed(expect, row):
    return [miss for one in expect.requirements() if (miss := check(one, "case", row).miss)]


EMPTY = {"end_reason": "empty", "kept_to_trace": False, "distance_km": 79}


@pytest.mark.parametrize(
    ("limit", "change", "words"),
    [
        ({"consumption_kwh_100km": 15}, {"consumption_kwh_100km": 15.1}, "0.1 above"),
        ({"consumption_kwh_100km": 15}, {"time_behind_s": 1}, "fell behind"),
        ({"consumption_kwh_100km": 15}, EMPTY, "ended early"),
        ({"consumption_kwh_100km": 15}, {"end_reason": "min_voltage"}, "ended early"),
        ({"min_range_km": 80}, {"range_km": 79}, "1 below"),
        ({"min_range_km": 80}, {"time_behind_s": 1}, "fell behind"),
        ({"min_range_km": 80}, EMPTY, "distance_km is 79"),
        ({"min_range_km": 79}, EMPTY | {"time_behind_s": 61}, "fell behind"),
        ({"end_reason": "completed"}, EMPTY, "end_reason is empty"),
        ({"kept_to_trace": True}, EMPTY, "kept_to_trace is false"),
        ({"settled_max_error": 0.02}, {"settled_max_error": 0.021}, "above"),
        ({"min_coverage": 0.9}, {"coverage": 0.89}, "below"),
        ({"min_coverage": 0.9}, {"coverage": None}, "not a number, where at least"),
        ({"min_power_ratio": 0.9}, {"charge_power_ratio": 0.8}, "charge_power_ratio is 0.8"),
        ({"max_power_ratio": 1.0}, {"max_power_ratio": 1.1}, "above"),
        ({"settled_max_error": 1}, {"fmu_ended_s": 5.0}, "ended its run at 5 s"),
        ({"min_coverage": 0}, {"steps": 0}, "no step"),
    ],
)
def test_each_limit_is_met_at_its_value_and_missed_beyond_it(limit, change, words):
    assert missed(Expect(**limit), WHOLE) == []
    (miss,) = missed(Expect(**limit), WHOLE | change)
    assert words in miss


def test_a_pack_that_is_driven_empty_may_meet_its_range_and_the_cars_limits_need_no_estimator(here):
    expect = Expect(min_range_km=79, end_reason="empty", kept_to_trace=False)
    assert missed(expect, WHOLE | EMPTY | {"time_behind_s": 60, "range_km": 1}) == []
    alone = run(
        {"cycles": "hop.csv", "estimators": [], "expect": {"min_range_km": 10, "kept_to_trace": True}}, None
    )
    assert (alone.passed, alone.checked) == (True, ("range_km at least 10, kept_to_trace true",))
