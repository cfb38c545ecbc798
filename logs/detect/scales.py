"""The values of one signal in our unit, also where the file states none."""

from dataclasses import dataclass

import numpy as np

from ...core.documents import Floats
from ...core.progress import notices
from ..numerals import MAX_MAGNITUDE
from ..signals import CELL_VOLTAGE, EXTREMES, MAX_CELL_V, MAX_PACK_V, MIN_CELL_V, SIGNALS, Signal
from ..tables import ColumnError
from ..units import UNITS, Unit, find_unit
from .columns import Match
from .plausibility import impossible_voltages

# Outside these, a probe is unplugged or broken.
_COLDEST_C, _HOTTEST_C = -100.0, 1000.0
MAX_FRACTION = 2.0


@dataclass(frozen=True)
class Scale:
    """The unit in which a column was read, and what that rests on."""

    #: None if the column is empty, or holds no plain numbers.
    unit: Unit | None = None
    #: Whether the file states no unit, and nothing has shown it.
    is_guess: bool = False
    #: What has shown the unit, in words, if anything has.
    witness: str = ""

    def __str__(self) -> str:
        basis = ", assumed" if self.is_guess else f", going by {self.witness}" if self.witness else ""
        return self.unit.symbol + basis if self.unit else ""


def cell_unit(values: Floats) -> Unit | None:
    """Return V or mV, whichever makes many of the readings that are not 0 a cell's voltage; else None."""
    some = values[..., :: 1 + values.shape[-1] // 500]
    readings = some[np.abs(some) > 0]
    for unit in UNITS["voltage"][:2]:
        volts = unit.to_ours(readings)
        if np.count_nonzero((volts > MIN_CELL_V) & (volts < MAX_CELL_V)) > 0.3 * len(volts):
            return unit
    return None


def is_plain(name: str, values: Floats) -> bool:
    """Whether a column under our own name is whole, and within what is taken as it stands."""
    ranges = {"temperature": (_COLDEST_C, _HOTTEST_C), "share": (-MAX_FRACTION, MAX_FRACTION)}
    ranges["voltage"] = (0.0, MAX_PACK_V)
    if CELL_VOLTAGE.fullmatch(name) or name in EXTREMES[0]:
        return cell_unit(values) == UNITS["voltage"][0] and bool(np.abs(values).max() <= MAX_MAGNITUDE)
    low, high = ranges.get(SIGNALS.get(name, SIGNALS["soc"]).quantity, (-MAX_MAGNITUDE, MAX_MAGNITUDE))
    if name == "voltage_v" and impossible_voltages(values) is not None:
        return False
    return bool(low <= values.min() and values.max() <= high)


def _middle(values: Floats) -> float:
    """Return about the median of a column that is not empty, less the zeros of a logger that waits."""
    some = values[:: 1 + len(values) // 2000]
    some = some if (np.abs(some) > 0).any() else values
    some = some[np.abs(some) > 0]
    return float(np.median(some)) if some.size else 0.0


def _possible_voltage(source: str, name: str, is_ours: bool, values: Floats, unit: Unit) -> Unit:
    """Return the unit in which a voltage is one that a battery can have, whatever its heading says."""
    size = abs(_middle(values))
    is_too_high = unit.symbol == "V" and size > MAX_PACK_V
    if not (is_too_high or (unit.symbol == "mV" and 1 < size < MAX_CELL_V)):
        return unit
    other = UNITS["voltage"][1 if is_too_high else 0]
    cure = (
        f"If it is in {other.symbol}, give" if is_ours else f"It was read as {other.symbol}. If not so, give"
    )
    notices.warning(
        "%s: %r is about %.4g, which no battery has in %s. %s --unit voltage=%s.",
        *(source, name, size, unit.symbol, cure, (other if is_ours else unit).symbol),
    )
    return unit if is_ours else other


def _likely_unit(signal: Signal, stem: str, values: Floats) -> str | None:
    """Return the unit that the size of `values` suggests, or None if it could be several."""
    size = np.nanmax(np.abs(values))
    match signal.quantity:
        case "voltage":
            level = _middle(values)
            return "uV" if level > 1000 * MAX_PACK_V else "mV" if level > MAX_PACK_V else "V"
        case "temperature" if stem == "tf" and 50 < _middle(values) < 200:
            return "degF"
        case "temperature":
            return "K" if 200 < _middle(values) < 400 else "degC"
        case "share":
            if _middle(values) > 110:  # Per mille, or a controller's raw counts.
                return None
            is_percent = np.count_nonzero(np.abs(values) > MAX_FRACTION) > 0.05 * np.count_nonzero(values > 0)
            return "%" if is_percent else "fraction"
        case "slope":
            return "%" if size >= 1 else "fraction" if size < 0.45 else None
        case "speed" | "power":
            return UNITS[signal.quantity][0].symbol if size == 0 else None
    return UNITS[signal.quantity][0].symbol


def in_our_unit(
    source: str,
    signal: Signal,
    name: str,
    match: Match,
    given: Unit | None,
    values: Floats,
) -> tuple[Floats, Scale]:
    """Return the `values` of the column `name` in our unit, and the unit that they had.

    Refuses an ambiguous unit.
    """
    unit, is_guess, witness = given or match.unit, False, ""
    if unit is None:
        symbols = ", ".join(unit.symbol for unit in UNITS[signal.quantity])
        cure = f"Add the unit to its name, or give --unit {signal.word}=UNIT, with one of {symbols}."
        if match.odd_unit:
            raise ColumnError(source, f"{name!r} has the unknown unit {match.odd_unit!r}", cure)
        if (symbol := _likely_unit(signal, match.stem, values)) is None:
            raise ColumnError(source, f"{name!r} has no unit, so it is ambiguous", cure)
        unit = find_unit(signal.quantity, symbol) or UNITS[signal.quantity][0]
        is_guess = name.lower() != signal.name or unit != UNITS[signal.quantity][0]
        # Such a temperature may as well be in °F, or in tenths of a degree.
        if (symbol == "degC" and _middle(values) > 60) or (symbol == "K" and _middle(values) < 270):
            notices.warning(
                "%s: %r has no unit, and was taken as %s. If that is wrong, give --unit %s=UNIT.",
                *(source, name, symbol, signal.word),
            )
    elif signal.name == "voltage_v" and not given:
        stated, unit = unit, _possible_voltage(source, name, name == signal.name, values, unit)
        witness = "" if unit == stated else "its size"
    elif signal.quantity == "voltage" and not given and cell_unit(values) not in (None, unit):
        unit, witness = cell_unit(values) or unit, "its size"
    if signal.name == "soc" and not given and unit.symbol == "%" and 0 < np.nanmax(values) <= 1.1:
        notices.warning(
            "%s: %r hardly passes 1, so was taken as a fraction. If it is not, give --unit soc=%%.",
            *(source, name),
        )
        unit, is_guess = UNITS["share"][0], True
    values = unit.to_ours(values)
    if signal.name == "voltage_v" and np.nanmax(values) < 0:
        is_turned = name != signal.name and _middle(values) < -1
        cure = "It was turned round" if is_turned else "Correct it: the current's sign is judged by it"
        notices.warning(
            "%s: %r is negative throughout, as if its leads were swapped. %s.", source, name, cure
        )
        values = -values if is_turned else values
    if signal.quantity == "temperature":
        is_broken = (values < _COLDEST_C) | (values > _HOTTEST_C)
        if is_broken.any():
            values = np.where(is_broken, np.nan, values)
    return values, Scale(unit, is_guess, witness)
