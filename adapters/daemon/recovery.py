"""A ledger from the journal: the latest snapshot, if it is sound, and then the blocks after it.

Snapshots and prices are only shortcuts. If one is damaged or from another version, it is ignored.
"""

import asyncio
import logging
import zlib
from typing import TypeVar

import msgspec
from msgspec import Raw, Struct

from adapters.daemon.ledger import Books, Ledger
from adapters.factories import encode_msgpack, from_name
from adapters.journal.entries import unseal
from adapters.journal.protocol import Journal, JournalError, scan
from allocator.engine import snapshot
from allocator.messages.certificates import Price

log = logging.getLogger(__name__)
T = TypeVar("T")

# Raise it whenever a snapshot's fields, or any account's, change.
SNAPSHOT_VERSION = 1
_IDS_PER_PART = 50_000


class _State(Struct):
    engine: snapshot.EngineState
    books: Books


class _Snapshot(Struct):
    version: int
    state: Raw
    ids: list[bytes]
    fingerprints: bytes


class Prices(Struct):
    """The prices in use once the block at `position` was applied, and their bound then."""

    position: int
    checksum: int
    prices: dict[str, Price]
    upper_bound: float


class Capture:
    """A ledger at one instant. Making it is quick; `encode` is not, and lets others run."""

    def __init__(self, ledger: Ledger) -> None:
        self._state = encode_msgpack(_State(snapshot.dump(ledger.engine), ledger.books))
        self._ids, self._fingerprints = ledger.engine.recent.dump()

    async def encode(self) -> bytes:
        parts = []
        for start in range(0, len(self._ids), _IDS_PER_PART):
            parts.append(encode_msgpack(self._ids[start : start + _IDS_PER_PART]))
            await asyncio.sleep(0)
        return with_checksum(
            _Snapshot(SNAPSHOT_VERSION, Raw(self._state), parts, self._fingerprints)
        )


def with_checksum(value: object) -> bytes:
    content = encode_msgpack(value)
    return content + zlib.crc32(content).to_bytes(4)


def checked(note: bytes | None, kind: type[T]) -> T | None:
    if not isinstance(note, bytes) or len(note) < 5:
        return None
    content = memoryview(note)[:-4]
    if zlib.crc32(content).to_bytes(4) != note[-4:]:
        return None
    try:
        return msgspec.msgpack.decode(content, type=kind, dec_hook=from_name)
    except msgspec.DecodeError:
        return None


async def recover(pool: str, journal: Journal) -> tuple[Ledger, int] | None:
    """The ledger and the position of the snapshot that it came from; None for an empty journal."""
    first, last = await journal.span()
    try:
        ledger = await _from_snapshot(pool, journal, first, last)
        snapshot_position = ledger.books.position if ledger else 0
        if ledger is None:
            if last < first:
                return None
            async for block in scan(journal, first, first):
                ledger = Ledger.resume(pool, block)
        assert ledger is not None
        prices = checked(await journal.get("prices"), Prices)
        _adopt(ledger, prices)
        async for block in scan(journal, ledger.books.position + 1, last):
            ledger.restore(block, unseal(block))
            _adopt(ledger, prices)
    except (ValueError, KeyError, JournalError) as error:
        raise JournalError(f"cannot recover pool {pool!r}: {error}") from None
    return ledger, snapshot_position


def _adopt(ledger: Ledger, prices: Prices | None) -> None:
    books = ledger.books
    if prices and (prices.position, prices.checksum) == (books.position, books.checksum):
        ledger.engine.epoch.adopt(prices.prices, prices.upper_bound)


async def _from_snapshot(pool: str, journal: Journal, first: int, last: int) -> Ledger | None:
    note = await journal.get("snapshot")
    if note is None:
        return None
    ledger = _load(pool, checked(note, _Snapshot))
    if ledger and ledger.books.position > last:
        raise JournalError(
            f"its snapshot was taken at block {ledger.books.position}, but the journal ends at "
            f"block {last}, so decisions are missing. Restore the journal; or, if you have just "
            "put back an older one on purpose, delete the snapshot"
        )
    if ledger and ledger.books.position >= first:
        async for block in scan(journal, ledger.books.position, ledger.books.position):
            unseal(block)
            if block.checksum == ledger.books.checksum:
                return ledger
    log.warning("the snapshot of pool %r is damaged or outdated; rebuilding from the journal", pool)
    return None


def _load(pool: str, stored: _Snapshot | None) -> Ledger | None:
    if stored is None or stored.version != SNAPSHOT_VERSION:
        return None
    try:
        state = msgspec.msgpack.decode(stored.state, type=_State, dec_hook=from_name)
        ids = [id for part in stored.ids for id in msgspec.msgpack.decode(part, type=list[str])]
        return Ledger(snapshot.load(pool, state.engine, ids, stored.fingerprints), state.books)
    except msgspec.DecodeError:
        return None
