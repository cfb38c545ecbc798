"""What a report needs of a sweep's rows, gathered in one pass and in bounded memory."""

import bisect
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ..results import NAMES, NOTABLE_SHARE, Row
from ..spec.requirements import Bound, Requirement
from ..spec.sweep_plan import Plan
from ..verdicts.checks import Verdicts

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
#: The figures that are drawn against the swept values, beside those that have a limit.
DRAWN = ("rmse", "soh_error", "energy_error", "max_power_ratio")


@dataclass
class Errors:
    """One figure over a group of runs. A run that ended early says less, so it yields to the others."""

    is_lower: bool = False
    runs: int = 0
    total: float = 0.0
    worst: float = math.nan
    worst_run: int | None = None
    has_whole_run: bool = False

    def add(self, run: int, value: float, is_whole: bool) -> None:
        """Count one run."""
        if is_whole and not self.has_whole_run:
            self.runs, self.total, self.has_whole_run = 0, 0.0, True
        if is_whole == self.has_whole_run:
            self.runs, self.total = self.runs + 1, self.total + value
        if self.worst_run is None or (value < self.worst if self.is_lower else value > self.worst):
            self.worst, self.worst_run = value, run

    @property
    def mean(self) -> float:
        """The mean; NaN with no runs."""
        return self.total / self.runs if self.runs else math.nan


