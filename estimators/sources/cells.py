"""A cell to train on, with no logs: a cell's tables, or those that a data sheet's curves suggest."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.documents import Floats
from ...core.errors import InputError
from ...core.output import StrPath
from ...core.progress import notices
from ...vehicle.cell import Cell, load_cell
from ...vehicle.physics.names import is_physics
from .data_sheet import Curve, read_data_sheet

TEMPERATURES_C = np.array([-20.0, -10.0, 0.0, 10.0, 25.0, 45.0])
_SOC = np.linspace(0.0, 1.0, 101)
#: What a data sheet does not say is assumed of a typical lithium-ion cell.
#: The drop in V after 10 s at 1 C and 25 °C.
_TYPICAL_DROP_V = 0.08
#: For R0 and each RC pair: its share of the 10 s resistance at 25 °C, and its activation energy over the
#: gas constant, in K. Then the pairs' time constants.
_SHARES = np.array([0.7, 0.22, 0.35, 0.45])
_ACTIVATION_K = np.array([2200.0, 5000.0, 3000.0, 3000.0])
_TIME_CONSTANTS_S = np.array([3.0, 35.0, 400.0])
#: How much of each pair's resistance shows in a 10 s pulse.
_IN_PULSE = 1.0 - np.exp(-10.0 / _TIME_CONSTANTS_S)
#: Half the hysteresis of a cell with a plateau, whose OCV has a smaller slope than this in V.
_PLATEAU_HYSTERESIS_V, _FLAT_V = 0.012, 0.3
#: An empty cell rests at about this share of its middle voltage, and may be discharged down to that share.
_EMPTY_SHARE, _CUT_OFF_SHARE = 0.82, 0.68


class Doubts(NamedTuple):
    """How far a real cell may lie from the tables."""

    #: The standard deviation of the logarithm of each resistance, and its growth for each kelvin away.
    resistance: float
    resistance_per_k: float
    #: The lasting error of the voltage in V, and its growth for each kelvin colder.
    voltage_v: float
    voltage_per_k: float
    #: That of the SOC axis.
    soc: float


_OF_CELL = Doubts(0.0, 0.0, 0.002, 0.0001, 0.0)
_OF_SHEET = Doubts(0.15, 0.008, 0.008, 0.0008, 0.007)
_OF_BARE_SHEET = _OF_SHEET._replace(resistance=0.45)


class CellSource(NamedTuple):
    """A cell, what it came from in words, the temperatures in °C at which it is known, and its doubts."""

    cell: Cell
    name: str
    known_c: Floats
    doubts: Doubts

    def away_k(self, temperature_c: Floats | float) -> Floats:
        """Return how far each temperature lies from a known one. Warmth matters less, and counts half."""
        apart_k = np.asarray(temperature_c)[..., None] - self.known_c
        return np.asarray(np.where(apart_k > 0.0, 0.5 * apart_k, -apart_k).min(axis=-1))

    def extra_error_v(self, temperature_c: Floats) -> Floats:
        """Return the lasting error in V that a real cell may have at each temperature."""
        return self.doubts.voltage_v + self.doubts.voltage_per_k * self.away_k(temperature_c)


def _whole_ocv_v(curve: Curve) -> Floats:
    """Return the curve's voltage at each of `_SOC`, continued to empty and full."""
    from scipy.interpolate import PchipInterpolator

    soc, ocv_v = curve.soc, curve.ocv_v
    slopes_v = np.diff(ocv_v) / np.diff(soc)
    if soc[0] > 0.0:
        empty_v = min(ocv_v[0] - 1.3 * slopes_v[0] * soc[0], _EMPTY_SHARE * np.interp(0.5, soc, ocv_v))
        soc, ocv_v = np.append(0.0, soc), np.append(max(empty_v, 0.6 * ocv_v[0]), ocv_v)
    if soc[-1] < 1.0:
        soc, ocv_v = np.append(soc, 1.0), np.append(ocv_v, ocv_v[-1] + slopes_v[-1] * (1.0 - soc[-1]))
    return np.asarray(PchipInterpolator(soc, ocv_v)(_SOC))


def _parts(temperature_c: float) -> Floats:
    """Return R0 and each pair's resistance, as shares of the 10 s resistance at 25 °C."""
    return _SHARES * np.exp(_ACTIVATION_K * (1.0 / (temperature_c + 273.15) - 1.0 / 298.15))


def _room_resistance_ohm(curve: Curve) -> Floats:
    """Return the 10 s resistance at 25 °C that the curve implies, at each of `_SOC`."""
    in_pulse = _parts(curve.temperature_c) @ np.append(1.0, _IN_PULSE)
    return np.asarray(np.interp(_SOC, curve.soc, curve.resistance_ohm) / in_pulse)


