"""What the controller's C costs on a Cortex-M4: its size from the compiler, its instructions from QEMU."""

import re
import struct
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ..core.compiler import STRICT_C, build_folder, zig_cc
from ..core.documents import Floats

CORTEX_M4 = ("thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp", "-Os")
QEMU = "qemu-system-arm"
#: With -icount the board's clock moves by a fixed time for each instruction, so its timer counts them.
_BOARD = (
    "-M mps2-an386 -icount shift=8 -display none -monitor none -nic none -no-reboot "
    "-serial file:results -kernel firmware.elf -device loader,file=job,addr=0x21000000,force-raw=on"
)
_LINK = ("-Wl,--gc-sections", "-fno-unwind-tables", "-o", "firmware.elf")
_ALLOCATED, _WRITABLE, _NO_BITS = 2, 1, 8


@dataclass(frozen=True)
class BoardRun:
    """For each row: the SOC, the discharge power limit, and the instructions that each took."""

    soc: Floats
    instructions: Floats
    power_w: Floats
    power_instructions: Floats
    stack_bytes: int


def run_on_board(sources: Mapping[str, bytes], rows: np.ndarray) -> BoardRun:
    """Step the export named "model" through `rows`, which have its precision, with a power cycle halfway.

    Raises:
        OSError: QEMU is missing.
        SubprocessError: It fails, or the firmware stops early.
    """
    files = {path.name: path.read_bytes() for path in (Path(__file__).parent / "c" / "cortex_m4").iterdir()}
    files["job"] = len(rows).to_bytes(8, "little") + rows.tobytes()
    with build_folder({**files, **sources}) as folder:
        units = ("model.c", "firmware.c", "-Wl,-T,memory.ld", "-Wl,--entry=reset")
        zig_cc(folder, *CORTEX_M4, *STRICT_C, *units, *_LINK, keep_cache=True)
        command = [QEMU, *_BOARD.split()]
        subprocess.run(
            command, cwd=folder, check=True, timeout=600, capture_output=True, stdin=subprocess.DEVNULL
        )
        sent = np.fromfile(folder / "results", "<f8")
    if len(sent) != 4 * len(rows) + 2:
        raise subprocess.SubprocessError("the firmware stopped early")
    soc, ticks, power_w, power_ticks = sent[1:-1].reshape(-1, 4).T
    per_tick = 1000 / sent[0]
    return BoardRun(soc, np.rint(ticks * per_tick), power_w, np.rint(power_ticks * per_tick), int(sent[-1]))


def footprint(sources: Mapping[str, bytes]) -> tuple[int, int, int, int]:
    """Return the flash, an instance's RAM, the stack and the other RAM of `model.c` with `probe.c`."""
    with build_folder(sources) as folder:
        zig_cc(
            folder, *CORTEX_M4, *STRICT_C, "model.c", "probe.c", "-Wl,--entry=replay", *_LINK, keep_cache=True
        )
        zig_cc(
            folder,
            *CORTEX_M4,
            *STRICT_C,
            "-Wno-unused-command-line-argument",
            "-S",
            "model.c",
            "-o",
            "model.s",
        )
        elf = (folder / "firmware.elf").read_bytes()
        assembly = (folder / "model.s").read_text(encoding="utf-8")
    (table,), (entry_size, count) = struct.unpack_from("<I", elf, 32), struct.unpack_from("<HH", elf, 46)
    flash = ram = 0
    for index in range(count):
        _, kind, flags, _, _, size = struct.unpack_from("<6I", elf, table + index * entry_size)
        flash += size if flags & _ALLOCATED and kind != _NO_BITS else 0
        ram += size if flags & _ALLOCATED and flags & _WRITABLE else 0
    instance = int(re.findall(r"(?:\.size\s+|\.comm\s+)instances,\s*(\d+)", assembly)[0])
    return flash, instance, deepest_stack(assembly), ram - instance


def deepest_stack(assembly: str) -> int:
    """Return the bytes of stack in the deepest chain of calls among the functions of Arm assembly."""
    bodies = dict(re.findall(r"(?ms)^(\w+):[^\n]*\n(?:\.L[^\n]*\n)*\s*\.fnstart\n(.*?)\.fnend", assembly))

    @cache
    def depth(function: str) -> int:
        # The unwinding directives state each frame: its padding, and the registers that it saves.
        body = bodies[function]
        frame = sum(map(int, re.findall(r"\.pad\s+#(\d+)", body)))
        for wide, registers in re.findall(r"\.(v?)save\s+\{(.*)\}", body):
            frame += (8 if wide else 4) * len(registers.split(","))
        called = bodies.keys() & re.findall(r"(?m)^\s+b[\w.]*\s+(\w+)\s*$", body)
        return frame + max(map(depth, called), default=0)

    return max(map(depth, bodies))
