import functools
import runpy
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest

from socfmu.scenarios.cosim import compiled_block, stepper

HERE = Path(__file__).parent
VARIABLE_STEP = 'canHandleVariableCommunicationStepSize="true"'
# Name, causality, the type in FMI 2 and in FMI 3, and the type's attributes; in the order of habits.c.
VARIABLES = [
    ("current", "input", "Real", "Float32", 'unit="A" start="0"'),
    ("voltage", "input", "Real", "Int16", 'start="4"'),
    ("soc", "output", "Real", "Float64", ""),
    ("initial_soc", "parameter", "Real", "Float64", 'start="0.8"'),
    ("asleep", "input", "Boolean", "Boolean", 'start="false"'),
    ("cells", "parameter", "Integer", "UInt64", 'start="1"'),
    ("energy_remaining", "output", "Real", "Float32", 'unit="kWh"'),
    ("per_cent", "output", "Integer", "UInt8", 'max="100"'),
]


@pytest.fixture(params=["Python", "C"])
def loop(request, monkeypatch):
    """Lets the loop in that language take every block, however short."""
    if request.param == "C":
        assert compiled_block.loop.expect(compiled_block.MIN_STEPS + 1)
        monkeypatch.setattr(stepper.Stepper, "_is_quick", True)
        monkeypatch.setattr(stepper, "_QUICK_STEP_S", np.inf)
    monkeypatch.setattr(stepper, "_MIN_ROWS_IN_C", 1 if request.param == "C" else np.inf)


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def version(request):
    return request.param


@pytest.fixture(scope="session")
def binary(tmp_path_factory):
    """Gives the shared library of a C file in this folder."""
    build = runpy.run_path(str(HERE.parents[2] / "examples" / "supplier" / "build.py"))["build"]

    @functools.cache
    def compiled(source):
        with zipfile.ZipFile(build(tmp_path_factory.mktemp("binary") / "built.fmu", HERE / source)) as fmu:
            return fmu.read(f"binaries/{fmpy.platform}/supplier{fmpy.sharedLibraryExtension}")

    return compiled


@pytest.fixture
def small_fmu(binary, version, tmp_path):
    """Gives the FMU of a C file, with these lines as its variables, and with text replaced in them."""

    def pack(source, guid, lines, changes, cosimulation=VARIABLE_STEP, experiment=""):
        key = "guid" if version == 2 else "instantiationToken"
        text = f"""<fmiModelDescription fmiVersion="{version}.0" modelName="counter" {key}="{guid}">
            <CoSimulation modelIdentifier="counter" {cosimulation}/>
            <DefaultExperiment {experiment}/>
            <ModelVariables>{"".join(lines)}</ModelVariables>
            <ModelStructure/>
        </fmiModelDescription>"""
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        with zipfile.ZipFile(path := tmp_path / f"{guid}.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", text)
            archive.writestr(f"binaries/{platform}/counter{fmpy.sharedLibraryExtension}", binary(source))
        return path

    return pack


@pytest.fixture
def counter(small_fmu, version):
    """Gives the FMU of habits.c with one habit, and with text replaced in its description."""
    lines = []
    for reference, (name, causality, type2, type3, attributes) in enumerate(VARIABLES):
        fixed = 'variability="fixed"' if causality == "parameter" else 'variability="discrete"'
        causality = "structuralParameter" if (name, version) == ("cells", 3) else causality
        common = f'name="{name}" valueReference="{reference}" causality="{causality}" {fixed}'
        fmi2 = f"<ScalarVariable {common}><{type2} {attributes}/></ScalarVariable>"
        lines.append(fmi2 if version == 2 else f"<{type3} {common} {attributes}/>")
    return lambda habit, *changes, **attributes: small_fmu("habits.c", habit, lines, changes, **attributes)
