"""What real hosts and real-time builds do to an FMU."""

import math
import platform
import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

from socfmu.core.compiler import build_folder, zig_cc
from socfmu.estimators import ESTIMATORS, Status
from socfmu.estimators.c_source import fixed_source
from socfmu.fmu_src import export
from socfmu.logs import InputError

every_estimator = pytest.mark.parametrize("name", ESTIMATORS)
both = pytest.mark.parametrize("backend", ["native", "python"])


@every_estimator
@both
@pytest.mark.parametrize("number", [float, np.float32])
def test_start_values_written_in_the_first_steps_are_no_measurement(
    built, host, unseen_log, name, backend, number
):
    late, clean = host(built(name, backend)), host(built(name, backend))
    rows = late.rows(unseen_log.iloc[:10])
    starts = {port: float(number(late.variables[port].start)) for port in rows[0]}
    late.start(**starts)
    for _ in range(2):
        assert late.step(1.0, **starts)[1] & Status.NOT_STARTED
    clean.start(**rows[0])
    for row in rows:
        assert late.step(1.0, **row) == clean.step(1.0, **row)
    # Once signals have come, that same voltage is one too.
    assert not late.step(1.0, voltage=starts["voltage"])[1] & (
        Status.NOT_STARTED | Status.OUTSIDE_TRAINING_RANGE
    )


@both
def test_a_fixed_parameter_may_be_written_again_but_not_changed(built, host, backend):
    instance, parameters = host(built("ekf", backend)), {"cells_series": 2, "initial_soc": 0.7}
    instance.start(voltage=7.6, **parameters)
    before = instance.state_bytes()
    instance.set(**parameters, capacity=3.0, discharge_positive=True, sample_time=1.0)
    assert instance.state_bytes() == before
    with pytest.raises(FMICallException):
        instance.set(initial_soc=0.71)


@pytest.fixture(scope="module")
def rough_log(unseen_log):
    log = unseen_log.iloc[:400].copy()
    for row, (column, value) in enumerate(
        (column, value)
        for column in ("current_a", "voltage_v", "temperature_c")
        for value in (math.inf, math.nan, 1e308, 1e-320)
    ):
        log.loc[50 + 20 * row, column] = value
    return log


@every_estimator
def test_a_host_with_traps_on_gets_the_same_bits_and_its_own_state_back(c_host, built, rough_log, name):
    assert np.array_equal(c_host(built(name), "traps", rough_log), c_host(built(name), "replay", rough_log))


#: Those of a 32-bit real-time target, and the parts of -ffast-math.
X87 = ("-std=gnu99", "-mfpmath=387")
UNSAFE = ("-funsafe-math-optimizations", "-ffinite-math-only", "-fno-math-errno")


@pytest.mark.parametrize("name", ["elm", "ekf", "fusion"])
@pytest.mark.parametrize("flags", [X87, UNSAFE], ids=["x87", "unsafe"])
def test_sources_built_with_loose_arithmetic_agree(gcc, c_host, built, rough_log, tmp_path, name, flags):
    fmu, library = built(name), tmp_path / "loose.so"
    gcc(
        "-O2",
        *flags,
        "-fPIC",
        "-DDISABLE_PREFIX",
        "-c",
        f"{fmu.folder}/sources/fmu.c",
        "-o",
        tmp_path / "fmu.o",
    )
    gcc("-shared", tmp_path / "fmu.o", "-o", library, "-lm")
    expected = c_host(fmu, "replay", rough_log)
    np.testing.assert_allclose(c_host(fmu, "traps", rough_log, library=library), expected, rtol=0, atol=1e-6)
    assert c_host(fmu, "status", rough_log, library=library).tolist().count(Status.INPUT_NOT_FINITE) == 6


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
def test_a_build_that_cannot_be_right_stops(flag):
    with (
        build_folder({"a.c": fixed_source("arithmetic.h").encode()}) as folder,
        pytest.raises(InputError, match=f"Compile without {flag}"),
    ):
        zig_cc(folder, "x86_64-linux-gnu", flag, "-c", "a.c")


@pytest.mark.parametrize(("name", "identifier"), [("KERNEL32", "soc_KERNEL32"), ("front", "front")])
def test_a_windows_binary_never_has_the_name_of_a_system_dll(trained, tmp_path, name, identifier):
    path = export(trained("elm"), tmp_path / f"{name}.fmu", platforms="win64", backend="python")
    description = fmpy.read_model_description(path)
    assert (description.modelName, description.coSimulation.modelIdentifier) == (name, identifier)
    assert f"binaries/win64/{identifier}.dll" in zipfile.ZipFile(path).namelist()


def test_a_python_fmu_lists_what_it_needs(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import math, scipy.special\nfrom socfmu.estimators import Estimator, Model\n"
        "from socfmu.fmu_src import export\nclass Mine(Estimator): pass\n"
        "export(Model(Mine(), 3.0), 'own.fmu', backend='python')\n"
    )
    subprocess.run([sys.executable, "mine.py"], cwd=tmp_path, check=True)
    needs = zipfile.ZipFile(tmp_path / "own.fmu").read("documentation/externalDependencies.txt").decode()
    assert "Python 3.11" in needs and "socfmu" in needs and "imports: scipy.\n" in needs


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has an arm64 platform of its own")
def test_an_arm64_machine_does_not_write_its_binary_to_linux64(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    machines = {}
    for platforms in (None, "linux64"):
        with zipfile.ZipFile(export(trained("coulomb"), tmp_path / "a.fmu", platforms=platforms)) as archive:
            machines |= {n: archive.read(n)[18] for n in archive.namelist() if n.startswith("binaries/")}
    assert machines == {"binaries/aarch64-linux/a.so": 183, "binaries/linux64/a.so": 62}  # ELF's numbers
    for fmi, version in ((None, b'fmiVersion="3.0"'), (2, b'fmiVersion="2.0"')):
        with zipfile.ZipFile(export(trained("coulomb"), tmp_path / "a.fmu", fmi=fmi)) as archive:
            assert version in archive.read("modelDescription.xml")
            assert "binaries/aarch64-linux/a.so" in archive.namelist()
