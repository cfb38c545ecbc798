"""A car's equations under way: their buffers, their compiled form, and the rows that they have written."""

import math
from array import array
from collections.abc import Callable
from struct import Struct
from typing import Any

import numpy as np

from ..core.compiled import Compiled
from ..core.documents import Floats
from ..core.errors import InputError
from ..core.translator import Buffer
from .cycles import MAX_STEPS
from .equations import pack as pack_at
from .equations import stepping as at
from .equations.powertrain import Powertrain
from .equations.reach import AMBIENT_SUM, DURATION, time_to_empty_s
from .equations.stepping import COLUMNS, ORDER_SIZE, Run
from .parameters import Vehicle
from .plant import NEW, Air, Design, Health, powertrain

#: The most steps that `advance` takes at once.
BLOCK = 2048
#: One WLTC takes a tenth of the time in Python that compiling does, so it runs without.
_STEPPING = Compiled(at.take_steps, 2000, time_to_empty_s)
#: The true values cost about as much as this many steps.
_TRUTH_WORK = 10


def _zeros(size: int) -> "array[float]":
    return array("d", [0.0]) * size


def expect_steps(steps: float) -> None:
    """Announce the steps of many runs, so that the first of them is compiled already if that pays."""
    _STEPPING.expect(steps)


class Journey:
    """The state of a run. `Car` checks what is asked, writes it to `state` and `orders`, and calls `advance`.

    `row` is the latest row, with every one of `names`. Those in `columns` are kept for the log.
    """

    def __init__(
        self, vehicle: Vehicle, parts: Design, air: Air, run: Run, columns: list[str], first_target_m_s: float
    ) -> None:
        self.vehicle, self._run, self.state = vehicle, run, run.state
        self._parts, self._air, self._health = parts, air, NEW
        self._start_c = (run.car.pack.state[pack_at.TEMPERATURE], run.state[at.CABIN])
        of_cells = [f"cell_{k + 1}_{what}" for what in ("v", "soc") for k in range(run.logged_groups)]
        self.names, self.columns = [*COLUMNS, *of_cells], [*columns, *of_cells]
        self._make_buffers()
        self._work = run.car.pack.groups * (_TRUTH_WORK if run.horizon_s else 1)
        self._blocks: list[Floats] = []
        self._kept = [*map(COLUMNS.index, columns), *range(len(COLUMNS), len(self.names))]
        self._rows_kept, self._filled = 0, 1
        at.write_first_row(self._run, first_target_m_s)
        self._physics: Any = None
        if vehicle.cell.physics:
            from .physics.coupling import ElectrochemicalCell

            self._physics = ElectrochemicalCell(vehicle.cell.physics, run.car.pack.state[pack_at.SOC])
        self.row: tuple[float, ...] = self._row_form.unpack_from(self._rows)

    def _make_buffers(self) -> None:
        self.orders, self._rows = _zeros(BLOCK * ORDER_SIZE), _zeros(BLOCK * len(self.names))
        self._row_form = Struct(f"{len(self.names)}d")
        self._use(self._run._replace(orders=self.orders, rows=self._rows))

    def _use(self, run: Run) -> None:
        self._run = run
        self._compiled: Callable[[int, int, int], int] | None = None

    def __getstate__(self) -> dict[str, Any]:
        self._flush()
        remade = ("orders", "_rows", "_row_form", "_compiled")
        kept = {key: value for key, value in vars(self).items() if key not in remade}
        return kept | {"_run": self._run._replace(orders=_zeros(0), rows=_zeros(0))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_buffers()

    @property
    def run(self) -> Run:
        return self._run

    def set_ambient(self, ambient_c: float) -> None:
        if ambient_c != self._air.temperature_c:
            self._air = self._air._replace(temperature_c=ambient_c)
            self._use(self._run._replace(car=self._car_in(self._air, self._run.car.pack.state)))

    def set_health(self, soh: float, resistance_factor: float) -> None:
        self._health = Health(soh, resistance_factor)
        self._use(self._run._replace(car=self._car_in(self._air, self._run.car.pack.state), soh=soh))

    def _car_in(self, air: Air, pack_state: Buffer) -> Powertrain:
        return powertrain(self.vehicle, self._parts, pack_state, air, self._health)

    def range_m(self) -> float:
        """Return how far a full pack goes, from this run's first temperatures, if it is driven as so far."""
        load = self._run.load
        if not load[DURATION]:
            return math.nan
        air = self._air._replace(temperature_c=load[AMBIENT_SUM] / load[DURATION])
        car = self._car_in(air, self._run.car.pack.state[:])
        time_s = _STEPPING.bind(car, load, function=time_to_empty_s)(*self._start_c)
        return time_s * self.state[at.DISTANCE] / load[DURATION] or math.nan

    def set_to_bleed(self, group_ah: Floats) -> None:
        """Say what balancing is still to take from each group."""
        each_ah = array("d", (group_ah / self.vehicle.cells_parallel).tobytes())
        self._run.car.pack.state[pack_at.FIRST_GROUP + pack_at.TO_BLEED :: pack_at.GROUP_SIZE] = each_ah

    def rewrite_first_row(self) -> None:
        """Let row 0 show what was set since it was written, if it is still the only row."""
        if self.row[0] == 0 and self._filled + self._rows_kept == 1:
            at.write_first_row(self._run, self.row[COLUMNS.index("target_speed_m_s")])
            self._blocks, self._rows_kept, self._filled = [], 0, 1
            self.row = self._row_form.unpack_from(self._rows)

    def advance(self, first_order: int, count: int) -> int:
        """Follow `count` orders and return how many steps were taken. If fewer, the state's STOP says why."""
        if self._filled + count > BLOCK:
            self._flush()
            self.require_room(count, "The run")
        take = self._compiled or self._stepper(count)
        if self._physics is None:
            done = take(first_order, self._filled, count)
        else:
            done = self._physics.take_steps(self._run, take, first_order, self._filled, count)
        if done:
            self._filled += done
            self.row = self._row_form.unpack_from(self._rows, (self._filled - 1) * self._row_form.size)
        return done

    def expect(self, steps: int) -> None:
        """Compile at once if that many steps are worth it."""
        if steps * self._work > BLOCK:
            _STEPPING.expect(steps * self._work)

    def _stepper(self, count: int) -> Callable[[int, int, int], int]:
        if _STEPPING.expect(count * self._work):
            self._compiled = _STEPPING.bind(self._run)
        return self._compiled or _STEPPING.bind(self._run)

    def require_room(self, steps: float, name: str) -> None:
        """Refuse more steps than a log in memory may have."""
        if self._rows_kept + self._filled + steps > MAX_STEPS:
            gigabytes = math.ceil(8e-9 * len(self.columns) * (self._rows_kept + steps))
            raise InputError(
                f"{name} takes over {MAX_STEPS:,} steps, the limit for a log ({gigabytes:,} GB of memory). "
                "Use a longer step or a shorter cycle."
            )

    def _flush(self) -> None:
        if self._filled:
            self._blocks.append(np.frombuffer(self._rows).reshape(BLOCK, -1)[: self._filled].T[self._kept])
            self._rows_kept, self._filled = self._rows_kept + self._filled, 0

    def log(self, *, forget: bool) -> dict[str, Floats]:
        """Return the rows that are kept, by column."""
        self._flush()
        whole = np.concatenate(self._blocks, axis=1) if self._blocks else np.empty((len(self.columns), 0))
        self._blocks, self._rows_kept = ([], 0) if forget else ([whole], self._rows_kept)
        return dict(zip(self.columns, whole, strict=True))
