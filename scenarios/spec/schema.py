"""The JSON Schema of scenario files, for editors."""

import json
from typing import Any

from ...estimators import ESTIMATORS
from ...estimators.registry import estimator_class
from ...vehicle import CELLS, CYCLES, VEHICLES, Vehicle
from .names import ALL
from .requirements import NUMBERS
from .scenario import Scenario
from .sweep_plan import Spread


def _named(*names: str) -> dict[str, Any]:
    """Return the schema of a string that is a path, or one of `names`, which editors then offer."""
    return {"anyOf": [{"enum": list(names)}, {"type": "string"}]}


def _one_or_many(schema: dict[str, Any], item: dict[str, Any]) -> dict[str, Any]:
    return {"description": schema["description"], "anyOf": [{"type": "array", "items": item}, item]}


def _pruned(node: Any) -> Any:
    """Return a schema without null, which TOML cannot write, and without titles that repeat a key."""
    if isinstance(node, list):
        return [_pruned(item) for item in node if item != {"type": "null"}]
    if isinstance(node, dict):
        return {key: _pruned(value) for key, value in node.items() if value is not None and key != "title"}
    return node


def scenario_schema() -> str:
    """Return the JSON Schema of a scenario file, as text."""
    schema = Scenario.model_json_schema()
    keys, definitions = schema["properties"], schema["$defs"]

    def included(part: dict[str, Any]) -> dict[str, Any]:
        definitions.update(part.pop("$defs", {}))
        return part

    vehicle = included(Vehicle.model_json_schema())
    vehicle["properties"] |= {
        "base": _named(*VEHICLES),
        "cell": {"anyOf": [_named(*CELLS), {"type": "object"}]},
        "cell_capacity_ah": {"type": "number", "description": "Scales the cell to this capacity"},
    }
    definitions["Motor"]["properties"]["efficiency_map"]["anyOf"].append({"type": "string"})
    # A table changes the keys that it has, so none is required.
    definitions["CoastDown"].pop("required")
    keys["vehicle"] = {"description": keys["vehicle"]["description"], "anyOf": [vehicle, _named(*VEHICLES)]}
    keys["cell"] = {"description": keys["cell"]["description"], **_named(*CELLS)}
    keys["cycles"] = _one_or_many(keys["cycles"], {"anyOf": [_named(*CYCLES), {"$ref": "#/$defs/Route"}]})
    keys["estimators"] = _one_or_many(keys["estimators"], _named(*ESTIMATORS, ALL))
    keys["fmus"] = _one_or_many(keys["fmus"], keys["fmus"]["items"])
    for key in ("logs", "faults", "require"):
        keys[key] = _one_or_many(keys[key], keys[key]["items"])
    for table in ("Fault", "Requirement"):
        span = definitions[table]["properties"]
        span["cycles"] = _one_or_many(span["cycles"], {"type": "string"})
    definitions["Requirement"]["properties"]["figure"] |= _named(*NUMBERS)
    options = {name: included(estimator_class(name).Options.model_json_schema()) for name in ESTIMATORS}
    keys["options"] |= {"properties": options, "additionalProperties": False}
    scalar = {"type": ["number", "string", "boolean"]}
    definitions["SweptValues"] = {
        "anyOf": [
            {"type": "array", "items": scalar, "minItems": 1},
            included(Spread.model_json_schema()),
            {"type": "object", "additionalProperties": {"$ref": "#/$defs/SweptValues"}},
        ]
    }
    keys["sweep"] |= {
        "properties": {"samples": {"type": "integer", "minimum": 1}, "search": {"enum": list(NUMBERS)}},
        "additionalProperties": {"$ref": "#/$defs/SweptValues"},
    }
    return json.dumps(
        {"$schema": "https://json-schema.org/draft/2020-12/schema", **_pruned(schema)}, indent=1
    )
