"""Moving a SQLite journal into a cluster. It can be interrupted, and run again."""

from collections.abc import AsyncIterator
from pathlib import Path

from adapters.config.schema import Cluster
from adapters.errors import Failure
from adapters.journal.entries import decode_block
from adapters.journal.jetstream import JetStreamJournal, JetStreamStore
from adapters.journal.nats_connection import Nats
from adapters.journal.protocol import MOVING_NOTE, NOTES, Journal, scan
from adapters.journal.sqlite import FILE_NAME, MIGRATED_NAME, SqliteStore
from adapters.journal.state_directory import claimed
from adapters.journal.stores import PATIENCE_SECONDS


async def migrate(directory: Path, cluster: Cluster) -> AsyncIterator[tuple[str, int]]:
    """Move each pool into the cluster, and yield it with its last decision's `seq`."""
    with claimed(directory):
        target = await JetStreamStore(Nats(cluster, PATIENCE_SECONDS), writable=True).open()
        source = SqliteStore(directory, writable=True)
        try:
            for pool in await source.pools():
                yield (
                    pool,
                    await copy_into_cluster(
                        pool, await source.journal(pool), await target.journal(pool)
                    ),
                )
        finally:
            await source.close()
            await target.close()
        # So that no daemon goes on with it, and writes a second history.
        (directory / FILE_NAME).rename(directory / MIGRATED_NAME)


async def copy_into_cluster(pool: str, source: Journal, target: JetStreamJournal) -> int:
    """Copy what the cluster still lacks of one pool's journal, and return the last `seq`."""
    first, last = await source.span()
    await target.begin_at(first)
    copied = (await target.span())[1]
    shared = min(copied, last)
    if shared and await target.read(shared, shared) != await source.read(shared, shared):
        raise Failure(f"the cluster already has another history for pool {pool!r}")
    if copied <= last:
        await target.put(MOVING_NOTE, b"yes")
        async for block in scan(source, max(first, copied + 1), last):
            decode_block(block)
            await target.append([block])
        for name in NOTES:
            if note := await source.get(name):
                await target.put(name, note)
        await target.put(MOVING_NOTE, b"")
    return (await source.read(last, last))[0].last_seq
