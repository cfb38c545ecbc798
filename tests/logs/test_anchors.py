"""Each condition of an anchor and of the count, on a log that meets all the others."""

import numpy as np
import pandas as pd
import pytest

from socfmu.logs import InputError, inspect_logs, label_soc
from socfmu.logs.charge import capacity_by_labels, count_charge, emptied_at

CAPACITY = 4.0


def log_of(*legs):
    """Return the log of legs of (minutes, amperes, volts). A pair is a ramp. It has a row each 10 s."""
    current, voltage = (
        np.concatenate([np.linspace(*np.broadcast_to(leg[at], 2), int(6 * leg[0])) for leg in legs])
        for at in (1, 2)
    )
    return pd.DataFrame(
        {"time_s": 5000 + 10.0 * np.arange(len(current)), "current_a": current, "voltage_v": voltage}
    )


def joined(*logs):
    """Return logs a day apart."""
    return pd.concat(
        [log.assign(time_s=log["time_s"] + 86400 * day) for day, log in enumerate(logs)], ignore_index=True
    )


def anchors(log):
    return [(anchor.kind, anchor.row) for anchor in inspect_logs(log, CAPACITY)[0].anchors]


RISE, TAPER = (20, -2, (3.8, 4.19)), (20, (-2, -0.3), 4.2)
DOWN = (20, 2, (4.0, 3.8))
CASES = {
    "a tapered charge": ([RISE, TAPER], [("full charge", 239)]),
    "a charge that ends above C/8": ([RISE, (20, (-2, -0.8), 4.2)], []),
    "a taper below the log's top": ([(20, -2, (3.8, 4.1)), (20, (-2, -0.3), 4.1), (5, -2, 4.2)], []),
    "a part charge before a full one": (
        [(10, -2, 3.8), (5, 0, 3.8), RISE, TAPER],
        [("full charge", 329)],
    ),
    "a short burst, as in braking": ([DOWN, (1.5, (-2, -0.3), 4.2), DOWN], []),
    "a taper of seconds": ([(20, -2, (3.8, 4.1)), (0.5, (-2, -0.3), 4.2)], []),
    "a slow charge of nearly all": ([(540, -0.4, (3.3, 4.2))], [("full charge", 3239)]),
    "a slow charge of a part": ([(60, 2, (4.0, 3.6)), (300, -0.4, (3.7, 4.2))], []),
    "a start at rest at full": ([(1, 0, 4.18), DOWN], [("full rest", 0)]),
    "a start at that voltage, in charge": ([(1, -1, 4.18), DOWN], []),
    "a start at that voltage, in a trickle": ([(1, -0.2, 4.18), DOWN], [("full rest", 0)]),
    "a cell that goes higher": ([(1, 0, 4.18), (10, -2, (4.25, 4.4)), (1, 0, 4.35), DOWN], []),
    "a rest at full, then more charge": ([(5, 2, 4.1), (15, 0, 4.16), (20, -2, (4.17, 4.25)), DOWN], []),
    "a light load at that voltage": ([(5, -2, 4.1), (15, 0.2, 4.16), DOWN], []),
    "a rest at empty": ([(30, 2, (3.6, 3.4)), (1, 2, 2.8), (15, 0, 2.95)], [("empty rest", 275)]),
    "a low rest with no knee": ([(30, 0.5, (3.2, 3.1)), (15, 0, 2.95)], []),
    "a low rest, then more discharge": ([(30, 2, (3.6, 3.4)), (1, 2, 2.8), (15, 0, 2.95), (15, 2, 2.9)], []),
    "a whole discharge after a top-up": ([(12, -2, 4.0), (116, 2, (4.1, 2.7))], [("whole discharge", 71)]),
    "an LFP start at rest": ([(1, 0, 3.45), (60, 2, (3.3, 3.2))], [("full rest", 0)]),
    "an LFP start in a trickle": ([(1, -0.2, 3.45), (60, 2, (3.3, 3.2))], []),
    "a plateau that is not LFP's": ([(1, 0, 3.65), (60, 2, (3.58, 3.52))], []),
}


@pytest.mark.parametrize("case", CASES)
def test_anchors(case):
    legs, expected = CASES[case]
    assert anchors(log_of(*legs)) == expected


def test_each_stretch_between_breaks_counts_from_its_own_anchor(said):
    parts = [(RISE, TAPER, DOWN), ((20, 2, (3.4, 3.2)),), (RISE, TAPER, DOWN), ((116, 2, (4.1, 2.7)),)]
    log = joined(*(log_of(*legs) for legs in parts))
    assert anchors(log) == [("full charge", 239), ("full charge", 719), ("whole discharge", 840)]
    soc = label_soc(log, CAPACITY)["soc"].to_numpy()
    assert np.flatnonzero(np.isnan(soc)).tolist() == list(range(360, 480))
    assert soc[480:840] == pytest.approx(soc[:360])
    assert soc[[239, 359, 840]] == pytest.approx([1, 5 / 6, 1])
    assert "unlogged in 3 gap(s), the first ending at 91400 s" in said()
    assert "going by the current" not in said()


