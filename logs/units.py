"""Units as people spell them, and the way from each to ours."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..core.documents import Floats

DAY_S = 86400.0


@dataclass(frozen=True)
class Unit:
    """A value in this unit is (value + offset) × times / per in ours."""

    symbol: str
    #: A pattern over squashed text.
    spellings: str
    times: float = 1.0
    per: float = 1.0
    offset: float = 0.0

    @property
    def size(self) -> float:
        """How many of our unit one of this is."""
        return self.times / self.per

    def to_ours(self, values: Floats) -> Floats:
        """Return `values` in our unit; the same array if this is our unit."""
        if (self.times, self.per, self.offset) == (1, 1, 0):
            return values
        ours = (values + self.offset) * self.times / self.per
        return np.tan(ours) if self.symbol in ("deg", "rad") else ours  # A slope's angle, as rise over run.


# The degree sign seldom survives a change of encoding.
_DEGREES = r"(?:deg(?:rees?)?|grad|o|a?(?:\?|[^\x00-\x7f])*)"
_PERCENT = Unit("%", "percent(?:age)?|pct|perc|prozent", per=100)
_FRACTION = Unit("fraction", "fraction|frac|ratio|pu|1|01")

#: For each quantity, our unit comes first.
UNITS: dict[str, tuple[Unit, ...]] = {
    "time": (
        Unit("s", "s|secs?|seconds?|sek|sekunden?|秒"),
        Unit("ms", "ms|msecs?|millis|milliseconds?", per=1e3),
        Unit("us", "us|usecs?|micros|microseconds?", per=1e6),
        Unit("ns", "ns|nanoseconds?", per=1e9),
        Unit("min", "m|mins?|minutes?|minuten|mmss|分钟?", times=60),
        Unit("h", "h|hrs?|hours?|std|stunden|hhmm|小时", times=3600),
        Unit("d", "d|days?", times=86400),
    ),
    "current": (
        Unit("A", "a|amps?|amperes?|adc|安培?"),
        Unit("mA", "ma|m(?:illi)?amps?|milliamperes?|毫安", per=1e3),
        Unit("uA", "ua|microamps?|microamperes?", per=1e6),
        Unit("kA", "ka", times=1e3),
    ),
    "charge": (
        Unit("Ah", "a(?:mp(?:ere)?s?)?h(?:rs?|ours?)?"),
        Unit("mAh", "m(?:illi)?a(?:mp(?:ere)?s?)?h(?:rs?|ours?)?", per=1e3),
        Unit("uAh", "uah", per=1e6),
        Unit("As", "as|coulombs?", per=3600),
    ),
    "energy": (
        Unit("Wh", "w(?:atts?)?h(?:rs?|ours?)?"),
        Unit("mWh", "m(?:illi)?w(?:atts?)?h(?:rs?|ours?)?", per=1e3),
        Unit("kWh", "kwh", times=1e3),
        Unit("J", "j|joules?|ws", per=3600),
    ),
    "voltage": (
        Unit("V", "v|volts?|vdc|vvs.*|伏特?"),
        Unit("mV", "mv|m(?:illi)?volts?|毫伏", per=1e3),
        Unit("uV", "uv|microvolts?", per=1e6),
        Unit("kV", "kv", times=1e3),
    ),
    "temperature": (
        Unit("degC", _DEGREES + "(?:c|celsius|celcius)"),
        Unit("K", _DEGREES + "(?:k|kelvin)", offset=-273.15),
        Unit("degF", _DEGREES + "(?:f|fahrenheit)", offset=-32, times=5, per=9),
    ),
    "speed": (
        Unit("m/s", "ms|mps|ms1|msec|met(?:er|re)s?(?:per)?sec(?:ond)?"),
        Unit("km/h", "kmh|kph|kmph|kmhr|kmh1|kmperh(?:our)?", per=3.6),
        Unit("mph", "mph|mih|mihr|milesh|milesperhour", times=0.44704),
    ),
    "length": (
        Unit("m", "m|met(?:er|re)s?|masl"),
        Unit("km", "km", times=1e3),
        Unit("ft", "ft|feet", times=0.3048),
        Unit("mi", "mi|miles?", times=1609.344),
    ),
    "power": (Unit("W", "w|watts?"), Unit("kW", "kw|kilowatts?", times=1e3)),
    "torque": (
        Unit("Nm", "nm|newtonmet(?:er|re)s?"),
        Unit("lb-ft", "lb[fs]?ft|ftlb[fs]?", times=1.3558179483314004),
        Unit("lb-in", "lb[fs]?in(?:ch)?|in(?:ch)?lb[fs]?", times=1.3558179483314004, per=12),
        Unit("oz-in", "ozf?in|inozf?", times=1.3558179483314004, per=192),
        Unit("kgf m", "k(?:gf?|p)m|mk(?:gf?|p)", times=9.80665),
        Unit("kgf cm", "kgf?cm", times=9.80665, per=100),
        Unit("kNm", "knm", times=1e3),
        Unit("daNm", "danm", times=10),
        Unit("Ncm", "ncm", per=100),
        Unit("mNm", "mnm|nmm", per=1e3),
    ),
    "rotation": (
        Unit("rad/s", "rads|radps|rads1|radsec|rad(?:ian)?s?pers(?:ec(?:ond)?)?"),
        Unit("rpm", "rpm|[1ur]min|min1|revmin|revs?permin(?:ute)?", times=math.pi, per=30),
    ),
    "share": (_FRACTION, _PERCENT),
    "slope": (
        Unit("fraction", _FRACTION.spellings + "|rise(?:over|per)?run|mm|ftft|tan|decimal"),
        _PERCENT,
        Unit("permille", "permil(?:le)?|promille|mkm|mmm", per=1000),
        Unit("deg", r"deg|degrees?|\?", times=math.pi, per=180),
        Unit("rad", "rad|radians?"),
    ),
    "flag": (Unit("", "(?!)"),),
    "other": (Unit("", "(?!)"),),
}
_SIGNS = str.maketrans({"%": "percent", "‰": "permille", "μ": "u", "°": "?", "\ufffd": "?"})


@lru_cache(maxsize=8192)
def squash(text: str) -> str:
    """Return only the letters and digits of `text`, in lower case and with no accents.

    A degree sign, or a character that was lost in decoding, stays as a question mark.
    """
    return re.sub(r"[^\w?]|_", "", unicodedata.normalize("NFKD", text).casefold().translate(_SIGNS))


@lru_cache(maxsize=8192)
def find_unit(quantity: str, text: str) -> Unit | None:
    """Return the unit of `quantity` that `text` spells, if any."""
    squashed = squash(text)
    return next((unit for unit in UNITS[quantity] if re.fullmatch(unit.spellings, squashed)), None)
