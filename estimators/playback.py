"""Running a model over a whole log: in NumPy, which is the definition, or in its compiled C form."""

import ctypes
import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.compiled import LateLibrary
from ..core.documents import Floats
from ..core.errors import InputError, unknown
from ..core.progress import task
from ..logs.signals import CELL_VOLTAGE, EXTREMES
from .c_source import joined_source, weights_header
from .interface import SIGNALS, Sample
from .model import Model
from .registry import ESTIMATORS, estimator_class
from .runs import MAX_SAMPLES_PER_STEP
from .runtime import Runtime
from .variables.port import Port, slots
from .variables.table import PORTS, ports_of

if TYPE_CHECKING:
    import pandas as pd

#: The others stay in NumPy unless asked, so that their stored models keep every bit of their results.
_COMPILED_BY_DEFAULT = ("fusion",)
#: NumPy takes about as long for this many samples as the compiler does for one model.
_SAMPLES_WORTH_COMPILING = 4000
#: Rows between two looks at the progress bar and at Ctrl-C.
_NUMPY_BLOCK, _COMPILED_BLOCK = 10_000, 500_000
#: A cell has these many millivolts, and never as many volts.
_ONLY_MILLIVOLTS = (500.0, 6000.0)
_PER_CELL = [port.name for port in PORTS if port.size == 0 or "cells" in port.needs]

#: Takes a block of rows, and fills the same number of rows of results.
_Player = Callable[[Floats, Floats], None]
_libraries: dict[int, LateLibrary] = {}


def _further_inputs(model: Model) -> list[Port]:
    return [port for port in ports_of(model) if port.causality == "input" and not port.struct]


def _is_in_millivolts(columns: list[Floats]) -> bool:
    values, (low, high) = np.array(columns), _ONLY_MILLIVOLTS
    return bool(np.count_nonzero((values > low) & (values < high)) > values.size / 2)


def _further_columns(model: Model, log: "pd.DataFrame", name: str) -> Floats:
    """Return the columns of the further inputs. Those that the log lacks are unwired."""
    ports = _further_inputs(model)
    cells = [column for column in log if CELL_VOLTAGE.fullmatch(str(column))] if ports else []
    derived: dict[str, Floats] = {}
    if cells:
        each_v = log[cells].to_numpy(float)
        derived = dict(
            zip(EXTREMES[0], (one.reduce(each_v, axis=1) for one in (np.fmin, np.fmax)), strict=True)
        )
    columns = []
    for port in ports:
        wanted = [(port.signal or port.field).format(k) for k in range(1, len(port.elements) + 1)]
        found = cells if cells and wanted[0] == "cell_1_v" else [one for one in wanted if one in log]
        if found and set(found) != set(wanted):
            lacking = [f" The first that it lacks is {one}." for one in wanted if one not in log]
            counted = f"{len(found)} of" if len(found) < len(wanted) else f"{len(found)} columns for"
            raise InputError(
                f"{name} has {counted} the {len(wanted)} columns of {port.name}, which needs one for each of "
                f"cells_series.{''.join(lacking[:1])}"
            )
        unset = derived[wanted[0]] if wanted[0] in derived else np.full(len(log), port.start)
        columns += [log[one].to_numpy(float) if found else unset for one in wanted]
        if (found or derived) and port.unit == "V" and _is_in_millivolts(columns[-len(wanted) :]):
            raise InputError(f"{name} has its cells' voltages in mV, it seems. Give them in V.")
    return np.array(columns).reshape(len(columns), len(log)).T


