"""The optimum for piecewise-linear valuations, as a mixed-integer program."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

from allocator.offline.goals import Found
from allocator.offline.highs import maximise
from allocator.offline.problem import Problem, Winners, grouped
from allocator.offline.room import Room
from allocator.quotas.accounts import QuotaAccount
from allocator.valuations.base import Topics
from allocator.valuations.specs import Budget, Coverage, Linear, TopK, Valuation


def is_piecewise_linear(valuation: Valuation) -> bool:
    """Whether an integer program can express the valuation exactly."""
    return isinstance(valuation, Linear | Budget | TopK | Coverage)


def _useful_pairs(problem: Problem, room: Room) -> list[tuple[int, str]]:
    """The pairs of arrival and user that an optimum may need.

    A `top_k` user has no use for an offer below k others for which nobody competes, unless a
    quota makes it the cheaper one or a goal needs it. No pair is needed that does not fit its
    quotas even alone.
    """
    uncontested: dict[str, list[Any]] = defaultdict(list)
    for index, offers in enumerate(problem.offers):
        for user, offer in offers.items() if len(offers) <= problem.places(index) else ():
            uncontested[user].append(offer)
    floors: dict[str, Any] = {}
    for user, valuation in problem.users.items():
        counted = _counted_wins(valuation, room.wins_left(user))
        if room.wins_left(user) == 0:
            floors[user] = None
        elif problem.has_goals:
            continue
        elif valuation.parameter() == 0:
            floors[user] = None
        elif counted and len(uncontested[user]) >= counted and not room.has_named_quota(user):
            floors[user] = sorted(uncontested[user])[-counted]
    pairs = [
        (index, user)
        for index, offers in enumerate(problem.offers)
        for user, offer in (offers.items() if problem.places(index) else ())
        if user not in floors or (floors[user] is not None and offer >= floors[user])
    ]
    if not problem.quotas:
        return pairs
    alone = {user: valuation.open().gain for user, valuation in problem.users.items()}
    return [
        (i, user) for i, user in pairs if room.fits(i, user, alone[user](problem.offers[i][user]))
    ]


def _counted_wins(valuation: Valuation, most_wins: int) -> int | None:
    """Where a user's value is the sum of their best few offers, how many those are."""
    if isinstance(valuation, TopK):
        return min(valuation.k, most_wins)
    return most_wins if isinstance(valuation, Linear) else None


