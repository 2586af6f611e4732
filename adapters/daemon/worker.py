"""One pool, from its subscription to its acknowledgements.

The guarantee, in order:
1. Take whatever has arrived (`Inbox`).
2. Decide, and commit inputs and decisions together (`Committer`).
3. Publish the decisions (`Outbox`).
4. Once the broker has confirmed them, acknowledge the arrivals, in order (`Outbox`).

Steps 3 and 4 of one batch overlap with the next batch. Connections come and go beneath all this,
and no transaction is ever cut short by one.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from adapters import wording
from adapters.bus.protocol import Bus, Connection, Session
from adapters.bus.reconnector import Reconnector
from adapters.bus.topics import PoolTopics
from adapters.config.load import Config
from adapters.config.pools import edits
from adapters.daemon.clock import PoolClock
from adapters.daemon.committer import Committer, Transaction
from adapters.daemon.handler import MessageHandler
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.maintenance import Maintenance
from adapters.daemon.outgoing import Outgoing
from adapters.daemon.queues import Inbox, Outbox
from adapters.daemon.recovery import recover
from adapters.daemon.shown import shown_epoch, shown_progress, shown_span, shown_witness
from adapters.daemon.solving import SolveScheduler
from adapters.journal.entries import decode_block
from adapters.journal.notes import checked
from adapters.journal.protocol import Journal, scan
from adapters.logs import Throttled
from adapters.solver.client import Solver
from adapters.tasks import first_of
from allocator.engine.listing import oldest_wait_seconds
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.decoding import Decoder
from allocator.messages.definition import is_timed

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 1.5


@dataclass(frozen=True)
class Environment:
    """Everything outside a pool, so that a simulation can stand in for it."""

    bus: Bus
    broker_name: str
    solver: Solver
    # Whether other workers may write the same journals.
    is_shared: bool = False
    tick_seconds: float = 0.2
    now: Callable[[], float] = time.time
    monotonic: Callable[[], float] = time.monotonic


class LineFigures(NamedTuple):
    """How a pool's waiting line stands, and how many holds have run out since its start."""

    length: int
    oldest_wait_seconds: float
    holds_ended: int


