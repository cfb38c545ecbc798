import ctypes
import functools
import os
import platform
import shutil
import struct
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import fmpy
import fmpy.logging
import numpy as np
import pytest
from fmpy import fmi2

from socfmu.core.compiler import FREESTANDING, build_folder, package_folder, zig_cc
from socfmu.fmu_src import export

HOST = Path(__file__).with_name("host.c")
HEADERS = f"-I{package_folder('fmpy') / 'c-code'}"
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
SANITIZE = ["-O0", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
TASKS = ["replay", "threads", "endure", "misuse", "time", "traps", "status"]
SIGNALS = {
    "current": "current_a",
    "voltage": "voltage_v",
    "temperature": "temperature_c",
    "power": "power_w",
    "motor_load": "motor_load",
    "speed": "speed_m_s",
    "asleep": "asleep",
}


class Host:
    """One instance in FMPy, by the names of its variables. `messages` collects what it logs."""

    messages = []  # noqa: RUF012 (FMPy's proxy sends every instance's lines to the newest logger)

    def __init__(self, built, guid=None):
        self.variables = {variable.name: variable for variable in built.description.modelVariables}
        self.outputs = [name for name, variable in self.variables.items() if variable.causality == "output"]
        self.time = 0.0
        self.callbacks = fmi2.fmi2CallbackFunctions()
        self.callbacks.logger = LOGGER
        self.callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmi2.calloc)
        self.callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmi2.free)
        fmpy.logging.addLoggerProxy(ctypes.byref(self.callbacks))
        self.fmu = fmi2.FMU2Slave(
            guid=guid or built.description.guid,
            unzipDirectory=built.folder,
            modelIdentifier=built.description.coSimulation.modelIdentifier,
        )
        # pythonfmu passes on no message unless logging is on.
        is_python = Path(built.folder, "resources", "slavemodule.txt").exists()
        self.fmu.instantiate(callbacks=self.callbacks, loggingOn=is_python)

    def set(self, **values):
        for name, value in values.items():
            variable = self.variables[name]
            getattr(self.fmu, f"set{variable.type}")([variable.valueReference], [value])

    def get(self, name):
        variable = self.variables[name]
        return getattr(self.fmu, f"get{variable.type}")([variable.valueReference])[0]

    def read(self):
        return [self.get(name) for name in self.outputs]

    def start(self, **values):
        self.time = 0.0
        self.fmu.setupExperiment(startTime=0.0)
        self.fmu.enterInitializationMode()
        self.set(**values)
        self.fmu.exitInitializationMode()
        return self.read()

    def step(self, step_s, **values):
        self.set(**values)
        self.fmu.doStep(self.time, step_s)
        self.time += step_s
        return self.read()

    def rows(self, log, labelled=False):
        columns = {
            port: column for port, column in SIGNALS.items() if port in self.variables and column in log
        }
        rows = [
            dict(zip(columns, row, strict=True))
            for row in log[list(columns.values())].itertuples(index=False)
        ]
        if labelled and "soc_reference" in self.variables:
            for row, soc in zip(rows, log.soc, strict=True):
                row.update(soc_reference=soc, soc_reference_valid=True)
        return rows

    def replay(self, log, labelled=False, **parameters):
        """The outputs at each row, `soc` first and `status` second."""
        first, *rest = self.rows(log, labelled)
        result = [self.start(**parameters, **first)]
        result += [self.step(step, **row) for step, row in zip(np.diff(log.time_s), rest, strict=True)]
        return np.array(result)

    def state_bytes(self):
        state = self.fmu.getFMUstate()
        data = self.fmu.serializeFMUstate(state)
        self.fmu.freeFMUstate(state)
        return data


LOGGER = fmi2.fmi2CallbackLoggerTYPE(lambda *words: Host.messages.append(words[4].decode()))


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Exports a model; gives the FMU's `path`, unpacked `folder`, `description` and `model`."""

    def exported(model, **arguments):
        folder = tmp_path_factory.mktemp("fmu")
        path = export(model, folder / "estimator.fmu", **arguments)
        unpacked = fmpy.extract(path, folder / "unpacked")
        return SimpleNamespace(
            path=path, folder=unpacked, description=fmpy.read_model_description(path), model=model
        )

    return exported


@pytest.fixture(scope="session")
def built(build, trained):
    """Gives the FMU of an estimator's default model, built once."""
    cached = functools.cache(lambda name, backend, fmi: build(trained(name), backend=backend, fmi=fmi))
    return lambda name, backend="native", fmi=2: cached(name, backend, fmi)


@pytest.fixture(scope="session")
def open_host():
    """Makes a `Host` that the test frees itself."""
    return Host


@pytest.fixture
def host():
    """Makes a `Host` that is freed when the test ends."""
    hosts = []

    def make(fmu):
        hosts.append(Host(fmu))
        return hosts[-1]

    yield make
    for one in hosts:
        one.fmu.freeInstance()


