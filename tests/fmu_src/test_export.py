"""The archive and its binaries, for every platform."""

import io
import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pefile
import pytest
from elftools.elf.elffile import ELFFile
from fmpy.validation import validate_fmu
from macholib import mach_o
from macholib.MachO import MachO
from macholib.SymbolTable import SymbolTable

from socfmu.core.compiler import package_folder
from socfmu.estimators import replay, save_model, train
from socfmu.estimators.model import Provenance, Source
from socfmu.fmu_src import export
from socfmu.logs import InputError


@pytest.fixture(scope="module")
def functions():
    """The common and co-simulation functions, from the standard's header."""
    header = (package_folder("fmpy") / "c-code" / "fmi2Functions.h").read_text(encoding="utf-8")
    names = re.findall(r"FMI2_Export \w+TYPE +(\w+);", header)
    names = names[: names.index("fmi2EnterEventMode")] + names[names.index("fmi2SetRealInputDerivatives") :]
    assert len(names) == 34
    return set(names)


@pytest.fixture(scope="module")
def everywhere(build, trained):
    return build(trained("elm"), platforms="all")


def test_all_platforms_fit_in_500_kb_and_a_rebuild_is_identical(everywhere, tmp_path, monkeypatch):
    monkeypatch.setenv("SOCFMU_CACHE", str(tmp_path / "empty"))
    again = export(
        everywhere.model,
        tmp_path / "estimator.fmu",
        platforms=["darwin64", "win32", "win64", "linux64", "linux-arm64"],
    )
    assert again.read_bytes() == everywhere.path.read_bytes()
    assert again.stat().st_size < 500_000
    assert validate_fmu(again) == []
    with zipfile.ZipFile(again) as archive:
        assert not [name for name in archive.namelist() if "\\" in name or "fmi2" in name]


def test_fmi_2_keeps_arm_binaries_in_the_folders_of_fmi_3(everywhere):
    binaries = Path(everywhere.folder, "binaries")
    assert (
        ELFFile(io.BytesIO((binaries / "aarch64-linux/estimator.so").read_bytes())).get_machine_arch()
        == "AArch64"
    )
    assert 0x100000C in [
        one.header.cputype for one in MachO(str(binaries / "aarch64-darwin/estimator.dylib")).headers
    ]


def test_linux_binary_exports_the_standard_and_imports_nothing(everywhere, functions):
    elf = ELFFile(io.BytesIO(Path(everywhere.folder, "binaries/linux64/estimator.so").read_bytes()))
    assert {symbol.name for symbol in elf.get_section_by_name(".dynsym").iter_symbols()} - {""} == functions
    assert not list(elf.get_section_by_name(".dynamic").iter_tags("DT_NEEDED"))
    assert not [name for name in (".data", ".bss") if elf.get_section_by_name(name)], "no global state"


def test_windows_binary_exports_the_standard_and_imports_nothing(everywhere, functions):
    dll = pefile.PE(data=Path(everywhere.folder, "binaries/win64/estimator.dll").read_bytes())
    assert dll.is_dll() and dll.FILE_HEADER.Machine == pefile.MACHINE_TYPE["IMAGE_FILE_MACHINE_AMD64"]
    assert {symbol.name.decode() for symbol in dll.DIRECTORY_ENTRY_EXPORT.symbols} == functions
    assert not hasattr(dll, "DIRECTORY_ENTRY_IMPORT")


def test_macos_binary_is_universal_and_needs_only_the_system(everywhere, functions):
    binary = MachO(str(Path(everywhere.folder, "binaries/darwin64/estimator.dylib")))
    assert [mach_o.CPU_TYPE_NAMES[part.header.cputype] for part in binary.headers] == ["x86_64", "ARM64"]
    for part in binary.headers:
        assert part.filetype == "dylib"
        assert {path for _, _, path in part.walkRelocatables()} <= {"/usr/lib/libSystem.B.dylib"}
        symbols = SymbolTable(binary, part)
        linker_made = {"_mh_dylib_header", "__dso_handle"}
        assert {name.decode()[1:] for _, name in symbols.extdefsyms} - linker_made == functions
    # Apple silicon loads signed code only.
    assert mach_o.LC_CODE_SIGNATURE in [command[0].cmd for command in binary.headers[1].commands]


@pytest.mark.parametrize("backend", ["native", "python"])
@pytest.mark.parametrize(
    ("name", "identifier"),
    [
        ('Zelle "Größe" <3> */ %s\x01', "Zelle_Gro_e_3_s"),
        ("18650", "soc_18650"),
        ("电池", None),
        ("aux", "soc_aux"),
    ],
)
def test_any_name_gives_a_valid_fmu(trained, tmp_path, backend, name, identifier):
    path = export(trained("elm"), tmp_path / "my cell é.fmu", name=name, backend=backend)
    description = fmpy.read_model_description(path)
    assert validate_fmu(path) == []
    assert description.modelName == name.replace("\x01", " ")
    assert re.fullmatch(identifier or r"[A-Za-z]\w*", description.coSimulation.modelIdentifier, re.ASCII)
    assert len(fmpy.simulate_fmu(path, stop_time=2)) == 3


