"""The one table of estimators. Each is a module here and a C file of the same name in `c/`."""

from importlib import import_module

from ..core.errors import unknown
from .interface import Estimator

_CLASSES = {
    "elm": "Elm",
    "coulomb": "Coulomb",
    "ekf": "Ekf",
    "bp-ekf": "BpEkf",
    "kelm": "Kelm",
    "admm-elm": "AdmmElm",
    "elman": "Elman",
    "fusion": "Fusion",
}
ESTIMATORS = tuple(_CLASSES)


def module_name(name: str) -> str:
    """Return the stem of an estimator's Python module and C file."""
    return name.replace("-", "_")


def estimator_class(name: str) -> type[Estimator]:
    """Return the class of the estimator `name`. Refuses an unknown name, listing the valid ones."""
    if name not in _CLASSES:
        raise unknown("estimator", name, ESTIMATORS)
    return getattr(import_module(f".{module_name(name)}", __package__), _CLASSES[name])
