"""The pack over one step: groups of parallel cells in series, at one temperature.

Currents and voltages here are one cell's. Where the cells do not differ, one group stands for all.
"""

import math
from typing import NamedTuple

from ...core.translator import Buffer
from .numerics import Table, settled

#: The quantities in the cell's table. Each RC pair has a resistance, and then a time constant.
OCV, R0, HALF_GAP, FIRST_PAIR = range(4)
#: The pack's state. CORRECTION is what an electrochemical cell adds to the voltage, and ADDED_HEAT what
#: the pack's heater or chiller gives each cell, in W.
TEMPERATURE, SOC, SOC_MIN, SOC_MAX, VOLTAGE_MIN, VOLTAGE_MAX, CORRECTION, ADDED_HEAT, MEAN_GROUP = range(9)
#: A group's state. LEAK is the SOC that it loses each second, and TO_BLEED what balancing is still to take
#: from each of its cells, in Ah.
GROUP_SOC, CAPACITY_SHARE, RESISTANCE_SHARE, LEAK, TO_BLEED, HYSTERESIS, GROUP_VOLTAGE = range(7)
#: All but RC_VOLTAGE are what `source` found for the step, which `advance` then takes.
EMF, RESISTANCE, RC_VOLTAGE = range(7, 10)
RC_DECAY, RC_GAIN, GROUP_SIZE = range(12, 19, 3)
#: The mean of all groups comes first, and then each of them.
FIRST_GROUP = MEAN_GROUP + GROUP_SIZE

_HUGE = 1e30
#: Charging is cut back from the first of these temperatures, to next to nothing at the second.
_HOT_C, _TOO_HOT_C = 50.0, 60.0
_MIN_CURRENT_SHARE = 0.01
_LN_2 = math.log(2)


class Source(NamedTuple):
    """The mean cell under a constant current I. At the end of the step it shows emf_v − resistance_ohm·I."""

    emf_v: float
    resistance_ohm: float
    #: Over the step, the voltage is on average mean_drop_v + mean_resistance_ohm·I below the OCV.
    mean_drop_v: float
    mean_resistance_ohm: float
    #: The currents, as positive numbers, that take the first group to its lowest and its highest voltage.
    to_min_voltage_a: float
    to_max_voltage_a: float
    #: The same for an empty and a full group.
    to_empty_a: float
    to_full_a: float

    def voltage_v(self, current_a: float) -> float:
        return self.emf_v - self.resistance_ohm * current_a

    def heat_w(self, current_a: float) -> float:
        return current_a * (self.mean_drop_v + self.mean_resistance_ohm * current_a)

    def current_a(self, power_w: float) -> float:
        """Return the smaller root of power = I·(emf − R·I). Past the peak, the voltage is under emf/2."""
        root = math.sqrt(max(self.emf_v * self.emf_v - 4 * self.resistance_ohm * power_w, 0.0))
        return min(2 * power_w / (self.emf_v + root), self.emf_v / self.resistance_ohm)


