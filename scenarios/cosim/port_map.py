"""What a user says about an FMU: its names, units and sign, its step, and its parameter values."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import Field, field_validator

from ...core.documents import Document, refusal, validate
from ...core.errors import InputError, suggest
from ...fmu_src.ports import PORTS, Port
from ...logs.options import parse_pairs
from .units import known_units

Value = bool | int | float | str
#: In `names`, this says that the FMU has no such port.
ABSENT = "none"
FLOAT_TYPES = ("Real", "Float32", "Float64")
_PARAMETERS = ("parameter", "structuralParameter")


class PortMap(Document):
    """Where an FMU differs from ours.

    `names` gives the FMU's variable for a port, or "none". `units` overrides the unit that the FMU
    declares. `parameters` are set before each run, in the FMU's own names and units. `step_s`
    overrides the step that the FMU declares. `stop_time_s` is passed to the FMU, and ends its run.
    """

    #: The ports that can be mapped, by name.
    PORTS: ClassVar[dict[str, Port]] = {
        port.name: port for port in PORTS if port.causality in ("input", "output")
    }
    #: The flags that give a port and a parameter on the command line.
    FLAGS: ClassVar[tuple[str, str]] = ("--port", "--parameter")

    names: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    discharge_positive: bool = True
    parameters: dict[str, Value] = Field(default_factory=dict)
    step_s: Annotated[float, Field(ge=1e-6, le=1e6)] | None = None
    stop_time_s: Annotated[float, Field(gt=0, le=1e12)] | None = None

    @field_validator("names", "units")
    @classmethod
    def _check_ports(cls, table: dict[str, str]) -> dict[str, str]:
        unknown = [port for port in table if port not in cls.PORTS]
        if unknown:
            raise ValueError(
                " ".join(f"unknown port {port!r}. {suggest(port, cls.PORTS)}" for port in unknown)
            )
        return table

    @field_validator("units")
    @classmethod
    def _check_units(cls, units: dict[str, str]) -> dict[str, str]:
        for port, unit in units.items():
            if port in cls.PORTS and unit not in (known := known_units(cls.PORTS[port])):
                raise ValueError(f"unknown unit {unit!r} for {port}. {suggest(unit, known)}")
        return units

    @classmethod
    def parse(cls, ports: Iterable[str] | None = None, parameters: Iterable[str] | None = None) -> Self:
        """Return the map that command-line words give.

        Args:
            ports: Words such as `current=I_batt`, `current=I_batt:mA`, `soc=:%`, `discharge=negative`,
                `step_s=0.1` and `stop_time_s=3600`. Times are in seconds.
            parameters: Words of the form `NAME=VALUE`, in the FMU's own names and units.

        Raises:
            InputError: A word fits no form, or names an unknown port or unit.

        Example:
            >>> PortMap.parse(["current=I_batt:mA", "discharge=negative"]).units
            {'current': 'mA'}
        """
        port_flag, parameter_flag = cls.FLAGS
        words = parse_pairs(port_flag, "current=I_batt:mA", ports)
        discharge = words.pop("discharge", "positive").lower()
        if discharge not in ("positive", "negative"):
            raise InputError(f"{port_flag} discharge={discharge}: give positive or negative.")
        times = {key: words.pop(key, None) for key in ("step_s", "stop_time_s")}
        parts = {port: word.rsplit(":", 1) if ":" in word else [word, ""] for port, word in words.items()}
        data = {
            "names": {port: name for port, (name, _) in parts.items() if name},
            "units": {port: unit for port, (_, unit) in parts.items() if unit},
            "discharge_positive": discharge == "positive",
            "parameters": parse_pairs(parameter_flag, "capacity=50", parameters),
        }
        return validate(cls, data | times, port_flag)


class Setting(NamedTuple):
    """A value for one variable, of that variable's type."""

    name: str
    reference: int
    type: str
    value: Value
    causality: str


def is_scalar(variable: Any) -> bool:
    """Return whether a variable holds one number, truth value or text. FMI 3 also has arrays and clocks."""
    return variable.type not in ("Binary", "Clock") and math.prod(variable.shape or ()) == 1


def resize(description: Any, chosen: Iterable[Setting]) -> bool:
    """Give FMI 3's arrays the shapes that these values of its parameters make. Return whether any changed."""
    sizes = {one.reference: one.value for one in chosen}
    has_changed = False
    for variable in description.modelVariables:
        shape = tuple(
            int(sizes.get(d.valueReference, d.variable.start) if d.start is None else d.start)
            for d in variable.dimensions
        )
        has_changed |= shape != variable.shape
        variable.shape = shape
    return has_changed


def settable(description: Any) -> dict[str, Any]:
    """Return the variables of a model description that take a value before a run, by name."""
    return {
        v.name: v
        for v in description.modelVariables
        if v.variability != "constant" and (v.causality in (*_PARAMETERS, "input") or v.initial == "exact")
    }


def parameter_names(variables: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names of the parameters among the `settable` variables."""
    return tuple(name for name, variable in variables.items() if variable.causality in _PARAMETERS)


def _whole_range(kind: str) -> tuple[int, int]:
    bits = int(re.sub(r"\D", "", kind) or 32)
    return (0, 2**bits - 1) if kind.startswith("U") else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def _typed(value: Value, variable: Any) -> Value:
    """Return `value` in the variable's type, or raise a ValueError that says what is wanted."""
    if not is_scalar(variable):
        raise ValueError("is an array, a clock or binary data, which cannot be set")
    if variable.type == "String":
        return str(value)
    if variable.type == "Boolean":
        if str(value).lower() not in ("true", "1", "false", "0"):
            raise ValueError(f"must be true or false, not {value!r}")
        return str(value).lower() in ("true", "1")
    try:
        number = float(value)
    except (ValueError, TypeError, OverflowError):
        number = math.nan
    if variable.type in FLOAT_TYPES:
        if not math.isfinite(number):
            raise ValueError(f"must be a finite number, not {value!r}")
        return number
    low, high = _whole_range(variable.type)
    if not (number.is_integer() and low <= number <= high):
        raise ValueError(f"must be a whole number from {low} to {high}, not {value!r}")
    return int(value) if str(value).isdecimal() else int(number)


def settings(variables: Mapping[str, Any], values: Mapping[str, Value], source: object) -> list[Setting]:
    """Return values in the form that an instance takes.

    Args:
        variables: The FMU's `settable` variables.
        values: Values by the FMU's own names, in its own units.
        source: What a message calls the FMU.

    Raises:
        InputError: A name is unknown, or a value is of the wrong type. All are named at once.
    """
    found, faults = [], []
    for name, value in values.items():
        if (v := variables.get(name)) is None:
            faults.append(f"unknown parameter {name!r}. {suggest(name, parameter_names(variables))}")
            continue
        try:
            found.append(Setting(name, v.valueReference, v.type, _typed(value, v), v.causality))
        except ValueError as error:
            faults.append(f"parameter {name} {error}.")
    if faults:
        raise refusal(source, faults)
    return found
