"""A pool's two bounded queues, each with a connection of its own.

With one connection, the confirmations that free the outbox would wait behind the arrivals that a
full inbox has stopped reading, and neither would ever move.
"""

import asyncio
import contextlib
import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from adapters.bus.protocol import Connection, Delivery, Publication, Refused
from adapters.bus.topics import PoolTopics
from adapters.tasks import first_of

_INBOX_MESSAGES, _INBOX_BYTES = 1000, 1 << 20
_OUTBOX_MESSAGES, _OUTBOX_BYTES = 5000, 8 << 20


class Inbox:
    def __init__(self, topics: PoolTopics, needs_control: bool) -> None:
        self.subscribed = False
        self._topics, self._needs_control = topics, needs_control
        self._waiting: list[Delivery] = []
        self._bytes = 0
        self._filled = asyncio.Event()
        self._emptied = asyncio.Event()

    def __len__(self) -> int:
        return len(self._waiting)

    async def take(self) -> list[Delivery]:
        """Whatever has arrived. It never waits for more."""
        await self._filled.wait()
        self._filled.clear()
        self._emptied.set()
        taken, self._waiting, self._bytes = self._waiting, [], 0
        return taken

    async def fill(self, connection: Connection) -> None:
        # A backlog can come before the answer to the subscription, so reading starts first.
        try:
            await first_of(self._subscribe(connection), self._read(connection))
        finally:
            self.subscribed = False

    async def _subscribe(self, connection: Connection) -> None:
        """Every time, as the broker may have lost the session."""
        await connection.subscribe([self._topics.arrivals])
        # With control off, the subscription only serves to tell senders so.
        with contextlib.suppress(*() if self._needs_control else (Refused,)):
            await connection.subscribe([self._topics.control])
        self.subscribed = True
        await asyncio.Future()

    async def _read(self, connection: Connection) -> None:
        while True:
            while len(self._waiting) >= _INBOX_MESSAGES or self._bytes >= _INBOX_BYTES:
                self._emptied.clear()
                await self._emptied.wait()
            deliveries = await connection.receive()
            # Proof enough, while the answer to the subscription is still behind a backlog.
            self.subscribed |= len(deliveries) >= _INBOX_MESSAGES // 10
            self._waiting += deliveries
            self._bytes += sum(len(delivery.payload) for delivery in deliveries)
            self._filled.set()


@dataclass(slots=True)
class _Parcel:
    position: int
    publications: list[Publication]
    acknowledgements: list[Callable[[], object]]
    size_bytes: int
    confirmed: bool = False


class Outbox:
    """Holds commits until the broker confirms them; only then are their causes acknowledged."""

    def __init__(self, confirmed_position: int) -> None:
        # Everything in the journal up to here has reached the broker.
        self.confirmed_position = confirmed_position
        self.messages = 0
        self._bytes = 0
        self._parcels: deque[_Parcel] = deque()
        self._connection: Connection | None = None
        self._moved = asyncio.Event()

    def post(self, position: int, publications: list[Publication], causes: list[Delivery]) -> None:
        size = sum(len(publication.payload) for publication in publications)
        parcel = _Parcel(position, publications, [cause.acknowledge for cause in causes], size)
        self._parcels.append(parcel)
        self.messages += len(publications) + len(causes)
        self._bytes += size
        if self._connection:
            self._send(self._connection, parcel, publications)

    async def room(self) -> None:
        await self._until(lambda: self.messages < _OUTBOX_MESSAGES and self._bytes < _OUTBOX_BYTES)

    async def emptied(self) -> None:
        await self._until(lambda: not self._parcels)

    async def drain(self, connection: Connection) -> None:
        """Send everything unconfirmed again, in order, and then whatever is posted."""
        for parcel in list(self._parcels):
            # Some brokers refuse a topic by hanging up, so a sender's topic gets one try only.
            self._send(connection, parcel, [p for p in parcel.publications if not p.optional])
        self._connection = connection
        try:
            await asyncio.Future()
        finally:
            self._connection = None

    def _send(self, connection: Connection, parcel: _Parcel, some: list[Publication]) -> None:
        most = connection.max_payload_bytes
        if parcel.size_bytes > most:
            some = [part for publication in some for part in _split(publication, most)]
        connection.publish(some, functools.partial(self._confirm, parcel))

    def _confirm(self, parcel: _Parcel) -> None:
        parcel.confirmed = True
        while self._parcels and self._parcels[0].confirmed:
            done = self._parcels.popleft()
            for acknowledge in done.acknowledgements:
                acknowledge()
            self.confirmed_position = max(self.confirmed_position, done.position)
            self.messages -= len(done.publications) + len(done.acknowledgements)
            self._bytes -= done.size_bytes
        self._moved.set()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._moved.clear()
            await self._moved.wait()


def _split(publication: Publication, most_bytes: int) -> list[Publication]:
    """An array too large for the broker, as several."""
    payload = publication.payload
    if len(payload) <= most_bytes or not payload.startswith(b"["):
        return [publication]
    elements = msgspec.json.decode(payload, type=list[msgspec.Raw])
    if len(elements) == 1:
        return [publication]
    halves = elements[: len(elements) // 2], elements[len(elements) // 2 :]
    parts = (replace(publication, payload=msgspec.json.encode(half)) for half in halves)
    return [smaller for part in parts for smaller in _split(part, most_bytes)]
