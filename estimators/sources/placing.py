"""Placing stretches with no labels on the SOC axis: where it lies, and which stretches cannot be placed."""

from collections.abc import Sequence
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.documents import Floats
from ...core.progress import task
from ..fusion.map import REST_C_RATE
from .stretches import LINK_STD, Integers, Stretches

if TYPE_CHECKING:
    from .voltage_fit import VoltageFit

_STEPS, _FIRST_STEPS, _SETTLED_SOC = 14, 3, 1e-3
#: Across a rest, the voltage less the overpotential stays within this.
_LINK_V = 0.015
#: A stretch is left out if its SOC is less sure than this and than most, or if its voltage misses
#: the fit by that.
_MAX_STD, _MAX_MISS_V = 0.03, 0.04
_FEW = 0.1
#: The slope of the OCV, in V for the whole range of SOC: of a plateau at most, and of its ends at least.
_FLAT_V, _STEEP_V = 0.3, 1.0
#: Above the logs the OCV rises to full a little more steeply than at their top, and at least at this slope.
_TOP_SOC, _STEEPENING, _MIN_TOP_SLOPE_V = 0.15, 1.15, 1.0
#: The doubt of that slope, as a share.
_TOP_SLOPE_STD = 0.3
#: The doubt of a full cell's voltage, as its user knows it.
_FULL_STD_V = 0.005
#: A cell with a plateau is full this far above it. That far below, it is at this SOC, give or take as much.
_FULL_ABOVE_V, _EMPTY_BELOW_V, _EMPTY_SOC = 0.07, 0.35, 0.02
#: A steep end shows the SOC only at a smaller overpotential than this. Cold and load move it.
_MAX_DROP_V = 0.12


class Doubt(Enum):
    """Why a stretch could not be placed."""

    PLATEAU = "the voltage stays on the cell's plateau, where it says too little of the SOC"
    UNSURE = "too short, or too unlike the other logs, for the voltage to show the SOC"
    MISFIT = "the voltage does not fit that of the other logs at any SOC"


class Placing(NamedTuple):
    """Where the stretches lie."""

    #: For each stretch: its first SOC, the standard deviation of that along the axis, and why it is left out.
    first_soc: Floats
    std: Floats
    doubts: list[Doubt | None]
    #: The standard deviation of the axis itself.
    axis_std: float
    #: The highest open-circuit voltage that the stretches show, and that of the plateau if there is one.
    top_v: float
    plateau_v: float | None
    #: The number of rests across which two stretches were joined.
    links: int


def _settle(fit: "VoltageFit", steps: int) -> None:
    with task("Placing the logs on the SOC axis", steps) as advance:
        for _ in range(steps):
            advance(1)
            if fit.step() < _SETTLED_SOC:
                break


def _rests(fit: "VoltageFit", neighbours: Integers) -> Integers:
    """Return the pairs of `neighbours` between which the cell seems only to have rested."""
    before, after = neighbours.T
    stretches, draws = fit.stretches, fit.draws()
    std = np.hypot((draws[after] - draws[before]).std(axis=1), LINK_STD)
    rested_v = stretches.windows.voltage_v + fit.drop_v
    ends, starts = stretches.last[before], stretches.first[after]
    allowed_v = _LINK_V + 0.2 * (np.abs(fit.drop_v[ends]) + np.abs(fit.drop_v[starts]))
    return neighbours[
        (np.abs(fit.jumps(neighbours)) < 2.5 * std) & (np.abs(rested_v[starts] - rested_v[ends]) < allowed_v)
    ]


def _weighted_median(values: Floats, weights: Floats) -> float:
    return float(np.quantile(values, 0.5, weights=weights + 1e-12, method="inverted_cdf"))


def _plateau_v(fit: "VoltageFit") -> float | None:
    """Return the voltage of the cell's plateau, if most charge flows on one."""
    windows = fit.stretches.windows
    moved = np.where(windows.time_s > 0.0, np.abs(np.diff(windows.change, prepend=0.0)), 0.0)
    is_flat = _weighted_median(fit.slope_v(fit.soc, 0.1), moved) < _FLAT_V
    return _weighted_median(fit.ocv_seen_v, moved) if is_flat else None


def _by_steep_ends(fit: "VoltageFit", known: Floats, plateau_v: float) -> Floats:
    """Return `known` with the first SOC of the stretches that reach full. Those that reach empty may join."""
    stretches, windows = fit.stretches, fit.stretches.windows
    is_calm, known = np.abs(fit.drop_v) < _MAX_DROP_V, known.copy()
    spans = [slice(first, last + 1) for first, last in zip(stretches.first, stretches.last, strict=True)]
    is_charging = windows.terms[:, :3].min(axis=1) < -REST_C_RATE
    above_v = (
        np.where(is_charging, windows.voltage_v + fit.drop_v - _FULL_ABOVE_V / 2.0, windows.voltage_v)
        - plateau_v
    )
    is_full = is_calm & (above_v > _FULL_ABOVE_V)
    for number, span in enumerate(spans):
        if np.isnan(known[number]) and is_full[span].any():
            known[number] = 1.0 - windows.change[span].max()
    # The fit places the lower end better, if some stretch from full reaches it.
    if not (known[windows.stretch] + windows.change < 0.1).any():
        is_empty = is_calm & (windows.voltage_v + fit.drop_v.clip(0.0) < plateau_v - _EMPTY_BELOW_V)
        for number, span in enumerate(spans):
            if np.isnan(known[number]) and is_empty[span].any():
                known[number] = _EMPTY_SOC - windows.change[span][is_empty[span]].max()
    return known


