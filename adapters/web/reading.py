"""The routes that read a pool back. Each request does a bounded amount of work."""

import asyncio
import contextlib
import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

import msgspec
from aiohttp import web
from msgspec import Raw, Struct
from msgspec.structs import asdict, replace

from adapters.daemon.committer import Committer
from adapters.daemon.index import EpochSummary
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.service import Service
from adapters.daemon.shown import shown_epoch, shown_prices, shown_summary
from adapters.factories import encode_json
from adapters.journal.entries import decode_decision
from adapters.journal.reading import Dropped, decisions_after
from adapters.schedule import timestamp
from adapters.web.replies import HttpError, json_response, worker_for
from allocator.engine.views import view_of
from allocator.errors import Rejected, quote
from allocator.messages.arrivals import winners_of
from allocator.messages.views import UserView
from allocator.names import canonical
from allocator.roster import Roster, User

DEFAULT_PAGE, LARGEST_PAGE = 100, 1000
_PAGE_BYTES = 4 << 20
# A search for one user's decisions ends its page after this many blocks, found or not.
_BLOCKS_PER_PAGE = 2000


class DecisionPage(Struct):
    """`next` is the `after` of the following page. The list has ended once it stops changing."""

    decisions: list[Raw]
    next: int


class UserPage(Struct):
    """`next` is the `after` of the following page, or null on the last."""

    users: list[UserView]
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

    def __init__(self, service: Service) -> None:
        self._service = service

    def table(self) -> list[web.RouteDef]:
        """The routes, for the server to add."""
        return [
            web.get("/api/pools", self._pools),
            web.get("/api/pools/{pool}", self._current_epoch),
            web.get("/api/pools/{pool}/certificate", self._certificate),
            web.get("/api/pools/{pool}/witness", self._witness),
            web.get("/api/pools/{pool}/decisions", self._decisions),
            web.get("/api/pools/{pool}/epochs", self._epochs),
            web.get("/api/pools/{pool}/users", self._users),
            web.get(r"/api/pools/{pool}/users/{user:[\s\S]+}", self._user),
        ]

    async def _pools(self, _: web.Request) -> web.Response:
        witnesses = await asyncio.gather(*(w.witness() for w in self._service.workers.values()))
        return json_response({"pools": {each.pool: each.certificate for each in witnesses}})

    async def _certificate(self, request: web.Request) -> web.Response:
        return json_response((await worker_for(self._service, request).witness()).certificate)

    async def _witness(self, request: web.Request) -> web.Response:
        return json_response(await worker_for(self._service, request).witness())

    async def _current_epoch(self, request: web.Request) -> web.Response:
        worker = worker_for(self._service, request)
        async with worker.committer.reading() as state:
            shown = shown_summary(state)
        shadows = worker.solves.shadows_of(shown.certificate.epoch).welfare
        return json_response(_with_facts(replace(shown, shadows=shown.shadows or shadows)))

    async def _epochs(self, request: web.Request) -> web.Response:
        async with worker_for(self._service, request).committer.reading() as state:
            return json_response([_with_facts(each) for each in state.index.ended_epochs()])

    async def _decisions(self, request: web.Request) -> web.Response:
        committer, query = worker_for(self._service, request).committer, request.query
        if id := query.get("id"):
            async with committer.reading() as state:
                if seq := state.engine.recent.seq_of(id):
                    return json_response(await committer.read_decision(seq))
            raise HttpError(404, f"no decision for {quote(id)} is among the ids remembered")
        if query.keys().isdisjoint(("after", "limit", "user")):
            raise HttpError(400, "say which decisions, with ?id=, ?after= or ?user=")
        after = _whole_number(request, "after", 0, 2**62) if "after" in query else None
        user = canonical(query["user"]) if "user" in query else None
        try:
            return json_response(await _decision_page(committer, after, _limit(request), user))
        except Dropped as dropped:
            raise HttpError(410, str(dropped), first_kept=dropped.first_kept) from None

    async def _users(self, request: web.Request) -> web.Response:
        limit, after = _limit(request), request.query.get("after")
        async with worker_for(self._service, request).committer.reading() as state:
            roster = state.engine.roster
            first = 0 if after is None else _known(roster, after, 400).order + 1
            views = _views(state, islice(roster.users.values(), first, first + limit))
            has_more = first + limit < len(roster.users)
            return json_response(UserPage(views, views[-1].user if has_more else None))

    async def _user(self, request: web.Request) -> web.Response:
        async with worker_for(self._service, request).committer.reading() as state:
            user = _known(state.engine.roster, request.match_info["user"], 404)
            return json_response(_views(state, [user])[0])


async def _decision_page(
    committer: Committer, after: int | None, limit: int, user: str | None
) -> DecisionPage:
    """Read from the journal without the pool's lock, so decisions go on meanwhile."""
    page, size, blocks_left = DecisionPage([], after or 0), 0, _BLOCKS_PER_PAGE
    name = encode_json(user)
    blocks = decisions_after(committer.journal, after, committer.committed_position)
    async with contextlib.aclosing(blocks):
        async for decisions in blocks:
            for seq, decision in decisions:
                page.next = seq
                if user is None or (name in decision and _is_won_by(decision, user)):
                    page.decisions.append(Raw(decision))
                    size += len(decision)
                    if len(page.decisions) >= limit or size >= _PAGE_BYTES:
                        return page
            blocks_left -= max(bool(decisions), len(decisions) // 25)
            if blocks_left <= 0:
                break
            await asyncio.sleep(0)
    return page


def _is_won_by(decision: bytes, user: str) -> bool:
    return any(each.user == user for each in winners_of(decode_decision(decision)))


def _views(state: JournaledEngine, users: Iterable[User]) -> list[UserView]:
    epoch, prices = shown_epoch(state), shown_prices(state)
    return [view_of(user, epoch, prices) for user in users]


def _known(roster: Roster, name: str, status: int) -> User:
    try:
        return roster.known(canonical(name))
    except Rejected as error:
        raise HttpError(status, error.message) from None


def _with_facts(epoch: EpochSummary) -> dict[str, Any]:
    started, ended = (
        None if x is None else timestamp(x) for x in (epoch.started_at, epoch.ended_at)
    )
    facts = EpochFacts(started, ended, epoch.placed, epoch.shadows, epoch.is_final)
    return {**msgspec.to_builtins(epoch.certificate), **asdict(facts)}


def _limit(request: web.Request) -> int:
    """A larger page than is served is cut down, since `next` leads on to the rest."""
    asked = _whole_number(request, "limit", 1, 2**62) if "limit" in request.query else DEFAULT_PAGE
    return min(asked, LARGEST_PAGE)


def _whole_number(request: web.Request, name: str, lowest: int, highest: int) -> int:
    text = request.query[name]
    if not (re.fullmatch("[0-9]{1,19}", text) and lowest <= int(text) <= highest):
        raise HttpError(400, f"`{name}` must be a whole number from {lowest}, not {quote(text)}")
    return int(text)
