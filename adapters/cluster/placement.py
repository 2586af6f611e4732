"""Which worker runs which pool.

One key, changed only by compare-and-set, says who owns each pool. A pool whose owner has no lease
is free. All this decides only who tries; the journal's fence decides who can commit.
"""

import asyncio
import contextlib
import logging
import re
import secrets
import socket
import time
from collections.abc import Awaitable, Callable

import msgspec
from nats.js.errors import (
    KeyNotFoundError,
    KeyWrongLastSequenceError,
    NoStreamResponseError,
    NotFoundError,
)

from adapters.cluster.leases import TROUBLE, Leases, Member
from adapters.cluster.shares import share_out
from adapters.daemon.pools import Pools
from adapters.journal.jetstream import JetStreamStore
from adapters.journal.protocol import JournalError
from adapters.tasks import cancellably, first_of

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.3
_HAND_OVER_SECONDS, _LEAVE_SECONDS = 2.5, 0.8
_UNHEALTHY_SECONDS = 60.0


class ClusterPlacement:
    """The `Placement` of a cluster's worker, which holds a lease and takes its share of pools."""

    def __init__(self, store: JetStreamStore) -> None:
        host = re.sub(r"[^A-Za-z0-9-]", "-", socket.gethostname())[:60]
        self.worker, self.url = f"{host}-{secrets.token_hex(3)}", ""
        self.owners: dict[str, str] = {}
        self.settled = False
        self._store, self._nats = store, store.nats
        self._members: dict[str, Member] = {}
        self._pools: Pools
        self._leases = Leases(store.nats, self.worker, self._describe)

    @property
    def members(self) -> frozenset[str]:
        return frozenset(self._members)

    @property
    def alone(self) -> bool:
        return self.members <= {self.worker}

    @property
    def trouble(self) -> str | None:
        """A lost quorum is left out, as the servers still answer and a restart cannot mend it."""
        is_cut_off = time.monotonic() - self._nats.client.heard_at > _UNHEALTHY_SECONDS
        return "no NATS server has answered for a minute; see the log" if is_cut_off else None

    def url_of(self, worker: str) -> str | None:
        return member.url if (member := self._members.get(worker)) else None

    async def run(self, pools: Pools) -> None:
        self._pools = pools
        await cancellably(self._store.open())
        await self._leases.open()
        log.info("joining the cluster as %s", self.worker)
        await first_of(
            self._repeat(self._leases.renew, "cannot renew the lease"),
            self._repeat(self._rebalance, "cannot share out the pools"),
            self._watch_lease(),
        )

    async def leave(self, pools: Pools) -> None:
        """Stop the pools and give up the lease, so that others need not wait for it to expire."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(pools.stop(pools.started), _HAND_OVER_SECONDS)
        await pools.abandon(pools.started)
        if self._leases.is_held:
            with contextlib.suppress(*TROUBLE):
                async with asyncio.timeout(_LEAVE_SECONDS):
                    await self._leases.give_up()
                    self._members = await self._leases.members()

    def _describe(self) -> Member:
        pools = frozenset(self._pools.config.pools)
        return Member(self.url, pools, self._nats.settings.lease_seconds)

    async def _repeat(self, step: Callable[[], Awaitable[None]], about: str) -> None:
        """Take a step again and again, whatever goes wrong with the cluster."""
        while True:
            try:
                await cancellably(step())
            except KeyWrongLastSequenceError:
                await asyncio.sleep(_TICK_SECONDS)  # A lost race just means looking again.
            except TROUBLE as error:
                self._nats.warn(about, error)
                if isinstance(error, NoStreamResponseError | NotFoundError):
                    await self._check_buckets()
                await asyncio.sleep(_TICK_SECONDS)

    async def _check_buckets(self) -> None:
        name, streams = self._nats.settings.name, await self._nats.stream_names()
        if f"KV_{name}-notes" not in streams:
            raise JournalError(
                f"the cluster has lost its bucket {name}-notes. If the journals are gone too, put "
                "a backup in place with `allocator restore` before any worker starts again"
            )
        if f"KV_{name}-leases" not in streams:
            await self._leases.open()

    async def _watch_lease(self) -> None:
        """Abandon the pools whenever the lease runs out.

        A worker cut off from NATS must let go of its pools' MQTT sessions.
        """
        pools = self._pools
        while True:
            if not self._leases.is_held and (self.settled or pools.started):
                log.warning("the lease has run out; pools pause until the cluster answers")
                self.settled = False
                await pools.abandon(pools.started)
            await asyncio.sleep(_TICK_SECONDS)

    async def _rebalance(self) -> None:
        if self._leases.is_held:
            await self._move_towards_the_plan()
        await asyncio.sleep(_TICK_SECONDS)

    async def _move_towards_the_plan(self) -> None:
        # In this order, so that a worker that owns something is never mistaken for a dead one.
        table, revision = await self._read_owners()
        self._members = members = await self._leases.members()
        pools, patient = self._pools, self._leases.is_new
        self.owners = owners = {p: o for p, o in table.items() if o in members or patient}
        mine = {pool for pool, owner in owners.items() if owner == self.worker}
        await pools.abandon(pools.started - mine)
        if self.worker not in members:
            return
        plan = share_out({name: member.pools for name, member in members.items()}, owners)
        due = {pool for pool, worker in plan.items() if worker == self.worker}
        if (surplus := mine - due) and not patient:
            await pools.stop(surplus & pools.started)
            kept = {pool: owner for pool, owner in owners.items() if pool not in surplus}
            await self._write_owners(kept, revision)
            return
        if free := due - owners.keys():
            await self._write_owners(owners | dict.fromkeys(free, self.worker), revision)
        if self._leases.is_held:
            held = due & (mine | free)
            pools.start(pool for pool in pools.config.pools if pool in held)
            self.settled = self.settled or not patient or held == due

    async def _read_owners(self) -> tuple[dict[str, str], int]:
        try:
            entry = await self._store.notes.get("owners")
        except KeyNotFoundError:
            return {}, 0
        return msgspec.json.decode(entry.value or b"{}", type=dict[str, str]), entry.revision or 0

    async def _write_owners(self, owners: dict[str, str], revision: int) -> None:
        await self._store.notes.update("owners", msgspec.json.encode(owners), revision)
        self.owners = owners
