"""The Python back end: pythonfmu's binary, a slave module and the model file."""

import ast
import inspect
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import distribution
from pathlib import Path

from ...core.compiler import PLATFORMS, package_folder
from ...core.errors import InputError
from ...estimators.model import Model, model_to_json
from ...estimators.registry import ESTIMATORS
from ..identity import Identity, identify
from ..platforms import choose_platforms
from ..rendering import render


def _own_source(kind: type) -> bytes:
    """Return the file that defines a user's own estimator class."""
    try:
        if kind.__qualname__ == kind.__name__:
            return Path(inspect.getfile(kind)).read_bytes()
    except (TypeError, OSError):
        pass
    raise InputError(
        f"Cannot find the source of {kind.__name__}. Define it at the top level of a .py file, "
        "not in a function, a notebook or at the prompt."
    )


def _imported_packages(source: bytes) -> list[str]:
    """Return the packages that `source` imports, other than socfmu and Python's own."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module:
            names.add(node.module)
    return sorted({name.split(".")[0] for name in names} - {*sys.stdlib_module_names, "socfmu"})


def _binaries() -> dict[str, Path]:
    folder = package_folder("pythonfmu") / "resources" / "binaries"
    return {name: path for name, suffix in PLATFORMS.items() for path in (folder / name).glob(f"*{suffix}")}


def python_platforms(names: Iterable[str] | str | None) -> list[str]:
    """Return the platforms that `names` mean; "all" is each that pythonfmu has a binary for.

    Raises:
        InputError: A platform is unknown, or pythonfmu has no binary for it.
    """
    offered = list(_binaries())
    given = [names] if isinstance(names, str) else list(names or ())
    chosen = choose_platforms([one for name in given for one in (offered if name == "all" else [name])])
    for platform in sorted(set(chosen) - set(offered)):
        raise InputError(
            f"A Python FMU cannot be built for {platform}: pythonfmu has binaries for "
            f"{' and '.join(offered)} only. Name those or, for an estimator, use the native back end."
        )
    return chosen


def _licence() -> bytes:
    """Return pythonfmu's licence, which must go with each copy of its binary."""
    package = distribution("pythonfmu")
    text = package.read_text("licenses/LICENSE") or package.read_text("LICENSE")
    if not text:
        raise InputError(
            "The installed pythonfmu lacks its licence, which an FMU must carry. Install it again."
        )
    return (
        f"The files in binaries/ are from pythonfmu {package.version}, under this licence.\n\n{text}".encode()
    )


def _module_name(identity: Identity) -> str:
    # Python imports a name once, so two FMUs with one module name would share the first one's code.
    return f"socfmu_{identity.guid.strip('{}').replace('-', '')}"


def packed(
    identity: Identity,
    slave: bytes,
    resources: Mapping[str, bytes],
    platforms: Sequence[str],
    imports: Sequence[str] = (),
) -> dict[str, bytes]:
    """Return the files that make an FMU run the module `slave`, which needs the packages `imports`."""
    module, binaries = _module_name(identity), _binaries()
    resources = {**resources, "slavemodule.txt": module.encode(), f"{module}.py": slave}
    files = {f"resources/{path}": content for path, content in resources.items()}
    files["documentation/externalDependencies.txt"] = render("externalDependencies.txt", imports=imports)
    files["documentation/licenses/license.txt"] = _licence()
    for name in platforms:
        files[f"binaries/{name}/{identity.identifier}{PLATFORMS[name]}"] = binaries[name].read_bytes()
    return files


def contents(
    model: Model, starts: Mapping[str, float], name: str, platforms: Sequence[str]
) -> tuple[Identity, dict[str, bytes]]:
    """Return the identity of a Python FMU, and its resources and binaries by their paths in it."""
    kind = type(model.parameters)
    own = _own_source(kind) if model.estimator not in ESTIMATORS else b""
    resources = {
        "model.json": model_to_json(model).encode(),
        "starts.json": json.dumps(dict(starts)).encode(),
    }
    identity = identify(name, {**resources, "estimator.py": own}, platforms)
    module = _module_name(identity)
    if own:
        resources[f"{module}_estimator.py"] = own
    slave = render("slave.py.in", guid=identity.guid, module=module, own_class=kind.__name__ if own else None)
    return identity, packed(identity, slave, resources, platforms, _imported_packages(own))
