"""The outputs of one run, and which of their rows are real estimates."""

import math
from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import numpy as np

from ...core.documents import Floats
from .wiring import Wire

#: A first step that changes SOC by more than this, beyond the steps after it, replaced a placeholder.
_MIN_JUMP = 0.005
#: No fraction of charge is above this for long.
_MAX_FRACTION = 2.0
#: Per cent that never exceeds this is a fraction with the wrong unit.
_MIN_PEAK = 0.011


class Outputs(dict[str, Any]):
    """An FMU's outputs by port: an array each, in our units, with a value for each row of the log.

    Attributes:
        rows: The rows to score. Any before them were placeholders, and repeat the first real row.
            Any after them are past the FMU's end, and are NaN.
        end_s: When the FMU ended its run early, in s from the start, or None.
        warnings: What the FMU warned of in this run, and what looks wrong with it, a sentence each.
    """

    rows: slice = slice(None)
    end_s: float | None = None
    warnings: tuple[str, ...] = ()


def per_cell(outputs: Mapping[str, Any], port: str) -> Floats | None:
    """Return the array `port`, such as "cell_soc", with cells on the last axis; None if `outputs` lack it."""
    names = takewhile(lambda name: name in outputs, (f"{port}[{cell}]" for cell in count(1)))
    columns = [outputs[name] for name in names]
    return np.stack(columns, axis=-1) if columns else None


def is_placeholder(soc: Floats, first_stepped: int, wire: Wire) -> bool:
    """Return whether an FMU's SOC before its first step is no estimate.

    Args:
        soc: The FMU's SOC at each row, as a fraction.
        first_stepped: The first row that follows a step.
        wire: The port, with the start value that the FMU declares.
    """
    stepped = soc[first_stepped : 2 * first_stepped + 1]
    if not stepped.size or not np.isfinite(stepped).all():
        return False
    if not math.isfinite(soc[0]):
        return True
    try:
        start = float(wire.start or 0.0) * wire.factor + wire.offset
    except ValueError:
        start = 0.0
    is_default = soc[0] <= 0.0 or math.isclose(soc[0], start, rel_tol=1e-6)
    return is_default and bool(abs(stepped[0] - soc[0]) > _MIN_JUMP + 2.0 * np.ptp(stepped))


def scale_warning(soc: Floats, wire: Wire, flag: str) -> str | None:
    """Return a sentence if the SOC of a whole run looks to be in another unit than it was read in.

    Args:
        soc: The FMU's SOC at each row, as it was converted to a fraction.
        wire: The port, with that conversion.
        flag: The command-line flag that maps a port.
    """
    finite = soc[np.isfinite(soc)]
    if (finite > _MAX_FRACTION).sum() > 0.1 * finite.size:
        return f"gives a SOC of up to {finite.max():.3g}. If that is per cent, say so, as in {flag} soc=:%."
    if wire.factor == 0.01 and finite.size > 1 and 0.0 < finite.max() <= _MIN_PEAK:
        peak = 100 * finite.max()
        return f"gives a SOC of at most {peak:.3g} %. If that is a fraction, say so, as in {flag} soc=:1."
    return None
