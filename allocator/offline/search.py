"""The optimum for any valuations, by branch and bound. It is exponential: for small instances."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from itertools import chain

from allocator.certificate.dual import Pricing
from allocator.certificate.solver import Solution
from allocator.messages.certificates import Prices
from allocator.offline.goals import Attained, Found, attained
from allocator.offline.problem import Allocation, Problem, Winners, run_online
from allocator.offline.room import Room
from allocator.roster import UNLIMITED

# A branch must promise this much more than the best so far, which is far inside the 1e-9 allowed.
_WORTH_A_LOOK = 1 + 1e-11
# The bound less what was given up is a difference of large numbers, and may round down this much.
_ROUNDING = 1e-13


class Search:
    """Each step gives one offer its arrival or not.

    A branch is cut by the dual bound less what its picks gave up, or by the gains still open,
    unless it may yet attain more of the goals than the best so far.
    """

    def __init__(
        self, problem: Problem, dual: Solution, start: Allocation, ceiling: Attained
    ) -> None:
        """`start` is the allocation to beat, and none attains more than `ceiling`."""
        self._best, self._best_welfare = start.winners, start.welfare
        self._best_goals, self._ceiling = attained(problem, start.winners), ceiling
        self._problem, self._upper_bound = problem, dual.upper_bound * (1 + _ROUNDING)
        self._accounts = {user: valuation.open() for user, valuation in problem.users.items()}
        self._room = room = Room(problem)
        self._unlimited = {
            x
            for x in problem.users
            if room.wins_left(x) == UNLIMITED and not room.has_named_quota(x)
        }
        self._winners: Winners = {}
        self._shares = _ranked_shares(problem, dual.prices)
        # The clearest choices come first, as their other branches are cut at once.
        self._order = sorted(self._shares, key=lambda index: -self._lead(index))

    def run(self, should_stop: Callable[[], bool]) -> Found:
        """The best winners found. Only a search that was complete proves anything."""
        stack = [self._branches(0, 0.0, self._upper_bound)]
        while stack and not should_stop():
            if (branch := next(stack[-1], None)) is None:
                stack.pop()
                continue
            promise = self._goals_in_reach(len(stack)), min(branch[1:])
            if promise > (self._best_goals, self._best_welfare * _WORTH_A_LOOK):
                stack.append(self._branches(len(stack), *branch[:2]))
        return Found(self._best, not stack, self._best_welfare)

    def _goals_in_reach(self, depth: int) -> Attained:
        """What would be attained if every arrival from this depth on went to all its users."""
        if not self._problem.has_goals:
            return ()
        undecided = {index: self._problem.offers[index] for index in self._order[depth:]}
        return min(self._ceiling, attained(self._problem, self._winners | undecided))

    def _lead(self, index: int) -> float:
        shares, places = self._shares[index], self._problem.places(index)
        return shares[places - 1][0] - shares[places][0] if len(shares) > places else math.inf

    def _branches(
        self, depth: int, welfare: float, bound: float
    ) -> Iterator[tuple[float, float, float]]:
        """Each way to fill one arrival, as the welfare and the two bounds that follow."""
        if depth == len(self._order):
            merit = attained(self._problem, self._winners), welfare
            if merit > (self._best_goals, self._best_welfare):
                self._best, (self._best_goals, self._best_welfare) = dict(self._winners), merit
            return
        index, accounts = self._order[depth], self._accounts
        offers, shares = self._problem.offers[index], self._shares[index]
        by_gains = welfare + sum(map(self._open_gains, self._order[depth:]))
        most = sum(share for share, _ in shares[: self._problem.places(index)])
        for chosen in self._choices(index):
            users = [user for _, user in chosen]
            before = {user: accounts[user] for user in users}
            gains = {user: before[user].gain(offers[user]) for user in users}
            taken = [user for user in users if self._room.take(index, user, gains[user])]
            if taken == users:
                for user in users:
                    accounts[user] = self._problem.users[user].open()
                    accounts[user].load(before[user].dump())
                    accounts[user].take(offers[user])
                self._winners[index] = users
                given_up = most - sum(share for share, _ in chosen) if most < math.inf else 0.0
                yield welfare + sum(gains.values()), bound - given_up, by_gains
                accounts.update(before)
            for user in taken:
                self._room.add(index, user, gains[user], -1.0)

    def _choices(self, index: int) -> Iterator[tuple[tuple[float, str], ...]]:
        """One more win never harms a user who has no quota, so they fill what they can."""
        free = [each for each in self._shares[index] if self._room.wins_left(each[1])]
        unlimited = sum(user in self._unlimited for _, user in free)
        places = self._problem.places(index)
        for size in range(min(places, len(free)), min(places, unlimited) - 1, -1):
            yield from itertools.combinations(free, size)

    def _open_gains(self, index: int) -> float:
        offers = self._problem.offers[index].items()
        gains = [(self._accounts[user].gain(offer), user) for user, offer in offers]
        fitting = [gain for gain, user in gains if self._room.fits(index, user, gain)]
        return sum(heapq.nlargest(self._problem.places(index), fitting))


def _ranked_shares(problem: Problem, prices: Prices) -> dict[int, list[tuple[float, str]]]:
    """For each arrival that can have a winner, its offers' shares from the largest down."""
    history = run_online(problem, problem.open()).epoch.history
    pricing = Pricing(history.columns, prices)
    shares = chain.from_iterable(pricing.shares(table).tolist() for table in history.tables())
    return {
        index: sorted(
            ((next(shares) if offer else 0.0, user) for user, offer in offers.items()),
            key=lambda each: -each[0],
        )
        for index, offers in enumerate(problem.offers)
        if offers and problem.places(index)
    }
