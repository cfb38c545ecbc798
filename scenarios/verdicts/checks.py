"""The one judge of `run`, `evaluate` and `sweep`. What was asked for and could not be checked is a miss."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..alarms import DELAYS
from ..results import Case, Recording, Row
from ..spec.requirements import Bound, Expect, Requirement

#: A pack that is about to give out may hold the car back for this long, and its range still counts.
_MAX_BEHIND_AT_THE_END_S = 60.0
NO_ROW = "there is no row to check: it needs an estimator or an FMU that was not fitted to this run"
#: What stands for a requirement in the checks that have none.
BASELINE = Requirement.model_construct(id="[baseline]", text="", figure="within the baseline's bands")
RESULT = Requirement.model_construct(id="result", text="", figure="a finite SOC at every step")
_TABLE = ("id", "text", "limit", "worst", "margin", "case", "cases", "failed", "passed")


class Check(NamedTuple):
    """One requirement on one run.

    Attributes:
        requirement: What was asked for.
        case: The run's name.
        miss: Why it was missed, or nothing.
        value: What the run gave, in the limit's unit.
        margin: How far that is within the limit; negative beyond it. NaN if it cannot be said.
        is_error: Whether the FMU failed, so that there was nothing to judge.
    """

    requirement: Requirement
    case: str
    miss: str = ""
    value: Any = math.nan
    margin: float = math.nan
    is_error: bool = False

    @property
    def why(self) -> str:
        """The miss, with the id of a requirement that has one of its own."""
        is_short = self.requirement.id in Expect.model_fields or self.is_error
        return self.miss.rstrip(".") + ("" if is_short else f" ({self.requirement.id})")

    def __str__(self) -> str:
        return f"{self.case}: {self.why}."


def measures(requirements: Iterable[Requirement], run: Case | Recording, by_time: bool = True) -> Row:
    """Return the values that requirements on a signal or a window need, as further columns of a run's row."""
    row: Row = {}
    for requirement in (one for one in requirements if one.needs_trace):
        start_s = (run.recording if isinstance(run, Case) else run).true["time_s"][0]
        window_s = (start_s + requirement.window_s[0], start_s + requirement.window_s[1])
        for bound in requirement.bounds():
            if requirement.signal:
                value, time_s = _extreme(run, bound, window_s)
                row |= {bound.column: value, f"{bound.column}_time_s": time_s}
            elif isinstance(run, Case):
                row[bound.column] = run.scores(by_time, window_s)[bound.source]
    return row


def _extreme(run: Case | Recording, bound: Bound, window_s: tuple[float, float]) -> tuple[float, float]:
    """Return a signal's worst value in a window, and its time. One NaN is worse than any number."""
    time_s, values = run.signal(bound.source)
    inside = (time_s >= window_s[0]) & (time_s <= window_s[1])
    if not inside.any():
        return math.nan, math.nan
    worst = (np.argmin if bound.is_lower else np.argmax)(values[inside])
    return float(values[inside][worst]), float(time_s[inside][worst])


def check(requirement: Requirement, case: str, row: Mapping[str, Any]) -> Check:
    """Return how a row of results, of the run called `case`, meets a requirement."""
    if row.get("reason"):
        return Check(requirement, case, row["reason"], is_error=True)
    if void := _void(requirement, row):
        return Check(requirement, case, void)
    if requirement.equals is not None:
        value = row.get(requirement.figure or "")
        miss = f"{requirement.figure} is {value}, where {requirement.equals} is expected".lower()
        return Check(requirement, case, "" if value == requirement.equals else miss, str(value).lower())
    return min((_against(requirement, case, row, bound) for bound in requirement.bounds()), key=_standing)


def _is_early(row: Mapping[str, Any]) -> bool:
    return not pd.isna(ending := row.get("end_reason")) and ending not in ("", "completed")


def _void(requirement: Requirement, row: Mapping[str, Any]) -> str:
    """Return why a run proves nothing about a requirement, if that is so."""
    if row.get("steps") == 0:
        return f"the run has no step (end_reason is {row.get('end_reason')}), so it meets no limit"
    if not requirement.is_of_the_car:
        if (ended_s := row.get("fmu_ended_s")) is not None and ended_s < requirement.window_s[1]:
            return f"the FMU ended its run at {ended_s:.10g} s, so the rest was not checked"
        if _is_early(row) and (end_s := row.get("duration_s", 0.0)) < (requirement.until_s or 0.0):
            return f"the run ended early, at {end_s:.10g} s, so the rest was not checked"
    # A car that drives less than the cycle uses less energy, which proves nothing.
    behind_s = row.get("time_behind_s") or 0.0
    behind = f"{requirement.figure} does not count, as the car fell behind the trace for {behind_s:g} s"
    if requirement.figure in ("consumption_kwh_100km", "wall_kwh_100km"):
        if _is_early(row):
            return f"{requirement.figure} does not count, as the run ended early"
        return behind if behind_s else ""
    if requirement.figure == "range_km" and behind_s > (_MAX_BEHIND_AT_THE_END_S if _is_early(row) else 0.0):
        return behind
    return ""


