"""The steps of one leg: what each asks of the car, and how long it is."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ...core.documents import Floats
from ..equations.stepping import AUXILIARY, GRADE, ORDER_SIZE, TARGET, TICKS
from .cycle import MAX_STEPS, Cycle, Drive, Parked, step_count

#: A run that is shorter than this keeps every row, and so does such a rest.
MIN_THINNED_RUN_S = 3600.0
_MIN_THINNED_REST_S = 1800.0
#: A long rest keeps its rows while the polarisation falls quickly, and then takes long steps.
_SETTLING_S = 120.0
_LONG_STEP_S, _LONG_STEP_ASLEEP_S = 60.0, 600.0


def _stretches(
    leg: Drive | Parked, step_s: float, grid_s: float | None, start_s: float
) -> list[tuple[int, int]]:
    """Return a leg as pairs: a number of steps, and their length in `step_s`.

    Long steps start and end on multiples of `grid_s`. Without one there are none.
    """
    count = MAX_STEPS if leg.duration_s is None else step_count(leg.duration_s, step_s)
    if grid_s is None or isinstance(leg, Drive) or leg.power_w or count * step_s <= _MIN_THINNED_REST_S:
        return [(count, 1)]
    grid = max(round(grid_s / step_s), 1)
    long = grid * max(int((_LONG_STEP_ASLEEP_S if leg.asleep else _LONG_STEP_S) / (grid * step_s)), 1)
    first = step_count(_SETTLING_S, step_s)
    first = min(first - (round(start_s / step_s) + first) % -grid, count)
    whole, left = divmod(count - first, long)
    stretches = [(first, 1), (whole, long), (1, left - left % grid), (left % grid, 1)]
    return [(steps, length) for steps, length in stretches if steps and length]


def count_steps(cycle: Cycle, step_s: float, grid_s: float | None) -> int:
    """Return about how many steps a cycle takes, not counting charges that last until the pack is charged."""
    timed = (leg for leg in cycle.legs if leg.duration_s)
    return sum(steps for leg in timed for steps, _ in _stretches(leg, step_s, grid_s, 0.0))


# A sweep drives the same cycle again and again.
_demand = lru_cache(maxsize=8)(Drive.demand)


def orders(
    leg: Drive | Parked, step_s: float, grid_s: float | None, start_s: float, own_load_w: float, size: int
) -> Iterator[Floats]:
    """Yield the orders [step, field] of a leg that starts at `start_s`, at most `size` at a time."""
    for count, length in _stretches(leg, step_s, grid_s, start_s):
        for done in range(0, count, size):
            block = np.zeros((min(size, count - done), ORDER_SIZE))
            block[:, TICKS] = length
            if isinstance(leg, Drive):
                block[:, TARGET], block[:, GRADE], load_w = _demand(leg, step_s, done, len(block))
                block[:, AUXILIARY] = load_w + own_load_w
            yield block
