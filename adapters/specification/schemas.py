"""JSON Schemas from the msgspec types, as a sender may write them."""

from typing import Any, TypeAlias, get_args

import msgspec
from msgspec import Struct

from allocator.messages.control import Request

Json: TypeAlias = dict[str, Any]
_Amount = float | str | None
_Costs = dict[str, float | str | dict[str, float | str]] | None
_ID = {"type": ["string", "integer"]}


class Arrival(Struct):
    """One resource. It needs `offers` or `kind`. A number may be written as text."""

    id: str | int
    offers: dict[str, _Amount | dict[str, _Amount]] | None = None
    kind: str | int | None = None
    meta: Any = None
    winners: int | None = None
    priority: _Amount = None
    wait: _Amount = None
    hold: _Amount = None
    costs: _Costs = None


SentArrival = Arrival


def schemas_of(kinds: list[Any], reference: str) -> tuple[list[Json], Json]:
    """A schema for each type, and the named schemas to which they point under `reference`."""
    roots, named = msgspec.json.schema_components(
        kinds, ref_template=reference + "{name}", schema_hook=lambda _: {"type": "string"}
    )
    for command in (named[kind.__name__] for kind in get_args(Request) if kind.__name__ in named):
        # What a sender may not say: code, and the fields that mark the daemon's own records.
        fields = command["properties"]
        for own in "source", "at", "pool", "stays_retired":
            fields.pop(own, None)
        fields.update({key: _ID for key in ("id", "arrival") if key in fields})
        if "costs" in fields:
            fields["costs"] = msgspec.json.schema(_Costs)
        if "spec" in fields:
            choices = fields["spec"]["anyOf"]
            choices[:] = [each for each in choices if not each.get("$ref", "").endswith("/Custom")]
        if "offers" in fields:
            fields["offers"] = msgspec.json.schema(dict[str, _Amount | dict[str, _Amount]])
    if "UserView" not in named:
        named.pop("Custom", None)
    return _tidied(list(roots)), _tidied(named)


def _tidied(node: Any) -> Any:
    """A schema without doctests, or OpenAPI's discriminator, which AsyncAPI spells otherwise."""
    if isinstance(node, list):
        return [_tidied(each) for each in node]
    if not isinstance(node, dict):
        return node
    is_keyword = "propertyName" in node.get("discriminator", ())
    tidied = {k: _tidied(v) for k, v in node.items() if k != "discriminator" or not is_keyword}
    if isinstance(description := tidied.get("description"), str):
        tidied["description"] = description.partition("\n")[0]
    return tidied
