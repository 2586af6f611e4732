"""The limits on what HTTP clients can hold: connections, time and bytes.

A connection is *busy* while one of its requests is being served. At any other time the daemon waits
for the client, and may close the connection to make room for a new one. Requests never get every
connection, so there is always room for a probe.
"""

import asyncio
import contextlib
import logging
import resource
import socket
import struct
import time
from collections.abc import Callable
from itertools import chain
from typing import Literal, NoReturn, TypeAlias, get_args

from aiohttp import EMPTY_PAYLOAD, StreamReader, web

from adapters.config.schema import Http
from adapters.errors import explain
from adapters.logs import Throttled

log = logging.getLogger(__name__)

Limit: TypeAlias = Literal[
    "connections", "requests", "send_time", "serve_time", "read_time", "idle_time", "bytes"
]

# Any connection may hold this much of a request's head, of its body and of its answer. A larger
# body or answer counts against a budget that all connections share.
SMALL_BYTES = 32 << 10
_BUDGET_BYTES = 64 << 20
# The system would otherwise keep megabytes for each client that does not read.
_SOCKET_BYTES = 128 << 10
_SERVE_SECONDS = 10.0
# Longer than proxies and Prometheus leave a connection idle, so that they close it first.
_IDLE_SECONDS = 120.0
# Enough for a new connection's first request to arrive.
_GRACE_SECONDS = 0.05
_SWEEP_SECONDS = 0.25
_ACCEPTS_PER_TURN = 64
# For the journal, snapshots, child processes, reloads, and connections that are just closing.
_OTHER_FILES, _FILES_PER_POOL = 64 + _ACCEPTS_PER_TURN, 3
_FEWEST_CONNECTIONS = 32
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Budget:
    """Counts the bytes of large bodies, or of large answers, that are in memory."""

    def __init__(self) -> None:
        self.held_bytes = 0
        self._freed = asyncio.Event()

    @property
    def used(self) -> float:
        """The share of the budget that is taken. One last taker can bring it above 1."""
        return self.held_bytes / _BUDGET_BYTES

    async def take(self, size: int) -> None:
        """Wait until the budget is not used up, and take from it."""
        while self.used >= 1:
            self._freed.clear()
            await self._freed.wait()
        self.held_bytes += size

    def give_back(self, size: int) -> None:
        self.held_bytes -= size
        self._freed.set()


class Connections:
    """Accepts connections up to a limit, and closes those whose time has run out."""

    def __init__(self, settings: Http, count_pools: Callable[[], int]) -> None:
        self.patience_seconds = settings.client_timeout_seconds
        self.bodies, self.answers = Budget(), Budget()
        self.limited: dict[Limit, int] = dict.fromkeys(get_args(Limit), 0)
        self.warnings = Throttled(log)
        # Those that wait for their client, longest first. Strangers have had no request admitted.
        self.strangers: dict[Connection, None] = {}
        self.known: dict[Connection, None] = {}
        self.busy: set[Connection] = set()
        # One for all, as each read is passed on before the next begins.
        self.buffer = memoryview(bytearray(SMALL_BYTES))
        self._wanted, self._count_pools = settings.max_connections, count_pools
        self._opening: set[asyncio.Task[object]] = set()
        self.limit = self._wanted
        self._fit_to_open_files()

    def __len__(self) -> int:
        return len(self.strangers) + len(self.known) + len(self.busy)

    def note(self, limit: Limit, outcome: str = "it was told to send the request again") -> None:
        """Count and log that a client has met a limit."""
        self.limited[limit] += 1
        if limit != "idle_time":
            self.warnings.warn(f"an HTTP client met the limit on {limit}: {outcome}")

    def end_polls(self) -> None:
        """Tell every request that waits for news to ask again."""
        for connection in self.busy:
            if connection.is_polling:
                connection.interrupt()

    async def accept(self, listener: socket.socket, server: web.Server) -> NoReturn:
        """Accept for ever. asyncio's own server would go on until no descriptor is left."""
        loop = asyncio.get_running_loop()
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BYTES)
        listener.setblocking(False)
        while True:
            await _readable(listener)
            for _ in range(_ACCEPTS_PER_TURN):
                try:
                    client, _ = listener.accept()
                except BlockingIOError:
                    break
                except OSError as error:
                    self.warnings.warn(f"cannot accept an HTTP connection: {explain(error)}")
                    await asyncio.sleep(_SWEEP_SECONDS)
                    break
                while len(self) >= self.limit and not self._make_room():
                    await asyncio.sleep(_GRACE_SECONDS / 10)
                opening = loop.create_task(Connection(self, server).open(client))
                self._opening.add(opening)
                opening.add_done_callback(self._opening.discard)

    async def sweep(self) -> NoReturn:
        """Enforce every deadline, which costs far less than a timer for each request."""
        while True:
            before = time.monotonic()
            await asyncio.sleep(_SWEEP_SECONDS)
            # Up to `before` only: if the daemon itself stalled, its clients first get their turn.
            everyone = chain(self.strangers, self.known, self.busy)
            for connection in [each for each in everyone if each.deadline < before]:
                connection.expire()
            self._fit_to_open_files()
            self.warnings.flush()

    def _make_room(self) -> bool:
        """Close whoever has waited longest. Many strangers push out only each other."""
        has_many_strangers = len(self.strangers) >= self.limit // 4
        oldest = next(chain(() if has_many_strangers else self.known, self.strangers), None)
        if oldest is None or not oldest.may_be_closed:
            return False
        oldest.drop("connections")
        return True

    def _fit_to_open_files(self) -> None:
        """Leave descriptors for everything else, which a reload can change by adding pools."""
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        room = files - _OTHER_FILES - _FILES_PER_POOL * self._count_pools()
        fitting = self._wanted if files == resource.RLIM_INFINITY else room
        limit = min(self._wanted, max(_FEWEST_CONNECTIONS, fitting))
        if limit < self.limit:
            log.warning("HTTP takes only %d connections, as open files are limited", limit)
        self.limit = limit


