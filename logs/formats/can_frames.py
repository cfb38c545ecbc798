"""Raw CAN frames from a logger's file, a block at a time."""

import base64
import codecs
import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import muted, notices
from ...core.text import unicode_form
from ..detect.clocks import read_clock
from ..detect.columns import Match, Search
from ..numerals import numbers_or_blanks
from ..tables import Table
from ..units import Unit, find_unit, squash
from .stored import Stored, quiet

BLOCK_FRAMES = 50_000
_HEAD_BYTES, _BLOCK_CHARACTERS = 8192, 1_000_000
_SECONDS = find_unit("time", "s")
#: A line of candump: with -L as in "(1.5) can0 2A1#6400", or else as in "(1.5)  can0  2A1  [2]  64 00".
_CANDUMP = re.compile(
    r"\(([-0-9.: ]++)\)[ \t]++([^ \t\n]++)[ \t]++(?:[RT]X [-B] [-E] +)?([0-9A-Fa-f]{1,8}+)"
    r"(?:#(?:#[0-9A-Fa-f])?+| +\[\d+\] *)([0-9A-Fa-f ]*+)(?:$|(?:R\d?|remote request|[T'].*|_.)?[ \t]*$)",
    re.MULTILINE,
)
_UNTIMED = re.compile(r"^ *\w+ +[\dA-F]{3,8} +\[\d+\]  [\dA-F]{2}\b", re.MULTILINE)
_ASC, _TRC = r"(?m)^base +(?:hex|dec)\b", r"(?m)^;\$FILEVERSION|^;.*Message.*\n(?:;.*\n)* *\d+\) +[\d.]+ "
_ID = re.compile("(?:can|frame|msg|message|arb|arbitration)?(?:id|identifier|addr|address)(?:hex|dec)?")
_BYTE = re.compile(r"(?:d|b|db|byte|data|databytes?)\d\d?(?:hex|dec)?")
_PAYLOAD = re.compile("(?:can|hex|raw)?(?:data|payload|bytes)(?:bytes|field)?(?:hex)?")
_LENGTH, _BUS = (
    re.compile("dlc|len|(?:data)?length"),
    re.compile("(?:bus|can)?(?:bus|chn?|channel)|interface"),
)
_PYTHON_CAN = "timestamp,arbitration_id,extended,remote,error,dlc,data"

#: The bytes of some frames, a frame a row, and how many each has: -1 if it is garbled.
Payloads = tuple[NDArray[np.uint8], NDArray[np.intp]]


@dataclass(frozen=True)
class Frames:
    """A block of frames."""

    #: In `unit`.
    time: Floats
    ids: NDArray[np.int64]
    buses: NDArray[Any]
    #: Returns the payloads of these frames. Most frames are of no interest, and are never read.
    payloads: Callable[[NDArray[np.intp]], Payloads]
    #: None if the file does not say.
    unit: Unit | None = _SECONDS
    #: How many lines of the block were no frames.
    garbled: int = 0
    #: A file may hold its buses one after another, each part with the same clock.
    part: int = 0


#: Yields a file's frames, given the IDs that are expected in it.
Source = Callable[[Collection[int]], Iterator[Frames]]


def _from_bytes(payloads: Sequence[bytes | None], rows: NDArray[np.intp]) -> Payloads:
    own = [payloads[row] for row in rows.tolist()]
    lengths = np.array([-1 if payload is None else len(payload) for payload in own], dtype=np.intp)
    width = max(int(lengths.max(initial=0)), 1)
    data = np.array([bytes(payload or b"") for payload in own], dtype=f"S{width}")
    return data.view(np.uint8).reshape(-1, width), lengths


def _hex_bytes(text: str) -> bytes | None:
    try:
        return bytes.fromhex(text)
    except ValueError:
        words = re.split("[-:, ]+", text.lower().replace("0x", "").strip("[]x| "))
        text = " ".join(word.zfill(2) for word in words)
        return bytes.fromhex(text) if re.fullmatch(r"(?:[0-9a-f]{2} ?)+", text) else None


def _from_text(
    texts: NDArray[Any], decode: Callable[[str], bytes | None], rows: NDArray[np.intp]
) -> Payloads:
    own = texts[rows].tolist()
    if decode is _hex_bytes and len(set(map(len, own))) == 1 and (first := decode(own[0])):
        with suppress(ValueError):  # Most often they are all alike, and can be read at once.
            data = np.frombuffer(bytes.fromhex(" ".join(own)), np.uint8).reshape(len(own), len(first))
            return data, np.full(len(own), len(first))
    codes, kinds = pd.factorize(texts[rows])
    data, lengths = _from_bytes([decode(kind) for kind in kinds], np.arange(len(kinds)))
    return data[codes], lengths[codes]


