"""Replaying labelled logs through models and FMUs: `socfmu evaluate`."""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from ...core.documents import Document, refusal, validate
from ...core.errors import InputError, suggest, unknown
from ...core.output import StrPath, atomic_folder
from ...core.progress import muted, notices
from ...estimators import Metrics, Model, load_model
from ...logs import ReadOptions, find_logs, write_csv
from ..alarms import DELAYS, INJECTED
from ..cosim.archive import read_description, read_provenance
from ..cosim.messages import FmuError
from ..cosim.port_map import PortMap, settable
from ..fmu_under_test import FmuUnderTest, Pack
from ..log_battery import packs, range_warnings, some
from ..pack_model import for_logs
from ..report.verdict import as_text
from ..results import COLUMNS, FURTHER_COLUMNS, NAMES, Row
from ..spec.measured_logs import labelled
from ..spec.names import distinct, spellings
from ..spec.requirements import Requirement
from ..spec.scenario_file import load_requirements
from ..spec.texts import is_among
from ..stress import CONDITIONS
from ..verdicts.checks import Verdicts
from ..verdicts.evidence import evidence, of_built
from ..verdicts.junit import JUnit
from ..verdicts.preflight import unanswered
from .replays import Replays, Traces, requirements_on, traced

# Columns keep their places from one release to the next, so the newer ones come last.
_SUMMED_UP = ("settled_max_error", "converge_s", "coverage", "mean_std")
_COLUMNS = (
    *NAMES,
    "condition",
    "variant",
    *Metrics._fields,
    *_SUMMED_UP,
    *COLUMNS,
    *FURTHER_COLUMNS,
    "trace_file",
)


