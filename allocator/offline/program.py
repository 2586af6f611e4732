"""The optimum for piecewise-linear valuations, as a mixed-integer program."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

from allocator.offline.highs import maximise
from allocator.offline.problem import Problem, grouped
from allocator.valuations.base import Topics
from allocator.valuations.specs import Budget, Coverage, Linear, TopK, Valuation


def is_piecewise_linear(valuation: Valuation) -> bool:
    """Whether an integer program can express the valuation exactly."""
    return isinstance(valuation, Linear | Budget | TopK | Coverage)


def _useful_pairs(problem: Problem, most_wins: dict[str, int]) -> list[tuple[int, str]]:
    """The pairs of arrival and user that an optimum may need.

    A `top_k` user has no use for an offer below k others for which nobody competes.
    """
    uncontested: dict[str, list[Any]] = defaultdict(list)
    for index, offers in enumerate(problem.offers):
        for user, offer in offers.items() if len(offers) <= problem.places(index) else ():
            uncontested[user].append(offer)
    floors: dict[str, Any] = {}
    for user, valuation in problem.users.items():
        counted = _counted_wins(valuation, most_wins[user])
        if most_wins[user] == 0 or counted == 0 or valuation.parameter() == 0:
            floors[user] = None
        elif counted is not None and len(uncontested[user]) >= counted:
            floors[user] = sorted(uncontested[user])[-counted]
    return [
        (index, user)
        for index, offers in enumerate(problem.offers)
        for user, offer in (offers.items() if problem.places(index) else ())
        if user not in floors or (floors[user] is not None and offer >= floors[user])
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
    what makes the solver's absolute tolerances small against the result.
    """

    def __init__(self, problem: Problem) -> None:
        most_wins = problem.most_wins()
        self._pairs = _useful_pairs(problem, most_wins)
        self._profits = [0.0] * len(self._pairs)
        self._rows: list[tuple[dict[int, float], float]] = []
        by_arrival: dict[int, dict[int, float]] = defaultdict(dict)
        by_user: dict[str, dict[int, Any]] = defaultdict(dict)
        for variable, (index, user) in enumerate(self._pairs):
            by_arrival[index][variable] = 1.0
            by_user[user][variable] = problem.offers[index][user]
        for index, row in by_arrival.items():
            self._limit(row, problem.places(index))
        for user, offers in by_user.items():
            self._add_user(problem.users[user], offers, most_wins[user])

    def solve(self, seconds_left: Callable[[], float]) -> tuple[dict[int, list[str]], float]:
        """The best winners found, and a bound on the optimum, which may be infinite."""
        if not any(self._profits):
            return {}, 0.0
        # With no variable but the pairs the problem is a flow, whose vertices are whole.
        whole = 0 if len(self._profits) == len(self._pairs) else len(self._pairs)
        values, bound = maximise(self._profits, self._rows, whole, seconds_left)
        return grouped(p for p, x in zip(self._pairs, values, strict=False) if x > 0.5), bound

    def _variable(self, profit: float) -> int:
        self._profits.append(profit)
        return len(self._profits) - 1

    def _limit(self, variables: Collection[int], most: int) -> None:
        if len(variables) > most:
            self._rows.append((dict.fromkeys(variables, 1.0), float(most)))

    def _add_user(self, valuation: Valuation, offers: dict[int, Any], most_wins: int) -> None:
        counted = _counted_wins(valuation, most_wins)
        self._limit(offers, most_wins if counted is None else counted)
        if isinstance(valuation, Coverage):
            self._add_coverage(valuation, offers)
        elif isinstance(valuation, Budget) and math.fsum(offers.values()) > valuation.budget:
            self._add_budget(valuation, offers, most_wins)
        else:
            for given, offer in offers.items():
                self._profits[given] = valuation.weight * offer

    def _add_coverage(self, valuation: Coverage, offers: dict[int, Topics]) -> None:
        topics: dict[str, list[int]] = defaultdict(list)
        for given, amounts in offers.items():
            for topic, amount in amounts.items():
                counted = self._variable(valuation.weight * valuation.topic_weight(topic) * amount)
                self._rows.append(({counted: 1.0, given: -1.0}, 0.0))
                topics[topic].append(counted)
        for variables in topics.values():
            self._limit(variables, 1)

    def _add_budget(self, valuation: Budget, offers: dict[int, float], most_wins: int) -> None:
        """The value is the part of the budget that is spent, which the offers won must cover."""
        largest = heapq.nlargest(most_wins, offers.values())
        reachable = min(valuation.budget, math.fsum(largest))
        row = {given: -min(1.0, offer / reachable) for given, offer in offers.items()}
        self._rows.append(({**row, self._variable(valuation.weight * reachable): 1.0}, 0.0))
