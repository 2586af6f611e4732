"""What every request goes through: access, limits, its pool's worker, and errors as answers."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator

from aiohttp import web

from adapters.daemon.service import Service
from adapters.daemon.worker import Worker
from adapters.errors import Failure
from adapters.web.access import Access
from adapters.web.connections import SMALL_BYTES, Connection
from adapters.web.replies import HttpError
from adapters.web.request import ARRIVALS, CONTROL, EXPLAIN, POOL, PROBES, Request, Routes
from adapters.web.status import page
from allocator.errors import quote, suggest

log = logging.getLogger(__name__)

# The share of the connections that may be busy before a request of each kind is refused. So polls
# leave room for other requests, those for a scrape, and all of them for the probes.
_POLLS_SHARE, _REQUESTS_SHARE, _METRICS_SHARE = 3 / 4, 7 / 8, 15 / 16
# A client has `http.client_timeout_seconds` to read each slice of a large answer.
_SLICE_BYTES = 512 << 10
_METHODS = {ARRIVALS: ("POST",), CONTROL: ("POST",), EXPLAIN: ("GET", "POST")}


class Guard:
    """Serves each request within its limits, and answers whatever goes wrong with an error."""

    def __init__(self, service: Service, access: Access, routes: Routes) -> None:
        self._service, self._access, self._routes = service, access, routes

    async def serve(self, request: web.BaseRequest) -> web.StreamResponse:
        """The server's handler of every request."""
        connection = request.protocol
        assert isinstance(request, Request)
        assert isinstance(connection, Connection)
        request.connection = connection
        connection.begin(request.content)
        try:
            response = await self._answer(request)
            if not (connection.is_known and request.content.is_eof()):
                response.force_close()
            if len(_body_of(response)) > SMALL_BYTES:
                return await _send_large(request, response)
            return response
        finally:
            connection.end()

    async def _answer(self, request: Request) -> web.Response:
        connection, worker = request.connection, None
        try:
            self._admit(request)
            if request.route.startswith(POOL):
                request.worker = worker = self._worker_of(request.pool)
                worker.on_close.add(connection.interrupt)
            async with asyncio.timeout(None) as connection.timeout:
                return await self._routes[request.route](request)
        except Exception as error:
            if isinstance(error, TimeoutError) and worker and not worker.is_open:
                return self._elsewhere(request.pool).response
            return _as_answer(error, request)
        finally:
            connection.timeout = None
            if worker:
                worker.on_close.discard(connection.interrupt)

    def _admit(self, request: Request) -> None:
        request.find_route()
        connection, route, http = request.connection, request.route, self._service.config.file.http
        connection.is_known = False
        connection.is_known = self._access.check(request)
        if route not in self._routes:
            raise HttpError(404, f"not found: {request.method} {quote(request.path)}")
        methods = _METHODS.get(route, ("GET", "HEAD"))
        if request.method not in methods:
            error = HttpError(405, f"method not allowed: {request.method} {quote(request.path)}")
            error.response.headers["Allow"] = ",".join(methods)
            raise error
        if (route == ARRIVALS and not http.arrivals) or (route == CONTROL and not http.control):
            key = route.rpartition("/")[2]
            raise HttpError(403, f"this route is off; http.{key} = true turns it on")
        if route not in PROBES:
            _require_room(connection, _METRICS_SHARE if route == "/metrics" else _REQUESTS_SHARE)

    def _worker_of(self, pool: str) -> Worker:
        service = self._service
        if (worker := service.workers.get(pool)) and worker.is_open:
            return worker
        if worker or pool in service.config.pools or pool in service.placement.owners:
            raise self._elsewhere(pool)
        raise HttpError(404, f"no pool {quote(pool)}{suggest(pool, service.config.pools)}")

    def _elsewhere(self, pool: str) -> HttpError:
        placement = self._service.placement
        owner = placement.owners.get(pool)
        # While a pool is on its way to or from this worker, there is nowhere better to go yet.
        url = placement.url_of(owner) if owner and owner != placement.worker else None
        where = (f"; its worker is {owner}" if owner else "") + (f", at {url}" if url else "")
        message = f"pool {quote(pool)} is not running here at the moment{where}"
        return HttpError(503, message, owner=owner, owner_url=url)


@contextlib.contextmanager
def polling(connection: Connection, seconds: float) -> Iterator[None]:
    """Let a request wait so much longer, if there is room. It is cut short if its client goes."""
    if seconds:
        _require_room(connection, _POLLS_SHARE)
        connection.allow_to_serve(seconds)
    connection.is_polling = True
    try:
        yield
    finally:
        connection.is_polling = False


def _require_room(connection: Connection, share: float) -> None:
    """Raise `HttpError` if more than this share of the connections is busy."""
    connections = connection.connections
    if len(connections.busy) > share * connections.limit:
        connections.note("requests")
        raise HttpError(503, "too many requests are under way; send it again")


def _as_answer(error: Exception, request: Request) -> web.Response:
    if isinstance(error, HttpError):
        status = error.response.status
        if request.method == "POST" and status in (400, 401):
            request.connection.connections.warnings.warn(f"a POST was refused: {error}")
        if status == 401 and request.path == "/":
            response = page(401)  # It holds no data, and asks for the token itself.
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        return error.response
    if isinstance(error, TimeoutError):
        late = "the request was too slow, or could not be served in time; send it again"
        return HttpError(503, late).response
    if isinstance(error, Failure):
        log.error("%s", error)
        return HttpError(500, "the journal cannot be read; see the log").response
    log.error("a request for %s failed", quote(request.path), exc_info=error)
    return HttpError(500, "an unexpected error; see the log").response


def _body_of(response: web.Response) -> bytes:
    return response.body if isinstance(response.body, bytes) else b""


async def _send_large(request: Request, response: web.Response) -> web.StreamResponse:
    """Send an answer within the budget for answers.

    aiohttp would copy all of it at once, and keep it for as long as the connection then idles.
    """
    connections = request.connection.connections
    budget, body = connections.answers, memoryview(_body_of(response))
    if budget.used >= 1:
        connections.note("bytes")
        return HttpError(503, "too many answers are under way; send it again").response
    await budget.take(len(body))
    try:
        stream = web.StreamResponse(status=response.status, headers=response.headers)
        stream.content_length = len(body)
        if response.keep_alive is False:
            stream.force_close()
        with contextlib.suppress(ConnectionError):
            await stream.prepare(request)
            for start in range(0, 0 if request.method == "HEAD" else len(body), _SLICE_BYTES):
                await stream.write(body[start : start + _SLICE_BYTES])
            await stream.write_eof()
        return stream
    finally:
        budget.give_back(len(body))
