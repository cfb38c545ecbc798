"""Saved traces that later runs must stay close to."""

import contextlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from ..core.documents import Array, Document, Floats, read_json, require_shape, validate
from ..core.errors import InputError
from ..core.output import check_writable, write_text
from ..vehicle.files import without_version
from .metrics import QUANTITIES
from .results import Case, Recording, trace_column
from .spec.baseline_bands import Baseline
from .spec.scenario import Scenario

#: Format 2 adds `outputs`. A baseline that has none is still written as format 1.
FORMAT_VERSION = 2
LIMIT_BYTES = 100_000_000
_CURE = "If that is intended, run with --update-baseline."
#: The car's signals in a baseline, and the decimals that the file keeps of each.
_DECIMALS = {"time_s": 6, "speed_m_s": 3, "current_a": 3, "voltage_v": 3, "temperature_c": 3, "soc": 7}
#: The same for an FMU's outputs, by their band.
_OUTPUT_DECIMALS = {
    "estimated_soc": 7,
    "soh": 6,
    "resistance_factor": 6,
    "energy_remaining_wh": 3,
    "power_limit_w": 2,
}


class Traces(Document):
    """The car's signals on one cycle, each estimator's SOC, and its other outputs by port."""

    signals: dict[str, Array]
    estimates: dict[str, Array]
    outputs: dict[str, dict[str, Array]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.signals.keys() != _DECIMALS.keys():
            raise ValueError(f"signals must be {', '.join(_DECIMALS)}")
        for table in (self.signals, self.estimates, *self.outputs.values()):
            for name, values in table.items():
                require_shape(name, values, len(self.signals["time_s"]))
        return self


class _BaselineFile(Document):
    cycles: dict[str, Traces]


@dataclass(frozen=True, eq=False)
class Departure:
    """A signal that left its band: its difference from the baseline over time."""

    cycle: str
    signal: str
    estimator: str | None
    time_s: Floats
    difference: Floats
    tolerance: float
    outside: np.ndarray

    def __str__(self) -> str:
        worst = int(np.argmax(np.nan_to_num(np.abs(self.difference), nan=np.inf)))
        return (
            f"{self.cycle}{f', {self.estimator}' if self.estimator else ''}: {self.signal} left its band of "
            f"{self.tolerance:g} around the baseline at {self.time_s[self.outside][0]:.10g} s. "
            f"It is furthest at {self.time_s[worst]:.10g} s, by {self.difference[worst]:+.3g}, "
            f"and outside in {self.outside.sum()} of {len(self.time_s)} rows."
        )


def load_baseline(path: Path) -> dict[str, Traces]:
    """Return a baseline file's traces by cycle. Refuses a missing or damaged file, and a newer format."""
    if not path.exists():
        raise InputError(f"The baseline {path} does not exist. Save it with --update-baseline.")
    data = without_version(read_json(path, "baseline", LIMIT_BYTES), path, FORMAT_VERSION)
    return validate(_BaselineFile, data, path).cycles


def traces_of(cycle: str, log: Mapping[str, Floats], outputs: Mapping[str, Mapping[str, Floats]]) -> Traces:
    """Return what a baseline keeps of a log, and of `outputs` by estimator. Each must be finite."""
    others = {
        name: {k: np.round(own[k], _OUTPUT_DECIMALS[q.band]) for k, q in QUANTITIES.items() if k in own}
        for name, own in outputs.items()
    }
    data = {
        "signals": {name: log[name].round(decimals) for name, decimals in _DECIMALS.items()},
        "estimates": {name: np.round(own["soc"], _DECIMALS["soc"]) for name, own in outputs.items()},
        "outputs": {name: ports for name, ports in others.items() if ports},
    }
    return validate(Traces, data, f"Cannot save {cycle} as a baseline")


def save_baseline(cycles: Mapping[str, Traces], path: Path) -> None:
    """Write a baseline file, a line for each signal so that a diff names those that changed."""

    def table(content: Mapping[str, Any] | Floats | int, depth: int) -> str:
        if not isinstance(content, Mapping):
            plain = (content + 0.0).tolist() if isinstance(content, np.ndarray) else content
            return json.dumps(plain, separators=(",", ":")).replace(".0,", ",")
        lines = (
            f"\n{'  ' * (depth + 1)}{json.dumps(key)}: {table(x, depth + 1)}" for key, x in content.items()
        )
        return f"{{{','.join(lines)}\n{'  ' * depth}}}"

    saved = {name: {key: x for key, x in one if x or key != "outputs"} for name, one in cycles.items()}
    version = FORMAT_VERSION if any(one.outputs for one in cycles.values()) else 1
    text = table({"format_version": version, "cycles": saved}, 0)
    if len(text) >= LIMIT_BYTES:
        raise InputError(f"The baseline is larger than the limit of {LIMIT_BYTES / 1e6:g} MB. Run less.")
    write_text(path, text + "\n")


def compare(
    cycle: str,
    log: Mapping[str, Floats],
    outputs: Mapping[str, Mapping[str, Floats]],
    saved: Traces | None,
    bands: Baseline,
) -> Iterator[Departure | str]:
    """Yield each signal of one cycle that left its band, and a sentence for what cannot be compared."""
    if saved is None:
        yield f"{cycle}: the baseline has no such cycle. {_CURE}"
        return
    time_s, saved_s = log["time_s"], saved.signals["time_s"]
    shared = min(len(time_s), len(saved_s))
    is_shifted = np.abs(time_s[:shared] - saved_s[:shared]) > 10.0 ** -_DECIMALS["time_s"]
    rows = int(np.argmax(is_shifted)) if is_shifted.any() else shared
    if rows < max(len(time_s), len(saved_s)):
        yield (
            f"{cycle}: the run has {len(time_s)} rows up to {time_s[-1]:.10g} s, and the baseline "
            f"{len(saved_s)} up to {saved_s[-1]:.10g} s. {_CURE}"
        )
    pairs: list[tuple[str, str | None, Floats, Floats, float, int]] = [
        (name, None, log[name], saved.signals[name], getattr(bands, name), decimals)
        for name, decimals in _DECIMALS.items()
        if name != "time_s"
    ]
    for name, own in outputs.items():
        if name not in saved.estimates:
            yield f"{cycle}, {name}: the baseline has no such estimator. {_CURE}"
            continue
        pairs.append(
            ("estimated_soc", name, own["soc"], saved.estimates[name], bands.estimated_soc, _DECIMALS["soc"])
        )
        for port, before in saved.outputs.get(name, {}).items():
            if port in own and port in QUANTITIES:
                band = QUANTITIES[port].band
                pairs.append(
                    (
                        trace_column(port),
                        name,
                        own[port],
                        before,
                        getattr(bands, band),
                        _OUTPUT_DECIMALS[band],
                    )
                )
            else:
                yield f"{cycle}, {name}: the baseline has its output {port}, and this run has not. {_CURE}"
    for signal, owner, now, before, tolerance, decimals in pairs:
        difference = now[:rows] - before[:rows]
        outside = ~(np.abs(difference) <= tolerance + 0.501 * 10.0**-decimals)
        if outside.any():
            yield Departure(cycle, signal, owner, time_s[:rows], difference, tolerance, outside)


def _path(scenario: Scenario) -> Path | None:
    if scenario.baseline and scenario.baseline.file:
        return scenario.path(scenario.baseline.file)
    return scenario.file.with_suffix(".baseline.json") if scenario.file else None


def has_baseline(scenario: Scenario) -> bool:
    """Return whether a scenario has a `[baseline]` table, or a file of the default name beside it."""
    path = _path(scenario)
    return scenario.baseline is not None or (path is not None and path.exists())


class Regression:
    """A scenario's baseline, read or found writable before anything runs.

    With `keep_others`, an update leaves the cycles and estimators that were not run as they are.
    """

    def __init__(self, scenario: Scenario, update: bool, keep_others: bool, inputs: Iterable[Path]) -> None:
        self._bands = scenario.baseline or Baseline()
        self.path = _path(scenario)
        self.is_compared = has_baseline(scenario) and not update
        self._saved: dict[str, Traces] = {}
        if self.path is None:
            if update or self.is_compared:
                raise InputError("A baseline needs a scenario file to lie beside, or the key baseline.file.")
            return
        if update:
            check_writable(self.path, inputs)
            _require_replaceable(self.path)
        if self.is_compared or (update and keep_others and self.path.exists()):
            self._saved = load_baseline(self.path)

    @property
    def has_every_row(self) -> bool:
        """Whether the saved runs have no long step, so that a new run must take none either."""
        steps = (np.diff(one.signals["time_s"]) for one in self._saved.values())
        return bool(self._saved) and all(not x.size or x.max() < 1.5 * x.min() for x in steps)

    def findings(self, name: str, recording: Recording, cases: Sequence[Case]) -> list[Departure | str]:
        """Return each departure of one run from the baseline, and a sentence for what it does not cover."""
        return list(
            compare(name, _signals(recording), _outputs(recording, cases), self._saved.get(name), self._bands)
        )

    def save(self, recordings: Mapping[str, Recording], cases: Sequence[Case]) -> None:
        """Make this run the baseline."""
        cycles = dict(self._saved)
        for name, recording in recordings.items():
            outputs, old = _outputs(recording, cases), cycles.get(name)
            if old and len(old.signals["time_s"]) == recording.steps + 1:
                outputs = {
                    k: {"soc": soc, **old.outputs.get(k, {})} for k, soc in old.estimates.items()
                } | outputs
            cycles[name] = traces_of(name, _signals(recording), outputs)
        assert self.path is not None
        save_baseline(cycles, self.path)


def _signals(recording: Recording) -> Mapping[str, Floats]:
    """Return the true signals. What a measured log lacks is -1."""
    if recording.trip:
        return recording.true
    lacking = np.full(recording.steps + 1, np.nan)
    return {name: np.nan_to_num(recording.true.get(name, lacking), nan=-1.0) for name in _DECIMALS}


def _outputs(recording: Recording, cases: Sequence[Case]) -> dict[str, Mapping[str, Floats]]:
    """Return each estimator's outputs. Rows that its FMU did not answer hold -1."""
    outputs: dict[str, Mapping[str, Floats]] = {}
    for case in (case for case in cases if case.recording is recording):
        is_answered = np.zeros(recording.steps + 1, bool)
        is_answered[case.answered] = True
        ports = [port for port in ("soc", *QUANTITIES) if port in case.outputs]
        outputs[case.estimator] = {port: np.where(is_answered, case.outputs[port], -1.0) for port in ports}
    return outputs


def _require_replaceable(path: Path) -> None:
    """Refuse to write over a file of another kind. A damaged baseline, as after a merge, may go."""
    data = {"cycles": None}
    with contextlib.suppress(InputError):
        data = read_json(path, "baseline", LIMIT_BYTES)
    if path.suffix.lower() != ".json" or "cycles" not in data:
        raise InputError(f"baseline.file: {path} is not a baseline. Choose a new name that ends in .json.")
