"""The page of `socfmu inspect MODEL.json`: the cell that a model has learned, and from what."""

from typing import Any

import numpy as np
import pandas as pd

from ...estimators import Model
from ...estimators.sources.learned import LearnedCell
from .charts import colour, line, panels
from .inspection import soc_map
from .page import Page

_MAX_LINES, _MAX_LOGS = 7, 200
_UNITS = {"current_a": "A", "voltage_v": "V", "temperature_c": "°C", "power_w": "W", "speed_m_s": "m/s"}


def model_sentences(model: Model, cell: LearnedCell | None) -> list[str]:
    """Return what `model` is, what it was trained on, and the headline figures of its `cell`."""
    provenance, pack = (
        model.provenance,
        f"{model.cells_series} in series and {model.cells_parallel} in parallel",
    )
    ranges = [
        f"{name} {low:.4g} to {high:.4g} {_UNITS.get(name, '')}".strip()
        for name, (low, high) in model.ranges.items()
    ]
    sentences = [
        f"A model of {model.estimator}, for cells of {model.capacity_ah:.4g} Ah, {pack}.",
        f"In training, one cell had {', '.join(ranges)}.",
        provenance.origin,
        *provenance.coverage,
    ]
    if held := provenance.held_back:
        sentences.append(f"On held-back logs, its RMSE was {100 * held.rmse:.2f} points of SOC.")
    if voltage := provenance.held_back_voltage:
        sentences.append(
            f"On held-back logs, its voltage's RMS error was {1e3 * voltage.rmse_v:.1f} mV a cell."
        )
    if cell is None:
        sentences.append(
            f"{model.estimator} holds no model of a cell, so there is no OCV or resistance to show."
        )
        return list(filter(None, sentences))
    room = (cell.ocv["temperature_c"] - 25.0).abs()
    ocv, ohm = cell.ocv[room == room.min()], cell.resistance["resistance_ohm"][room == room.min()]
    (first, last), std = ocv.iloc[[0, -1]].itertuples(), 100 * ocv["soc_std"]
    sentences += [
        f"At {first.temperature_c:g} °C its OCV runs from {first.ocv_v:.3f} V at SOC "
        f"{first.soc:.2f} to {last.ocv_v:.3f} V "
        f"at {last.soc:.2f}. Typical are a hysteresis of ±{1e3 * ocv['hysteresis_v'].median():.1f} "
        "mV and a 10 s "
        f"resistance of {1e3 * ohm.median():.3g} mΩ.",
        f"One rested voltage gives the SOC there within {std.median():.1f} points (1 σ), and at "
        f"worst {std.max():.1f}.",
    ]
    return list(filter(None, sentences))


def _lines(table: pd.DataFrame, column: str, title: str, scale: float) -> dict[str, Any]:
    temperatures = table["temperature_c"].unique()
    shown = temperatures[np.unique(np.linspace(0, len(temperatures) - 1, _MAX_LINES).round().astype(int))]
    parts = [table[table["temperature_c"] == degrees] for degrees in shown]
    traces = [
        line(rows["soc"], scale * rows[column], f"{shown[k]:g} °C", colour(k)) for k, rows in enumerate(parts)
    ]
    return panels({title: traces}, "SOC", panel_px=280)


def model_page(model: Model, cell: LearnedCell | None, name: str) -> Page:
    """Return the page of `model`, whose file has this `name`, and of the `cell` that it has learned."""
    page, provenance = Page(f"Model {name}", "What it has learned, for one cell"), model.provenance
    for sentence in model_sentences(model, cell):
        page.text(sentence)
    if cell:
        page.section("Cell")
        page.text(
            "The OCV lies midway between charge and discharge, and the hysteresis is half the gap "
            "between them. "
            "A resistance is that of a discharge from rest, at 1 C or the highest load in training."
        )
        for table, column, title, scale in (
            (cell.ocv, "ocv_v", "Open-circuit voltage, V", 1.0),
            (cell.ocv, "hysteresis_v", "Hysteresis, mV", 1e3),
            (cell.resistance, "resistance_ohm", "Resistance after 10 s, mΩ", 1e3),
            (cell.resistance, "resistance_100s_ohm", "Resistance after 100 s, mΩ", 1e3),
        ):
            page.figure(_lines(table, column, title, scale), half_width=True)
    page.section("Training data")
    if cell:
        page.text(
            "Where the measured logs lay, and the band there: the standard deviation of an SOC that "
            "is read from one "
            "rested voltage. Counting charge narrows it. Where no log went, the tables are assumed."
        )
        if hours := provenance.hours:
            bands = range(min(hours), max(hours) + 1, 5)[:100]
            values = np.array([hours.get(band, (0.0,) * 10) for band in bands])
            page.figure(
                soc_map(
                    np.arange(10) / 10 + 0.05, list(bands), np.where(values > 0, values, np.nan), "Hours"
                ),
                half_width=True,
            )
        else:
            page.notice("The model records no hours of measured logs.", "info")
        band = cell.ocv.assign(soc=(10 * cell.ocv["soc"]).astype(int).clip(0, 9) / 10 + 0.05)
        band = band.pivot_table(index="temperature_c", columns="soc", values="soc_std")
        page.figure(soc_map(band.columns, band.index, 100 * band.to_numpy(), "Band, points"), half_width=True)
    page.table(["Log", "Rows"], [(log.name, log.rows) for log in provenance.data[:_MAX_LOGS]])
    if len(provenance.data) > _MAX_LOGS:
        page.text(f"These are the first {_MAX_LOGS} of {len(provenance.data)} logs.")
    page.table(["Option", "Value"], [(key, str(value)) for key, value in provenance.options.items()])
    return page
