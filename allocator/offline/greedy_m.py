"""GREEDY-M: Algorithm 2 of Rajaraman and Vaze (arXiv 1810.12861).

Each step takes the best pair of a user and an open arrival. Ties go to the least curvature + 1/d,
then the earliest arrival, then the first user. Curvature is over the whole log. An arrival stays
open until its places are filled, and a pair that does not fit its quotas is passed over.

Gains only fall, so the run goes down through levels of equal gain, found by a lazy heap of queues.
Within a level, 1/d is the runner-up's gain over the level's, and that falls too. So each tied pair
is filed under its last known runner-up, whose gain is a lower bound on the true one, and is looked
at again only when that user's gains change or it comes first.
"""

import heapq
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

from allocator.offline.offer_queues import (
    OfferQueue,
    OpenArrivals,
    ReachQueues,
    Rivals,
    TiedArrivals,
    identity,
    is_ordered,
)
from allocator.offline.problem import Pick, Problem
from allocator.offline.room import Room
from allocator.policies.base import rank_tied
from allocator.roster import UNLIMITED
from allocator.valuations.base import Account, Offer
from allocator.valuations.specs import Reach, TopicValuation

_KEY_DIGITS = 12
# Where nearly all pairs tie and every win reorders them, the exact tie rule is quadratic. Past
# this effort, steps settle for any pair of the same gain. The bounds hold all the same.
_FREE_EFFORT, _EFFORT_PER_PICK = 300_000, 20
# An arrival with more offers than this keeps them in a heap, so that no step searches them all.
_MOST_SEARCHED = 32


def greedy_m(problem: Problem) -> Iterator[Pick]:
    """Every win in the order taken, and then each arrival that is left with an empty place."""
    run = _Run(problem)
    while level := run.next_level():
        yield from level.picks()
    yield from run.worthless()
    yield from ((index, None) for index in range(len(problem.offers)) if not problem.places(index))


