"""From the columns of a log to the rows of inputs that an estimator FMU takes."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...core.documents import Floats
from ...core.errors import InputError
from ...logs.signals import CELL_VOLTAGE, EXTREMES
from .port_map import PortMap
from .wiring import Wire

#: A log, or its columns by name.
Signals: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]

#: The inputs that few logs have. Without its column, such an input is left unwired.
OPTIONAL = tuple(
    port.name
    for port in PortMap.PORTS.values()
    if port.causality == "input" and (port.size is not None or any(port.signal in pair for pair in EXTREMES))
)
_LABELS = ("soc_reference", "soc_reference_valid")
_ROOM_TEMPERATURE_C = 25.0
#: Where a log has each cell's voltage, these follow from it. A cell's NaN is left out.
_OF_CELLS = dict(zip(EXTREMES[0], (np.fmin, np.fmax), strict=True))


def log_name(log: Signals) -> str:
    """Return what a message calls `log`."""
    return str(getattr(log, "attrs", {}).get("name", "The log"))


class Inputs:
    """The inputs of one run.

    Args:
        wires: The FMU's inputs.
        source: What a message calls the FMU.
    """

    def __init__(self, wires: Sequence[Wire], source: object) -> None:
        self._wires, self._source = sorted(wires, key=lambda one: one.port == "asleep"), source
        self._cells = [one.signal for one in wires if one.port != one.row]
        #: The optional inputs whose columns this run has not had so far.
        self.unwired = [one for one in wires if one.row in OPTIONAL]
        self._has_slept = False

    def rows(self, log: Signals, learn: bool, may_grow: bool = True) -> tuple[Floats, tuple[Wire, ...]]:
        """Return the rows of inputs as the FMU takes them, and the wires to set from their first columns.

        Args:
            log: The signals. An optional one that is missing, but came earlier in the run, is given as 0.
            learn: Whether the log's `soc` reaches the FMU.
            may_grow: Whether an optional input may be wired now, which adds columns.
        """
        cells = [name for name in log if CELL_VOLTAGE.fullmatch(str(name))] if "cell_1_v" in log else []
        self._check_cells(log, cells)
        if may_grow and self.unwired:
            known = _OF_CELLS if cells else ()
            self.unwired = [one for one in self.unwired if not (one.signal in log or one.signal in known)]
        left_out = {*(one.port for one in self.unwired), *(() if learn else _LABELS)}
        wires = [one for one in self._wires if one.port not in left_out]
        rows = np.empty((np.size(log["time_s"]) if "time_s" in log else 1, len(wires)))
        for k, one in enumerate(wires):
            rows[:, k] = (self._values(log, one, cells) - one.offset) / one.factor
        # Until the first sleep, leaving that input at its start value saves a call a step.
        self._has_slept = self._has_slept or ("asleep" in log and bool(np.any(log["asleep"])))
        return rows, tuple(one for one in wires if one.port != "asleep" or self._has_slept)

    def _check_cells(self, log: Signals, cells: Sequence[str]) -> None:
        """Refuse a log with the voltages of other cells than those that the FMU takes."""
        found = cells or [name for name in self._cells if name in log]
        if self._cells and found and set(found) != set(self._cells):
            missing = [name for name in self._cells if name not in log]
            raise InputError(
                f"{log_name(log)} has the voltages of {len(found)} cells"
                f"{f' and lacks {missing[0]}' if missing else ''}, but {self._source} takes those of "
                f"{len(self._cells)}. Give an FMU for this pack, or a log with each of its cells."
            )

    def _values(self, log: Signals, one: Wire, cells: Sequence[str]) -> Floats:
        if one.port == "soc_reference_valid":
            return 1.0 - np.isnan(self._column(log, "soc"))
        if one.port == "soc_reference":
            return np.nan_to_num(self._column(log, "soc"))
        if one.signal in log or one.row not in OPTIONAL:
            return self._column(log, one.signal)
        if cells and one.signal in _OF_CELLS:
            return np.asarray(_OF_CELLS[one.signal].reduce([self._column(log, name) for name in cells]))
        return np.asarray(0.0)

    def _column(self, log: Signals, name: str) -> Floats:
        if name in log:
            return np.asarray(log[name], float)
        if name == "power_w":
            return self._column(log, "current_a") * self._column(log, "voltage_v")
        if name in ("temperature_c", "asleep"):
            return np.asarray(_ROOM_TEMPERATURE_C if name == "temperature_c" else 0.0)
        raise InputError(f"{log_name(log)} lacks {name}, which {self._source} reads.")
