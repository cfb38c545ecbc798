"""Which battery a log is of, so that one of our FMUs is scaled to it as it is to a scenario's car."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.progress import muted, notices
from ..estimators.model import accepted_range
from ..logs.charge import capacity_by_labels
from ..logs.series import cell_voltages
from .cosim.port_map import Value
from .fmu_under_test import FmuUnderTest, Pack

#: Ageing and cold do not change a capacity by this factor, so beyond it the battery is another.
_MAX_CAPACITY_RATIO = 1.9
#: A cell's voltage may lie this far outside those in training before the log is taken for another battery's.
_VOLTAGE_MARGIN = 1.25
_START_ROWS, _MAX_COUNTS = 300, 400
_MAX_NAMED_LOGS = 3


def shown_capacity_ah(log: pd.DataFrame) -> float | None:
    """Return the capacity of the whole battery that a log's current and SOC show, if they do."""
    shown = capacity_by_labels(*(log[name].to_numpy(float) for name in ("time_s", "current_a", "soc")))
    return shown if shown and shown > 0 else None


def logged_cells(log: pd.DataFrame) -> int:
    """Return how many cells in series a log has, if it has each one's voltage; otherwise 0."""
    voltages = cell_voltages(log)
    if not voltages.size or any(f"cell_{k + 1}_v" not in log for k in range(voltages.shape[1])):
        return 0
    cell_v = np.median(voltages, axis=1)
    ratios = log["voltage_v"].to_numpy()[cell_v > 0] / cell_v[cell_v > 0]
    # The pack's voltage shows whether the last cells are missing.
    is_whole = ratios.size and abs(np.median(ratios) - voltages.shape[1]) < 0.6
    return voltages.shape[1] if is_whole else 0


def packs(
    fmu: FmuUnderTest,
    logs: Mapping[str, pd.DataFrame],
    stated: Mapping[str, Value],
    capacity_ah: float | None,
) -> Iterator[Pack | None]:
    """Yield the battery to scale an FMU to, for each log.

    Args:
        fmu: The FMU. For another maker's, each battery is None.
        logs: The logs, by name.
        stated: The FMU's parameters that the user gave. The rest is read from a log that they do not fit.
        capacity_ah: One cell's capacity in Ah, if the user gave it. It is passed on only for another battery.
    """
    own, found = fmu.pack(stated), list[Pack]()
    fixed = stated.keys() | fmu.ports.parameters.keys()
    for name, log in logs.items():
        if own is None or fmu.model is None or min(own) <= 0 or not fmu.fmu.parameters:
            yield own
            continue
        (low_v, high_v), median_v = fmu.model.ranges["voltage_v"], float(log["voltage_v"].median())
        counts: Sequence[int] = range(
            int(median_v / high_v / _VOLTAGE_MARGIN) + 1, int(median_v / low_v * _VOLTAGE_MARGIN) + 1
        )
        counts = [cells] if (cells := logged_cells(log)) else counts
        counts = [own.cells_series] if "cells_series" in fixed or not counts else counts
        shown_ah = shown_capacity_ah(log)
        pack = next(
            (one for one in (own, *found) if one.cells_series in counts and _fits(one, shown_ah)), None
        )
        if pack is None:
            cell_ah = capacity_ah or (
                float(f"{shown_ah / own.cells_parallel:.3g}") if shown_ah else own.capacity
            )
            pack = own if "capacity" in fixed else own._replace(capacity=cell_ah)
            if own.cells_series not in counts:
                pack = _in_series(fmu, log, pack, counts)
            found.append(pack)
            if pack != own:
                notices.warning(
                    "%s was trained on another battery than that of %s. It is told cells_series = %d and "
                    "%.4g Ah in all, which the log's voltage and SOC show. If that is wrong, give "
                    "--cells-series, --cells-parallel and --capacity.",
                    *(fmu.name, name, pack.cells_series, pack.capacity_ah),
                )
        yield pack


def _fits(pack: Pack, shown_ah: float | None) -> bool:
    return shown_ah is None or 1 / _MAX_CAPACITY_RATIO < shown_ah / pack.capacity_ah < _MAX_CAPACITY_RATIO


def _in_series(fmu: FmuUnderTest, log: pd.DataFrame, pack: Pack, counts: Sequence[int]) -> Pack:
    """Return the pack with the number of cells at which the FMU best reads the start of the log.

    Voltage alone cannot tell: one cell more in a hundred looks like a few points less of SOC.
    """
    start = log[log["soc"].notna().argmax() :][:_START_ROWS]
    signals, truth = start.drop(columns="soc"), start["soc"].to_numpy()

    def error(count: int) -> float:
        soc = fmu.call("run_arrays", signals, fmu.parameters(pack._replace(cells_series=count)))["soc"]
        # An estimate that is cut off at 0 or 1 fits many counts. Of those, the voltage must be a trained one.
        low_v, high_v = fmu.model.ranges["voltage_v"]  # type: ignore[union-attr]
        beyond_v = max(
            signals["voltage_v"].max() / count - high_v, low_v - signals["voltage_v"].min() / count, 0
        )
        return float(np.nan_to_num(np.nanmean(np.abs(soc - truth)), nan=np.inf)) + 0.01 * beyond_v

    with muted():
        return pack._replace(cells_series=min(counts[:_MAX_COUNTS], key=error))


def range_warnings(fmu: FmuUnderTest, logs: Mapping[str, tuple[pd.DataFrame, Pack | None]]) -> Iterator[str]:
    """Yield a sentence for each training range that the logs leave, each with the battery that it is of."""
    if (model := fmu.model) is None:
        return
    for signal, (trained_low, trained_high) in model.ranges.items():
        outside: dict[float, list[str]] = {}
        for name, (log, pack) in logs.items():
            if signal in log and pack and min(pack) > 0:
                strings, series = pack.capacity_ah / model.capacity_ah, pack.cells_series
                scale = {"current_a": strings, "voltage_v": series, "power_w": strings * series}.get(
                    signal, 1.0
                )
                low, high = (scale * limit for limit in accepted_range(model, signal))
                if share := np.ceil(100 * (~log[signal].between(low, high)).mean()):
                    span = f"{log[signal].min():.4g} to {log[signal].max():.4g}"
                    outside.setdefault(scale, []).append(f"{name} ({span}, {share:.0f} % of its rows)")
        for scale, names in outside.items():
            span = f"{scale * trained_low:.4g} to {scale * trained_high:.4g}"
            yield f"{fmu.name}: outside the training range of {signal}, {span}: {some(names)}."
    lacking = [name for name, (log, _) in logs.items() if "temperature_c" not in log]
    if lacking and "temperature_c" in model.ranges:
        yield f"{fmu.name}: assumed 25 °C where there is no temperature: {some(lacking)}."


def some(names: Sequence[str]) -> str:
    """Return the first few names of logs, and how many more there are."""
    more = len(names) - _MAX_NAMED_LOGS
    return ", ".join(names[:_MAX_NAMED_LOGS]) + (f" and {more} more logs" if more > 0 else "")
