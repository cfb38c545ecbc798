"""Finding what a scenario asks for and no run would heed: a key, a requirement or a fault."""

from collections import Counter
from collections.abc import Collection, Iterator

from ...core.errors import suggest
from ...estimators import ESTIMATORS
from .conditions import Conditions
from .names import entries
from .requirements import OF_FAULTS, Requirement
from .scenario import Scenario
from .sensor_faults import Fault
from .texts import is_among

#: These keys change only the car's drives. Of them, the second lot also shape the training of an estimator.
_OF_DRIVES = ("initial_soc", "initial_temperature_c", "step_s", "every_row", "obey_power_limits", "ageing")
_OF_TRAINING = ("plant", "cell", "vehicle", "ambient_c")


def needs_a_cycle(scenario: Scenario, key: str, is_swept: bool = False) -> str:
    """Return why a key of a scenario has no effect, as it has only logs; or nothing."""
    trains = not is_swept and any(
        entry in ESTIMATORS for entry in entries(scenario).values() if isinstance(entry, str)
    )
    if scenario.cycles or key not in (*_OF_DRIVES, *(() if trains else _OF_TRAINING)):
        return ""
    cure = (
        ' A log\'s own goes in its table, as in { path = "a.csv", initial_soc = 1 }.'
        if key == "initial_soc"
        else ""
    )
    return f"is for the car, and a measured log stays as it is. Add cycles, or leave it out.{cure}"


def repeated_ids(scenario: Scenario) -> Iterator[str]:
    """Yield a line for each id that several requirements have."""
    for name, count in Counter(one.id for one in scenario.requirements()).items():
        if count > 1:
            yield f"require: {count} requirements have the id {name}. Give each its own."


def unheeded(given: Conditions, left_out: Collection[str] = (), is_partial: bool = False) -> Iterator[str]:
    """Yield a line, starting with its key, for each thing that was asked for and matches nothing.

    Args:
        given: The scenario.
        left_out: What the scenario's own runs are called, where a command line has picked others.
        is_partial: Whether a requirement may be for a run that was left out.
    """
    scenario = given.scenario
    for key in () if left_out else sorted(scenario.model_fields_set):
        if reason := needs_a_cycle(scenario, key):
            yield f"{key}: {reason}"
    yield from repeated_ids(scenario)
    for number, fault in enumerate(scenario.faults):
        yield from (f"faults.{number}: {line}" for line in _unknown_runs(given, fault, left_out))
        runs = [run for run in given.runs if fault in given.faults(run)]
        if runs and not left_out and (longest_s := max(map(given.duration_s, runs))) < fault.from_s:
            yield f"faults.{number}: from_s is {fault.from_s:g}, and its runs end by {longest_s:.10g} s."
    for one in scenario.requirements():
        key = "require" if one in scenario.require else "expect"
        lines = list(_unknown_runs(given, one, left_out if is_partial else ()))
        if lines and not any(_unknown_runs(given, one, left_out)):
            lines = [f"--cycle leaves out some of {', '.join(one.cycles or ())}. To go on, add --partial."]
        yield from (f"{key}: {one.id}: {line}" for line in lines or _unmatched(given, one, is_partial))


def _unknown_runs(given: Conditions, span: Fault | Requirement, left_out: Collection[str]) -> Iterator[str]:
    known = {*left_out, *(alias for run in given.runs for alias in given.aliases(run))}
    for text in span.cycles or ():
        if not is_among(text, known):
            yield f"there is no cycle or log {text!r}. {suggest(text, given.runs):.600}"


def _unmatched(given: Conditions, requirement: Requirement, is_partial: bool) -> Iterator[str]:
    runs = [run for run in given.runs if requirement in given.requirements_on(run)]
    if not runs and not is_partial:
        needed = "a cycle" if requirement.is_of_the_car else "a run with [[faults]]"
        yield f"{requirement.figure} needs {needed}."
    for run in runs:
        (from_s, until_s), cure = requirement.window_s, "Say with `cycles` which runs it is for."
        if from_s > given.duration_s(run):
            yield f"from_s is {from_s:g}, and {run} ends at {given.duration_s(run):.10g} s. {cure}"
        elif requirement.is_of_the_car and run in given.logs:
            yield f"{requirement.figure} is a figure of the car, which the log {run} does not have."
        elif requirement.figure in OF_FAULTS and all(x.from_s > until_s for x in given.faults(run)):
            yield f"{requirement.figure} needs a fault, and none begins in that time on {run}."
