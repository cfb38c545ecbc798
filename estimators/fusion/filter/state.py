"""All that the filter remembers, and the cell that it believes in. `fusion_state.h` is its twin.

The filter's functions change the state that they are given, but never an array in it.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from ....core.documents import Floats
from .. import constants as c
from ..cell_state import CellState, all_terms, fade_of, voltage_at
from ..map import FAST_ERROR, LAG_100_S, LAGS, LOAD_TERMS, SLOW_ERROR, VoltageMap
from ..polarisation import RELAXED, Polarisation, load_terms
from .averaging import Window
from .bank import Bank, Beliefs, Rest
from .diagnosis import MISFIT, Diagnosis
from .kalman import CAPACITY_FADE, HYSTERESIS_STATE, OFFSET, RESISTANCE, SOC, Filters, Transition
from .measurement import Observation, added_loads, soft_share, thinness
from .screening import LocalMap, Screen, quick_gain_v


class Reading(NamedTuple):
    """One sample of a cell. `lost` has the fault bits of the signals that did not arrive."""

    load: float
    voltage_v: float
    temperature_c: float
    lost: int = 0


class Update(NamedTuple):
    """A closed window, while the filters take it in, a few at each sample."""

    step: Transition
    #: None if it has no sound sample.
    seen: Observation | None
    elapsed_s: float
    #: The number of filters that are not done.
    waiting: int
    #: Whether charge moved in it or the start is recent, and whether its load is still that of the start.
    moving: bool = True
    steady: bool = False
    #: Sums over the filters that are done: their chances, and their innovations and misfits by those.
    chance: float = 0.0
    innovation_stds: float = 0.0
    misfit_stds: float = 0.0


@dataclass
class FilterState:
    """The filter of the mean cell."""

    given: Beliefs
    bank: Bank
    closed: Update
    #: The bank as it was before any present fault, only predicted since; and the next one to be trusted.
    trusted: Filters
    candidate: Filters
    sensors: Diagnosis
    #: The last temperature that was believed, and the signals that the last sample lacked.
    temperature_c: float
    lost: int
    candidate_s: float = 0.0
    sums: Window = field(default_factory=Window)
    screen: Screen = field(default_factory=Screen)
    resting: Rest = field(default_factory=Rest)
    #: What the loads since the start have built up, and the shares of the history before it that are left.
    lags: Polarisation = RELAXED
    kept: Floats = field(default_factory=lambda: np.ones(LAGS))
    #: The last load and the first, each with the sensor's offset.
    load: float = 0.0
    first_load: float = 0.0
    #: The time since the start, and that of sound samples since the SOC may last have been far off.
    age_s: float = 0.0
    settled_s: float = 0.0
    #: The map's recent error in standard deviations, its mean square, and the novelty of recent inputs.
    misfit_stds: float = 0.0
    squared_misfit: float = 1.0
    novelty: float = 0.0
    #: The SOC that may have been miscounted while the current was in doubt.
    uncounted: float = 0.0
    #: The SOC that a fresh start moved while the cell was watched. It fades while the voltage fits.
    doubt: float = 0.0
    #: Whether the voltage has not been seen since a time in which the SOC may have changed.
    unchecked: bool = False
    rejected: bool = False

    def copied(self) -> Self:
        """Return a state that can be changed without changing this one."""
        state = copy.copy(self)
        state.sums, state.screen = copy.copy(self.sums), copy.copy(self.screen)
        state.sensors = copy.copy(self.sensors)
        state.sensors.response = copy.copy(self.sensors.response)
        state.sensors.shift = copy.copy(self.sensors.shift)
        return state

    @property
    def is_implausible(self) -> bool:
        """Whether the signals fit only a cell whose capacity or resistance is far from the known one."""
        wide, response = self.given.wide, self.sensors.response
        fade = self.bank.best[CAPACITY_FADE] - wide.mean[CAPACITY_FADE]
        gain = response.usual_gain / (1.0 + self.given.known[RESISTANCE])
        strange_gain = response.trials >= c.MAX_TRIALS and max(gain, 1.0 / gain) > c.MAX_GAIN_CHANGE**2
        return bool(fade**2 > 3.0**2 * wide.variance[CAPACITY_FADE] or strange_gain)

    @property
    def fault(self) -> int:
        """The bits of the `fault` output."""
        if fault := self.lost | self.sensors.fault:
            return fault
        misfits = 2.0 * self.doubt > c.FAULT_STD or self.squared_misfit > (c.GATE_STDS / 2.0) ** 2
        return MISFIT if misfits or self.is_implausible else 0


def soc_per_charge_of(cell: VoltageMap, bank: Bank) -> float:
    """Return the SOC that the nominal capacity's charge now moves."""
    return max(cell.soc_per_charge + float(bank.best[CAPACITY_FADE]), cell.soc_per_charge / 4.0)


