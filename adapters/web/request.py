"""A request, with what its path names."""

from collections.abc import Awaitable, Callable
from typing import TypeAlias

from aiohttp import web

from adapters.daemon.worker import Worker
from adapters.web.connections import Connection

POOL = "/api/pools/{pool}"
ARRIVALS, CONTROL, EXPLAIN = f"{POOL}/arrivals", f"{POOL}/control", f"{POOL}/explain"
# Probes carry no token, and these say nothing about any pool.
PROBES = ("/-/healthy", "/-/ready")


class Request(web.BaseRequest):
    """The guard sets these fields before any route sees the request."""

    connection: Connection
    # The path as the API's document writes it, and the names that stand in its braces.
    route: str
    pool = user = ""
    # Only on the routes of a pool.
    worker: Worker

    def find_route(self) -> None:
        """Read the path. aiohttp's own router and middleware would cost a sixth of a POST."""
        match self.rel_url.parts:
            case ("/", "api", "pools", pool, "users", *name) if any(name):
                self.route, self.pool, self.user = f"{POOL}/users/{{user}}", pool, "/".join(name)
            case ("/", "api", "pools", pool, *rest) if pool:
                self.route, self.pool = "/".join((POOL, *rest)), pool
            case _:
                self.route = self.path


Routes: TypeAlias = dict[str, Callable[[Request], Awaitable[web.Response]]]