def host_inputs(model: Model, log: "pd.DataFrame", learn: bool = False) -> Floats:
    """Return a row for each of `log`: the step, `SIGNALS`, the label or NaN, asleep, and further inputs.

    Raises:
        InputError: The log lacks a column that is needed, or its time runs backwards.
    """
    name = log.attrs.get("name", "The log")
    needed = ("time_s", *(one for one in model.parameters.reads() if one not in ("temperature_c", "power_w")))
    if lacking := [one for one in (*needed, *(["soc"] if learn else [])) if one not in log]:
        raise InputError(f"{name} lacks {', '.join(lacking)}, which the model reads.")
    rows = np.empty((len(log), len(SIGNALS) + 3))
    time_s = log["time_s"].to_numpy(float)
    for column, signal in enumerate(SIGNALS, start=1):
        rows[:, column] = log[signal].to_numpy(float) if signal in log else Sample._field_defaults[signal]
    with np.errstate(all="ignore"):
        step_s = np.diff(time_s, prepend=time_s[:1])
        if "power_w" not in log:
            rows[:, 1 + SIGNALS.index("power_w")] = rows[:, 1] * rows[:, 2]
    rows[:, 0] = np.where(np.isnan(step_s), 0.0, step_s)
    if (wrong := np.flatnonzero((rows[:, 0] < 0) | np.isinf(rows[:, 0]))).size:
        raise InputError(
            f"{name}, row {wrong[0]}: the step must be finite and not negative, not {rows[wrong[0], 0]} s."
        )
    rows[:, -2] = log["soc"].to_numpy(float) if learn else math.nan
    rows[:, -1] = log["asleep"].to_numpy(float) > 0 if "asleep" in log else 0.0
    further = _further_columns(model, log, name)
    return np.ascontiguousarray(np.hstack([rows, further])) if further.size else rows


def _library(model: Model, step_s: Floats, insist: bool) -> ctypes.CDLL | None:
    """Return the compiled form of `model` if it is cached, asked for, or by now worth its build."""
    if model.estimator not in ESTIMATORS or type(model.parameters) is not estimator_class(model.estimator):
        return None
    if id(model) not in _libraries:
        sources = {"model.c": joined_source(model, "playback.c").encode(), "weights.h": weights_header(model)}
        _libraries[id(model)] = LateLibrary(lambda: sources, _SAMPLES_WORTH_COMPILING)
        weakref.finalize(model, _libraries.pop, id(model), None)
    samples = float(np.minimum(step_s / model.sample_time_s, MAX_SAMPLES_PER_STEP).sum())
    return _libraries[id(model)].expect(math.inf if insist else samples)