class _Arguments(Document):
    capacity_ah: Annotated[float, Field(gt=0, le=1e9)] | None
    cells_series: Annotated[int, Field(ge=1)] | None
    cells_parallel: Annotated[int, Field(ge=1)] | None
    seed: Annotated[int, Field(ge=0)]


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found. Errors are fractions of SOC.

    Attributes:
        metrics: A row for each replay.
        summary: A row for each estimator, protocol and condition.
        warnings: A sentence for logs that were in the training data, or that leave its ranges.
        failures: A sentence for each missed requirement.
        requirements: The rows of requirements.csv: each limit, with its worst case.
    """

    metrics: pd.DataFrame
    summary: pd.DataFrame
    warnings: tuple[str, ...]
    failures: tuple[str, ...] = ()
    requirements: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    @property
    def passed(self) -> bool:
        """Whether every requirement was met."""
        return not self.failures


def evaluate(
    estimators: Model | StrPath | Iterable[Model | StrPath],
    logs: StrPath | pd.DataFrame | Iterable[StrPath | pd.DataFrame],
    *,
    stress: bool | Iterable[str] = False,
    out: StrPath | None = None,
    capacity_ah: float | None = None,
    initial_soc: float | None = None,
    ports: PortMap | None = None,
    seed: int = 0,
    read_options: ReadOptions | None = None,
    cells_series: int | None = None,
    cells_parallel: int | None = None,
    by_time: bool = False,
    requirements: StrPath | Mapping[str, Any] | None = None,
    expect: Mapping[str, Any] | None = None,
    junit: StrPath | None = None,
    worst_traces: bool = False,
    command: Sequence[str] = (),
) -> Evaluation:
    """Replay logs through models and FMUs, and score them. None sees a label or is told the first SOC.

    Args:
        estimators: Models, model files and FMU files.
        logs: Files, folders or tables.
        stress: True for all the conditions of a real controller, or the names of those that are wanted.
        out: The folder for the report, the tables and a trace of each replay. By default nothing is written.
        capacity_ah: One cell's, in Ah, to label logs that have no SOC. By default the first model's.
        initial_soc: The first SOC of each log that has no labels, from 0 to 1.
        ports: Names, units and sign for other makers' FMUs, and parameters for all that have them.
        seed: For all that is random in the conditions.
        read_options: How to read the files, where that is not found out.
        cells_series: The logs' cells in series. By default the model's, or else what a log shows.
        cells_parallel: The logs' cells in parallel. By default the model's.
        by_time: Weigh each row by the length of its step, as `run` does. By default all rows count the same.
        requirements: A TOML file or a mapping with `require` and `expect`. `cycles` name logs or conditions.
        expect: Further keys of `[expect]`, such as `{"rmse": 0.02}`.
        junit: A file for the verdicts as JUnit XML.
        worst_traces: Write only the traces that failed, and the two worst of each estimator and subfolder.
        command: The words after `socfmu`, for the evidence. By default it has this Python's command line.

    Returns:
        The errors of each replay, and their summary.

    Raises:
        InputError: For bad input, such as a log with no label. `out` stays as it was.
        FmuError: If an FMU fails, crashes, hangs or cannot run here. The others' results are written first.

    Example:
        >>> from socfmu.estimators import train
        >>> from socfmu.vehicle import simulate
        >>> model = train("coulomb", simulate("wltc").log, 20.0, cells_series=96, cells_parallel=2)
        >>> summary = evaluate(model, simulate("us06").log, stress=["start", "skew"]).summary
        >>> summary[["protocol", "condition"]].values.tolist()
        [['held-out', 'start'], ['held-out', 'skew']]
    """
    counts = {"cells_series": cells_series, "cells_parallel": cells_parallel}
    validate(_Arguments, {"capacity_ah": capacity_ah, "seed": seed, **counts}, "Evaluating")
    chosen = list(CONDITIONS) if stress is True else _listed(stress or "start")
    for name in set(chosen) - CONDITIONS.keys():
        raise unknown("condition", name, CONDITIONS)
    sources, log_sources = _listed(estimators), _listed(logs)
    if not sources or not log_sources:
        raise InputError("Give at least one model file (.json) or FMU (.fmu), and at least one log.")
    stated: dict[str, Any] = {key: count for key, count in counts.items() if count}
    stated |= {"capacity": capacity_ah} if stated and capacity_ah else {}
    paths = [Path(one) for one in (*sources, requirements) if isinstance(one, str | os.PathLike)]
    record = JUnit(junit, paths)
    verdicts = Verdicts(load_requirements(requirements, expect or {}), record.add)
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(atomic_folder(out))
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        warnings, errors, rows = list[str](), list[str](), list[Row]()
        fmus = _fmus(sources, ports or PortMap(), scratch, errors)
        if not fmus:
            raise FmuError("\n".join(errors))
        first = next(filter(None, (fmu.pack(stated) for fmu in fmus)), Pack(1, cells_parallel or 1, 0.0))
        battery_ah = (capacity_ah or first.capacity) * first.cells_parallel or None
        found_logs = labelled(log_sources, battery_ah, capacity_ah is None, initial_soc, read_options)
        names = distinct(spellings(Path(str(log.attrs.get("name", "log")))) for log in found_logs)
        tables = dict(zip(names, found_logs, strict=True))
        fmus = [stack.enter_context(_with_cells(fmu, found_logs, cells_series)) for fmu in fmus]
        if lines := [line for one in verdicts.requirements for line in _unmatched(one, fmus, tables, chosen)]:
            raise refusal(
                requirements if isinstance(requirements, str | os.PathLike) else "The requirements",
                list(dict.fromkeys(lines)),
            )
        traces = None if folder is None else Traces(folder, not worst_traces)
        replays = Replays(tables, chosen, seed, by_time, verdicts, traces)
        # All FMUs get the same faults, which are sized for the battery that the first of ours is told.
        for fmu in sorted(fmus, key=lambda fmu: fmu.model is None):
            try:
                own = dict(zip(tables, packs(fmu, tables, stated, capacity_ah), strict=True))
                replays.size_faults(own, battery_ah if capacity_ah else None, cells_series)
                found = list(replays.rows(fmu, own))
            except FmuError as error:
                errors.append(str(error).rstrip(".") + ".")
                continue
            rows += found
            warnings += _warnings(fmu, found, {name: (tables[name], own[name]) for name in tables})
        if not rows and not errors:
            raise InputError(
                f"No log has a row to start from under {', '.join(chosen)}. Choose another condition."
            )
        for number, text in enumerate(errors):
            verdicts.judge(
                f"failed FMU {number + 1}", {"protocol": "unknown", "reason": text}, verdicts.requirements
            )
        failures, table, facts = (*replays.misses, *map(str, verdicts.unchecked())), verdicts.table(), {}
        if folder or junit:
            with muted():
                paths += find_logs([one for one in log_sources if not isinstance(one, pd.DataFrame)])
            facts = evidence(command, seed, paths)
            for fmu, source in ((fmu, f"built for {fmu.name}") for fmu in fmus if not fmu.is_isolated):
                facts |= of_built(fmu.path, Path(source))
        if rows:
            if traces:
                traces.finish()
            order = [fmu.name for fmu in fmus]
            columns = list(dict.fromkeys((*_COLUMNS, *(key for row in rows for key in row))))
            metrics = pd.DataFrame(
                sorted(rows, key=lambda row: order.index(row["estimator"])), columns=columns
            )
            evaluation = Evaluation(metrics, summarise(metrics), tuple(warnings), failures, table)
        if rows and folder:
            for name, content in (
                ("metrics", metrics),
                ("summary", evaluation.summary),
                ("requirements", table),
            ):
                write_csv(content, folder / f"{name}.csv")
            page = replays.report.page(metrics, evaluation.summary, table, [*errors, *warnings], facts)
            page.write(folder / "report.html")
    record.write("evaluate", facts, as_text(table))
    if errors:
        raise FmuError(
            "\n".join(errors) + (f" The other results are in {out}." if rows and out is not None else "")
        )
    return evaluation


def _unmatched(
    requirement: Requirement, fmus: list[FmuUnderTest], logs: dict[str, pd.DataFrame], conditions: list[str]
) -> Iterator[str]:
    """Yield a line for each part of a requirement that matches nothing."""
    for text in requirement.cycles or ():
        if not is_among(text, {*map(str.lower, logs), *conditions}):
            cure = suggest(text, [*conditions, *logs])
            yield f"{requirement.id}: there is no log or condition {text!r}. {cure:.600}"
    if requirement.is_of_the_car:
        yield f"{requirement.id}: {requirement.figure} is a figure of the car, which a log does not have."
    names = [name for name in logs if any(requirements_on([requirement], name, one) for one in conditions)]
    if not names and not requirement.cycles:
        yield f"{requirement.id}: {requirement.figure} needs a failed sensor. Add --stress."
    for name in names:
        if (length_s := np.ptp(logs[name]["time_s"].to_numpy())) < requirement.from_s:
            yield f"{requirement.id}: from_s is {requirement.from_s:g}, and {name} ends at {length_s:.10g} s."
        yield from unanswered(requirement, fmus, traced([*logs[name], INJECTED]), name)


def _listed(given: Any) -> list[Any]:
    return (
        list(given) if isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame) else [given]
    )


def _fmus(
    sources: Sequence[Model | StrPath], ports: PortMap, folder: Path, errors: list[str]
) -> list[FmuUnderTest]:
    """Return the FMUs. Names, units and sign in `ports` are for other makers'; a parameter goes to all."""
    names = distinct([one.estimator] if isinstance(one, Model) else spellings(Path(one)) for one in sources)
    fmus, known, is_mapped = [], set[str](), False
    for number, (name, source) in enumerate(zip(names, sources, strict=True)):
        if isinstance(source, Model) or Path(source).suffix.lower() != ".fmu":
            model = source if isinstance(source, Model) else load_model(source)
            fmu = FmuUnderTest.built(name, model, folder / str(number) / model.estimator)
        else:
            fmu = FmuUnderTest(name, Path(source))
            if not fmu.runs_here(errors):
                continue
        if fmu.path.suffix.lower() == ".fmu":
            is_ours, its_names = read_provenance(fmu.path) is not None, settable(read_description(fmu.path))
            values = {key: value for key, value in ports.parameters.items() if key in its_names}
            shared = {"names": {}, "units": {}, "discharge_positive": True} if is_ours else {}
            fmu.ports = ports.model_copy(update={"parameters": values, **shared})
            known, is_mapped = known | set(its_names), is_mapped or not is_ours
        fmus.append(fmu)
    if errors:  # The rest of `ports` may be meant for an FMU that cannot run here.
        return fmus
    for key in ports.parameters.keys() - known:
        raise InputError(f"No model or FMU has the parameter {key!r}. {suggest(key, sorted(known))}")
    if (ports.names or ports.units or not ports.discharge_positive) and not is_mapped:
        raise InputError("--port is for other makers' FMUs, and none is given. Leave it out.")
    return fmus