class Followed(NamedTuple):
    """A column of the rows that a report follows, and whether its worst value is its lowest."""

    column: str
    is_lower: bool = False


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
    """Counts, figures by swept value, and the few worst, failed and missed runs.

    Args:
        plan: The sweep.
        verdicts: Judges each row.
        requirements: Those of each cycle and log.
    """

    def __init__(
        self, plan: Plan, verdicts: Verdicts, requirements: Mapping[str, Sequence[Requirement]]
    ) -> None:
        self._verdicts, self._requirements, self.search = verdicts, requirements, plan.search
        self._edges = {key: _edges(plan, key) for key in (*plan.grid, *plan.draws)}
        always = [Followed(name) for name in (*DRAWN, *filter(None, [plan.search]))]
        #: By cycle. A figure that has a limit is followed on the cycles that the limit is for.
        self._followed = defaultdict(
            lambda: always,
            {
                cycle: list(dict.fromkeys([*always, *(_of(bound) for one in own for bound in one.bounds())]))
                for cycle, own in requirements.items()
            },
        )
        #: By figure and swept key, then estimator, then value or middle of a bin.
        self.by_value: dict[tuple[Followed, str], dict[str, dict[Any, Errors]]] = defaultdict(
            lambda: defaultdict(dict)
        )
        self._by_case: dict[tuple[str, ...], tuple[Counter[str], dict[Followed, Errors]]] = {}
        self.counts = Counter[str]()
        #: By figure, then estimator, with the worst first.
        self.worst: dict[Followed, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        #: The first few runs of each kind in `APART`.
        self.apart: dict[str, list[Row]] = defaultdict(list)
        #: How many runs missed a limit, and the first few of them in words.
        self.missed, self.misses = 0, list[str]()

    @property
    def keys(self) -> list[str]:
        """The swept keys."""
        return list(self._edges)

    def is_binned(self, key: str) -> bool:
        """Return whether the values of `key` are shown in bins."""
        return self._edges[key] is not None

    def limits(self, figure: Followed) -> list[float]:
        """Return the limits on a figure."""
        return sorted(
            {x.limit for one in self._verdicts.requirements for x in one.bounds() if _of(x) == figure}
        )

    def leading(self) -> list[Followed]:
        """Return the figure that was searched, and those whose limit was missed."""
        figures = [Followed(self.search)] if self.search else []
        for bound in (bound for one in self._verdicts.missed() for bound in one.bounds()):
            values = (rows[0][bound.column] for rows in self.worst.get(_of(bound), {}).values())
            if any(x < bound.limit if bound.is_lower else x > bound.limit for x in values):
                figures.append(_of(bound))
        return list(dict.fromkeys(figures))

    def add(self, row: Row) -> None:
        """Count one row. One that an earlier release wrote lacks the newer columns."""
        case = f"Run {row['run']}, {row['cycle']}, {row['estimator']}"
        if missed := self._verdicts.judge(case, row, self._requirements[row["cycle"]]):
            self.missed += 1
            if len(self.misses) < MAX_LISTED:
                self.misses.append(f"{case}: {'; '.join(dict.fromkeys(one.why for one in missed))}.")
        is_early = row["end_reason"] not in ("completed", "")
        is_outside = (row.get("outside_range_share") or 0.0) > NOTABLE_SHARE
        facts = (row["status"] != "ok", is_early, bool(row.get("time_behind_s")), is_outside)
        kinds = [kind for kind, is_so in zip(APART, facts, strict=True) if is_so]
        counts, errors = self._by_case.setdefault(tuple(row[name] for name in NAMES), (Counter(), {}))
        if not kinds and row.get("notes"):
            kinds = [_NOTED]
        for counter in (counts, self.counts):
            counter.update(["runs", *kinds])
        for kind in kinds:
            if self.counts[kind] <= MAX_LISTED:
                self.apart[kind].append(row)
        for figure in self._followed[row["cycle"]]:
            if row["rmse"] is not None and row.get(figure.column) is not None:
                self._follow(figure, row, errors, not is_early)

    def _follow(
        self, figure: Followed, row: Row, of_its_case: dict[Followed, Errors], is_whole: bool
    ) -> None:
        groups = [of_its_case.setdefault(figure, Errors(figure.is_lower))]
        for key, edges in self._edges.items():
            # The even places of `edges` are the bins' middles, and the odd ones part them.
            level = row[key] if edges is None else edges[2 * bisect.bisect(edges[1::2], row[key])]
            groups.append(
                self.by_value[figure, key][row["estimator"]].setdefault(level, Errors(figure.is_lower))
            )
        for errors in groups:
            errors.add(row["run"], row[figure.column], is_whole)
        worst, sign = self.worst[figure][row["estimator"]], 1 if figure.is_lower else -1
        bisect.insort(worst, row, key=lambda other: sign * other[figure.column])
        del worst[MAX_LISTED:]

    def finish(self) -> None:
        """After the last row: if a limit bound no run at all, every run has missed it."""
        if unchecked := [str(one) for one in self._verdicts.unchecked()]:
            self.missed, self.misses = self.counts["runs"], [*unchecked, *self.misses][:MAX_LISTED]

    def notes(self) -> list[str]:
        """Return a sentence for each kind of run that is counted apart, with the first such run."""
        return [
            f"{self.counts[kind]:,} of {self.counts['runs']:,} runs {words}. "
            f"Run {first['run']}: {first['reason'] or first.get('notes') or first['end_reason']}"
            for kind, words in (APART | {_NOTED: "have a note in metrics.csv"}).items()
            for first in self.apart[kind][:1]
        ]

    def summary(self) -> pd.DataFrame:
        """Return a row for each cycle, estimator and protocol: the RMSE, and then each `leading` figure."""
        by_case, leading, rows = dict(self._by_case), self.leading(), []
        # Runs with no signals to judge have no protocol either. They are counted with the first that has.
        for case, (counts, errors) in self._by_case.items():
            host = next((other for other in by_case if other[:2] == case[:2] and other != case), None)
            if host and case[2] == "unknown" and not errors:
                by_case[host] = (by_case[host][0] + counts, by_case[host][1])
                del by_case[case]
        for case, (counts, errors) in by_case.items():
            rmse = errors.get(Followed("rmse"), Errors())
            row: Row = dict(zip(NAMES, case, strict=True)) | {
                kind: counts[kind] for kind in ("runs", "failed")
            }
            row |= {
                "mean_rmse": rmse.mean,
                "worst_rmse": rmse.worst,
                **{kind: counts[kind] for kind in APART},
            }
            for figure in leading:
                own = errors.get(figure, Errors())
                row |= {f"mean_{figure.column}": own.mean, f"worst_{figure.column}": own.worst}
            rows.append(
                row | {"worst_run": errors.get(leading[0], Errors()).worst_run if leading else rmse.worst_run}
            )
        return pd.DataFrame(rows).astype({"worst_run": "Int64"})


def _of(bound: Bound) -> Followed:
    return Followed(bound.column, bound.is_lower)
