"""Two versions side by side: `socfmu compare`."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ...core.errors import InputError
from ...core.output import StrPath, atomic_folder, check_writable
from ...logs import write_csv
from ..alarms import FIGURES as OF_FAULTS
from ..cosim.port_map import PortMap
from ..report.comparison import comparison_page
from ..results import NAMES
from ..spec.scenario_file import load_scenario
from ..verdicts.evidence import evidence, short_path
from .evaluate import evaluate
from .run import run

#: The figures that are compared, and the sign of a change for the worse.
_WORSE = {
    **dict.fromkeys(("rmse", "max_error", "settled_max_error", "converge_s"), 1),
    "coverage": -1,
    **dict.fromkeys(("soh_error", "soce_error", "resistance_factor_error", "energy_error"), 1),
    **dict.fromkeys(("max_power_ratio", "soc_min_error", "soc_max_error", "cell_soc_error", *OF_FAULTS), 1),
}
#: A smaller change than this share of the value, or than this in its unit, counts as none.
_SAME_SHARE, _SAME = 1e-3, 1e-6
_TEXTS = (*NAMES, "condition", "variant")


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        changes: A row for each case and figure: `before`, `after`, their `change`, and as `outcome` one of
            "better", "worse" and "same". Errors are fractions of SOC.
        unpaired: A sentence for each case that only one side has.
        report: The page.
    """

    changes: pd.DataFrame = field(repr=False)
    unpaired: tuple[str, ...]
    report: Path


def compare(
    before: StrPath,
    after: StrPath,
    out: StrPath = "comparison",
    *,
    scenario: StrPath | None = None,
    logs: Iterable[StrPath] = (),
    stress: bool = False,
    ports: PortMap | None = None,
) -> Comparison:
    """Show which cases got better and which got worse.

    Args:
        before: A folder that `run`, `evaluate` or `sweep` wrote. Or an FMU or a model file, which is run.
        after: The same, of the other version.
        out: The folder for the page and comparison.csv.
        scenario: For two files: the scenario in which each runs, in place of its own estimators and FMUs.
            If it has one FMU, each gets that one's ports and parameters. By default NEDC and WLTC.
        logs: For two files: logs to evaluate them on, in place of a scenario.
        stress: Whether to replay those logs under every condition.
        ports: Where the two FMUs differ from ours.

    Returns:
        The changes.

    Raises:
        InputError: For a folder with no results, or two that have no case in common.
    """
    sides, logs, out = {"before": Path(before), "after": Path(after)}, list(logs), Path(out)
    for path in (path for path in sides.values() if not path.exists()):
        raise InputError(f"{path} does not exist. Give two folders of results, or two FMUs or model files.")
    if (before_is_folder := Path(before).is_dir()) != Path(after).is_dir():
        raise InputError("Give two folders of results, or two FMUs or model files, and not one of each.")
    if before_is_folder and (scenario or logs or stress or (ports and ports != PortMap())):
        raise InputError("Two folders of results are compared as they are. Give no scenario, log or flag.")
    if (scenario and logs) or (stress and not logs):
        raise InputError("Give either --scenario, or logs with or without --stress.")
    check_writable(out / "report.html", (path / "report.html" for path in sides.values()))
    with atomic_folder(out) as staging:
        folders = sides if before_is_folder else {side: staging / side for side in sides}
        for side, path in () if before_is_folder else sides.items():
            if logs:
                evaluate(path, logs, stress=stress, out=folders[side], ports=ports, worst_traces=True)
            else:
                _run(path, scenario, folders[side], ports)
        changes, unpaired = _changes(*(_metrics(folder) for folder in folders.values()))
        write_csv(changes, staging / "comparison.csv")
        files = [path / "metrics.csv" if before_is_folder else path for path in sides.values()]
        facts = {
            name: fact for name, fact in evidence((), 0, files).items() if name not in ("command", "seed")
        }
        verdicts = [
            _table(folder / "requirements.csv", ["margin"])
            for folder in folders.values()
            if (folder / "requirements.csv").is_file()
        ]
        title = " against ".join(short_path(sides[side]) for side in ("after", "before"))
        comparison_page(title, changes, unpaired, verdicts, facts).write(staging / "report.html")
    return Comparison(changes, tuple(unpaired), out / "report.html")


