"""Moving a SQLite journal into a cluster. It can be interrupted, and run again."""

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path

from adapters.config.schema import Cluster
from adapters.errors import Failure
from adapters.journal.entries import decode_block
from adapters.journal.integrity import check_whole
from adapters.journal.jetstream import JetStreamJournal, JetStreamStore
from adapters.journal.nats_connection import Nats
from adapters.journal.protocol import MOVING_NOTE, NOTES, Journal, scan
from adapters.journal.sqlite import FILE_NAME, MIGRATED_NAME, SqliteStore
from adapters.journal.state_directory import claimed
from adapters.journal.stores import PATIENCE_SECONDS, closing


async def migrate(directory: Path, cluster: Cluster) -> AsyncIterator[tuple[str, int]]:
    """Move each pool into the cluster, and yield it with its last decision's `seq`."""
    with claimed(directory):
        nats = Nats(cluster, PATIENCE_SECONDS)
        async with (
            closing(await JetStreamStore(nats, writable=True).open()) as store,
            closing(SqliteStore(directory, writable=True)) as old,
        ):
            moves = {x: (await old.journal(x), await store.journal(x)) for x in await old.pools()}
            # Every pool is checked, and then marked, before any is copied. So a refusal changes
            # nothing, and after a crash no worker takes a pool that has yet to come for a new one.
            unfinished = [pool for pool, move in moves.items() if await _is_unfinished(pool, *move)]
            await asyncio.gather(*(moves[pool][1].put(MOVING_NOTE, b"yes") for pool in unfinished))
            for pool, (source, target) in moves.items():
                if pool in unfinished:
                    await copy_into_cluster(source, target)
                last = (await source.span())[1]
                yield pool, (await source.read(last, last))[0].last_seq
        # So that no daemon goes on with it, and writes a second history.
        (directory / FILE_NAME).rename(directory / MIGRATED_NAME)


async def _is_unfinished(pool: str, source: Journal, target: Journal) -> bool:
    """Whether the cluster has yet to go on from the source. Raises if it has another history."""
    _, last = await check_whole(pool, source)
    first, copied = await target.span()
    shared = min(copied, last)
    if copied >= first and await target.read(shared, shared) != await source.read(shared, shared):
        raise Failure(f"the cluster already has another history for pool {pool!r}")
    return copied <= last


async def copy_into_cluster(source: Journal, target: JetStreamJournal) -> None:
    """Copy what the cluster lacks of a journal that is marked as moving, and clear the mark."""
    first, last = await source.span()
    await target.begin_at(first)
    async for block in scan(source, max(first, (await target.span())[1] + 1), last):
        decode_block(block)
        await target.append([block])
    for name in NOTES:
        if note := await source.get(name):
            await target.put(name, note)
    await target.put(MOVING_NOTE, b"")
