"""A model's numbers apart from its code: the `.cal` file, and the C that reads it in place.

The file is little-endian: `_HEADER_WORDS` words, the whole numbers, the reals, and a CRC-32 of all that. The
estimator's C uses each constant by its name as in an FMU, but here the name is a variable or a pointer.
"""

import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..estimators.c_source import definition, runtime_constants
from ..estimators.interface import Constant
from ..estimators.model import Model
from ..estimators.variables.table import ports_of
from .released_state import released_hash

_MAGIC, _VERSION, _HEADER_WORDS = int.from_bytes(b"SCAL", "little"), 1, 8
#: The runtime's constants that belong to the model.
_OF_THE_MODEL = {"SAMPLE_TIME_S", "CAPACITY_AH", "RUNTIME_MAX_CURRENT_A", "RUNTIME_REST_CURRENT_A"}
_OF_THE_MODEL |= {"runtime_accepted", "runtime_plausible_v", "runtime_first_held"}
_CIRCUIT = {"SOC_POINTS": 4096, "TEMPERATURE_POINTS": 16}
#: The sizes in which a calibration may differ from the build, and the most that every build takes of
#: each. A build also takes its own model's size. The C gives a local array the size `NAME_ROOM`.
_ROOM: dict[str, dict[str, int]] = {
    "coulomb": _CIRCUIT,
    "ekf": _CIRCUIT,
    "bp-ekf": _CIRCUIT | {"NODES": 0},
    "elm": {"NODES": 0},
    "kelm": {"CENTRES": 0},
    "admm-elm": {"NODES": 80, "LASSO_MAX_NODES": 1_000_000},
    "fusion": {"TEMPERATURES": 8, "OCV_POINTS": 4096, "SOC_POINTS": 4096},
}
#: Arrays whose rows differ in length with those sizes, and the size that counts their rows, if one does.
_UNEVEN = {
    "cell_tables": "TEMPERATURE_POINTS",
    "map_ocv_v": "TEMPERATURES",
    "map_columns": "TEMPERATURES",
    **dict.fromkeys(("input_weights", "NODE_WEIGHTS", "CENTRE_POINTS"), ""),
}


@dataclass
class Calibration:
    """The numbers of one model, and the lines of C that give them their names.

    Attributes:
        fixed: The constants that are compiled in. A calibration must have the same.
        room: The most that the build takes of each size.
        wholes: The whole numbers, in named parts. `reals` are the others.
        declarations: The C variables that stand for the constants, and `bindings` their assignments.
        checks: C conditions under which a calibration does not fit.
    """

    model: Model
    real: str
    fixed: dict[str, Constant] = field(default_factory=dict)
    room: dict[str, int] = field(default_factory=dict)
    wholes: dict[str, list[int]] = field(default_factory=dict)
    reals: dict[str, list[float]] = field(default_factory=dict)
    declarations: list[str] = field(default_factory=list)
    bindings: list[str] = field(default_factory=list)
    checks: list[str] = field(default_factory=list)

    def whole(self, name: str, value: int) -> str:
        """Add a whole number, and return its C expression."""
        self.wholes[name] = [value]
        return f"(int)whole[{len(self.wholes) - 1}]"

    @property
    def definitions(self) -> list[str]:
        """The C that stands in place of an FMU's `weights.h`."""
        rooms = {f"{name}_ROOM": most for name, most in self.room.items()}
        lines = [*(definition(*item) for item in (self.fixed | rooms).items()), *self.declarations]
        return [line.replace("static ", "static MAY_BE_UNUSED ", 1) for line in lines]

    @property
    def header(self) -> list[int]:
        """The words at the start of the file. The third is a hash of all that must match the build."""
        wholes, reals = (sum(map(len, parts.values())) for parts in (self.wholes, self.reals))
        same = [self.model.estimator, self.real, *(definition(*item) for item in self.fixed.items())]
        layout = zlib.crc32("\n".join([*same, *self.declarations]).encode())
        size = 4 * (_HEADER_WORDS + wholes + 1) + np.dtype(self._dtype).itemsize * reals
        return [_MAGIC, _VERSION, layout, size, wholes, reals, released_hash(self.model, self.real), 0]

    @property
    def _dtype(self) -> str:
        return "<f4" if self.real == "float" else "<f8"

    def file(self) -> bytes:
        """Return the content of `NAME.cal`."""
        body = struct.pack(f"<{_HEADER_WORDS}I", *self.header)
        body += np.concatenate(list(self.wholes.values())).astype("<i4").tobytes()
        body += np.concatenate(list(self.reals.values())).astype(self._dtype).tobytes()
        return body + struct.pack("<I", zlib.crc32(body))


