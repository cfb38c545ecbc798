"""Other makers' FMUs, a habit at a time, in FMI 2 and FMI 3. At 36 A the counter loses 0.01 a second."""

import zipfile

import fmpy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socfmu.logs import InputError
from socfmu.scenarios import Fmu, FmuError, PortMap
from socfmu.scenarios.cosim import isolation
from socfmu.scenarios.cosim.isolation import Child, ChildLostError

LOG = pd.DataFrame({"time_s": np.arange(11.0), "current_a": 36.0, "voltage_v": 3.7})
TRUTH = 0.8 - 0.01 * np.arange(11)


def run(path, log=LOG, parameters=None, **ports):
    with Fmu(path, PortMap(**ports)) as fmu:
        return fmu.run_arrays(log, parameters)


def step_through(fmu, log=LOG):
    rows = log.to_dict("records")
    outputs = [fmu.start(rows[0])]
    for row in rows[1:]:
        if fmu.end_s is None:
            outputs.append(fmu.step(1.0, row))
    return fmu.collect(log["time_s"], outputs)


def test_ports_and_parameters_of_every_type_arrive(counter, loop, caplog):
    outputs = run(counter("none"), LOG.assign(asleep=LOG["time_s"] > 6), {"initial_soc": 0.5, "cells": "2"})
    assert outputs["soc"] == pytest.approx(0.5 - 0.005 * np.minimum(np.arange(11), 6))
    assert outputs["energy_remaining"][-1] == pytest.approx(3.6 * 0.47)
    assert (outputs.rows, outputs.end_s, outputs.warnings, caplog.text) == (slice(0, 11), None, (), "")


def test_a_sleep_ends_with_a_row_that_does_not_name_it(counter):
    row = {"current_a": 36.0, "voltage_v": 3.7}
    with Fmu(counter("none")) as fmu:
        fmu.start(row)
        soc = [fmu.step(1.0, signals)["soc"] for signals in (row, row | {"asleep": True}, row)]
    assert soc == pytest.approx([0.79, 0.79, 0.78])


def test_each_warning_is_shown_once_with_its_count_and_the_variables_name(counter, loop, version, caplog):
    with Fmu(counter("warns")) as fmu:
        first, second = fmu.run_arrays(LOG), step_through(fmu)
    unknown = "#r99#" if version == 2 else "#99#"
    wanted = (f"warned once: #1: voltage and {unknown} are low", "warned 10 times: no table")
    assert first.warnings == second.warnings == wanted
    assert caplog.messages == [f"{fmu.path} {sentence}" for sentence in wanted]
    assert first["soc"] == pytest.approx(TRUTH)


@pytest.mark.parametrize("version", [2])
def test_a_warning_with_the_time_in_it_is_one_warning(counter):
    (sentence,) = run(counter("warns with the time")).warnings
    assert sentence == "warned 10 times with changing numbers, first: cold at 1 s"


def test_a_warning_with_no_message_is_counted_also_in_a_run_by_steps(counter, version, caplog):
    with Fmu(counter("warns silently")) as fmu:
        fmu.start(LOG.iloc[0].to_dict())
        fmu.step(1.0, LOG.iloc[1].to_dict())
    assert caplog.messages == [f"{fmu.path} returned fmi{version}Warning once, with no message."]


def runs_after_a_fatal_error(path, currents):
    with Fmu(path) as fmu:
        for current_a in currents:
            try:
                yield fmu.run(LOG.assign(current_a=current_a))["soc"].iloc[-1]
            except FmuError as error:
                yield str(error)


def test_no_call_follows_a_fatal_error_and_the_next_run_gets_a_new_copy(counter, loop, version):
    error, soc, again = runs_after_a_fatal_error(counter("fatal"), [200.0, 36.0, 200.0])
    assert error == again
    assert error.endswith(f"to step at 0 s (fmi{version}Fatal).\n  The FMU says: current is too high")
    assert soc == pytest.approx(0.7)
    assert list(runs_after_a_fatal_error(counter("fatal at the end"), [36.0] * 2)) == [soc, soc]


