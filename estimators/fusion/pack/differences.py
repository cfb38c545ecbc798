"""A Kalman filter for each cell's difference from the mean cell. `pack_differences.h` is its twin.

x  The cell's SOC less the mean when the mean cell is full (the balance); how much more of its SOC a charge
   moves (the fade); its further resistance, as a share; and an error of its channel.
   At a mean SOC s, the cell's is s + balance + fade·(s - 1), and its resistance 1 + fade + resistance
   times the mean cell's. So a charge that nobody measured needs no prediction.
F  The identity.
Q  The balance drifts with time, by leaks and balancing, and the fade with the charge that is moved.
H  From the voltage map at the cell's SOC. The measurement is the cell's voltage less the mean cell's.
R  The channel's noise, the scatter of readings that are taken in turn, a share of the overpotential, and
   one of the difference itself, as the map's slope is not exact.

The lowest and the highest voltage of a pack get such a filter too. Each is not one cell's, but under load
that of a cell with more resistance. So there the channel's error is a share of the overpotential's size.
"""

from typing import Any, NamedTuple

import numpy as np

from ....core.documents import Floats
from ..cell_state import voltage_at
from ..map import LOAD_TERMS, Isotherm

BALANCE, FADE, RESISTANCE, CHANNEL = range(4)
#: The spread of x among cells. The last is in V. For the extremes, the resistance also holds the bus bars'.
CELL_STDS = np.array([0.05, 0.07, 0.05, 0.0007])
EXTREME_STDS = np.array([0.035, 0.07, 0.25, 0.04])
#: x stays within these, where a cell still has a capacity and a resistance.
LEAST_DIFFERENCE, GREATEST_DIFFERENCE = np.array([-1.0, -0.4, -0.5, -1.0]), np.array([1.0, 2.0, 10.0, 1.0])
#: Q: the drift of the balance in an hour, and of the fade in a whole discharge.
#: The resistance drifts ten times as fast as the first, with the cell's temperature.
BALANCE_DRIFT, FADE_DRIFT = 0.002, 0.002
#: R, for a reading every `READING_S`. The overpotential's share grows by `MAP_SHARE` of the map's own error.
READING_S, CHANNEL_NOISE_V, OVERPOTENTIAL_SHARE, MAP_SHARE = 20.0, 0.0013, 0.008, 0.04
#: The map's slope is off by this share.
SLOPE_ERROR = 0.2
#: H is a secant over at least this much SOC, which does not mistake a ripple of the map for its slope.
LEAST_REACH = 0.015
#: An innovation counts for at most this many deviations. One beyond that doubles the variance of SOC.
SURPRISE_STDS = 3.0


class Differences(NamedTuple):
    """x and P of each cell, and the voltage in V that its SOC's difference gave at its last correction."""

    mean: Floats
    covariance: Floats
    apart_v: Floats


class MeanCell(NamedTuple):
    """The mean cell in one sample, as the map has it."""

    curves: Isotherm
    terms: Floats
    soc: float
    resistance_factor: float
    voltage_v: float
    overpotential_v: float


def first_differences(count: int, stds: Floats) -> Differences:
    """Return the filters of `count` cells of which only the spread `stds` is known."""
    return Differences(
        np.zeros((count, len(stds))), np.tile(np.diag(stds**2), (count, 1, 1)), np.zeros(count)
    )


def mean_cell(curves: Isotherm, terms: Floats, soc: float, resistance_factor: float) -> MeanCell:
    """Return the mean cell, with its voltage."""
    voltage_v, overpotential_v = _voltages(curves, terms, soc, resistance_factor)
    return MeanCell(curves, terms, soc, resistance_factor, float(voltage_v), float(overpotential_v))


def _voltages(curves: Isotherm, terms: Floats, soc: Any, resistance_factor: float) -> tuple[Floats, Floats]:
    voltage_v, columns = voltage_at(curves, soc, terms, resistance_factor)
    return voltage_v, resistance_factor * (columns[..., :LOAD_TERMS] @ terms[:LOAD_TERMS])


def soc_difference(x: Floats, soc: float) -> Floats:
    """Return each cell's SOC less the mean cell's `soc`."""
    return x[..., BALANCE] + x[..., FADE] * (soc - 1.0)


