"""The estimator as plain C."""

import functools
import re
import shutil
import subprocess

import numpy as np
import pytest

from socfmu.estimators import ESTIMATORS, Runtime, replay, save_model
from socfmu.fmu_src import export_c
from socfmu.fmu_src.controller import (
    controller_sources,
    deepest_stack,
    replay_in_c,
    run_on_cortex_m4,
    self_test,
)
from socfmu.fmu_src.options import prepare

FIRMWARE = """
#include <stdio.h>
#include <string.h>
#include "runtime.h"
int main(void)
{
    runtime_soc_parameters parameters = runtime_soc_defaults();
    runtime_soc_inputs in = {6, 3.7f, 25, 0, 0, 0, 0, 0};
    runtime_soc_outputs first, second;
    size_t size;
    void *from = runtime_soc_state(0, &size);
    if (runtime_soc_step(0, &in, 1, &first) != -1 || runtime_soc_init(2, &parameters) != -1)
        return 1;
    runtime_soc_init(0, &parameters);
    runtime_soc_step(0, &in, 30.5f, &first);
    memcpy(runtime_soc_state(1, &size), from, size);
    in.voltage = 3.6f;
    runtime_soc_step(0, &in, 9.5f, &first);
    runtime_soc_step(1, &in, 9.5f, &second);
    printf("%.9f %.9f %d", first.soc, second.soc, (int)size);
    return runtime_soc_step(0, &in, -1, &first) != -1;
}
"""


@pytest.fixture(scope="module")
def board():
    if not shutil.which("qemu-system-arm"):
        pytest.skip("needs qemu-system-arm")
    return run_on_cortex_m4


@pytest.fixture(scope="module")
def short_log(unseen_log):
    log = unseen_log.iloc[:150]
    return log.assign(asleep=log.time_s.between(60, 90), soc=log.soc.where(log.index % 10 == 0))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_on_a_cortex_m4_single_precision_follows_numpy_through_a_power_cycle(board, trained, short_log, name):
    ran = board(trained(name), "single", short_log)
    expected = replay(trained(name), short_log, outputs="soc", compiled=False).soc
    np.testing.assert_allclose(ran.soc, expected, rtol=0, atol=2e-4)
    assert 200 < np.median(ran.instructions) < 100_000
    assert ran.instructions.max() < 200_000
    assert ran.instructions[short_log.asleep].min() < 200


def test_on_a_cortex_m4_double_precision_learns_with_the_bits_of_the_fmu(board, built, host, short_log):
    fmu, log = built("kelm"), short_log.iloc[:40]
    ran = board(fmu.model, "double", log, learn=True)
    assert ran.soc.tolist() == host(fmu).replay(log, labelled=True)[:, 0].tolist()
    assert not np.allclose(ran.soc, replay(fmu.model, log).soc, rtol=0, atol=1e-4)


def test_fusion_fits_a_controller_and_its_report_is_true(board, trained, unseen_log, short_log, tmp_path):
    model = trained("fusion")
    result = export_c(model, tmp_path, precision="single", logs=[unseen_log])
    error = np.abs(replay_in_c(model, "single", [unseen_log]) - replay(model, unseen_log, outputs="soc").soc)
    assert 0 < result.single_precision_max_error == pytest.approx(error.max(), rel=0.01)
    assert result.single_precision_max_error < 2e-3
    assert 5000 < result.flash_bytes < 64_000 and result.ram_bytes + result.stack_bytes < 8000
    # The report is a bound over all chains of calls. This log never takes the deepest, a start after a loss.
    assert 0.6 * result.stack_bytes < board(model, "single", short_log).stack_bytes <= result.stack_bytes


def test_the_stack_is_that_of_the_deepest_chain_of_calls():
    functions = {
        "step": [
            ".save\t{r4, lr}",
            ".pad\t#100",
            "bl\tnarrow",
            "bl\twide",
            "bl\t__aeabi_dmul",
            "bne\t.LBB0_1",
        ],
        "narrow": [".vsave\t{d8, d9}", "bleq\tleaf"],
        "wide": [".pad\t#40"],
        "leaf": [".pad\t#30"],
    }
    assembly = "".join(
        "\n\t".join([f"{name}:  @ @{name}", ".fnstart", *lines, ".fnend\n"])
        for name, lines in functions.items()
    )
    assert deepest_stack(assembly) == 108 + 16 + 30


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_firmware_compiles_it_strictly_and_can_move_a_state(socfmu, trained, tmp_path):
    save_model(trained("elm"), tmp_path / "model.json")
    result = socfmu("export", tmp_path / "model.json", "--format", "c", "--out", tmp_path / "runtime")
    assert result.code == 0 and "flash" in result.out and "Single precision differs" in result.out
    (tmp_path / "runtime" / "main.c").write_text(FIRMWARE)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-DRUNTIME_SOC_INSTANCES=2"]
    subprocess.run(
        ["gcc", *flags, *(tmp_path / "runtime").glob("*.c"), "-o", tmp_path / "firmware"], check=True
    )
    first, second, size = subprocess.check_output([tmp_path / "firmware"], text=True).split()
    expected = Runtime(trained("elm"))
    expected.step(30.5, 6.0, 3.7)
    assert float(first) == float(second) == pytest.approx(expected.step(9.5, 6.0, 3.6).soc, abs=1e-5)
    assert f"RAM {size} bytes" in result.out
    assert ("Its worst step" in result.out) == bool(shutil.which("qemu-system-arm"))


@pytest.fixture(scope="module")
def exported(trained, tmp_path_factory):
    """Gives the folder of an estimator's export for a pack, named "bms"."""

    @functools.cache
    def make(name):
        folder, model = tmp_path_factory.mktemp("c"), trained(name)
        model, starts = prepare(model, cells_series=96, parameters={"discharge_positive": False})
        files = controller_sources(model, "bms", "single", starts)
        files["bms_test.c"] = self_test(model, "bms", "single", starts)
        for path, content in files.items():
            (folder / path).write_bytes(content)
        return folder

    return make


@pytest.mark.parametrize("name", ["fusion", "elm"])
def test_the_self_test_passes_and_fails_for_a_changed_weight_or_changed_code(gcc, exported, tmp_path, name):
    def result(file="bms.c", change=str, *flags):
        shutil.copytree(exported(name), tmp_path, dirs_exist_ok=True)
        (tmp_path / file).write_text(change((tmp_path / file).read_text()))
        gcc("-pedantic", *flags, tmp_path / "bms.c", tmp_path / "bms_test.c", "-lm", "-o", tmp_path / "test")
        return subprocess.run([tmp_path / "test"]).returncode

    assert "defaults.cells_series = 96;" in (exported(name) / "bms.c").read_text()
    assert result() == 0
    assert result("bms_weights.h", lambda text: re.sub(r",(\s+},\s+};)", r" + 0.001,\1", text)) == 1
    assert result("bms.c", lambda text: text.replace("REAL(1.4426950408889634)", "REAL(0.1)")) == 1
    with pytest.raises(subprocess.CalledProcessError):
        result("bms.c", str, "-ffast-math")
