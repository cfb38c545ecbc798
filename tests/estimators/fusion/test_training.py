"""The voltage map of `fusion`: its fit, and its files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from socfmu.core.errors import InputError
from socfmu.estimators import load_model, replay, save_model, train
from socfmu.estimators.fusion.map import HYSTERESIS
from socfmu.scenarios import evaluate

from .cells import NMC, STICKY_LFP, assert_honest, cycled, discharge, drive, model_of, noisy, rms

STORED = Path(__file__).parents[1]


def test_the_map_recovers_the_simulated_cell():
    cell, soc = model_of("nmc").parameters.cell, np.linspace(0.15, 0.95, 17)
    found = cell.isotherm(25.0).ocv_at(soc) + cell.isotherm(25.0).columns_at(soc)[:, HYSTERESIS]
    np.testing.assert_allclose(found, np.interp(soc, NMC.soc, NMC.ocv_v[0]), atol=0.004)
    assert cell.soc_per_charge == pytest.approx(1.0, abs=0.002)


def test_the_hysteresis_is_found_where_the_logs_show_it():
    found_v, plain_v = (
        model_of(name).parameters.cell.isotherm(25.0).columns_at(0.5)[HYSTERESIS]
        for name in ("lfp-hysteresis", "nmc")
    )
    assert -found_v == pytest.approx(
        np.interp(0.5, STICKY_LFP.soc, STICKY_LFP.hysteresis_v[list(STICKY_LFP.temperature_c).index(25.0)]),
        rel=0.3,
    )
    assert abs(plain_v) < 0.005


@pytest.mark.parametrize("resistance", [1.0, 3.0])
def test_four_constant_current_curves_are_enough_for_a_drive(resistance):
    cell = NMC.aged(1.0, resistance)
    currents = [np.append(0.0, np.full(round(3300 / rate), 3.0 * rate)) for rate in (0.1, 0.5, 1.0, 2.0)]
    model = train("fusion", [cycled(cell, current) for current in currents], 3.0, hold_back=False)
    log = noisy(cycled(cell, discharge(cell, 20, 0.8))).iloc[500:]
    result = replay(model, log, outputs=["soc", "soc_std"])
    assert_honest(result.assign(error=result.soc.to_numpy() - log.soc.to_numpy()), 0.015)


def test_logs_need_not_start_from_rest():
    model = train("fusion", [drive(NMC, k).iloc[400 * k + 105 :] for k in range(5)], 3.0, hold_back=False)
    log = drive().iloc[1000:]
    assert rms(replay(model, log, outputs=["soc"]).soc.to_numpy() - log.soc.to_numpy()) < 0.004


@pytest.mark.parametrize("case", ["one log", "constant current", "no temperature", "1 mAh", "10 s samples"])
def test_it_trains_on_thin_data(case):
    cell = NMC.scaled(0.001) if case == "1 mAh" else NMC
    log = cycled(cell, np.full(900, 9.0) if case == "constant current" else discharge(cell, 0)[:900])
    log = log.drop(columns="temperature_c") if case == "no temperature" else log
    period_s = 10.0 if case == "10 s samples" else 1.0
    model = train("fusion", [log], cell.capacity_ah, sample_time_s=period_s, hold_back=False)
    log = log.assign(temperature_c=-15.0) if case == "no temperature" else log
    result = replay(model, log.iloc[:400])
    error = result.soc - log.soc[:400]
    # A first sample under load does not show how long that load has lasted.
    assert rms(error[4:]) < 0.01 and (error.abs() <= 2 * result.soc_std)[:4].all()
    assert result.soc_std.iloc[-1] < 0.035


def test_labels_that_do_not_follow_the_charge_are_refused():
    with pytest.raises(InputError, match="--capacity"):
        train("fusion", [drive()], 300.0, hold_back=False)


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("temperature_c", lambda knots: knots[::-1]),
        ("ocv_soc", lambda knots: [0.5] * len(knots)),
        ("ocv_v", lambda table: table[:-1]),
        ("ocv_v", lambda table: [row[:1] for row in table]),
        ("columns", lambda table: [[point[:-1] for point in row] for row in table]),
        ("columns", lambda table: (-np.array(table)).tolist()),
        ("ranges", lambda ranges: ranges[:1]),
        ("usual_load", lambda _: 0.0),
    ],
)
def test_a_damaged_map_is_refused(tmp_path, key, damage):
    path = tmp_path / "model.json"
    save_model(model_of("nmc"), path)
    data = json.loads(path.read_text(encoding="utf-8"))
    data["parameters"]["cell"][key] = damage(data["parameters"]["cell"][key])
    path.write_text(json.dumps(data), encoding="utf-8")
    with pytest.raises(InputError, match=key):
        load_model(path)


@pytest.mark.parametrize(
    ("first", "offset_a", "released_rmse"), [(0, 0.0, 0.00036), (1900, 0.0, 0.00173), (700, 0.15, 0.00119)]
)
def test_a_model_of_format_1_is_as_good_as_with_its_own_filter(first, offset_a, released_rmse):
    log = noisy(drive(), offset_a).iloc[first:]
    result = replay(load_model(STORED / "format_1" / "fusion_drives.json"), log, outputs=["soc", "soc_std"])
    assert_honest(result.assign(error=result.soc.to_numpy() - log.soc.to_numpy()), released_rmse + 0.001)


@pytest.mark.parametrize(
    ("stored", "cell", "released_rmse"),
    [
        # Trained on four drives, each with a charge after it, at resistances from 0.8 to 1.2 of this cell's.
        ("format_1/fusion_charges.json", NMC.aged(1, 2), 0.00745),
        ("format_2/fusion_drives.json", NMC, 0.00139),
    ],
)
def test_a_stored_model_keeps_the_mean_error_that_it_had_in_version_0_2(stored, cell, released_rmse):
    model, log = load_model(STORED / stored), noisy(drive(cell), 0.06)
    parts = [log.iloc[first:] for first in (0, 700, 1900)]
    errors = [replay(model, part, outputs=["soc"]).soc.to_numpy() - part.soc.to_numpy() for part in parts]
    assert np.mean(list(map(rms, errors))) < released_rmse + 0.001


@pytest.mark.parametrize("folder", ["format_2", "format_3"])
def test_a_stored_model_opens_whole(tmp_path, folder):
    path, log = STORED / folder / "fusion.json", drive().iloc[1000:1300]
    model = load_model(path)
    save_model(model, tmp_path / "again.json")
    stored, again = (json.loads(file.read_bytes())["parameters"] for file in (path, tmp_path / "again.json"))
    again["cell"] = {key: again["cell"][key] for key in stored["cell"]}
    assert {key: again[key] for key in stored} == stored
    assert rms(replay(model, log, outputs=["soc"]).soc.to_numpy() - log.soc.to_numpy()) < 0.01


def test_on_a_measured_cell_it_carries_over_to_another_kind_of_drive(data):
    folder = data / "calce_20r" / "train"
    model = train("fusion", sorted(set(folder.iterdir()) - set(folder.glob("*US06*"))), 2.0, hold_back=False)
    summary = evaluate(
        model, sorted(folder.glob("*US06*")), stress=["start", "restart", "offset"]
    ).summary.set_index("condition")
    assert summary.rmse["start"] < 0.005
    assert summary.rmse[["restart", "offset"]].max() < 0.01


@pytest.mark.parametrize("swing", [0.01, 0.04, 0.12])
def test_the_swing_of_the_hysteresis_is_learned(swing):
    cell = STICKY_LFP.model_copy(update={"hysteresis_soc": swing})
    # Rests tell the hysteresis from a slow polarisation.
    turns = [
        np.concatenate(
            [np.repeat([0.0, side], [300, 100]) for side in [3.0] * 12 + ([-3.0] * k + [3.0] * (k + 2)) * 2]
        )
        for k in (3, 6, 9)
    ]
    model = train("fusion", [cycled(cell, current) for current in turns], 3.0, hold_back=False)
    assert model.parameters.cell.hysteresis_swing == pytest.approx(swing, rel=0.35)


def test_thin_data_gives_a_wider_band(run):
    log, thin = noisy(drive()), train("fusion", [drive(NMC, 1)], 3.0, hold_back=False)
    assert replay(thin, log.iloc[:900], compiled=False).soc_std.iloc[-1] > 1.5 * run(log).soc_std[899]


def test_a_measured_cell_that_cools_at_rest_keeps_its_soc(data):
    folder = data / "panasonic"
    model = train("fusion", sorted(folder.glob("train/*_Cycle_[14].csv")), 2.9, hold_back=False)
    cell, log = model.parameters.cell, pd.read_csv(folder / "test" / "n10degC_LA92.csv")
    by_kelvin_v = np.diff(cell.ocv_v, axis=0) / np.diff(cell.temperature_c)[:, None]
    assert np.abs(by_kelvin_v).max() < 0.0006
    assert np.ptp(replay(model, log[log.time_s < 7000], outputs=["soc"]).soc) < 0.005
