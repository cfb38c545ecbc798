import numpy as np
import pandas as pd
import pytest

from socfmu.logs import InputError, label_soc, load_logs, read_log
from socfmu.logs.series import guess_series

CAPACITY, STEP_S, OHM = 2.0, 10.0, 0.05


def ocv(soc):
    return np.interp(soc, [0, 0.05, 0.9, 1], [2.8, 3.4, 4.05, 4.2])


def run(soc, *steps):
    """Return the log of (amperes, seconds) steps on a resistor behind an OCV, charged at up to 4.2 V."""
    rows = [(0.0, 0.0, ocv(soc), soc)]
    for amperes, seconds in steps:
        for _ in range(int(seconds / STEP_S)):
            current = max(amperes, (ocv(soc) - 4.2) / OHM)
            soc -= current * STEP_S / 3600 / CAPACITY
            rows.append((rows[-1][0] + STEP_S, current, min(4.2, ocv(soc) - OHM * current), soc))
    return pd.DataFrame(rows, columns=["time_s", "current_a", "voltage_v", "soc"])


def error(log, *arguments):
    return (label_soc(log.drop(columns="soc"), *arguments)["soc"] - log["soc"]).abs()


CYCLE = run(0.6, (2, 600), (-2, 3300), (0, 600), (2, 3590))


def test_charge_is_counted_from_the_initial_soc_over_uneven_steps(said):
    log = pd.DataFrame({"time_s": [0, 36, 54, 126], "current_a": [99.0, 2, -4, 1], "voltage_v": 3.7})
    assert label_soc(log, 2.0, 0.5)["soc"].tolist() == pytest.approx([0.5, 0.49, 0.5, 0.49])
    assert "counted SOC from 0.5" in said()
    assert "soc" not in log


def test_charge_is_counted_both_ways_from_a_full_charge(said):
    assert error(CYCLE, CAPACITY).max() < 0.002
    assert "1 full charge" in said()


def test_each_full_charge_ends_the_drift_of_a_sensor():
    log = run(0.6, *[(-2, 3300), (2, 1800)] * 12)
    assert error(log.assign(current_a=log["current_a"] + 0.02), CAPACITY).max() < 0.03


@pytest.mark.parametrize(
    "log",
    [
        run(0.7, (2, 600)),
        run(0.2, (-2, 900), (0, 600)),
        run(0.3, (-0.2, 3000)),
        run(0.9, *[(2, 30), (-9, 20)] * 3),
    ],
    ids=["discharge", "part charge", "slow part charge", "braking at the top voltage"],
)
def test_a_log_with_no_full_charge_is_not_guessed_at(log):
    with pytest.raises(InputError, match=r"no full charge.*--initial-soc"):
        error(log, CAPACITY)


def test_a_start_at_rest_at_the_top_voltage_is_taken_as_full_with_a_warning(said):
    assert error(run(1.0, (2, 1800)), CAPACITY).max() < 1e-9
    assert "took the cell as full" in said()


def test_an_initial_soc_wins_but_a_full_charge_that_disagrees_is_reported(said):
    log = CYCLE[:500].drop(columns="soc")
    assert label_soc(log, CAPACITY, 0.4)["soc"].max() == pytest.approx(0.8, abs=0.002)
    assert "has SOC 0.80" in said()


def test_no_charge_is_counted_across_a_pause(said):
    log = run(0.9, (2, 1200))
    log.loc[60:, "time_s"] += 40_000
    assert error(log, CAPACITY, 0.9).max() < 0.003
    assert "counted 0 Ah across 1 gap" in said()


def test_a_steady_step_that_was_not_logged_is_counted():
    log = run(0.9, (2, 2400))
    assert error(log.drop(range(30, 200)).reset_index(drop=True), CAPACITY, 0.9).max() < 1e-9


def test_rows_after_an_unlogged_charge_have_no_label_unless_a_full_charge_follows(said):
    first, second = run(0.5, (2, 1200), (0, 100)), run(0.8, (0, 100), (2, 600), (-2, 3000))
    log = pd.concat([first, second.assign(time_s=second["time_s"] + 20_000)], ignore_index=True)
    assert error(log, CAPACITY, 0.5).max(skipna=False) < 0.002
    assert error(log[:190], CAPACITY, 0.5).isna().tolist() == [False] * len(first) + [True] * 59
    assert "flowed unlogged" in said()


