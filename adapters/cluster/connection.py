"""The connection to NATS, and patience with a cluster that is electing a leader."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client
from nats.js.errors import APIError, NotFoundError
from nats.js.kv import KeyValue

from adapters.bus.address import tls_context
from adapters.config.schema import Cluster
from adapters.journal.protocol import JournalError
from adapters.logs import Throttled
from adapters.tasks import cancellably

log = logging.getLogger(__name__)
T = TypeVar("T")

REQUEST_SECONDS = 2.0
_RETRY_SECONDS = 0.2
_NOT_CLUSTERED = 10074
# No peers for a new stream just now, and an earlier write still under way.
_PASSING = (10005, 10164)


def is_passing(error: Exception) -> bool:
    if isinstance(error, APIError):
        return (error.code == 503 and error.err_code != 10077) or error.err_code in _PASSING
    return isinstance(error, nats.errors.Error | OSError)


class Nats:
    def __init__(self, settings: Cluster, patience_seconds: float | None) -> None:
        """`settings` has its secrets read and its paths absolute. None is patience without end."""
        self.settings = settings
        self.client = Client()
        self.streams = self.client.jetstream(timeout=REQUEST_SECONDS)
        self._patience_seconds = patience_seconds
        self._replicas = settings.replicas
        self._warnings = Throttled(log)

    async def connect(self) -> None:
        settings = self.settings
        secure = (
            settings.ca_file
            or settings.cert_file
            or any(urlsplit(server).scheme == "tls" for server in settings.servers)
        )
        connecting = self.client.connect(
            list(settings.servers),
            error_cb=self._on_error,
            name="allocator",
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            ping_interval=2,
            tls=tls_context("cluster", settings, Path()) if secure else None,
            user=settings.username,
            password=settings.password,
            token=settings.token,
            user_credentials=settings.credentials_file,
        )
        try:
            await cancellably(asyncio.wait_for(connecting, self._patience_seconds))
        except (nats.errors.Error, OSError, ValueError) as error:
            cause = self.client.last_error or error
            raise JournalError(f"cannot connect to the cluster: {_words(cause)}") from None

    async def close(self) -> None:
        with contextlib.suppress(nats.errors.Error, OSError, AttributeError):
            await asyncio.wait_for(self.client.close(), 0.3)

    async def persistently(self, action: Callable[[], Awaitable[T]]) -> T:
        """Try again for as long as the trouble is of the kind that passes."""
        started = time.monotonic()
        while True:
            try:
                return await cancellably(action())
            except (nats.errors.Error, OSError) as error:
                waited = time.monotonic() - started
                if not is_passing(error) or waited > (self._patience_seconds or waited):
                    raise JournalError(f"the cluster failed: {_words(error)}") from None
                if waited > REQUEST_SECONDS:
                    self._warnings.warn(f"waiting for the cluster: {_words(error)}")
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
        self._warnings.warn(f"the connection to the cluster: {_words(error)}")


def _words(error: BaseException) -> str:
    return str(getattr(error, "description", None) or error) or type(error).__name__