def _off_the_plateau(fit: "VoltageFit", known: Floats, plateau_v: float) -> np.ndarray:
    """Return which stretches are known, meet a known one at a steep end, or are joined to such by rests."""
    stretch, soc = fit.stretches.windows.stretch, fit.soc
    is_tied = ~np.isnan(known)
    if is_tied.any():
        seen = soc[is_tied[stretch]]
        is_steep = (fit.slope_v(soc) > _STEEP_V) & (np.abs(fit.ocv_seen_v - plateau_v) > 2.0 * _FULL_ABOVE_V)
        is_steep &= (np.abs(fit.drop_v) < _MAX_DROP_V) & (soc >= seen.min()) & (soc <= seen.max())
        is_tied[stretch[is_steep]] = True
    for before, after in (*fit.links, *fit.links[::-1]):
        is_tied[[before, after]] = is_tied[before] or is_tied[after]
    return is_tied


def _full_at(fit: "VoltageFit", is_placed: np.ndarray, full_v: float) -> tuple[float, float, float]:
    """Return where on the fit's axis the cell is full, the doubt of that, and the highest OCV in V."""
    windows, soc = fit.stretches.windows, fit.soc
    top = float(soc[is_placed[windows.stretch]].max())
    if (starts := np.flatnonzero(fit.starts_full & is_placed)).size:
        # A cell that rests near full shows its voltage with no help from the fit.
        volts = windows.voltage_v[fit.stretches.first[starts]]
        highest = volts >= np.quantile(volts, 0.8) - 0.01
        top, top_v = float(np.median(fit.first_soc[starts[highest]])), float(np.median(volts[highest]))
    else:
        top_v = float(np.interp(top, fit.knots, np.maximum.accumulate(fit.ocv_v)))
    slope_v = max(_STEEPENING * float(fit.slope_v(np.array([top]), _TOP_SOC)[0]), _MIN_TOP_SLOPE_V)
    beyond = (full_v - top_v) / slope_v
    std = float(np.hypot(_TOP_SLOPE_STD * beyond, _FULL_STD_V / slope_v))
    # No log goes below empty, which limits how far away full can be.
    too_far = top + beyond - 1.0 - float(soc[is_placed[windows.stretch]].min())
    return top + beyond - float(np.clip(too_far, 0.0, std)), std, top_v


def place(
    stretches: Stretches, known: Floats, neighbours: Sequence[tuple[int, int]], full_v: float
) -> Placing:
    """Return where `stretches` lie on the SOC axis.

    Args:
        stretches: Stretches of one kind of cell.
        known: The first SOC of each stretch that has labels, and NaN for the others.
        neighbours: The pairs of stretches of which the second follows the first in time, in that order.
        full_v: The voltage of a full cell at rest, in V. It fixes the axis if no stretch has labels.
    """
    from .voltage_fit import VoltageFit

    fit, windows, axis_std = VoltageFit(stretches, known, full_v), stretches.windows, 0.0
    _settle(fit, _FIRST_STEPS)
    if plateau_v := _plateau_v(fit):
        axis_std = _EMPTY_SOC / 2.0 if np.isnan(known).all() else 0.0
        known = _by_steep_ends(fit, known, plateau_v)
        fit = VoltageFit(stretches, known, max(full_v, plateau_v + 3.0 * _FULL_ABOVE_V))
    _settle(fit, _STEPS)
    if neighbours:
        fit.links = _rests(fit, np.array(neighbours))
    if len(fit.links):
        _settle(fit, _STEPS // 2)

    draws, is_known = fit.draws(), ~np.isnan(known)
    weight = np.bincount(windows.stretch, windows.weight).astype(float) + 1e-9
    if not is_known.any():  # The fit leaves the axis free, so what counts is each stretch against the others.
        draws -= np.average(draws, axis=0, weights=weight**2)
    std = draws.std(axis=1)
    miss_v = (
        np.bincount(windows.stretch, windows.weight * (np.abs(fit.misses_v) - 0.1 * np.abs(fit.drop_v)))
        / weight
    )
    is_tied = _off_the_plateau(fit, known, plateau_v) if plateau_v else np.ones(len(known), bool)
    doubts: list[Doubt | None] = [None] * len(known)
    for doubt, has_it in (
        (Doubt.UNSURE, std > max(_MAX_STD, 2.0 * _weighted_median(std, weight))),
        (Doubt.PLATEAU, ~is_tied),
        (Doubt.MISFIT, miss_v > _MAX_MISS_V),
    ):
        for number in np.flatnonzero(has_it & ~is_known):
            doubts[number] = doubt
    is_placed = np.array([doubt is None for doubt in doubts])
    full, top_v = 1.0, float(fit.ocv_v.max())
    if is_placed.any() and not is_known.any():
        full, axis_std, top_v = _full_at(fit, is_placed, full_v)
    # A few stretches beyond full are misplaced. Many would show that the axis is wrong.
    is_beyond = is_placed & ~is_known & (np.maximum.reduceat(fit.soc, stretches.first) > full + _MAX_STD)
    if weight[is_beyond].sum() < _FEW * weight[is_placed].sum():
        doubts = [Doubt.MISFIT if beyond else doubt for beyond, doubt in zip(is_beyond, doubts, strict=True)]
    return Placing(fit.first_soc + 1.0 - full, std, doubts, axis_std, top_v, plateau_v, len(fit.links))
