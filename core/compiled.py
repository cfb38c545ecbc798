"""When C is worth compiling, and a Python function that runs as C from then on."""

import ctypes
import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from operator import attrgetter
from types import NoneType
from typing import Any

from .libraries import load_library
from .translator import ENTRY, Buffer, translate, types_of

_EXPORTED = "__declspec(dllexport)" if sys.platform == "win32" else '__attribute__((visibility("default")))'


class LateLibrary:
    """C code that is compiled once Python has been given about as much work as the compiler would take.

    Args:
        sources: Returns the content of each file by its name. The first is the one to compile.
        min_work: That much work, in the unit of `expect`. A library that is in the cache is used at once.
        flags: More arguments for the compiler.
    """

    def __init__(self, sources: Callable[[], Mapping[str, bytes]], min_work: float, *flags: str) -> None:
        self._sources, self._min_work, self._flags = sources, min_work, flags
        self._work = 0.0
        self._library: ctypes.CDLL | None = None

    def expect(self, work: float) -> ctypes.CDLL | None:
        """Announce work that is about to be done. Return the library, or None if Python is to do it."""
        before, self._work = self._work, self._work + work
        is_due = before <= self._min_work < self._work
        if self._library is None and (is_due or not before):
            try:
                sources = self._sources()
            except OSError:  # An installation without source files.
                return None
            self._library = load_library(sources, list(sources)[:1], *self._flags, build=is_due)
        return self._library


class _CBuffer(ctypes.Structure):
    _fields_ = (("first", ctypes.c_void_p), ("size", ctypes.c_longlong))


_C_TYPES = {
    float: ctypes.c_double,
    int: ctypes.c_longlong,
    bool: ctypes.c_int,
    Buffer: _CBuffer,
    NoneType: None,
}


@cache
def _c_type(kind: Any) -> Any:
    if kind in _C_TYPES:
        return _C_TYPES[kind]
    fields = [(name, _c_type(field)) for name, field in types_of(kind).items()]
    return type(kind.__name__, (ctypes.Structure,), {"_fields_": fields})


@cache
def _fields(kind: Any) -> tuple[Callable[[Any], Any], list[tuple[int, Any]]]:
    """Return what reads a record's fields, and the place and type of those that are not numbers."""
    types = types_of(kind)
    inner = [(at, field) for at, field in enumerate(types.values()) if field not in (float, int, bool)]
    # With its first field twice, the result is a tuple even if the record has only one.
    return attrgetter(*types, next(iter(types))), inner


def _c_value(value: Any, kind: Any) -> Any:
    if kind in (float, int, bool):
        return value
    if kind == Buffer:
        return _CBuffer(*value.buffer_info())
    read, inner = _fields(kind)
    *values, _ = read(value)
    for at, field in inner:
        values[at] = _c_value(values[at], field)
    return _c_type(kind)(*values)


class Compiled:
    """A function in the Python that `translator` allows. Both of its forms give the same bits.

    Args:
        function: The function.
        min_work: As for `LateLibrary`.
        others: More functions, which are compiled together with it.
    """

    def __init__(self, function: Callable[..., Any], min_work: float, *others: Callable[..., Any]) -> None:
        self._functions = (function, *others)
        # Pairing numbers in vector registers makes the car's step a tenth slower.
        self._library = LateLibrary(
            lambda: {"compiled.c": translate(*self._functions, linkage=_EXPORTED).encode()},
            min_work,
            "-fno-slp-vectorize",
        )
        self._entries: dict[Any, Any] = {}

    def expect(self, work: float) -> bool:
        """Announce work that is about to be done, and return whether `bind` now gives compiled code."""
        if not self._entries and (library := self._library.expect(work)):
            for function in self._functions:
                *parameters, result = types_of(function).values()
                self._entries[function] = entry = library[ENTRY + function.__name__]
                entry.restype = _c_type(result)
                entry.argtypes = [
                    _c_type(kind) if kind in _C_TYPES else ctypes.POINTER(_c_type(kind))
                    for kind in parameters
                ]
        return bool(self._entries)

    def bind(self, *first: Any, function: Callable[..., Any] | None = None) -> Callable[..., Any]:
        """Return the function, or one of the others, with its first arguments fixed.

        Buffers among them must keep their size.
        """
        function = function or self._functions[0]
        if function not in self._entries:
            return partial(function, *first)
        bound: Any = partial(self._entries[function], *map(_c_value, first, types_of(function).values()))
        bound.buffers = first  # C holds only their addresses.
        return bound
