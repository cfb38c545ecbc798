"""Li et al. (2022): the ablation, other C-rates, temperatures and ages, and the two whale searches."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from plotly.graph_objects import Figure

from ...core.documents import Floats
from ...core.progress import track
from ...estimators import score
from ...estimators.elman.estimator import Elman, ElmanOptions
from ...estimators.elman.whale_search import search
from ...estimators.runs import Run, TrainingData, resample
from .datasets import DataSet, temperature_of
from .plots import bar_plot, line_plot
from .results import POINTS, Reproduction, Row

_SEEDS = range(5)
#: Simulated cells are there to show the report, so their fits are cut short.
_SHORT_FIT = {"learners": 2, "iterations": 6, "population": 8, "generations": 4}
_BOOSTED, _DEFAULT = "IWOA and AdaBoost", "IWOA, AdaBoost and smoothing (default)"
#: Each variant's options, and the paper's RMSE and largest error.
_VARIANTS: dict[str, tuple[dict[str, Any], tuple[float | None, float | None]]] = {
    "plain Elman": ({"search": "none", "learners": 1}, (0.85, 3.9)),
    "GA": ({"search": "ga", "learners": 1}, (None, None)),
    "WOA": ({"search": "woa", "learners": 1}, (None, None)),
    "IWOA": ({"learners": 1}, (0.77, 2.2)),
    _BOOSTED: ({}, (0.38, 1.7)),
    "IWOA and AdaBoost, no input history": ({"history_s": (), "context_period_s": 1}, (0.38, 1.7)),
}
#: The paper's RMSE and largest error at each state of health.
_PAPER_AGEING = {0.85: (0.53, 1.1), 0.72: (None, 2.1), 0.58: (2.6, 4.1)}
_QUANTITIES = ("RMSE", "largest error")


def _rastrigin(x: Floats) -> Floats:
    return (x**2 + 10.0 * (1.0 - np.cos(2.0 * np.pi * x))).sum(axis=1)


def _rosenbrock(x: Floats) -> Floats:
    return (100.0 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1.0) ** 2).sum(axis=1)


#: Standard test functions over their usual boxes, scaled to -1..1. The least of each is 0.
TEST_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sphere": lambda x: ((100.0 * x) ** 2).sum(axis=1),
    "Rastrigin": lambda x: _rastrigin(5.12 * x),
    "Rosenbrock": lambda x: _rosenbrock(30.0 * x),
    "sphere, off centre": lambda x: ((100.0 * (x - 0.5 * np.sin(np.arange(x.shape[1])))) ** 2).sum(axis=1),
}


def reproduce(data: Path | None) -> Reproduction:
    """Return the paper's experiments, on the nearest public data or on simulated cells."""
    calce, lg, nasa = (DataSet(data, name) for name in ("calce_20r", "lg_hg2", "nasa_ageing"))
    parts = [_ablation(calce), _rates_and_temperatures(lg), _ageing(nasa), _searches(500 if data else 100)]
    shortened = "On simulated cells the search, the descent and the boosting are cut short."
    return Reproduction(
        data="; ".join(dict.fromkeys(cells.title for cells in (calce, lg, nasa))),
        simulated=data is None,
        rows=[row for part in parts for row in part.rows],
        figures=[figure for part in parts for figure in part.figures],
        notes=[note for part in parts for note in part.notes] + ([shortened] if data is None else []),
    )


def _runs(cells: DataSet, *patterns: str) -> list[Run]:
    return [resample(log) for log in cells.logs(*patterns)]


def _fit(cells: DataSet, runs: Sequence[Run], seed: int = 0, **options: Any) -> Elman:
    if cells.simulated:
        options = {**_SHORT_FIT, **options}
    return Elman.fit(TrainingData(tuple(runs), cells.capacity_ah, seed=seed), ElmanOptions(**options))


def _errors(model: Elman, run: Run) -> Floats:
    """Return the RMSE and the largest error, from the first sample on, with no known start."""
    metrics = score(np.clip(run.soc, 0.0, 1.0), model.replay(run))
    return POINTS * np.array([metrics.rmse, metrics.max_error])


def _rows(experiment: str, paper: Sequence[float | None], ours: Floats | None, held_out: Floats) -> list[Row]:
    return [
        Row(experiment, quantity, "points", paper[k], None if ours is None else ours[k], held_out[k])
        for k, quantity in enumerate(_QUANTITIES)
    ]


