"""From logs or a cell to a model: checking options, holding runs back, fitting, provenance."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError
from threadpoolctl import threadpool_limits

from .. import __version__
from ..core.documents import Document, Floats, problems, validate
from ..core.errors import InputError
from ..core.output import StrPath
from ..core.progress import notices, task, track
from ..logs import InitialSoc, ReadOptions
from ..logs.coverage import coverage
from .consistency import log_name
from .fusion import Fusion
from .interface import CELL_SIGNALS, SIGNALS, Estimator
from .metrics import score
from .model import HeldBack, HeldBackVoltage, Model, Provenance, Source
from .registry import estimator_class
from .runs import Run, TrainingData, cell_scales, resample
from .sketch import fingerprint, sketch_logs
from .sources.learned import voltage_rmse_v
from .sources.material import Material, gather
from .sources.split import held_back_logs
from .training_logs import Battery, LogSources, labelled_parts

_MIN_SAMPLES = 20
_MIN_SOC_RANGE = 0.1
#: An RMSE from which a model is of no use. Always answering 0.5 gives about 0.29.
_USELESS_RMSE = 0.1
#: The same for the voltage of one cell, in V.
_USELESS_RMSE_V = 0.1
_MAX_SELF_CHECK_SAMPLES = 7200


class _Arguments(Battery):
    seed: Annotated[int, Field(ge=0)]
    sample_time_s: Annotated[float, Field(ge=1e-3, le=3600)]


class _Trial(NamedTuple):
    """The error of a fit on the logs that it left out."""

    soc: HeldBack | None = None
    voltage: HeldBackVoltage | None = None


def check_options(estimator: str, options: Mapping[str, Any] | None) -> Document:
    """Return the `options` of `estimator` with their defaults. Refuses an unknown key or a bad value."""
    return validate(estimator_class(estimator).Options, options or {}, f"Options of {estimator}")


def train(
    estimator: str,
    logs: LogSources = (),
    capacity_ah: float | None = None,
    *,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    sample_time_s: float = 1.0,
    cells_series: int | None = None,
    cells_parallel: int = 1,
    initial_soc: InitialSoc = None,
    read_options: ReadOptions | None = None,
    hold_back: bool = True,
    full_voltage_v: float | None = None,
    cell: StrPath | None = None,
) -> Model:
    """Fit an estimator to logs or, for `fusion`, also to a cell or a data sheet.

    Args:
        estimator: One of `ESTIMATORS`.
        logs: Files, folders or tables, with or without SOC labels.
        capacity_ah: The capacity of one cell, in Ah. By default that of `cell`.
        seed: One seed gives one model, on any number of cores.
        options: The estimator's own options, by name.
        sample_time_s: The estimator's period, in s.
        cells_series: For a pack's logs, the cells in series. By default it is guessed from the voltage.
        cells_parallel: For a pack's logs, the cells in parallel.
        initial_soc: The first SOC, as a fraction, of logs that have no labels.
        read_options: How to read the files.
        hold_back: Whether a first fit leaves a fifth of the logs out, and is scored on them.
        full_voltage_v: One full cell's voltage at rest, in V. With it, logs that have no labels are
            placed on the SOC axis by their voltage.
        cell: A cell's name or file. `fusion` also takes a data sheet's table, and then needs no logs.

    Returns:
        The model fitted to all logs. `provenance.held_back` has the error of the first fit, or
        `provenance.held_back_voltage` if logs were placed. `provenance.coverage`
        says what the logs do and do not cover.

    Raises:
        InputError: An option is bad, the logs are too few or contradict the capacity or the cells
            in series, or the fit diverges.

    Example:
        >>> from socfmu.vehicle import training_drives
        >>> model = train("elm", training_drives(count=5), 20.0, cells_series=96, cells_parallel=2)
        >>> len(model.provenance.data), model.provenance.held_back.rmse < 0.1
        (5, True)
    """
    kind, options = estimator_class(estimator), dict(options or {})
    if cell is not None and kind is not Fusion:
        options["cell"], cell = str(cell), None
    chosen = check_options(estimator, options)
    logs = [logs] if isinstance(logs, str | os.PathLike | pd.DataFrame) else list(logs)
    if not logs and cell is None:
        raise InputError("No logs were given. Name a file or a folder, or train fusion with --cell.")
    if capacity_ah is None and cell is None:
        raise InputError("Give the capacity of one cell in Ah with --capacity.")
    arguments = (
        1.0 if capacity_ah is None else capacity_ah,
        cells_series,
        cells_parallel,
        seed,
        sample_time_s,
    )
    battery = validate(_Arguments, dict(zip(_Arguments.model_fields, arguments, strict=True)), "Training")
    material = gather(
        logs, battery, initial_soc, read_options, full_voltage_v, cell, capacity_ah is None, seed
    )
    tables, capacity_ah = [*material.measured, *material.simulated], material.capacity_ah
    cells_series, signals = material.cells_series, material.signals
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
    measured = [k for k in by_log if k < len(material.measured)]
    data = TrainingData(_joined(by_log.values()), capacity_ah, sample_time_s, signals, seed)
    data.require_rows(_MIN_SAMPLES, estimator)
    _check_soc_range(data)

    # One thread of BLAS makes the result the same on any number of cores.
    with threadpool_limits(1), ThreadPoolExecutor(1) as beside:
        # For a quick fit, describing the logs is a fair part of the work.
        sketches = beside.submit(sketch_logs, tables, cells_series)
        covering = beside.submit(coverage, material.measured, capacity_ah * cells_parallel)
        trial = _Trial()
        # With no labels, only `fusion` has something to be scored on: its voltage.
        if hold_back and measured and (kind is Fusion or not material.placed):
            held = held_back_logs(
                [tables[k] for k in measured], [sketches.result()[k] for k in measured], cells_series
            )
            trial = _trial(estimator, chosen, data, list(by_log.values()), held, bool(material.placed))
        with task(f"Training {estimator}"):
            parameters = _fit(kind, chosen, data)
        if isinstance(parameters, Fusion):
            parameters = material.with_doubts(parameters)
        if hold_back or material.origin():
            _warn_if_useless(parameters, data, trial, material)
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
        held_back=trial.soc,
        held_back_voltage=trial.voltage,
        coverage=(covered.summary(), *covered.advice()) if measured else (),
        origin=material.origin(),
        hours=_hours(_joined(by_log[k] for k in measured)) if kind is Fusion else {},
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


def _hours(runs: Sequence[Run]) -> dict[int, tuple[float, ...]]:
    """Return the hours of `runs` in each tenth of SOC, by their temperature to the nearest 5 °C."""
    hours: dict[int, Floats] = defaultdict(lambda: np.zeros(10))
    for run in runs:
        bands, tenths = 5 * np.round(run.temperature_c / 5.0), np.clip(10.0 * run.soc, 0, 9).astype(int)
        for band in np.unique(bands):
            hours[int(band)] += np.bincount(tenths, run.duration_s * (bands == band), 10) / 3600.0
    return {band: tuple(hours[band].round(3).tolist()) for band in sorted(hours)}


def _warn_if_useless(parameters: Estimator, data: TrainingData, trial: _Trial, material: Material) -> None:
    if trial.soc:
        rmse, where = trial.soc.rmse, "logs that it had not seen"
    else:
        run = max(data.runs, key=lambda run: np.ptp(run.soc)).window(0, _MAX_SELF_CHECK_SAMPLES)
        rmse, where = score(run.soc, parameters.replay(run)).rmse, "its own training log"
    has_bad_voltage = trial.voltage and trial.voltage.rmse_v > _USELESS_RMSE_V
    if material.placed and (has_bad_voltage or not max(rmse, material.label_std) < _USELESS_RMSE):
        notices.warning(
            "Do not rely on this model: the logs do not agree on how the voltage follows the SOC. Check "
            "--capacity, --full-voltage and the current's sign, and that all logs are of one kind of cell."
        )
    elif not rmse < _USELESS_RMSE:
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


def _trial(
    estimator: str,
    options: Document,
    data: TrainingData,
    by_log: Sequence[Sequence[Run]],
    held: set[int],
    is_placed: bool,
) -> _Trial:
    """Fit without the logs that are `held`, and return the error on those: of the voltage if `is_placed`."""
    if not held:
        notices.info(
            "With one log, or copies of one, no whole run can be held back, so there is no held-back error."
        )
        return _Trial()
    rest = replace(data, runs=_joined(runs for k, runs in enumerate(by_log) if k not in held))
    unseen = _joined(by_log[k] for k in sorted(held))
    try:
        with task(f"Training {estimator} without {len(held)} of {len(by_log)} logs"):
            parameters = _fit(estimator_class(estimator), options, rest)
    except InputError as error:
        notices.warning("There is no held-back error, as the other logs alone give no fit: %s", error)
        return _Trial()
    names = tuple(dict.fromkeys(run.name for run in unseen))
    if is_placed and isinstance(parameters, Fusion):
        return _Trial(
            voltage=HeldBackVoltage(runs=names, rmse_v=voltage_rmse_v(parameters, unseen, data.sample_time_s))
        )
    scores = [score(run.soc, parameters.replay(run)) for run in track(unseen, "Scoring the held-back logs")]
    if not np.isfinite([one.rmse for one in scores]).all():
        raise InputError("The fit diverged: its estimate on the held-back logs is not finite.")
    rmse, max_error = float(np.mean([one.rmse for one in scores])), max(one.max_error for one in scores)
    return _Trial(HeldBack(runs=names, rmse=rmse, max_error=max_error))
