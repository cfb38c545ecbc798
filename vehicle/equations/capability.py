"""The true values of what a battery management estimates: the power limits and the remaining energy."""

from .numerics import MAX_ITERATIONS, Bracket
from .pack import (
    CAPACITY_SHARE,
    FIRST_GROUP,
    FIRST_PAIR,
    GROUP_SIZE,
    GROUP_SOC,
    HALF_GAP,
    OCV,
    R0,
    RESISTANCE_SHARE,
    TEMPERATURE,
    PackModel,
    Source,
)

_ENERGY_STEPS = 40
_CURRENT_TOLERANCE = 1e-5


def _to_voltage_limit_a(source: Source, sign: float) -> float:
    return source.to_min_voltage_a if sign > 0 else source.to_max_voltage_a


def power_limit_w(pack: PackModel, horizon_s: float, sign: float, allowed_a: float) -> float:
    """Return the power that the pack can give (`sign` 1) or take (-1), at its present temperature.

    It is the largest constant current, up to `allowed_a`, that keeps each group's voltage and SOC within
    their limits at the end of the horizon, times the pack's voltage then.
    """
    temperature = pack.state[TEMPERATURE]
    source = pack.source(horizon_s, 0.0, temperature)
    at_rest_a = _to_voltage_limit_a(source, sign)
    current = min(2 * at_rest_a, allowed_a, source.to_empty_a if sign > 0 else source.to_full_a)
    if current <= 0:
        return 0.0
    source = pack.source(horizon_s, sign * current, temperature)
    error = current - _to_voltage_limit_a(source, sign)
    if error > 0:
        bracket = Bracket(0.0, -at_rest_a, current, error, 0)
        for _ in range(MAX_ITERATIONS):
            current = bracket.guess()
            source = pack.source(horizon_s, sign * current, temperature)
            error = current - _to_voltage_limit_a(source, sign)
            if abs(error) <= _CURRENT_TOLERANCE * current:
                break
            bracket = bracket.narrowed(current, error)
    return abs(pack.power_w(source, sign * current))


def energy_remaining_wh(pack: PackModel, current_a: float) -> float:
    """Return what a constant cell current draws, with settled polarisation, until the first group is done."""
    state, table = pack.state, pack.table
    row, left_ah = table.y.span(state[TEMPERATURE]), 2 * pack.capacity_ah
    for index in range(pack.groups):
        group = FIRST_GROUP + index * GROUP_SIZE
        left_ah = min(left_ah, state[group + GROUP_SOC] * state[group + CAPACITY_SHARE] * pack.capacity_ah)
    step_ah, energy_wh, last_v, last_margin_v = left_ah / _ENERGY_STEPS, 0.0, 0.0, 0.0
    for step in range(_ENERGY_STEPS + 1):
        mean_v, margin_v = 0.0, pack.max_voltage_v
        for index in range(pack.groups):
            group = FIRST_GROUP + index * GROUP_SIZE
            soc = state[group + GROUP_SOC] - step * step_ah / (
                pack.capacity_ah * state[group + CAPACITY_SHARE]
            )
            column = table.x.span(soc)
            ohm = table.at(column, row, R0)
            for pair in range(pack.pairs):
                ohm += table.at(column, row, FIRST_PAIR + 2 * pair)
            ohm *= pack.resistance_factor * state[group + RESISTANCE_SHARE]
            voltage = table.at(column, row, OCV) - table.at(column, row, HALF_GAP) - ohm * current_a
            mean_v += voltage / pack.groups
            margin_v = min(margin_v, voltage - pack.min_voltage_v)
        if step > 0:
            share = last_margin_v / (last_margin_v - margin_v) if margin_v < 0 else 1.0
            energy_wh += share * step_ah * (last_v + share * (mean_v - last_v) / 2)
        if margin_v < 0:
            break
        last_v, last_margin_v = mean_v, margin_v
    return energy_wh * pack.series * pack.parallel
