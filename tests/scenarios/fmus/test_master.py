import struct
import subprocess
import sys
import tempfile

import fmpy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socfmu.estimators import replay
from socfmu.fmu_src import export
from socfmu.logs import InputError, write_csv
from socfmu.scenarios import Fmu, FmuError, PortMap
from socfmu.scenarios.cosim.step_size import Schedule

FIXED_STEP = ('StepSize="true"', 'StepSize="false"')


def steady(temperature_c=25.0, time_s=(0.0, 36.0, 72.0, 180.0)):
    """1 C of the supplier's 40 Ah, from the voltage that its table has for 80 %."""
    signals = {"current_a": 40.0, "voltage_v": 96 * 3.919, "temperature_c": temperature_c}
    return pd.DataFrame({"time_s": time_s, **signals})


def test_our_fmu_gives_the_numpy_result_on_uneven_steps_and_again_after_a_reset(elm_fmu, trained, unseen_log):
    log = unseen_log.assign(time_s=1e6 + np.cumsum(np.random.default_rng(0).uniform(0.2, 2.0, 1200)))
    with Fmu(elm_fmu) as fmu:
        first = fmu.run(log)
        fmu.run(log[500:], {"cells_parallel": 2})
        assert fmu.run(log).equals(first)
    pd.testing.assert_frame_equal(first, replay(trained("elm"), log), atol=1e-9, rtol=0)


def test_steps_one_by_one_equal_a_whole_run(elm_fmu, unseen_log):
    rows = unseen_log[:60].to_dict("records")
    with Fmu(elm_fmu) as fmu:
        with pytest.raises(InputError, match="call start"):
            fmu.step(1.0, rows[0])
        outputs = [fmu.start(rows[0]), *(fmu.step(1.0, row) for row in rows[1:])]
        assert outputs == fmu.run(unseen_log[:60]).drop(columns="time_s").to_dict("records")


def test_labels_reach_a_learner_only_on_request(trained, unseen_log, tmp_path):
    model, log = trained("kelm"), unseen_log[:200].assign(soc=0.3)
    log.loc[100:, "soc"] = np.nan
    with Fmu(export(model, tmp_path / "kelm.fmu")) as fmu:
        taught, blind = fmu.run(log, learn=True), fmu.run(log)
        assert blind.equals(fmu.run(log.drop(columns="soc")))
        rows = log.fillna(0.3).to_dict("records")
        fmu.start(rows[0])
        stepped = [fmu.step(1.0, row, learn=k < 100)["soc"] for k, row in enumerate(rows[1:], 1)]
    assert taught["soc"].to_numpy() == pytest.approx(replay(model, log, learn=True)["soc"], abs=1e-9)
    assert stepped[-1] == pytest.approx(taught["soc"].iloc[-1], abs=0.01)
    assert (taught["soc"] - blind["soc"]).abs().max() > 0.1


def test_declared_units_and_the_sign_are_converted_and_an_fmu_that_cannot_reset_runs_again(
    faulty_supplier, supplier_ports
):
    with Fmu(faulty_supplier, supplier_ports) as fmu:
        assert fmu.provenance is None
        assert fmu.run(steady(), {"Q_nom": 20, "SOC_init": "50"})["soc"].tolist() == pytest.approx(
            [0.5, 0.48, 0.46, 0.4]
        )
        assert fmu.run(steady())["soc"].tolist() == pytest.approx([0.8, 0.79, 0.78, 0.75])


@pytest.mark.parametrize(
    ("changes", "units"),
    [
        ([('"mA"', '"milliampere"'), ('"K"', '"kelvin"'), ('"%"', '"pct"')], {}),
        ([('Real unit="mA"', "Real"), ('Real unit="%"/', "Real/")], {"current": "mA", "soc": "%"}),
        ([('Real unit="K"', "Real"), ('Real unit="%"/', 'Real max="100"/')], {}),
    ],
    ids=["by base units", "given", "by range and start"],
)
def test_other_ways_to_state_a_unit(altered, supplier_ports, changes, units):
    with Fmu(altered(*changes), supplier_ports.model_copy(update={"units": units})) as fmu:
        assert fmu.run(steady())["soc"].iloc[-1] == pytest.approx(0.75)
        assert fmu.host_tables(steady())[0]["T_cell"][0] == pytest.approx(298.15)


