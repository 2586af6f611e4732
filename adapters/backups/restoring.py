"""Putting a backup in the place of a journal, which may be damaged or gone."""

import contextlib
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from adapters.backups.taking import append_all, check_backup, sync
from adapters.config.load import Config
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.recovery import Capture, recover
from adapters.errors import Failure, UsageError
from adapters.journal.entries import decisions_in
from adapters.journal.protocol import MOVING_NOTE, JournalError
from adapters.journal.sqlite import FILE_NAME, RESTORING_NAME, SqliteStore
from adapters.journal.state_directory import claimed, hand_over
from adapters.journal.stores import PATIENCE_SECONDS, closing
from allocator.messages.control import SkipTo
from allocator.messages.definition import Definition

if TYPE_CHECKING:
    from adapters.journal.jetstream import JetStreamStore

# 2025-01-01. No pool decides a million arrivals a second, so the microseconds since then are past
# any `seq` in use, and stay exact as a JSON number for centuries.
_ORIGIN_SECONDS = 1_735_689_600


@dataclass(frozen=True)
class Restored:
    """What a restore did: each pool's last `seq`, where `seq` goes on, and what was set aside."""

    last_seqs: dict[str, int]
    skipped_to: int
    # The pools that the backup lacks, and that therefore start afresh.
    emptied: list[str]
    # None if there was no journal to replace.
    replaced: Path | None


async def restore(config: Config, file: Path) -> Restored:
    """Replace the configuration's journal with a backup.

    Nothing is replaced until the backup has been checked and each of its pools recovered.
    """
    if not file.is_file():
        raise UsageError(f"there is no backup {file}")
    directory = config.state_directory
    with (
        claimed(directory),
        tempfile.TemporaryDirectory(dir=directory, prefix="restore-") as folder,
    ):
        prepared = Path(folder)
        replaced = directory / f"replaced-{time.strftime('%Y%m%dT%H%M%S')}-{prepared.name[-4:]}"
        async with closing(SqliteStore(file.parent, writable=False, name=file.name)) as backup:
            await backup.copy_to(prepared / FILE_NAME)
        if not (kept := await check_backup(prepared / FILE_NAME)):
            raise Failure(f"the backup {file} holds no pool, so nothing was replaced")
        put_in_place = _into_cluster if config.file.cluster.servers else _into_directory
        lost, skipped_to = await put_in_place(config, prepared, kept, replaced)
    emptied = sorted({*lost, *config.pools} - kept.keys())
    return Restored(kept, skipped_to, emptied, replaced if replaced.exists() else None)


async def _skip_ahead(
    config: Config, folder: Path, kept: dict[str, int], lost: dict[str, int]
) -> int:
    """Journal a gap in every pool, so that no lost decision's `seq` is used again.

    A pool that began only after the backup gets one too. Returns the `seq` at which the gap ends.
    """
    now = time.time()
    seq = max([int((now - _ORIGIN_SECONDS) * 1e6), *kept.values(), *lost.values()])
    async with closing(SqliteStore(folder, writable=True)) as store:
        for pool in {**kept, **lost, **config.pools}:
            journal = await store.journal(pool)
            recovered = await recover(pool, journal)
            definition = config.pools.get(pool, Definition())
            state = recovered[0] if recovered else JournaledEngine.begin(pool, definition, now)
            while state.serve():  # A cluster's backup can end before an input's last decision.
                pass
            state.command(SkipTo(seq, id=f"restore-{seq}", source="restore"))
            await journal.append(state.uncommitted(at_least_one=False))
            await journal.put("snapshot", await Capture(state).encode())
    return seq


async def _into_directory(
    config: Config, prepared: Path, kept: dict[str, int], replaced: Path
) -> tuple[dict[str, int], int]:
    """Move the old journal aside, and the prepared one into its place.

    The old write-ahead log goes with its journal, since it would corrupt the new one.
    """
    directory = config.state_directory
    lost = await _readable_last_seqs(directory)
    skipped_to = await _skip_ahead(config, prepared, kept, lost)
    for new in prepared.iterdir():
        hand_over(new, directory)
        sync(new)
    # While it exists no daemon starts, so a crash cannot leave half a swap in use.
    (marker := directory / RESTORING_NAME).touch()
    sync(directory)
    if olds := [*directory.glob(f"{FILE_NAME}*"), *directory.glob("*.snapshot")]:
        replaced.mkdir()
        hand_over(replaced, directory)
    for old in olds:
        old.rename(replaced / old.name)
    for new in list(prepared.iterdir()):
        new.rename(directory / new.name)
    sync(directory)
    marker.unlink()
    return lost, skipped_to


async def _readable_last_seqs(directory: Path) -> dict[str, int]:
    """Each pool's last `seq`, as far as the journal that is to be replaced can still be read."""
    last_seqs: dict[str, int] = {}
    with contextlib.suppress(JournalError):
        async with closing(SqliteStore(directory, writable=False)) as store:
            last_seqs = dict.fromkeys(await store.pools(), 0)
            for pool in last_seqs:
                with contextlib.suppress(JournalError):
                    journal = await store.journal(pool)
                    last = (await journal.span())[1]
                    for block in await journal.read(last, last):
                        decisions_in(block)  # A damaged `seq` could be anything.
                        last_seqs[pool] = block.last_seq
    return last_seqs


async def _into_cluster(
    config: Config, prepared: Path, kept: dict[str, int], replaced: Path
) -> tuple[dict[str, int], int]:
    from adapters.cluster.leases import living_workers
    from adapters.cluster.migration import copy_into_cluster
    from adapters.journal.jetstream import JetStreamStore
    from adapters.journal.nats_connection import Nats

    nats = Nats(config.cluster(), PATIENCE_SECONDS)
    async with closing(await JetStreamStore(nats, writable=True).open()) as store:
        if workers := await living_workers(nats):
            holders = ", ".join(sorted(workers))
            raise Failure(f"stop every worker first; these hold a lease: {holders}")
        lost = await _set_aside(store, replaced)
        skipped_to = await _skip_ahead(config, prepared, kept, lost)
        async with closing(SqliteStore(prepared, writable=False)) as source:
            targets = {pool: await store.journal(pool) for pool in await source.pools()}
            for target in targets.values():
                await target.put(MOVING_NOTE, b"yes")
            for pool, target in targets.items():
                journal = await source.journal(pool)
                await target.begin_anew((await journal.span())[0])
                await copy_into_cluster(journal, target)
    return lost, skipped_to


async def _set_aside(store: "JetStreamStore", replaced: Path) -> dict[str, int]:
    """Save what can still be read of the cluster's journals, and return each pool's last `seq`."""
    if not (pools := await store.pools()):
        return {}
    with tempfile.TemporaryDirectory(dir=replaced.parent, prefix="restore-") as folder:
        async with closing(SqliteStore(Path(folder), writable=True)) as target:
            for pool in pools:
                damaged, saved = await store.journal(pool), await target.journal(pool)
                await saved.prune((await damaged.span())[0])
                await append_all(damaged.survivors(), saved, allow_gaps=True)
            await target.copy_to(copy := Path(folder, "copy.sqlite"))
        sync(copy)
        replaced.mkdir()
        copy.rename(replaced / FILE_NAME)
    for made in replaced, replaced / FILE_NAME:
        hand_over(made, replaced.parent)
    sync(replaced)
    return dict.fromkeys(pools, 0) | await _readable_last_seqs(replaced)
