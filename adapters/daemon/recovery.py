"""A pool's state from the journal: the latest snapshot, if sound, and the blocks after it.

Snapshots and prices are only shortcuts. If one is damaged or from another version, it is ignored.
"""

import asyncio
import logging
from typing import Any

import msgspec
from msgspec import Raw, Struct

from adapters.daemon.index import Index
from adapters.daemon.journaled import JournaledEngine
from adapters.factories import encode_msgpack, from_name
from adapters.journal.entries import decode_block
from adapters.journal.integrity import check_reaches, check_whole
from adapters.journal.notes import checked, with_checksum
from adapters.journal.protocol import Fenced, Journal, JournalError, Lost, Pruned, scan
from allocator.engine import snapshot
from allocator.messages.certificates import Price, Prices, QuotaPrices

log = logging.getLogger(__name__)

# Raise it whenever a snapshot's fields, or any account's, change.
SNAPSHOT_VERSION = 7
_IDS_PER_PART = 50_000


class _State(Struct):
    """A snapshot's small part, which is encoded at once."""

    engine: snapshot.EngineState
    index: Index


class _Snapshot(Struct):
    """A snapshot as it is stored, with the recent ids in parts."""

    version: int
    state: Raw
    ids: list[bytes]
    details: list[Any]


class PricesNote(Struct):
    """The prices in use once the block at `position` was applied, and their bound then."""

    position: int
    checksum: int
    prices: dict[str, Price]
    upper_bound: float
    capacity_prices: dict[str, float] = {}
    priced_budgets: dict[str, float] = {}
    quota_prices: QuotaPrices = {}


class Capture:
    """A pool's state at one instant. Making it is quick; `encode` is not, and lets others run."""

    def __init__(self, state: JournaledEngine) -> None:
        self._state = encode_msgpack(_State(snapshot.dump(state.engine), state.index))
        self._ids, self._details = state.engine.recent.dump()

    async def encode(self) -> bytes:
        """The snapshot, as a note for the journal."""
        parts = []
        for start in range(0, len(self._ids), _IDS_PER_PART):
            parts.append(encode_msgpack(self._ids[start : start + _IDS_PER_PART]))
            await asyncio.sleep(0)
        self._ids.clear()
        return with_checksum(_Snapshot(SNAPSHOT_VERSION, Raw(self._state), parts, self._details))


async def recover(pool: str, journal: Journal) -> tuple[JournaledEngine, int] | None:
    """The state, and the position of the snapshot that it came from; None for an empty journal."""
    await check_whole(pool, journal)
    try:
        state = await from_snapshot(pool, journal)
        first, last = await journal.span()
        snapshot_position = state.index.position if state else 0
        if state is None:
            if last < first:
                return None
            async for block in scan(journal, first, first):
                state = JournaledEngine.resume(pool, block)
        assert state is not None
        prices = checked(await journal.get("prices"), PricesNote)
        _adopt(state, prices)
        async for block in scan(journal, state.index.position + 1, last):
            state.redo(block, decode_block(block))
            _adopt(state, prices)
    except Pruned:  # By a former owner that had not yet stopped.
        return await recover(pool, journal)
    except (Fenced, Lost):
        raise
    except (ValueError, KeyError, JournalError) as error:
        raise JournalError(f"cannot recover pool {pool!r}: {error}") from None
    return state, snapshot_position


def _adopt(state: JournaledEngine, note: PricesNote | None) -> None:
    index = state.index
    if note and (note.position, note.checksum) == (index.position, index.checksum):
        prices = Prices(note.prices, note.capacity_prices, note.priced_budgets, note.quota_prices)
        state.engine.epoch.dual.adopt(prices, note.upper_bound)


async def from_snapshot(pool: str, journal: Journal) -> JournaledEngine | None:
    """The state that the journal's snapshot holds, or None if it has no sound one."""
    # Read before the journal's end is, since a former owner may still be adding to both.
    note = await journal.get("snapshot")
    if note is None:
        return None
    if state := _load(pool, checked(note, _Snapshot)):
        position = state.index.position
        first, _ = await check_reaches(pool, journal, position, "its snapshot was taken at")
        async for block in scan(journal, max(first, position), position):
            decode_block(block)
            if block.checksum == state.index.checksum:
                return state
    log.warning("the snapshot of pool %r is damaged or outdated; rebuilding from the journal", pool)
    return None


def _load(pool: str, stored: _Snapshot | None) -> JournaledEngine | None:
    if stored is None or stored.version != SNAPSHOT_VERSION:
        return None
    try:
        saved = msgspec.msgpack.decode(stored.state, type=_State, dec_hook=from_name)
        engine = snapshot.load(pool, saved.engine)
        ids = [id for part in stored.ids for id in msgspec.msgpack.decode(part, type=list[str])]
        engine.recent.load(ids, stored.details)
        return JournaledEngine(engine, saved.index)
    except msgspec.DecodeError:
        return None
