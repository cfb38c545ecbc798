"""Rows added to a copy of the table reach every form of a model, and so do lost signals."""

import math
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from socfmu.estimators import Estimate, Runtime, c_source, replay
from socfmu.estimators.variables import table
from socfmu.estimators.variables.port import Port, Range, numbered
from socfmu.fmu_src.controller import controller_sources
from socfmu.fmu_src.ports import PORTS
from socfmu.logs import InputError

ROWS = [
    Port("tap", "input", "Real", "V", "Each cell's voltage", signal="tap_{}_v", size=0, needs=("echo",)),
    Port("gain", "parameter", "Real", "1", "", 2.0, valid=Range(1, 5, "must be 1 to 5"), needs=("echo",)),
    Port("echo", "output", "Real", "1", "tap times gain", size=0, needs=("echo",)),
    Port("share", "output", "Real", "1", "", size=2, on_demand=True, scale="pack", needs=("echo",)),
]
# It shows the sample's signals in soc_std, current_offset and capacity_estimate.
ECHO = """
typedef struct { real last; } estimator_state;
INLINE void estimator_step(estimator_state *state, const sample *in, estimate *out)
{
    for (int k = 0; k < CELL_COUNT; k++)
        state->last = out->echo[k] = in->inputs->tap_v[k] * in->parameters->gain;
    out->fault = in->lost;
    out->soc_std = in->signal[VOLTAGE];
    out->current_offset_a = in->signal[CURRENT];
    out->capacity_ah = in->signal[TEMPERATURE];
}
#define estimator_start(state, in, initial_soc, out) ((void)initial_soc, estimator_step(state, in, out))
INLINE void estimator_capability(const estimator_state *state, real s, real low, real high, capability *out)
{
    (void)s, (void)low, (void)high;
    out->share[0] = -1;
    out->share[1] = state->last;
}
"""
FIRMWARE = """
#include <stdio.h>
#include "bms.h"
int main(void)
{
    const bms_soc_parameters parameters = bms_soc_defaults();
    const bms_soc_settings settings = {.gain = 3};
    const bms_soc_inputs in = {1, 11, 300, 0, 0, 0, 0, 0};
    const bms_soc_more_inputs more = {.tap = {1, 2, 3}};
    bms_soc_outputs out;
    bms_soc_more_outputs shown;
    bms_soc_more_capability able;
    return bms_soc_init(0, &parameters) || bms_soc_configure(0, &settings)
        || bms_soc_step_with(0, &in, &more, 1, &out)
        || bms_soc_get_more_outputs(0, &shown) || bms_soc_get_more_capability(0, &able)
        || printf("%g %g %d", shown.echo[1], able.share[1], shown.fault) < 0;
}
"""


def echo_step(self, state, sample):
    echo = sample.extras["tap_v"] * sample.extras["gain"]
    signals = (sample.voltage_v, sample.current_a, sample.temperature_c)
    return echo[-1], Estimate(0.0, *signals, fault=sample.lost, extras={"echo": echo})


@pytest.fixture(scope="module")
def model(trained, tmp_path_factory):
    """Three cells in series, with `coulomb` turned into an estimator that repeats what it is given."""
    model = replace(trained("coulomb"), cells_series=3)
    source = tmp_path_factory.mktemp("echo") / "coulomb.c"
    source.write_text(ECHO)
    changes = {
        "outputs": ("echo", "fault", "soc_std", "current_offset_a", "capacity_ah"),
        "diagnoses": True,
        "cell_count": lambda self: 3,
        "start": lambda self, sample, initial_soc: echo_step(self, None, sample),
        "step": echo_step,
        "capability": lambda self, state, *limits: {"share": np.array([-1.0, state])},
        "c_constants": lambda self: {},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "PORTS", numbered([*table.PORTS, *ROWS]))
        patch.setitem(c_source._FILES, "coulomb.c", source)
        for name, value in changes.items():
            patch.setattr(type(model.parameters), name, value)
        yield model


@pytest.mark.parametrize("backend", ["native", "python"])
def test_fmi_2_has_a_scalar_for_each_element(model, build, open_host, backend):
    built = build(model, backend=backend)
    assert not validate_fmu(str(built.path))
    instance = open_host(built)
    instance.start(gain=3.0, voltage=11.0)
    instance.step(1.0, **{"tap[1]": 1.0, "tap[2]": 2.0, "tap[3]": 3.0})
    assert [instance.get(f"echo[{k}]") for k in (1, 2, 3)] == [3, 6, 9]
    assert [instance.get("share[1]"), instance.get("share[2]")] == [0, 27]
    if backend == "native":
        last = instance.variables["echo[3]"].valueReference
        for reference in (last + 10_000, last % 10_000, 10_003):
            with pytest.raises(FMICallException):
                instance.fmu.getReal([reference])
    instance.fmu.freeInstance()


