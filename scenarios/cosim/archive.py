"""Looking into an FMU's archive and unpacking it, without running any of its code."""

import errno
import io
import json
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fmpy
from fmpy.model_description import ModelDescription
from lxml import etree

from ...core.errors import InputError
from ...core.output import file_error

LIMIT_BYTES = 1_000_000_000
_MAX_MEMBERS = 100_000
_EXPORT_AGAIN = "Export it for co-simulation, as FMI 2.0 or 3.0."
_PROVENANCE = ("documentation/provenance.json", "resources/model.json")


class CannotRunHereError(InputError):
    """An FMU is sound, but for another platform or another interface. It fails alone, as a crash does."""


def _member_name(member: zipfile.ZipInfo) -> str:
    # The standard asks for forward slashes, but some Windows exporters ignore it.
    return member.filename.replace("\\", "/").removeprefix("./")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, dict[str, zipfile.ZipInfo]]]:
    """Yield an archive that is safe to unpack, and its files by name."""
    try:
        if not path.is_file():
            fault = "is a folder" if path.is_dir() else "does not exist"
            raise InputError(f"{path} {fault}. Give an .fmu file.")
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > LIMIT_BYTES or len(members) > _MAX_MEMBERS:
                raise InputError(
                    f"{path} is past the limit for an unpacked FMU: "
                    f"{LIMIT_BYTES / 1e9:g} GB in at most {_MAX_MEMBERS:,} files."
                )
            files = {_member_name(member): member for member in members}
            for name in files:
                if name.startswith("/") or ":" in name or re.search(r"(^|/)\.\.[. ]*(/|$)", name):
                    raise InputError(
                        f"{path} holds the path {name!r}, which leads out of its folder. Export it again."
                    )
            yield archive, {name: member for name, member in files.items() if name and name[-1] != "/"}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError) as error:
        raise InputError(f"{path} is damaged or is not an FMU: {error}. Copy or export it again.") from None
    except OSError as error:
        if error.errno == errno.ENOSPC:  # Unpacking writes only to the temporary folder.
            raise file_error(OSError(error.errno, error.strerror, tempfile.gettempdir())) from None
        raise InputError(f"Cannot unpack {path}: {error.strerror or error}.") from None


def _add_unsigned_maxima(description: ModelDescription, text: bytes) -> None:
    """FMPy drops the `max` of FMI 3's unsigned types, which is all that shows a share to be in per cent."""
    unsigned = {v.name: v for v in description.modelVariables if v.type.startswith("UInt")}
    for element in etree.fromstring(text).iterfind("ModelVariables/*") if unsigned else ():
        if variable := unsigned.get(element.get("name")):
            variable.max = element.get("max")


def read_description(path: Path) -> ModelDescription:
    """Return the model description of the FMU at `path`.

    Raises:
        InputError: It is no co-simulation FMU of FMI 2.0 or 3.0. The message says what it is.
    """
    with _opened(path) as (archive, files):
        if "modelDescription.xml" not in files:
            raise InputError(f"{path} is not an FMU: it has no modelDescription.xml at its top.")
        text = archive.read(files["modelDescription.xml"])
    version = re.search(rb"""fmiVersion\s*=\s*["']([\w.-]{1,20})["']""", text.replace(b"\0", b""))
    if version and not re.fullmatch(rb"2\.\d[\d.]*|3\.\d[\d.]*", version[1]):
        raise CannotRunHereError(f"{path} is an FMI {version[1].decode()} FMU. {_EXPORT_AGAIN}")
    alone = io.BytesIO()  # FMPy finds the file only under its exact name.
    with zipfile.ZipFile(alone, "w") as archive:
        archive.writestr("modelDescription.xml", text)
    try:
        # Hosts accept FMUs with small faults against the schema, so these are no reason to refuse.
        description = fmpy.read_model_description(alone, validate=False)
        _add_unsigned_maxima(description, text)
    except Exception as error:  # FMPy raises the bare class.
        raise InputError(f"{path}: its modelDescription.xml cannot be read: {error}") from None
    if description.coSimulation is None:
        kind = "scheduled execution" if description.scheduledExecution else "model exchange"
        raise CannotRunHereError(f"{path} is for {kind} only. {_EXPORT_AGAIN}")
    if not re.fullmatch(r"[\w .+-]+", description.coSimulation.modelIdentifier or ""):
        raise InputError(f"{path}: its modelIdentifier is not a valid name. Export it again.")
    return description


def _platforms(description: ModelDescription) -> list[str]:
    """Since 2.0.4, FMI 2 may use the folders of FMI 3. They come first, as they also name the processor."""
    if description.fmiVersion.startswith("3") or fmpy.platform_tuple == "aarch64-linux":
        return [fmpy.platform_tuple]  # On Linux, linux64 is for x86 alone.
    return [fmpy.platform_tuple, fmpy.platform]


def binary_names(description: ModelDescription) -> list[str]:
    """Return where an FMU with this description may keep its binary for this machine, the best first."""
    name = description.coSimulation.modelIdentifier + fmpy.sharedLibraryExtension
    return [f"binaries/{platform}/{name}" for platform in _platforms(description)]


def require_binary(path: Path, description: ModelDescription) -> None:
    """Raise an `InputError` if the FMU at `path` has no binary for this machine."""
    binaries, platform = binary_names(description), _platforms(description)[-1]
    with _opened(path) as (_, files):
        if any(binary in files for binary in binaries):
            return
    others = sorted(name for name in files if re.fullmatch(r"binaries/[^/]+/[^/]+\.(so|dll|dylib)", name))
    has_sources = any(name.startswith("sources/") for name in files)
    raise CannotRunHereError(
        f"{path} has no binary for this machine ({platform}): {binaries[-1]} is missing. "
        f"It has {', '.join(others[:6]) or 'no binary at all'}. Export it for {platform}"
        f"{', or build its sources with `fmpy compile`' if has_sources else ''}."
    )


def read_provenance(path: Path) -> dict[str, Any] | None:
    """Return the header of the model in an FMU that socfmu built, or None for anyone else's."""
    with _opened(path) as (archive, files):
        text = next((archive.read(files[name]) for name in _PROVENANCE if name in files), b"null")
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        return None
    if not isinstance(header, dict) or not {"estimator", "ranges", "provenance"} <= header.keys():
        return None
    return {key: value for key, value in header.items() if key != "parameters"}


def unpack(path: Path, folder: Path) -> None:
    """Write the FMU's files into `folder`."""
    with _opened(path) as (archive, files):
        (folder / "resources").mkdir(exist_ok=True)
        for name, member in files.items():
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            with archive.open(member) as source, target.open("wb") as sink:
                shutil.copyfileobj(source, sink)
            if member.external_attr >> 16 & 0o100:  # An FMU may start a program that it carries.
                target.chmod(0o700)
