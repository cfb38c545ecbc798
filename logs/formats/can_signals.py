"""The signals in raw CAN frames, as a DBC file describes them."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import muted, notices, task
from ...core.text import read_text
from ..detect.cells import cell_columns
from ..detect.clocks import epoch_unit
from ..detect.columns import Search
from ..tables import Table
from ..units import DAY_S, UNITS, Unit
from .can_frames import Frames, Payloads, Source
from .channels import Channel, channel_table
from .stored import Stored, quiet

_MAX_DBC_BYTES = 100_000_000
#: At most this many of the signals that may be each of ours are decoded in the first pass.
_MAX_LIKELY = 16
#: A message is sent about this often, unless the DBC file says otherwise.
_USUAL_PERIOD_S = 0.1
#: Names that a DBC file gives to a value that is no reading.
_NO_READING = re.compile(r"(?i)\bsna\b|_sna$|n/a|not.?avail|unavail|invalid|error|fault|init|fehler|unknown")
#: The bits of an ID, and those that name a J1939 message whoever sends it.
_ID_BITS, _PGN_BITS = 0x1FFFFFFF, 0x03FFFF00


def _raw(signal: Any, data: NDArray[np.uint8], lengths: NDArray[np.intp]) -> tuple[Floats, NDArray[np.bool_]]:
    """Return a signal's values before their scaling, and which frames are long enough to hold it."""
    is_big = signal.byte_order == "big_endian"
    # Its bits are counted from the first byte on: from the highest bit of each if it is big-endian.
    start = signal.start // 8 * 8 + 7 - signal.start % 8 if is_big else signal.start
    end = start + signal.length
    bits = np.zeros(len(data), np.uint64)
    for byte in range(start // 8, min(-(-end // 8), data.shape[1])):
        shift = end - 8 * byte - 8 if is_big else 8 * byte - start
        part = data[:, byte].astype(np.uint64)
        bits |= part << np.uint64(shift) if shift >= 0 else part >> np.uint64(-shift)
    bits <<= np.uint64(spare := 64 - signal.length)
    values: np.ndarray
    if signal.is_float:
        values = (bits >> np.uint64(spare)).astype(f"u{signal.length // 8}").view(f"f{signal.length // 8}")
    else:
        values = bits.view(np.int64) >> spare if signal.is_signed else bits >> np.uint64(spare)
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64), 8 * lengths >= end


