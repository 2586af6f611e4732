"""Every generated document, by its path under docs/."""

import json

from adapters.specification.asyncapi import PAYLOADS, asyncapi
from adapters.specification.openapi import openapi
from adapters.specification.schemas import schemas_of


def documents() -> dict[str, str]:
    """The text of each generated document, by its path under docs/."""
    made = {"asyncapi.json": asyncapi(), "openapi.json": openapi()}
    for name, kind in PAYLOADS.items():
        (root,), named = schemas_of([kind], "#/$defs/")
        dialect = "https://json-schema.org/draft/2020-12/schema"
        made[f"schemas/{name}.json"] = {"$schema": dialect, **root, "$defs": named}
    return {path: json.dumps(document, indent=2) + "\n" for path, document in made.items()}
