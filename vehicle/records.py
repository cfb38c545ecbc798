"""The numbers of a document as a named tuple, which `core.translator` makes a structure of C."""

from functools import cache
from typing import Any, NamedTuple, get_args

from ..core.documents import Document


@cache
def numbers_of(schema: type[Document]) -> Any:
    """Return the type that has the numbers and flags of `schema`, and those of the documents in it.

    Its attribute `schema` leads back.
    """
    fields = []
    for name, field in schema.model_fields.items():
        options = get_args(field.annotation)
        kind = options[0] if type(None) in options else field.annotation
        if isinstance(kind, type) and issubclass(kind, Document) and numbers_of(kind)._fields:
            fields.append((name, numbers_of(kind)))
        elif kind in (float, int, bool):
            fields.append((name, kind))
    make: Any = NamedTuple  # Type checkers cannot follow a type that is made at run time.
    record = make(schema.__name__, fields)
    record.schema = schema
    return record
