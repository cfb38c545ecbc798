"""The main job, `socfmu run`: simulate, train, export, co-simulate, check and report."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.output import StrPath, atomic_folder, check_writable
from ...core.progress import Advance, muted, notices, task
from ...estimators import ESTIMATORS, Metrics
from ...logs import write_csv
from ...vehicle import count_rows
from ..baselines import Departure, Regression
from ..columns import MAX_ROWS_IN_MEMORY, PIECE_ROWS
from ..cosim.instance import FmuError
from ..cosim.plant import PlantMap
from ..cosim.port_map import PortMap
from ..fmu_under_test import FmuUnderTest
from ..report.run_page import run_page
from ..results import COLUMNS, NAMES, PAPER_FIGURES, TRIP_COLUMNS, Case, PaperFigures, Recording, Results
from ..spec.conditions import Conditions, Files, conditions
from ..spec.names import built_in, entries, file_stems, routes
from ..spec.scenario import Scenario
from ..spec.scenario_file import BYTES_A_ROW, load_selection
from ..training import fit, prepare
from ..trips import Control, co_simulate, drive, is_obeyed

# Columns keep their places from one release to the next, so the newer ones come last.
_FIRST_COLUMNS = (
    *(*NAMES, *Metrics._fields, "max_error_time_s", *TRIP_COLUMNS[:6]),
    *(*(f"paper_{name}" for name in PaperFigures._fields), "trace_file"),
)
#: Training holds a whole log in memory.
_MAX_FITTED_STEPS = 1_000_000
_COLUMNS = list(dict.fromkeys((*_FIRST_COLUMNS, *TRIP_COLUMNS, *COLUMNS)))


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
) -> Results:
    """Run a scenario: drive its cycles, train and build its estimators, and score every FMU.

    Args:
        scenario: A TOML file, a `Scenario`, or a mapping with its keys. By default `elm` on NEDC and WLTC.
        out: The folder for the report, the tables, the models and the FMUs. With None, nothing is written.
        cycles: Names or cycle files, in place of the scenario's.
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
    loaded = load_selection(scenario, {**(values or {}), **flags}, *selection, files)
    inputs = _inputs(loaded, files)
    regression = Regression(loaded, update_baseline, bool(cycles or estimators or fmus), inputs)
    given = conditions(
        loaded.model_copy(update={"every_row": True}) if regression.has_every_row else loaded, files
    )
    if out is not None:
        _check_room(loaded, Path(out), inputs)
    _check_disk(given, out)
    if loaded.sweep:
        notices.info("This is one run of the scenario as it stands. For its [sweep], use socfmu sweep.")
    with _workplace(out) as folder:
        work = _Work(given, folder, out is not None)
        work.run(control)
        if work.errors and not work.cases:
            raise FmuError("\n".join(work.errors))
        stems = file_stems(f"{case.cycle}_{case.estimator}_{case.protocol}" for case in work.cases)
        rows = [
            case.row() | {"trace_file": f"{stem}.csv"} for case, stem in zip(work.cases, stems, strict=True)
        ]
        # The rows that are fitted to the run itself change with every change to it, and prove nothing.
        compared = [case for case in work.cases if case not in work.fitted]
        findings = list(regression.findings(work.recordings, compared))
        misses = loaded.expect.misses(rows, {name: one.row() for name, one in work.recordings.items()})
        checked = (loaded.expect.in_words(), "within the baseline's bands" if regression.is_compared else "")
        results = Results(
            metrics=pd.DataFrame(rows, columns=_COLUMNS),
            cases=tuple(work.cases),
            trips={name: one.trip for name, one in work.recordings.items() if one.trip},
            failures=(*work.errors, *misses, *map(str, findings)),
            notes=tuple(work.notes),
            checked=tuple(filter(None, checked)),
            report=None if out is None else Path(out, "report.html"),
        )
        if out is not None:
            with task("Writing the report", sum(case.recording.steps + 1 for case in work.cases)) as advance:
                write_csv(results.metrics, folder / "metrics.csv")
                for case, row in zip(work.cases, rows, strict=True):
                    write_csv(_counted(case.trace_pieces(), advance), folder / row["trace_file"])
                departures = [finding for finding in findings if isinstance(finding, Departure)]
                page = run_page(work.given, results, work.recordings, work.fmus, departures)
                page.write(folder / "report.html")
            _spare_inputs(folder, Path(out), inputs, loaded)
        if update_baseline and not work.errors:
            regression.save(work.recordings, compared)
            notices.info("Saved the baseline %s.", regression.path)
    if work.errors:
        raise FmuError(
            "\n".join(work.errors) + ("" if out is None else f" The other results are in {results.report}.")
        )
    return results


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


def _inputs(scenario: Scenario, files: Files) -> list[Path]:
    """Return the files that a run reads."""
    listed = [entry if isinstance(entry, str) else entry.path for entry in entries(scenario).values()]
    paths = [
        scenario.path(text) for text in (*listed, *(text for _, text in files)) if text not in ESTIMATORS
    ]
    return [path for path in (*paths, scenario.file) if path and path.is_file()]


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
    listed, names = entries(scenario), ["report.html", "metrics.csv"]
    for entry, stem in zip(listed.values(), file_stems(listed), strict=True):
        names += [f"{stem}.json", f"{stem}.fmu"] if isinstance(entry, str) else []
    for name in sorted(set(names) - _own_model_files(scenario, out), key=names.index):
        check_writable(out / name, inputs)


