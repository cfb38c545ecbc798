"""The work of `socfmu evaluate`: each log under each condition through one FMU, and the traces of that."""

import gzip
import itertools
import math
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.progress import notices, task
from ...logs import write_csv
from ..alarms import INJECTED, episodes
from ..cosim.messages import FmuError
from ..fmu_under_test import FmuUnderTest, Pack
from ..log_battery import shown_capacity_ah
from ..log_replay import columns_of, shown_soh, sound_limits, with_rests, with_soc_extremes, without_truth
from ..metrics import QUANTITIES, delivered_wh, is_truth
from ..report.evaluation import EvaluationReport
from ..results import Recording, Row
from ..spec.requirements import OF_FAULTS, Requirement
from ..stress import FAILURES, Trial, trials
from ..verdicts.checks import Verdicts, measures
from ..verdicts.preflight import reads

_MAX_CELL_V, _NOMINAL_CELL_V = 5.5, 3.7
#: The signals of a log that its trace has, beside the true values.
_TRACED = re.compile(r"time_s|current_a|voltage_v|temperature_c|asleep|delivered_wh|cell_.*_v")
_FIRST_TRACED = (
    "time_s",
    "current_a",
    "voltage_v",
    "temperature_c",
    "soc",
    "asleep",
    *(one.truth for one in QUANTITIES.values()),
)
#: Under stress, a log with no cell's voltage is traced without these. They follow from the other outputs.
_SPARED = re.compile(r"(dis)?charge_current_limit|(display|usable)_soc|estimated_(soce|soc_m..)")
#: Under stress, a column keeps this many digits of its largest value.
_DIGITS = 5
_WORST_KEPT = 2


def traced(columns: Collection[str]) -> list[str]:
    """Return those of a log's columns that its trace has."""
    kept = (name for name in (*_FIRST_TRACED, *columns) if is_truth(name) or _TRACED.fullmatch(name))
    return [name for name in dict.fromkeys(kept) if name in columns]


def requirements_on(requirements: Sequence[Requirement], log: str, condition: str) -> list[Requirement]:
    """Return those that are for a log under a condition. `cycles` may name either."""
    return [
        one
        for one in requirements
        if one.is_for({log.lower(), condition}) and (condition in FAILURES or one.figure not in OF_FAULTS)
    ]


class Traces:
    """Writes the traces into `folder`: all, or only those that failed and the worst of each subfolder."""

    def __init__(self, folder: Path, keeps_all: bool) -> None:
        self._folder, self._keeps_all = folder, keeps_all
        self._stems = set[str]()
        self._worst: dict[tuple[str, str], list[tuple[Row, pd.DataFrame]]] = {}

    def add(self, row: Row, trace: pd.DataFrame, is_missed: bool) -> None:
        """Take the trace of a row. Once it is written, the row has its `trace_file`."""
        if self._keeps_all or is_missed or (row["steps"] and math.isnan(row["rmse"])):
            self._write(row, trace)
        if not self._keeps_all and not math.isnan(row["rmse"]):
            worst = self._worst.setdefault((row["estimator"], _subfolder(row["condition"])), [])
            worst[:] = sorted([*worst, (row, trace)], key=lambda pair: -pair[0]["rmse"])[:_WORST_KEPT]

    def finish(self) -> None:
        """Write the worst ones."""
        for row, trace in itertools.chain.from_iterable(self._worst.values()):
            if "trace_file" not in row:
                self._write(row, trace)

    def _write(self, row: Row, trace: pd.DataFrame) -> None:
        is_plain = row["condition"] == "start"
        parts = [row["cycle"][:80], row["estimator"][:40], row["protocol"] if is_plain else row["condition"]]
        encoding, words = sys.getfilesystemencoding(), "_".join(filter(None, [*parts, row["variant"]]))
        stem = re.sub(r"[^\w-]", "_", words.encode(encoding, "replace").decode(encoding))
        while stem.lower() in self._stems:
            stem += "_"
        self._stems.add(stem.lower())
        name = f"{_subfolder(row['condition'])}{stem}.csv"
        write_csv(trace if is_plain else _shortened(trace), path := self._folder / name)
        if row["condition"] in FAILURES:
            name += ".gz"
            (self._folder / name).write_bytes(gzip.compress(path.read_bytes(), 3, mtime=0))
            path.unlink()
        row["trace_file"] = name


def _subfolder(condition: str) -> str:
    if condition == "start":
        return ""
    return "faults/" if condition in FAILURES else "stress/"