def _error_plot(title: str, models: Mapping[str, Elman], run: Run) -> Figure:
    curves = {
        name: POINTS * (model.replay(run) - np.clip(run.soc, 0.0, 1.0)) for name, model in models.items()
    }
    return line_plot(title, "Time, s", "Error, points", np.cumsum(run.duration_s), curves)


def _ablation(cells: DataSet) -> Reproduction:
    dst, bjdst, fuds = _runs(cells, "train/25degC_DST", "train/25degC_BJDST", "test/25degC_FUDS")
    models: dict[str, list[Elman]] = {}
    for name, (options, _) in track(_VARIANTS.items(), "The Elman ablation"):
        fitted = [_fit(cells, [dst], seed, **options) for seed in _SEEDS]
        models[name] = [Elman(**{**dict(model), "smoothing_s": 0.0}) for model in fitted]
        if name == _BOOSTED:
            models[_DEFAULT] = fitted
    # [seed, test run, quantity]
    errors = {
        name: np.array([[_errors(model, run) for run in (bjdst, fuds)] for model in seeds])
        for name, seeds in models.items()
    }
    paper = {**{name: figures for name, (_, figures) in _VARIANTS.items()}, _DEFAULT: _VARIANTS[_BOOSTED][1]}
    rmse = {name: table[:, 0, 0] for name, table in errors.items()}
    spreads = "; ".join(f"{name} {values.min():.2f} to {values.max():.2f}" for name, values in rmse.items())
    return Reproduction(
        cells.title,
        cells.simulated,
        rows=[
            row
            for name, table in errors.items()
            for row in _rows(f"Trained on DST: {name}", paper[name], *table.mean(axis=0))
        ],
        figures=[
            bar_plot(
                f"Trained on DST at 25 °C: RMSE, mean of {len(_SEEDS)} seeds",
                "RMSE, points",
                list(errors),
                {
                    "the paper": [paper[name][0] for name in errors],
                    "ours on BJDST": [values.mean() for values in rmse.values()],
                    "ours on FUDS": [table[:, 1, 0].mean() for table in errors.values()],
                },
            ),
            _error_plot(
                "Trained on DST, tested on BJDST, first seed",
                {name: models[name][0] for name in ("plain Elman", "IWOA", _BOOSTED, _DEFAULT)},
                bjdst,
            ),
        ],
        notes=[
            f"The ablation trains on DST at 25 °C and gives means of {len(_SEEDS)} seeds. "
            "The paper tests on a Beijing bus cycle, for which BJDST stands; the held-out column is FUDS. "
            "No test has a known start. All variants but the last have fading means among their inputs, and "
            "only the default smooths its output.",
            f"RMSE on BJDST from seed to seed, in points: {spreads}.",
            f"Against plain Elman, IWOA changes the RMSE by {_change(rmse['IWOA'], rmse['plain Elman'])} "
            f"(the paper: -9 %), and IWOA with AdaBoost by {_change(rmse[_BOOSTED], rmse['plain Elman'])} "
            "(the paper: -55 %).",
        ],
    )


def _change(values: Floats, baseline: Floats) -> str:
    return f"{100.0 * (values.mean() / baseline.mean() - 1.0):+.0f} %"


def _mean_rate(runs: Sequence[Run], capacity_ah: float) -> str:
    return f"{np.mean([run.current_a.mean() for run in runs]) / capacity_ah:.1f} C"


