"""Run socfmu under a Windows Python in Wine: `python tests/wine/rig.py [ARGUMENTS OF python.exe]`.

With no arguments it runs `main_job.py`. It needs x86-64 Linux with `wine64` and `micromamba`. The first
call fills the folder SOCFMU_WINE, by default `socfmu-wine` in the temporary folder. Each call installs
this checkout there as a wheel.

The rig stands in for what Wine 8 lacks, and the product has no code for any of it: `process_prng.c` and
`file_calls.c` say what they supply, and Microsoft's `ucrtbase.dll`, which comes with this Python, replaces
Wine's stubs of some complex functions that NumPy calls.

The test suite takes half an hour, and needs `-k "not (dask or scheduler or fmutool or editable)"`: Dask hangs
in Wine, the rig lacks `fmutool`, and its own install hides an editable one. One test fails, as Wine loads its
own `fusion.dll` in place of that of an FMU from version 0.1.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pefile

from socfmu.core.compiler import build_folder, zig_cc

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
RIG = Path(os.environ.get("SOCFMU_WINE") or Path(tempfile.gettempdir(), "socfmu-wine")).absolute()
PYTHON = RIG / "python"
PYTHON_VERSION = "3.11"
#: What the tests import beside socfmu's own dependencies.
TEST_PACKAGES = [
    "asammdf",
    "cantools",
    "dask[distributed]",
    "fastnda",
    "filterpy",
    "h5py",
    "hypothesis",
    "jsonschema",
    "junitparser",
    "libcosimpy",
    "macholib",
    "openpyxl",
    "pefile",
    "psutil",
    "pyarrow",
    "pyelftools",
    "pyssp-standard",
    "pytest",
    "pythonfmu3",
    "scikit-learn",
    "setuptools>=77",
]
#: Plain Python that is published with no wheel, so the rig builds one.
SOURCE_PACKAGES = ["access_parser>=0.0.6"]
#: pip reads markers such as `sys_platform == "win32"` for the system that it runs on, and so misses these.
WINDOWS_PACKAGES = ["colorama", "pip", "tzdata"]
ENVIRONMENT = {
    "WINEPREFIX": str(RIG / "prefix"),
    "WINEDEBUG": os.environ.get("WINEDEBUG", "-all"),
    # Microsoft's own C library comes with this Python. Wine's has only stubs of some functions NumPy calls.
    "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase=n,b",
    "WINEPATH": f"Z:{PYTHON};Z:{PYTHON}/Library/bin;Z:{PYTHON}/Scripts".replace("/", "\\"),
}


def program(*names: str) -> str:
    """Return the path of the first of these programs that is installed."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/lib/wine"])
    found = [shutil.which(name, path=path) for name in names]
    return next(filter(None, found), None) or sys.exit(f"This rig needs {names[0]}. Install it.")


def run(*words: object, check: bool = True, quiet: bool = False) -> int:
    """Run a program with Wine's settings, and return its exit code."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")} | ENVIRONMENT
    # Through a pipe: python.exe does not start where Wine hands it a file of ours as its output.
    sink = subprocess.DEVNULL if quiet else subprocess.PIPE
    streams = {"stdin": subprocess.DEVNULL, "stdout": sink, "stderr": subprocess.STDOUT}
    with subprocess.Popen(list(map(str, words)), env=environment, **streams) as process:
        while process.stdout and (text := process.stdout.read1()):
            sys.stdout.buffer.write(text)
            sys.stdout.flush()
    if check and process.returncode:
        sys.exit(f"{words[0]} ended with exit code {process.returncode}.")
    return process.returncode


def install_python() -> None:
    """Install conda-forge's CPython for Windows, and the Windows wheels of socfmu's dependencies."""
    shutil.rmtree(PYTHON, ignore_errors=True)
    conda = ["--channel", "conda-forge", "--platform", "win-64", f"python={PYTHON_VERSION}"]
    run(program("micromamba"), "create", "--quiet", "--yes", "--always-copy", "--prefix", PYTHON, *conda)
    shutil.rmtree(PYTHON / "lib", ignore_errors=True)  # In Linux's layout, and to Windows the same as Lib.
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    windows = ["--platform", "win_amd64", "--python-version", PYTHON_VERSION, "--only-binary", ":all:"]
    packages = [*project["dependencies"], *TEST_PACKAGES, *SOURCE_PACKAGES, *WINDOWS_PACKAGES]
    target = ["--target", PYTHON / "Lib" / "site-packages"]
    pip, wheels = [sys.executable, "-m", "pip", "--quiet"], RIG / "wheels"
    run(*pip, "wheel", "--no-deps", "--wheel-dir", wheels, *SOURCE_PACKAGES)
    run(*pip, "install", "--find-links", wheels, *target, *windows, *packages)


def install_stand_in(source: str, library: str, exports: list[str]) -> None:
    """Build a DLL with what this Wine lacks, and put it among the system's own."""
    files = {source: (HERE / source).read_bytes(), "exports.def": "\n".join(["EXPORTS", *exports]).encode()}
    with build_folder(files) as folder:
        zig_cc(folder, "x86_64-windows-gnu", "-O2", "-c", source, "-o", "code.o")
        link = ["-shared", "-nostdlib", "-Wl,--entry=DllMainCRTStartup", "-ladvapi32", "-lkernel32"]
        zig_cc(folder, "x86_64-windows-gnu", "code.o", "exports.def", *link, "-o", library)
        shutil.copy(folder / library, RIG / "prefix" / "drive_c" / "windows" / "system32")


