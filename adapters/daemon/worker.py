"""One pool, from its subscription to its acknowledgements.

The guarantee, in order:
1. Take whatever has arrived (`Inbox`).
2. Decide, and commit inputs and decisions together (`Keeper`).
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
from datetime import UTC, datetime
from typing import Self

from adapters.audit.client import Auditor
from adapters.bus.clients import Reconnector
from adapters.bus.protocol import Bus, Connection, Session
from adapters.config.load import Config
from adapters.config.pools import edits
from adapters.daemon.answers import Answers
from adapters.daemon.audits import Audits
from adapters.daemon.keeper import Keeper, Transaction
from adapters.daemon.ledger import Ledger
from adapters.daemon.mailboxes import Inbox, Outbox
from adapters.daemon.recovery import checked, recover
from adapters.daemon.upkeep import Upkeep
from adapters.journal.entries import unseal
from adapters.journal.protocol import MOVING_NOTE, Journal, JournalError, scan
from adapters.logs import Throttled
from adapters.schedule import Schedule
from adapters.tasks import first_of
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import NewEpoch
from allocator.messages.decoding import Decoder

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 1.5


@dataclass(frozen=True)
class World:
    """Everything outside a pool, so that a simulation can stand in for it."""

    bus: Bus
    broker_name: str
    auditor: Auditor
    # Whether other workers may write the same journals.
    is_shared: bool = False
    tick_seconds: float = 0.2
    now: Callable[[], float] = time.time


class Worker:
    def __init__(
        self, pool: str, config: Config, world: World, keeper: Keeper, snapshot_position: int
    ) -> None:
        mqtt = config.file.mqtt
        self.pool = pool
        self.config = config
        self.keeper = keeper
        self.answers = Answers(pool, keeper, mqtt)
        self.inbox = Inbox(self.answers.topics, mqtt.control)
        self.audits = Audits(keeper, self.answers, world.auditor)
        client_id = f"{client_id_of(config)}-{pool}"
        self.receiver = Reconnector(world.bus, Session(f"{client_id}-in", True), world.broker_name)
        self.sender = Reconnector(world.bus, Session(f"{client_id}-out"), world.broker_name)
        self._world = world
        self._upkeep = Upkeep(keeper, snapshot_position, world.is_shared)
        self._schedule: Schedule | None = None
        self._published: Certificate | None = None
        self._shown: Witness | None = None
        self._stopping = asyncio.Event()
        self._take_settings(config)

    @classmethod
    async def recover(cls, pool: str, config: Config, world: World, journal: Journal) -> Self:
        if world.is_shared and await journal.get(MOVING_NOTE):
            raise JournalError(
                f"pool {pool!r} is only partly migrated; run `allocator migrate` again"
            )
        recovered = await recover(pool, journal)
        ledger, snapshot_position = recovered or (
            Ledger.begin(pool, config.pools[pool], world.now()),
            0,
        )
        first, last = (await journal.span())[0], ledger.books.position
        confirmed = min(last, checked(await journal.get("confirmed"), int) or 0)
        keeper = Keeper(ledger, journal, Outbox(confirmed), world.is_shared)
        worker = cls(pool, config, world, keeper, snapshot_position)
        unconfirmed = scan(journal, max(first, confirmed + 1), last)
        entries = [entry async for block in unconfirmed for entry in unseal(block)]
        keeper.outbox.post(last, worker.answers.again(entries), [])
        worker._set_schedule(ledger)
        async with keeper.transaction() as transaction:
            # Whoever had the pool before is fenced off by this, before any message is taken.
            transaction.needs_a_commit = world.is_shared
            # First, so that an edit made while the daemon was down meets today's epoch.
            worker._follow_clock(transaction)
            worker._configure(transaction, config)
        return worker

    @property
    def ready(self) -> bool:
        return self.inbox.subscribed and self.sender.connection is not None

    async def witness(self) -> Witness:
        """Of what is committed now; or, behind a slow commit, the last one that was asked for."""
        with contextlib.suppress(TimeoutError):
            async with (
                asyncio.timeout(1.0 if self._shown else None),
                self.keeper.reading() as ledger,
            ):
                self._shown = ledger.witness()
        assert self._shown is not None
        return self._shown

    async def unaudited(self) -> int:
        certificate = (await self.witness()).certificate
        return self.audits.unaudited(certificate.epoch, certificate.arrivals)

    async def run(self, current_config: Callable[[], Config]) -> None:
        """Returns after `stop`, and raises as soon as any part fails."""
        await first_of(
            self.receiver.run(self.inbox.fill),
            self.sender.run(self._send),
            self._work(current_config),
        )

    def stop(self) -> None:
        self._stopping.set()

    async def _work(self, current_config: Callable[[], Config]) -> None:
        tick = self._world.tick_seconds
        await first_of(
            self._decide(),
            self._keep_up(tick, current_config),
            self.audits.run(tick),
            self._upkeep.run(tick),
            self._until_stopped(),
        )
        self.keeper.release()
        async with self.keeper.transaction() as transaction:
            self._announce(transaction)
        if self.sender.connection:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FLUSH_SECONDS):
                    await self.keeper.outbox.emptied()
        await self._upkeep.finish()
        if self.inbox:
            log.info(
                "pool %r leaves %d messages undecided; the broker keeps those of QoS 1",
                self.pool,
                len(self.inbox),
            )

    async def _until_stopped(self) -> None:
        await self._stopping.wait()
        await self.keeper.hold()

    async def _decide(self) -> None:
        while True:
            await self.keeper.outbox.room()
            deliveries = await self.inbox.take()
            async with self.keeper.transaction() as transaction:
                self._follow_clock(transaction)
                await self.answers.answer(transaction, deliveries)
                self.audits.settle_overflow(transaction)

    async def _keep_up(self, tick_seconds: float, current_config: Callable[[], Config]) -> None:
        while True:
            await self.keeper.outbox.room()
            async with self.keeper.transaction() as transaction:
                self._follow_clock(transaction)
                config = current_config()
                if config is not self.config and self.pool in config.pools:
                    self._take_settings(config)
                    self._configure(transaction, config)
                certificate = self._announce(transaction)
            self.config = config
            self.keeper.statistics.note(certificate)
            self.answers.warnings.flush()
            await asyncio.sleep(tick_seconds)

    async def _send(self, connection: Connection) -> None:
        self._published = None  # The broker may have lost what it retained.
        await self.keeper.outbox.drain(connection)

    def _announce(self, transaction: Transaction) -> Certificate:
        certificate = transaction.ledger.witness().certificate
        if self.sender.connection and certificate != self._published:
            transaction.publications.append(self.answers.certificate(certificate))
            self._published = certificate
        return certificate

    def _take_settings(self, config: Config) -> None:
        """Those that change no decision, and so are not journaled."""
        self._upkeep.retention_seconds = config.retention_seconds
        self.answers.route_by_user = config.file.pools[self.pool].route_by_user
        self.answers.decoder = Decoder(config.file.limits)

    def _configure(self, transaction: Transaction, config: Config) -> None:
        """Journal whatever the file now says differently."""
        ledger, definition = transaction.ledger, config.pools[self.pool]
        if definition != ledger.books.declared:
            notices = Throttled(log)
            for command in edits(ledger.books.declared, definition, self._world.now()):
                answer = ledger.command(command)
                transaction.publications.append(self.answers.change(answer))
                notices.warn(f"pool {self.pool!r} follows its configuration: {answer.message}")
            ledger.declare(definition)
            self._set_schedule(ledger)

    def _set_schedule(self, ledger: Ledger) -> None:
        rule = ledger.engine.roster.options.epoch
        self._schedule = Schedule(rule.every, rule.timezone) if rule.every else None

    def _follow_clock(self, transaction: Transaction) -> None:
        """However many boundaries have passed, one epoch ends."""
        ledger, now = transaction.ledger, self._world.now()
        ledger.checkpoint_time = None if self._upkeep.retention_seconds is None else now
        if self._schedule is None:
            return
        boundary = self._schedule.latest_boundary(now)
        if boundary > (ledger.engine.clock_mark or 0.0):
            id = f"clock-{datetime.fromtimestamp(boundary, UTC):%Y-%m-%dT%H:%M:%SZ}"
            ledger.command(NewEpoch(id=id, source="clock", at=boundary))


def client_id_of(config: Config) -> str:
    mqtt = config.file.mqtt
    return mqtt.client_id or mqtt.prefix.replace("/", "-")