@pytest.mark.parametrize("habit", ["ends", "ends after a step"])
def test_a_request_to_end_is_a_clean_early_end(counter, loop, habit, caplog):
    with Fmu(counter(habit)) as fmu:
        table, whole, stepped = fmu.run(LOG), fmu.run_arrays(LOG), step_through(fmu)
        with pytest.raises(FmuError, match="ended its run at 5 s"):
            fmu.step(1.0, LOG.iloc[0].to_dict())
        assert len(fmu.host_tables(LOG)[0]) == 6
        assert fmu.run_arrays(LOG[:4]).end_s is None
    assert table["soc"].to_numpy() == pytest.approx(TRUTH[:6])
    for outputs in (whole, stepped):
        assert (outputs.rows, outputs.end_s) == (slice(0, 6), 5.0)
        assert outputs["soc"] == pytest.approx([*TRUTH[:6], *[np.nan] * 5], nan_ok=True)
    assert caplog.text.count("ended its run early, at 5 s") == 1


def test_a_discarded_step_with_no_request_to_end_is_an_error(counter, loop, version):
    with pytest.raises(FmuError, match=rf"at 5 s \(fmi{version}Discard\).\n.*no convergence"):
        run(counter("discards"))


def test_a_stop_time_reaches_the_fmu_and_no_step_passes_it(counter):
    path = counter("needs a stop time")
    with pytest.raises(FmuError, match=r"before its first step.*stop_time_s="):
        run(path)
    assert run(path, stop_time_s=10)["soc"] == pytest.approx(TRUTH)
    with Fmu(path, PortMap.parse(["stop_time_s=7.5"])) as fmu:
        for outputs in (fmu.run_arrays(LOG), step_through(fmu)):
            assert (outputs.rows, outputs.end_s) == (slice(0, 8), 7.0)


@pytest.mark.parametrize("can_vary", ["true", "false"])
def test_a_declared_step_is_honoured_and_the_user_can_override_it(counter, loop, can_vary):
    flag = f'canHandleVariableCommunicationStepSize="{can_vary}"'
    path = counter("counts in tenths", cosimulation=flag, experiment='stepSize="0.1"')
    with Fmu(path) as fmu:
        assert fmu.run(LOG)["soc"].to_numpy() == pytest.approx(TRUTH)
        assert step_through(fmu)["soc"] == pytest.approx(TRUTH)
        assert fmu.host_tables(LOG)[0]["time"][1] == 0.1
    assert run(path, step_s=0.5)["soc"][-1] == pytest.approx(0.78)


@pytest.mark.parametrize("version", [3])
def test_a_fixed_internal_step_comes_before_the_default_one(counter):
    path = counter("counts in tenths", cosimulation='fixedInternalStepSize="0.1"', experiment='stepSize="1"')
    assert run(path)["soc"] == pytest.approx(TRUTH)


def test_a_default_step_that_would_never_finish_gives_way_with_a_warning(counter):
    outputs = run(counter("none", experiment='stepSize="1e-9"'))
    assert outputs["soc"] == pytest.approx(TRUTH)
    assert "runs at the log's steps" in outputs.warnings[0]
    with pytest.raises(InputError, match="more than 100,000,000 steps"):
        run(counter("none", cosimulation="", experiment='stepSize="1e-9"'))


def test_the_last_step_does_not_pass_the_stop_time_by_a_rounding_error(counter, loop):
    assert 7649 * 0.1 + 0.1 > 765
    log = pd.DataFrame({"time_s": np.arange(766.0), "current_a": 0.36, "voltage_v": 3.7})
    for path in (counter("none"), counter("needs tenths", cosimulation="")):
        assert run(path, log, step_s=0.1, stop_time_s=765)["soc"][-1] == pytest.approx(0.8 - 0.0765)


@pytest.mark.parametrize("experiment", ['stepSize="172.8"', 'stepSize="3.6" stopTime="1800"'])
def test_a_tools_output_interval_is_not_taken_as_the_step(counter, experiment, caplog):
    with Fmu(counter("none", experiment=experiment)) as fmu:
        assert fmu.run_arrays(LOG)["soc"] == pytest.approx(TRUTH)
        assert step_through(fmu)["soc"] == pytest.approx(TRUTH)
    assert "looks like an output interval, and is not used" in caplog.text


