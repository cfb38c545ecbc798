"""The files of a range test: its result, its phases and its report."""

import pandas as pd

from ...core.output import StrPath, atomic_folder
from ...logs import write_csv
from ..report.charts import GREY, colour, line, panels
from ..report.page import Page
from ..report.tables import Figure
from .procedures import RangeTest

FILES = ("range.csv", "phases.csv", "report.html")
#: The columns of the phases, each with its heading and its number of decimals.
PHASE_HEADINGS = {
    "duration_s": ("Time, s", 0),
    "distance_km": ("Distance, km", 2),
    "energy_kwh": ("Energy, kWh", 3),
    "consumption_kwh_100km": ("kWh/100 km", 2),
    "final_soc": ("SOC at its end", 3),
    "final_temperature_c": ("Pack at its end, °C", 1),
    "time_behind_s": ("Behind the trace, s", 0),
}


def headlines(test: RangeTest) -> dict[str, str]:
    """Return the test's main figures, by their labels."""
    figures = {"Range": f"{test.range_km:.1f} km"}
    if (factor := test.procedure.label_factor) != 1:
        figures[f"On the label, times {factor:g}"] = f"{factor * test.range_km:.1f} km"
    for name, range_km in test.ranges_km.items():
        if test.procedure.weights.get(name) != 1:
            figures[f"Range, {name}"] = f"{range_km:.1f} km"
    return figures | {"Usable energy": f"{test.usable_energy_kwh:.2f} kWh"}


def phase_table(test: RangeTest) -> tuple[list[str], list[list[object]]]:
    """Return the headings and the rows of the phases, rounded to be read."""
    columns = [
        [Figure(f"{value:.{decimals}f}") if pd.notna(value) else None for value in test.phases[key]]
        for key, (_, decimals) in PHASE_HEADINGS.items()
    ]
    rows = [list(row) for row in zip(test.phases["phase"], *columns, strict=True)]
    return ["Phase", *(heading for heading, _ in PHASE_HEADINGS.values())], rows


def _page(test: RangeTest) -> Page:
    log, time_s = test.trip.log, test.trip.log["time_s"]
    page = Page("Range test", f"{test.procedure.title}, at {test.trip.ambient_c:g} °C")
    page.tiles(headlines(test))
    for note in test.notes:
        page.notice(note)
    page.text(
        "This is a simulation after the procedure, and no type approval. Energy is at the pack's terminals."
    )
    page.section("Phases")
    page.table(*phase_table(test))
    temperatures = {"pack": "temperature_c", "cabin": "cabin_c"}
    rows = {
        "Speed, km/h": [
            line(time_s, 3.6 * log["target_speed_m_s"], "trace", GREY),
            line(time_s, 3.6 * log["speed_m_s"], "car", colour(0)),
        ],
        "Power, kW": [line(time_s, log["power_w"] / 1000, "power", colour(1))],
        "SOC": [line(time_s, log["soc"], "SOC", colour(2))],
        "Temperature, °C": [
            line(time_s, log[column], name, colour(index))
            for index, (name, column) in enumerate(temperatures.items(), 3)
            if column in log
        ],
    }
    page.figure(panels(rows))
    page.section("Energy")
    page.table(["Use", "kWh"], [(use, round(kwh, 3)) for use, kwh in test.trip.audit.uses_kwh.items()])
    return page


def write_range_test(test: RangeTest, out: StrPath) -> None:
    """Write `range.csv`, `phases.csv` and `report.html`.

    Args:
        test: The result of `range_test`.
        out: The folder, which is made if need be.

    Raises:
        InputError: If a file cannot be written.
    """
    result = {
        "range_km": test.range_km,
        "label_range_km": test.procedure.label_factor * test.range_km,
        **{f"{name}_range_km": range_km for name, range_km in test.ranges_km.items()},
        "usable_energy_kwh": test.usable_energy_kwh,
        "ambient_c": test.trip.ambient_c,
    }
    result_file, phases_file, page_file = FILES
    with atomic_folder(out) as folder:
        write_csv(pd.DataFrame([result]), folder / result_file)
        write_csv(test.phases, folder / phases_file)
        _page(test).write(folder / page_file)
