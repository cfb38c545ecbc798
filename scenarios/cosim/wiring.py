"""Joining our ports to the variables of an FMU, as a port map says."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ...core.documents import refusal
from ...core.errors import suggest
from ...fmu_src.ports import Port
from .port_map import ABSENT, PortMap, is_scalar
from .units import conversion, known_units

#: These ports change sign in an FMU that takes charging as positive.
_SIGNED = ("current", "power", "current_offset")


class Wanted(NamedTuple):
    """The ports to look for in an FMU, by name.

    It must have the `required` ones. It must have the `usual` inputs, unless it has no free input
    that could be one of them.
    """

    ports: Mapping[str, Port]
    required: tuple[str, ...]
    usual: tuple[str, ...] = ()


class Wire(NamedTuple):
    """One port joined to one variable: our value is the FMU's times `factor`, plus `offset`.

    An array has a wire for each element. In FMI 3 they share a reference, and `place` counts them from 0.
    """

    port: str
    name: str
    reference: int
    type: str
    factor: float
    offset: float
    start: str | None
    place: int = 0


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


def _is_mapped(ports: PortMap, port: str) -> bool:
    return ports.names.get(port) != ABSENT and (port in ports.names or port in ports.units)


def _not_found(description: Any, ports: PortMap, port: Port) -> str:
    name = ports.names.get(port.name, port.name)
    if any(v.name.lower() == name.lower() and not is_scalar(v) for v in description.modelVariables):
        return f"port {port.name}: {name} is an array or a clock. Only a single number can be this port."
    free = [other for other in _numbers(description, port.causality) if other not in ports.names.values()]
    cure = "" if port.name in ports.names else f" Name it, as in {ports.FLAGS[0]} {port.name}=NAME."
    return f"port {port.name}: the FMU has no {port.causality} {name!r}. {suggest(name, free)}{cure}"


def _join(description: Any, ports: PortMap, port: Port, variable: Any) -> Wire:
    if variable.clocks:
        raise ValueError(
            f"port {port.name}: {variable.name} is on a clock, so it changes only in event mode, which "
            "socfmu does not use. Export the FMU without clocks, or name a variable that has none."
        )
    try:
        factor, offset = conversion(port, variable, description, ports.units.get(port.name))
    except ValueError as error:
        cure = f"Give one of {', '.join(known_units(port))}, as in {ports.FLAGS[0]}"
        raise ValueError(f"port {port.name}: {error} {cure} {port.name}={variable.name}:UNIT.") from None
    sign = -1.0 if port.name in _SIGNED and not ports.discharge_positive else 1.0
    return Wire(
        port.name,
        variable.name,
        variable.valueReference,
        variable.type,
        sign * factor,
        offset,
        variable.start,
    )


def _joined_twice(inputs: Mapping[str, Any]) -> Iterator[str]:
    first_ports: dict[str, str] = {}
    for port, variable in inputs.items():
        if first_ports.setdefault(variable.name, port) != port:
            yield f"port {port}: {variable.name} is already joined to another port."


def _free_inputs(description: Any, ports: PortMap, joined: Mapping[str, Any]) -> dict[str, Any]:
    inputs = _numbers(description, "input")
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
    found = {name: find_variable(description, ports, port) for name, port in wanted.ports.items()}
    inputs = {name: v for name, v in found.items() if v and v.causality == "input"}
    free = _free_inputs(description, ports, inputs)
    faults = [*_missing_inputs(wanted.usual, ports, inputs, free), *_joined_twice(inputs)]
    remarks = [f"nothing drives {', '.join(free)}, so the start value stays."] if free else []
    if clocks := [v.name for v in description.modelVariables if v.type == "Clock" and v.causality == "input"]:
        remarks.append(f"socfmu ticks no clock, so what depends on {', '.join(clocks)} never runs.")
    wires = []
    arrays = {v.name.lower() for v in description.modelVariables if v.causality == "input" and v.shape}
    for name, port in wanted.ports.items():
        is_needed = name in wanted.required or _is_mapped(ports, name)
        if not found[name]:
            # An input that became an array would keep its start value, and the score would mean nothing.
            is_array = port.causality == "input" and name in arrays and ports.names.get(name) != ABSENT
            faults += [_not_found(description, ports, port)] if is_needed or is_array else []
            continue
        try:
            wires.append(_join(description, ports, port, found[name]))
        except ValueError as error:
            # An output that only happens to have one of our names is no reason to refuse the FMU.
            (faults if is_needed or name in inputs else remarks).append(str(error))
    if faults:
        raise refusal(source, faults)
    inward, outward, fixed = (
        tuple(one for one in wires if wanted.ports[one.port].causality == causality)
        for causality in ("input", "output", "parameter")
    )
    return Wiring(inward, outward, fixed, tuple(remarks))
