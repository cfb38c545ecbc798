"""Choosing by their values among columns whose names fit one signal equally well."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import muted, notices
from ..signals import MAX_CELL_V, Signal
from .candidates import Candidates
from .columns import BY_HINT, ODD_UNIT, Match, listing
from .scales import Scale, in_our_unit

#: Two readings of one voltage differ by less than this share of it, and of another signal by five times that.
_AGREEMENT = 0.02
#: A car's small battery has less than the first voltage, and its traction battery more than the second.
_AUXILIARY_V, _TRACTION_V = 16.0, 60.0
_MIN_ROWS = 8


@dataclass(frozen=True)
class Column:
    """A signal as one column gives it."""

    match: Match
    #: In our unit.
    values: Floats
    scale: Scale
    #: How it was read, if there is more to say than its unit. It is only for the user to read.
    how: str = ""

    @property
    def is_dead(self) -> bool:
        """Whether it holds nothing but zeros and blanks."""
        return not (np.fmax.reduce(self.values) > 0 or np.fmin.reduce(self.values) < 0)


def read_column(table: Candidates, signal: Signal, match: Match, voltage: Column | None = None) -> Column:
    """Return a column in our unit. The size of the `voltage` tells the unit of a current that has none."""
    values = table.numbers(signal, match)
    if np.isnan(values[0]) and np.isnan(values).all():
        return Column(match, values, Scale())
    given, level = table.search.units.get(signal.name), None
    if voltage and voltage.scale.unit and signal.name == "current_a":
        scale = voltage.scale
        is_taken_as_mv = voltage.scale.unit.symbol == "mV" and (scale.is_guess or scale.witness)
        level = 1000 * _level(voltage) if is_taken_as_mv else _level(voltage)
    return Column(match, *in_our_unit(table.source, signal, table.name(match), match, given, values, level))


def _level(column: Column) -> float:
    known = column.values[:: 1 + len(column.values) // 2000]
    known = known if np.isfinite(known).any() else column.values
    return float(np.nanmedian(np.abs(known))) if column.scale.unit else 0.0


def _filled(values: Floats) -> Floats:
    """Return a column with its blanks interpolated, since columns may take turns."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known]) if 0 < known.size < len(values) else values


def _agree(signal: Signal, first: Floats, other: Floats) -> bool:
    if signal.name == "voltage_v":
        return bool(np.median(np.abs(first - other)) <= _AGREEMENT * np.median(np.abs(first)))
    signs = (1, -1) if signal.name == "current_a" else (1,)
    return any(np.abs(first - sign * other).sum() <= 5 * _AGREEMENT * np.abs(first).sum() for sign in signs)


def _whole_pack(columns: Sequence[Column]) -> Sequence[Column]:
    """Return the voltages that are neither those of single cells beside a pack's, nor a car's 12 V."""
    levels = [_level(column) for column in columns]
    floor = _AUXILIARY_V if max(levels) > _TRACTION_V else MAX_CELL_V if max(levels) > MAX_CELL_V else 0.5
    return [column for column, level in zip(columns, levels, strict=True) if level > floor] or columns


def _answered(columns: Sequence[Column], voltage: Column) -> Sequence[Column]:
    """Return the currents whose steps the voltage follows most closely, as through one resistance."""
    dv = np.diff(_filled(voltage.values))
    steps = [np.diff(_filled(column.values)) for column in columns]
    if len(dv) < _MIN_ROWS or not np.sum(dv**2) > 0:
        return columns
    unexplained = [1 - np.sum(di * dv) ** 2 / max(np.sum(di**2) * np.sum(dv**2), 1e-300) for di in steps]
    if min(unexplained) > 0.6:
        return columns
    bound = 1.5 * min(unexplained) + 0.02
    return [column for column, share in zip(columns, unexplained, strict=True) if share <= bound]