def test_per_cent_with_no_unit_is_pointed_out(altered, supplier_ports, caplog):
    with Fmu(altered(('Real unit="%"/', "Real/")), supplier_ports) as fmu:
        fmu.run(steady())
    assert "soc=:%" in caplog.text


def test_an_fmu_with_one_step_size_gets_even_steps_and_loses_no_charge(
    altered, faulty_supplier, supplier_ports
):
    log = steady(47.0, [0.0, 1.0, 2.0, 2.5, 4.0, 5.0]).assign(current_a=[0, 1440, 0, 2880, 0, 1440])
    with Fmu(faulty_supplier, supplier_ports) as fmu, pytest.raises(FmuError):
        fmu.run(log)
    with Fmu(altered(FIXED_STEP), supplier_ports) as fmu:
        assert fmu.run(log)["soc"].tolist() == pytest.approx([0.8, 0.79, 0.79, 0.79, 0.78, 0.77])
        row = log.iloc[1].to_dict()
        fmu.start(row)
        assert [fmu.step(step_s, row)["soc"] for step_s in (1.0, 3.0)] == pytest.approx([0.79, 0.76])
        with pytest.raises(InputError, match="steps of 1 s only"):
            fmu.step(0.5, row)


@given(st.lists(st.tuples(st.integers(1, 30), st.floats(-100, 100)), min_size=1, max_size=20))
def test_even_steps_are_means_of_the_rows_held(rows):
    tenths, values = np.array([(0, 0.0), *rows]).T
    schedule = Schedule(0.5)
    means = schedule.steps(0, schedule.extend(np.cumsum(tenths) / 10, values[:, None])[-1])[2]
    fine = np.repeat(values, tenths.astype(int))
    assert means[:, 0] == pytest.approx(fine[: len(fine) // 5 * 5].reshape(-1, 5).mean(axis=1), abs=1e-9)


def test_errors_carry_the_time_and_the_fmus_own_words_and_the_next_run_works(faulty_supplier, supplier_ports):
    log = steady(time_s=np.arange(1500.0))
    log.loc[1300, "temperature_c"] = 45.0
    with Fmu(faulty_supplier, supplier_ports) as fmu:
        with pytest.raises(FmuError, match=r"to step at 1299 s \(fmi2Error\).\n.*cell #7 is too hot"):
            fmu.run(log)
        with pytest.raises(FmuError, match="Q_nom must be positive, not -1"):
            fmu.run(log, {"Q_nom": -1})
        assert fmu.run(steady(51.0))["soc"].iloc[-1] == pytest.approx(0.83)


@pytest.mark.parametrize(
    ("changes", "files", "words"),
    [
        ([('"2.0"', '"3.0-beta.2"')], {}, "is an FMI 3.0-beta.2 FMU"),
        ([('"2.0"', '"1.0"')], {}, "is an FMI 1.0 FMU"),
        ([("<CoSimulation", "<ModelExchange")], {}, "model exchange only"),
        ([("</ModelVariables>", "")], {}, "modelDescription.xml cannot be read"),
        ([('Identifier="supplier"', 'Identifier="../supplier"')], {}, "modelIdentifier"),
        (
            [('"U_batt"', '"U_pack"')],
            {},
            "port voltage: the FMU has no input 'U_batt'. Did you mean 'U_pack'",
        ),
        ([('Real unit="mA"', 'Real unit="V"')], {}, "I_batt is in 'V'"),
        ([], {"drop": "modelDescription"}, "no modelDescription.xml"),
        (
            [],
            {"drop": "binaries", "add": {"binaries/win32/supplier.dll": ""}},
            "no binary.*It has binaries/win32",
        ),
        ([], {"add": {"../escaped.txt": ""}}, "leads out of its folder"),
        ([], {"add": {"resources\\..\\..\\escaped.txt": ""}}, "leads out of its folder"),
        ([], {"add": {"C:/escaped.txt": ""}}, "leads out of its folder"),
    ],
)
def test_an_fmu_that_cannot_be_used_is_refused_by_name(altered, supplier_ports, changes, files, words):
    with pytest.raises(InputError, match=words):
        Fmu(altered(*changes, **files), supplier_ports)


def test_an_archive_past_the_limit_or_cut_short_is_refused(altered, supplier_ports):
    path = altered()
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 1_000_000_001)
    path.write_bytes(content)
    with pytest.raises(InputError, match="limit for an unpacked FMU: 1 GB"):
        Fmu(path, supplier_ports)
    path.write_bytes(content[:500])
    with pytest.raises(InputError, match="damaged or is not an FMU"):
        Fmu(path, supplier_ports)


def test_a_binary_that_does_not_load_leaves_no_files_and_no_change_of_folder(
    altered, supplier_ports, tmp_path, monkeypatch
):
    path = altered(add={f"binaries/{fmpy.platform}/supplier{fmpy.sharedLibraryExtension}": "text"})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FmuError, match="does not load"):
        Fmu(path, supplier_ports).run(steady())
    assert list(tmp_path.cwd().iterdir()) == [path]


