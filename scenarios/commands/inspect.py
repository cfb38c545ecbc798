"""What a model has learned, as tables and a page: `socfmu inspect MODEL.json`."""

from pathlib import Path
from typing import NamedTuple

from ...core.output import StrPath, atomic_folder
from ...estimators import Model, load_model
from ...estimators.sources.learned import LearnedCell, learned_cell
from ...logs import write_csv
from ..report.model_page import model_page, model_sentences


class ModelInspection(NamedTuple):
    """The tables of a model's `cell` if it has one, `sentences` on the model, and the `files` written."""

    cell: LearnedCell | None
    sentences: list[str]
    files: list[Path]


def inspect_model(model: Model | StrPath, out: StrPath) -> ModelInspection:
    """Write what a model has learned: `report.html` and, if it models a cell, `ocv.csv` and `resistance.csv`.

    Args:
        model: A model, or its file.
        out: The folder to write to.

    Raises:
        InputError: The model file is unusable, or `out` cannot be written.
    """
    name, model = ("model", model) if isinstance(model, Model) else (Path(model).name, load_model(model))
    cell = learned_cell(model)
    tables = {"ocv.csv": cell.ocv, "resistance.csv": cell.resistance} if cell else {}
    with atomic_folder(out) as folder:
        for file, table in tables.items():
            write_csv(table.round(8), folder / file)
        model_page(model, cell, name).write(folder / "report.html")
    return ModelInspection(
        cell, model_sentences(model, cell), [Path(out) / file for file in ("report.html", *tables)]
    )
