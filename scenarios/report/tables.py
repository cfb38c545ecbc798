"""Results as people read them, in the terminal and on a page: errors of SOC are in points."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from ..metrics import SETTLING_S
from ..results import NAMES, PaperFigures

POINTS = 100.0
IN_POINTS = "Errors are percentage points of SOC here, and fractions in the CSV files."
#: The title, the factor and the decimals of each figure.
FIGURES = {
    "rmse": ("RMSE", POINTS, 4),
    "mean_rmse": ("Mean RMSE", POINTS, 4),
    "worst_rmse": ("Worst RMSE", POINTS, 4),
    "max_error": ("Largest", POINTS, 4),
    "mae": ("MAE", POINTS, 4),
    "mape_percent": ("MAPE, %", 1.0, 4),
    "r2": ("R²", 1.0, 6),
    "settled_max_error": (f"Largest after {SETTLING_S:g} s", POINTS, 4),
    "converge_s": ("Converges in, s", 1.0, 0),
    "coverage": ("Within 2σ, %", 100.0, 1),
    "worst_coverage": ("At worst, %", 100.0, 1),
    "mean_std": ("Mean σ", POINTS, 4),
    "soh_error": ("SOH error, points", POINTS, 2),
    "resistance_factor_error": ("Resistance error, %", 100.0, 1),
    "energy_error": ("Energy RMSE, %", 100.0, 2),
    "energy_fall_error": ("Error in energy used, %", 100.0, 1),
    "discharge_power_ratio": ("Discharge limit / true", 1.0, 3),
    "charge_power_ratio": ("Charge limit / true", 1.0, 3),
    "max_power_ratio": ("Largest limit / true", 1.0, 3),
    "soce_error": ("SOCE error, points", POINTS, 2),
    "soc_min_error": ("Lowest cell's RMSE", POINTS, 2),
    "soc_max_error": ("Highest cell's RMSE", POINTS, 2),
    "cell_soc_error": ("Largest RMSE of a cell", POINTS, 2),
    "worst_cell": ("That cell", 1.0, 0),
    "fault_delay_s": ("Flagged within, s", 1.0, 0),
    "median_diagnosis_delay_s": ("Named in, median s", 1.0, 0),
    "diagnosis_delay_s": ("Named within, s", 1.0, 0),
    "misled_share": ("Misled, %", 100.0, 1),
    "worst_misled_share": ("Misled at worst, %", 100.0, 1),
    "unsafe_share": ("Unsafe limit, %", 100.0, 1),
    "false_alarm_share": ("False alarm, %", 100.0, 2),
}
RUN = ("rmse", "max_error", "mae", "mape_percent", "r2", "coverage")
REPLAYS = (
    "rmse",
    "worst_rmse",
    "mae",
    "max_error",
    "settled_max_error",
    "converge_s",
    "coverage",
    "worst_coverage",
    "mean_std",
)
BESIDE_SOC = (
    *("soh_error", "soce_error", "resistance_factor_error", "energy_error", "energy_fall_error"),
    *("discharge_power_ratio", "charge_power_ratio", "max_power_ratio"),
)
_OF_CELLS = ("soc_min_error", "soc_max_error", "cell_soc_error", "worst_cell")
_OF_FAULTS = (
    *("fault_delay_s", "median_diagnosis_delay_s", "diagnosis_delay_s"),
    *("misled_share", "worst_misled_share", "unsafe_share", "false_alarm_share"),
)
#: The title of a chart of each output beside SOC, and the factor to the unit in that title.
PANELS = {
    "soh": ("SOH", 1.0),
    "soce": ("SOCE", 1.0),
    "resistance_factor": ("Resistance factor", 1.0),
    "energy_remaining": ("Energy left, kWh", 1e-3),
    "discharge_power_limit": ("Max. discharge, kW", 1e-3),
    "charge_power_limit": ("Max. charge, kW", 1e-3),
}
SWEEP = ("mean_rmse", "worst_rmse")
Table = tuple[list[str], list[list[Any]]]


class Figure(str):
    """A number as it is shown. A page aligns it as a number."""


def table(rows: Iterable[Mapping[Any, Any]], labels: Sequence[str], figures: Sequence[str]) -> Table:
    """Return a header and rows: the columns `labels` as they are, then those of `figures` that are known."""
    rows = list(rows)
    # That an estimate is not a number, or never converges, is a result too.
    blanks = {"rmse": "NaN", "mean_rmse": "NaN", "converge_s": "never"}
    shown = [k for k in figures if any(k in row and (k in blanks or not pd.isna(row[k])) for row in rows)]

    def cell(row: Mapping[Any, Any], name: str) -> Figure:
        _, factor, decimals = FIGURES[name]
        if pd.isna(value := row.get(name, math.nan)):
            return Figure(blanks.get(name, ""))
        return Figure(
            "never" if value == math.inf and name in _OF_FAULTS else f"{factor * value:.{decimals}f}"
        )

    header = [label.replace("_", " ").capitalize() for label in labels]
    cells = [[*(row[label] for label in labels), *(cell(row, name) for name in shown)] for row in rows]
    return header + [FIGURES[name][0] for name in shown], cells


def beside_soc(rows: pd.DataFrame, labels: Sequence[str]) -> list[Table]:
    """Return the tables of health, energy and power, of the cells, and of faults. Any may have no rows."""
    shown = [rows[rows.filter(figures).notna().any(axis=1)] for figures in (BESIDE_SOC, _OF_CELLS)]
    # That an FMU raised no false alarm is not worth a row of its own.
    has_fault = rows.filter(["misled_share"]).notna().any(axis=1) | (
        rows.filter(["false_alarm_share"]) > 0
    ).any(axis=1)
    return [
        table(own.to_dict("records"), labels, figures)
        for own, figures in zip((*shown, rows[has_fault]), (BESIDE_SOC, _OF_CELLS, _OF_FAULTS), strict=True)
    ]


def with_paper(metrics: pd.DataFrame) -> Iterator[Mapping[Any, Any]]:
    """Yield the rows of a run, with a row of the paper's figures after those that it is compared with."""
    for cycle, rows in metrics.groupby("cycle", sort=False):
        last = rows["paper_rmse"].last_valid_index()
        for index, row in rows.iterrows():
            yield row.to_dict()
            if index == last:
                names = dict(zip(NAMES, (cycle, "paper's elm", "fitted"), strict=True))
                yield names | {name: row[f"paper_{name}"] for name in PaperFigures._fields}
