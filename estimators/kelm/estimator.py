"""The kernel extreme learning machine with a selective moving window."""

from typing import Annotated, ClassVar, Literal, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from ...core.documents import Array, Document, Floats, require_shape
from ...core.progress import track
from ..interface import Constant
from ..networks.map_inputs import MapInputs
from ..networks.mapping import Blend, MappingEstimator, MappingOptions
from ..networks.random_nodes import RandomNodes
from ..runs import TrainingData
from . import window as kelm_window
from .kernel import Kernel, KernelKind
from .window import Window

_BLOCK_ROWS = 4096
_MAX_SLOTS = 500


class KelmOptions(MappingOptions):
    """Options of `kelm`."""

    kernel: KernelKind = Field(default="rbf", description="layer is H H' of a random sigmoid layer.")
    gamma: float = Field(default=1.0, ge=1e-3, le=100, description="Larger makes the kernel more local.")
    degree: int = Field(default=4, ge=1, le=8, description="Of the polynomial kernel.")
    nodes: int = Field(default=27, ge=1, le=1000, description="Of the layer kernel.")
    centres: int = Field(
        default=128, ge=0, le=2000, description="Training samples kept for good. With 0 they fill the window."
    )
    ridge: float = Field(default=1e-8, ge=1e-12, le=1, description="On the weights of the centres.")
    window: int = Field(default=32, ge=1, le=_MAX_SLOTS, description="Labelled samples in the moving window.")
    c: float = Field(default=100.0, ge=1e-6, le=1e6, description="The window's penalty factor C.")
    update: Literal["selective", "always", "never"] = Field(
        default="selective", description="Which labelled samples join the window."
    )
    threshold: float = Field(default=0.005, ge=0, le=1, description="The error in SOC that is selected.")


class Samples(Document):
    """Points, one to a column, and a value for each."""

    points: Array
    values: Array

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_shape("values", self.values, self.values.size)
        require_shape("points", self.points, len(self.points), self.values.size)
        return self


class Learning(Document):
    """The moving window. A label joins it if the map missed it by `threshold` or more."""

    slots: Annotated[int, Field(ge=1, le=_MAX_SLOTS)]
    ridge: Annotated[float, Field(ge=1e-6, le=1e6)]
    threshold: Annotated[float, Field(ge=0)]
    #: The samples that it starts with, oldest first, and their targets.
    seeds: Samples | None