def _add_array(into: Calibration, name: str, array: np.ndarray, sizes: Mapping[str, Constant]) -> None:
    """Add an array of reals, as a pointer to it or as a pointer to each of its rows."""
    start = into.whole(f"where {name} starts", sum(map(len, into.reals.values())))
    into.reals[name] = array.ravel().tolist()
    is_uneven = name in _UNEVEN and bool(into.room)
    inner = "".join(f"[{length}]" for length in array.shape[1 + is_uneven :])
    pointer, cast = (f"(*{{}}){inner}", f"(const real (*){inner})") if inner else ("*{}", "(const real *)")
    if not is_uneven:
        into.declarations.append(f"static const real {pointer.format(name)};")
        into.bindings.append(f"{name} = {cast}real_at(header, {start});")
        return
    counted_by = _UNEVEN[name]
    rows = f"{{}} + {len(array) - sizes[counted_by]}".removesuffix(" + 0") if counted_by else str(len(array))
    step = into.whole(f"the length of a row of {name}", array[0].size)
    into.declarations.append(
        f"static const real {pointer.format(f'{name}[{rows}]'.format(f'{counted_by}_ROOM'))};"
    )
    into.bindings += [
        f"for (int k = 0; k < ({rows.format(counted_by)}); k++) {{",
        f"    {name}[k] = {cast}real_at(header, {start} + (k * {step}));",
        "}",
    ]


def calibration_of(model: Model, real: str) -> Calibration:
    """Return the calibration of `model`, for a build whose `real` is "float" or "double"."""
    result, own = Calibration(model, real), model.parameters.c_constants()
    for name, most in _ROOM.get(model.estimator, {}).items():
        # A lasso that learns keeps its nodes in its state. A size of 0 leaves code out.
        if own.get(name) and not (name == "NODES" and own.get("LEARNING")):
            result.room[name] = max(most, int(own[name]))
            size = result.whole(name, int(own[name]))
            result.declarations.append(f"static int {name};")
            result.bindings.append(f"{name} = {size};")
            result.checks.append(f"({size} > {name}_ROOM)")
    starts = {port.name: port.start for port in ports_of(model, also_released=True)}
    limits = {"default_voltage_limits_v": np.array([starts["cell_voltage_min"], starts["cell_voltage_max"]])}
    runtime, indices = runtime_constants(model), {}
    for name, value in {**runtime, **limits, **own}.items():
        # The filter's own tuning is in capitals, and is part of its code.
        is_code = (
            name not in _OF_THE_MODEL if name in runtime else model.estimator == "fusion" and name.isupper()
        )
        if name in result.room:
            continue
        if is_code or isinstance(value, int | np.integer):
            result.fixed[name] = value
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biu":
            indices[name] = value
        elif isinstance(value, np.ndarray):
            _add_array(result, name, value, own)
        else:
            start = result.whole(f"where {name} is", sum(map(len, result.reals.values())))
            result.reals[name] = [value]
            result.declarations.append(f"static real {name};")
            result.bindings.append(f"{name} = *(const real *)real_at(header, {start});")
    for name, array in indices.items():  # Their lengths are fixed, so they come last and need no start.
        result.declarations.append(f"static const int32_t *{name}; /* {array.size} values */")
        result.bindings.append(f"{name} = &whole[{sum(map(len, result.wholes.values()))}];")
        result.wholes[name] = array.ravel().tolist()
    if sum(map(len, result.wholes.values())) % 2:
        result.wholes["to align the reals"] = [0]
    return result
