"""The daemon's real parts, put together and taken apart in order."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from dataclasses import dataclass

from adapters.audit.client import AuditProcess
from adapters.bus.address import Broker, Listen
from adapters.bus.clients import mqtt_bus
from adapters.bus.embedded import EmbeddedBroker
from adapters.config.load import Config
from adapters.daemon.service import Service
from adapters.daemon.worker import World
from adapters.journal.sqlite import SqliteStore
from adapters.journal.state_directory import claimed
from adapters.tasks import first_of
from adapters.web.server import serving

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Daemon:
    service: Service
    broker: Broker
    http: Listen
    embedded: EmbeddedBroker | None

    async def run(self) -> None:
        supervision = self.embedded.supervise() if self.embedded else asyncio.Future[None]()
        await first_of(self.service.run(), supervision)


@contextlib.asynccontextmanager
async def assembled(config: Config, stopping: asyncio.Event) -> AsyncIterator[Daemon]:
    broker, token, directory = config.broker(), config.token(), config.state_directory
    bus = mqtt_bus(broker, config.file.mqtt.client)
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(claimed(directory))
        store = SqliteStore(directory, writable=True)
        stack.push_async_callback(store.close)
        auditor = AuditProcess(config.file.audit, directory)
        stack.push_async_callback(auditor.close)
        service = Service(config, World(bus, str(broker), auditor), store, stopping)
        http = await stack.enter_async_context(serving(service, config.listen, token))
        embedded = None
        if broker.embedded_on:
            always_sync = config.file.mqtt.sync_every_message
            embedded = EmbeddedBroker(broker, broker.embedded_on, directory / "broker", always_sync)
            stack.push_async_callback(embedded.stop)
            await embedded.start()
        kind = "embedded broker" if embedded else "broker"
        log.info("%s %s, status page http://%s/, state in %s", kind, broker, http, directory)
        yield Daemon(service, broker, http, embedded)
