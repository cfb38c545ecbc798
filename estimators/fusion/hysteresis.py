"""A cell's hysteresis along the training runs, and the search for how it turns.

The state h follows dh = (side - h) · |charge| / swing, where side is 1 in discharge and -1 in charge. The
charge is that of a lagged load, as short pulses hardly turn the hysteresis of some cells.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...core.documents import Floats
from ..networks.features import low_pass
from .map import CHARGING, HYSTERESIS, LAG_4_S, LAG_20_S, LAG_100_S, LOAD_TERMS, REST_C_RATE, interval
from .windows import Windows

_SWINGS = 0.01 * 2.0 ** np.arange(-1.0, 4.5, 0.5)
#: A fit that is better by less than this share of its squared errors is only mending other errors.
_MIN_GAIN = 0.15
#: Near full and empty, the errors of the knees would decide.
_INNER_SOC = 0.4
#: With this many observations after a charge, that side counts as half seen.
_MIN_OBSERVATIONS = 10.0


class Turning(NamedTuple):
    """How the hysteresis turns. The defaults are those of a typical cell."""

    #: It goes 63 % of the way to its other side while SOC moves by this much.
    swing: float = 0.01
    #: The lagged load that turns it.
    lag: int = LAG_20_S
    #: Whether runs begin between the two sides, as a simulated cell does, and not where their SOC suggests.
    neutral_start: bool = False


def with_hysteresis(windows: Windows, turning: Turning) -> Windows:
    """Return the windows with the hysteresis among their terms."""
    terms = windows.terms.copy()
    terms[:, HYSTERESIS] = _states(windows, turning)
    return windows._replace(terms=terms)


def _states(windows: Windows, turning: Turning) -> Floats:
    charge, moved = windows.lagged_charge[:, turning.lag], windows.lagged_moved[:, turning.lag]
    # At rest, only noise moves charge both ways.
    moved = np.where(3600.0 * moved < REST_C_RATE * windows.step_s, np.abs(charge), moved)
    sides, is_first = charge / np.maximum(moved, 1e-300), np.isinf(windows.step_s)
    before = windows.moved_before[is_first]
    suggested = np.copysign(1.0, before) * (1.0 - 2.0 * np.exp(-np.abs(before) / turning.swing))
    sides[is_first] = 0.0 if turning.neutral_start else suggested
    return low_pass(sides, np.where(is_first, np.inf, moved), turning.swing)


def find_turning(
    windows: Windows, ocv_soc: Floats, parts_v: Floats, errors_v: Floats, weights: Floats
) -> tuple[Turning, bool]:
    """Return the turning that suits the windows best, and whether they show a hysteresis at all.

    Each candidate is tried in a small linear fit, beside changes to the OCV and to each term.

    Args:
        windows: The training data.
        ocv_soc: The knots of the OCV.
        parts_v: The volts that each term adds to each window, in a first fit.
        errors_v: Each window's error in that fit, in V.
        weights: Each window's inverse variance, in 1/V².
    """
    root = np.where(np.abs(windows.soc - 0.5) < _INNER_SOC, np.sqrt(weights), 0.0)[:, None]
    others = root * np.hstack(
        [_hats(ocv_soc, windows.soc), parts_v[:, :CHARGING], windows.terms[:, CHARGING:LOAD_TERMS]]
    )
    inverse = np.linalg.pinv(others.T @ others, 1e-10, hermitian=True)
    target = root[:, 0] * (errors_v + parts_v[:, HYSTERESIS])
    target -= others @ (inverse @ (others.T @ target))
    shapes = root * _hats(np.linspace(ocv_soc[0], ocv_soc[-1], 5), windows.soc)

    def chi_squared(turning: Turning) -> float:
        own = shapes * _states(windows, turning)[:, None]
        shared, moment = others.T @ own, own.T @ target
        # The ridge says that half the gap is some tens of millivolts at most.
        gram = own.T @ own - shared.T @ inverse @ shared + np.eye(own.shape[1]) / 0.03**2
        gaps_v = np.minimum(np.linalg.solve(gram, moment), 0.0)
        return float(target @ target - 2.0 * gaps_v @ moment + gaps_v @ gram @ gaps_v)

    def is_better(found: float, than: float) -> bool:
        return than > (1.0 + _MIN_GAIN) * found + 1.0

    candidates = map(Turning._make, product(_SWINGS.tolist(), (LAG_4_S, LAG_20_S, LAG_100_S), (False, True)))
    fits = {turning: chi_squared(turning) for turning in candidates}
    best = min(fits, key=fits.__getitem__)
    if not is_better(fits[best], fits[Turning()]):
        best = Turning()
    return best, is_better(fits[best], float(target @ target)) or unseen_share(windows) < 0.5


def unseen_share(windows: Windows) -> float:
    """Return 1 if the cell was not both charged and discharged away from its ends, and near 0 if it was."""
    inner = np.where(np.abs(windows.soc - 0.5) < _INNER_SOC, windows.weight, 0.0)
    charged = windows.terms[:, HYSTERESIS] < -0.5
    return float(_MIN_OBSERVATIONS / (_MIN_OBSERVATIONS + min(inner @ charged, inner @ ~charged)))


def _hats(knots: Floats, values: Floats) -> Floats:
    """Return the weight of each knot in a linear interpolation at each value."""
    point, share = interval(knots, values)
    hats, rows = np.zeros((len(values), len(knots))), np.arange(len(values))
    hats[rows, point], hats[rows, point + 1] = 1.0 - share, share
    return hats