def _rates_and_temperatures(cells: DataSet) -> Reproduction:
    at_25, tests = _runs(cells, "train/25degC_*"), _runs(cells, "test/*")
    temperatures = sorted({temperature_of(run.name) for run in tests})
    groups = {t: [run for run in tests if temperature_of(run.name) == t] for t in temperatures}
    rate_model = _fit(cells, at_25)
    rows = []
    for run in sorted(_runs(cells, "test/25degC_*"), key=lambda run: run.current_a.mean()):
        rates = [_mean_rate(runs, cells.capacity_ah) for runs in (at_25, [run])]
        errors = _errors(rate_model, run)
        rows += _rows(f"Trained at a mean {rates[0]}, tested at {rates[1]}", (None, 2.0), errors, errors)

    def by_temperature(model: Elman) -> dict[float, Floats]:
        tables = {t: np.array([_errors(model, run) for run in runs]) for t, runs in groups.items()}
        return {t: np.array([table[:, 0].mean(), table[:, 1].max()]) for t, table in tables.items()}

    narrow = by_temperature(_fit(cells, at_25, nodes=12))
    wide = by_temperature(_fit(cells, _runs(cells, "train/*")))
    # The paper tests from -5 to 35 °C.
    compared = [t for t in temperatures if -10.0 <= t <= 40.0 and t != 25.0]
    for t in compared:
        rows += _rows(f"Trained at 25 °C, tested at {t:g} °C", (None, 3.5), narrow[t], narrow[t])
    for t in compared:
        rows += _rows(f"Trained at all temperatures, tested at {t:g} °C", (None, None), None, wide[t])
    curves = {
        "trained at 25 °C": [narrow[t][1] for t in temperatures],
        "trained at all temperatures": [wide[t][1] for t in temperatures],
        "the paper's bound, -5 to 35 °C": [3.5] * len(temperatures),
    }
    return Reproduction(
        cells.title,
        cells.simulated,
        rows,
        [line_plot("Other temperatures", "Ambient, °C", "Largest error, points", temperatures, curves)],
        [
            "The paper trains at a constant 0.5 C and tests at 0.3 and 1 C; drives of other mean currents "
            "stand for those. Its tests across C-rates, temperatures and ages are on unseen runs, so both "
            "columns agree there. They use the default options and one seed.",
        ],
    )


def _ageing(cells: DataSet) -> Reproduction:
    def health(run: Run) -> float:
        return float(run.current_a @ run.duration_s / 3600.0 / (run.soc[0] - run.soc[-1]) / cells.capacity_ah)

    fresh, tests = _runs(cells, "train/*"), sorted(_runs(cells, "test/*"), key=health, reverse=True)
    models = {
        "Trained fresh": _fit(cells, fresh),
        "Trained fresh and aged": _fit(cells, fresh + _runs(cells, "train_aged/*")),
    }
    healths = np.array([health(run) for run in tests])
    errors = {name: np.array([_errors(model, run) for run in tests]) for name, model in models.items()}
    rows = []
    for name, table in errors.items():
        for paper_health, paper in _PAPER_AGEING.items():
            k = np.abs(healths - paper_health).argmin()
            experiment = f"{name}, tested at {100.0 * healths[k]:.0f} % health"
            as_paper = name == "Trained fresh"
            rows += _rows(
                experiment, paper if as_paper else (None, None), table[k] if as_paper else None, table[k]
            )
    curves = {name: table[:, 0] for name, table in errors.items()}
    means = " and ".join(f"{curve.mean():.2f}" for curve in curves.values())
    return Reproduction(
        cells.title,
        cells.simulated,
        rows,
        [
            line_plot("Ageing", "State of health, %", "RMSE, points", 100.0 * healths, curves),
            _error_plot(f"At {100.0 * healths[-1]:.0f} % health", models, tests[-1]),
        ],
        [
            "The paper's figures on ageing are for 85, 72 and 58 % health. Over all aged test runs, the "
            f"mean RMSE is {means} points, trained without and with aged runs."
        ],
    )


def minimum_found(method: str, function: str, generations: int = 500) -> float:
    """Return the median over the seeds of the least value that 30 members find in 30 dimensions."""
    cost = TEST_FUNCTIONS[function]
    found = [search(method, cost, 30, 30, generations, np.random.default_rng(seed)) for seed in _SEEDS]
    return float(np.median(cost(np.array(found))))


def _searches(moves: int) -> Reproduction:
    least = {
        name: {method: minimum_found(method, name, moves) for method in ("iwoa", "woa")}
        for name in TEST_FUNCTIONS
    }
    wins = [name for name, values in least.items() if values["iwoa"] < values["woa"]]
    return Reproduction(
        "test functions",
        False,
        rows=[
            Row(f"Search on {name}", f"least found by {method.upper()}", "", paper_protocol=value)
            for name, values in least.items()
            for method, value in values.items()
        ],
        notes=[
            f"IWOA gets lower than WOA on {len(wins)} of {len(least)} test functions "
            f"({'; '.join(wins) or 'none'}), with 30 whales, 30 dimensions and {moves} moves, as the "
            f"median of {len(_SEEDS)} seeds. The least of each function is 0."
        ],
    )
