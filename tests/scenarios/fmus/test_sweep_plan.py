import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from socfmu.logs import InputError
from socfmu.scenarios import Scenario, load_scenario
from socfmu.scenarios.spec.requirements import Expect
from socfmu.scenarios.spec.sweep_plan import read_plan
from socfmu.scenarios.sweeps.ledger import Ledger
from socfmu.scenarios.sweeps.tally import Followed, Tally
from socfmu.scenarios.verdicts.checks import Verdicts


def plan_of(text, **keys):
    return read_plan(Scenario(sweep=tomllib.loads(text), **keys), {})


def points(plan):
    return [plan.values(point) for point in range(plan.points)]


def test_a_grid_is_every_combination_with_keys_quoted_or_not():
    plan = plan_of(
        'initial_soc = { linear = [0.1, 0.4, 4] }\nvehicle.mass_kg = [1700, 1980]\n"cell" = ["lfp"]'
    )
    expected = itertools.product([0.1, 0.2, 0.3, 0.4], [1700, 1980], ["lfp"])
    assert points(plan) == [
        dict(zip(("initial_soc", "vehicle.mass_kg", "cell"), x, strict=True)) for x in expected
    ]


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ("uniform = [-2, 3]", stats.uniform(-2, 5)),
        ("log_uniform = [0.01, 10]", stats.loguniform(0.01, 10)),
        ("normal = [1, 2]", stats.norm(1, 2)),
        ("normal = [1, 2], within = [0, 5]", stats.truncnorm(-0.5, 2, 1, 2)),
        ("normal = [1000, 0.0001]", stats.norm(1000, 0.0001)),
    ],
)
def test_draws_follow_their_distribution_and_are_independent(table, law):
    plan = plan_of(
        f"samples = 2000\nsensors.current_offset_a = {{ {table} }}\nambient_c = {{ uniform = [0, 1] }}"
    )
    draws, others = np.array([[x["sensors.current_offset_a"], x["ambient_c"]] for x in points(plan)]).T
    assert stats.kstest(draws, law.cdf).pvalue > 0.01
    assert abs(stats.spearmanr(draws, others).statistic) < 0.07


def test_draws_depend_on_the_seed_and_not_on_the_rest_of_the_sweep():
    def drawn(more="", seed=0):
        return [
            x["ambient_c"]
            for x in points(plan_of(f"{more}\nsamples=5\nambient_c={{uniform=[0,9]}}", seed=seed))
        ]

    assert drawn("initial_soc = [0.5, 1]\nstep_s = { choice = [1, 2] }") == drawn() * 2
    assert not set(drawn(seed=1)) & set(drawn())
    assert [x["seed"] for x in points(plan_of("samples = 3", seed=7))] == [7, 8, 9]


def test_every_problem_is_reported_at_once():
    text = """
        intial_soc = [0.5]
        initial_soc = [0.5, 1.5]
        "vehicle.mas_kg" = [1700]
        ambient_c = { unifrom = [0, 1] }
        step_s = []
        tell_initial_soc = true
        cell = ["lpf"]
        "sensors.current_gain" = [true]
        "sensors.current_noise_a" = { normal = [0.1, 1e9] }
        "sensors.voltage_gain" = { uniform = [2, 1] }
        options.elm.nodes = [10, 20]
        cycles = ["udds"]
        samples = 20
    """
    with pytest.raises(InputError) as refused:
        plan_of(text)
    lines = dict(line.removeprefix("sweep.").split(": ", 1) for line in str(refused.value).split("\n  ")[1:])
    expected = {
        "intial_soc": "Did you mean 'initial_soc'",
        "initial_soc": "not 1.5",
        "vehicle.mas_kg": "Did you mean 'mass_kg'",
        "ambient_c": "Did you mean 'uniform'",
        "step_s": "give a list",
        "tell_initial_soc": "give a list",
        "cell": "Did you mean 'lfp'",
        "sensors.current_gain": "not true",
        "sensors.current_noise_a": "add within",
        "sensors.voltage_gain": "lower end first",
        "options.elm.nodes": "built once",
        "cycles": "List them there",
    }
    assert {key: words for key, words in expected.items() if words in lines[key]} == expected
    assert lines.keys() == expected.keys()


def test_a_sweep_past_the_limit_or_with_no_count_of_samples_is_refused():
    with pytest.raises(InputError, match="4,000,000 runs, and the limit is 1,000,000"):
        plan_of("samples = 1000\ninitial_soc = { linear = [0, 1, 2000] }")
    with pytest.raises(InputError, match="samples: is missing"):
        plan_of("initial_soc = { uniform = [0, 1] }")


def test_the_tally_bins_many_values_and_keeps_only_the_worst_rows():
    plan = plan_of("initial_soc = { linear = [0, 0.99, 100] }")
    limits = Expect(rmse=0.895).requirements()
    tally = Tally(plan, Verdicts(limits), {"c": limits})
    for run, values in enumerate(points(plan)):
        names = {"cycle": "c", "estimator": "e", "protocol": "external", "status": "ok", "end_reason": ""}
        names["reason"] = ""
        tally.add({"run": run, "rmse": values["initial_soc"], **names, **values})
    bins = tally.by_value[Followed("rmse"), "initial_soc"]["e"]
    assert list(bins) == pytest.approx(np.arange(0.05, 1, 0.1))
    assert [errors.mean for errors in bins.values()] == pytest.approx(np.arange(0.045, 1, 0.1))
    assert [row["run"] for row in tally.worst[Followed("rmse")]["e"]] == list(range(99, 89, -1))
    assert tally.missed == 10


@pytest.mark.parametrize(
    ("tail", "kept"),
    [(b'{"run": 1, "rm', [0, 2]), (b'{"run": 1, "rmse": 1}', [0, 1, 2]), (b"\0\0\0\n[]\n\r\n", [0, 2])],
    ids=["torn", "no line end", "garbage"],
)
def test_a_damaged_ledger_keeps_its_whole_lines_and_takes_more(tmp_path, tail, kept):
    path = tmp_path / "runs.jsonl"
    path.write_bytes(b'\xef\xbb\xbf{"run": 2, "rmse": 2}\r\n{"run": 0, "rmse": 0}\n' + tail)
    with Ledger(path, 4, ["rmse"]) as ledger:
        with pytest.raises(InputError, match="Another sweep is running"):
            Ledger(path, 4, ["rmse"])
        ledger.append({"run": 3, "rmse": 3})
    with Ledger(path, 4, ["rmse"]) as ledger:
        assert [row["rmse"] for row in ledger.rows()] == [*kept, 3]


def test_the_example_is_a_valid_sweep():
    assert read_plan(load_scenario(Path(__file__).parents[3] / "examples" / "sweep.toml"), {}).points == 24
