"""The rows of a log at which the SOC is known without counting: full charges, and full or empty rests."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..core.documents import Floats
from .charge import REST_RATE, Count, emptied_at, open_circuit, spans
from .timeline import Indices

Kind = Literal["given start", "full charge", "full rest", "whole discharge", "empty rest"]

#: A charge ends full at this current or less, as a multiple of the capacity per hour.
_TAPERED_RATE = 0.125
#: A cell that is charged to 4.2 V rests between these when full.
_FULL_REST_V = (4.15, 4.22)
#: An LFP cell rests between these only in its last 2 % of SOC. Its plateau ends near 3.35 V.
_FULL_LFP_REST_V = (3.38, 3.70)
#: A charge that ends between these is above the top of LFP, and short of that of most other cells.
STORAGE_V = (3.7, 4.05)
#: A charge that ends below this share of the voltage that others reach leaves the cell short of full.
_FULL_SHARE = 0.985
#: A cell that rests below this, on the steep end of its curve, is within a few points of empty.
_EMPTY_REST_V = 3.05
#: After this long with no current, the voltage is near enough to the open-circuit one.
_MIN_REST_S = 600.0
#: In volts per unit of SOC. On the LFP plateau it is about 0.2; other cells have 1.5 or more there.
_MAX_PLATEAU_SLOPE = 0.6


@dataclass(frozen=True)
class Anchor:
    """A row whose SOC is known."""

    row: int
    soc: float
    kind: Kind


@dataclass(frozen=True)
class Trace:
    """A log as one cell saw it, with its charge counted."""

    time: Floats
    current: Floats
    #: Of one cell, if the number in series is known.
    voltage: Floats
    count: Count
    capacity_ah: float

    @property
    def depth(self) -> Floats:
        """The charge taken out since the first row, as a share of the capacity."""
        return self.count.charge_ah / self.capacity_ah

    @property
    def top_v(self) -> float:
        """The highest voltage that is not the overshoot of a charging pulse."""
        held = self.voltage[self.current >= -_TAPERED_RATE * self.capacity_ah]
        return float((held if held.size else self.voltage).max())


@dataclass(frozen=True)
class Chemistry:
    """What all the logs of one cell show of its voltage curve."""

    top_v: float
    is_lfp: bool
    #: The highest voltage at which a charge ends full, or the cell rests.
    full_v: float = 0.0


def _has_lfp_plateau(trace: Trace) -> bool:
    """Whether the voltage stays flat near 3.3 V while a twelfth of the capacity or more flows."""
    depth, voltage = trace.depth, open_circuit(trace.current, trace.voltage)
    if not 0.1 <= np.ptp(depth) < 4:
        return False
    bins = ((depth - depth.min()) / 0.02).astype(int)
    rows = np.bincount(bins)
    seen = np.flatnonzero(rows)
    level = np.bincount(bins, voltage)[seen] / rows[seen]
    width = max(min(15, len(seen) // 2), 4)
    slope = np.abs(level[width:] - level[:-width]) / (0.02 * (seen[width:] - seen[:-width]))
    return bool(((slope < _MAX_PLATEAU_SLOPE) & (np.abs(level[width:] - 3.25) < 0.18)).any())


def _full_v(trace: Trace) -> float:
    """Return the highest voltage at the end of a full charge, or at the first row if that is no charge."""
    rows = [*full_charges(trace), *([0] if trace.current[0] >= 0 else [])]
    return float(trace.voltage[rows].max(initial=0))


def chemistry_of(traces: Iterable[Trace]) -> Chemistry:
    """Return what the logs of one cell show together, since a short one may show too little alone."""
    traces = list(traces)
    top_v = max((trace.top_v for trace in traces), default=0.0)
    full_v = max(map(_full_v, traces), default=0.0)
    return Chemistry(top_v, top_v < 3.85 and any(map(_has_lfp_plateau, traces)), full_v)


def full_charges(trace: Trace) -> Indices:
    """Return the rows where a charge ends full: at the log's top voltage, with the current died down."""
    time, current, voltage, depth = trace.time, trace.current, trace.voltage, trace.depth
    first, last = spans(current < -0.002 * trace.capacity_ah)
    is_long = time[last] - time[first] >= 120  # Longer than any braking.
    first, last = first[is_long], last[is_long]
    if not first.size:
        return last
    # Pulses overshoot the voltage that a charger holds, so the top is that of rests and long charges.
    top = max(voltage[last].max(), voltage[current >= 0].max(initial=-np.inf))
    full = []
    for start, end in zip(first, last, strict=True):
        if voltage[end] < 0.99 * top or -current[end] > _TAPERED_RATE * trace.capacity_ah:
            continue
        held = slice(start + int((voltage[start : end + 1] >= 0.997 * voltage[end]).argmax()), end + 1)
        tapered = time[end] - time[held.start] >= 60 and current[end] > 0.7 * current[held].min()
        filled_slowly = depth[start] - depth[end] > 0.8
        if (tapered and np.ptp(voltage[held]) < 0.01 * top) or filled_slowly:
            full.append(end)
    return np.array(full, dtype=np.intp)


