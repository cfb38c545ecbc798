"""Lets pytest run scenario files as tests. Nothing heavy is imported until one of them runs."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

_LIMIT_BYTES = 1_000_000
_LINE = r"(?m)^[ \t]*"
_OUR_LIMIT = re.compile(
    r"\b(rmse|(settled_)?max_error|mae|mape_percent|consumption_kwh_100km|min_range_km|kept_to_trace"
    r"|(soh|soce|resistance_factor|energy|soc_min|soc_max|cell_soc)_error|m(in|ax)_power_ratio"
    r"|(fault|diagnosis)_delay_s|(false_alarm|misled|unsafe)_share)[\"']?\s*="
    r"|\bend_reason\s*=\s*[\"'](completed|empty|min_voltage)|\bmin_coverage\s*=\s*0\."
)
_EXPECT = re.compile(_LINE + r"(\[\s*expect\s*\]|expect\s*[.=])")
_REQUIRE = re.compile(_LINE + r"(\[\[?\s*require\s*\]|require\s*=)")
_OUR_REQUIREMENT = re.compile(r"\b(figure|signal|at_most|at_least)[\"']?\s*=")
_OUR_KEY = re.compile(_LINE + r"((cycles|estimators|fmus|initial_soc)\s*=|\[\[\s*(cycles|fmus)\s*\]\])")
_BASELINE = re.compile(_LINE + r"(\[\s*baseline\s*\]|baseline\s*[.=])")


class ScenarioFailedError(Exception):
    """A scenario missed an expectation, or could not be run."""


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("socfmu", "socfmu scenario files")
    group.addoption(
        "--update-baseline", action="store_true", help="Save each scenario's run as its baseline."
    )
    group.addoption(
        "--scenario-results", metavar="DIR", help="Keep each scenario's report in a folder under DIR."
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "scenario: a socfmu scenario file")


def is_scenario(path: Path, is_named: bool) -> bool:
    """Return whether a file is a scenario to test. `is_named` says that the command line gave it.

    The text is searched rather than parsed, so that a scenario with a slip in it fails instead of vanishing.
    """
    if path.suffix != ".toml" or path.name == "pyproject.toml":
        return False
    if path.name.endswith(".scenario.toml") or path.with_suffix(".baseline.json").is_file():
        return True
    try:
        with path.open("rb") as file:
            # Dropping all but ASCII reads UTF-8, UTF-16 and code pages alike.
            text = file.read(_LIMIT_BYTES).replace(b"\0", b"").replace(b"\r", b"\n").decode("ascii", "ignore")
    except OSError:
        return False
    if (_EXPECT.search(text) and _OUR_LIMIT.search(text)) or (
        _REQUIRE.search(text) and _OUR_REQUIREMENT.search(text)
    ):
        return True
    is_a_test = is_named or path.name.startswith("test_") or _EXPECT.search(text) or _BASELINE.search(text)
    return bool(is_a_test and _OUR_KEY.search(text))


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    if is_scenario(file_path, parent.session.isinitpath(file_path)):
        return ScenarioFile.from_parent(parent, path=file_path)
    return None


class ScenarioFile(pytest.File):
    """A scenario file, which is one test."""

    def collect(self) -> Iterator[pytest.Item]:
        item = ScenarioItem.from_parent(self, name=self.path.stem)
        item.add_marker("scenario")
        yield item


class ScenarioItem(pytest.Item):
    """Runs a scenario and its sweep, and fails with the sentences that the commands would print."""

    def runtest(self) -> None:
        from ..core.errors import InputError
        from .baselines import has_baseline
        from .commands.run import run
        from .commands.sweep import sweep
        from .spec.scenario_file import load_scenario

        try:
            scenario = load_scenario(self.path)
            # A scenario that has only limits is not given a baseline unasked.
            update = self.config.getoption("--update-baseline") and has_baseline(scenario)
            results = run(scenario, folder := self._folder(), update_baseline=update)
            lines = [] if results.passed else [*results.failures, f"Report: {results.report}"]
            if scenario.sweep:
                # A test must not resume from the results of an earlier one.
                shutil.rmtree(folder / "sweep", ignore_errors=True)
                swept = sweep(scenario, folder / "sweep")
                if swept.missed or swept.failed:
                    lines.append(
                        f"In the sweep, {swept.missed} runs missed a limit and {swept.failed} failed."
                    )
                    lines += [*(swept.misses or swept.notes), f"Report: {swept.folder / 'report.html'}"]
        except InputError as error:
            raise ScenarioFailedError(str(error)) from None
        if lines:
            raise ScenarioFailedError("\n".join(lines))

    def _folder(self) -> Path:
        name = re.sub(r"[^\w.-]+", "_", self.nodeid.partition("::")[0].removesuffix(".toml")) or self.name
        if kept := self.config.getoption("--scenario-results"):
            return self.config.invocation_params.dir / kept / name
        return self.config._tmp_path_factory.mktemp(name[-60:])  # type: ignore[attr-defined]

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        if isinstance(excinfo.value, ScenarioFailedError):
            return str(excinfo.value)
        return super().repr_failure(excinfo, style)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, f"scenario {self.name}"
