import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import ESTIMATORS, Estimator, load_model, replay
from socfmu.estimators.model import model_from_data, model_to_json
from socfmu.logs import InputError

VERSION_1 = Path(__file__).with_name("format_1")


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "fusion"])  # Its filter is new.
def test_a_file_of_format_1_opens_and_gives_its_old_estimates(name):
    recorded = pd.read_csv(VERSION_1 / "estimates.csv")
    soc = replay(load_model(VERSION_1 / f"{name}.json"), recorded).soc
    np.testing.assert_allclose(soc, recorded[name], rtol=0, atol=1e-8)


def array_paths(node, path=()):
    if isinstance(node, dict):
        for key, value in node.items():
            yield from array_paths(value, (*path, key))
    elif isinstance(node, list) and len(node) > 1:
        yield path


@pytest.mark.parametrize("name", ESTIMATORS)
def test_any_array_cut_short_or_holding_nan_is_refused(name):
    data = json.loads((VERSION_1 / f"{name}.json").read_text(encoding="utf-8"))
    paths = list(array_paths(data["parameters"]))
    assert paths
    for *parents, key in paths:
        for damage in (
            lambda values: values[:-1],
            lambda values: [np.full(np.shape(values[0]), np.nan).tolist(), *values[1:]],
        ):
            damaged = node = copy.deepcopy(data)
            for parent in ("parameters", *parents):
                node = node[parent]
            node[key] = damage(node[key])
            with pytest.raises(InputError, match="damaged"):
                model_from_data(damaged, key)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "damaged or is not a model file"),
        (lambda text: "", "empty|not a model file"),
        (lambda text: "[1]", "no JSON object"),
        (lambda text: '{"capacity_ah": 3}', "not a model file"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "Upgrade socfmu"),
        (lambda text: text.replace('"estimator": "elm"', '"estimator": "elk"'), "Did you mean 'elm'"),
        (lambda text: text.replace('"capacity_ah": 3.0', '"capacity_ah": NaN'), "capacity_ah"),
        (lambda text: text.replace('"voltage_v": [', '"volts": ['), "unknown signal 'volts'"),
    ],
)
def test_a_damaged_file_gets_one_message_and_exit_code_2(socfmu, trained, tmp_path, damage, message):
    (tmp_path / "model.json").write_text(damage(model_to_json(trained("elm"))))
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "model.json")
    result = socfmu("export", tmp_path / "model.json", "--out", tmp_path / "a.fmu")
    assert result.code == 2 and "model.json" in result.err
    assert not (tmp_path / "a.fmu").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_a_windows_editor_is_the_same_model(trained, tmp_path, encoding):
    (tmp_path / "model.json").write_text(model_to_json(trained("elm")), encoding=encoding, newline="\r\n")
    assert load_model(tmp_path / "model.json") == trained("elm")


def test_a_file_of_format_2_opens_and_gives_its_old_estimates():
    recorded = pd.read_csv(VERSION_1.with_name("format_2") / "seen.csv")
    soc = replay(load_model(VERSION_1.with_name("format_2") / "elm.json"), recorded).soc
    np.testing.assert_allclose(soc, recorded["elm"], rtol=0, atol=1e-8)


class Renamed(Estimator):
    gain: float

    @classmethod
    def upgrade(cls, stored):
        return {"gain": stored["parameters"]["old_gain"] * stored["capacity_ah"]}


def test_an_estimator_upgrades_its_own_parameters_from_an_older_format_only():
    data = json.loads((VERSION_1 / "elm.json").read_text(encoding="utf-8")) | {"parameters": {"old_gain": 2}}
    model = model_from_data(data, "old.json", Renamed)
    assert model.parameters.gain == 6.0
    assert model_from_data(json.loads(model_to_json(model)), "new.json", Renamed) == model
    with pytest.raises(InputError, match=r"old\.json is damaged"):
        model_from_data(data | {"parameters": {}}, "old.json", Renamed)
