"""A sweep's folder: `sweep.json`, which says what sweep it holds, and the FMUs that were built for it."""

import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from ...core.documents import read_json
from ...core.errors import InputError
from ...core.output import atomic_folder, write_text
from ...core.progress import notices
from ...estimators import ESTIMATORS
from ...vehicle.files import without_version
from ..fmu_under_test import FmuUnderTest
from ..spec.conditions import Files, conditions
from ..spec.names import entries, file_stems
from ..spec.scenario import Scenario
from ..spec.sweep_plan import Plan
from ..training import prepare
from .identity import Identity, digest

FORMAT_VERSION = 2
RECORD, LEDGER, FMUS = "sweep.json", "runs.jsonl", "fmus"
_LIMIT_BYTES = 10_000_000
#: Format 1 holds only a digest of the version, and one version wrote it.
_FORMAT_1_VERSION = "0.1.0"


class Record(NamedTuple):
    """What earlier calls left: the digests of the FMUs they built, and the versions of socfmu they ran.

    `unchecked` are the files of which the record cannot tell whether they have changed since.
    """

    fmus: dict[str, str]
    versions: list[str]
    unchecked: list[str]


def _another_sweep(folder: Path, difference: str) -> InputError:
    return InputError(f"{folder} holds a different sweep: {difference}. Choose another --out, or delete it.")


def check_folder(folder: Path, ours: Identity) -> Record:
    """Return the record in `folder`, which is empty for a new sweep.

    Raises:
        InputError: The folder holds a sweep whose identity is not `ours`.
    """
    path = folder / RECORD
    if not path.is_file():
        if (folder / LEDGER).is_file() and (folder / LEDGER).stat().st_size:
            raise _another_sweep(folder, f"it has {LEDGER}, but no {RECORD} to tell of what")
        return Record({}, [], [])
    data = read_json(path, "sweep record", _LIMIT_BYTES)
    record = without_version(data, path, FORMAT_VERSION)
    theirs, built = record.get("identity"), record.get("fmus")
    versions = record.get("versions", [_FORMAT_1_VERSION])
    if not (isinstance(theirs, dict) and isinstance(built, dict) and isinstance(versions, list)):
        raise _another_sweep(folder, f"its {RECORD} is damaged")
    format_version = int(data.get("format_version", 1))
    if changed := ours.differences(theirs, format_version):
        raise _another_sweep(folder, f"this one differs in {', '.join(changed[:6])}")
    return Record(built, list(map(str, versions)), ours.unchecked(format_version))


def built_files(scenario: Scenario, folder: Path) -> dict[str, Path]:
    """Return where the FMU of each estimator and model file is kept, by name. Its model is beside it."""
    listed = entries(scenario)
    stems = dict(zip(listed, file_stems(listed), strict=True))
    return {
        name: folder / FMUS / f"{stems[name]}.fmu" for name, one in listed.items() if isinstance(one, str)
    }


def _for_training(scenario: Scenario, plan: Plan) -> Scenario:
    """Return the scenario with the swept temperatures for training, and the least swept capacity."""
    swept, values = plan.grid | plan.draws, dict[str, object]()
    if "ambient_c" in swept and not scenario.training.ambient_c:
        ambients = [float(value) for value in plan.extremes("ambient_c")]
        values["training.ambient_c"] = (min(ambients), max(ambients))
    for key in swept.keys() & {"ageing.capacity_share", "ageing.final_capacity_share"}:
        values[key] = min(plan.extremes(key))
    return scenario.with_values(values)


def sweep_fmus(
    scenario: Scenario,
    plan: Plan,
    files: Files,
    folder: Path,
    ours: Identity,
    check: Callable[[list[FmuUnderTest]], None],
) -> list[FmuUnderTest]:
    """Return the scenario's FMUs, trained and built only if the folder does not hold them yet.

    If `check` refuses them, the folder does not become this sweep's, and can take a corrected one.
    """
    (known, versions, _), paths = check_folder(folder, ours), built_files(scenario, folder)

    def digests(place: Path) -> dict[str, str]:
        found = {name: place / path.name for name, path in paths.items()}
        return {
            name: digest(path.with_suffix(".json").read_bytes() + path.read_bytes())
            for name, path in found.items()
            if path.is_file() and path.with_suffix(".json").is_file()
        }

    built = digests(folder / FMUS) if known else {}
    if paths and (not known or built != known):
        with atomic_folder(folder / FMUS) as staging:
            prepare(conditions(_for_training(scenario, plan), files), staging)
            built = digests(staging)
            if known and built != known:
                raise _another_sweep(folder, f"its {FMUS}/ was changed, and building again gives other FMUs")
    elif paths:
        notices.info("Using the FMUs in %s again.", folder / FMUS)
    record = {
        "format_version": FORMAT_VERSION,
        "identity": ours.digests(FORMAT_VERSION),
        "fmus": built,
        "versions": list(dict.fromkeys([*versions, version("socfmu")])),
    }
    fmus = [
        FmuUnderTest(name, paths[name], known_protocol="held-out" if entry in ESTIMATORS else "")
        if isinstance(entry, str)
        else FmuUnderTest(name, scenario.path(entry.path), entry.ports())
        for name, entry in entries(scenario).items()
    ]
    check(fmus)
    write_text(folder / RECORD, json.dumps(record, indent=2) + "\n")
    return fmus