def _with_cells(fmu: FmuUnderTest, logs: list[pd.DataFrame], cells_series: int | None) -> FmuUnderTest:
    """Return the FMU. That of a model is built again if the logs have cells that it could follow."""
    if fmu.is_isolated or fmu.path.suffix != ".fmu" or not any("cell_1_v" in log for log in logs):
        return fmu
    model = load_model(fmu.path.with_suffix(".json"))
    if (sized := for_logs(model, logs, cells_series)) is model:
        return fmu
    return replace(
        FmuUnderTest.built(fmu.name, sized, fmu.path.parent / "cells" / fmu.path.stem), ports=fmu.ports
    )


def _warnings(
    fmu: FmuUnderTest, rows: list[Row], logs: dict[str, tuple[pd.DataFrame, Pack | None]]
) -> list[str]:
    sentences = list(range_warnings(fmu, logs))
    if fitted := list(dict.fromkeys(row["cycle"] for row in rows if row["protocol"] == "fitted")):
        cause = f"{fmu.name}: in the training data: {some(fitted)}."
        sentences.insert(0, f"{cause} Such rows are marked fitted, and say little about new drives.")
    for text in sentences:
        notices.warning("%s", text)
    return sentences


def summarise(metrics: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each estimator, protocol and condition. One NaN estimate makes its row NaN."""
    keys, rows = ["estimator", "protocol", "condition"], []
    for key, group in metrics[metrics["steps"] > 0].groupby(keys, sort=False):
        converge_s = float(group["converge_s"].fillna(math.inf).median())
        rows.append(
            {
                **dict(zip(keys, key, strict=True)),
                "runs": len(group),
                "rmse": group["rmse"].mean(skipna=False),
                "worst_rmse": group["rmse"].max(skipna=False),
                "settled_max_error": group["settled_max_error"].max(skipna=False),
                "converge_s": converge_s if converge_s < math.inf else math.nan,
                **group[["coverage", "mean_std"]].mean(skipna=False),
                **group[["soh_error", "resistance_factor_error", "energy_error", "max_power_ratio"]].max(),
                **group[["energy_fall_error", "discharge_power_ratio", "charge_power_ratio"]].median(),
                "worst_case": " ".join(
                    group.loc[group["rmse"].fillna(math.inf).idxmax(), ["cycle", "variant"]]
                ).strip(),
                "worst_coverage": group["coverage"].min(skipna=False),
                **group[["soce_error", "soc_min_error", "soc_max_error", "cell_soc_error", *DELAYS]].max(),
                "median_diagnosis_delay_s": group["diagnosis_delay_s"].median(),
                **group[["misled_share", "unsafe_share", "false_alarm_share"]].mean(),
                "worst_misled_share": group["misled_share"].max(),
            }
        )
    return pd.DataFrame(rows)
