"""Labels for logs that have none, from their voltage: `train --full-voltage`."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.progress import muted, notices
from ...logs import InitialSoc, inspect_logs
from ...logs.labels import check_swing, has_labels, trace_of
from ...logs.signals import MAX_CELL_V
from ...logs.timeline import find_gaps
from ..consistency import log_name
from ..runs import Run, resample
from .dates import span_of_log, timeline
from .placing import Doubt, Placing, place
from .stretches import counted_change, stretches_of

_MIN_FULL_V = 1.0
_MIN_ROWS, _MIN_STRETCH_S = 5, 60.0
#: The logs together must span this much SOC, and one of them must move it by that much.
_MIN_SPAN, _MIN_CHANGE = 0.1, 0.03
_NARROW_SPAN = 0.4
#: How far outside 0 to 1 the placed logs may reach.
_SLACK = 0.1
#: From this doubt of the axis, the user is warned.
_LOOSE_AXIS_STD = 0.03
#: In a longer time between two logs, the cell may have drained itself.
_MAX_REST_S = 7 * 86_400.0
#: The stretches of a few logs share their errors, so this share of their doubt does not average out.
_SHARED_DOUBT = 0.7
_MAX_NAMED = 20
_SAMPLE_S = 2.0


class Placed(NamedTuple):
    """The logs that have labels now, and the standard deviation that placing them adds to an estimate."""

    tables: list[pd.DataFrame]
    label_std: float
    #: How many of them were placed by their voltage.
    placed: int


class _Stretch(NamedTuple):
    log: int
    rows: slice
    run: Run


def check_full_voltage(full_v: float) -> None:
    """Refuse, with an InputError, a `full_v` that is not one cell's voltage in V."""
    if _MIN_FULL_V <= full_v <= MAX_CELL_V:
        return
    cure = "Give one full cell's rested voltage in V, such as 4.19."
    if 1000 * _MIN_FULL_V <= full_v <= 1000 * MAX_CELL_V:
        cure = f"It seems to be in mV: give --full-voltage {full_v / 1000:g}."
    elif MAX_CELL_V < full_v < 1000 * _MIN_FULL_V:
        cure = (
            "It seems to be a pack's: divide it by the cells in series, and give those with --cells-series."
        )
    raise InputError(f"--full-voltage {full_v:g} is not the voltage of one cell. {cure}")


def with_given_starts(
    tables: Sequence[pd.DataFrame], capacity_ah: float, initial_soc: InitialSoc
) -> list[pd.DataFrame]:
    """Return `tables`, with labels counted in those whose first SOC is in `initial_soc`."""
    if initial_soc is None:
        return list(tables)
    with muted():
        entries = inspect_logs(tables, capacity_ah, initial_soc)
    return [
        entry.log
        if entry.log is not None and any(one.kind == "given start" for one in entry.anchors)
        else table
        for entry, table in zip(entries, tables, strict=True)
    ]


def _stretches(tables: Sequence[pd.DataFrame], cells_series: int, cells_parallel: int) -> list[_Stretch]:
    found = []
    for number, table in enumerate(tables):
        time_s = table["time_s"].to_numpy(float)
        sample_s = max(_SAMPLE_S, float(np.median(np.diff(time_s))) / 4.0)
        for first, stop in pairwise([0, *find_gaps(time_s), len(table)]):
            part = table.iloc[first:stop]
            if has_labels(table):
                part = part[part["soc"].notna()]
            if len(part) >= _MIN_ROWS and np.ptp(part["time_s"].to_numpy()) >= _MIN_STRETCH_S:
                found.append(
                    _Stretch(
                        number, slice(first, stop), resample(part, sample_s, cells_series, cells_parallel)
                    )
                )
    return found


def _neighbours(tables: Sequence[pd.DataFrame], stretches: Sequence[_Stretch]) -> list[tuple[int, int]]:
    """Return the pairs of stretches that follow each other: within a log, or in logs whose dates say so."""
    # Only the unlabelled logs need a common clock.
    spans = {k: span_of_log(table) for k, table in enumerate(tables) if not has_labels(table)}
    order = timeline(list(spans.values()))
    starts_s = order.starts_s if order.is_exact else None
    shifts_s = {k: start_s - spans[k].first_s for k, start_s in zip(spans, starts_s or (), strict=False)}
    times = sorted(
        (
            0 if starts_s else one.log,
            *(tables[one.log]["time_s"].to_numpy()[one.rows][[0, -1]] + shifts_s.get(one.log, 0.0)),
            k,
        )
        for k, one in enumerate(stretches)
        if one.log in spans
    )
    return [
        (before, after)
        for (clock, _, end_s, before), (other_clock, start_s, _, after) in pairwise(times)
        if clock == other_clock and 0.0 <= start_s - end_s <= _MAX_REST_S
    ]


