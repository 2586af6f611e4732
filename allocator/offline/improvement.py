"""A good allocation quickly: the best of several starts, improved by moving single arrivals."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any, cast

from allocator.offline.problem import Allocation, Problem, carry_out, run_online
from allocator.valuations.base import Account, Offer
from allocator.valuations.specs import AnyValuation, Budget, Linear, Log, Power

_SHUFFLES = 3
# Accounts only grow, so the loss from giving up an arrival is known only by building one anew.
# This many offers may be taken for that, for each offer of the problem.
_EFFORT_PER_OFFER, _FREE_EFFORT = 3, 200_000
# For each pass, what a move must gain over what it loses. Even moves open the way for better ones.
_BETTER, _EVEN = 1 + 1e-12, 1 - 1e-12
_PASSES = _BETTER, _EVEN, _EVEN, _BETTER, _BETTER


def best_of(problem: Problem, known: list[Allocation]) -> Allocation:
    """Find an allocation that is no worse than any of `known`, in time linear in the problem."""
    # Shuffled, any log is a steady stream of known length, which is where pacing does best.
    order, rng = list(range(len(problem.offers))), random.Random(0)

    def paced() -> Allocation:
        rng.shuffle(order)
        epoch = problem.open("paced", guarantee=0.0, expected_arrivals=None)
        return run_online(problem, epoch, order)

    starts = chain(known, (paced() for _ in range(_SHUFFLES)))
    start = max(starts, key=lambda each: each.welfare)
    moved = improved(problem, start.winners, order)
    candidates = (dict(sorted(each.items())) for each in (moved, start.winners))
    allocations = [carry_out(problem, completed(problem, x), greedy=False) for x in candidates]
    return max(allocations, key=lambda allocation: allocation.welfare)


def improved(
    problem: Problem, winners: dict[int, list[str]], order: Sequence[int]
) -> dict[int, list[str]]:
    """The winners after moving single arrivals, tried in this order, to whoever gains more."""
    moves = _Moves(problem, {index: winners.get(index, []) for index in order})
    for bar in _PASSES:
        if not moves.improve(order, bar) and bar == _EVEN:
            break
    return moves.winners


def completed(problem: Problem, winners: dict[int, list[str]]) -> dict[int, list[str]]:
    """Every arrival in order, with its worthless wins dropped or its empty places filled.

    Which of the two depends on `decline_worthless`, as it does online.
    """
    whole = {index: list(winners.get(index, ())) for index in range(len(problem.offers))}
    if problem.options.decline_worthless:
        _drop_worthless(problem, whole)
        return whole
    wins, most_wins = Counter(chain.from_iterable(whole.values())), problem.most_wins()
    order = {user: place for place, user in enumerate(problem.users)}
    for index, users in whole.items():
        if len(users) < problem.places(index):
            for user in sorted(problem.offers[index].keys() - users, key=order.__getitem__):
                has_room = wins[user] < most_wins[user]
                if has_room and len(users) < problem.places(index):
                    users.append(user)
                    wins[user] += 1
    return whole


def _drop_worthless(problem: Problem, winners: dict[int, list[str]]) -> None:
    """Larger offers are taken first, so that none is kept only for having come early."""
    held: dict[str, list[int]] = defaultdict(list)
    for index, users in winners.items():
        for user in users:
            held[user].append(index)
    dropped: set[tuple[int, str]] = set()
    for user, arrivals in held.items():
        alone = problem.users[user].open().gain
        arrivals.sort(key=lambda index: -alone(problem.offers[index][user]))
        # A later offer can make an earlier one needless, which the pass backwards finds.
        for sequence in arrivals, arrivals[::-1]:
            account = problem.users[user].open()
            for index in [each for each in sequence if (each, user) not in dropped]:
                if account.gain(offer := problem.offers[index][user]):
                    account.take(offer)
                else:
                    dropped.add((index, user))
    for index, users in winners.items():
        users[:] = [user for user in users if (index, user) not in dropped]


class _Holdings:
    """One user's arrivals, with the gain of one more and the loss of one less."""

    def __init__(self, valuation: AnyValuation, offers: dict[int, Offer], room: int) -> None:
        self.valuation, self.offers = valuation, offers
        self.room = room
        self._account: Account | None = None
        # Where the value depends only on the sum of the offers, that sum stands for them all.
        self._is_of_sum = isinstance(valuation, Linear | Budget | Log | Power)
        self._total = math.fsum(cast(Any, offers.values())) if self._is_of_sum else 0.0

    def cost(self) -> int:
        """The effort that `loss` takes, counted in offers taken."""
        return 0 if self._is_of_sum else len(self.offers)

    def gain(self, offer: Offer) -> float:
        if self._account is None:
            self._account = self._without(None)
        return self._account.gain(offer)

    def loss(self, index: int) -> float:
        return self._without(index).gain(self.offers[index])

    def add(self, index: int, offer: Offer) -> None:
        self.offers[index] = offer
        if self._is_of_sum:
            self._total += cast(float, offer)
        if self._account is not None:
            self._account.take(offer)

    def remove(self, index: int) -> None:
        offer, self._account = self.offers.pop(index), None
        if self._is_of_sum:
            self._total -= cast(float, offer)

    def _without(self, index: int | None) -> Account:
        account = self.valuation.open()
        if not self._is_of_sum:
            for each, offer in self.offers.items():
                if each != index:
                    account.take(offer)
        elif (rest := self._total - cast(Any, self.offers).get(index, 0.0)) > 0.0:
            account.take(rest)
        return account


class _Moves:
    """An allocation that is improved one arrival at a time, within a budget of effort."""

    def __init__(self, problem: Problem, winners: dict[int, list[str]]) -> None:
        self.winners = {index: list(users) for index, users in winners.items()}
        self._problem = problem
        held: dict[str, dict[int, Offer]] = {user: {} for user in problem.users}
        for index, users in winners.items():
            for user in users:
                held[user][index] = problem.offers[index][user]
        room = problem.most_wins()
        self._holdings = {
            user: _Holdings(each, held[user], room[user]) for user, each in problem.users.items()
        }
        self._effort_left = _FREE_EFFORT + _EFFORT_PER_OFFER * sum(map(len, problem.offers))

    def improve(self, order: Sequence[int], bar: float) -> bool:
        """One pass over the arrivals. Returns whether any moved."""
        return sum(self._move(index, bar) for index in order) > 0

    def _move(self, index: int, bar: float) -> bool:
        offers, users, holdings = self._problem.offers[index], self.winners[index], self._holdings
        best_gain, taker = 0.0, None
        for user, offer in offers.items():
            each = holdings[user]
            may_win = index not in each.offers and len(each.offers) < each.room
            if may_win and (gain := each.gain(offer)) > best_gain:
                best_gain, taker = gain, user
        if taker is None:
            return False
        if len(users) >= self._problem.places(index):
            effort = 2 * sum(holdings[user].cost() for user in users)
            if not users or effort > self._effort_left:
                return False
            self._effort_left -= effort
            loss, giver = min((holdings[user].loss(index), user) for user in users)
            if best_gain <= loss * bar:
                return False
            users.remove(giver)
            holdings[giver].remove(index)
        users.append(taker)
        holdings[taker].add(index, offers[taker])
        return True