def soc_variance(covariance: Floats, soc: float) -> Floats:
    """Return the variance of `soc_difference`."""
    p, below = covariance, soc - 1.0
    variance = p[..., BALANCE, BALANCE] + below * (2.0 * p[..., BALANCE, FADE] + below * p[..., FADE, FADE])
    return np.maximum(variance, 0.0)


def load_part_v(x: Floats, overpotential_v: Any, channel_gain: Any) -> Floats:
    """Return the part of each cell's difference in voltage that its resistance and its channel give."""
    return np.asarray((x[:, FADE] + x[:, RESISTANCE]) * overpotential_v + x[:, CHANNEL] * channel_gain)


def _add_process_noise(covariance: Floats, state: int, added: Any) -> None:
    """No cell becomes less known than at the start."""
    room = np.maximum(CELL_STDS[state] ** 2 - covariance[:, state, state], 0.0)
    covariance[:, state, state] += np.minimum(added, room)


def drifted(cells: Differences, duration_s: float, moved: float, lost: Any = 0.0) -> Differences:
    """The prediction, over `duration_s` seconds in which the mean SOC has `moved`.

    `lost` is the SOC that each cell may have lost besides.
    """
    covariance, in_time = cells.covariance.copy(), BALANCE_DRIFT**2 * duration_s / 3600.0
    _add_process_noise(covariance, BALANCE, in_time + lost**2)
    _add_process_noise(covariance, FADE, FADE_DRIFT**2 * moved)
    _add_process_noise(covariance, RESISTANCE, 100.0 * in_time)
    return cells._replace(covariance=covariance)


def corrected(
    cells: Differences, mean: MeanCell, measured_v: Floats, gains: Floats, noise: float, is_fresh: Any
) -> Differences:
    """The correction.

    Args:
        cells: The filters.
        mean: The mean cell.
        measured_v: Each cell's voltage less the mean cell's, in V.
        gains: The volts for each unit of each channel's error.
        noise: R in V².
        is_fresh: Whether each reading is used. Where it is not, only `apart_v` moves on.
    """
    x, p, below = cells.mean, cells.covariance.copy(), mean.soc - 1.0
    soc, variance = mean.soc + soc_difference(x, mean.soc), soc_variance(p, mean.soc)
    voltage_v, overpotential_v = _voltages(mean.curves, mean.terms, soc, mean.resistance_factor)
    apart_v = voltage_v - mean.voltage_v
    innovation_v = measured_v - apart_v - load_part_v(x, overpotential_v, gains)
    # The secant is to the side that the reading points to. A cell on LFP's plateau then does not get the
    # narrow band of a mean cell on the steep end beside it.
    reach = np.where(innovation_v > 0.0, 1.0, -1.0) * np.maximum(np.sqrt(variance), LEAST_REACH)
    slope_v = (
        voltage_at(mean.curves, soc + reach, mean.terms, mean.resistance_factor)[0] - voltage_v
    ) / reach
    # A map that is stretched to a heavy load can fall with SOC, which no cell does.
    slope_v = np.maximum(slope_v, 0.0)
    h = np.stack([slope_v, slope_v * below + overpotential_v, overpotential_v, gains], axis=1)
    ph = np.einsum("nij,nj->ni", p, h)
    spread = (ph * h).sum(axis=1) + noise + (SLOPE_ERROR * apart_v) ** 2
    most_v = SURPRISE_STDS * np.sqrt(spread)
    step = ph * (np.clip(innovation_v, -most_v, most_v) / spread)[:, None]
    p -= ph[:, :, None] * ph[:, None, :] / spread[:, None, None]
    _add_process_noise(p, BALANCE, np.where(np.abs(innovation_v) > most_v, variance, 0.0))
    return Differences(
        np.where(is_fresh[:, None], np.clip(x + step, LEAST_DIFFERENCE, GREATEST_DIFFERENCE), x),
        np.where(is_fresh[:, None, None], p, cells.covariance),
        apart_v + np.where(is_fresh, slope_v * soc_difference(step, mean.soc), 0.0),
    )


def measurement_noise(mean: MeanCell, scatter: float, period_s: float) -> float:
    """Return R in V², for a reading every `period_s` seconds. Readings close together share their errors."""
    share = OVERPOTENTIAL_SHARE + MAP_SHARE * mean.curves.cell.relative_error
    noise = CHANNEL_NOISE_V**2 + (share * mean.overpotential_v) ** 2 + scatter
    return noise * max(READING_S / period_s, 1.0)
