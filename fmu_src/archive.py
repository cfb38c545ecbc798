"""From a model to an FMU file, by either back end."""

import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.compiler import this_platform
from ..core.errors import InputError, unknown
from ..core.output import StrPath, atomic_file, check_writable
from ..core.progress import notices
from ..estimators.c_source import generated_files, weights_header
from ..estimators.interface import SIGNALS
from ..estimators.model import Model, header_to_json
from ..estimators.runs import cell_scales
from ..estimators.variables.table import ports_of
from . import native
from .description import Interface, model_description
from .identity import printable
from .options import prepare, with_starts
from .platforms import choose_platforms
from .provenance import PROVENANCE_FILE
from .python_backend import contents as python
from .rendering import render

if TYPE_CHECKING:
    import pandas as pd

BACKENDS = ("native", "python")
_EARLIEST_ZIP_DATE = (1980, 1, 1, 0, 0, 0)
_UNIX = 3


def write_archive(path: Path, files: Mapping[str, bytes]) -> None:
    """Write a zip file whose bytes depend on nothing but `files`."""
    with atomic_file(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name, _EARLIEST_ZIP_DATE)
            entry.create_system = _UNIX
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def check_fmu_path(path: Path) -> None:
    """Raise an InputError unless an FMU can be written to `path`."""
    check_writable(path)
    if path.suffix.lower() != ".fmu":
        raise InputError(f"Hosts open an FMU by its extension: call it {path.stem}.fmu, not {path.name}.")


def choose_build(
    backend: str, fmi: int | None, platforms: Iterable[str] | str | None
) -> tuple[bool, int, list[str]]:
    """Return whether an FMU is native, its version of FMI and its platforms. Refuses a misfit."""
    is_native = backend == "native"
    if backend not in BACKENDS:
        raise unknown("back end", backend, BACKENDS)
    if fmi is None and is_native and not platforms and this_platform() == "linux-arm64":
        notices.info("Few hosts find an arm64 binary in FMI 2, so this FMU uses FMI 3.")
        fmi = 3
    if fmi not in (None, 2, 3):
        raise InputError(f"The FMI version must be 2 or 3, not {fmi}.")
    fmi = int(fmi or 2)
    if fmi == 3 and not is_native:
        raise InputError("The python back end builds FMI 2 only. Use the native back end, or --fmi 2.")
    return is_native, fmi, choose_platforms(platforms) if is_native else python.python_platforms(platforms)


def _documentation(model: Model, interface: Interface, fmi: int) -> bytes:
    scales = dict(zip(SIGNALS, cell_scales(model.cells_series, model.cells_parallel), strict=True))
    ranges = [
        (port, *(limit / scales[port.signal] for limit in model.ranges[port.signal]))
        for port in interface.ports
        if port.signal is not None and port.signal in model.ranges
    ]
    return render("estimator.html", interface=interface, fmi=fmi, model=model, ranges=ranges)


def export(
    model: Model | StrPath,
    path: StrPath,
    *,
    backend: str = "native",
    platforms: Iterable[str] | str | None = None,
    name: str | None = None,
    learning: bool = True,
    fmi: int | None = None,
    cells_series: int | None = None,
    cells_parallel: int | None = None,
    parameters: Mapping[str, float] | None = None,
    per_cell: bool = False,
    current_limits: "StrPath | pd.DataFrame | None" = None,
    provenance: bool = True,
) -> Path:
    """Write a model as a co-simulation FMU.

    Args:
        model: A model, or a model file.
        path: The file to write, which ends in `.fmu`.
        backend: "native" for C that needs nothing in the host, or "python".
        platforms: Any of "linux64", "linux-arm64", "win64", "win32" and "darwin64", or "all". The
            default is this machine's.
        name: The model's name, from which its identifier is made. The default is the stem of `path`.
        learning: Whether an online learner keeps its label ports and what only learning needs.
        fmi: The version of FMI, 2 or 3. The default is 2, but 3 for the own platform of arm64 Linux.
        cells_series: The start value of the cells in series. The default is that of training.
        cells_parallel: The same for the cells in parallel.
        parameters: Start values of other parameters, by their names and in their units in the FMU.
        per_cell: Whether `fusion` gets the arrays of each cell's voltage, SOC and health.
        current_limits: For `fusion`: a file or table of one cell's largest currents in A.
        provenance: Whether the FMU carries the names and a coarse copy of the training logs.

    Returns:
        The path of the FMU.

    Raises:
        InputError: The back end, the version and the platforms are unknown or do not go together, the
            model file is damaged, a start value is refused, or `path` cannot be written.

    Example:
        >>> import tempfile
        >>> from socfmu.estimators import train
        >>> from socfmu.vehicle import simulate
        >>> model = train("elm", simulate("udds").log, 20.0, cells_series=96, cells_parallel=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export(model, f"{folder}/soc.fmu", platforms="win64").name
        'soc.fmu'
    """
    path = Path(path)
    is_native, fmi, chosen = choose_build(backend, fmi, platforms)
    model, starts = prepare(
        model,
        learning=learning,
        cells_series=cells_series,
        cells_parallel=cells_parallel,
        parameters=parameters,
        per_cell=per_cell,
        current_limits=current_limits,
        provenance=provenance,
    )
    name = name or path.stem
    check_fmu_path(path)
    ports = with_starts(ports_of(model), starts)
    if is_native:
        code = {"model.c": '#include "estimator_model.c"\n', **generated_files(model, ports)}
        identity, files = native.contents(
            code, {"weights.h": weights_header(model)}, ports, name, chosen, fmi
        )
    else:
        identity, files = python.contents(model, starts, name, chosen)
    summary = f"Battery state-of-charge estimator ({printable(model.estimator)})"
    interface = Interface(identity, summary, ports, model.sample_time_s, is_native)
    write_archive(
        path,
        {
            "modelDescription.xml": model_description(interface, fmi),
            "documentation/index.html": _documentation(model, interface, fmi),
            PROVENANCE_FILE: header_to_json(model).encode(),
            **dict(sorted(files.items())),
        },
    )
    return path