def _compiled_player(library: ctypes.CDLL, model: Model, runtime: Runtime, wanted: Sequence[Port]) -> _Player:
    held = ports_of(model, also_released=True)
    slot = slots(held)
    values = np.zeros(max(slot.values()) + 1)
    for port in held:
        if port.causality == "parameter":
            values[slot[port.name]] = runtime.parameters[port.field]
    inputs = [*(port.name for port in held if port.signal in SIGNALS), "soc_reference", "asleep"]
    inputs += [name for port in _further_inputs(model) for name in port.elements]
    outputs = [name for port in wanted for name in port.elements]
    into, out_of = (np.array([*(slot[name] for name in names), -1], np.intc) for names in (inputs, outputs))
    on_demand = any(port.on_demand for port in wanted)
    library.state_size.restype = ctypes.c_size_t
    state = np.zeros(library.state_size() // 8 + 1)
    library.start(state.ctypes, values.ctypes)
    return lambda rows, out: library.play(
        state.ctypes, values.ctypes, len(rows), rows.ctypes, into.ctypes, out.ctypes, out_of.ctypes, on_demand
    )


def _numpy_player(model: Model, runtime: Runtime, wanted: Sequence[Port]) -> _Player:
    names, has_arrays = [port.name for port in wanted], any(port.size for port in wanted)
    first = end = len(SIGNALS) + 3
    further: dict[str, int | slice] = {}
    for port in _further_inputs(model):
        further[port.field] = slice(end, end + port.size) if port.size else end
        end += len(port.elements)

    def play(rows: Floats, out: Floats) -> None:
        for k, row in enumerate(rows.tolist()):
            row[first - 2] = None if math.isnan(row[first - 2]) else row[first - 2]
            runtime.step(*row[:first], **{field: row[place] for field, place in further.items()})
            out[k] = np.hstack(runtime.read(names)) if has_arrays else runtime.read(names)

    return play


def _chosen_outputs(
    model: Model, outputs: Iterable[str] | None, cells_series: int | None
) -> tuple[Model, list[Port]]:
    """Return the rows of the outputs wanted, and the model, with arrays if one of them needs those."""
    offered = {port.name: port for port in ports_of(model) if port.causality == "output"}
    if outputs is None:
        return model, [port for port in offered.values() if not port.on_demand]
    if isinstance(outputs, str):
        outputs = offered if outputs == "all" else [outputs]
    names = list(dict.fromkeys(outputs))
    for name in sorted(set(names) - set(offered)):
        if name not in _PER_CELL or model.parameters.cell_count():
            raise unknown("output", name, offered)
        from .pack import for_pack

        sized = replace(model, cells_series=cells_series or model.cells_series)
        return _chosen_outputs(for_pack(sized, per_cell=True), names, cells_series)
    return model, [offered[name] for name in names]


class Player:
    """Runs a model over one log after another, and keeps its state. The arguments are those of `replay`."""

    def __init__(
        self,
        model: Model,
        *,
        initial_soc: float | None = None,
        learn: bool = False,
        outputs: Iterable[str] | None = None,
        compiled: bool | None = None,
        **parameters: Any,
    ) -> None:
        self._model, self._wanted = _chosen_outputs(model, outputs, parameters.get("cells_series"))
        self._runtime = Runtime(self._model, initial_soc=initial_soc, **parameters)
        self._learn, self._compiled = learn, compiled
        self._play: _Player | None = None
        self._block = _NUMPY_BLOCK

    def play(self, log: "pd.DataFrame", first_step_s: float = 0.0) -> "pd.DataFrame":
        """Return `time_s` and the outputs at each row. The first log decides between NumPy and C.

        Args:
            log: A table with `time_s` and the signals that the model reads.
            first_step_s: The step that ends at its first row, in seconds.
        """
        import pandas as pd

        model, rows = self._model, host_inputs(self._model, log, self._learn)
        if not 0.0 <= first_step_s < math.inf:
            raise InputError(f"The first step must be finite and not negative, not {first_step_s} s.")
        rows[:1, 0] = first_step_s
        if self._play is None:
            may_compile = (
                model.estimator in _COMPILED_BY_DEFAULT if self._compiled is None else self._compiled
            )
            if may_compile and (library := _library(model, rows[:, 0], insist=bool(self._compiled))):
                self._play = _compiled_player(library, model, self._runtime, self._wanted)
                self._block = _COMPILED_BLOCK
            else:
                self._play = _numpy_player(model, self._runtime, self._wanted)
        kinds = {
            name: float if port.type == "Real" else np.int64
            for port in self._wanted
            for name in port.elements
        }
        results, block = np.empty((len(rows), len(kinds))), self._block
        if len(rows) <= block:
            self._play(rows, results)
        else:
            with task(f"Replaying {model.estimator}", len(rows)) as advance:
                for first in range(0, len(rows), block):
                    self._play(rows[first : first + block], results[first : first + block])
                    advance(min(block, len(rows) - first))
        columns = {name: one.astype(kind) for (name, kind), one in zip(kinds.items(), results.T, strict=True)}
        return pd.DataFrame({"time_s": log["time_s"].to_numpy(copy=True), **columns}, copy=False)


def replay(
    model: Model,
    log: "pd.DataFrame",
    *,
    initial_soc: float | None = None,
    learn: bool = False,
    outputs: Iterable[str] | None = None,
    compiled: bool | None = None,
    **parameters: Any,
) -> "pd.DataFrame":
    """Run a model over a log, as its FMU would.

    Args:
        model: The model to run.
        log: A table with `time_s` and the signals that the model reads. A column `asleep` is obeyed.
            `fusion` also reads the extremes of its cells, or finds them from `cell_1_v`, ...
        initial_soc: The state of charge at the first row, from 0 to 1, or None for unknown.
        learn: Whether the log's `soc` is given as labels, each after its estimate. Otherwise it is not read.
        outputs: The outputs wanted, by the FMU's names, or "all". The default leaves out those that are
            computed only when read, such as the limits. Naming one of `export --per-cell` turns that on.
        compiled: True runs the model's C form, which is built once and cached, and False runs NumPy.
            By default `fusion` is compiled as soon as that saves time. The two forms agree to about
            1e-9, and NumPy takes over where no compiler runs.
        parameters: The other keywords of `Runtime`, such as `cells_series`.

    Returns:
        `time_s` and the outputs at each row of `log`, in the FMU's units. An array is `name[1]`, ...

    Raises:
        InputError: The log lacks a signal, its time runs backwards, an output is unknown, or a
            parameter is outside its range.

    Example:
        >>> from socfmu.estimators import train
        >>> from socfmu.vehicle import simulate
        >>> log = simulate("udds").log
        >>> model = train("elm", log, 20.0, cells_series=96, cells_parallel=2)
        >>> list(replay(model, log))
        ['time_s', 'soc', 'status']
    """
    options: dict[str, Any] = {
        "initial_soc": initial_soc,
        "learn": learn,
        "outputs": outputs,
        "compiled": compiled,
    }
    return Player(model, **options, **parameters).play(log)
