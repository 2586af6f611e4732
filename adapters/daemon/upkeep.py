"""A pool's chores in the journal: the confirmed position, snapshots and retention."""

import asyncio
import logging
import time
from itertools import takewhile

from adapters.daemon.keeper import Keeper
from adapters.daemon.ledger import Ledger, Mark
from adapters.daemon.recovery import Capture, with_checksum

log = logging.getLogger(__name__)

# Each is about a second of recovery.
SNAPSHOT_EVERY_BYTES = 12 << 20
SNAPSHOT_EVERY_BLOCKS = 15_000
_NETWORK_SLOWDOWN = 5


class Upkeep:
    def __init__(self, keeper: Keeper, snapshot_position: int, is_shared: bool) -> None:
        self.retention_seconds: float | None = None
        self._keeper = keeper
        self._is_shared = is_shared
        self._every_blocks = SNAPSHOT_EVERY_BLOCKS // (_NETWORK_SLOWDOWN if is_shared else 1)
        self._noted_position = keeper.outbox.confirmed_position
        self._snapshot_position = snapshot_position
        self._snapshot_bytes = 0

    async def run(self, tick_seconds: float) -> None:
        keeper = self._keeper
        while True:
            await asyncio.sleep(tick_seconds)
            await self.note_confirmed()
            if (
                keeper.committed_bytes - self._snapshot_bytes >= SNAPSHOT_EVERY_BYTES
                or keeper.committed_position - self._snapshot_position >= self._every_blocks
            ):
                await self.snapshot()
            if self.retention_seconds is not None:
                await self._prune(time.time() - self.retention_seconds)

    async def finish(self) -> None:
        await self.note_confirmed()
        # In a cluster another worker is waiting, and reads the rest sooner than this would write.
        if not self._is_shared:
            await self.snapshot()

    async def note_confirmed(self) -> None:
        """It may lag: that only repeats a few publications after a crash."""
        position = self._keeper.outbox.confirmed_position
        if position > self._noted_position:
            await self._keeper.journal.put("confirmed", with_checksum(position))
            self._noted_position = position

    async def snapshot(self) -> None:
        keeper = self._keeper
        async with keeper.reading() as ledger:
            position, committed_bytes = ledger.books.position, keeper.committed_bytes
            if position == self._snapshot_position:
                return
            capture = Capture(ledger)
        await keeper.journal.put("snapshot", await capture.encode())
        self._snapshot_position, self._snapshot_bytes = position, committed_bytes

    async def _prune(self, ended_before: float) -> None:
        keeper = self._keeper
        async with keeper.reading() as ledger:
            mark = self._last_droppable(ledger, ended_before)
        if mark is None:
            return
        if self._snapshot_position < mark.position:
            await self.snapshot()
        if mark.position > (await keeper.journal.span())[0]:
            await keeper.journal.prune(mark.position)
            log.info("pool %r dropped the epochs up to decision %d", ledger.engine.pool, mark.seq)
        async with keeper.reading() as ledger:
            ledger.books.marks = [m for m in ledger.books.marks if m.position > mark.position]

    def _last_droppable(self, ledger: Ledger, ended_before: float) -> Mark | None:
        """Nothing goes that deduplication, republishing or a final solve may still need."""
        engine, books = ledger.engine, ledger.books
        needed = min([self._noted_position, *(each.first_position for each in books.unsettled)])
        forgotten_seq = engine.epoch.seq - engine.recent.capacity
        droppable = takewhile(
            lambda mark: (
                mark.at <= ended_before and mark.seq <= forgotten_seq and mark.position <= needed
            ),
            books.marks,
        )
        return next(reversed(list(droppable)), None)