def test_every_missing_port_is_named_at_once(faulty_supplier):
    with pytest.raises(InputError, match=r"(?s)4 problems.*port current.*I_batt.*port soc.*SOC_pct"):
        Fmu(faulty_supplier)


def test_bad_logs_and_parameters_are_named(elm_fmu, unseen_log):
    with Fmu(elm_fmu) as fmu:
        for log, parameters, words in [
            (unseen_log.drop(columns="voltage_v"), {}, "lacks voltage_v"),
            (unseen_log[::-1], {}, "time_s that rises"),
            (unseen_log, {"capacty": 3}, "Did you mean 'capacity'"),
            (unseen_log, {"cells_series": 1.5}, "whole number"),
            (unseen_log, {"initial_soc": 1.5}, "The FMU says: .*initial_soc"),
        ]:
            with pytest.raises(InputError, match=words):
                fmu.run(log, parameters)


def test_a_python_fmu_says_why_it_failed_and_runs_after_a_fatal_error(trained, unseen_log, tmp_path):
    model, log = trained("elm"), unseen_log[:20]
    with Fmu(export(model, tmp_path / "python.fmu", backend="python")) as fmu:
        with pytest.raises(FmuError, match=r"(?s)fmi2Fatal.*The FMU says: .*capacity"):
            fmu.run(log, {"capacity": -1})
        assert fmu.run(log)["soc"].tolist() == replay(model, log)["soc"].tolist()


def test_a_python_fmu_loads_where_the_temporary_folder_has_an_odd_name(
    trained, unseen_log, tmp_path, monkeypatch
):
    model, log = trained("elm"), unseen_log[:5]
    folder = tmp_path / ("R&D (2)" if sys.platform == "win32" else "Jörg (R&D) 100%")
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    with Fmu(export(model, tmp_path / "python.fmu", backend="python")) as fmu:
        assert fmu.run(log)["soc"].tolist() == replay(model, log)["soc"].tolist()


def test_flags_give_a_port_map():
    words = ["current=bus.I[1]:mA", "soc=:%", "discharge=negative", "step_s=0.1"]
    assert PortMap.parse(words, ["Q=40"]) == PortMap(
        names={"current": "bus.I[1]"},
        units={"current": "mA", "soc": "%"},
        discharge_positive=False,
        parameters={"Q": "40"},
        step_s=0.1,
    )
    for word, cure in [("curent=I", "'current'"), ("current=I:mV", "Valid: A, mA"), ("current", "as in")]:
        with pytest.raises(InputError, match=cure):
            PortMap.parse([word])


@pytest.mark.parametrize("is_ours", [True, False])
def test_fmpys_own_command_gives_the_expected_outputs_from_the_host_table(
    is_ours, elm_fmu, faulty_supplier, supplier_ports, unseen_log, tmp_path
):
    ports = supplier_ports.model_copy(update={"names": supplier_ports.names | {"fault": "Err_flags"}})
    with Fmu(elm_fmu) if is_ours else Fmu(faulty_supplier, ports) as fmu:
        inputs, expected = fmu.host_tables(unseen_log[:300])
        soc = fmu.run(unseen_log[:300])["soc"].to_numpy()
    write_csv(inputs, tmp_path / "in.csv")
    flags = [
        "--input-file",
        "in.csv",
        "--output-file",
        "out.csv",
        "--stop-time",
        "299",
        "--output-interval",
        "1",
    ]
    subprocess.run([sys.executable, "-m", "fmpy", "simulate", fmu.path, *flags], cwd=tmp_path, check=True)
    shown = pd.read_csv(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(shown, expected, atol=1e-12, rtol=0, check_dtype=False)
    assert (shown["soc"] if is_ours else shown["SOC_pct"] / 100).to_numpy() == pytest.approx(soc, abs=1e-6)