def test_users_text_stays_text_in_the_documentation(trained, tmp_path):
    source = Source(name="<script>alert(1)</script>.csv", rows=1, fingerprint="0")
    path = export(
        replace(trained("elm"), provenance=Provenance(data=(source,))), tmp_path / "a.fmu", name="<b>"
    )
    with zipfile.ZipFile(path) as archive:
        page = archive.read("documentation/index.html").decode()
        assert json.loads(archive.read("documentation/provenance.json"))["provenance"]["data"][0]["rows"] == 1
    assert "&lt;script&gt;" in page and "<script>" not in page and "<b>" not in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"platforms": "wim64"}, "Did you mean 'win64'"),
        ({"parameters": {"inital_soc": 0.5}}, "Did you mean 'initial_soc'"),
        ({"parameters": {"initial_soh": 0.5}}, "parameter 'initial_soh'"),
        ({"parameters": {"initial_soc": 80}}, "initial_soc must be at most 1"),
        ({"parameters": {"cells_series": 2.5}}, "whole number"),
        ({"parameters": {"discharge_positive": -1}}, "true or false"),
        ({"parameters": {"cells_series": 2}, "cells_series": 3}, "given twice"),
        ({"cells_parallel": 0}, "cells_parallel must be from 1"),
        ({"fmi": 1}, "must be 2 or 3"),
        ({"backend": "python", "fmi": 3}, "FMI 2 only"),
        ({"backend": "pyton"}, "Did you mean 'python'"),
        ({"backend": "python", "platforms": "darwin64"}, "binaries for linux64 and win64 only"),
    ],
)
def test_a_refusal_names_its_cause_and_keeps_the_older_file(trained, tmp_path, arguments, message):
    (tmp_path / "a.fmu").write_text("older")
    with pytest.raises(InputError, match=message):
        export(trained("elm"), tmp_path / "a.fmu", **arguments)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


def test_the_command_never_overwrites_its_model(socfmu, trained, tmp_path):
    save_model(trained("elm"), tmp_path / "model.json")
    result = socfmu("export", tmp_path / "model.json", "--out", tmp_path / "model.json")
    assert result.code == 2 and "model.fmu" in result.err
    assert socfmu("export", tmp_path / "model.json", "--out", tmp_path / "new" / "model.fmu").code == 0
    assert validate_fmu(tmp_path / "new" / "model.fmu") == []


@pytest.mark.parametrize("backend", ["native", "python"])
def test_start_values_from_the_command_line_reach_the_fmu(socfmu, trained, unseen_log, tmp_path, backend):
    save_model(trained("coulomb"), tmp_path / "model.json")
    words = ["--cells-series", 96, "--cells-parallel", 2, "--backend", backend, "--out", tmp_path / "a.fmu"]
    words += ["--parameter", "initial_soc=0.9", "--parameter", "discharge_positive=False"]
    assert socfmu("export", tmp_path / "model.json", *words).code == 0
    inputs = np.array([(0, -6, 380.0)], [("time", float), ("current", float), ("voltage", float)])
    shown = fmpy.simulate_fmu(tmp_path / "a.fmu", input=inputs, stop_time=360, output_interval=360)
    assert shown["soc"].tolist() == pytest.approx([0.9, 0.8], abs=0.005) and shown["status"][-1] == 0
    assert (
        "a number, true or false" in socfmu("export", tmp_path / "model.json", *words, "--parameter", "a").err
    )


@pytest.mark.parametrize("backend", ["native", "python"])
@pytest.mark.parametrize("name", ["ekf", "fusion"])
def test_without_provenance_no_file_names_or_copies_a_log(trained, tmp_path, backend, name):
    model = trained(name)
    sources = [source.model_copy(update={"name": "secret_drive"}) for source in model.provenance.data]
    model = replace(model, provenance=model.provenance.model_copy(update={"data": tuple(sources)}))
    traces = [b"secret_drive", sources[0].fingerprint.encode(), b"block_s"]
    for provenance in (True, False):
        with zipfile.ZipFile(
            export(model, tmp_path / "a.fmu", backend=backend, provenance=provenance)
        ) as archive:
            content = b"".join(map(archive.read, archive.namelist()))
        assert [trace in content for trace in traces] == [provenance] * 3
    assert (b"Permission is hereby granted" in content) == (backend == "python")


def test_a_grounded_power_counts_as_unwired(build, host, unseen_log):
    log = unseen_log.assign(power_w=unseen_log.current_a * unseen_log.voltage_v)
    model = train("elm", log, 3.0, options={"nodes": 10}, hold_back=False)
    fmu, log = build(model), log.iloc[:300]
    wired = host(fmu).replay(log)
    assert "power" in host(fmu).variables
    assert host(fmu).replay(log.assign(power_w=0.0)).tolist() == wired.tolist()
    assert replay(model, log.assign(power_w=0.0)).soc.tolist() == pytest.approx(wired[:, 0].tolist())
    assert host(fmu).replay(log.assign(power_w=2 * log.power_w)).tolist() != wired.tolist()
