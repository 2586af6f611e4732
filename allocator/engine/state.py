"""All that a pool knows between two inputs, and how it passes from one epoch to the next."""

from collections.abc import Callable

from allocator.certificate.table import TableStore
from allocator.engine.adjusting import copy_adjustments
from allocator.engine.code_checks import CodeChecks
from allocator.engine.dispatch import Dispatch
from allocator.engine.epoch import Epoch
from allocator.engine.recent_commands import RecentCommands
from allocator.engine.recent_ids import RecentIds
from allocator.engine.rulebook import Rulebook
from allocator.messages.certificates import Prices
from allocator.messages.control import SetRevision, Start
from allocator.messages.definition import Definition, Options
from allocator.revisions import REVISION
from allocator.roster import Roster


class PoolState:
    """What commands act on and snapshots store. `Engine` adds the steps that take inputs."""

    def __init__(
        self,
        pool: str,
        start: Start,
        *,
        keeps_dual: bool = True,
        remembers_ids: bool = True,
        new_store: Callable[[], TableStore] | None = None,
    ) -> None:
        """Without `keeps_dual` there is no dual bound until an epoch adopts prices.

        With `new_store`, each epoch keeps its offers, so that prices can be solved for. A reader of
        the journal meets no repeats, and so can do without `remembers_ids`.
        """
        self.pool = pool
        self.roster = roster = Roster(pool, start)
        self.rulebook = Rulebook(roster, start)
        self.dispatch = Dispatch(roster, self.rulebook.ledger, start)
        self.recent, self.answers = RecentIds(1), RecentCommands(1)
        self.code_checks = CodeChecks(roster, start.evidence)
        # Whether the last epoch ended by its count of arrivals, and not by a command.
        self.ended_by_count = False
        # The time from which the next clock boundary is awaited.
        self.clock_mark = start.at
        self._keeps_dual, self._remembers_ids = keeps_dual, remembers_ids
        self._new_store = new_store
        self.resize_memory(roster.options)
        self.epoch = self.empty_epoch(roster.options, start.epoch, start.seq, start.last_count)

    @property
    def between_epochs(self) -> bool:
        """Whether an epoch has ended by its count, and the next has had no arrival yet."""
        return self.ended_by_count and not self.epoch.arrivals

    def restate(self, id: str) -> Start:
        """A `Start` with all that outlasts epochs as it stands, and the epoch's first counters."""
        epoch = self.epoch
        start = Start(
            Definition(),
            epoch.number,
            epoch.first_seq - 1,
            last_count=epoch.last_count,
            evidence=self.code_checks.dump(),
            id=id,
            source="config",
            at=self.clock_mark,
        )
        start = self.dispatch.restate(self.rulebook.restate(start))
        return self.roster.restate(start)

    def knows(self, id: str) -> bool:
        """Whether an arrival with this id is remembered, waits or holds a slot."""
        return self.recent.find(id) is not None or self.dispatch.has_work_of(id)

    def unused_id(self) -> str:
        """An id for an arrival that was given none. It is mostly the arrival's number."""
        id = str(self.epoch.seq + len(self.dispatch.waiting.by_id) + 1)
        while self.knows(id):
            id += "+"
        return id

    def revision_due(self) -> SetRevision | None:
        """The command that brings the pool to this version's revision, unless it is there."""
        if self.roster.revision >= REVISION:
            return None
        evidence = self.code_checks.dump()
        return SetRevision(REVISION, evidence, id=f"revision-{REVISION}", source="config")

    def resize_memory(self, options: Options) -> None:
        """Remember as many ids of arrivals, and of commands, as these options allow."""
        if self._remembers_ids:
            self.recent.resize(options.limits.remembered_ids)
            self.answers.resize(options.limits.remembered_ids)

    def empty_epoch(self, options: Options, number: int, seq: int, last_count: int) -> Epoch:
        """A new epoch of this pool, whose first decision will follow `seq`."""
        store = None if self._new_store is None else self._new_store()
        epoch = Epoch(self.roster, self.rulebook, options, number, seq, last_count, store)
        if self._keeps_dual:
            epoch.dual.adopt(Prices(), 0.0)
        return epoch

    def end_epoch(self, by_count: bool) -> Epoch:
        """Begin the next epoch, with the changes that waited for it, and return the ended one."""
        ended = self.epoch
        self.ended_by_count = by_count
        ended.charging.close()
        ended.former = self.roster.former = {}
        self._apply_upcoming()
        self.rulebook.renew()
        count = ended.arrivals or ended.last_count
        self.epoch = self.empty_epoch(self.roster.options, ended.number + 1, ended.seq, count)
        return ended

    def reopen_epoch(self) -> None:
        """Begin an epoch that has had no arrival again, with the changes that waited."""
        old = self.epoch
        self._apply_upcoming()
        self.epoch = self.empty_epoch(self.roster.options, old.number, old.seq, old.last_count)
        copy_adjustments(old, self.epoch)

    def _apply_upcoming(self) -> None:
        if self.roster.upcoming or self.roster.upcoming_default is not None:
            self.roster.apply_upcoming()
            self.code_checks.forget_unused()
        if changed := self.roster.quotas.upcoming:
            self.roster.quotas = quotas = self.roster.quotas.for_next_epoch()
            for name in changed:
                self.rulebook.ledger.follow(name, quotas.by_name.get(name))
        self.dispatch.follow_timing()
        self.dispatch.line.follow_all_users()
