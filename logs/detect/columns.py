"""Which columns of a file hold which signals."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import accumulate

from ...core.errors import InputError, unknown
from ..options import ReadOptions
from ..signals import (
    BATTERY_WORDS,
    CALIBRATED,
    DATE_TIME,
    FILLERS,
    LAST_CHOICES,
    OTHER_PROBES,
    OTHER_THINGS,
    READING_COLUMNS,
    SIGNALS,
    SMOOTHED,
    Signal,
    signal_named,
)
from ..units import UNITS, Unit, find_unit, squash

#: Ranks, lower being better. A signal's aliases take the ranks from 0 up.
CHOSEN, OURS, BY_HINT, BY_UNIT, LAST_CHOICE, ODD_UNIT = -2, -1, 20, 30, 35, 40
#: Added to the rank of an alias that fits only without a word such as "data".
_WITH_FILLER = 8
#: Added to the rank of a hint that is only a symbol with any subscript, or an extreme of several probes.
_LAST_RESORT = 5
_SYMBOLS = {"time_s": ("t", "time", "Time"), "current_a": ("I", "i"), "voltage_v": ("V", "U", "u", "v")}
_MAX_NAME = 120
_MAX_LISTED = 60
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)(?:[)\]}]|$)")
#: A unit's or a device's name before a signal's, as in "[BMS] Current" and "000_Current".
_TAG = re.compile(r"^(?:\[[^\]]*\]|\d+_)\s*(?=[^\W\d])")
#: A channel's number, as in "Voltage [2]" and "Temp #2".
_INDEX = re.compile(r"(?:[(\[]|#)(\d+)(?:[)\]]|$|(?= ))")
_OTHER_THINGS = re.compile(OTHER_THINGS)
#: Where the words of a name part, as in "FastAmps" and "pack_current".
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")
_QUALIFIER = re.compile(
    rf"(?<![a-z])[(\[]?(?:{CALIBRATED}|{SMOOTHED}|raw|digital|counts?)[)\]]?(?![a-z])", re.IGNORECASE
)
_FILLED = re.compile(f"(?:{FILLERS})(.+)|(.+?)(?:{FILLERS})")
_CLOCK_FORMAT = re.compile(
    r"(?:[a-z]+in)?(?:dd?)?h+m+(?:in)?s+(?:ms|s*|f*|0*|x*)|(?:yy|dd|mmdd).*|utc|local|gmt.*|iso.*"
)


@dataclass(frozen=True)
class Match:
    """A column that may hold a signal."""

    column: int
    rank: int
    #: None if the file states no unit, or one that is not known.
    unit: Unit | None = None
    #: What stands in the place of a unit, and is none that we know.
    odd_unit: str = ""
    #: The squashed name without its unit.
    stem: str = ""
    #: Whether the name says that the values are calibrated, which those of its rivals may not be.
    is_calibrated: bool = False

    @property
    def is_date(self) -> bool:
        """Whether the name speaks of a calendar's time."""
        return re.fullmatch(DATE_TIME, self.stem) is not None

    @property
    def names_battery(self) -> bool:
        """Whether the name says that the signal is the battery's."""
        return self.rank != LAST_CHOICE and re.search(BATTERY_WORDS, self.stem) is not None


@cache
def _patterns(signal: Signal) -> tuple[list[re.Pattern[str]], re.Pattern[str]]:
    unit = "|".join(unit.spellings for unit in UNITS[signal.quantity])
    aliases = [re.compile(f"({alias})(?:(?:in)?({unit}))?") for alias in signal.aliases]
    return aliases, re.compile(f"(.*?)[ _/#,.-]+(?:in )?((?:{unit})|[^ _/#,]{{1,2}}[_/][^ _/#,]|[^ _/#,]+)")


def _split_unit(signal: Signal, name: str) -> tuple[str, str]:
    """Return a name without what it has in brackets or after a slash, and that part."""
    name = unicodedata.normalize("NFKC", name).strip()
    name = _TAG.sub("", name)
    if signal.quantity not in ("share", "slope"):  # Whose unit may be 1.
        name = _INDEX.sub(r" \1 ", name).strip()
    if groups := _BRACKETS.findall(name):
        known = [group for group in groups if find_unit(signal.quantity, group)]
        return _BRACKETS.sub(" ", name), (known or groups)[-1]
    if (parts := re.fullmatch(r"(.+?)\s*[/#,]\s*(.+)", name)) and not find_unit("speed", name[-4:]):
        return parts[1], parts[2]
    return name, ""


