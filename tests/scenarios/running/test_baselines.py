import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from socfmu.logs import InputError
from socfmu.scenarios.baselines import compare, load_baseline, save_baseline, traces_of
from socfmu.scenarios.pytest_plugin import is_scenario
from socfmu.scenarios.spec.baseline_bands import Baseline

VERSION_1 = Path(__file__).parent / "files" / "baseline_v1.json"
CAR_ALONE = 'cycles = ["hop.csv", "us06"]\nestimators = []\n'
HOP_ALONE = 'cycles = ["hop.csv"]\nestimators = []\n'


def findings(estimates, **signals):
    saved = load_baseline(VERSION_1)["hop"]
    log = saved.signals | {name: np.array(values, float) for name, values in signals.items()}
    outputs = {name: {"soc": soc} for name, soc in estimates.items()}
    return [str(one) for one in compare("hop", log, outputs, saved, Baseline(current_a=0.5))]


def test_a_file_of_version_1_is_written_back_as_it_was(tmp_path):
    save_baseline(load_baseline(VERSION_1), tmp_path / "b.json")
    assert json.loads((tmp_path / "b.json").read_bytes()) == json.loads(VERSION_1.read_bytes())


def test_a_departure_names_the_signal_the_time_and_the_amount():
    assert findings({}, current_a=[0, 5.5, 8.5, -2]) == []
    assert findings({}, current_a=[0, 5.6, 7, -2]) == [
        "hop: current_a left its band of 0.5 around the baseline at 1 s. "
        "It is furthest at 2 s, by -2, and outside in 2 of 4 rows."
    ]


def test_nan_another_clock_and_a_new_estimator_fail():
    assert "hop, elm: estimated_soc left its band" in findings({"elm": np.array([1, np.nan, 0.97, 0.98])})[0]
    assert "up to 6 s, and the baseline 4 up to 3 s" in findings({}, time_s=[0, 2, 4, 6])[0]
    new, old = findings({"ekf": np.ones(4), "elm": np.zeros(4)})
    assert ("no such estimator" in new, "elm: estimated_soc left" in old) == (True, True)


def test_outputs_beside_soc_are_saved_and_each_has_its_band(tmp_path):
    log = load_baseline(VERSION_1)["hop"].signals
    own = {"soc": log["soc"], "soh": np.full(4, 0.9), "charge_power_limit": np.full(4, 5000.0)}
    save_baseline({"hop": traces_of("hop", log, {"f": own})}, tmp_path / "b.json")
    assert json.loads((tmp_path / "b.json").read_bytes())["format_version"] == 2

    def found(outputs, rows=4):
        outputs, part = ({name: x[:rows] for name, x in table.items()} for table in (outputs, log))
        saved = load_baseline(tmp_path / "b.json")["hop"]
        return [str(one) for one in compare("hop", part, {"f": outputs}, saved, Baseline())]

    assert found(own | {"soh": own["soh"] + 0.001, "charge_power_limit": np.full(4, 5200.005)}) == []
    assert "estimated_soh left its band of 0.001" in found(own | {"soh": own["soh"] + 0.00101})[0]
    assert "power_limit_w left its band" in found(own | {"charge_power_limit": np.full(4, 4799.99)})[0]
    assert "has its output soh, and this run has not" in found({"soc": log["soc"]})[0]
    assert "the run has 3 rows up to 2 s" in found(own, rows=3)[0]


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ('version": 1', 'version": 3', "Upgrade"),
        ("[0,5,9,", "[0,", "current_a"),
        ('"cycles"', "<<<", "damaged"),
    ],
)
def test_a_newer_or_damaged_baseline_is_refused(tmp_path, old, new, part):
    (tmp_path / "b.json").write_text(
        VERSION_1.read_text(encoding="utf-8").replace(old, new), encoding="utf-8"
    )
    with pytest.raises(InputError, match=part):
        load_baseline(tmp_path / "b.json")


def test_a_baseline_is_saved_met_missed_and_updated_in_part(here, socfmu):
    (here / "s.toml").write_text(CAR_ALONE, encoding="utf-8")
    heavy = ("--set", "vehicle.mass_kg=1750")
    assert socfmu("run", "s.toml", "--update-baseline").code == 0
    assert "Passed: within the baseline" in socfmu("run", "s.toml").out
    assert socfmu("run", "s.toml", "--cycle", "hop", *heavy, "--update-baseline").code == 0
    missed = socfmu("run", "s.toml", *heavy)
    assert missed.code == 1
    assert "FAILED us06: current_a left its band" in missed.out
    assert "FAILED hop" not in missed.out
    assert "outside the band" in (here / "results" / "report.html").read_text(encoding="utf-8")


def test_a_missing_baseline_is_no_pass_and_another_file_is_not_overwritten(here, socfmu):
    (here / "s.toml").write_text(CAR_ALONE + "[baseline]", encoding="utf-8")
    (here / "other.json").write_text('{"mine": 1}', encoding="utf-8")
    missing = socfmu("run", "s.toml")
    assert (missing.code, "--update-baseline" in missing.err) == (2, True)
    assert socfmu("run", "s.toml", "--update-baseline", "--set", "baseline.file=other.json").code == 2
    assert (here / "other.json").read_text(encoding="utf-8") == '{"mine": 1}'


@pytest.mark.parametrize(
    ("name", "text", "is_collected"),
    [
        ("winter.toml", "[expect]\nrmse = 0.1", True),
        ("winter.toml", "cycles = [nedc\n[expect]\nrsme = 0.1", True),
        ("sign-off.toml", '[[require]]\nid = "A"\nfigure = "rmse"', True),
        ("packages.toml", '[[require]]\nname = "numpy"', False),
        ("test_winter.toml", 'cycles = ["nedc"]', True),
        ("bare.scenario.toml", "", True),
        ("pyproject.toml", "cycles = 1\n[expect]\nrmse = 0.1", False),
        ("test_settings.toml", 'name = "x"\n[expect]\nstatus = 200', False),
        ("car.toml", "mass_kg = 1980", False),
        ("notes.txt", "[expect]\nrmse = 0.1", False),
    ],
)
def test_pytest_collects_scenarios_and_no_other_toml(tmp_path, name, text, is_collected):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / name).write_text(text, encoding=encoding)
        assert is_scenario(tmp_path / name, False) == is_collected


def test_the_plugin_imports_nothing_heavy():
    code = "import sys, socfmu.scenarios.pytest_plugin; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_pytest_runs_scenarios_and_says_why_one_fails(here):
    (here / "good.toml").write_text(HOP_ALONE + "[baseline]", encoding="utf-8")
    (here / "test_rowless.toml").write_text(HOP_ALONE + "[expect]\nrmse = 1", encoding="utf-8")
    (here / "test_slip.toml").write_text('cycles = ["wltp"]', encoding="utf-8")
    (here / "pyproject.toml").write_text("[project]\nname = 'theirs'", encoding="utf-8")
    words = [sys.executable, "-m", "pytest", "-q", "--update-baseline", "--scenario-results", "kept"]
    words += ["-p", "no:hypothesispytest", "--assert=plain"]
    printed = subprocess.run(words, capture_output=True, text=True, check=False).stdout
    assert "2 failed, 1 passed" in printed
    assert "no row to check" in printed
    assert "Did you mean 'wltc'?" in printed
    assert [path.name for path in here.glob("*.json")] == ["good.baseline.json"]
    assert (here / "kept" / "test_rowless" / "report.html").is_file()