def fit_zig_to_wine() -> None:
    """Make the rig's own copy of zig.exe reach ntdll.dll through file_calls.c."""
    zig = PYTHON / "Lib" / "site-packages" / "ziglang" / "zig.exe"
    with pefile.PE(zig, fast_load=True) as image:
        image.parse_data_directories([pefile.DIRECTORY_ENTRY["IMAGE_DIRECTORY_ENTRY_IMPORT"]])
        (ntdll,) = (entry for entry in image.DIRECTORY_ENTRY_IMPORT if entry.dll.startswith(b"nt"))
        names = {function.name.decode() for function in ntdll.imports}
        name_offset = image.get_offset_from_rva(ntdll.struct.Name)
    ours = ["NtLockFile", "NtUnlockFile", "NtSetInformationFile", "NtQueryAttributesFile"]
    passed_on = [f"{name} = ntdll.{name}" for name in sorted(names.difference(ours))]
    install_stand_in("file_calls.c", "ntzig.dll", ours + passed_on)
    with zig.open("r+b") as file:
        file.seek(name_offset)
        file.write(b"ntzig.dll")


def install_socfmu(wine: str) -> None:
    """Build a wheel from a copy of this checkout, and install it with the Windows pip."""
    with tempfile.TemporaryDirectory() as scratch:
        ignore = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "tests", "docs")
        source = shutil.copytree(ROOT, Path(scratch, "source"), ignore=ignore)
        quick = ["--quiet", "--no-deps", "--disable-pip-version-check"]
        run(sys.executable, "-m", "pip", "wheel", *quick, "--no-build-isolation", "-w", scratch, source)
        (wheel,) = Path(scratch).glob("*.whl")
        pip = [wine, PYTHON / "python.exe", "-m", "pip", "--isolated", "install", "--no-index"]
        run(*pip, *quick, "--force-reinstall", f"Z:{wheel}")


def main(arguments: list[str]) -> int:
    """Set the rig up if that was not done yet, and return the exit code of python.exe with `arguments`."""
    wine, server = program("wine64", "wine"), program("wineserver64", "wineserver")
    (RIG / "prefix").mkdir(parents=True, exist_ok=True)
    # Started apart, as Wine's background programs would hold the pipe of our output open.
    run(server, "-p", check=False, quiet=True)
    try:
        run(wine, "wineboot", quiet=True)
        if not (RIG / "ready").exists():
            install_python()
            run(wine, "winecfg", "/v", "win10", quiet=True)
            install_stand_in("process_prng.c", "bcryptprimitives.dll", ["ProcessPrng"])
            fit_zig_to_wine()
            (RIG / "ready").touch()
        install_socfmu(wine)
        return run(wine, PYTHON / "python.exe", *(arguments or [f"Z:{HERE / 'main_job.py'}"]), check=False)
    finally:
        run(server, "-k", check=False, quiet=True)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
