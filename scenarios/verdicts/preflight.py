"""Before any run: refusing a requirement or a fault that the FMUs at hand cannot answer."""

from collections.abc import Collection, Iterable, Iterator, Sequence, Set

from ...core.documents import refusal
from ...core.errors import suggest
from ...logs.signals import CELL_VOLTAGE
from ..alarms import INJECTED, POWER_LIMITS
from ..fmu_under_test import FmuUnderTest
from ..log_replay import with_soc_extremes
from ..metrics import NEEDED_PORTS, TRIP_COLUMNS
from ..results import trace_column
from ..spec.conditions import Conditions
from ..spec.requirements import Requirement
from ..spec.sensor_faults import SENSED, Fault
from ..trips import true_columns

#: The inputs through which an FMU reads a signal.
_READ_THROUGH = {
    "current": {"current", "power"},
    "voltage": {"voltage", "power"},
    "temperature": {"temperature"},
}
_EXTREMES = {"lowest_cell_voltage", "highest_cell_voltage"}


def reads(fmu: FmuUnderTest, signal: str) -> bool:
    """Return whether a fault on `signal`, such as "current" or "cell_17", can reach an FMU's estimate."""
    if fmu.path.suffix.lower() != ".fmu":  # An estimator in Python gets every signal.
        return True
    ports = _READ_THROUGH.get(signal) or {f"cell_voltage[{signal.removeprefix('cell_')}]", *_EXTREMES}
    return not ports.isdisjoint(fmu.fmu.inputs)


def unanswered(
    requirement: Requirement, fmus: Sequence[FmuUnderTest], columns: Collection[str], run: str
) -> Iterator[str]:
    """Yield a line for a figure or a signal that no FMU gives on the `run` whose log has these `columns`."""
    outputs = {port for fmu in fmus for port in fmu.fmu.outputs}
    if any(fmu.path.suffix.lower() != ".fmu" for fmu in fmus):  # Its outputs show only in a run.
        return
    if signal := requirement.signal:
        known = [
            *columns,
            *(
                f"measured_{name}"
                for name in columns
                if name in SENSED.values() or CELL_VOLTAGE.fullmatch(name)
            ),
        ]
        known += ["estimated_soc", "error", *map(trace_column, sorted(outputs - {"soc"}))] if fmus else []
        if signal not in known:
            cure = suggest(signal, known)
            yield f"{requirement.id}: the trace of {run} has no signal {signal!r}. {cure:.900}"
        return
    for bound in requirement.bounds():
        yield from (f"{requirement.id}: {line}" for line in _lacking(bound.source, outputs))


def _lacking(figure: str, outputs: Set[str]) -> Iterator[str]:
    ports = (
        POWER_LIMITS if figure in ("max_power_ratio", "unsafe_share") else (NEEDED_PORTS.get(figure, "soc"),)
    )
    if figure not in TRIP_COLUMNS and outputs.isdisjoint(ports):
        yield f"{figure} needs an FMU with the output {ports[0]}, and there is none."


def require_figure(key: str, figure: str, fmus: Sequence[FmuUnderTest]) -> None:
    """Refuse the `figure` of a `key` if none of the FMUs has the output for it."""
    for line in _lacking(figure, {port for fmu in fmus for port in fmu.fmu.outputs}):
        raise refusal(key, [line])


def _unread(
    faults: Iterable[Fault], fmus: Sequence[FmuUnderTest], columns: Collection[str], run: str
) -> Iterator[str]:
    for fault in faults:
        if fault.column not in columns:
            cure = " The car logs each cell with per_cell = true." if fault.signal not in SENSED else ""
            yield f"faults: {run} has no signal {fault.signal}.{cure}"
        elif not fmus:
            yield f"faults: there is no estimator or FMU to read {fault.signal}."
        else:
            deaf = (fmu.name for fmu in fmus if not reads(fmu, fault.signal))
            yield from (
                f"faults: {name} does not read {fault.signal}, so that fault tests nothing." for name in deaf
            )


def require_answers(given: Conditions, fmus: Sequence[FmuUnderTest]) -> None:
    """Refuse a scenario whose `[[require]]` or `[[faults]]` name what its runs will not have."""
    scenario, lines = given.scenario, list[str]()
    for run in given.runs if scenario.require or scenario.faults else ():
        columns = (
            list(with_soc_extremes(given.logs[run].table))
            if run in given.logs
            else true_columns(given, run, fmus)
        )
        columns += [INJECTED] if given.faults(run) else []
        lines += _unread(given.faults(run), fmus, columns, run)
        for requirement in (one for one in given.requirements_on(run) if one in scenario.require):
            lines += (f"require: {line}" for line in unanswered(requirement, fmus, columns, run))
    if lines:
        raise refusal(scenario.file or "The scenario", list(dict.fromkeys(lines)))
