"""How near an FMU's outputs are to the truth: the figures that every command reports."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.documents import Floats
from ..estimators import Metrics, score
from ..logs.signals import CELL_SOC
from . import alarms

#: Figures that are called settled count from here, so that they are not just the first guess.
SETTLING_S = 300.0
#: An estimate has converged once it stays this near the truth for `SETTLING_S`, or to the log's end.
CONVERGED_ERROR = 0.02
#: A ratio to a true power limit that is below this share of its peak says little, and is taken to that share.
_MIN_POWER_SHARE = 0.05
#: The fall in energy is judged if the pack delivered this share of what the FMU reported.
_MIN_DELIVERED_SHARE = 0.05


class Quantity(NamedTuple):
    """An output of an FMU: the column of a log that holds its true value, and its band in `[baseline]`."""

    truth: str
    band: str


#: The outputs beside SOC that are scored, by port.
QUANTITIES = {
    "soh": Quantity("soh", "soh"),
    "resistance_factor": Quantity("resistance_factor", "resistance_factor"),
    "energy_remaining": Quantity("energy_remaining_wh", "energy_remaining_wh"),
    "discharge_power_limit": Quantity("discharge_power_limit_w", "power_limit_w"),
    "charge_power_limit": Quantity("charge_power_limit_w", "power_limit_w"),
    "soc_min": Quantity("soc_min", "estimated_soc"),
    "soc_max": Quantity("soc_max", "estimated_soc"),
    "soce": Quantity("soce", "soh"),
}
FIGURES = (
    *Metrics._fields,
    *("max_error_time_s", "settled_max_error", "converge_s", "coverage", "mean_std"),
    *("soh_error", "resistance_factor_error", "energy_error", "energy_fall_error"),
    *("discharge_power_ratio", "charge_power_ratio", "max_power_ratio"),
)
#: The figures of a pack's cells, and of failed sensors. In a table they follow the older columns.
FURTHER_FIGURES = (
    "soc_min_error",
    "soc_max_error",
    "cell_soc_error",
    "worst_cell",
    "soce_error",
    *alarms.FIGURES,
)
#: The figures of the car's trip.
TRIP_COLUMNS = (
    *("consumption_kwh_100km", "range_km", "distance_km", "final_soc", "end_reason", "kept_to_trace"),
    *("wall_kwh_100km", "time_behind_s"),
)
#: The output that an FMU must have for a figure.
NEEDED_PORTS = {
    **dict.fromkeys(("coverage", "mean_std"), "soc_std"),
    **{f"{port}_error": port for port in ("soh", "resistance_factor", "soc_min", "soc_max", "soce")},
    **dict.fromkeys(("energy_error", "energy_fall_error"), "energy_remaining"),
    **{port.replace("limit", "ratio"): port for port in alarms.POWER_LIMITS},
    **dict.fromkeys(("cell_soc_error", "worst_cell"), "cell_soc[1]"),
    **dict.fromkeys((*alarms.DELAYS, "false_alarm_share"), "fault"),
}
WHOLE_RUN_S = (-math.inf, math.inf)


def is_truth(column: str) -> bool:
    """Return whether a column of a log is a true value, which no estimator may see."""
    truths = ("soc", alarms.INJECTED, *(quantity.truth for quantity in QUANTITIES.values()))
    return column in truths or CELL_SOC.fullmatch(column) is not None


def time_to_converge(elapsed_s: Floats, error: Floats) -> float:
    """Return when the error first stays within `CONVERGED_ERROR`, or NaN if it never does."""
    near = np.abs(error) <= CONVERGED_ERROR
    next_miss_s = np.minimum.accumulate(np.where(near, np.inf, elapsed_s)[::-1])[::-1]
    stays = np.flatnonzero(near & (next_miss_s - elapsed_s > SETTLING_S))
    return float(elapsed_s[stays[0]]) if stays.size else math.nan


def scored_rows(true: Mapping[str, Any], answered: slice = slice(None)) -> np.ndarray:
    """Return which rows count: those that the FMU `answered`, that have a label, and that are awake."""
    counts = np.zeros(len(true["time_s"]), bool)
    counts[answered] = True
    return counts & ~np.isnan(true["soc"]) & np.logical_not(true.get("asleep", False))


def scores(
    true: Mapping[str, Any],
    outputs: Mapping[str, Any],
    rows: np.ndarray,
    by_time: bool,
    window_s: tuple[float, float] = WHOLE_RUN_S,
) -> dict[str, float]:
    """Return `FIGURES` and `FURTHER_FIGURES`. What cannot be known is NaN, as is all of a run with no step.

    Args:
        true: The columns of the log.
        outputs: The FMU's outputs at each of its rows, by port.
        rows: Which rows count.
        by_time: Whether a row weighs as much as its step is long, or as much as any other row.
        window_s: The first and the last time that count, in s.
    """
    figures, time_s = dict.fromkeys((*FIGURES, *FURTHER_FIGURES), math.nan), true["time_s"]
    if window_s != WHOLE_RUN_S:
        rows = rows & (time_s >= window_s[0]) & (time_s <= window_s[1])
    if not rows[1:].any():
        return figures
    steps_s = time_s[1:] - time_s[:-1]
    weights = np.concatenate([steps_s[:1], steps_s])[rows] if by_time else np.ones(rows.sum())
    elapsed_s, truth, estimate = time_s[rows] - time_s[0], true["soc"][rows], outputs["soc"][rows]
    error, settled = np.abs(estimate - truth), elapsed_s >= min(SETTLING_S, elapsed_s[-1])
    if elapsed_s[-1] < SETTLING_S and window_s[1] < time_s[-1]:  # A window that ends sooner counts whole.
        settled[:] = True
    figures |= score(truth, estimate, weights)._asdict() | {
        "max_error_time_s": time_s[rows][error.argmax()],
        "settled_max_error": error[settled].max(),
        "converge_s": time_to_converge(elapsed_s, error),
    }
    if "soc_std" in outputs:
        std = outputs["soc_std"][rows]
        figures["coverage"] = np.average(error <= 2.0 * std, weights=weights)
        figures["mean_std"] = np.average(std, weights=weights)
    settled_rows = np.flatnonzero(rows)[settled]
    figures |= _beside_soc(true, outputs, settled_rows, weights[settled])
    figures["energy_fall_error"] = _energy_fall_error(true, outputs, *settled_rows[[0, -1]])
    figures |= _of_each_cell(true, outputs, settled_rows, weights[settled])
    figures |= alarms.alarm_figures(true, outputs, rows, weights, window_s)
    return {name: float(value) for name, value in figures.items()}


def _beside_soc(
    true: Mapping[str, Any], outputs: Mapping[str, Any], rows: np.ndarray, weights: Floats
) -> Iterator[tuple[str, float]]:
    """Yield the figures of each output whose true value is known, over the settled `rows`."""
    peaks = []
    for port, (column, _) in QUANTITIES.items():
        known = ~np.isnan(true[column][rows]) if port in outputs and column in true else np.zeros(0, bool)
        if not known.any():
            continue
        truth, estimate = true[column][rows[known]], outputs[port][rows[known]]
        if port in ("soh", "resistance_factor", "soce"):
            yield f"{port}_error", abs(estimate[-1] - truth[-1])
        elif port in ("soc_min", "soc_max"):
            yield f"{port}_error", _rms(estimate - truth, weights[known])
        elif (peak := np.nanmax(true[column])) <= 0:
            continue
        elif port == "energy_remaining":
            yield "energy_error", _rms(estimate - truth, weights[known]) / peak
        else:
            floor = _MIN_POWER_SHARE * peak
            ratio = estimate / np.maximum(truth, floor)
            peaks.append(ratio.max())
            if (truth >= floor).any():
                yield port.replace("limit", "ratio"), np.median(ratio[truth >= floor])
    if peaks:
        yield "max_power_ratio", np.max(peaks)


def _of_each_cell(
    true: Mapping[str, Any], outputs: Mapping[str, Any], rows: np.ndarray, weights: Floats
) -> Iterator[tuple[str, float]]:
    """Yield the RMSE of the cell whose SOC is estimated worst over the settled `rows`, and its number."""
    errors, cell = {}, 1
    while (port := f"cell_soc[{cell}]") in outputs:
        truth = true[column][rows] if (column := f"cell_{cell}_soc") in true else np.full(1, np.nan)
        if (known := ~np.isnan(truth)).any():
            errors[cell] = _rms((outputs[port][rows] - truth)[known], weights[known])
        cell += 1
    if errors:
        worst = list(errors)[int(np.argmax(list(errors.values())))]
        yield from (("cell_soc_error", errors[worst]), ("worst_cell", worst))


def _rms(values: Floats, weights: Floats) -> float:
    return math.sqrt(np.average(values**2, weights=weights))


def delivered_wh(log: Mapping[str, Any]) -> Floats:
    """Return the energy that has left the terminals by each row of a log, in Wh."""
    time_s = np.asarray(log["time_s"], float)
    return (
        np.cumsum(np.asarray(log["current_a"] * log["voltage_v"]) * np.diff(time_s, prepend=time_s[0])) / 3600
    )


def _energy_fall_error(true: Mapping[str, Any], outputs: Mapping[str, Any], first: int, last: int) -> float:
    """Return by what share the fall in `energy_remaining` between two rows exceeds the energy delivered."""
    if "energy_remaining" not in outputs:
        return math.nan
    before, after = outputs["energy_remaining"][[first, last]]
    total = true["delivered_wh"] if "delivered_wh" in true else delivered_wh(true)
    delivered = total[last] - total[first]
    # After a charge, the losses of charging would count as an error.
    is_one_discharge = delivered > max(_MIN_DELIVERED_SHARE * before, 0.9 * np.ptp(total[first : last + 1]))
    return float((before - after) / delivered - 1.0) if is_one_discharge else math.nan
