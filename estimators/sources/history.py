"""One battery's logs in turn through one model: gaps are sleeps, and the health carries on."""

from typing import Any

import numpy as np
import pandas as pd

from ...logs.timeline import find_gaps
from ..model import Model
from ..playback import Player

#: After a longer pause than this, the next log starts afresh.
_MAX_SLEEP_S = 60 * 86_400.0
#: What such a log is told of the one before: each parameter, and the output that gives it.
_CARRIED = {"initial_soh": "soh", "initial_resistance_factor": "resistance_factor"}
#: A value that is told counts as known. One that has moved less than this from its start is only a guess.
_LEARNED = 0.01
#: If `soh` moves by more than this so soon after a sleep, the filter has started over.
_FORGOTTEN, _WAKING_S = 0.03, 300.0


def _with_sleeps(log: pd.DataFrame, pause_s: float) -> tuple[pd.DataFrame, np.ndarray]:
    """Return `log` with a row asleep in each gap and for a pause before it; and which rows are its own."""
    time_s = log["time_s"].to_numpy(float)
    usual_s, ends = float(np.median(np.diff(time_s))), find_gaps(time_s)
    if pause_s > 2.0 * usual_s:
        ends = np.append(0, ends)
    rows = np.sort(np.concatenate([np.arange(len(log)), ends]))
    is_own = np.diff(rows, append=-1) != 0
    asleep = log["asleep"].to_numpy(bool)[rows] if "asleep" in log else np.zeros(len(rows), bool)
    awake_s = np.minimum(usual_s, np.diff(time_s, prepend=-np.inf) / 2.0)[rows]
    return log.iloc[rows].assign(
        time_s=time_s[rows] - np.where(is_own, 0.0, awake_s), asleep=asleep | ~is_own
    ), is_own


class History:
    """Runs `model` over logs in turn. `initial_soc` is the first one's, `keywords` a `Player`'s."""

    def __init__(self, model: Model, initial_soc: float | None, **keywords: Any) -> None:
        self._model, self._keywords = model, keywords
        self._player = Player(model, initial_soc=initial_soc, **keywords)
        self._first: pd.Series | None = None
        self._health: dict[str, Any] = {}

    def play(self, log: pd.DataFrame, pause_s: float | None) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
        """Return the inputs with a row for each sleep, their outputs, and which rows are those of `log`.

        `pause_s` is the time in s since the end of the log before, or None if that is not known.
        """
        if self._first is None:
            pause_s = 0.0
        elif pause_s is None or not 0.0 <= pause_s <= _MAX_SLEEP_S:
            self._player, pause_s = Player(self._model, **self._health, **self._keywords), 0.0
        inputs, is_own = _with_sleeps(log.drop(columns="soc", errors="ignore"), pause_s)
        time_s, start_s = inputs["time_s"], log["time_s"].iloc[0]
        outputs = self._player.play(inputs, max(pause_s - start_s + time_s.iloc[0], 0.0))
        if pause_s and "initial_soh" in self._health:
            # A charge that was not logged looks like another battery to the filter. These logs are of one.
            early = outputs["soh"][time_s.to_numpy() <= start_s + _WAKING_S]
            if (early - self._health["initial_soh"]).abs().max() > _FORGOTTEN:
                return self.play(log, None)
        if self._first is None:
            self._first = outputs.iloc[0]
        for key, port in _CARRIED.items():
            if port in outputs:
                last = float(outputs[port].iloc[-1])
                if key in self._health or abs(last - self._first[port]) > _LEARNED:
                    self._health[key] = last
        return inputs, outputs, is_own
