"""SOC labels for a log: its own, checked, or else counted from a known state."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.documents import Floats
from ..core.errors import InputError
from ..core.progress import notices
from .anchors import (
    STORAGE_V,
    Anchor,
    Chemistry,
    Trace,
    chemistry_of,
    find_anchors,
    full_charges,
    short_charges,
    starts_full,
)
from .charge import capacity_by_labels, count_charge, emptied_at, open_circuit
from .signals import REQUIRED
from .timeline import rows_of, span_of
from .units import DAY_S

#: Labels up to this far outside 0 to 1 are clipped.
_SLACK = 0.1
#: Below this temperature a cell may give as little as this share of its capacity.
_COLD_C, _MIN_SHARE_WHEN_COLD = 10.0, 0.2
#: A log in which less than this share of the capacity flows is idle.
_IDLE_SHARE = 0.01
#: One in which less than this share flows is too short to train on by itself.
_SHORT_SHARE = 0.05
#: How far, in SOC, a given start may lie from a full charge, and from a weaker anchor.
_CHARGE_TOLERANCE, _REST_TOLERANCE = 0.05, 0.15


class CapacityError(InputError):
    """The capacity that was given does not fit the charge that flows in a log."""


class NoLabelsError(InputError):
    """A log has no SOC labels, and no anchor to count them from."""


@dataclass(frozen=True)
class Start:
    """The SOC that the user gave for a log's first row."""

    soc: float
    #: Whether it was given for many logs at once. Such a start yields to a log's own anchors.
    is_shared: bool = False


def check_settings(capacity_ah: float | None, *initial_socs: float | None) -> None:
    """Refuse a capacity in Ah that is not a positive number, and an initial SOC outside 0 to 1."""
    if capacity_ah is not None and not 0 < capacity_ah < math.inf:
        raise InputError(f"The capacity must be a positive number of Ah, not {capacity_ah:g}.")
    for soc in initial_socs:
        if soc is not None and not 0 <= soc <= 1:
            raise InputError(f"The initial SOC must be from 0 to 1, not {soc:g}. For 80 %, give 0.8.")


def has_labels(log: pd.DataFrame) -> bool:
    """Whether any row of `log` has a SOC."""
    return "soc" in log and bool(log["soc"].notna().any())


def trace_of(log: pd.DataFrame, capacity_ah: float, cells_series: int = 1) -> Trace:
    """Return `log` with its charge counted, and with the voltage of one of its `cells_series` cells."""
    time, current, voltage = (log[key].to_numpy(np.float64) for key in REQUIRED)
    count = count_charge(time, current, voltage, capacity_ah)
    return Trace(time, current, voltage / cells_series, count, capacity_ah)


def is_idle(trace: Trace) -> bool:
    """Whether next to no charge flows in a log."""
    return bool(np.ptp(trace.depth) < _IDLE_SHARE)


def _start_flag(name: str) -> str:
    return f'--initial-soc "{name}=SOC"'


def _wrong_capacity(name: str, capacity_ah: float, shown: str, shown_ah: float) -> CapacityError:
    return CapacityError(
        f"{name}: the capacity {capacity_ah:g} Ah does not fit the log, {shown}. Give --capacity "
        f"{shown_ah:.3g} if that is the cell's; else check --cells-parallel, and the units of current "
        "and time."
    )


def _check_own_labels(name: str, time: Floats, current: Floats, soc: Floats, capacity_ah: float) -> None:
    shown = capacity_by_labels(time, current, soc)
    if shown is None and np.nanmax(soc) - np.nanmin(soc) < 0.02:
        flowed_ah = np.ptp(np.cumsum(np.where(np.isnan(soc[1:]), 0, current[1:]) * np.diff(time))) / 3600
        if flowed_ah > 0.1 * capacity_ah:
            notices.warning(
                "%s: its SOC hardly moves while %.3g Ah flow. To count new labels, give --column soc=none.",
                *(name, flowed_ah),
            )
    if shown is not None and shown < 0:
        raise InputError(
            f"{name}: the SOC rises while the cell discharges. Check the current's sign (--discharge), "
            "or count new labels with --column soc=none."
        )
    if shown is not None and not shown / 2 <= capacity_ah <= shown * 2:
        raise _wrong_capacity(name, capacity_ah, f"whose current and SOC show {shown:.3g} Ah", shown)


