"""A good allocation quickly: the best of several starts, improved by moving single arrivals."""

import random
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any, cast

from allocator.offline.goals import needs
from allocator.offline.problem import Allocation, Problem, Winners, carry_out, run_online
from allocator.offline.room import Room
from allocator.valuations.base import Account, Offer
from allocator.valuations.specs import AnyValuation, Budget, Linear, Log, Power
from allocator.valuations.summation import Sum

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


def improved(problem: Problem, winners: Winners, order: Sequence[int]) -> Winners:
    """The winners after moving single arrivals, tried in this order, to whoever gains more."""
    moves = _Moves(problem, {index: winners.get(index, []) for index in order})
    for bar in _PASSES:
        if not moves.improve(order, bar) and bar == _EVEN:
            break
    return moves.winners


def completed(problem: Problem, winners: Winners) -> Winners:
    """Every arrival in order, with its worthless wins dropped or its empty places filled.

    Which of the two depends on `decline_worthless`, as it does online. A goal overrides that.
    """
    whole = {index: list(winners.get(index, ())) for index in range(len(problem.offers))}
    if problem.options.decline_worthless and not problem.fill:
        _drop_worthless(problem, whole)
        return whole
    room, holdings = _within_quotas(problem, whole)
    order = {user: place for place, user in enumerate(problem.users)}
    for index, users in whole.items():
        if len(users) < problem.places(index):
            offers = problem.offers[index]
            for user in sorted(offers.keys() - users, key=order.__getitem__):
                is_open = len(users) < problem.places(index) and room.wins_left(user)
                if is_open and _give(room, holdings[user], index, user, offers[user]):
                    users.append(user)
    return whole


def _within_quotas(problem: Problem, winners: Winners) -> tuple[Room, dict[str, "_Holdings"]]:
    """What these winners leave and hold. Any win that does not fit is taken out of them."""
    room, holdings = Room(problem), {u: _Holdings(each) for u, each in problem.users.items()}
    for index, users in winners.items():
        offers = problem.offers[index]
        users[:] = [x for x in users if _give(room, holdings[x], index, x, offers[x])]
    return room, holdings


def _give(room: Room, holdings: "_Holdings", index: int, user: str, offer: Offer) -> bool:
    """Give an arrival to a user if that fits, and say whether it does."""
    if fits := room.take(index, user, holdings.gain(offer) if room.spends_of(user) else 0.0):
        holdings.add(index, offer)
    return fits


def _drop_worthless(problem: Problem, winners: Winners) -> None:
    """Larger offers are taken first, so that none is kept only for having come early."""
    held: dict[str, list[int]] = defaultdict(list)
    for index, users in winners.items():
        for user in users:
            held[user].append(index)
    dropped: set[tuple[int, str]] = set()
    for user, arrivals in held.items():
        alone = problem.users[user].open().gain
        arrivals.sort(key=lambda index: -alone(problem.offers[index][user]))
        wins = len(arrivals)
        # A later offer can make an earlier one needless, which the pass backwards finds.
        for sequence in arrivals, arrivals[::-1]:
            account = problem.users[user].open()
            for index in [each for each in sequence if (each, user) not in dropped]:
                offer = problem.offers[index][user]
                if account.gain(offer) or needs(problem, index, user, wins):
                    account.take(offer)
                else:
                    dropped.add((index, user))
                    wins -= 1
    for index, users in winners.items():
        users[:] = [user for user in users if (index, user) not in dropped]


class _Holdings:
    """One user's arrivals, with the gain of one more and the loss of one less."""

    def __init__(self, valuation: AnyValuation) -> None:
        self.valuation = valuation
        self.offers: dict[int, Offer] = {}
        self._account: Account | None = None
        # Where the value depends only on the sum of the offers, that sum stands for them all.
        self._is_of_sum = isinstance(valuation, Linear | Budget | Log | Power)
        self._total = Sum()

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
            self._total.add(cast(float, offer))
        if self._account is not None:
            self._account.take(offer)

    def remove(self, index: int) -> None:
        offer, self._account = self.offers.pop(index), None
        if self._is_of_sum:
            self._total.add(-cast(float, offer))

    def _without(self, index: int | None) -> Account:
        account = self.valuation.open()
        if not self._is_of_sum:
            for each, offer in self.offers.items():
                if each != index:
                    account.take(offer)
        elif (rest := self._total.value() - cast(Any, self.offers).get(index, 0.0)) > 0.0:
            account.take(rest)
        return account


class _Moves:
    """An allocation that is improved one arrival at a time, within a budget of effort."""

    def __init__(self, problem: Problem, winners: Winners) -> None:
        self.winners = {index: list(users) for index, users in winners.items()}
        self._problem = problem
        self._room, self._holdings = _within_quotas(problem, self.winners)
        self._effort_left = _FREE_EFFORT + _EFFORT_PER_OFFER * sum(map(len, problem.offers))

    def improve(self, order: Sequence[int], bar: float) -> bool:
        """One pass over the arrivals. Returns whether any moved."""
        return sum(self._move(index, bar) for index in order) > 0

    def _move(self, index: int, bar: float) -> bool:
        offers, users, holdings = self._problem.offers[index], self.winners[index], self._holdings
        room = self._room
        takers = [
            (gain, user)
            for user, offer in offers.items()
            if index not in holdings[user].offers
            and room.wins_left(user)
            and (gain := holdings[user].gain(offer)) > 0.0
        ]
        if not takers:
            return False
        loss, giver = 0.0, None
        if len(users) >= self._problem.places(index):
            givers = [
                x for x in users if not needs(self._problem, index, x, len(holdings[x].offers))
            ]
            effort = 2 * sum(holdings[user].cost() for user in givers)
            if not givers or effort > self._effort_left:
                return False
            self._effort_left -= effort
            loss, giver = min((holdings[user].loss(index), user) for user in givers)
        if not (takers := [each for each in takers if each[0] > loss * bar]):
            return False
        if giver is not None:
            room.add(index, giver, loss, -1.0)
        takers.sort(key=lambda each: -each[0])
        taker = next((user for gain, user in takers if room.take(index, user, gain)), None)
        if taker is None:
            if giver is not None:
                room.add(index, giver, loss, 1.0)
            return False
        if giver is not None:
            users.remove(giver)
            holdings[giver].remove(index)
        users.append(taker)
        holdings[taker].add(index, offers[taker])
        return True
