"""A producer that sends each id again until it is answered."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections import Counter
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from adapters.bus.clients import Reconnector
from adapters.bus.protocol import Bus, Connection, Delivery, Publication, Refused, Session
from adapters.bus.topics import PoolTopics
from adapters.errors import Failure
from adapters.factories import encode_json
from adapters.tasks import first_of
from allocator.errors import quote
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control

log = logging.getLogger(__name__)

# Under the 1,000 messages that Mosquitto queues by default before it drops them.
_UNANSWERED_MESSAGES = 400
_UNANSWERED_ARRIVALS = 5000
_FIRST_PATIENCE_SECONDS, _MOST_PATIENCE_SECONDS = 2.0, 8.0
_CONNECT_SECONDS = 10.0


class _Answer(msgspec.Struct):
    id: str | None = None
    reason: str | None = None
    message: str = ""


_decode_answers = msgspec.json.Decoder(_Answer | list[_Answer]).decode


@dataclass(eq=False)
class _Message:
    topic: str
    batched: bool
    records: dict[str, bytes]
    sent_at: float = 0.0

    def publication(self) -> Publication:
        body = b",".join(self.records.values())
        return Publication(self.topic, b"[%s]" % body if self.batched else body)


class Sender:
    def __init__(
        self, bus: Bus, broker_name: str, prefix: str, pools: list[str], batch: int, most_bytes: int
    ) -> None:
        self.outcomes: Counter[str] = Counter()
        self._link = Reconnector(bus, Session(f"send-{secrets.token_hex(6)}"), broker_name)
        self._broker_name, self._batch, self._most_bytes = broker_name, batch, most_bytes
        self._prefix = prefix
        self._topics = {pool: PoolTopics(prefix, pool) for pool in pools}
        self._connection: Connection | None = None
        self._filling: dict[str, tuple[_Message, int]] = {}
        self._messages: dict[_Message, None] = {}
        # By the topic that it is sent on, since control messages have ids of their own.
        self._unanswered: dict[tuple[str, str], _Message] = {}
        self._answered = asyncio.Event()
        self._last_answer = time.monotonic()

    async def run(self, timeout_seconds: float | None) -> None:
        """Keep this running beside the calls to `send`. It ends only by failing."""
        await first_of(self._link.run(self._listen), self._repeat(timeout_seconds))

    async def send(self, pool: str, record: Arrival | Control) -> None:
        topics, encoded = self._topics[pool], encode_json(replace(record, pool=None))
        if len(encoded) + 2 * (self._batch > 1) > self._most_bytes:
            # Its rejection would carry no id, so it would be sent again for good.
            log.warning("%s is over limits.message_bytes, and was not sent", quote(record.id))
            self.outcomes["rejections"] += 1
            return
        if not isinstance(record, Arrival):
            # Brokers keep order within a topic only, so a command goes alone.
            await self.finish()
            await self._dispatch(_Message(topics.control, False, {record.id: encoded}))
            await self.finish()
            return
        message, size = self._filling.get(pool) or (
            _Message(topics.arrivals, self._batch > 1, {}),
            2,
        )
        if record.id in message.records or (topics.arrivals, record.id) in self._unanswered:
            await self.finish()  # Two answers to one id could not be told apart.
        elif message.records and size + len(encoded) >= self._most_bytes:
            await self._dispatch(self._filling.pop(pool)[0])
        else:
            message.records[record.id] = encoded
            self._filling[pool] = message, size + len(encoded) + 1
            if len(message.records) >= self._batch:
                await self._dispatch(self._filling.pop(pool)[0])
            return
        await self.send(pool, record)

    async def flush(self) -> None:
        while self._filling:
            await self._dispatch(self._filling.popitem()[1][0])

    async def finish(self) -> None:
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
        self._messages[message] = None
        self._unanswered.update(((message.topic, id), message) for id in message.records)
        self._publish(message)

    def _publish(self, message: _Message) -> None:
        if self._connection:
            message.sent_at = time.monotonic()
            self._connection.publish([message.publication()], lambda: None)

    async def _next_answer(self) -> None:
        self._answered.clear()
        await self._answered.wait()

    async def _listen(self, connection: Connection) -> None:
        for topics in self._topics.values():
            await connection.subscribe([f"{topics.decisions}/#", topics.rejections])
            with contextlib.suppress(Refused):
                await connection.subscribe([topics.changes])
        self._connection = connection
        try:
            for message in self._messages:
                self._publish(message)
            while True:
                self._answered.set()
                for delivery in await connection.receive():
                    self._hear(delivery)
                    delivery.acknowledge()
        finally:
            self._connection = None

    def _hear(self, delivery: Delivery) -> None:
        pool, kind, *_ = delivery.topic[len(self._prefix) + 1 :].split("/")
        try:
            decoded = _decode_answers(delivery.payload)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return
        topics = self._topics[pool]
        asked_on = {"decisions": [topics.arrivals], "changes": [topics.control]}
        for answer in decoded if isinstance(decoded, list) else [decoded]:
            for topic in asked_on.get(kind, [topics.arrivals, topics.control]):
                if answer.id and (message := self._unanswered.pop((topic, answer.id), None)):
                    self._settle(message, answer.id, kind)
                    if answer.reason:
                        log.warning(
                            "%s was rejected: %s: %s",
                            quote(answer.id),
                            answer.reason,
                            answer.message,
                        )

    def _settle(self, message: _Message, id: str, kind: str) -> None:
        self.outcomes[kind] += 1
        self._last_answer = time.monotonic()
        del message.records[id]
        if not message.records:
            del self._messages[message]

    async def _repeat(self, timeout_seconds: float | None) -> None:
        started, patience = time.monotonic(), _FIRST_PATIENCE_SECONDS
        while self._connection is None:
            if time.monotonic() - started > _CONNECT_SECONDS:
                cause = self._link.last_error or "no answer"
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


class Pace:
    """Spaces out calls to a steady rate, and lets the event loop run even with no limit."""

    def __init__(self, per_second: float | None) -> None:
        self._interval = 1 / per_second if per_second else 0.0
        self._due = time.monotonic()
        self._calls = 0

    async def wait(self) -> None:
        now = time.monotonic()
        # After a stall it catches up by a little only, and never in a flood.
        self._due = max(self._due + self._interval, now - 0.1)
        self._calls += 1
        if self._due - now > 0.001 or not self._calls % 100:
            await asyncio.sleep(max(0.0, self._due - now))
