"""Joining our ports to the variables of an FMU, as a port map says."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ...core.documents import refusal
from ...core.errors import suggest
from ...fmu_src.ports import Port
from .port_map import ABSENT, PortMap, is_scalar
from .units import conversion, known_units

#: These ports change sign in an FMU that takes charging as positive.
_SIGNED = ("current", "power", "current_offset")
_NO_NUMBERS = ("String", "Binary", "Clock")


class Wanted(NamedTuple):
    """The ports to look for in an FMU, by name.

    It must have the `required` ones. It must have the `usual` inputs, unless it has no free input
    that could be one of them. The `optional` inputs give way to any other use of their variables.
    """

    ports: Mapping[str, Port]
    required: tuple[str, ...]
    usual: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


class Wire(NamedTuple):
    """One number of a port joined to one of the FMU: our value is the FMU's times `factor`, plus `offset`.

    An array has a wire for each element. Its `port` is then such as `cell_soc[2]`, and `row`, the name in our
    table, is `cell_soc`. In FMI 3 the elements share a reference, and `place` counts them from 0.
    `signal` is the column of a log that feeds an input, and `name` is the FMU's own.
    """

    port: str
    row: str
    signal: str
    name: str
    reference: int
    place: int
    type: str
    factor: float
    offset: float
    start: str | None


class Wiring(NamedTuple):
    """The joined ports, and sentences about what was left unjoined."""

    inputs: tuple[Wire, ...]
    outputs: tuple[Wire, ...]
    parameters: tuple[Wire, ...]
    remarks: tuple[str, ...]


def _numbers(description: Any, *causalities: str) -> dict[str, Any]:
    """Return the variables of these causalities that a port can be joined to, by name."""
    return {
        v.name: v
        for v in description.modelVariables
        if v.causality in causalities and v.type != "String" and is_scalar(v)
    }


def find_variable(description: Any, ports: PortMap, port: Port) -> Any:
    """Return the variable of a model description that `ports` means for `port`, or None.

    Letter case does not matter. A local variable serves as an output only where the map names it.
    An input may serve as a parameter, and then keeps its value.
    """
    name = ports.names.get(port.name, port.name)
    may_be_local = port.causality == "output" and port.name in ports.names
    among = _numbers(
        description, port.causality, *["local"] * may_be_local, *["input"] * (port.causality == "parameter")
    )
    alike = [variable for other, variable in among.items() if other.lower() == name.lower()]
    return None if name == ABSENT else among.get(name, alike[0] if len(alike) == 1 else None)


def _find_array(description: Any, ports: PortMap, port: Port) -> list[Any]:
    """Return the variables of an array port: one array of FMI 3, or the scalars `name[1]`, `name[2]`, ...

    Tools also write `name[1,1]` and `name(1)`, and some count from 0.
    """
    name = ports.names.get(port.name, port.name)
    element = re.compile(rf"{re.escape(name)}[\[(](\d+)(?:, ?1)?[\])]", re.IGNORECASE)
    causalities = (
        (port.causality, "local") if port.causality == "output" and name != port.name else (port.causality,)
    )
    numbered = {}
    for v in description.modelVariables:
        if name == ABSENT or v.causality not in causalities or v.type in _NO_NUMBERS:
            continue
        if v.name.lower() == name.lower() and v.shape and max(v.shape) == math.prod(v.shape) > 0:
            return [v]
        if is_scalar(v) and (match := element.fullmatch(v.name)):
            numbered[int(match[1])] = v
    first = 0 if 0 in numbered else 1
    numbers = range(first, first + len(numbered))
    return [numbered[number] for number in numbers] if set(numbers) == set(numbered) else []


def _find(description: Any, ports: PortMap, port: Port, gives_way: bool) -> list[Any]:
    """Return the variables that `ports` means for `port`, if the FMU has them."""
    if port.size is None:
        found = list(filter(None, [find_variable(description, ports, port)]))
    else:
        found = _find_array(description, ports, port)
    if gives_way and port.name not in ports.names:
        taken = {name.lower() for name in (*ports.names.values(), *ports.parameters)}
        return [] if any(v.name.lower() in taken for v in found) else found
    return found


def _is_mapped(ports: PortMap, port: str) -> bool:
    return ports.names.get(port) != ABSENT and (port in ports.names or port in ports.units)


def _not_found(description: Any, ports: PortMap, port: Port) -> str:
    name = ports.names.get(port.name, port.name)
    if port.size is not None:
        return (
            f"port {port.name}: the FMU has no {port.causality} array {name!r}, nor {name}[1], {name}[2], ..."
        )
    if any(v.name.lower() == name.lower() and not is_scalar(v) for v in description.modelVariables):
        return f"port {port.name}: {name} is an array or a clock. Only a single number can be this port."
    free = [other for other in _numbers(description, port.causality) if other not in ports.names.values()]
    cure = "" if port.name in ports.names else f" Name it, as in {ports.FLAGS[0]} {port.name}=NAME."
    return f"port {port.name}: the FMU has no {port.causality} {name!r}. {suggest(name, free)}{cure}"


def _conversion(description: Any, ports: PortMap, port: Port, variable: Any) -> tuple[float, float]:
    """Return the factor and the offset, or raise a ValueError that says why `variable` cannot be `port`."""
    if variable.clocks:
        raise ValueError(
            f"port {port.name}: {variable.name} is on a clock, so it changes only in event mode, which "
            "socfmu does not use. Export the FMU without clocks, or name a variable that has none."
        )
    try:
        factor, offset = conversion(port, variable, description, ports.units.get(port.name))
    except ValueError as error:
        cure = f"Give one of {', '.join(known_units(port))}, as in {ports.FLAGS[0]}"
        name = variable.name if port.size is None else ports.names.get(port.name, "")
        raise ValueError(f"port {port.name}: {error} {cure} {port.name}={name}:UNIT.") from None
    return -factor if port.name in _SIGNED and not ports.discharge_positive else factor, offset


def _join(description: Any, ports: PortMap, port: Port, variables: Sequence[Any]) -> list[Wire]:
    """Return a wire for each number that `variables` hold."""
    wires: list[Wire] = []
    for variable in variables:
        factor, offset = _conversion(description, ports, port, variable)
        size = math.prod(variable.shape or ())
        for place in range(size):
            number = len(wires) + 1
            wires.append(
                Wire(
                    port=port.name if port.size is None else f"{port.name}[{number}]",
                    row=port.name,
                    signal=(port.signal or port.name).format(number),
                    name=f"{variable.name}[{number}]" if size > 1 else variable.name,
                    reference=variable.valueReference,
                    place=place,
                    type=variable.type,
                    factor=factor,
                    offset=offset,
                    start=variable.start,
                )
            )
    return wires


def _joined_twice(inputs: Mapping[str, Any]) -> Iterator[str]:
    first_ports: dict[str, str] = {}
    for port, variable in inputs.items():
        if first_ports.setdefault(variable.name, port) != port:
            yield f"port {port}: {variable.name} is already joined to another port."


def _free_inputs(description: Any, ports: PortMap, joined: Mapping[str, Any]) -> dict[str, Any]:
    inputs = {
        v.name: v for v in description.modelVariables if v.causality == "input" and v.type not in _NO_NUMBERS
    }
    driven = [*joined.values(), *(inputs[name] for name in ports.parameters if name in inputs)]
    # By reference, since an alias is another name for the same input.
    taken = {(v.type, v.valueReference) for v in driven}
    return {name: v for name, v in inputs.items() if (v.type, v.valueReference) not in taken}


def _missing_inputs(
    usual: tuple[str, ...], ports: PortMap, joined: Mapping[str, Any], free: Mapping[str, Any]
) -> list[str]:
    """An FMU may do without a usual signal, but not while it has an input that could be that signal."""
    if joined and all(variable.type == "Boolean" for variable in free.values()):
        return []
    return [
        f"port {port}: the FMU has no input {port!r}. Its free inputs: {', '.join(free) or 'none'}. "
        f"Give {ports.FLAGS[0]} {port}=NAME, or {port}={ABSENT}."
        for port in usual
        if port not in {*joined, *ports.names, *ports.units}
    ]


def wire(description: Any, wanted: Wanted, ports: PortMap, source: object) -> Wiring:
    """Return how an FMU is joined to our ports.

    Args:
        description: The FMU's model description.
        wanted: The ports to join.
        ports: Where the FMU differs from ours.
        source: What a message calls the FMU.

    Raises:
        InputError: Ports are missing or have unknown units. All are named at once.
    """
    found = {
        name: _find(description, ports, port, name in wanted.optional) for name, port in wanted.ports.items()
    }
    inputs = {
        name if wanted.ports[name].size is None else f"{name}[{number}]": v
        for name, variables in found.items()
        for number, v in enumerate(variables, 1)
        if v.causality == "input"
    }
    free = _free_inputs(description, ports, inputs)
    faults = [*_missing_inputs(wanted.usual, ports, inputs, free), *_joined_twice(inputs)]
    remarks = [f"nothing drives {', '.join(free)}, so the start value stays."] if free else []
    if clocks := [v.name for v in description.modelVariables if v.type == "Clock" and v.causality == "input"]:
        remarks.append(f"socfmu ticks no clock, so what depends on {', '.join(clocks)} never runs.")
    arrays = {v.name.lower() for v in description.modelVariables if v.causality == "input" and v.shape}
    wires: dict[str, list[Wire]] = {"input": [], "output": [], "parameter": []}
    for name, port in wanted.ports.items():
        is_needed = name in wanted.required or _is_mapped(ports, name)
        # An input that is not joined would keep its start value, and the score would mean nothing.
        is_vital = name not in wanted.optional and ports.names.get(name) != ABSENT
        if not found[name]:
            is_array = is_vital and port.causality == "input" and name in arrays
            faults += [_not_found(description, ports, port)] if is_needed or is_array else []
            continue
        try:
            wires[port.causality] += _join(description, ports, port, found[name])
        except ValueError as error:
            # An output that only happens to have one of our names is no reason to refuse the FMU.
            (faults if is_needed or (is_vital and name in inputs) else remarks).append(str(error))
    if faults:
        raise refusal(source, faults)
    return Wiring(tuple(wires["input"]), tuple(wires["output"]), tuple(wires["parameter"]), tuple(remarks))
