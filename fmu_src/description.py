"""What an FMU says of itself to a host: `modelDescription.xml`, in FMI 2 or FMI 3."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .identity import Identity
from .ports import TIME_REFERENCE, UNITS, Port, scalars

_DEFAULT_STEPS = 1800
_FMI3_TYPES = {"Real": "Float64", "Integer": "Int32", "Boolean": "Boolean"}


@dataclass(frozen=True)
class Interface:
    """All that a host is told. `step_s` is the step size to suggest."""

    identity: Identity
    summary: str
    ports: Sequence[Port]
    step_s: float
    is_native: bool
    can_serialise: bool = True


def _bounds(port: Port) -> dict[str, str]:
    valid = port.valid
    # An output is never unknown, so a range with such a value is not the output's own.
    if not valid or (port.causality == "output" and valid.unknown):
        return {}
    limits = {"min": min(valid.low, valid.unknown or valid.low), "max": valid.high}
    return {key: f"{value:.10g}" for key, value in limits.items() if abs(value) < 1e30}


def _attributes(port: Port) -> tuple[dict[str, str], dict[str, str]]:
    """Return what FMI 2 says on a variable's own element, and what it says on the element of its type."""
    signal = "continuous" if port.type == "Real" else "discrete"
    causality, variability = {"parameter": ("parameter", "fixed"), "constant": ("local", "constant")}.get(
        port.causality, (port.causality, signal)
    )
    general = {
        "name": port.name,
        "valueReference": str(port.reference),
        "description": port.description,
        "causality": causality,
        "variability": variability,
    }
    if port.causality != "input":
        general["initial"] = "calculated" if port.causality == "output" else "exact"
    typed = {"unit": port.unit, "start": port.start_text, **_bounds(port)}
    return general, {key: value for key, value in typed.items() if value}


def _root(interface: Interface, fmi: int, token: str, capabilities: dict[str, bool]) -> Element:
    """Return the description up to its variables. `token` is the name of the GUID's attribute."""
    identity = interface.identity
    is_structured = any(port.size or "." in port.name for port in interface.ports)
    root = Element(
        "fmiModelDescription",
        {"fmiVersion": f"{fmi}.0", "modelName": identity.name, token: identity.guid},
        description=interface.summary,
        generationTool=f"socfmu {version('socfmu')}",
        variableNamingConvention="structured" if is_structured else "flat",
    )
    flags = {"needsExecutionTool": not interface.is_native, "canHandleVariableCommunicationStepSize": True}
    texts = {key: str(value).lower() for key, value in (flags | capabilities).items()}
    SubElement(root, "CoSimulation", {"modelIdentifier": identity.identifier, **texts})
    units = SubElement(root, "UnitDefinitions")
    for name, base in UNITS.items():
        if any(port.unit == name for port in interface.ports):
            SubElement(SubElement(units, "Unit", name=name), "BaseUnit", {k: str(v) for k, v in base.items()})
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    stop = f"{_DEFAULT_STEPS * interface.step_s:.12g}"
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=stop, stepSize=repr(interface.step_s))
    return root


def _fmi2(interface: Interface) -> Element:
    capabilities = {
        "canNotUseMemoryManagementFunctions": not interface.is_native,
        "canGetAndSetFMUstate": True,
        "canSerializeFMUstate": interface.can_serialise,
    }
    root = _root(interface, 2, "guid", capabilities)
    root.set("numberOfEventIndicators", "0")
    if interface.is_native:
        SubElement(SubElement(root[0], "SourceFiles"), "File", name="fmu.c")
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for index, port in enumerate(scalars(interface.ports), start=1):
        general, typed = _attributes(port)
        SubElement(SubElement(variables, "ScalarVariable", general), port.type, typed)
        if port.causality == "output":
            # Outputs change only in a step, so the FMU never closes an algebraic loop in its host.
            SubElement(outputs, "Unknown", index=str(index), dependencies="")
            SubElement(initial, "Unknown", index=str(index))
    return root


def _fmi3(interface: Interface) -> Element:
    capabilities = {"canGetAndSetFMUState": True, "canSerializeFMUState": interface.can_serialise}
    root = _root(interface, 3, "instantiationToken", capabilities)
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    for port in interface.ports:
        general, typed = _attributes(port)
        element = SubElement(variables, _FMI3_TYPES[port.type], general | typed)
        if port.size:
            SubElement(element, "Dimension", start=str(port.size))
            if port.start_text:
                element.set("start", " ".join([port.start_text] * port.size))
    time = {"name": "time", "valueReference": str(TIME_REFERENCE), "description": "The simulation's time"}
    SubElement(variables, "Float64", time, causality="independent", variability="continuous", unit="s")
    outputs = [str(port.reference) for port in interface.ports if port.causality == "output"]
    structure.extend(Element("Output", valueReference=one, dependencies="") for one in outputs)
    structure.extend(Element("InitialUnknown", valueReference=one) for one in outputs)
    return root


def _document(root: Element) -> bytes:
    indent(root)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="utf-8") + b"\n"


def model_description(interface: Interface, fmi: int = 2) -> bytes:
    """Return `modelDescription.xml` for the major version `fmi`."""
    return _document(_fmi2(interface) if fmi == 2 else _fmi3(interface))


def build_description(identity: Identity) -> bytes:
    """Return `sources/buildDescription.xml`, in which FMI 3 lists the files to compile."""
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=identity.identifier)
    SubElement(SubElement(configuration, "SourceFileSet", language="C99"), "SourceFile", name="fmu.c")
    return _document(root)
