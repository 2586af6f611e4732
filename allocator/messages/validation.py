"""msgspec's conversion, with errors that name the whole key and suggest the nearest one."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from msgspec import inspect

from allocator.errors import quote, suggest

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_PLAIN_WORDS = {
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "bool": "true or false",
    "object": "a table",
    "array": "a list",
}


class Invalid(ValueError):
    """A value is wrong, and `key` says where it is, as in `pools.ads.users`."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)
        self.key = key


@contextlib.contextmanager
def blaming(key: str) -> Iterator[None]:
    """Name `key` in any ValueError raised inside."""
    try:
        yield
    except ValueError as error:
        raise Invalid(key, str(error)) from None


def join_key(parent: str, key: str) -> str:
    """Extend a dotted key by one part, which is quoted if TOML would need that."""
    part = key if _BARE_KEY.fullmatch(key) else quote(key)
    return f"{parent}.{part}" if parent else part


def convert(
    value: object, kind: Any, load: Callable[[str], object] | None = None, key: str = ""
) -> Any:
    """Convert `value` to a `kind`, or raise `Invalid` with the key of the part that is wrong.

    `load` turns text into the one type that msgspec cannot make: code.
    """

    def hook(_: type, name: object) -> object:
        if load is None or not isinstance(name, str):
            raise ValueError("expected 'module:name' in a configuration")
        return load(name)

    def attempt(value: object, kind: Any, key: str) -> Any:
        try:
            return msgspec.convert(value, kind, dec_hook=hook)
        except msgspec.ValidationError as error:
            # msgspec hides the keys of mappings, so go down to the part that fails by itself.
            for part in _parts(value, kind, key):
                attempt(*part)
            raise Invalid(key, _in_plain_words(str(error), value)) from None

    return attempt(value, kind, key)


def _parts(value: object, kind: Any, key: str) -> Iterator[tuple[object, Any, str]]:
    info = inspect.type_info(kind)
    choices = info.types if isinstance(info, inspect.UnionType) else (info,)
    for choice in choices:
        if isinstance(choice, inspect.LiteralType) and value not in choice.values:
            raise Invalid(key, _not_one_of(value, [str(option) for option in choice.values]))
    if not isinstance(value, dict):
        return
    if isinstance(info, inspect.DictType):
        for name, inner in value.items():
            yield inner, kind.__args__[1], join_key(key, str(name))
    elif structs := [choice for choice in choices if isinstance(choice, inspect.StructType)]:
        struct = _pick_struct(value, structs, key)
        types = {field.encode_name: field.type for field in msgspec.structs.fields(struct.cls)}
        for name, inner in value.items():
            if name in types:
                yield inner, types[name], join_key(key, name)
            elif name != struct.tag_field and struct.forbid_unknown_fields:
                hint = suggest(name, types) or f"; the keys here are {', '.join(types)}"
                raise Invalid(join_key(key, name), f"unknown key{hint}")
        for field in struct.fields:
            if field.required and field.name not in value:
                raise Invalid(join_key(key, field.name), "is required")


def _pick_struct(
    value: dict[str, Any], structs: list[inspect.StructType], key: str
) -> inspect.StructType:
    tag_field = structs[0].tag_field
    if tag_field is None:
        return structs[0]
    tags = {str(struct.tag): struct for struct in structs}
    if tag_field not in value:
        raise Invalid(join_key(key, tag_field), f"is required: one of {', '.join(tags)}")
    if str(value[tag_field]) not in tags:
        raise Invalid(join_key(key, tag_field), _not_one_of(value[tag_field], list(tags)))
    return tags[value[tag_field]]


def _not_one_of(value: object, options: list[str]) -> str:
    return f"{quote(value)} is not one of {', '.join(options)}{suggest(str(value), options)}"


def _in_plain_words(message: str, value: object) -> str:
    if not message.startswith("Expected"):
        return message
    wanted = message.removeprefix("Expected ").partition(", got")[0].replace(" | null", "")
    wanted = re.sub(r"`(\w+)`", lambda match: _PLAIN_WORDS.get(match[1], match[1]), wanted)
    return f"expected {wanted}, not {quote(value)}"