class PackModel(NamedTuple):
    """The constants of the cell and of `Pack`, which describe each, and the pack's `state`."""

    state: Buffer
    table: Table
    pairs: int
    groups: int
    series: int
    parallel: int
    #: The mean cell's present capacity, and what ageing has done to its resistances.
    capacity_ah: float
    resistance_factor: float
    coulombic_efficiency: float
    hysteresis_soc: float
    #: No group loses its SOC faster than this by leaks and balancing.
    max_drain_per_s: float
    balancing_a: float
    min_voltage_v: float
    max_voltage_v: float
    max_discharge_c_rate: float
    discharge_cold_c: float
    discharge_halving_k: float
    max_charge_c_rate: float
    charge_cold_c: float
    charge_halving_k: float
    charge_taper_soc: float
    regeneration_taper_soc: float
    charge_share_when_full: float
    heat_capacity_j_k: float
    cooling_w_k: float
    ambient_c: float

    def source(self, step_s: float, current_a: float, end_temperature_c: float) -> Source:
        """Return the step's source, with the tables read where a guessed current and temperature lead."""
        return self._source_of(FIRST_GROUP, self.groups, step_s, current_a, end_temperature_c)

    def mean_source(self, step_s: float) -> Source:
        """Return the source at rest as if all groups were at their mean: a quick first guess."""
        return self._source_of(MEAN_GROUP, 1, step_s, 0.0, self.state[TEMPERATURE])

    def _source_of(self, first: int, count: int, step_s: float, current_a: float, end_c: float) -> Source:
        state, table = self.state, self.table
        start_row, end_row = table.y.span(state[TEMPERATURE]), table.y.span(end_c)
        emf, resistance, drop, mean_resistance = 0.0, 0.0, 0.0, 0.0
        to_min, to_max, to_empty, to_full = _HUGE, _HUGE, _HUGE, _HUGE
        for index in range(count):
            group = first + index * GROUP_SIZE
            soc, factor = state[group + GROUP_SOC], self.resistance_factor * state[group + RESISTANCE_SHARE]
            soc_per_a = step_s / (3600 * self.capacity_ah * state[group + CAPACITY_SHARE])
            change = self._soc_change(current_a, soc_per_a)
            start, end = table.x.span(soc), table.x.span(soc + change)

            hysteresis_v = 0.0
            if self.hysteresis_soc > 0:
                side = self._hysteresis(state[group + HYSTERESIS], change)
                hysteresis_v = table.at(end, end_row, HALF_GAP) * side
            group_emf = table.at(end, end_row, OCV) + hysteresis_v + state[CORRECTION]
            group_resistance = factor * table.at(end, end_row, R0)
            drop -= hysteresis_v + state[CORRECTION]
            mean_resistance += (factor * table.at(start, start_row, R0) + group_resistance) / 2
            for pair in range(self.pairs):
                at = FIRST_PAIR + 2 * pair
                pair_ohm = factor * (table.at(start, start_row, at) + table.at(end, end_row, at)) / 2
                twice_tau_s = table.at(start, start_row, at + 1) + table.at(end, end_row, at + 1)
                time_constants = max(2 * step_s / twice_tau_s, 1e-30)
                share, rc_v = settled(time_constants), state[group + RC_VOLTAGE + pair]
                state[group + RC_DECAY + pair], state[group + RC_GAIN + pair] = 1 - share, pair_ohm * share
                group_emf -= (1 - share) * rc_v
                group_resistance += pair_ohm * share
                drop += share / time_constants * rc_v
                mean_resistance += pair_ohm * (1 - share / time_constants)
            # The floors keep an ideal cell from dividing by zero.
            group_emf = max(group_emf, 1e-3)
            group_resistance = max(group_resistance, 1e-9)
            state[group + EMF], state[group + RESISTANCE] = group_emf, group_resistance

            emf += group_emf
            resistance += group_resistance
            # Below half its emf a cell gives less power for more current.
            to_min = _least(to_min, group_emf - max(self.min_voltage_v, group_emf / 2), group_resistance)
            to_max = _least(to_max, self.max_voltage_v - group_emf, group_resistance)
            to_empty = _least(to_empty, soc, soc_per_a)
            to_full = _least(to_full, 1 - soc, soc_per_a * self.coulombic_efficiency)
        each = 1 / count
        return Source(
            each * emf,
            each * resistance,
            each * drop,
            each * mean_resistance,
            to_min,
            to_max,
            to_empty,
            to_full,
        )

    def advance(self, step_s: float, current_a: float, end_temperature_c: float) -> None:
        """Take the step that `source` was last called for."""
        state, charge, hysteresis = self.state, 0.0, 0.0
        soc_min, soc_max, voltage_min, voltage_max = 1.0, 0.0, _HUGE, 0.0
        for index in range(self.groups):
            group = FIRST_GROUP + index * GROUP_SIZE
            share = state[group + CAPACITY_SHARE]
            change = self._soc_change(current_a, step_s / (3600 * self.capacity_ah * share))
            soc = min(state[group + GROUP_SOC] + change, 1.0) - state[group + LEAK] * step_s
            if state[group + TO_BLEED] > 0:
                bled_ah = min(self.balancing_a * step_s / 3600, state[group + TO_BLEED])
                state[group + TO_BLEED] -= bled_ah
                soc -= bled_ah / (self.capacity_ah * share)
            soc = max(soc, 0.0)
            if self.hysteresis_soc > 0:
                state[group + HYSTERESIS] = self._hysteresis(state[group + HYSTERESIS], change)
                hysteresis += state[group + HYSTERESIS]
            voltage = state[group + EMF] - state[group + RESISTANCE] * current_a
            state[group + GROUP_SOC], state[group + GROUP_VOLTAGE] = soc, voltage
            charge += soc * share
            soc_min, soc_max = min(soc_min, soc), max(soc_max, soc)
            voltage_min, voltage_max = min(voltage_min, voltage), max(voltage_max, voltage)
        for pair in range(self.pairs):
            state[MEAN_GROUP + RC_VOLTAGE + pair] = self._relax(pair, current_a)
        state[SOC] = min(max(charge / self.groups, soc_min), soc_max)
        state[MEAN_GROUP + GROUP_SOC], state[MEAN_GROUP + HYSTERESIS] = state[SOC], hysteresis / self.groups
        state[SOC_MIN], state[SOC_MAX], state[TEMPERATURE] = soc_min, soc_max, end_temperature_c
        state[VOLTAGE_MIN], state[VOLTAGE_MAX] = voltage_min, voltage_max

    def _relax(self, pair: int, current_a: float) -> float:
        """Take the step of one RC pair in every group, and return the mean of its voltage."""
        state, total_v = self.state, 0.0
        for index in range(self.groups):
            at = FIRST_GROUP + index * GROUP_SIZE + pair
            rc_v = state[at + RC_VOLTAGE] * state[at + RC_DECAY] + state[at + RC_GAIN] * current_a
            # A long rest would end in subnormal numbers, on which processors are slow.
            state[at + RC_VOLTAGE] = rc_v if abs(rc_v) > 1 / _HUGE else 0.0
            total_v += state[at + RC_VOLTAGE]
        return total_v / self.groups

    def end_temperature_c(self, step_s: float, heat_w: float) -> float:
        """Return the temperature after a step in which each cell gives off `heat_w`."""
        start = self.state[TEMPERATURE]
        steady = self.ambient_c + (heat_w + self.state[ADDED_HEAT]) / self.cooling_w_k
        return start + (steady - start) * settled(step_s * self.cooling_w_k / self.heat_capacity_j_k)

    def heat_to_reach_w(self, step_s: float, end_c: float) -> float:
        """Return the heat for each cell that leads to a temperature: the inverse of `end_temperature_c`."""
        start, share = self.state[TEMPERATURE], settled(step_s * self.cooling_w_k / self.heat_capacity_j_k)
        return self.cooling_w_k * (start - self.ambient_c + (end_c - start) / share)

    def allowed_discharge_a(self) -> float:
        """Return the discharging current that the temperature allows."""
        cold = _halved(self.discharge_cold_c - self.state[TEMPERATURE], self.discharge_halving_k)
        return self.max_discharge_c_rate * self.capacity_ah * max(cold, _MIN_CURRENT_SHARE)

    def allowed_charge_a(self, is_plugged_in: bool) -> float:
        """Return the charging current that temperature and SOC allow. A cold or full cell plates lithium."""
        temperature = self.state[TEMPERATURE]
        cold = _halved(self.charge_cold_c - temperature, self.charge_halving_k)
        hot = min((_TOO_HOT_C - temperature) / (_TOO_HOT_C - _HOT_C), 1.0)
        taper_soc = self.charge_taper_soc if is_plugged_in else self.regeneration_taper_soc
        taper = max(self.state[SOC_MAX] - taper_soc, 0.0) / (1 - taper_soc)
        full = 1 - taper * (1 - self.charge_share_when_full)
        return self.max_charge_c_rate * self.capacity_ah * max(cold * hot * full, _MIN_CURRENT_SHARE)

    def power_w(self, source: Source, current_a: float) -> float:
        """Return the whole pack's power at a cell's current."""
        return current_a * source.voltage_v(current_a) * (self.series * self.parallel)

    def discharge_limit_w(self, source: Source) -> float:
        """Return the pack's power at its highest current, or at its peak if that comes first."""
        return self.power_w(
            source, min(source.emf_v / (2 * source.resistance_ohm), self.allowed_discharge_a())
        )

    def _soc_change(self, current_a: float, soc_per_a: float) -> float:
        return max(current_a, current_a * self.coulombic_efficiency) * -soc_per_a

    def _hysteresis(self, start: float, soc_change: float) -> float:
        side = 1.0 if soc_change > 0 else -1.0
        return start + (side - start) * settled(abs(soc_change) / self.hysteresis_soc)


def _least(so_far: float, numerator: float, denominator: float) -> float:
    """Return the smaller of `so_far` and a quotient. Few groups set a new limit, so it seldom divides."""
    return numerator / denominator if numerator < so_far * denominator else so_far


def _halved(colder_k: float, halving_k: float) -> float:
    """Return a share that halves for each `halving_k` by which it is too cold."""
    return 1 - settled(colder_k * _LN_2 / halving_k) if colder_k > 0 else 1.0