def test_fmi_3_has_whole_arrays(model, build):
    built = build(model, fmi=3)
    assert not validate_fmu(str(built.path))
    references = {one.name: one.valueReference for one in built.description.modelVariables}
    fmu = fmpy.instantiate_fmu(built.folder, built.description)
    fmu.enterConfigurationMode()  # as FMI Kit for Simulink does
    fmu.exitConfigurationMode()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    fmu.setFloat64([references["tap"], references["voltage"]], [1.0, 2.0, 3.0, 11.0])
    with pytest.raises(FMICallException):
        fmu.setFloat64([references["tap"]], [5.0, 5.0])
    fmu.doStep(0.0, 1.0)
    assert fmu.getFloat64([references[name] for name in ("echo", "time", "share")], 6) == [2, 4, 6, 1, 0, 18]
    with pytest.raises(FMICallException):
        fmu.getFloat64([references["echo"]], 2)
    fmu.freeInstance()


def test_the_controller_has_them_in_structs_of_their_own(model, gcc, tmp_path):
    for name, content in (controller_sources(model, "bms", "single") | {"main.c": FIRMWARE.encode()}).items():
        (tmp_path / name).write_bytes(content)
    gcc("-pedantic", tmp_path / "main.c", tmp_path / "bms.c", "-o", tmp_path / "firmware")
    assert subprocess.check_output([tmp_path / "firmware"], text=True) == "6 27 4"


@pytest.mark.parametrize("compiled", [False, True])
class TestReplay:
    def replayed(self, model, compiled, rows, **parameters):
        log = pd.DataFrame(rows, columns=["time_s", "current_a", "voltage_v", "temperature_c"])
        shown = replay(model, log, compiled=compiled, **parameters)
        return shown[
            ["current_offset", "soc_std", "capacity_estimate", "fault"]
        ].values.tolist(), shown.status

    def test_arrays_come_from_columns_and_go_to_columns(self, model, compiled):
        log = pd.DataFrame({"time_s": [0, 1], "current_a": 0, "voltage_v": 11, "tap_1_v": 1, "tap_2_v": 2})
        with pytest.raises(InputError, match="2 of the 3 columns of tap"):
            replay(model, log, compiled=compiled)
        shown = replay(
            model, log.assign(tap_3_v=[3, 4]), outputs=["echo", "share"], gain=3, compiled=compiled
        )
        assert shown.values.tolist() == [[0, 3, 6, 9, 0, 27], [1, 3, 6, 12, 0, 36]]
        assert list(shown)[1] == "echo[1]"

    def test_a_lost_signal_keeps_its_last_value_and_the_sound_ones_pass(self, model, compiled):
        rows = [(0, 1, 12, math.nan), (1, 2, 12, 20), (2, math.nan, 9, 21), (3, 3, 0, 22), (4, 4, 12, 298)]
        shown, status = self.replayed(model, compiled, [*rows, (4.5, 1e9, 12, 24), (5, 2, 12, 24)])
        assert shown[:5] == [[1, 4, 25, 4], [2, 4, 20, 0], [0, 3, 21, 1], [3, 3, 22, 2], [4, 4, 22, 4]]
        assert shown[-1] == [1, 4, 24, 1]
        assert (status & 22).tolist() == [4, 0, 4, 2, 0, 2, 0]

    def test_with_no_voltage_it_starts_only_from_a_given_soc_and_under_load(self, model, compiled):
        rows = [(0, 0, 0, 20), (1, 0, 0, math.nan), (2, 1, 0, 20), (3, math.nan, 12, 20)]
        for initial_soc, waiting in ((None, [16, 16, 16, 0]), (0.7, [16, 16, 0, 0])):
            shown, status = self.replayed(model, compiled, rows, initial_soc=initial_soc)
            assert [row[-1] for row in shown] == [0, 4, 2, 1]
            assert (status & 16).tolist() == waiting


def test_a_new_parameter_is_checked_and_so_is_the_size_of_the_pack(model):
    for wrong, words in (({"gain": 9}, "gain must be 1 to 5"), ({"cells_series": 4}, "size of the arrays")):
        with pytest.raises(InputError, match=words):
            Runtime(model, **wrong)


def test_the_manual_gives_each_reference_and_unit_and_the_fmi_layer_names_no_variable():
    root = Path(__file__).parents[2]
    rows = [line.split("|")[1:5] for line in (root / "docs/fmu.md").read_text(encoding="utf-8").splitlines()]
    listed = {
        name.strip(" `"): (int(reference), row[2].strip(), row[3].strip())
        for row in rows
        if len(row) == 4 and row[2].strip() in ("input", "output", "parameter", "constant")
        for name, reference in zip(row[0].split(","), row[1].split(","), strict=True)
    }
    assert listed == {one.name: (one.reference, one.causality, one.unit or one.type) for one in PORTS}
    layer = " ".join(path.read_text(encoding="utf-8") for path in (root / "fmu_src/c/fmi").iterdir())
    assert not re.findall(r"PORT_\w|voltage|\bsoc|runtime", layer)
