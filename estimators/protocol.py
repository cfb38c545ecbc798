"""The one rule that calls a score `fitted`, `held-out`, `external` or `unknown`.

A log is `fitted` if, at some shift in time, it agrees with one training log in either of two ways:

- It is the same recording: the load agrees, and the voltage within a few mV.
- It is the same drive: the load changes at the same moments, at about the same voltage.

Both also need about the same temperature. So the same cycle from a clearly different SOC, or at
another temperature, is `held-out`: what an estimator learns is how voltage follows SOC and
temperature, and it has not seen that part. A match that is short, or that covers little of the
log, may be chance, and gives `unknown`.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import ValidationError

from ..core.documents import Floats
from .model import Header, Model, header_of
from .sketch import block_means, elapsed_s, fingerprint

Protocol = Literal["fitted", "held-out", "external", "unknown"]

#: What each protocol means, for tables and reports.
MEANINGS: dict[Protocol, str] = {
    "fitted": "the estimator was trained on this drive, so the error is too good to expect in use.",
    "held-out": "the estimator never saw this drive.",
    "external": "socfmu did not build this FMU, and does not know what it was trained on.",
    "unknown": "the model's record of its training logs cannot tell whether it saw this drive.",
}

#: Signals are compared in windows of this many blocks, so that noise averages out.
_WINDOW = 12
_MIN_BLOCKS = 3
#: Only this many blocks of a log are compared, which bounds the work: 11 days of 10 s.
_MAX_BLOCKS = 100_000
_TEMPERATURE_TOLERANCE_C = 4.0

#: The same recording: the share of the shorter log that must overlap.
_RECORDING_SHARE = 0.8
#: The difference that most windows stay within. Rounding to 10 mV leaves less than this.
_RECORDING_VOLTAGE_V = 0.0044
_MAX_NOISE_V = 0.015
_RECORDING_LOAD_SHARE = 0.1
#: A voltage with a smaller standard deviation could be any rest.
_MIN_VOLTAGE_SPREAD_V = 0.005
#: Fewer blocks than this can agree by chance, as the recording and as the drive.
_MIN_RECORDING_BLOCKS, _MIN_DRIVE_BLOCKS = 16, 30
#: The share of a log that the model must have seen as the same drive.
_SEEN_SHARE = 0.2

#: The same drive: the share of the shorter log that must agree.
_DRIVE_SHARE = 0.5
#: About four points of SOC on a nickel cell.
_DRIVE_VOLTAGE_V = 0.05
#: A change of load counts from this share of the log's largest.
_MIN_LOAD_CHANGE = 0.025
_MIN_CHANGES = 10
_MIN_WINDOW_CORRELATION = 0.5
#: Fisher's z of the correlation, in standard errors. The best of a million chance shifts stays below it.
_MIN_SIGNIFICANCE = 8.0

#: For `Protocols`: from this cosine, two loads are about the same.
_SAME_LOAD = 0.99
#: Its looser limits: for the same recording, and as a share of those for the same drive.
_LIKE_LOAD_SHARE = 0.3
_LIKE_DRIVE = 0.8
_MAX_LOADS = 64
_MAX_SCREENED_BLOCKS = 10_000


class _Match(IntEnum):
    NO = 0
    #: The log agrees with a training log, but is too short or too steady for that to be proof.
    POSSIBLE = 1
    YES = 2


def protocol_of(
    model: Model | Mapping[str, Any] | None,
    log: pd.DataFrame | Mapping[str, Floats],
    cells_series: int | None = None,
) -> Protocol:
    """Say whether a model was trained on a log.

    Args:
        model: A model, or the header of one as its FMU carries it. None stands for an FMU that
            socfmu did not build.
        log: A table, or columns by name, with `time_s`, `current_a`, `voltage_v` and, if it was measured,
            `temperature_c`. The scale of the current does not matter, and labels are not read.
        cells_series: The number of cells in series behind the voltage of `log`. By default it
            is the model's own, or is estimated where that does not fit the voltage.

    Returns:
        `fitted` if the model saw this drive, also where the log is a rounded, noisy, resampled or
        partial copy. `held-out` if it did not. `external` if `model` is None. `unknown` if the model
        has no sketch of a training log, as in format 1, or if too little of the log agrees to tell.

    Example:
        >>> from socfmu.estimators import train
        >>> from socfmu.vehicle import simulate
        >>> udds, us06 = simulate("udds").log, simulate("us06").log
        >>> model = train("elm", udds, 20.0, cells_series=96, cells_parallel=2)
        >>> protocol_of(model, udds[300:900].round(1)), protocol_of(model, us06)
        ('fitted', 'held-out')
    """
    if model is None:
        return "external"
    try:
        header = header_of(model)
    except ValidationError:
        return "unknown"
    sources, log = header.provenance.data, pd.DataFrame(log, copy=False)
    if len(log) < 2 or not all(np.isfinite(log[name]).any() for name in ("current_a", "voltage_v")):
        return "unknown"
    if fingerprint(log[np.isfinite(log["voltage_v"])]) in {source.fingerprint for source in sources}:
        return "fitted"
    sketches = [source.sketch for source in sources if source.sketch]
    if not sketches:
        return "unknown"
    block_s = sketches[0].block_s
    blocks = int(elapsed_s(log)[-1] // block_s) - 1
    if blocks < _MIN_BLOCKS:
        return "unknown"
    tested = _tested(log, block_s, cells_series or _cells_series(header, log))
    recorded_blocks, driven_blocks, is_possible = 0, 0.0, False
    for sketch in sketches:
        seen = sketch.signals()
        match = _same_recording(tested, seen)
        is_possible |= match is _Match.POSSIBLE
        # A long log may hold a standard charge that repeats a trained one, and still be new.
        recorded_blocks += sketch.blocks if match is _Match.YES else 0
        if recorded_blocks >= _DRIVE_SHARE * blocks:
            return "fitted"
        agreeing = _same_drive(tested, seen)
        is_possible |= agreeing > 0
        if agreeing >= _MIN_DRIVE_BLOCKS:
            driven_blocks += agreeing
        if driven_blocks >= _SEEN_SHARE * blocks:
            return "fitted"
    has_all = blocks <= _MAX_BLOCKS and all(source.sketch or source.rows < _WINDOW for source in sources)
    return "held-out" if has_all and not is_possible else "unknown"


def copies_of(
    log: pd.DataFrame, sketched: Sequence[Floats | None], block_s: float, cells_series: int
) -> set[int]:
    """Return the places in `sketched` of the logs that are the same recording or drive as `log`.

    Args:
        log: A table with time, current and voltage.
        sketched: The `signals` of each other log's sketch, or None for a log to pass over.
        block_s: The length of the sketches' blocks, in s.
        cells_series: The number of cells in series behind the voltage of `log`.
    """
    if elapsed_s(log)[-1] // block_s <= _MIN_BLOCKS:
        return set()
    tested = _tested(log, block_s, cells_series, max_phases=4)
    low, high = tested[1:].min(axis=(1, 2)), tested[1:].max(axis=(1, 2))
    tolerances = (_DRIVE_VOLTAGE_V, _TEMPERATURE_TOLERANCE_C)

    def is_copy(seen: Floats) -> bool:
        for least, most, values, tolerance in zip(low, high, seen[1:], tolerances, strict=False):
            if values.min() > most + tolerance or values.max() < least - tolerance:
                return False
        return _same_recording(tested, seen) is _Match.YES or _same_drive(tested, seen) > 0

    return {k for k, seen in enumerate(sketched) if seen is not None and is_copy(seen)}


class Protocols:
    """`protocol_of` for one `model` and many logs, which is quick where they repeat a drive, as in a sweep.

    The second log with about the same load picks the training logs that have something of that load,
    by far looser limits than the rule's. From then on the rule looks only at those.
    """

    def __init__(self, model: Model | None) -> None:
        self._model = model
        #: Each load that was met, and then the model with only the training logs that could be that drive.
        self._loads: deque[list[Any]] = deque(maxlen=_MAX_LOADS)
        sources = model.provenance.data if model else ()
        self._block_s = next((source.sketch.block_s for source in sources if source.sketch), None)
        self._has_all = all(source.sketch for source in sources)

    def of(self, log: Mapping[str, Floats], cells_series: int | None = None) -> Protocol:
        """Return `protocol_of` for this model, the columns in `log` and this `cells_series`."""
        if self._model is None or (load := self._load(log)) is None:
            return protocol_of(self._model, log, cells_series)
        alike = (one for one in self._loads if one[0].shape == load.shape)
        known = next((one for one in alike if (one[0] * load).sum(axis=1).min() >= _SAME_LOAD), None)
        if known is None:
            self._loads.append([load, None])
            return protocol_of(self._model, log, cells_series)
        model = known[1] = known[1] or self._narrowed(self._model, pd.DataFrame(log, copy=False))
        return protocol_of(model, log, cells_series) if model.provenance.data else "held-out"

    def _load(self, log: Mapping[str, Floats]) -> Floats | None:
        """Return the load of each block and its changes, as unit vectors; None if they tell too little."""
        time_s, current_a, voltage_v = (
            np.asarray(log[k], float) for k in ("time_s", "current_a", "voltage_v")
        )
        if not (self._block_s and self._has_all and len(time_s) > 1 and np.isfinite(voltage_v[0])):
            return None
        edges_s = np.arange(time_s[0], time_s[-1], self._block_s)
        if not 3 * _WINDOW <= len(edges_s) <= _MAX_SCREENED_BLOCKS or np.diff(time_s).max() > self._block_s:
            return None
        means = np.diff(np.interp(edges_s, time_s[1:], np.cumsum(current_a[1:] * np.diff(time_s))))
        if not np.abs(np.diff(means)).max() > 0.0:
            return None
        both = np.array([means[1:], _with_load_changes(means[None] / np.abs(means).max())[0]])
        return both / np.linalg.norm(both, axis=1, keepdims=True).clip(1e-12)

    def _narrowed(self, model: Model, log: pd.DataFrame) -> Model:
        tested = _tested(log, self._block_s or 0.0, 1)
        data = [
            one for one in model.provenance.data if one.sketch and _has_load(tested, one.sketch.signals())
        ]
        return replace(model, provenance=model.provenance.model_copy(update={"data": tuple(data)}))


def _has_load(tested: Floats, seen: Floats) -> bool:
    """Return whether the loads alone agree, well enough that some voltage might make the log `fitted`."""
    shifts = _Shifts(tested.shape[2], seen.shape[1], _RECORDING_SHARE)
    norms = np.sqrt(np.multiply(*shifts.sums(tested[0] ** 2, seen[0] ** 2)).clip(1e-12))
    a, b = shifts.best(np.abs(shifts.products(tested[0], seen[0])) / norms, tested, seen)
    if _is_same_load(a[0], b[0], _LIKE_LOAD_SHARE):
        return True
    level = [np.stack([signals[0], np.zeros_like(signals[0])]) for signals in (tested, seen)]
    return _same_drive(level[0], level[1], _LIKE_DRIVE) > 0


def _tested(log: pd.DataFrame, block_s: float, cells_series: int, max_phases: int = 10) -> Floats:
    blocks = int(elapsed_s(log)[-1] // block_s) - 1
    # The blocks of the log may begin anywhere in a block of the sketch, so several phases are tried.
    phases = int(np.clip(_MAX_BLOCKS // blocks, 2, max_phases))
    edges_s = block_s * (np.arange(phases)[:, None] / phases + np.arange(min(blocks, _MAX_BLOCKS) + 1))
    return block_means(log, edges_s, cells_series)


def _cells_series(header: Header, log: pd.DataFrame) -> int:
    low_v, high_v = header.ranges["voltage_v"]
    voltage_v = float(log["voltage_v"].median())
    if 0.8 * low_v <= voltage_v / header.cells_series <= 1.2 * high_v:
        return header.cells_series
    return max(1, round(float(log["voltage_v"].quantile(0.99)) / high_v))


class _Shifts:
    """Every way to lay a tested log beside a seen one so that `share` of the shorter overlaps."""

    def __init__(self, tested_blocks: int, seen_blocks: int, share: float) -> None:
        self.shorter = min(tested_blocks, seen_blocks)
        needed = max(int(np.ceil(share * self.shorter)), 1)
        #: The block of the tested log at which the seen one begins.
        self._shift = np.arange(needed - seen_blocks, tested_blocks - needed + 1)
        self._start = self._shift.clip(0, None)
        self._stop = (self._shift + seen_blocks).clip(None, tested_blocks)
        self.overlap = self._stop - self._start
        self._fft_size = 1 << (tested_blocks + seen_blocks).bit_length()

    def sums(self, tested: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """Return the sum of each over the overlap, at each phase and shift."""
        a, b = np.pad(tested.cumsum(axis=1), ((0, 0), (1, 0))), np.pad(seen.cumsum(), (1, 0))
        return a[:, self._stop] - a[:, self._start], b[self._stop - self._shift] - b[
            self._start - self._shift
        ]

    def products(self, tested: Floats, seen: Floats) -> Floats:
        """Return the sum of their product over the overlap, at each phase and shift."""
        size = self._fft_size
        return np.fft.irfft(np.fft.rfft(tested, size) * np.fft.rfft(seen, size).conj(), size)[:, self._shift]

    def mean_difference(self, tested: Floats, seen: Floats) -> Floats:
        """Return the size of their mean difference over the overlap, at each phase and shift."""
        return np.abs(np.subtract(*self.sums(tested, seen))) / self.overlap

    def comparable(self, tested: Floats, seen: Floats, tolerance_v: float) -> np.ndarray:
        """Return at which phases and shifts the mean voltage and temperature agree."""
        close = self.mean_difference(tested[1], seen[1]) <= tolerance_v
        if len(tested) == len(seen) == 3 and close.any():
            close &= self.mean_difference(tested[2], seen[2]) <= _TEMPERATURE_TOLERANCE_C
        return close

    def best(self, merit: Floats, tested: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """Return the overlapping parts of all signals where `merit` is highest."""
        phase, k = np.unravel_index(np.argmax(merit), merit.shape)
        start, stop, shift = self._start[k], self._stop[k], self._shift[k]
        return tested[:, phase, start:stop], seen[:, start - shift : stop - shift]


def _window_means(values: Floats) -> Floats:
    starts = np.arange(0, max(len(values) - _WINDOW + 1, 1), _WINDOW)
    return np.add.reduceat(values, starts) / np.diff(starts, append=len(values))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _is_same_load(tested: Floats, seen: Floats, share: float) -> bool:
    gain = float(tested @ seen) / max(float(tested @ tested), 1e-12)
    return bool(np.quantile(np.abs(gain * tested - seen), 0.85) <= share * _rms(seen) + 0.01)


def _same_recording(tested: Floats, seen: Floats) -> _Match:
    shifts = _Shifts(tested.shape[2], seen.shape[1], _RECORDING_SHARE)
    comparable = shifts.comparable(tested, seen, _RECORDING_VOLTAGE_V)
    if seen.shape[1] < 2 or not comparable.any():
        return _Match.NO
    squares = np.add(*shifts.sums(tested[1] ** 2, seen[1] ** 2)) - 2 * shifts.products(tested[1], seen[1])
    a, b = shifts.best(np.where(comparable, -squares / shifts.overlap, -np.inf), tested, seen)
    difference_v = a[1] - b[1]
    by_window_v = np.abs(_window_means(difference_v))
    # The standard deviation of white noise, from the median size of its steps.
    noise_v = min(float(np.median(np.abs(np.diff(difference_v)))) / 0.954, _MAX_NOISE_V)
    if np.quantile(by_window_v, 0.85) > _RECORDING_VOLTAGE_V + noise_v / np.sqrt(_WINDOW):
        return _Match.NO
    # Two gentle drives at one SOC agree in voltage too, but not in load.
    if not _is_same_load(a[0], b[0], _RECORDING_LOAD_SHARE):
        return _Match.NO
    log_is_shorter = tested.shape[2] <= seen.shape[1]
    spread_v = float(b[1].std())
    # The overlap must not leave out the one part in which the voltage moves.
    if spread_v < 0.5 * (tested[1, 0] if log_is_shorter else seen[1]).std() - noise_v:
        return _Match.NO
    if spread_v < _MIN_VOLTAGE_SPREAD_V or shifts.shorter < _MIN_RECORDING_BLOCKS:
        return _Match.POSSIBLE if log_is_shorter and _rms(difference_v) <= _RECORDING_VOLTAGE_V else _Match.NO
    return _Match.YES if _rms(by_window_v) <= 0.15 * spread_v else _Match.NO


def _with_load_changes(signals: Floats) -> Floats:
    """Return `signals` with the load replaced by its changes, limited so that no single step dominates."""
    changes = np.diff(signals[0])
    scale = max(2 * float(np.abs(changes).mean()), _MIN_LOAD_CHANGE)
    return np.concatenate([[scale * np.tanh(changes / scale)], signals[1:, ..., 1:]])


def _same_drive(tested: Floats, seen: Floats, strictness: float = 1.0) -> float:
    """Return over how many blocks the two are the same drive: 0 if they are not."""
    if min(tested.shape[2], seen.shape[1]) <= _MIN_CHANGES:
        return 0.0
    tested, seen = _with_load_changes(tested), _with_load_changes(seen)
    shifts = _Shifts(tested.shape[2], seen.shape[1], _DRIVE_SHARE)
    comparable = shifts.comparable(tested, seen, _DRIVE_VOLTAGE_V)
    if not comparable.any():
        return 0.0
    norms = np.sqrt(np.multiply(*shifts.sums(tested[0] ** 2, seen[0] ** 2)).clip(1e-12))
    merit = shifts.products(tested[0], seen[0]) / norms * np.sqrt(shifts.overlap)
    a, b = shifts.best(np.where(comparable, merit, -np.inf), tested, seen)

    product, a_square, b_square = (_window_means(x * y) for x, y in ((a[0], b[0]), (a[0],) * 2, (b[0],) * 2))
    agrees = product > _MIN_WINDOW_CORRELATION * np.sqrt(a_square * b_square)
    agrees &= np.abs(_window_means(a[1] - b[1])) <= _DRIVE_VOLTAGE_V
    # A smooth decay, such as ends every charge, is one change and not many.
    is_change = np.minimum(np.abs(b[0]), np.abs(np.diff(b[0], prepend=0.0))) > 0.7 * _MIN_LOAD_CHANGE
    changes = _WINDOW * _window_means(1.0 * is_change)
    agreeing = float(changes[agrees].sum())
    needed = strictness * _DRIVE_SHARE * shifts.shorter
    blocks = agreeing / max(float(changes.sum()), 1.0) * a.shape[1]
    if agreeing < strictness * _MIN_CHANGES or blocks < needed:
        return 0.0
    correlation = product[agrees].sum() / np.sqrt(a_square[agrees].sum() * b_square[agrees].sum())
    significance = np.arctanh(min(correlation, 0.999)) * np.sqrt(agreeing - 3)
    return float(blocks) if significance >= strictness * _MIN_SIGNIFICANCE else 0.0