def test_a_long_step_that_the_fmu_needs_is_named_as_the_cause_of_its_lag(counter):
    path = counter("none", cosimulation="", experiment='stepSize="10"')
    outputs = run(path)
    assert outputs["soc"][-2:] == pytest.approx([0.8, 0.7])
    assert "declared step of 10 s" in outputs.warnings[0]
    assert not run(path, step_s=10).warnings


def test_a_run_begins_at_the_declared_start_time(counter, loop):
    path = counter("starts at 100", experiment='startTime="100"')
    with Fmu(path) as fmu:
        assert fmu.run_arrays(LOG)["soc"] == pytest.approx(TRUTH)
        assert step_through(fmu)["soc"] == pytest.approx(TRUTH)
        assert fmu.host_tables(LOG)[0]["time"][0] == 100
    assert run(path, stop_time_s=107).end_s == 7.0
    with pytest.raises(InputError, match="starts at 100 s"):
        run(path, stop_time_s=50)


def test_a_whole_number_with_a_maximum_of_100_is_in_per_cent(counter):
    assert run(counter("none"), names={"soc": "per_cent"})["soc"] == pytest.approx(TRUTH)


@pytest.mark.parametrize("version", [3])
def test_the_rest_of_a_step_follows_an_early_return(counter, loop):
    with Fmu(counter("returns early")) as fmu:
        assert fmu.run_arrays(LOG)["soc"] == pytest.approx(TRUTH)
        assert step_through(fmu)["soc"] == pytest.approx(TRUTH)
    with pytest.raises(FmuError, match="at 2 s: it returns early, and its time does not move on"):
        run(counter("returns at once"))


@pytest.mark.parametrize("version", [3])
def test_a_port_on_a_clock_is_refused_and_a_clock_that_never_ticks_is_named(counter, caplog):
    clock = '<Clock name="tick" valueReference="20" causality="input" intervalVariability="triggered"/>'
    with_clock = ("</ModelVariables>", f"{clock}</ModelVariables>")
    for name in ("soc", "current"):
        with pytest.raises(InputError, match=f"{name} is on a clock"):
            Fmu(counter("none", with_clock, (f'name="{name}"', f'name="{name}" clocks="20"')))
    assert run(counter("none", with_clock))["soc"] == pytest.approx(TRUTH)
    assert "what depends on tick never runs" in caplog.text


@pytest.mark.parametrize("version", [3])
def test_a_structural_parameter_that_makes_a_port_an_array_is_refused(counter):
    sized = ('unit="A" start="0"/>', 'unit="A" start="0"><Dimension valueReference="5"/></Float32>')
    with Fmu(counter("none", sized)) as fmu:
        for _ in range(2):
            with pytest.raises(InputError, match="current is an array"):
                fmu.run(LOG, {"cells": 3})
        assert fmu.run_arrays(LOG)["soc"] == pytest.approx(TRUTH)
    with pytest.raises(InputError, match="current is an array"):
        Fmu(fmu.path, PortMap(parameters={"cells": 3}))


@pytest.mark.parametrize("version", [2])
def test_an_fmi_2_binary_is_found_in_a_folder_of_fmi_3(counter, tmp_path):
    with zipfile.ZipFile(counter("none")) as usual, zipfile.ZipFile(tmp_path / "moved.fmu", "w") as moved:
        for name in usual.namelist():
            moved.writestr(name.replace(fmpy.platform, fmpy.platform_tuple), usual.read(name))
    assert run(moved.filename)["soc"] == pytest.approx(TRUTH)


def test_a_placeholder_before_the_first_step_is_not_scored(counter):
    with Fmu(counter("placeholder")) as fmu:
        for outputs in (fmu.run_arrays(LOG), step_through(fmu)):
            assert outputs.rows == slice(1, 11)
            assert outputs["soc"] == pytest.approx([TRUTH[1], *TRUTH[1:]])
    assert run(counter("placeholder", experiment='stepSize="3"')).rows == slice(3, 11)
    # An empty pack that starts to charge is a real estimate of 0.
    assert run(counter("none"), LOG.assign(current_a=-36.0), {"initial_soc": 0}).rows == slice(0, 11)


