"""The native back end: C with the weights compiled in."""

from collections.abc import Sequence
from pathlib import Path

from ..core.compiler import PLATFORMS, package_folder, shared_libraries, shared_library
from ..core.progress import track
from ..estimators.c_source import joined_source, weights_header
from ..estimators.model import Model
from .description import build_description
from .headers import identity_header, port_table
from .identity import Identity, identify
from .platforms import FMI3_FOLDERS

_C_FILES = list((Path(__file__).parent / "c").rglob("*.[ch]"))


def contents(
    model: Model, name: str, platforms: Sequence[str], fmi: int
) -> tuple[Identity, dict[str, bytes]]:
    """Return the identity of a native FMU, and its sources and binaries by their paths in it."""
    sources = {
        "fmu.c": joined_source(model, f"fmi{fmi}.c", _C_FILES).encode(),
        "weights.h": weights_header(model),
        "ports.h": port_table(model),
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
            binaries = {platform: shared_library(*build)}
        else:  # FMI 3 hosts give no callbacks for memory.
            binaries = dict(zip(FMI3_FOLDERS[platform], shared_libraries(*build, heap=True), strict=True))
        for folder, binary in binaries.items():
            files[f"binaries/{folder}/{identity.identifier}{PLATFORMS[platform]}"] = binary
    return identity, files
