"""JSON answers, and the errors that become one."""

from aiohttp import web

from adapters.daemon.service import Service
from adapters.daemon.worker import Worker
from adapters.factories import encode_json
from allocator.errors import quote, suggest


def json_response(value: object, status: int = 200, **headers: str) -> web.Response:
    """A response in JSON. Bytes are taken to be JSON already, and `_` in a header's name is `-`."""
    body = value if isinstance(value, bytes) else encode_json(value)
    named = {name.replace("_", "-"): text for name, text in headers.items()}
    return web.Response(
        body=body + b"\n", status=status, content_type="application/json", headers=named
    )


class HttpError(Exception):
    """Ends a request with a status and a JSON error. A 503 also says when to try again."""

    def __init__(self, status: int, message: str, **details: object) -> None:
        retry = {"Retry_After": "1"} if status == 503 else {}
        self.response = json_response({"error": message, **details}, status, **retry)


def worker_for(service: Service, request: web.Request) -> Worker:
    """The worker of the pool that a request names. Raises `HttpError` if it does not run here."""
    pool = request.match_info["pool"]
    if pool in service.workers:
        return service.workers[pool]
    if pool in service.config.pools:
        owner = service.placement.owners.get(pool)
        elsewhere = f"; its worker is {owner}" if owner else ""
        message = f"pool {quote(pool)} is not running here at the moment{elsewhere}"
        raise HttpError(503, message, owner=owner)
    raise HttpError(404, f"no pool {quote(pool)}{suggest(pool, service.config.pools)}")
