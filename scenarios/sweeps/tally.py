"""What a report needs of a sweep's rows, gathered in one pass and in bounded memory."""

import bisect
import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..results import NAMES, NOTABLE_SHARE, Row
from ..spec.expectations import NO_ROW, Expect
from ..spec.sweep_plan import Plan

MAX_LISTED = 10
_MAX_LEVELS = 24
_BINS = 10
#: The runs that are counted apart, and what is said of them.
APART = {
    "failed": "failed",
    "ended_early": "ended early, as the pack gave out. A mean leaves them out, unless it has no other run",
    "fell_behind": "fell behind the trace",
    "outside_range": "left the estimator's training range",
}
#: Any other run with something to say, such as an FMU's own warning.
_NOTED = "noted"
#: The figures that are drawn against the swept values.
DRAWN = ("rmse", "soh_error", "energy_error", "max_power_ratio")


@dataclass
class Errors:
    """One figure over a group of runs. A run that ended early says less, so it yields to the others."""

    runs: int = 0
    total: float = 0.0
    worst: float = math.nan
    has_whole_run: bool = False

    def add(self, value: float, is_whole: bool) -> None:
        """Count one run."""
        if is_whole and not self.has_whole_run:
            self.runs, self.total, self.has_whole_run = 0, 0.0, True
        if is_whole == self.has_whole_run:
            self.runs, self.total = self.runs + 1, self.total + value
        self.worst = max(value, self.worst)

    @property
    def mean(self) -> float:
        """The mean; NaN with no runs."""
        return self.total / self.runs if self.runs else math.nan


def _edges(plan: Plan, key: str) -> list[float] | None:
    """Return the edges of equally full bins for a key of many numbers, or None to show each value."""
    shares = [k / (2 * _BINS) for k in range(1, 2 * _BINS)]
    if key in plan.draws and not plan.draws[key].choice:
        return [plan.draws[key].at(share) for share in shares]
    values = plan.grid.get(key, ())
    if len(values) <= _MAX_LEVELS or any(isinstance(value, str) for value in values):
        return None
    ordered = sorted(values)
    return [ordered[int(share * len(ordered))] for share in shares]


class Tally:
    """Counts, errors by swept value, and the few worst, failed and missed runs."""

    def __init__(self, plan: Plan, expect: Expect) -> None:
        self._expect = expect
        self._edges = {key: _edges(plan, key) for key in (*plan.grid, *plan.draws)}
        #: By figure and swept key, then estimator, then value or middle of a bin.
        self.by_value: dict[tuple[str, str], dict[str, dict[Any, Errors]]] = defaultdict(
            lambda: defaultdict(lambda: defaultdict(Errors))
        )
        self._by_case: dict[tuple[str, ...], tuple[Counter[str], Errors]] = {}
        self.counts = Counter[str]()
        self.worst: dict[str, list[Row]] = defaultdict(list)
        #: The first few runs of each kind in `APART`.
        self.apart: dict[str, list[Row]] = defaultdict(list)
        self._misses: list[str] = []
        self._missed = self._checked = 0

    @property
    def keys(self) -> list[str]:
        """The swept keys."""
        return list(self._edges)

    @property
    def missed(self) -> int:
        """How many runs missed a limit. If the limits bind no run at all, every run has."""
        return self.counts["runs"] if self._is_unchecked else self._missed

    @property
    def misses(self) -> list[str]:
        """The first few misses, in words."""
        return [NO_ROW] if self._is_unchecked else self._misses

    @property
    def _is_unchecked(self) -> bool:
        return self._expect.binds_estimates and not self._checked

    def is_binned(self, key: str) -> bool:
        """Return whether the values of `key` are shown in bins."""
        return self._edges[key] is not None

    def add(self, row: Row) -> None:
        """Count one row. One that an earlier release wrote lacks the newer columns."""
        self._checked += row["protocol"] != "fitted"
        missed = self._expect.missed_by(row)
        if not missed and row["reason"] and self._expect.limits():
            missed = [row["reason"]]
        self._missed += bool(missed)
        if missed and len(self._misses) < MAX_LISTED:
            self._misses.append(f"Run {row['run']}, {row['cycle']}, {row['estimator']}: {'; '.join(missed)}.")
        is_early = row["end_reason"] not in ("completed", "")
        is_outside = (row.get("outside_range_share") or 0.0) > NOTABLE_SHARE
        facts = (row["status"] != "ok", is_early, bool(row.get("time_behind_s")), is_outside)
        kinds = [kind for kind, is_so in zip(APART, facts, strict=True) if is_so]
        counts, errors = self._by_case.setdefault(tuple(row[name] for name in NAMES), (Counter(), Errors()))
        if not kinds and row.get("notes"):
            kinds = [_NOTED]
        for counter in (counts, self.counts):
            counter.update(["runs", *kinds])
        for kind in kinds:
            if self.counts[kind] <= MAX_LISTED:
                self.apart[kind].append(row)
        if row["rmse"] is None:
            return
        errors.add(row["rmse"], not is_early)
        for key, edges in self._edges.items():
            # The even places of `edges` are the bins' middles, and the odd ones part them.
            level = row[key] if edges is None else edges[2 * bisect.bisect(edges[1::2], row[key])]
            for figure in (name for name in DRAWN if row.get(name) is not None):
                self.by_value[figure, key][row["estimator"]][level].add(row[figure], not is_early)
        worst = self.worst[row["estimator"]]
        bisect.insort(worst, row, key=lambda other: -other["rmse"])
        del worst[MAX_LISTED:]

    def notes(self) -> list[str]:
        """Return a sentence for each kind of run that is counted apart, with the first such run."""
        return [
            f"{self.counts[kind]:,} of {self.counts['runs']:,} runs {words}. "
            f"Run {first['run']}: {first['reason'] or first.get('notes') or first['end_reason']}"
            for kind, words in (APART | {_NOTED: "have a note in metrics.csv"}).items()
            for first in self.apart[kind][:1]
        ]

    def summary(self) -> pd.DataFrame:
        """Return a row for each cycle, estimator and protocol."""
        others, by_case = list(APART)[1:], dict(self._by_case)
        # Runs with no signals to judge have no protocol either. They are counted with the first that has.
        for case, (counts, errors) in self._by_case.items():
            host = next((other for other in by_case if other[:2] == case[:2] and other != case), None)
            if host and case[2] == "unknown" and not errors.runs:
                by_case[host] = (by_case[host][0] + counts, by_case[host][1])
                del by_case[case]
        rows = [
            (*case, counts["runs"], counts["failed"], errors.mean, errors.worst, *(counts[k] for k in others))
            for case, (counts, errors) in by_case.items()
        ]
        return pd.DataFrame(rows, columns=[*NAMES, "runs", "failed", "mean_rmse", "worst_rmse", *others])
