"""Replaying labelled logs through models and FMUs: `socfmu evaluate`."""

import math
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from ...core.documents import Document, validate
from ...core.errors import InputError, suggest, unknown
from ...core.output import StrPath, atomic_folder
from ...core.progress import notices, task
from ...estimators import Metrics, Model, load_model
from ...logs import ReadOptions, load_logs, write_csv
from ...logs.charge import count_charge
from ...logs.labels import CapacityError
from ..cosim.archive import read_description, read_provenance
from ..cosim.instance import FmuError
from ..cosim.port_map import PortMap, settable
from ..fmu_under_test import FmuUnderTest, Pack
from ..log_battery import packs, range_warnings, shown_capacity_ah, some
from ..metrics import QUANTITIES, delivered_wh
from ..report.evaluation import EvaluationReport
from ..results import COLUMNS, NAMES, Recording, Row
from ..spec.names import distinct
from ..stress import CONDITIONS, Trial, trials

_TRACED_SIGNALS = ("time_s", "current_a", "voltage_v", "temperature_c", "soc", "asleep")
_MAX_CELL_V, _NOMINAL_CELL_V = 5.5, 3.7
_TRUTHS = tuple(quantity.truth for quantity in QUANTITIES.values())
#: A log whose SOC moves by this much shows its battery's health.
_MIN_SWING_FOR_SOH = 0.3
# Columns keep their places from one release to the next, so the newer ones come last.
_SUMMED_UP = ("settled_max_error", "converge_s", "coverage", "mean_std")
_COLUMNS = list(dict.fromkeys((*NAMES, "condition", "variant", *Metrics._fields, *_SUMMED_UP, *COLUMNS)))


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
    """

    metrics: pd.DataFrame
    summary: pd.DataFrame
    warnings: tuple[str, ...]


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
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(atomic_folder(out))
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        warnings, errors, rows = list[str](), list[str](), list[Row]()
        fmus = [stack.enter_context(fmu) for fmu in _fmus(sources, ports or PortMap(), scratch, errors)]
        if not fmus:
            raise FmuError("\n".join(errors))
        first = next(filter(None, (fmu.pack(stated) for fmu in fmus)), Pack(1, cells_parallel or 1, 0.0))
        battery_ah = (capacity_ah or first.capacity) * first.cells_parallel or None
        tables = _load(log_sources, battery_ah, capacity_ah is None, initial_soc, read_options)
        replays = _Replays(tables, chosen, seed, by_time, folder)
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
        if errors and not rows:
            raise FmuError("\n".join(errors))
        if not rows:
            raise InputError(
                f"No log has a row to start from under {', '.join(chosen)}. Choose another condition."
            )
        order = [fmu.name for fmu in fmus]
        metrics = pd.DataFrame(sorted(rows, key=lambda row: order.index(row["estimator"])), columns=_COLUMNS)
        evaluation = Evaluation(metrics, summarise(metrics), tuple(warnings))
        if folder:
            write_csv(metrics, folder / "metrics.csv")
            write_csv(evaluation.summary, folder / "summary.csv")
            replays.report.page(metrics, evaluation.summary, [*errors, *warnings]).write(
                folder / "report.html"
            )
    if errors:
        raise FmuError("\n".join(errors) + ("" if out is None else f" The other results are in {out}."))
    return evaluation


def _listed(given: Any) -> list[Any]:
    return (
        list(given) if isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame) else [given]
    )


def _spellings(path: Path) -> list[str]:
    return [path.stem, path.name, f"{path.absolute().parent.name}/{path.stem}"]


def _fmus(
    sources: Sequence[Model | StrPath], ports: PortMap, folder: Path, errors: list[str]
) -> list[FmuUnderTest]:
    """Return the FMUs. Names, units and sign in `ports` are for other makers'; a parameter goes to all."""
    names = distinct([one.estimator] if isinstance(one, Model) else _spellings(Path(one)) for one in sources)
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


def _load(
    sources: list[Any],
    capacity_ah: float | None,
    is_assumed: bool,
    initial_soc: float | None,
    options: ReadOptions | None,
) -> dict[str, pd.DataFrame]:
    try:
        logs = load_logs(sources, capacity_ah, initial_soc, options)
    except CapacityError as error:
        if not is_assumed:
            raise
        try:  # Logs of another battery than the model's need no capacity if they have labels.
            logs = load_logs(sources, None, initial_soc, options)
        except InputError:
            raise error from None
    paths = [Path(str(log.attrs.get("name", "log"))) for log in logs]
    for path, log in zip(paths, logs, strict=True):
        if log["soc"].isna().all():
            raise InputError(f"{path} has no row with a SOC to compare with. Leave it out.")
    return dict(zip(distinct(map(_spellings, paths)), logs, strict=True))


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


