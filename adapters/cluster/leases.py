"""Who is alive. Each worker renews one key in a bucket whose entries expire: its lease."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

import msgspec
import nats.errors
from nats.js import api
from nats.js.errors import KeyNotFoundError
from nats.js.kv import KeyValue

from adapters.journal.nats_connection import Nats
from adapters.tasks import cancellably

log = logging.getLogger(__name__)

TROUBLE = (nats.errors.Error, OSError)
# Leases are renewed this often, or four times in their length if that is more often.
_RENEWAL_SECONDS = 1.0


class Member(msgspec.Struct, frozen=True):
    """What a lease says of its worker: its address, and what its configuration has."""

    url: str | None
    pools: frozenset[str]
    lease_seconds: float


async def living_workers(nats: Nats) -> frozenset[str]:
    """The names of the workers that hold a lease."""
    return _holders(await nats.stream(f"KV_{nats.settings.name}-leases", ">"))


def _holders(bucket: api.StreamInfo | None) -> frozenset[str]:
    subjects = (bucket and bucket.state.subjects) or ()
    return frozenset(subject.rpartition(".")[2] for subject in subjects)


class Leases:
    """Keeps this worker's lease, and reads the others'."""

    def __init__(self, nats: Nats, worker: str, describe: Callable[[], Member]) -> None:
        self._nats, self._worker, self._describe = nats, worker, describe
        self._name = f"{nats.settings.name}-leases"
        self._bucket: KeyValue
        # The bucket has one length for all leases, which counts whatever this worker's file says.
        self._seconds = nats.settings.lease_seconds
        self._renewed_at = self._held_since = self._read_at = -float("inf")
        self._others: dict[str, Member] = {}

    @property
    def is_held(self) -> bool:
        return time.monotonic() - self._renewed_at < self._seconds

    @property
    def is_new(self) -> bool:
        """Whether others may not have renewed theirs yet, as after an outage that ended all."""
        return time.monotonic() - self._held_since < 2 * self._interval

    @property
    def _interval(self) -> float:
        return min(_RENEWAL_SECONDS, self._seconds / 4)

    async def open(self) -> None:
        """Open the bucket, and make it if it is missing."""
        self._bucket = await self._nats.bucket("leases", ttl=self._nats.settings.lease_seconds)

    async def renew(self) -> None:
        """Renew the lease once, and wait until that is due again."""
        asked_at, value = time.monotonic(), msgspec.json.encode(self._describe())
        await cancellably(self._bucket.put(self._worker, value))
        if asked_at - self._renewed_at > 2 * self._interval:
            self._held_since = asked_at
        self._renewed_at = asked_at
        await asyncio.sleep(self._interval)

    async def give_up(self) -> None:
        subject = f"$KV.{self._name}.{self._worker}"
        await self._nats.streams.purge_stream(f"KV_{self._name}", subject=subject)

    async def members(self) -> dict[str, Member]:
        """Every worker that holds a lease. What one says of itself may be a renewal behind."""
        bucket = await self._nats.streams.stream_info(f"KV_{self._name}", subjects_filter=">")
        holders, own = _holders(bucket), self._describe()
        others = sorted(holders - {self._worker})
        if self._others.keys() != set(others) or time.monotonic() - self._read_at > self._interval:
            read = await asyncio.gather(*(self._read(worker, own) for worker in others))
            self._others, self._read_at = dict(zip(others, read, strict=True)), time.monotonic()
        members = self._others | ({self._worker: own} if self._worker in holders else {})
        await self._agree_on_length(
            bucket.config, {each.lease_seconds for each in members.values()}
        )
        return members

    async def _read(self, worker: str, own: Member) -> Member:
        with contextlib.suppress(KeyNotFoundError, msgspec.DecodeError):
            return msgspec.json.decode((await self._bucket.get(worker)).value or b"", type=Member)
        # It has just left, or is of a version that said nothing. Its file is taken to be like ours.
        return Member(None, own.pools, self._seconds)

    async def _agree_on_length(self, bucket: api.StreamConfig, wanted: set[float]) -> None:
        own, seconds = self._nats.settings.lease_seconds, bucket.max_age or self._seconds
        if abs(own - seconds) < 1e-3:
            seconds = own
        elif wanted == {own} and not self.is_new:
            await self._nats.streams.update_stream(bucket, max_age=own, duplicate_window=1.0)
            log.info("leases now last %g s", seconds := own)
        elif seconds != self._seconds:
            until = "until every worker has the same cluster.lease_seconds"
            log.warning("leases last %g s and not %g s, %s", seconds, own, until)
        self._seconds = seconds
