"""How far an estimate lies from the truth."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

#: A percentage of a nearly empty cell's SOC says nothing, so such rows stay out of the MAPE.
_MIN_SOC_FOR_MAPE = 0.01


class Metrics(NamedTuple):
    """Errors as fractions of SOC. A figure that is not defined, such as R² at constant SOC, is NaN."""

    rmse: float
    max_error: float
    mae: float
    mape_percent: float
    r2: float


def score(true_soc: ArrayLike, estimated_soc: ArrayLike, weights: ArrayLike | None = None) -> Metrics:
    """Compare an estimate with the truth, over the rows that have a label.

    Args:
        true_soc: The label of each row, as a fraction; NaN where there is none.
        estimated_soc: The estimate of each row, as a fraction. A NaN makes the metrics NaN.
        weights: A positive number for each row, such as its length in s. By default all count the same.

    Returns:
        The errors, as fractions of SOC. The MAPE leaves out rows below SOC 0.01.

    Example:
        >>> round(score([1.0, 0.5], [0.97, 0.54]).max_error, 3)
        0.04
    """
    truth = np.asarray(true_soc, float)
    labelled = ~np.isnan(truth)
    truth = truth[labelled]
    if not truth.size:
        return Metrics(*[math.nan] * len(Metrics._fields))
    error = np.abs(np.asarray(estimated_soc, float)[labelled] - truth)
    weight = np.ones(truth.size) if weights is None else np.asarray(weights, float)[labelled]

    def mean(values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        return float((values * weight[rows]).sum() / weight[rows].sum())  # np.average takes twice as long.

    mean_square, charged = mean(error**2), truth >= _MIN_SOC_FOR_MAPE
    return Metrics(
        rmse=math.sqrt(mean_square),
        max_error=float(error.max()),
        mae=mean(error),
        mape_percent=100.0 * mean(error[charged] / truth[charged], charged) if charged.any() else math.nan,
        r2=1.0 - mean_square / mean((truth - mean(truth)) ** 2) if np.ptp(truth) > 0.0 else math.nan,
    )