class _Replays:
    """Each log under each condition. A trace is written as soon as it is made."""

    def __init__(
        self,
        logs: dict[str, pd.DataFrame],
        conditions: list[str],
        seed: int,
        by_time: bool,
        folder: Path | None,
    ) -> None:
        self._logs, self._conditions, self._seed = logs, conditions, seed
        self._by_time, self._folder, self._stems = by_time, folder, set[str]()
        self._prepared: dict[str, tuple[pd.DataFrame, float, int]] = {}
        self.report = EvaluationReport()

    def size_faults(self, own: dict[str, Pack | None], capacity_ah: float | None, series: int | None) -> None:
        """Settle the battery of each log, unless that is done. With no FMU of ours, the log must show it."""
        for name, log in () if self._prepared else self._logs.items():
            pack = own[name]
            battery_ah = capacity_ah or (pack.capacity_ah if pack else shown_capacity_ah(log))
            if self._conditions != ["start"] and not battery_ah:
                raise InputError(
                    f"{name} does not show its battery's capacity, which sizes the faults. Give --capacity."
                )
            cells = pack.cells_series if pack else series or _likely_series(log)
            rested = _with_rests(name, log, battery_ah)
            self._prepared[name] = (
                rested.assign(delivered_wh=delivered_wh(rested)),
                battery_ah or 0.0,
                cells,
            )

    def rows(self, fmu: FmuUnderTest, own: dict[str, Pack | None]) -> Iterator[Row]:
        """Yield the row of each replay through one FMU, which is told the battery in `own`."""
        with task(f"Replaying the logs through {fmu.name}", sum(map(len, self._logs.values()))) as advance:
            for name, (log, battery_ah, cells) in self._prepared.items():
                values, pack = fmu.parameters(own[name]), own[name]
                protocol = fmu.protocol(self._logs[name], values)
                if "soh" in fmu.fmu.outputs and "soh" not in log and pack:
                    is_shown = np.ptp(log["soc"].dropna()) >= _MIN_SWING_FOR_SOH
                    log = log.assign(
                        soh=((is_shown and shown_capacity_ah(log)) or math.nan) / pack.capacity_ah
                    )
                for trial in trials(log, battery_ah, cells, self._seed, self._conditions):
                    if trial.log["soc"].notna().any():
                        yield self._row(fmu, name, trial, values, protocol)
                    else:
                        notices.warning("%s has no label for %s %s, which is left out.", name, *trial[:2])
                advance(len(log))

    def _row(self, fmu: FmuUnderTest, name: str, trial: Trial, values: dict[str, Any], protocol: str) -> Row:
        signals = {str(key): column.to_numpy() for key, column in trial.log.items()}
        true = {key: signals[key] for key in (*_TRACED_SIGNALS, *_TRUTHS, "delivered_wh") if key in signals}
        measured = {key: column for key, column in signals.items() if key not in ("soc", *_TRUTHS)}
        try:
            case = fmu.replay(name, Recording(true, measured), values, protocol)
        except InputError as error:
            raise type(error)(f"{fmu.name} on {name} ({trial.condition}): {error}") from None
        row = case.row(self._by_time) | {"condition": trial.condition, "variant": trial.variant}
        if self._folder:
            trace = case.trace.drop(columns="delivered_wh")
            self.report.add(row, trace, case.scored)
            write_csv(trace, self._folder / _trace_name(row, self._stems))
        return row


def _likely_series(log: pd.DataFrame) -> int:
    voltage_v = float(log["voltage_v"].median())
    return 1 if voltage_v <= _MAX_CELL_V else round(voltage_v / _NOMINAL_CELL_V)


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
            }
        )
    return pd.DataFrame(rows)


def _with_rests(name: str, log: pd.DataFrame, capacity_ah: float | None) -> pd.DataFrame:
    """Return the log with a row of rest in each gap over which the next row's current cannot have flowed."""
    time_s, current, voltage = (log[signal].to_numpy(float) for signal in _TRACED_SIGNALS[:3])
    count = count_charge(time_s, current, voltage, capacity_ah or float(np.abs(current).max()) or 1.0)
    ends = count.gaps[(np.diff(count.charge_ah)[count.gaps - 1] == 0.0) & (current[count.gaps] != 0.0)]
    if not ends.size:
        return log
    notices.warning(
        "%s: took %d gap(s) as a rest, the first ending at %.0f s.", name, ends.size, time_s[ends[0]]
    )
    # The side with less current is nearer to the voltage at rest.
    calmer = ends - (np.abs(current[ends - 1]) < np.abs(current[ends]))
    still = {signal: 0.0 for signal in ("current_a", "power_w", "motor_load", "speed_m_s") if signal in log}
    rests = log.iloc[calmer].assign(time_s=time_s[ends] - 1.0, soc=math.nan, **still)
    return pd.concat([log, rests]).sort_values("time_s", ignore_index=True)


def _trace_name(row: dict[str, Any], taken: set[str]) -> str:
    """Return a file name that is valid on any system, and not yet `taken` in any letter case."""
    is_plain = row["condition"] == "start"
    parts = [row["cycle"][:80], row["estimator"][:40], row["protocol"] if is_plain else row["condition"]]
    stem = re.sub(r"[^\w-]", "_", "_".join(filter(None, [*parts, row["variant"]])))
    while stem.lower() in taken:
        stem += "_"
    taken.add(stem.lower())
    return f"{stem}.csv" if is_plain else f"stress/{stem}.csv"
