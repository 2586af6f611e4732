"""GREEDY-M: Algorithm 2 of Rajaraman and Vaze (arXiv 1810.12861).

Each step takes the best pair of a user and an open arrival. Ties go to the least curvature + 1/d,
then the earliest arrival, then the first user. Curvature is over the whole log.

Gains only fall, so the run goes down through levels of equal gain, found by a lazy heap of lanes.
Within a level, 1/d is the runner-up's gain over the level's, and that falls too. So each tied pair
is filed under its last known runner-up, whose gain is a lower bound on the true one, and is looked
at again only when that user's gains change or it comes first.
"""

import heapq
import itertools
import operator
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

from allocator.offline.lanes import Lane, Open, Reserve, Rivals, identity, is_ordered
from allocator.offline.problem import Pick, Problem
from allocator.policy import least_curved
from allocator.valuations.base import Account, Offer, TopicValuation
from allocator.valuations.reach import Reach

_KEY_DIGITS = 12
# Where nearly all pairs tie and every win reorders them, the exact tie rule is quadratic. Past
# this effort, steps settle for any pair of the same gain. The bounds hold all the same.
_FREE_EFFORT, _EFFORT_PER_PICK = 300_000, 20


def greedy_m(problem: Problem) -> Iterator[Pick]:
    """Every arrival once, in the order taken."""
    run = _Run(problem)
    while level := run.next_level():
        yield from level.picks()
    yield from run.worthless()


