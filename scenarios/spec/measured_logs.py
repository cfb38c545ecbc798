"""Reading the measured logs of a scenario or of `socfmu evaluate`, with their labels."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...core.errors import InputError
from ...estimators import ESTIMATORS, load_model
from ...logs import ReadOptions, find_logs, load_logs
from ...logs.labels import CapacityError
from ..cosim.archive import read_provenance
from .names import entries, spellings
from .scenario import LogEntry, Scenario


class MeasuredLog(NamedTuple):
    """A log of a scenario: its file, its rows from time 0, and the entry that named it."""

    path: Path
    table: pd.DataFrame
    entry: LogEntry

    @property
    def spellings(self) -> list[str]:
        """Its names, from short to long."""
        return [self.entry.name] if self.entry.name else spellings(self.path)


def labelled(
    sources: Sequence[Any],
    capacity_ah: float | None,
    is_assumed: bool,
    initial_soc: float | None,
    options: ReadOptions | None,
) -> list[pd.DataFrame]:
    """Return logs that each have a SOC to compare with.

    Args:
        sources: Files, folders or tables.
        capacity_ah: That of the whole battery, in Ah, to label the logs that have no SOC.
        is_assumed: Whether that is only a model's capacity, which the logs need not fit.
        initial_soc: The first SOC of each log that has no labels, from 0 to 1.
        options: How to read the files, where that is not found out.
    """
    try:
        logs = load_logs(sources, capacity_ah, initial_soc, options)
    except CapacityError as error:
        if not is_assumed:
            raise
        try:  # Logs of another battery than the model's need no capacity if they have labels.
            logs = load_logs(sources, None, initial_soc, options)
        except InputError:
            raise error from None
    for log in logs:
        if log["soc"].isna().all():
            raise InputError(
                f"{log.attrs.get('name', 'A log')} has no row with a SOC to compare with. Leave it out."
            )
    return logs


def _trained_capacities_ah(scenario: Scenario) -> Iterator[float]:
    """Yield the capacity of the whole battery of each model file, and of each FMU that socfmu built."""
    for entry in entries(scenario).values():
        with suppress(InputError, KeyError, TypeError):  # A bad file is refused where it is checked.
            if not isinstance(entry, str):
                header = read_provenance(scenario.path(entry.path)) or {}
                yield header["capacity_ah"] * header["cells_parallel"]
            elif entry not in ESTIMATORS:
                model = load_model(scenario.path(entry))
                yield model.capacity_ah * model.cells_parallel


def read_entry(scenario: Scenario, entry: LogEntry) -> list[MeasuredLog]:
    """Return the logs of one entry of `logs`."""
    paths = find_logs(scenario.path(entry.path))
    if entry.name and len(paths) > 1:
        raise InputError(
            f"{entry.path} has {len(paths)} logs, so it cannot have the one name {entry.name!r}."
        )
    if entry.capacity_ah:
        battery_ah: float | None = entry.capacity_ah * (entry.cells_parallel or 1)
    else:
        battery_ah = next(_trained_capacities_ah(scenario), None)
    options = entry.read
    if options and options.dbc:
        options = options.model_copy(update={"dbc": scenario.path(str(options.dbc))})
    tables = labelled(paths, battery_ah, not entry.capacity_ah, entry.initial_soc, options)
    return [
        MeasuredLog(path, table.assign(time_s=table["time_s"] - table["time_s"].iloc[0]), entry)
        for path, table in zip(paths, tables, strict=True)
    ]