def _shortened(trace: pd.DataFrame) -> pd.DataFrame:
    """Return a trace with fewer digits, and without the outputs that a stress says little about."""
    has_cells = "cell_voltage_min_v" in trace or "cell_1_v" in trace
    decimals = {"time_s": 4, "error": _DIGITS}
    for name, column in trace.select_dtypes(float).items():
        peak = np.max(np.abs(column.to_numpy()), initial=0.0, where=np.isfinite(column.to_numpy()))
        decimals.setdefault(str(name), min(_DIGITS - math.ceil(math.log10(peak)), _DIGITS) if peak else 0)
    return trace.round(decimals)[[name for name in trace if has_cells or not _SPARED.fullmatch(str(name))]]


@dataclass(eq=False)
class Replays:
    """Each of `logs` under each of `conditions`. A replay is judged, traced and reported as it ends."""

    logs: dict[str, pd.DataFrame]
    conditions: list[str]
    seed: int
    by_time: bool
    verdicts: Verdicts
    traces: Traces | None

    def __post_init__(self) -> None:
        self._prepared: dict[str, tuple[pd.DataFrame, float, int]] = {}
        self.report, self.misses = EvaluationReport(), list[str]()

    def size_faults(self, own: dict[str, Pack | None], capacity_ah: float | None, series: int | None) -> None:
        """Settle the battery of each log, unless that is done. With no FMU of ours, the log must show it."""
        for name, log in () if self._prepared else self.logs.items():
            pack = own[name]
            battery_ah = capacity_ah or (pack.capacity_ah if pack else shown_capacity_ah(log))
            if self.conditions != ["start"] and not battery_ah:
                raise InputError(
                    f"{name} does not show its battery's capacity, which sizes the faults. Give --capacity."
                )
            cells = pack.cells_series if pack else series or _likely_series(log)
            rested = with_rests(name, with_soc_extremes(log), battery_ah)
            self._prepared[name] = (
                rested.assign(delivered_wh=delivered_wh(rested)),
                battery_ah or 0.0,
                cells,
            )

    def rows(self, fmu: FmuUnderTest, own: dict[str, Pack | None]) -> Iterator[Row]:
        """Yield the row of each replay through one FMU, which is told the battery in `own`."""
        conditions = [
            name for name in self.conditions if name not in FAILURES or reads(fmu, FAILURES[name].signal)
        ]
        with task(f"Replaying the logs through {fmu.name}", sum(map(len, self.logs.values()))) as advance:
            for name, (log, battery_ah, cells) in self._prepared.items():
                values = fmu.parameters(own[name])
                protocol = fmu.protocol(self.logs[name], values)
                log = log.assign(**shown_soh(log, fmu, own[name]))
                sound = (
                    sound_limits(fmu, name, columns_of(log), values) if FAILURES.keys() & conditions else {}
                )
                for trial in trials(log, battery_ah, cells, self.seed, conditions):
                    if trial.log["soc"].notna().any():
                        yield self._row(fmu, name, trial, values, protocol, sound)
                    else:
                        notices.warning("%s has no label for %s %s, which is left out.", name, *trial[:2])
                advance(len(log))

    def _row(
        self,
        fmu: FmuUnderTest,
        name: str,
        trial: Trial,
        values: dict[str, Any],
        protocol: str,
        sound: Mapping[str, Any],
    ) -> Row:
        signals, condition = columns_of(trial.log), trial.condition
        recording = Recording({key: signals[key] for key in traced(signals)}, without_truth(signals))
        labels = {
            "cycle": name,
            "estimator": fmu.name,
            "protocol": protocol,
            "condition": condition,
            "variant": trial.variant,
        }
        title = " ".join(filter(None, [f"{name}, {fmu.name}, {condition}", trial.variant]))
        requirements = requirements_on(self.verdicts.requirements, name, condition)
        try:
            case = replace(
                fmu.replay(name, recording, values, protocol), references=sound if INJECTED in signals else {}
            )
        except InputError as error:
            said = f"{fmu.name} on {name} ({condition}): {error}"
            if not (condition in FAILURES and isinstance(error, FmuError)):
                raise type(error)(said) from None
            # That an FMU gives up on a broken signal is a result of that condition.
            notices.warning("%s", said)
            row = labels | recording.row() | {"notes": said}
            self.misses += map(str, self.verdicts.judge(title, row | {"reason": said}, requirements))
            return row
        row = case.row(self.by_time) | labels | measures(requirements, case, self.by_time)
        missed = self.verdicts.judge(title, row, requirements)
        self.misses += map(str, missed)
        if self.traces:
            trace = case.trace.drop(columns="delivered_wh")
            self.report.add(
                row,
                trace,
                case.scored,
                list(episodes(recording.true, case.outputs)) if "fault" in case.outputs else [],
            )
            self.traces.add(row, trace, bool(missed))
        return row


def _likely_series(log: pd.DataFrame) -> int:
    voltage_v = float(log["voltage_v"].median())
    return 1 if voltage_v <= _MAX_CELL_V else round(voltage_v / _NOMINAL_CELL_V)
