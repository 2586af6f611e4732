"""The daemon's real parts, put together and taken apart in order."""

import asyncio
import contextlib
import logging
import resource
import socket
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from adapters.bus.absent import absent_bus
from adapters.bus.address import Listen
from adapters.bus.aiomqtt_bus import mqtt_bus
from adapters.bus.embedded import EmbeddedBroker
from adapters.config.load import Config
from adapters.config.schema import Cluster
from adapters.daemon.pools import AllHere, Placement
from adapters.daemon.service import Service
from adapters.daemon.worker import Environment
from adapters.errors import Failure, UsageError
from adapters.explainer.process import Explainer
from adapters.journal.protocol import Store
from adapters.journal.sqlite import FILE_NAME, MIGRATED_NAME, RESTORING_NAME, SqliteStore
from adapters.journal.state_directory import claimed
from adapters.solver.child import Setup
from adapters.solver.client import SolverProcess
from adapters.tasks import first_of
from adapters.web.access import Access
from adapters.web.server import Server, serving

log = logging.getLogger(__name__)

# Beside HTTP's connections. Each pool has two to the broker.
_OTHER_FILES = 8192


@dataclass(frozen=True)
class Daemon:
    """A daemon that is ready to run, with the servers at which it can be reached."""

    service: Service
    http: Server
    embedded: EmbeddedBroker | None

    async def run(self) -> None:
        """Run the service until it stops, and keep any embedded broker alive meanwhile."""
        supervision = self.embedded.supervise() if self.embedded else asyncio.Future[None]()
        await first_of(self.service.run(), supervision, asyncio.shield(self.http.task))


def _open_store(
    directory: Path, cluster: Cluster, stack: contextlib.AsyncExitStack
) -> tuple[Store, Placement]:
    if not cluster.servers:
        stack.enter_context(claimed(directory))
        if (directory / MIGRATED_NAME).exists():
            raise UsageError(f"the journal in {directory} has moved to a cluster; set [cluster]")
        if (directory / RESTORING_NAME).exists():
            raise Failure(
                f"a restore into {directory} was interrupted; run `allocator restore` again"
            )
        return SqliteStore(directory, writable=True), AllHere(Environment.tick_seconds)
    from adapters.cluster.placement import ClusterPlacement
    from adapters.journal.jetstream import JetStreamStore
    from adapters.journal.nats_connection import Nats

    if (directory / FILE_NAME).exists():
        raise UsageError(f"{directory} holds a journal; move it first with `allocator migrate`")
    store = JetStreamStore(Nats(cluster, patience_seconds=None), writable=True)
    return store, ClusterPlacement(store)


def _allow_open_files(most: int) -> None:
    """Raise the limit on open files, as some systems start a process with room for 256."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        most = most if hard == resource.RLIM_INFINITY else min(hard, most)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))


def _own_url(config: Config, address: Listen) -> str:
    """Where other machines are told to find this one's HTTP."""
    is_everywhere = address.reachable() != address
    named = Listen(socket.gethostname(), address.port) if is_everywhere else address
    return (config.file.http.url or f"http://{named}").rstrip("/")


@contextlib.asynccontextmanager
async def assembled(config: Config, stopping: asyncio.Event) -> AsyncIterator[Daemon]:
    """Set up the store, the solver, HTTP and any embedded broker, and close them all at the end."""
    broker = config.broker() if config.file.mqtt.enabled else None
    access, directory, cluster = Access(config), config.state_directory, config.cluster()
    bus = mqtt_bus(broker) if broker else absent_bus
    _allow_open_files(_OTHER_FILES + config.file.http.max_connections)
    async with contextlib.AsyncExitStack() as stack:
        store, placement = _open_store(directory, cluster, stack)
        stack.push_async_callback(store.close)
        setup = Setup(str(directory.absolute()), cluster, config.file.log)
        solver = SolverProcess(config.file.audit, setup)
        stack.push_async_callback(solver.close)
        name = str(broker or "no broker")
        environment = Environment(bus, name, solver, is_shared=bool(cluster.servers))
        service = Service(config, environment, store, placement, stopping)
        server = serving(service, config.listen, access, Explainer(setup))
        http = await stack.enter_async_context(server)
        placement.url, embedded = _own_url(config, http.address), None
        if broker and broker.embedded_on:
            always_sync = config.file.mqtt.sync_every_message
            embedded = EmbeddedBroker(broker, broker.embedded_on, directory / "broker", always_sync)
            stack.push_async_callback(embedded.stop)
            await embedded.start()
        kind = "embedded broker" if embedded else "broker"
        log.info(
            "%s, status page http://%s/, state in %s",
            f"{kind} {broker}" if broker else name,
            http.address,
            "the cluster" if cluster.servers else directory,
        )
        yield Daemon(service, http, embedded)