def check_swing(name: str, trace: Trace) -> None:
    """Refuse a capacity that is far from the charge that takes the cell across its range of voltage."""
    charge_ah, capacity_ah = trace.count.charge_ah, trace.capacity_ah
    cuts = np.unique([0, *trace.count.breaks, *full_charges(trace)])
    swing = (np.maximum.reduceat(charge_ah, cuts) - np.minimum.reduceat(charge_ah, cuts)).max()
    if swing > 2 * capacity_ah and (years := np.ptp(trace.time) / (365 * DAY_S)) > 5:
        raise InputError(
            f"{name}: its time spans {years:.0f} years, in which {swing:.3g} Ah flow one way. Check the unit "
            "of its time, and give it with --unit time=UNIT."
        )
    if swing > 2 * capacity_ah:
        raise _wrong_capacity(name, capacity_ah, f"in which {swing:.3g} Ah flow one way", swing)
    if swing > 0 and is_idle(trace) and np.ptp(trace.time) > 1800:
        low, high = np.quantile(open_circuit(trace.current, trace.voltage)[trace.current != 0], [0.01, 0.99])
        if 0 < low < 0.85 * high:
            shown = f"in which {swing:.3g} Ah move the voltage between {low:.3g} and {high:.3g} V"
            raise _wrong_capacity(name, capacity_ah, shown, swing)


def _may_be_storage(anchor: Anchor, trace: Trace) -> bool:
    return anchor.kind == "full charge" and STORAGE_V[0] < trace.voltage[anchor.row] < STORAGE_V[1]


def _with_start(
    name: str, trace: Trace, own: list[Anchor], start: Start, chemistry: Chemistry
) -> list[Anchor]:
    """Return the anchors to count from, given the log's own and the user's start."""
    first_break = trace.count.breaks[0] if trace.count.breaks.size else len(trace.time)
    given = [Anchor(0, start.soc, "given start"), *(anchor for anchor in own if anchor.row >= first_break)]
    if not own or own[0].row >= first_break:
        return given
    anchor = own[0]
    reached = start.soc - trace.depth[anchor.row]
    if abs(reached - anchor.soc) <= (_CHARGE_TOLERANCE if anchor.kind == "full charge" else _REST_TOLERANCE):
        return given
    is_confirmed = start.soc >= 1 - _CHARGE_TOLERANCE and starts_full(trace, chemistry)
    gives_way = start.is_shared and not is_confirmed and not _may_be_storage(anchor, trace)
    notices.warning(
        "%s: counted from a start at %g, the %s at %.0f s has SOC %.2f. %s",
        *(name, start.soc, anchor.kind, trace.time[anchor.row], reached),
        "So that start was not used for this log. To insist on it, give --initial-soc FILE=SOC."
        if gives_way
        else "To count from there, give this log no --initial-soc.",
    )
    return own if gives_way else given


def _report_anchors(name: str, trace: Trace, anchors: list[Anchor]) -> None:
    time, voltage, capacity_ah = trace.time, trace.voltage, trace.capacity_ah
    if charges := [anchor for anchor in anchors if anchor.kind == "full charge"]:
        row = charges[0].row
        notices.info(
            "%s: counted SOC from %d full charge(s), the first ending at %.0f s and %.4g V, with %g Ah.",
            *(name, len(charges), time[row], voltage[row], capacity_ah),
        )
        if _may_be_storage(charges[0], trace):
            notices.warning("%s: if the cell is not full at %.4g V, give --initial-soc.", name, voltage[row])
    for anchor in anchors:
        if anchor.kind == "given start":
            notices.info(
                "%s: counted SOC from %g at the first row, with %g Ah.", name, anchor.soc, capacity_ah
            )
        elif anchor.kind != "full charge":
            notices.warning(
                "%s: took the cell as %s at %s, where it %s at %.4g V, and counted SOC from there with "
                "%g Ah. If it was not, give --initial-soc FILE=SOC.",
                name,
                "full" if anchor.soc else "empty",
                f"{time[anchor.row]:.0f} s" if anchor.row else "the first row",
                "starts a whole discharge"
                if anchor.kind == "whole discharge"
                else "is"
                if trace.current[anchor.row] > 0.1 * capacity_ah
                else "rests",
                *(voltage[anchor.row], capacity_ah),
            )


