"""A scenario's `[sweep]` table as numbered points: a grid, times seeded Monte Carlo samples.

A point is worked out from its number alone, so no list of them is ever held or sent.
"""

import hashlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from statistics import NormalDist
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, model_validator

from ...core.documents import Document, RefusalError, problems, refusal
from ...core.errors import InputError, suggest
from ...core.progress import muted
from ..cosim.archive import read_description
from ..cosim.port_map import settable, settings
from .asked import needs_a_cycle, unheeded
from .conditions import Files, conditions, read_logs
from .names import entries, routes
from .requirements import NUMBERS
from .scenario import Scenario

MAX_RUNS = 1_000_000
_MAX_CHECKED = 100
_FMU_PARAMETER = re.compile(r"fmus\.(\d+)\.parameters\..+")
_BUILT_ONCE = "each FMU is built once. Train a model for each value, and list the files in estimators"
_NOT_SWEPT = {
    **dict.fromkeys(("cycle", "cycles"), "every entry of cycles is run at every point. List them there"),
    **dict.fromkeys(
        ("estimator", "estimators", "fmus"), "every estimator and FMU is run at every point. List them above"
    ),
    "logs": "every log is run at every point. List them there",
    **dict.fromkeys(("options", "training", "backend", "per_cell"), _BUILT_ONCE),
    **dict.fromkeys(
        ("expect", "require", "baseline", "sweep", "fitted", "format_version"), "it changes no run"
    ),
}


class Spread(Document):
    """Values that are not listed one by one: even steps, or a distribution to draw from."""

    linear: tuple[float, float, Annotated[int, Field(ge=2, le=MAX_RUNS)]] | None = None
    uniform: tuple[float, float] | None = None
    log_uniform: tuple[Annotated[float, Field(gt=0)], Annotated[float, Field(gt=0)]] | None = None
    normal: tuple[float, Annotated[float, Field(gt=0)]] | None = None
    choice: Annotated[tuple[bool | int | float | str, ...], Field(min_length=1)] | None = None
    within: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.model_dump(exclude_none=True, exclude={"within"})) != 1:
            raise ValueError("give exactly one of linear, uniform, log_uniform, normal and choice.")
        if self.within and not self.normal:
            raise ValueError("within is for a normal distribution.")
        for low, high in filter(None, (self.uniform, self.log_uniform, self.within)):
            if not 0.0 < high - low < math.inf:
                raise ValueError(f"give the lower end first, then a higher one, not [{low:g}, {high:g}].")
        if self.normal and self.at(0.0) == self.at(1.0):
            raise ValueError("within lies too far from the mean.")
        return self

    def at(self, share: float) -> Any:
        """Return the value below which this share of the draws lie, to six digits so that it can be typed."""
        if self.choice:
            return self.choice[min(int(share * len(self.choice)), len(self.choice) - 1)]
        low, high = self.uniform or self.log_uniform or self.within or (-math.inf, math.inf)
        if self.normal:
            normal = NormalDist(*self.normal)
            share = normal.cdf(low) + share * (normal.cdf(high) - normal.cdf(low))
            value = normal.inv_cdf(min(max(share, 1e-15), 1.0 - 1e-15))
        else:
            value = low * (high / low) ** share if self.log_uniform else low + share * (high - low)
        width = self.normal[1] if self.normal else high - low
        digits = 6 + max(0, math.floor(math.log10(abs(value) / width + 1.0)))
        return min(max(float(f"{value:.{digits}g}"), low), high)


