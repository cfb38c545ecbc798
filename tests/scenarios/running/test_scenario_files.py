import json
import pickle
import tomllib
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socfmu.logs import InputError
from socfmu.scenarios import Scenario, load_scenario, scenario_schema
from socfmu.scenarios.spec.conditions import conditions
from socfmu.scenarios.spec.names import entries, file_stems, routes
from socfmu.scenarios.trips import drive

VERSION_1 = Path(__file__).parent / "files" / "scenario_v1.toml"
EXAMPLES = Path(__file__).parents[3] / "examples"


def refusal(folder, text):
    (folder / "s.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError) as caught:
        load_scenario(folder / "s.toml")
    return str(caught.value)


def test_a_file_of_version_1_gives_its_car_and_cycles():
    given = conditions(load_scenario(VERSION_1))
    assert given.vehicle.mass_kg == 1980
    assert given.vehicle.cell.capacity_ah == pytest.approx(0.8 * given.fresh.cell.capacity_ah)
    assert given.vehicle.cell.max_voltage_v < 3.8
    assert {name: cycle.duration_s for name, cycle in given.cycles.items()} == {"us06": 600, "day": 2480}


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\n")])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding, end):
    text = VERSION_1.read_text(encoding="utf-8").replace("\n", end)
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert load_scenario(tmp_path / "s.toml") == load_scenario(VERSION_1)


def test_every_problem_is_reported_at_once(tmp_path):
    message = refusal(
        tmp_path,
        """cycles = ["wltp", "gone.csv", { legs = ["nedc", { rest = 3 }] }]
        estimators = ["emm"]
        fmus = ["gone.fmu"]
        initial_soc = 1.5
        ambient_c = nan
        mass_kg = 1800
        cell = "lfq"
        [vehicle]
        mas_kg = 1
        drag_coefficient = -1
        [sensors]
        current_ofset_a = 1
        step_s = 2
        [options.elm]
        node = 3
        [expect]
        rmse = true
        [sweep]
        seed = 3""",
    )
    for part in (
        "cycles: Unknown cycle 'wltp'. Did you mean 'wltc'?",
        "gone.csv does not exist",
        "cycles.2.legs.1.rest: unknown key. Did you mean 'rest_s'?",
        "estimators: Unknown estimator 'emm'. Did you mean 'elm'?",
        "gone.fmu does not exist",
        "initial_soc: should be less than or equal to 1",
        "ambient_c: should be a finite number",
        "Did you mean 'vehicle.mass_kg'?",
        "cell: Unknown cell 'lfq'. Did you mean 'lfp'?",
        "vehicle.mas_kg: unknown key. Did you mean 'mass_kg'?",
        "vehicle.drag_coefficient: should be greater",
        "sensors.current_ofset_a: unknown key. Did you mean 'current_offset_a'?",
        "sensors.step_s: belongs at the top",
        "options.elm.node: unknown key. Did you mean 'nodes'?",
        "expect.rmse: should be a number, not true",
        "sweep.seed: give a list",
    ):
        assert part in message


@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("format_version = 2\nnew_key = 1", "Upgrade socfmu"),
        ("cycles = []", "at least one cycle"),
        ("cycles = [nedc]", "line 1"),
        (r'cycles = ["C:\Users\me\a.csv"]', "forward slashes"),
        (r'cycles = ["data\new.csv"]', "forward slashes"),
        (r'vehicle = "a\u0000"', "control character"),
        ('cycles = [{ cycle = "wltc", legs = ["nedc"] }]', "either cycle or legs"),
        ("cycles = [{ legs = [{ rest_s = 5, charge_to_soc = 1 }] }]", "exactly one"),
        ('step_s = 0.1\ncycles = [{ cycle = "wltc", repeat = 10000 }]', "20,000,000 steps"),
        ('estimators = ["a.fmu"]', "List it under fmus"),
        ('cell = "lfp"\nvehicle.cell = "nmc"', "Keep one"),
        ("sensors.dropout_s = 400", "shorter than dropout_every_s"),
        pytest.param("#" * 1_000_001, "1 MB", id="large"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, part):
    assert part in refusal(tmp_path, text)


def test_a_scenario_cannot_run_python(here):
    code = "open('ran', 'w')"
    (here / "mine.py").write_text(code, encoding="utf-8")
    text = f'script = "mine.py"\nestimators = ["mine.py", "mine:Mine"]\ninitial_soc = "{code}"'
    assert "4 problems" in refusal(here, text)
    assert not (here / "ran").exists()


VALUES = st.recursive(
    st.booleans() | st.floats() | st.integers() | st.text(max_size=5) | st.sampled_from(["nedc", "elm"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["cycle", "legs", "path", "base", "cell", "elm"]), inner, max_size=2
        )
    ),
    max_leaves=4,
)