def _no_anchor(name: str, trace: Trace, chemistry: Chemistry) -> InputError:
    low, high = max(trace.depth.max(), 0.0), 1 + min(trace.depth.min(), 0.0)
    fits = f" Its charge allows a start from {low:.2f} to {high:.2f}." if 0 < high - low < 0.5 else ""
    if (swing := np.ptp(trace.depth)) < _SHORT_SHARE:
        fits = f" Only {swing:.1%} of the capacity flows in it: to train, also log a whole discharge."
    if (short := short_charges(trace, chemistry)).size:
        ends_v = trace.voltage[short].max()
        fits += f" Its charge stops at {ends_v:.4g} V, and other logs reach {chemistry.full_v:.4g} V."
    return NoLabelsError(
        f"{name} has no SOC labels, and no full charge or rest at full or empty to count them from. "
        f"Give its first row's SOC, from 0 to 1, with {_start_flag(name)}.{fits}"
    )


def _check_depth(name: str, log: pd.DataFrame, trace: Trace, soc: Floats) -> None:
    """Refuse a capacity of which a discharge to the end used less than half."""
    known = ~np.isnan(soc)
    soc, capacity_ah = soc[known], trace.capacity_ah
    empty = emptied_at(trace.current[known], trace.voltage[known], -soc) if len(soc) > 1 else None
    if empty is None or not (top := min(soc[: empty + 1].max(), 1.0)) / 2 < soc[empty] < top or top < 0.3:
        return
    share = (top - soc[empty]) / top
    shown = f"where the cell runs flat as one of {capacity_ah * share:.3g} Ah would"
    if share > _MIN_SHARE_WHEN_COLD and "temperature_c" in log and log["temperature_c"].min() < _COLD_C:
        notices.warning("%s: check the capacity against this log, %s. The cold may explain it.", name, shown)
    else:
        raise _wrong_capacity(name, capacity_ah, shown, capacity_ah * share)


def _counted(name: str, trace: Trace, anchors: list[Anchor]) -> Floats:
    time, count = trace.time, trace.count
    rows, values = np.array([a.row for a in anchors]), np.array([a.soc for a in anchors])
    every = np.arange(len(time))
    stretch = np.searchsorted(count.breaks, every, side="right")
    # Each row counts on from the anchor before it or, if a break lies between, back from the next one.
    before = np.maximum(np.searchsorted(rows, every, side="right") - 1, 0)
    nearest = np.where(stretch[rows[before]] == stretch, before, np.minimum(before + 1, len(rows) - 1))
    soc = values[nearest] - (count.charge_ah - count.charge_ah[rows[nearest]]) / trace.capacity_ah
    soc[stretch[rows[nearest]] != stretch] = np.nan
    if (bridged := np.setdiff1d(count.gaps, count.breaks)).size:
        notices.warning(
            "%s: counted %.3g Ah across %d gap(s) of %s in all, the first ending at %.0f s, going by the "
            "current and voltage on either side.",
            name,
            (count.charge_ah[bridged] - count.charge_ah[bridged - 1]).sum() + 0.0,
            *(bridged.size, span_of((time[bridged] - time[bridged - 1]).sum()), time[bridged[0]]),
        )
    if count.breaks.size:
        notices.warning(
            "%s: charge flowed unlogged in %d gap(s), the first ending at %.0f s. No count crosses them.",
            *(name, count.breaks.size, time[count.breaks[0]]),
        )
    return soc


def _out_of_range(fault: str, name: str, soc: Floats, trace: Trace | None) -> InputError:
    """Return the error for labels far outside 0 to 1, with a step that mends them."""
    if trace is None:
        return InputError(f"{fault} Check its unit, or count anew with --column soc=none.")
    low, high = np.nanmin(soc), np.nanmax(soc)
    if high - low > 1 + _SLACK:
        return CapacityError(
            f"{fault} Give --capacity {(high - low) * trace.capacity_ah:.3g}, which is what flows in this "
            "log, or check the current's sign and offset."
        )
    first = soc[~np.isnan(soc)][0]
    lowest, highest = sorted(np.clip([first - low, first + 1 - high], 0, 1))
    return InputError(
        f"{fault} Its charge allows a start from {lowest:.2f} to {highest:.2f}: give that with "
        f"{_start_flag(name)}, or check --capacity and the current's sign."
    )


