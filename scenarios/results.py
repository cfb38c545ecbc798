"""What a test of an FMU gives. A `Case` makes the row of results for `run`, `evaluate` and `sweep` alike."""

import math
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.documents import Floats
from ..estimators import Status
from ..vehicle import Trip
from .alarms import INJECTED
from .columns import pieces
from .cosim.port_map import Value
from .metrics import FIGURES, FURTHER_FIGURES, QUANTITIES, TRIP_COLUMNS, WHOLE_RUN_S, scored_rows, scores
from .sensors import PASSED

Row = dict[str, Any]


class PaperFigures(NamedTuple):
    """What Kaleli and Türkkan (2025) report for their ELM. They name no test split."""

    rmse: float
    max_error: float
    mape_percent: float
    r2: float


PAPER = "Kaleli and Türkkan (2025)"
PAPER_FIGURES = {
    "nedc": PaperFigures(0.000117, 0.001, 0.015373, 0.999551),
    "wltc": PaperFigures(0.002072, 0.004, 0.026207, 0.999755),
}
NAMES = ("cycle", "estimator", "protocol")
#: All that a row holds of its FMU. A row with a trip also has `TRIP_COLUMNS`.
COLUMNS = (*NAMES, *FIGURES, "steps", "outside_range_share", "notes")
#: The same, of a later release. Columns keep their places, so in a table these come last.
FURTHER_COLUMNS = (*FURTHER_FIGURES, "duration_s", "fmu_ended_s")
_ELEMENT = re.compile(r"cell_(\w+)\[(\d+)\]")
#: A few flagged steps are no reason for a warning. They still show in the trace.
NOTABLE_SHARE = 0.01
_FLAGS = {
    Status.OUTSIDE_TRAINING_RANGE: "an input outside the training range",
    Status.SAMPLE_REJECTED: "a sample rejected",
    Status.INPUT_NOT_FINITE: "an input not finite",
    Status.NOT_STARTED: "not started",
}


@dataclass(frozen=True, eq=False)
class Recording:
    """The signals at each communication step: as they were, and as the sensors read them.

    `trip` is the car's run that gave them, and `step_s` the communication step, of which a long rest takes
    many at once. Both are None for a log that was read from a file.
    """

    true: Mapping[str, Floats]
    measured: Mapping[str, Floats]
    trip: Trip | None = None
    step_s: float | None = None

    @property
    def steps(self) -> int:
        """How many communication steps it has."""
        return len(self.true["time_s"]) - 1

    def row(self) -> Row:
        """Return its part of a row of results."""
        length = {"steps": self.steps, "duration_s": float(self.true["time_s"][-1] - self.true["time_s"][0])}
        if (trip := self.trip) is None:
            return length
        return {
            **{name: getattr(trip, name, None) for name in TRIP_COLUMNS},
            "distance_km": trip.distance_m / 1000,
            "final_soc": float(self.true["soc"][-1]),
            **length,
        }

    def signal(self, name: str) -> tuple[Floats, Floats]:
        """Return the times at which the true signal `name` counts, and its values there."""
        if name not in self.true:
            return np.empty(0), np.empty(0)
        values = np.asarray(self.true[name], float)
        rows = ~np.isnan(values) if name == "soc" else slice(None)  # A log may have rows with no label.
        return self.true["time_s"][rows], values[rows]

    def notes(self) -> list[str]:
        """Return a sentence for each way in which the trip fell short."""
        no_step = [] if self.steps else ["The run has no whole communication step, so it is not scored."]
        is_spared = INJECTED in self.true and not self.true[INJECTED].any()
        no_fault = ["No step of this run falls in the time of a fault."] if is_spared else []
        return [*(self.trip.problems() if self.trip else []), *no_step, *no_fault]


