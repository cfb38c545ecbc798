"""How many cells in series the voltage of a battery's logs allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.documents import Floats
from .charge import open_circuit
from .signals import CELL_VOLTAGE, MAX_CELL_V

#: Rough open-circuit voltages, against SOC, of a cell that is charged to 4.2 V and of an LFP cell.
_SOC = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_NICKEL_V = (3.2, 3.48, 3.63, 3.75, 3.92, 4.07, 4.17)
_LFP_V = (2.9, 3.2, 3.27, 3.29, 3.31, 3.33, 3.4)
#: Cells of one kind differ from those curves by about this share.
_SPREAD = 0.035


@dataclass(frozen=True)
class SeriesGuess:
    """A guess at the cells in series."""

    count: int
    #: All the counts that fit the voltage, in words.
    fits: str

    def advice(self) -> str:
        """Return the words that tell a user of the guess."""
        return (
            f"The logs have a pack's voltage: assumed {self.count} cells in series. That is a guess: it fits "
            f"{self.fits}. Give --cells-series if it is wrong."
        )


def cell_voltages(log: pd.DataFrame) -> Floats:
    """Return a log's voltages in V with a column for each cell, up to the highest number that it has.

    A cell that is not logged reads 0, like a channel that is not wired. A log with no cells gives no columns.
    """
    found = (CELL_VOLTAGE.fullmatch(str(name)) for name in log.columns)
    count = max((int(match[1]) for match in found if match), default=0)
    return log.reindex(columns=[f"cell_{k + 1}_v" for k in range(count)], fill_value=0.0).to_numpy(float)


def _levels(logs: Sequence[pd.DataFrame]) -> tuple[Floats, Floats]:
    """Return the voltage of each row without the drop under load, and its SOC or NaN."""
    voltage = [
        open_circuit(*(log[key].to_numpy(float) for key in ("current_a", "voltage_v"))) for log in logs
    ]
    soc = [log["soc"].to_numpy(float) if "soc" in log else np.full(len(log), np.nan) for log in logs]
    return np.concatenate(voltage), np.concatenate(soc)


def _estimate(voltage: Floats, soc: Floats, curve: Sequence[float]) -> float:
    known = soc > 0.1
    if not known.any():  # The top of an unlabelled log is more often nearly full than not.
        return float(np.quantile(voltage, 0.99) / np.interp(0.9, _SOC, curve))
    upper = known & (soc >= np.median(soc[known]))  # Cells differ least there.
    return float(np.median(voltage[upper] / np.interp(soc[upper], _SOC, curve)))


def _is_flat(voltage: Floats, soc: Floats) -> bool | None:
    """Whether the voltage hardly moves with the SOC, as an LFP cell's; None if the logs do not show it."""
    middle = (soc > 0.25) & (soc < 0.95)
    if not middle.any() or np.ptp(soc[middle]) < 0.15:
        return None
    return bool(np.polyfit(soc[middle], voltage[middle], 1)[0] < 0.08 * np.median(voltage[middle]))


def _counts(estimate: float) -> list[int]:
    """Return the counts near `estimate`, likeliest first: packs are built of equal modules."""
    near = range(math.ceil(estimate * (1 - _SPREAD)), math.floor(estimate * (1 + _SPREAD)) + 1)
    ranked = sorted(near, key=lambda count: (-math.gcd(count, 12), abs(count - estimate)))
    return ranked or [max(round(estimate), 1)]


def guess_series(logs: Sequence[pd.DataFrame]) -> SeriesGuess:
    """Guess the number of cells in series from the voltage at each SOC.

    Args:
        logs: Logs of one battery. SOC labels make the guess better.

    Returns:
        The likeliest count, which is 1 for a single cell's voltage, and all that fit.

    Example:
        >>> log = pd.DataFrame({"current_a": 0.0, "voltage_v": [391.0, 377.0], "soc": [0.9, 0.7]})
        >>> guess_series([log])
        SeriesGuess(count=96, fits='93 to 99 cells that charge to 4.2 V')
    """
    if np.median([log["voltage_v"].median() for log in logs]) <= MAX_CELL_V:
        return SeriesGuess(1, "one cell")
    voltage, soc = _levels(logs)
    is_flat = _is_flat(voltage, soc)
    kinds = {"cells that charge to 4.2 V": _NICKEL_V, "LFP cells": _LFP_V}
    names = list(kinds) if is_flat is None else [list(kinds)[1 if is_flat else 0]]
    fits = {name: _counts(_estimate(voltage, soc, kinds[name])) for name in names}
    words = [
        f"{min(counts)} to {max(counts)} {name}" if len(counts) > 1 else f"{counts[0]} {name}"
        for name, counts in fits.items()
    ]
    return SeriesGuess(fits[names[0]][0], ", or ".join(words))