def label(
    log: pd.DataFrame,
    capacity_ah: float | None,
    start: Start | None,
    trace: Trace | None = None,
    chemistry: Chemistry | None = None,
) -> tuple[pd.DataFrame, list[Anchor]]:
    """Do the work of `label_soc`, and return the anchors too: none if the log has labels of its own.

    `trace` and `chemistry` are worked out from this log alone unless they are given.
    """
    name, time = log.attrs.get("name", "the log"), log["time_s"].to_numpy(np.float64)
    anchors: list[Anchor] = []
    if has_labels(log):
        soc = log["soc"].to_numpy(np.float64)
        if start is not None:
            notices.info("%s: kept its own SOC labels. To count new ones, give --column soc=none.", name)
        if capacity_ah is not None:
            _check_own_labels(name, time, log["current_a"].to_numpy(np.float64), soc, capacity_ah)
    elif capacity_ah is None:
        raise InputError(f"{name} has no SOC labels. To count them, give the capacity in Ah with --capacity.")
    else:
        trace = trace or trace_of(log, capacity_ah)
        check_swing(name, trace)
        chemistry = chemistry or chemistry_of([trace])
        anchors = find_anchors(trace, chemistry)
        anchors = _with_start(name, trace, anchors, start, chemistry) if start else anchors
        if not anchors:
            raise _no_anchor(name, trace, chemistry)
        _report_anchors(name, trace, anchors)
        soc = _counted(name, trace, anchors)
        _check_depth(name, log, trace, soc)
    if (unlabelled := np.isnan(soc)).any():
        notices.warning("%s: no SOC label in %s of %d.", name, rows_of(int(unlabelled.sum())), len(soc))
    outside = np.nan_to_num(np.maximum(-soc, soc - 1))
    worst = int(outside.argmax())
    if outside[worst] > _SLACK + 1e-12:
        fault = f"SOC reaches {soc[worst]:.3g} at {time[worst]:.0f} s, more than {_SLACK} outside 0 to 1."
        raise _out_of_range(f"{name}: {fault}", name, soc, trace)
    if outside[worst] > 1e-9:
        notices.info(
            "%s: clipped the SOC of %s to 0 to 1; the farthest was %.6g.",
            *(name, rows_of(int((outside > 0).sum())), soc[worst]),
        )
    return log.assign(soc=np.clip(soc, 0, 1)), anchors


def label_soc(log: pd.DataFrame, capacity_ah: float | None, initial_soc: float | None = None) -> pd.DataFrame:
    """Give a log SOC labels. It keeps its own; otherwise they are Coulomb-counted from a known state.

    Args:
        log: A log as `read_log` gives it.
        capacity_ah: The capacity in Ah. It may be None if the log has labels.
        initial_soc: The SOC of the first row, 0 to 1. Without it the count starts from the log's own
            anchors: the end of a full charge, or a rest at full or at empty.

    Returns:
        A copy with `soc` from 0 to 1, which is NaN in rows where it cannot be known.

    Raises:
        InputError: The log has no labels and no anchor, the capacity is more than twice or under half what
            the log shows, or the labels lie more than 0.1 outside 0 to 1.

    Example:
        >>> log = pd.DataFrame({"time_s": [0, 900, 1800], "current_a": 1.0, "voltage_v": [3.9, 3.8, 3.7]})
        >>> label_soc(log, capacity_ah=2.0, initial_soc=0.75)["soc"].tolist()
        [0.75, 0.625, 0.5]
    """
    check_settings(capacity_ah, initial_soc)
    if any(key not in log for key in REQUIRED) or len(log) < 2 or not (np.diff(log["time_s"]) > 0).all():
        name = log.attrs.get("name", "the log")
        raise InputError(f"{name} is not a clean log. Pass it through read_log first.")
    return label(log, capacity_ah, None if initial_soc is None else Start(initial_soc))[0]