def _by_alias(signal: Signal, text: str, has_unit: bool) -> tuple[int, str, str] | None:
    for rank, alias in enumerate(_patterns(signal)[0]):
        # A bare unit, such as "Amps", names its signal too; "A" or "ms" alone says too little.
        if (
            (found := alias.fullmatch(text))
            and (found[1] or len(text) > 2 or has_unit or text in ("ma", "mv"))
            and text
        ):
            return rank, found[1], found[2] or ""
    return None


def _by_symbol(signal: Signal, name: str, has_unit: bool) -> tuple[int, str, str] | None:
    """Match a variable of a script, such as t_data, volVec or log.time."""
    filled = _FILLED.fullmatch(squash(name))
    cores = [filled[1] or filled[2]] if filled else []
    for core in [*cores, *(map(squash, name.split(".")[1:][-1:]) if signal.quantity == "time" else ())]:
        if (found := _by_alias(signal, core, has_unit)) and found[1] and (len(core) > 2 or not found[2]):
            return found[0] + _WITH_FILLER, found[1], found[2]
    return None


def _subscripted(signal: Signal, name: str) -> Match | None:
    """Match a T with one letter after it, which is a subscript more often than a unit."""
    letter = name[-1].lower()
    if signal.name == "time_s" and letter == "s":  # Only if no other column is the time.
        return Match(0, _WITH_FILLER + 5, find_unit("time", "s"), stem="t")
    if signal.name == ("ambient_c" if letter in "af" else "temperature_c") and letter in "absfm":
        return Match(0, 1, stem=f"t{letter}")
    return None


def _is_other_thing(name: str, stem: str) -> bool:
    """Whether a word of the name, or a run of them, marks another thing. "full_vec" holds no "lv"."""
    words = [squash(word).replace("test", "") for word in re.split(r"[\W_]+", name)]
    stem = stem.replace("test", "")
    starts = set(accumulate(map(len, words))) if "".join(words) == stem else set()
    found = filter(None, (_OTHER_THINGS.match(stem, at) for at in range(len(stem))))
    return any(one.start() in {0, *starts} or starts.isdisjoint(range(*one.span())) for one in found)


def _by_unit_first(signal: Signal, name: str) -> tuple[int, str, str] | None:
    """Match a clock that is named for its unit, such as ms_today or "Seconds since start"."""
    found = re.fullmatch(r"([a-z]+?)(?:today|elapsed|(?:since|from)(?:start|boot|midnight))", squash(name))
    return (
        (1, "time", found[1]) if found and signal.name == "time_s" and find_unit("time", found[1]) else None
    )


def _by_word(signal: Signal, name: str, stem: str, has_unit: bool) -> tuple[int, str, str] | None:
    """Match what only a whole word shows: "FastAmps" is a current, and "Timestamps" is none."""
    words = [word.lower() for word in _WORD_BREAK.split(name) if word] or [""]
    if signal.name == "current_a" and words[-1] in ("amps", "amp", "amperes", "mamps"):
        return BY_HINT, stem, "ma" if words[-2:-1] in (["m"], ["milli"]) else words[-1]
    if signal.name == "soc" and "soc" in words:
        return BY_HINT + _LAST_RESORT, stem, ""
    if signal.name == "time_s" and has_unit and "time" in words:
        return BY_UNIT, stem, ""
    is_clock = signal.name == "time_s" and words[-2:-1] in (["time"], ["timestamp"])
    return (BY_UNIT, stem, words[-1]) if is_clock and find_unit("time", words[-1]) else None


