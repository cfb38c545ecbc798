"""The native back end: a model's C behind the FMI layer."""

from collections.abc import Mapping, Sequence
from importlib.metadata import distributions
from pathlib import Path

from ..core.cache import cache_key, read_entry, write_entry
from ..core.compiler import PLATFORMS, package_folder, recipe, shared_libraries, shared_library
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
    for platform in track(platforms, f"Compiling {identity.identifier}"):
        for folder, binary in _binaries(sources, identity, platform, fmi).items():
            files[f"binaries/{folder}/{identity.identifier}{PLATFORMS[platform]}"] = binary
    return identity, files


def _binaries(sources: Mapping[str, bytes], identity: Identity, platform: str, fmi: int) -> dict[str, bytes]:
    """Return a platform's binaries by folder. They are cached, as a sweep exports one model many times."""
    flags = ("-DDISABLE_PREFIX", f"-I{package_folder('fmpy') / 'c-code'}")
    folders = (FMI2_FOLDERS if fmi == 2 else FMI3_FOLDERS)[platform]
    tools = [
        recipe(),
        *(one.version for name in ("socfmu", "ziglang", "fmpy") for one in distributions(name=name)),
    ]
    keys = [cache_key([identity.guid, identity.identifier, folder, *tools]) for folder in folders]
    binaries = [binary for key in keys if (binary := read_entry("binaries", key))]
    if len(binaries) < len(keys):
        build = (sources, ["fmu.c"], platform, identity.identifier, *flags)
        # FMI 3 hosts give no callbacks for memory.
        binaries = [shared_library(*build)] * len(keys) if fmi == 2 else shared_libraries(*build, heap=True)
        for key, binary in zip(keys, binaries, strict=True):
            write_entry("binaries", key, binary)
    return dict(zip(folders, binaries, strict=True))
