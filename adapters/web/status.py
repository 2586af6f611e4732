"""The status page, and the data that it polls. That data's shape is private to the page."""

import base64
import functools
import hashlib
from importlib.resources import files
from typing import Any

from aiohttp import web

from adapters import plan_wording, quota_wording, wording
from adapters.daemon.index import EpochSummary
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.service import Service
from adapters.daemon.shown import shown_epoch, shown_prices, shown_standings, shown_summary
from adapters.daemon.worker import Worker
from adapters.version import version
from adapters.web.replies import HEADERS
from allocator.engine.dispatch import Dispatch
from allocator.engine.epoch import Epoch
from allocator.engine.listing import oldest_wait_seconds
from allocator.engine.plans import forecast_of
from allocator.engine.quota_views import fullest_quotas
from allocator.engine.views import bidder_of, leading_users, shortfalls_of, view_of
from allocator.messages.certificates import Prices
from allocator.roster import User

_MOST_USERS = _MOST_QUOTAS = 15
_MOST_EPOCHS = 10
# Of those who are behind their plan, and again of those who are ahead.
_MOST_PLANS = 5


@functools.cache
def _document() -> tuple[str, str]:
    """One response with everything in it, and a policy that lets nothing else run or load."""
    folder = files("adapters.web") / "page"
    style, charts, script, html = (
        (folder / name).read_text("utf-8")
        for name in ("style.css", "charts.js", "main.js", "index.html")
    )
    script = charts + script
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


async def status(service: Service, pool: str, user_filter: str) -> dict[str, Any]:
    """What the page shows: every pool's name, and the details of this one or of the first."""
    names, workers = list(service.config.pools), service.workers
    # In the configuration's order, since `workers` is in whatever order recovery ended.
    chosen = pool if pool in names else next((x for x in names if x in workers), names[0])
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
        "detail": await _detail(worker, user_filter) if worker else None,
    }


async def _detail(worker: Worker, user_filter: str) -> dict[str, Any]:
    statistics = worker.committer.statistics
    async with worker.committer.reading() as state:
        shown, epoch, prices = shown_summary(state), shown_epoch(state), shown_prices(state)
        certificate, (leaders, matching) = (
            shown.certificate,
            leading_users(epoch, _MOST_USERS, user_filter),
        )
        quotas = fullest_quotas(epoch, prices, _MOST_QUOTAS + 1)
        return {
            "certificate": certificate,
            "ratio": wording.percent(certificate.ratio),
            "meaning": f"{wording.meaning(certificate)} {wording.pacing(epoch)}".strip(),
            "policy": epoch.options.policy,
            "started_at": shown.started_at,
            "fill": _fill_rate(shown),
            "placed": _placed(shown, state.engine.dispatch, shortfalls_of(epoch)),
            "shadows": _shadows(worker, epoch, certificate.epoch),
            "epochs": [
                _past(each) for each in reversed(state.index.ended_epochs()[-_MOST_EPOCHS:])
            ],
            "counted_since": statistics.started_at,
            "history": list(statistics.history),
            "outcomes": dict(statistics.outcomes),
            "discriminants": [
                statistics.discriminants.edges,
                list(statistics.discriminants.counts),
            ],
            "user_count": matching,
            "users": [_user(user, epoch, prices) for user in leaders],
            "quotas": [
                [*quota_wording.cells(x), quota_wording.share_used(x)]
                for x in quotas[:_MOST_QUOTAS]
            ],
            "has_more_quotas": len(quotas) > _MOST_QUOTAS,
            "learning": _learning(state),
            "decisions": [
                [each.seq, each.id, each.user, each.gain, each.runner_up]
                for each in reversed(statistics.latest_decisions)
            ],
            "rejections": list(reversed(statistics.latest_rejections)),
        }


def _learning(state: JournaledEngine) -> dict[str, Any] | None:
    epoch = shown_epoch(state)
    if epoch.traffic is None or (forecast := forecast_of(epoch)) is None:
        return None
    standings = shown_standings(state, _MOST_PLANS)
    return {
        "forecast": forecast,
        "edges": [edge / 1000 for edge in epoch.traffic.edges],
        "words": plan_wording.forecast(forecast),
        "standings": plan_wording.standings(standings.counts),
        "plans": [plan_wording.cells(each) for each in standings.behind + standings.ahead],
    }


def _user(user: User, epoch: Epoch, prices: Prices) -> dict[str, Any]:
    view = view_of(user, epoch, prices)
    return {
        "name": view.user,
        "valuation": "retired"
        if view.retired
        else "outside dates"
        if user.is_away
        else wording.kind(view.spec),
        "welfare": view.welfare,
        "wins": wording.wins(view),
        "spend": wording.spend(view),
        "open": wording.out_of(view.open, view.spec.concurrency),
        "saturation": bidder_of(user, epoch).account.saturation(),
        "price": wording.price(view.price, view.capacity_price),
    }


def _placed(epoch: EpochSummary, dispatch: Dispatch, shortfalls: dict[str, int]) -> str:
    arrivals, waiting = epoch.certificate.arrivals, len(dispatch.waiting.by_id)
    said = [wording.fill(epoch.placed, arrivals)] if arrivals else []
    if waiting:
        said.append(wording.line(waiting, oldest_wait_seconds(dispatch)))
    return " ".join([*said, wording.shortfalls(shortfalls)]).strip()


def _fill_rate(epoch: EpochSummary) -> str:
    arrivals = epoch.certificate.arrivals
    return wording.percent(epoch.placed / arrivals) if arrivals else "-"


def _shadows(worker: Worker, epoch: Epoch, number: int) -> str:
    if worker.solves.shadow_policies and epoch.needs_releases:
        return "Shadows are off: releases and waits follow the real winners, so nothing compares."
    result = worker.solves.shadows_of(number)
    said = [wording.shadow(*each, result.own_welfare) for each in result.welfare.items()]
    return f"On the same {result.arrivals:,} arrivals, {' and '.join(said)}." if said else ""


def _past(epoch: EpochSummary) -> dict[str, Any]:
    certificate = epoch.certificate
    shadows = (wording.shadow(*each, certificate.welfare) for each in epoch.shadows.items())
    return {
        "epoch": certificate.epoch,
        "started_at": epoch.started_at,
        "ended_at": epoch.ended_at,
        "arrivals": f"{certificate.arrivals:,}",
        "fill": _fill_rate(epoch),
        "welfare": wording.amount(certificate.welfare),
        "ratio": wording.percent(certificate.ratio),
        "shadows": "; ".join(shadows) if epoch.is_final else "not yet final",
    }