def _by_hint(signal: Signal, name: str, stem: str, has_unit: bool) -> tuple[int, str, str] | None:
    if signal.name == "temperature_c" and re.search("(?:max|min)(?:imum)?_?temp|temp.*(?:max|min)$", stem):
        extreme = _by_hint(signal, name, re.sub("(?:max|min)(?:imum)?", "", stem), has_unit)
        return extreme and (extreme[0] + _LAST_RESORT, stem, extreme[2])
    # A clock may time the start of each scan, and a cycler's auxiliary input may hold the probe.
    harmless = {"time_s": "(?i)start|end", "temperature_c": "(?i)^aux"}.get(signal.name, "(?!)")
    if _is_other_thing(re.sub(harmless, "", name), re.sub(harmless, "", stem)):
        return None
    if signal.name == "temperature_c" and re.search(OTHER_PROBES, stem):
        return None
    if not re.search(signal.hint or "(?!)", stem) and (found := _by_word(signal, name, stem, has_unit)):
        return found
    symbol, *subscripts = name.strip().split("_")
    if subscripts and symbol in _SYMBOLS.get(signal.name, ()) and not has_unit:
        return BY_HINT + _LAST_RESORT, stem, subscripts[-1] if len(subscripts) > 1 else ""
    if not signal.hint:
        return None
    has_unit |= name.strip() in ("A", "°C") and find_unit(signal.quantity, name) is not None
    if not re.search(signal.hint, stem):
        return (
            (BY_UNIT, stem, name if name.strip() in ("A", "°C") else "")
            if has_unit and signal.quantity != "share"
            else None
        )
    if (joined := re.search("(?:current|voltage)([mu][av])$", stem)) and not has_unit:
        return BY_HINT, stem, joined[1]
    ending = _patterns(signal)[1].fullmatch(name.strip().lower())
    return BY_HINT, stem, ending[2] if ending and find_unit(signal.quantity, ending[2]) else ""


@lru_cache(maxsize=8192)
def _match(signal: Signal, name: str, stated: str) -> Match | None:
    if not name or len(name) > _MAX_NAME:
        return None
    if signal.name not in ("current_a", "voltage_v", "temperature_c"):
        return _match_plain(signal, name, stated)
    words = [word.lower() for word in _WORD_BREAK.split(name)]
    plain = _QUALIFIER.sub("", name).strip(" _-") if _QUALIFIER.search(name) else name
    match = _match_plain(signal, plain, stated) if plain else None
    if not (match := match or _match_plain(signal, name, stated)) or match.rank >= ODD_UNIT:
        return match
    if any(re.fullmatch(LAST_CHOICES, word) for word in words):
        return replace(match, rank=max(match.rank, LAST_CHOICE))
    is_calibrated = any(re.fullmatch(CALIBRATED, word) for word in words)
    return replace(
        match, rank=max(match.rank, 0) if plain != name else match.rank, is_calibrated=is_calibrated
    )


def _match_plain(signal: Signal, name: str, stated: str) -> Match | None:
    bare, bracketed = _split_unit(signal, name)
    if find_unit(signal.quantity, stated) and "," in name and not find_unit(signal.quantity, bracketed):
        bare = _BRACKETS.sub(" ", name)  # The unit stands below, so the comma is part of the name.
    stem, whole = squash(bare), squash(name)
    unit_text = stated if find_unit(signal.quantity, stated) else bracketed or stated
    unit = find_unit(signal.quantity, unit_text)
    if re.sub(r"[\s-]+", "_", name.strip().lower()) == signal.name:
        implied = signal.quantity not in ("share", "slope")
        return Match(0, OURS, unit or (UNITS[signal.quantity][0] if implied else None), stem=signal.word)
    if not unit_text and re.fullmatch("T_?[abdfhms]|T[FS]|t_?f", name.strip()):
        return _subscripted(signal, name.strip())
    if signal.name == "temperature_c" and (_match(SIGNALS["ambient_c"], name, stated) or name == "ts"):
        return None
    found = (
        (None if unit else _by_alias(signal, whole, False))  # Such as Date/Time.
        or _by_alias(signal, stem, unit is not None)
        or _by_symbol(signal, bare, unit is not None)
        or _by_unit_first(signal, bare)
        # A plain C or F may as well be coulombs or farads.
        or _by_hint(signal, bare, stem, unit is not None and squash(unit_text) not in ("c", "f", "k"))
    )
    if not found:
        return None
    rank, stem, suffix = found
    if name.startswith("|"):  # A magnitude, such as the |I| of an impedance test, is the last resort.
        rank += BY_HINT
    unit = unit or find_unit(signal.quantity, suffix)
    if whole == "thr":
        return None  # A throttle, and not t in hours.
    if stem == "test" and not (unit or unit_text):
        return None  # "Test (Min)" is a clock, but "Test" is the test's number.
    said = squash(unit_text)
    is_gloss = bool(said) and re.fullmatch(signal.aliases[0] if signal.aliases else "(?!)", said)
    if unit or is_gloss or not said.strip("?") or stem == whole or _CLOCK_FORMAT.fullmatch(said):
        return Match(0, rank, unit, stem=stem)
    if len(stem) < 3 or rank >= BY_HINT or signal.quantity == "other":
        return None  # Such as T in degC, when time is sought.
    return Match(0, ODD_UNIT + rank, odd_unit=unit_text.strip(), stem=stem)


