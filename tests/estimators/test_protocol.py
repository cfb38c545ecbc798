import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import Model, load_model, protocol_of, save_model, train
from socfmu.estimators.model import header_to_json, model_from_data, model_to_json
from socfmu.estimators.protocol import Protocols
from socfmu.logs import InputError, find_logs, read_log
from socfmu.vehicle import load_cell, simulate, simulate_cell, training_drives

PACK = {"cells_series": 96, "cells_parallel": 2}
QUICK = {"options": {"nodes": 5}, "hold_back": False}


@pytest.fixture(scope="module")
def wltc():
    return simulate("wltc").log


@pytest.fixture(scope="module")
def model(wltc):
    return train("elm", wltc, 20.0, **PACK, **QUICK)


def noisy(log, voltage_v, current_a):
    noise = np.random.default_rng(0).normal(size=(2, len(log)))
    return log.assign(
        voltage_v=log.voltage_v + voltage_v * noise[0], current_a=log.current_a + current_a * noise[1]
    )


COPIES = {
    "rounded": lambda log: log.round(0),
    "excerpt": lambda log: log[613:1100],
    "short excerpt": lambda log: log[1004:1190],
    "noisy": lambda log: noisy(log, 1.0, 3.0),
    "offset and gain": lambda log: log.assign(
        current_a=1.05 * log.current_a + 2, voltage_v=log.voltage_v + 1
    ),
    "every tenth row": lambda log: log[3::10],
    "one cell of the pack": lambda log: log.assign(
        voltage_v=log.voltage_v / 96, current_a=log.current_a / 13
    ),
    "no temperature or label": lambda log: log[["time_s", "current_a", "voltage_v"]][5:],
    "dropouts": lambda log: log.assign(voltage_v=log.voltage_v.mask(log.time_s % 100 < 3)),
    "slightly different start": lambda log: simulate("wltc", initial_soc=0.98).log,
}


@pytest.mark.parametrize("change", COPIES.values(), ids=COPIES)
def test_a_changed_copy_of_a_training_log_is_fitted(model, wltc, change):
    assert protocol_of(model, change(wltc)) == "fitted"


@pytest.mark.parametrize(
    ("cycle", "conditions"),
    [("nedc", {}), ("udds", {}), ("wltc", {"initial_soc": 0.8}), ("wltc", {"ambient_c": 10.0})],
)
def test_another_drive_soc_or_temperature_is_held_out(model, cycle, conditions):
    assert protocol_of(model, simulate(cycle, **conditions).log) == "held-out"


def test_a_log_is_fitted_when_the_model_saw_a_part_of_it_or_one_cell_of_it(wltc):
    assert protocol_of(train("elm", wltc[200:600], 20.0, **PACK, **QUICK), wltc) == "fitted"
    cell = wltc[["time_s", "soc"]].assign(voltage_v=wltc.voltage_v / 96, current_a=wltc.current_a / 2)
    assert protocol_of(train("elm", cell, 20.0, **QUICK), wltc, cells_series=96) == "fitted"


def test_a_short_match_is_too_little_evidence(model, wltc):
    for first in (200, 1000, 1400):
        piece = wltc[first : first + 131]
        assert protocol_of(train("elm", piece, 20.0, **PACK, **QUICK), wltc) == "unknown"
        assert protocol_of(model, piece.assign(voltage_v=piece.voltage_v - 3)) != "fitted"


def test_random_drives_of_one_car_are_not_taken_for_each_other():
    model = train("elm", training_drives(count=30), 20.0, **PACK, **QUICK)
    assert {protocol_of(model, log) for log in training_drives(count=30, seed=1)} == {"held-out"}


def test_the_quick_form_for_repeated_drives_gives_the_rules_verdicts(wltc, monkeypatch):
    logs = [*training_drives(count=4), wltc[300:1300]]
    model = train("elm", logs, 20.0, **PACK, **QUICK)
    protocols = Protocols(model)
    drives = [(cycle, soc) for cycle in ("wltc", "udds") for soc in (0.5, 0.7, 0.99, 0.8, 1.0)]
    tested = [simulate(cycle, initial_soc=soc).log for cycle, soc in drives]
    tested += [logs[0].assign(voltage_v=logs[0].voltage_v + volts) for volts in (30, 20, 0)]
    verdicts = [protocols.of(dict(log)) for log in tested]
    assert verdicts == [protocol_of(model, log) for log in tested]
    assert verdicts.count("fitted") == 3
    monkeypatch.setattr("socfmu.estimators.protocol.protocol_of", None)
    assert protocols.of({name: tested[5][name].to_numpy() for name in wltc}) == "held-out"


def test_a_constant_current_discharge_is_known_by_its_voltage():
    def discharge(current_a):
        time_s = np.arange(0.0, 9000 / current_a, 2.0)
        return simulate_cell(load_cell("nmc").scaled(3.0), time_s, np.full(len(time_s), current_a), 1.0, 25.0)

    log = discharge(3.0)
    model = train("elm", log, 3.0, **QUICK)
    assert protocol_of(model, noisy(log[300:900], 0.005, 0.02).round(2)) == "fitted"
    assert protocol_of(model, discharge(1.5)) == "held-out"


def test_the_verdict_travels_in_the_file_and_in_its_header(model, wltc, tmp_path):
    save_model(model, tmp_path / "model.json")
    for stored in (load_model(tmp_path / "model.json"), json.loads(header_to_json(model))):
        assert protocol_of(stored, wltc[100:].round(1)) == "fitted"


def test_what_cannot_be_known_is_not_called_held_out(model, wltc):
    old = json.loads(model_to_json(model)) | {"format_version": 1}
    del old["provenance"]["data"][0]["sketch"]
    old = model_from_data(old, "old.json")
    assert protocol_of(old, wltc) == "fitted"
    assert protocol_of(old, wltc[1:]) == "unknown"
    assert protocol_of(Model(model.parameters, 20.0), wltc) == "unknown"
    assert protocol_of(model, wltc[700:720]) == "unknown"
    assert protocol_of({"estimator": "elm", "provenance": 3}, wltc) == "unknown"
    assert protocol_of(None, wltc) == "external"


def test_a_stored_sketch_of_format_2_still_knows_its_log():
    here = Path(__file__).parent
    log = pd.read_csv(here / "format_2" / "seen.csv")
    assert protocol_of(load_model(here / "format_2" / "elm.json"), log[7:].round(2)) == "fitted"


def test_a_damaged_sketch_is_refused(model):
    data = json.loads(model_to_json(model))
    sketch = data["provenance"]["data"][0]["sketch"]
    sketch["packed"] = sketch["packed"][:40]
    with pytest.raises(InputError, match="sketch: is damaged"):
        model_from_data(data, "model.json")


@pytest.mark.parametrize(("folder", "capacity_ah"), [("calce_20r", 2.0), ("nasa_cells", 2.0)])
def test_measured_test_logs_are_held_out_and_rounded_training_logs_fitted(data, folder, capacity_ah):
    model = train("elm", data / folder / "train", capacity_ah, **QUICK)
    for part, protocol in (("test", "held-out"), ("train", "fitted")):
        logs = [read_log(path)[5:].round(2) for path in find_logs([data / folder / part])]
        assert {protocol_of(model, log) for log in logs} == {protocol}