class _Run:
    """What GREEDY-M has given away so far, and each user's queue of offers still open."""

    def __init__(self, problem: Problem) -> None:
        self.users, self.offers = problem.users, problem.offers
        self.room = Room(problem)
        places = list(map(problem.places, range(len(self.offers))))
        self.open = OpenArrivals(
            self.offers, places, problem.costs, self._fits if problem.quotas else None
        )
        self.declines_worthless = problem.options.decline_worthless and problem.has_rules
        self.order = {user: place for place, user in enumerate(self.users)}
        self.accounts: dict[str, Account] = {u: each.open() for u, each in self.users.items()}
        self.gain_of = {user: self._gain_function(user) for user in self.users}
        self.curvature = self._curvatures()
        self.skips_tie_rule = False
        self._effort_left = _FREE_EFFORT
        self._largest: dict[str, Offer] = {}
        self._reach_queues: dict[str, ReachQueues] = {}
        self._heap: list[tuple[float, int, OfferQueue | ReachQueues]] = []
        self._rivals: dict[int, Rivals] = {}
        self._numbers = itertools.count()
        self._newest: dict[ReachQueues, int] = {}
        for user, groups in self._group_offers().items():
            if is_ordered(self.users[user]):
                groups.sort(key=operator.itemgetter(0))
                self._largest[user] = groups[-1][0]
            runs = [groups] if user in self._largest else ([group] for group in groups)
            queues = [OfferQueue(user, self.gain_of[user], run) for run in runs]
            if isinstance(self.users[user], Reach):
                self._reach_queues[user] = ReachQueues(queues)
                self._push_reach(self._reach_queues[user])
            else:
                for queue in queues:
                    self.put_back(queue)

    def spend(self) -> None:
        """Count one unit of effort, of which the exact tie rule may use only so much."""
        self._effort_left -= 1
        self.skips_tie_rule |= self._effort_left < 0

    def put_back(self, queue: OfferQueue) -> None:
        """Let a queue compete again, by its best gain now."""
        if gain := queue.best_gain(self.open):
            if reach := self._reach_queues.get(queue.user):
                reach.put_back(queue, gain)
                self._push_reach(reach)
            else:
                self._push(gain, queue)

    def next_level(self) -> "_Level | None":
        heap, tied, level = self._heap, list[OfferQueue](), 0.0
        while heap and -heap[0][0] >= level:
            known, number, queue = heapq.heappop(heap)
            if isinstance(queue, ReachQueues):
                if number == self._newest[queue]:
                    self._open_reach(queue, -known)
            elif (gain := queue.best_gain(self.open)) == -known and gain == (level or gain):
                level = gain
                tied.append(queue)
            elif gain and gain > level > 0.0:
                # Rounding let a gain grow, so the level was not the highest after all.
                for each in (*tied, queue):
                    self.put_back(each)
                tied, level = [], 0.0
            else:
                self.put_back(queue)
        return _Level(self, level, tied) if tied else None

    def take(self, arrival: int, user: str) -> list[Hashable]:
        """Returns the subjects whose gains this may have changed."""
        offer, account = self.offers[arrival][user], self.accounts[user]
        self.open.take(arrival, user)
        if not self.open.places[arrival]:
            self._rivals.pop(arrival, None)
        self._effort_left += _EFFORT_PER_PICK
        largest = self._largest.get(user)
        before = None if largest is None else self.gain_of[user](largest)
        self.room.add(arrival, user, account.gain(offer), 1.0)
        account.take(offer)
        if reach := self._reach_queues.get(user):
            reach.update(offer)
        # If the gain of a user's largest offer stands, so do those of the smaller ones.
        unchanged = largest is not None and self.gain_of[user](largest) == before
        return [] if unchanged else self.subjects(user, offer)

    def subjects(self, user: str, offer: Offer) -> list[Hashable]:
        """What an offer's gain depends on."""
        if isinstance(offer, dict) and isinstance(self.users[user], TopicValuation):
            return [(user, topic) for topic in offer]
        return [user]

    def is_wide(self, arrival: int) -> bool:
        return len(self.offers[arrival]) > _MOST_SEARCHED

    def runner_up(self, arrival: int, winner: str) -> tuple[float, str]:
        """The winner's own name, with a gain of 0, stands for no rival."""
        if not self.is_wide(arrival):
            return self.search_for_runner_up(arrival, winner)
        if arrival not in self._rivals:
            self._rivals[arrival] = Rivals(self.offers[arrival], self.gain_of)
        return self._rivals[arrival].best(winner, partial(self.open.may_win, arrival))

    def search_for_runner_up(self, arrival: int, winner: str) -> tuple[float, str]:
        """The same, by asking for every gain anew."""
        best, rival, gain_of = 0.0, winner, self.gain_of
        may_win = self.open.may_win
        for user, offer in self.offers[arrival].items():
            if user != winner and (gain := gain_of[user](offer)) > best and may_win(arrival, user):
                best, rival = gain, user
        return best, rival

    def worthless(self) -> Iterator[Pick]:
        """Gains are still compared, since one on the edge of underflow may have been missed."""
        for arrival in self.open.remaining():
            offers, places = self.offers[arrival], self.open.places[arrival]
            by_gain: dict[float, list[str]] = defaultdict(list)
            for user in offers.keys() - self.open.winners.get(arrival, set()):
                if self.room.wins_left(user):
                    by_gain[self.gain_of[user](offers[user])].append(user)
            if self.declines_worthless:
                by_gain.pop(0.0, None)
            for gain in sorted(by_gain, reverse=True):
                tied = by_gain[gain]
                curvatures, orders = (
                    [self.curvature[x] for x in tied],
                    [self.order[x] for x in tied],
                )
                for place in rank_tied(curvatures, orders, len(tied) if places else 0):
                    if places and self.room.take(arrival, winner := tied[place], gain):
                        yield arrival, winner
                        self.accounts[winner].take(offers[winner])
                        places -= 1
            if places:
                yield arrival, None

    def _gain_function(self, user: str) -> Callable[[Any], float]:
        """A user at their capacity gains nothing more, so gains still only fall."""
        gain, wins_left = self.accounts[user].gain, self.room.wins_left
        if wins_left(user) == UNLIMITED:
            return gain
        return lambda offer: gain(offer) if wins_left(user) else 0.0

    def _fits(self, arrival: int, user: str) -> bool:
        """A pair that does not fit never will: a win takes more room than it takes off a gain."""
        return self.room.fits(arrival, user, self.accounts[user].gain(self.offers[arrival][user]))

    def _push(self, gain: float, queue: OfferQueue | ReachQueues) -> int:
        heapq.heappush(self._heap, (-gain, number := next(self._numbers), queue))
        return number

    def _push_reach(self, reach: ReachQueues) -> None:
        ceiling = reach.ceiling()
        self._newest[reach] = self._push(ceiling, reach) if ceiling else -1

    def _open_reach(self, reach: ReachQueues, known_ceiling: float) -> None:
        if reach.ceiling() >= known_ceiling:
            queue = reach.release()
            if gain := queue.best_gain(self.open):
                self._push(gain, queue)
        self._push_reach(reach)

    def _group_offers(self) -> dict[str, list[tuple[Offer, list[int]]]]:
        groups: dict[str, dict[Hashable, tuple[Offer, list[int]]]] = defaultdict(dict)
        for arrival in self.open.firsts:
            for user, offer in self.offers[arrival].items():
                groups[user].setdefault(identity(offer), (offer, []))[1].append(arrival)
        return {user: list(each.values()) for user, each in groups.items()}

    def _curvatures(self) -> dict[str, float]:
        watched = set(self.users)
        for offers in self.offers:
            watched -= {
                u for u in watched.intersection(offers) if not self.accounts[u].see(offers[u])
            }
        return {user: account.curvature() for user, account in self.accounts.items()}