def _both_ways(table: Candidates, columns: Sequence[Column]) -> Column | None:
    """Return one current from a column for charge and one for discharge, which never flow at once."""
    named = {
        way: [column for column in columns if re.search(pattern, column.match.stem)]
        for way, pattern in (("out", "dis?ch|dchg|dsg"), ("in", "(?<!dis)(?<!di)(?<!d)ch(?:arg|r?g)"))
    }
    if len(columns) != 2 or any(len(found) != 1 for found in named.values()):
        return None
    [out], [into] = named.values()
    taken, given = (np.abs(np.nan_to_num(column.values)) for column in (out, into))
    if np.minimum(taken, given).sum() > _AGREEMENT * np.maximum(taken, given).sum():
        return None
    values = np.where(np.isnan(out.values) & np.isnan(into.values), np.nan, taken - given)
    return replace(out, values=values, how=f"{out.scale}, less {table.name(into.match)!r}")


def _readable(
    table: Candidates, signal: Signal, matches: Sequence[Match], voltage: Column | None
) -> list[Column]:
    columns = []
    for match in matches:
        try:
            with muted():
                columns.append(read_column(table, signal, match, voltage))
        except InputError:
            if match == table.found[signal.name][0] and match.rank < BY_HINT:
                raise
    return columns


def _narrowed(
    signal: Signal, columns: Sequence[Column], voltage: Column | None
) -> tuple[Sequence[Column], str]:
    """Return the columns that the evidence leaves, and the last reason that ruled one out."""
    tests: list[tuple[Callable[[Sequence[Column]], Sequence[Column]], str]] = [
        (lambda left: [column for column in left if not column.is_dead], "the only one with readings"),
        (lambda left: [column for column in left if column.match.names_battery], "named for the battery"),
    ]
    if signal.name == "voltage_v":
        tests.insert(1, (_whole_pack, "the whole battery's"))
    elif signal.name == "current_a" and voltage:
        tests.append((lambda left: _answered(left, voltage), "the one that the voltage answers"))
    reason = ""
    for test, words in tests:
        if len(columns) > 1 and 0 < len(left := test(columns)) < len(columns):
            columns, reason = left, words
    return columns, reason


def _is_beside_traction(table: Candidates, signal: Signal, column: Column) -> bool:
    """Whether a voltage is that of a car's 12 V battery, in a table that also has its traction battery's."""
    if signal.name != "voltage_v" or not 2 * MAX_CELL_V < _level(column) < _AUXILIARY_V:
        return False
    others = _readable(table, signal, table.tried(signal.name)[1:], None)
    return any(other.match.names_battery and _level(other) > _TRACTION_V for other in others)


def choose(table: Candidates, signal: Signal, voltage: Column | None = None) -> Column:
    """Return a required signal from the column that the evidence favours.

    Refuses columns that only hint at the signal, disagree, and cannot be told apart.
    """
    rivals = table.rivals(signal.name)
    if len(rivals) == 1:
        column = read_column(table, signal, rivals[0], voltage)
        # A current may well be zero throughout, but a voltage may not.
        is_doubtful = column.is_dead and (signal.name == "voltage_v" or not column.scale.unit)
        if not (is_doubtful or _is_beside_traction(table, signal, column)):
            return column
        if len(rivals := [match for match in table.tried(signal.name) if match.rank < ODD_UNIT]) < 2:
            return column
    columns = _readable(table, signal, rivals, voltage)
    if not columns:
        return read_column(table, signal, rivals[0], voltage)
    if signal.name == "current_a" and (joined := _both_ways(table, columns)):
        return joined
    left, reason = _narrowed(signal, columns, voltage)
    first, others = left[0], [table.name(match) for match in rivals if match != left[0].match]
    facts = (table.source, signal.word, table.name(first.match), listing(others))
    if all(_agree(signal, _filled(first.values), _filled(other.values)) for other in left[1:]):
        reason = "as they agree" if len(left) > 1 else f"as it is {reason or 'the only one that can be read'}"
        notices.info("%s: took %s from %r, not from %s, %s.", *facts, reason)
    elif first.match.rank < BY_HINT:
        notices.warning(
            "%s: took %s from %r, not from %s. To change that, give --column %s=NAME.", *facts, signal.word
        )
    else:
        raise InputError(
            f"{table.source}: {signal.word} could be any of {listing([table.name(c.match) for c in left])}. "
            f"Choose with --column {signal.word}=NAME."
        )
    return read_column(table, signal, first.match, voltage)  # Again, for its notices.
