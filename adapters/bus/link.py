"""What both MQTT clients need around them: bounded buffers, confirmations, one way to fail."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from adapters.bus.address import Broker
from adapters.bus.protocol import BusError, Delivery, Publication, Refused
from adapters.logs import Throttled
from adapters.tasks import first_of
from allocator.errors import quote

log = logging.getLogger(__name__)
T = TypeVar("T")

NEVER_EXPIRES = 0xFFFFFFFF
# How many unacknowledged messages an MQTT 5 broker may send, and we may.
WINDOW = 1000
GOODBYE_SECONDS = 0.5
_CONNECT_SECONDS = 10.0
_BUFFERED_BYTES = 1 << 20
_HEADER_BYTES = 2048


class UnsupportedProtocol(Refused):
    pass


@dataclass(slots=True)
class Parcel:
    remaining: int
    confirmed: Callable[[], Any]


class Link:
    def __init__(self, broker: Broker) -> None:
        self.max_payload_bytes = broker.max_publish_bytes
        self.failure: asyncio.Future[BusError] = asyncio.get_running_loop().create_future()
        self._patience_seconds = 2 * broker.keepalive_seconds
        # Counts what the broker has sent, which shows that it is alive.
        self.packets = 0
        self.will_stands = True
        self._window = WINDOW
        self._waiting: deque[tuple[Publication, Parcel]] = deque()
        self._in_flight = 0
        self._last_progress = 0.0
        self._optional_refusals = Throttled(log)
        self._received: list[Delivery] = []
        self._received_bytes = 0
        self._arrived = asyncio.Event()

    def send(self, publication: Publication, parcel: Parcel) -> None:
        """Hand one publication to the client, and call `answered` on its PUBACK."""
        raise NotImplementedError

    def resume_reading(self) -> None:
        """Called whenever what was received has been taken."""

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

    def respect(self, receive_maximum: int | None, packet_bytes: int | None) -> None:
        """The limits in an MQTT 5 broker's CONNACK."""
        self._window = min(self._window, receive_maximum or WINDOW)
        if packet_bytes:
            room = max(packet_bytes - _HEADER_BYTES, packet_bytes // 2)
            self.max_payload_bytes = min(self.max_payload_bytes, room)

    def publish(self, publications: Sequence[Publication], confirmed: Callable[[], Any]) -> None:
        if not publications:
            confirmed()
            return
        if not self._in_flight:
            self._last_progress = time.monotonic()
        parcel = Parcel(len(publications), confirmed)
        self._waiting.extend([(publication, parcel) for publication in publications])
        self._send_waiting()

    def answered(self, publication: Publication, parcel: Parcel, refusal: str | None) -> None:
        self.packets += 1
        self._in_flight -= 1
        self._last_progress = time.monotonic()
        if refusal:
            message = f"the broker refused a publication on {quote(publication.topic)}: {refusal}"
            if not publication.optional:
                self.fail(Refused(message))
                return
            self._optional_refusals.warn(message)
        parcel.remaining -= 1
        if not parcel.remaining:
            parcel.confirmed()
        self._send_waiting()

    async def patiently(self, answer: Awaitable[T]) -> T:
        """An answer can be behind a whole backlog, so only silence counts against it."""

        async def silence() -> T:
            packets = None
            while packets != self.packets:
                packets = self.packets
                await asyncio.sleep(self._patience_seconds)
            raise BusError(f"the broker gave no answer in {self._patience_seconds} s")

        return await first_of(answer, silence())

    def cancel_will(self) -> None:
        self.will_stands = False

    def fail(self, error: BusError) -> None:
        if not self.failure.done():
            self.failure.set_result(error)

    async def lost(self) -> NoReturn:
        while not self.failure.done():
            await asyncio.wait([self.failure], timeout=1.0)
            if self._in_flight and time.monotonic() - self._last_progress > self._patience_seconds:
                self.fail(BusError(f"the broker confirmed nothing for {self._patience_seconds} s"))
        raise self.failure.result()

    def _send_waiting(self) -> None:
        while self._waiting and self._in_flight < self._window and not self.failure.done():
            self._in_flight += 1
            self.send(*self._waiting.popleft())


def connect_seconds(broker: Broker) -> float:
    return min(_CONNECT_SECONDS, 2 * broker.keepalive_seconds)


def check_granted(topics: Sequence[str], codes: Sequence[int]) -> None:
    for topic, code in zip(topics, codes, strict=False):
        if code >= 0x80:
            raise Refused(f"the broker refused the subscription to {topic} (code {code:#x})")
        if code == 0:
            raise Refused(f"the broker refused QoS 1 on {topic}; QoS 0 could lose messages")
