"""The pools that run in this process, each as one task from its recovery to its end."""

import asyncio
import functools
import logging
import time
from collections.abc import Iterable
from typing import Protocol

from adapters.config.load import Config
from adapters.daemon.worker import Environment, Worker
from adapters.journal.protocol import Fenced, Store
from adapters.tasks import cancel

log = logging.getLogger(__name__)

_RECOVERING_AT_ONCE = 16


class Pools:
    """Starts and stops the pools of this process, as its `Placement` directs."""

    def __init__(self, config: Config, environment: Environment, store: Store) -> None:
        self.config = config
        # Those that have recovered.
        self.workers: dict[str, Worker] = {}
        self.failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._environment, self._store = environment, store
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._recovering = asyncio.Semaphore(_RECOVERING_AT_ONCE)

    @property
    def started(self) -> set[str]:
        """The pools that have a task here, including those that are still recovering."""
        return set(self._tasks)

    @property
    def recovered(self) -> bool:
        """Whether every pool that was started has finished its recovery."""
        return len(self.workers) == len(self._tasks)

    def start(self, pools: Iterable[str]) -> None:
        """Begin to recover and run each of these pools that is not yet started."""
        for pool in pools:
            if pool not in self._tasks:
                self._tasks[pool] = task = asyncio.create_task(self._run(pool, self.config))
                task.add_done_callback(functools.partial(self._on_end, pool))

    async def stop(self, pools: set[str]) -> None:
        """Stop these pools, and let each finish what it has begun."""
        for pool in pools:
            if pool in self.workers:
                self.workers[pool].stop()
            else:
                self._tasks[pool].cancel()
        if tasks := [self._tasks[pool] for pool in pools]:
            await asyncio.wait(tasks)

    async def abandon(self, pools: set[str]) -> None:
        """Cancel these pools at once, as in a crash, which the guarantee allows at any moment."""
        await cancel(self._tasks[pool] for pool in pools)

    async def _run(self, pool: str, config: Config) -> None:
        started = time.monotonic()
        async with self._recovering:
            journal = await self._store.journal(pool)
            worker = await Worker.recover(pool, config, self._environment, journal)
        certificate = (await worker.witness()).certificate
        log.info(
            "pool %r: epoch %d with %d arrivals, recovered in %.1f s",
            *(pool, certificate.epoch, certificate.arrivals, time.monotonic() - started),
        )
        self.workers[pool] = worker
        await worker.run(lambda: self.config)

    def _on_end(self, pool: str, task: asyncio.Task[None]) -> None:
        del self._tasks[pool]
        self.workers.pop(pool, None)
        error = None if task.cancelled() else task.exception()
        if isinstance(error, Fenced):
            log.warning("%s, so this one lets go of it", error)
        elif error and not self.failed.done():
            self.failed.set_exception(error)


class Placement(Protocol):
    """Decides which pools run here."""

    # This process's name among several, and who runs each pool.
    worker: str
    owners: dict[str, str]
    # Whether it knows which pools are its own, and has started them.
    settled: bool
    # Where this process serves HTTP. It is set before `run`.
    url: str

    @property
    def members(self) -> frozenset[str]:
        """The workers that are known to be running."""

    @property
    def alone(self) -> bool:
        """Whether no other worker is known to be running."""

    @property
    def trouble(self) -> str | None:
        """Why this process should be restarted, if it should."""

    def url_of(self, worker: str) -> str | None:
        """Where that worker serves HTTP, if this is known."""

    async def run(self, pools: Pools) -> None:
        """Keep starting and stopping pools as the configuration and the workers change."""

    async def leave(self, pools: Pools) -> None:
        """Stop the pools that run here, as the daemon shuts down."""


class AllHere:
    """The `Placement` of a single daemon, which runs every pool in the configuration."""

    alone = True
    trouble = None

    def __init__(self, tick_seconds: float) -> None:
        self.worker = self.url = ""
        self.owners: dict[str, str] = {}
        self.members: frozenset[str] = frozenset()
        self.settled = False
        self._tick_seconds = tick_seconds

    def url_of(self, worker: str) -> None:
        return None

    async def run(self, pools: Pools) -> None:
        while True:
            await pools.stop(pools.started - pools.config.pools.keys())
            pools.start(pools.config.pools)
            self.settled = True
            await asyncio.sleep(self._tick_seconds)

    async def leave(self, pools: Pools) -> None:
        await pools.stop(pools.started)