def _is_full(voltage: Floats, chemistry: Chemistry) -> NDArray[np.bool_]:
    low, high = _FULL_LFP_REST_V if chemistry.is_lfp else _FULL_REST_V
    return (low <= voltage) & (voltage <= high) & (chemistry.top_v < 4.3)


def starts_full(trace: Trace, chemistry: Chemistry) -> bool:
    """Whether the voltage of the first row is that of a full cell."""
    current, rate = trace.current, trace.current[0] / trace.capacity_ah
    if rate < -(REST_RATE if chemistry.is_lfp else 0.1):
        return False
    # A load only lowers the voltage. A drive's many steps show by how much, if the load is a light one.
    is_drive = np.count_nonzero(np.abs(np.diff(current)) > 0.1 * np.abs(current).max()) >= 20
    voltage = trace.voltage[:1]
    if is_drive and 0.1 < rate < 1 and not chemistry.is_lfp and voltage[0] < _FULL_REST_V[1]:
        voltage = np.minimum(open_circuit(current, trace.voltage)[:1], _FULL_REST_V[1])
    return bool(_is_full(voltage, chemistry)[0])


def _weaker_anchors(trace: Trace, chemistry: Chemistry, start: int, end: int) -> Iterator[Anchor]:
    """Yield, best first, the anchors of the rows from `start` up to `end`, which hold no full charge."""
    time, current, voltage, depth = (
        values[start:end] for values in (trace.time, trace.current, trace.voltage, trace.depth)
    )
    first, last = spans(np.abs(current) < REST_RATE * trace.capacity_ah)
    rests = last[(time[last] - time[first] >= _MIN_REST_S) | ((first == 0) & (start == 0))]
    full = rests[_is_full(voltage[rests], chemistry) & (depth[rests] < depth.min() + 0.03)]
    if full.size:
        yield Anchor(start + int(full[depth[full].argmin()]), 1.0, "full rest")
    if (flat := emptied_at(current, voltage, depth)) is not None:
        fullest = int(depth[: flat + 1].argmin())
        if depth[flat] - depth[fullest] >= 0.95:
            yield Anchor(start + fullest, 1.0, "whole discharge")
    unloaded = open_circuit(current, voltage)
    for row in rests[np.argsort(voltage[rests])][:1]:
        above = unloaded[np.abs(depth[row] - depth - 0.07) < 0.03]
        is_on_knee = above.size and np.median(above) > max(voltage[row] + 0.3, 3.0)
        if 1.5 < voltage[row] < _EMPTY_REST_V and is_on_knee and depth[row] > depth.max() - 0.03:
            yield Anchor(start + int(row), 0.0, "empty rest")


def short_charges(trace: Trace, chemistry: Chemistry) -> Indices:
    """Return the rows where a charge tapers off as a full one does, though other logs show a fuller cell."""
    ends = full_charges(trace)
    # An LFP cell is full anywhere above its plateau.
    least_v = 0.0 if chemistry.is_lfp else _FULL_SHARE * chemistry.full_v
    if chemistry.top_v > STORAGE_V[1]:
        least_v = max(least_v, STORAGE_V[1])
    return ends[trace.voltage[ends] <= least_v]


def _start_is_surer(trace: Trace, chemistry: Chemistry, charge: Anchor) -> bool:
    """Whether a full cell's voltage in the first row pins its SOC better than a count back from `charge`."""
    miss = abs(trace.depth[charge.row])
    if chemistry.is_lfp:
        return bool(miss < 0.1)
    # That voltage leaves three points open. A count over a whole cycle may be off by more.
    return bool(0.03 < miss < 0.1 and np.abs(np.diff(trace.depth[: charge.row + 1])).sum() > 1)


def find_anchors(trace: Trace, chemistry: Chemistry) -> list[Anchor]:
    """Return a log's own anchors, in the order of their rows.

    Each stretch between breaks of the count takes its full charges or, lacking those, one weaker anchor.
    """
    full = np.setdiff1d(full_charges(trace), short_charges(trace, chemistry))
    anchors = []
    edges = [0, *trace.count.breaks.tolist(), len(trace.time)]
    for start, end in pairwise(edges):
        charges = [Anchor(int(row), 1.0, "full charge") for row in full[(start <= full) & (full < end)]]
        agrees = not charges or _start_is_surer(trace, chemistry, charges[0])
        if start == 0 and agrees and starts_full(trace, chemistry):
            anchors += [Anchor(0, 1.0, "full rest"), *charges]
        elif charges:
            anchors += charges
        elif end - start > 1 and (weaker := next(_weaker_anchors(trace, chemistry, start, end), None)):
            anchors.append(weaker)
    return anchors
