"""The daemon as a whole: its status on the bus, its health, reloading and shutdown."""

import asyncio
import contextlib
import functools
import logging
import time
from collections.abc import Callable

from msgspec.structs import asdict, replace

from adapters.bus.protocol import Connection, Publication, Session
from adapters.bus.reconnector import Reconnector
from adapters.bus.topics import status_topic
from adapters.config.load import Config
from adapters.daemon.pools import Placement, Pools
from adapters.daemon.systemd import notify
from adapters.daemon.worker import Environment, Worker, client_id_of
from adapters.errors import Failure, UsageError
from adapters.journal.protocol import Store
from adapters.tasks import first_of

log = logging.getLogger(__name__)

# A transaction that lasts this long is stuck on a disk or in custom code.
_STUCK_SECONDS = 60.0
_FAREWELL_SECONDS = 0.5
_GLANCE_SECONDS = 0.02
_NEEDS_A_RESTART = ("mqtt", "http", "log", "audit", "cluster")


class Service:
    """Runs the pools that are placed here, and tells the bus and systemd how the daemon stands."""

    def __init__(
        self,
        config: Config,
        environment: Environment,
        store: Store,
        placement: Placement,
        stopping: asyncio.Event,
    ) -> None:
        self.pools = Pools(config, environment, store)
        self.placement = placement
        self.stopping = stopping
        self.on_reload: list[Callable[[], None]] = []
        self._environment = environment
        self._load: Callable[[], Config] = lambda: config
        self._reload_wanted = asyncio.Event()
        self._topic = status_topic(config.file.mqtt.prefix)
        self._status_link: Reconnector | None = None

    @property
    def config(self) -> Config:
        return self.pools.config

    @property
    def workers(self) -> dict[str, Worker]:
        return self.pools.workers

    @property
    def recovered(self) -> bool:
        """Whether this process knows which pools are its own, and has recovered them all."""
        return self.placement.settled and self.pools.recovered

    @property
    def connected(self) -> bool:
        """Whether the status connection is up, and every pool here is ready on the broker."""
        has_status_link = self._status_link is not None and self._status_link.connection is not None
        return has_status_link and all(worker.ready for worker in self.workers.values())

    @property
    def ready(self) -> bool:
        """Whether the daemon has recovered, is connected and is not stopping."""
        return self.recovered and self.connected and not self.stopping.is_set()

    @property
    def trouble(self) -> str | None:
        """Why the daemon is unhealthy. The broker is left out, as a restart cannot mend it."""
        starts = (worker.committer.busy_since for worker in self.workers.values())
        if any(start and time.monotonic() - start > _STUCK_SECONDS for start in starts):
            return "a commit or a custom valuation is stuck"
        return self.placement.trouble

    def reload(self, load: Callable[[], Config]) -> None:
        """Read the tokens again at once, and ask for the configuration to be loaded again."""
        for listener in self.on_reload:
            listener()
        self._load = load
        self._reload_wanted.set()

    async def run(self) -> None:
        """Serve until `stopping` is set and the pools have finished. Raises if anything fails."""
        try:
            await first_of(
                self.pools.failed, self._serve(), self._tell_systemd(), self._keep_status()
            )
        finally:
            await self.pools.abandon(self.pools.started)

    async def _serve(self) -> None:
        await first_of(self.placement.run(self.pools), self._follow_reloads(), self.stopping.wait())
        notify("STOPPING=1")
        await self.placement.leave(self.pools)
        if self._status_link and (connection := self._status_link.connection):
            if not self.placement.alone:
                connection.cancel_will()
                return
            # The last will says the same, but an embedded broker is about to stop as well.
            confirmed = asyncio.Event()
            connection.publish([self._status("offline")], confirmed.set)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(confirmed.wait(), _FAREWELL_SECONDS)

    async def _follow_reloads(self) -> None:
        while True:
            await self._reload_wanted.wait()
            self._reload_wanted.clear()
            try:
                config = await asyncio.to_thread(self._load)
            except Exception as error:
                is_expected = isinstance(error, UsageError | Failure | OSError)
                problem = "the configuration was not reloaded, and nothing changed: %s"
                log.error(problem, error, exc_info=not is_expected)
                continue
            old = self.config.file
            kept = {name: getattr(old, name) for name in _NEEDS_A_RESTART}
            kept["state"] = replace(config.file.state, directory=old.state.directory)
            edited = [
                f"{name}.{key}"
                for name, section in kept.items()
                for key, value in asdict(getattr(config.file, name)).items()
                if value != getattr(section, key)
            ]
            if edited:
                log.warning("these edits wait for a restart: %s", ", ".join(edited))
            self.pools.config = config.keeping(kept)
            # A pool whose queue is full takes it late, which must not hold up the next reload.
            await first_of(self._report_reload(), self._reload_wanted.wait())

    async def _report_reload(self) -> None:
        # Placement and workers pick it up at their next tick.
        await asyncio.sleep(2 * self._environment.tick_seconds)
        while any(worker.config is not self.config for worker in self.workers.values()):
            await asyncio.sleep(_GLANCE_SECONDS)
        log.info("reloaded %s", self.config.path)

    async def _keep_status(self) -> None:
        """Keep a connection for the status topic.

        Only a worker that is alone has a last will: another's death is not the service's.
        """
        client_id = "-".join(
            filter(None, [client_id_of(self.config), "status", self.placement.worker])
        )
        while True:
            alone = self.placement.alone and (self.placement.settled or not self.placement.worker)
            session = Session(client_id, will=self._status("offline") if alone else None)
            self._status_link = Reconnector(
                self._environment.bus, session, self._environment.broker_name
            )
            await self._status_link.run(functools.partial(self._announce, alone))

    async def _announce(self, has_will: bool, connection: Connection) -> None:
        """Publish `online`, which means that an arrival sent now is heard.

        Returns when the connection must be made anew, with a last will or without one.
        """
        placement, announced_to = self.placement, None
        while not placement.settled or placement.alone == has_will or self.stopping.is_set():
            # Again when the members change, in case one of them took a last will along.
            if self.ready and announced_to != placement.members:
                connection.publish([self._status("online")], lambda: log.info("ready"))
                announced_to = placement.members
            await asyncio.sleep(
                _GLANCE_SECONDS if announced_to is None else self._environment.tick_seconds
            )
        connection.cancel_will()

    async def _tell_systemd(self) -> None:
        while not self.recovered:
            await asyncio.sleep(_GLANCE_SECONDS)
        notify("READY=1")
        while True:
            if not self.trouble:
                notify("WATCHDOG=1")
            await asyncio.sleep(self._environment.tick_seconds)

    def _status(self, status: str) -> Publication:
        return Publication(self._topic, status.encode(), retain=True)
