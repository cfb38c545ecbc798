"""A pack's cells: their SOC and health, failed channels, leaks, balancing, and the limits that follow."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from socfmu.estimators import replay
from socfmu.estimators.fusion.capability import largest_load, pulse_of, pulse_voltage, steepening
from socfmu.estimators.fusion.cell_state import CellState
from socfmu.estimators.fusion.map import SOFT_LOAD
from socfmu.estimators.fusion.polarisation import RELAXED
from socfmu.estimators.playback import Player
from socfmu.logs import InputError
from socfmu.vehicle import simulate_cell

from .cells import NMC, discharge, model_of, rms
from .packs import COUNT, LIMITS, VOLTAGES, WEAK, pack_log, pack_model, played, true_socs, uneven_drive

DAY_S = 86400.0
POWERS = ["discharge_power_limit", "charge_power_limit"]


@pytest.mark.parametrize("per_cell", [True, False])
def test_the_weak_cell_sets_soc_min_and_the_end_of_the_energy(per_cell):
    log = uneven_drive()
    found, truth = played(log, per_cell), true_socs(log)
    assert (found.soc - truth.min(1)).iloc[-1] > 0.1
    assert rms((found.soc_min - truth.min(1))[300:]) < 0.005
    assert rms((found.soc_max - truth.max(1))[300:]) < 0.01
    assert found.energy_remaining.iloc[-1] < 0.02 * found.energy_remaining.max()
    assert found.usable_soc.iloc[-1] < 0.02
    assert not found.fault.any()


def test_each_cell_gets_its_soc_and_health():
    log = uneven_drive()
    found = played(log)
    assert rms((found.filter(like="cell_soc[").to_numpy() - true_socs(log))[300:]) < 0.005
    last = found.iloc[-1]
    assert (last.weakest_cell, last.leaking_cell) == (WEAK, 0)
    falls = true_socs(log)[0] - true_socs(log)[-1]
    assert last.filter(like="cell_soh[").to_numpy() / last.soh == pytest.approx(
        falls.mean() / falls, abs=0.01
    )
    assert (found.soc_min - found.filter(like="cell_soc[").min(axis=1)).abs().max() < 1e-14


@pytest.mark.parametrize("per_cell", [True, False])
def test_the_discharge_limit_takes_the_first_cell_to_its_voltage_limit(per_cell):
    resistances = np.where(np.arange(COUNT) == 5, 1.4, 1.0)
    current_a = discharge(NMC, 20)[:1500]
    limit_a = played(pack_log(current_a, 0.9, 1.0, resistances), per_cell).discharge_current_limit.iloc[-1]

    def lowest_v(pulse_a):
        cell, pulse = NMC.aged(1.0, 1.4), np.append(current_a, np.full(10, pulse_a))
        return simulate_cell(cell, np.arange(1510.0), pulse, 0.9, 25.0).voltage_v.iloc[-1]

    assert lowest_v(limit_a) > NMC.min_voltage_v > lowest_v(limit_a / 0.75)


@pytest.mark.parametrize("per_cell", [True, False])
def test_inputs_that_are_zero_change_nothing(per_cell):
    mean = uneven_drive()[["time_s", "current_a", "voltage_v", "temperature_c"]].iloc[:300]
    extremes = ["cell_voltage_min_v", "cell_voltage_max_v", "temperature_min_c", "temperature_max_c"]
    found = played(mean.assign(**dict.fromkeys([*VOLTAGES, *extremes], 0.0)), per_cell)
    assert found.equals(played(mean, per_cell))
    assert all(found[name].equals(found.soc) for name in ("soc_min", "soc_max", "usable_soc"))
    assert not found.fault.any()


FAULTS = {
    "zero": lambda v: 0.0 * v,
    "nan": lambda v: np.nan * v,
    "infinite": lambda v: np.inf * v,
    "five volts": lambda v: 0.0 * v + 5.0,
    "falls": lambda v: v - 0.3,
    "rises": lambda v: v + 0.3,
    "sticks": lambda v: 0.0 * v + v.iloc[0],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_channel_is_flagged_and_left_out_while_it_lasts(fault):
    log = uneven_drive().iloc[:2600].copy()
    sound = played(log)
    log.loc[1000:2400, "cell_6_v"] = FAULTS[fault](log.cell_6_v.loc[1000:2400])
    found, failed = played(log), slice(1030 if fault == "sticks" else 1000, 2400)
    assert (found.fault.loc[failed] == 16).all()
    assert not found.fault.loc[:999].any()
    assert not found.fault.loc[2402:].any()
    assert (found.weakest_cell.loc[300:] == WEAK).all()
    assert (found["cell_soc[6]"] - log.cell_6_soc).loc[300:].abs().max() < 0.015
    assert (found[POWERS] < 0.6 * sound[POWERS]).loc[failed].all(axis=None)


@pytest.mark.parametrize("fault", ["zero", "nan", "falls", "sticks"])
def test_a_failed_lowest_voltage_is_flagged_and_left_out(fault):
    log = uneven_drive().iloc[:1500]
    lowest_v = log[VOLTAGES].min(axis=1)
    lowest_v.loc[1000:] = FAULTS[fault](lowest_v.loc[1000:])
    found = played(log.assign(cell_voltage_min_v=lowest_v), per_cell=False)
    assert (found.fault.loc[1150:] == 16).all()
    assert (found.soc_min - true_socs(log).min(1)).loc[300:].abs().max() < 0.015


def test_channels_that_are_read_in_turn_raise_no_fault():
    log = uneven_drive().copy()
    log[VOLTAGES[4:]] = log[VOLTAGES[4:]].shift(1).bfill()
    found = played(log)
    assert not found.fault.any()
    assert rms((found.filter(like="cell_soc[").to_numpy() - true_socs(log))[300:]) < 0.01


def days(socs, drains_a):
    """Ten days of a short drive, its charge put back, and a night asleep."""
    drive_a = discharge(NMC, 20)[:200]
    day_a = np.concatenate([drive_a, np.full(200, -drive_a.mean()), [0.0]])
    time_s = (DAY_S * np.arange(10)[:, None] + np.append(np.arange(400.0), DAY_S - 1)).ravel()
    log = pack_log(np.tile(day_a, 10), socs, time_s=time_s, drains_a=drains_a)
    return log.assign(asleep=log.time_s.diff() > 10)


def test_a_cell_that_keeps_sinking_leaks_and_one_that_stays_low_does_not():
    socs = np.where(np.arange(COUNT) == 1, 0.55, 0.7)
    assert not played(days(socs, 0.0)).leaking_cell.any()
    found = played(days(socs, np.where(np.arange(COUNT) == 6, 0.01 * 3.0 / 24, 0.0)))
    assert set(found.leaking_cell) == {0, 7}
    assert (found.leaking_cell[found.time_s > 8.5 * DAY_S] == 7).all()
    assert found.weakest_cell.iloc[-1] == 2


def test_cells_that_are_bled_down_to_the_others_do_not_leak():
    is_high = np.arange(COUNT) < 3
    assert not played(days(np.where(is_high, 0.8, 0.7), is_high * 0.01 * 3.0 / 24)).leaking_cell.any()


def test_bleeding_what_is_asked_makes_the_cells_full_together():
    log = uneven_drive()
    truth, found = true_socs(log), played(log)
    capacities_ah = (log.current_a.sum() / 3600) / (truth[0] - truth[-1])
    asked_ah = found.filter(like="cell_balance[").iloc[-1].to_numpy()
    room_ah = (1.0 - truth[-1]) * capacities_ah
    assert np.ptp(room_ah + asked_ah) < 0.2 * np.ptp(room_ah)
    assert asked_ah[np.argmax(room_ah)] == 0.0
    assert not played(pack_log(log.current_a[:900], 0.9)).filter(like="cell_balance[").any(axis=None)


class TestCurrentLimits:
    def at_rest(self, **columns):
        log = pack_log(np.zeros(3), 0.5).assign(**columns)
        return played(log, cells_parallel=2).iloc[-1]

    def test_the_table_bounds_the_current_and_the_power(self):
        found = self.at_rest()
        assert found.charge_current_limit == pytest.approx(2 * 3.0 * (1 - found.soc_max / 2))
        true_v = pack_log(np.full(11, -found.charge_current_limit / 2), 0.5).voltage_v.iloc[-1]
        assert 0.9 * true_v < found.charge_power_limit / found.charge_current_limit < true_v
        assert found.discharge_current_limit < 2 * 500.0

    def test_the_coldest_cell_forbids_a_charge(self):
        found = self.at_rest(temperature_min_c=-5.0, temperature_max_c=26.0)
        assert (found.charge_current_limit, found.charge_power_limit) == (0.0, 0.0)
        assert 0 < found.discharge_power_limit < 0.7 * self.at_rest().discharge_power_limit

    def test_the_warmest_cell_forbids_a_discharge(self):
        assert self.at_rest(temperature_min_c=24.0, temperature_max_c=65.0).discharge_power_limit == 0.0

    def test_a_broken_extreme_of_temperature_is_a_fault(self):
        assert self.at_rest(temperature_min_c=np.nan, temperature_max_c=26.0).fault == 4


def test_a_cell_that_is_not_linear_is_offered_less_beyond_the_loads_of_training():
    linear = model_of("nmc").parameters.cell
    columns = linear.columns.copy()
    columns[..., SOFT_LOAD] -= 0.1
    bent = linear.model_copy(update={"columns": columns})
    assert steepening(linear) < 0.1 < steepening(bent)
    pulse = pulse_of(bent, CellState(0.8, 0.0, 1.0, 1.0, 0.0, 0.0, 25.0, RELAXED, 0.0), 10.0, 1.0)
    load, voltage_v = largest_load(pulse, 2.5)
    assert voltage_v == pulse_voltage(pulse, load) == pytest.approx(2.505, abs=0.005)
    assert pulse.seen_load < load < 0.8 * largest_load(pulse._replace(steepening=0.0), 2.5)[0]


def test_c_agrees_with_numpy_through_faults_and_a_sleep():
    log = uneven_drive().iloc[1000:1200].reset_index(drop=True)
    log.loc[30:40, "cell_2_v"] += 0.4
    log.loc[50:, "cell_5_v"] = log.cell_5_v[50]
    log.loc[60:65, ["cell_7_v", "voltage_v"]] = np.nan
    log = log.assign(asleep=log.index == 150, temperature_min_c=12.0, temperature_max_c=27.0)
    log.loc[150:, "time_s"] += DAY_S
    for per_cell in (True, False):
        expected = replay(pack_model(per_cell), log, outputs="all", compiled=False, **LIMITS)
        pd.testing.assert_frame_equal(played(log, per_cell), expected, rtol=1e-7, atol=1e-9)
        assert expected.fault.any()


class TestReplay:
    def test_naming_an_array_turns_the_arrays_on(self):
        found = replay(pack_model(False), uneven_drive().iloc[:5], outputs=["weakest_cell", "cell_soc"])
        assert found.shape == (5, 2 + COUNT)
        assert found.weakest_cell.iloc[-1] == WEAK

    def test_a_player_goes_on_where_it_stopped(self):
        log, player = uneven_drive(), Player(pack_model(True), outputs="all", compiled=True, **LIMITS)
        pieces = [player.play(log.iloc[:100]), player.play(log.iloc[100:], first_step_s=1.0)]
        assert pd.concat(pieces, ignore_index=True).equals(played(log))

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (lambda log: log.drop(columns="cell_8_v"), "7 of the 8 columns.*cells_series.*cell_8_v"),
            (lambda log: log.assign(cell_9_v=3.7), "9 columns for the 8"),
            (lambda log: log.assign(**dict(1000 * log[VOLTAGES])), "in mV"),
        ],
    )
    def test_other_cells_than_the_models_are_refused(self, change, message):
        with pytest.raises(InputError, match=message):
            replay(pack_model(True), change(uneven_drive().iloc[:5]))

    def test_the_arrays_fix_cells_series(self):
        with pytest.raises(InputError, match="cells_series must be the size of the arrays"):
            replay(replace(pack_model(True), cells_series=9), uneven_drive().iloc[:5])

    @pytest.mark.parametrize("per_cell", [True, False])
    def test_output_ports_names_the_outputs(self, per_cell):
        columns = played(uneven_drive().iloc[:2], per_cell).columns[1:]
        names = tuple(dict.fromkeys(name.partition("[")[0] for name in columns))
        assert pack_model(per_cell).parameters.output_ports() == names
