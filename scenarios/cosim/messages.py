"""What an FMU writes to its log: the last lines, for an error, and its warnings, each once with a count."""

import re
from collections import Counter, deque
from typing import Any

from ...core.errors import InputError

#: The status codes, which are the same in FMI 2 and 3.
OK, WARNING, DISCARD, ERROR, FATAL = range(5)

_KEPT_LINES = 5
_MAX_LENGTH = 500
_MAX_KINDS = 20
_MAX_TEXTS_A_KIND = 3
_OTHER_KINDS = "#others"
#: `#r4#` in FMI 2 and `#4#` in FMI 3 stand for a variable, and `##` for one `#`.
_REFERENCE = re.compile(r"##|#([ribs]?\d+)#")
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_LETTERS = {"Real": "r", "Integer": "i", "Enumeration": "i", "Boolean": "b", "String": "s"}


class FmuError(InputError):
    """An FMU did not load, or answered a call with an error. Its own last log lines are included."""


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


class Messages:
    """The log of one run of the FMU with this model description. Its size is bounded."""

    def __init__(self, description: Any) -> None:
        self._description = description
        self._names: dict[str, str] = {}
        self._last: deque[str] = deque(maxlen=_KEPT_LINES)
        #: How many calls the FMU answered with a warning.
        self.warned_calls = 0
        # Texts that differ only in their numbers, such as the time, are of one kind.
        self._totals: Counter[str] = Counter()
        self._texts: dict[str, Counter[str]] = {}

    def clear(self) -> None:
        """Forget the last run."""
        self._last.clear()
        self.warned_calls, self._totals, self._texts = 0, Counter(), {}

    def _name(self, match: re.Match[str]) -> str:
        if not self._names:
            is_fmi2 = self._description.fmiVersion.startswith("2")
            for v in reversed(self._description.modelVariables):  # The first of several aliases stays.
                self._names[f"{_LETTERS[v.type] if is_fmi2 else ''}{v.valueReference}"] = v.name
        return self._names.get(match[1], match[0]) if match[1] else "#"

    def add(self, status: int, message: bytes | None) -> None:
        """Take one `message` that the FMU logged with an FMI `status`."""
        text = _REFERENCE.sub(self._name, (message or b"").decode("utf-8", "replace")).strip()[:_MAX_LENGTH]
        if not text:
            return
        self._last.append(text)
        # An error that ends the run is shown with that failure. One that does not is worth a warning.
        if status in (WARNING, ERROR):
            kind = _NUMBER.sub("0", text)
            if kind not in self._texts and len(self._texts) >= _MAX_KINDS:
                kind = _OTHER_KINDS
            self._totals[kind] += 1
            texts = self._texts.setdefault(kind, Counter())
            if text in texts or len(texts) < _MAX_TEXTS_A_KIND:
                texts[text] += 1

    def last_words(self) -> str:
        """Return the last lines, to end an error message with. They are then not shown as warnings too."""
        said = "".join(f"\n  The FMU says: {line}" for line in self._last)
        self.clear()
        return said

    def warnings(self) -> dict[str, str]:
        """Return a sentence for each warning of the run, by a key that is the same in later runs."""
        found: dict[str, str] = {}
        for kind, texts in self._texts.items():
            total, first = self._totals[kind], next(iter(texts))
            if texts.total() == total:
                found |= {text: f"warned {_times(count)}: {text}" for text, count in texts.items()}
            else:
                how = "of other things" if kind == _OTHER_KINDS else "with changing numbers"
                found[kind] = f"warned {_times(total)} {how}, first: {first}"
        if self.warned_calls and not found:
            status = f"fmi{self._description.fmiVersion[0]}Warning"
            found[status] = f"returned {status} {_times(self.warned_calls)}, with no message."
        return found
