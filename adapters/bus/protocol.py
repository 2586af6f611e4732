"""What the daemon needs of a message bus. tests/contracts holds every implementation to it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NoReturn, Protocol, TypeAlias

from msgspec import Struct


class BusError(Exception):
    """The connection is unusable. A new one may do better."""


class Refused(BusError):
    """The broker answered, and said no."""


class Publication(Struct, frozen=True, gc=False):
    topic: str
    payload: bytes
    retain: bool = False
    correlation: bytes | None = None
    # A courtesy copy on a topic that a sender chose. Its refusal must not hold up the rest.
    optional: bool = False


class Delivery(Struct, gc=False):
    topic: str
    payload: bytes
    retained: bool
    received_at: float
    # Tells the broker that the message is dealt with. Does nothing once its connection is gone.
    acknowledge: Callable[[], Any]
    response_topic: str | None = None
    correlation: bytes | None = None


class Session(Struct, frozen=True):
    client_id: str
    # Whether the broker keeps subscriptions and messages between connections.
    persistent: bool = False
    will: Publication | None = None


class Connection(Protocol):
    @property
    def max_payload_bytes(self) -> int: ...

    async def subscribe(self, topics: Sequence[str]) -> None:
        """At QoS 1. Raises `Refused` if the broker grants less."""

    async def receive(self) -> list[Delivery]:
        """What has arrived, once anything has. While nobody asks, the socket is not read far."""

    def publish(self, publications: Sequence[Publication], confirmed: Callable[[], Any]) -> None:
        """Send in order at QoS 1, and call back once the broker has accepted every one."""

    def cancel_will(self) -> None:
        """Unless this is called, the will is published however the connection ends."""

    async def lost(self) -> NoReturn:
        """Raises `BusError` when the connection ends, or the broker refuses a publication."""


Bus: TypeAlias = Callable[[Session], AbstractAsyncContextManager[Connection]]
