"""The connection to NATS, with retries while the cluster elects a leader."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client
from nats.js.errors import APIError, NotFoundError, ServiceUnavailableError
from nats.js.kv import KeyValue

from adapters.config.broker import read_secret, tls_context
from adapters.config.schema import Cluster
from adapters.errors import explain
from adapters.journal.protocol import JournalError
from adapters.logs import Throttled
from adapters.tasks import cancellably
from allocator.messages.validation import Invalid

log = logging.getLogger(__name__)
T = TypeVar("T")

REQUEST_SECONDS = 2.0
_RETRY_SECONDS = 0.2
_NOT_CLUSTERED = 10074
# Errors that go away: no peers for a new stream just now, or an earlier write is still under way.
_PASSING = (10005, 10164)
# JetStream is not enabled for the account, or for the server.
_NO_JETSTREAM = (10039, 10076)


def _lacks_jetstream(error: BaseException) -> bool:
    """Whether the error means that JetStream is off.

    nats-py raises an error with no code when nothing at all answers JetStream's requests.
    """
    return isinstance(error, ServiceUnavailableError) and (
        error.code is None or error.err_code in _NO_JETSTREAM
    )


def is_passing(error: Exception) -> bool:
    """Whether an error may go away by itself, so that the request is worth trying again."""
    if _lacks_jetstream(error):
        return False
    if isinstance(error, APIError):
        return (error.code == 503 and error.err_code != 10077) or error.err_code in _PASSING
    return isinstance(error, nats.errors.Error | OSError)


class _Client(Client):
    """Reads secrets and certificates at each connection, and retries if one is unreadable."""

    def __init__(self, settings: Cluster) -> None:
        super().__init__()
        self._settings = settings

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


class Nats:
    """A connection to the cluster, through which requests are retried while it is unavailable."""

    def __init__(self, settings: Cluster, patience_seconds: float | None) -> None:
        """The paths in `settings` are absolute. With a patience of None, retries never end."""
        self.settings = settings
        self.client = _Client(settings)
        self.streams = self.client.jetstream(timeout=REQUEST_SECONDS)
        self._patience_seconds = patience_seconds
        self._replicas = settings.replicas
        self._warnings = Throttled(log)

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

    async def close(self) -> None:
        with contextlib.suppress(nats.errors.Error, OSError, AttributeError):
            await asyncio.wait_for(self.client.close(), 0.3)

    async def persistently(self, action: Callable[[], Awaitable[T]]) -> T:
        """Retry after errors that go away by themselves, until the patience runs out."""
        started = time.monotonic()
        while True:
            try:
                return await cancellably(action())
            except (nats.errors.Error, OSError) as error:
                waited = time.monotonic() - started
                if not is_passing(error) or waited > (self._patience_seconds or waited):
                    raise JournalError(f"the cluster failed: {_describe(error)}") from None
                if waited > REQUEST_SECONDS:
                    self._warnings.warn(f"waiting for the cluster: {_describe(error)}")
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

    async def _on_error(self, error: Exception) -> None:
        self._warnings.warn(f"the connection to the cluster: {_describe(error)}")


def _describe(error: BaseException) -> str:
    if _lacks_jetstream(error):
        return "JetStream is off for this server or account; enable it, as with `nats-server -js`"
    return str(getattr(error, "description", None) or error) or type(error).__name__