def _over_temperature(axis_c: Floats, curves: Sequence[Curve], rows: Sequence[Floats]) -> Floats:
    known_c = [curve.temperature_c for curve in curves]
    return np.transpose([np.interp(axis_c, known_c, column) for column in np.transpose(rows)])


def sheet_cell(curves: Sequence[Curve], capacity_ah: float) -> Cell:
    """Return a typical cell of `capacity_ah` that has the voltages and resistances of `curves`."""
    axis_c = np.union1d(TEMPERATURES_C, [curve.temperature_c for curve in curves])
    ocv_v = _over_temperature(axis_c, curves, [_whole_ocv_v(curve) for curve in curves])
    room_ohm = np.full(ocv_v.shape, _TYPICAL_DROP_V / capacity_ah)
    if given := [curve for curve in curves if not np.isnan(curve.resistance_ohm).any()]:
        room_ohm = _over_temperature(axis_c, given, [_room_resistance_ohm(curve) for curve in given])
    r0_ohm, *rc_ohm = np.transpose([_parts(degrees) for degrees in axis_c])[:, :, None] * room_ohm
    # A high resistance is mostly ohmic, so the polarisation grows less than the whole. R0 makes up for that.
    share = min(np.sqrt(_TYPICAL_DROP_V / capacity_ah / np.median(room_ohm)), 1.0)
    r0_ohm = r0_ohm + (1.0 - share) * np.tensordot(_IN_PULSE, rc_ohm, 1)
    is_flat = np.median(np.diff(ocv_v) / np.diff(_SOC)) < _FLAT_V
    return Cell(
        capacity_ah=capacity_ah,
        soc=_SOC,
        temperature_c=axis_c,
        ocv_v=ocv_v,
        r0_ohm=r0_ohm,
        rc_resistance_ohm=share * np.array(rc_ohm),
        rc_time_constant_s=np.multiply.outer(_TIME_CONSTANTS_S, np.ones_like(ocv_v)),
        min_voltage_v=min(round(_CUT_OFF_SHARE * np.median(ocv_v), 1), ocv_v.min()),
        max_voltage_v=max(ocv_v.max() + 0.015, 1.09 * np.median(ocv_v) if is_flat else 0.0),
        hysteresis_v=np.full(ocv_v.shape, _PLATEAU_HYSTERESIS_V) if is_flat else None,
    )


def _is_table(name: StrPath) -> bool:
    path = Path(name)
    if is_physics(name) or path.suffix.lower() == ".json" or not path.is_file():
        return False
    with path.open("rb") as file:
        return b"{" not in file.read(8)


def cell_source(name: StrPath, capacity_ah: float | None) -> CellSource:
    """Return the cell that `name` stands for.

    Args:
        name: What `load_cell` takes, or the file of a data sheet's table.
        capacity_ah: One cell's capacity in Ah. A data sheet needs it, and another cell is scaled to it.

    Raises:
        InputError: The cell is unknown, its file is unusable, or a data sheet comes with no capacity.
    """
    shown = Path(name).name
    if not _is_table(name):
        cell = load_cell(name)
        if capacity_ah and not np.isclose(cell.capacity_ah, capacity_ah, rtol=1e-3):
            notices.warning(
                "%s is a cell of %.4g Ah: scaled to %g Ah, with the same voltage at the same C-rate.",
                *(shown, cell.capacity_ah, capacity_ah),
            )
        return CellSource(
            cell.scaled(capacity_ah or cell.capacity_ah), f"the cell {shown}", np.array([25.0]), _OF_CELL
        )
    if capacity_ah is None:
        raise InputError(
            f"{name} is taken for a data sheet's table. Give the cell's capacity in Ah with --capacity."
        )
    curves = read_data_sheet(Path(name), capacity_ah)
    known_c = np.array([curve.temperature_c for curve in curves])
    is_bare = all(np.isnan(curve.resistance_ohm).any() for curve in curves)
    notices.info(
        "%s: read the voltage from SOC %.2f to %.2f, at %s °C. What it does not say%s is that of a "
        "typical cell.",
        *(shown, min(curve.soc[0] for curve in curves), max(curve.soc[-1] for curve in curves)),
        *(", ".join(f"{degrees:g}" for degrees in known_c), ", such as the resistance," if is_bare else ""),
    )
    doubts = _OF_BARE_SHEET if is_bare else _OF_SHEET
    return CellSource(sheet_cell(curves, capacity_ah), f"the data sheet {shown}", known_c, doubts)
