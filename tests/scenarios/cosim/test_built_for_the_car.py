"""A scenario builds `fusion` for its car: with the pack's current limits, and with each cell if it asks."""

import numpy as np

from socfmu.scenarios import Scenario, run
from socfmu.scenarios.cosim.outputs import per_cell


def test_a_named_fusion_keeps_to_the_cold_packs_limit_and_follows_each_cell(tmp_path):
    scenario = Scenario(
        cycles=["us06"],
        estimators=["fusion"],
        initial_soc=0.6,
        ambient_c=-5,
        per_cell=True,
        fitted=False,
        training={"drives": 4},
    )
    (case,) = run(scenario, tmp_path).cases
    true = case.recording.true
    assert np.median(case.outputs["charge_power_limit"] / true["charge_power_limit_w"]) < 1.1
    cells = per_cell(case.outputs, "cell_soc")
    assert cells.shape[1] == 96 and abs(cells[-1, 95] - true["cell_96_soc"][-1]) < 0.03