@lru_cache(maxsize=1024)
def _matches(signal: Signal, names: tuple[str, ...], units: tuple[str, ...]) -> list[Match]:
    matches = (_match(signal, name, unit) for name, unit in zip(names, units, strict=True))
    found = [replace(match, column=column) for column, match in enumerate(matches) if match]
    # Of t and T, the first is time and the second temperature.
    rival = "T" if signal.quantity == "time" else "t"

    def order(match: Match) -> tuple[int, bool, bool, bool, int]:
        is_rival = len(match.stem) == 1 and names[match.column].startswith(rival)
        is_converted = match.unit is not None and match.unit.symbol == "degF"
        is_probe = signal.name == "temperature_c"
        number = int("0" + re.sub("[^0-9]", "", match.stem)) if is_probe else 0
        return match.rank, is_rival, is_probe and not match.names_battery, is_converted, number

    return sorted(found, key=order)


@lru_cache(maxsize=1024)
def _reading_columns(names: tuple[str, ...]) -> list[int] | None:
    stems = list(map(squash, names[:_MAX_LISTED]))
    found = [[i for i, stem in enumerate(stems) if re.fullmatch(kind, stem)] for kind in READING_COLUMNS]
    found[0].sort(key=lambda i: stems[i].endswith("id") and stems[i] != "pid")
    return [columns[0] for columns in found if columns] if found[0] and found[1] else None


def _by_signal(given: Mapping[str, str], signals: Sequence[Signal]) -> dict[str, str]:
    known = {
        key: signal.name for signal in (*SIGNALS.values(), *signals) for key in (signal.word, signal.name)
    }
    for key in given:
        if key.lower() not in known:
            raise unknown("signal", key, [signal.word for signal in signals])
    return {known[key.lower()]: value for key, value in given.items()}


def listing(names: Sequence[str]) -> str:
    """Return the names of a file's columns, for a message."""
    shown = [f"{name!r:.60}" for name in names if name]
    more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
    return ", ".join(shown[:_MAX_LISTED]) + more or "none"


