"""Which worker runs which pool.

Each worker renews one key in a bucket whose entries expire: its lease. One more key, changed only
by compare-and-set, says who owns each pool. A pool whose owner has no lease is free. All this
decides only who tries; the journal's fence decides who can commit.
"""

import asyncio
import contextlib
import logging
import re
import secrets
import socket
import time
from collections import Counter
from collections.abc import Collection

import msgspec
import nats.errors
from nats.js.errors import KeyNotFoundError, KeyWrongLastSequenceError, NotFoundError
from nats.js.kv import KeyValue

from adapters.daemon.pools import Pools
from adapters.journal.jetstream import JetStreamStore
from adapters.journal.nats_connection import Nats
from adapters.tasks import cancellably, first_of

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.3
# Leases are renewed this often, or four times in their length if that is more often.
_RENEWAL_SECONDS = 1.0
_HAND_OVER_SECONDS, _LEAVE_SECONDS = 2.5, 0.8
_TROUBLE = (nats.errors.Error, OSError)


def fair_share(worker: str, members: Collection[str], owners: dict[str, str], pools: int) -> int:
    """How many pools a worker should run.

    Shares differ by at most one. Those who have most keep the odd ones, so little moves.
    """
    loads = Counter(owners.values())
    rank = sorted(members, key=lambda member: (-loads[member], member)).index(worker)
    return pools // len(members) + (rank < pools % len(members))


async def living_workers(connection: Nats) -> frozenset[str]:
    """The names of the workers that hold a lease."""
    bucket = f"KV_{connection.settings.name}-leases"
    try:
        info = await connection.streams.stream_info(bucket, subjects_filter=">")
    except NotFoundError:
        return frozenset()
    return frozenset(subject.rpartition(".")[2] for subject in info.state.subjects or ())


class ClusterPlacement:
    """The `Placement` of a cluster's worker, which holds a lease and takes its share of pools."""

    def __init__(self, store: JetStreamStore) -> None:
        host = re.sub(r"[^A-Za-z0-9-]", "-", socket.gethostname())[:60]
        self.worker = f"{host}-{secrets.token_hex(3)}"
        self.owners: dict[str, str] = {}
        self.members: frozenset[str] = frozenset()
        self.settled = False
        self._store, self._nats = store, store.nats
        self._lease_seconds = store.nats.settings.lease_seconds
        self._renewal_seconds = min(_RENEWAL_SECONDS, self._lease_seconds / 4)
        self._leases = f"{store.nats.settings.name}-leases"
        self._renewed_at = self._held_since = -float("inf")

    @property
    def alone(self) -> bool:
        return self.members <= {self.worker}

    async def run(self, pools: Pools) -> None:
        await cancellably(self._store.open())
        leases = await self._nats.bucket("leases", ttl=self._lease_seconds)
        log.info("joining the cluster as %s", self.worker)
        await first_of(self._renew(leases), self._watch_lease(pools), self._balance(pools))

    async def leave(self, pools: Pools) -> None:
        """Stop the pools and give up the lease, so that others need not wait for it to expire."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(pools.stop(pools.started), _HAND_OVER_SECONDS)
        await pools.abandon(pools.started)
        if self._has_lease:
            with contextlib.suppress(*_TROUBLE):
                async with asyncio.timeout(_LEAVE_SECONDS):
                    subject = f"$KV.{self._leases}.{self.worker}"
                    await self._nats.streams.purge_stream(f"KV_{self._leases}", subject=subject)
                    self.members = await self._living()

    @property
    def _has_lease(self) -> bool:
        return time.monotonic() - self._renewed_at < self._lease_seconds

    async def _renew(self, leases: KeyValue) -> None:
        interval = self._renewal_seconds
        while True:
            asked_at = time.monotonic()
            with contextlib.suppress(*_TROUBLE):
                await cancellably(leases.put(self.worker, b"alive"))
                if asked_at - self._renewed_at > 2 * interval:
                    self._held_since = asked_at
                self._renewed_at = asked_at
            await asyncio.sleep(interval if self._renewed_at == asked_at else _TICK_SECONDS)

    async def _watch_lease(self, pools: Pools) -> None:
        """Abandon the pools whenever the lease runs out.

        A worker cut off from NATS must let go of its pools' MQTT sessions.
        """
        while True:
            if not self._has_lease and (self.settled or pools.started):
                log.warning("the lease has run out; pools pause until the cluster answers")
                self.settled = False
                await pools.abandon(pools.started)
            await asyncio.sleep(_TICK_SECONDS)

    async def _balance(self, pools: Pools) -> None:
        while True:
            # A lost race, or a cluster that does not answer, just means looking again.
            with contextlib.suppress(KeyWrongLastSequenceError, *_TROUBLE):
                if self._has_lease:
                    await cancellably(self._rebalance(pools))
            await asyncio.sleep(_TICK_SECONDS)

    async def _rebalance(self, pools: Pools) -> None:
        # In this order, so that a worker that owns something is never mistaken for a dead one.
        table, revision = await self._read_owners()
        self.members = members = await self._living()
        wanted = pools.config.pools
        # After an outage every lease has expired at once, so the others get time to renew theirs.
        patient = time.monotonic() - self._held_since < 2 * self._renewal_seconds
        self.owners = owners = {p: o for p, o in table.items() if o in members or patient}
        mine = [pool for pool in wanted if owners.get(pool) == self.worker]
        await pools.abandon({pool for pool in pools.started if owners.get(pool) != self.worker})
        if self.worker not in members:
            return
        share = fair_share(self.worker, members, owners, len(wanted))
        surplus = {p for p, o in owners.items() if o == self.worker} - set(mine[:share])
        if surplus and not patient:
            await pools.stop(surplus & pools.started)
            await self._write_owners(
                {p: o for p, o in owners.items() if p not in surplus}, revision
            )
            return
        if free := [pool for pool in wanted if pool not in owners][: max(0, share - len(mine))]:
            await self._write_owners(owners | dict.fromkeys(free, self.worker), revision)
        if self._has_lease:
            pools.start([*mine, *free])
            self.settled = self.settled or not patient or len(mine) + len(free) >= share

    async def _living(self) -> frozenset[str]:
        return await living_workers(self._nats)

    async def _read_owners(self) -> tuple[dict[str, str], int]:
        try:
            entry = await self._store.notes.get("owners")
        except KeyNotFoundError:
            return {}, 0
        return msgspec.json.decode(entry.value or b"{}", type=dict[str, str]), entry.revision or 0

    async def _write_owners(self, owners: dict[str, str], revision: int) -> None:
        await self._store.notes.update("owners", msgspec.json.encode(owners), revision)
        self.owners = owners
