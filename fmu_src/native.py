"""The native back end: a model's C behind the FMI layer."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ..core.compiler import PLATFORMS, package_folder, shared_libraries, shared_library
from ..core.progress import track
from ..estimators.c_source import joined
from ..estimators.variables.port import Port
from .description import build_description
from .headers import identity_header, port_table
from .identity import Identity, identify
from .platforms import FMI2_FOLDERS, FMI3_FOLDERS

_C = Path(__file__).parent / "c"


def contents(
    model: Mapping[str, str],
    headers: Mapping[str, bytes],
    ports: Sequence[Port],
    name: str,
    platforms: Sequence[str],
    fmi: int,
) -> tuple[Identity, dict[str, bytes]]:
    """Return the identity of a native FMU, and its sources and binaries by their paths in it.

    Args:
        model: The text of `model.c`, which has the hooks that `c/fmi/instance.c` lists, and of files that
            it includes. They are joined into one. Those of `c/` and `estimators/c/` need not be given.
        headers: Included files that stay apart, such as constants.
        ports: The variables.
        name: The model's name.
        platforms: Those to build binaries for.
        fmi: The major version of FMI.
    """
    layer = {path.name: path.read_text(encoding="utf-8") for path in _C.rglob("*.[ch]")}
    sources = {
        "fmu.c": joined(f"fmi{fmi}.c", {**layer, **model}).encode(),
        **headers,
        "ports.h": port_table(ports),
    }
    identity = identify(name, sources, platforms)
    sources["identity.h"] = identity_header(identity, fmi)
    files = {f"sources/{path}": content for path, content in sources.items()}
    if fmi == 3:
        files["sources/buildDescription.xml"] = build_description(identity)
    flags = ("-DDISABLE_PREFIX", f"-I{package_folder('fmpy') / 'c-code'}")
    for platform in track(platforms, f"Compiling {identity.identifier}"):
        build = (sources, ["fmu.c"], platform, identity.identifier, *flags)
        if fmi == 2:
            binaries = dict.fromkeys(FMI2_FOLDERS[platform], shared_library(*build))
        else:  # FMI 3 hosts give no callbacks for memory.
            binaries = dict(zip(FMI3_FOLDERS[platform], shared_libraries(*build, heap=True), strict=True))
        for folder, binary in binaries.items():
            files[f"binaries/{folder}/{identity.identifier}{PLATFORMS[platform]}"] = binary
    return identity, files