def _check_disk(given: Conditions, out: StrPath | None) -> None:
    """Refuse a run whose traces would not fit, in the results or as they wait in temporary files."""
    scenario = given.scenario
    rows = sum(count_rows(x, given.car_step_s, every_row=scenario.every_row) for x in given.cycles.values())
    size = rows // given.car_steps * max(len(entries(scenario)), 1) * BYTES_A_ROW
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


class _Work:
    """A run under way, and all that it has made so far. `errors` are the messages of FMUs that failed."""

    def __init__(self, given: Conditions, folder: Path, is_written: bool) -> None:
        self.given, self._folder, self._is_written = given, folder, is_written
        self.fmus: list[FmuUnderTest] = []
        self.recordings: dict[str, Recording] = {}
        self.cases: list[Case] = []
        self.fitted: list[Case] = []
        self.notes: list[str] = []
        self.errors: list[str] = []

    def run(self, control: Control | None) -> None:
        given = self.given
        self.fmus = [fmu for fmu in prepare(given, self._folder) if fmu.runs_here(self.errors)]
        if self.errors and not self.fmus:
            return
        replayed = [fmu for fmu in self.fmus if control is None and not is_obeyed(given, fmu)]
        for cycle in given.cycles if replayed or not (self.fmus or control) else ():
            self._keep(cycle, drive(given, cycle, replayed))
        shared = dict(self.recordings)
        stems = iter(file_stems(f"{cycle}_{fmu.name}" for fmu in self.fmus for cycle in given.cycles))
        for fmu in self.fmus:
            own_stems = {cycle: next(stems) for cycle in given.cycles}
            with fmu:
                try:
                    for cycle, stem in own_stems.items():
                        case = self._add(co_simulate(given, cycle, fmu, shared.get(cycle), control))
                        self._write_host_tables(fmu, case, stem)
                except FmuError as error:
                    self.errors.append(f"{fmu.name} on {cycle}: {error}".rstrip(".") + ".")
            is_fitted = given.scenario.fitted and fmu.known_protocol and fmu in replayed
            for cycle, recording in shared.items() if is_fitted else ():
                self._add_fitted(fmu.name, cycle, recording, own_stems[cycle])
        cycles = list(given.cycles)
        self.cases.sort(key=lambda case: cycles.index(case.cycle))

    def _note(self, subject: str, sentences: list[str], said: Sequence[str] = ()) -> None:
        """Keep sentences for the report, and show those that were not `said` already."""
        for sentence in sentences:
            if (text := f"{subject}: {sentence}") not in self.notes:
                self.notes.append(text)
                if sentence not in said:
                    notices.warning("%s", text)

    def _keep(self, name: str, recording: Recording) -> None:
        self.recordings[name] = recording
        self._note(name, recording.notes())

    def _add(self, case: Case) -> Case:
        if case.recording not in self.recordings.values():
            self._keep(f"{case.cycle} with {case.estimator}", case.recording)
        route = routes(self.given.scenario)[case.cycle]
        standard = built_in(route.cycle or "", PAPER_FIGURES)
        if standard and route.repeat == 1 and entries(self.given.scenario)[case.estimator] == "elm":
            case = replace(case, paper=PAPER_FIGURES[standard])
        self._note(f"{case.cycle}, {case.estimator}", case.notes(), case.shown)
        self.cases.append(case)
        return case

    def _add_fitted(self, name: str, cycle: str, recording: Recording, stem: str) -> None:
        if recording.steps > _MAX_FITTED_STEPS and "fitted" not in self.given.scenario.model_fields_set:
            self._note(f"{cycle}, {name}", ["so long a run has no fitted row, unless you set fitted = true."])
            return
        # A long step counts as one, or the fit would be nearly all rest.
        time_s = (np.arange(recording.steps + 1.0) * self.given.scenario.step_s).round(9)
        log = pd.DataFrame({**recording.measured, "time_s": time_s, "soc": recording.true["soc"]}).dropna()
        log.attrs["name"] = cycle
        with task(f"Fitting {name} to {cycle} itself"):
            try:
                with muted():
                    model = fit(self.given, name, [log])
            except InputError as error:
                self._note(f"{cycle}, {name}", [f"there is no fitted row. {error}"])
                return
            with FmuUnderTest.built(
                name, model, self._folder / "fitted" / stem, self.given.scenario.backend
            ) as fmu:
                fmu.known_protocol = "fitted"
                self.fitted.append(self._add(co_simulate(self.given, cycle, fmu, recording)))

    def _write_host_tables(self, fmu: FmuUnderTest, case: Case, stem: str) -> None:
        """Write the inputs with which another host repeats a case, and the outputs that it should show."""
        measured = case.recording.measured
        # A host takes even steps, so the tables end where the first long one begins.
        is_even = np.diff(measured["time_s"][: 2 * PIECE_ROWS]) < 1.5 * self.given.scenario.step_s
        if self._is_written and (steps := np.append(is_even, False).argmin()):
            tables = fmu.call("host_tables", {k: measured[k][: steps + 1] for k in measured}, case.parameters)
            for table, kind in zip(tables, ("inputs", "expected"), strict=True):
                write_csv(table, self._folder / "host" / f"{stem}_{kind}.csv")
