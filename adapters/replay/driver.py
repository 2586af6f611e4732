"""Runs a log through each pool's engine. Epochs follow the log and its counts, never the clock."""

import functools
import logging
from typing import Protocol, runtime_checkable

from msgspec.structs import replace

from adapters.config.load import Config
from adapters.replay.routing import Router
from allocator.batch import Batch
from allocator.engine.engine import Duplicate, Engine
from allocator.engine.epoch import Epoch
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.control import Control, SetOptions, Start
from allocator.messages.definition import Definition, Options, Policy
from allocator.valuations.base import Offers

log = logging.getLogger(__name__)


class Listener(Protocol):
    def opened(self, epoch: Epoch) -> None:
        """An epoch has begun. After one that ended by its count, it may never get an arrival."""

    def decided(self, epoch: Epoch, offers: Offers, decision: Decision) -> None: ...


@runtime_checkable
class BatchListener(Listener, Protocol):
    """One that need not see the epoch as it was after each decision."""

    def decided_together(self, epoch: Epoch, batch: Batch, decisions: list[Decision]) -> None: ...


class Replay:
    def __init__(
        self,
        config: Config,
        router: Router,
        listener: Listener,
        policies: dict[str, Policy],
        reconfigure: bool = False,
    ) -> None:
        """`policies` override pools' own. With `reconfigure`, `config` beats a recorded one."""
        self.duplicates = 0
        self._config, self._router, self._listener = config, router, listener
        self._policies, self._reconfigure = policies, reconfigure
        self._engines: dict[str, Engine] = {}
        self._last_decided: dict[str, Epoch] = {}

    def run(self) -> dict[str, Epoch]:
        """Each pool's last epoch."""
        engines, decided = self._engines, self._listener.decided
        if isinstance(self._listener, BatchListener):
            self._router.offer_batches_to(functools.partial(self._decide_together, self._listener))
        for pool, record in self._router:
            try:
                if not isinstance(record, Arrival):
                    self._control(pool, record)
                    continue
                engine = engines.get(pool) or self._start(pool)
                epoch = engine.epoch
                outcome = engine.arrive(record)
            except Rejected as error:
                self._router.reject(error)
                continue
            if isinstance(outcome, Duplicate):
                self.duplicates += 1
                continue
            decided(epoch, engine.offers, outcome)
            if engine.ended:
                self._last_decided[pool] = engine.ended.pop()
                self._listener.opened(engine.epoch)
        last = {pool: engines.get(pool) or self._start(pool) for pool in self._router.pools}
        return {
            pool: self._last_decided[pool] if engine.between_epochs else engine.epoch
            for pool, engine in last.items()
        }

    def _decide_together(self, listener: BatchListener, pool: str, batch: Batch) -> bool:
        engine = self._engines.get(pool) or self._start(pool)
        if decisions := engine.arrive_together(batch):
            listener.decided_together(engine.epoch, batch, decisions)
        return bool(decisions)

    def _start(self, pool: str, recorded: Start | None = None) -> Engine:
        start = recorded or Start(self._config.pools[pool], id="start")
        options = self._overridden(pool, start.definition.options)
        start = replace(start, definition=replace(start.definition, options=options))
        self._engines[pool] = engine = Engine(pool, start, keeps_dual=False)
        self._listener.opened(engine.epoch)
        return engine

    def _control(self, pool: str, command: Control) -> None:
        if self._reconfigure and command.source == "config":
            return
        if isinstance(command, Start) and pool not in self._engines:
            self._note_difference(pool, command.definition)
            self._start(pool, command)
            return
        if isinstance(command, SetOptions):
            command = replace(command, options=self._overridden(pool, command.options))
        engine = self._engines.get(pool) or self._start(pool)
        epoch = engine.epoch
        self.duplicates += not engine.control(command)[1]
        engine.ended.clear()
        if engine.epoch is not epoch:
            self._listener.opened(engine.epoch)

    def _overridden(self, pool: str, options: Options) -> Options:
        return replace(options, policy=self._policies.get(pool, options.policy))

    def _note_difference(self, pool: str, recorded: Definition) -> None:
        if recorded != self._config.pools[pool]:
            log.warning(
                "the log records how pool %r was configured, which differs from %s. "
                "The log's is used; --reconfigure uses the file's",
                pool,
                self._config.path,
            )
