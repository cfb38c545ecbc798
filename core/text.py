"""The one place where the bytes of a user's file become text."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError
from .output import StrPath

_SAMPLE_BYTES = 65536
# The mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])
# Chinese cycler software saves as GBK. These words give it away: voltage, current, degrees Celsius.
_GBK_WORDS = tuple(word.encode("gbk") for word in ("电压", "电流", "(℃)"))
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


@contextmanager
def opening(path: Path, kind: str) -> Iterator[None]:
    """Turn the system's errors on reading `path`, a `kind` of file, into refusals."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give a {kind}.")
        yield
    except FileNotFoundError:
        raise InputError(f"Cannot read the {kind} {path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror or error}.") from None


def unicode_form(sample: bytes) -> str | None:
    """Return the encoding that the first bytes of a file show, if they are marked or are UTF-16."""
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    if b"\0" in sample:  # Without a mark, UTF-16 shows as a zero in every other byte.
        even, odd = (sample[start::2].count(0) / len(sample) for start in (0, 1))
        if max(even, odd) > 0.3 and min(even, odd) < 0.02:
            return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy(data: bytes) -> tuple[str, str]:
    if any(word in data[:_SAMPLE_BYTES] for word in _GBK_WORDS):
        return data.decode("gb18030", "replace"), "gbk"
    # What is valid UTF-8 stays so, for a file that was edited in both encodings.
    text = data.decode("utf-8", "surrogateescape")
    return _STRAY_BYTE.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text), "cp1252"


def as_utf8(
    data: bytes, source: object, encoding: str | None = None, may_keep_crlf: bool = False
) -> tuple[bytes, str]:
    """Return `data` as UTF-8 with Unix line ends and no mark, and the encoding that it had.

    With `may_keep_crlf`, Windows line ends stay, which saves two copies of a long file.
    Refuses binary data, and data that is not in the `encoding` given or marked.
    """
    encoding = encoding or unicode_form(data[:_SAMPLE_BYTES])
    if encoding == "utf-8-sig":
        data, encoding = data.removeprefix(codecs.BOM_UTF8), None
    if encoding:
        try:
            data = data.decode(encoding).removeprefix("\ufeff").encode()
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16, cp1252 or gbk.") from None
        except UnicodeError as error:
            raise InputError(
                f"{source} is cut off or is not {encoding} text ({error}). Save it again as UTF-8."
            ) from None
    sample = data[:_SAMPLE_BYTES]
    if len(sample) - len(sample.translate(None, _CONTROL_BYTES)) > 2 + 0.03 * len(sample):
        raise InputError(f"{source} is a binary file of an unknown kind. Export it as text.")
    if not encoding and not data.isascii():
        try:
            data.decode()
        except UnicodeError:
            # Most often only the header has such bytes, as in a degree sign.
            end = data.find(b"\n", _SAMPLE_BYTES) + 1
            rest = data[end:]
            text, encoding = _legacy(data[:end] if end and rest.isascii() else data)
            data = text.encode() + (rest if end and rest.isascii() else b"")
    is_crlf = may_keep_crlf and 0 < sample[:4096].count(b"\r") == sample[:4097].count(b"\r\n")
    if not is_crlf and b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, encoding or "utf-8"


def read_text(path: StrPath, kind: str, limit_bytes: int) -> str:
    """Return a file's text, with Unix line ends, from UTF-8, UTF-16, UTF-32 or cp1252.

    Refuses a missing, unreadable or binary file, and one past `limit_bytes`.
    """
    path = Path(path)
    with opening(path, kind), path.open("rb") as file:
        # A pipe has no size, so the read is bounded as well.
        size = path.stat().st_size if path.is_file() else 0
        if size > limit_bytes or len(data := file.read((size or limit_bytes) + 1)) > limit_bytes:
            raise InputError(f"{path} is larger than {limit_bytes / 1e6:g} MB, the limit for a {kind}.")
    return as_utf8(data, path)[0].decode()