@pytest.mark.parametrize("capacity", [0.9, 4.3, 2000])
@pytest.mark.parametrize("labelled", [True, False])
def test_a_capacity_off_by_more_than_a_factor_of_two_is_refused(capacity, labelled):
    with pytest.raises(InputError, match=rf"capacity {capacity} Ah does not fit.* (2|1\.9\d|2\.0\d) Ah"):
        log = run(1.0, (2, 3590))
        label_soc(log if labelled else log.drop(columns="soc"), capacity)


@pytest.mark.parametrize("capacity", [1.1, 3.9, None])
def test_labels_are_kept_under_a_capacity_that_is_near_enough(capacity):
    pd.testing.assert_frame_equal(label_soc(CYCLE, capacity, 0.1), CYCLE)


@pytest.mark.parametrize(
    "log",
    [run(1.0, (2, 300)), run(0.3, (2, 1070)), run(1.0, (1, 1800), (22, 10), (0, 60))],
    ids=["shallow", "from low to empty", "a pulse to the cut-off voltage"],
)
def test_a_part_discharge_raises_no_false_alarm(log):
    assert error(log, CAPACITY, log["soc"][0]).max() < 1e-9


def test_the_cold_excuses_a_cell_that_runs_flat_early_but_not_by_any_amount(said):
    log = run(1.0, (2, 3590)).drop(columns="soc").assign(temperature_c=-20.0)
    assert label_soc(log, 5.0)["soc"].min() == pytest.approx(0.6, abs=0.01)
    assert "The cold may explain it" in said()
    with pytest.raises(InputError, match="does not fit"):
        label_soc(log, 20.0)


def test_labels_that_stand_still_are_reported(said):
    label_soc(CYCLE.assign(soc=0.0), CAPACITY)
    assert "hardly moves" in said()


def test_labels_a_little_outside_are_clipped_and_further_ones_refused(said):
    assert label_soc(CYCLE.assign(soc=CYCLE["soc"] - 0.09), CAPACITY)["soc"].min() == 0
    assert "clipped" in said()
    with pytest.raises(InputError, match=r"SOC reaches 1\.12"):
        label_soc(CYCLE.assign(soc=CYCLE["soc"] + 0.12), CAPACITY)


@pytest.mark.parametrize(
    ("log", "arguments", "message"),
    [
        (CYCLE, (0,), "positive number"),
        (CYCLE, (float("nan"),), "positive number"),
        (CYCLE, (2, 80), "give 0.8"),
        (CYCLE.drop(columns="soc"), (None, 0.5), "--capacity"),
        (CYCLE.assign(current_a=-CYCLE["current_a"]), (2,), "SOC rises while the cell discharges"),
        (CYCLE[::-1], (2,), "not a clean log"),
    ],
)
def test_bad_input(log, arguments, message):
    with pytest.raises(InputError, match=message):
        label_soc(log, *arguments)


def test_labels_of_measured_exports_match_the_cyclers_own_count(data):
    # This file's own counter runs from 0.09997 to 2.68077 Ah.
    digatron = label_soc(read_log(data / "exports/digatron/549_Dis_2C.csv"), 3.0, 1 - 0.09997 / 3)
    assert digatron["soc"].iloc[-1] == pytest.approx(1 - 2.68077 / 3, abs=1e-3)
    assert label_soc(read_log(data / "exports/digatron/549_C20DisCh.csv"), 3.0)["soc"][0] == 1
    arbin = label_soc(read_log(data / "exports/arbin/11_05_2015_SP20-2_DST_80SOC.xls"), 2.0)
    published = read_log(data / "calce_20r/train/25degC_DST.csv")["soc"]
    assert arbin["soc"].iloc[-1] == pytest.approx(published.iloc[-1], abs=0.005)


def test_no_measured_run_raises_a_false_alarm_with_or_without_its_labels(data):
    for folder, capacity in (("lg_hg2/test", 3.0), ("lg_hg2/hppc", 3.0), ("calce_20r/train", 2.0)):
        for log in load_logs(data / folder, capacity):
            assert error(log, capacity, log["soc"][0]).max(skipna=False) < 0.03, log.attrs["name"]


def lfp(soc, *steps):
    """As `run`, for an LFP cell."""
    log = run(soc, *steps)
    level = np.interp(log["soc"], [0, 0.03, 0.1, 0.3, 0.98, 1], [2.4, 3.0, 3.2, 3.27, 3.35, 3.5])
    return log.assign(voltage_v=level - 0.03 * log["current_a"])


