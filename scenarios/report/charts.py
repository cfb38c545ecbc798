"""Lines and stacked panels for a page, as plotly's plain dicts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Trace = dict[str, Any]

#: Told apart also with a colour-vision deficiency (after Okabe and Ito).
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b52ab", "#8c6d31")
INK, GREY, RED = "#1c2430", "#98a2b0", "#c62828"
MAX_POINTS = 4000
#: A step is long if it is this many times its neighbour.
_LONG_STEP_RATIO = 5
#: The units of a time axis: each serves from three of its own up.
_TIME_UNITS = {"days": 86_400.0, "h": 3600.0}
_PANEL_GAP_PX, _MARGINS_PX = 18, 90


def colour(index: int) -> str:
    """Return the colour of the `index`th series."""
    return COLOURS[index % len(COLOURS)]


def thinned(y: ArrayLike, limit: int = MAX_POINTS) -> NDArray[np.intp]:
    """Return the indices of at most `limit` points that keep the ends and each stretch's extremes."""
    values = np.asarray(y, float)
    if values.size <= limit:
        return np.arange(values.size)
    width = -(-values.size // (limit // 2 - 1))
    stretches = np.pad(values, (0, -values.size % width), mode="edge").reshape(-1, width)
    missing, starts = np.isnan(stretches), np.arange(0, values.size, width)
    lows = starts + np.where(missing, np.inf, stretches).argmin(axis=1)
    highs = starts + np.where(missing, -np.inf, stretches).argmax(axis=1)
    return np.unique(np.concatenate([[0, values.size - 1], lows, highs]))


def _ends_of_long_steps(x: ArrayLike, limit: int) -> NDArray[np.intp]:
    """Return at most `limit` indices at which long steps in x begin or end, the longest steps first."""
    steps = np.abs(np.diff(np.asarray(x, float)))
    longer, shorter = np.maximum(steps[:-1], steps[1:]), np.minimum(steps[:-1], steps[1:])
    found = np.flatnonzero(longer > _LONG_STEP_RATIO * shorter)
    found = found[np.argsort(-longer[found], kind="stable")[: limit // 2]]
    return np.concatenate([found + 1, found + 2])


def drawn_rows(x: ArrayLike, y: ArrayLike, limit: int = MAX_POINTS) -> NDArray[np.intp]:
    """Return the rows of `thinned`, and up to half as many again at the ends of long steps in x.

    Without those, a line would slope through a night's rest towards the next drive's first extreme.
    """
    kept = thinned(y, limit)
    return kept if kept.size == np.size(y) else np.union1d(kept, _ends_of_long_steps(x, limit // 2))


def line(
    x: ArrayLike,
    y: ArrayLike,
    name: str,
    colour: str = COLOURS[0],
    *,
    dash: str = "solid",
    width: float = 1.4,
    limit: int = MAX_POINTS,
    **more: Any,
) -> Trace:
    """Return a line, thinned if it is long. `more` are further attributes of a plotly scatter trace."""
    kept = drawn_rows(x, y, limit)
    return {
        "type": "scatter",
        "mode": "lines",
        "x": np.asarray(x)[kept],
        "y": np.asarray(y, float)[kept],
        "name": name,
        "line": {"color": colour, "dash": dash, "width": width},
        **more,
    }


def flag_lines(
    time_s: ArrayLike, injected: ArrayLike | None, said: Sequence[tuple[str, str, ArrayLike]]
) -> dict[str, list[Trace]]:
    """Return a panel of the flags that were `injected`, and that each FMU `said` with its name and colour.

    There is none if no flag is ever set.
    """
    lines = [line(time_s, flags, name, ink) for name, ink, flags in said]
    if injected is not None:
        lines.insert(
            0, line(time_s, injected, "broken signal", RED, width=0, fill="tozeroy", fillcolor="#fbdcdc")
        )
    for one in lines:
        one["line"]["shape"] = "hv"
    return {"Fault flags": lines} if any(one["y"].any() for one in lines) else {}


def panels(
    rows: Mapping[str, Sequence[Trace]], x_title: str | None = None, panel_px: int = 190
) -> dict[str, Any]:
    """Return a figure of panels, keyed by their y titles, above one x axis.

    Traces of one name share an entry in the legend, which shows and hides them together.
    With no `x_title`, x is a time in s, and is shown in a unit that suits its length.
    """
    unit, unit_s = "s", 1.0
    if x_title is None:
        span_s = max(
            (np.ptp(one["x"]) for traces in rows.values() for one in traces if len(one["x"])), default=0
        )
        unit, unit_s = next(((k, x) for k, x in _TIME_UNITS.items() if span_s >= 3 * x), (unit, unit_s))
    plot_px = len(rows) * (panel_px + _PANEL_GAP_PX) - _PANEL_GAP_PX
    layout: dict[str, Any] = {"height": plot_px + _MARGINS_PX, "hovermode": "x unified"}
    data, named, suffix = [], set(), ""
    for index, (y_title, traces) in enumerate(rows.items()):
        suffix = str(index + 1) if index else ""
        top = 1 - index * (panel_px + _PANEL_GAP_PX) / plot_px
        layout[f"yaxis{suffix}"] = {
            "title": {"text": y_title},
            "domain": [max(top - panel_px / plot_px, 0), top],
        }
        for trace in traces:
            name = trace.get("name", "")
            trace = trace if unit_s == 1.0 else trace | {"x": np.asarray(trace["x"]) / unit_s}
            data.append(
                {"legendgroup": name, "showlegend": name not in named, **trace, "yaxis": f"y{suffix}"}
            )
            named.add(name)
    layout["xaxis"] = {"title": {"text": x_title or f"Time, {unit}"}, "anchor": f"y{suffix}"}
    return {"data": data, "layout": layout}
