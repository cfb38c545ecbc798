"""The rows of a table that can be used: whole ones, in the order of their times."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.documents import Floats
from ..core.errors import InputError
from ..core.progress import notices
from .timeline import longest_bridged, put_in_order, rows_of


def _in_long_holes(time: Floats, missing: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the rows in which a signal is missing for far longer than between its usual readings."""
    known = np.flatnonzero(~missing)
    if known.size < 3:
        return np.zeros(len(time), dtype=bool)
    spans = np.abs(np.diff(time[np.r_[0, known, len(time) - 1]]))
    is_long = spans > longest_bridged(np.median(spans[1:-1]))
    return missing & is_long[np.cumsum(~missing)]


class Rows:
    """Signals of one length, and which rows of their table they still hold."""

    def __init__(self, source: str, signals: dict[str, Floats], place: Callable[[int], str]) -> None:
        self.source, self.signals, self._place = source, signals, place
        #: The position in the table of each row.
        self.kept = np.arange(len(next(iter(signals.values()))))

    def place(self, at: int) -> str:
        """Return where in the file a row stands, in words."""
        return self._place(self.kept[at])

    def keep(self, rows: np.ndarray) -> None:
        """Keep only these rows, given by a mask or by their positions."""
        self.signals = {name: values[rows] for name, values in self.signals.items()}
        self.kept = self.kept[rows]

    def drop(self, rows: NDArray[np.bool_], why: str) -> None:
        """Drop some rows, with a warning that ends in `why`."""
        if rows.any():
            facts = (self.source, rows_of(int(rows.sum())), why, self.place(int(rows.argmax())))
            notices.warning("%s: dropped %s %s, first at %s.", *facts)
            self.keep(~rows)

    def fill(self, name: str) -> None:
        """Interpolate the blanks of a signal, with a warning."""
        values = self.signals[name]
        known = ~np.isnan(values)
        at = np.arange(len(values))
        time = self.signals.get("time_s", at)
        along = time if (np.diff(time) >= 0).all() else at
        self.signals[name] = np.where(known, values, np.interp(along, along[known], values[known]))
        notices.warning(
            "%s: %s has no valid value in %s, first at %s. Those were interpolated.",
            *(self.source, name, rows_of(int((~known).sum())), self.place(int(known.argmin()))),
        )

    def fill_cells(self, names: Sequence[str]) -> None:
        """Fill the blanks of the cells' voltages with 0, as a channel reads that drops out.

        If the cells take turns, as on a CAN bus, a reading holds until the next, but not over a long hole.
        """
        blanks = {name: np.isnan(self.signals[name]) for name in names}
        take_turns = np.median([missing.mean() for missing in blanks.values()]) > 0.3
        lost = []
        for name, missing in blanks.items():
            values = self.signals[name]
            if take_turns:
                last = np.maximum.accumulate(np.where(missing, missing.argmin(), np.arange(len(values))))
                values = np.where(_in_long_holes(self.signals["time_s"], missing), np.nan, values[last])
            if np.isnan(values).any():
                lost.append(name)
            self.signals[name] = np.nan_to_num(values)
        if lost:
            notices.warning(
                "%s: %d of the cells' voltages have blanks, first %s. Those count as a dropout to 0 V.",
                *(self.source, len(lost), lost[0]),
            )

    def _drop_lacking(self, lacks: dict[str, NDArray[np.bool_]]) -> None:
        names = " or ".join(name for name, missing in lacks.items() if missing.any())
        self.drop(np.logical_or.reduce(list(lacks.values())), f"with no value for {names}")

    def complete(self, required: Sequence[str]) -> None:
        """Drop the rows that lack a required signal, unless the signals take turns, as on a CAN bus."""

        def lacks() -> dict[str, NDArray[np.bool_]]:
            return {name: np.isnan(self.signals[name]) for name in required}

        if not any(missing.any() for missing in lacks().values()):
            return
        is_blank = np.logical_and.reduce([np.isnan(values) for values in self.signals.values()])
        if is_blank[: len(is_blank) - int(is_blank[::-1].argmin())].any():
            notices.info(
                "%s: skipped empty rows, first at %s.", self.source, self.place(int(is_blank.argmax()))
            )
        self.keep(~is_blank)
        partial = np.logical_or.reduce(list(lacks().values())).sum()
        if "time_s" in required and partial >= max(0.3 * len(self.kept), 5):
            self._drop_lacking({"time_s": lacks()["time_s"]})
            time = self.signals["time_s"]
            self._drop_lacking({name: _in_long_holes(time, missing) for name, missing in lacks().items()})
        else:
            self._drop_lacking(lacks())
        for name, missing in lacks().items():
            if missing.all():
                raise InputError(f"{self.source} has no row with all of {', '.join(required)}.")
            if missing.any():
                self.fill(name)

    def order(self, required: Sequence[str], dates: Callable[[], Floats | None]) -> None:
        """Make time rise strictly. `dates` gives a second clock for all the table's rows, if it has one."""

        def own_dates() -> Floats | None:
            seconds = dates()
            return None if seconds is None else seconds[self.kept]

        others = [self.signals[name] for name in required if name != "time_s"]
        time, rows = put_in_order(self.signals["time_s"], others, self.source, self.place, own_dates)
        if rows is not None:
            self.keep(rows)
        self.signals["time_s"] = time