@lru_cache(maxsize=8192)
def _integer(text: str, base: int) -> int:
    try:
        number = int(text.strip().lower().rstrip("xh"), base)
    except ValueError:
        return -1
    return number if 0 <= number < 2**32 else -1


def _integers(texts: Any, base: int) -> NDArray[np.int64]:
    """Return a column of whole numbers, with -1 for each cell that is none."""
    codes, kinds = pd.factorize(texts)
    return np.array([*(_integer(kind, base) for kind in kinds), -1])[codes]


def _text(file: Stored, search: Search) -> io.TextIOWrapper:
    stream = file.path.open("rb")
    encoding = search.options.encoding or unicode_form(stream.peek()) or "utf-8"
    return io.TextIOWrapper(stream, encoding, errors="replace")


class _Times:
    """Reads the times of one block after another. Dates count from the first frame."""

    def __init__(self, file: Stored, search: Search, name: str) -> None:
        self.table, self.day_first = Table(str(file), "", [name], lambda _: {}), search.options.day_first
        self.first: pd.Series | None = None

    def __call__(self, cells: pd.Series, unit: Unit | None) -> tuple[Floats, Unit | None]:
        self.first = cells.iloc[:1] if self.first is None else self.first
        if ":" not in str(self.first.iloc[0]):
            try:
                time = cells.to_numpy(np.float64)
                return np.where(np.isfinite(time), time, np.nan), unit
            except ValueError:
                return numbers_or_blanks(self.table, 0, cells), unit
        with muted():
            clock = read_clock(self.table, Match(0, 0), pd.concat([self.first, cells]), None, self.day_first)
        return clock.seconds[1:] + (clock.start_s or 0), _SECONDS


def _candump(file: Stored, search: Search, expected: Collection[int]) -> Iterator[Frames]:
    times = _Times(file, search, "time")
    with _text(file, search) as stream:
        while text := stream.read(_BLOCK_CHARACTERS) + stream.readline():
            if found := _CANDUMP.findall(text):
                time, buses, ids, data = np.fromiter(chain(*found), object, 4 * len(found)).reshape(-1, 4).T
                seconds = times(pd.Series(time, dtype=object), _SECONDS)[0]
                payloads = partial(_from_text, data, _hex_bytes)
                garbled = text.count("(") - len(found)
                yield Frames(seconds, _integers(ids, 16), buses, payloads, garbled=max(garbled, 0))


def _by_library(file: Stored, search: Search, reader: str, expected: Collection[int]) -> Iterator[Frames]:
    """Yield the frames of a file in a format of Vector's or PEAK's."""
    can = file.library("can", "can")
    with file.path.open("rb") if reader == "BLFReader" else _text(file, search) as stream:
        opened = getattr(can, reader)(stream)
        if getattr(opened, "file_size", 0) > file.path.stat().st_size:
            notices.warning("%s is cut off, so its last frames are missing.", file)
        messages = iter(opened)
        while True:
            fields: list[Any] = []
            with quiet("can"):
                for frame in islice(messages, BLOCK_FRAMES):
                    is_data = not (frame.is_error_frame or frame.is_remote_frame)
                    fields += frame.timestamp, frame.arbitration_id, frame.channel, frame.data, is_data
            if not fields:
                return
            block = np.fromiter(fields, object, len(fields)).reshape(-1, 5)
            time, ids, buses, data, _ = block[block[:, -1].astype(bool)].T
            yield Frames(time.astype(float), ids.astype(np.int64), buses, partial(_from_bytes, data))


@dataclass(frozen=True)
class _Layout:
    """The columns of a table of frames."""

    time: Match
    id: int
    #: One column for each byte, or one for them all.
    data: list[int]
    length: int | None
    bus: int | None


def frame_layout(names: Sequence[str], search: Search) -> _Layout | None:
    """Return which columns hold what, if `names` are those of a table of frames and not of a log."""
    stems = list(map(squash, names))

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column, stem in enumerate(stems) if pattern.fullmatch(stem)]

    if not (ids := named(_ID)) or search.score(names) == len(search.required):
        return None
    each = sorted(named(_BYTE), key=lambda column: int(re.sub(r"\D", "", stems[column])))
    data = each if len(each) > 1 else named(_PAYLOAD)[:1]
    times = search.unchosen("time_s", names, ())
    if not (data and times):
        return None
    return _Layout(
        times[0], ids[0], data, next(reversed(named(_LENGTH)), None), next(iter(named(_BUS)), None)
    )


