"""The window: sums over the samples since the last update, which give F, Q and the measurement.

`fusion_averaging.h` is its twin. A mean over seconds removes most of the sensors' noise and skew.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....core.documents import Floats
from .. import constants as c
from ..map import (
    LAG_100_S,
    LAG_600_S,
    LAG_3000_S,
    LAGS,
    LOAD,
    LOAD_TERMS,
    REST_C_RATE,
    TIME_CONSTANTS_S,
    VoltageMap,
)
from .bank import Rest
from .kalman import (
    CAPACITY_FADE,
    FAST,
    HYSTERESIS_STATE,
    LASTING,
    MEDIUM,
    OFFSET,
    RESISTANCE,
    STATES,
    Transition,
)
from .measurement import Observation


class SoundSums(NamedTuple):
    """Sums over the sound samples. From `terms` to `squared_load`, each is weighted by its duration."""

    duration_s: float = 0.0
    samples: float = 0.0
    terms: Floats = np.zeros(LOAD_TERMS)
    kept: Floats = np.zeros(LAGS)
    voltage_v: float = 0.0
    #: The window's charge until the sample.
    charge: float = 0.0
    squared_load: float = 0.0
    #: What the load changed the voltage by, and the variance that held readings add to it.
    change_v: float = 0.0
    hold_variance: float = 0.0

    @property
    def load(self) -> float:
        """The mean load."""
        return float(self.terms[LOAD] / self.duration_s)

    @property
    def load_variance(self) -> float:
        """The variance of the load."""
        return max(self.squared_load / self.duration_s - self.load**2, 0.0)


@dataclass
class Window:
    """Sums over all samples. Charges are shares of the nominal capacity."""

    elapsed_s: float = 0.0
    #: The hours for which the current sensor was on, and so had its offset.
    on_h: float = 0.0
    #: The net charge and the charge moved either way; then both of the load that turns the hysteresis.
    charge: float = 0.0
    moved: float = 0.0
    lagged_charge: float = 0.0
    lagged_moved: float = 0.0
    count_variance: float = 0.0
    sound: SoundSums = field(default_factory=SoundSums)

    def add_sound(
        self, terms: Floats, kept: Floats, voltage_v: float, duration_s: float, change_v: float
    ) -> None:
        """Add a sample whose voltage may be used."""
        sound = self.sound
        self.sound = sound._replace(
            duration_s=sound.duration_s + duration_s,
            samples=sound.samples + 1.0,
            terms=sound.terms + duration_s * terms,
            kept=sound.kept + duration_s * kept,
            voltage_v=sound.voltage_v + duration_s * voltage_v,
            charge=sound.charge + duration_s * self.charge,
            squared_load=sound.squared_load + duration_s * float(terms[LOAD]) ** 2,
            change_v=sound.change_v + change_v,
        )

    def observation(
        self, cell: VoltageMap, temperature_c: float, noise_variance: float, soc_per_charge: float
    ) -> Observation:
        """Return the means of a window that has a sound sample. `noise_variance` is that of one sample."""
        sound = self.sound
        inputs = np.array([sound.load, sound.voltage_v / sound.duration_s, temperature_c])
        beyond = np.abs(inputs - np.clip(inputs, *cell.ranges))
        return Observation(
            terms=sound.terms / sound.duration_s,
            kept=sound.kept / sound.duration_s,
            voltage_v=sound.voltage_v / sound.duration_s,
            temperature_c=temperature_c,
            noise_variance=noise_variance / sound.samples + sound.hold_variance,
            novelty=min(float((beyond / c.NOVELTY_SCALES).sum()), 20.0),
            rate_v_s=sound.change_v / sound.duration_s,
            soc_lead=soc_per_charge * (self.charge - sound.charge / sound.duration_s),
        )

    def transition(self, cell: VoltageMap, misfit_stds: float) -> tuple[Transition, float]:
        """Return what F and Q are made of, and the side to which the window turns the hysteresis."""
        # At rest, only noise moves charge both ways.
        at_rest = 3600.0 * self.lagged_moved < REST_C_RATE * self.elapsed_s
        turned = abs(self.lagged_charge) if at_rest else self.lagged_moved
        # While the voltage misses by far, the cell may not be the one whose age was learned.
        relearned = self.moved * max(abs(misfit_stds) - c.GATE_STDS / 3.0, 0.0)
        spans, by_time = np.zeros(STATES), self.elapsed_s / TIME_CONSTANTS_S
        spans[OFFSET] = self.elapsed_s / c.OFFSET_S
        spans[CAPACITY_FADE] = self.moved / c.FADE_SOC + relearned
        spans[RESISTANCE] = self.elapsed_s / c.RESISTANCE_S + relearned
        spans[HYSTERESIS_STATE] = turned / cell.hysteresis_swing
        spans[FAST] = by_time[LAG_100_S]
        spans[MEDIUM] = by_time[LAG_600_S] + self.moved / c.MEDIUM_SOC
        spans[LASTING] = by_time[LAG_3000_S] + self.moved / c.LASTING_SOC
        step = Transition(self.charge, self.on_h, self.count_variance, np.exp(-np.minimum(spans, 20.0)))
        return step, self.lagged_charge / turned if turned > 0.0 else 0.0


def longer_rest(rest: Rest, sound: SoundSums, same_variance: float) -> Rest:
    """Return the present rest after a window. Readings within `same_variance` and noise are one rest."""
    load, variance = sound.load, sound.load_variance
    if abs(load) > REST_C_RATE or variance > (c.ERROR_SHARE * REST_C_RATE) ** 2:
        return rest._replace(duration_s=0.0)
    is_same = (load - rest.load) ** 2 <= same_variance + c.GATE_STDS**2 * variance / sound.samples
    duration_s = min((rest.duration_s if is_same else 0.0) + sound.duration_s, TIME_CONSTANTS_S[LAG_3000_S])
    share, noise_variance = (
        min(sound.duration_s / duration_s, 1.0),
        variance * sound.duration_s / sound.samples,
    )
    return Rest(
        float(duration_s),
        rest.load + share * (load - rest.load),
        rest.noise_variance + share * (noise_variance - rest.noise_variance),
    )
