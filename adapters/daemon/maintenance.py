"""A pool's background work in the journal: the confirmed position, snapshots and retention."""

import asyncio
import logging
import time

from adapters.daemon.clock import SteadyClock
from adapters.daemon.committer import Committer
from adapters.daemon.index import CheckpointPlace
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.recovery import Capture
from adapters.journal.integrity import check_start
from adapters.journal.notes import with_checksum
from adapters.journal.protocol import JournalError

log = logging.getLogger(__name__)

# Each is about a second of recovery.
SNAPSHOT_EVERY_BYTES = 12 << 20
SNAPSHOT_EVERY_BLOCKS = 15_000
# A cluster's blocks are slower to read back, so its snapshots come this many times as often.
_NETWORK_SLOWDOWN = 5
_SNAPSHOT_RETRY_SECONDS = 10.0
_START_CHECK_SECONDS = 2.0


class Maintenance:
    """Keeps a pool's recovery short, and its journal within the time that it is retained for."""

    def __init__(
        self, pool: str, committer: Committer, snapshot_position: int, is_shared: bool
    ) -> None:
        self.retention_seconds: float | None = None
        self._pool, self._committer = pool, committer
        self._is_shared = is_shared
        self._every_blocks = SNAPSHOT_EVERY_BLOCKS // (_NETWORK_SLOWDOWN if is_shared else 1)
        self._noted_position = committer.outbox.confirmed_position
        self._snapshot_position = snapshot_position
        self._snapshot_bytes = 0
        self._next_snapshot_at = self._next_check_at = 0.0
        # Recovery has just checked, and in a cluster it commits one block of its own.
        self._checked_span = 1, committer.committed_position + 1
        self._steady = SteadyClock(time.time, time.monotonic)

    async def run(self, tick_seconds: float) -> None:
        """At each tick, note the confirmed position, and snapshot and prune if those are due."""
        committer = self._committer
        while True:
            await asyncio.sleep(tick_seconds)
            self._steady.observe()
            await self.note_confirmed()
            if self._is_shared:
                await self._check_start()
            if time.monotonic() < self._next_snapshot_at:
                continue
            if (
                committer.committed_bytes - self._snapshot_bytes >= SNAPSHOT_EVERY_BYTES
                or committer.committed_position - self._snapshot_position >= self._every_blocks
            ):
                await self.snapshot()
            if self.retention_seconds is not None:
                await self._prune(self._steady.now() - self.retention_seconds)

    async def finish(self) -> None:
        """Store what will make the next start quick, as the pool stops."""
        await self.note_confirmed()
        # In a cluster another worker is waiting, and reads the rest sooner than this would write.
        if not self._is_shared:
            await self.snapshot()

    async def note_confirmed(self) -> None:
        """Store how far the broker has confirmed the journal's publications.

        The note may lag: that only repeats a few publications after a crash.
        """
        position = self._committer.outbox.confirmed_position
        if position > self._noted_position:
            await self._committer.journal.put("confirmed", with_checksum(position))
            self._noted_position = position

    async def snapshot(self) -> None:
        """Store the state if it has changed, so that recovery need not read the blocks before.

        It is only a shortcut, so a failure is no reason to stop deciding.
        """
        committer = self._committer
        async with committer.reading() as state:
            position, committed_bytes = state.index.position, committer.committed_bytes
            if position == self._snapshot_position:
                return
            capture = Capture(state)
        try:
            await committer.journal.put("snapshot", await capture.encode())
        except JournalError as error:
            committer.statistics.snapshot_failures += 1
            self._next_snapshot_at = time.monotonic() + _SNAPSHOT_RETRY_SECONDS
            outcome = "nothing is lost, but its next start may be slower"
            log.warning("pool %r has no new snapshot; %s: %s", self._pool, outcome, error)
        else:
            self._snapshot_position, self._snapshot_bytes = position, committed_bytes

    async def _check_start(self) -> None:
        """Notice if a stream in use was purged, as it goes on taking blocks."""
        committer, (first, last) = self._committer, self._checked_span
        if committer.committed_position > last and time.monotonic() >= self._next_check_at:
            self._checked_span = await committer.journal.span()
            if self._checked_span[0] != first:
                await check_start(self._pool, committer.journal, *self._checked_span)
            self._next_check_at = time.monotonic() + _START_CHECK_SECONDS

    async def _prune(self, ended_before: float) -> None:
        committer = self._committer
        async with committer.reading() as state:
            mark = self._last_droppable(state, ended_before)
        if mark is None:
            return
        if self._snapshot_position < mark.position:
            await self.snapshot()
        if self._snapshot_position < mark.position:
            return
        if mark.position > (await committer.journal.span())[0]:
            await committer.journal.prune(mark.position)
            log.info("pool %r dropped the epochs up to decision %d", self._pool, mark.seq)
        async with committer.reading() as state:
            state.index.checkpoints = [
                m for m in state.index.checkpoints if m.position > mark.position
            ]

    def _last_droppable(
        self, state: JournaledEngine, ended_before: float
    ) -> CheckpointPlace | None:
        """The latest checkpoint before which the journal may be dropped, if there is one.

        Nothing goes that deduplication, republishing or a final solve may still need.
        """
        engine, index = state.engine, state.index
        readers = (each.checkpoint_position for each in index.unsettled)
        needed = min([self._noted_position, index.checkpoint_position, *readers])
        oldest_seq, now, last = engine.recent.oldest_seq(), time.time(), None
        for mark in index.checkpoints:
            if mark.position > needed or (oldest_seq is not None and mark.seq >= oldest_seq):
                break
            if mark.at <= ended_before:
                last = mark
            elif mark.at <= now:  # One dated by a clock that ran ahead must not stop all pruning.
                break
        return last
