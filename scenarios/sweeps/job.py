"""All that a worker needs for a sweep, and the runs themselves, which may happen in a child process."""

import itertools
import math
import tempfile
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...core.errors import InputError
from ...core.progress import notices
from ...estimators import Metrics
from ..alarms import DELAYS
from ..cosim.isolation import Child, ChildLostError, TimeLimit
from ..fmu_under_test import FmuUnderTest
from ..log_replay import recorded
from ..results import COLUMNS, FURTHER_COLUMNS, NAMES, TRIP_COLUMNS, Case, Recording, Row
from ..spec.conditions import Conditions, Files, conditions, read_logs
from ..spec.names import routes
from ..spec.scenario import Scenario
from ..spec.sweep_plan import Plan
from ..trips import co_simulate, drive
from ..verdicts.checks import measures

#: What every row holds after its names and its swept values, also one that an earlier release wrote.
BASIC_COLUMNS = (*Metrics._fields, "consumption_kwh_100km", "end_reason", "status", "reason")
RESULT_COLUMNS = tuple(
    dict.fromkeys((*BASIC_COLUMNS, *TRIP_COLUMNS, *COLUMNS[len(NAMES) :], *FURTHER_COLUMNS))
)
_MAX_KILLS_A_RUN = 3
_BUNDLE_S, _MAX_BUNDLE_RUNS = 0.25, 32


class Run(NamedTuple):
    """A run to do. In a search, `shares` say where in each range its point lies."""

    number: int
    shares: tuple[float, ...] = ()


class Outcome(NamedTuple):
    """A finished run: its row of results and, on request, its signals."""

    row: Row
    trace: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """A sweep's runs, numbered by point, then cycle, then FMU. The FMUs of a cycle share one drive.

    `archives` are the bytes of `fmus`, for workers that share no disk with the client.
    """

    scenario: Scenario
    plan: Plan
    files: Files
    fmus: tuple[FmuUnderTest, ...]
    archives: tuple[bytes, ...]
    timeout_s: float | None
    traces: bool

    @cached_property
    def cycles(self) -> tuple[str, ...]:
        """The names of the cycles and the logs."""
        return (*routes(self.scenario), *read_logs(self.scenario, self.files))

    def place(self, run: Run) -> tuple[int, str, FmuUnderTest]:
        """Return the point, the cycle and the FMU of a run."""
        rest, fmu = divmod(run.number, len(self.fmus))
        point, cycle = divmod(rest, len(self.cycles))
        return point, self.cycles[cycle], self.fmus[fmu]

    def row(self, run: Run, failure: str = "", **results: Any) -> Row:
        """Return the row of a run. What is not in `results`, or is no number, is None."""
        point, cycle, fmu = self.place(run)
        row = {
            "run": run.number,
            "cycle": cycle,
            "estimator": fmu.name,
            "protocol": fmu.known_protocol or "unknown",
        }
        row |= (
            self.plan.values(point, run.shares) | dict.fromkeys(RESULT_COLUMNS) | {"end_reason": ""} | results
        )
        row |= {"status": "failed" if failure else "ok", "reason": " ".join(failure.split())}
        # Only a delay can be infinite: that of a fault which was never flagged.
        return {
            key: None
            if isinstance(x, float) and not math.isfinite(x) and not (x > 0 and key.startswith(DELAYS))
            else x
            for key, x in row.items()
        }


def needs_watching(scenario: Scenario, timeout_s: float | None) -> bool:
    """Return whether a run has a time limit or a stranger's code, which may crash or hang."""
    return bool(timeout_s or scenario.fmus or scenario.plant or scenario.backend != "native")