def run_host(command, library, fmu, task, log, repeats=0, env=None):
    rows = np.column_stack([log.time_s.diff().fillna(0), log.current_a, log.voltage_v, log.temperature_c])
    texts = (str(library).encode(), fmu.description.guid.encode(), b"")
    ports = {one.name: one.valueReference for one in fmu.description.modelVariables}
    read = ports["soc"], ports.get("status", ports.get("end_reason"))
    job = struct.pack("1024s64s1024s3q2I", *texts, TASKS.index(task), len(rows), repeats, *read)
    done = subprocess.run(command, input=job + rows.tobytes(), capture_output=True, env=env, timeout=120)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return np.frombuffer(done.stdout)


@pytest.fixture(scope="session")
def gcc():
    """Runs gcc strictly, with the FMI headers. `sanitize` adds the sanitizers."""
    if sys.platform != "linux" or platform.machine() != "x86_64" or not shutil.which("gcc"):
        pytest.skip("the C host needs gcc on x86-64 Linux")
    return lambda *words, sanitize=False: subprocess.run(
        ["gcc", *STRICT, *map(str, words), HEADERS, *(SANITIZE if sanitize else [])], check=True
    )


@pytest.fixture(scope="session")
def c_host(gcc, tmp_path_factory):
    """Runs a task of host.c on an FMU's Linux binary, or on `library`, in a host built with `flags`."""

    @functools.cache
    def program(flags, sanitize):
        path = tmp_path_factory.mktemp("host") / "host"
        gcc("-O1", *flags, HOST, "-o", path, "-ldl", "-pthread", sanitize=sanitize)
        return path

    def run(fmu, *job, library=None, sanitize=False, flags=()):
        is_3 = fmu.description.fmiVersion == "3.0"
        library = library or Path(
            fmu.folder, "binaries", "x86_64-linux" if is_3 else "linux64", "estimator.so"
        )
        return run_host([program((*flags, *["-DFMI3"] * is_3), sanitize)], library, fmu, *job)

    return run


def host_sources():
    return {path.name: path.read_bytes() for path in (HOST, HOST.with_name("host_fmi3.h"), FREESTANDING)}


@pytest.fixture(scope="session")
def arm64_host(tmp_path_factory):
    """Runs a task of the same host on an FMI 3 FMU, built for arm64 Linux, under QEMU."""
    root = Path("/usr/aarch64-linux-gnu")
    if not shutil.which("qemu-aarch64") or not (root / "lib" / "libc.so.6").exists():
        pytest.skip("needs qemu-user and libc6-arm64-cross")
    with build_folder(host_sources()) as folder:
        target = "aarch64-linux-gnu.2.36"
        zig_cc(folder, target, *STRICT, "-O2", "-DFMI3", HEADERS, "-c", "host.c", "-o", "host.o")
        link = ["-nostdlib", "-Wl,--entry=main", "-Wl,--dynamic-linker=/lib/ld-linux-aarch64.so.1"]
        libraries = [str(root / "lib" / name) for name in ("libc.so.6", "ld-linux-aarch64.so.1")]
        zig_cc(folder, target, *link, "host.o", *libraries, "-o", "host")
        program = shutil.copy(folder / "host", tmp_path_factory.mktemp("arm64"))
    return lambda fmu, *job: run_host(
        ["qemu-aarch64", "-L", root, program], f"{fmu.folder}/binaries/aarch64-linux/estimator.so", fmu, *job
    )


@pytest.fixture(scope="session")
def wine(tmp_path_factory):
    """Runs a task of the same host, built for Windows."""
    command = shutil.which("wine64") or shutil.which("wine64", path="/usr/lib/wine") or shutil.which("wine")
    if not command or platform.machine() != "x86_64":
        pytest.skip("needs wine64 on x86-64")
    prefix = tmp_path_factory.mktemp("wine")
    with build_folder(host_sources()) as folder:
        flags = ["-O2", "-ffreestanding", "-nostdlib", "-Wl,--entry=start", "-Wl,--subsystem,console"]
        for fmi in "23":
            files = ["host.c", "freestanding.c", "-lkernel32", "-o", f"host{fmi}.exe"]
            zig_cc(folder, "x86_64-windows-gnu", *STRICT, *flags, f"-DFMI{fmi}", HEADERS, *files)
            shutil.copy(folder / f"host{fmi}.exe", prefix)
    env = {
        **os.environ,
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree,mshtml=",
    }
    server = shutil.which("wineserver64", path="/usr/lib/wine") or "wineserver"
    quiet = {"env": env, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    # Started apart, as its background programs would hold a captured pipe open.
    subprocess.run([server, "-p120"], check=True, **quiet)
    subprocess.run([command, "wineboot"], **quiet)

    def run(fmu, *job):
        (dll,) = Path(fmu.folder, "binaries").glob("*64*/*.dll")
        program = prefix / f"host{fmu.description.fmiVersion[0]}.exe"
        return run_host([command, program], f"Z:{dll}", fmu, *job, env=env)

    yield run
    subprocess.run([server, "-k"], **quiet)
    subprocess.run([server, "-w"], **quiet)
    shutil.rmtree(prefix, ignore_errors=True)
