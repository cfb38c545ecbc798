"""Scenario files, the co-simulation master, sweeps, reports and paper reproductions.

A name's module is imported when the name is first used, since pytest imports this package at every start.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .commands.compare import Comparison, compare
    from .commands.estimate import Estimation, estimate
    from .commands.evaluate import Evaluation, evaluate
    from .commands.identify import identify_to_file
    from .commands.inspect import inspect_model
    from .commands.run import run
    from .commands.sweep import SweepResult, sweep
    from .cosim.master import Fmu
    from .cosim.messages import FmuError
    from .cosim.plant import PlantMap
    from .cosim.port_map import PortMap
    from .range_tests import RangeTest, range_test, write_range_test
    from .reproductions.reproducing import reproduce
    from .results import Case, Results
    from .spec.scenario import Scenario
    from .spec.scenario_file import load_scenario
    from .spec.schema import scenario_schema

_MODULES = {
    "Case": "results",
    "Comparison": "commands.compare",
    "Estimation": "commands.estimate",
    "Evaluation": "commands.evaluate",
    "Fmu": "cosim.master",
    "FmuError": "cosim.messages",
    "PlantMap": "cosim.plant",
    "PortMap": "cosim.port_map",
    "RangeTest": "range_tests",
    "Results": "results",
    "Scenario": "spec.scenario",
    "SweepResult": "commands.sweep",
    "compare": "commands.compare",
    "estimate": "commands.estimate",
    "evaluate": "commands.evaluate",
    "identify_to_file": "commands.identify",
    "inspect_model": "commands.inspect",
    "load_scenario": "spec.scenario_file",
    "range_test": "range_tests",
    "reproduce": "reproductions.reproducing",
    "run": "commands.run",
    "scenario_schema": "spec.schema",
    "sweep": "commands.sweep",
    "write_range_test": "range_tests",
}

__all__ = [
    "Case",
    "Comparison",
    "Estimation",
    "Evaluation",
    "Fmu",
    "FmuError",
    "PlantMap",
    "PortMap",
    "RangeTest",
    "Results",
    "Scenario",
    "SweepResult",
    "compare",
    "estimate",
    "evaluate",
    "identify_to_file",
    "inspect_model",
    "load_scenario",
    "range_test",
    "reproduce",
    "run",
    "scenario_schema",
    "sweep",
    "write_range_test",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
