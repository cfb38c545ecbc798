"""The stepper's loop in C, for an FMU whose step costs less than Python's calls around it."""

import ctypes
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...core.libraries import load_library

#: Python spends about as long on this many steps as compiling takes.
MIN_STEPS = 200_000
_SOURCE = Path(__file__).parent / "c" / "block.c"


class Place(ctypes.Structure):
    """One call of a row, as block.c takes it."""

    _fields_ = (
        ("function", ctypes.c_void_p),
        ("references", ctypes.c_void_p),
        ("count", ctypes.c_size_t),
        ("values", ctypes.c_void_p),
        ("size", ctypes.c_size_t),
        ("row_bytes", ctypes.c_size_t),
    )


class _Loop:
    """The library. One in the cache is used at once, and else it is built after `MIN_STEPS` steps."""

    def __init__(self) -> None:
        self.function: Any = None
        self._steps = 0

    def expect(self, steps: int) -> bool:
        """Count `steps` that are about to be taken, and return whether `function` can take them."""
        before, self._steps = self._steps, self._steps + steps
        is_due = before <= MIN_STEPS < self._steps
        if self.function is None and (is_due or not before):
            library = load_library({"block.c": _SOURCE.read_bytes()}, ["block.c"], build=is_due)
            self.function = library and library.make_calls
        return self.function is not None


loop = _Loop()


class CompiledBlock:
    """The calls of one stepper.

    Args:
        places: The calls of a row.
        component: The instance's address, which may change between runs.
        clock: The address of each row's start and length, in s.
        results: Where FMI 3's step writes its four results. None for FMI 2.
    """

    def __init__(
        self, places: Sequence[Place], component: ctypes.c_void_p, clock: int, results: Sequence[int] | None
    ) -> None:
        #: The call that is being made.
        self.index = ctypes.c_size_t()
        self._arguments = (
            *((Place * len(places))(*places), ctypes.c_size_t(len(places))),
            *(component, ctypes.c_void_p(clock), results and (ctypes.c_void_p * 4)(*results)),
            ctypes.byref(self.index),
        )

    def make(self, first: int, stop: int) -> int:
        """Make the calls from `first` up to `stop`. Return the first status but 0, at `index`."""
        self.index.value = first
        return int(loop.function(*self._arguments, ctypes.c_size_t(stop)))
