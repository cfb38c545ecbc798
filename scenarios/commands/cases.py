"""The work of `socfmu run`: each FMU on each cycle and log, and the verdict on each."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.progress import muted, notices, task
from ...logs import write_csv
from ..columns import PIECE_ROWS
from ..cosim.messages import FmuError
from ..fmu_under_test import FmuUnderTest
from ..log_replay import recorded
from ..pack_model import for_scenario
from ..results import (
    PAPER_FIGURES,
    Case,
    Recording,
    Row,
)
from ..spec.conditions import Conditions
from ..spec.names import built_in, entries, file_stems, routes
from ..training import fit, prepare
from ..trips import Control, co_simulate, drive, needs_own_trip
from ..verdicts.checks import Check, Verdicts, measures
from ..verdicts.preflight import require_answers

#: Training holds a whole log in memory.
_MAX_FITTED_STEPS = 1_000_000


class Work:
    """A run under way, and all that it has made so far. `errors` has each failed FMU's message."""

    def __init__(self, given: Conditions, folder: Path, is_written: bool) -> None:
        self.given, self._folder, self._is_written = given, folder, is_written
        self.fmus: list[FmuUnderTest] = []
        self.recordings: dict[str, Recording] = {}
        self.cases: list[Case] = []
        #: All cases but the extra ones of `fitted = true`. Those change with every change to the run.
        self.judged: list[Case] = []
        self.notes: list[str] = []
        self.errors: dict[str, str] = {}
        #: The cycle or log of each of `recordings`.
        self._runs: dict[str, str] = {}

    def run(self, control: Control | None) -> None:
        given = self.given
        for fmu in prepare(given, self._folder):
            if fmu.runs_here(errors := list[str]()):
                self.fmus.append(fmu)
            else:
                self.errors[fmu.name] = errors[0]
        if self.errors and not self.fmus:
            return
        require_answers(given, self.fmus)
        if skipped := [one.id for one in given.scenario.requirements() if one not in given.requirements()]:
            self._note(", ".join(skipped), ["not checked, as its cycles and logs were left out."])
        replayed = [fmu for fmu in self.fmus if control is None and not needs_own_trip(given, fmu)]
        for cycle in given.cycles if replayed or not (self.fmus or control) else ():
            self._keep(cycle, cycle, drive(given, cycle, replayed))
        for name in given.logs:
            self._keep(name, name, recorded(given, name))
        shared = dict(self.recordings)
        stems = iter(file_stems(f"{cycle}_{fmu.name}" for fmu in self.fmus for cycle in given.runs))
        for fmu in self.fmus:
            own_stems = {cycle: next(stems) for cycle in given.runs}
            with fmu:
                try:
                    for cycle, stem in own_stems.items():
                        self.judged.append(
                            self._add(co_simulate(given, cycle, fmu, shared.get(cycle), control))
                        )
                        self._write_host_tables(fmu, self.judged[-1], stem)
                except FmuError as error:
                    self.errors[fmu.name] = f"{fmu.name} on {cycle}: {error}".rstrip(".") + "."
            is_fitted = given.scenario.fitted and fmu.known_protocol and fmu in replayed
            for cycle in given.cycles if is_fitted else ():
                self._add_fitted(fmu.name, cycle, shared[cycle], own_stems[cycle])
        self.cases.sort(key=lambda case: given.runs.index(case.cycle))

    def rows(self) -> list[Row]:
        """Return the row of each case, with the further values that its requirements need."""
        stems = file_stems(f"{case.cycle}_{case.estimator}_{case.protocol}" for case in self.cases)
        return [
            case.row()
            | {"trace_file": f"{stem}.csv"}
            | measures(self.given.requirements_on(case.cycle), case)
            for case, stem in zip(self.cases, stems, strict=True)
        ]

    def judge(self, rows: list[Row], verdicts: Verdicts) -> Iterator[Check]:
        """Check each trip and each of the cases' `rows`, and yield the misses. A failed FMU misses all."""
        given, names = self.given, entries(self.given.scenario)
        for name, recording in self.recordings.items():
            of_the_car = [
                one
                for one in given.requirements_on(self._runs[name])
                if one.is_of_the_car or (one.signal and not names)
            ]
            yield from verdicts.judge(name, recording.row() | measures(of_the_car, recording), of_the_car)
        found = {
            (case.cycle, case.estimator): row
            for case, row in zip(self.cases, rows, strict=True)
            if case in self.judged
        }
        for cycle, name in itertools.product(given.runs, names):
            row = found.get((cycle, name)) or {"protocol": "unknown", "reason": self.errors[name]}
            has_trip = cycle in self._runs.values()
            own = [one for one in given.requirements_on(cycle) if not (one.is_of_the_car and has_trip)]
            yield from verdicts.judge(f"{cycle}, {name}", row, own)
        yield from verdicts.unchecked()

    def _note(self, subject: str, sentences: list[str], said: Sequence[str] = ()) -> None:
        """Keep sentences for the report, and show those that were not `said` already."""
        for sentence in sentences:
            if (text := f"{subject}: {sentence}") not in self.notes:
                self.notes.append(text)
                if sentence not in said:
                    notices.warning("%s", text)

    def _keep(self, name: str, cycle: str, recording: Recording) -> None:
        self.recordings[name], self._runs[name] = recording, cycle
        self._note(name, recording.notes())

    def _add(self, case: Case) -> Case:
        if case.recording not in self.recordings.values():
            self._keep(f"{case.cycle} with {case.estimator}", case.cycle, case.recording)
        route = routes(self.given.scenario).get(case.cycle)
        standard = built_in(route.cycle or "", PAPER_FIGURES) if route and route.repeat == 1 else None
        if standard and entries(self.given.scenario)[case.estimator] == "elm":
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
                    model = for_scenario(self.given, fit(self.given, name, [log]), is_named=True)
            except InputError as error:
                self._note(f"{cycle}, {name}", [f"there is no fitted row. {error}"])
                return
            with FmuUnderTest.built(
                name, model, self._folder / "fitted" / stem, self.given.scenario.backend
            ) as fmu:
                fmu.known_protocol = "fitted"
                self._add(co_simulate(self.given, cycle, fmu, recording))

    def _write_host_tables(self, fmu: FmuUnderTest, case: Case, stem: str) -> None:
        """Write the inputs with which another host repeats a case, and the outputs that it should show."""
        measured = case.recording.measured
        # A host takes even steps, so the tables end where the first long one begins.
        is_even = np.diff(measured["time_s"][: 2 * PIECE_ROWS]) < 1.5 * self.given.scenario.step_s
        if self._is_written and case.recording.trip and (steps := np.append(is_even, False).argmin()):
            tables = fmu.call("host_tables", {k: measured[k][: steps + 1] for k in measured}, case.parameters)
            for table, kind in zip(tables, ("inputs", "expected"), strict=True):
                write_csv(table, self._folder / "host" / f"{stem}_{kind}.csv")