class _Level:
    """All pairs that give one gain, the largest there is."""

    def __init__(self, run: _Run, gain: float, queues: list[OfferQueue]) -> None:
        self._run, self._gain, self._queues = run, gain, queues
        self._watchers: dict[Hashable, dict[TiedArrivals, None]] = defaultdict(dict)
        self._heap: list[tuple[float, int, int, int, TiedArrivals]] = []
        self._stamps = itertools.count(1)
        self._fallen: set[OfferQueue] = set()

    def picks(self) -> Iterator[Pick]:
        """Take this level's pairs, in the order of the tie rule."""
        run = self._run
        for queue in self._queues:
            for arrival in queue.newly_tied(self._gain, run.open):
                self._file(queue, arrival, run.runner_up(arrival, queue.user)[1])
            for key, tied_with in list(queue.tied_with.items()):
                if not self._enter(tied_with):
                    del queue.tied_with[key]
                elif run.skips_tie_rule:
                    break
        while pick := self._next():
            yield pick
            for subject in run.take(*pick):
                for tied_with in (
                    () if run.skips_tie_rule else list(self._watchers.get(subject, ()))
                ):
                    run.spend()
                    self._enter(tied_with)
        for queue in self._queues:
            run.put_back(queue)

    def _next(self) -> tuple[int, str] | None:
        run = self._run
        while self._heap and len(self._fallen) < len(self._queues):
            *entered, stamp, tied_with = heapq.heappop(self._heap)
            queue = tied_with.queue
            if stamp != tied_with.stamp or queue in self._fallen:
                continue
            if queue.gain_of(queue.groups[-1][0]) != self._gain:
                self._fallen.add(queue)
            elif first := tied_with.first(run.open):
                bound, arrival = first
                if run.skips_tie_rule or list(self._rank(queue, bound, arrival)) == entered:
                    gain, rival = run.runner_up(arrival, queue.user)
                    if gain <= bound or run.skips_tie_rule:
                        self._enter(tied_with)
                        if run.open.places[arrival] == 1 and run.is_wide(arrival):
                            # A heap misses a gain that has grown by rounding.
                            gain, rival = run.search_for_runner_up(arrival, queue.user)
                        return arrival, queue.user if gain <= self._gain else rival
                    run.spend()
                    tied_with.drop_first()
                    self._enter(self._file(queue, arrival, rival))
                self._enter(tied_with)
        return None

    def _file(self, queue: OfferQueue, arrival: int, rival: str) -> TiedArrivals:
        run = self._run
        alone = rival == queue.user
        offer = 0.0 if alone else run.offers[arrival][rival]
        key = rival, None if alone or is_ordered(run.users[rival]) else identity(offer)
        tied_with = queue.tied_with.get(key)
        if tied_with is None:
            gain_of, subjects = (
                (float, []) if alone else (run.gain_of[rival], run.subjects(rival, offer))
            )
            tied_with = queue.tied_with[key] = TiedArrivals(queue, gain_of, subjects)
        tied_with.add(arrival, offer)
        return tied_with

    def _enter(self, tied_with: TiedArrivals) -> bool:
        """Whether the set has an open arrival, which is then in the heap."""
        first = None if tied_with.queue in self._fallen else tied_with.first(self._run.open)
        if first:
            for subject in tied_with.subjects:
                self._watchers[subject][tied_with] = None
            tied_with.stamp = next(self._stamps)
            heapq.heappush(
                self._heap, (*self._rank(tied_with.queue, *first), tied_with.stamp, tied_with)
            )
        return first is not None

    def _rank(self, queue: OfferQueue, rival_gain: float, arrival: int) -> tuple[float, int, int]:
        key = self._run.curvature[queue.user] + rival_gain / self._gain
        return round(key, _KEY_DIGITS), arrival, self._run.order[queue.user]