@pytest.mark.parametrize("seconds", [700, 1800, 3500])
def test_a_rested_full_lfp_cell_is_an_anchor(seconds, said):
    assert error(lfp(1.0, (0, 60), (2, seconds)), CAPACITY).max() < 1e-9
    assert "took the cell as full at the first row, where it rests at 3.5 V" in said()


@pytest.mark.parametrize(
    "log",
    [lfp(0.8, (0, 60), (2, 1800)), run(0.18, (0, 60), (0.5, 2000)), run(0.12, (0, 60), (-1, 3000))],
    ids=["LFP on its plateau", "another cell at 3.5 V", "that cell, charged"],
)
def test_a_rest_near_the_voltage_of_a_full_lfp_cell_is_not_always_one(log):
    with pytest.raises(InputError, match="no full charge or rest"):
        error(log, CAPACITY)


def test_a_short_log_takes_its_chemistry_from_the_others():
    short, long = (lfp(1.0, (0, 60), (2, s)).drop(columns="soc") for s in (150, 1800))
    with pytest.raises(InputError, match="no full charge"):
        load_logs([short], CAPACITY)
    assert load_logs([short, long], CAPACITY)[0]["soc"][0] == 1


def test_a_rest_at_full_after_a_charge_with_no_taper_is_an_anchor(said):
    log = run(0.5, (-0.4, 8790), (0, 700), (2, 600))
    assert error(log, CAPACITY).max() < 0.02
    assert "took the cell as full at 9490 s" in said()


@pytest.mark.parametrize(
    "log",
    [run(0.0, (0, 60), (-2, 1800)), run(0.6, (2, 2150), (0, 700)), lfp(0.0, (0, 60), (-2, 1800))],
    ids=["first", "last", "LFP"],
)
def test_a_rest_at_empty_is_an_anchor(log, said):
    assert error(log, CAPACITY).max() < 0.005
    assert "took the cell as empty" in said()


def test_a_low_rest_is_no_anchor_if_it_is_short_or_the_cell_has_no_knee():
    sloping = run(0.3, (0, 60), (-2, 1800)).assign(voltage_v=lambda log: 2.1 + 2 * log["soc"])
    for log in (run(0.6, (2, 2150), (0, 100)), sloping):
        with pytest.raises(InputError, match="no full charge or rest"):
            error(log, CAPACITY)


def test_a_discharge_of_the_whole_capacity_began_full_and_a_shorter_one_gives_bounds():
    assert error(run(1.0, (2, 3590))[1:], CAPACITY).max() < 0.005
    with pytest.raises(InputError, match=r"allows a start from 0\.80 to 1\.00"):
        error(run(0.8, (2, 2880))[1:], CAPACITY)


def test_a_drive_that_starts_full_under_load_is_an_anchor():
    assert error(run(1.0, *[(1.6, 20), (0.4, 20)] * 15)[1:], CAPACITY).max() < 0.005
    with pytest.raises(InputError, match="no full charge"):
        error(run(0.93, *[(1.6, 20), (0.4, 20)] * 15)[1:], CAPACITY)


def test_the_advice_on_labels_out_of_range_works():
    log = run(0.3, (-2, 1800), (2, 900)).drop(columns="soc")
    with pytest.raises(InputError, match=r"allows a start from 0\.00 to 0\.50"):
        label_soc(log, CAPACITY, 0.9)
    assert label_soc(log, CAPACITY, 0.5)["soc"].max() == pytest.approx(1)
    with pytest.raises(InputError, match=r"Give --capacity 1\.99"):
        label_soc(run(1.0, (2, 3590)).drop(columns="soc"), 1.5)


def test_measured_lfp_logs_that_start_full_get_a_first_label_of_one(data):
    for folder, capacity in (("a123_26650/test", 2.58), ("ae_lfp/train", 2.075), ("ae_lfp/test", 2.075)):
        for log in load_logs(data / folder, capacity):
            assert error(log, capacity).max(skipna=False) < 0.02, log.attrs["name"]


def named(**logs):
    tables = [log.drop(columns="soc") for log in logs.values()]
    for name, table in zip(logs, tables, strict=True):
        table.attrs = {"name": f"{name}.csv"}
    return tables


FOLDER = named(
    cycle=CYCLE,
    full=run(1.0, (2, 900)),
    part_a=run(0.7, (2, 600)),
    part_b=run(0.4, (2, 600)),
    idle=run(0.5, (0, 900)),
)


def starts(*arguments, logs=FOLDER, capacity=CAPACITY, **keywords):
    loaded = load_logs(logs, capacity, *arguments, skip_unusable=True, **keywords)
    return {log.attrs["name"][:-4]: round(log["soc"][0], 2) for log in loaded}


