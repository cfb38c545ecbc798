"""The tables `[expect]` and `[baseline]`: what a run must meet to pass."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import pandas as pd
from pydantic import Field

from ...core.documents import Document

Row = Mapping[Any, Any]
_OF_THE_CAR = ("consumption_kwh_100km", "min_range_km", "end_reason", "kept_to_trace")
#: The columns that a lower limit binds. Any other limit is an upper one, on the column of its name.
_LOWER_LIMITS = {
    "min_coverage": ("coverage",),
    "min_range_km": ("range_km",),
    "min_power_ratio": ("discharge_power_ratio", "charge_power_ratio"),
}
#: A pack that is about to give out may hold the car back for this long, and its range still counts.
_MAX_BEHIND_AT_THE_END_S = 60.0
NO_ROW = "[expect] has no row to check: it needs an estimator or an FMU that was not fitted to this run."


class Expect(Document):
    """Limits on each trip, and on every estimate but the `fitted` ones. Errors are fractions of SOC."""

    rmse: float | None = Field(default=None, ge=0)
    max_error: float | None = Field(default=None, ge=0)
    mae: float | None = Field(default=None, ge=0)
    mape_percent: float | None = Field(default=None, ge=0)
    settled_max_error: float | None = Field(default=None, ge=0, description="After the first 300 s.")
    min_coverage: float | None = Field(default=None, ge=0, le=1, description="Share within two soc_std.")
    soh_error: float | None = Field(default=None, ge=0, description="At the end of the run.")
    resistance_factor_error: float | None = Field(default=None, ge=0, description="At the end of the run.")
    energy_error: float | None = Field(default=None, ge=0, description="RMSE over the largest true energy.")
    max_power_ratio: float | None = Field(default=None, ge=0, description="A power limit over the true one.")
    min_power_ratio: float | None = Field(default=None, ge=0, description="The median of that ratio.")
    consumption_kwh_100km: float | None = Field(default=None, description="At the pack's terminals.")
    min_range_km: float | None = Field(default=None, ge=0, description="On a full pack.")
    end_reason: Literal["completed", "empty", "min_voltage", "stopped"] | None = None
    kept_to_trace: bool | None = Field(default=None, description="The whole cycle, within 2 km/h.")

    def limits(self) -> dict[str, Any]:
        """Return the keys that are set, and their values."""
        return {name: limit for name, limit in self if limit is not None}

    def in_words(self) -> str:
        """Return all the limits as one phrase."""
        return ", ".join(
            f"{key} {str(limit).lower()}"
            if isinstance(limit, str | bool)
            else f"{key.removeprefix('min_')} at {'least' if key in _LOWER_LIMITS else 'most'} {limit:g}"
            for key, limit in self.limits().items()
        )

    @property
    def binds_estimates(self) -> bool:
        """Whether a limit needs an estimator to be checked."""
        return any(key not in _OF_THE_CAR for key in self.limits())

    def missed_by(self, row: Row) -> list[str]:
        """Return a phrase for each limit that one row of results misses. NaN misses any limit."""
        return [*self._missed_by_trip(row), *self._missed_by_estimate(row)]

    def misses(self, rows: Sequence[Row], trips: Mapping[str, Row]) -> list[str]:
        """Return a sentence for each miss of the rows and of the trips, which are given by name."""
        lines = [f"{name}: {miss}." for name, trip in trips.items() for miss in self._missed_by_trip(trip)]
        for row in rows:
            lines += [f"{row['cycle']}, {row['estimator']}: {x}." for x in self._missed_by_estimate(row)]
        is_unchecked = self.binds_estimates and all(row["protocol"] == "fitted" for row in rows)
        return [*lines, NO_ROW] if is_unchecked else lines

    def _missed_by_estimate(self, row: Row) -> Iterator[str]:
        if row["protocol"] != "fitted" and row.get("steps") != 0:
            for key, limit in self.limits().items():
                for column in () if key in _OF_THE_CAR else _LOWER_LIMITS.get(key, [key]):
                    yield from _beyond(row, column, limit, key in _LOWER_LIMITS)

    def _missed_by_trip(self, trip: Row) -> Iterator[str]:
        ending = trip.get("end_reason")
        if self.limits() and trip.get("steps") == 0:
            yield f"the run has no step (end_reason is {ending}), so it meets no limit"
            return
        for key in ("end_reason", "kept_to_trace"):
            if getattr(self, key) not in (None, trip.get(key)):
                yield f"{key} is {trip.get(key)}, where {getattr(self, key)} is expected".lower()
        # A car that drives less than the cycle uses less energy, which proves nothing.
        is_early, behind_s = ending not in (None, "", "completed"), trip.get("time_behind_s") or 0.0
        behind = f"the car fell behind the trace for {behind_s:g} s"
        if self.consumption_kwh_100km is not None:
            if is_early or behind_s:
                yield "consumption_kwh_100km does not count, as " + (
                    "the run ended early" if is_early else behind
                )
            else:
                yield from _beyond(trip, "consumption_kwh_100km", self.consumption_kwh_100km, False)
        if self.min_range_km is not None:
            if behind_s > (_MAX_BEHIND_AT_THE_END_S if is_early else 0.0):
                yield f"range_km does not count, as {behind}"
            else:  # Where the pack gave out, the range is the distance that it gave.
                yield from _beyond(trip, "distance_km" if is_early else "range_km", self.min_range_km, True)


def _beyond(row: Row, column: str, limit: float, is_lower: bool) -> Iterator[str]:
    """Yield a phrase if a column is not a number, or is on the wrong side of its limit."""
    if pd.isna(row.get(column)):
        yield f"{column} is not a number, where at {'least' if is_lower else 'most'} {limit:g} is expected"
    elif (excess := limit - row[column] if is_lower else row[column] - limit) > 0:
        when = "" if pd.isna(time_s := row.get(f"{column}_time_s")) else f" at {time_s:.10g} s"
        side = "below" if is_lower else "above"
        yield f"{column} is {row[column]:.4g}{when}, {excess:.3g} {side} its limit of {limit:g}"


class Baseline(Document):
    """Where the saved traces are, and how far each signal may lie from them at any time."""

    file: str | None = Field(default=None, description="By default the scenario's name with .baseline.json.")
    speed_m_s: float = Field(default=0.01, ge=0)
    current_a: float = Field(default=0.05, ge=0)
    voltage_v: float = Field(default=0.02, ge=0)
    temperature_c: float = Field(default=0.05, ge=0)
    soc: float = Field(default=5e-5, ge=0, description="For the true SOC.")
    estimated_soc: float = Field(default=1e-4, ge=0, description="For each estimator and FMU.")
    soh: float = Field(default=1e-3, ge=0, description="For each FMU that has this output.")
    resistance_factor: float = Field(default=5e-3, ge=0)
    energy_remaining_wh: float = Field(default=10.0, ge=0)
    power_limit_w: float = Field(default=200.0, ge=0, description="For discharge and for charge.")
