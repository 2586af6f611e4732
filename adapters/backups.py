"""Backups. One is a SQLite journal, whether it is of a single daemon or of a cluster."""

import contextlib
import os
import tempfile
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from adapters.config.load import Config
from adapters.config.schema import Cluster
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.recovery import Capture, recover
from adapters.errors import Failure, UsageError
from adapters.journal.entries import decisions_in
from adapters.journal.protocol import MOVING_NOTE, Block, Journal, JournalError, Store, scan
from adapters.journal.sqlite import FILE_NAME, RESTORING_NAME, SqliteJournal, SqliteStore
from adapters.journal.state_directory import claimed
from adapters.journal.stores import PATIENCE_SECONDS, open_to_read
from allocator.messages.control import SkipTo
from allocator.messages.definition import Definition

# 2025-01-01. No pool decides a million arrivals a second, so the microseconds since then are past
# any `seq` in use, and stay exact as a JSON number for centuries.
_ORIGIN_SECONDS = 1_735_689_600
_BLOCKS_PER_COMMIT = 200

StoreT = TypeVar("StoreT", bound=Store)


@dataclass(frozen=True)
class Restored:
    """What a restore did: each pool's last `seq`, where `seq` goes on, and what was set aside."""

    last_seqs: dict[str, int]
    skipped_to: int
    replaced: Path | None


async def back_up(directory: Path, cluster: Cluster, file: Path) -> dict[str, int]:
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
        async with _closing(await open_to_read(directory, cluster)) as store:
            draft = await _copy(store, Path(folder))
        last_seqs = await _check(draft)
        _sync(draft)
        draft.rename(file)
    _sync(file.parent)
    return last_seqs


async def restore(config: Config, file: Path) -> Restored:
    """Replace the configuration's journal with a backup.

    Nothing is replaced until the backup has been checked and each of its pools recovered.
    """
    if not file.is_file():
        raise UsageError(f"there is no backup {file}")
    directory, cluster = config.state_directory, config.cluster()
    with (
        claimed(directory),
        tempfile.TemporaryDirectory(dir=directory, prefix="restore-") as folder,
    ):
        replaced = directory / f"replaced-{time.strftime('%Y%m%dT%H%M%S')}-{Path(folder).name[-4:]}"
        async with _closing(SqliteStore(file.parent, writable=False, name=file.name)) as backup:
            await backup.copy_to(draft := Path(folder, FILE_NAME))
        last_seqs = await _check(draft)
        if cluster.servers:
            skipped_to = await _restore_cluster(config, draft, last_seqs, replaced)
        else:
            lost = await _last_seqs_if_readable(directory)
            skipped_to = await _skip_ahead(config, draft.parent, last_seqs, lost)
            _swap_files(directory, draft.parent, replaced)
    return Restored(last_seqs, skipped_to, replaced if replaced.exists() else None)


@contextlib.asynccontextmanager
async def _closing(store: StoreT) -> AsyncIterator[StoreT]:
    try:
        yield store
    finally:
        await store.close()


async def _copy(store: Store, folder: Path) -> Path:
    draft = folder / "copy.sqlite"
    if isinstance(store, SqliteStore):
        await store.copy_to(draft)
        return draft
    async with _closing(SqliteStore(folder, writable=True)) as target:
        for pool in await store.pools():
            await _copy_pool(await store.journal(pool), await target.journal(pool))
        # Once more, which leaves one file that needs no write-ahead log to be read.
        await target.copy_to(draft)
    return draft


async def _copy_pool(source: Journal, target: SqliteJournal) -> None:
    """Copy the blocks that one pool has now.

    Pools are independent, so each one's blocks up to any moment are a consistent copy.
    """
    confirmed, (first, last) = await source.get("confirmed"), await source.span()
    await target.begin_at(first)
    blocks: list[Block] = []
    async for block in scan(source, first, last):
        blocks.append(block)
        if len(blocks) >= _BLOCKS_PER_COMMIT or block.position == last:
            await target.append(blocks)
            blocks = []
    if confirmed:
        await target.put("confirmed", confirmed)


