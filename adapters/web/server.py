"""The HTTP server, with the routes that are about the daemon itself."""

import asyncio
import contextlib
import functools
import logging
import os
import socket
from collections.abc import AsyncIterator
from dataclasses import dataclass

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client.exposition import choose_encoder

from adapters.bus.address import Listen
from adapters.daemon.service import Service
from adapters.errors import Failure, explain
from adapters.explainer.process import Explainer
from adapters.tasks import cancel, first_of
from adapters.web.access import Access
from adapters.web.connections import Connections
from adapters.web.connections import log as connections_log
from adapters.web.explaining import ExplainingRoutes
from adapters.web.guard import Guard
from adapters.web.metrics import registry_for
from adapters.web.reading import ReadingRoutes
from adapters.web.replies import HEADERS, json_response
from adapters.web.request import Request, Routes
from adapters.web.status import page, status
from adapters.web.writing import WritingRoutes

log = logging.getLogger(__name__)

_SHUTDOWN_SECONDS = 0.2


@dataclass(frozen=True)
class Server:
    """A running server. Its address tells the port, if that was left to the system."""

    address: Listen
    # It ends only by failing.
    task: asyncio.Task[None]


class _Routes:
    """Serves the status page, the metrics, and the probes of health and readiness."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def table(self) -> Routes:
        return {
            "/": self._page,
            "/api/status": self._status,
            "/metrics": self._metrics,
            "/-/healthy": self._healthy,
            "/-/ready": self._ready,
        }

    async def _page(self, _: Request) -> web.Response:
        return page()

    async def _status(self, request: Request) -> web.Response:
        return json_response(await status(self._service, request.query))

    async def _metrics(self, request: Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = encode(await registry_for(self._service, request.connection.connections))
        return web.Response(body=body, headers={"Content-Type": content_type, **HEADERS})

    async def _healthy(self, _: Request) -> web.Response:
        trouble = self._service.trouble
        return _plain(trouble or "healthy", 503 if trouble else 200)

    async def _ready(self, _: Request) -> web.Response:
        service = self._service
        if service.ready:
            return _plain("ready", 200)
        waiting = "waiting for the broker" if service.recovered else "recovering"
        return _plain("stopping" if service.stopping.is_set() else waiting, 503)


def _plain(line: str, status: int) -> web.Response:
    return web.Response(text=f"{line}\n", status=status, headers=HEADERS)


@contextlib.asynccontextmanager
async def serving(
    service: Service, listen: Listen, access: Access, explainer: Explainer
) -> AsyncIterator[Server]:
    """Serve HTTP while the block runs."""
    connections = Connections(service.config.file.http, lambda: len(service.config.pools))
    reading = ReadingRoutes(service, connections.answers)
    routes = _Routes(service).table() | reading.table() | WritingRoutes(service).table()
    routes |= ExplainingRoutes(service, explainer).table()

    def read_tokens() -> None:
        if access.read_again():
            connections.end_polls()  # One could otherwise hear news minutes after its token's end.

    service.on_reload.append(read_tokens)

    def is_our_fault(record: logging.LogRecord) -> bool:
        """A malformed request gets one line, as aiohttp's traceback would repeat its headers."""
        error = record.exc_info[1] if record.exc_info else None
        if is_theirs := isinstance(error, HttpProcessingError | web.RequestPayloadError):
            connections.warnings.warn("a request was refused, as it is not valid HTTP")
        return not is_theirs

    new_request = functools.partial(Request, loop=asyncio.get_running_loop())
    server = web.Server(Guard(service, access, routes).serve, request_factory=new_request)
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(server.shutdown, _SHUTDOWN_SECONDS)
        stack.callback(server.pre_shutdown)
        connections_log.addFilter(is_our_fault)
        stack.callback(connections_log.removeFilter, is_our_fault)
        listeners = [stack.enter_context(each) for each in await _bind(listen)]
        accepting = (connections.accept(each, server) for each in listeners)
        task: asyncio.Task[None] = asyncio.create_task(first_of(connections.sweep(), *accepting))
        stack.push_async_callback(cancel, [task])
        if not listen.is_loopback and not access.has_token:
            log.warning("HTTP on %s is open to other machines, and http.token is not set", listen)
        yield Server(Listen(listen.host, listeners[0].getsockname()[1]), task)


async def _bind(listen: Listen) -> list[socket.socket]:
    """A listening socket for each address of the host."""
    try:
        loop = asyncio.get_running_loop()
        bound = await loop.create_server(
            asyncio.Protocol, listen.host, listen.port, start_serving=False
        )
        with contextlib.closing(bound):
            listeners = [each.dup() for each in bound.sockets]
        for listener in listeners:
            listener.listen(socket.SOMAXCONN)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else explain(error)
        raise Failure(
            f"cannot serve HTTP on {listen}: {cause}; change http.listen or --http"
        ) from None
    return listeners