def _base(texts: pd.Series, is_byte: bool, expected: Collection[int]) -> int | None:
    """Return 16 or 10, whichever a column's numbers are written in; None if they do not show it."""
    counts = texts.value_counts()

    def share(pattern: str) -> float:
        return float(counts[counts.index.str.strip().str.fullmatch(pattern)].sum() / max(counts.sum(), 1))

    if share(r"0[xX]\w+|0\d+|\d*[A-Fa-f][\dA-Fa-f]*[hx]?") > 0.001:
        return 16
    if is_byte:
        return 10 if share(r"\d{3}") > 0.001 else None
    known = [sum(_integer(text, base) in expected for text in counts.index) for base in (16, 10)]
    return 16 if known[0] >= known[1] else 10


def _from_columns(
    columns: pd.DataFrame, base: int, due: NDArray[np.int64], rows: NDArray[np.intp]
) -> Payloads:
    data = np.column_stack([_integers(columns[name].to_numpy()[rows], base) for name in columns])
    lengths = np.minimum.accumulate((data >= 0) & (data < 256), axis=1).sum(axis=1)
    lengths = np.where(due[rows] < 0, lengths, np.where(lengths < np.minimum(due[rows], 8), -1, due[rows]))
    return data.astype(np.uint8), np.minimum(lengths, data.shape[1])


def _csv(
    file: Stored, search: Search, row: int, separator: str, names: list[str], expected: Collection[int]
) -> Iterator[Frames]:
    layout = frame_layout(names, search)
    assert layout
    times, bases = _Times(file, search, names[layout.time.column]), None
    decode = base64.b64decode if ",".join(names) == _PYTHON_CAN else _hex_bytes
    used = {layout.time.column, layout.id, *layout.data, layout.length, layout.bus} - {None}
    with _text(file, search) as stream:
        for _ in range(row):
            stream.readline()
        heading = next(csv.reader([stream.readline()], delimiter=separator))[layout.id]
        while lines := stream.read(_BLOCK_CHARACTERS) + stream.readline():
            # pandas is given a header of the right size, so that a short first row cannot mislead it.
            text = io.StringIO("".join([separator.join("x" * len(names)), "\n", lines]))
            block = pd.read_csv(
                text,
                sep=separator,
                header=0,
                names=range(len(names)),
                usecols=list(used),
                index_col=False,
                dtype=object,
                na_filter=False,
            )
            if (is_no_frame := block[layout.id].isin(("", heading))).any():
                block = block[~is_no_frame]
            if block.empty:
                continue
            if not bases:
                of_ids = _base(block[layout.id], False, expected) or 16
                bases = (
                    of_ids,
                    _base(block[layout.data].iloc[:5000].stack(), True, ()) or of_ids,
                )
            if len(layout.data) == 1:
                payloads = partial(_from_text, block[layout.data[0]].to_numpy(), decode)
            else:
                due = (
                    np.full(len(block), -1) if layout.length is None else _integers(block[layout.length], 10)
                )
                payloads = partial(_from_columns, block[layout.data], bases[1], due)
            time, unit = times(block[layout.time.column], layout.time.unit)
            buses = np.zeros(len(block), int) if layout.bus is None else block[layout.bus].to_numpy()
            yield Frames(time, _integers(block[layout.id], bases[0]), buses, payloads, unit)


def frame_source(file: Stored, search: Search) -> tuple[str, Source] | None:
    """Return the format of a file of raw CAN frames and its reader, or None for any other file."""
    if not file.path.is_file():  # A pipe can be read only once.
        return None
    with file.path.open("rb") as stream:
        start = stream.read(_HEAD_BYTES)
    if start.startswith(b"LOGG") and b"\0" in start:
        return "BLF", partial(_by_library, file, search, "BLFReader")
    head = (
        codecs.decode(start, unicode_form(start) or "utf-8", "replace")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    if "base " in head and re.search(_ASC, head):
        return "ASC", partial(_by_library, file, search, "ASCReader")
    if head.lstrip("\ufeff").startswith(";") and re.search(_TRC, head):
        return "TRC", partial(_by_library, file, search, "TRCReader")
    if _CANDUMP.search(head):
        return "candump", partial(_candump, file, search)
    if "]  " in head and _UNTIMED.search(head):
        raise InputError(f"{file} holds raw CAN frames with no times. Log with `candump -l`, and give --dbc.")
    for row, line in enumerate(head.lower().split("\n", 50)[:50]):
        if ("id" in line or "addr" in line) and re.search(r"data|byte|payload|[db]\W?\d", line):
            for separator in ",;\t|":
                names = [name.strip() for name in next(csv.reader([line], delimiter=separator))]
                if frame_layout(names, search):
                    return "CSV", partial(_csv, file, search, row, separator, names)
    return None
