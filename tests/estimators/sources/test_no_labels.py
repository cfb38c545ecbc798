import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import load_model, replay, train
from socfmu.estimators.sources.dates import Span, timeline
from socfmu.estimators.sources.unlabelled import placed_logs
from socfmu.logs import InputError, write_log

FULL_V = 4.18
SPANS = [(0.92, 0.6), (0.45, 0.15), (0.8, 0.5), (0.62, 0.3), (0.5, 0.75), (0.3, 0.12)]


@pytest.fixture(scope="module")
def parts(drive):
    return [drive(*span, seed, temperature_c=15.0 + 3 * seed)[20:] for seed, span in enumerate(SPANS)]


def bare(logs):
    return [log.drop(columns="soc") for log in logs]


def errors(placed, logs):
    truth = {log.attrs["name"]: log.soc.to_numpy() for log in logs}
    return {one.attrs["name"]: np.nanmean(one.soc - truth[one.attrs["name"]]) for one in placed.tables}


def test_part_cycles_train_a_model_whose_band_holds_the_truth(socfmu, parts, drive, tmp_path):
    for number, log in enumerate(bare(parts)):
        write_log(log.assign(voltage_v=96 * log.voltage_v), tmp_path / "logs" / f"{number}.csv")
    words = (
        "train",
        "fusion",
        tmp_path / "logs",
        "--capacity",
        3,
        "--cells-series",
        96,
        "--out",
        tmp_path / "m",
    )
    refused = socfmu(*words)
    assert refused.code == 2 and "--full-voltage" in refused.err
    done = socfmu(*words, "--full-voltage", FULL_V)
    assert done.code == 0 and "mV" in done.out and "RMSE" not in done.out
    model, unseen = load_model(tmp_path / "m"), drive(0.85, 0.45, seed=9)
    assert model.provenance.held_back is None and model.provenance.held_back_voltage.rmse_v < 0.015
    result = replay(model, unseen[:200], cells_series=1)
    error = result.soc - unseen.soc[:200]
    assert error.abs().mean() < 0.025 and (error.abs() < 2 * result.soc_std).all()
    assert result.soc_std.min() >= model.parameters.cell.label_std > 0.01


def test_a_labelled_log_fixes_the_axis_whatever_the_full_voltage(parts):
    placed = placed_logs([parts[0], *bare(parts[1:])], 3.0, 1, 1, 4.25)
    assert placed.placed == 5 and max(map(abs, errors(placed, parts).values())) < 0.01


def test_a_start_from_full_makes_the_axis_sure(parts, drive):
    logs = [*parts, drive(1.0, 0.75)]
    placed = placed_logs(bare(logs), 3.0, 1, 1, FULL_V)
    assert placed.label_std < 0.01 and max(map(abs, errors(placed, logs).values())) < 0.01


def test_on_a_plateau_only_logs_from_a_steep_end_or_after_a_rest_are_placed(drive, caplog):
    logs = [
        drive(*span, seed, "lfp")
        for seed, span in enumerate([(1.0, 0.6), (0.6, 0.4), (0.55, 0.35), (1.0, 0.7)])
    ]
    placed = placed_logs(bare(logs), 3.0, 1, 1, 3.48)
    assert set(errors(placed, logs)) == {"from 1 to 0.6", "from 1 to 0.7"}
    assert "from 0.6 to 0.4, from 0.55 to 0.35: the voltage stays on the cell's plateau" in caplog.text
    for log, day in zip(logs, (0, 0.5, 20, 40), strict=True):
        log.attrs["start_s"] = 86_400 * day
    found = errors(placed_logs(bare(logs)[::-1], 3.0, 1, 1, 3.48), logs)
    assert "from 0.55 to 0.35" not in found and abs(found["from 0.6 to 0.4"]) < 0.01
    with pytest.raises(InputError, match=r"No log could be placed.*full charge"):
        placed_logs(bare(logs[1:3]), 3.0, 1, 1, 3.48)


def test_a_charge_between_two_logs_is_not_taken_for_a_rest(parts):
    joined = pd.concat(
        [log.assign(time_s=log.time_s + 1e5 * k) for k, log in enumerate(parts)], ignore_index=True
    )
    soc = placed_logs(bare([joined]), 3.0, 1, 1, FULL_V).tables[0].soc
    assert (soc - joined.soc).std() < 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"full_voltage_v": 4180}, "in mV: give --full-voltage 4.18"),
        ({"full_voltage_v": 401}, "a pack's"),
        ({"full_voltage_v": float("nan")}, "not the voltage of one cell"),
        ({"full_voltage_v": 3.65}, "3.65 does not fit the logs"),
        ({"full_voltage_v": 4.9}, "4.9 does not fit the logs"),
        ({"capacity_ah": 1.5}, "--capacity"),
        ({"capacity_ah": 3000}, "--capacity"),
        ({"capacity_ah": None}, "--capacity"),
    ],
)
def test_a_wrong_full_voltage_or_capacity_is_named(parts, changes, message):
    with pytest.raises(InputError, match=message):
        train("fusion", bare(parts), **{"capacity_ah": 3.0, "full_voltage_v": FULL_V} | changes)


@pytest.mark.parametrize("depth", [0.012, 0.06])
def test_logs_that_span_too_little_are_refused(drive, depth):
    with pytest.raises(InputError, match="span too little SOC"):
        train(
            "fusion", bare([drive(0.8, 0.8 - depth, seed) for seed in range(3)]), 3.0, full_voltage_v=FULL_V
        )


def test_logs_are_ordered_by_dates_then_clock_then_names():
    def order(*spans):
        return timeline([Span(*span) for span in spans]).order

    assert order(("a", 9e8, 0, 5), ("b", 8e8, 0, 5)) == [1, 0]
    assert order(("a", None, 10, 15), ("b", None, 0, 5)) == [1, 0]
    assert order(("a_2024-03-01", None, 0, 5), ("b_20240229", None, 0, 5)) == [1, 0]
    assert order(("trip10", None, 0, 5), ("trip2", None, 0, 5)) == [1, 0]


def test_a_measured_cell_is_placed_within_a_point(data):
    rng, logs = np.random.default_rng(0), []
    for path in sorted((data / "lg_hg2" / "train").glob("*.csv"))[::2]:
        log = pd.read_csv(path)
        for rows in np.split(np.arange(len(log)), np.sort(rng.integers(100, len(log) - 100, 2))):
            logs.append(log.iloc[rows].assign(time_s=lambda part: part.time_s - part.time_s.min()))
            logs[-1].attrs["name"] = f"{path.stem} {rows[0]}"
    found = list(errors(placed_logs(bare(logs), 3.0, 1, 1, 4.19), logs).values())
    assert len(found) > 50 and np.median(np.abs(found)) < 0.01