def counted_soc(cell: VoltageMap, state: FilterState) -> float:
    """Return the bank's SOC less the charge of the window so far."""
    best, sums = state.bank.best, state.sums
    return float(best[SOC] - soc_per_charge_of(cell, state.bank) * (sums.charge - best[OFFSET] * sums.on_h))


def cell_state(cell: VoltageMap, state: FilterState) -> CellState:
    """Return the best estimate of the cell."""
    bank, fault = state.bank, state.fault
    likeliest = bank.filters.rows(slice(bank.likeliest, bank.likeliest + 1))
    offset, added = float(bank.best[OFFSET]), added_loads(likeliest, state.kept)[0]
    return CellState(
        soc=counted_soc(cell, state),
        soc_std=min(math.sqrt(_soc_variance(cell, state) + (c.FAULT_STD**2 if fault else 0.0)), 0.5),
        soh=1.0 / soc_per_charge_of(cell, bank),
        resistance_factor=max(1.0 + float(bank.best[RESISTANCE]), 0.25),
        offset=offset,
        load=state.load - offset,
        temperature_c=state.temperature_c,
        lags=state.lags._replace(
            load=state.lags.load + added, soft=state.lags.soft + soft_share(cell) * added
        ),
        hysteresis=float(likeliest.mean[0, HYSTERESIS_STATE]),
        fault=fault,
        rejected=state.rejected,
    )


def _soc_variance(cell: VoltageMap, state: FilterState) -> float:
    """Return the bank's variance, widened by all that the filters do not model.

    They are trusted less where the voltage fits badly, where the cell is unlike the known one, and where
    training had few runs.
    """
    given = state.given
    unlike = (state.bank.best[RESISTANCE] - given.known[RESISTANCE]) ** 2 / given.wide.variance[RESISTANCE]
    widening = c.STD_GAIN**2 * (1.0 + state.squared_misfit / 2.0 + unlike + 1.0 / cell.runs)
    # Where the map missed by much of the overpotential, the labels were probably rough too.
    poor_fit = min(cell.relative_error, 0.1) + min(cell.relative_error, 1.0) ** 2
    return float(
        widening * state.bank.soc_variance
        + state.sums.count_variance
        + state.doubt**2
        + cell.label_std**2
        + (c.MIN_STD_GAIN * poor_fit) ** 2
        + (c.FAULT_STD / 2.0) ** 2 * (min(state.novelty, 1.0) ** 2 + thinness(cell) ** 2)
    )


def aim_screen(cell: VoltageMap, state: FilterState) -> None:
    """Give the screen the map near the present state."""
    curves, now, screen = cell.isotherm(state.temperature_c), cell_state(cell, state), state.screen
    terms = all_terms(cell, now.lags, now.load, now.hysteresis, fade_of(cell, now.soh))
    voltage_v, columns = voltage_at(curves, now.soc, terms, now.resistance_factor)
    gains_v = now.resistance_factor * columns[:LOAD_TERMS]
    changes = np.array([-c.MIN_REACH, c.MIN_REACH, 0.0, state.sensors.shift.recovery.soc_change])
    below_v, above_v, ocv_v, rival_v = curves.ocv_at(now.soc + changes).tolist()
    sound_error_v = c.ERROR_SHARE * max(-quick_gain_v(cell, columns), c.MIN_ERROR_V)
    screen.near = LocalMap(
        base_v=float(voltage_v - gains_v @ load_terms(cell, state.lags, state.load)),
        gains_v=gains_v,
        slope_v=(above_v - below_v) / (2.0 * c.MIN_REACH),
        error_v=float(columns[SLOW_ERROR]),
        resistance_factor=now.resistance_factor,
        rival_v=rival_v - ocv_v,
        roughness=max(float(columns[FAST_ERROR]) / sound_error_v - 1.0, 0.0),
        near_empty=bool(now.soc < c.EMPTY_SOC * max(now.lags.load[LAG_100_S], 1.0)),
    )
    screen.good_drop_v = float(gains_v @ screen.good_terms)
