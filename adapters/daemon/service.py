"""The daemon as a whole: its pools, its status on the bus, reloading and shutdown."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

from adapters.bus.clients import Reconnector
from adapters.bus.protocol import Connection, Publication, Session
from adapters.bus.topics import status_topic
from adapters.config.load import Config
from adapters.daemon.systemd import notify
from adapters.daemon.worker import Worker, World, client_id_of
from adapters.errors import UsageError
from adapters.journal.protocol import Store
from adapters.tasks import cancel, first_of

log = logging.getLogger(__name__)

# A transaction that lasts this long is stuck on a disk or in custom code.
_STUCK_SECONDS = 60.0
_FAREWELL_SECONDS = 0.5
_NEEDS_A_RESTART = ("mqtt", "http", "log", "audit")


class Service:
    def __init__(self, config: Config, world: World, store: Store, stopping: asyncio.Event) -> None:
        self.config = config
        self.workers: dict[str, Worker] = {}
        self.recovered = False
        # Who runs each pool, in a cluster.
        self.owners: dict[str, str] = {}
        self.stopping = stopping
        self._world, self._store = world, store
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._reloads: asyncio.Queue[Callable[[], Config]] = asyncio.Queue(1)
        self._changing = asyncio.Lock()
        self._topic = status_topic(config.file.mqtt.prefix)
        session = Session(f"{client_id_of(config)}-status", will=self._status("offline"))
        self.herald = Reconnector(world.bus, session, world.broker_name)

    @property
    def connected(self) -> bool:
        return self.herald.connection is not None and all(w.ready for w in self.workers.values())

    @property
    def ready(self) -> bool:
        return self.recovered and self.connected and not self.stopping.is_set()

    @property
    def healthy(self) -> bool:
        """Never depends on the broker: a restart would not bring that back."""
        starts = (worker.keeper.busy_since for worker in self.workers.values())
        return not any(start and time.monotonic() - start > _STUCK_SECONDS for start in starts)

    def reload(self, load: Callable[[], Config]) -> None:
        with contextlib.suppress(asyncio.QueueFull):
            self._reloads.put_nowait(load)

    async def run(self) -> None:
        """Returns once `stopping` is set and the pools have finished; raises if anything fails."""
        try:
            await first_of(
                self._failed,
                self._serve(),
                self._feed_watchdog(),
                self.herald.run(self._announce),
            )
        finally:
            await cancel(self._tasks.values())

    async def start_pool(self, pool: str) -> None:
        started = time.monotonic()
        journal = await self._store.journal(pool)
        self.workers[pool] = worker = await Worker.recover(pool, self.config, self._world, journal)
        self._tasks[pool] = asyncio.create_task(worker.run())
        self._tasks[pool].add_done_callback(self._on_pool_end)
        async with worker.keeper.reading() as ledger:
            epoch = ledger.engine.epoch
            seconds = time.monotonic() - started
            log.info(
                "pool %r: epoch %d, %d decisions, recovered in %.1f s",
                pool,
                epoch.number,
                epoch.seq,
                seconds,
            )

    async def stop_pool(self, pool: str) -> None:
        self.workers[pool].stop()
        await self._tasks[pool]
        del self.workers[pool], self._tasks[pool]

    def _on_pool_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._failed.done():
            self._failed.set_exception(error)

    async def _serve(self) -> None:
        await first_of(self._manage(), self._until_stopped())
        notify("STOPPING=1")
        await asyncio.gather(*map(self.stop_pool, list(self.workers)))
        if connection := self.herald.connection:
            # The last will says the same, but an embedded broker is about to stop as well.
            confirmed = asyncio.Event()
            connection.publish([self._status("offline")], confirmed.set)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(confirmed.wait(), _FAREWELL_SECONDS)

    async def _until_stopped(self) -> None:
        await self.stopping.wait()
        await self._changing.acquire()  # A reload under way has transactions to finish.

    async def _manage(self) -> None:
        for pool in self.config.pools:
            await self.start_pool(pool)
        self.recovered = True
        notify("READY=1")
        while True:
            load = await self._reloads.get()
            try:
                config = await asyncio.to_thread(load)
            except UsageError as error:
                log.error("the configuration was not reloaded, and nothing changed: %s", error)
            else:
                async with self._changing:
                    await self._adopt(config)

    async def _adopt(self, config: Config) -> None:
        old = self.config.file
        kept = {name: getattr(old, name) for name in _NEEDS_A_RESTART}
        edited = [name for name, section in kept.items() if section != getattr(config.file, name)]
        if config.file.state.directory != old.state.directory:
            edited.append("state")
        if edited:
            log.warning("the changes in [%s] wait for a restart", "], [".join(edited))
        self.config = config.keeping(kept)
        for pool in self.workers.keys() - config.pools.keys():
            await self.stop_pool(pool)
        for pool in config.pools:
            if pool in self.workers:
                await self.workers[pool].configure(self.config)
            else:
                await self.start_pool(pool)
        log.info("reloaded %s", config.path)

    async def _announce(self, connection: Connection) -> None:
        """`online` means that an arrival sent now is heard."""
        while not self.ready:
            await asyncio.sleep(0.02)
        connection.publish([self._status("online")], lambda: log.info("ready"))
        await asyncio.Future()

    async def _feed_watchdog(self) -> None:
        while True:
            if self.healthy:
                notify("WATCHDOG=1")
            await asyncio.sleep(self._world.tick_seconds)

    def _status(self, status: str) -> Publication:
        return Publication(self._topic, status.encode(), retain=True)
