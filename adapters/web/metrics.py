"""Prometheus metrics, read from committed state at each scrape."""

import asyncio
import contextlib
import platform
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

from msgspec.structs import asdict
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from adapters.config.schema import Http
from adapters.daemon.service import Service
from adapters.daemon.shown import shown_epoch, shown_overview, shown_prices
from adapters.daemon.statistics import Histogram, Statistics
from adapters.daemon.worker import Worker
from adapters.overview import MOST_FOLLOWED
from adapters.quota_wording import share_used
from adapters.solver.jobs import ShadowResult
from adapters.version import is_compiled, version
from adapters.web.connections import Connections
from adapters.web.metric_families import family_of
from adapters.web.plan_metrics import plan_metrics
from allocator.engine.plans import Standings, forecast_of
from allocator.engine.quota_views import fullest_quotas
from allocator.engine.views import leading_users, shortfalls_of, view_of
from allocator.messages.certificates import Certificate, Prices
from allocator.messages.views import ForecastView, QuotaView
from allocator.roster import UNLIMITED

# Listed from the start, so that the first of each shows as an increase.
_REASONS = (
    "malformed",
    "invalid_offer",
    "unknown_user",
    "conflict",
    "too_large",
    "retained",
    "foreign_topic",
    "too_many_waiting",
)


@dataclass(frozen=True)
class _Pool:
    """What one scrape has read from one pool."""

    worker: Worker
    certificate: Certificate
    statistics: Statistics
    top_users: list[tuple[float, str]]
    quotas: list[QuotaView]
    forecast: ForecastView | None
    standings: Standings | None
    # None unless the pool has minimums.
    shortfall: int | None

    @property
    def shadows(self) -> ShadowResult:
        return self.worker.solves.shadows_of(self.certificate.epoch)


