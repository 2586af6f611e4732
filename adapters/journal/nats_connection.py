"""The connection to NATS, with retries while the cluster elects a leader.

This is the only file that reaches into nats-py, to make it reconnect whatever has happened.
"""

import asyncio
import contextlib
import functools
import json
import logging
import ssl
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client
from nats.js import api
from nats.js.errors import APIError, NotFoundError, ServiceUnavailableError
from nats.js.kv import KeyValue
from nats.protocol.parser import PERMISSIONS_ERR

from adapters.config.broker import read_secret, tls_context
from adapters.config.schema import Cluster
from adapters.errors import explain
from adapters.journal.protocol import JournalError
from adapters.tasks import cancellably
from allocator.messages.validation import Invalid

log = logging.getLogger(__name__)
T = TypeVar("T")

REQUEST_SECONDS = 2.0
_RETRY_SECONDS = 0.2
_REMINDER_SECONDS = 10.0
# By default, a server drops a client for which more than 64 MiB wait to be sent.
_IN_FLIGHT_BYTES = 48 << 20
_NOT_CLUSTERED = 10074
# Errors that go away: no peers for a new stream just now, an earlier write is still under way, or
# the servers that hold a stream are down.
_PASSING = (10005, 10164, 10118)
# JetStream is not enabled for the account, or for the server.
_NO_JETSTREAM = (10039, 10076)


def _lacks_jetstream(error: BaseException) -> bool:
    """Whether the error means that JetStream is off.

    nats-py raises an error with no code when nothing at all answers JetStream's requests.
    """
    return isinstance(error, ServiceUnavailableError) and (
        error.code is None or error.err_code in _NO_JETSTREAM
    )


def _is_passing(error: Exception, has_answered: bool) -> bool:
    """Whether an error may go away by itself, so that the request is worth trying again."""
    if _lacks_jetstream(error):
        return has_answered  # A server that is shutting down stops JetStream first.
    if isinstance(error, APIError):
        return (error.code == 503 and error.err_code != 10077) or error.err_code in _PASSING
    return isinstance(error, nats.errors.Error | OSError)


class _Client(Client):
    """Reads secrets and certificates at each connection, and retries if one is unreadable."""

    def __init__(self, settings: Cluster) -> None:
        super().__init__()
        self._settings = settings
        # When a server last answered a ping.
        self.heard_at = time.monotonic()

    @property
    def ssl_context(self) -> ssl.SSLContext:
        try:
            return tls_context("cluster", self._settings, Path())
        except Invalid as error:
            raise ConnectionError(str(error)) from None

    def read_password(self) -> str:
        value, file = self._settings.password, self._settings.password_file
        try:
            return read_secret("cluster.password_file", value, file, Path()) or ""
        except Invalid as error:
            raise ConnectionError(str(error)) from None

    def _connect_command(self) -> bytes:
        try:
            return super()._connect_command()
        except PermissionError as error:  # nats-py would stop reconnecting.
            raise ConnectionError(f"cluster.credentials_file: {explain(error)}") from None

    async def _process_err(self, err_msg: str) -> None:
        """Reconnect where nats-py closes for good, as when a reload has changed the password."""
        if PERMISSIONS_ERR in err_msg:  # The connection stays usable.
            await super()._process_err(err_msg)
        else:
            await self._process_op_err(nats.errors.Error(f"the server says {err_msg}"))

    async def _process_op_err(self, e: Exception) -> None:
        """Drop a failed connection at once. nats-py would wait to flush it to a frozen server."""
        if self.is_connected:
            await self._error_cb(e)
            if writer := getattr(self._transport, "_io_writer", None):
                writer.transport.abort()
        await super()._process_op_err(e)

    async def _process_pong(self) -> None:
        self.heard_at = time.monotonic()
        await super()._process_pong()


