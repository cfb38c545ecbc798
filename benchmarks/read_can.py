"""Time `read_log` on a million raw CAN frames, beside cantools decoding them one by one."""

import logging
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import can
import cantools
import numpy as np

from socfmu.logs import ReadOptions, read_log

FRAMES = 1_000_000
#: Of each ten frames, one holds the pack's signals and one a page of its 24 cells. The rest are the car's.
OTHERS = 8
KINDS = {"candump": "log", "CSV": "csv", "BLF": "blf", "ASC": "asc", "TRC": "trc"}


def dbc() -> str:
    """Return a DBC file in which each message has four signals."""

    def signal(name: str, place: int, unit: str, scale: float, page: str = "") -> str:
        return f' SG_ {name} {page} : {16 * place}|16@1- ({scale},0) [0|0] "{unit}" X\n'

    pack = (("PackCurrent", "A", 0.1), ("PackVoltage", "V", 0.01), ("PackTemp", "degC", 1), ("SOC", "%", 1))
    text = 'VERSION ""\nBS_:\nBU_: X\nBO_ 256 Pack: 8 X\n'
    text += "".join(signal(name, k, unit, scale) for k, (name, unit, scale) in enumerate(pack))
    text += "BO_ 257 Cells: 8 X\n" + signal("Page", 0, "", 1, "M")
    text += "".join(signal(f"CellVoltage{k + 1}", 1 + k % 3, "mV", 1, f"m{k // 3}") for k in range(24))
    for other in range(OTHERS):
        text += f"BO_ {258 + other} Body{other}: 8 X\n"
        text += "".join(signal(f"Lever{other}x{k}", k, "", 1) for k in range(4))
    return text


def frames(others: int = OTHERS) -> Iterator[tuple[float, int, bytes]]:
    """Yield the time, ID and bytes of each frame."""
    random = np.random.default_rng(0)
    for row in range(FRAMES // (2 + OTHERS)):
        tenths = int(random.integers(-500, 1500))
        cell_mv = 3800 - tenths // 10
        words = [[tenths, int(2.4 * cell_mv), 25, 60], [row % 8, cell_mv, cell_mv, cell_mv]]
        for at, data in enumerate(np.r_[words, random.integers(9999, size=(others, 4))].astype("<i2")):
            yield 1.7e9 + row / 50 + at / 2000, 256 + at if at < 2 else 258 + at % OTHERS, data.tobytes()


def write(path: Path, others: int = OTHERS) -> None:
    """Write the frames as candump, SavvyCAN or python-can does, by the ending of `path`."""
    if path.suffix == ".log":
        path.write_text("".join(f"({t:.6f}) can0 {i:03X}#{d.hex()}\n" for t, i, d in frames(others)))
    elif path.suffix == ".csv":
        lines = (f"{t * 1e6:.0f},{i:08X},false,0,8,{d.hex(',')}\n" for t, i, d in frames(others))
        path.write_text("Time Stamp,ID,Extended,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n" + "".join(lines))
    else:
        with can.Logger(path) as logger:
            for t, i, d in frames(others):
                logger(can.Message(t, i, is_extended_id=False, channel=0, data=d))


def decode_each(database: Any, held: list[tuple[int, bytes]]) -> None:
    """Decode frames that are in memory already, and keep nothing."""
    for number, data in held:
        database.decode_message(number, data)


def decode_file(database: Any, path: Path) -> None:
    """Decode each frame as python-can reads it, and keep nothing."""
    with can.LogReader(path) as reader:
        for frame in reader:
            database.decode_message(frame.arbitration_id, frame.data)


def cpu_s(work: Callable[[], object]) -> float:
    """Return the CPU time of one call."""
    start = time.process_time()
    work()
    return time.process_time() - start


def peak_mb(work: Callable[[], object]) -> float:
    """Return the most memory that one call holds at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    """Print our time, which includes reading the file, over that of cantools."""
    logging.getLogger("socfmu").setLevel(logging.ERROR)
    database, held = cantools.database.load_string(dbc()), [frame[1:] for frame in frames()]
    print("| File | `read_log`, s | Over `cantools` on the file | Over `cantools` on frames in memory |")
    print("| --- | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "car.dbc").write_text(dbc())
        read = partial(read_log, options=ReadOptions(dbc=folder / "car.dbc"))
        for kind, suffix in KINDS.items():
            write(path := folder / f"drive.{suffix}")
            # python-can does not read this CSV, so cantools gets the same frames from candump's file.
            theirs = path.with_suffix(".log") if kind == "CSV" else path
            works = (
                partial(read, path),
                partial(decode_file, database, theirs),
                partial(decode_each, database, held),
            )
            ours, on_file, in_memory = map(cpu_s, works)
            print(f"| {kind} | {ours:.1f} | {ours / on_file:.2f} | {ours / in_memory:.2f} |", flush=True)
        for others in (OTHERS, 2 * OTHERS + 2):
            write(path := folder / "drive.log", others)
            count = FRAMES * (2 + others) // (2 + OTHERS)
            print(f"The same signals among {count:,} frames: at most {peak_mb(partial(read, path)):.0f} MB.")


if __name__ == "__main__":
    main()
