"""The routes, and who may call them."""

import asyncio
import contextlib
import hmac
import logging
import os
from collections.abc import AsyncIterator

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware
from prometheus_client.exposition import choose_encoder

from adapters.bus.address import Listen
from adapters.daemon.service import Service
from adapters.daemon.worker import Worker
from adapters.errors import Failure, explain
from adapters.web.metrics import registry_for
from adapters.web.status import page, status
from allocator.errors import quote, suggest

log = logging.getLogger(__name__)

# Probes carry no token, and these say nothing about any pool.
_OPEN_ROUTES = ("/-/healthy", "/-/ready")
_PATIENCE_SECONDS = 10.0
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


def _json(value: object, status: int = 200) -> web.Response:
    body = value if isinstance(value, bytes) else msgspec.json.encode(value)
    return web.Response(body=body + b"\n", status=status, content_type="application/json")


class _Problem(Exception):
    def __init__(self, status: int, message: str) -> None:
        self.response = _json({"error": message}, status)


class _Routes:
    def __init__(self, service: Service) -> None:
        self._service = service

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._page),
            web.get("/api/status", self._status),
            web.get("/metrics", self._metrics),
            web.get("/-/healthy", self._healthy),
            web.get("/-/ready", self._ready),
            web.get("/api/pools", self._pools),
            web.get("/api/pools/{pool}/certificate", self._certificate),
            web.get("/api/pools/{pool}/witness", self._witness),
            web.get("/api/pools/{pool}/decisions", self._decision),
            web.get("/api/pools/{pool}/epochs", self._epochs),
        ]

    async def _page(self, _: web.Request) -> web.Response:
        return page()

    async def _status(self, request: web.Request) -> web.Response:
        query = request.query
        return _json(await status(self._service, query.get("pool", ""), query.get("user", "")))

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

    async def _pools(self, _: web.Request) -> web.Response:
        witnesses = await asyncio.gather(*(w.witness() for w in self._service.workers.values()))
        return _json({"pools": {witness.pool: witness.certificate for witness in witnesses}})

    async def _certificate(self, request: web.Request) -> web.Response:
        return _json((await self._worker(request).witness()).certificate)

    async def _witness(self, request: web.Request) -> web.Response:
        return _json(await self._worker(request).witness())

    async def _epochs(self, request: web.Request) -> web.Response:
        async with self._worker(request).committer.reading() as state:
            return _json([each.certificate for each in state.index.past])

    async def _decision(self, request: web.Request) -> web.Response:
        committer, id = self._worker(request).committer, request.query.get("id")
        if not id:
            raise _Problem(400, "say which decision, with ?id=")
        async with committer.reading() as state:
            if seq := state.engine.recent.seq_of(id):
                return _json(await committer.recall(seq))
        raise _Problem(404, f"no decision for {quote(id)} is among the ids remembered")

    def _worker(self, request: web.Request) -> Worker:
        service, pool = self._service, request.match_info["pool"]
        if pool in service.workers:
            return service.workers[pool]
        if pool in service.config.pools:
            owner = service.placement.owners.get(pool)
            elsewhere = f"; its worker is {owner}" if owner else ""
            raise _Problem(503, f"pool {quote(pool)} is not running here at the moment{elsewhere}")
        raise _Problem(404, f"no pool {quote(pool)}{suggest(pool, service.config.pools)}")


def _guard(token: str | None) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        response: web.StreamResponse
        if token and request.path not in _OPEN_ROUTES and not _bears(request, token):
            # The page holds no data, and asks for the token itself.
            refusal = _json({"error": "this needs the bearer token"}, 401)
            response = page(401) if request.path == "/" else refusal
            response.headers["WWW-Authenticate"] = "Bearer"
        else:
            try:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    response = await handler(request)
            except TimeoutError:
                response = _json({"error": "the pool is waiting for its journal"}, 503)
            except _Problem as problem:
                response = problem.response
            except Failure as failure:
                log.error("%s", failure)
                response = _json({"error": "the journal cannot be read; see the log"}, 500)
        response.headers.update(_HEADERS)
        return response

    return guard


def _bears(request: web.Request, token: str) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    matches = hmac.compare_digest(offered.strip().encode(errors="replace"), token.encode())
    return matches and scheme.lower() == "bearer"


@contextlib.asynccontextmanager
async def serving(service: Service, listen: Listen, token: str | None) -> AsyncIterator[Listen]:
    """Yields the address in use, which tells the port if `listen` left that to the system."""
    application = web.Application(middlewares=[_guard(token)], client_max_size=1024)
    application.add_routes(_Routes(service).table())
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
        if not listen.is_loopback and not token:
            log.warning("HTTP on %s is open to other machines, and http.token is not set", listen)
        yield Listen(listen.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