class _Run:
    def __init__(self, problem: Problem) -> None:
        self.users, self.offers = problem.users, problem.offers
        self.open = Open(self.offers)
        self.order = {user: place for place, user in enumerate(self.users)}
        self.accounts: dict[str, Account[Any]] = {u: each.open() for u, each in self.users.items()}
        self.gain_of = {user: account.gain for user, account in self.accounts.items()}
        self.curvature = self._curvatures()
        self.hurried = False
        self._effort_left = _FREE_EFFORT
        self._largest: dict[str, Offer] = {}
        self._reserves: dict[str, Reserve] = {}
        self._heap: list[tuple[float, int, Lane | Reserve]] = []
        self._numbers = itertools.count()
        self._newest: dict[Reserve, int] = {}
        for user, groups in self._group_offers().items():
            if is_ordered(self.users[user]):
                groups.sort(key=operator.itemgetter(0))
                self._largest[user] = groups[-1][0]
            runs = [groups] if user in self._largest else ([group] for group in groups)
            lanes = [Lane(user, self.gain_of[user], run) for run in runs]
            if isinstance(self.users[user], Reach):
                self._reserves[user] = Reserve(lanes)
                self._push_reserve(self._reserves[user])
            else:
                for lane in lanes:
                    self.shelve(lane)

    def spend(self) -> None:
        self._effort_left -= 1
        self.hurried |= self._effort_left < 0

    def shelve(self, lane: Lane) -> None:
        if gain := lane.best_gain(self.open):
            if reserve := self._reserves.get(lane.user):
                reserve.put_back(lane, gain)
                self._push_reserve(reserve)
            else:
                self._push(gain, lane)

    def next_level(self) -> "_Level | None":
        heap, tied, level = self._heap, list[Lane](), 0.0
        while heap and -heap[0][0] >= level:
            known, number, lane = heapq.heappop(heap)
            if isinstance(lane, Reserve):
                if number == self._newest[lane]:
                    self._open_reserve(lane, -known)
            elif (gain := lane.best_gain(self.open)) == -known and gain == (level or gain):
                level = gain
                tied.append(lane)
            elif gain and gain > level > 0.0:
                # Rounding let a gain grow, so the level was not the highest after all.
                for each in (*tied, lane):
                    self.shelve(each)
                tied, level = [], 0.0
            else:
                self.shelve(lane)
        return _Level(self, level, tied) if tied else None

    def take(self, arrival: int, user: str) -> list[Hashable]:
        """Returns the subjects whose gains this may have changed."""
        offer, account = self.offers[arrival][user], self.accounts[user]
        self.open.take(arrival)
        self._effort_left += _EFFORT_PER_PICK
        largest = self._largest.get(user)
        before = None if largest is None else account.gain(largest)
        account.take(offer)
        if reserve := self._reserves.get(user):
            reserve.update(offer)
        # If the gain of a user's largest offer stands, so do those of the smaller ones.
        unchanged = largest is not None and account.gain(largest) == before
        return [] if unchanged else self.subjects(user, offer)

    def subjects(self, user: str, offer: Offer) -> list[Hashable]:
        """What an offer's gain depends on."""
        if isinstance(offer, dict) and isinstance(self.users[user], TopicValuation):
            return [(user, topic) for topic in offer]
        return [user]

    def runner_up(self, arrival: int, winner: str) -> tuple[float, str]:
        """The winner's own name, with a gain of 0, stands for no rival."""
        best, rival, gain_of = 0.0, winner, self.gain_of
        for user, offer in self.offers[arrival].items():
            if user != winner and (gain := gain_of[user](offer)) > best:
                best, rival = gain, user
        return best, rival

    def worthless(self) -> Iterator[Pick]:
        """Gains are still compared, since one on the edge of underflow may have been missed."""
        for arrival in self.open.remaining():
            offers = self.offers[arrival]
            users = sorted(offers, key=self.order.__getitem__)
            gains = {user: self.gain_of[user](offers[user]) for user in users}
            best = max(gains.values(), default=0.0)
            tied = {user: self.curvature[user] for user in users if gains[user] == best}
            yield arrival, (winner := least_curved(tied) if tied else None)
            if winner:
                self.accounts[winner].take(offers[winner])

    def _push(self, gain: float, lane: Lane | Reserve) -> int:
        heapq.heappush(self._heap, (-gain, number := next(self._numbers), lane))
        return number

    def _push_reserve(self, reserve: Reserve) -> None:
        ceiling = reserve.ceiling()
        self._newest[reserve] = self._push(ceiling, reserve) if ceiling else -1

    def _open_reserve(self, reserve: Reserve, known_ceiling: float) -> None:
        if reserve.ceiling() >= known_ceiling:
            lane = reserve.release()
            if gain := lane.best_gain(self.open):
                self._push(gain, lane)
        self._push_reserve(reserve)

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

    def __init__(self, run: _Run, gain: float, lanes: list[Lane]) -> None:
        self._run, self._gain, self._lanes = run, gain, lanes
        self._watchers: dict[Hashable, dict[Rivals, None]] = defaultdict(dict)
        self._heap: list[tuple[float, int, int, int, Rivals]] = []
        self._stamps = itertools.count(1)
        self._fallen: set[Lane] = set()

    def picks(self) -> Iterator[Pick]:
        run = self._run
        for lane in self._lanes:
            for arrival in lane.newly_tied(self._gain, run.open):
                self._file(lane, arrival, run.runner_up(arrival, lane.user)[1])
            for key, rivals in list(lane.rivals.items()):
                if not self._enter(rivals):
                    del lane.rivals[key]
                elif run.hurried:
                    break
        while pick := self._next():
            yield pick
            for subject in run.take(*pick):
                for rivals in () if run.hurried else list(self._watchers.get(subject, ())):
                    run.spend()
                    self._enter(rivals)
        for lane in self._lanes:
            run.shelve(lane)

    def _next(self) -> tuple[int, str] | None:
        run = self._run
        while self._heap and len(self._fallen) < len(self._lanes):
            *entered, stamp, rivals = heapq.heappop(self._heap)
            lane = rivals.lane
            if stamp != rivals.stamp or lane in self._fallen:
                continue
            if lane.gain_of(lane.groups[-1][0]) != self._gain:
                self._fallen.add(lane)
            elif first := rivals.first(run.open):
                bound, arrival = first
                if run.hurried or list(self._rank(lane, bound, arrival)) == entered:
                    gain, rival = run.runner_up(arrival, lane.user)
                    if gain <= bound or run.hurried:
                        self._enter(rivals)
                        return arrival, lane.user if gain <= self._gain else rival
                    run.spend()
                    rivals.drop_first()
                    self._enter(self._file(lane, arrival, rival))
                self._enter(rivals)
        return None

    def _file(self, lane: Lane, arrival: int, rival: str) -> Rivals:
        run = self._run
        alone = rival == lane.user
        offer = 0.0 if alone else run.offers[arrival][rival]
        key = rival, None if alone or is_ordered(run.users[rival]) else identity(offer)
        rivals = lane.rivals.get(key)
        if rivals is None:
            gain_of, subjects = (
                (float, []) if alone else (run.gain_of[rival], run.subjects(rival, offer))
            )
            rivals = lane.rivals[key] = Rivals(lane, gain_of, subjects)
        rivals.add(arrival, offer)
        return rivals

    def _enter(self, rivals: Rivals) -> bool:
        """Whether the set has an open arrival, which is then in the heap."""
        first = None if rivals.lane in self._fallen else rivals.first(self._run.open)
        if first:
            for subject in rivals.subjects:
                self._watchers[subject][rivals] = None
            rivals.stamp = next(self._stamps)
            heapq.heappush(self._heap, (*self._rank(rivals.lane, *first), rivals.stamp, rivals))
        return first is not None

    def _rank(self, lane: Lane, rival_gain: float, arrival: int) -> tuple[float, int, int]:
        key = self._run.curvature[lane.user] + rival_gain / self._gain
        return round(key, _KEY_DIGITS), arrival, self._run.order[lane.user]