class Worker:
    """Serves one pool: it owns that pool's queues, connections and background work."""

    def __init__(
        self,
        pool: str,
        config: Config,
        environment: Environment,
        committer: Committer,
        snapshot_position: int,
        has_decided: bool,
    ) -> None:
        mqtt = config.file.mqtt
        self.pool = pool
        self.config = config
        self.committer = committer
        self.outgoing = Outgoing(PoolTopics(mqtt.prefix, pool))
        self.handler = MessageHandler(pool, committer, self.outgoing, mqtt)
        self.inbox = Inbox(self.outgoing.topics, mqtt.control)
        self.solves = SolveScheduler(committer, self.outgoing, environment.solver)
        client_id = f"{client_id_of(config)}-{pool}"
        self.receiver = Reconnector(
            environment.bus, Session(f"{client_id}-in", True), environment.broker_name, has_decided
        )
        self.sender = Reconnector(
            environment.bus, Session(f"{client_id}-out"), environment.broker_name
        )
        self._environment = environment
        self._maintenance = Maintenance(pool, committer, snapshot_position, environment.is_shared)
        self._clock = PoolClock(pool, environment.now, environment.monotonic)
        self._published: Certificate | None = None
        self._notice = ""
        self._shown: Witness | None = None
        # As of the last call of `witness`.
        self.open_slots, self.is_saving = 0, False
        self.epoch_progress: float | None = None
        self.line = LineFigures(0, 0.0, 0)
        self._stopping = asyncio.Event()
        # Once it is closed it decides nothing more, and these tell whoever still waits on it.
        self.is_open = True
        self.on_close: set[Callable[[], None]] = set()
        self._take_settings(config)

    @classmethod
    async def recover(
        cls, pool: str, config: Config, environment: Environment, journal: Journal
    ) -> Self:
        """Load the pool from its journal, and queue again what the broker never confirmed."""
        recovered = await recover(pool, journal)
        state, snapshot_position = recovered or (
            JournaledEngine.begin(pool, config.pools[pool], environment.now()),
            0,
        )
        first, last = (await journal.span())[0], state.index.position
        confirmed = min(last, checked(await journal.get("confirmed"), int) or 0)
        committer = Committer(state, journal, Outbox(confirmed), environment.is_shared)
        worker = cls(
            pool, config, environment, committer, snapshot_position, state.engine.epoch.seq > 0
        )
        unconfirmed = scan(journal, max(first, confirmed + 1), last)
        entries = [entry async for block in unconfirmed for entry in decode_block(block)]
        dispatch = state.engine.dispatch
        committer.outbox.post(last, worker.outgoing.again(entries, dispatch.waiting.by_id), [])
        dispatch.holds_ended = 0
        async with committer.transaction() as transaction:
            # Whoever had the pool before is fenced off by this, before any message is taken.
            transaction.needs_a_commit = environment.is_shared
            # A cluster's journal can end between an input and the decisions that it led to.
            state.now = environment.now()
            await worker.handler.serve(transaction)
            if revision := state.engine.revision_due():
                log.info("pool %r: %s", pool, state.command(revision).message)
            # First, so that an edit made while the daemon was down meets today's epoch.
            await worker._follow_clock(transaction)
            await worker._configure(transaction, config)
        if not (recovered or environment.is_shared):
            # It is a file of its own, so from now on it shows if the journal's file is lost.
            await worker._maintenance.snapshot()
        return worker

    @property
    def ready(self) -> bool:
        """Whether it can both take arrivals and publish decisions."""
        return self.inbox.subscribed and self.sender.connection is not None

    async def witness(self) -> Witness:
        """The witness of what is committed, or behind a slow commit, the one given last."""
        with contextlib.suppress(TimeoutError):
            async with (
                asyncio.timeout(1.0 if self._shown else None),
                self.committer.reading() as state,
            ):
                self._shown, self.open_slots = (
                    shown_witness(state),
                    state.engine.rulebook.ledger.slot_count,
                )
                self.is_saving, dispatch = shown_epoch(state).is_saving, state.engine.dispatch
                self.epoch_progress = shown_progress(state)
                oldest = oldest_wait_seconds(dispatch)
                self.line = LineFigures(len(dispatch.waiting.by_id), oldest, dispatch.holds_ended)
        assert self._shown is not None
        return self._shown

    async def unsolved(self) -> int:
        """How many arrivals of the epoch on show no solve has covered yet."""
        certificate = (await self.witness()).certificate
        return self.solves.unsolved(certificate.epoch, certificate.arrivals)

    async def run(self, current_config: Callable[[], Config]) -> None:
        """Serve the pool until `stop` is called. It raises as soon as any part fails."""
        await first_of(
            self.receiver.run(self.inbox.fill),
            self.sender.run(self._send),
            self._work(current_config),
        )

    def stop(self) -> None:
        self._stopping.set()

    async def _work(self, current_config: Callable[[], Config]) -> None:
        tick = self._environment.tick_seconds
        try:
            await first_of(
                self._decide(),
                self._keep_up(tick, current_config),
                self.solves.run(tick),
                self._maintenance.run(tick),
                self._until_stopped(),
            )
        finally:
            self.is_open = False
            while self.on_close:
                self.on_close.pop()()
        self.committer.release()
        async with self.committer.transaction() as transaction:
            self._announce(transaction)
        if self.sender.connection:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FLUSH_SECONDS):
                    await self.committer.outbox.emptied()
        await self._maintenance.finish()
        if self.inbox:
            log.info(
                "pool %r leaves %d messages undecided; the broker keeps those of QoS 1",
                self.pool,
                len(self.inbox),
            )

    async def _until_stopped(self) -> None:
        await self._stopping.wait()
        await self.committer.hold()

    async def _decide(self) -> None:
        # Until then nobody knows whether a decision could be published.
        await self.committer.outbox.limit_known()
        while True:
            await self.committer.outbox.room()
            deliveries = await self.inbox.take()
            async with self.committer.transaction() as transaction:
                await self._follow_clock(transaction)
                await self.handler.handle(transaction, deliveries)
                self.solves.settle_overflow(transaction)

    async def _keep_up(self, tick_seconds: float, current_config: Callable[[], Config]) -> None:
        while True:
            await self.committer.outbox.room()
            async with self.committer.transaction() as transaction:
                await self._follow_clock(transaction)
                config = current_config()
                if config is not self.config and self.pool in config.pools:
                    self._take_settings(config)
                    await self._configure(transaction, config)
                certificate = self._announce(transaction)
                state, timeline = transaction.state, self.committer.statistics.timeline
                if not state.engine.between_epochs:
                    timeline.note(
                        state.engine.epoch, state.engine.dispatch, shown_span(state), state.now
                    )
            self.config = config
            self.committer.statistics.note(certificate)
            self.handler.warnings.flush()
            await asyncio.sleep(tick_seconds)

    async def _send(self, connection: Connection) -> None:
        self._published = None  # The broker may have lost what it retained.
        await self.committer.outbox.drain(connection)

    def _announce(self, transaction: Transaction) -> Certificate:
        certificate = shown_witness(transaction.state).certificate
        epoch = transaction.state.engine.epoch
        # Each of these is said once, when it becomes true.
        notice = wording.meaning(certificate) if certificate.counterexample else ""
        if not notice and (epoch.has_overrun or not epoch.progress.expected):
            notice = wording.pacing(epoch)
        if notice and notice != self._notice:
            # Short epochs can overrun without end.
            warn = self.handler.warnings.warn if epoch.has_overrun else log.warning
            warn(f"pool {self.pool!r}: {notice}")
        self._notice = notice
        if self.sender.connection and certificate != self._published:
            transaction.publications.append(self.outgoing.certificate(certificate))
            self._published = certificate
        return certificate

    def _take_settings(self, config: Config) -> None:
        """Take up the settings that change no decision, and so are not journaled."""
        self._maintenance.retention_seconds = config.retention_seconds
        self.outgoing.route_by_user = config.file.pools[self.pool].route_by_user
        self.handler.decoder = Decoder(config.file.limits)
        self.solves.shadow_policies = config.file.pools[self.pool].shadow

    async def _configure(self, transaction: Transaction, config: Config) -> None:
        """Journal whatever the file now says differently."""
        state, definition = transaction.state, config.pools[self.pool]
        if definition != state.index.declared:
            if is_timed(definition):
                await self._follow_clock(transaction, is_becoming_timed=True)
            notices = Throttled(log)
            paused = {name for name, user in state.engine.roster.users.items() if user.is_paused}
            for command in edits(state.index.declared, definition, paused, state.now):
                answer = state.command(command)
                transaction.publications.append(self.outgoing.change(answer))
                notices.warn(f"pool {self.pool!r} follows its configuration: {answer.message}")
                await self.handler.serve(transaction)
            state.declare(definition)

    async def _follow_clock(
        self, transaction: Transaction, is_becoming_timed: bool = False
    ) -> None:
        state = transaction.state
        state.is_pruned = self._maintenance.retention_seconds is not None
        keeps_time = is_becoming_timed or state.engine.dispatch.is_timed
        for command in self._clock.commands(state, keeps_time):
            state.command(command)
            await self.handler.serve(transaction)


def client_id_of(config: Config) -> str:
    """What the daemon's MQTT client ids begin with."""
    mqtt = config.file.mqtt
    return mqtt.client_id or mqtt.prefix.replace("/", "-")
