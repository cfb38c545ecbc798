"""Requirements, timed faults and measured logs give one verdict, which CI can read."""

import hashlib
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xmlschema
from junitparser import JUnitXml

from socfmu.estimators import save_model, train
from socfmu.logs import InputError, write_log
from socfmu.scenarios import evaluate, run, sweep
from socfmu.scenarios.commands.compare import compare
from socfmu.vehicle import simulate

EXAMPLES = Path(__file__).parents[3] / "examples"
SCHEMA = Path(__file__).parent / "files" / "junit.xsd"
NAMES = {"current": "I_batt", "voltage": "U_batt", "temperature": "T_cell", "soc": "SOC_pct"}
STUCK = {"signal": "current", "kind": "stuck", "from_s": 120}
GAIN = {"signal": "current", "kind": "gain", "value": 2, "from_s": 300}


@pytest.fixture
def gauge(here, supplier):
    """A scenario of the supplier's counter, which is told the true start, on US06."""
    fmu = {"path": supplier, "names": NAMES | {"fault": "Err_flags"}, "discharge_positive": False}
    return {"cycles": "us06", "initial_soc": 0.9, "fmus": [fmu | {"parameters": {"SOC_init": 90}}]}


@pytest.fixture
def counter(here, trained):
    """The same with our own counter, which needs no child process."""
    save_model(trained("coulomb"), "counter.json")
    return {"cycles": "us06", "initial_soc": 0.9, "estimators": "counter.json", "tell_initial_soc": True}


def junit(path):
    xmlschema.validate(path, SCHEMA)
    (suite,) = JUnitXml.fromfile(str(path))
    stated = (suite.tests, suite.failures, suite.errors)
    suite.update_statistics()
    assert stated == (suite.tests, suite.failures, suite.errors)
    return suite


def test_a_limit_binds_a_model_file_on_the_cycle_that_it_was_trained_on(here):
    model = train("coulomb", simulate("us06").log, 20, cells_series=96, cells_parallel=2, hold_back=False)
    save_model(model, "seen.json")
    scenario = {"cycles": ["us06", "hop.csv"], "estimators": "seen.json", "tell_initial_soc": True}
    results = run(scenario | {"sensors": {"current_gain": 1.5}, "expect": {"rmse": 0.01}}, None)
    assert results.metrics["protocol"][0] == "fitted"
    assert [text.partition(" is")[0] for text in results.failures] == ["us06, seen: rmse"]


def test_pytest_fails_a_scenario_whose_sweep_misses_a_limit(here, trained):
    save_model(trained("coulomb"), "counter.json")
    text = 'cycles = "hop.csv"\nestimators = "counter.json"\ntell_initial_soc = true\n'
    text += '[expect]\nrmse = 0.005\n[sweep]\n"sensors.current_offset_a" = [0, 100]'
    (here / "s.toml").write_text(text, encoding="utf-8")
    words = [sys.executable, "-m", "pytest", "-q", "-p", "no:hypothesispytest", "--assert=plain"]
    printed = subprocess.run(words, capture_output=True, text=True, check=False).stdout
    assert "1 failed" in printed
    assert "1 runs missed a limit" in printed


def test_windows_signals_and_cycles_pick_the_rows_that_they_name(counter):
    require = [
        {"id": "early", "figure": "max_error", "at_most": 0.001, "until_s": 299},
        {"id": "late", "figure": "max_error", "at_most": 0.001, "from_s": 500, "cycles": "US06"},
        {"id": "cool", "signal": "temperature_c", "at_least": 20, "at_most": 25.5, "from_s": 10},
        {"id": "read", "signal": "measured_current_a", "at_least": -1000},
    ]
    results = run(counter | {"faults": [GAIN], "require": require, "expect": {"rmse": 1}}, None)
    trace, table = results.cases[0].trace, results.requirements.set_index("id")
    assert table["passed"].to_dict() == {
        "early": True,
        "late": False,
        "cool": False,
        "read": True,
        "rmse": True,
    }
    assert table["worst"]["late"] == trace["error"][500:].abs().max() > 0.01
    assert table["margin"]["cool"] == pytest.approx(25.5 - trace["temperature_c"].max())
    assert table["worst"]["read"] == trace["measured_current_a"].min()
    assert len(results.failures) == 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"require": {"id": "A", "figure": "rsme", "at_most": 1}}, "A: there is no figure 'rsme'"),
        (
            {"require": {"id": "A", "signal": "temp", "at_most": 1}},
            "A: the trace of us06 has no signal 'temp'",
        ),
        (
            {"require": {"id": "A", "figure": "rmse", "at_most": 1, "cycles": ["nedc"]}},
            "no cycle or log 'nedc'",
        ),
        ({"require": {"id": "A", "figure": "rmse", "at_most": 1, "from_s": 601}}, "us06 ends at 600 s"),
        ({"require": {"id": "A", "figure": "rmse", "at_most": 1, "from_s": 9, "until_s": 9}}, "A: until_s"),
        ({"require": {"id": "A", "figure": "range_km", "at_least": 1, "from_s": 9}}, "whole run"),
        ({"require": {"id": "A", "figure": "rmse"}}, "A: give at_most"),
        ({"require": {"id": "A", "figure": "soh_error", "at_most": 1}}, "with the output soh"),
        ({"require": {"id": "A", "figure": "fault_delay_s", "at_most": 1}}, r"needs a run with \[\[faults"),
        ({"require": [{"id": "A", "figure": "rmse", "at_most": x} for x in (1, 2)]}, "have the id A"),
        ({"faults": STUCK | {"signal": "speed"}}, "no sensor reads 'speed'"),
        ({"faults": STUCK | {"kind": "gain"}}, "needs a value"),
        ({"faults": STUCK | {"from_s": 700}}, "end by 600 s"),
        ({"faults": STUCK | {"signal": "cell_17"}}, "per_cell = true"),
        ({"faults": STUCK | {"signal": "cell_17"}, "per_cell": True}, "supplier does not read cell_17"),
        ({"logs": "gone"}, "no such file"),
        ({"logs": EXAMPLES / "sign_off" / "logs", "cycles": []}, "initial_soc: is for the car"),
    ],
)
def test_what_matches_nothing_is_refused_before_any_run(gauge, here, change, words):
    with pytest.raises(InputError, match=words):
        run(gauge | change)
    assert not (here / "results").exists()


