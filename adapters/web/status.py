"""The status page, and the data that it polls. That data's shape is private to the page."""

import base64
import functools
import hashlib
import heapq
from importlib.resources import files
from typing import Any

from aiohttp import web

from adapters import wording
from adapters.daemon.service import Service
from adapters.daemon.worker import Worker
from adapters.version import version
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Price

_MOST_USERS = 15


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
    html, policy = _document()
    headers = {"Content-Security-Policy": policy}
    return web.Response(text=html, status=status, content_type="text/html", headers=headers)


async def status(service: Service, pool: str, user_filter: str) -> dict[str, Any]:
    names, workers = list(service.config.pools), service.workers
    chosen = pool if pool in names else next(iter(workers), names[0])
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
        witness, engine = state.witness(), state.engine
        epoch, known = state.shown_epoch(), engine.roster.users
        matching = (
            [u for u in known if user_filter.casefold() in u.casefold()] if user_filter else known
        )
        bidders = epoch.bidders.by_name
        leaders = heapq.nlargest(
            _MOST_USERS,
            matching,
            key=lambda u: bidders[u].winnings.gains.value() if u in bidders else 0.0,
        )
        certificate = witness.certificate
        return {
            "certificate": certificate,
            "ratio": wording.percent(certificate.ratio),
            "meaning": wording.meaning(certificate),
            "policy": witness.policy,
            "history": list(statistics.history),
            "outcomes": dict(statistics.outcomes),
            "discriminants": [
                statistics.discriminants.edges,
                list(statistics.discriminants.counts),
            ],
            "user_count": len(matching),
            "users": [
                _user(user, epoch, witness.prices.get(user))
                | {
                    "valuation": wording.kind(known[user].valuation),
                    "retired": known[user].is_retired,
                }
                for user in leaders
            ],
            "decisions": [
                [each.seq, each.id, each.user, each.gain, each.runner_up]
                for each in reversed(statistics.latest_decisions)
            ],
            "rejections": list(reversed(statistics.latest_rejections)),
        }


def _user(user: str, epoch: Epoch, price: Price | None) -> dict[str, Any]:
    bidder = epoch.bidders.by_name.get(user)
    return {
        "name": user,
        "welfare": bidder.winnings.gains.value() if bidder else 0.0,
        "saturation": bidder.account.saturation() if bidder else None,
        "price": wording.price(price),
    }
