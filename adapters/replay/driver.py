"""Runs a log through each pool's engine. Epochs follow the log and its counts, never the clock."""

import logging
from collections import Counter
from typing import Any, Final, final

from msgspec.structs import replace
from mypy_extensions import mypyc_attr

from adapters.config.load import Config
from adapters.errors import UsageError
from adapters.files.decisions import DecisionWriter
from adapters.files.spool import Spool
from adapters.files.users import UserWriter
from adapters.replay.routing import Router
from allocator.bidders import Bid
from allocator.engine.engine import Duplicate, Engine
from allocator.engine.epoch import Epoch
from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.control import Control, SetOptions, Start
from allocator.messages.definition import Definition

log = logging.getLogger(__name__)


@mypyc_attr(allow_interpreted_subclasses=True)
class Listener:
    def changed(self, epoch: Epoch) -> None:
        """An epoch has begun, or a command has been carried out in it."""

    def decided(self, epoch: Epoch, bids: list[Bid], places: int, decision: Decision) -> None:
        """The bids are valid only during the call."""


@final
class Replay:
    def __init__(
        self,
        config: Config,
        router: Router,
        listener: Listener,
        overrides: dict[str, Any] | None = None,
        keeps_offers: bool = False,
        only_epoch: int | None = None,
    ) -> None:
        """`overrides` replace each pool's options. `keeps_offers` lets the result be solved."""
        self.duplicates = 0
        self.unknown_kinds: Counter[str] = Counter()
        self.decisions = self.with_offers = 0
        self._config, self._router, self._listener = config, router, listener
        self._overrides, self._keeps_offers = overrides or {}, keeps_offers
        self._only_epoch = only_epoch
        self._engines: dict[str, Engine] = {}
        # By pool, the last epoch that has ended, or the one that was asked for.
        self._ended: dict[str, Epoch] = {}

    def run(self) -> dict[str, Epoch]:
        """Each pool's last epoch, or the one asked for."""
        for pool, record in self._router:
            try:
                if isinstance(record, Arrival):
                    self._arrive(self._engines.get(pool) or self._start(pool, None), record)
                else:
                    self._control(pool, record)
            except Rejected as error:
                self._router.reject(error)
        if self.unknown_kinds:
            log.warning(
                "%d arrival(s) went to nobody because the catalog lacks their kind, such as %s",
                self.unknown_kinds.total(),
                ", ".join([quote(kind) for kind, _ in self.unknown_kinds.most_common(3)]),
            )
        results = {pool: self._result(pool) for pool in self._router.pools}
        found = {pool: epoch for pool, epoch in results.items() if epoch is not None}
        if not found:
            last = max([engine.epoch.number for engine in self._engines.values()])
            raise UsageError(
                f"--epoch: the log has no epoch {self._only_epoch}; its last is {last}"
            )
        return found

    def _arrive(self, engine: Engine, arrival: Arrival) -> None:
        epoch = engine.epoch
        decision = engine.arrive(arrival)
        if isinstance(decision, Duplicate):
            self.duplicates += 1
            return
        self.decisions += 1
        if engine.bids:
            self.with_offers += 1
        elif engine.roster.lacks_kind(arrival.kind):
            kind = arrival.kind or ""
            is_listed = kind in self.unknown_kinds or len(self.unknown_kinds) < _MOST_LISTED_KINDS
            self.unknown_kinds[kind if is_listed else next(iter(self.unknown_kinds))] += 1
        if self._only_epoch is None or epoch.number == self._only_epoch:
            self._listener.decided(epoch, engine.bids, engine.places, decision)
        if engine.ended:
            self._take_ended(engine)
            self._listener.changed(engine.epoch)

    def _control(self, pool: str, command: Control) -> None:
        if isinstance(command, Start) and pool not in self._engines:
            self._note_difference(pool, command.definition)
            # What a daemon once accepted must replay, whatever its limits were.
            self._start(pool, command).enforces_limits = False
            return
        if isinstance(command, SetOptions):
            command = replace(command, options=replace(command.options, **self._overrides))
        engine = self._engines.get(pool) or self._start(pool, None)
        self.duplicates += not engine.control(command)[1]
        self._take_ended(engine)
        self._listener.changed(engine.epoch)

    def _start(self, pool: str, recorded: Start | None) -> Engine:
        start = recorded or Start(self._config.pools[pool], id="start")
        options = replace(start.definition.options, **self._overrides)
        start = replace(start, definition=replace(start.definition, options=options))
        new_store = Spool if self._keeps_offers else None
        self._engines[pool] = engine = Engine(pool, start, keeps_dual=False, new_store=new_store)
        self._listener.changed(engine.epoch)
        return engine

    def _take_ended(self, engine: Engine) -> None:
        while engine.ended:
            epoch = engine.ended.pop()
            if self._only_epoch is None or epoch.number == self._only_epoch:
                self._ended[engine.pool] = epoch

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


_MOST_LISTED_KINDS: Final = 1000


@final
class WritingListener(Listener):
    def __init__(self, decisions: DecisionWriter | None, users: UserWriter | None) -> None:
        self._decisions, self._users = decisions, users

    def decided(self, epoch: Epoch, bids: list[Bid], places: int, decision: Decision) -> None:
        self.write(decision)

    def write(self, decision: Decision) -> None:
        if self._decisions is not None:
            self._decisions.add(decision)
        if self._users is not None:
            self._users.add(decision)
