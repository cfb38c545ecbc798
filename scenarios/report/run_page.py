"""The report of `socfmu run`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...estimators.protocol import MEANINGS
from ...vehicle import Trip
from ..alarms import INJECTED, episodes
from ..baselines import Departure
from ..fmu_under_test import FmuUnderTest
from ..metrics import QUANTITIES
from ..results import NAMES, PAPER, Case, Recording, Results
from ..spec.conditions import Conditions
from ..training import training_ambient_c
from ..verdicts.evidence import Evidence
from . import tables
from .cells import add_cells, cells_of, has_cells
from .charts import GREY, INK, RED, Trace, colour, flag_lines, line, panels, thinned
from .page import Page
from .tables import POINTS
from .verdict import add_episodes, add_evidence, add_requirements

#: Each input of the FMU: its title, and the factor to the unit in that title.
_INPUTS = {
    "voltage_v": ("Voltage, V", 1.0),
    "current_a": ("Current, A", 1.0),
    "power_w": ("Power, kW", 1e-3),
    "motor_load": ("Motor load", 1.0),
    "speed_m_s": ("Speed, m/s", 1.0),
    "temperature_c": ("Cells, °C", 1.0),
}
_HEAT_USES = ("heater", "cooler", "pack heater", "pack chiller")
_RPM = 30 / math.pi
_TRUTH_COLOUR = "#b9c1cc"
_MAX_DEPARTURES = 12
_MAX_POINTS = 2000
_EFFICIENCY_COLOURS = [[0, "#f7fbff"], [0.45, "#d5e7f3"], [0.8, "#9fd3c7"], [1, "#f6e58d"]]


def run_page(
    given: Conditions,
    results: Results,
    recordings: Mapping[str, Recording],
    fmus: Sequence[FmuUnderTest],
    departures: Sequence[Departure],
    evidence: Evidence,
) -> Page:
    """Return the page: the verdict and the metrics, each trip, and all that went into them."""
    scenario, car = given.scenario, given.vehicle
    plant = (
        f"{car.mass_kg:g} kg car · {car.cells_series}s{car.cells_parallel}p of "
        f"{car.cell.capacity_ah:.4g} Ah, {car.pack_energy_kwh:.1f} kWh"
    )
    subtitle = (
        f"{f'The plant {scenario.path(scenario.plant.path).name}' if scenario.plant else plant} · "
        f"steps of {scenario.step_s:g} s · "
        f"{'faulty' if scenario.sensors.faults() or scenario.faults else 'perfect'} sensors"
    )
    if given.logs:
        measured = f"{len(given.logs)} measured {'log' if len(given.logs) == 1 else 'logs'}"
        subtitle = f"{subtitle} · {measured}" if given.cycles else measured
    page = Page(
        f"State of charge: {scenario.file.stem}" if scenario.file else "State of charge on drive cycles",
        subtitle,
    )
    add_requirements(page, results.requirements)
    _summary(page, given, results)
    if departures:
        _departures(page, departures)
    colours = {fmu.name: colour(index) for index, fmu in enumerate(fmus)}
    for name, recording in recordings.items():
        page.section(name)
        if recording.trip:
            page.tiles(_trip_figures(recording.trip))
        cases = [case for case in results.cases if case.recording is recording]
        page.figure(_estimates(recording, cases, colours, scenario.expect.max_error))
        alarmed = [case for case in cases if "fault" in case.outputs]
        found = [
            ((case.estimator, case.protocol), x)
            for case in alarmed
            for x in episodes(recording.true, case.outputs)
        ]
        add_episodes(page, ["Estimator", "Protocol"], found)
        if beside := _beside_soc(recording, cases, colours):
            page.heading("Health, energy and power")
            page.figure(panels(beside, panel_px=120))
        if has_cells(recording.true):
            for case in (case for case in cases if case.protocol != "fitted" or len(cases) == 1):
                add_cells(page, case.estimator, cells_of(case.trace_pieces(), recording.steps + 1))
        if heat := _heat(recording.true):
            page.heading("Heating and cooling")
            page.figure(panels(heat, panel_px=120))
        page.heading("What the FMU is given")
        page.figure(_inputs(recording))
        if recording.trip and not scenario.plant:
            page.figure(_motor(recording.trip), half_width=True)
            page.figure(_energy(recording.trip), half_width=True)
    _setup(page, given, results, fmus)
    add_evidence(page, evidence)
    return page


def _summary(page: Page, given: Conditions, results: Results) -> None:
    page.section("Metrics")
    if results.failures:
        page.notice("\n".join(["Failed", *results.failures]), "bad")
    elif results.checked:
        page.notice(f"Passed: {'; '.join(results.checked)}.", "good")
    if given.scenario.tell_initial_soc:
        page.notice("The estimators were told the true SOC at the start (tell_initial_soc).")
    if results.notes:
        page.notice("\n".join(results.notes))
    if not results.cases:
        page.text("The scenario has no estimator and no FMU, so the car ran alone.")
        return
    rows = list(tables.with_paper(results.metrics))
    page.table(*tables.table(rows, NAMES, tables.RUN))
    words = [f"{name}: {text}" for name, text in MEANINGS.items() if name in set(results.metrics["protocol"])]
    if len(rows) > len(results.cases):
        words.append(
            f"The paper is {PAPER}, on its own car. It names no test split, so it counts as fitted; "
            "its largest error is the band that it states."
        )
    page.text(" ".join([tables.IN_POINTS, *words]))
    for table in tables.beside_soc(results.metrics, NAMES):
        page.table(*table)


def _departures(page: Page, departures: Sequence[Departure]) -> None:
    page.section("Baseline")
    page.text("Each chart shows this run minus the baseline. The shaded band is the tolerance.")
    for departure in departures[:_MAX_DEPARTURES]:
        time_s, difference, tolerance = departure.time_s, departure.difference, departure.tolerance
        outside = np.where(departure.outside, difference, np.nan)
        traces = [
            line(time_s, difference, "difference", INK, width=1),
            line(time_s, outside, "outside the band", RED, mode="markers", marker={"color": RED, "size": 4}),
        ]
        figure = panels({departure.signal: traces})
        band = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "y0": -tolerance, "y1": tolerance}
        figure["layout"]["shapes"] = [band | {"fillcolor": "#cdebd8", "line": {"width": 0}, "layer": "below"}]
        page.heading(", ".join(filter(None, [departure.cycle, departure.estimator, departure.signal])))
        page.figure(figure)
    if len(departures) > _MAX_DEPARTURES:
        page.text(f"{len(departures) - _MAX_DEPARTURES} more are listed at the top.")


def _span(values: Any) -> str:
    return " to ".join(dict.fromkeys(f"{bound:g}" for bound in (np.min(values), np.max(values))))


def _trip_figures(trip: Trip) -> dict[str, str]:
    def amount(value: float, form: str, unit: str) -> str:
        return "none" if math.isnan(value) else f"{value:{form}} {unit}"

    ending = {"empty": "pack empty", "min_voltage": "minimum voltage", "stopped": "plant stopped"}.get(
        trip.end_reason
    )
    return {
        "Distance": f"{trip.distance_m / 1000:.2f} km",
        "Consumption": amount(trip.consumption_kwh_100km, ".2f", "kWh/100 km"),
        "Range on a full pack": amount(trip.range_km, ".0f", "km"),
        "True SOC": f"{trip.initial_soc:.3f} to {trip.final_soc:.3f}",
        "Ambient": f"{_span(trip.log.get('ambient_c', [trip.ambient_c]))} °C",
        **{use.capitalize(): f"{kwh:.2f} kWh" for use in _HEAT_USES if (kwh := trip.audit.uses_kwh.get(use))},
        "Ended early" if ending else "Speed trace": ending
        or ("kept" if trip.kept_to_trace else "fell behind"),
    }


def _estimates(
    recording: Recording, cases: Sequence[Case], colours: Mapping[str, str], limit: float | None
) -> dict[str, Any]:
    true, time_s = recording.true, recording.true["time_s"]
    rows: dict[str, list[Trace]] = {}
    if "speed_m_s" in true:
        rows["Speed, km/h"] = [
            line(time_s, 3.6 * true["speed_m_s"], "speed", GREY, fill="tozeroy", fillcolor="#eef1f5")
        ]
    if recording.trip and recording.trip.time_behind_s:
        rows["Speed, km/h"].append(
            line(time_s, 3.6 * true["target_speed_m_s"], "target speed", RED, dash="dot", width=1)
        )
    socs, errors = [line(time_s, recording.true["soc"], "true SOC", _TRUTH_COLOUR, width=5)], []
    is_alone = len(colours) == 1
    for case in cases:
        is_fitted = case.protocol == "fitted"
        style: dict[str, Any] = {
            "name": f"{case.estimator} estimate, {case.protocol}",
            "colour": colour(1) if is_fitted and is_alone else colours[case.estimator],
            "dash": "dot" if is_fitted else "solid",
            "visible": "legendonly" if is_fitted and len(cases) > 4 else True,
        }
        socs.append(line(time_s, case.outputs["soc"], **style))
        errors.append(line(time_s, np.where(case.scored, POINTS * case.error, np.nan), **style))
    for bound in () if limit is None else (-limit, limit):
        errors.append(line(time_s[[0, -1]], [POINTS * bound] * 2, "limit", RED, dash="dash", width=1))
    rows |= {"SOC": socs} | ({"Error, points": errors} if cases else {})
    said = [
        (f"{x.estimator} estimate, {x.protocol}", colours[x.estimator], x.outputs["fault"])
        for x in cases
        if "fault" in x.outputs and (x.protocol != "fitted" or len(cases) == 1)
    ]
    rows |= flag_lines(time_s, true.get(INJECTED), said)
    return panels(rows, panel_px=160)


def _beside_soc(
    recording: Recording, cases: Sequence[Case], colours: Mapping[str, str]
) -> dict[str, list[Trace]]:
    """Return a panel for each output beside SOC that an FMU has, with its true value where that is known."""
    rows, true = {}, recording.true
    for port, (title, factor) in tables.PANELS.items():
        series = [
            (case.outputs[port], case.estimator, colours[case.estimator], 1.4)
            for case in cases
            if port in case.outputs and (case.protocol != "fitted" or len(cases) == 1)
        ]
        if series and (column := QUANTITIES[port].truth) in true:
            series.insert(0, (true[column], "true", _TRUTH_COLOUR, 4))
        if series:
            rows[title] = [line(true["time_s"], factor * y, name, ink, width=x) for y, name, ink, x in series]
    return rows


def _heat(true: Mapping[str, Any]) -> dict[str, list[Trace]]:
    """Return the panels of a car with `[vehicle.thermal]`."""
    uses = [use for use in _HEAT_USES if f"{use.replace(' ', '_')}_w" in true]
    if not uses:
        return {}
    time_s, places = true["time_s"], {"cabin_c": "cabin", "temperature_c": "pack"}
    return {
        "Temperature, °C": [
            line(time_s, true[x], places[x], colour(4 + k)) for k, x in enumerate(places) if x in true
        ],
        "Power, kW": [
            line(time_s, true[f"{x.replace(' ', '_')}_w"] / 1e3, x, colour(k)) for k, x in enumerate(uses)
        ],
    }


def _inputs(recording: Recording) -> dict[str, Any]:
    rows, time_s = {}, recording.true["time_s"]
    for signal in (name for name in _INPUTS if name in recording.true and name in recording.measured):
        title, factor = _INPUTS[signal]
        true, measured = recording.true[signal], recording.measured[signal]
        rows[title] = [line(time_s, factor * true, "true", colour(0), width=1)]
        if not np.allclose(measured, true, rtol=1e-12, atol=0, equal_nan=True):
            rows[title].insert(0, line(time_s, factor * measured, "measured", colour(4), width=1))
    figure = panels(rows, panel_px=78)
    if len(figure["data"]) == len(rows):
        figure["layout"]["showlegend"] = False
    return figure


def _motor(trip: Trip) -> dict[str, Any]:
    chart, log = trip.vehicle.motor_map(), trip.log[["motor_speed_rad_s", "motor_torque_nm"]]
    log = log[log["motor_speed_rad_s"] > 0]
    points, rpm = log.iloc[thinned(log["motor_torque_nm"], _MAX_POINTS)], chart.speed_rad_s * _RPM
    contours: Trace = {
        "type": "contour",
        "x": rpm,
        "y": chart.torque_nm,
        "z": np.maximum(100 * chart.efficiency, 0),
        "contours": {"start": 72, "end": 94, "size": 2},
        "colorscale": _EFFICIENCY_COLOURS,
        "line": {"width": 0.5, "color": GREY},
        "colorbar": {"title": {"text": "%"}, "thickness": 12, "outlinewidth": 0},
        "hovertemplate": "%{z:.1f} % at %{x:.0f} rpm, %{y:.0f} N·m<extra></extra>",
        "hoverongaps": False,
    }
    operating: Trace = {
        "type": "scatter",
        "mode": "markers",
        "name": "operating points",
        "x": points["motor_speed_rad_s"] * _RPM,
        "y": points["motor_torque_nm"],
        "marker": {"color": colour(1), "size": 3.5, "opacity": 0.6},
    }
    envelope = [line(rpm, sign * chart.max_torque_nm, "torque limit", INK) for sign in (1, -1)]
    layout = {
        "title": {"text": "Motor efficiency, with the operating points"},
        "xaxis": {"title": {"text": "Motor speed, rpm"}, "range": [0, rpm[-1]]},
        "yaxis": {"title": {"text": "Torque, N·m"}},
        "showlegend": False,
    }
    return {"data": [contours, *envelope, operating], "layout": layout}


def _energy(trip: Trip) -> dict[str, Any]:
    uses = sorted((kwh, use) for use, kwh in trip.audit.uses_kwh.items() if abs(kwh) >= 5e-4)
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": [kwh for kwh, _ in uses],
        "y": [use for _, use in uses],
        "marker": {"color": colour(0)},
        "texttemplate": "%{x:.3f}",
        "hoverinfo": "skip",
    }
    title = f"Energy used: {trip.audit.consumed_kwh:.3f} kWh, {trip.audit.error:.2%} unaccounted for"
    layout = {"title": {"text": title}, "xaxis": {"title": {"text": "kWh"}}, "yaxis": {"ticksuffix": " "}}
    return {"data": [bars], "layout": layout}


def _origin(given: Conditions, fmu: FmuUnderTest) -> str:
    if fmu.model is None:
        return f"The file {fmu.path.name}."
    data = fmu.model.provenance.data
    kind = "generated drives" if fmu.known_protocol else "logs"
    amount = f"{len(data)} {kind}, {sum(source.rows for source in data):,} rows"
    if not fmu.known_protocol:
        return f"A file with a model of {fmu.model.estimator}, trained on {amount}."
    ambient = _span(training_ambient_c(given))
    return f"Trained on {amount}: this plant with fresh cells and perfect sensors, at {ambient} °C."


def _settings(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, tuple) and any(isinstance(item, Mapping) for item in value):
            yield from _settings({str(k): item for k, item in enumerate(value)}, f"{prefix}{key}.")
        elif isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield (
                f"{prefix}{key}",
                f"{', '.join(map(str, value)) if isinstance(value, tuple) else value!s:.400}",
            )


def _setup(page: Page, given: Conditions, results: Results, fmus: Sequence[FmuUnderTest]) -> None:
    page.section("Setup")
    values = {
        case.estimator: ", ".join(f"{k} = {x}" for k, x in case.parameters.items()) for case in results.cases
    }
    page.table(
        ("Estimator", "Origin", "Parameters set in its FMU"),
        [(fmu.name, _origin(given, fmu), values.get(fmu.name) or "none") for fmu in fmus],
    )
    stated = given.scenario.model_dump(exclude_unset=True, exclude_defaults=True, exclude={"sweep"})
    if settings := list(_settings(stated)):
        page.heading("The scenario's own settings")
        page.table(("Key", "Value"), settings)
    if given.scenario.plant or not given.cycles:
        return
    page.heading("The car")
    page.table(
        ("Key", "Value", "Source", "Meaning"),
        [
            (key, "none" if x is None else f"{x:g}", source, meaning)
            for key, x, source, meaning in given.fresh.parameters()
        ],
    )