def test_an_anchor_resets_the_count_at_its_own_row():
    log = log_of(RISE, TAPER, (40, 2, (4.0, 3.7)), RISE, TAPER)
    assert label_soc(log, CAPACITY)["soc"][[239, 719]].tolist() == [1, 1]


def test_a_brief_gap_is_bridged_with_the_mean_of_the_currents_beside_it(said):
    time, current = (
        np.r_[np.arange(10.0), 69 + np.arange(10.0)],
        np.repeat([9.0, 1.0, 3.0, 9.0], [9, 1, 1, 9]),
    )
    charge_ah = count_charge(time, current, np.full(20, 3.7), CAPACITY).charge_ah
    assert charge_ah[10] - charge_ah[9] == pytest.approx(2 / 60)
    label_soc(pd.DataFrame({"time_s": time, "current_a": current, "voltage_v": 3.7}), CAPACITY, 0.5)
    assert "counted 0.0333 Ah across 1 gap(s) of 60 s in all" in said()


def test_labels_show_the_capacity_across_a_jump_and_a_gap_but_not_if_they_are_noise():
    time, current = 10.0 * np.arange(900), np.full(900, 0.5)
    soc = 0.9 - np.cumsum(current) / 360 / CAPACITY
    time[600:] += 86400
    soc[300:] -= 0.3
    soc[600:] += 0.15
    assert capacity_by_labels(time, current, soc) == pytest.approx(CAPACITY, rel=1e-6)
    assert capacity_by_labels(time, current, soc + 0.3 * np.sin(time / 400)) is None


@pytest.mark.parametrize(
    ("current", "voltage", "row"),
    [
        ([0.5, 0.5, 0.5, 0.5], [4.1, 3.7, 3.4, 2.8], 3),
        ([0.5, 0.5, 0.5, 0.5], [4.1, 3.7, 3.4, 3.1], None),
        ([0.5, 0.5, 0.5, 0.5], [4.1, 3.7, 3.4, 0.5], None),
        ([0.5, 0.5, 0.5, 0.5], [4.1, 2.8, 3.6, 3.5], None),
        ([0.0, 0.0, 0.0, 0.0], [4.1, 3.7, 3.4, 2.8], None),
    ],
    ids=["flat", "not yet", "a dropout", "an early dip", "no load"],
)
def test_where_a_cell_runs_flat(current, voltage, row):
    assert emptied_at(np.array(current), np.array(voltage), np.arange(4.0)) == row


def test_the_capacity_that_a_refusal_names_is_the_logs():
    with pytest.raises(InputError, match=r"--capacity 1\.66 "):
        label_soc(log_of((50, 2, (4.1, 2.7))), CAPACITY, 1)
    with pytest.raises(InputError, match=r"--capacity 1\.85 "):
        label_soc(log_of((50, 2, (4.1, 2.7))), CAPACITY, 0.9)
    with pytest.raises(InputError, match=r"9\.99 Ah flow one way"):
        label_soc(log_of((300, 2, (4.1, 3.2))), CAPACITY, 1)


@pytest.mark.parametrize(("minutes", "is_reported"), [(6, False), (30, True)])
def test_labels_that_stand_still_are_reported_only_if_charge_flows(minutes, is_reported, said):
    label_soc(log_of((minutes, 2, 3.7)).assign(soc=0.5), CAPACITY)
    assert ("hardly moves while 0.989 Ah" in said()) == is_reported == bool(said())


@pytest.mark.parametrize(("start", "is_reported"), [(0.9, False), (0.8, True)])
def test_a_given_start_may_lie_further_from_a_rest_than_from_a_charge(start, is_reported, said):
    label_soc(log_of((1, 0, 4.18), DOWN), CAPACITY, start)
    assert ("give this log no --initial-soc" in said()) == is_reported


@pytest.mark.parametrize(
    ("legs", "advice"),
    [
        ([(24, -2, 3.8), (96, 2, (3.9, 3.5))], "a start from 0.60 to 0.80."),
        ([(2, 2, 3.8)], "Only 1.5% of the capacity flows in it: to train, also log a whole discharge."),
        ([DOWN], 'the log=SOC".'),
    ],
)
def test_a_log_with_no_anchor_is_told_what_it_allows(legs, advice):
    with pytest.raises(InputError) as refusal:
        label_soc(log_of(*legs), CAPACITY)
    assert str(refusal.value).endswith(advice)


def test_a_charge_that_stops_below_the_others_is_not_full():
    short = log_of((20, -2, (3.8, 4.09)), (20, (-2, -0.3), 4.1))
    assert anchors(short) == [("full charge", 239)]
    low, full = inspect_logs([short, log_of(RISE, TAPER)], CAPACITY)
    assert "stops at 4.1 V, and other logs reach 4.2 V" in str(low.problem)
    assert full.anchors


def test_a_full_start_outweighs_a_count_back_over_a_whole_cycle():
    log = label_soc(log_of((1120, 0.2, (4.18, 3.0)), (1195, -0.2, (3.1, 4.2))), CAPACITY)
    assert log["soc"].iloc[[0, -1]].tolist() == [1, 1]
