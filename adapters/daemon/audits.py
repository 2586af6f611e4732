"""When a pool asks for prices, and what it does with them. Decisions never wait for any of it."""

import asyncio
import logging
import time

from msgspec.structs import replace

from adapters.audit.client import Auditor
from adapters.audit.jobs import Job, Result
from adapters.daemon.answers import Answers
from adapters.daemon.keeper import Keeper, Transaction
from adapters.daemon.ledger import Ledger, Unsettled
from adapters.daemon.recovery import Prices, with_checksum
from adapters.journal.entries import decided_in
from adapters.journal.protocol import scan
from adapters.logs import Throttled
from allocator.certificate.dual import DualBound, with_dual
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Witness

log = logging.getLogger(__name__)

_GROWTH = 0.03
_PAUSE_SECONDS = 0.5
# A trickle on a long epoch pauses after every arrival, and moves the prices hardly at all.
_TRICKLE_GROWTH, _TRICKLE_SECONDS = 0.001, 15.0
# Past this many, an ended epoch is settled with the bounds that it has.
_MOST_UNSETTLED = 64
_ATTEMPTS = 2
_BLOCKS_READ_UNDER_LOCK = 20


class Audits:
    def __init__(self, keeper: Keeper, answers: Answers, auditor: Auditor) -> None:
        self._keeper, self._answers, self._auditor = keeper, answers, auditor
        # The epoch of the last solve, and the arrivals that it covered.
        self._solved = 0, 0
        self._warnings = Throttled(log)

    async def run(self, tick_seconds: float) -> None:
        while True:
            async with self._keeper.reading() as ledger:
                ended = next(iter(ledger.books.unsettled), None)
                due = self._is_due(ledger)
            if ended:
                await self._finalise(ended)
            elif due:
                await self._tighten()
            else:
                await asyncio.sleep(tick_seconds)

    def settle_overflow(self, transaction: Transaction) -> None:
        """Epochs may end faster than they are solved, and the queue of them is bounded."""
        for ended in transaction.ledger.books.unsettled[:-_MOST_UNSETTLED]:
            self._settle(transaction, ended.witness)

    def unaudited(self, epoch: int, arrivals: int) -> int:
        return arrivals - (self._solved[1] if self._solved[0] == epoch else 0)

    def _is_due(self, ledger: Ledger) -> bool:
        epoch, statistics = ledger.engine.epoch, self._keeper.statistics
        unaudited = self.unaudited(epoch.number, epoch.arrivals)
        if not unaudited:
            return False
        growth, now = unaudited / epoch.arrivals, time.time()
        paused = now - statistics.last_decision_at >= _PAUSE_SECONDS
        rested = now - statistics.last_audit_at >= _TRICKLE_SECONDS
        return growth >= _GROWTH or (paused and (growth >= _TRICKLE_GROWTH or rested))

    async def _solve(self, job: Job) -> Result | None:
        result, statistics = await self._auditor.solve(job), self._keeper.statistics
        if result.error is None:
            return result
        statistics.audit_failures += 1
        self._warnings.warn(
            f"the solver failed on pool {job.pool!r}: {result.error}. "
            "Decisions go on, and the certificate stays true but may be loose"
        )
        return None

    async def _tighten(self) -> None:
        keeper = self._keeper
        async with self._auditor.turn():
            async with keeper.reading() as ledger:
                epoch, books = ledger.engine.epoch, ledger.books
                if books.unsettled or not epoch.arrivals:
                    return
                positions = books.epoch_position, books.position
                job = Job(
                    epoch.pool, epoch.first_seq, epoch.seq, *positions, dict(epoch.valuations)
                )
            result = await self._solve(job)
        if result is None:
            await asyncio.sleep(_PAUSE_SECONDS)
            return
        bound = DualBound(epoch.valuations, result.prices, result.upper_bound)
        position = job.last_position
        # The prices must cover what was decided meanwhile. Most of that is read without the lock.
        for _ in range(10):
            if keeper.committed_position - position > _BLOCKS_READ_UNDER_LOCK:
                position = await self._extend(bound, position, epoch)
        async with keeper.reading() as ledger:
            await self._extend(bound, position, epoch)
            if ledger.engine.epoch is not epoch:
                return
            epoch.adopt(result.prices, bound.value())
            assert epoch.dual is not None
            books = ledger.books
            prices = Prices(books.position, books.checksum, epoch.dual.prices, epoch.dual.value())
        await keeper.journal.put("prices", with_checksum(prices))
        self._solved = epoch.number, job.last_seq - job.first_seq + 1
        keeper.statistics.last_audit_at = time.time()

    async def _extend(self, bound: DualBound, after: int, epoch: Epoch) -> int:
        last = self._keeper.committed_position
        async for block in scan(self._keeper.journal, after + 1, last):
            if block.last_seq > epoch.seq:
                break  # The epoch has ended, and these users and offers are not its own.
            for _, entry in decided_in(block):
                bound.add(entry.offers())
        return last

    async def _finalise(self, ended: Unsettled) -> None:
        witness = ended.witness
        seqs, positions = (
            (witness.first_seq, witness.last_seq),
            (ended.first_position, ended.last_position),
        )
        job = Job(witness.pool, *seqs, *positions, ended.valuations, is_final=True)
        for _ in range(_ATTEMPTS if witness.certificate.arrivals else 0):
            async with self._auditor.turn():
                result = await self._solve(job)
            if result:
                self._solved = witness.epoch, witness.certificate.arrivals
                self._keeper.statistics.last_audit_at = time.time()
                certificate = with_dual(witness.certificate, result.upper_bound)
                if (certificate.bounds.dual or 0.0) > (witness.certificate.bounds.dual or 0.0):
                    witness = replace(witness, prices=result.prices, certificate=certificate)
                break
        async with self._keeper.transaction() as transaction:
            if any(each is ended for each in transaction.ledger.books.unsettled):
                self._settle(transaction, witness)

    def _settle(self, transaction: Transaction, witness: Witness) -> None:
        transaction.ledger.settle(witness)
        transaction.publications.append(self._answers.final(witness.certificate))
