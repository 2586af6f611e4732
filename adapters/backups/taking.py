"""Taking a backup, which is whole or fails."""

import os
import tempfile
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path

from adapters.config.load import Config
from adapters.errors import Failure, UsageError
from adapters.journal.entries import decisions_in
from adapters.journal.integrity import check_whole
from adapters.journal.protocol import Block, Journal, JournalError, Store, again_if_pruned, scan
from adapters.journal.sqlite import SqliteJournal, SqliteStore
from adapters.journal.stores import closing, open_to_read

_BLOCKS_PER_COMMIT = 200


async def back_up(config: Config, file: Path) -> dict[str, int]:
    """Copy every pool's journal into a new file, and return each pool's last `seq`.

    The file appears only once it is whole and checked.
    """
    if file.exists():
        raise UsageError(f"{file} exists, and a backup never overwrites")
    if not file.parent.is_dir():
        raise UsageError(f"cannot write {file}: there is no folder {file.parent}")
    # A backup holds all that the state directory does, so it is as private.
    os.umask(0o077)
    with tempfile.TemporaryDirectory(prefix=f".{file.name}-", dir=file.parent) as folder:
        async with closing(await open_to_read(config.state_directory, config.cluster())) as store:
            # The configuration's pools too, since a journal that is lost is not listed.
            for pool in (pools := sorted({*await store.pools(), *config.pools})):
                await check_whole(pool, await store.journal(pool))
            draft = await _copy(store, pools, Path(folder))
        if not (last_seqs := await check_backup(draft)):
            raise Failure(f"there is nothing to back up, as {config.journal_place} holds no pool")
        sync(draft)
        draft.rename(file)
    sync(file.parent)
    return last_seqs


async def check_backup(file: Path) -> dict[str, int]:
    """Read a backup through, so that any damage raises, and return each pool's last `seq`."""
    last_seqs = {}
    async with closing(SqliteStore(file.parent, writable=False, name=file.name)) as store:
        for pool in await store.pools():
            span = await check_whole(pool, journal := await store.journal(pool))
            try:
                async for block in scan(journal, *span):
                    decisions_in(block)
                    last_seqs[pool] = block.last_seq
            except JournalError as error:
                raise JournalError(f"pool {pool!r}: {error}") from None
    return last_seqs


async def append_all(
    blocks: AsyncIterator[Block], target: SqliteJournal, *, allow_gaps: bool = False
) -> None:
    """Copy blocks into a journal, many to a commit."""
    waiting: list[Block] = []
    async for block in blocks:
        waiting.append(block)
        if len(waiting) >= _BLOCKS_PER_COMMIT:
            await target.append(waiting, allow_gaps=allow_gaps)
            waiting = []
    await target.append(waiting, allow_gaps=allow_gaps)


def sync(path: Path) -> None:
    """Make a file's content, or a folder's names, durable."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


async def _copy(store: Store, pools: list[str], folder: Path) -> Path:
    draft = folder / "copy.sqlite"
    if isinstance(store, SqliteStore):
        await store.copy_to(draft)
        return draft
    async with closing(SqliteStore(folder, writable=True)) as target:
        for pool in pools:
            try:
                journals = await store.journal(pool), await target.journal(pool)
                await again_if_pruned(partial(_copy_pool, *journals))
            except JournalError as error:
                raise JournalError(f"pool {pool!r}: {error}") from None
        # Once more, which leaves one file that needs no write-ahead log to be read.
        await target.copy_to(draft)
    return draft


async def _copy_pool(source: Journal, target: SqliteJournal) -> None:
    """Copy the blocks that one pool has now, in place of any that retention has since dropped.

    Pools are independent, so each one's blocks up to any moment are a consistent copy.
    """
    confirmed, (first, last) = await source.get("confirmed"), await source.span()
    await target.prune(first)
    await append_all(scan(source, first, last), target)
    if confirmed:
        await target.put("confirmed", confirmed)
