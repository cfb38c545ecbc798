"""From labelled logs to a model: checking options, holding runs back, fitting, provenance."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError
from threadpoolctl import threadpool_limits

from .. import __version__
from ..core.documents import Document, problems, validate
from ..core.errors import InputError
from ..core.progress import notices, task, track
from ..logs import InitialSoc, ReadOptions
from ..logs.coverage import coverage
from .consistency import log_name
from .interface import CELL_SIGNALS, SIGNALS, Estimator
from .metrics import score
from .model import HeldBack, Model, Provenance, Source
from .registry import estimator_class
from .runs import Run, TrainingData, cell_scales, resample
from .sketch import fingerprint, sketch_logs
from .sources.split import held_back_logs
from .training_logs import Battery, LogSources, labelled_parts, load_training_logs

_MIN_SAMPLES = 20
_MIN_SOC_RANGE = 0.1
#: An RMSE from which a model is of no use. Always answering 0.5 gives about 0.29.
_USELESS_RMSE = 0.1
_MAX_SELF_CHECK_SAMPLES = 7200


class _Arguments(Battery):
    seed: Annotated[int, Field(ge=0)]
    sample_time_s: Annotated[float, Field(ge=1e-3, le=3600)]


def check_options(estimator: str, options: Mapping[str, Any] | None) -> Document:
    """Return the `options` of `estimator` with their defaults. Refuses an unknown key or a bad value."""
    return validate(estimator_class(estimator).Options, options or {}, f"Options of {estimator}")


def train(
    estimator: str,
    logs: LogSources,
    capacity_ah: float,
    *,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    sample_time_s: float = 1.0,
    cells_series: int | None = None,
    cells_parallel: int = 1,
    initial_soc: InitialSoc = None,
    read_options: ReadOptions | None = None,
    hold_back: bool = True,
) -> Model:
    """Fit an estimator to logs.

    Args:
        estimator: One of `ESTIMATORS`.
        logs: Files, folders or tables, with or without SOC labels.
        capacity_ah: The capacity of one cell, in Ah.
        seed: One seed gives one model, on any number of cores.
        options: The estimator's own options, by name.
        sample_time_s: The estimator's period, in s.
        cells_series: For a pack's logs, the cells in series. By default it is guessed from the voltage.
        cells_parallel: For a pack's logs, the cells in parallel.
        initial_soc: The first SOC, as a fraction, of logs that have no labels.
        read_options: How to read the files.
        hold_back: Whether a first fit leaves a fifth of the logs out, and is scored on them.

    Returns:
        The model fitted to all logs. `provenance.held_back` has the error of the first fit, and
        `provenance.coverage` says what the logs do and do not cover.

    Raises:
        InputError: An option is bad, the logs are too few or contradict the capacity or the cells
            in series, or the fit diverges.

    Example:
        >>> from socfmu.vehicle import training_drives
        >>> model = train("elm", training_drives(count=5), 20.0, cells_series=96, cells_parallel=2)
        >>> len(model.provenance.data), model.provenance.held_back.rmse < 0.1
        (5, True)
    """
    kind, chosen = estimator_class(estimator), check_options(estimator, options)
    arguments = (capacity_ah, cells_series, cells_parallel, seed, sample_time_s)
    battery = validate(_Arguments, dict(zip(_Arguments.model_fields, arguments, strict=True)), "Training")
    tables, cells_series, signals = load_training_logs(logs, battery, initial_soc, read_options)
    by_log: dict[int, list[Run]] = {}
    for k, table in enumerate(tables):
        parts = (
            resample(part, sample_time_s, cells_series, cells_parallel)
            for part in labelled_parts(table, signals)
        )
        if runs := [run for run in parts if len(run) > 1]:
            by_log[k] = runs
        else:
            notices.warning("%s is left out: it holds no whole labelled sample.", log_name(table))
    data = TrainingData(_joined(by_log.values()), capacity_ah, sample_time_s, signals, seed)
    data.require_rows(_MIN_SAMPLES, estimator)
    _check_soc_range(data)

    # One thread of BLAS makes the result the same on any number of cores.
    with threadpool_limits(1), ThreadPoolExecutor(1) as beside:
        # For a quick fit, describing the logs is a fair part of the work.
        sketches = beside.submit(sketch_logs, tables, cells_series)
        covering = beside.submit(coverage, tables, capacity_ah * cells_parallel)
        held_back = None
        if hold_back:
            held = held_back_logs(
                [tables[k] for k in by_log], [sketches.result()[k] for k in by_log], cells_series
            )
            held_back = _held_back_error(estimator, chosen, data, list(by_log.values()), held)
        with task(f"Training {estimator}"):
            parameters = _fit(kind, chosen, data)
        if hold_back:
            _warn_if_useless(parameters, data, held_back)
    covered = covering.result()
    scales = dict(zip(SIGNALS, cell_scales(cells_series, cells_parallel), strict=True))
    ranges = {
        signal: _range(tables, signal, scales[signal])
        for signal in signals
        if signal in CELL_SIGNALS or signal in parameters.reads()
    }
    provenance = Provenance(
        data=tuple(
            Source(
                name=log_name(table),
                rows=len(table),
                fingerprint=fingerprint(table),
                sketch=sketch,
            )
            for table, sketch in zip(tables, sketches.result(), strict=True)
        ),
        seed=seed,
        options=chosen.model_dump(mode="json"),
        held_back=held_back,
        coverage=(covered.summary(), *covered.advice()),
        socfmu_version=__version__,
    )
    return Model(
        parameters,
        float(capacity_ah),
        estimator,
        float(sample_time_s),
        cells_series,
        cells_parallel,
        ranges,
        provenance,
    )


def _range(tables: Sequence[pd.DataFrame], signal: str, scale: float) -> tuple[float, float]:
    values = np.concatenate([table[signal].to_numpy(float) for table in tables])
    return float(np.fmin.reduce(values)) * scale, float(np.fmax.reduce(values)) * scale


def _joined(by_log: Iterable[Sequence[Run]]) -> tuple[Run, ...]:
    return tuple(run for runs in by_log for run in runs)


def _check_soc_range(data: TrainingData) -> None:
    low, high = min(run.soc.min() for run in data.runs), max(run.soc.max() for run in data.runs)
    if high - low < _MIN_SOC_RANGE:
        notices.warning(
            "Too little data to learn from: SOC stays within %.3f to %.3f. Give logs that cover its range.",
            *(low, high),
        )


def _warn_if_useless(parameters: Estimator, data: TrainingData, held_back: HeldBack | None) -> None:
    if held_back:
        rmse, where = held_back.rmse, "logs that it had not seen"
    else:
        run = max(data.runs, key=len).window(0, _MAX_SELF_CHECK_SAMPLES)
        rmse, where = score(run.soc, parameters.replay(run)).rmse, "its own training log"
    if not rmse < _USELESS_RMSE:
        notices.warning(
            "Do not rely on this model: its error is %.0f points of SOC (RMSE) on %s. Check the labels and "
            "--capacity, add logs of the conditions that it must meet, or choose another estimator.",
            *(100 * rmse, where),
        )


def _fit(kind: type[Estimator], options: Document, data: TrainingData) -> Estimator:
    try:
        return kind.fit(data, options)
    except (ValidationError, np.linalg.LinAlgError) as error:
        cause = problems(kind, error)[0] if isinstance(error, ValidationError) else error
        raise InputError(
            f"The fit diverged ({cause}). Try more varied logs, or the default options."
        ) from error


def _held_back_error(
    estimator: str, options: Document, data: TrainingData, by_log: Sequence[Sequence[Run]], held: set[int]
) -> HeldBack | None:
    if not held:
        notices.info(
            "With one log, or copies of one, no whole run can be held back, so there is no held-back error."
        )
        return None
    rest = replace(data, runs=_joined(runs for k, runs in enumerate(by_log) if k not in held))
    unseen = _joined(by_log[k] for k in sorted(held))
    try:
        with task(f"Training {estimator} without {len(held)} of {len(by_log)} logs"):
            parameters = _fit(estimator_class(estimator), options, rest)
    except InputError as error:
        notices.warning("There is no held-back error, as the other logs alone give no fit: %s", error)
        return None
    scores = [score(run.soc, parameters.replay(run)) for run in track(unseen, "Scoring the held-back logs")]
    if not np.isfinite([one.rmse for one in scores]).all():
        raise InputError("The fit diverged: its estimate on the held-back logs is not finite.")
    return HeldBack(
        runs=tuple(dict.fromkeys(run.name for run in unseen)),
        rmse=float(np.mean([one.rmse for one in scores])),
        max_error=max(one.max_error for one in scores),
    )
