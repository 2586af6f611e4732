"""How a name in a pool's definition leads to its code, so that each is registered only once.

A policy is registered by its name in `PolicyName`, and a rule by marking its key with `RuleKey`.
The name `round_robin` then stands for the class `RoundRobin` in the file `round_robin.py`.
"""

from importlib import import_module
from typing import Any

from msgspec import Struct
from msgspec.structs import fields


class RuleKey:
    """Marks a key of `Options` as the setting of a rule."""


def rule_keys(settings: type[Struct]) -> list[str]:
    """The keys of a struct that set a rule, in order."""
    return [
        field.name
        for field in fields(settings)
        for mark in getattr(field.type, "__metadata__", ())
        if isinstance(mark, RuleKey)
    ]


def class_named(package: str, name: str) -> Any:
    """The class that a registered name stands for. The name never comes from a pool's input."""
    return getattr(import_module(f"{package}.{name}"), name.title().replace("_", ""))
