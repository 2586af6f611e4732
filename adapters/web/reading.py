"""The routes that read a pool back. Each request does a bounded amount of work."""

import asyncio
import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

import msgspec
from aiohttp import web
from msgspec import Struct
from msgspec.structs import asdict, replace

from adapters.daemon.committer import Committer
from adapters.daemon.feed import Feed, Query
from adapters.daemon.index import EpochSummary
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.service import Service
from adapters.daemon.shown import shown_epoch, shown_prices, shown_summary
from adapters.journal.reading import Dropped
from adapters.web.connections import SMALL_BYTES, Budget
from adapters.web.guard import polling
from adapters.web.replies import HttpError, json_response
from adapters.web.request import POOL, Request, Routes
from allocator.engine.listing import SlotKey, WaitingKey, slots_after, waiting_after
from allocator.engine.quota_views import quota_views
from allocator.engine.views import view_of
from allocator.errors import Rejected, quote
from allocator.messages.quotas import QuotaKey
from allocator.messages.views import OpenSlot, QuotaView, UserView, WaitingArrival
from allocator.names import canonical
from allocator.roster import Roster, User
from allocator.schedule import timestamp

DEFAULT_PAGE, LARGEST_PAGE = 100, 1000
LONGEST_WAIT_SECONDS = 300
_PAGE_BYTES = 4 << 20


class UserPage(Struct):
    """`next` is the `after` of the following page, or null on the last."""

    users: list[UserView]
    next: str | None


class WaitingPage(Struct):
    """The line, in order. `next` is the `after` of the following page, or null on the last."""

    waiting: list[WaitingArrival]
    next: str | None


class OpenPage(Struct):
    """Open slots, oldest first. `next` is the `after` of the next page, or null on the last."""

    open: list[OpenSlot]
    next: str | None


class QuotaPage(Struct):
    """The quotas' amounts. `next` is the `after` of the following page, or null on the last."""

    quotas: list[QuotaView]
    next: str | None


class EpochFacts(Struct):
    """What the routes for epochs add to a certificate."""

    started_at: str | None
    ended_at: str | None
    placed: int
    shadows: dict[str, float]
    final: bool


