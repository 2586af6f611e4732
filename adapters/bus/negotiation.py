"""Connects, and asks again for less when the broker turns a connection down."""

import contextlib
import logging
import re
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from typing import TypeAlias

from msgspec.structs import replace

from adapters.bus.address import Broker
from adapters.bus.link import STABLE_SECONDS, Link
from adapters.bus.protocol import BusError, HungUp, Session
from adapters.bus.reasons import (
    TOO_LARGE,
    InvalidClientId,
    RetainUnsupported,
    UnsupportedProtocol,
)

log = logging.getLogger(__name__)

# An MQTT client's way to connect. The flag says whether to speak MQTT 5.
Connect: TypeAlias = Callable[[Broker, Session, bool], AbstractAsyncContextManager[Link]]

_UNUSUAL_IN_AN_ID = re.compile(r"[^A-Za-z0-9_%-]")
_SMALLEST_GUESS_BYTES = 2048


class Negotiator:
    """Opens connections on the best terms that the broker accepts.

    Each connection asks for everything again, since the broker may have been replaced.
    """

    def __init__(self, broker: Broker, connect: Connect) -> None:
        self._broker, self._connect = broker, connect
        # MQTT 3.1.1 cannot announce Retain Available, so the latest retained will stands in for it.
        self._took_retained_will = True
        self._version_5 = broker.protocol != "3.1.1"
        self._guessed_limit_bytes = broker.max_publish_bytes

    @contextlib.asynccontextmanager
    async def connect(self, session: Session) -> AsyncIterator[Link]:
        """Open a connection, and learn from an early hang-up what size the broker may refuse."""
        async with contextlib.AsyncExitStack() as stack:
            link, opened_at = await self._open(stack, session), time.monotonic()
            link.guessed_limit_bytes = self._guessed_limit_bytes
            if not self._version_5 and not self._broker.embedded_on:
                # Under MQTT 3.1.1 the broker may have a limit that it cannot announce.
                link.max_payload_bytes = min(link.max_payload_bytes, self._broker.max_publish_bytes)
            try:
                yield link
            finally:
                if link.failure.done() and time.monotonic() - opened_at < STABLE_SECONDS:
                    self._guess_limit(link.failure.result())

    def _guess_limit(self, error: BusError) -> None:
        """Lower the size at which arrays are split, if the broker hung up on a large message.

        MQTT 3.1.1 cannot announce a size limit, so a broker can only hang up on the excess.
        """
        if not isinstance(error, HungUp) or error.reason not in (None, TOO_LARGE):
            return
        half = (error.unconfirmed_bytes or 0) // 2
        if half >= _SMALLEST_GUESS_BYTES and half < self._guessed_limit_bytes:
            self._guessed_limit_bytes = half
            log.warning(
                "%s hung up on a message of %d bytes, so arrays are now split at %d; "
                "set mqtt.max_publish_bytes below the broker's limit",
                *(self._broker, error.unconfirmed_bytes, half),
            )

    async def _open(self, stack: contextlib.AsyncExitStack, wanted: Session) -> Link:
        broker = self._broker.reread() if self._broker.reread else self._broker
        link, session, version_5 = await self._negotiate(stack, broker, wanted)
        if session.will != wanted.will and not version_5:
            # A broker that was starting also hangs up. This one is up now, so it is asked again.
            link.cancel_will()
            await stack.aclose()
            link, session, version_5 = await self._negotiate(stack, broker, wanted)
        if version_5 != self._version_5:
            self._version_5 = version_5
            log.info("speaking MQTT %s to %s", "5" if version_5 else "3.1.1", broker)
        if wanted.will and wanted.will.retain:
            self._took_retained_will = session.will == wanted.will
        if not version_5 and not self._took_retained_will:
            link.honour(replace(link.connack, retain_available=False))
        return link

    async def _negotiate(
        self, stack: contextlib.AsyncExitStack, broker: Broker, session: Session
    ) -> tuple[Link, Session, bool]:
        """A connection, with the session and the version that the broker accepted."""
        version_5 = broker.protocol != "3.1.1"
        while True:
            try:
                link = await stack.enter_async_context(self._connect(broker, session, version_5))
            except BusError as error:
                if (request := self._ask_for_less(error, session, version_5)) is None:
                    raise
                session, version_5 = request
            else:
                return link, session, version_5

    def _ask_for_less(
        self, error: BusError, session: Session, version_5: bool
    ) -> tuple[Session, bool] | None:
        """The session and the version to try next, or None if nothing else could help."""
        if isinstance(error, InvalidClientId):
            # Escaped only after a refusal, because a new id would abandon the stored session.
            escaped = _UNUSUAL_IN_AN_ID.sub(_percent_encode, session.client_id)
            if escaped != session.client_id:
                return replace(session, client_id=escaped), version_5
        # RabbitMQ 3 hangs up on MQTT 5, with no CONNACK.
        is_free_to_change = version_5 and self._broker.protocol == "auto"
        if is_free_to_change and isinstance(error, UnsupportedProtocol | HungUp):
            return session, False
        # Under MQTT 3.1.1, hanging up is a broker's only way to refuse a retained will.
        refusal = RetainUnsupported if version_5 else HungUp
        if isinstance(error, refusal) and session.will and session.will.retain:
            return replace(session, will=replace(session.will, retain=False)), version_5
        return None


def _percent_encode(character: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in character[0].encode())
