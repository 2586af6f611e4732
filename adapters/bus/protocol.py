"""What the daemon needs of a message bus. tests/contracts holds every implementation to it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NoReturn, Protocol, TypeAlias

from msgspec import Struct


class BusError(Exception):
    """The connection is unusable. A new one may do better."""


class Refused(BusError):
    """The broker answered, and said no."""


class HungUp(BusError):
    """The broker closed the connection. Only MQTT 5 lets it give a reason."""

    def __init__(self, reason: str | None = None, unconfirmed_bytes: int | None = None) -> None:
        super().__init__(f"the connection ended: {reason}" if reason else "the connection ended")
        self.reason = reason
        # The largest recent payload, if the broker had not yet confirmed every publication.
        self.unconfirmed_bytes = unconfirmed_bytes


class Publication(Struct, frozen=True, gc=False):
    """A message to be sent to the broker."""

    topic: str
    payload: bytes
    retain: bool = False
    correlation: bytes | None = None
    # An extra copy on a topic that a sender chose. Its refusal must not hold up the rest.
    optional: bool = False


class Delivery(Struct, gc=False):
    """A message from the broker, with the means to acknowledge it."""

    topic: str
    payload: bytes
    retained: bool
    received_at: float
    # Tells the broker that the message is dealt with. Does nothing once its connection is gone.
    acknowledge: Callable[[], Any]
    response_topic: str | None = None
    correlation: bytes | None = None


class Session(Struct, frozen=True):
    """Who a client is to the broker, and what the broker does when the client is gone."""

    client_id: str
    # Whether the broker keeps subscriptions and messages between connections.
    persistent: bool = False
    will: Publication | None = None


class Connack(Struct, frozen=True):
    """What the broker said when it accepted a connection. MQTT 3.1.1 has only the first field."""

    session_present: bool = True
    # Set if the broker keeps the session only for so long after the connection ends.
    session_expiry_seconds: int | None = None
    assigned_client_id: str | None = None
    receive_maximum: int | None = None
    max_packet_bytes: int | None = None
    max_qos: int = 2
    retain_available: bool = True
    wildcards_available: bool = True


class Connection(Protocol):
    """One open connection to the broker. Once it is lost, it is never used again."""

    @property
    def connack(self) -> Connack: ...

    @property
    def max_payload_bytes(self) -> int:
        """A payload of this size can be published on any of the daemon's own topics."""

    @property
    def max_array_bytes(self) -> int:
        """Arrays should be split at this size, which falls while the broker hangs up on them.

        It is a guess, so it is never a reason to drop or reject anything.
        """

    def fits(self, publication: Publication) -> bool:
        """Whether its packet is within the size that the broker announced, if it announced one."""

    async def subscribe(self, topics: Sequence[str]) -> None:
        """Subscribe at QoS 1. Raises `Refused` if the broker grants less."""

    async def receive(self) -> list[Delivery]:
        """Wait for deliveries and return them all. Between calls, only a bounded amount is read."""

    def publish(self, publications: Sequence[Publication], confirmed: Callable[[], Any]) -> None:
        """Send in order at QoS 1, and call back once the broker has accepted every one."""

    def cancel_will(self) -> None:
        """Withdraw the last will, which is otherwise published however the connection ends."""

    async def lost(self) -> NoReturn:
        """Wait until the connection ends or a publication is refused, and raise `BusError`."""


Bus: TypeAlias = Callable[[Session], AbstractAsyncContextManager[Connection]]