class _Scrape(Collector):
    """The daemon's own metrics, for one request."""

    def __init__(self, service: Service, pools: list[_Pool], http: Connections) -> None:
        self._service, self._pools, self._http = service, pools, http

    def collect(self) -> Iterator[Metric]:
        yield from self._certificates()
        yield from self._traffic()
        yield from self._line()
        yield from self._quotas()
        yield from plan_metrics([(p.worker.pool, p.forecast, p.standings) for p in self._pools])
        yield from self._machinery()
        yield from self._clients()

    def _certificates(self) -> Iterator[Metric]:
        one, many = self._by_pool, self._labelled
        yield one(
            "certified_ratio",
            "Proven lower bound on welfare / optimum in this epoch.",
            lambda p: p.certificate.ratio,
        )
        yield many(
            "ratio_bound",
            "Each proven lower bound on welfare / optimum.",
            "bound",
            lambda p: asdict(p.certificate.bounds).items(),
        )
        yield one(
            "welfare", "Total value allocated in this epoch.", lambda p: p.certificate.welfare
        )
        yield one(
            "optimum_upper_bound",
            "No allocation of this epoch's arrivals is worth more.",
            lambda p: p.certificate.upper_bound,
        )
        yield one(
            "epoch",
            "The number of the epoch that the certificate is for.",
            lambda p: p.certificate.epoch,
        )
        yield one(
            "epoch_arrivals", "Arrivals decided in this epoch.", lambda p: p.certificate.arrivals
        )
        yield one(
            "epoch_progress",
            "How much of the epoch has passed, by the clock or else by the expected count.",
            lambda p: p.worker.epoch_progress,
        )
        yield one(
            "last_audit_timestamp_seconds",
            "When prices were last solved; 0 if not since the start.",
            lambda p: p.statistics.last_solve_at,
        )
        yield one(
            "unaudited_arrivals",
            "Arrivals of this epoch since the last solve.",
            lambda p: p.worker.solves.unsolved(p.certificate.epoch, p.certificate.arrivals),
        )
        yield one(
            "audit_failures_total",
            "Solves that failed or timed out.",
            lambda p: p.statistics.solver_failures,
        )
        yield many(
            "shadow_welfare",
            "What another policy would have earned on this epoch's arrivals, as of the last solve.",
            "policy",
            lambda p: p.shadows.welfare.items(),
        )
        yield one(
            "shadowed_welfare",
            "What the pool's own policy had earned on the arrivals that the shadows have seen.",
            lambda p: p.shadows.own_welfare if p.shadows.welfare else None,
        )
        yield one(
            "saving_for_later",
            "1 while pacing holds offers back for later in the epoch, which lowers the ratio.",
            lambda p: p.worker.is_saving,
        )
        yield one(
            "minimum_shortfall",
            "The wins that users still lack of their minimums in this epoch.",
            lambda p: p.shortfall,
        )
        if self._service.config.file.http.user_metrics:
            yield many(
                "user_welfare",
                "Value held by each of the leading users.",
                "user",
                lambda p: ((user, welfare) for welfare, user in p.top_users),
            )

    def _traffic(self) -> Iterator[Metric]:
        many = self._labelled
        yield many(
            "arrivals_total",
            "Arrivals by outcome.",
            "outcome",
            lambda p: p.statistics.outcomes.items(),
        )
        yield many(
            "rejections_total",
            "Rejections by reason.",
            "reason",
            lambda p: (dict.fromkeys(_REASONS, 0) | p.statistics.reasons).items(),
        )
        yield many(
            "unplaced_total",
            "Arrivals that went to nobody, or to fewer winners than they could have had.",
            "reason",
            lambda p: p.statistics.unplaced.items(),
        )
        yield self._by_pool(
            "unknown_kinds_total",
            "Arrivals that went to nobody because the catalog lacks their kind.",
            lambda p: p.statistics.unknown_kinds,
        )
        yield self._by_pool(
            "open_slots", "Wins that are not yet released.", lambda p: p.worker.open_slots
        )
        yield self._by_pool(
            "skipped_publications_total",
            "Committed messages left out because the broker's size limit had fallen below them.",
            lambda p: p.worker.committer.outbox.skipped,
        )
        yield self._by_pool(
            "dropped_responses_total",
            "Answers withheld from a response topic that is not allowed.",
            lambda p: p.statistics.dropped_responses,
        )
        yield self._by_pool(
            "last_decision_timestamp_seconds",
            "When the last decision was committed; 0 if none since the start.",
            lambda p: p.statistics.last_decision_at,
        )
        yield self._histogram(
            "discriminant", "The winner's gain over the runner-up's.", lambda s: s.discriminants
        )
        yield self._histogram(
            "decision_duration_seconds",
            "From an arrival's receipt to its decision's commit.",
            lambda s: s.latencies,
        )

    def _line(self) -> Iterator[Metric]:
        yield self._by_pool(
            "waiting", "Arrivals in the waiting line.", lambda p: p.worker.line.length
        )
        yield self._by_pool(
            "oldest_wait_seconds",
            "How long the oldest arrival in the line has waited; 0 if none waits.",
            lambda p: p.worker.line.oldest_wait_seconds,
        )
        yield self._histogram(
            "wait_seconds", "How long each arrival of a timed pool waited.", lambda s: s.waited
        )
        yield self._by_pool(
            "holds_ended_total",
            "Wins that nobody released, and whose hold ran out.",
            lambda p: p.worker.line.holds_ended,
        )

    def _quotas(self) -> Iterator[Metric]:
        def each(name: str, help: str, read: Callable[[QuotaView], float | None]) -> Metric:
            samples = (
                ([p.worker.pool, view.quota, view.user or "", view.renews], read(view))
                for p in self._pools
                for view in p.quotas
            )
            return family_of(f"quota_{name}", help, ["pool", "quota", "user", "renews"], samples)

        yield each("amount", "The amount of each of the fullest quotas.", lambda x: x.amount)
        yield each("used", "What is used of that amount.", lambda x: x.used)
        yield each("epoch_amount", "What this epoch may use of it.", lambda x: x.epoch_amount)
        yield each("used_ratio", "The share that is used of this epoch's amount.", share_used)
        yield each("price", "About what one more unit would add to the optimum.", lambda x: x.price)

    def _machinery(self) -> Iterator[Metric]:
        yield self._histogram(
            "commit_duration_seconds", "Time for a durable commit.", lambda s: s.commits
        )
        yield self._histogram("batch_size", "Decisions in a commit.", lambda s: s.batches)
        yield self._labelled(
            "queue_depth",
            "Messages waiting for a decision (in) or for the broker (out).",
            "queue",
            lambda p: (("in", len(p.worker.inbox)), ("out", p.worker.committer.outbox.messages)),
        )
        yield self._by_pool(
            "reconnects_total",
            "Connections to the broker that failed or were lost.",
            lambda p: p.worker.receiver.reconnects + p.worker.sender.reconnects,
        )
        yield self._by_pool(
            "sessions_lost_total",
            "Connections on which the broker no longer had the pool's session and its queue.",
            lambda p: p.worker.receiver.sessions_lost,
        )
        yield self._by_pool(
            "session_expiry_seconds",
            "How long the broker keeps the session after a disconnection, if not for good.",
            lambda p: p.worker.receiver.session_expiry_seconds,
        )
        yield self._by_pool(
            "snapshot_failures_total",
            "Snapshots that could not be stored, which makes the next start slower.",
            lambda p: p.statistics.snapshot_failures,
        )
        yield family_of(
            "broker_connected",
            "1 while every connection is up and subscribed; absent if MQTT is off.",
            [],
            [([], self._service.connected if self._service.config.file.mqtt.enabled else None)],
        )
        yield family_of(
            "journal_available",
            "1 while this process can reach its journal, and in a cluster holds its lease.",
            [],
            [([], self._service.placement.settled)],
        )
        yield family_of(
            "build_info",
            "Versions, and whether the engine is compiled, as labels.",
            ["version", "python", "compiled"],
            [([version(), platform.python_version(), str(is_compiled()).lower()], 1)],
        )

    def _clients(self) -> Iterator[Metric]:
        http, busy = self._http, len(self._http.busy)
        yield family_of(
            "http_connections",
            "Open HTTP connections, on which a request is being served (busy) or is not (idle).",
            ["state"],
            [(["busy"], busy), (["idle"], len(http) - busy)],
        )
        yield family_of(
            "http_max_connections",
            "The limit on HTTP connections, after room is left for other open files.",
            [],
            [([], http.limit)],
        )
        yield family_of(
            "http_held_bytes",
            "Large bodies (in) and large answers (out) that are in memory.",
            ["direction"],
            [(["in"], http.bodies.held_bytes), (["out"], http.answers.held_bytes)],
        )
        yield family_of(
            "http_limited_total",
            "Connections that were closed, and requests that were refused, at each limit.",
            ["limit"],
            (([limit], count) for limit, count in http.limited.items()),
        )

    def _by_pool(self, name: str, help: str, read: Callable[[_Pool], float | None]) -> Metric:
        return family_of(name, help, ["pool"], (([p.worker.pool], read(p)) for p in self._pools))

    def _labelled(
        self,
        name: str,
        help: str,
        label: str,
        read: Callable[[_Pool], Iterable[tuple[str, float | None]]],
    ) -> Metric:
        samples = (([p.worker.pool, key], value) for p in self._pools for key, value in read(p))
        return family_of(name, help, ["pool", label], samples)

    def _histogram(self, name: str, help: str, read: Callable[[Statistics], Histogram]) -> Metric:
        family = HistogramMetricFamily(f"allocator_{name}", help, labels=["pool"])
        for pool in self._pools:
            histogram = read(pool.statistics)
            edges = [*map(str, histogram.edges), "+Inf"]
            buckets = list(zip(edges, accumulate(histogram.counts), strict=True))
            family.add_metric([pool.worker.pool], buckets, histogram.total)
        return family


