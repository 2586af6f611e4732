"""The HTTP server, with the routes that are about the daemon itself."""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware
from prometheus_client.exposition import choose_encoder

from adapters.bus.address import Listen
from adapters.daemon.service import Service
from adapters.errors import Failure, explain
from adapters.web.access import Access
from adapters.web.metrics import registry_for
from adapters.web.reading import ReadingRoutes
from adapters.web.replies import HttpError, json_response
from adapters.web.status import page, status
from adapters.web.writing import WritingRoutes
from allocator.errors import quote

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 10.0
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class _Routes:
    """Serves the status page, the metrics, and the probes of health and readiness."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._page),
            web.get("/api/status", self._status),
            web.get("/metrics", self._metrics),
            web.get("/-/healthy", self._healthy),
            web.get("/-/ready", self._ready),
        ]

    async def _page(self, _: web.Request) -> web.Response:
        return page()

    async def _status(self, request: web.Request) -> web.Response:
        query = request.query
        return json_response(
            await status(self._service, query.get("pool", ""), query.get("user", ""))
        )

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = encode(await registry_for(self._service))
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def _healthy(self, _: web.Request) -> web.Response:
        if self._service.healthy:
            return web.Response(text="healthy\n")
        return web.Response(text="a commit or a custom valuation is stuck\n", status=503)

    async def _ready(self, _: web.Request) -> web.Response:
        service = self._service
        if service.ready:
            return web.Response(text="ready\n")
        waiting = "waiting for the broker" if service.recovered else "recovering"
        return web.Response(
            text=f"{'stopping' if service.stopping.is_set() else waiting}\n", status=503
        )


def _guard(access: Access) -> Middleware:
    """A middleware that checks access, limits a request's time, and turns errors into answers."""

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        response: web.StreamResponse
        try:
            access.check(request)
            async with asyncio.timeout(_PATIENCE_SECONDS):
                response = await handler(request)
        except HttpError as error:
            response = error.response
            if response.status == 401 and request.path == "/":
                response = page(401)  # It holds no data, and asks for the token itself.
                response.headers["WWW-Authenticate"] = "Bearer"
        except TimeoutError:
            late = "the request or the pool's journal is too slow; it is safe to send it again"
            response = HttpError(503, late).response
        except web.HTTPException as error:
            about = f"{error.reason.lower()}: {request.method} {quote(request.path)}"
            response = HttpError(error.status, about).response
            if "Allow" in error.headers:
                response.headers["Allow"] = error.headers["Allow"]
        except Failure as failure:
            log.error("%s", failure)
            response = HttpError(500, "the journal cannot be read; see the log").response
        except Exception:
            log.exception("a request for %s failed", quote(request.path))
            response = HttpError(500, "an unexpected error; see the log").response
        response.headers.update(_HEADERS)
        return response

    return guard


@contextlib.asynccontextmanager
async def serving(service: Service, listen: Listen, access: Access) -> AsyncIterator[Listen]:
    """Serve HTTP while the block runs.

    Yields the address in use, which tells the port if `listen` left that to the system.
    """
    application = web.Application(middlewares=[_guard(access)])
    for routes in _Routes(service), ReadingRoutes(service), WritingRoutes(service):
        application.add_routes(routes.table())
    service.on_reload.append(access.read_again)
    # A malformed request is the client's affair, and its log line would repeat its headers.
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.2)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, listen.host, listen.port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else explain(error)
            raise Failure(
                f"cannot serve HTTP on {listen}: {cause}; change http.listen or --http"
            ) from None
        if not listen.is_loopback and not access.has_token:
            log.warning("HTTP on %s is open to other machines, and http.token is not set", listen)
        yield Listen(listen.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
