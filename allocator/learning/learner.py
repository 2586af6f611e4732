"""What one pool learns, across its periods.

It learns from the offers, the limits and the time, and never from who won. So a pool learns the
same under any policy, and a shadow earns what its policy would have earned as the pool's own.
"""

import heapq
from typing import Final, TypeAlias, final

from msgspec.structs import replace

from allocator.learning.demand import Demand
from allocator.learning.traffic import Traffic
from allocator.messages.definition import EpochRule
from allocator.messages.learnt import MOST_PERIODS, SLICES, Learnt, PastDemand, PastPeriod
from allocator.schedule import Schedule, schedule_for
from allocator.times import duration_seconds

# The name under which budgets stand among the quotas. No quota's name starts with a space.
BUDGET: Final = " budget"
# So many limits have a curve of their own, and the others follow the pool's. This bounds memory.
MOST_CURVES: Final = 2000

_Pasts: TypeAlias = dict[str, dict[str, PastDemand]]


@final
class Learner:
    """The past periods and the running one. It lives as long as its pool's schedule does."""

    def __init__(self, schedule: Schedule, learnt: Learnt) -> None:
        self.schedule: Final = schedule
        self._periods: tuple[PastPeriod, ...] = learnt.periods
        self._pasts: _Pasts = learnt.past_demands
        self.traffic = Traffic(schedule, self._periods, learnt.time)
        counts = list(learnt.counts) or [0] * SLICES
        self.traffic.load(counts, set(learnt.unseen), learnt.watched_from, learnt.time)
        # By quota, and then by user or "", those that have had an offer in the running period.
        self._demands: dict[str, dict[str, Demand]] = {}
        # How many limits that had no curve may still begin one in this period.
        self._room_for_curves = _room_beside(self._pasts)
        for quota, stored in learnt.demands.items():
            for holder, each in stored.items():
                demand = self._demands.setdefault(quota, {})[holder] = self.find(quota, holder)
                demand.load(each)
                self._room_for_curves -= bool(demand.tally) and not _has_curve(demand.past)

    def dump(self) -> Learnt:
        traffic = self.traffic
        return Learnt(
            self.schedule.period_seconds,
            self.schedule.timezone,
            traffic.now,
            self._periods,
            self._pasts,
            tuple(traffic.counts) if traffic.arrivals else (),
            tuple(sorted(traffic.unseen)),
            traffic.watched_from,
            {
                quota: {holder: demand.dump() for holder, demand in demands.items()}
                for quota, demands in self._demands.items()
            },
        )

    def is_for(self, rule: EpochRule) -> bool:
        """Whether the rule's epochs have the boundaries that this learner's periods have."""
        return _terms_of(rule) == (self.schedule.period_seconds, self.schedule.timezone)

    def find(self, quota: str, holder: str) -> Demand:
        """The demand on a limit. Until its first offer of the period, it is made afresh."""
        demands = self._demands.get(quota)
        demand = None if demands is None else demands.get(holder)
        if demand is not None:
            return demand
        pasts = self._pasts.get(quota)
        return Demand(self.traffic, None if pasts is None else pasts.get(holder))

    def join(self, quota: str, holder: str) -> Demand:
        """The same, but kept for the rest of the period, as an offer is about to be tallied."""
        demand = self.find(quota, holder)
        if not demand.offers and holder not in self._demands.setdefault(quota, {}):
            self._demands[quota][holder] = demand
            if _has_curve(demand.past) or self._room_for_curves > 0:
                self._room_for_curves -= not _has_curve(demand.past)
                demand.tally = [0.0] * SLICES
        return demand

    def pass_time(self, now: int, was_watching: bool) -> None:
        """Move on to a later time, and learn from a period that ends on the way."""
        if now <= self.traffic.now:
            return
        self.traffic.pass_time(now, was_watching)
        if now >= self.traffic.edges[-1]:
            if (period := self.traffic.as_past()) is not None:
                self._pasts = self._with_ended_period()
                self._periods = (*self._periods, period)[-MOST_PERIODS:]
            self._demands, self._room_for_curves = {}, _room_beside(self._pasts)
            self.traffic = Traffic(self.schedule, self._periods, now)
            self.traffic.pass_time(now, was_watching)

    def _with_ended_period(self) -> _Pasts:
        """The limits with the most wins keep a curve. One with no price left is forgotten."""
        pasts: _Pasts = {}
        offered = [each for demands in self._demands.values() for each in demands.values()]
        leaders = set(heapq.nlargest(MOST_CURVES, offered, key=_wins_of))
        room = MOST_CURVES - len(leaders)
        for quota, demands in self._demands.items():
            pasts[quota] = {
                holder: demand.as_past(len(self._periods), demand in leaders)
                for holder, demand in demands.items()
            }
        for quota, earlier in self._pasts.items():
            for holder, past in earlier.items():
                if quota in self._demands and holder in self._demands[quota]:
                    continue
                prices = (*past.prices, None)[-MOST_PERIODS:]
                if prices.count(None) < len(prices):
                    room -= bool(past.wins)
                    kept = past if room >= 0 else replace(past, wins=(), even_wins=())
                    pasts.setdefault(quota, {})[holder] = replace(kept, prices=prices)
        return pasts


def learner_for(rule: EpochRule, now: int, learnt: Learnt | None) -> Learner:
    """A learner at this time. It goes on from `learnt` if that is of the same schedule."""
    schedule = schedule_for(rule.every, rule.timezone)
    assert schedule is not None
    terms = _terms_of(rule)
    if learnt is None or (learnt.period_seconds, learnt.timezone) != terms or learnt.time > now:
        start = round(schedule.latest_boundary(now / 1000) * 1000)
        learnt = Learnt(*terms, time=start, watched_from=start)
    learner = Learner(schedule, learnt)
    learner.pass_time(now, was_watching=False)
    return learner


def _terms_of(rule: EpochRule) -> tuple[int, str]:
    return duration_seconds(rule.every or ""), rule.timezone


def _has_curve(past: PastDemand | None) -> bool:
    return past is not None and bool(past.wins)


def _room_beside(pasts: _Pasts) -> int:
    return MOST_CURVES - len([1 for each in pasts.values() for x in each.values() if x.wins])


def _wins_of(demand: Demand) -> float:
    return demand.wins()
