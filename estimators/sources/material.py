"""All that `train` is given, as labelled logs: the user's own, placed ones, and simulated ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.output import StrPath
from ...core.progress import muted
from ...logs import InitialSoc, ReadOptions, load_logs
from ...logs.labels import NoLabelsError, has_labels
from ..consistency import check_capacity
from ..fusion import Fusion
from ..interface import CELL_SIGNALS
from ..training_logs import Battery, cells_in_series, listed, load_training_logs, read_each, shared_signals
from .cells import CellSource, cell_source
from .simulated import simulated_logs, slow_logs
from .unlabelled import Placed, check_full_voltage, placed_logs, with_given_starts

#: A measured log stands in for the simulated ones within this many kelvin, and this much SOC.
_REACH_K, _REACH_SOC = 8.0, 0.03
NO_LABELS_CURE = (
    "To learn from logs with no labels, give --full-voltage V, where V is one full cell's voltage at rest."
)
_MIN_ROWS = 120
_WRONG_CELL_V = 0.15


class Material(NamedTuple):
    """What a model is trained on."""

    #: The user's logs, with labels, and simulated ones of the same battery.
    measured: list[pd.DataFrame]
    simulated: list[pd.DataFrame]
    #: Of one cell, in Ah.
    capacity_ah: float
    cells_series: int
    #: The signals that all of them have.
    signals: tuple[str, ...]
    #: How many measured logs were placed by their voltage, and the doubt that this adds to the SOC.
    placed: int = 0
    label_std: float = 0.0
    source: CellSource | None = None

    def origin(self) -> str:
        """Return a sentence on where the labels came from, if they are not all the logs' own."""
        parts = []
        if self.source:
            parts.append(f"It rests on {self.source.name}, through {len(self.simulated)} simulated logs.")
        if self.placed:
            parts.append(
                f"{self.placed} log(s) with no labels were placed on the SOC axis by their voltage, "
                "which adds "
                f"{100 * self.label_std:.1f} points to soc_std."
            )
        return " ".join(parts)

    def with_doubts(self, fitted: Fusion) -> Fusion:
        """Return `fitted` with the errors that no fit sees: those of the placing and of the given cell."""
        label_std, extra_error_v = self.label_std, fitted.cell.extra_error_v
        if self.source:
            knots_c = fitted.cell.temperature_c
            unseen = np.array(
                [
                    1.0 - _is_covered(self.measured, degrees, np.linspace(0.2, 0.9, 15)).mean()
                    for degrees in knots_c
                ]
            )
            extra_error_v = np.hypot(extra_error_v, unseen * self.source.extra_error_v(knots_c))
            label_std = float(np.hypot(label_std, unseen.min() * self.source.doubts.soc))
        cell = fitted.cell.model_copy(update={"label_std": label_std, "extra_error_v": extra_error_v})
        return fitted.model_copy(update={"cell": cell})


def _is_covered(measured: Sequence[pd.DataFrame], temperature_c: float, soc: Floats) -> np.ndarray:
    """Return at which of `soc` some measured log has about this temperature."""
    is_covered = np.zeros(len(soc), bool)
    for log in measured:
        near = log["soc"][np.abs(log["temperature_c"] - temperature_c) <= _REACH_K]
        is_covered |= (soc >= near.min() - _REACH_SOC) & (soc <= near.max() + _REACH_SOC)
    return is_covered


def _of_pack(logs: Sequence[pd.DataFrame], cells_series: int, cells_parallel: int) -> list[pd.DataFrame]:
    return [
        log.assign(voltage_v=log["voltage_v"] * cells_series, current_a=log["current_a"] * cells_parallel)
        for log in logs
    ]


