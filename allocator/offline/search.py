"""The optimum for any valuations, by branch and bound. It is exponential: for small instances."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from allocator.certificate.dual import offer_shares
from allocator.certificate.solver import Solution
from allocator.offline.problem import Problem
from allocator.valuations.base import Account

# A branch must promise this much more than the best so far, which is far inside the 1e-9 allowed.
_WORTH_A_LOOK = 1 + 1e-11


class Search:
    """A branch is cut by the dual bound less what its picks gave up, or by the gains still open."""

    def __init__(self, problem: Problem, dual: Solution, welfare_to_beat: float) -> None:
        self.best: dict[int, str] | None = None
        self._best_welfare = welfare_to_beat
        self._users, self._upper_bound = problem.users, dual.upper_bound
        self._accounts: dict[str, Account[Any]] = {
            user: valuation.open() for user, valuation in problem.users.items()
        }
        self._picks: dict[int, str] = {}
        self._offers = {index: offers for index, offers in enumerate(problem.offers) if offers}
        shares = offer_shares(problem.users, dual.prices, list(self._offers.values()))
        self._regrets = {
            index: sorted((max(each.values()) - share, user) for user, share in each.items())
            for index, each in zip(self._offers, shares, strict=True)
        }
        # The clearest choices first: their other branches are cut at once.
        self._order = sorted(
            self._offers, key=lambda i: -next(iter(self._regrets[i][1:]), [math.inf])[0]
        )

    def run(self, should_stop: Callable[[], bool]) -> bool:
        """Whether the search was complete. `best` stays None if nothing beat the given welfare."""
        stack = [self._branches(0, 0.0, self._upper_bound)]
        while stack and not should_stop():
            if (branch := next(stack[-1], None)) is None:
                stack.pop()
            else:
                stack.append(self._branches(len(stack), *branch))
        return not stack

    def _branches(self, depth: int, welfare: float, bound: float) -> Iterator[tuple[float, float]]:
        if depth == len(self._order):
            if welfare > self._best_welfare:
                self.best, self._best_welfare = dict(self._picks), welfare
            return
        index, accounts = self._order[depth], self._accounts
        by_gains = welfare + sum(
            max(accounts[user].gain(offer) for user, offer in self._offers[later].items())
            for later in self._order[depth:]
        )
        for regret, user in self._regrets[index]:
            if min(by_gains, bound - regret) <= self._best_welfare * _WORTH_A_LOOK:
                return
            before, offer = accounts[user], self._offers[index][user]
            accounts[user] = self._users[user].open().load(before.dump())
            accounts[user].take(offer)
            self._picks[index] = user
            yield welfare + before.gain(offer), bound - regret
            accounts[user] = before
