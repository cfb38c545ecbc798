"""ASAM MDF files, as the data loggers of vehicles write them."""

import gc
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, BinaryIO

import numpy as np

from ...core.documents import Floats
from ...core.progress import notices
from ..detect.clocks import epoch_unit
from ..detect.columns import Search
from ..tables import Table, check_length
from .can_frames import BLOCK_FRAMES, Frames, Payloads
from .can_signals import read_frames
from .channels import Channel, channel_table
from .stored import Stored, quiet

#: Where the identification block says what a logger left undone.
_UNFINALISED_FLAGS = slice(60, 62)


def _open(asammdf: Any, stream: BinaryIO) -> Any:
    """Open an MDF file. What is left of a damaged one fails again when collected, which is kept quiet."""
    earlier, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return asammdf.MDF(stream)
        except Exception as error:
            cause = str(error)
        gc.collect()
        raise ValueError(cause)
    finally:
        sys.unraisablehook = earlier


def _finalisable(file: Stored, stack: ExitStack) -> BinaryIO:
    """Return the file's bytes. Those of an unfinalised one are a copy, since the library mends them."""
    stream = stack.enter_context(file.path.open("rb"))
    start = stream.read(64)
    stream.seek(0)
    if not (start.startswith(b"UnFinMF") or any(start[_UNFINALISED_FLAGS])):
        return stream
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115 - The stack closes it.
    shutil.copyfileobj(stream, copy)
    copy.seek(0)
    notices.warning("%s: its logger did not finalise it, so its last samples may be missing.", file)
    return getattr(copy, "file", copy)  # Windows wraps it.


def _samples(mdf: Any, places: Sequence[tuple[int, int]]) -> tuple[Floats, np.ndarray]:
    """Return the times and values of a channel that lies at these places: each a group and an index."""
    with quiet("asammdf"):
        parts = [mdf.get(group=group, index=index) for group, index in places]
    samples = np.concatenate([part.samples for part in parts])
    if samples.dtype.kind not in "fiu":
        samples = np.char.decode(samples.astype("S"), "latin-1")
    return np.concatenate([part.timestamps for part in parts]), samples


def _channels(file: Stored, mdf: Any) -> list[Channel]:
    """Return a file's channels. One that goes on in another group, once it has ended in the first, is one."""
    alike = defaultdict(list)
    for g, group in enumerate(mdf.groups):
        check_length(file, group.channel_group.cycles_nr)
        for c, channel in enumerate(group.channels):
            if c != mdf.masters_db.get(g) and group.channel_group.cycles_nr:
                alike[channel.name, mdf.get_channel_unit(group=g, index=c)].append((g, c))
    span = cache(lambda group: tuple(mdf.get_master(group)[[0, -1]]))
    channels = []
    for (name, unit), places in alike.items():
        runs: list[list[tuple[int, int]]] = []
        for place in sorted(places, key=lambda place: span(place[0])) if len(places) > 1 else places:
            if earlier := next((run for run in runs if span(run[-1][0])[1] <= span(place[0])[0]), None):
                earlier.append(place)
            else:
                runs.append([place])
        for run in runs:
            tag = f"[group {run[0][0]}] " if len(runs) > 1 else ""
            channels.append(Channel(tag + name, unit, partial(_samples, mdf, run)))
    return channels


def _frames(mdf: Any, expected: Collection[int]) -> Iterator[Frames]:
    """Yield the raw CAN frames of a file, as the standard for bus logging keeps them."""
    groups = [g for g, _ in mdf.channels_db["CAN_DataFrame.ID"] if mdf.groups[g].channel_group.cycles_nr]
    for group in groups:
        for start in range(0, mdf.groups[group].channel_group.cycles_nr, BLOCK_FRAMES):
            with quiet("asammdf"):
                ids, buses, lengths, data = (
                    mdf.get(f"CAN_DataFrame.{name}", group, record_offset=start, record_count=BLOCK_FRAMES)
                    for name in ("ID", "BusChannel", "DataLength", "DataBytes")
                )
            payloads = partial(_payloads, data.samples, lengths.samples.astype(np.intp))
            yield Frames(ids.timestamps, ids.samples.astype(np.int64), buses.samples, payloads, part=group)


def _payloads(data: np.ndarray, lengths: np.ndarray, rows: np.ndarray) -> Payloads:
    return data[rows].reshape(len(rows), -1), lengths[rows]


@contextmanager
def open_mdf(file: Stored, search: Search) -> Iterator[Table]:
    """Yield the channels of an MDF file as a table or, if it has only raw CAN frames, their signals."""
    asammdf = file.library("asammdf", "mdf")
    with ExitStack() as stack:
        stream = _finalisable(file, stack)
        with quiet("asammdf"):
            mdf = stack.enter_context(_open(asammdf, stream))
            channels = _channels(file, mdf)
        start_s = mdf.header.start_time.timestamp()
        table = channel_table(str(file), "an MDF file", channels, start_s if epoch_unit(start_s) else None)
        has_frames = any(name.startswith("CAN_DataFrame") for name in mdf.channels_db)
        if has_frames and search.score(table.names, table.units) < len(search.required):
            decoded = read_frames(file, search, "MDF", partial(_frames, mdf))
            table = replace(decoded, start_s=table.start_s)
        yield table
