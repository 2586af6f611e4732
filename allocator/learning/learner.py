"""What one pool learns, across its periods.

It learns from the offers, the limits and the time, and never from who won. So a pool learns the
same under any policy, and a shadow earns what its policy would have earned as the pool's own.
"""

import heapq
from typing import Final, TypeAlias, final

from msgspec.structs import replace

from allocator.learning.demand import Demand
from allocator.learning.remembering import remembered
from allocator.learning.traffic import Traffic
from allocator.messages.definition import EpochRule
from allocator.messages.learnt import MOST_PERIODS, SLICES, Learnt, PastDemand, PastPeriod
from allocator.schedule import Schedule, schedule_for
from allocator.times import NEVER, duration_seconds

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
        self.traffic = Traffic(schedule, self._periods, learnt.start)
        counts = list(learnt.counts) or [0] * SLICES
        self.traffic.load(counts, set(learnt.unseen), learnt.watched_from, learnt.time)
        # By quota, and then by user or "", those that have had an offer in the running period.
        self._demands: dict[str, dict[str, Demand]] = {}
        # Those that have a curve, and how many others may still begin one in this period.
        self._curved: dict[str, set[str]] = {}
        self._room_for_curves = 0
        self._begin_curves()
        for quota, stored in learnt.demands.items():
            for holder, each in stored.items():
                demand = self._demands.setdefault(quota, {})[holder] = self.find(quota, holder)
                demand.load(each)
                self._room_for_curves -= bool(each.tally) and not self.has_curve(quota, holder)

    def dump(self) -> Learnt:
        traffic = self.traffic
        return Learnt(
            self.schedule.period_seconds,
            self.schedule.timezone,
            traffic.edges[0],
            traffic.now,
            self._periods,
            self._pasts,
            tuple(traffic.whole_counts()) if traffic.arrivals else (),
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

    def has_curve(self, quota: str, holder: str) -> bool:
        """Whether a limit has a curve of its own. All others have the same plan."""
        holders = self._curved.get(quota)
        return holders is not None and holder in holders

    def join(self, quota: str, holder: str) -> Demand:
        """The demand on a limit whose offer is about to be tallied. It is kept for the period."""
        demand = self.find(quota, holder)
        if not demand.offers and holder not in self._demands.setdefault(quota, {}):
            self._demands[quota][holder] = demand
            if self.has_curve(quota, holder) or self._room_for_curves > 0:
                self._room_for_curves -= not self.has_curve(quota, holder)
                demand.keep_tally()
        return demand

    def pass_time(self, now: int, was_watching: bool) -> None:
        """Move on to a later time, and learn from a period that ends on the way."""
        if now <= self.traffic.now:
            return
        self.traffic.pass_time(now, was_watching)
        if now >= self.traffic.edges[-1]:
            self.traffic.close()
            if (period := self.traffic.as_past()) is not None:
                self._remember()
                self._periods = (*self._periods, period)[-MOST_PERIODS:]
            self._demands = {}
            self._begin_curves()
            start = _start_of_period(self.schedule, now, self.traffic.edges[-1])
            self.traffic = Traffic(self.schedule, self._periods, start)
            self.traffic.pass_time(now, was_watching)

    def _remember(self) -> None:
        """Add the ended period to each limit's past. Those with the most wins keep a curve."""
        offered = (each for demands in self._demands.values() for each in demands.values())
        leaders = set(heapq.nlargest(MOST_CURVES, offered, key=_wins_of))
        room = MOST_CURVES - len(leaders)
        # A checkpoint may share the tables, so they are copied. The records are replaced one by
        # one, so that the old and the new never take memory together.
        pasts = self._pasts = {quota: dict(each) for quota, each in self._pasts.items()}
        for quota, of_quota in list(pasts.items()):
            demands = self._demands.get(quota, {})
            for holder in [each for each in of_quota if each not in demands]:
                past = of_quota.pop(holder)
                prices = (*past.prices, None)[-MOST_PERIODS:]
                if prices.count(None) < len(prices):  # Otherwise it is forgotten.
                    room -= bool(past.wins)
                    past = past if room >= 0 else replace(past, wins=(), even_wins=())
                    of_quota[holder] = replace(past, prices=prices)
            if not of_quota:
                del pasts[quota]
        for quota, demands in self._demands.items():
            of_quota = pasts.setdefault(quota, {})
            for holder in list(demands):
                demand = demands.pop(holder)
                of_quota[holder] = remembered(demand, len(self._periods), demand in leaders)

    def _begin_curves(self) -> None:
        self._curved = {
            quota: {holder for holder, past in of_quota.items() if past.wins}
            for quota, of_quota in self._pasts.items()
        }
        self._room_for_curves = MOST_CURVES - sum([len(each) for each in self._curved.values()])


def learner_for(rule: EpochRule, now: int, learnt: Learnt | None) -> Learner:
    """A learner at this time. It goes on from `learnt` if that is of the same schedule."""
    schedule = schedule_for(rule.every, rule.timezone)
    assert schedule is not None
    terms = _terms_of(rule)
    if learnt is None or (learnt.period_seconds, learnt.timezone) != terms or learnt.time > now:
        start = _start_of_period(schedule, now, -NEVER)
        learnt = Learnt(*terms, start, time=start, watched_from=start)
    learner = Learner(schedule, learnt)
    learner.pass_time(now, was_watching=False)
    return learner


def _start_of_period(schedule: Schedule, now: int, earliest: int) -> int:
    """Where the clocks move by less than a period, its boundaries need not meet end to end."""
    start = max(earliest, round(schedule.latest_boundary(now / 1000) * 1000))
    while (end := round(schedule.next_boundary(start / 1000) * 1000)) <= now:
        start = end
    return start


def _terms_of(rule: EpochRule) -> tuple[int, str]:
    return duration_seconds(rule.every or ""), rule.timezone


def _wins_of(demand: Demand) -> float:
    return demand.use / demand.mean_charge
