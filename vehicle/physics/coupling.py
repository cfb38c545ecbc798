"""The electrochemical cell inside the car's step.

The car's equations know only a circuit. Each step is repeated, with a correction added to the circuit's
voltage, until both cells show the same voltage at the same current. So every limit of the pack acts on the
electrochemical cell's voltage, and the energy audit still closes.
"""

import math
from collections.abc import Callable
from typing import Any

from ...core.documents import Floats
from ..equations.pack import CORRECTION, SOC, TEMPERATURE, VOLTAGE_MIN
from ..equations.powertrain import CHARGED, MIN_VOLTAGE
from ..equations.stepping import ORDER_SIZE, STOP, TICK_S, TICKS, Run
from .characterisation import rested_cell
from .integrator import Integrator
from .names import split

_TOLERANCE_V = 5e-5
_MAX_TRIES = 40
#: The first guess of how far off the circuit is, where the cell cannot carry the current at all.
_COLLAPSE_V = 0.25

#: Takes (first order, first row, count), and returns how many steps were taken.
Stepper = Callable[[int, int, int], int]


class ElectrochemicalCell:
    """The state of the cell that `physics` names, as `Cell.physics` does. It starts at rest at `soc`."""

    def __init__(self, physics: str, soc: float) -> None:
        self._physics = split(physics)
        self._prepare()
        self._state: Floats = self._cell.at(soc)

    def _prepare(self) -> None:
        self._cell = rested_cell(self._physics)
        self._integrator = Integrator(self._cell.equations)

    def __getstate__(self) -> dict[str, Any]:
        return {"_physics": self._physics, "_state": self._state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare()

    def take_steps(self, run: Run, take: Stepper, first_order: int, first_row: int, count: int) -> int:
        """As `stepping.take_steps`, which `take` does for `run`, with the voltage of this cell."""
        for done in range(count):
            if not self._take_step(run, take, first_order + done, first_row + done):
                return done
        return count

    def _take_step(self, run: Run, take: Stepper, order: int, row: int) -> bool:
        state, pack = run.state, run.car.pack.state
        before, step_s = (
            (state[:], pack[:], run.load[:]),
            run.orders[order * ORDER_SIZE + TICKS] * state[TICK_S],
        )
        amperes_per_soc = 3600 * self._cell.capacity_ah / step_s

        def attempt(correction_v: float) -> int:
            state[:], pack[:], run.load[:] = before
            pack[CORRECTION] = correction_v
            return take(order, row, 1)

        # The right correction lies between these. With `low` the cell's voltage is above the circuit's.
        low, high, state_at_low = -math.inf, math.inf, None
        correction, last = pack[CORRECTION], (math.nan, math.nan)
        for tries in range(_MAX_TRIES):
            answer = None
            if attempt(correction):
                # From the SOC, so that a scaled cell and self-discharge need no case of their own.
                current_a = (before[1][SOC] - pack[SOC]) * amperes_per_soc
                answer = self._integrator.step(
                    self._state, step_s, current_a, pack[TEMPERATURE], again=tries > 0
                )
                error = (
                    answer.voltage_v - pack[VOLTAGE_MIN] if answer else math.copysign(_COLLAPSE_V, -current_a)
                )
            elif not tries or state[STOP] == CHARGED:
                return False
            else:
                error = _COLLAPSE_V
            if answer and abs(error) < _TOLERANCE_V:
                self._state = answer.state
                return True
            if error > 0:
                low, state_at_low = correction, answer.state if answer else None
            else:
                high = correction
            if high - low < _TOLERANCE_V:
                break
            slope = (last[1] - error) / (correction - last[0])
            last = (correction, error if answer else math.nan)
            correction += error / slope if answer and slope > 0.2 else error
            if not low < correction < high or (tries > 6 and math.isfinite(high - low)):
                correction = (low + high) / 2

        # The voltage falls off a cliff at this current. The cell stays on top of it, if the car can go on so.
        if state_at_low is not None and attempt(low):
            self._state = state_at_low
            return True
        state[:], pack[:], run.load[:] = before
        state[STOP] = MIN_VOLTAGE
        return False