def decoded(message: Any, signal: Any, payloads: Payloads) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the values of a cantools `signal` in a block of one `message`, and which frames hold them."""
    raw, is_there = _raw(signal, *payloads)
    inner = signal
    while inner.multiplexer_signal and inner.multiplexer_ids:
        selector = message.get_signal_by_name(inner.multiplexer_signal)
        is_there &= np.isin(_raw(selector, *payloads)[0], inner.multiplexer_ids)
        inner = selector
    invalid = [value for value, name in (signal.choices or {}).items() if _NO_READING.search(str(name))]
    is_there &= ~np.isin(raw, invalid) & np.isfinite(raw)
    return raw[is_there] * signal.scale + signal.offset, is_there


def _whole(message: Any, payloads: Payloads) -> Payloads:
    """Mark the frames that are shorter than they should be and than the others, as they may lack any byte."""
    data, lengths = payloads
    due = 0 if message.is_multiplexed() else min(message.length, lengths.max())
    return data, np.where(lengths < due, -1, lengths)


def _messages(file: Stored, path: Path) -> list[Any]:
    cantools = file.library("cantools", "can")
    text, kind = read_text(path, "DBC file", _MAX_DBC_BYTES), path.suffix.lower().lstrip(".")
    try:
        with quiet("cantools"):
            kind = kind if kind in ("arxml", "kcd", "sym") else "dbc"
            return list(cantools.database.load_string(text, kind, strict=False).messages)
    except cantools.database.UnsupportedDatabaseFormatError as error:
        raise InputError(f"{path} is no DBC file, or is damaged: {str(error)[:200]}.") from None


@dataclass(frozen=True)
class _Sender:
    """One stream of a message. Two buses, or two nodes of J1939, may each send it."""

    bus: str
    id: int
    message: Any


class _Decoder:
    """Decodes chosen signals in one pass over a file, and keeps nothing else of it."""

    def __init__(self, file: Stored, search: Search, source: Source, messages: Sequence[Any]) -> None:
        self.file, self.search, self.source = file, search, source
        self.by_id = {message.frame_id: message for message in messages}
        self.by_pgn = {m.frame_id & _PGN_BITS: m for m in messages if m.protocol == "j1939"}
        self.senders: dict[_Sender, None] = {}
        self.other_ids: set[int] = set()
        self.readings: dict[tuple[_Sender, Any], list[tuple[Floats, Floats]]] = {}
        self.unit: Unit | None = None
        self.origin = 0.0

    def _streams(self, frames: Frames) -> Iterator[tuple[_Sender, NDArray[np.intp]]]:
        codes, buses = pd.factorize(frames.buses, use_na_sentinel=False)
        keys = np.where((frames.ids < 0) | np.isnan(frames.time), -1, codes << 32 | frames.ids & _ID_BITS)
        for key, rows in pd.Series(keys).groupby(keys, sort=False).indices.items():
            if key >= 0:
                bus, number = divmod(int(key), 2**32)
                if message := self.by_id.get(number) or self.by_pgn.get(number & _PGN_BITS):
                    yield _Sender(str(buses[bus]).strip(), number, message), rows
                else:
                    self.other_ids.add(number)

    def _time_unit(self, frames: Frames, time: Floats) -> Unit:
        """Return the unit in which the messages are sent as often as they should be."""
        if unit := self.search.units.get("time_s") or frames.unit or epoch_unit(time[0]):
            return unit
        streams = [(sender, rows) for sender, rows in self._streams(frames) if len(rows) > 1]
        periods = [np.median(np.abs(np.diff(frames.time[rows]))) for _, rows in streams]
        due = [(sender.message.cycle_time or 0) / 1000 or _USUAL_PERIOD_S for sender, _ in streams]
        pace = np.median(np.divide(periods, due)) if np.any(periods) else 1.0
        if pace < 80 and (time % 1).any():
            return UNITS["time"][0]
        unit = min(UNITS["time"][:4], key=lambda unit: abs(np.log(max(pace, 1e-9) * unit.size)))
        say = notices.info if all(sender.message.cycle_time for sender, _ in streams) else notices.warning
        say(
            "%s: its time has no unit, and was taken as %s, in which a message comes every %.3g s. If not "
            "so, give --unit time=UNIT.",
            *(self.file, unit.symbol, np.median(periods or [0]) * unit.size),
        )
        return unit

    def _timed(self) -> Iterator[tuple[Frames, Floats]]:
        """Yield each block with its times in s from the first frame. A clock that restarts is joined on."""
        last = shift = 0.0
        restarts = part = 0
        for frames in self.source(self.by_id):
            is_known = ~np.isnan(frames.time)
            if not (time := frames.time[is_known]).size:
                continue
            if not self.unit:
                self.unit, self.origin = self._time_unit(frames, time), time[0]
            time = self.unit.to_ours(time - self.origin)
            if frames.part != part:
                last, shift, part = time[0], 0.0, frames.part
            steps = np.diff(time, prepend=last)
            if min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)) > max(0.3 * len(steps), 5):
                raise InputError(
                    f"{self.file}: its times seem to count from frame to frame. Log absolute ones."
                )
            usual = np.median(np.abs(steps))
            is_restart = steps < -max(1, 20 * usual)
            is_midnight = np.abs(steps + DAY_S) < 600
            shifts = shift + np.cumsum(np.where(is_midnight, DAY_S, np.where(is_restart, usual - steps, 0)))
            last, shift, restarts = (
                time[-1],
                shifts[-1],
                restarts + int(np.count_nonzero(is_restart & ~is_midnight)),
            )
            seconds = np.full(len(is_known), np.nan)
            seconds[is_known] = (time + shifts).round(6)
            yield frames, seconds
        if restarts:
            notices.warning(
                "%s: its clock starts again %d time(s). The parts were joined end to end.",
                self.file,
                restarts,
            )

    def decode(self, signals: Collection[Any]) -> None:
        """Read the file, and add the readings of these signals."""
        garbled = whole = 0
        readings = defaultdict(list)
        with task(f"Decoding {Path(self.file.name).name}"):
            for frames, seconds in self._timed():
                garbled += frames.garbled + int(np.count_nonzero((frames.ids < 0) | np.isnan(seconds)))
                for sender, rows in self._streams(frames):
                    self.senders[sender] = None
                    if wanted := [signal for signal in sender.message.signals if signal in signals]:
                        payloads, time = _whole(sender.message, frames.payloads(rows)), seconds[rows]
                        garbled += int(np.count_nonzero(payloads[1] < 0))
                        whole += int(np.count_nonzero(payloads[1] >= 0))
                        for signal in wanted:
                            values, is_there = decoded(sender.message, signal, payloads)
                            readings[sender, signal].append((time[is_there], values))
        self.readings |= readings
        if garbled > whole:
            raise InputError(
                f"{self.file}: {garbled:,} of its lines are no whole CAN frames. A spreadsheet spoils "
                "numbers in hex, so use the logger's own file."
            )
        if garbled:
            notices.warning("%s: skipped %d line(s) that are no whole frames.", self.file, garbled)

    def read(self, sender: _Sender, signal: Any) -> tuple[Floats, Floats]:
        """Return the times and values of a signal."""
        if (sender, signal) not in self.readings:
            with muted():
                self.decode(sender.message.signals)
        time, values = map(np.concatenate, zip(*self.readings[sender, signal], strict=True))
        self.readings[sender, signal] = [(time, values)]
        return time, values

    def has_readings(self, sender: _Sender, signal: Any) -> bool:
        """Whether a signal may have been sent. Some pages of a multiplexed message never are."""
        parts = self.readings.get((sender, signal))
        return parts is None or any(len(time) for time, _ in parts)


def read_frames(file: Stored, search: Search, kind: str, source: Source) -> Table:
    """Return the signals in a file of raw CAN frames. Refuses if the options name no DBC file that fits."""
    if (dbc := search.options.dbc) is None:
        raise InputError(f"{file} holds raw CAN frames. Give the file that describes them with --dbc FILE.")
    messages = _messages(file, dbc)
    counts = Counter(signal.name for message in messages for signal in message.signals)
    names = {
        signal: signal.name if counts[signal.name] == 1 else f"[{message.name}] {signal.name}"
        for message in messages
        for signal in message.signals
    }
    signals = list(names)
    described = Table(
        str(file), "", list(names.values()), lambda _: {}, units=[s.unit or "" for s in signals]
    )
    likely = cell_columns(described, search)
    for sought in search.signals[1:]:
        likely += [
            m.column for m in search.candidates(sought, described.names, described.units)[:_MAX_LIKELY]
        ]
    decoder = _Decoder(file, search, source, messages)
    decoder.decode({signals[column] for column in likely})
    if not (decoder.senders or decoder.other_ids):
        raise InputError(f"{file} is laid out for raw CAN frames, but holds none. Export it again.")
    if not decoder.senders:
        ids = ", ".join(f"0x{number:X}" for number in sorted(decoder.other_ids)[:20])
        raise InputError(f"{dbc} describes none of the raw CAN frames in {file}. Their IDs are: {ids}.")
    streams = Counter(sender.message for sender in decoder.senders)
    channels = []
    for sender in decoder.senders:
        tag = f"[{sender.bus} 0x{sender.id:X}] " if streams[sender.message] > 1 else ""
        channels += [
            Channel(tag + (s.name if tag else names[s]), s.unit or "", partial(decoder.read, sender, s))
            for s in sender.message.signals
            if decoder.has_readings(sender, s)
        ]
    is_dated = decoder.unit and epoch_unit(decoder.origin) == decoder.unit
    start_s = decoder.origin * decoder.unit.size if decoder.unit and is_dated else None
    return channel_table(str(file), f"CAN frames ({kind}) decoded by {dbc.name}", channels, start_s)
