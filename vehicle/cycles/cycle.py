"""What a car is asked to do: drives, rests and charges, one after the other."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...core.documents import Floats
from ...core.errors import InputError
from ..checks import require_range
from .elevation import grade_from_elevation

MAX_STEPS = 20_000_000
_MAX_LEGS = 100_000
_MAX_DURATION_S = 1e9
MAX_SPEED_M_S = 150.0
MAX_GRADE = 1.0
ALTITUDES_M = (-500.0, 6000.0)
AMBIENTS_C = (-60.0, 80.0)
PRECONDITIONS_C = (1.0, 60.0)
MAX_AUXILIARY_W = 1e6


def step_count(duration_s: float, step_s: float) -> int:
    """Return how many steps a leg takes. It is rounded up to whole ones."""
    return max(math.ceil(duration_s / step_s - 1e-6), 1)


@dataclass(frozen=True, eq=False)
class Drive:
    """A speed trace from time 0. A row's grade and power hold over the interval that ends at its time."""

    time_s: Floats
    speed_m_s: Floats
    grade: Floats
    auxiliary_power_w: Floats
    asleep: bool = False
    ambient_c: float | None = None
    precondition_c: float | None = None

    @property
    def duration_s(self) -> float:
        return float(self.time_s[-1])

    def demand(
        self, step_s: float, first: int = 0, count: int | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Return each step's target speed at its end, and its mean grade and auxiliary power.

        It gives `count` steps of `step_s` from step `first`, by default all that the drive takes.
        """
        last = step_count(self.duration_s, step_s) if count is None else first + count
        edges = np.arange(first, last + 1.0) * step_s
        rows = slice(
            max(np.searchsorted(self.time_s, edges[0]) - 1, 0), np.searchsorted(self.time_s, edges[-1]) + 1
        )
        time = self.time_s[rows]
        grade, power_w = (
            held + np.diff(np.interp(edges, time, integral[rows])) / np.diff(edges)
            for held, integral in self._integrals
        )
        return np.interp(edges[1:], time, self.speed_m_s[rows]), grade, power_w

    def with_own_climate(self) -> "Drive":
        """Return the drive for a car that heats and cools itself."""
        return self

    @cached_property
    def _integrals(self) -> list[tuple[float, Floats]]:
        """For grade and power: the last value, which holds after the end, and the integral of the rest."""
        return [
            (values[-1], np.append(0.0, np.cumsum((values[1:] - values[-1]) * np.diff(self.time_s))))
            for values in (self.grade, self.auxiliary_power_w)
        ]


class DriveWithClimate(Drive):
    """A measured drive whose auxiliary power is that of its heater and cooler."""

    def with_own_climate(self) -> Drive:
        return replace(self, auxiliary_power_w=np.zeros_like(self.time_s))


@dataclass(frozen=True)
class Parked:
    """The car switched off, perhaps on a charger. Without a duration, it waits until it is charged."""

    duration_s: float | None
    power_w: float = 0.0
    current_a: float = math.inf
    to_soc: float = 1.0
    asleep: bool = False
    ambient_c: float | None = None
    precondition_c: float | None = None


@dataclass(frozen=True, eq=False)
class Cycle:
    """A named series of drives, rests and charges. Make one with `load_cycle`, or with the methods here."""

    name: str
    legs: tuple[Drive | Parked, ...]
    #: The air temperature that a cycle file records. It is used where a run is given none.
    ambient_c: float | None = None
    #: The elevation at the start, which sets the air's pressure.
    altitude_m: float = 0.0

    def __repr__(self) -> str:
        return f"Cycle({self.name!r})"

    @classmethod
    def from_speed(
        cls,
        time_s: ArrayLike,
        speed_m_s: ArrayLike,
        *,
        grade: ArrayLike | None = None,
        elevation_m: ArrayLike | None = None,
        auxiliary_power_w: ArrayLike = 0.0,
        name: str = "drive",
    ) -> "Cycle":
        """Return a drive. Each signal may be one number.

        Args:
            time_s: Times in s, which must rise but need not be regular.
            speed_m_s: The speed in m/s, which is linear between the times.
            grade: The road's rise over run.
            elevation_m: The height in m. Without `grade`, it is smoothed over distance to give one.
            auxiliary_power_w: A load on top of the car's own, in W.
            name: What results call the drive.

        Raises:
            InputError: If a value is impossible, with its time.

        Example:
            >>> Cycle.from_speed([0, 10, 20], [0, 10, 0]).distance_m
            100.0
        """
        time = _column(name, "time_s", time_s, np.size(time_s))
        if time.size < 2:
            raise InputError(f"{name}: a cycle needs at least two rows, and this has {time.size}.")
        if (stalled := np.diff(time) <= 0).any():
            raise InputError(f"{name}: time_s must rise, and does not after {time[stalled.argmax()]:g} s.")
        speed = _column(name, "speed_m_s", speed_m_s, time.size)
        _require_within(
            name, "speed_m_s", speed, time, 0, MAX_SPEED_M_S, "State its unit if that is not m/s."
        )
        altitude_m = 0.0
        if elevation_m is not None:
            elevation = _column(name, "elevation_m", elevation_m, time.size)
            altitude_m = float(np.clip(elevation[0], *ALTITUDES_M))
            grade = grade_from_elevation(time, speed, elevation, name) if grade is None else grade
        slope = _column(name, "grade", 0.0 if grade is None else grade, time.size)
        _require_within(
            name, "grade", slope, time, -MAX_GRADE, MAX_GRADE, "Give 5 % as 0.05, or name it `grade [%]`."
        )
        power = _column(name, "auxiliary_power_w", auxiliary_power_w, time.size)
        _require_within(
            name, "auxiliary_power_w", power, time, 0, MAX_AUXILIARY_W, "A load is positive, in W."
        )
        drive = Drive(_column(name, "time_s", time - time[0], time.size), speed, slope, power)
        return cls(name, (drive,), altitude_m=altitude_m)

    @classmethod
    def rest(cls, duration_s: float, *, asleep: bool = False, ambient_c: float | None = None) -> "Cycle":
        """Return a time parked and switched off: no current flows, and the pack relaxes and cools.

        Args:
            duration_s: Its length in s.
            asleep: Whether the battery management is off too. The log's `asleep` column tells an estimator.
            ambient_c: The air's temperature in °C, if it is not the run's.

        Raises:
            InputError: If a value is impossible.
        """
        require_range("A rest's duration_s", duration_s, 0.01, _MAX_DURATION_S)
        return cls("rest", (Parked(duration_s, asleep=bool(asleep)),)).at(ambient_c)

    @classmethod
    def charge(
        cls,
        *,
        power_w: float | None = None,
        current_a: float | None = None,
        to_soc: float = 1.0,
        duration_s: float | None = None,
        asleep: bool = False,
        ambient_c: float | None = None,
    ) -> "Cycle":
        """Return a charge at a pack power or current (the lower, given both), then at constant voltage.

        Args:
            power_w: The charger's power at the pack, in W.
            current_a: The charger's current, in A.
            to_soc: The charge ends at this SOC, or once the current has fallen to C/50.
            duration_s: If given, it lasts exactly this many s, and the car rests if `to_soc` comes sooner.
            asleep: Whether the estimator is told that it sleeps, and so misses the charge.
            ambient_c: The air's temperature in °C, if it is not the run's.

        Raises:
            InputError: If a value is impossible, or neither power nor current is given.
        """
        if power_w is None and current_a is None:
            raise InputError("A charge needs power_w or current_a, such as power_w = 11000.")
        require_range("A charge's to_soc", to_soc, 0, 1)
        for key, value, low, high in (
            ("power_w", power_w, 100, 1e8),
            ("current_a", current_a, 0.1, 1e5),
            ("duration_s", duration_s, 0.01, _MAX_DURATION_S),
        ):
            if value is not None:
                require_range(f"A charge's {key}", value, low, high)
        leg = Parked(duration_s, power_w or math.inf, current_a or math.inf, to_soc, bool(asleep))
        return cls("charge", (leg,)).at(ambient_c)

    @classmethod
    def chain(cls, *cycles: "Cycle", name: str | None = None) -> "Cycle":
        """Return the cycles one after the other, as one run.

        Args:
            cycles: The parts, in order.
            name: What results call the run. By default, the names of its parts.

        Raises:
            InputError: If there are no legs, or over 100,000.
        """
        require_range("The number of parts in a cycle", sum(len(part.legs) for part in cycles), 1, _MAX_LEGS)
        legs = tuple(leg for part in cycles for leg in part.legs)
        ambient_c = next((part.ambient_c for part in cycles if part.ambient_c is not None), None)
        altitude_m = next((part.altitude_m for part in cycles if part.altitude_m), 0.0)
        return cls(name or "+".join(part.name for part in cycles), legs, ambient_c, altitude_m)

    def repeated(self, times: int) -> "Cycle":
        """Return this cycle several times over.

        Args:
            times: How often, from 1 up.

        Raises:
            InputError: If that is no whole number, or gives over 100,000 legs.
        """
        require_range("The number of repeats", times, 1, _MAX_LEGS // len(self.legs), whole=True)
        name = self.name if times == 1 else f"{self.name}x{times}"
        return replace(self, name=name, legs=self.legs * int(times))

    def at(self, ambient_c: float | None) -> "Cycle":
        """Return this cycle in air of its own, whatever the run's.

        Args:
            ambient_c: The temperature in °C, for each leg that has none yet. None changes nothing.

        Raises:
            InputError: If that is outside -60 to 80 °C.
        """
        if ambient_c is None:
            return self
        require_range("A leg's ambient_c", ambient_c, *AMBIENTS_C)
        legs = (
            leg if leg.ambient_c is not None else replace(leg, ambient_c=float(ambient_c))
            for leg in self.legs
        )
        return replace(self, legs=tuple(legs))

    def preconditioned(self, pack_c: float | None) -> "Cycle":
        """Return this cycle with the pack heated or chilled on the way, as before a fast charge.

        Args:
            pack_c: The pack's goal in °C, for each leg that has none yet. None changes nothing.

        Raises:
            InputError: If that is outside 1 to 60 °C.
        """
        if pack_c is None:
            return self
        require_range("A leg's precondition_c", pack_c, *PRECONDITIONS_C)
        legs = (replace(leg, precondition_c=leg.precondition_c or float(pack_c)) for leg in self.legs)
        return replace(self, legs=tuple(legs))

    def asleep(self) -> "Cycle":
        """Return this cycle with the battery management off on every leg."""
        return replace(self, legs=tuple(replace(leg, asleep=True) for leg in self.legs))

    @property
    def duration_s(self) -> float:
        """The length in time, not counting charges that last until the pack is charged."""
        return sum(leg.duration_s or 0.0 for leg in self.legs)

    @property
    def distance_m(self) -> float:
        """The length of the trace."""
        return sum(
            float(np.trapezoid(leg.speed_m_s, leg.time_s)) for leg in self.legs if isinstance(leg, Drive)
        )


def _column(name: str, key: str, values: Any, size: int) -> Floats:
    try:
        column = np.array(np.broadcast_to(np.asarray(values, dtype=float), size))
    except (TypeError, ValueError):
        raise InputError(f"{name}: {key} must be one number, or one for each of the {size} times.") from None
    if not (finite := np.isfinite(column)).all():
        raise InputError(f"{name}: {key} is not a finite number in row {finite.argmin() + 1} of the data.")
    column.flags.writeable = False
    return column


def _require_within(
    name: str, key: str, values: Floats, time: Floats, low: float, high: float, cure: str
) -> None:
    if (outside := (values < low) | (values > high)).any():
        row = outside.argmax()
        raise InputError(
            f"{name}: {key} is {values[row]:g} at {time[row]:g} s, outside {low:g} to {high:g}. {cure}"
        )
