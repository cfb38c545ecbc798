"""Small files of each kind that has been misread or refused, with their right values."""

import numpy as np
import pandas as pd
import pytest

from socfmu.logs import ReadOptions, read_log
from socfmu.vehicle import load_cycle


@pytest.mark.parametrize("folder", ["hard_files", "hard_files_2"])
def test_every_hard_file_gives_its_right_values_with_no_flags(data, folder, subtests):
    expected = pd.read_csv(data / folder / "expected.tsv", sep="\t", keep_default_na=False)
    assert len(expected) >= 20
    for row in expected.itertuples():
        with subtests.test(row.file):
            options = (
                ReadOptions(dbc=dbc)
                if (dbc := (data / folder / row.file).with_suffix(".dbc")).exists()
                else None
            )
            log = read_log(data / folder / row.file, options)
            assert len(log) == row.rows
            assert np.ptp(log["time_s"]) == pytest.approx(row.duration_s, abs=0.011)
            ranges = [end(log[key]) for key in ("current_a", "voltage_v") for end in (min, max)]
            assert ranges == pytest.approx(row[4:8], rel=1e-6)
            assert row.soc != "none" or "soc" not in log
            if row.temperature_c == "none":
                assert "temperature_c" not in log
            elif row.temperature_c:
                assert log["temperature_c"].median() == pytest.approx(float(row.temperature_c), abs=0.1)


@pytest.mark.parametrize("name", ["cycle_commas_in_names.txt", "cycle_rise_over_run.csv"])
def test_the_hard_cycles(data, name):
    cycle = load_cycle(data / "hard_files" / name)
    assert cycle.duration_s == 120
    assert cycle.distance_m == pytest.approx(1025, abs=1)
