"""Which way a file's current points."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.progress import notices
from ..timeline import Indices
from ..units import squash
from ..vendors import Vendor
from .response import step_fits

_DISCHARGING = re.compile(r"^(?:d|dis|ela)$|disch|dis?chg|dchr?g|dsch|^dch|dsg|entlad|decharge|放电|放電")
_CHARGING = re.compile(r"^(?:c|ch|cha|lad)$|chr?g|charg|laden|充电|充電")
#: A letter for the direction, joined to the kind of control, as in D_CC and CV-C.
_LETTER = re.compile(r"([cd])[_-]\w+|\w+[_-]([cd])", re.IGNORECASE)
_SIGNS = {"positive": 1, "negative": -1}
_COARSE_POINTS = 200


def _state_sign(state: str) -> float:
    word = squash(state)
    if re.match("(?:not?|non)(?:dis)?ch|未|非|.*(?:complete|done|finished|完成)$", word):
        return 0.0
    lettered = _LETTER.fullmatch(state.strip())
    letter = (lettered[1] or lettered[2]).lower() if lettered else ""
    if _DISCHARGING.search(word) or letter == "d":
        return 1.0
    return -1.0 if _CHARGING.search(word) or letter == "c" else 0.0


def state_signs(cells: pd.Series) -> Floats:
    """Return 1 where a column of states says discharge, -1 where it says charge, and 0 elsewhere."""
    codes, states = pd.factorize(cells)
    return np.array([*(_state_sign(str(state)) for state in states), 0.0])[codes]


def _by_steps(current: Floats, voltage: Floats) -> int:
    """A step towards discharge pulls the voltage down at once. Returns the sign of discharge, or 0."""
    if not np.ptp(voltage) > 1e-3 * abs(voltage[0]):
        return 0
    for fit, seen in step_fits(current, voltage):
        if abs(fit) >= (0.3 if seen is current else 0.5):
            low, high, moves = seen.min(), seen.max(), np.abs(np.diff(seen))
            size = max(-low, high)
            # A current that only drifts, as at constant power, follows the voltage instead.
            has_step = seen is current and moves.max() > 0.2 * size
            swings = moves.sum() > (1.5 if abs(fit) > 0.8 else 3) * (high - low)
            if high - low > 0.2 * size and (has_step or swings):
                return -int(np.sign(fit))
    return 0


def _coarse(length: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, _COARSE_POINTS)).astype(int)


def _by_trend(current: Floats, falling: Floats, least: float) -> int:
    """Voltage and SOC fall while the cell discharges. Returns the sign of discharge, or 0."""
    known = ~np.isnan(falling)
    current, falling = current[known], falling[known]
    if len(falling) < 2:
        return 0
    at = _coarse(len(falling))
    means, changes = np.diff(np.cumsum(current)[at]) / np.diff(at), np.diff(falling[at])
    products = means * changes
    is_clear = abs(products.sum()) > max(0.6 * np.abs(products).sum(), least * np.abs(means).max())
    return -int(np.sign(products.sum())) if is_clear else 0


def _steps(load: Floats, voltage: Floats) -> Indices:
    """Return the first row of each step of a test: where the load starts or ends, or anything leaps."""
    is_on, level = load > 0.01 * load.max(), np.median(voltage)
    di, dv = np.diff(load), np.abs(np.diff(voltage))
    beside = np.maximum(np.r_[0, dv[:-1]], np.r_[dv[1:], 0])
    leaps = np.abs(di) > 0.1 * np.maximum(load[1:], load[:-1])
    # Under a held voltage the current falls fast, and that is still one step.
    starts = is_on[1:] & (
        (leaps & ((di > 0) | (dv > 0.005 * level))) | (dv > np.maximum(0.01 * level, 3 * beside))
    )
    return np.flatnonzero(np.r_[True, starts | (is_on[1:] != is_on[:-1])])


def _signed_by_voltage(current: Floats, voltage: Floats) -> Floats | None:
    """Return a current of one sign with discharge positive, if the voltage shows that it flows both ways."""
    load = np.abs(current)
    if min(-current.min(), current.max()) > 0.01 * load.max() or not load.any():
        return None
    first = _steps(load, voltage)
    last = np.r_[first[1:], len(load)] - 1
    is_on = load[first] > 0.01 * load.max()
    # A step that follows a rest is judged against that rest, and any other by its own course.
    after_rest = np.r_[False, ~is_on[:-1]]
    falls = (voltage[np.where(after_rest, first - 1, first)] - voltage[last]) / np.median(voltage)
    is_clear = is_on & np.where(after_rest, np.abs(falls) > 1e-3, (np.abs(falls) > 0.02) & (last - first > 2))
    weights = np.add.reduceat(load, first)
    ways = [weights[is_clear & (sign * falls > 0)].sum() for sign in (1, -1)]
    if min(ways) < 0.1 * max(ways) or sum(ways) < 0.6 * weights[is_on].sum():
        return None
    held = np.maximum.accumulate(np.where(is_clear, np.arange(len(first)), is_clear.argmax()))
    signed = load * np.repeat(np.sign(falls[held]), last - first + 1) + 0.0
    # Long steps up and down leave no doubt. Else the signs must let one resistance explain more than before.
    course = np.where(is_on & (last - first > 4), voltage[last] - voltage[first], 0) / np.median(voltage)
    if min(weights[sign * course > 0.05].sum() for sign in (1, -1)) > 0.1 * max(ways):
        return signed
    before, after = (next(step_fits(values, voltage))[0] for values in (load, signed))
    return signed if -after > abs(before) else None


def _climbs_and_falls(current: Floats, voltage: Floats) -> bool:
    """Whether the voltage both climbs and falls over long spans, under a steady current of one sign."""
    size = np.abs(current).max()
    if min(-current.min(), current.max()) > 0.01 * size:
        return False
    at = _coarse(len(current))
    load, changes = np.abs(current[at]), np.diff(voltage[at])
    level = np.median(np.abs(voltage[at]))
    steady = (
        (load[1:] > 0.05 * size) & (np.abs(np.diff(load)) < 0.02 * size) & (np.abs(changes) < 0.05 * level)
    )
    climb, fall = changes[steady & (changes > 0)].sum(), -changes[steady & (changes < 0)].sum()
    return bool(min(climb, fall) > max(0.08 * level, 0.4 * max(climb, fall)))


def _by_states(current: Floats, states: Floats) -> tuple[Floats, str] | None:
    if not states.any():
        return None
    sums = [np.sum(current * (states == state)) for state in (1, -1)]
    size = np.abs(current).max()
    if sums[0] * sums[1] > 0 and min(-current.min(), current.max()) < 0.01 * size:
        # A row that ends or pauses a step has no state of its own, and keeps that of the step.
        stated = states != 0
        held = states[np.maximum.accumulate(np.where(stated, np.arange(len(states)), stated.argmax()))]
        return np.abs(current) * held + 0.0, "has no sign in the file, and takes it from the state column"
    agreement = sums[0] - sums[1]
    if abs(agreement) > 0.5 * np.abs(current * states).sum() > 0:
        return _turned(current, int(np.sign(agreement)), "going by the state column")
    return None


def _turned(current: Floats, sign: int, reason: str) -> tuple[Floats, str]:
    word = "positive" if sign > 0 else "negative"
    return current if sign > 0 else 0.0 - current, f"is {word} in discharge, {reason}"


def check_sign(source: str, current: Floats, voltage: Floats, discharge: str) -> None:
    """Warn if the voltage clearly contradicts that discharge is "positive" or "negative"."""
    sign = _SIGNS[discharge]
    if (_by_steps(current, voltage) or _by_trend(current, voltage, 0.05 * abs(voltage[0]))) == -sign:
        notices.warning(
            "%s: discharge was taken as %s, but the voltage says the opposite. Check, and give "
            "--discharge %s.",
            *(source, discharge, "negative" if sign > 0 else "positive"),
        )


def discharge_positive(
    source: str,
    log: dict[str, Floats],
    states: Sequence[Floats],
    vendor: Vendor | None,
    stated: str | None,
    names: Sequence[str],
) -> tuple[Floats, str]:
    """Return the current with discharge positive, and how that was found; "" for a log in our own form.

    `names` are those of the file's columns for time, current and voltage. Refuses an ambiguous sign.
    """
    current, voltage = log["current_a"], log["voltage_v"]
    by_states = next(filter(None, (_by_states(current, column) for column in states)), None)
    is_ours = [name.lower() for name in names] == ["time_s", "current_a", "voltage_v"]
    if stated or not (is_ours or by_states):
        signed = _signed_by_voltage(current, voltage)
        if signed is not None or _climbs_and_falls(current, voltage):
            mends = signed is not None and not stated
            notices.warning(
                "%s: the voltage both climbs and falls under a current of one sign, so the sign may be "
                "missing. %sName the column that says charge or discharge with --column state=NAME, %s.",
                source,
                "Each step took its sign from the voltage. " if mends else "",
                "or give --discharge to keep one sign" if mends else "with no --discharge",
            )
        if signed is not None and not stated:
            return signed, "has no sign in the file, and takes it from the voltage"
    if stated or (is_ours and "".join(names).islower() and not by_states):
        check_sign(source, current, voltage, stated or "positive")
        return _turned(current, _SIGNS[stated], "as given") if stated else (current, "")
    if not current.any():
        return current + 0.0, "is zero throughout"
    if by_states:
        if _by_steps(by_states[0], voltage) < 0:
            notices.warning(
                "%s: the voltage contradicts the state column. Check, and give --discharge.", source
            )
        return by_states

    def evidence() -> Iterator[tuple[int, str]]:
        yield _by_steps(current, voltage), "as the voltage's response shows"
        # A column that passes for the SOC may be a step's progress, so a clear trend of the voltage wins.
        yield _by_trend(current, voltage, 0.03 * abs(voltage[0])), "going by the voltage's trend"
        yield _by_trend(current, log["soc"], 0.005) if "soc" in log else 0, "going by the SOC"
        yield _by_trend(current, voltage, 0.005 * abs(voltage[0])), "going by the voltage's trend"
        yield -1 if vendor else 0, f"as is usual for {vendor.name if vendor else ''}"
        yield 1 if is_ours else 0, "as the columns' names imply"

    for sign, reason in evidence():
        if sign:
            if vendor and sign > 0:
                notices.warning(
                    "%s: discharge seems positive, which is unusual for %s. If it is not, give --discharge "
                    "negative.",
                    *(source, vendor.name),
                )
            return _turned(current, sign, reason)
    raise InputError(
        f"{source}: the sign of the current is ambiguous, as the voltage does not show it. "
        "Give --discharge positive or --discharge negative."
    )
