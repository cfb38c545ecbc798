"""The one table of an estimator's variables. docs/architecture.md says what is made from it."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ...core.errors import InputError, unknown
from ..interface import CELL_SIGNALS
from ..model import MAX_CELLS, Model
from .port import Port, Range, numbered

#: An input times its scale is the value for one trained cell. An output of one trained cell is divided
#: by one of `DIVISORS`, which hold the host's sign, or multiplied by a size: that of the host's cell,
#: of a group of parallel cells, or of the pack, in trained cells.
DIVISORS = ("current", "voltage", "power")
SCALES = ("none", *DIVISORS, "cell", "group", "pack")
#: The value of a parameter that means unknown.
UNKNOWN = -1.0
FRACTION = Range(0.0, 1.0, "must be from 0 to 1")
SOH = Range(0.2, 1.5, "must be from 0.2 to 1.5, or -1 for unknown", UNKNOWN)
RESISTANCE = Range(0.1, 10.0, "must be from 0.1 to 10, or -1 for unknown", UNKNOWN)
_CELL_COUNT = Range(1, MAX_CELLS, "must be from 1 to a million")
_CELL_VOLTAGE = Range(1e-3, 1e6, "must be positive, from 0.001 to 1e6 V")

# A row's place is its value reference: add new ones at the end. The second line of a row is its meaning.
# fmt: off
PORTS = numbered([
    Port("current", "input", "Real", "A",
         "Pack current", signal="current_a", scale="current", struct="inputs"),
    Port("voltage", "input", "Real", "V",
         "Pack terminal voltage", signal="voltage_v", scale="voltage", struct="inputs"),
    Port("temperature", "input", "Real", "degC",
         "Cell temperature", 25.0, signal="temperature_c", struct="inputs"),
    Port("soc", "output", "Real", "1",
         "Estimated state of charge, from 0 to 1", valid=FRACTION, struct="outputs"),
    Port("status", "output", "Integer", None,
         "Flags for this step, 0 if fine: 1 outside the training range, 2 sample rejected, "
         "4 input not finite, 8 label ignored, 16 not started yet", struct="outputs"),
    Port("power", "input", "Real", "W",
         "Pack power, signed like current; unset, it is current x voltage",
         signal="power_w", scale="power", needs=("power_w",), struct="inputs"),
    Port("motor_load", "input", "Real", "1",
         "Signed share of the torque available at this speed",
         signal="motor_load", needs=("motor_load",), struct="inputs"),
    Port("speed", "input", "Real", "m/s",
         "Vehicle speed", signal="speed_m_s", needs=("speed_m_s",), struct="inputs"),
    Port("soc_reference", "input", "Real", "1",
         "The true state of charge at the end of the step, to learn from",
         needs=("learns",), struct="inputs"),
    Port("soc_reference_valid", "input", "Boolean", None,
         "Whether to learn from soc_reference", needs=("learns",), struct="inputs"),
    Port("soc_std", "output", "Real", "1",
         "Standard deviation of soc", needs=("soc_std",), struct="outputs"),
    Port("current_offset", "output", "Real", "A",
         "Offset of the pack's current sensor, in the host's sign",
         scale="current", needs=("current_offset_a",), struct="outputs"),
    Port("capacity_estimate", "output", "Real", "A.h",
         "Estimated capacity of one cell",
         alias="capacity_ah", scale="cell", needs=("capacity_ah",), struct="outputs"),
    Port("initial_soc", "parameter", "Real", "1",
         "State of charge at the start; negative if unknown", UNKNOWN,
         valid=Range(-1e30, 1.0, "must be at most 1, or negative for unknown"), struct="parameters"),
    Port("cells_series", "parameter", "Integer", None,
         "Cells in series", valid=_CELL_COUNT, struct="parameters"),
    Port("cells_parallel", "parameter", "Integer", None,
         "Cells in parallel", valid=_CELL_COUNT, struct="parameters"),
    Port("capacity", "parameter", "Real", "A.h",
         "Capacity of one cell",
         valid=Range(1e-9, 1e9, "must be positive, from 1e-9 to 1e9 Ah"), struct="parameters"),
    Port("discharge_positive", "parameter", "Boolean", None,
         "Whether discharge current and power are positive", 1.0, struct="parameters"),
    Port("sample_time", "constant", "Real", "s",
         "The estimator's period"),
    Port("asleep", "input", "Boolean", None,
         "The controller is off: the other inputs are ignored, the outputs hold, and only time passes",
         signal="asleep", struct="asleep"),
    Port("soh", "output", "Real", "1",
         "State of health: the present capacity over the capacity parameter", 1.0,
         valid=SOH, needs=("soh",), struct="health"),
    Port("resistance_factor", "output", "Real", "1",
         "The present resistance over the trained one", 1.0,
         valid=RESISTANCE, needs=("resistance_factor",), struct="health"),
    Port("energy_remaining", "output", "Real", "W.h",
         "What the pack can still deliver under its recent load",
         on_demand=True, alias="energy_wh", scale="pack", needs=("energy_wh",), struct="capability"),
    Port("discharge_power_limit", "output", "Real", "W",
         "The power that the pack can give for power_horizon", on_demand=True,
         alias="discharge_power_w", scale="pack", needs=("discharge_power_w",), struct="capability"),
    Port("charge_power_limit", "output", "Real", "W",
         "The power that the pack can take for power_horizon", on_demand=True,
         alias="charge_power_w", scale="pack", needs=("charge_power_w",), struct="capability"),
    Port("power_horizon", "parameter", "Real", "s",
         "How long the power limits must last", 10.0,
         valid=Range(1e-6, 1e6, "must be positive, from 1e-6 to 1e6 s"),
         needs=("capability",), struct="options"),
    Port("cell_voltage_min", "parameter", "Real", "V",
         "The lowest cell voltage, for energy and power",
         valid=_CELL_VOLTAGE, needs=("capability",), struct="options"),
    Port("cell_voltage_max", "parameter", "Real", "V",
         "The highest cell voltage, for the charge power",
         valid=_CELL_VOLTAGE, needs=("capability",), struct="options"),
    Port("initial_soh", "parameter", "Real", "1",
         "The soh that an earlier run ended with; -1 if unknown", UNKNOWN,
         valid=SOH, needs=("resume", "soh"), struct="options"),
    Port("initial_resistance_factor", "parameter", "Real", "1",
         "The resistance_factor that an earlier run ended with; -1 if unknown", UNKNOWN,
         valid=RESISTANCE, needs=("resume", "resistance_factor"), struct="options"),
    Port("initial_current_offset", "parameter", "Real", "A",
         "The current_offset that an earlier run ended with; 0 if unknown",
         valid=Range(-1e9, 1e9, "must be from -1e9 to 1e9 A"),
         needs=("resume", "current_offset_a"), struct="options"),
    Port("fault", "output", "Integer", None,
         "Flags that last as long as the fault: 1 current, 2 voltage, 4 temperature, "
         "8 the signals do not fit the model, 16 one cell's voltage", needs=("fault",)),
    Port("lowest_cell_voltage", "input", "Real", "V",
         "The lowest of the cells' voltages; 0 if unwired", signal="cell_voltage_min_v", needs=("soc_min",)),
    Port("highest_cell_voltage", "input", "Real", "V",
         "The highest of the cells' voltages; 0 if unwired", signal="cell_voltage_max_v", needs=("soc_max",)),
    Port("lowest_temperature", "input", "Real", "degC",
         "Of the coldest cell; if this and the highest are 0, temperature stands for both",
         signal="temperature_min_c", needs=("soc_min",)),
    Port("highest_temperature", "input", "Real", "degC",
         "Of the warmest cell", signal="temperature_max_c", needs=("soc_max",)),
    Port("soc_min", "output", "Real", "1",
         "The lowest of the cells' states of charge", valid=FRACTION, needs=("soc_min",)),
    Port("soc_max", "output", "Real", "1",
         "The highest of the cells' states of charge", valid=FRACTION, needs=("soc_max",)),
    Port("usable_soc", "output", "Real", "1",
         "0 when the first cell is empty, 1 when the first is full", valid=FRACTION, needs=("usable_soc",)),
    Port("discharge_current_limit", "output", "Real", "A",
         "The current of discharge_power_limit",
         on_demand=True, scale="group", needs=("discharge_current_limit_a",)),
    Port("charge_current_limit", "output", "Real", "A",
         "The current of charge_power_limit",
         on_demand=True, scale="group", needs=("charge_current_limit_a",)),
    Port("display_soc", "output", "Real", "1",
         "For a dashboard: usable_soc within the window, with no jump",
         valid=FRACTION, needs=("display_soc",)),
    Port("soc_window_min", "parameter", "Real", "1",
         "The usable_soc that display_soc shows as 0", valid=FRACTION, needs=("display_soc",)),
    Port("soc_window_max", "parameter", "Real", "1",
         "The usable_soc that display_soc shows as 1", 1.0, valid=FRACTION, needs=("display_soc",)),
    Port("soce", "output", "Real", "1",
         "State of certified energy: what a full pack can deliver, over what a new one can",
         valid=FRACTION, on_demand=True, needs=("soce",)),
    Port("cell_voltage", "input", "Real", "V",
         "The voltage of each cell in series; all 0 if unwired",
         signal="cell_{}_v", size=0, needs=("cell_soc",)),
    Port("cell_soc", "output", "Real", "1",
         "The state of charge of each cell", valid=FRACTION, size=0, on_demand=True, needs=("cell_soc",)),
    Port("cell_soh", "output", "Real", "1",
         "The state of health of each cell", size=0, on_demand=True, needs=("cell_soh",)),
    Port("cell_balance", "output", "Real", "A.h",
         "The charge to bleed from each group of parallel cells, so that the pack delivers most",
         size=0, on_demand=True, scale="group", needs=("cell_balance_ah",)),
    Port("weakest_cell", "output", "Integer", None,
         "The cell that would be empty first, counted from 1; 0 if unknown", needs=("cells", "weakest_cell")),
    Port("leaking_cell", "output", "Integer", None,
         "A cell that keeps losing charge against the others, or 0", needs=("cells", "leaking_cell")),
])
# fmt: on


def _with_starts(model: Model) -> list[Port]:
    low_v, high_v = model.ranges["voltage_v"]
    low_c, high_c = model.ranges.get("temperature_c", (25.0, 25.0))
    starts = {
        # Odd digits, so that a real voltage is not mistaken for the start value written back.
        "voltage": round(round((low_v + high_v) / 2 * model.cells_series, 2) + 0.000123, 6),
        "temperature": round(min(max(25.0, low_c), high_c), 1),
        "cells_series": model.cells_series,
        "cells_parallel": model.cells_parallel,
        "capacity": model.capacity_ah,
        "sample_time": model.sample_time_s,
        "cell_voltage_min": max(min(low_v, math.nextafter(high_v, 0.0)), _CELL_VOLTAGE.low),
        "cell_voltage_max": high_v,
    }
    cells = model.parameters.cell_count()
    ports = [replace(port, start=float(starts[port.name])) if port.name in starts else port for port in PORTS]
    return [replace(port, size=cells) if cells and port.size == 0 else port for port in ports]


def ports_of(model: Model, also_released: bool = False) -> tuple[Port, ...]:
    """Return the variables of the FMU of `model`, with its start values and sizes.

    A row's `needs` are among the estimator's `outputs`, the signals that it `reads`, the hooks that it
    `defines`, "learns" and "cells". `also_released` adds the rows that every runtime and C header holds.
    """
    estimator = model.parameters
    has = {*estimator.outputs, *CELL_SIGNALS, *estimator.reads()}
    has |= {hook for hook in ("resume", "capability") if estimator.defines(hook)}
    if estimator.learns():
        has.add("learns")
    if estimator.cell_count():
        has.add("cells")
    return tuple(
        port
        for port in _with_starts(model)
        if (has.issuperset(port.needs) and port.size != 0) or (also_released and port.struct)
    )


def checked_parameters(model: Model, given: Mapping[str, float | None]) -> dict[str, float]:
    """Return every parameter of `model`, by its field. `c/runtime/parameters.h` has the same checks.

    Args:
        model: The model, which gives the defaults.
        given: Values by field, in the FMU's units. None stands for the default.

    Raises:
        InputError: A name is unknown, a value is outside its range, or two contradict each other.
    """
    ports = {port.field: port for port in ports_of(model, True) if port.causality == "parameter"}
    values = {field: port.start for field, port in ports.items()}
    for field, value in given.items():
        if field not in ports:
            raise unknown("parameter", field, ports)
        if value is not None:
            ports[field].check(value)
            values[field] = value
    low_v, high_v = values["cell_voltage_min_v"], values["cell_voltage_max_v"]
    if low_v >= high_v:
        raise InputError(f"cell_voltage_min must be below cell_voltage_max, not {low_v} and {high_v} V.")
    low, high = values.get("soc_window_min", 0.0), values.get("soc_window_max", 1.0)
    if low >= high:
        raise InputError(f"soc_window_min must be below soc_window_max, not {low} and {high}.")
    one_c_a = values["capacity_ah"] * values["cells_parallel"]
    if abs(values["initial_current_offset_a"]) > one_c_a:
        raise InputError(
            f"initial_current_offset must be within 1 C of the pack, which is {one_c_a:g} A, "
            f"not {values['initial_current_offset_a']}."
        )
    cells = model.parameters.cell_count()
    if cells and values["cells_series"] != cells:
        raise InputError(
            f"cells_series must be the size of the arrays, {cells}, not {values['cells_series']:g}."
        )
    return values
