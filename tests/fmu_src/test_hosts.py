"""The native FMU in hosts that are not FMPy, and built from its sources."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pefile
import pytest

from socfmu.core.compiler import package_folder, shared_library
from socfmu.estimators import ESTIMATORS, replay
from socfmu.fmu_src import export

HEADERS = f"-I{package_folder('fmpy') / 'c-code'}"
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


@every_estimator
def test_a_hundred_instances_on_eight_threads_equal_lone_runs(c_host, built, unseen_log, name):
    together, alone = c_host(built(name), "threads", unseen_log.iloc[:400]).reshape(2, 100)
    assert np.array_equal(together, alone)
    assert len(set(alone)) == 100


@every_estimator
def test_millions_of_steps_neither_allocate_nor_drift(c_host, built, unseen_log, name):
    # Discharge, then the same backwards as a charge, so that a counter never rests at a limit.
    log = unseen_log.iloc[[*range(600), *range(599, -1, -1)]].assign(time_s=0.0)
    log["current_a"] *= np.repeat([1, -1], 600)
    steps = 10_000_000 if name == "coulomb" else 1_000_000
    moves_on_the_second, moves_between, allocations, growth_kb = c_host(built(name), "endure", log, steps)
    assert moves_on_the_second > 0.03 * steps
    assert (moves_between, allocations) == (0, 0)
    assert growth_kb < 1024


@pytest.mark.parametrize(("name", "fmi"), [*((name, 2) for name in ESTIMATORS), ("fusion", 3)])
def test_sources_are_clean_under_sanitizers(gcc, c_host, built, unseen_log, tmp_path, name, fmi):
    fmu, library = built(name, fmi=fmi), tmp_path / "sanitized.so"
    source = f"{fmu.folder}/sources/fmu.c"
    gcc("-shared", "-fPIC", "-DDISABLE_PREFIX", source, "-o", library, "-lm", sanitize=True)
    accepted, refused = c_host(fmu, "misuse", unseen_log, 6000, library=library, sanitize=True)
    assert accepted > 2000 and refused > 500
    # Another compiler and no vector dispatch, and still the bits of the shipped binary.
    shipped = c_host(fmu, "replay", unseen_log)
    assert np.array_equal(c_host(fmu, "replay", unseen_log, library=library, sanitize=True), shipped)


@pytest.mark.parametrize("bits", [128, 256])
def test_older_processors_get_the_same_bits(c_host, built, unseen_log, tmp_path, bits):
    fmu, capped = built("elm"), tmp_path / "capped.so"
    sources = {path.name: path.read_bytes() for path in Path(fmu.folder, "sources").iterdir()}
    capped.write_bytes(
        shared_library(sources, ["fmu.c"], "linux64", "capped", HEADERS, f"-DMAX_VECTOR_BITS={bits}")
    )
    assert np.array_equal(
        c_host(fmu, "replay", unseen_log, library=capped), c_host(fmu, "replay", unseen_log)
    )


@every_estimator
def test_windows_gives_the_bits_of_linux(wine, c_host, build, built, unseen_log, name):
    # Wine has a fusion.dll of its own, and would load that in place of one of the same name.
    linux, windows = built(name), build(built(name).model, platforms="win64", name=name)
    for job in (("replay", unseen_log), ("threads", unseen_log.iloc[:200]), ("misuse", unseen_log, 3000)):
        assert np.array_equal(wine(windows, *job), c_host(linux, *job))


def test_fmi_3_on_windows_gives_the_bits_of_linux(wine, c_host, build, built, unseen_log):
    windows = build(built("ekf").model, platforms="win64", fmi=3, name="kernel32")
    for job in (("replay", unseen_log), ("threads", unseen_log.iloc[:200])):
        assert np.array_equal(wine(windows, *job), c_host(built("ekf"), *job))


@pytest.mark.parametrize("name", ["elm", "fusion"])
def test_arm64_gives_the_bits_of_x86(arm64_host, c_host, build, built, unseen_log, name):
    arm = build(built(name).model, platforms="linux-arm64", fmi=3)
    assert np.array_equal(arm64_host(arm, "replay", unseen_log), c_host(built(name), "replay", unseen_log))


@pytest.mark.parametrize("name", ["kelm", "fusion"])
def test_the_code_of_win32_gives_the_bits_of_linux(c_host, build, built, unseen_log, tmp_path, name):
    """A DLL that imports nothing runs in any 32-bit x86 process, once it is laid out in memory."""
    if not Path("/usr/lib32/libc.so").exists():
        pytest.skip("needs gcc-multilib")
    fmu = build(built(name).model, platforms="win32")
    dll = pefile.PE(data=Path(fmu.folder, "binaries/win32/estimator.dll").read_bytes())
    assert not hasattr(dll, "DIRECTORY_ENTRY_IMPORT")
    (tmp_path / "image").write_bytes(
        dll.get_memory_mapped_image().ljust(dll.OPTIONAL_HEADER.SizeOfImage, b"\0")
    )
    host = {"library": tmp_path / "image", "flags": ("-m32", f"-DDLL_BASE={dll.OPTIONAL_HEADER.ImageBase}")}
    for job in (("replay", unseen_log), ("misuse", unseen_log, 3000)):
        assert np.array_equal(c_host(fmu, *job, **host), c_host(built(name), *job))


@every_estimator
def test_libcosim_steps_it(built, unseen_log, name):
    pytest.importorskip("libcosimpy", reason="libcosimpy has no build for this machine")
    rows = unseen_log.iloc[:60][["current_a", "voltage_v", "temperature_c"]].to_numpy().tolist()
    # In a process of its own, so that nothing of FMPy or socfmu is loaded.
    script = f"""
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimManipulator import CosimManipulator
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave
execution = CosimExecution.from_step_size(step_size=1e8)
slave = execution.add_local_slave(CosimLocalSlave(fmu_path={str(built(name).path)!r}, instance_name="soc"))
manipulator, observer = CosimManipulator.create_override(), CosimObserver.create_last_value()
execution.add_manipulator(manipulator=manipulator)
execution.add_observer(observer=observer)
for row in {rows}:
    manipulator.slave_real_values(slave, [0, 1, 2], row)
    assert execution.step(step_count=10)
    print("soc", observer.last_real_values(slave, [3])[0])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    soc = [float(line.split()[1]) for line in done.stdout.splitlines() if line.startswith("soc ")]
    log = unseen_log.iloc[[0, *range(60)]].assign(time_s=np.arange(61.0))
    np.testing.assert_allclose(soc, replay(built(name).model, log).soc[1:], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "backend", "fmi"),
    [("elm", "python", 2), ("kelm", "native", 2), ("fusion", "native", 2), ("fusion", "native", 3)],
)
def test_fmutool_finds_nothing(built, name, backend, fmi):
    tool = Path(sys.executable).with_name("fmutool")
    done = subprocess.run(
        [tool, "-input", built(name, backend, fmi).path, "-check"], capture_output=True, text=True
    )
    assert done.returncode == 0
    said = done.stdout + done.stderr
    assert f"compliant with FMI-{fmi}.0" in said
    assert "ERROR" not in said and "WARNING" not in said


