"""How far a full pack goes under a trip's load.

One trip shows the pack at only a few SOCs and temperatures, and a full or cold pack refuses what braking
gives. So a trip keeps how long it asked for each power, and that load is put on the pack from full to empty.
"""

import math

from ...core.translator import Buffer
from .climate import cabin_step, thermostat
from .pack import (
    ADDED_HEAT,
    CAPACITY_SHARE,
    FIRST_GROUP,
    GROUP_SIZE,
    GROUP_SOC,
    HYSTERESIS,
    MEAN_GROUP,
    RC_VOLTAGE,
    SOC,
    SOC_MAX,
    TEMPERATURE,
    Source,
)
from .powertrain import SPENT_SOC, Powertrain, full_fade, held_current_a

#: A load: its length, the air's temperature summed over that time, and each bin's time and energy.
DURATION, AMBIENT_SUM, FIRST_BIN = range(3)
_BINS_A_SIDE = 16
LOAD_SIZE = FIRST_BIN + 4 * _BINS_A_SIDE

_SLICES = 100
#: An RC pair takes about as much from a drive's changes of current as from one pulse of this length.
_PULSE_S = 5.0
_SETTLED_S = 1e9


def add_load(load: Buffer, car: Powertrain, step_s: float, power_w: float) -> None:
    """Add a step in which the car asks for that power, apart from heating and cooling."""
    width = min(math.sqrt(abs(power_w) / car.motor.max_power_w), 0.999) * _BINS_A_SIDE
    place = FIRST_BIN + 2 * (int(width) + (_BINS_A_SIDE if power_w > 0 else 0))
    load[place] += step_s
    load[place + 1] += power_w * step_s
    load[DURATION] += step_s
    load[AMBIENT_SUM] += car.pack.ambient_c * step_s


def time_to_empty_s(car: Powertrain, load: Buffer, start_c: float, start_cabin_c: float) -> float:
    """Return for how long a full pack carries `load`, or 0 if for ever. It spoils the pack's state."""
    pack, state = car.pack, car.pack.state
    room, charge = 1e9, 1e9
    for index in range(pack.groups):
        group = FIRST_GROUP + index * GROUP_SIZE
        room = min(room, (1 - state[group + GROUP_SOC]) * state[group + CAPACITY_SHARE])
        charge = min(charge, state[group + GROUP_SOC] * state[group + CAPACITY_SHARE])
    top_soc, slice_soc = state[SOC] + room, (room + charge) / _SLICES
    state[TEMPERATURE], state[MEAN_GROUP + HYSTERESIS], state[ADDED_HEAT] = start_c, -1.0, 0.0
    for pair in range(pack.pairs):
        state[MEAN_GROUP + RC_VOLTAGE + pair] = 0.0

    cells, slice_as = pack.series * pack.parallel, 3600 * pack.capacity_ah * slice_soc
    total_s, slice_s, mean_a, cabin_c = 0.0, 60.0, 0.0, start_cabin_c
    for index in range(_SLICES):
        used = (index + 0.5) * slice_soc
        state[MEAN_GROUP + GROUP_SOC], state[SOC_MAX] = top_soc - used, 1 - used
        quick = pack.mean_source(_PULSE_S)
        lasting = pack.mean_source(_SETTLED_S)
        slow_ohm = lasting.resistance_ohm - quick.resistance_ohm
        source = _lowered(quick, slow_ohm * mean_a)
        # The last slice's length is a guess of this one's.
        climate_w = 0.0
        if car.has_thermal:
            cabin = cabin_step(car.thermal, slice_s, cabin_c, pack.ambient_c, True)
            for_pack = thermostat(car.thermal, pack, slice_s, 0.0, 1e30, False)
            climate_w = cabin.heater_w + cabin.cooler_w + for_pack.heater_w + for_pack.chiller_w
            cabin_c, state[ADDED_HEAT] = cabin.end_c, for_pack.heat_w / cells

        allowed_a, fade = pack.allowed_charge_a(False), full_fade(state[SOC_MAX])
        mean_a, square, peak_a = 0.0, 0.0, 0.0
        for number in range(2 * _BINS_A_SIDE):
            time_s = load[FIRST_BIN + 2 * number]
            if time_s > 0:
                power_w = load[FIRST_BIN + 2 * number + 1] / time_s
                power_w = max(power_w, power_w * fade)
                current = held_current_a(source, (power_w + climate_w) / cells, allowed_a)
                mean_a += max(current, current * pack.coulombic_efficiency) * time_s / load[DURATION]
                square += current * current * time_s / load[DURATION]
                peak_a = max(peak_a, current)
        if mean_a <= 1e-9:
            return 0.0
        if peak_a > source.to_min_voltage_a:
            is_spent = room + charge - used < SPENT_SOC or not car.derates
            if is_spent or pack.power_w(source, source.to_min_voltage_a) < climate_w + car.min_drive_w:
                break
        slice_s = max(slice_as / mean_a, 1e-9)
        total_s += slice_s
        heat_w = square * quick.resistance_ohm + mean_a * mean_a * slow_ohm
        state[TEMPERATURE] = pack.end_temperature_c(slice_s, heat_w)
    return total_s


def _lowered(source: Source, drop_v: float) -> Source:
    """Return a source with that much less emf. It knows only the limits of voltage."""
    drop_a = drop_v / source.resistance_ohm
    return Source(
        emf_v=max(source.emf_v - drop_v, 1e-3),
        resistance_ohm=source.resistance_ohm,
        mean_drop_v=0.0,
        mean_resistance_ohm=0.0,
        to_min_voltage_a=source.to_min_voltage_a - drop_a,
        to_max_voltage_a=source.to_max_voltage_a + drop_a,
        to_empty_a=1e30,
        to_full_a=1e30,
    )
