"""A pack whose cells differ, from the car through the FMU to the figures and the report."""

import numpy as np
import pytest

from socfmu.estimators import save_model
from socfmu.scenarios import evaluate, run

SPREAD = {"capacity_spread": 0.02, "resistance_spread": 0.05, "soc_spread": 0.02}
SMALL = {"cells_series": 8, "cell_capacity_ah": 240, "pack": SPREAD}


@pytest.fixture
def scenario(here, trained):
    save_model(trained("fusion"), "fusion.json")
    return {
        "cycles": "udds",
        "estimators": "fusion.json",
        "initial_soc": 0.8,
        "per_cell": True,
        "vehicle": SMALL,
    }


def test_each_cell_is_scored_alike_in_a_scenario_and_in_its_log(scenario):
    results = run(scenario | {"expect": {"cell_soc_error": 0.03, "soc_min_error": 0}})
    trace, row = results.cases[0].trace[300:], results.metrics.iloc[0]
    errors = [
        np.sqrt(np.mean((trace[f"estimated_cell_{k}_soc"] - trace[f"cell_{k}_soc"]) ** 2))
        for k in range(1, 9)
    ]
    assert (row.cell_soc_error, row.worst_cell) == (pytest.approx(max(errors)), np.argmax(errors) + 1)
    assert row.soc_min_error == pytest.approx(
        np.sqrt(np.mean((trace["estimated_soc_min"] - trace["soc_min"]) ** 2))
    )
    assert results.requirements.set_index("id")["passed"].to_dict() == {
        "soc_min_error": False,
        "cell_soc_error": True,
    }
    assert '"type":"heatmap"' in results.report.read_text(encoding="utf-8")
    log = results.trips["udds"].log.drop(columns=["soc_min", "soc_max"])
    again = evaluate("fusion.json", log, capacity_ah=240, cells_parallel=2).metrics.iloc[0]
    assert (again.cell_soc_error, again.soc_min_error) == pytest.approx(
        (row.cell_soc_error, row.soc_min_error), rel=0.05
    )


def test_a_broken_cell_is_flagged_and_the_pack_bleeds_as_the_fmu_says(scenario):
    fault = {"signal": "cell_3", "kind": "stuck", "value": 0, "from_s": 600, "until_s": 700}
    values = {"vehicle.pack.balancing_current_a": 10.0}
    results = run(scenario | {"faults": [fault], "expect": {"diagnosis_delay_s": 5}}, None, values=values)
    trace = results.cases[0].trace
    assert results.passed
    assert (trace["measured_cell_3_v"][600:700] == 0).all()
    apart = trace["soc_max"] - trace["soc_min"]
    assert apart.iloc[-1] < apart.iloc[0] - 0.003


def test_the_true_soce_is_the_share_of_the_energy_and_preconditioning_shows_its_cost(scenario):
    legs = [{"cycle": "us06", "precondition_c": 30}]
    scenario |= {"cycles": {"name": "trip", "legs": legs}, "per_cell": False, "initial_temperature_c": 5}
    results = run(
        scenario | {"vehicle": {"thermal": {"pack_heater_w": 6000}}, "ageing": {"capacity_share": 0.8}}
    )
    trace = results.cases[0].trace
    assert trace["temperature_c"][0] == 5
    assert 0.76 < trace["soce"].iloc[-1] < 0.81
    assert results.metrics["soce_error"][0] == abs(trace["estimated_soce"] - trace["soce"]).iloc[-1]
    cost = f"<dt>Pack heater</dt> <dd>{trace['pack_heater_w'].sum() / 3.6e6:.2f} kWh"
    assert cost in results.report.read_text(encoding="utf-8")
