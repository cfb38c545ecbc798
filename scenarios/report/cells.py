"""A pack's cells over time: the band from the lowest SOC to the highest, and a heat map of each cell."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .charts import INK, RED, Trace, colour, line, panels
from .page import Page
from .tables import POINTS

_MAX_TIMES = 300
_DRAWN = re.compile(r"time_s|(estimated_)?(soc_m..|cell_\d+_soc)|cell_\d+_v|(weakest|leaking)_cell")
#: What a heat map can show, the best first: a cell's column, the title of the scale, and its factor.
_MAPS = (
    ("estimated_cell_{}_soc", "Estimated SOC against the median cell, points", POINTS),
    ("cell_{}_soc", "True SOC against the median cell, points", POINTS),
    ("cell_{}_v", "Voltage against the median cell, mV", 1e3),
)
_SCALE = [[0, "#b35806"], [0.5, "#f7f7f7"], [1, "#2166ac"]]
_MARKS = {"weakest_cell": ("weakest", INK, "dot"), "leaking_cell": ("leaking", RED, "solid")}


def cells_of(pieces: Iterable[pd.DataFrame], rows: int) -> pd.DataFrame:
    """Return what `add_cells` draws, from the `pieces` of a trace of so many `rows`."""
    stride = -(-rows // _MAX_TIMES)
    # From the end of each piece, so that the last row is among them.
    return pd.concat(
        piece.iloc[::-stride, [bool(_DRAWN.fullmatch(str(name))) for name in piece]][::-1] for piece in pieces
    )


def has_cells(columns: Iterable[str]) -> bool:
    """Return whether a log with these columns tells of single cells."""
    return any(name in ("soc_min", "cell_voltage_min_v", "cell_1_v") for name in columns)


def add_cells(page: Page, title: str, trace: pd.DataFrame) -> None:
    """Add the pictures of the cells of one run, as far as its `trace` has their columns."""
    rows: dict[str, list[Trace]] = {}
    if band := _band(trace):
        rows["SOC of the cells"] = band
    scale, heat_map = _heat_map(trace)
    if heat_map:
        rows["Cell"] = heat_map
    if not rows:
        return
    page.heading(f"The cells: {title}")
    figure = panels(rows, panel_px=240)
    if heat_map:
        low, high = figure["layout"][f"yaxis{'2' if band else ''}"]["domain"]
        heat_map[0]["colorbar"] |= {"y": low, "len": high - low, "yanchor": "bottom"}
        figure["layout"] |= {"hovermode": "closest", "title": f"Colour: {scale[0].lower()}{scale[1:]}"}
    page.figure(figure)
    last = trace.iloc[-1]
    if named := [
        f"cell {last[key]:.0f} is {word}" for key, (word, *_) in _MARKS.items() if last.get(key, 0) > 0
    ]:
        page.text(f"At the end, the FMU says that {' and '.join(named)}.")


def _band(trace: pd.DataFrame) -> list[Trace]:
    time_s, lines = trace["time_s"].to_numpy(), []
    if "soc_min" in trace and "soc_max" in trace:
        outline = (
            np.concatenate([time_s, time_s[::-1]]),
            np.concatenate([trace["soc_max"], trace["soc_min"][::-1]]),
        )
        lines.append(
            line(*outline, "true, lowest to highest", "#b9c1cc", width=0, fill="toself", fillcolor="#d5dae2")
        )
    for end, word, ink in (("min", "lowest", colour(1)), ("max", "highest", colour(0))):
        if f"estimated_soc_{end}" in trace:
            lines.append(line(time_s, trace[f"estimated_soc_{end}"], f"estimated {word}", ink))
    return lines


def _heat_map(trace: pd.DataFrame) -> tuple[str, list[Trace]]:
    """Return the title of the scale, and the map with a line on the weakest and on a leaking cell."""
    numbers = sorted({int(digits) for name in trace for digits in re.findall(r"\d+", str(name))})
    for pattern, scale, factor in _MAPS:
        if cells := [cell for cell in numbers if pattern.format(cell) in trace]:
            values = trace[[pattern.format(cell) for cell in cells]]
            apart = factor * values.sub(values.median(axis=1), axis=0).to_numpy().T
            # A channel that drops out would take the whole scale.
            reach = float(np.quantile(np.abs(np.nan_to_num(apart)), 0.999)) or 1.0
            heat: dict[str, Any] = {
                "type": "heatmap",
                "x": trace["time_s"].to_numpy(),
                "y": cells,
                "z": apart,
            }
            heat |= {"zmin": -reach, "zmax": reach, "colorscale": _SCALE, "showlegend": False}
            heat |= {
                "colorbar": {"thickness": 12, "outlinewidth": 0},
                "hovertemplate": "cell %{y}: %{z:.2f}<extra></extra>",
            }
            marks = [
                line(trace["time_s"], trace[key].where(trace[key] > 0), word, ink, dash=dash, width=2)
                for key, (word, ink, dash) in _MARKS.items()
                if key in trace and trace[key].any()
            ]
            for mark in marks:
                mark["line"]["shape"] = "hv"
            return scale, [heat, *marks]
    return "", []