def _uncovered(log: pd.DataFrame, measured: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return a simulated log with no labels where measured ones tell better."""
    is_covered = _is_covered(measured, log["temperature_c"].iloc[0], log["soc"].to_numpy())
    return log[~is_covered]


def _check_cell(source: CellSource, measured: Sequence[pd.DataFrame], cells_series: int) -> None:
    """Refuse a cell whose voltage is nothing like that of the logs, at their lightest loads."""
    rows = pd.concat([log[["current_a", "voltage_v", "soc"]] for log in measured]).dropna()
    rows = rows[rows["current_a"].abs() <= rows["current_a"].abs().quantile(0.2)]
    cell = source.cell
    ocv_v = np.interp(rows["soc"], cell.soc, cell.ocv_v[np.abs(cell.temperature_c - 25.0).argmin()])
    if (
        abs(away_v := np.median(rows["voltage_v"] / cells_series - ocv_v))
        > _WRONG_CELL_V + 0.1 * rows["current_a"].abs().max() / cell.capacity_ah
    ):
        raise InputError(
            f"The logs are not of {source.name}: their voltage is typically {abs(away_v):.2f} V away. Check "
            "--cell and --cells-series."
        )


def gather(
    logs: Sequence[StrPath | pd.DataFrame],
    battery: Battery,
    initial_soc: InitialSoc,
    read_options: ReadOptions | None,
    full_v: float | None,
    cell: StrPath | None,
    keeps_size: bool,
    seed: int,
) -> Material:
    """Return the labelled logs to train on. The arguments are those of `train`; `logs` may be empty.

    With `keeps_size`, the capacity is that of `cell` and not that of `battery`.

    Raises:
        InputError: The logs cannot be read, labelled or placed, or contradict the other arguments.
    """
    if full_v is None and cell is None:
        try:
            measured, cells_series, signals = load_training_logs(logs, battery, initial_soc, read_options)
        except NoLabelsError as error:
            raise NoLabelsError(f"{error}\n{NO_LABELS_CURE}") from None
        return Material(measured, [], battery.capacity_ah, cells_series, signals)
    if full_v is not None:
        check_full_voltage(full_v)
    source = None if cell is None else cell_source(cell, None if keeps_size else battery.capacity_ah)
    if source:
        battery = battery.model_copy(update={"capacity_ah": source.cell.capacity_ah})
    cells_series, parallel = battery.cells_series or 1, battery.cells_parallel
    placed, pack_ah = Placed([], 0.0, 0), battery.capacity_ah * parallel
    if logs:
        tables = [log for _, log in read_each(listed(logs), read_options)]
        cells_series = cells_in_series(tables, battery.cells_series)
        tables = with_given_starts(tables, pack_ah, initial_soc)
        if labelled := list(filter(has_labels, tables)):
            with muted():
                checked = iter(load_logs(labelled, pack_ah))
            tables = [next(checked) if has_labels(table) else table for table in tables]
            check_capacity(labelled, battery.capacity_ah, parallel)
        # The cell's slow tests fix the axis for logs with no labels.
        guides = _of_pack(slow_logs(source), cells_series, parallel) if source else []
        full_v = full_v or (float(source.cell.ocv_v[:, -1].max()) if source else 0.0)
        placed = placed_logs([*guides, *tables], battery.capacity_ah, cells_series, parallel, full_v)
        placed = placed._replace(tables=placed.tables[len(guides) :])
    if source is None:
        return Material(
            placed.tables,
            [],
            battery.capacity_ah,
            cells_series,
            shared_signals(placed.tables),
            placed.placed,
            placed.label_std,
        )
    measured = [log if "temperature_c" in log else log.assign(temperature_c=25.0) for log in placed.tables]
    if measured:
        _check_cell(source, measured, cells_series)
    simulated = [
        _uncovered(log, measured) for log in _of_pack(simulated_logs(source, seed), cells_series, parallel)
    ]
    simulated = [log for log in simulated if len(log) >= _MIN_ROWS]
    return Material(
        measured,
        simulated,
        battery.capacity_ah,
        cells_series,
        CELL_SIGNALS,
        placed.placed,
        placed.label_std,
        source,
    )
