"""One variable of an FMU: a row in an estimator's table, or in the car's."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Literal

from ...core.errors import InputError

_SUFFIXES = {"A": "_a", "V": "_v", "degC": "_c", "W": "_w", "m/s": "_m_s", "A.h": "_ah", "s": "_s"}


@dataclass(frozen=True)
class Range:
    """The values that a variable takes: `low` to `high`, and `unknown`. `rule` says so in words."""

    low: float
    high: float
    rule: str = ""
    unknown: float | None = None


@dataclass(frozen=True)
class Port:
    """One variable.

    Attributes:
        signal: The column of a log that feeds an input. For an array, `{}` stands for the element's number.
        valid: A parameter outside this is refused. An estimator's output is clipped to it.
        size: The length of an array, or None for a scalar. 0 is one element for each cell in series.
        on_demand: Whether an output is computed only when it is read.
        alias: The name in Python and C, where that is not `name` and the unit.
        scale: One of `table.SCALES`, which relates the pack's value to that of one trained cell.
        needs: What an estimator must have for its FMU to have this variable: see `table.ports_of`.
        struct: The released struct of the controller's header that holds it. Those never grow.
        reference: The value reference, which `numbered` sets.
    """

    name: str
    causality: Literal["input", "output", "parameter", "constant"]
    type: Literal["Real", "Integer", "Boolean"]
    unit: str | None
    description: str
    start: float = 0.0
    signal: str | None = None
    _: KW_ONLY
    valid: Range | None = None
    size: int | None = None
    on_demand: bool = False
    alias: str | None = None
    scale: str = "none"
    needs: tuple[str, ...] = ()
    struct: str | None = None
    reference: int = 0

    @cached_property
    def field(self) -> str:
        """The name in Python and C."""
        return self.alias or self.name + _SUFFIXES.get(self.unit or "", "")

    @property
    def elements(self) -> list[str]:
        """The names of its scalars."""
        return [f"{self.name}[{k}]" for k in range(1, self.size + 1)] if self.size else [self.name]

    @property
    def start_text(self) -> str:
        """The start value as FMI writes it. An output has none."""
        if self.causality == "output":
            return ""
        if self.type == "Boolean":
            return "true" if self.start else "false"
        return str(int(self.start)) if self.type == "Integer" else repr(self.start)

    def check(self, value: float) -> None:
        """Raise an InputError that names the variable if `value` is outside its range. NaN is."""
        valid = self.valid
        if valid and not (valid.low <= value <= valid.high or value == valid.unknown):
            raise InputError(f"{self.name} {valid.rule}, not {value}.")


def numbered(ports: Iterable[Port]) -> tuple[Port, ...]:
    """Return `ports`, each with its place as its value reference."""
    return tuple(replace(port, reference=index) for index, port in enumerate(ports))


def slots(ports: Iterable[Port]) -> dict[str, int]:
    """Return the place of each scalar in one flat list of values: its reference, or after all those."""
    ports = list(ports)
    in_arrays = [name for port in ports if port.size for name in port.elements]
    after = max(port.reference for port in ports) + 1
    scalars = {port.name: port.reference for port in ports if not port.size}
    return scalars | {name: slot for slot, name in enumerate(in_arrays, after)}
