"""The AsyncAPI document and the JSON Schemas, from the msgspec types.

`python -m adapters.specification.asyncapi docs` writes them.
"""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from adapters.version import version
from allocator.messages.arrivals import Decision, Rejection
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import Change, NewEpoch, RetireUser, SetOffers, SetUser

Json = dict[str, Any]
_Amount = float | str | None


class Arrival(msgspec.Struct):
    """One resource. It needs `offers` or `kind`. A number may be written as text."""

    id: str | int
    offers: dict[str, _Amount | dict[str, _Amount]] | None = None
    kind: str | int | None = None
    meta: Any = None


_COMMANDS = SetUser, RetireUser, SetOffers, NewEpoch
_PAYLOADS: dict[str, Any] = {
    "arrival": Arrival | list[Arrival],
    "control": SetUser | RetireUser | SetOffers | NewEpoch,
    "decision": Decision | list[Decision],
    "change": Change,
    "rejection": Rejection,
    "certificate": Certificate,
    "witness": Witness,
}
# Each topic under the pool, its payload, whether the daemon receives it, and what it is for.
_TOPICS = (
    ("arrivals", "arrival", True, "An arrival, or a batch as an array or as JSON Lines."),
    ("control", "control", True, "A control message, if mqtt.control is on."),
    ("decisions", "decision", False, "A decision, or an array of them for a batch."),
    ("decisions/{user}", "decision", False, "The same, for a pool with route_by_user."),
    ("changes", "change", False, "The answer to a control message."),
    ("rejections", "rejection", False, "One for each arrival or message refused."),
    ("certificate", "certificate", False, "The current certificate. Retained."),
    ("epochs", "certificate", False, "An ended epoch's final certificate."),
)
_PARAMETERS = {
    "prefix": {"description": "mqtt.prefix", "default": "allocator"},
    "pool": {"description": "The pool's name."},
    "user": {"description": "The winner's name, percent-encoded."},
}


def _schemas(kinds: list[Any], reference: str) -> tuple[list[Json], Json]:
    roots, named = msgspec.json.schema_components(
        kinds, ref_template=reference + "{name}", schema_hook=lambda _: {"type": "string"}
    )
    # What a sender may not say: code, and the fields that mark the daemon's own records.
    named.pop("Custom", None)
    for command in (named[kind.__name__] for kind in _COMMANDS if kind.__name__ in named):
        fields = command["properties"]
        del fields["source"], fields["at"], fields["pool"]
        fields["id"] = {"type": ["string", "integer"]}
        if "offers" in fields:
            fields["offers"] = msgspec.json.schema(dict[str, _Amount | dict[str, _Amount]])
    return _tidied(list(roots)), _tidied(named)


def _tidied(node: Any) -> Any:
    """Without doctests, and without OpenAPI's discriminator, which AsyncAPI spells otherwise."""
    if isinstance(node, list):
        return [_tidied(each) for each in node if not str(each).endswith("/Custom'}")]
    if not isinstance(node, dict):
        return node
    tidied = {key: _tidied(value) for key, value in node.items() if key != "discriminator"}
    if isinstance(description := tidied.get("description"), str):
        tidied["description"] = description.partition("\n")[0]
    return tidied


def _asyncapi() -> Json:
    roots, named = _schemas(list(_PAYLOADS.values()), "#/components/schemas/")
    payloads: Json = {name: {"payload": root} for name, root in zip(_PAYLOADS, roots, strict=True)}
    del payloads["witness"]
    payloads["status"] = {"contentType": "text/plain", "payload": {"enum": ["online", "offline"]}}
    topics = [(f"{{prefix}}/{{pool}}/{topic}", *rest) for topic, *rest in _TOPICS]
    topics.append(("{prefix}/status", "status", False, "Retained, and the last will."))
    channels, operations = {}, {}
    for address, payload, received, description in topics:
        name = str(address).rpartition("/")[2].replace("{user}", "decisionsByUser")
        channels[name] = {
            "address": address,
            "description": description,
            "parameters": {
                key: each for key, each in _PARAMETERS.items() if f"{{{key}}}" in str(address)
            },
            "messages": {payload: {"$ref": f"#/components/messages/{payload}"}},
        }
        operations[name] = {
            "action": "receive" if received else "send",
            "channel": {"$ref": f"#/channels/{name}"},
            "bindings": {"mqtt": {"qos": 1, "retain": name in ("certificate", "status")}},
        }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "allocator", "version": version()},
        "defaultContentType": "application/json",
        "servers": {"embedded": {"host": "127.0.0.1:1883", "protocol": "mqtt"}},
        "channels": channels,
        "operations": operations,
        "components": {"messages": payloads, "schemas": named},
    }


def documents() -> dict[str, str]:
    """Each file's path under docs/, and its text."""
    made = {"asyncapi.json": _asyncapi()}
    for name, kind in _PAYLOADS.items():
        (root,), named = _schemas([kind], "#/$defs/")
        dialect = "https://json-schema.org/draft/2020-12/schema"
        made[f"schemas/{name}.json"] = {"$schema": dialect, **root, "$defs": named}
    return {path: json.dumps(document, indent=2) + "\n" for path, document in made.items()}


if __name__ == "__main__":
    for path, text in documents().items():
        Path(sys.argv[1], path).write_text(text)
