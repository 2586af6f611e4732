"""All access to a pool's state, so that a change is committed before anyone can see it.

A transaction holds the lock from its first change until its commit. Readers take the same lock, so
what they see is always in the journal. If a transaction fails, the state in memory is ahead of the
journal, and nobody is given it again.
"""

import asyncio
import contextlib
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field

from adapters.bus.protocol import Delivery, Publication
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.queues import Outbox
from adapters.daemon.statistics import Statistics, Tally
from adapters.daemon.watchers import Watchers
from adapters.journal.entries import decisions_in
from adapters.journal.protocol import Journal, JournalError

# Repeats come in bursts, for decisions near each other, so whole blocks of them are kept.
_CACHED_BYTES = 8 << 20


@dataclass
class Transaction:
    """A change under way: the state to change, and what must follow once it is committed."""

    state: JournaledEngine
    publications: list[Publication] = field(default_factory=list)
    causes: list[Delivery] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    # Called once the transaction is durable.
    on_commit: list[Callable[[], None]] = field(default_factory=list)
    needs_a_commit: bool = False


class Committer:
    """Guards one pool's state, commits each change to the journal, and then posts its results."""

    def __init__(
        self, state: JournaledEngine, journal: Journal, outbox: Outbox, is_shared: bool
    ) -> None:
        self.journal = journal
        self.outbox = outbox
        self.statistics = Statistics()
        self.watchers = Watchers()
        self.committed_position = state.index.position
        self.committed_seq = state.engine.epoch.seq
        self.committed_bytes = 0
        self.busy_since: float | None = None
        self._state = state
        self._is_shared = is_shared
        self._lock = asyncio.Lock()
        self._broken = False
        self._cached: OrderedDict[int, bytes] = OrderedDict()
        self._cached_bytes = 0

    @contextlib.asynccontextmanager
    async def reading(self) -> AsyncIterator[JournaledEngine]:
        """Lend out the state, with no transaction under way, for reading only."""
        async with self._lock:
            if not self._broken:
                yield self._state
                return
        await asyncio.Future()  # Whoever broke it is bringing the pool down, with the true cause.

    @contextlib.asynccontextmanager
    async def transaction(self) -> AsyncIterator[Transaction]:
        """Lend out the state to be changed, and commit the changes when the block ends."""
        async with self.reading() as state:
            # Broken until the commit is through, so that any error on the way leaves it so.
            self._broken, self.busy_since = True, time.monotonic()
            yield (transaction := Transaction(state))
            # Only a commit proves that a shared pool is still ours, and so that even a rejection
            # or a certificate rests on its whole history.
            must_prove = self._is_shared and bool(transaction.publications)
            if blocks := state.uncommitted(at_least_one=must_prove or transaction.needs_a_commit):
                started = time.monotonic()
                await self.journal.append(blocks)
                self.statistics.commits.observe(time.monotonic() - started)
                self.committed_bytes += sum(len(block.body) for block in blocks)
                state.committed()
            self._broken, self.busy_since = False, None
            self.committed_position = state.index.position
            self.committed_seq = state.engine.epoch.seq
            self.statistics.count(transaction.tally)
            self.watchers.tell(transaction.tally.decisions)
            for callback in transaction.on_commit:
                callback()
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
        """Admit readers and transactions again after `hold`."""
        self._lock.release()

    async def read_decision(self, seq: int) -> bytes:
        """A committed decision, as it was published."""
        if (decision := self._cached.get(seq)) is None:
            block = await self.journal.find(seq)
            found = dict(decisions_in(block) if block else ())
            if (decision := found.get(seq)) is None:
                raise JournalError(f"the journal is damaged: decision {seq} is missing")
            self._cache(found)
        return decision

    def _cache(self, decisions: dict[int, bytes]) -> None:
        for seq in decisions.keys() - self._cached.keys():
            self._cached[seq] = decisions[seq]
            self._cached_bytes += len(decisions[seq])
        while self._cached_bytes > _CACHED_BYTES:
            self._cached_bytes -= len(self._cached.popitem(last=False)[1])
