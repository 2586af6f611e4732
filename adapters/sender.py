"""A producer that sends each id again until it is answered."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from adapters.bus.protocol import Bus, Connection, Delivery, Publication, Refused, Session
from adapters.bus.reconnector import Reconnector
from adapters.bus.topics import PoolTopics
from adapters.errors import Failure
from adapters.factories import encode_json
from adapters.tasks import first_of
from allocator.errors import quote
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, Decline, Release

log = logging.getLogger(__name__)

# Under the 1,000 messages that Mosquitto queues by default before it drops them.
_UNANSWERED_MESSAGES = 400
_UNANSWERED_ARRIVALS = 5000
_FIRST_PATIENCE_SECONDS, _MOST_PATIENCE_SECONDS = 2.0, 8.0
_CONNECT_SECONDS = 10.0
# With more pools, wildcards stand for them all, because brokers limit a client's subscriptions.
_MOST_POOLS_BY_NAME = 10
# A record is given up when the broker has hung up on it alone so many times.
_MOST_HANG_UPS = 2


# Releases and declines travel with arrivals, but are answered apart. No id holds this character.
_OF_A_RELEASE = "\ud800"


class _Answer(msgspec.Struct):
    """What a producer needs of a decision, a change, a rejection or a certificate."""

    id: str | None = None
    reason: str | None = None
    message: str = ""
    epoch: int = 0
    seq: int = 0
    arrivals: int = 0
    last_seq: int = 0


_decode_answers = msgspec.json.Decoder(_Answer | list[_Answer]).decode


@dataclass(eq=False)
class _Message:
    """Records that are sent together. Each is removed from it when its answer comes."""

    pool: str
    topic: str
    batched: bool
    records: dict[str, bytes]
    sent_at: float = 0.0
    # The pool's epoch and seq before this was first sent. A decision up to there is a repeat.
    decided_before: tuple[int, int] = (0, 0)

    def parts(self, most_bytes: int) -> list[list[str]]:
        """The ids, in groups that each fit in `most_bytes` or hold a single record."""
        parts: list[list[str]] = []
        size = most_bytes
        for id, record in self.records.items():
            if size + len(record) >= most_bytes:
                parts.append([])
                size = 1
            parts[-1].append(id)
            size += len(record) + 1
        return parts

    def publication(self, ids: list[str]) -> Publication:
        body = b",".join([self.records[id] for id in ids])
        return Publication(self.topic, b"[%s]" % body if self.batched else body)


class Sender:
    """Sends records to the daemon's pools in batches, and repeats each until it is answered."""

    def __init__(
        self,
        bus: Bus,
        broker_name: str,
        prefix: str,
        pools: list[str],
        batch: int,
        most_bytes: int,
        routed_by_user: Collection[str] = (),
    ) -> None:
        # Counts "decisions", "repeats", "waiting", "changes", "rejections" and their "conflicts".
        self.outcomes: Counter[str] = Counter()
        session = Session(f"send-{secrets.token_hex(6)}")
        self._reconnector = Reconnector(bus, session, broker_name, has_unique_id=True)
        self._broker_name, self._batch, self._most_bytes = broker_name, batch, most_bytes
        self._prefix, self._routed_by_user = prefix, routed_by_user
        self._topics = {pool: PoolTopics(prefix, pool) for pool in pools}
        self._connection: Connection | None = None
        self._filling: dict[str, tuple[_Message, int]] = {}
        self._messages: dict[_Message, None] = {}
        # By the topic that it is sent on, since control messages have ids of their own.
        self._unanswered: dict[tuple[str, str], _Message] = {}
        self._hang_ups: Counter[tuple[str, str]] = Counter()
        # The highest epoch and seq that each pool is known to have reached.
        self._decided = dict.fromkeys(pools, (0, 0))
        self._certified = dict.fromkeys(pools, (0, 0))
        self._answered = asyncio.Event()
        self._last_answer = time.monotonic()

    async def run(self, timeout_seconds: float | None) -> None:
        """Connect, read answers and repeat, beside the calls to `send`. It ends only by failing."""
        await first_of(self._reconnector.run(self._listen), self._repeat(timeout_seconds))

    async def send(self, pool: str, record: Arrival | Control) -> None:
        """Add a record to its pool's batch, which goes when full. Waits if many are unanswered.

        A command other than a release or a decline goes alone, once all before it is answered.
        """
        topics, encoded = self._topics[pool], encode_json(replace(record, pool=None))
        bracket_bytes = 2 if self._batch > 1 else 0
        if len(encoded) + bracket_bytes > self._most_bytes:
            # Its rejection would carry no id, so it would be sent again for ever.
            log.warning("%s is over limits.message_bytes, and was not sent", quote(record.id))
            self.outcomes["rejections"] += 1
            return
        if not isinstance(record, Arrival | Release | Decline):
            # Brokers keep order within a topic only, so a command on its own topic goes alone.
            await self.finish()
            await self._dispatch(_Message(pool, topics.control, False, {record.id: encoded}))
            await self.finish()
            return
        most_bytes = self._most_bytes
        if self._connection:
            most_bytes = min(most_bytes, self._connection.max_array_bytes)
        message, size = self._filling.get(pool) or (
            _Message(pool, topics.arrivals, self._batch > 1, {}),
            2,
        )
        key = record.id if isinstance(record, Arrival) else _OF_A_RELEASE + record.id
        if key in message.records or (topics.arrivals, key) in self._unanswered:
            await self.finish()  # Two answers to one id could not be told apart.
        elif message.records and size + len(encoded) >= most_bytes:
            await self._dispatch(self._filling.pop(pool)[0])
        else:
            message.records[key] = encoded
            self._filling[pool] = message, size + len(encoded) + 1
            if len(message.records) >= self._batch:
                await self._dispatch(self._filling.pop(pool)[0])
            return
        await self.send(pool, record)

    async def flush(self) -> None:
        """Send the batches that are not yet full."""
        while self._filling:
            await self._dispatch(self._filling.popitem()[1][0])

    async def finish(self) -> None:
        """Send what is left, and wait until every record has its answer."""
        await self.flush()
        while self._messages:
            await self._next_answer()

    async def _dispatch(self, message: _Message) -> None:
        while (
            self._connection is None
            or len(self._messages) >= _UNANSWERED_MESSAGES
            or len(self._unanswered) >= _UNANSWERED_ARRIVALS
        ):
            await self._next_answer()
        if not self._messages:
            self._last_answer = time.monotonic()
        message.decided_before = self._decided[message.pool]
        self._messages[message] = None
        self._unanswered.update(((message.topic, id), message) for id in message.records)
        self._publish(message)

    def _publish(self, message: _Message) -> None:
        if connection := self._connection:
            message.sent_at = time.monotonic()
            for ids in message.parts(connection.max_array_bytes):
                publication = message.publication(ids)
                if connection.fits(publication):
                    connection.publish([publication], lambda: None)
                else:
                    self._give_up(message, ids[0], "is over the broker's size limit")

    async def _publish_again(self, connection: Connection, message: _Message) -> None:
        """Send an unanswered message again on a new connection.

        Each part waits for its confirmation, so that a hang-up points to its cause.
        """
        message.sent_at = time.monotonic()
        for part in message.parts(connection.max_array_bytes):
            if not (ids := [id for id in part if id in message.records]):
                continue
            publication, key = message.publication(ids), (message.topic, ids[0])
            if len(publication.payload) > connection.max_array_bytes:
                self._hang_ups[key] += 1
            if self._hang_ups[key] > _MOST_HANG_UPS or not connection.fits(publication):
                self._give_up(message, ids[0], "seems to be over the broker's size limit")
            else:
                confirmed = asyncio.Event()
                connection.publish([publication], confirmed.set)
                await confirmed.wait()
            del self._hang_ups[key]

    def _give_up(self, message: _Message, id: str, cause: str) -> None:
        log.warning("%s %s, and was not sent", quote(id), cause)
        self._settle(message, id, "rejections")

    async def _next_answer(self) -> None:
        self._answered.clear()
        await self._answered.wait()

    async def _listen(self, connection: Connection) -> None:
        try:
            await first_of(self._read(connection), self._resume(connection))
        finally:
            self._connection = None

    async def _resume(self, connection: Connection) -> None:
        await self._subscribe(connection)
        for message in list(self._messages):
            await self._publish_again(connection, message)
        self._connection = connection
        self._answered.set()
        await asyncio.Future()

    async def _subscribe(self, connection: Connection) -> None:
        wildcards = connection.connack.wildcards_available
        if self._routed_by_user and not wildcards:
            raise Failure(
                f"the broker at {self._broker_name} allows no wildcard subscription, "
                "which `send` needs for a pool with route_by_user"
            )
        if wildcards and len(self._topics) > _MOST_POOLS_BY_NAME:
            with contextlib.suppress(Refused):  # The login may be limited to its own pools.
                await self._subscribe_to(connection, PoolTopics(self._prefix, "+"))
                return
        for topics in self._topics.values():
            await self._subscribe_to(connection, topics)

    async def _subscribe_to(self, connection: Connection, topics: PoolTopics) -> None:
        # First, so that the retained certificate has come when the last subscription is granted.
        with contextlib.suppress(Refused):
            await connection.subscribe([topics.certificate])
        below = "/#" if connection.connack.wildcards_available else ""
        await connection.subscribe([topics.decisions + below, topics.rejections])
        for topic in topics.changes, topics.waiting:
            with contextlib.suppress(Refused):
                await connection.subscribe([topic])

    async def _read(self, connection: Connection) -> None:
        while True:
            for delivery in await connection.receive():
                self._on_delivery(delivery)
                delivery.acknowledge()

    def _on_delivery(self, delivery: Delivery) -> None:
        pool, _, rest = delivery.topic[len(self._prefix) + 1 :].partition("/")
        kind = rest.partition("/")[0]
        if (topics := self._topics.get(pool)) is None:
            return
        try:
            decoded = _decode_answers(delivery.payload)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return
        arrival, commands = (
            [(topics.arrivals, "")],
            [(topics.control, ""), (topics.arrivals, _OF_A_RELEASE)],
        )
        by_kind = {"decisions": arrival, "waiting": arrival, "changes": commands}
        asked_as = by_kind.get(kind, arrival + commands)
        for answer in decoded if isinstance(decoded, list) else [decoded]:
            reached = answer.epoch, answer.seq
            if kind == "certificate":
                self._on_certificate(pool, answer)
            elif kind == "decisions":
                self._decided[pool] = max(self._decided[pool], reached)
            for topic, mark in asked_as:
                if answer.id and (message := self._unanswered.get((topic, mark + answer.id))):
                    is_repeat = kind == "decisions" and reached <= message.decided_before
                    self._settle(message, mark + answer.id, "repeats" if is_repeat else kind)
                    if kind == "rejections":
                        self._report_rejection(answer)

    def _on_certificate(self, pool: str, certificate: _Answer) -> None:
        # The count of arrivals equals the last seq in the first epoch, and is below it later.
        reached = certificate.epoch, certificate.last_seq or certificate.arrivals
        if reached < self._certified[pool]:
            # The earlier certificate was of a journal that has since been replaced.
            self._decided[pool] = reached
            for message in self._messages:
                if message.pool == pool:
                    message.decided_before = min(message.decided_before, reached)
        self._certified[pool] = reached
        self._decided[pool] = max(self._decided[pool], reached)

    def _report_rejection(self, answer: _Answer) -> None:
        self.outcomes["conflicts"] += answer.reason == "conflict"
        log.warning("%s was rejected: %s: %s", quote(answer.id), answer.reason, answer.message)

    def _settle(self, message: _Message, id: str, outcome: str) -> None:
        self.outcomes[outcome] += 1
        self._last_answer = time.monotonic()
        self._answered.set()
        del message.records[id], self._unanswered[message.topic, id]
        if not message.records:
            del self._messages[message]

    async def _repeat(self, timeout_seconds: float | None) -> None:
        started, patience = time.monotonic(), _FIRST_PATIENCE_SECONDS
        while self._connection is None:
            if time.monotonic() - started > _CONNECT_SECONDS:
                cause = self._reconnector.last_error or "no answer"
                raise Failure(f"cannot reach the broker at {self._broker_name}: {cause}")
            await asyncio.sleep(0.05)
        while True:
            await asyncio.sleep(0.25)
            now = time.monotonic()
            silence = now - self._last_answer
            if self._messages and timeout_seconds and silence > timeout_seconds:
                raise Failure(f"{len(self._unanswered):,} id(s) got no answer in {silence:.0f} s")
            # While answers come, a message may just be far back in the queue.
            wait = patience if silence > _FIRST_PATIENCE_SECONDS else _MOST_PATIENCE_SECONDS
            late = [message for message in self._messages if now - message.sent_at > wait]
            if late and self._connection:
                log.warning(
                    "no answer to %d message(s); is the daemon running? Sending again", len(late)
                )
                patience = min(2 * patience, _MOST_PATIENCE_SECONDS)
                for message in late:
                    self._publish(message)
            elif silence < _FIRST_PATIENCE_SECONDS:
                patience = _FIRST_PATIENCE_SECONDS
