"""Every run of a scenario's `[sweep]`, saved as it ends: `socfmu sweep`."""

import itertools
import json
import math
import shutil
import socket
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from ...core.compiler import this_platform
from ...core.documents import Document, validate
from ...core.output import StrPath, atomic_file, check_writable
from ...core.progress import notices, task
from ...fmu_src import export
from ...logs import InputError, write_csv
from ..baselines import has_baseline
from ..fmu_under_test import FmuUnderTest
from ..report.sweep import sweep_page
from ..report.verdict import as_text
from ..results import NAMES, Row
from ..spec.conditions import Conditions, Files, conditions, input_files
from ..spec.names import entries
from ..spec.scenario import Scenario
from ..spec.scenario_file import load_scenario
from ..spec.sweep_plan import Plan, read_plan
from ..sweeps.folder import LEDGER, built_files, check_folder, sweep_fmus
from ..sweeps.identity import Identity, digest
from ..sweeps.job import BASIC_COLUMNS, RESULT_COLUMNS, Job, Outcome, Run, needs_watching
from ..sweeps.ledger import Ledger
from ..sweeps.local import LocalCores, usable_cores
from ..sweeps.search import next_points
from ..sweeps.tally import Followed, Tally
from ..verdicts.checks import Verdicts
from ..verdicts.evidence import command_line, evidence, of_built, short_path
from ..verdicts.junit import JUnit
from ..verdicts.preflight import require_answers, require_figure

if TYPE_CHECKING:
    from ..sweeps.cluster import Cluster

_ROWS_A_BLOCK = 500


class _Arguments(Document):
    workers: Annotated[int, Field(ge=1, le=1024)] | None
    timeout_s: Annotated[float, Field(gt=0)] | None
    scheduler: Annotated[str, Field(min_length=1)] | None


@dataclass(frozen=True)
class SweepResult:
    """A finished sweep.

    Attributes:
        folder: Where its files are. The rows are in metrics.csv.
        runs: How many runs it has.
        resumed: How many of them earlier calls did.
        failed: How many gave no result.
        missed: How many missed a requirement.
        misses: The first few of those, in words.
        summary: A row for each cycle, estimator and protocol. Errors are fractions of SOC.
        notes: A sentence for the runs that ended early, fell behind or left the training range.
        requirements: The rows of requirements.csv: each limit, with its worst case.
        worst: The row of the worst run: by the figure that was searched, else by the first whose limit was
            missed, else by RMSE. It is empty if no run has that figure.
        repeat: The command that repeats that run alone.
    """

    folder: Path
    runs: int
    resumed: int
    failed: int
    missed: int
    misses: tuple[str, ...]
    summary: pd.DataFrame
    notes: tuple[str, ...] = ()
    requirements: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    worst: Row = field(default_factory=dict, repr=False)
    repeat: str = ""