def _run(path: Path, scenario: StrPath | None, folder: Path, ports: PortMap | None) -> None:
    values: dict[str, Any] = {"fitted": False}
    if path.suffix.lower() != ".fmu":
        run(scenario, folder, estimators=path, ports=ports, values=values)
    elif scenario and len(load_scenario(scenario).fmus) == 1:
        run(
            scenario,
            folder,
            ports=ports,
            values=values | {"fmus.0.path": str(path.absolute()), "estimators": []},
        )
    else:
        run(scenario, folder, fmus=path, ports=ports, values=values)


def _table(path: Path, numbers: Collection[str]) -> pd.DataFrame:
    """Return a table that socfmu wrote. All but the columns `numbers` stay text, even a name such as NA."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False).map(_unescaped)
        return table.assign(
            **{name: table[name].replace("", "nan").map(float) for name in table if name in numbers}
        )
    except (OSError, ValueError) as error:
        cause = str(error).strip()
        raise InputError(f"Cannot read {path}: {cause}. If a spreadsheet has saved it, run again.") from None


def _unescaped(text: str) -> str:
    """Return a name without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def _metrics(folder: Path) -> pd.DataFrame:
    """Return a folder's rows, under an index of all that tells its cases apart."""
    if not (path := folder / "metrics.csv").is_file():
        raise InputError(f"{folder} has no metrics.csv. Give a folder that run, evaluate or sweep wrote.")
    table = _table(path, _WORSE)
    columns = list(table)
    if not {*NAMES, "rmse"} <= set(columns) or table.empty:
        raise InputError(
            f"{path} has no rows as socfmu writes them. If a spreadsheet has saved it, run again."
        )
    # Between these two stand a replay's condition, or a sweep's values.
    keys = ["cycle", "estimator", *columns[columns.index("protocol") + 1 : columns.index("rmse")]]
    # Of an estimator's two rows on a cycle, the one that was fitted to it proves nothing.
    unseen_first = table.sort_values("protocol", key=lambda protocol: protocol == "fitted", kind="stable")
    return unseen_first.drop_duplicates(keys).sort_index().set_index(keys)


def _changes(before: pd.DataFrame, after: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each figure of each case that both have, and a sentence for each other case."""
    if all(side.index.unique("estimator").size == 1 for side in (before, after)):  # Whatever its two names.
        before, after = (side.droplevel("estimator") for side in (before, after))
    shared = (
        before.index.intersection(after.index, sort=False) if before.index.names == after.index.names else []
    )
    if not len(shared):
        raise InputError(
            "The two have no case in common. Both must be of the same cycles or logs, and command."
        )

    def name(case: Any) -> str:
        parts = zip(before.index.names, case if isinstance(case, tuple) else (case,), strict=True)
        return ", ".join(x if key in _TEXTS else f"{key} = {x}" for key, x in parts if x)

    unpaired = [
        f"Only {side} has {name(case)}."
        for side, table in (("before", before), ("after", after))
        for case in table.index.difference(shared, sort=False)
    ]
    rows = [
        (name(case), figure, old, new, 0.0 if old == new else new - old, outcome)
        for figure in _WORSE
        if figure in before and figure in after
        for case, old, new in zip(shared, before.loc[shared, figure], after.loc[shared, figure], strict=True)
        for outcome in _outcome(old, new, _WORSE[figure])
    ]
    return pd.DataFrame(rows, columns=["case", "figure", "before", "after", "change", "outcome"]), unpaired


def _outcome(old: float, new: float, worse: int) -> Iterator[str]:
    """Yield how a figure changed, unless neither side has it. To lose a figure is to get worse."""
    if math.isnan(old) != math.isnan(new):
        yield "worse" if math.isnan(new) else "better"
    elif math.isclose(old, new, rel_tol=_SAME_SHARE, abs_tol=_SAME):
        yield "same"
    elif not math.isnan(old):
        yield "worse" if worse * (new - old) > 0 else "better"
