"""The status page, and the cards that it polls. Their shape is private to the page."""

import base64
import functools
import hashlib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, get_args

from aiohttp import web

from adapters import wording
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.service import Service
from adapters.daemon.shown import shown_epoch, shown_overview, shown_prices, shown_summary
from adapters.daemon.worker import Worker
from adapters.report import cards, line_cards
from adapters.report.markup import Html, card, paragraphs, style_sheet, tag
from adapters.version import version
from adapters.web import live_cards
from adapters.web.replies import HEADERS
from allocator.engine.epoch import Epoch
from allocator.engine.plans import forecast_of
from allocator.engine.quota_views import fullest_quotas
from allocator.engine.views import UserOrder, leading_users, saturation_of, shortfalls_of, view_of
from allocator.figures import counted

_MOST_QUOTAS, _MOST_EPOCHS = 15, 10
# Decisions wait while these are read. `report` has no such bound.
_MOST_LIMITS = 200_000
# At first, and after each request for more.
_USER_COUNTS = 15, 100, 500


@functools.cache
def _document() -> tuple[str, str]:
    """One response with everything in it, and a policy that lets nothing else run or load."""
    folder, style = files("adapters.web") / "page", style_sheet()
    script, html = ((folder / name).read_text("utf-8") for name in ("main.js", "index.html"))
    style_hash, script_hash = (
        base64.b64encode(hashlib.sha256(part.encode()).digest()).decode()
        for part in (style, script)
    )
    policy = (
        f"default-src 'none'; connect-src 'self'; img-src data:; style-src 'sha256-{style_hash}'; "
        f"script-src 'sha256-{script_hash}'; form-action 'none'; frame-ancestors 'none'"
    )
    return f"{html}<style>{style}</style><script>{script}</script></html>", policy


def page(status: int = 200) -> web.Response:
    """The status page itself, which holds no data and asks for `status` as it runs."""
    html, policy = _document()
    headers = {"Content-Security-Policy": policy, **HEADERS}
    return web.Response(text=html, status=status, content_type="text/html", headers=headers)


async def status(service: Service, query: Mapping[str, str]) -> dict[str, Any]:
    """What the page shows: every pool's name, and the cards of the one asked for or the first."""
    names, workers, pool = list(service.config.pools), service.workers, query.get("pool")
    # In the configuration's order, since `workers` is in whatever order recovery ended.
    chosen = pool if pool and pool in names else next((x for x in names if x in workers), names[0])
    worker = workers.get(chosen)
    return {
        "version": version(),
        "recovered": service.recovered,
        "connected": service.connected,
        "pools": [
            {"name": name, "here": name in workers, "owner": service.placement.owners.get(name)}
            for name in names
        ],
        "chosen": chosen,
        "detail": await _detail(worker, query) if worker else None,
    }


async def _detail(worker: Worker, query: Mapping[str, str]) -> dict[str, str]:
    statistics = worker.committer.statistics
    async with worker.committer.reading() as state:
        shown, epoch, engine = shown_summary(state), shown_epoch(state), state.engine
        overview, now = (
            shown_overview(state, statistics.timeline, _MOST_LIMITS),
            engine.dispatch.now,
        )
        certificate, zone, pacing = shown.certificate, overview.timezone, wording.pacing(epoch)
        since = f" from {wording.date(shown.started_at, zone)}" if shown.started_at else ""
        title = f"Pool {worker.pool}, epoch {certificate.epoch}{since}, {epoch.options.policy}"
        own = line_cards.line_figures(engine, now) + cards.limit_figures(overview)
        notes = (
            wording.shortfalls(shortfalls_of(epoch)),
            "" if epoch.is_saving else pacing,
            _shadows(worker, epoch, certificate.epoch),
        )
        quotas = fullest_quotas(epoch, shown_prices(state), _MOST_QUOTAS + 1)
        edges = epoch.traffic.edges if epoch.traffic else ()
        found = {
            "job": cards.job(title, certificate, shown.placed, own, *notes),
            "proof": cards.proof(certificate, epoch.is_saving),
            "waiting": line_cards.waiting(engine, now, live_cards.link),
            "busy": line_cards.busy(engine, now, "since the daemon started"),
            "use": cards.use_against_plan(overview),
            "plans": cards.behind_plan(overview),
            "load": cards.load(overview, engine.dispatch.has_line),
            "forecast": cards.forecast(forecast_of(epoch), overview, edges),
            "quotas": cards.quotas(quotas[:_MOST_QUOTAS], len(quotas) > _MOST_QUOTAS),
            "users": _users(state, query),
            "epochs": live_cards.past_epochs(state.index.ended_epochs()[-_MOST_EPOCHS:], zone),
        }
        # With none since the start, the card still has the field in which to look one up.
        none_yet = card("Decisions", paragraphs("None has been made since the daemon started."))
        has_any = bool(engine.epoch.seq or engine.dispatch.waiting.by_id)
    latest = live_cards.decisions(list(statistics.latest_decisions))
    found |= {
        "decisions": latest or (none_yet if has_any else None),
        "rejections": live_cards.rejections(statistics),
        "welfare": cards.welfare(overview),
        **live_cards.charts(statistics, zone),
    }
    return {name: str(html) for name, html in found.items() if html}


def _users(state: JournaledEngine, query: Mapping[str, str]) -> Html | None:
    """The first users in the order that was asked for, which is worked out over all of them."""
    epoch, prices, orders = shown_epoch(state), shown_prices(state), get_args(UserOrder)
    if not epoch.roster.users:
        return None
    order: UserOrder = next((x for x in orders if x == query.get("sort")), "welfare")
    is_rising, more = query.get("rising") == "true", query.get("more", "0")
    count = dict(zip("01", _USER_COUNTS, strict=False)).get(more, _USER_COUNTS[-1])
    users, matching = leading_users(epoch, count, query.get("user", ""), order, is_rising)

    def heading(name: str) -> str:
        arrow = "" if name != order else " \u2191" if is_rising else " \u2193"
        return tag("button", name + arrow, data_sort=name) if name in orders else name

    rows = [
        cards.UserRow(view_of(x, epoch, prices), wording.absence(x), saturation_of(x, epoch))
        for x in users
    ]
    is_part = len(users) < matching
    title = f"Users ({len(users)} of {matching:,})" if is_part else f"Users ({matching})"
    button = tag("p", tag("button", "Show more", data_more=1))
    return card(
        title, cards.users(rows, heading), button if is_part and count < _USER_COUNTS[-1] else None
    )


def _shadows(worker: Worker, epoch: Epoch, number: int) -> str:
    if worker.solves.shadow_policies and epoch.needs_releases:
        return "Shadows are off: releases and waits follow the real winners, so nothing compares."
    result = worker.solves.shadows_of(number)
    said = [wording.shadow(*each, result.own_welfare) for each in result.welfare.items()]
    return (
        f"On the same {counted(result.arrivals, 'arrival')}, {' and '.join(said)}." if said else ""
    )
