"""Heating and cooling: the cabin as one heat capacity, and a thermostat for the pack."""

from typing import Any, NamedTuple

from ...core.documents import Document
from ..defaults import assumed, fitted
from ..records import numbers_of
from .numerics import settled
from .pack import TEMPERATURE, PackModel

#: A heat pump is no better than a resistor at this temperature, and gains 1 for each such step warmer.
_PUMP_USELESS_C, _PUMP_STEP_K, _PUMP_BEST = -25.0, 20.0, 3.5
#: Above this air temperature, sun and damp air add to the cooler's load. Below it, the air is cool enough.
_SUMMER_C = 18.0
#: A pack that is preconditioned is chilled only this far above its goal.
_PRECONDITION_BAND_K = 1.0


class Thermal(Document):
    """Heating and cooling, of the cabin and of the pack. The cabin is that of a BMW i3."""

    cabin_c: float = assumed(22.0, "The cabin's temperature while the car is on", ge=0, le=40)
    heat_pump: bool = assumed(False, "Heat the cabin with a heat pump, and not a resistor", strict=True)
    cabin_heater_w: float = assumed(7000.0, "The most heat for the cabin", ge=0, le=1e5)
    cabin_cooler_w: float = assumed(3300.0, "The most power that the cabin's cooler draws", ge=0, le=1e5)
    cabin_loss_w_k: float = fitted(73.0, "The cabin's loss to the air", ge=1, le=1e4)
    cabin_heat_capacity_j_k: float = fitted(97e3, "The cabin's heat capacity", ge=1e3, le=1e8)
    cabin_settling_s: float = assumed(120.0, "The time constant of the cabin's control", ge=1, le=1e4)
    summer_gain_w_k: float = fitted(141.0, "Sun and damp, for each kelvin of air over 18 °C", ge=0, le=1e4)
    cooling_cop: float = assumed(2.5, "Heat that cooler and chiller remove, over their power", ge=0.1, le=10)
    pack_heater_w: float = assumed(0.0, "The most power that the pack's heater draws", ge=0, le=1e5)
    pack_chiller_w: float = assumed(0.0, "The most power that the pack's chiller draws", ge=0, le=1e5)
    pack_min_c: float = assumed(0.0, "The pack is heated up to this temperature", ge=-60, le=80)
    pack_charging_min_c: float = assumed(10.0, "On a charger, at least up to this one", ge=-60, le=80)
    pack_max_c: float = assumed(35.0, "The pack is chilled down to this temperature", ge=-60, le=80)


ThermalNumbers: Any = numbers_of(Thermal)


class CabinStep(NamedTuple):
    """The cabin at the end of a step, and the electric power that it took."""

    end_c: float
    heater_w: float
    cooler_w: float


class PackStep(NamedTuple):
    """The electric power for the pack's temperature, and the heat that this gives the whole pack."""

    heater_w: float
    chiller_w: float
    heat_w: float


def cabin_step(
    thermal: ThermalNumbers, step_s: float, start_c: float, ambient_c: float, is_on: bool
) -> CabinStep:
    """Solve C·dT/dt = Q − G·(T − ambient), with the Q that takes T towards `cabin_c` as a lag would."""
    loss_w_k = thermal.cabin_loss_w_k
    share = settled(step_s * loss_w_k / thermal.cabin_heat_capacity_j_k)
    if not is_on:
        return CabinStep(start_c + (ambient_c - start_c) * share, 0.0, 0.0)
    outside_c = ambient_c + thermal.summer_gain_w_k * max(ambient_c - _SUMMER_C, 0.0) / loss_w_k
    change_k = (thermal.cabin_c - start_c) * settled(step_s / thermal.cabin_settling_s)
    wanted_w = loss_w_k * (start_c - outside_c + change_k / share)
    max_cooling_w = thermal.cabin_cooler_w * thermal.cooling_cop if ambient_c > _SUMMER_C else 0.0
    heat_w = min(max(wanted_w, -max_cooling_w), thermal.cabin_heater_w)
    heating_cop = 1.0
    if thermal.heat_pump:
        heating_cop = min(1 + max(ambient_c - _PUMP_USELESS_C, 0.0) / _PUMP_STEP_K, _PUMP_BEST)
    return CabinStep(
        start_c + (outside_c + heat_w / loss_w_k - start_c) * share,
        max(0.0, heat_w) / heating_cop,
        max(0.0, -heat_w) / thermal.cooling_cop,
    )


def thermostat(
    thermal: ThermalNumbers, pack: PackModel, step_s: float, goal_c: float, max_w: float, is_plugged_in: bool
) -> PackStep:
    """Return what brings the pack into its band by the end of the step, with at most `max_w`.

    A `goal_c` other than 0 takes the place of the usual band: that is preconditioning.
    """
    low_c, high_c, start_c = thermal.pack_min_c, thermal.pack_max_c, pack.state[TEMPERATURE]
    if is_plugged_in:
        low_c = min(max(low_c, thermal.pack_charging_min_c), high_c)
    if goal_c != 0:
        low_c, high_c = goal_c, goal_c + _PRECONDITION_BAND_K
    if low_c <= start_c and start_c <= high_c:
        return PackStep(0.0, 0.0, 0.0)
    cells = pack.series * pack.parallel
    if start_c < low_c:
        heater_w = min(max(0.0, cells * pack.heat_to_reach_w(step_s, low_c)), thermal.pack_heater_w, max_w)
        return PackStep(heater_w, 0.0, heater_w)
    wanted_w = max(0.0, -cells * pack.heat_to_reach_w(step_s, high_c)) / thermal.cooling_cop
    chiller_w = min(wanted_w, thermal.pack_chiller_w, max_w)
    return PackStep(0.0, chiller_w, -chiller_w * thermal.cooling_cop)
