import runpy
import zipfile
from pathlib import Path

import fmpy
import pytest

HERE = Path(__file__).parent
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


def describe(version, habit, cosimulation, experiment):
    lines = []
    for reference, (name, causality, type2, type3, attributes) in enumerate(VARIABLES):
        fixed = 'variability="fixed"' if causality == "parameter" else 'variability="discrete"'
        causality = "structuralParameter" if (name, version) == ("cells", 3) else causality
        common = f'name="{name}" valueReference="{reference}" causality="{causality}" {fixed}'
        fmi2 = f"<ScalarVariable {common}><{type2} {attributes}/></ScalarVariable>"
        lines.append(fmi2 if version == 2 else f"<{type3} {common} {attributes}/>")
    guid = "guid" if version == 2 else "instantiationToken"
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="counter" {guid}="{habit}">
        <CoSimulation modelIdentifier="counter" {cosimulation}/>
        <DefaultExperiment {experiment}/>
        <ModelVariables>{"".join(lines)}</ModelVariables>
        <ModelStructure/>
    </fmiModelDescription>"""


@pytest.fixture(scope="session")
def habits_binary(tmp_path_factory):
    build = runpy.run_path(str(HERE.parents[2] / "examples" / "supplier" / "build.py"))["build"]
    with zipfile.ZipFile(build(tmp_path_factory.mktemp("habits") / "habits.fmu", HERE / "habits.c")) as fmu:
        return fmu.read(f"binaries/{fmpy.platform}/supplier{fmpy.sharedLibraryExtension}")


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def version(request):
    return request.param


@pytest.fixture
def counter(habits_binary, version, tmp_path):
    """Gives the FMU of habits.c with one habit, and with text replaced in its description."""

    def pack(habit, *changes, cosimulation='canHandleVariableCommunicationStepSize="true"', experiment=""):
        path, text = tmp_path / f"{habit}.fmu", describe(version, habit, cosimulation, experiment)
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("modelDescription.xml", text)
            archive.writestr(f"binaries/{platform}/counter{fmpy.sharedLibraryExtension}", habits_binary)
        return path

    return pack
