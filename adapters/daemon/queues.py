"""A pool's two bounded queues, each with a connection of its own.

With one connection, the confirmations that free the outbox would wait behind the arrivals that a
full inbox has stopped reading, and neither would ever move.
"""

import asyncio
import contextlib
import functools
import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import msgspec
from msgspec.structs import replace

from adapters.bus.protocol import Connection, Delivery, Publication, Refused
from adapters.bus.topics import PoolTopics
from adapters.logs import Throttled
from adapters.tasks import first_of
from allocator.errors import quote
from allocator.messages.arrivals import Rejection, Waiting

log = logging.getLogger(__name__)

_INBOX_MESSAGES, _INBOX_BYTES = 1000, 1 << 20
_CALL_BYTES = 8 << 20
_OUTBOX_MESSAGES, _OUTBOX_BYTES = 5000, 8 << 20

# What one record gets. A decision or a change is given as it is published.
Answer: TypeAlias = bytes | Waiting | Rejection


@dataclass(slots=True, eq=False)
class Call:
    """A message from a caller who waits for the answers, in place of one from the broker."""

    payload: bytes
    is_control: bool
    received_at: float
    # Set once committed: whether it was a batch, and an answer for each record.
    reply: asyncio.Future[tuple[bool, list[Answer]]]


class Inbox:
    """Holds the broker's messages and HTTP's calls until the pool's worker takes them."""

    def __init__(self, topics: PoolTopics, needs_control: bool) -> None:
        self.subscribed = False
        self._topics, self._needs_control = topics, needs_control
        self._waiting: list[Delivery | Call] = []
        self._bytes = 0
        self._filled = asyncio.Event()
        self._emptied = asyncio.Event()

    def __len__(self) -> int:
        return len(self._waiting)

    async def take(self) -> list[Delivery | Call]:
        """Wait until something has arrived, and take it all. It never waits for more."""
        await self._filled.wait()
        self._filled.clear()
        self._emptied.set()
        taken, self._waiting, self._bytes = self._waiting, [], 0
        return taken

    async def call(self, payload: bytes, is_control: bool) -> tuple[bool, list[Answer]]:
        """Queue a message as soon as there is room, and wait for its committed answers.

        Calls have more room than the broker's messages, so that a backlog starves none.
        """
        reply = asyncio.get_running_loop().create_future()
        call = Call(payload, is_control, time.monotonic(), reply)
        while len(self._waiting) >= 3 * _INBOX_MESSAGES or self._bytes >= _CALL_BYTES:
            self._emptied.clear()
            await self._emptied.wait()
        self._waiting.append(call)
        self._bytes += len(payload)
        self._filled.set()
        try:
            return await call.reply
        except asyncio.CancelledError:
            # Its caller is told to send it again, so it must not keep its place as well.
            if call in self._waiting:
                self._waiting.remove(call)
                self._bytes -= len(payload)
                self._emptied.set()
            raise

    async def fill(self, connection: Connection) -> None:
        """Subscribe, and read from this connection whenever there is room, until cancelled."""
        # A backlog can come before the answer to the subscription, so reading starts first.
        try:
            await first_of(self._subscribe(connection), self._read(connection))
        finally:
            self.subscribed = False

    async def _subscribe(self, connection: Connection) -> None:
        """Subscribe on every new connection, as the broker may have lost the session."""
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
class _Commit:
    """What one transaction has to publish, and to acknowledge once that is confirmed."""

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
        # The largest payload that the broker takes, once a connection has said so.
        self.max_payload_bytes = 0
        self.skipped = 0
        self._warnings = Throttled(log)
        self._bytes = 0
        self._commits: deque[_Commit] = deque()
        self._connection: Connection | None = None
        self._moved = asyncio.Event()

    def post(self, position: int, publications: list[Publication], causes: list[Delivery]) -> None:
        """Queue a commit's publications, and send them at once if there is a connection."""
        size = sum(len(publication.payload) for publication in publications)
        commit = _Commit(position, publications, [cause.acknowledge for cause in causes], size)
        self._commits.append(commit)
        self.messages += len(publications) + len(causes)
        self._bytes += size
        if self._connection:
            self._send(self._connection, commit, publications)

    async def room(self) -> None:
        """Wait until the outbox is not full."""
        await self._until(lambda: not self.is_full)

    async def limit_known(self) -> None:
        """Wait until a connection has told how large a payload the broker takes."""
        await self._until(lambda: self.max_payload_bytes > 0)

    @property
    def is_full(self) -> bool:
        return self.messages >= _OUTBOX_MESSAGES or self._bytes >= _OUTBOX_BYTES

    async def emptied(self) -> None:
        """Wait until the broker has confirmed everything that was posted."""
        await self._until(lambda: not self._commits)

    async def drain(self, connection: Connection) -> None:
        """Send everything unconfirmed again, in order, and then whatever is posted."""
        self.max_payload_bytes = connection.max_payload_bytes
        self._moved.set()
        for commit in list(self._commits):
            # Some brokers refuse a topic by hanging up, so a sender's topic gets one try only.
            self._send(connection, commit, [p for p in commit.publications if not p.optional])
        self._connection = connection
        try:
            await asyncio.Future()
        finally:
            self._connection = None

    def _send(self, connection: Connection, commit: _Commit, some: list[Publication]) -> None:
        if commit.size_bytes > connection.max_array_bytes:
            some = [part for each in some for part in _split(each, connection.max_array_bytes)]
            some = [each for each in some if self._fits(each, connection)]
        connection.publish(some, functools.partial(self._confirm, commit))

    def _fits(self, publication: Publication, connection: Connection) -> bool:
        """Whether the broker takes this payload. One that it does not is counted and warned of.

        A limit may have fallen since the commit, and one message must not block the rest.
        """
        most_bytes = connection.max_payload_bytes
        if len(publication.payload) <= most_bytes:
            return True
        self.skipped += 1
        self._warnings.warn(
            f"left out a message of {len(publication.payload):,} bytes on {publication.topic}, as "
            f"the broker takes {most_bytes:,}; a decision is still in the journal, for `export`. "
            f"It starts {quote(publication.payload[:80].decode(errors='replace'))}"
        )
        return False

    def _confirm(self, commit: _Commit) -> None:
        commit.confirmed = True
        while self._commits and self._commits[0].confirmed:
            done = self._commits.popleft()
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
    """Split an array that is too large for the broker into several."""
    payload = publication.payload
    if len(payload) <= most_bytes or not payload.startswith(b"["):
        return [publication]
    parts: list[list[msgspec.Raw]] = []
    room = 0
    for element in msgspec.json.decode(payload, type=list[msgspec.Raw]):
        if len(element) + 1 > room:
            parts.append([])
            room = most_bytes - 1
        parts[-1].append(element)
        room -= len(element) + 1
    return [replace(publication, payload=msgspec.json.encode(part)) for part in parts]
