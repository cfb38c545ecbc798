"""A program written against a release keeps working: its names, arguments, commands, flags and scenario keys.

released.txt is what this file printed when it was run as a script with the last release installed.
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import typer

from socfmu.cli import app
from socfmu.scenarios import scenario_schema

RELEASED = Path(__file__).with_name("released.txt")


def arguments(function):
    """Return the arguments' names: `*` marks one that needs its keyword, and `=` one that has a default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return [
        f"{'*' * (one.kind == one.KEYWORD_ONLY)}{one.name}{'=' * (one.default is not one.empty)}"
        for one in named
        if one.name != "self"
    ]


def python_names():
    for package in ("logs", "vehicle", "estimators", "fmu_src", "scenarios"):
        module = importlib.import_module(f"socfmu.{package}")
        for name in module.__all__:
            thing = getattr(module, name)
            if hasattr(thing, "model_rebuild"):
                thing.model_rebuild()  # A pydantic model shows its fields as arguments only once it is built.
            yield f"{package}.{name}", arguments(thing)
            ours = [kind for kind in getattr(thing, "__mro__", ()) if kind.__module__.startswith("socfmu")]
            members = {
                member for kind in ours for member in vars(kind) if not member.startswith(("_", "model_"))
            }
            members |= (
                {one.name for one in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
            )
            for member in sorted(member for member in members if not member.startswith("_")):
                value = getattr(thing, member, None)
                if inspect.isroutine(value) and (found := arguments(value)):
                    yield f"{package}.{name}.{member}", found
            if members:
                yield f"{package}.{name}.", [f"*{member}=" for member in sorted(members) if member[0] != "_"]


def surface():
    """Return the words of each thing that a user's program may rely on."""
    found = dict(python_names())
    for name in app.COMMANDS:
        command = typer.main.get_command(app._application(name)).commands[name]
        flags = [flag for one in command.params for flag in (*one.opts, *one.secondary_opts)]
        found[f"socfmu-{name}"] = [f"*{flag}=" for flag in flags if flag.startswith("-")]
    schema = json.loads(scenario_schema())
    found["scenario"] = [f"*{key}=" for key in schema["properties"]]
    return found


def breaks(old, new):
    """Return the words of `old` that a call could no longer use, and those of `new` that it would lack."""
    by_place = [word.rstrip("=") for word in new if word[0] != "*"]
    by_name = {word.strip("*="): word for word in new}
    lost = [
        word
        for place, word in enumerate(old)
        if word.strip("*=") not in by_name
        or (word[0] != "*" and by_place[place : place + 1] != [word.rstrip("=")])
        or (word[-1] == "=" and by_name[word.strip("*=")][-1] != "=")
    ]
    known = {word.strip("*=") for word in old}
    return lost + [word for name, word in by_name.items() if name not in known and word[-1] != "="]


def test_all_that_was_released_is_still_there():
    now = surface()
    released = [line.split() for line in RELEASED.read_text(encoding="utf-8").splitlines()]
    broken = {name: breaks(words, now[name]) if name in now else "gone" for name, *words in released}
    assert len(released) > 100 and not {name: words for name, words in broken.items() if words}


def test_a_moved_a_lost_and_a_newly_required_argument_are_found():
    old = ["log", "seed=", "*learn="]
    assert not breaks(old, ["log=", "seed=", "learn=", "*more="])
    assert breaks(old, ["log", "cell=", "seed=", "*rate"]) == ["seed=", "*learn=", "*rate"]


if __name__ == "__main__":
    print("\n".join(" ".join([name, *words]) for name, words in surface().items()))