class Bench(ExitStack):
    """Where a job's runs happen. Each FMU is unpacked once into `folder`, and the last drive is kept."""

    def __init__(self, job: Job, folder: str) -> None:
        super().__init__()
        self.job, self._fmus = job, list[FmuUnderTest]()
        self._driven, self._bundle_runs = lru_cache(1)(self._drive), 1
        self._cycles = conditions(job.scenario, job.files).cycles
        for number, (fmu, archive) in enumerate(zip(job.fmus, job.archives, strict=True)):
            path = Path(folder, f"{number}.fmu")
            path.write_bytes(archive)
            self._fmus.append(self.enter_context(replace(fmu, path=path, is_isolated=False)))

    def _drive(
        self, point: int, cycle: str, shares: tuple[float, ...]
    ) -> tuple[Conditions, Recording] | InputError:
        try:
            scenario = self.job.scenario.with_values(self.job.plan.values(point, shares))
            given = conditions(scenario, self.job.files, self._cycles)
            if cycle in given.logs:
                return given, recorded(given, cycle)
            return given, drive(given, cycle, self._fmus, is_isolated=False, with_log=False)
        except InputError as error:  # Values that are each valid may be impossible together.
            return error

    def _case(
        self, run: Run, driven: tuple[Conditions, Recording] | InputError
    ) -> tuple[Conditions, Case] | Outcome:
        """Return a run's case, or its outcome if it has failed."""
        if isinstance(driven, InputError):
            return Outcome(self.job.row(run, str(driven)))
        (given, recording), fmu = driven, self._fmus[run.number % len(self._fmus)]
        try:
            return given, co_simulate(given, self.job.place(run)[1], fmu, recording, is_isolated=False)
        except InputError as error:
            return Outcome(self.job.row(run, str(error).replace(str(fmu.path), fmu.name), **recording.row()))

    def _scored(self, run: Run, done: tuple[Conditions, Case] | Outcome) -> Outcome:
        if isinstance(done, Outcome):
            return done
        given, case = done
        row = case.row() | measures(given.requirements_on(case.cycle), case)
        is_broken = row["steps"] and not math.isfinite(row["rmse"])
        failure = f"{case.estimator} gave a SOC that is not finite." if is_broken else ""
        return Outcome(self.job.row(run, failure, **row), case.trace if self.job.traces else None)

    def steps(self, runs: Sequence[Run]) -> Iterator[Outcome | TimeLimit]:
        """Yield each run's outcome. The time limit is for the FMU alone, so it starts after the drive."""
        for run in runs:
            driven = self._driven(*self.job.place(run)[:2], run.shares)
            yield TimeLimit(self.job.timeout_s)
            yield self._scored(run, self._case(run, driven))

    def bundles(self, runs: Sequence[Run]) -> Iterator[list[Outcome]]:
        """Yield the outcomes of as many runs at a time as take about `_BUNDLE_S`.

        To send each alone would add a third to a short run. A bundle goes through each stage together,
        which keeps that code in the processor's cache, and saves a tenth.
        """
        while bundle := runs[: self._bundle_runs]:
            runs, began = runs[len(bundle) :], time.monotonic()
            drives = [self._driven(*self.job.place(run)[:2], run.shares) for run in bundle]
            outcomes = list(map(self._scored, bundle, list(map(self._case, bundle, drives))))
            is_quick = time.monotonic() - began < _BUNDLE_S and not self.job.traces
            self._bundle_runs = (
                min(2 * self._bundle_runs, _MAX_BUNDLE_RUNS) if is_quick else max(len(bundle) // 2, 1)
            )
            yield outcomes


_benches: list[Bench] = []


def _set_up(job: Job) -> None:
    notices.disabled = True  # The client has said what there is to say, once.
    _benches.append(Bench(job, tempfile.gettempdir()))


def _steps(runs: Sequence[Run]) -> Iterator[Outcome | TimeLimit]:
    return _benches[0].steps(runs)


def _bundles(runs: Sequence[Run]) -> Iterator[list[Outcome]]:
    return _benches[0].bundles(runs)


def perform(job: Job, runs: Sequence[Run], child: Child) -> Iterator[Outcome]:
    """Yield the outcome of each of `runs`, as it ends in `child`.

    A run that crashes or hangs the child fails alone. One whose process someone killed starts again.
    """
    child.setup = partial(_set_up, job)
    left, kills = deque(runs), 0
    car = f"The plant {Path(job.scenario.plant.path).name}" if job.scenario.plant else "The car's simulation"
    if not needs_watching(job.scenario, job.timeout_s):  # If the child is lost, the rest go one by one.
        with suppress(ChildLostError):
            for outcome in itertools.chain.from_iterable(child.stream(_bundles, tuple(left))):
                left.popleft()
                yield outcome
    while left:
        culprit = car
        try:
            for outcome in child.stream(_steps, tuple(left)):
                if isinstance(outcome, TimeLimit):
                    culprit = job.place(left[0])[2].name
                else:
                    left.popleft()
                    culprit, kills = car, 0
                    yield outcome
        except ChildLostError as error:
            kills += 1
            if left and not (error.killed and kills < _MAX_KILLS_A_RUN):
                kills = 0
                yield Outcome(job.row(left.popleft(), f"{culprit} {error}"))