@given(VALUES)
def test_any_value_under_any_key_is_taken_or_refused(value):
    for key in Scenario.model_fields:
        try:
            assert key in load_scenario({key: value}).model_fields_set
        except InputError as error:
            assert key in str(error)


def test_paths_are_relative_to_the_file_and_a_worker_needs_none_of_them(here):
    (here / "suite").mkdir()
    (here / "suite" / "s.toml").write_text(r"cycles = ['..\hop.csv']", encoding="utf-8")
    files = {}
    shipped = pickle.dumps((load_scenario("suite/s.toml", files=files), files))
    (here / "hop.csv").unlink()
    scenario, files = pickle.loads(shipped)
    heavy = conditions(scenario.with_values({"vehicle.mass_kg": 1980}), files)
    assert heavy.vehicle.mass_kg == 1980
    assert drive(heavy, "hop").trip.distance_m == pytest.approx(800)


def test_dotted_keys_change_one_value_and_refuse_unknown_ones():
    scenario = load_scenario(VERSION_1)
    changed = scenario.with_values({"sensors.voltage_noise_v": 1, "cycles.0.repeat": 2})
    assert (changed.sensors.voltage_noise_v, changed.sensors.current_offset_a) == (1, 0.5)
    assert list(routes(changed)) == ["us06x2", "day"]
    assert scenario.sensors.voltage_noise_v == 0.2
    for key, part in (("sensors.voltage_noise", "voltage_noise_v"), ("cycles.7.repeat", "Count from 0")):
        with pytest.raises(InputError, match=part):
            scenario.with_values({key: 1})


def test_names_that_would_meet_in_one_file_are_numbered():
    scenario = Scenario(
        cycles=["a/trip.csv", "b/TRIP.csv", "trip-2.csv", "nedc", "nedc"],
        estimators=["old/elm.json", "ELM", "elm"],
        fmus=["elm.fmu"],
    )
    assert list(routes(scenario)) == ["trip", "TRIP-3", "trip-2", "nedc"]
    assert list(entries(scenario)) == ["elm", "elm-2", "elm-3"]
    assert entries(scenario)["elm"] == "elm"
    assert file_stems(["../a", "a?", "con", "<>"]) == ["a", "a-2", "con_", "unnamed"]


def test_all_stands_for_every_estimator_and_fmus_replace_the_default():
    assert len(entries(Scenario(estimators=["all", "ekf"]))) == 8
    assert list(entries(Scenario(fmus=["x.fmu"]))) == ["x"]


def test_a_long_communication_step_loses_no_charge():
    recording = drive(conditions(Scenario(cycles=["us06"], step_s=10)), "us06")
    assert np.array_equal(recording.measured["time_s"], np.arange(0, 601, 10))
    assert 10 * recording.measured["current_a"].sum() == pytest.approx(recording.trip.log["current_a"].sum())


def test_the_schema_takes_good_files_and_refuses_slips():
    schema = json.loads(scenario_schema())
    validator = jsonschema.Draft202012Validator(schema)
    validator.check_schema(schema)
    for path in (VERSION_1, *EXAMPLES.glob("*.toml"), EXAMPLES / "supplier" / "scenario.toml"):
        validator.validate(tomllib.loads(path.read_text(encoding="utf-8")))
    for slip in (
        "cycle = 'a'",
        "initial_soc = 2",
        "vehicle.mas_kg = 1",
        "options.elm.node = 1",
        "sweep.a = 1",
    ):
        assert not validator.is_valid(tomllib.loads(slip))


def test_the_stored_schema_has_every_key():
    def keys(node, path=""):
        tables = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
        found = {f"{path}.{key}" for key in node} if path.endswith(".properties") else set()
        return found.union(*(keys(value, f"{path}.{key}") for key, value in tables))

    stored = json.loads((EXAMPLES / "scenario.schema.json").read_text(encoding="utf-8"))
    cure = "socfmu run --schema > examples/scenario.schema.json"
    assert keys(stored) == keys(json.loads(scenario_schema())), cure


def test_nan_needs_no_quotes_as_a_dropout_value():
    assert load_scenario(values={"sensors.dropout_value": np.nan}).sensors.dropout_value == "nan"


@pytest.mark.parametrize(
    ("flag", "setting"), [("--cycle=nedc", "cycles.0.repeat=3"), ("--fmu=a.fmu", "fmus.0.parameters.Q=3")]
)
def test_a_setting_that_a_flag_would_undo_is_refused(socfmu, flag, setting):
    result = socfmu("run", flag, "--set", setting)
    assert result.code == 2 and "would have no effect" in result.err


def test_a_name_becomes_a_file_under_an_ascii_locale(monkeypatch):
    monkeypatch.setattr("sys.getfilesystemencoding", lambda: "ascii")
    assert file_stems(["Fahrt ü", "Fahrt ö"]) == ["Fahrt", "Fahrt-2"]