def test_a_requirement_on_a_cycle_that_was_left_out_needs_consent(counter):
    counter |= {
        "cycles": ["us06", "hop.csv"],
        "require": {"id": "A", "figure": "rmse", "at_most": 0, "cycles": "us06"},
    }
    with pytest.raises(InputError, match="add --partial"):
        run(counter, None, cycles="hop")
    results = run(counter, None, cycles="hop", partial=True)
    assert (results.passed, results.checked, "A: not checked" in results.notes[0]) == (True, (), True)


def test_the_delay_is_that_of_the_trace_and_a_fault_that_is_never_flagged_fails(gauge):
    gauge |= {"cycles": [{"cycle": "us06", "name": name} for name in "ab"], "expect": {"fault_delay_s": 30}}
    results = run(gauge | {"faults": [STUCK | {"until_s": 200, "cycles": "a"}, GAIN | {"cycles": "b"}]}, None)
    (stuck, doubled), metrics = (case.trace for case in results.cases), results.metrics
    assert stuck["time_s"][stuck["injected_fault"] == 1].tolist() == list(range(120, 200))
    assert 0 < metrics["fault_delay_s"][0] == stuck["time_s"][stuck["fault"] != 0].min() - 120
    (failure,) = results.failures
    assert failure.startswith("b, supplier: a fault was never flagged")
    assert metrics["misled_share"][1] == (doubled["error"][300:].abs() > 0.03).mean() > 0


def test_the_example_signs_off_and_its_junit_file_has_the_evidence(here, socfmu, supplier):
    shutil.copytree(EXAMPLES / "sign_off", "sign_off")
    shutil.copy(supplier, "supplier.fmu")
    words = ["run", "sign_off/sign_off.toml", "--junit", "out.xml", "--set", "require.0.id=<a&b>"]
    done = socfmu(*words, "--set", r'require.0.text="]]>\u0001<script>"', "--set", "require.0.at_most=0")
    suite, page = junit("out.xml"), (here / "results" / "report.html").read_text(encoding="utf-8")
    assert (done.code, suite.tests, suite.failures) == (1, 33, 2)
    (failure,) = next(case for case in suite if case.classname == "<a&b>").result
    assert failure.text.startswith("]]>\ufffd<script>")
    facts = {one.name: one.value for one in suite.properties()}
    for file in ("supplier.fmu", "sign_off/logs/town.csv"):
        digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()
        assert (facts[f"SHA-256 of {Path(file)}"], digest in page) == (digest, True)
    assert facts["command"].startswith("socfmu run sign_off/sign_off.toml --junit")
    assert page.index("&lt;a&amp;b&gt;") < page.index("RMSE</th>")


def test_a_crash_is_an_error_of_each_requirement(gauge):
    with pytest.raises(InputError, match="crashed"):
        run(gauge | {"ambient_c": 45, "expect": {"rmse": 1, "mae": 1}}, junit="out.xml")
    assert junit("out.xml").errors == 2


def test_a_log_gives_the_figures_of_evaluate_and_has_a_baseline(here, trained, unseen_log):
    save_model(trained("ekf"), "ekf.json")
    write_log(unseen_log, "measured/a.csv")
    (here / "s.toml").write_text('logs = ["measured"]\nestimators = "ekf.json"', encoding="utf-8")
    ran = run("s.toml", None, update_baseline=True).metrics
    assert ran["rmse"].item() == evaluate("ekf.json", "measured", by_time=True).metrics["rmse"].item()
    assert run("s.toml", None).checked == ("within the baseline's bands",)
    assert "a, ekf: estimated_soc left its band" in run("s.toml", None, values={"faults": GAIN}).failures[0]


