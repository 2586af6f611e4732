"""Keeps a connection to the broker open, and explains why it keeps ending."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from adapters.bus.link import NEVER_EXPIRES, STABLE_SECONDS
from adapters.bus.protocol import Bus, BusError, Connack, Connection, HungUp, Session
from adapters.bus.reasons import TAKEN_OVER
from adapters.tasks import first_of

log = logging.getLogger(__name__)

_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.1, 5.0
_REMINDER_SECONDS = 30.0
# So many short connections in a row, each ended by the broker, call for a hint at the cause.
_HANG_UPS_FOR_A_HINT = 3


class Reconnector:
    """Runs `use` on one connection after another, with growing and jittered delays between."""

    def __init__(
        self,
        bus: Bus,
        session: Session,
        broker_name: str,
        expects_session: bool = False,
        has_unique_id: bool = False,
    ) -> None:
        """`expects_session` says that an earlier process left this session at the broker."""
        self.connection: Connection | None = None
        self.reconnects = 0
        self.last_error: BusError | None = None
        # How often the broker no longer had the persistent session.
        self.sessions_lost = 0
        # Set while the broker keeps the persistent session only for a limited time.
        self.session_expiry_seconds: int | None = None
        self._bus, self._session, self._broker_name = bus, session, broker_name
        self._expects_session, self._has_unique_id = expects_session, has_unique_id
        self._hang_ups = 0
        self._last_warning = "", 0.0

    async def run(self, use: Callable[[Connection], Awaitable[None]]) -> None:
        """Call `use` on each new connection, until one call returns."""
        delay = _FIRST_DELAY_SECONDS
        while True:
            opened_at = None
            try:
                async with self._bus(self._session) as connection:
                    self.connection, opened_at = connection, time.monotonic()
                    log.debug("%s is connected to %s", self._session.client_id, self._broker_name)
                    if self._session.persistent:
                        self._check_session(connection.connack)
                    return await first_of(connection.lost(), use(connection))
            except BusError as error:
                self.last_error = error
            finally:
                self.connection = None
            self.reconnects += 1
            life = None if opened_at is None else time.monotonic() - opened_at
            if life is not None and life > STABLE_SECONDS:
                delay = _FIRST_DELAY_SECONDS
            self._report(self.last_error, life)
            await asyncio.sleep(random.uniform(delay / 2, delay))
            delay = min(2 * delay, _LONGEST_DELAY_SECONDS)

    def _check_session(self, connack: Connack) -> None:
        name = f"{self._session.client_id} at {self._broker_name}"
        if self._expects_session and not connack.session_present:
            self.sessions_lost += 1
            log.warning(
                "%s: the broker has lost the session, and any messages that waited in it; "
                "producers must send unanswered ids again",
                name,
            )
        self._expects_session = True
        expiry = connack.session_expiry_seconds
        expiry = None if expiry == NEVER_EXPIRES else expiry
        if expiry is not None and expiry != self.session_expiry_seconds:
            log.warning(
                "%s: the broker shortened the session expiry to %d s; "
                "after a longer outage, it drops the messages that wait",
                *(name, expiry),
            )
        self.session_expiry_seconds = expiry
        assigned = connack.assigned_client_id
        if assigned and assigned != self._session.client_id:
            log.warning(
                "%s: the broker assigned the client id %r, which is used from now on; "
                "after a restart, the daemon may not find this session",
                *(name, assigned),
            )
            self._session = replace(self._session, client_id=assigned)

    def _report(self, error: BusError, life_seconds: float | None) -> None:
        was_brief = life_seconds is not None and life_seconds < STABLE_SECONDS
        self._hang_ups = self._hang_ups + 1 if was_brief and isinstance(error, HungUp) else 0
        message = f"{self._session.client_id} at {self._broker_name}: {error}; trying again"
        if isinstance(error, HungUp) and (hint := self._likely_cause(error)):
            message += f". {hint}"
        previous, at = self._last_warning
        if message != previous or time.monotonic() - at > _REMINDER_SECONDS:
            log.warning("%s", message)
            self._last_warning = message, time.monotonic()

    def _likely_cause(self, error: HungUp) -> str | None:
        unexplained = error.reason is None and self._hang_ups >= _HANG_UPS_FOR_A_HINT
        if unexplained and error.unconfirmed_bytes is not None:
            return (
                "The broker keeps hanging up on publications, the largest of "
                f"{error.unconfirmed_bytes:,} bytes: check that it allows their topics, retained "
                "messages and that size, or lower mqtt.max_publish_bytes"
            )
        if (unexplained or error.reason == TAKEN_OVER) and not self._has_unique_id:
            return (
                f"The broker accepts and then drops client id {self._session.client_id!r}: most "
                "likely another daemon uses the same id (give each its own mqtt.client_id and "
                "mqtt.prefix)"
            )
        return None