def test_per_cent_or_fraction_is_judged_on_the_whole_run(counter):
    (sentence,) = run(counter("per cent"), LOG.assign(current_a=-36.0), {"initial_soc": 0}).warnings
    assert "up to 10. If that is per cent, say so, as in --port soc=:%" in sentence
    assert not run(counter("per cent"), units={"soc": "%"}).warnings
    assert "soc=:1" in run(counter("none"), units={"soc": "%"}).warnings[0]


@pytest.mark.parametrize("version", [2])
@pytest.mark.parametrize("experiment", ["", 'stepSize="0.25"', 'stepSize="3"'])
@given(st.lists(st.tuples(st.integers(1, 40), st.integers(-9, 9), st.booleans()), min_size=2, max_size=15))
def test_a_log_in_pieces_gives_what_the_whole_log_does(counter, experiment, rows):
    tenths, current_a, is_cut = np.array(rows).T
    log = pd.DataFrame({"time_s": 50 + np.cumsum(tenths) / 10, "current_a": current_a, "voltage_v": 3.7})
    log["asleep"] = current_a == 9
    pieces = [piece for _, piece in log.groupby(np.cumsum(is_cut))]
    with Fmu(counter("none", experiment=experiment)) as fmu:
        soc = [fmu.run_arrays(piece, resume=k > 0)["soc"] for k, piece in enumerate(pieces)]
        assert np.concatenate(soc) == pytest.approx(fmu.run_arrays(log)["soc"], abs=1e-12)
        with pytest.raises(InputError, match="must follow the last piece"):
            fmu.run_arrays(log, resume=True)


def test_an_output_that_only_shares_a_name_with_ours_is_left_out(counter, caplog):
    assert list(run(counter("none", ('"kWh"', '"km"')))) == ["soc"]
    assert "energy_remaining is in 'km'" in caplog.text


@pytest.mark.parametrize("version", [3])
def test_what_only_fmi_3_has_is_refused_by_name(counter):
    array = ('start="4"/>', 'start="4 4"><Dimension start="2"/></Int16>')
    for changes, ports, words in [
        ([array], {"names": {"voltage": "voltage"}}, "voltage is an array"),
        ([array], {"parameters": {"voltage": 4}}, "voltage is an array"),
        ([], {"parameters": {"cells": -1}}, "whole number from 0 to"),
        ([("<CoSimulation", "<ScheduledExecution")], {}, "scheduled execution only"),
        ([("<Int16", "<Int8")], {}, "lacks the function fmi3SetInt8"),
    ]:
        with pytest.raises(InputError, match=words):
            run(counter("none", *changes), **ports)


@pytest.mark.parametrize("version", [3])
def test_a_hang_is_one_call_that_lasts_and_not_a_long_run(counter, monkeypatch):
    monkeypatch.setattr(isolation, "HANG_S", 2.0)
    slow, hanging, crashing = (Fmu(counter(habit)) for habit in ("slow", "hangs", "crashes"))
    long_log = pd.DataFrame({"time_s": np.arange(121.0), "current_a": 3.6, "voltage_v": 3.7})
    with Child() as child:
        assert child.call(slow.run_arrays, long_log)["soc"][-1] == pytest.approx(0.68)
        with pytest.raises(ChildLostError, match="hung: no answer within 2 s"):
            child.call(hanging.run, LOG)
        with pytest.raises(ChildLostError, match="crashed"):
            child.call(crashing.run, LOG)


@pytest.mark.parametrize("version", [2])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_an_archive_as_windows_tools_write_it_runs(counter, encoding, tmp_path):
    declaration = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>\r\n'
    path = counter("none", ('name="current"', 'name="Stromstärke"'))
    with zipfile.ZipFile(path) as clean, zipfile.ZipFile(tmp_path / "saved.fmu", "w") as saved:
        for name in clean.namelist():
            content = clean.read(name)
            content = (declaration + content.decode()).encode(encoding) if name.endswith("xml") else content
            saved.writestr(".\\" + name.replace("/", "\\"), content)
    assert run(saved.filename, names={"current": "Stromstärke"})["soc"] == pytest.approx(TRUTH)