@dataclass(frozen=True, eq=False)
class Case:
    """One estimator or FMU on one cycle or log.

    Attributes:
        cycle: The name of the cycle or log.
        estimator: The name of the estimator or FMU.
        protocol: `held-out`, `fitted`, `unknown` or `external`: what the model saw of these signals.
        recording: The true and the measured signals.
        outputs: The FMU's outputs at each of their rows, by port.
        parameters: What was set in the FMU, by name.
        paper: The paper's figures, where it has this estimator on this cycle.
        answered: The rows at which the outputs mean something.
        shown: What the FMU warned of. The user has seen that already.
        warnings: What it lacks for this scenario.
        is_ours: Whether socfmu built the FMU, so that the flags of its `status` are known.
        references: Columns that stand in for true values which a measured log lacks.
    """

    cycle: str
    estimator: str
    protocol: str
    recording: Recording
    outputs: Mapping[str, Any]
    parameters: dict[str, Value]
    paper: PaperFigures | None = None
    answered: slice = field(default_factory=lambda: slice(None))
    shown: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_ours: bool = True
    references: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def trip(self) -> Trip:
        """The car's run, with its log and its energy audit."""
        assert self.recording.trip is not None
        return self.recording.trip

    @property
    def error(self) -> np.ndarray:
        """The estimate less the true SOC, at each communication step."""
        return np.asarray(self.outputs["soc"] - self.recording.true["soc"])

    @property
    def trace(self) -> pd.DataFrame:
        """The true signals, what faulty sensors made of them, and the FMU's outputs, at each step."""
        return pd.concat(self.trace_pieces(), ignore_index=True)

    def trace_pieces(self) -> Iterator[pd.DataFrame]:
        """Yield `trace` in pieces, for a run that is too long to hold."""
        true, measured = self.recording.true, self.recording.measured
        signals = [name for name in measured if name in true and name not in (*PASSED, "power_w")]
        faulty = [name for name in signals if not np.array_equal(measured[name], true[name], equal_nan=True)]
        sensors = {name: measured[name] for name in ("time_s", *faulty)}
        for columns, sensed, outputs in zip(*map(pieces, (true, sensors, self.outputs)), strict=True):
            columns |= {f"measured_{name}": sensed[name] for name in faulty}
            columns |= {"estimated_soc": outputs["soc"], "error": outputs.pop("soc") - columns["soc"]}
            yield pd.DataFrame(columns | {trace_column(port): values for port, values in outputs.items()})

    def signal(self, name: str) -> tuple[Floats, Floats]:
        """Return the times at which the column `name` of `trace` counts, and its values there."""
        time_s, measured = self.recording.true["time_s"], self.recording.measured
        if name == "error":
            return time_s[self.scored], self.error[self.scored]
        if port := next((port for port in self.outputs if trace_column(port) == name), None):
            is_awake = np.logical_not(self.recording.true.get("asleep", np.zeros(len(time_s))))[self.answered]
            return time_s[self.answered][is_awake], np.asarray(self.outputs[port], float)[self.answered][
                is_awake
            ]
        if name.startswith("measured_") and (sensed := name.removeprefix("measured_")) in measured:
            return time_s, measured[sensed]
        return self.recording.signal(name)

    @cached_property
    def scored(self) -> np.ndarray:
        """Which rows count in the figures."""
        return scored_rows(self.recording.true, self.answered)

    def scores(self, by_time: bool = True, window_s: tuple[float, float] = WHOLE_RUN_S) -> dict[str, float]:
        """Return its figures.

        Args:
            by_time: Whether a row of the log weighs as much as its step is long.
            window_s: The first and the last time that count, in s.
        """
        true = ChainMap(self.recording.true, self.references) if self.references else self.recording.true  # type: ignore[arg-type]
        return scores(true, self.outputs, self.scored, by_time, window_s)

    def row(self, by_time: bool = True) -> Row:
        """Return its row of results. With `by_time`, a row of the log weighs as much as its step is long."""
        time_s, stop = self.recording.true["time_s"], self.answered.stop
        return {
            **{name: getattr(self, name) for name in NAMES},
            **self.scores(by_time),
            "fmu_ended_s": math.nan
            if stop is None or stop >= len(time_s)
            else float(time_s[max(stop - 1, 0)] - time_s[0]),
            **self.recording.row(),
            "outside_range_share": self._share(Status.OUTSIDE_TRAINING_RANGE),
            "notes": " ".join([*self.recording.notes(), *self.notes()]),
            **({f"paper_{name}": x for name, x in self.paper._asdict().items()} if self.paper else {}),
        }

    def notes(self) -> list[str]:
        """Return a sentence for each thing about the FMU's answer that a user should know."""
        notes = [*self.shown, *self.warnings]
        if (broken := ~np.isfinite(self.outputs["soc"]) & self.scored).any():
            time_s = self.recording.true["time_s"][broken.argmax()]
            notes.append(f"Its SOC is not a finite number, first at {time_s:.10g} s.")
        if self.protocol != "fitted" and self._share(sum(_FLAGS)) > NOTABLE_SHARE:
            notes.append(f"Its status reports {self.flags()}.")
        return notes

    def flags(self) -> str:
        """Return in words what the `status` of one of our FMUs reported, or nothing."""
        status = np.asarray(self.outputs.get("status", [0]))
        counts = {words: np.count_nonzero(status & int(flag)) for flag, words in _FLAGS.items()}
        return ", ".join(f"{words} in {n} of {len(status)} steps" for words, n in counts.items() if n)

    def _share(self, flags: int) -> float:
        """Return the share of the steps that raised one of `flags`; NaN for another maker's FMU."""
        if not (self.is_ours and "status" in self.outputs):
            return float("nan")
        return np.count_nonzero(self.outputs["status"] & int(flags)) / len(self.outputs["status"])


