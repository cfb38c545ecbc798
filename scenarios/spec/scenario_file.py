"""Reading a scenario, and finding every problem in it before anything runs."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...core.documents import Document, RefusalError, problems, read_toml, refusal
from ...core.errors import InputError, suggest
from ...core.output import StrPath
from ...core.progress import muted, notices
from ...core.text import read_text
from ...estimators import ESTIMATORS, load_model
from ...estimators.registry import estimator_class
from ...vehicle import CYCLES, count_rows, load_vehicle
from ...vehicle.cycles import MAX_STEPS
from ...vehicle.files import without_version
from ..cosim.archive import CannotRunHereError
from ..cosim.master import Fmu
from ..cosim.port_map import PortMap
from .asked import repeated_ids, unheeded
from .conditions import Files, chained, conditions, fresh_vehicle, read, read_logs, read_plant
from .names import ALL, built_in, entries, is_word, routes
from .requirements import Requirement
from .scenario import FORMAT_VERSION, OutsideFmu, Route, Scenario, changed
from .sweep_plan import sweep_problems
from .texts import BACKSLASH_CURE

LIMIT_BYTES = 1_000_000
#: About what a row of a trace takes in its CSV file.
BYTES_A_ROW = 300
_BROKEN = object()
#: A backslash in double quotes that starts none of TOML's escapes.
_BAD_ESCAPE = re.compile(r'(?m)^[^#\n]*"(?:[^"\\\n]|\\.)*?\\(?![btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_Errors = tuple[type[InputError], ...]


def load_scenario(
    source: StrPath | Scenario | Mapping[str, Any] | None = None,
    values: Mapping[str, Any] | None = None,
    files: Files | None = None,
) -> Scenario:
    """Read a scenario and check it as `socfmu run` does. No FMU's code runs.

    Args:
        source: A TOML file, a `Scenario`, or a mapping with its keys. By default, the default scenario.
        values: Changes under dotted keys, such as `{"vehicle.mass_kg": 1980}`.
        files: A dict in which to leave the cycles, cells and vehicles that were read.

    Returns:
        The scenario, with its paths relative to its file.

    Raises:
        InputError: With every unknown key or name, impossible value, and missing or damaged file at once.

    Example:
        >>> load_scenario({"cycles": "udds"}, {"sensors.current_offset_a": 0.5}).sensors.faults()
        {'current_offset_a': 0.5}
    """
    data, file = _data(source)
    return _checked(changed(data, values or {}), file, {} if files is None else files)


def load_selection(
    source: StrPath | Scenario | Mapping[str, Any] | None,
    values: Mapping[str, Any],
    cycles: Sequence[StrPath],
    estimators: Sequence[StrPath],
    fmus: Sequence[StrPath],
    ports: PortMap | None,
    plant: StrPath | None,
    plant_ports: PortMap | None,
    files: Files,
    is_partial: bool = False,
) -> Scenario:
    """Return a scenario as `load_scenario` does, with the cycles, estimators and FMUs of a command line.

    Each is one of the scenario's own by name, a built-in name, or a path from the working folder.
    An FMU that cannot run here is let through, so that the others still give their results.
    With `is_partial`, so is a requirement on a cycle or log that `cycles` leave out.
    """
    data, file = _data(source)
    data = changed(data, values)
    own = _usable(data)[0].read_from(file)
    own_routes, own_entries = routes(own), entries(own)

    def located(given: StrPath, names: Iterable[str]) -> str:
        text = str(given)
        return (
            text
            if not file or built_in(text, names) or is_word(text, Path(text))
            else str(Path(text).absolute())
        )

    def route(given: StrPath) -> Any:
        if str(given) in own_routes:
            return own_routes[str(given)].model_copy(update={"name": str(given)})
        return located(given, CYCLES)

    def estimator(given: StrPath) -> str:
        entry = own_entries.get(str(given))
        is_own = isinstance(entry, str) and not built_in(str(given), ESTIMATORS)
        return str(entry) if is_own else located(given, (*ESTIMATORS, ALL))

    def fmu(given: StrPath) -> Any:
        for name, entry in own_entries.items():
            if isinstance(entry, OutsideFmu) and name == str(given):
                return entry.model_copy(update={"name": name})
        for entry in own.fmus:
            if own.path(entry.path).resolve() == Path(given).resolve():
                return entry
        return {"path": located(given, ())}

    left_out: set[str] = set()
    if cycles:
        with muted():
            own_logs = read_logs(own, {})
        left_out = {
            x.lower() for x in (*own_routes, *own_logs, *(log.path.parent.name for log in own_logs.values()))
        }
        picked = {name: own_logs[name] for name in map(str, cycles) if name in own_logs}
        data["cycles"] = [route(given) for given in cycles if str(given) not in picked]
        data["logs"] = [
            log.entry.model_copy(update={"path": str(log.path.absolute()), "name": name})
            for name, log in picked.items()
        ]
    if estimators or fmus:
        data["estimators"], data["fmus"] = list(map(estimator, estimators)), list(map(fmu, fmus))
    for key, flag, given in (("cycles", "--cycle", cycles), ("fmus", "--fmu", fmus)):
        # Those that were picked from the scenario's own list keep what was set in them.
        lost = [name for name in values if name.partition(".")[0] == key]
        if (
            given
            and lost
            and not (key in own.model_fields_set and any(isinstance(x, Document) for x in data[key]))
        ):
            raise InputError(
                f"--set {lost[0]} would have no effect, as {flag} replaces the scenario's {key}. "
                f"Leave {flag} out, and list the entry in a scenario file."
            )
    if ports and (mapping := ports.model_dump(exclude_defaults=True)):
        listed = data["fmus"] if estimators or fmus else list(own.fmus)
        if not listed:
            raise InputError("--port and --parameter are for an FMU that is given with --fmu. Add one.")
        data["fmus"] = [_merged(entry, mapping) for entry in listed]
    if plant and not (own.plant and own.path(own.plant.path).resolve() == Path(plant).resolve()):
        mapped = changed({}, {key: x for key, x in values.items() if key.startswith("plant.")})
        data["plant"] = mapped.get("plant", {}) | {"path": located(plant, ())}
    if plant_ports and (mapping := plant_ports.model_dump(exclude_defaults=True)):
        if not data.get("plant"):
            raise InputError("--plant-port and --plant-parameter are for the FMU of --plant. Add one.")
        data["plant"] = _merged(data["plant"], mapping)
    # The sweep may name FMUs or faults that this selection leaves out.
    with_sweep = not (estimators or fmus or (cycles and (own.faults or own.logs)))
    return _checked(data, file, files, with_sweep, (CannotRunHereError,), left_out, is_partial)


def load_requirements(
    source: StrPath | Mapping[str, Any] | None, expect: Mapping[str, Any]
) -> list[Requirement]:
    """Return the requirements of a file of only `[[require]]` and `[expect]`, with more keys for that."""
    data, file = _data(source)
    data = changed(data, {f"expect.{key}": limit for key, limit in expect.items()})
    scenario, lines = _usable({key: data[key] for key in ("require", "expect") if key in data})
    lines += _misread_booleans(data, scenario, "")
    lines += (
        f"{key}: only [[require]] and [expect] are taken here. A whole scenario is for socfmu run."
        for key in data
        if key not in ("require", "expect")
    )
    lines += repeated_ids(scenario)
    if source is not None and not lines and not scenario.requirements():
        lines.append("has no requirement.")
    if lines:
        raise refusal(file or "The requirements", lines)
    return scenario.requirements()


def _merged(entry: Any, mapping: Mapping[str, Any]) -> dict[str, Any]:
    table = dict(entry) if isinstance(entry, Document | Mapping) else {"path": entry}
    for key, value in mapping.items():
        table[key] = {**table.get(key, {}), **value} if isinstance(value, dict) else value
    return table


def _data(source: StrPath | Scenario | Mapping[str, Any] | None) -> tuple[dict[str, Any], Path | None]:
    if isinstance(source, Scenario):
        return {name: getattr(source, name) for name in source.model_fields_set}, source.file
    if source is None or isinstance(source, Mapping):
        return dict(source or {}), None
    path = Path(source)
    if (name := built_in(str(source), CYCLES)) and not path.is_file():
        raise InputError(f"{path} is no scenario file. For the cycle, give --cycle {name}.")
    try:
        data = read_toml(path, "scenario file", LIMIT_BYTES)
    except InputError as error:
        text = ""
        with suppress(InputError):
            text = read_text(path, "scenario file", LIMIT_BYTES)
        if _BAD_ESCAPE.search(text):
            raise InputError(f"{error} {BACKSLASH_CURE}") from None
        raise
    if not data:
        notices.warning("%s sets no key, so every default applies.", path)
    return without_version(data, path, FORMAT_VERSION), path


def _checked(
    data: dict[str, Any],
    file: Path | None,
    files: Files,
    with_sweep: bool = True,
    passed: _Errors = (),
    left_out: Collection[str] = (),
    is_partial: bool = False,
) -> Scenario:
    usable, lines = _usable(data)
    scenario = usable.read_from(file and file.absolute())
    lines += _misread_booleans(data, scenario, "")
    lines += _unusable_parts(scenario, files, passed)
    if not lines:  # What a requirement matches is known only once all files are read.
        with muted():
            lines += unheeded(conditions(scenario, files), left_out, is_partial)
    lines += sweep_problems(scenario, files) if with_sweep else []
    if lines:
        raise refusal(file or "The scenario", list(dict.fromkeys(lines)))
    return scenario


def _usable(data: Mapping[str, Any]) -> tuple[Scenario, list[str]]:
    """Return the scenario without its keys and entries that are malformed, and a line for each fault."""
    try:
        return Scenario.model_validate(data), []
    except ValidationError as error:
        rest, lines = dict(data), []
        for line, problem in zip(problems(Scenario, error), error.errors(), strict=True):
            lines.append(_misplaced(problem["loc"]) if problem["type"] == "extra_forbidden" else "")
            lines[-1] = lines[-1] or line
            key, index = (*problem["loc"], None)[:2]
            entry = rest.get(str(key))
            if isinstance(entry, list | tuple) and isinstance(index, int):
                rest[str(key)] = [_BROKEN if k == index else item for k, item in enumerate(entry)]
            else:
                rest.pop(str(key), None)
    for key, entry in list(rest.items()):
        if isinstance(entry, list):
            rest[key] = [item for item in entry if item is not _BROKEN]
    try:
        return Scenario.model_validate({key: value for key, value in rest.items() if value != []}), lines
    except ValidationError:
        return Scenario(), lines


def _misplaced(location: Sequence[str | int]) -> str:
    """Return a line for a key that is valid, but in another table. TOML makes that slip easy."""
    key, where = str(location[-1]), ".".join(map(str, location))
    if len(location) > 1:
        return (
            f"{where}: belongs at the top of the file, above any [table]."
            if key in Scenario.model_fields
            else ""
        )
    tables = {name: type(value) for name, value in Scenario() if isinstance(value, Document)}
    homes = [
        name for name, kind in {**tables, "vehicle": type(load_vehicle())}.items() if key in kind.model_fields
    ]
    return f"{where}: unknown key here. Did you mean '{homes[0]}.{key}'?" if homes else ""


def _misread_booleans(given: Any, taken: Any, key: str) -> Iterator[str]:
    """Yield a line for each true or false that was taken for a number."""
    if isinstance(given, bool) and type(taken) in (int, float):
        yield f"{key[1:]}: should be a number, not {str(given).lower()}."
    elif isinstance(given, Mapping) and isinstance(taken, Document):
        for name in given.keys() & taken.model_fields_set:
            yield from _misread_booleans(given[name], getattr(taken, name), f"{key}.{name}")
    elif isinstance(given, list) and isinstance(taken, tuple) and len(given) == len(taken):
        for index, pair in enumerate(zip(given, taken, strict=True)):
            yield from _misread_booleans(*pair, f"{key}.{index}")


def _faults(key: str, check: Callable[..., object], *arguments: Any) -> list[str]:
    """Return a line, starting with `key`, for each problem that `check` refuses."""
    try:
        check(*arguments)
    except RefusalError as error:
        start = f"{key}." if error.source == key else f"{key}: {error.source}: "
        return [start + line for line in error.problems]
    except InputError as error:
        return [f"{key}: {error}"]
    return []


def _unusable_parts(scenario: Scenario, files: Files, passed: _Errors) -> Iterator[str]:
    """Yield a line for each name that is unknown, and each file that cannot be used."""
    for name, route in routes(scenario).items():
        legs = [leg.cycle for leg in route.chain() if leg.cycle]
        faults = [line for text in legs for line in _faults("cycles", read, "cycle", text, scenario, files)]
        yield from faults or _faults("cycles", _check_length, name, route, scenario, files)
    faults = _faults("cell", read, "cell", scenario.cell, scenario, files) if scenario.cell else []
    yield from faults
    yield from _faults(
        "vehicle", _check_vehicle, scenario.model_copy(update={"cell": None}) if faults else scenario, files
    )
    yield from _faults("plant", read_plant, scenario, files) if scenario.plant else ()
    for log in scenario.logs:
        yield from _faults("logs", read_logs, scenario.model_copy(update={"logs": (log,)}), files)
    if scenario.logs and not entries(scenario):
        yield "logs: there is no estimator or FMU to replay them through."
    for entry in entries(scenario).values():
        if isinstance(entry, OutsideFmu):
            yield from _faults("fmus", _check_fmu, scenario, entry, passed)
        elif entry not in ESTIMATORS:
            yield from _faults("estimators", _check_model, scenario, entry)
    for name, options in scenario.options.items():
        if name not in ESTIMATORS:
            yield f"options.{name}: unknown estimator. {suggest(name, ESTIMATORS)}"
            continue
        schema = estimator_class(name).Options
        try:
            schema.model_validate(options)
        except ValidationError as error:
            yield from (f"options.{name}.{line}" for line in problems(schema, error))


def _check_length(name: str, route: Route, scenario: Scenario, files: Files) -> None:
    cycle, step_s = chained(name, route, scenario, files), scenario.step_s / math.ceil(scenario.step_s)
    if (rows := count_rows(cycle, step_s, every_row=scenario.every_row)) > MAX_STEPS:
        cure = "Run less, or leave every_row out" if scenario.every_row else "Run less"
        raise InputError(
            f"{name} takes {rows:,} steps, about {rows * BYTES_A_ROW / 1e9:,.0f} GB of results for each FMU. "
            f"The limit is {MAX_STEPS:,} steps. {cure}."
        )
    if scenario.ageing.fades and len(cycle.legs) < 2:
        raise InputError(f"{name} has one leg, and cells age between legs. Give it legs or a repeat.")


def _check_vehicle(scenario: Scenario, files: Files) -> None:
    read("vehicle", scenario.vehicle.get("base", "default"), scenario, files)
    # The notices about the changes to it, like those about an FMU, come with the run.
    with muted():
        fresh_vehicle(scenario, files)


def _check_fmu(scenario: Scenario, entry: OutsideFmu, passed: _Errors) -> None:
    with muted(), suppress(*passed):
        Fmu(scenario.path(entry.path), entry.ports())


def _check_model(scenario: Scenario, text: str) -> None:
    path = scenario.path(text)
    if path.suffix.lower() == ".fmu":
        raise InputError(f"{text} is an FMU. List it under fmus, or give it with --fmu.")
    if is_word(text, path):
        valid = (*ESTIMATORS, ALL)
        raise InputError(f"Unknown estimator {text!r}. {suggest(text, valid)} A model file works too.")
    load_model(path)