def test_unusable_logs_are_left_out_in_one_list_with_the_reasons(said):
    assert starts() == {"cycle": 0.6, "full": 1.0}
    assert "Left out 3 of 5 logs" in said()
    assert '--initial-soc "part_a.csv=SOC"' in said()
    assert "idle.csv is idle or too short: no current flows" in said()
    with pytest.raises(InputError, match=r"(?s)None of the 3 logs.*part_a.*part_b.*idle"):
        starts(logs=FOLDER[2:])
    with pytest.raises(InputError, match=r"part_a\.csv has no SOC"):
        load_logs(FOLDER, CAPACITY)


def test_each_file_may_have_its_own_start():
    given = {"PART_A": 0.7, "part_*": 0.4, "idle.csv": 0.5, "full.csv": 0.8}
    assert starts(given) == {"cycle": 0.6, "full": 0.8, "part_a": 0.7, "part_b": 0.4, "idle": 0.5}
    with pytest.raises(InputError, match=r"none of the logs. Did you mean 'part_a\.csv'"):
        starts({"prat_a.csv": 0.5})
    with pytest.raises(InputError, match=r"give 0\.8"):
        starts({"part_a.csv": 80})


def test_one_start_for_all_gives_way_to_anchors_that_contradict_it(said):
    assert starts(0.7) == {"cycle": 0.6, "full": 1.0, "part_a": 0.7, "part_b": 0.7}
    assert "that start was not used for this log" in said()
    assert starts(0.62, logs=FOLDER[:3])["cycle"] == 0.62


def test_a_full_start_that_the_first_voltage_confirms_stands_against_a_drifting_count():
    log = run(1.0, (0, 60), (2, 3200), (-2, 5000))
    log["current_a"] *= np.where(log["current_a"] < 0, 1.08, 1)
    assert starts(1.0, logs=named(drifting=log, other=log))["drifting"] == 1.0


def test_a_charge_to_a_storage_voltage_is_full_only_if_nothing_says_otherwise(said):
    stored = CYCLE[:420].assign(voltage_v=CYCLE["voltage_v"] - 0.3)
    logs = named(stored=stored, other=stored)
    assert starts(logs=logs)["stored"] == 0.6
    assert "if the cell is not full at 3.9 V" in said()
    assert starts(0.3, logs=logs)["stored"] == 0.3
    assert "stored" not in starts(logs=named(stored=stored, cycle=CYCLE))


def test_a_capacity_that_no_log_confirms_stops_all_and_another_cell_is_left_out():
    big = CYCLE.assign(current_a=CYCLE["current_a"] * 3)
    with pytest.raises(InputError, match=r"big\.csv.*Give --capacity 5\.9"):
        starts(logs=named(big=big, full=run(1.0, (2, 900))))
    assert starts(logs=named(big=big, cycle=CYCLE)) == {"cycle": 0.6}


def test_a_coin_cell_is_not_called_idle_nor_a_wrong_clock_a_large_cell():
    with pytest.raises(InputError, match=r"Give --capacity 0\.00199"):
        starts(logs=named(coin=CYCLE.assign(current_a=CYCLE["current_a"] / 1000)))
    with pytest.raises(InputError, match=r"years.*--unit time"):
        starts(logs=named(slow=CYCLE.assign(time_s=CYCLE["time_s"] * 36000)))


def test_the_rests_of_a_pack_are_anchors_if_its_cells_are_counted():
    log = run(1.0, (2, 900))
    assert starts(logs=named(pack=log.assign(voltage_v=log["voltage_v"] * 14)), cells_series=14) == {
        "pack": 1
    }


@pytest.mark.parametrize(
    ("cell", "count"), [(run, 96), (run, 14), (run, 108), (lfp, 4), (lfp, 16), (lfp, 120)]
)
def test_the_cells_in_series_are_guessed_from_the_voltage_at_each_soc(cell, count):
    log = cell(0.9, (0, 60), (2, 2000))
    assert guess_series([log.assign(voltage_v=log["voltage_v"] * count)]).count == count
    assert guess_series([log]).count == 1


def test_the_guess_for_a_real_pack_is_right_and_says_what_else_fits(data):
    logs = load_logs(data / "bmw_i3_pack/train", 60)
    assert "assumed 96 cells in series. That is a guess: it fits 9" in guess_series(logs).advice()
    assert "LFP" in guess_series(logs[:1]).fits