def sweep(
    scenario: StrPath | Scenario | Mapping[str, Any],
    out: StrPath = "results",
    *,
    values: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout_s: float | None = None,
    traces: bool = False,
    junit: StrPath | None = None,
    command: Sequence[str] = (),
) -> SweepResult:
    """Do each run of a scenario's `[sweep]` that `out` does not hold yet, and write the report there.

    Args:
        scenario: A TOML file, a `Scenario`, or a mapping with its keys.
        out: The sweep's folder. A second call resumes from it.
        values: Changes to any key of the scenario, such as `{"sweep.samples": 10}`.
        workers: How many local processes to use. By default one for each core.
        scheduler: The address of a Dask scheduler to use instead. The results are the same.
        timeout_s: The time in s that an FMU may take for one run. By default only a hang ends it.
        traces: Also write each run's signals.
        junit: A file for the verdicts as JUnit XML.
        command: The words after `socfmu`, for the evidence. By default it has this Python's command line.

    Returns:
        The counts and the summary. An FMU that fails, crashes or hangs makes a failed row.

    Raises:
        InputError: For a bad scenario, a scheduler that does not answer, or a folder with another sweep.
    """
    validate(_Arguments, {"workers": workers, "timeout_s": timeout_s, "scheduler": scheduler}, "The sweep")
    if workers and scheduler:
        raise InputError("--workers is for this machine. With --scheduler, the cluster's workers are used.")
    folder, files = Path(out), Files()
    base = load_scenario(scenario, values, files)
    plan = read_plan(base, files)
    if not plan.values(0):
        raise InputError(
            f"{base.file or 'The scenario'} has nothing to sweep. Add a table [sweep] with a line such as "
            "initial_soc = [0.5, 0.9], or use `socfmu run`."
        )
    given, inputs = conditions(base, files), input_files(base, files)
    if not (width := len(entries(base))):
        raise InputError("A sweep needs an estimator or an FMU. List one in estimators or fmus.")
    ours, record = Identity(base, plan, files), JUnit(junit, inputs)
    for name in ("metrics.csv", "requirements.csv", "report.html", LEDGER):
        check_writable(folder / name, inputs)
    if has_baseline(base):
        notices.warning("A sweep is not compared with the baseline. For that, use socfmu run.")
    for name in check_folder(folder, ours).unchecked:
        notices.warning(
            "%s is from an earlier version, whose record cannot tell whether %s has changed. "
            "If it has, choose another --out.",
            *(folder, name),
        )
    total, keys = plan.points * len(given.runs) * width, [*NAMES, *plan.values(0)]
    requirements = {run: given.requirements_on(run) for run in given.runs}
    needed = {
        run: [x.column for one in own if one.needs_trace for x in one.bounds()]
        for run, own in requirements.items()
    }

    def is_outdated(row: Row) -> bool:
        """Return whether a run was done before there was a requirement that needs its trace."""
        return row["status"] == "ok" and any(column not in row for column in needed.get(row["cycle"], ()))

    with ExitStack() as stack:
        cluster = stack.enter_context(_cluster(scheduler, folder)) if scheduler else None
        ledger = stack.enter_context(Ledger(folder / LEDGER, total, [*keys, *BASIC_COLUMNS], is_outdated))
        resumed = len(ledger)
        if resumed:
            notices.info("%s already holds %d of the %d runs.", folder, resumed, total)

        def keep(outcome: Outcome) -> None:
            if outcome.trace is not None:
                write_csv(outcome.trace, folder / "traces" / f"{outcome.row['run']}.csv")
            ledger.append(outcome.row)
            advance(1)

        if resumed < total:
            most = min(workers or usable_cores(), math.ceil((total - resumed) / width))
            pool = cluster or stack.enter_context(LocalCores(most, not needs_watching(base, timeout_s)))
            fmus = sweep_fmus(base, plan, files, folder, ours, partial(_require_answers, given, plan, files))
            # Asking for the model also gives the notices about the wiring, which the workers keep quiet.
            sent = tuple(
                replace(one) if one.model else replace(one, known_protocol="external") for one in fmus
            )
            platforms = cluster.platforms if cluster else {this_platform()}
            archives = tuple(_archive(one, platforms, base) for one in fmus)
            job = Job(base.read_from(None), plan, files, sent, archives, timeout_s, traces)
            with task(f"Sweeping {total - resumed} runs", total - resumed) as advance:
                for points in _rounds(plan, ledger, total // plan.points):
                    if count := sum(1 for _ in _drives(job, points, ledger)):
                        pool.run(job, _drives(job, points, ledger), count, keep)
        verdicts = Verdicts(given.requirements(), record.add)
        tally, rerun = (
            Tally(plan, verdicts, requirements),
            _Rerun(base, folder, values or {}, tuple(plan.values(0))),
        )
        facts = evidence(command, base.seed, inputs)
        for path in built_files(base, folder).values():
            facts |= of_built(path, path.parent)
        with task("Writing the report"):
            columns = dict.fromkeys(
                ["run", *keys, *RESULT_COLUMNS, *(name for own in needed.values() for name in own)]
            )
            _write_metrics(ledger.rows(), list(columns), tally, folder / "metrics.csv")
            tally.finish()
            table = verdicts.table()
            write_csv(table, folder / "requirements.csv")
            sweep_page(base, tally, table, rerun, facts).write(folder / "report.html")
            record.write(base.file.stem if base.file else "sweep", facts, as_text(table))
    figure = next(iter(tally.leading()), Followed("rmse"))
    candidates = (rows[0] for rows in tally.worst[figure].values())
    worst = (min if figure.is_lower else max)(candidates, key=lambda row: row[figure.column], default={})
    if plan.search and not worst:
        raise InputError(
            f"sweep.search: no run gave a {plan.search}. The runs are in {folder / 'metrics.csv'}."
        )
    notes = tally.notes()
    if len(versions := check_folder(folder, ours).versions) > 1:
        notes.append(
            f"Its runs come from socfmu {' and '.join(versions)}, whose cars and figures may differ. "
            "For results of one version, choose another --out."
        )
    for text in notes:
        notices.warning("%s", text)
    counts = (total, resumed, tally.counts["failed"], tally.missed)
    return SweepResult(
        folder,
        *counts,
        tuple(tally.misses),
        tally.summary(),
        tuple(notes),
        table,
        worst,
        rerun(worst) if worst else "",
    )


def _require_answers(given: Conditions, plan: Plan, files: Files, fmus: Sequence[FmuUnderTest]) -> None:
    """Refuse a requirement, a fault or a search that these FMUs cannot answer, at any swept signal."""
    require_answers(given, fmus)
    for key in (
        key for key in (*plan.grid, *plan.draws) if key.startswith("faults.") and key.endswith(".signal")
    ):
        for signal in plan.extremes(key):
            require_answers(conditions(given.scenario.with_values({key: signal}), files), fmus)
    if plan.search:
        require_figure("sweep.search", plan.search, fmus)


def _rounds(
    plan: Plan, ledger: Ledger, runs_a_point: int
) -> Iterator[Mapping[int, tuple[float, ...]] | range]:
    """Yield the points that can be run together. A search needs each round's results for the next.

    A resumed search goes through its rounds again, and finds their results in the ledger.
    """
    if not plan.search:
        yield range(plan.points)
        return
    # Each point of the grid has a search of its own.
    tried = {first: np.empty((0, len(plan.draws))) for first in range(0, plan.points, plan.samples)}
    found: dict[int, float] = {}
    while (done := len(tried[0])) < plan.samples:
        points: dict[int, tuple[float, ...]] = {}
        for first, before in tried.items():
            values = np.array([found[first + k] for k in range(done)])
            chosen = next_points(before, values, plan.samples, (plan.seed,))
            tried[first] = np.vstack([before, chosen])
            points |= {first + done + k: tuple(shares) for k, shares in enumerate(chosen.tolist())}
        yield points
        for point in points:
            rows = ledger.rows(slice(point * runs_a_point, (point + 1) * runs_a_point))
            found[point] = max(
                (row[plan.search] for row in rows if row.get(plan.search) is not None), default=math.nan
            )


def _drives(job: Job, points: Mapping[int, tuple[float, ...]] | range, ledger: Ledger) -> Iterator[list[Run]]:
    """Yield the runs of each drive at these `points` that are still to do. A drive serves every FMU."""
    width = len(job.fmus)
    for point in points:
        shares = () if isinstance(points, range) else points[point]
        for drive in range(point * len(job.cycles), (point + 1) * len(job.cycles)):
            if runs := [Run(k, shares) for k in range(drive * width, (drive + 1) * width) if k not in ledger]:
                yield runs


def _cluster(address: str, folder: Path) -> "Cluster":
    if find_spec("distributed") is None:
        raise InputError('--scheduler needs Dask. Install it: python -m pip install "socfmu[cluster]"')
    from ..sweeps.cluster import Cluster

    # The same name on a resume replaces what a killed client left on the cluster.
    return Cluster(address, f"socfmu-{digest([socket.gethostname(), str(folder.resolve())])}")


def _archive(fmu: FmuUnderTest, platforms: set[str], scenario: Scenario) -> bytes:
    """Return an FMU's bytes. One that the sweep built gets binaries for the workers' systems."""
    if platforms == {this_platform()} or not isinstance(entries(scenario)[fmu.name], str):
        return fmu.path.read_bytes()
    with tempfile.TemporaryDirectory() as scratch:
        model, path = fmu.path.with_suffix(".json"), Path(scratch, fmu.path.name)
        return export(model, path, backend=scenario.backend, platforms=platforms).read_bytes()


def _write_metrics(rows: Iterator[Row], columns: list[str], tally: Tally, path: Path) -> None:
    """Write the rows a block at a time, and count each in `tally`."""
    with (
        atomic_file(path) as temporary,
        temporary.open("wb") as whole,
        tempfile.TemporaryDirectory() as scratch,
    ):
        part = Path(scratch, "part.csv")
        while block := list(itertools.islice(rows, _ROWS_A_BLOCK)):
            for row in block:
                tally.add(row)
            write_csv(pd.DataFrame(block, columns=columns, dtype=object), part)
            with part.open("rb") as lines:
                if whole.tell():
                    lines.readline()
                shutil.copyfileobj(lines, whole)


@dataclass(frozen=True)
class _Rerun:
    """Gives the command that runs a row's case alone, with a full report."""

    scenario: Scenario
    folder: Path
    values: Mapping[str, Any]
    keys: tuple[str, ...]

    def __call__(self, row: Row) -> str:
        built = built_files(self.scenario, self.folder.absolute()).get(row["estimator"])
        file = short_path(self.scenario.file) if self.scenario.file else "SCENARIO.toml"
        words = ["socfmu", "run", file, "--cycle", row["cycle"]]
        words += (
            ["--estimator", short_path(built.with_suffix(".json"))] if built else ["--fmu", row["estimator"]]
        )
        words += (
            ["--partial"]
            if self.scenario.faults or self.scenario.logs or any(one.cycles for one in self.scenario.require)
            else []
        )
        for key, value in {**self.values, **{key: row[key] for key in self.keys}}.items():
            words += [] if key.startswith("sweep") else ["--set", f"{key}={_toml(value)}"]
        words += ["--out", short_path(self.folder.absolute() / f"run-{row['run']}")]
        return command_line(words)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{json.dumps(key)} = {_toml(item)}' for key, item in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, default=str, ensure_ascii=False)