async def _readable(listener: socket.socket) -> None:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(listener, readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(listener)


class Connection(web.RequestHandler, asyncio.BufferedProtocol):
    """aiohttp's connection, which here always has a deadline and reads only a little ahead."""

    def __init__(self, connections: Connections, server: web.Server) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            logger=log,
            access_log=None,  # type: ignore[arg-type]
            read_bufsize=SMALL_BYTES // 2,
            # aiohttp would unpack a stranger's body too, and take half of a gzip for all of it.
            auto_decompress=False,
        )
        self.connections = connections
        self.is_known = False
        # Ends the request that is being served. It is None while the answer is written.
        self.timeout: asyncio.Timeout | None = None
        # Set while a request only waits for news, which is pointless once the client has gone.
        self.is_polling = False
        # aiohttp forgets its transport as it begins to close it, which a client can drag out.
        self._stream: asyncio.Transport | None = None
        self._opened_at = 0.0
        self._body: StreamReader = EMPTY_PAYLOAD
        self._ahead_bytes, self._has_paused = 0, False
        self.allow(connections.patience_seconds, "send_time")
        self._join_the_waiting()

    @property
    def may_be_closed(self) -> bool:
        """A new connection first gets a moment for its request."""
        return self._stream is not None and time.monotonic() - self._opened_at > _GRACE_SECONDS

    async def open(self, client: socket.socket) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: self, client)
        except OSError:
            client.close()
            self._leave_the_waiting()

    def allow(self, seconds: float, limit: Limit) -> None:
        """Set the deadline, and name the limit that it stands for."""
        self.deadline, self._limit = time.monotonic() + seconds, limit

    def allow_to_serve(self, more_seconds: float = 0.0) -> None:
        """Set the deadline for the daemon's own work on the request."""
        self.allow(_SERVE_SECONDS + more_seconds, "serve_time")

    def begin(self, body: StreamReader) -> None:
        """Note that a request's head is whole, and that it is now being served."""
        self._leave_the_waiting()
        self.connections.busy.add(self)
        self.allow_to_serve()
        self._body, self._ahead_bytes = body, 0
        if self._has_paused and self._stream:
            self._has_paused = False
            self._stream.resume_reading()

    def ask_for_the_body(self) -> None:
        """Answer a client that waits for leave to send its body, as curl does with a large one."""
        if self._stream:
            self._stream.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def end(self) -> None:
        """Note that the request is served, and that all else is up to the client."""
        self.connections.busy.discard(self)
        self.allow(_IDLE_SECONDS, "idle_time")
        if self._stream:
            self._join_the_waiting()

    def interrupt(self) -> None:
        """End the request that is being served, if its answer has not begun."""
        if self.timeout and not self.timeout.expired():
            self.timeout.reschedule(0)

    def expire(self) -> None:
        if self.timeout:
            self.connections.note(self._limit)
            self.allow_to_serve()
            self.interrupt()
        else:
            self.drop(self._limit)

    def drop(self, limit: Limit) -> None:
        """Close at once, and have the system discard whatever the client has not read."""
        self._leave_the_waiting()
        if stream := self._stream:
            self._stream = None
            self.connections.note(limit, "its connection was closed")
            if stream.get_write_buffer_size():
                with contextlib.suppress(OSError):
                    client = stream.get_extra_info("socket")
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            stream.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        # With no allowance, `pause_writing` is called whenever the client is behind.
        transport.set_write_buffer_limits(0)
        self._stream, self._opened_at = transport, time.monotonic()
        super().connection_made(transport)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._stream = None
        self._leave_the_waiting()
        if self.is_polling:
            self.interrupt()
        super().connection_lost(exc)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.connections.buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._limit == "idle_time":
            self.allow(self.connections.patience_seconds, "send_time")
        before = self._body.total_bytes
        self.data_received(self.connections.buffer[:nbytes].tobytes())
        # aiohttp would keep megabytes of headers, of trailers and of requests that are sent ahead.
        self._ahead_bytes = self._ahead_bytes + nbytes if self._body.total_bytes == before else 0
        if self._ahead_bytes >= SMALL_BYTES and self._stream and self._stream.is_reading():
            self._has_paused = True
            self._stream.pause_reading()

    def pause_writing(self) -> None:
        self.allow(self.connections.patience_seconds, "read_time")
        super().pause_writing()

    def resume_writing(self) -> None:
        if self not in self.connections.busy:
            self.allow(_IDLE_SECONDS, "idle_time")
        super().resume_writing()

    def _join_the_waiting(self) -> None:
        (self.connections.known if self.is_known else self.connections.strangers)[self] = None

    def _leave_the_waiting(self) -> None:
        self.connections.strangers.pop(self, None)
        self.connections.known.pop(self, None)
