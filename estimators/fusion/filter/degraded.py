"""What the filter does when a sensor has failed. `fusion_degraded.h` is its twin.

It undoes what it has learned from the broken signal. Without the voltage it then only counts. Without the
current it counts the current that would explain the voltage.
"""

from ....core.documents import Floats
from .. import constants as c
from ..cell_state import all_terms, fade_of, voltage_at
from ..map import REST_C_RATE, VoltageMap
from ..polarisation import loaded
from .averaging import SoundSums
from .bank import Rest, combine, weigh_hypotheses
from .diagnosis import CURRENT
from .kalman import SOC
from .start import FULL
from .state import FilterState, aim_screen, cell_state


def doubt_count(state: FilterState, growth: float) -> None:
    """Let the count's error grow by an amount of SOC. It keeps its sign, so the amounts add up."""
    before = state.uncounted
    state.uncounted = min(before + max(growth, 0.0), 1.0)
    state.sums.count_variance += state.uncounted**2 - before**2


def roll_back(cell: VoltageMap, state: FilterState, failed: int) -> None:
    """Undo all that was learned since before the fault began."""
    state.candidate, state.closed = state.trusted, state.closed._replace(waiting=0)
    state.sums.sound, state.misfit_stds, state.squared_misfit = SoundSums(), 0.0, 1.0
    if failed & CURRENT:
        state.resting, state.given = Rest(), state.given._replace(longest_rest=Rest())
        doubt_count(state, cell.usual_load * (state.candidate_s + c.LONG_WINDOW_S / 2.0) / 3600.0)
    state.bank = combine(weigh_hypotheses(state.trusted, state.given), state.age_s)
    # A voltage that showed a full cell at the start was sound then.
    shift, was_full = state.sensors.shift, state.trusted.origin[0] == FULL
    change = 0.0 if was_full else _soc_change_for(cell, state, shift.shift_v)
    shift.recovery = shift.recovery._replace(soc_change=change)
    aim_screen(cell, state)


def _soc_change_for(cell: VoltageMap, state: FilterState, change_v: float) -> float:
    """Return the change of SOC that moves the OCV by a voltage, found by halving."""
    curves, soc, change = cell.isotherm(state.temperature_c), float(state.bank.best[SOC]), 0.0
    wanted_v = curves.ocv_at(soc) + change_v
    for k in range(1, 11):
        change += 0.5**k if curves.ocv_at(soc + change) < wanted_v else -(0.5**k)
    return change


def follow_voltage(
    cell: VoltageMap, state: FilterState, voltage_v: float, duration_s: float, kept: Floats
) -> float:
    """Return what a sound current sensor would read: the load that explains the voltage, and the offset."""
    curves, now, near = cell.isotherm(state.temperature_c), cell_state(cell, state), state.screen.near
    hours, most = duration_s / 3600.0, max(float(cell.ranges[1, 0]), -float(cell.ranges[0, 0]), 1.0)

    def voltage_under(load: float) -> float:
        terms = all_terms(
            cell, loaded(cell, now.lags, load, kept), load, now.hysteresis, fade_of(cell, now.soh)
        )
        return float(voltage_at(curves, now.soc - load * hours / now.soh, terms, now.resistance_factor)[0])

    load = now.load
    for _ in range(2):  # Newton's method, from the last load.
        at_v = voltage_under(load)
        fall_v = max((at_v - voltage_under(load + REST_C_RATE)) / REST_C_RATE, c.MIN_ERROR_V)
        load = min(max(load + (at_v - voltage_v) / fall_v, -most), most)
    # An error of the map counts a false current, until the SOC is so far off that the OCV makes up for it.
    error_v = c.ERROR_SHARE * (near.error_v + c.NOISE_V) + cell.relative_error * abs(voltage_v - near.base_v)
    doubt_count(state, (error_v - near.slope_v * state.uncounted) * hours / fall_v)
    return load + now.offset
