"""One epoch of a journal, summed up for people: its dates, its certificate and its users."""

import time
from dataclasses import dataclass

from msgspec import Struct

from adapters.journal.protocol import Journal
from adapters.journal.reading import find_final, follow_to_start
from adapters.overview import Overview, Timeline, epoch_span
from adapters.wait_summary import WaitSummary
from adapters.waits import Waits
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.engine.plans import by_urgency, forecast_of
from allocator.engine.quota_views import quota_views
from allocator.engine.solving import tighten
from allocator.engine.steps import Outcome
from allocator.engine.views import view_of
from allocator.messages.arrivals import winners_of
from allocator.messages.certificates import Certificate, prices_in
from allocator.messages.views import ForecastView, PlanView, QuotaView, UserView
from allocator.roster import UNLIMITED
from allocator.schedule import timestamp
from allocator.times import moment_of


class Win(Struct, frozen=True):
    """One arrival that a user won."""

    seq: int
    id: str
    gain: float


class EpochReport(Struct, omit_defaults=True):
    """What `report` prints. Field names are those of its JSON."""

    pool: str
    epoch: int
    # As RFC 3339 in UTC. None while the epoch runs, or if storage format 1 did not record it.
    started_at: str | None
    ended_at: str | None
    has_ended: bool
    # False until the daemon has solved the ended epoch, which also gives the shadows' figures.
    final: bool
    arrivals: int
    placed: int
    fill_rate: float | None
    certificate: Certificate
    shadows: dict[str, float]
    users: list[UserView]
    # Only where one user was asked for.
    won: list[Win] | None = None
    # Only for a pool with a waiting line.
    waits: WaitSummary | None = None
    # Only for a pool with quotas. Where one user was asked for, those that bind them.
    quotas: list[QuotaView] = []
    # Only for a pool that learns.
    forecast: ForecastView | None = None
    # For the same users' limits, the furthest from its plan first. They need a known end.
    plans: list[PlanView] = []


@dataclass(frozen=True)
class ReadEpoch:
    """An epoch's report, with what its page also draws from: the pool as the epoch left it."""

    report: EpochReport
    overview: Overview
    engine: Engine
    epoch: Epoch
    # As a pool's time: the present, or the epoch's end.
    now: int


async def report_epoch(
    journal: Journal, pool: str, number: int, user: str | None, has_charts: bool
) -> ReadEpoch:
    """Read an epoch from the journal and sum it up, for every user or for just one.

    Each point of a chart reads every limit, so without charts the overview has only its last.
    """
    follower, last = await follow_to_start(journal, pool, number), (await journal.span())[1]
    won: list[Win] = []
    engine, dispatch = follower.engine, follower.engine.dispatch
    waits, timeline = (
        Waits(dispatch),
        Timeline(lambda x: not user or _concerns(x.view(), user, epoch)),
    )
    dispatch.holds_ended = 0
    epoch, started = engine.epoch, follower.started_at.get(number)
    span = epoch_span(epoch, started, time.time())

    def observe(outcome: Outcome) -> None:
        nonlocal epoch, span
        waits.observe(outcome)
        if not outcome.ended:
            if outcome.command is not None:  # An edit can begin an empty epoch again.
                epoch, span = engine.epoch, epoch_span(engine.epoch, started, time.time())
            if has_charts:
                at = max(dispatch.now / 1000, started or 0.0) if dispatch.is_timed else None
                timeline.note(epoch, dispatch, span, at)
        if user:
            for decision in (proposal.decision for proposal in outcome.decided):
                wins = (each for each in winners_of(decision) if each.user == user)
                won.extend(Win(decision.seq, decision.id, each.gain) for each in wins)

    epoch = await follower.reach(journal, number, last, observe)
    has_ended = epoch is not engine.epoch
    final = await find_final(journal, number, follower.position, last) if has_ended else None
    certificate = final.witness.certificate if final else tighten(epoch)
    prices = prices_in(final.witness) if final else epoch.dual.prices()
    roster = engine.roster
    users = [roster.users[user]] if user in roster.users else [] if user else roster.users.values()
    ended = follower.started_at.get(number + 1)
    # Idle time is not journaled, so a running epoch's present is taken from the clock.
    now = (ended or dispatch.now / 1000) if has_ended else time.time()
    overview = timeline.overview(epoch, dispatch, span, now, has_ended, UNLIMITED)
    quotas = [each for each in quota_views(epoch, prices) if _concerns(each, user, epoch)]
    plans = by_urgency(overview.plans) if overview.now.has_plan else []
    report = EpochReport(
        pool=pool,
        epoch=number,
        started_at=None if started is None else timestamp(started),
        ended_at=None if ended is None else timestamp(ended),
        has_ended=has_ended,
        final=final is not None,
        arrivals=epoch.arrivals,
        placed=epoch.placed,
        fill_rate=epoch.placed / epoch.arrivals if epoch.arrivals else None,
        certificate=certificate,
        shadows=final.shadows if final else {},
        users=sorted((view_of(each, epoch, prices) for each in users), key=lambda x: -x.welfare),
        won=won if user else None,
        waits=waits.summary(moment_of(now)),
        quotas=quotas,
        forecast=forecast_of(epoch),
        plans=[each.view() for each in plans],
    )
    return ReadEpoch(report, overview, engine, epoch, moment_of(now))


def _concerns(limit: QuotaView | PlanView, user: str | None, epoch: Epoch) -> bool:
    """Whether a limit binds the user, if one was asked for."""
    if not user or limit.user is not None or limit.quota is None:
        return not user or limit.user == user
    return epoch.charging.terms[limit.quota].amount_for(user) is not None
