"""A pool as bytes. Every later version must read them: tests/storage holds samples."""

import zlib
from collections.abc import Callable, Iterable
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from allocator.engine import snapshot
from allocator.errors import quote
from allocator.valuations.specs import (
    VALUATIONS,
    AnyValuation,
    Custom,
    table_key,
    with_changes,
)

_MAGIC = b"allocator pool\n"
# The state is a snapshot's. A change to what those hold needs a migration here.
_FORMAT = 2


class SavedPool(Struct):
    """All that `Pool.save` stores, and from which `Pool.load` makes the same pool again."""

    name: str
    state: snapshot.EngineState
    recent: tuple[list[str], list[Any]]
    tables: list[bytes] | None
    # As JSON, which unlike MessagePack holds any `meta`.
    decisions: bytes
    commands: int
    # From format 2 on, the valuations' topics and options are stored here, each distinct one once.
    shared: list[dict[str, Any]] = []
    # For each valuation that has either, in order, its place in `shared`.
    shared_places: list[int] = []


def to_bytes(saved: SavedPool) -> bytes:
    """Encode a pool with its format and a checksum. Custom code is stored by its name only."""
    packer = _Packer()
    state = _with_valuations(saved.state, packer.pack)
    saved = replace(saved, state=state, shared=packer.shared, shared_places=packer.places)
    content = bytes([_FORMAT]) + msgspec.msgpack.encode(saved)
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
        saved = msgspec.msgpack.decode(content[1:], type=SavedPool, dec_hook=find_code)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
    places = iter(saved.shared_places)

    def unpack(valuation: AnyValuation) -> AnyValuation:
        key = table_key(valuation) if saved.shared else None
        return with_changes(valuation, {key: saved.shared[next(places)]}) if key else valuation

    return replace(saved, state=_with_valuations(saved.state, unpack))


class _Packer:
    """Makes valuations ready to be stored, and refuses any that could not be loaded again."""

    def __init__(self) -> None:
        self.shared: list[dict[str, Any]] = []
        self.places: list[int] = []
        self._by_identity: dict[int, int] = {}
        self._by_content: dict[bytes, int] = {}
        self._factories: dict[str, object] = {}

    def pack(self, valuation: AnyValuation) -> AnyValuation:
        """The valuation with its table taken out, and with a name in place of its code."""
        kind, changes = type(valuation), dict[str, Any]()
        loaded_as = VALUATIONS.get(str(kind.__struct_config__.tag))
        if loaded_as is None or loaded_as.__struct_fields__ != kind.__struct_fields__:
            raise ValueError(f"{kind.__name__} is not a built-in valuation; pickle the pool")
        if key := table_key(valuation):
            self.places.append(self._place_of(getattr(valuation, key)))
            changes[key] = {}
        if isinstance(valuation, Custom):
            changes["factory"] = name = _name_of(valuation.factory)
            known = self._factories.setdefault(name, valuation.factory)
            if known is not valuation.factory and known != valuation.factory:
                raise ValueError(f"two custom valuations' factories are both named {name}")
        return with_changes(valuation, changes) if changes else valuation

    def _place_of(self, table: dict[str, Any]) -> int:
        if id(table) not in self._by_identity:
            place = self._by_content.setdefault(_encoded(table), len(self.shared))
            if place == len(self.shared):
                self.shared.append(table)
            self._by_identity[id(table)] = place
        return self._by_identity[id(table)]


def _with_valuations(
    state: snapshot.EngineState, change: Callable[[AnyValuation], AnyValuation]
) -> snapshot.EngineState:
    """The state with each of its valuations changed, always in the same order."""
    definition = state.start.definition
    default, upcoming_default = (
        None if each is None else change(each)
        for each in (definition.options.default, state.upcoming_default)
    )
    users, upcoming = (
        {name: change(valuation) for name, valuation in each.items()}
        for each in (definition.users, state.upcoming)
    )
    options = replace(definition.options, default=default)
    start = replace(state.start, definition=replace(definition, users=users, options=options))
    return replace(state, start=start, upcoming=upcoming, upcoming_default=upcoming_default)


def _name_of(code: object) -> str:
    source = code if hasattr(code, "__qualname__") else type(code)
    return f"{source.__module__}:{source.__qualname__}"


def _encoded(table: dict[str, Any]) -> bytes:
    try:
        encoded = msgspec.msgpack.encode(table)
        if msgspec.msgpack.decode(encoded, type=dict[str, Any]) == table:
            return encoded
    except (TypeError, ValueError, OverflowError, RecursionError, msgspec.DecodeError):
        pass
    raise ValueError("a valuation can be saved only if its options or topics are plain JSON")