def _against(requirement: Requirement, case: str, row: Mapping[str, Any], bound: Bound) -> Check:
    if bound.column == "range_km" and _is_early(row):  # Where the pack gave out, the range is what it gave.
        bound = bound._replace(source="distance_km", column="distance_km")
    name, value = bound.source, row.get(bound.column)
    when = "" if pd.isna(time_s := row.get(f"{bound.column}_time_s")) else f" at {time_s:.10g} s"
    if value is None or pd.isna(value):
        return Check(
            requirement,
            case,
            f"{name} is not a number{when if requirement.signal else ''}, where {bound} is expected",
        )
    margin = value - bound.limit if bound.is_lower else bound.limit - value
    side = "below" if bound.is_lower else "above"
    miss = f"{name} is {value:.4g}{when}, {-margin:.3g} {side} its limit of {bound.limit:g}"
    if name in DELAYS and math.isinf(value):
        miss = f"a fault was never flagged, where a {name} of {bound} is expected"
    return Check(requirement, case, miss if margin < 0 else "", value, margin)


def _standing(one: Check) -> tuple[bool, float]:
    """Return a key that sorts the worst check first."""
    return not one.miss, -math.inf if math.isnan(one.margin) else one.margin


@dataclass
class _Count:
    worst: Check
    cases: int = 0
    failed: int = 0


class Verdicts:
    """The checks of a command, of which it keeps the counts and each requirement's worst.

    Args:
        requirements: All that must be checked on at least one run.
        record: Gets each check as it is made.
    """

    def __init__(
        self, requirements: Iterable[Requirement], record: Callable[[Check], None] | None = None
    ) -> None:
        self.requirements, self._record = list(requirements), record
        self._counts: dict[str, _Count] = {}
        self._has_unseen_run = False

    def add(self, one: Check) -> None:
        """Count a check."""
        if self._record:
            self._record(one)
        if one.requirement is not RESULT:
            count = self._counts.setdefault(one.requirement.id, _Count(one))
            count.worst = min(count.worst, one, key=_standing)
            count.cases += 1
            count.failed += 1 if one.miss else 0

    def judge(self, case: str, row: Mapping[str, Any], requirements: Iterable[Requirement]) -> list[Check]:
        """Check the row of the run called `case` against those `requirements` that are for it.

        Returns:
            The checks that it missed.
        """
        checks = [check(requirement, case, row) for requirement in requirements]
        for one in checks:
            self.add(one)
        missed = [one for one in checks if one.miss]
        if "protocol" in row:
            self._has_unseen_run |= row["protocol"] != "fitted"
        # A run must show in the record, also where no requirement is for it.
        if "protocol" in row and not checks and (row.get("reason") or not self.requirements):
            miss = row.get("reason") or ("it gave no SOC to score" if pd.isna(row.get("rmse")) else "")
            self.add(result := Check(RESULT, case, miss, is_error=bool(miss)))
            missed += [result] if self.requirements else []
        return missed

    def unchecked(self) -> Iterator[Check]:
        """After the last run, add and yield a miss for each requirement that no run could prove."""
        for requirement in self.requirements:
            needs_estimate = requirement.figure and not requirement.is_of_the_car
            if requirement.id not in self._counts or (needs_estimate and not self._has_unseen_run):
                self.add(missed := Check(requirement, "every run", NO_ROW))
                yield missed

    def missed(self) -> list[Requirement]:
        """Return the requirements that some run missed."""
        return [one for one in self.requirements if one.id in self._counts and self._counts[one.id].failed]

    def table(self) -> pd.DataFrame:
        """Return a row for each requirement, with its worst case. A row's numbers have the limit's unit."""
        rows = []
        for name in dict.fromkeys((*(one.id for one in self.requirements), *self._counts)):
            count = self._counts[name]
            (one, case, _, value, margin, _), passed = count.worst, not count.failed
            rows.append(
                (name, one.text, one.limit_in_words(), value, margin, case, count.cases, count.failed, passed)
            )
        return pd.DataFrame(rows, columns=list(_TABLE))