class Nats:
    """A connection to the cluster, through which requests are retried while it is unavailable."""

    def __init__(self, settings: Cluster, patience_seconds: float | None) -> None:
        """The paths in `settings` are absolute. With a patience of None, retries never end."""
        self.settings = settings
        self.client = _Client(settings)
        self.streams = self.client.jetstream(timeout=REQUEST_SECONDS)
        self._patience_seconds = patience_seconds
        self._replicas = settings.replicas
        self._has_answered = False
        self.reads_at_once = 1
        self._reading = asyncio.Semaphore(1)
        self._warned_at: dict[str, float] = {}

    async def connect(self) -> None:
        """Connect and log in, or raise `JournalError`. Later reconnections are automatic."""
        settings = self.settings
        secure = (
            settings.ca_file
            or settings.cert_file
            or any(urlsplit(server).scheme == "tls" for server in settings.servers)
        )
        has_password = settings.password or settings.password_file
        connecting = self.client.connect(
            list(settings.servers),
            error_cb=self._on_error,
            name="allocator",
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            ping_interval=2,
            # This context only turns TLS on. Each connection gets its own from `_Client`.
            tls=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if secure else None,
            user=settings.username,
            password=self.client.read_password if has_password else None,
            token=settings.token,
            user_credentials=settings.credentials_file,
        )
        try:
            await cancellably(asyncio.wait_for(connecting, self._patience_seconds))
        except (nats.errors.Error, OSError, ValueError) as error:
            cause = self.client.last_error or error
            raise JournalError(f"cannot connect to the cluster: {_describe(cause)}") from None
        # A message's size is not known until it comes, in base64.
        self.reads_at_once = max(1, _IN_FLIGHT_BYTES // (self.client.max_payload * 4 // 3))
        self._reading = asyncio.Semaphore(self.reads_at_once)

    async def close(self) -> None:
        with contextlib.suppress(nats.errors.Error, OSError, AttributeError):
            await asyncio.wait_for(self.client.close(), 0.3)

    async def persistently(self, action: Callable[[], Awaitable[T]], where: str = "") -> T:
        """Retry after errors that go away by themselves, until the patience runs out."""
        started = time.monotonic()
        while True:
            try:
                result = await cancellably(action())
                self._has_answered = True
                return result
            except (nats.errors.Error, OSError) as error:
                waited = time.monotonic() - started
                is_passing = _is_passing(error, self._has_answered)
                if not is_passing or waited > (self._patience_seconds or waited):
                    raise JournalError(f"the cluster failed{where}: {_describe(error)}") from None
                if waited > REQUEST_SECONDS:
                    self.warn(f"waiting for the cluster{where}", error)
            await asyncio.sleep(_RETRY_SECONDS)

    async def create(self, make: Callable[[int], Awaitable[T]]) -> T:
        """Make a stream or a bucket with the configured replicas, or with one on a lone server."""

        async def attempt() -> T:
            try:
                return await make(self._replicas)
            except APIError as error:
                if error.err_code != _NOT_CLUSTERED:
                    raise
            self._replicas = 1
            return await make(1)

        return await self.persistently(attempt)

    async def bucket(self, purpose: str, **options: Any) -> KeyValue:
        """Open the cluster's key-value bucket for this purpose, and make it if it is not there."""
        name = f"{self.settings.name}-{purpose}"

        async def make(replicas: int) -> KeyValue:
            with contextlib.suppress(NotFoundError):
                return await self.streams.key_value(name)
            # Not direct, so that reads come from the leader.
            return await self.streams.create_key_value(
                bucket=name, replicas=replicas, direct=False, **options
            )

        return await self.create(make)

    async def stream_names(self) -> set[str]:
        """Every stream, also those whose servers are down, which `streams_info` leaves out."""
        names: set[str] = set()
        while True:
            subject, request = "$JS.API.STREAM.NAMES", json.dumps({"offset": len(names)}).encode()
            ask = functools.partial(self.streams._api_request, subject, request, REQUEST_SECONDS)
            page = await self.persistently(ask)
            names.update(page["streams"] or ())
            if len(names) >= page["total"]:
                return names

    async def stream(self, name: str, subjects: str | None = None) -> api.StreamInfo | None:
        """How a stream stands, or None only if the cluster's leader knows of no such stream."""

        async def ask() -> api.StreamInfo | None:
            try:
                return await self.streams.stream_info(name, subjects)
            except NotFoundError:
                if name in await self.stream_names():
                    raise nats.errors.Error("its servers do not know it yet") from None
                return None

        return await self.persistently(ask, f" on the stream {name}")

    async def message(
        self, stream: str, seq: int, next_on: str | None = None
    ) -> api.RawStreamMsg | None:
        """A stream's message at `seq`, or with `next_on`, the first from there on that subject."""

        async def ask() -> api.RawStreamMsg | None:
            async with self._reading:
                with contextlib.suppress(NotFoundError):
                    return await self.streams.get_msg(stream, seq, next_on, next=bool(next_on))
            return None

        return await self.persistently(ask, f" on the stream {stream}")

    async def purge(self, stream: str, subject: str, before: int | None = None) -> None:
        """Drop a stream's messages on a subject, or only those before a `seq`."""
        await self.persistently(lambda: self.streams.purge_stream(stream, before, subject))

    def warn(self, about: str, error: BaseException) -> None:
        """Log a cause of trouble, unless the same was logged a moment ago."""
        message, now = f"{about}: {_describe(error)}", time.monotonic()
        self._warned_at = {
            x: at for x, at in self._warned_at.items() if now - at < _REMINDER_SECONDS
        }
        if message not in self._warned_at:
            self._warned_at[message] = now
            log.warning("%s", message)

    async def _on_error(self, error: Exception) -> None:
        self.warn("the connection to the cluster", error)


def _describe(error: BaseException) -> str:
    if _lacks_jetstream(error):
        return "JetStream is off for this server or account; enable it, as with `nats-server -js`"
    if isinstance(error, TimeoutError):
        return "no answer in time, as when a server is frozen or JetStream has no quorum"
    return str(getattr(error, "description", None) or error) or type(error).__name__