@dataclass(frozen=True)
class Plan:
    """Every combination of `grid`, each with the same `samples` draws. No samples: a plain grid.

    With `search`, the samples are not drawn, but chosen to find the largest value of that figure.
    """

    grid: dict[str, tuple[Any, ...]]
    draws: dict[str, Spread]
    samples: int
    seed: int
    search: str = ""

    @property
    def points(self) -> int:
        """How many points there are."""
        return math.prod(map(len, self.grid.values())) * max(self.samples, 1)

    def share(self, key: str, sample: int) -> float:
        """Return a uniform number that depends on the seed, key and sample alone, on any machine."""
        digest = hashlib.blake2b(
            f"{self.seed} {key} {sample}".encode(errors="replace"), digest_size=6
        ).digest()
        return (int.from_bytes(digest) + 0.5) / 2**48

    def values(self, point: int, shares: Sequence[float] = ()) -> dict[str, Any]:
        """Return the scenario's values at a point. The last key of the grid changes fastest.

        A search gives the `shares` that it chose, one for each of `draws`.
        """
        rest, sample = divmod(point, max(self.samples, 1))
        values = dict.fromkeys(self.grid)
        for key in reversed(self.grid):
            rest, place = divmod(rest, len(self.grid[key]))
            values[key] = self.grid[key][place]
        shares = shares or [self.share(key, sample) for key in self.draws]
        values |= {key: self.draws[key].at(share) for key, share in zip(self.draws, shares, strict=True)}
        if self.samples and not self.search:  # Each sample has its own sensor noise.
            values.setdefault("seed", self.seed + sample)
        return values

    def extremes(self, key: str) -> tuple[Any, ...]:
        """Return the values of `key` that stand for all: each one of a few, or else the ends."""
        spread = self.draws.get(key)
        if spread and not spread.choice:
            shares: tuple[float, ...] = (0.0, 1.0)
            if spread.normal and not spread.within:
                shares = tuple(
                    end(self.share(key, k) for k in range(self.samples or 1)) for end in (min, max)
                )
            return (*map(spread.at, shares), spread.at(self.share(key, 0)))
        values = spread.choice or () if spread else self.grid[key]
        if len(values) > _MAX_CHECKED and all(type(value) in (int, float) for value in values):
            return (min(values), max(values), *values[:2])
        return values


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each entry under its dotted key. TOML reads a key such as vehicle.mass_kg as tables."""
    for key, entry in table.items():
        is_table = isinstance(entry, Mapping) and entry
        # A misspelt distribution is still meant as one.
        if is_table and not any(get_close_matches(name, Spread.model_fields, cutoff=0.75) for name in entry):
            yield from _flattened(entry, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", entry


def _axis(entry: Any) -> tuple[Any, ...] | Spread:
    if isinstance(entry, Mapping):
        spread = Spread.model_validate(entry)
        if not spread.linear:
            return spread
        first, last, count = spread.linear
        return tuple(float(f"{first + k * (last - first) / (count - 1):.12g}") for k in range(count))
    listed = entry.tolist() if hasattr(entry, "tolist") else entry
    if not isinstance(listed, list | tuple | range) or not 0 < len(listed) <= MAX_RUNS:
        raise ValueError("give a list of values, such as [1, 2], or a table, such as { uniform = [1, 2] }.")
    if not all(isinstance(value, int | float | str) for value in listed):
        raise ValueError("each value must be a number, a name in quotes, true or false.")
    if len(set(listed)) < len(listed):
        raise ValueError("a value is listed twice. Keep one.")
    return tuple(listed)


def _refusals(scenario: Scenario, values: Mapping[str, Any], files: Files) -> list[str]:
    """Return the problems of the scenario with `values`."""
    try:
        changed = scenario.with_values(values)
        given = conditions(changed, files)
        if any(key.startswith("faults") for key in values) and (lines := list(unheeded(given))):
            return lines
        for key, value in values.items():
            if match := _FMU_PARAMETER.fullmatch(key):
                fmu = changed.fmus[int(match[1])]
                settings(settable(read_description(scenario.path(fmu.path))), fmu.parameters, fmu.path)
            elif isinstance(value, bool) and not key.startswith("vehicle."):
                taken: Any = changed
                for part in key.split("."):
                    taken = (
                        taken[int(part)]
                        if isinstance(taken, tuple)
                        else taken[part]
                        if isinstance(taken, dict)
                        else getattr(taken, part)
                    )
                if not isinstance(taken, bool):
                    return [f"should be a number, not {str(value).lower()}."]
    except RefusalError as error:
        is_own = error.source == str(scenario.file or "The scenario")
        return [line if is_own else f"{error.source}: {line}" for line in error.problems]
    except InputError as error:
        return [str(error)]
    return []


def _read(scenario: Scenario, files: Files) -> tuple[Plan, list[str]]:
    grid, draws, lines = {}, {}, []
    samples = scenario.sweep.get("samples", 0)
    if "samples" in scenario.sweep and not (type(samples) is int and 1 <= samples <= MAX_RUNS):
        lines.append(f"sweep.samples: give a whole number from 1 to {MAX_RUNS:,}, the limit for a sweep.")
        samples = 1
    for key, entry in _flattened(
        {key: entry for key, entry in scenario.sweep.items() if key not in ("samples", "search")}
    ):
        try:
            if key in grid or key in draws:
                raise ValueError("is given twice. Keep one.")
            if (reason := _NOT_SWEPT.get(key.partition(".")[0])) and not _FMU_PARAMETER.fullmatch(key):
                raise ValueError(f"cannot be swept: {reason}.")
            if reason := needs_a_cycle(scenario, key.partition(".")[0], is_swept=True):
                raise ValueError(reason)
            if key in ("sample", "runs", "n_samples"):
                raise ValueError("unknown key. Did you mean 'samples'?")
            axis = _axis(entry)
        except ValidationError as error:
            lines += [f"sweep.{key}: {line}" for line in problems(Spread, error)]
        except ValueError as error:
            lines.append(f"sweep.{key}: {error}")
        else:
            if isinstance(axis, Spread):
                draws[key] = axis
            else:
                grid[key] = axis
    if draws and not samples:
        lines.append("sweep.samples: is missing. Say how many to draw, as in samples = 200.")
    search = scenario.sweep.get("search", "")
    if "search" in scenario.sweep:
        lines += _search_problems(search, draws, bool(lines))
    plan, logs = Plan(grid, draws, samples, scenario.seed, str(search)), {}
    with muted(), suppress(InputError):  # A log that cannot be read is refused under its own key.
        logs = read_logs(scenario, files)
    runs = plan.points * (len(routes(scenario)) + len(logs)) * len(entries(scenario))
    if runs > MAX_RUNS:
        lines.append(f"sweep: it has {runs:,} runs, and the limit is {MAX_RUNS:,}. Use fewer values.")
    return plan, lines + list(_bad_values(plan, scenario, files))


def _search_problems(figure: object, draws: Mapping[str, Spread], is_refused: bool) -> Iterator[str]:
    if figure not in NUMBERS:
        yield f"sweep.search: there is no figure {figure!r:.60}. {suggest(str(figure), NUMBERS)}"
    if not draws and not is_refused:
        yield "sweep.search: needs a range to search in, as in initial_soc = { uniform = [0.3, 1] }."
    for key in (key for key, spread in draws.items() if spread.normal and not spread.within):
        yield f"sweep.{key}: a search goes to the ends of each range. Add within = [low, high]."


def _bad_values(plan: Plan, scenario: Scenario, files: Files) -> Iterator[str]:
    if not (plan.grid or plan.draws):
        return
    own, first = _refusals(scenario, {}, files), plan.values(0)
    for key in (*plan.grid, *plan.draws):
        is_open = key in plan.draws and plan.draws[key].normal and not plan.draws[key].within
        for value in plan.extremes(key):
            found = [line for line in _refusals(scenario, {key: value}, files) if line not in own]
            # A value may be valid only together with the other swept ones.
            if found and _refusals(scenario, first | {key: value}, files):
                cure = " A draw gives this: add within = [low, high]." if is_open else ""
                yield from (f"sweep.{key}: {line.removeprefix(f'{key}: ')}{cure}" for line in found)


def sweep_problems(scenario: Scenario, files: Files) -> list[str]:
    """Return a line for each problem in the scenario's `[sweep]`, starting with its key."""
    return list(dict.fromkeys(_read(scenario, files)[1]))


def read_plan(scenario: Scenario, files: Files) -> Plan:
    """Return the plan of a scenario's `[sweep]`, or refuse it. Files that it names are left in `files`."""
    plan, lines = _read(scenario, files)
    if lines:
        raise refusal(scenario.file or "The scenario", list(dict.fromkeys(lines)))
    return plan
