"""Runs a log through each pool's engine. Epochs follow the log and its counts, never the clock."""

import logging
from typing import Any, final

from msgspec.structs import replace
from mypy_extensions import mypyc_attr

from adapters.config.load import Config
from adapters.errors import UsageError
from adapters.files.decisions import DecisionWriter
from adapters.files.spool import Spool
from adapters.files.users import UserWriter
from adapters.replay.findings import Findings
from adapters.replay.reconfiguring import reconfigured
from adapters.replay.routing import Router
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Duplicate, Outcome, Proposal
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.control import Control, SetOptions, Start, first_start
from allocator.messages.definition import Definition
from allocator.revisions import FIRST_REVISION, REVISION

log = logging.getLogger(__name__)


@mypyc_attr(allow_interpreted_subclasses=True)
class Listener:
    """Is told what happens in a replay. This one does nothing about it."""

    def changed(self, epoch: Epoch) -> None:
        """An epoch has begun, or a command has been carried out in it."""

    def decided(self, proposal: Proposal) -> None:
        """A proposal has been committed."""


@final
class Replay:
    """One run over a log, with an engine for each pool that the log names."""

    def __init__(
        self,
        config: Config,
        router: Router,
        listener: Listener,
        overrides: dict[str, Any] | None = None,
        keeps_offers: bool = False,
        only_epoch: int | None = None,
        is_quiet: bool = False,
        revisions: dict[str, int] | None = None,
    ) -> None:
        """`overrides` replace each pool's options. `keeps_offers` lets the result be solved.

        An export that runs as it was recorded follows its own revisions. Any other log follows
        the latest, unless `revisions` gives an earlier one for its pool.
        """
        self.duplicates = 0
        self.arrivals = self.decisions = self.with_offers = 0
        declared = {user for pool in router.pools for user in config.pools[pool].users}
        self.findings = Findings(router.reader, declared, is_quiet)
        self._config, self._router, self._listener = config, router, listener
        self._overrides, self._keeps_offers = overrides or {}, keeps_offers
        self._only_epoch, self._revisions = only_epoch, revisions or {}
        self._engines: dict[str, Engine] = {}
        # The pools whose log is a daemon's export. What that once accepted must replay, whatever
        # its limits were.
        self._recorded: set[str] = set()
        # By pool, the last epoch that has ended, or the one that was asked for.
        self._ended: dict[str, Epoch] = {}

    def run(self) -> dict[str, Epoch]:
        """Take the whole log, and return each pool's last epoch or the one asked for."""
        reader = self._router.reader
        if reader.lists_kinds and not any(
            self._config.pools[x].catalog for x in self._router.pools
        ):
            raise UsageError(
                f"{reader.file.name} reads as one kind a line, but no kind can have an offer, as "
                f"{self._config.path} has no catalog; if it is a table, give --header or --columns"
            )
        for pool, record in self._router:
            try:
                self.take(pool, record)
            except Rejected as error:
                self._router.reject(error)
        self.report(True)
        results = {pool: self._result(pool) for pool in self._router.pools}
        found = {pool: epoch for pool, epoch in results.items() if epoch is not None}
        if not found:
            last = max([engine.epoch.number for engine in self._engines.values()])
            raise UsageError(
                f"--epoch: the log has no epoch {self._only_epoch}; its last is {last}"
            )
        return found

    def take(self, pool: str, record: Arrival | Control) -> None:
        """Give one record to its pool. Raises `Rejected` if the pool refuses it."""
        if isinstance(record, Arrival):
            self._arrive(self._engines.get(pool) or self._start(pool, None), record)
        else:
            self._control(pool, record)

    def report(self, is_whole: bool) -> None:
        """Say what the log held, and warn of each sign that it was misread."""
        for engine in self._engines.values():
            self.findings.had_offers(engine.epoch.bidders.by_name)
        self.findings.report(self.arrivals, self.decisions, self.with_offers, is_whole)

    def _arrive(self, engine: Engine, arrival: Arrival) -> None:
        self.arrivals += 1
        try:
            proposal = engine.propose(arrival)
            if isinstance(proposal, Duplicate):
                self.duplicates += 1
                self.findings.repeated(arrival.id)
                return
            if engine.pool not in self._recorded:
                engine.admit(proposal)
            outcome = engine.commit(proposal)
        except Rejected as error:
            self.findings.rejected(arrival, error.reason, engine.roster.catalog)
            raise
        self._note(engine, outcome)
        if outcome.ended:
            self._listener.changed(engine.epoch)

    def _control(self, pool: str, command: Control) -> None:
        if isinstance(command, Start) and pool not in self._engines:
            if not self._router.reconfigures:
                self._note_difference(pool, command.definition)
                self._recorded.add(pool)
            self._start(pool, command)
            return
        if isinstance(command, Start) and self._router.reconfigures:
            return
        if isinstance(command, SetOptions):
            command = replace(command, options=replace(command.options, **self._overrides))
        engine = self._engines.get(pool) or self._start(pool, None)
        outcome = (
            engine.apply_command(command) if pool in self._recorded else engine.control(command)
        )
        if outcome.command is None:
            self.duplicates += 1
        self._note(engine, outcome)
        self._listener.changed(engine.epoch)

    def _note(self, engine: Engine, outcome: Outcome) -> None:
        roster = engine.roster
        for proposal in outcome.decided:
            self.decisions += 1
            if (news := proposal.bidding.news) is not None and news.users:
                self.findings.joined(roster.users, len(news.users))
            if proposal.bids:
                self.with_offers += 1
            elif roster.lacks_kind(proposal.arrival.kind):
                self.findings.lacked_kind(proposal.arrival.kind or "", roster.catalog)
            if self._is_wanted(proposal.epoch):
                self._listener.decided(proposal)
        for epoch in outcome.ended:
            self.findings.had_offers(epoch.bidders.by_name)
            if self._is_wanted(epoch):
                self._ended[engine.pool] = epoch

    def _is_wanted(self, epoch: Epoch) -> bool:
        return self._only_epoch is None or epoch.number == self._only_epoch

    def _start(self, pool: str, recorded: Start | None) -> Engine:
        definition, revision = self._config.pools[pool], self._revisions.get(pool, REVISION)
        if recorded is not None and not self._router.reconfigures:
            start = replace(recorded, revision=revision) if self._overrides else recorded
        elif recorded is not None and revision > FIRST_REVISION:
            start = reconfigured(recorded, definition)
        else:
            start = first_start(definition, revision)
        options = replace(start.definition.options, **self._overrides)
        start = replace(start, definition=replace(start.definition, options=options))
        new_store = Spool if self._keeps_offers else None
        self._engines[pool] = engine = Engine(pool, start, keeps_dual=False, new_store=new_store)
        self._listener.changed(engine.epoch)
        return engine

    def _result(self, pool: str) -> Epoch | None:
        engine = self._engines.get(pool) or self._start(pool, None)
        if self._only_epoch is None:
            return self._ended[pool] if engine.between_epochs else engine.epoch
        return engine.epoch if engine.epoch.number == self._only_epoch else self._ended.get(pool)

    def _note_difference(self, pool: str, recorded: Definition) -> None:
        if recorded != self._config.pools[pool]:
            log.warning(
                "the log records how pool %r was configured, which differs from %s. "
                "The log's is used; --reconfigure uses the file's",
                pool,
                self._config.path,
            )


@final
class WritingListener(Listener):
    """Writes each decision to the files that were asked for."""

    def __init__(self, decisions: DecisionWriter | None, users: UserWriter | None) -> None:
        self._decisions, self._users = decisions, users

    def decided(self, proposal: Proposal) -> None:
        self.write(proposal.decision, proposal.epoch)

    def write(self, decision: Decision, epoch: Epoch) -> None:
        if self._decisions is not None:
            self._decisions.add(decision)
        if self._users is not None:
            self._users.add(decision, epoch.bidders.by_name)