def trace_column(port: str) -> str:
    """Return the name of an FMU's output in a trace, where the true value may stand beside it."""
    if port in QUANTITIES or port == "soc":
        return f"estimated_{QUANTITIES[port].truth if port in QUANTITIES else port}"
    if element := _ELEMENT.fullmatch(port):
        quantity, cell = element.groups()
        return f"cell_{cell}_balance_ah" if quantity == "balance" else f"estimated_cell_{cell}_{quantity}"
    return port


@dataclass(frozen=True, eq=False)
class Results:
    """A finished run. `metrics` has a row for each of `cases`, in their order.

    Attributes:
        metrics: The rows of metrics.csv. Errors are fractions of SOC.
        cases: Each estimator on each cycle, with its trace.
        trips: The car's runs, by name.
        failures: A sentence for each missed expectation and each departure from the baseline.
        notes: The warnings that the report repeats.
        checked: What was checked, in words, for a line that says it was met.
        report: The page, or None if nothing was written.
        requirements: The rows of requirements.csv: each limit, with its worst case.
    """

    metrics: pd.DataFrame = field(repr=False)
    cases: tuple[Case, ...] = field(repr=False)
    trips: dict[str, Trip] = field(repr=False)
    failures: tuple[str, ...]
    notes: tuple[str, ...]
    checked: tuple[str, ...]
    report: Path | None
    requirements: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    @property
    def passed(self) -> bool:
        """Whether every expectation was met."""
        return not self.failures

    def case(self, cycle: str, estimator: str, protocol: str | None = None) -> Case:
        """Return one case.

        Args:
            cycle: The cycle's name in `metrics`.
            estimator: The estimator's name there.
            protocol: Its protocol. By default the `fitted` case is taken only if there is no other.

        Raises:
            KeyError: If there is no such case.
        """
        for case in sorted(self.cases, key=lambda case: case.protocol == "fitted"):
            if (case.cycle, case.estimator) == (cycle, estimator) and protocol in (None, case.protocol):
                return case
        raise KeyError(f"No case has the cycle {cycle!r}, the estimator {estimator!r} and that protocol.")
