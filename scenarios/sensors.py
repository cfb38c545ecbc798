"""The sensors between a battery and an estimator. Every command spoils its signals through this model."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.documents import Floats
from ..logs.signals import CELL_VOLTAGE, EXTREMES
from .alarms import FLAGS
from .spec.sensor_faults import Fault, Sensors

#: Each signal that has a sensor, as its name and its unit.
_SENSED = (("current", "a"), ("voltage", "v"), ("temperature", "c"))
#: These come from the inverter or the controller itself, and pass unchanged.
PASSED = ("time_s", "motor_load", "speed_m_s", "asleep")
_CLOCK_TOLERANCE_S = 1e-6
_MIN_RESOLUTION = 1e-15
#: A random dropout lasts at least this share of `dropout_s`.
_MIN_DROPOUT_SHARE = 0.1
_OF_THE_CELLS = {"cell_voltage_min_v": np.min, "cell_voltage_max_v": np.max}


def _lasts(fault: Fault, time_s: Floats) -> np.ndarray:
    """Return at which of these times a fault is there."""
    from_s, until_s = fault.window_s
    return np.asarray((time_s >= from_s - _CLOCK_TOLERANCE_S) & (time_s < until_s - _CLOCK_TOLERANCE_S))


def injected(faults: Sequence[Fault], time_s: Floats) -> np.ndarray:
    """Return which signals are broken at each time in s, as the flags of the output `fault`."""
    flags = np.zeros(len(time_s), np.int64)
    for fault in faults:
        flags[_lasts(fault, time_s)] |= FLAGS.get(fault.signal, FLAGS["cell"])
    return flags


class _Breakage:
    """One timed fault, with the last reading before it, at which a signal may stick."""

    def __init__(self, fault: Fault) -> None:
        self.fault = fault
        self._last: float | None = None

    def read(self, time_s: Floats, value: Floats) -> Floats:
        fault, lasts = self.fault, _lasts(self.fault, time_s)
        if (before := value[~lasts & (time_s < fault.from_s)]).size:
            self._last = before[-1]
        elif self._last is None:
            self._last = value[0]
        size = self._last if fault.value is None else fault.value
        match fault.kind:
            case "stuck":
                broken = np.full_like(value, size)
            case "gain":
                broken = value * size
            case "offset":
                broken = value + size
            case "drift":
                broken = value + size * (time_s - fault.from_s)
            case "nan":
                broken = np.full_like(value, np.nan)
        return np.where(lasts, broken, value)


class _Channel:
    """One sensor, with the past that its delay and a dropout need."""

    def __init__(self, sensors: Sensors, name: str, unit: str, seed: tuple[int, ...]) -> None:
        self._offset, self._noise, self._resolution, self.spike = (
            getattr(sensors, f"{name}_{fault}_{unit}") for fault in ("offset", "noise", "resolution", "spike")
        )
        self._gain, self._delay_s = getattr(sensors, f"{name}_gain"), getattr(sensors, f"{name}_delay_s")
        self._lost_value = {"last": None, "zero": 0.0, "nan": np.nan}[sensors.dropout_value]
        self._has_random_spikes = sensors.spike_share > 0
        # A stream for each fault, so that turning one on leaves the others as they were.
        if self._noise:
            self._noise_rng = np.random.default_rng([*seed, 0])
        if self.spike:
            self._spike_rng = np.random.default_rng([*seed, 1])
        self._past = np.empty((2, 0))
        self._last = np.nan

    def read(
        self, time_s: Floats, value: Floats, steps: Floats, struck: np.ndarray, lost: np.ndarray
    ) -> Floats:
        if self._delay_s:
            times, values = past = np.hstack([self._past, [time_s, value]])
            # On even steps, this is the mean of the held values over a step that ended that long ago.
            value = np.interp(time_s - self._delay_s, times, values)
            self._past = past[:, max(np.searchsorted(times, times[-1] - self._delay_s) - 1, 0) :]
        value = value * self._gain + self._offset
        if self._noise:
            value += self._noise * self._noise_rng.standard_normal(len(value)) / np.sqrt(steps)
        if self.spike:
            heights = 2.0 * self._spike_rng.random(struck.sum()) - 1.0
            value[struck] += self.spike * (heights if self._has_random_spikes else np.sign(heights))
        if self._resolution > _MIN_RESOLUTION:
            value = np.round(value / self._resolution) * self._resolution
        if lost.any() and self._lost_value is None:
            arrived = np.maximum.accumulate(np.where(lost, 0, np.arange(1, len(value) + 1)))
            value = np.append(self._last, value)[arrived]
        elif lost.any():
            value[lost] = self._lost_value
        self._last = value[-1]
        return value


class Measurement:
    """The sensors over one run. Rows that are read one at a time come out as they do all at once.

    Args:
        sensors: The faults that last for the whole run.
        seed: The numbers from which the noise, the spikes and the random dropouts follow.
        step_s: The sensors' period. A row that covers several periods is the mean of their readings:
            it has less noise, and no spike or dropout. By default each row is one reading.
        faults: The timed faults, which act on the sensors' readings in their order.
    """

    def __init__(
        self, sensors: Sensors, *seed: int, step_s: float = np.inf, faults: Sequence[Fault] = ()
    ) -> None:
        self._sensors, self._step_s = sensors, step_s
        self._breakages = [_Breakage(fault) for fault in faults]
        self._cell_channels: dict[str, _Channel] = {}
        self._channels = {
            f"{name}_{unit}": _Channel(sensors, name, unit, (*seed, index))
            for index, (name, unit) in enumerate(_SENSED)
        }
        if sensors.spike_share or sensors.random_dropouts:
            self._spike_rng, self._dropout_rng = (np.random.default_rng([*seed, 3, k]) for k in (0, 1))
        self._dropout_draws = np.empty((0, 2))
        self._last_s = 0.0

    def read(self, true: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return what an estimator gets of the next rows of a log that starts at time 0: never the SOC."""
        time_s = true["time_s"]
        before_s, self._last_s = np.concatenate([[self._last_s], time_s[:-1]]), time_s[-1]
        steps = np.maximum(np.rint((time_s - before_s) / self._step_s), 1.0)
        is_one_step = steps == 1
        struck, lost = self._spikes(before_s, time_s) & is_one_step, self._dropouts(time_s) & is_one_step
        measured = {name: true[name] for name in PASSED if name in true}
        for (signal, channel), hits in zip(self._channels.items(), struck, strict=True):
            if signal in true:
                measured[signal] = channel.read(time_s, true[signal], steps, hits, lost)
        cells = [name for name in true if CELL_VOLTAGE.fullmatch(name)]
        for signal in (*cells, *(name for pair in EXTREMES for name in pair if name in true)):
            measured[signal] = self._from_the_cells(signal, time_s, true[signal], lost)
        for breakage in self._breakages:
            signal = breakage.fault.column
            measured[signal] = breakage.read(time_s, measured[signal])
        if any(breakage.fault.column in cells for breakage in self._breakages):
            voltages = [measured[name] for name in cells]
            measured |= {name: extreme(voltages, axis=0) for name, extreme in _OF_THE_CELLS.items()}
        # A controller has no power sensor: it multiplies the two signals that it has.
        measured["power_w"] = measured["current_a"] * measured["voltage_v"]
        return measured

    def _from_the_cells(self, signal: str, time_s: Floats, value: Floats, lost: np.ndarray) -> Floats:
        """Return a signal of the cells. It has a sensor of its own, but is late and lost with the pack's."""
        sensors, (name, unit) = self._sensors, _SENSED[1 if signal.endswith("_v") else 2]
        if not (sensors.dropout_s or getattr(sensors, f"{name}_delay_s")):
            return value
        if signal not in self._cell_channels:
            bus = Sensors(**sensors.model_dump(include={f"{name}_delay_s", "dropout_value"}))
            self._cell_channels[signal] = _Channel(bus, name, unit, ())
        return self._cell_channels[signal].read(time_s, value, np.ones(1), np.zeros(0, bool), lost)

    def _spikes(self, before_s: Floats, time_s: Floats) -> np.ndarray:
        """Return, for each sensor, which rows have a spike."""
        if not any(channel.spike for channel in self._channels.values()):
            return np.zeros((len(_SENSED), len(time_s)), bool)
        if share := self._sensors.spike_share:
            # Half of a sensor's spikes come together with one on the next sensor, as interference does.
            place = self._spike_rng.random(len(time_s)) / share - np.arange(len(_SENSED))[:, None] / 2
            return np.asarray((place >= 0) & (place < 1))
        before, now = ((x + _CLOCK_TOLERANCE_S) // self._sensors.spike_every_s for x in (before_s, time_s))
        return np.array([now > before] * len(_SENSED))

    def _dropouts(self, time_s: Floats) -> np.ndarray:
        """Return which rows are lost. Row 0 never is."""
        length_s, period_s = self._sensors.dropout_s, self._sensors.dropout_every_s
        if not length_s:
            return np.zeros(len(time_s), bool)
        periods, phase_s = np.divmod(np.maximum(time_s - _CLOCK_TOLERANCE_S, 0.0), period_s)
        if not self._sensors.random_dropouts:
            return np.asarray(phase_s > period_s - length_s)
        if (lacking := int(periods[-1]) + 1 - len(self._dropout_draws)) > 0:
            self._dropout_draws = np.vstack([self._dropout_draws, self._dropout_rng.random((lacking, 2))])
        start, size = self._dropout_draws[periods.astype(int)].T
        since_s = phase_s - start * (period_s - length_s)
        return np.asarray((since_s > 0) & (since_s <= length_s * (1 - (1 - _MIN_DROPOUT_SHARE) * size)))