class ReadingRoutes:
    """The routes that read a pool. They show only what is committed."""

    def __init__(self, service: Service, answers: Budget) -> None:
        self._service = service
        # While slow readers hold much of the budget, pages shrink so that everyone still gets one.
        self._feed = Feed(lambda: _PAGE_BYTES if answers.used < 0.5 else SMALL_BYTES // 2)

    def table(self) -> Routes:
        return {
            "/api/pools": self._pools,
            POOL: self._current_epoch,
            f"{POOL}/certificate": self._certificate,
            f"{POOL}/witness": self._witness,
            f"{POOL}/decisions": self._decisions,
            f"{POOL}/epochs": self._epochs,
            f"{POOL}/waiting": self._waiting,
            f"{POOL}/open": self._open,
            f"{POOL}/quotas": self._quotas,
            f"{POOL}/users": self._users,
            f"{POOL}/users/{{user}}": self._user,
        }

    async def _pools(self, _: Request) -> web.Response:
        witnesses = await asyncio.gather(*(w.witness() for w in self._service.workers.values()))
        return json_response({"pools": {each.pool: each.certificate for each in witnesses}})

    async def _certificate(self, request: Request) -> web.Response:
        return json_response((await request.worker.witness()).certificate)

    async def _witness(self, request: Request) -> web.Response:
        return json_response(await request.worker.witness())

    async def _current_epoch(self, request: Request) -> web.Response:
        worker = request.worker
        async with worker.committer.reading() as state:
            shown = shown_summary(state)
        shadows = worker.solves.shadows_of(shown.certificate.epoch).welfare
        return json_response(_with_facts(replace(shown, shadows=shown.shadows or shadows)))

    async def _epochs(self, request: Request) -> web.Response:
        async with request.worker.committer.reading() as state:
            return json_response([_with_facts(each) for each in state.index.ended_epochs()])

    async def _decisions(self, request: Request) -> web.Response:
        # Nothing would end the wait of a client that has already gone.
        seconds = _wait_seconds(request) if request.transport else 0.0
        try:
            with polling(request.connection, seconds):
                found = await self._look_up(request.worker.committer, request, seconds)
        except Dropped as dropped:
            raise HttpError(410, str(dropped), first_kept=dropped.first_kept) from None
        return json_response(found)

    async def _look_up(self, committer: Committer, request: Request, seconds: float) -> object:
        query = request.query
        if id := query.get("id"):
            if decision := await self._feed.decision(committer, id, seconds):
                return decision
            async with committer.reading() as state:
                if id in state.engine.dispatch.waiting.by_id:
                    raise HttpError(404, f"{quote(id)} still waits", waiting=True)
            raise HttpError(404, f"no decision for {quote(id)} is among the ids remembered")
        if query.keys().isdisjoint(("after", "limit", "user")):
            raise HttpError(400, "say which decisions, with ?id=, ?after= or ?user=")
        after = _whole_number(request, "after", 0, 2**62) if "after" in query else None
        user = canonical(query["user"]) if "user" in query else None
        return await self._feed.page(committer, Query(after, _limit(request), user), seconds)

    async def _waiting(self, request: Request) -> web.Response:
        limit, after = _limit(request), _key_after(request, WaitingKey)
        async with request.worker.committer.reading() as state:
            found = waiting_after(state.engine, after, limit + 1)
        return json_response(WaitingPage(*_page(found, limit)))

    async def _open(self, request: Request) -> web.Response:
        limit, after, user = (
            _limit(request),
            _key_after(request, SlotKey),
            request.query.get("user"),
        )
        async with request.worker.committer.reading() as state:
            only = _known(state.engine.roster, user, 404).name if user else None
            found = slots_after(state.engine, only, after, limit + 1)
        return json_response(OpenPage(*_page(found, limit)))

    async def _quotas(self, request: Request) -> web.Response:
        limit, after = _limit(request), _key_after(request, QuotaKey)
        async with request.worker.committer.reading() as state:
            epoch = shown_epoch(state)
            if after is not None and after[0] not in epoch.charging.terms:
                raise HttpError(400, f"the quota {quote(after[0])} is gone; start again")
            views = islice(quota_views(epoch, shown_prices(state), after), limit + 1)
            found = [((each.quota, each.user), each) for each in views]
        return json_response(QuotaPage(*_page(found, limit)))

    async def _users(self, request: Request) -> web.Response:
        limit, after = _limit(request), request.query.get("after")
        async with request.worker.committer.reading() as state:
            roster = state.engine.roster
            first = 0 if after is None else _known(roster, after, 400).order + 1
            views = _views(state, islice(roster.users.values(), first, first + limit))
            has_more = first + limit < len(roster.users)
            return json_response(UserPage(views, views[-1].user if has_more else None))

    async def _user(self, request: Request) -> web.Response:
        async with request.worker.committer.reading() as state:
            user = _known(state.engine.roster, request.user, 404)
            return json_response(_views(state, [user])[0])


def _views(state: JournaledEngine, users: Iterable[User]) -> list[UserView]:
    epoch, prices = shown_epoch(state), shown_prices(state)
    return [view_of(user, epoch, prices) for user in users]


def _known(roster: Roster, name: str, status: int) -> User:
    try:
        return roster.known(canonical(name))
    except Rejected as error:
        raise HttpError(status, error.message) from None


def _page(found: list[tuple[Any, Any]], limit: int) -> tuple[list[Any], str | None]:
    """The items of a page, and if more were found, its last key as text that a URL can hold."""
    items = [item for _, item in found[:limit]]
    if len(found) <= limit:
        return items, None
    return items, msgspec.json.encode(found[limit - 1][0]).hex()


def _key_after(request: Request, kind: Any) -> Any:
    if not (text := request.query.get("after")):
        return None
    try:
        return msgspec.json.decode(bytes.fromhex(text), type=kind)
    except (ValueError, msgspec.DecodeError):
        raise HttpError(400, f"`after` must be a page's `next`, not {quote(text)}") from None


def _with_facts(epoch: EpochSummary) -> dict[str, Any]:
    started, ended = (
        None if x is None else timestamp(x) for x in (epoch.started_at, epoch.ended_at)
    )
    facts = EpochFacts(started, ended, epoch.placed, epoch.shadows, epoch.is_final)
    return {**msgspec.to_builtins(epoch.certificate), **asdict(facts)}


def _limit(request: Request) -> int:
    """A larger page than is served is cut down, since `next` leads on to the rest."""
    asked = _whole_number(request, "limit", 1, 2**62) if "limit" in request.query else DEFAULT_PAGE
    return min(asked, LARGEST_PAGE)


def _wait_seconds(request: Request) -> float:
    """A longer wait than is served is cut down, since the reader simply asks again."""
    text = request.query.get("timeout", "0")
    if not re.fullmatch(r"[0-9]{1,19}(\.[0-9]{1,19})?", text):
        raise HttpError(400, f"`timeout` must be a number of seconds, not {quote(text)}")
    return min(float(text), LONGEST_WAIT_SECONDS)


def _whole_number(request: Request, name: str, lowest: int, highest: int) -> int:
    text = request.query[name]
    if not (re.fullmatch("[0-9]{1,19}", text) and lowest <= int(text) <= highest):
        raise HttpError(400, f"`{name}` must be a whole number from {lowest}, not {quote(text)}")
    return int(text)
