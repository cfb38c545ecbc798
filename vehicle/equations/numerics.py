"""Tables, the exponential and roots, made of arithmetic alone so that every platform gives the same bits."""

from typing import NamedTuple

from ...core.translator import Buffer

#: Far more than any root here needs.
MAX_ITERATIONS = 100


def settled(time_constants: float) -> float:
    """Return 1 − exp(−x) for x ≥ 0: how far a first-order lag gets in that many time constants."""
    if time_constants > 40:
        return 1.0
    x, halvings = time_constants, 0
    while x > 0.25:
        x *= 0.5
        halvings += 1
    # The [5/5] Padé approximant, which is exact to rounding up to 0.25.
    square = x * x
    odd = x * (15120 + square * (420 + square))
    share = 2 * odd / (30240 + square * (3360 + 30 * square) + odd)
    for _ in range(halvings):
        share *= 2 - share
    return share


class Bracket(NamedTuple):
    """Two points with a root between them, narrowed by the Illinois method."""

    below: float
    below_error: float  # not above 0
    above: float
    above_error: float  # above 0
    last_moved: int  # -1 for `below`, 1 for `above`, 0 at first

    def guess(self) -> float:
        return self.below + (self.above - self.below) * self.below_error / (
            self.below_error - self.above_error
        )

    def narrowed(self, x: float, error: float) -> "Bracket":
        if error > 0:
            weight = 0.5 if self.last_moved > 0 else 1.0
            return Bracket(self.below, weight * self.below_error, x, error, 1)
        weight = 0.5 if self.last_moved < 0 else 1.0
        return Bracket(x, error, self.above, weight * self.above_error, -1)


class Span(NamedTuple):
    """A point on an `Axis`: the way to the values before it, on to those after it, and its share of that."""

    offset: int
    step: int
    share: float


class Axis(NamedTuple):
    """Rising breakpoints. In a table, the values of one are `stride` places before those of the next."""

    points: Buffer
    last: int
    stride: int
    #: The mean number of intervals in one unit of the axis.
    density: float

    def span(self, value: float) -> Span:
        """Return where `value` lies. Outside the axis, that is its nearest end."""
        points = self.points
        if not value > points[0]:
            return Span(0, 0, 0.0)
        if value >= points[self.last]:
            return Span(self.last * self.stride, 0, 0.0)
        # On an even axis the first guess is right.
        at = int((value - points[0]) * self.density)
        while points[at] > value:
            at -= 1
        while points[at + 1] <= value:
            at += 1
        return Span(at * self.stride, self.stride, (value - points[at]) / (points[at + 1] - points[at]))


class Table(NamedTuple):
    """Several quantities over two axes. It is bilinear, and holds its edge values outside."""

    x: Axis
    y: Axis
    values: Buffer  # [y, x, quantity]

    def at(self, x: Span, y: Span, quantity: int) -> float:
        values, first = self.values, x.offset + y.offset + quantity
        lower = values[first] + (values[first + x.step] - values[first]) * x.share
        first += y.step
        upper = values[first] + (values[first + x.step] - values[first]) * x.share
        return lower + (upper - lower) * y.share
