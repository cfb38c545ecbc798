"""JUnit XML, which CI servers read: a test case for each requirement and run."""

import re
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from ...core.errors import InputError
from ...core.output import StrPath, atomic_file, check_writable
from .checks import Check
from .evidence import Evidence

#: XML 1.0 cannot hold these in any form.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_BYTES_IN_MEMORY = 10_000_000


def _xml(element: Element) -> bytes:
    return _NOT_XML.sub("\ufffd", tostring(element, "unicode")).encode() + b"\n"


class JUnit:
    """A file that gathers checks. A sweep's may be too many for memory, so they wait on the disk.

    Args:
        path: The file, or None to keep nothing. It is refused at once if it cannot be written.
        inputs: The files that it must not replace.
    """

    def __init__(self, path: StrPath | None, inputs: Iterable[StrPath] = ()) -> None:
        self._path, self._counts, self._began = path, Counter[str](), time.monotonic()
        if path is not None:
            if Path(path).suffix.lower() in (".csv", ".html", ".json", ".jsonl", ".toml", ".fmu"):
                raise InputError(f"Cannot write {path}: a JUnit file is XML. End its name with .xml.")
            check_writable(path, inputs)
        self._cases = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115

    def __del__(self) -> None:
        if hasattr(self, "_cases"):
            self._cases.close()

    def add(self, check: Check) -> None:
        """Add a test case. Its class is the requirement, and its name is the run."""
        if self._path is None:
            return
        requirement = check.requirement
        case = Element("testcase", classname=requirement.id, name=f"{requirement.id}: {check.case}", time="0")
        self._counts["tests"] += 1
        if check.miss:
            kind = "error" if check.is_error else "failure"
            self._counts[kind] += 1
            outcome = SubElement(case, kind, type=requirement.id, message=check.miss)
            outcome.text = "\n".join(
                filter(None, (requirement.text, requirement.limit_in_words(), str(check)))
            )
        self._cases.write(_xml(case))

    def write(self, name: str, evidence: Evidence, table: str) -> None:
        """Write the suite `name`, with the `evidence` as its properties and `table` as its output."""
        if self._path is None:
            return
        suite = Element("testsuite", name=name, package="socfmu", id="0", hostname="localhost", skipped="0")
        suite.attrib |= {
            "tests": str(self._counts["tests"]),
            "failures": str(self._counts["failure"]),
            "errors": str(self._counts["error"]),
            "time": f"{time.monotonic() - self._began:.3f}",
            "timestamp": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"),
        }
        properties = SubElement(suite, "properties")
        for key, value in evidence.items():
            SubElement(properties, "property", name=key, value=value)
        SubElement(suite, "testcase")
        SubElement(suite, "system-out").text = table
        SubElement(suite, "system-err")
        head, _, tail = _xml(suite).partition(b"<testcase />")
        with atomic_file(self._path) as temporary, temporary.open("wb") as file:
            file.write(b'<?xml version="1.0" encoding="UTF-8"?>\n<testsuites>\n' + head + b"\n")
            self._cases.seek(0)
            shutil.copyfileobj(self._cases, file)
            file.write(tail + b"</testsuites>\n")
