"""The names that cycles, estimators and FMUs have in results, and the files named after them."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path, PureWindowsPath

from ...estimators import ESTIMATORS
from ...vehicle import CYCLES
from .scenario import Leg, OutsideFmu, Route, Scenario

ALL = "all"
_MAX_LENGTH = 60
# Windows cannot hold a file of such a name, whatever its extension.
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


def built_in(text: str, names: Iterable[str]) -> str | None:
    """Return the one of `names` that `text` spells, in any case, or None."""
    return text.strip().lower() if text.strip().lower() in names else None


def is_word(text: str, path: Path) -> bool:
    """Return whether `text`, which as a file would be `path`, is meant as a name."""
    return not set(text) & set("./\\") and not os.path.isfile(path)  # noqa: PTH113 (Path's can raise)


def numbered(names: Sequence[str]) -> list[str]:
    """Return `names` with a number on each repeat. Case does not tell them apart, as in file names."""
    given, uses, result = {name.lower() for name in names}, Counter[str](), []
    for name in names:
        unique = name
        while uses[name.lower()] and unique.lower() in given:
            uses[name.lower()] += 1
            unique = f"{name}-{uses[name.lower()]}"
        uses[name.lower()] = max(uses[name.lower()], 1)
        given.add(unique.lower())
        result.append(unique)
    return result


def distinct(names: Iterable[Sequence[str]]) -> list[str]:
    """Return, of each item's names from short to long, the first that no other item has; else number it."""
    choices = [list(own) for own in names]
    counts = Counter(name.lower() for own in choices for name in set(own))
    return numbered([next((name for name in own if counts[name.lower()] == 1), own[0]) for own in choices])


def spellings(path: Path) -> list[str]:
    """Return the names that a file may have in results, from short to long."""
    return [path.stem, path.name, f"{path.absolute().parent.name}/{path.stem}"]


def file_stems(names: Iterable[str]) -> list[str]:
    """Return distinct stems that any system can hold, each as near to its name as may be."""
    # Under an ASCII locale, a file's name can hold no other letter.
    encoding = sys.getfilesystemencoding()
    names = [name.encode(encoding, "replace").decode(encoding) for name in names]
    stems = [re.sub(r"[^\w+-]+", "_", name).strip("_-") or "unnamed" for name in names]
    stems = [stem.encode()[: 3 * _MAX_LENGTH].decode(errors="ignore") for stem in stems]
    return numbered([f"{stem}_" if _DEVICE.fullmatch(stem) else stem for stem in stems])


def _stem(text: str, names: Iterable[str] = ()) -> str:
    return (built_in(text, names) or PureWindowsPath(text).stem or text)[:_MAX_LENGTH]


def _times(name: str, repeat: int) -> str:
    return name if repeat == 1 else f"{name}x{repeat}"


def _leg_name(leg: Leg) -> str:
    return _times(_stem(leg.cycle, CYCLES) if leg.cycle else "rest" if leg.rest_s else "charge", leg.repeat)


def routes(scenario: Scenario) -> dict[str, Route]:
    """Return the scenario's cycles by name. One that is listed twice counts once."""
    listed = list(dict.fromkeys(scenario.cycles))
    names = [
        route.name or _times("+".join(map(_leg_name, route.chain()))[:_MAX_LENGTH], route.repeat)
        for route in listed
    ]
    return dict(zip(numbered(names), listed, strict=True))


def entries(scenario: Scenario) -> dict[str, str | OutsideFmu]:
    """Return the scenario's estimators, model files and FMUs by name. An estimator keeps its own."""
    texts = [
        text for given in scenario.trained() for text in (ESTIMATORS if built_in(given, [ALL]) else [given])
    ]
    estimators = dict.fromkeys(built_in(text, ESTIMATORS) or text for text in texts)
    listed: list[str | OutsideFmu] = sorted(estimators, key=lambda text: text not in ESTIMATORS)
    listed += dict.fromkeys(scenario.fmus)
    names = [_stem(one) if isinstance(one, str) else one.name or _stem(one.path) for one in listed]
    return dict(zip(numbered(names), listed, strict=True))
