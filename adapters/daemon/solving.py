"""When a pool asks for prices, and what it does with them. Decisions never wait for any of it."""

import asyncio
import logging
import secrets
import time

from msgspec.structs import replace

from adapters.daemon.committer import Committer, Transaction
from adapters.daemon.index import Unsettled
from adapters.daemon.outgoing import Outgoing
from adapters.daemon.recovery import PricesNote
from adapters.journal.notes import with_checksum
from adapters.logs import Throttled
from adapters.solver.client import Solver
from adapters.solver.jobs import Job, Result, ShadowResult
from allocator.certificate.dual import with_dual
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Witness, with_prices
from allocator.messages.definition import PolicyName

log = logging.getLogger(__name__)

_GROWTH = 0.03
_PAUSE_SECONDS = 0.5
# A trickle on a long epoch pauses after every arrival, and moves the prices hardly at all.
_TRICKLE_GROWTH, _TRICKLE_SECONDS = 0.001, 15.0
# Past this many, an ended epoch is settled with the bounds that it has.
_MOST_UNSETTLED = 64
_ATTEMPTS = 2


class SolveScheduler:
    """Has the running epoch solved as it grows or pauses, and each ended epoch solved once."""

    def __init__(self, committer: Committer, outgoing: Outgoing, solver: Solver) -> None:
        self.shadow_policies: tuple[PolicyName, ...] = ()
        self._committer, self._outgoing, self._solver = committer, outgoing, solver
        # Of the last solve, which also says what it covered.
        self._shadows = ShadowResult()
        # What else would make a solve differ: the shadow policies, and the adjustments.
        self._solved_for: object = None
        # The last epoch that needs no more solves, which may have ended before a restart.
        self._settled_epoch = 0
        self._recovery = secrets.token_hex(8)
        self._warnings = Throttled(log)

    async def run(self, tick_seconds: float) -> None:
        """Start each solve when it is due, ended epochs first. It never returns."""
        while True:
            async with self._committer.reading() as state:
                ended = next(iter(state.index.unsettled), None)
                running = state.engine.epoch
                self._settled_epoch = (ended.witness.epoch if ended else running.number) - 1
                due = self._is_due(running)
            if ended:
                await self._finalise(ended)
            elif due:
                async with self._solver.turn():
                    is_solved = await self._solve_running_epoch()
                await asyncio.sleep(0 if is_solved else _PAUSE_SECONDS)
            else:
                await asyncio.sleep(tick_seconds)

    def settle_overflow(self, transaction: Transaction) -> None:
        """Settle the oldest epochs without a solve, if they end faster than they are solved."""
        for ended in transaction.state.index.unsettled[:-_MOST_UNSETTLED]:
            self._settle(transaction, ended.witness, {})

    def shadows_of(self, epoch: int) -> ShadowResult:
        """What the shadows had earned at this epoch's last solve."""
        return self._shadows if self._shadows.epoch == epoch else ShadowResult()

    def unsolved(self, epoch: int, arrivals: int) -> int:
        """How many of the epoch's arrivals came after its last solve."""
        return 0 if epoch <= self._settled_epoch else arrivals - self.shadows_of(epoch).arrivals

    def _terms(self, epoch: Epoch) -> object:
        return self.shadow_policies, epoch.history.columns.changes

    def _is_due(self, epoch: Epoch) -> bool:
        if not epoch.arrivals:
            return False
        statistics, now = self._committer.statistics, time.time()
        growth = self.unsolved(epoch.number, epoch.arrivals) / epoch.arrivals
        # As distances, so that a clock which has gone back delays no solve.
        paused = abs(now - statistics.last_decision_at) >= _PAUSE_SECONDS
        rested = abs(now - statistics.last_solve_at) >= _TRICKLE_SECONDS
        if growth >= _GROWTH or self._terms(epoch) != self._solved_for:
            return True
        return paused and (growth >= _TRICKLE_GROWTH or (rested and growth > 0))

    async def _solve(self, job: Job) -> Result | None:
        result = await self._solver.solve(replace(job, recovery=self._recovery))
        if result.error is None:
            return result
        self._committer.statistics.solver_failures += 1
        self._warnings.warn(
            f"the solver failed on pool {job.pool!r}: {result.error}. "
            "Decisions go on, and the certificate stays true but may be loose"
        )
        return None

    async def _solve_running_epoch(self) -> bool:
        committer = self._committer
        async with committer.reading() as state:
            epoch, index = state.engine.epoch, state.index
            if index.unsettled or not epoch.arrivals:
                return True
            positions, terms = (index.checkpoint_position, index.position), self._terms(epoch)
            job = Job(epoch.pool, epoch.number, epoch.arrivals, *positions, self.shadow_policies)
        if (result := await self._solve(job)) is None:
            return False
        # The bound must also cover what was decided meanwhile. From here on the epoch adds that up
        # itself, and the solver is asked for the part in between.
        async with committer.reading() as state:
            since, position = epoch.dual.track(result.prices), state.index.position
            has_ended = state.engine.epoch is not epoch
        extended: Result | None = result
        if position != job.last_position and not has_ended:
            extended = await self._solve(replace(job, last_position=position, step="extend"))
        async with committer.reading() as state:
            later = epoch.dual.untrack(since)
            if extended is None or state.engine.epoch is not epoch:
                return extended is not None
            epoch.dual.adopt(result.prices, extended.upper_bound + later)
            prices, place = epoch.dual.prices(), (state.index.position, state.index.checksum)
            note = PricesNote(
                *place,
                prices.of_valuations,
                epoch.dual.upper_bound(),
                prices.of_capacities,
                prices.budgets,
                prices.of_quotas,
            )
        await committer.journal.put("prices", with_checksum(note))
        self._shadows, self._solved_for = result.shadows, terms
        committer.statistics.last_solve_at = time.time()
        return True

    async def _finalise(self, ended: Unsettled) -> None:
        witness, shadows = ended.witness, {}
        arrivals, positions = (
            witness.certificate.arrivals,
            (ended.checkpoint_position, ended.last_position),
        )
        job = Job(witness.pool, witness.epoch, arrivals, *positions, self.shadow_policies, "final")
        for _ in range(_ATTEMPTS if arrivals else 0):
            async with self._solver.turn():
                result = await self._solve(job)
            if result:
                self._shadows, shadows = result.shadows, result.shadows.welfare
                self._committer.statistics.last_solve_at = time.time()
                certificate = with_dual(witness.certificate, result.upper_bound)
                if (certificate.bounds.dual or 0.0) > (witness.certificate.bounds.dual or 0.0):
                    witness = with_prices(witness, result.prices, certificate)
                break
        async with self._committer.transaction() as transaction:
            if any(each is ended for each in transaction.state.index.unsettled):
                self._settle(transaction, witness, shadows)

    def _settle(
        self, transaction: Transaction, witness: Witness, shadows: dict[str, float]
    ) -> None:
        transaction.state.settle(witness, shadows)
        transaction.publications.append(self._outgoing.final(witness.certificate))