def test_a_sweep_of_a_fault_shows_the_missed_figure_and_runs_again_for_a_new_window(counter, here):
    late = {"id": "late", "figure": "max_error", "at_most": 0.01, "from_s": 400}
    counter |= {"faults": [GAIN], "sweep": {"faults.0.value": [1, 2]}}
    assert sweep(counter, workers=1).missed == 0
    result = sweep(counter | {"require": [late]}, workers=1, junit="out.xml")
    assert (result.resumed, result.missed, result.worst["faults.0.value"]) == (0, 1, 2)
    assert result.summary["worst_max_error_from_400_s"].item() == result.requirements["worst"].item() > 0.01
    assert '"y0":0.01' in (here / "results" / "report.html").read_text(encoding="utf-8")
    assert (junit("out.xml").tests, junit("out.xml").failures) == (2, 1)
    loosened = sweep(counter | {"require": [late | {"at_most": 1}]})
    assert (loosened.resumed, loosened.missed) == (2, 0)


def test_a_search_resumes_to_the_same_rows_and_its_command_repeats_the_worst(here, socfmu, trained):
    save_model(trained("coulomb"), "counter.json")
    text = 'cycles = "hop.csv"\nestimators = "counter.json"\ntell_initial_soc = true\n[sweep]\nsamples = 16\n'
    text += 'search = "max_error"\nsensors.current_offset_a = { uniform = [-1, 5] }\n'
    (here / "s.toml").write_text(text + "sensors.current_gain = { uniform = [0.95, 1.1] }", encoding="utf-8")
    whole, rows = sweep("s.toml", workers=1), Path("results/metrics.csv").read_bytes()
    assert (whole.worst["sensors.current_offset_a"], whole.worst["sensors.current_gain"]) == (5, 1.1)
    ledger = Path("results/runs.jsonl")
    ledger.write_bytes(b"".join(ledger.read_bytes().splitlines(keepends=True)[:9]))
    assert (sweep("s.toml", workers=1).resumed, Path("results/metrics.csv").read_bytes()) == (9, rows)
    assert socfmu(*shlex.split(whole.repeat, posix=sys.platform != "win32")[1:]).code == 0
    again = pd.read_csv(f"results/run-{whole.worst['run']}/metrics.csv")
    assert again["max_error"].item() == pytest.approx(whole.worst["max_error"])


def test_evaluate_judges_each_replay_and_keeps_the_traces_that_matter(
    here, socfmu, trained, cell_logs, unseen_log
):
    save_model(trained("coulomb"), "counter.json")
    for name, log in (("a", unseen_log), ("b", cell_logs[0])):
        write_log(log, f"logs/{name}.csv")
    words = [
        "evaluate",
        "counter.json",
        "logs",
        "--condition=gain",
        "--condition=current-halved",
        "--worst-traces",
    ]
    done = socfmu(*words, "--expect", "max_error=0.1", "--parameter=initial_soc=0.98", "--junit", "out.xml")
    metrics = pd.read_csv("results/metrics.csv")
    assert (done.code, junit("out.xml").tests, junit("out.xml").failures) == (1, 6, 2)
    gain = metrics[metrics["condition"] == "gain"]
    kept = metrics[metrics["trace_file"].notna()]
    assert set(kept.index) == {*gain["rmse"].nlargest(2).index, *metrics.index[metrics["max_error"] > 0.1]}
    for row in kept.itertuples():
        assert pd.read_csv(f"results/{row.trace_file}")["error"].abs().max() == pytest.approx(
            row.max_error, abs=1e-5
        )


def test_two_folders_show_which_cases_got_better_and_worse(counter):
    counter |= {"cycles": ["us06", "hop.csv"]}
    before = run(counter | {"faults": GAIN | {"cycles": "us06"}}, "before").metrics["rmse"]
    after = run(counter | {"faults": GAIN | {"cycles": "hop", "from_s": 0}}, "after").metrics["rmse"]
    changes = compare("before", "after").changes.query("figure == 'rmse'")
    assert changes[["case", "outcome"]].to_numpy().tolist() == [["us06", "better"], ["hop", "worse"]]
    assert changes["change"].tolist() == pytest.approx((after - before).tolist())
    with pytest.raises(InputError, match="also an input"):
        compare("before", "after", "after")


def test_two_models_are_compared_on_logs(here, trained, unseen_log):
    write_log(unseen_log[400:], "a.csv")
    for name in ("elm", "ekf"):
        save_model(trained(name), f"{name}.json")
    found = compare("elm.json", "ekf.json", logs=["a.csv"]).changes.set_index("figure").loc["rmse"]
    assert [found.before, found.after] == evaluate(["elm.json", "ekf.json"], "a.csv").metrics["rmse"].tolist()
