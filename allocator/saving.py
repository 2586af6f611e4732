"""A pool as bytes. Every later version must read them: tests/storage holds a sample."""

import zlib
from collections.abc import Callable, Iterable
from typing import Any

import msgspec
from msgspec import Struct

from allocator.engine import snapshot
from allocator.errors import quote
from allocator.valuations.specs import Custom

_MAGIC = b"allocator pool\n"
# The state is a snapshot's. A change to what those hold needs a migration here.
_FORMAT = 1


class SavedPool(Struct):
    """All that `Pool.save` stores, and from which `Pool.load` makes the same pool again."""

    name: str
    state: snapshot.EngineState
    recent: tuple[list[str], list[Any]]
    tables: list[bytes] | None
    # As JSON, which unlike MessagePack holds any `meta`.
    decisions: bytes
    commands: int


def to_bytes(saved: SavedPool) -> bytes:
    """Encode a pool with its format and a checksum. Custom code is stored by its name only."""
    named: dict[str, object] = {}

    def name_code(code: object) -> str:
        if not callable(code):
            raise ValueError(f"a custom valuation's options hold {quote(code)}, which is not JSON")
        if named.setdefault(name := _name_of(code), code) is not code:
            raise ValueError(f"two custom valuations' factories are both named {name}")
        return name

    roster = saved.state.start.definition
    for valuation in *roster.users.values(), *saved.state.upcoming.values(), roster.options.default:
        if isinstance(valuation, Custom) and not _is_plain(valuation.options):
            raise ValueError("a custom valuation can be saved only if its options are plain JSON")
    content = bytes([_FORMAT]) + msgspec.msgpack.encode(saved, enc_hook=name_code)
    return _MAGIC + content + zlib.crc32(content).to_bytes(4)


def from_bytes(data: bytes, factories: Iterable[Callable[..., Any]]) -> SavedPool:
    """Check and decode what `to_bytes` made. Custom code comes only from `factories`."""
    known = {_name_of(factory): factory for factory in factories}

    def find_code(_: type, name: str) -> object:
        if name not in known:
            raise ValueError(f"the pool uses the custom code {name}; pass it in `factories`")
        return known[name]

    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"expected the bytes that `save` returned, not {quote(data)}")
    content = bytes(data[len(_MAGIC) : -4])
    if data[: len(_MAGIC)] != _MAGIC or zlib.crc32(content).to_bytes(4) != data[-4:]:
        raise ValueError("these bytes are not a saved pool, or are damaged or cut off")
    if content[0] > _FORMAT:
        raise ValueError(f"the pool was saved in format {content[0]}, by a newer allocator")
    try:
        return msgspec.msgpack.decode(content[1:], type=SavedPool, dec_hook=find_code)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None


def _name_of(code: object) -> str:
    source = code if hasattr(code, "__qualname__") else type(code)
    return f"{source.__module__}:{source.__qualname__}"


def _is_plain(options: dict[str, Any]) -> bool:
    try:
        return bool(msgspec.msgpack.decode(msgspec.msgpack.encode(options)) == options)
    except (TypeError, ValueError, OverflowError):
        return False
