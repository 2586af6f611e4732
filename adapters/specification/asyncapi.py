"""The AsyncAPI document, from the msgspec types."""

from typing import Any

from adapters.specification.schemas import Json, SentArrival, schemas_of
from adapters.version import version
from allocator.messages.arrivals import Decision, Rejection, Waiting
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import Change, Request

PAYLOADS: dict[str, Any] = {
    "arrival": SentArrival | list[SentArrival],
    "control": Request,
    "decision": Decision | list[Decision],
    "waiting": Waiting,
    "change": Change,
    "rejection": Rejection,
    "certificate": Certificate,
    "witness": Witness,
}
# Each topic under the pool, its payload, whether the daemon receives it, and what it is for.
_TOPICS = (
    (
        "arrivals",
        "arrival",
        True,
        "An arrival, or a batch as an array or as JSON Lines; or a release or a decline.",
    ),
    ("control", "control", True, "A control message, if mqtt.control is on."),
    ("decisions", "decision", False, "A decision, or an array of them for a batch."),
    ("decisions/{user}", "decision", False, "The same, for a pool with route_by_user."),
    ("waiting", "waiting", False, "An arrival has joined the waiting line."),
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


def asyncapi() -> Json:
    """Describe the daemon's topics and their payloads as an AsyncAPI document."""
    roots, named = schemas_of(list(PAYLOADS.values()), "#/components/schemas/")
    payloads: Json = {name: {"payload": root} for name, root in zip(PAYLOADS, roots, strict=True)}
    del payloads["witness"]
    commands = [{"$ref": f"#/components/schemas/{name}"} for name in ("Release", "Decline")]
    payloads["arrival"] = {"payload": {"anyOf": [payloads["arrival"]["payload"], *commands]}}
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
