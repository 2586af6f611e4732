"""The one door to a pool's state: a change is committed before anyone can see it.

A transaction holds the lock from its first change until its commit. Readers take the same lock, so
what they see is always in the journal. If a transaction fails, the state in memory is ahead of the
journal, and the door stays shut for good.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from adapters.bus.protocol import Delivery, Publication
from adapters.daemon.ledger import Ledger
from adapters.daemon.mailboxes import Outbox
from adapters.daemon.statistics import Statistics, Tally
from adapters.journal.entries import decided_in
from adapters.journal.protocol import Journal, JournalError


@dataclass
class Transaction:
    ledger: Ledger
    publications: list[Publication] = field(default_factory=list)
    causes: list[Delivery] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    needs_a_commit: bool = False


class Keeper:
    def __init__(self, ledger: Ledger, journal: Journal, outbox: Outbox, is_shared: bool) -> None:
        self.journal = journal
        self.outbox = outbox
        self.statistics = Statistics()
        self.committed_position = ledger.books.position
        self.committed_bytes = 0
        self.busy_since: float | None = None
        self._ledger = ledger
        self._is_shared = is_shared
        self._lock = asyncio.Lock()
        self._broken = False
        self._recalled: dict[int, bytes] = {}

    @contextlib.asynccontextmanager
    async def reading(self) -> AsyncIterator[Ledger]:
        async with self._lock:
            if not self._broken:
                yield self._ledger
                return
        await asyncio.Future()  # Whoever broke it is bringing the pool down, with the true cause.

    @contextlib.asynccontextmanager
    async def transaction(self) -> AsyncIterator[Transaction]:
        async with self.reading() as ledger:
            self._broken, self.busy_since = True, time.monotonic()
            yield (transaction := Transaction(ledger))
            # Only a commit proves that a shared pool is still ours, and so that even a rejection
            # or a certificate rests on its whole history.
            must_prove = self._is_shared and bool(transaction.publications)
            if blocks := ledger.uncommitted(at_least_one=must_prove or transaction.needs_a_commit):
                started = time.monotonic()
                await self.journal.append(blocks)
                self.statistics.commits.observe(time.monotonic() - started)
                self.committed_bytes += sum(len(block.body) for block in blocks)
                ledger.committed()
            self._broken, self.busy_since = False, None
            self.committed_position = ledger.books.position
            self.statistics.count(transaction.tally)
            if blocks or transaction.publications or transaction.causes:
                self.outbox.post(
                    self.committed_position, transaction.publications, transaction.causes
                )

    async def hold(self) -> None:
        """Wait for any transaction under way and admit no other, so that tasks can be cancelled."""
        await self._lock.acquire()
        if self._broken:
            await asyncio.Future()

    def release(self) -> None:
        self._lock.release()

    async def recall(self, seq: int) -> bytes:
        """A committed decision, as it was published."""
        if seq not in self._recalled:
            block = await self.journal.find(seq)
            found = decided_in(block) if block else ()
            self._recalled = {number: bytes(entry.decision) for number, entry in found}
        if seq not in self._recalled:
            raise JournalError(f"the journal is damaged: decision {seq} is missing")
        return self._recalled[seq]
