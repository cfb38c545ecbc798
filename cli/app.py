"""The table of commands, and the way a failure becomes a message and an exit code."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from .interrupts import cleaning_up

#: Each is the function `command` of the module of that name. Only the one that is called gets
#: imported, which keeps `socfmu --help` quick.
COMMANDS = {
    "run": "Simulate the car, train and export estimators, co-simulate them and write a report.",
    "simulate": "Drive the vehicle alone over a cycle, and write its log.",
    "range": "Test a car's range by the WLTP's or the EPA's procedure.",
    "sample": "Write simulated cycler exports of one cell, to try the other commands on.",
    "inspect": "Show what would be read from each file, or what a model has learned.",
    "convert": "Turn a cycler export or a road log into a clean log.",
    "identify": "Fit a Thevenin cell to pulse or drive data.",
    "train": "Fit an estimator to logs, a cell or a data sheet, and write a model file.",
    "export": "Build an FMU, or plain C files, from a model file.",
    "estimate": "Run a model over logs that need no labels, and write every output.",
    "evaluate": "Replay logs through models or FMUs, and report the errors.",
    "sweep": "Run every combination of a scenario's swept values.",
    "compare": "Show which cases got better and worse between two FMUs, or two folders of results.",
    "reproduce": "Repeat a paper's experiment, and put its figures beside ours.",
}
BAD_INPUT = 2


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"socfmu {version('socfmu')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Battery state-of-charge estimators as FMUs, and an electric car to prove them in."""


def _application(called: str | None) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for name, summary in COMMANDS.items():
        function = import_module(f".{name}", __package__).command if name == called else lambda: None
        app.command(name, help=function.__doc__ or summary, short_help=summary)(function)
    return app


def dispatch(arguments: Sequence[str] | None) -> None:
    """Run the command that `arguments` name, or else that this process was started with, and exit."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Many Windows consoles are not UTF-8.
    called = next((word for word in words if word in COMMANDS), None)
    if called is None:
        _application(None)(words, prog_name="socfmu")
        return
    if arguments is None:  # The process is ours, and collecting all its objects would only delay its end.
        atexit.register(gc.freeze)
    # Windows shells leave wildcards to the program. Typer expands them if it reads sys.argv itself.
    _call(called, arguments)


def _call(called: str, words: Sequence[str] | None) -> None:
    from ..core.errors import InputError
    from ..core.output import file_error
    from .terminal import listening, show_error

    application = _application(called)
    try:
        with cleaning_up(), listening():
            # Reports record the command's words.
            application(words, prog_name="socfmu", obj=list(sys.argv[1:] if words is None else words))
    except InputError as error:
        show_error(str(error))
        sys.exit(BAD_INPUT)
    except MemoryError:
        show_error("This machine has too little memory for that. Use a shorter run, or fewer logs at a time.")
        sys.exit(BAD_INPUT)
    except OSError as error:  # Such as a closed folder on the way to a file, or a full temporary folder.
        show_error(str(file_error(error)))
        sys.exit(BAD_INPUT)
    except UnicodeEncodeError as error:
        if error.encoding != sys.getfilesystemencoding() or error.encoding == "utf-8":
            raise
        show_error(f"This locale cannot spell the file name {error.object!a}. Set PYTHONUTF8=1.")
        sys.exit(BAD_INPUT)