@pytest.mark.parametrize("fmi", [2, 3])
def test_fmpy_compiles_the_sources_into_the_same_estimator(gcc, build, trained, c_host, unseen_log, fmi):
    fmu = build(trained("elm"), platforms="win64", fmi=fmi)
    scripts = Path(sys.executable).parent
    env = {**os.environ, "PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run([scripts / "fmpy", "compile", fmu.path], check=True, env=env, cwd=fmu.path.parent)
    shutil.unpack_archive(fmu.path, fmu.folder, "zip")
    np.testing.assert_allclose(
        c_host(fmu, "replay", unseen_log), replay(fmu.model, unseen_log).soc, atol=1e-9
    )


def test_two_fmus_link_together_from_source_under_their_prefixes(gcc, trained, tmp_path):
    standard = package_folder("fmu_manipulation_toolbox") / "resources" / "fmi"
    for name, flags in (("front", []), ("rear", ["-DFMI2_FUNCTION_PREFIX=chosen_"])):
        shutil.unpack_archive(export(trained("elm"), tmp_path / f"{name}.fmu"), tmp_path / name, "zip")
        source = tmp_path / name / "sources" / "fmu.c"
        gcc("-pedantic", "-fPIC", f"-I{standard}", *flags, "-c", source, "-o", tmp_path / f"{name}.o")
    gcc("-shared", tmp_path / "front.o", tmp_path / "rear.o", "-o", tmp_path / "both.so")
    symbols = subprocess.run(
        ["nm", "-g", "--defined-only", "-j", *tmp_path.glob("*.o")], capture_output=True, text=True
    )
    names = [word for word in symbols.stdout.split() if not word.endswith(":")]
    assert sorted(word.split("fmi2")[0] for word in names) == ["chosen_"] * 34 + ["front_"] * 34
    assert ctypes.CDLL(str(tmp_path / "both.so")).front_fmi2GetVersion
