"""What an MQTT client needs around it: bounded buffers, confirmations, one way to fail."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from msgspec.structs import replace

from adapters.bus.address import Broker
from adapters.bus.protocol import BusError, Connack, Delivery, HungUp, Publication, Refused
from adapters.bus.reasons import NEEDS_QOS_1
from adapters.logs import Throttled
from adapters.tasks import first_of
from allocator.errors import quote

log = logging.getLogger(__name__)
T = TypeVar("T")

NEVER_EXPIRES = 0xFFFFFFFF
# The most messages that may be unacknowledged at once, in each direction.
WINDOW = 1000
DISCONNECT_SECONDS = 0.5
# A connection that lasts this long was not ended by what it sent first.
STABLE_SECONDS = 10.0
_CONNECT_SECONDS = 10.0
_BUFFERED_BYTES = 1 << 20
# A PUBLISH packet's type, length, topic length, packet id, and the framing of its properties.
_HEADER_BYTES = 16


@dataclass(slots=True)
class Confirmation:
    """Counts the publications of one call to `publish` that the broker has yet to confirm."""

    remaining: int
    confirmed: Callable[[], Any]


class Link:
    """The part of a `Connection` that does not depend on the MQTT client.

    A subclass sends and subscribes, and reports what its client hears by calling `honour`, `hold`,
    `answered`, `hung_up` and `fail`.
    """

    def __init__(self, broker: Broker) -> None:
        self.connack = Connack()
        self.max_payload_bytes = broker.max_publish_bytes + broker.spare_bytes
        # A size limit that the broker seems to have, but has not announced.
        self.guessed_limit_bytes = broker.max_publish_bytes
        self._longest_topic_bytes = broker.longest_topic_bytes
        self.failure: asyncio.Future[BusError] = asyncio.get_running_loop().create_future()
        self._patience_seconds = 2 * broker.keepalive_seconds
        # Counts what the broker has sent, which shows that it is alive.
        self.packets = 0
        self.will_is_due = True
        self._window = WINDOW
        self._waiting: deque[tuple[Publication, Confirmation]] = deque()
        self._in_flight = 0
        # The largest payload sent since the broker last had nothing to confirm.
        self._largest_bytes = 0
        self._warned_of_retain = False
        self._last_progress = 0.0
        self._optional_refusals = Throttled(log)
        self._received: list[Delivery] = []
        self._received_bytes = 0
        self._arrived = asyncio.Event()

    @property
    def max_array_bytes(self) -> int:
        return min(self.max_payload_bytes, self.guessed_limit_bytes)

    def send(self, publication: Publication, confirmation: Confirmation) -> None:
        """Hand one publication to the client, and call `answered` on its PUBACK."""
        raise NotImplementedError

    async def subscribe(self, topics: Sequence[str]) -> None:
        raise NotImplementedError

    def resume_reading(self) -> None:
        """Read from the broker again, if paused. It is called whenever `receive` has taken all."""

    def hold(self, delivery: Delivery) -> bool:
        """Keep a delivery for `receive`. True if reading should now pause."""
        self.packets += 1
        self._received.append(delivery)
        self._received_bytes += len(delivery.payload)
        self._arrived.set()
        return len(self._received) >= WINDOW or self._received_bytes >= _BUFFERED_BYTES

    async def receive(self) -> list[Delivery]:
        await self._arrived.wait()
        self._arrived.clear()
        received, self._received, self._received_bytes = self._received, [], 0
        self.resume_reading()
        return received

    def honour(self, connack: Connack) -> None:
        """Keep to the broker's limits. The client follows its Server Keep Alive by itself."""
        self.connack = connack
        self._window = min(WINDOW, connack.receive_maximum or WINDOW)
        if connack.max_packet_bytes:
            room = connack.max_packet_bytes - _HEADER_BYTES - self._longest_topic_bytes
            self.max_payload_bytes = max(0, min(self.max_payload_bytes, room))
        if connack.max_qos < 1:
            self.fail(Refused(NEEDS_QOS_1))

    def fits(self, publication: Publication) -> bool:
        if not (most := self.connack.max_packet_bytes):
            return True
        parts = publication.topic.encode(), publication.payload, publication.correlation or b""
        return _HEADER_BYTES + sum(map(len, parts)) <= most

    def check_wildcards(self, topics: Sequence[str]) -> None:
        """Raise `Refused` for a topic with a wildcard, if the broker allows none."""
        for topic in topics:
            if not self.connack.wildcards_available and ("+" in topic or "#" in topic):
                raise Refused(f"the broker allows no wildcard, so it cannot subscribe to {topic}")

    def publish(self, publications: Sequence[Publication], confirmed: Callable[[], Any]) -> None:
        if not publications:
            confirmed()
            return
        if not self._in_flight:
            self._last_progress, self._largest_bytes = time.monotonic(), 0
        confirmation = Confirmation(len(publications), confirmed)
        self._waiting.extend([(publication, confirmation) for publication in publications])
        self._send_waiting()

    def answered(
        self, publication: Publication, confirmation: Confirmation, refusal: str | None
    ) -> None:
        """Take the broker's PUBACK for one publication, and send more in the room that it frees."""
        self.packets += 1
        self._in_flight -= 1
        self._last_progress = time.monotonic()
        self._settle(publication, confirmation, refusal)
        self._send_waiting()

    async def unless_silent(self, answer: Awaitable[T]) -> T:
        """Wait while the broker sends anything, since the answer may be behind a backlog."""

        async def silence() -> T:
            packets = None
            while packets != self.packets:
                packets = self.packets
                await asyncio.sleep(self._patience_seconds)
            raise BusError(f"the broker gave no answer in {self._patience_seconds} s")

        return await first_of(answer, silence())

    def cancel_will(self) -> None:
        self.will_is_due = False

    def fail(self, error: BusError) -> None:
        """Mark the connection as lost. Only the first error is kept, and `lost` raises it."""
        if not self.failure.done():
            self.failure.set_result(error)

    def hung_up(self, reason: str | None = None) -> None:
        """Fail because the broker hung up, and note the size that may have caused it."""
        self.fail(HungUp(reason, self._largest_bytes if self._in_flight else None))

    async def lost(self) -> NoReturn:
        while not self.failure.done():
            await asyncio.wait([self.failure], timeout=1.0)
            if self._in_flight and time.monotonic() - self._last_progress > self._patience_seconds:
                self.fail(BusError(f"the broker confirmed nothing for {self._patience_seconds} s"))
        raise self.failure.result()

    def _send_waiting(self) -> None:
        while self._waiting and self._in_flight < self._window and not self.failure.done():
            publication, confirmation = self._waiting.popleft()
            size = len(publication.payload)
            if not self.fits(publication):
                limit = self.connack.max_packet_bytes
                refusal = f"{size:,} bytes do not fit in its largest packet, of {limit:,} bytes"
                self._settle(publication, confirmation, refusal)
                continue
            if publication.retain and not self.connack.retain_available:
                publication = self._unretained(publication)
            self._in_flight += 1
            self._largest_bytes = max(self._largest_bytes, size)
            self.send(publication, confirmation)

    def _settle(
        self, publication: Publication, confirmation: Confirmation, refusal: str | None
    ) -> None:
        if refusal:
            message = f"the broker refused a publication on {quote(publication.topic)}: {refusal}"
            if not publication.optional:
                self.fail(Refused(message))
                return
            self._optional_refusals.warn(message)
        confirmation.remaining -= 1
        if not confirmation.remaining:
            confirmation.confirmed()

    def _unretained(self, publication: Publication) -> Publication:
        if not self._warned_of_retain:
            self._warned_of_retain = True
            log.warning(
                "the broker does not retain messages, so %s is published unretained; "
                "a new subscriber sees nothing there until the next message",
                publication.topic,
            )
        return replace(publication, retain=False)


def connect_seconds(broker: Broker) -> float:
    """How long an attempt to connect may take."""
    return min(_CONNECT_SECONDS, 2 * broker.keepalive_seconds)
