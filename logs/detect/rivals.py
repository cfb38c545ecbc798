"""Choosing among the columns whose names fit one signal: by their values first, and then by their names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import muted, notices
from ..signals import MAX_CELL_V, SIGNALS, Signal
from .candidates import Candidates
from .columns import BY_HINT, LAST_CHOICE, Match, listing
from .response import answer, step_fits, tamed, warming
from .scales import Scale, in_our_unit

#: Two readings of one voltage differ by less than this share of it, and of another signal by five times that.
_AGREEMENT = 0.02
#: Two probes on one battery differ by less than this.
_AGREEMENT_K = 3.0
#: A car's small battery has less than the first voltage, and its traction battery more than the second.
_AUXILIARY_V, _TRACTION_V = 16.0, 60.0
#: A column answers to the load if it fits this well, and another does not if it fits under half as well.
_CLEAR_FIT = 0.6


@dataclass(frozen=True, eq=False)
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

    @cached_property
    def tame(self) -> Floats:
        """Its values with no blanks and no wild ones, to be compared with another column's."""
        return tamed(self.values)

    @cached_property
    def level(self) -> float:
        """About the median of its size."""
        return float(np.median(np.abs(self.tame[:: 1 + len(self.values) // 2000])))


Columns = Sequence[Column]


def read_column(table: Candidates, signal: Signal, match: Match) -> Column:
    """Return a column in our unit."""
    values = table.numbers(signal, match)
    if np.isnan(values[0]) and np.isnan(values).all():
        return Column(match, values, Scale())
    given = table.search.units.get(signal.name)
    return Column(match, *in_our_unit(table.source, signal, table.name(match), match, given, values))


def _agree(signal: Signal, first: Column, other: Column) -> bool:
    if signal.name == "temperature_c":
        return bool(np.median(np.abs(first.tame - other.tame)) <= _AGREEMENT_K)
    if signal.name == "voltage_v":
        return bool(np.median(np.abs(first.tame - other.tame)) <= _AGREEMENT * first.level)
    bound = 5 * _AGREEMENT * np.abs(first.tame).sum()
    signs = (1, -1) if signal.name == "current_a" else (1,)
    return any(np.abs(first.tame - sign * other.tame).sum() <= bound for sign in signs)


def _answering(columns: Columns, fit: Callable[[Column], float]) -> Columns:
    """Return the columns that answer to the load if some clearly do, and else all."""
    fits = [fit(column) for column in columns]
    bar = max(fits) / 2 if max(fits) >= _CLEAR_FIT else 0
    return [column for column, its_fit in zip(columns, fits, strict=True) if its_fit >= bar]


def _no_small_battery(columns: Columns) -> Columns:
    """Return the voltages less a car's 12 V beside its traction battery, and a cell's beside its pack."""
    is_car = any(column.level > _TRACTION_V and column.match.names_battery for column in columns)
    is_pack = any(column.level > MAX_CELL_V for column in columns)
    return [
        column
        for column in columns
        if not (is_car and column.level < _AUXILIARY_V)
        and not (is_pack and column.level < MAX_CELL_V and "cell" in column.match.stem)
    ]


def _whole_pack(columns: Columns) -> Columns:
    """Return the voltages that are not those of a part of the battery."""
    top = max(column.level for column in columns)
    floor = max(top / 3, MAX_CELL_V) if top > MAX_CELL_V else 0.5
    return [column for column in columns if column.level > floor]


def _closest(columns: Columns, voltage: Column) -> Columns:
    """Return the currents whose steps the voltage follows most closely, as through one resistance."""
    unexplained = [1 - next(step_fits(column.tame, voltage.tame))[0] ** 2 for column in columns]
    if len(voltage.values) < 9 or min(unexplained) > 0.6:
        return columns
    bound = 1.5 * min(unexplained) + 0.02
    return [column for column, share in zip(columns, unexplained, strict=True) if share <= bound]


def _both_ways(table: Candidates, columns: Columns) -> Column | None:
    """Return one current from a column for charge and one for discharge, which never flow at once."""
    named = {
        way: [column for column in columns if re.search(pattern, column.match.stem)]
        for way, pattern in (
            ("out", "dis?ch|dchg|dsg|放电"),
            ("in", "(?<!dis)(?<!di)(?<!d)ch(?:arg|r?g)|充电"),
        )
    }
    if len(columns) != 2 or any(len(found) != 1 for found in named.values()):
        return None
    [out], [into] = named.values()
    taken, given = (np.abs(np.nan_to_num(column.values)) for column in (out, into))
    if np.minimum(taken, given).sum() > _AGREEMENT * np.maximum(taken, given).sum():
        return None
    values = np.where(np.isnan(out.values) & np.isnan(into.values), np.nan, taken - given)
    return replace(out, values=values, how=f"{out.scale}, less {table.name(into.match)!r}")


def _contenders(table: Candidates, signal: Signal) -> list[Column]:
    """Return the columns that may be a required signal and can be read, the best name first."""
    columns = []
    for match in table.contenders(signal.name):
        try:
            with muted():
                columns.append(read_column(table, signal, match))
        except InputError:
            if match == table.found[signal.name][0] and match.rank < BY_HINT:
                raise
    return columns


def _best_named(columns: Columns) -> Columns:
    matches = Candidates.equals([column.match for column in columns])
    return [column for column in columns if column.match in matches]


class _Contest:
    """The columns that are still in the running for a signal, and why the last one dropped out."""

    def __init__(self, columns: Columns) -> None:
        self.left, self.reason = columns, "the only one that can be read"

    def narrow(self, test: Callable[[Columns], Columns], reason: str) -> None:
        if len(self.left) > 1 and 0 < len(left := test(self.left)) < len(self.left):
            self.left, self.reason = left, reason


def _say(table: Candidates, signal: Signal, taken: Column, others: Columns, reason: str | None) -> None:
    """Say which column was taken, and why. With no `reason` there is doubt."""
    names = (table.name(taken.match), listing([table.name(other.match) for other in others]))
    facts = (table.source, signal.word, *names)
    if reason:
        notices.info("%s: took %s from %r, not from %s, %s.", *facts, reason)
    else:
        notices.warning(
            "%s: took %s from %r, not from %s. To change that, give --column %s=NAME.", *facts, signal.word
        )


def choose(table: Candidates, signal: Signal, voltage: Column | None = None) -> Column:
    """Return a required signal from the column that the evidence favours. A current needs the `voltage`.

    Refuses columns that only hint at the signal, disagree, and cannot be told apart.
    """
    columns = _contenders(table, signal) if len(table.contenders(signal.name)) > 1 else []
    if not columns:
        return read_column(table, signal, table.found[signal.name][0])
    rivals, contest = _best_named(columns), _Contest(columns)
    if signal.name == "current_a" and (joined := _both_ways(table, rivals)):
        return joined
    # A current may well be zero throughout, but a voltage may not.
    is_voltage, is_current = signal.name == "voltage_v", signal.name == "current_a" and voltage
    readings = "the only one with readings"
    contest.narrow(
        lambda left: [c for c in left if c.scale.unit and not (is_voltage and c.is_dead)], readings
    )
    if is_voltage and "current_a" in table.search.required:
        currents = _best_named(_contenders(table, SIGNALS["current_a"]))[:4]
        contest.narrow(_no_small_battery, "the whole battery's")
        contest.narrow(
            lambda left: _answering(
                left, lambda c: max((answer(i.tame, c.tame) for i in currents), default=0)
            ),
            "the one that answers to the current",
        )
    elif is_current and voltage:
        contest.narrow(
            lambda left: _answering(left, lambda c: answer(c.tame, voltage.tame)),
            "the one that the voltage answers",
        )
    contest.left = _best_named(contest.left)
    contest.narrow(lambda left: [column for column in left if not column.is_dead], readings)
    if is_voltage:  # A converter may give a higher voltage than the battery that feeds it.
        named = [c for c in contest.left if c.match.names_battery and c.level > _AUXILIARY_V]
        contest.narrow(
            lambda left: [c for c in left if c in _whole_pack(left) or c in named], "the whole battery's"
        )
    contest.narrow(lambda left: [column for column in left if column.match.is_calibrated], "calibrated")
    possible = contest.left
    contest.narrow(lambda left: [c for c in left if c.match.rank != LAST_CHOICE], "no raw value or supply")
    contest.narrow(lambda left: [c for c in left if c.match.names_battery], "named for the battery")
    if is_voltage:
        contest.narrow(_whole_pack, "the whole battery's")
        possible = [column for column in possible if column.level > contest.left[0].level / 3]
    elif is_current and voltage:
        contest.narrow(lambda left: _closest(left, voltage), "the one that the voltage answers")
        possible = _closest(possible, voltage)
    first = contest.left[0]
    doubts = [column for column in possible if column is not first and not _agree(signal, first, column)]
    if first.match.rank >= BY_HINT and not first.match.names_battery and set(doubts) & set(contest.left):
        names = listing([table.name(column.match) for column in contest.left])
        raise InputError(
            f"{table.source}: {signal.word} could be any of {names}. Choose with --column {signal.word}=NAME."
        )
    if first not in rivals:  # The values overrule a better name.
        doubts += [column for column in _no_small_battery(columns) if column in rivals and not column.is_dead]
    if others := doubts or [column for column in rivals if column is not first]:
        reason = "as they agree" if len(contest.left) > 1 else f"as it is {contest.reason}"
        _say(table, signal, first, others, None if doubts else reason)
    return read_column(table, signal, first.match)  # Again, for its notices.


def choose_probe(table: Candidates, probes: Columns, time: Floats, current: Column) -> Column:
    """Return the battery's temperature among some `probes`, which come with the best name first."""
    signal, best = SIGNALS["temperature_c"], probes[0]
    # A cell may also be a room, as a dynamometer's is. Beside the battery's own names, it has less weight.
    owner = re.match(r".*?(?:bat|pack)", current.match.stem)
    named = [probe for probe in probes if re.search("bat|pack|akku|电池", probe.match.stem)]
    kin = [probe for probe in named if owner and probe.match.stem.startswith(owner[0])]
    if best in named:
        probes = list(_best_named(named))
    elif best.match.names_battery and not named:
        probes = [probe for probe in probes if "cell" in probe.match.stem or probe is best]
    else:
        probes = [*kin, *(probe for probe in probes if probe not in kin)]
    if not (others := [probe for probe in probes if not _agree(signal, best, probe)]):
        return best
    contest = _Contest([probe for probe in probes if probe is best or probe in others])
    contest.narrow(lambda left: _answering(left, lambda c: warming(time, current.tame, c.tame)), "")
    contest.narrow(lambda left: [probe for probe in left if probe.match.is_calibrated], "")
    first = contest.left[0]
    # A pack's numbered probes differ, and each is the battery's.
    shape = re.sub(r"\d+", "", first.match.stem) if first.match.names_battery else None
    doubts = [
        probe
        for probe in contest.left[1:]
        if not (_agree(signal, first, probe) or re.sub(r"\d+", "", probe.match.stem) == shape)
        and (probe.match.rank <= first.match.rank or probe.match.names_battery or first not in named)
    ]
    if first.match.rank > best.match.rank and first not in named:
        doubts.append(best)
    if doubts or first is not best:
        _say(table, signal, first, doubts or [best], None if doubts else "as it answers to the load")
    return first
