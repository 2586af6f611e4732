"""Opening, to read, whichever store a configuration has."""

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TypeVar

from adapters.config.schema import Cluster
from adapters.errors import UsageError
from adapters.journal.protocol import Store
from adapters.journal.sqlite import FILE_NAME, SqliteStore

PATIENCE_SECONDS = 15.0

StoreT = TypeVar("StoreT", bound=Store)


@contextlib.asynccontextmanager
async def closing(store: StoreT) -> AsyncIterator[StoreT]:
    """Close the store when the block ends."""
    try:
        yield store
    finally:
        await store.close()


async def open_to_read(directory: Path, cluster: Cluster) -> Store:
    """Open the cluster's store if one is configured, or else the state directory's, read-only."""
    if cluster.servers:
        from adapters.journal.jetstream import JetStreamStore
        from adapters.journal.nats_connection import Nats

        return await JetStreamStore(Nats(cluster, PATIENCE_SECONDS), writable=False).open()
    require_journal(directory)
    return SqliteStore(directory, writable=False)


def require_journal(directory: Path) -> None:
    """Raise `UsageError` unless the state directory holds a journal."""
    if not (directory / FILE_NAME).exists():
        raise UsageError(f"there is no journal in {directory}; see --state")
