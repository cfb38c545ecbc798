"""A pack's cells, their extremes and faults reach any maker's FMU and come back, in FMI 2 and FMI 3."""

import numpy as np
import pandas as pd
import pytest

from socfmu.logs import InputError
from socfmu.scenarios import Fmu, PortMap
from socfmu.scenarios.columns import Columns, pieces
from socfmu.scenarios.cosim.outputs import per_cell

# Name, reference in pack.c, causality and type.
VARIABLES = [
    ("current", 0, "input", "Real"),
    ("lowest_cell_voltage", 1, "input", "Real"),
    ("highest_temperature", 2, "input", "Real"),
    ("soc", 3, "output", "Real"),
    ("soc_min", 4, "output", "Real"),
    ("soc_max", 5, "output", "Real"),
    ("fault", 6, "output", "Integer"),
    ("weakest_cell", 7, "output", "Integer"),
    ("cell_voltage", 10, "input", "Real"),
    ("cell_soc", 20, "output", "Real"),
]
VOLTS = np.array([[3.6, 3.5, 3.7, 3.8], [3.6, 3.5, 3.4, 3.3], [3.0, 3.1, 3.2, 3.3]])
PLAIN = pd.DataFrame({"time_s": np.arange(3.0), "current_a": 1.0})


def log_of(cells):
    return PLAIN.assign(**{f"cell_{k + 1}_v": VOLTS[:, k] for k in range(cells)})


@pytest.fixture
def pack(version, small_fmu):
    """Gives the FMU of pack.c, with text replaced in its description."""
    lines = ['<UInt64 name="cells" valueReference="8" causality="structuralParameter" start="3"/>'] * (
        version == 3
    )
    for name, reference, causality, kind in VARIABLES:
        common = f'causality="{causality}" variability="discrete"'
        if version == 3:
            kind = {"Real": "Float64", "Integer": "Int32"}[kind]
            size = '<Dimension valueReference="8"/>' * (reference >= 10)
            lines.append(f'<{kind} name="{name}" valueReference="{reference}" {common}>{size}</{kind}>')
            continue
        names = [f"{name}[{k}]" for k in (1, 2, 3)] if reference >= 10 else [name]
        for k, scalar in reversed(list(enumerate(names))):
            named = f'name="{scalar}" valueReference="{reference + k}"'
            lines.append(f"<ScalarVariable {named} {common}><{kind}/></ScalarVariable>")
    return lambda *changes: small_fmu("pack.c", "pack", lines, changes)


def test_each_cell_arrives_and_comes_back_in_its_place(pack, loop):
    log = log_of(3).assign(temperature_max_c=[30.0, 31.0, 32.0])
    with Fmu(pack()) as fmu:
        table, rows = fmu.run(log), log.to_dict("records")
        stepped = fmu.collect(log["time_s"], [fmu.start(rows[0]), *(fmu.step(1.0, row) for row in rows[1:])])
        given, shown = fmu.host_tables(log)
    assert fmu.cells == 3 and stepped.warnings == ()
    for outputs in (table, stepped):
        assert per_cell(outputs, "cell_soc") == pytest.approx(VOLTS[:, :3] / 4)
        assert list(outputs["soc_min"]) == pytest.approx([3.5 / 4, 3.4 / 4, 3.0 / 4])
        assert list(outputs["soc_max"]) == pytest.approx([0.3, 0.31, 0.32])
        assert list(outputs["weakest_cell"]) == [2, 3, 1] and outputs["weakest_cell"].dtype == np.int64
    assert per_cell(table, "cell_soh") is None
    assert (given["cell_voltage[3]"][0], shown["cell_soc[3]"][1]) == pytest.approx((3.4, 3.4 / 4))


def test_a_nan_reaches_the_fmu_and_spoils_no_other_cell(pack, loop):
    log = log_of(3).assign(current_a=[1.0, np.nan, 1.0], cell_1_v=[3.6, 3.6, np.nan])
    with Fmu(pack()) as fmu:
        outputs = fmu.run_arrays(log)
    assert list(outputs["fault"]) == [0, 1, 16]
    assert outputs["soc_min"][2] == pytest.approx(3.1 / 4)


def test_a_logs_own_extreme_comes_first_and_a_missing_column_is_named(pack):
    with Fmu(pack()) as fmu:
        assert fmu.run_arrays(log_of(3).assign(cell_voltage_min_v=2.0))["soc_min"] == pytest.approx(0.5)
        outputs = fmu.run_arrays(PLAIN)
        assert fmu.start({"current_a": 0.0, "cell_voltage_min_v": 2.0})["soc_min"] == 0.5
        assert fmu.step(1.0, {"current_a": 0.0})["soc_min"] == 0.0
    assert not outputs["soc_min"].any() and not per_cell(outputs, "cell_soc").any()
    assert "lacks cell_voltage_min_v, temperature_max_c, cell_1_v" in outputs.warnings[0]


def test_a_log_of_another_number_of_cells_is_refused(pack):
    with Fmu(pack()) as fmu:
        for log, words in [
            (log_of(2), "2 cells and lacks cell_3_v, but pack.fmu takes those of 3"),
            (log_of(4), "4 cells, but"),
            (log_of(3).drop(columns="cell_1_v"), "lacks cell_1_v"),
        ]:
            with pytest.raises(InputError, match=words):
                fmu.run(log)


@pytest.mark.parametrize("version", [3])
def test_a_structural_parameter_resizes_the_arrays(pack, loop):
    with Fmu(pack(), PortMap(parameters={"cells": 4})) as fmu:
        for cells, parameters in [(4, None), (2, {"cells": 2}), (1, {"cells": 1}), (4, None)]:
            outputs = fmu.run(log_of(cells), parameters)
            assert per_cell(outputs, "cell_soc") == pytest.approx(VOLTS[:, :cells] / 4)


def test_an_array_is_mapped_by_its_name_and_unit(pack):
    with Fmu(pack(('"cell_voltage', '"U_cell')), PortMap.parse(["cell_voltage=U_cell:mV"])) as fmu:
        assert per_cell(fmu.run(log_of(3)), "cell_soc") == pytest.approx(VOLTS[:, :3] * 250)
    with pytest.raises(InputError, match="no input array 'U_cells'"):
        Fmu(fmu.path, PortMap.parse(["cell_voltage=U_cells"]))


def test_a_variable_that_the_user_has_given_another_use_is_left_to_it(pack):
    for ports in (
        PortMap(names={"voltage": "lowest_cell_voltage"}),
        PortMap(parameters={"lowest_cell_voltage": 2}),
    ):
        with Fmu(pack(), ports) as fmu:
            assert fmu.run_arrays(log_of(3).assign(voltage_v=2.0))["soc_min"] == pytest.approx(0.5)


def test_the_columns_of_400_cells_leave_memory_early_and_within_the_limit_on_open_files():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    try:
        columns = Columns()
        columns.append(dict.fromkeys(map(str, range(1200)), np.arange(9000, dtype=np.int16)))
        (piece,) = pieces(columns)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert not piece["1199"].flags.writeable and piece["1199"][-1] == 8999
