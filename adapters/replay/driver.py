"""Runs a log through each pool's engine. Time is that of the log, never the clock's."""

import logging
from typing import Any, final

from msgspec.structs import replace

from adapters.config.load import Config
from adapters.errors import UsageError
from adapters.files.spool import Spool
from adapters.replay.findings import Findings
from adapters.replay.listeners import Listener
from adapters.replay.pool_replay import PoolReplay
from adapters.replay.reconfiguring import reconfigured
from adapters.replay.routing import Router
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, SetOptions, Start, first_start
from allocator.messages.definition import Definition, Options, check_options
from allocator.messages.validation import Invalid
from allocator.revisions import FIRST_REVISION, REVISION

log = logging.getLogger(__name__)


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
        fixed_time: int | None = None,
    ) -> None:
        """`overrides` replace each pool's options. `keeps_offers` lets the result be solved.

        An export that runs as it was recorded follows its own revisions. Any other log follows
        the latest, unless `revisions` gives an earlier one for its pool. With `fixed_time`, the
        pools stand at that moment, and the records' own times are not read.
        """
        declared = {user for pool in router.pools for user in config.pools[pool].users}
        self.findings = Findings(router.reader, declared, is_quiet)
        self._config, self._router, self._listener = config, router, listener
        self._overrides, self._keeps_offers = overrides or {}, keeps_offers
        self._only_epoch, self._revisions = only_epoch, revisions or {}
        self._reader, self._fixed_time = router.reader, fixed_time
        self.pools: dict[str, PoolReplay] = {}

    @property
    def duplicates(self) -> int:
        """How many records repeated an earlier one."""
        return sum([each.duplicates for each in self.pools.values()])

    def run(self) -> dict[str, Epoch]:
        """Take the whole log, and return each pool's last epoch or the one asked for."""
        reader = self._reader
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
        replays = {name: self._pool(name) for name in self._router.pools}
        for each in replays.values() if self._listener.needs_every_arrival else ():
            each.cancel_all()
        found = {name: epoch for name, x in replays.items() if (epoch := x.result()) is not None}
        if not found:
            last = max([each.engine.epoch.number for each in replays.values()])
            raise UsageError(
                f"--epoch: the log has no epoch {self._only_epoch}; its last is {last}"
            )
        return found

    def take(self, name: str, record: Arrival | Control) -> None:
        """Give one record to the pool of this name. Raises `Rejected` if the pool refuses it."""
        at = self._reader.at if self._fixed_time is None else None
        if isinstance(record, Arrival):
            pool = self._pool(name)
            if at is not None:
                pool.pass_time(at, record)
            pool.arrive(record)
        elif isinstance(record, Start) and name not in self.pools:
            self._start(name, record)
        elif not (self._router.reconfigures and isinstance(record, Start)):
            if isinstance(record, SetOptions):
                record = replace(record, options=self._overridden(name, record.options))
            pool = self._pool(name)
            if at is not None and record.source is None:
                pool.pass_time(at, record)
            pool.control(record, at is not None)

    def report(self, is_whole: bool) -> None:
        """Say what the log held, and warn of each sign that it was misread."""
        arrivals = decisions = with_offers = 0
        for pool in self.pools.values():
            arrivals += pool.arrivals
            decisions += pool.decisions
            with_offers += pool.with_offers
            self.findings.had_offers(pool.engine.epoch.bidders.by_name)
            if self._fixed_time is None:
                pool.clock.report(pool.has_unused_times)
                self.findings.overran(pool.engine.pool, pool.overruns())
        self.findings.report(arrivals, decisions, with_offers, is_whole)

    def _pool(self, name: str) -> PoolReplay:
        return self.pools.get(name) or self._start(name, None)

    def _start(self, name: str, recorded: Start | None) -> PoolReplay:
        definition, revision = self._config.pools[name], self._revisions.get(name, REVISION)
        is_recorded = recorded is not None and not self._router.reconfigures
        if recorded is not None and is_recorded:
            self._note_difference(name, recorded.definition)
            start = replace(recorded, revision=revision) if self._overrides else recorded
        elif recorded is not None and revision > FIRST_REVISION:
            start = reconfigured(recorded, definition)
        else:
            start = first_start(definition, revision)
        options = self._overridden(name, start.definition.options)
        start = replace(start, definition=replace(start.definition, options=options))
        start = replace(start, time=self._fixed_time or start.time)
        new_store = Spool if self._keeps_offers else None
        engine = Engine(name, start, keeps_dual=False, new_store=new_store)
        pool = PoolReplay(engine, self._reader, self._listener, self.findings, self._only_epoch)
        pool.is_recorded = is_recorded
        pool.last_exported = start.epoch if start.is_one_epoch else None
        self.pools[name] = pool
        self._listener.changed(engine.epoch)
        pool.serve()
        return pool

    def _overridden(self, pool: str, options: Options) -> Options:
        learnt, options = options.learn, replace(options, **self._overrides)
        if options.learn and "expected_arrivals" in self._overrides:
            raise UsageError(f"--expected-arrivals needs --no-learn, as pool {pool!r} learns")
        if learnt and not options.learn:  # The log's times still end its epochs.
            options = replace(options, timed=True)
        try:
            check_options(options, f"pools.{pool}")
        except Invalid as error:
            raise UsageError(str(error)) from None
        return options

    def _note_difference(self, pool: str, recorded: Definition) -> None:
        if recorded != self._config.pools[pool]:
            log.warning(
                "the log records how pool %r was configured, which differs from %s. "
                "The log's is used; --reconfigure uses the file's",
                pool,
                self._config.path,
            )