async def registry_for(service: Service, http: Connections) -> CollectorRegistry:
    """Read every pool, and return the metrics for one scrape."""
    settings = service.config.file.http
    pools = await asyncio.gather(*(_read(w, settings) for w in service.workers.values()))
    registry = CollectorRegistry()
    registry.register(_Scrape(service, pools, http))
    ProcessCollector(registry=registry)
    return registry


async def _read(worker: Worker, http: Http) -> _Pool:
    certificate, top_users, quotas = (await worker.witness()).certificate, [], []
    forecast, standings, shortfall = None, None, None
    statistics = worker.committer.statistics
    # Behind a slow commit the scrape goes without these, since the rest is then needed most.
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(1.0), worker.committer.reading() as state:
            epoch = shown_epoch(state)
            leaders = leading_users(epoch, http.user_metrics)[0] if http.user_metrics else []
            views = [view_of(user, epoch, Prices()) for user in leaders]
            top_users = [(view.welfare, view.user) for view in views if view.welfare]
            quotas = fullest_quotas(epoch, shown_prices(state), http.quota_metrics)
            forecast = forecast_of(epoch)
            if forecast or worker.epoch_progress is not None:
                most = UNLIMITED if forecast else MOST_FOLLOWED
                plans = shown_overview(state, statistics.timeline, most).plans
                standings = Standings(plans, http.plan_metrics) if forecast or plans else None
            if "minimum" in certificate.ignores:
                shortfall = sum(shortfalls_of(epoch).values())
    return _Pool(worker, certificate, statistics, top_users, quotas, forecast, standings, shortfall)
