"""What an estimator is: an immutable record that starts a state and steps it, one sample at a time.

An estimator sees one cell of the capacity that it was trained on, with discharge positive, on its
own clock, and never a value that is not finite. `runtime.py` sees to all that.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..core.documents import Document, Floats
from .runs import CELL_SIGNALS, SIGNALS, Run, Sample, TrainingData

__all__ = [
    "CELL_SIGNALS",
    "SIGNALS",
    "Capability",
    "Constant",
    "Estimate",
    "Estimator",
    "Fault",
    "Sample",
    "Status",
]

#: No working cell is outside these temperatures. A signal in kelvin is.
PLAUSIBLE_C = (-70.0, 150.0)


class Status(IntEnum):
    """The bits of the `status` output. Not an IntFlag, which pandas takes for a list in `column & flag`."""

    OUTSIDE_TRAINING_RANGE = 1
    SAMPLE_REJECTED = 2
    INPUT_NOT_FINITE = 4
    LABEL_IGNORED = 8
    NOT_STARTED = 16


class Fault(IntEnum):
    """The bits of the `fault` output. `Sample.lost` has the first three."""

    CURRENT = 1
    VOLTAGE = 2
    TEMPERATURE = 4
    MISFIT = 8
    CELL = 16


class Estimate(NamedTuple):
    """What an estimator says after a sample, for one cell. The runtime clips `soc` to 0..1.

    `soh` is the present capacity over the trained one, and `resistance_factor` the same for resistance.
    `fault` holds bits of `Fault`. `extras` holds any further outputs, by their fields in the table.
    """

    soc: float
    soc_std: float = 0.0
    current_offset_a: float = 0.0
    capacity_ah: float = 0.0
    rejected: bool = False
    soh: float = 1.0
    resistance_factor: float = 1.0
    fault: int = 0
    extras: dict[str, Any] | None = None


class Capability(NamedTuple):
    """What a cell or a pack can still do: its remaining energy, and its power limits. None is negative."""

    energy_wh: float = 0.0
    discharge_power_w: float = 0.0
    charge_power_w: float = 0.0


class Output(NamedTuple):
    """The FMU's outputs, in the host's units and sign."""

    soc: float
    status: int
    soc_std: float
    current_offset_a: float
    capacity_estimate_ah: float


class Health(NamedTuple):
    """The present capacity over the `capacity` parameter, and the resistance over the trained one."""

    soh: float
    resistance_factor: float


#: The outputs whose field is not their name and unit.
_PORTS = {
    "capacity_ah": "capacity_estimate",
    "energy_wh": "energy_remaining",
    "discharge_power_w": "discharge_power_limit",
    "charge_power_w": "charge_power_limit",
}

Constant = int | float | np.ndarray


class Estimator(Document):
    """A fitted estimator. Its fields are its parameters, and all that a model file keeps of it.

    A subclass checks the shapes of its arrays in a validator, because its C twin trusts them.
    """

    #: The schema of the options that `fit` takes.
    Options: ClassVar[type[Document]] = Document
    #: The fields of `Estimate` and `Capability` that it fills, besides `soc` and `rejected`.
    outputs: ClassVar[tuple[str, ...]] = ()
    #: Whether it judges its sensors. Then it gets each sound signal while `Sample.lost` names the others.
    diagnoses: ClassVar[bool] = False

    @classmethod
    def fit(cls, data: TrainingData, options: Any) -> Self:
        """Return the fitted estimator.

        Args:
            data: The labelled runs of one cell.
            options: An instance of the class's `Options`.

        Raises:
            InputError: There is too little data.
        """
        raise NotImplementedError(f"{cls.__name__} has no way to be trained")

    @classmethod
    def upgrade(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """Return today's parameters from `stored`, the whole content of a model file of an older format."""
        return stored["parameters"]

    def start(self, sample: Sample, initial_soc: float | None) -> tuple[Any, Estimate]:
        """Return a fresh state and the first estimate, from the first good sample.

        A state is made of numbers, arrays, tuples, lists and dicts, or of named tuples and
        dataclasses of those.

        Args:
            sample: One cell's signals, with a duration of 0.
            initial_soc: The state of charge from 0 to 1, or None if it is unknown.
        """
        raise NotImplementedError(f"{type(self).__name__} must define start(sample, initial_soc)")

    def step(self, state: Any, sample: Sample) -> tuple[Any, Estimate]:
        """Return the next state and the estimate.

        Args:
            state: The state after the last sample. It is left as it is.
            sample: One cell's signals, averaged over the time since then.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(state, sample)")

    def sleep(self, state: Any, duration_s: float) -> Any:
        """Return the state after a time in which nothing was measured. Called once, on waking.

        An estimator that does not define this gets the sleep as one long sample with no current.

        Args:
            state: The state on falling asleep. It is left as it is.
            duration_s: The time asleep in seconds, as a whole number of sample times.
        """
        return state

    def resume(self, state: Any, soh: float, resistance_factor: float, current_offset_a: float) -> Any:
        """Return `state` with what an earlier simulation learned. Called right after `start`.

        Args:
            state: The state that `start` returned.
            soh: The capacity over the trained one, or NaN if unknown.
            resistance_factor: The resistance over the trained one, or NaN if unknown.
            current_offset_a: The current sensor's offset for one cell in A, or NaN if unknown.
        """
        return state

    def capability(
        self, state: Any, horizon_s: float, voltage_min_v: float, voltage_max_v: float
    ) -> tuple[float, float, float] | dict[str, Any]:
        """Return one cell's `Capability`: energy in Wh, then discharge and charge power in W.

        An estimator with further outputs on demand returns a dict of them all, by their fields. It is
        called only when those outputs are read, and must change nothing. The runtime turns a negative
        or non-finite result into 0.

        Args:
            state: The present state.
            horizon_s: How long the power must last, in seconds.
            voltage_min_v: The lowest allowed cell voltage, in V.
            voltage_max_v: The highest allowed cell voltage, in V.
        """
        return Capability()

    @classmethod
    def defines(cls, hook: str) -> bool:
        """Return whether the class has its own `hook`: "sleep", "resume" or "capability"."""
        return getattr(cls, hook) is not getattr(Estimator, hook)

    def output_ports(self) -> tuple[str, ...]:
        """Return the names of the outputs that its FMU has."""
        fields = [one for one in self.outputs if self.cell_count() or "cell" not in one.split("_")]
        return (
            "soc",
            "status",
            *(_PORTS.get(one, one.removesuffix("_a").removesuffix("_ah")) for one in fields),
        )

    def cell_count(self) -> int:
        """Return the length of its arrays of cells, or 0 if it has none."""
        return 0

    def reads(self) -> tuple[str, ...]:
        """Return the signals that it needs; those beyond a cell's three become extra ports."""
        return CELL_SIGNALS

    def learns(self) -> bool:
        """Return whether it learns from `soc_reference` while it runs."""
        return False

    def without_learning(self) -> Self:
        """Return the estimator with online learning off, and without what only learning needs."""
        return self

    def c_constants(self) -> Mapping[str, Constant]:
        """Return what its C twin needs, by name.

        An int becomes a macro, a float a `real` constant, and an array a constant array of that
        shape: of `int` if it holds integers, else of `real`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no C twin")

    def replay(self, run: Run) -> Floats:
        """Return the SOC estimated at each sample of `run`, given no label and no start value."""
        first, *rest = run.samples()
        state, estimate = self.start(first, None)
        soc = [estimate.soc]
        for sample in rest:
            state, estimate = self.step(state, sample)
            soc.append(estimate.soc)
        return np.clip(soc, 0.0, 1.0)
