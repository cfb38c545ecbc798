"""A model as C: its estimator's files joined with the runtime's, and its constants as a header.

The C files are data in `c/`. Every FMU, the controller export and the compiled replay use them.
"""

import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from . import runtime
from .interface import CELL_SIGNALS, SIGNALS, Constant, Fault, Status
from .model import Model, accepted_range, plausible_voltage
from .registry import ESTIMATORS, module_name
from .runs import CLOCK_TOLERANCE, MAX_SAMPLES_PER_STEP
from .variables.c_text import structs_header, values_header
from .variables.port import Port
from .variables.table import ports_of

_MIN_SIZE_TO_ALIGN = 32
# A file is known by its name alone, whichever folder of `c/` holds it.
_FILES = {path.name: path for path in (Path(__file__).parent / "c").rglob("*.[ch]")}
_INCLUDE = re.compile(r'^#include "([\w.]+)".*\n', re.MULTILINE)


def fixed_source(name: str) -> str:
    """Return a file of `c/`."""
    return _FILES[name].read_text(encoding="utf-8")


def joined(entry: str, more: Mapping[str, str]) -> str:
    """Return the file `entry` with the files that it includes, of `c/` or of `more`, written into it.

    As one translation unit it defines no outside name but its interface, and suits any build system.
    """
    seen = set()

    def text_of(name: str) -> str:
        return _INCLUDE.sub(included, more[name] if name in more else fixed_source(name))

    def included(match: re.Match[str]) -> str:
        name = match[1]
        if name in seen:
            return ""
        seen.add(name)
        if name not in more and name not in _FILES:
            return match[0]
        return f"\n/* ---- {name} ---- */\n\n{text_of(name)}\n/* ---- end of {name} ---- */\n"

    return text_of(entry)


def generated_files(model: Model, offered: Sequence[Port] | None = None) -> dict[str, str]:
    """Return the files that the runtime includes for `model`. `offered` are the variables that a host has."""
    if model.estimator not in ESTIMATORS:
        raise InputError("An estimator written in Python has no C form. Use the python back end.")
    held = ports_of(model, also_released=True)
    return {
        "chosen_estimator.c": f'#include "{module_name(model.estimator)}.c"\n',
        "structs.h": structs_header(held),
        "values.h": values_header(held, offered or held),
    }


def joined_source(model: Model, entry: str) -> str:
    """Return the file `entry` of `c/`, joined with all that it includes for `model`."""
    return joined(entry, generated_files(model))


def _initialiser(array: np.ndarray, margin: str) -> str:
    inner = margin + "    "
    if array.ndim > 1:
        body = ",\n".join(inner + _initialiser(row, inner) for row in array)
    else:
        numbers = ", ".join(map(repr, array.tolist()))  # repr is exact
        if len(numbers) < 70:
            return f"{{{numbers}}}"
        body = textwrap.fill(
            numbers, 116, initial_indent=inner, subsequent_indent=inner, break_on_hyphens=False
        )
    return f"{{\n{body}\n{margin}}}"


def definition(name: str, value: Constant) -> str:
    """Return a constant in C: a macro for an int, and else a constant `real` or array."""
    if isinstance(value, int | np.integer):
        return f"#define {name} {int(value)}"
    if isinstance(value, float):
        return f"static const real {name} = {float(value)!r};"
    array = value.astype(int) if value.dtype.kind in "biu" else value
    shape = "".join(f"[{length}]" for length in array.shape)
    aligned = " ALIGNED" if array.size >= _MIN_SIZE_TO_ALIGN else ""
    kind = "int" if array.dtype.kind == "i" else "real"
    return f"static const {kind} {name}{shape}{aligned} = {_initialiser(array, '')};"


def runtime_constants(model: Model) -> Mapping[str, Constant]:
    """Return what the runtime's C needs, by name."""
    reads = {*CELL_SIGNALS, *model.parameters.reads()}
    return {
        "SAMPLE_TIME_S": float(model.sample_time_s),
        "CAPACITY_AH": float(model.capacity_ah),
        **{f"STATUS_{flag.name}": int(flag) for flag in Status},
        **{f"FAULT_{flag.name}": int(flag) for flag in Fault},
        "ESTIMATOR_DIAGNOSES": int(model.parameters.diagnoses),
        "CELL_COUNT": model.parameters.cell_count(),
        "RUNTIME_LEARNS": int(model.parameters.learns()),
        "ESTIMATOR_SLEEPS": int(model.parameters.defines("sleep")),
        "ESTIMATOR_RESUMES": int(model.parameters.defines("resume")),
        "ESTIMATOR_HAS_CAPABILITY": int(model.parameters.defines("capability")),
        "RUNTIME_MAX_SAMPLES": MAX_SAMPLES_PER_STEP,
        "RUNTIME_CLOCK_TOLERANCE": CLOCK_TOLERANCE,
        "RUNTIME_MAX_STEP_S": runtime.MAX_STEP_S,
        "RUNTIME_MAX_MAGNITUDE": runtime.MAX_MAGNITUDE,
        "RUNTIME_MAX_CURRENT_A": runtime.MAX_C_RATE * model.capacity_ah,
        "RUNTIME_REST_CURRENT_A": runtime.WAKING_REST_C_RATE * model.capacity_ah,
        "RUNTIME_UNKNOWN_SOC": runtime.UNKNOWN_SOC,
        "RUNTIME_UNKNOWN_SOC_STD": runtime.UNKNOWN_SOC_STD,
        "runtime_has_port": np.array([signal in reads for signal in SIGNALS]),
        "runtime_accepted": np.array([accepted_range(model, signal) for signal in SIGNALS], float),
        "runtime_plausible_v": np.array(plausible_voltage(model), float),
        "runtime_plausible_c": np.array(runtime.PLAUSIBLE_C),
        "runtime_first_held": np.array(runtime.Runtime(model).state.held),
    }


def weights_header(model: Model) -> bytes:
    """Return `weights.h`: the constants of the runtime and of the estimator."""
    lines = [
        f"/* The constants of one {model.estimator} model. Generated by socfmu. */",
        *(definition(*item) for item in runtime_constants(model).items()),
        "",
        *(definition(*item) for item in model.parameters.c_constants().items()),
    ]
    return "\n".join([*lines, ""]).encode()