class Search:
    """The signals that are sought in a file, with what the user has said of them."""

    def __init__(self, required: Sequence[str], optional: Sequence[str], options: ReadOptions) -> None:
        self.required = tuple(required)
        self.signals = [signal_named(name) for name in dict.fromkeys((*required, *optional))]
        self.options = options
        self.columns = _by_signal(options.columns, self.signals) if options.columns else {}
        self.units: dict[str, Unit] = {}
        for name, text in (_by_signal(options.units, self.signals) if options.units else {}).items():
            signal = signal_named(name)
            if not (unit := find_unit(signal.quantity, text)):
                raise unknown(f"unit of {signal.word}", text, [u.symbol for u in UNITS[signal.quantity]])
            self.units[name] = unit

    def leaves_out(self, name: str) -> bool:
        """Whether the user wants this signal left out."""
        return self.columns.get(name, "").lower() == "none"

    def _chosen(self, signal: Signal, names: Sequence[str], stated: Sequence[str]) -> list[Match]:
        given = self.columns[signal.name]
        columns = (
            [i for i, name in enumerate(names) if name == given]
            or [i for i, name in enumerate(names) if squash(name) == squash(given)]
            or [i for i, name in enumerate(names) if squash(_split_unit(signal, name)[0]) == squash(given)]
            or [i for i in range(len(names)) if str(i + 1) == given]
        )
        if not columns:
            return []
        column = columns[0]
        if match := _match(signal, names[column], stated[column]):
            return [replace(match, column=column, rank=CHOSEN)]
        bare, text = _split_unit(signal, names[column])
        ending = _patterns(signal)[1].fullmatch(bare.strip().lower())
        unit = find_unit(signal.quantity, text or stated[column] or (ending[2] if ending else ""))
        return [Match(column, CHOSEN, unit, stem=squash(bare))]

    def candidates(self, signal: Signal, names: Sequence[str], units: Sequence[str] = ()) -> list[Match]:
        """Return the columns that may hold `signal`, best first. `units` is the file's row of units."""
        stated = units or [""] * len(names)
        if self.leaves_out(signal.name):
            return []
        if signal.name in self.columns:
            return self._chosen(signal, names, stated)
        return self.unchosen(signal.name, names, units)

    def unchosen(self, name: str, names: Sequence[str], units: Sequence[str]) -> list[Match]:
        """Return the columns whose names fit a signal, whatever the user has said of it."""
        return list(_matches(signal_named(name), tuple(names), tuple(units or [""] * len(names))))

    def one_row_a_reading(self, names: Sequence[str], units: Sequence[str] = ()) -> list[int] | None:
        """Return the columns of name, value and perhaps unit, if a table has one row for each reading."""
        found = _reading_columns(tuple(names)) if "time_s" in self.required else None
        has_time = found and self.candidates(SIGNALS["time_s"], names, units)
        return found if has_time and self._named(names, units) < len(self.required) else None

    def score(self, names: Sequence[str], units: Sequence[str] = ()) -> int:
        """Return how many of the required signals a table with these columns holds."""
        named = self._named(names, units)
        return len(self.required) if named and self.one_row_a_reading(names, units) else named

    def _named(self, names: Sequence[str], units: Sequence[str]) -> int:
        taken: set[int] = set()
        for signal in self.signals[: len(self.required)]:
            free = [m.column for m in self.candidates(signal, names, units) if m.column not in taken]
            taken.update(free[:1])
        return len(taken)

    def is_named(self, names: Sequence[str], units: Sequence[str]) -> bool:
        """Whether each required signal is known by a name, and none by its unit alone."""
        found = (self.candidates(signal, names, units) for signal in self.signals[: len(self.required)])
        return all(matches and matches[0].rank < BY_UNIT and matches[0].stem for matches in found)

    def advice_on_no_header(self) -> str:
        """Return the flags that read a file in which no row names the columns."""
        words = [signal.word for signal in self.signals[: len(self.required)]]
        flags = " ".join(f"--column {word}={number}" for number, word in enumerate(words, 1))
        unit = " --unit speed=km/h" if "speed" in words else ""
        return f"If no row names the columns, give their numbers, as in --header-row 0 {flags}{unit}."

    def assign(self, source: str, names: Sequence[str], units: Sequence[str]) -> dict[str, list[Match]]:
        """Return each signal's candidates. Refuses a required signal that has none."""
        found = {signal.name: self.candidates(signal, names, units) for signal in self.signals}
        taken = {matches[0].column for matches in found.values() if matches and matches[0].rank < 0}
        missing = []
        for signal in self.signals:
            matches = [m for m in found[signal.name] if m.rank < 0 or m.column not in taken]
            found[signal.name] = matches
            if not matches and signal.name in self.columns and not self.leaves_out(signal.name):
                raise InputError(
                    f"{source} has no column {self.columns[signal.name]!r} for {signal.word}. "
                    f"Columns found: {listing(names)}."
                )
            if signal.name not in self.required:
                continue
            if not matches:
                missing.append(signal.word)
                continue
            taken.add(matches[0].column)
        if missing:
            raise InputError(
                f"{source} has no column for {' or '.join(missing)}. Columns found: {listing(names)}. "
                f"Name it with --column {missing[0]}=NAME."
                + (f" {self.advice_on_no_header()}" if len(missing) == len(self.required) else "")
            )
        return {name: matches for name, matches in found.items() if matches}