class Kelm(MappingEstimator):
    """map(x) = bias + Σ weight · k(x, centre) + Σ α · k(x, sample in the window).

    The centres and their weights are fixed in training. The window learns what they miss.
    """

    Options: ClassVar[type[Document]] = KelmOptions

    kernel: Kernel
    bias: float
    centres: Samples | None
    learning: Learning | None

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_shape("kernel.stretch", self.kernel.stretch, self.inputs.count)
        for name, samples in (("centres", self.centres), ("seeds", self.learning and self.learning.seeds)):
            if samples:
                require_shape(f"{name}.points", samples.points, self.kernel.dimensions, samples.values.size)
        if not self.centres and not self.learning:
            raise ValueError("centres or learning is needed")
        return self

    @classmethod
    def fit(cls, data: TrainingData, options: KelmOptions) -> Self:
        rng = np.random.default_rng(data.seed)
        inputs, rows, soc = MapInputs.fit(data, options.inputs, options.history_s, rng)
        kernel = _kernel(inputs, rows, options, rng)
        points, bias = kernel.point(rows), float(soc.mean())
        centres = seeds = None
        if options.centres:
            chosen = points[kernel.choose(points, options.centres, rng)].T
            centres = Samples(
                points=chosen, values=_weights(kernel, points, soc - bias, chosen, options.ridge)
            )
        else:
            picks = np.sort(rng.permutation(len(soc))[: options.window])
            seeds = Samples(points=points[picks].T, values=soc[picks] - bias)
        threshold = {"selective": options.threshold, "always": 0.0, "never": 1e30}[options.update]
        learning = Learning(slots=options.window, ridge=1.0 / options.c, threshold=threshold, seeds=seeds)
        unblended = cls.model_construct(kernel=kernel, bias=bias, centres=centres, learning=learning)
        window = unblended.trained()
        mapped = np.concatenate([unblended.mapped(window, rows[block]) for block in _blocks(len(soc))])
        blend = Blend.fit(data, options.blend_s, rows, mapped, soc)
        return cls(inputs=inputs, blend=blend, kernel=kernel, bias=bias, centres=centres, learning=learning)

    def trained(self) -> Window | None:
        if not self.learning:
            return None
        window = kelm_window.empty(self.kernel.dimensions, self.learning.slots)
        if seeds := self.learning.seeds:
            for point, target in zip(seeds.points.T, seeds.values, strict=True):
                window = self._join(window, point, target)
        return window

    def mapped(self, learned: Window | None, x: Floats) -> Floats:
        point = self.kernel.point(x)
        if learned is None or not learned.alpha.any():
            return self._fixed(point)
        return self._fixed(point) + self.kernel(point, learned.points) @ learned.alpha

    def learn(self, learned: Window, x: Floats, label: float, mapped: float) -> Window:
        assert self.learning
        if abs(label - mapped) < self.learning.threshold:
            return learned
        point = self.kernel.point(x)
        return self._join(learned, point, label - float(self._fixed(point)))

    def _fixed(self, point: Floats) -> Floats:
        if not self.centres:
            return np.full(point.shape[:-1], self.bias)
        return self.bias + self.kernel(point, self.centres.points) @ self.centres.values

    def _join(self, window: Window, point: Floats, target: float) -> Window:
        assert self.learning
        kernels, own = self.kernel(point, window.points), float(self.kernel.own(point))
        return kelm_window.join(window, point, target, kernels, own, self.learning.ridge)

    def learns(self) -> bool:
        return self.learning is not None

    def without_learning(self) -> Self:
        parts = [(self.centres.points, self.centres.values)] if self.centres else []
        if (window := self.trained()) and (window.alpha.any() or not parts):
            parts.append((window.points, window.alpha))
        points, values = (np.hstack(part) for part in zip(*parts, strict=True))
        return self.model_copy(update={"centres": Samples(points=points, values=values), "learning": None})

    def c_constants(self) -> dict[str, Constant]:
        constants = super().c_constants() | {
            f"KERNEL_{kind.upper()}": int(kind == self.kernel.kind) for kind in get_args(KernelKind)
        }
        seeds = self.learning.seeds if self.learning else None
        constants |= {
            "DIMENSIONS": self.kernel.dimensions,
            "DEGREE": self.kernel.degree,
            "STRETCH": self.kernel.stretch,
            "MAP_BIAS": self.bias,
            "CENTRES": self.centres.values.size if self.centres else 0,
            "SEEDS": seeds.values.size if seeds else 0,
        }
        if layer := self.kernel.layer:
            constants |= {"LAYER_WEIGHTS": layer.weights, "LAYER_BIASES": layer.biases}
        if self.centres:
            constants |= {
                "CENTRE_POINTS": self.centres.points,
                "CENTRE_OFFSETS": (self.centres.points**2).sum(axis=0)
                * (-0.5 if self.kernel.kind == "rbf" else -0.0),
                "CENTRE_WEIGHTS": self.centres.values,
            }
        if self.learning:
            constants |= {
                "SLOTS": self.learning.slots,
                "WINDOW_RIDGE": self.learning.ridge,
                "WINDOW_THRESHOLD": self.learning.threshold,
            }
        if seeds:
            constants |= {"SEED_POINTS": np.ascontiguousarray(seeds.points.T), "SEED_TARGETS": seeds.values}
        return constants


def _kernel(inputs: MapInputs, rows: Floats, options: KelmOptions, rng: np.random.Generator) -> Kernel:
    history = options.inputs == "history"
    stretch = inputs.spread(1.5, 0.7, 0.4) if history else np.ones(inputs.count)
    layer = None
    if options.kernel == "layer":
        spread = np.full(inputs.count, 2.5) if history else None
        layer = RandomNodes.draw("sigmoid", options.nodes, rows * stretch, spread, rng)
    elif options.kernel != "rbf":
        stretch /= np.linalg.norm(stretch * inputs.used)
    return Kernel(
        kind=options.kernel, stretch=stretch * options.gamma**0.5, degree=options.degree, layer=layer
    )


def _blocks(rows: int) -> list[slice]:
    return [slice(first, first + _BLOCK_ROWS) for first in range(0, rows, _BLOCK_ROWS)]


def _weights(kernel: Kernel, points: Floats, targets: Floats, centres: Floats, ridge: float) -> Floats:
    """Return the weights of `centres` that fit all the rows, by ridge regression."""
    count = centres.shape[1]
    gram, moment = np.zeros((count, count)), np.zeros(count)
    for block in track(_blocks(len(targets)), "Weighting the centres"):
        kernels = kernel(points[block], centres)
        gram += kernels.T @ kernels
        moment += targets[block] @ kernels
    return np.linalg.solve(gram + ridge * np.trace(gram) / count * np.eye(count), moment)