def _check_axis(placing: Placing, low: float, high: float, full_v: float) -> None:
    """Refuse placed logs, from SOC `low` to `high`, that contradict `full_v` or the capacity."""
    if high - low > 1.0 + 2.0 * _SLACK:
        raise InputError(
            f"The logs span {high - low:.2f} times the capacity. Check --capacity and --cells-parallel, and "
            "that all logs are of one kind of cell."
        )
    if placing.plateau_v:
        is_wrong, shown = (
            not 0.0 < full_v - placing.plateau_v < 0.5,
            f"lies on a plateau at {placing.plateau_v:.2f} V",
        )
    else:
        is_wrong = high > 1.0 + _SLACK or low < -_SLACK - min(2.0 * placing.axis_std, _SLACK)
        shown = f"reaches {placing.top_v:.2f} V at rest, and would run from SOC {low:.2f} to {high:.2f}"
    if is_wrong:
        raise InputError(
            f"--full-voltage {full_v:g} does not fit the logs, in which a cell {shown}. Check it, "
            "--cells-series and --capacity."
        )
    if high - low < _MIN_SPAN:
        raise _too_narrow(high - low)
    if high - low < _NARROW_SPAN:
        notices.warning(
            "Do not rely on this model outside SOC %.2f to %.2f, which is all that the logs span.", low, high
        )
    if high > 1.0 + _SLACK / 3.0:
        notices.warning(
            "The cell rests at up to %.3f V, above --full-voltage %g. Check that.", placing.top_v, full_v
        )
    if placing.axis_std > _LOOSE_AXIS_STD:
        notices.warning(
            "The logs reach only %.2f V a cell, so all SOCs may be shifted by %.0f points or so. The model's "
            "band includes that. A log that starts from a full charge would settle it.",
            *(placing.top_v, 100 * placing.axis_std),
        )


def _too_narrow(span: float) -> InputError:
    return InputError(
        f"The logs span too little SOC to learn from: {100 * span:.1f} points. Give logs that together cover "
        "most of the range, or check --capacity."
    )


def _left_out(tables: Sequence[pd.DataFrame], stretches: Sequence[_Stretch], placing: Placing) -> str:
    """Return a line for each reason why logs, or parts of them, were not placed."""
    by_log: list[list[Doubt | None]] = [[] for _ in tables]
    for stretch, doubt in zip(stretches, placing.doubts, strict=True):
        by_log[stretch.log].append(doubt)
    names: dict[Doubt, list[str]] = defaultdict(list)
    for table, doubts in zip(tables, by_log, strict=True):
        for doubt in Doubt:
            if doubt in doubts or (doubt is Doubt.UNSURE and not doubts and not has_labels(table)):
                share = f" ({doubts.count(doubt)} of its {len(doubts)} parts)" if len(doubts) > 1 else ""
                names[doubt].append(log_name(table) + share)
    lines = []
    for doubt, logs in names.items():
        more = f" and {len(logs) - _MAX_NAMED} more" if len(logs) > _MAX_NAMED else ""
        lines.append(f"\n  - {', '.join(logs[:_MAX_NAMED])}{more}: {doubt.value}.")
    return "".join(lines)


def placed_logs(
    tables: Sequence[pd.DataFrame], capacity_ah: float, cells_series: int, cells_parallel: int, full_v: float
) -> Placed:
    """Give labels to those of `tables` that have none, and leave out the ones that cannot be placed.

    Args:
        tables: Logs of one kind of cell. Those with labels keep them, and fix the axis.
        capacity_ah: The capacity of one cell, in Ah.
        cells_series: The cells in series behind the logs' voltage.
        cells_parallel: The cells in parallel behind their current.
        full_v: The voltage of one full cell at rest, in V.

    Raises:
        InputError: No log can be placed, they span too little SOC, or they contradict the other arguments.
    """
    if all(map(has_labels, tables)):
        return Placed(list(tables), 0.0, 0)
    pack_ah = capacity_ah * cells_parallel
    stretches = _stretches(tables, cells_series, cells_parallel)
    for one in stretches:
        part = tables[one.log].iloc[one.rows]
        check_swing(log_name(part), trace_of(part, pack_ah, cells_series))
    swing = max((float(np.ptp(counted_change(one.run, capacity_ah))) for one in stretches), default=0.0)
    if swing < _MIN_CHANGE:
        raise _too_narrow(swing)
    known = np.array([one.run.soc[0] for one in stretches])
    windows = stretches_of([one.run for one in stretches], capacity_ah)
    placing = place(windows, known, _neighbours(tables, stretches), full_v)

    labels = {k: np.full(len(table), np.nan) for k, table in enumerate(tables) if not has_labels(table)}
    weight = np.bincount(windows.windows.stretch, windows.windows.weight)
    is_used = np.array([doubt is None for doubt in placing.doubts])
    for k in np.flatnonzero(is_used & np.isnan(known)):
        one = stretches[k]
        time_s = tables[one.log]["time_s"].to_numpy(float)[one.rows]
        current_a = tables[one.log]["current_a"].to_numpy(float)[one.rows]
        charge_ah = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0])) / 3600.0
        labels[one.log][one.rows] = placing.first_soc[k] - charge_ah / pack_ah
    left_out = _left_out(tables, stretches, placing)
    if not is_used.any():
        cure = "Add a log that starts or ends at full charge." if placing.plateau_v else "Give longer logs."
        raise InputError(f"No log could be placed on the SOC axis. {cure}{left_out}")
    soc = (placing.first_soc[windows.windows.stretch] + windows.windows.change)[
        is_used[windows.windows.stretch]
    ]
    _check_axis(placing, float(soc.min()), float(soc.max()), full_v)
    if left_out:
        notices.warning("Could not place these logs on the SOC axis, and left them out:%s", left_out)
    placed = {
        k: tables[k].assign(soc=soc.clip(0.0, 1.0)) for k, soc in labels.items() if not np.isnan(soc).all()
    }
    if placing.links:
        notices.info("Carried the SOC across %d rest(s) between logs that follow each other.", placing.links)
    usual_std = float(np.average(placing.std[is_used], weights=weight[is_used] + 1e-9))
    return Placed(
        [placed.get(k, table) for k, table in enumerate(tables) if k in placed or k not in labels],
        float(np.hypot(placing.axis_std, _SHARED_DOUBT * usual_std)),
        len(placed),
    )