async def _check(file: Path) -> dict[str, int]:
    """Read a backup through, so that any damage raises, and return each pool's last `seq`."""
    last_seqs = {}
    async with _closing(SqliteStore(file.parent, writable=False, name=file.name)) as store:
        for pool in await store.pools():
            journal = await store.journal(pool)
            async for block in scan(journal, *await journal.span()):
                decisions_in(block)
                last_seqs[pool] = block.last_seq
    return last_seqs


async def _last_seqs(store: Store) -> dict[str, int]:
    last_seqs = {}
    for pool in await store.pools():
        journal = await store.journal(pool)
        last = (await journal.span())[1]
        last_seqs[pool] = max((each.last_seq for each in await journal.read(last, last)), default=0)
    return last_seqs


async def _last_seqs_if_readable(directory: Path) -> dict[str, int]:
    """Each pool's last `seq`, or nothing, as the journal to be replaced may be damaged or gone."""
    with contextlib.suppress(JournalError):
        async with _closing(SqliteStore(directory, writable=False)) as store:
            return await _last_seqs(store)
    return {}


async def _skip_ahead(
    config: Config, folder: Path, kept: dict[str, int], lost: dict[str, int]
) -> int:
    """Journal a gap in every pool, so that no lost decision's `seq` is used again.

    A pool that began only after the backup gets one too. Returns the `seq` at which the gap ends.
    """
    now = time.time()
    seq = max([int((now - _ORIGIN_SECONDS) * 1e6), *kept.values(), *lost.values()])
    async with _closing(SqliteStore(folder, writable=True)) as store:
        for pool in {**kept, **lost, **config.pools}:
            journal = await store.journal(pool)
            recovered = await recover(pool, journal)
            definition = config.pools.get(pool, Definition())
            state = recovered[0] if recovered else JournaledEngine.begin(pool, definition, now)
            state.command(SkipTo(seq, id=f"restore-{seq}", source="restore"))
            await journal.append(state.uncommitted(at_least_one=False))
            await journal.put("snapshot", await Capture(state).encode())
    return seq


def _swap_files(directory: Path, prepared: Path, replaced: Path) -> None:
    """Move the old journal aside, and the prepared one into its place.

    The old write-ahead log goes with its journal, since it would corrupt the new one.
    """
    marker = directory / RESTORING_NAME
    # While it exists no daemon starts, so a crash cannot leave half a swap in use.
    marker.touch()
    _sync(directory)
    for old in [*directory.glob(f"{FILE_NAME}*"), *directory.glob("*.snapshot")]:
        replaced.mkdir(exist_ok=True)
        old.rename(replaced / old.name)
    for new in prepared.iterdir():
        _sync(new)
        new.rename(directory / new.name)
    _sync(directory)
    marker.unlink()


async def _restore_cluster(
    config: Config, draft: Path, kept: dict[str, int], replaced: Path
) -> int:
    from adapters.cluster.migration import copy_into_cluster
    from adapters.cluster.placement import living_workers
    from adapters.journal.jetstream import JetStreamStore
    from adapters.journal.nats_connection import Nats

    cluster = config.cluster()
    async with _closing(
        await JetStreamStore(Nats(cluster, PATIENCE_SECONDS), True).open()
    ) as store:
        if workers := await store.nats.persistently(lambda: living_workers(store.nats)):
            raise Failure(
                f"stop every worker first; these hold a lease: {', '.join(sorted(workers))}"
            )
        lost = await _last_seqs(store)
        skipped_to = await _skip_ahead(config, draft.parent, kept, lost)
        if lost:
            # Not checked, since damage may be the very reason for the restore.
            with tempfile.TemporaryDirectory(dir=replaced.parent) as folder:
                _sync(copy := await _copy(store, Path(folder)))
                replaced.mkdir()
                copy.rename(replaced / FILE_NAME)
        async with _closing(SqliteStore(draft.parent, writable=False)) as source:
            targets = {pool: await store.journal(pool) for pool in await source.pools()}
            for target in targets.values():
                await target.put(MOVING_NOTE, b"yes")
            for pool, target in targets.items():
                await target.delete()
                await copy_into_cluster(pool, await source.journal(pool), target)
    return skipped_to


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