class Program:
    """A problem as an integer program, for HiGHS.

    Every variable is in [0, 1], and every row is a sum with an upper limit.

    Each profit can be earned by some allocation, so the optimum is at least the largest. That is
    what makes the solver's absolute tolerances small against the result. Goals can stand in the
    way of that, and the bound is then true but may prove no optimum.
    """

    def __init__(self, problem: Problem) -> None:
        room = Room(problem)
        self._pairs = _useful_pairs(problem, room)
        self._profits = [0.0] * len(self._pairs)
        # The variables that must be 0 or 1, beside the pairs.
        self._switches: list[int] = []
        self._has_goals = problem.has_goals
        self._rows: list[tuple[dict[int, float], float]] = []
        by_arrival: dict[int, dict[int, float]] = defaultdict(dict)
        by_user: dict[str, dict[int, Any]] = defaultdict(dict)
        for variable, (index, user) in enumerate(self._pairs):
            by_arrival[index][variable] = 1.0
            by_user[user][variable] = problem.offers[index][user]
        for index, row in by_arrival.items():
            self._limit(row, problem.places(index))
        used: dict[QuotaAccount, dict[int, float]] = defaultdict(dict)
        for user, offers in by_user.items():
            spends = room.spends_of(user)
            value = self._add_user(problem.users[user], offers, room.wins_left(user), bool(spends))
            for account in spends:
                used[account] |= value
        for variable, (index, user) in enumerate(self._pairs if problem.quotas else ()):
            for charge in room.charges(index, user, 0.0):
                if charge.account.terms.name in problem.quotas:
                    used[charge.account][variable] = charge.amount
        for account, row in used.items():
            if math.fsum(row.values()) > account.limit:
                self._rows.append(({at: x / account.limit for at, x in row.items()}, 1.0))
        self._goals = self._add_goals(problem, by_arrival, by_user)

    def solve(self, seconds_left: Callable[[], float]) -> Found:
        """Maximise each goal in turn, and hold it there, and then the profit."""
        whole, rows = [*range(len(self._pairs)), *self._switches], list(self._rows)
        values: list[float] = []
        for goal in filter(None, self._goals):
            counts = [goal.get(at, 0.0) for at in range(len(self._profits))]
            found, bound = maximise(counts, rows, whole, seconds_left)
            values = found or values
            reached = round(math.fsum(count * x for count, x in zip(counts, found, strict=False)))
            if not found or bound > reached + 0.5:
                return Found(self._winners(values), False, math.inf)
            rows.append(({at: -count for at, count in goal.items()}, -reached))
        found, bound = maximise(self._profits, rows, whole, seconds_left)
        return Found(self._winners(found or values), True, bound)

    def _winners(self, values: list[float]) -> Winners:
        return grouped(pair for pair, x in zip(self._pairs, values, strict=False) if x > 0.5)

    def _add_goals(
        self,
        problem: Problem,
        by_arrival: dict[int, dict[int, float]],
        by_user: dict[str, dict[int, Any]],
    ) -> list[dict[int, float]]:
        """For each goal in order, what each variable adds to it."""
        kept = {
            at: 1.0 for at, (i, user) in enumerate(self._pairs) if user in problem.kept.get(i, ())
        }
        met: dict[int, float] = {}
        for user in [each for each in by_user if problem.minimums.get(each)]:
            met[share := self._variable(0.0)] = minimum = min(
                problem.minimums[user], len(by_user[user])
            )
            self._rows.append((dict.fromkeys(by_user[user], -1.0) | {share: minimum}, 0.0))
        # Each further place of an arrival counts less, which spreads the winners evenly.
        evenness: dict[int, float] = {}
        most = max(map(problem.places, by_arrival), default=0)
        for index, pairs in by_arrival.items() if problem.fill else ():
            places = [self._variable(0.0) for _ in range(min(problem.places(index), len(pairs)))]
            evenness |= {place: most - at for at, place in enumerate(places)}
            self._rows.append((dict.fromkeys(pairs, -1.0) | dict.fromkeys(places, 1.0), 0.0))
        return [kept, met, dict.fromkeys(evenness, 1.0), evenness if most > 1 else {}]

    def _variable(self, profit: float) -> int:
        self._profits.append(profit)
        return len(self._profits) - 1

    def _limit(self, variables: Collection[int], most: int) -> None:
        if len(variables) > most:
            self._rows.append((dict.fromkeys(variables, 1.0), float(most)))

    def _add_user(
        self, valuation: Valuation, offers: dict[int, Any], most_wins: int, is_spent: bool
    ) -> dict[int, float]:
        """Add a user's profits and rows.

        With `is_spent`, it returns a sum that is never below their value before its weight. Their
        profits would not do, since the solver could understate those to slip under a quota.
        """
        counted = _counted_wins(valuation, most_wins)
        self._limit(offers, most_wins if counted is None or self._has_goals else counted)
        if valuation.parameter() == 0:
            return {}
        if self._has_goals and counted is not None and counted < min(most_wins, len(offers)):
            return self._add_surplus(valuation, offers, counted, is_spent)
        if isinstance(valuation, Coverage):
            return self._add_coverage(valuation, offers, is_spent)
        if isinstance(valuation, Budget) and math.fsum(offers.values()) > valuation.budget:
            return self._add_budget(valuation, offers, most_wins, is_spent)
        for given, offer in offers.items():
            self._profits[given] = valuation.weight * offer
        return offers

    def _add_surplus(
        self, valuation: Valuation, offers: dict[int, float], k: int, is_spent: bool
    ) -> dict[int, float]:
        """A `top_k` user, to whom a goal may give more wins than count."""
        counted = {self._variable(valuation.weight * x): given for given, x in offers.items()}
        self._rows += [({at: 1.0, given: -1.0}, 0.0) for at, given in counted.items()]
        self._limit(counted, k)
        if not is_spent or not (largest := max(offers.values())):
            return {}
        # The best k add up to at most k times any threshold, plus each offer's excess over that.
        value = {(threshold := self._variable(0.0)): k * largest}
        for given, offer in offers.items():
            value[excess := self._variable(0.0)] = largest
            self._rows.append(({given: offer / largest, threshold: -1.0, excess: -1.0}, 0.0))
        return value

    def _add_coverage(
        self, valuation: Coverage, offers: dict[int, Topics], is_spent: bool
    ) -> dict[int, float]:
        topics: dict[str, list[tuple[int, int, float]]] = defaultdict(list)
        for given, amounts in offers.items():
            for topic, amount in amounts.items():
                counted = self._variable(valuation.weight * valuation.topic_weight(topic) * amount)
                self._rows.append(({counted: 1.0, given: -1.0}, 0.0))
                topics[topic].append((counted, given, amount))
        value: dict[int, float] = {}
        for topic, entries in topics.items():
            self._limit([counted for counted, _, _ in entries], 1)
            if is_spent:
                best, largest = self._variable(0.0), max(amount for _, _, amount in entries)
                self._rows += [({at: x / largest, best: -1.0}, 0.0) for _, at, x in entries]
                value[best] = valuation.topic_weight(topic) * largest
        return value

    def _add_budget(
        self, valuation: Budget, offers: dict[int, float], most_wins: int, is_spent: bool
    ) -> dict[int, float]:
        """The value is the part of the budget that is spent, which the offers won must cover."""
        largest = heapq.nlargest(most_wins, offers.values())
        reachable = min(valuation.budget, math.fsum(largest))
        parts = {given: min(1.0, offer / reachable) for given, offer in offers.items()}
        spent = self._variable(valuation.weight * reachable)
        self._rows.append(({given: -part for given, part in parts.items()} | {spent: 1.0}, 0.0))
        if is_spent:
            # Either all of the budget is spent, or each offer won is paid in full.
            self._switches.append(is_full := self._variable(0.0))
            self._rows.append(({is_full: 1.0, spent: -1.0}, 0.0))
            self._rows.append((parts | {spent: -1.0, is_full: -math.fsum(parts.values())}, 0.0))
        return {spent: reachable}
