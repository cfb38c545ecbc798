"""The main job, `socfmu run`: simulate, train, export, co-simulate, check and report."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ...core.errors import InputError
from ...core.output import StrPath, atomic_folder, check_writable
from ...core.progress import Advance, notices, task
from ...estimators import ESTIMATORS, Metrics
from ...logs import write_csv
from ...vehicle import count_rows
from ..baselines import Departure, Regression
from ..columns import MAX_ROWS_IN_MEMORY
from ..cosim.messages import FmuError
from ..cosim.plant import PlantMap
from ..cosim.port_map import PortMap
from ..report.run_page import run_page
from ..report.verdict import as_text
from ..results import (
    COLUMNS,
    FURTHER_COLUMNS,
    NAMES,
    TRIP_COLUMNS,
    PaperFigures,
    Results,
)
from ..spec.conditions import Conditions, Files, conditions, input_files
from ..spec.names import entries, file_stems
from ..spec.scenario import Scenario
from ..spec.scenario_file import BYTES_A_ROW, load_selection
from ..trips import Control
from ..verdicts.checks import BASELINE, Check, Verdicts
from ..verdicts.evidence import evidence, of_built
from ..verdicts.junit import JUnit
from .cases import Work

# Columns keep their places from one release to the next, so the newer ones come last.
_FIRST_COLUMNS = (
    *(*NAMES, *Metrics._fields, "max_error_time_s", *TRIP_COLUMNS[:6]),
    *(*(f"paper_{name}" for name in PaperFigures._fields), "trace_file"),
)
_COLUMNS = list(dict.fromkeys((*_FIRST_COLUMNS, *TRIP_COLUMNS, *COLUMNS, *FURTHER_COLUMNS)))
#: About what one cell's five columns add to a row of a trace.
_BYTES_A_CELL = 90


def run(
    scenario: StrPath | Scenario | Mapping[str, Any] | None = None,
    out: StrPath | None = "results",
    *,
    cycles: Sequence[StrPath] | StrPath = (),
    estimators: Sequence[StrPath] | StrPath = (),
    fmus: Sequence[StrPath] | StrPath = (),
    ports: PortMap | None = None,
    plant: StrPath | None = None,
    plant_ports: PlantMap | None = None,
    initial_soc: float | None = None,
    backend: str | None = None,
    values: Mapping[str, Any] | None = None,
    update_baseline: bool = False,
    control: Control | None = None,
    junit: StrPath | None = None,
    partial: bool = False,
    command: Sequence[str] = (),
) -> Results:
    """Run a scenario: drive its cycles, train and build its estimators, and score every FMU.

    Args:
        scenario: A TOML file, a `Scenario`, or a mapping with its keys. By default `elm` on NEDC and WLTC.
        out: The folder for the report, the tables, the models and the FMUs. With None, nothing is written.
        cycles: Names or cycle files, in place of the scenario's cycles and logs. One of its logs by name too.
        estimators: Names or model files. With `fmus`, they replace both of the scenario's lists.
        fmus: FMU files, or the names of the scenario's.
        ports: Where those FMUs differ from ours, and their parameters.
        plant: A vehicle or battery FMU in the place of our car.
        plant_ports: Where that FMU differs from our car's, and its parameters.
        initial_soc: The pack's SOC at the start, from 0 to 1.
        backend: "native" or "python".
        values: Changes to any key, such as `{"vehicle.mass_kg": 1980}`.
        update_baseline: Save this run as the scenario's baseline, and compare nothing with it.
        control: Gets the measured signals and the FMU's outputs after each step, and returns the
            next step's `PowerLimits`, or a limit on discharge alone in W, or None.
        junit: A file for the verdicts as JUnit XML.
        partial: Go on without the requirements on the cycles and logs that `cycles` leaves out.
        command: The words after `socfmu`, for the evidence. By default it has this Python's command line.

    Returns:
        The metrics, the traces and the trips. A missed expectation is in `failures`, and raises nothing.

    Raises:
        InputError: For bad input. `out` stays as it was.
        FmuError: If an FMU fails, crashes, hangs or cannot run here. Any other cases are written first.

    Example:
        >>> results = run({"fitted": False}, out=None, cycles="us06", estimators="coulomb")
        >>> results.metrics[["cycle", "estimator", "protocol"]].values.tolist()
        [['us06', 'coulomb', 'held-out']]
    """
    flags = {key: x for key, x in (("initial_soc", initial_soc), ("backend", backend)) if x is not None}
    cycles, estimators, fmus = map(_many, (cycles, estimators, fmus))
    files: Files = {}
    selection = (cycles, estimators, fmus, ports, plant, plant_ports)
    loaded = load_selection(scenario, {**(values or {}), **flags}, *selection, files, partial)
    inputs = input_files(loaded, files)
    regression = Regression(loaded, update_baseline, bool(cycles or estimators or fmus), inputs)
    given = conditions(
        loaded.model_copy(update={"every_row": True}) if regression.has_every_row else loaded, files
    )
    record = JUnit(junit, inputs)
    if out is not None:
        _check_room(loaded, Path(out), inputs)
    _check_disk(given, out)
    if loaded.sweep:
        notices.info("This is one run of the scenario as it stands. For its [sweep], use socfmu sweep.")
    facts = evidence(
        command,
        loaded.seed,
        [*inputs, *([regression.path] if regression.is_compared and regression.path else [])],
    )
    verdicts, suite = (
        Verdicts(given.requirements(), record.add),
        loaded.file.stem if loaded.file else "scenario",
    )
    with _workplace(out) as folder:
        work = Work(given, folder, out is not None)
        work.run(control)
        for fmu in (fmu for fmu in work.fmus if not fmu.is_isolated):
            facts = of_built(fmu.path, Path(out or "")) | facts
        rows, departures = work.rows(), list[Departure]()
        misses = [str(miss) for miss in work.judge(rows, verdicts) if not miss.is_error]
        for name, recording in work.recordings.items() if regression.is_compared else ():
            findings = regression.findings(name, recording, work.judged)
            verdicts.add(Check(BASELINE, name, " ".join(map(str, findings))))
            misses += map(str, findings)
            departures += [finding for finding in findings if isinstance(finding, Departure)]
        requirements, errors = verdicts.table(), list(work.errors.values())
        if errors and not work.cases:
            record.write(suite, facts, as_text(requirements))
            raise FmuError("\n".join(errors))
        results = Results(
            metrics=pd.DataFrame(
                rows, columns=list(dict.fromkeys((*_COLUMNS, *(key for row in rows for key in row))))
            ),
            cases=tuple(work.cases),
            trips={name: one.trip for name, one in work.recordings.items() if one.trip},
            failures=tuple(dict.fromkeys((*errors, *misses))),
            notes=tuple(work.notes),
            checked=_checked(given, regression.is_compared),
            report=None if out is None else Path(out, "report.html"),
            requirements=requirements,
        )
        if out is not None:
            with task("Writing the report", sum(case.recording.steps + 1 for case in work.cases)) as advance:
                write_csv(results.metrics, folder / "metrics.csv")
                write_csv(requirements, folder / "requirements.csv")
                for case, row in zip(work.cases, rows, strict=True):
                    write_csv(_counted(case.trace_pieces(), advance), folder / row["trace_file"])
                page = run_page(work.given, results, work.recordings, work.fmus, departures, facts)
                page.write(folder / "report.html")
            _spare_inputs(folder, Path(out), inputs, loaded)
        if update_baseline and not errors:
            regression.save(work.recordings, work.judged)
            notices.info("Saved the baseline %s.", regression.path)
    record.write(suite, facts, as_text(requirements))
    if errors:
        raise FmuError(
            "\n".join(errors) + ("" if out is None else f" The other results are in {results.report}.")
        )
    return results


def _checked(given: Conditions, has_baseline: bool) -> tuple[str, ...]:
    """Return what a run was checked against, in words."""
    stated = [one.id for one in given.requirements() if one in given.scenario.require]
    short = [one.limit_in_words() for one in given.requirements() if one.id not in stated]
    return tuple(filter(None, (", ".join(stated), ", ".join(short), BASELINE.figure if has_baseline else "")))


def _many(given: Sequence[StrPath] | StrPath) -> list[StrPath]:
    return [given] if isinstance(given, str | PathLike) else list(given)


def _counted(pieces: Iterator[pd.DataFrame], advance: Advance) -> Iterator[pd.DataFrame]:
    for piece in pieces:
        yield piece
        advance(len(piece))


@contextmanager
def _workplace(out: StrPath | None) -> Iterator[Path]:
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        if out is None
        else atomic_folder(out) as folder
    ):
        yield Path(folder)


def _own_model_files(scenario: Scenario, out: Path) -> set[str]:
    """Return the names of model files that are already where the run would put their copies."""
    listed = entries(scenario)
    return {
        f"{stem}.json"
        for entry, stem in zip(listed.values(), file_stems(listed), strict=True)
        if isinstance(entry, str)
        and entry not in ESTIMATORS
        and scenario.path(entry).resolve() == (out / f"{stem}.json").resolve()
    }


def _check_room(scenario: Scenario, out: Path, inputs: list[Path]) -> None:
    """Refuse, before the long work, results that could not be written or would replace an input."""
    listed, names = entries(scenario), ["report.html", "metrics.csv", "requirements.csv"]
    for entry, stem in zip(listed.values(), file_stems(listed), strict=True):
        names += [f"{stem}.json", f"{stem}.fmu"] if isinstance(entry, str) else []
    for name in sorted(set(names) - _own_model_files(scenario, out), key=names.index):
        check_writable(out / name, inputs)


def _check_disk(given: Conditions, out: StrPath | None) -> None:
    """Refuse a run whose traces would not fit, in the results or as they wait in temporary files."""
    scenario = given.scenario
    rows = sum(count_rows(x, given.car_step_s, every_row=scenario.every_row) for x in given.cycles.values())
    cells = given.vehicle.cells_series if scenario.per_cell else 0
    size = rows // given.car_steps * max(len(entries(scenario)), 1) * (BYTES_A_ROW + _BYTES_A_CELL * cells)
    for folder, needed in (
        (out, size),
        (tempfile.gettempdir(), size // 2 if rows > MAX_ROWS_IN_MEMORY else 0),
    ):
        if folder is not None:
            place = Path(folder).absolute()
            if (free := shutil.disk_usage(next(filter(Path.exists, (place, *place.parents)))).free) < needed:
                raise InputError(
                    f"The run has {rows:,} rows, and needs about {needed / 1e6:,.0f} MB in {folder}, where "
                    f"{free / 1e6:,.0f} MB are free. Make room, run less, or give a longer step_s."
                )


def _spare_inputs(folder: Path, out: Path, inputs: list[Path], scenario: Scenario) -> None:
    for name in _own_model_files(scenario, out):
        (folder / name).unlink()
    for file in folder.rglob("*"):
        if file.is_file():
            check_writable(out / file.relative_to(folder), inputs)
