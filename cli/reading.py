"""The flags that override the reader's guesses, shared by every command that reads logs."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.documents import validate
from ..logs import InitialSoc, InputError, ReadOptions
from ..logs.options import parse_pairs

InitialSocFlag = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[FILE=]SOC",
        help="The first row's SOC, 0 to 1, of all logs with no labels, or of the named file. Repeatable.",
    ),
]


def parse_initial_soc(words: list[str] | None) -> InitialSoc:
    """Return what the flags `--initial-soc 0.8` and `--initial-soc FILE=0.8` say."""
    starts: dict[str, float] = {}
    for word in words or ():
        name, _, value = (part.strip() for part in word.rpartition("="))
        try:
            soc = float(value)
        except ValueError:
            raise InputError(
                f"--initial-soc {word}: give a number from 0 to 1, as in 0.8 or drive.csv=0.8."
            ) from None
        if name and starts.get(name, soc) != soc:
            raise InputError(f"--initial-soc is given twice for {name}. Keep one.")
        starts[name or "*"] = soc
    return starts["*"] if list(starts) == ["*"] else starts or None


def _flag(name: str, kind: Any, spelling: str, metavar: str | None, text: str) -> inspect.Parameter:
    option = typer.Option(spelling, metavar=metavar, help=text, show_default=False)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


_FLAGS = (
    _flag("columns", list[str], "--column", "SIGNAL=NAME", "Take a signal from this column, or from none."),
    _flag("units", list[str], "--unit", "SIGNAL=UNIT", "The unit of a signal in the file, as in current=mA."),
    _flag("discharge", str, "--discharge", "positive|negative", "The sign of discharge current in the file."),
    _flag("day_first", bool, "--day-first/--month-first", None, "How to read a date such as 01/02/2024."),
    _flag("header_row", int, "--header-row", "N", "The line that names the columns, counted from 1."),
    _flag("sheet", str, "--sheet", "NAME", "The sheet of a workbook, or the variable of a .mat file."),
    _flag("dbc", Path, "--dbc", "FILE", "Decode raw CAN frames with this DBC file."),
    _flag("separator", str, "--separator", "CHAR", "The column separator: a character, tab or space."),
    _flag("decimal", str, "--decimal", ".|,", "The decimal mark."),
    _flag("encoding", str, "--encoding", "NAME", "The text's encoding, such as cp1252 or gbk."),
)


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reader's flags in place of its parameter `read_options: ReadOptions`."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        given = {flag.name: arguments.pop(flag.name, None) for flag in _FLAGS}
        given["columns"] = parse_pairs("--column", "current=I_batt", given["columns"])
        given["units"] = parse_pairs("--unit", "current=mA", given["units"])
        command(**arguments, read_options=validate(ReadOptions, given, "The flags for reading"))

    signature = inspect.signature(command, eval_str=True)
    parameters = [*(p for p in signature.parameters.values() if p.name != "read_options"), *_FLAGS]
    with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags
