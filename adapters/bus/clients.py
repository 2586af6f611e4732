"""Opens connections with the configured client, and keeps them open."""

import asyncio
import contextlib
import importlib
import logging
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable

from adapters.bus.address import Broker
from adapters.bus.link import UnsupportedProtocol
from adapters.bus.protocol import Bus, BusError, Connection, Refused, Session
from adapters.errors import require_extra
from adapters.tasks import first_of

log = logging.getLogger(__name__)

_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.1, 5.0
# A connection that lasted this long was sound, so the next failure starts the delays afresh.
_SOUND_SECONDS = 10.0
_REMINDER_SECONDS = 30.0


def check_client(client: str) -> None:
    require_extra(client, "fast", "mqtt.client")


def mqtt_bus(broker: Broker, client: str) -> Bus:
    check_client(client)
    connect = importlib.import_module(f"adapters.bus.{client}_bus").connect
    version_5 = broker.protocol != "3.1.1"

    @contextlib.asynccontextmanager
    async def bus(session: Session) -> AsyncIterator[Connection]:
        nonlocal version_5
        async with contextlib.AsyncExitStack() as stack:
            try:
                connection = await stack.enter_async_context(connect(broker, session, version_5))
            except UnsupportedProtocol:
                if broker.protocol != "auto":
                    raise
                version_5 = False
                connection = await stack.enter_async_context(connect(broker, session, False))
            yield connection

    return bus


class Reconnector:
    """Runs `use` on one connection after another, with growing and jittered delays between."""

    def __init__(self, bus: Bus, session: Session, broker_name: str) -> None:
        self.connection: Connection | None = None
        self.reconnects = 0
        self.last_error: BusError | None = None
        self._bus, self._session, self._broker_name = bus, session, broker_name
        self._short_lives = 0
        self._last_said = "", 0.0

    async def run(self, use: Callable[[Connection], Awaitable[None]]) -> None:
        """Returns when `use` does."""
        delay = _FIRST_DELAY_SECONDS
        while True:
            opened_at = None
            try:
                async with self._bus(self._session) as connection:
                    self.connection, opened_at = connection, time.monotonic()
                    log.debug("%s is connected to %s", self._session.client_id, self._broker_name)
                    return await first_of(connection.lost(), use(connection))
            except BusError as error:
                self.last_error = error
            finally:
                self.connection = None
            self.reconnects += 1
            life = None if opened_at is None else time.monotonic() - opened_at
            if life is not None and life > _SOUND_SECONDS:
                delay = _FIRST_DELAY_SECONDS
            self._report(self.last_error, life)
            await asyncio.sleep(random.uniform(delay / 2, delay))
            delay = min(2 * delay, _LONGEST_DELAY_SECONDS)

    def _report(self, error: BusError, life_seconds: float | None) -> None:
        client_id = self._session.client_id
        thrown_out = life_seconds is not None and not isinstance(error, Refused)
        brief = thrown_out and (life_seconds or 0.0) < _SOUND_SECONDS
        self._short_lives = self._short_lives + 1 if brief else 0
        message = f"{client_id} at {self._broker_name}: {error}; trying again"
        if self._short_lives >= 3 or "taken over" in str(error):
            message += (
                f". The broker keeps accepting and then dropping client id {client_id!r}: most "
                "likely another daemon uses the same id (give each its own mqtt.client_id and "
                "mqtt.prefix), or else a message is over the broker's size limit"
            )
        said, at = self._last_said
        if message != said or time.monotonic() - at > _REMINDER_SECONDS:
            log.warning("%s", message)
            self._last_said = message, time.monotonic()
