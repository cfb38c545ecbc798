"""Which logs a trial fit leaves out. A log and its copies stay on one side."""

from collections.abc import Sequence

import pandas as pd

from ..protocol import copies_of
from ..sketch import Sketch, fingerprint

#: Each held-back log is compared with all others, so a limit keeps the work linear.
_HELD_BACK_SHARE, _MAX_HELD_BACK = 0.2, 25
_GOLDEN_RATIO = 0.6180339887


def held_back_logs(
    logs: Sequence[pd.DataFrame], sketches: Sequence[Sketch | None], cells_series: int
) -> set[int]:
    """Return the places of about a fifth of `logs`, of which the rest hold no copy. There may be none.

    Args:
        logs: The logs, of a battery with `cells_series` cells in series.
        sketches: The sketch of each.
        cells_series: The number of cells in series.
    """
    digests = [fingerprint(log) for log in logs]
    signals = [sketch.signals() if sketch else None for sketch in sketches]
    block_s = next((sketch.block_s for sketch in sketches if sketch), None)
    held: set[int] = set()

    def with_copies(first: int) -> set[int]:
        group, unchecked = {first}, [first]
        while unchecked:
            k = unchecked.pop()
            found = {other for other, digest in enumerate(digests) if digest == digests[k]}
            if block_s:
                others = [None if at in group or at in held else one for at, one in enumerate(signals)]
                found |= copies_of(logs[k], others, block_s, cells_series)
            unchecked += found - group
            group |= found
        return group

    # Evenly through the sorted names, which tend to be grouped by temperature or age.
    count = min(max(1, round(_HELD_BACK_SHARE * len(logs))), _MAX_HELD_BACK)
    spread = [
        int((k + 0.5) * len(logs) / count) for k in sorted(range(count), key=lambda k: k * _GOLDEN_RATIO % 1)
    ]
    passed: set[int] = set()
    for candidate in (*spread, *range(len(logs))):
        if len(held) >= count:
            break
        if candidate not in passed:
            group = with_copies(candidate)
            passed |= group
            # The trial fit keeps the larger part, or about as much.
            if len(held | group) <= min(len(logs) - 1, 2 * len(logs) / 3):
                held |= group
    return held
