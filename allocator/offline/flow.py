"""A problem as a flow: from a root to each arrival, on to its winners, and back to the root.

With only `linear` and `top_k` users and no named quota, the best flow is the best allocation. For
any other problem it is a relaxation, which has no quotas and counts each offer's value alone.
"""

import math
from collections.abc import Callable
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike, NDArray

from allocator.offline.circulation import Circulation, Integers
from allocator.offline.goals import Found
from allocator.offline.problem import Problem, grouped
from allocator.roster import UNLIMITED, limit_of
from allocator.valuations.specs import Linear, TopK

_ROOT = 0


def is_flow(problem: Problem) -> bool:
    """Whether the best flow is the problem's own optimum."""
    return not problem.quotas and all(isinstance(x, Linear | TopK) for x in problem.users.values())


def best_flow(problem: Problem, should_stop: Callable[[], bool]) -> Found:
    """The flow that attains most of the goals, and among those has the most worth.

    Of several such, it is one that fills most places, most evenly.
    """
    network = _Network(problem)
    tails, heads, capacities, urgencies, worths, evenness = network.columns()
    circulation = Circulation(tails, heads, capacities)
    goals = urgencies + evenness if problem.fill else urgencies
    is_nearest = circulation.maximise(goals, should_stop) == 0.0
    gap = circulation.maximise(worths, should_stop) if is_nearest else math.inf
    if not problem.fill and circulation.flows[evenness > 0.0].min(initial=1) == 0:
        circulation.maximise(evenness, should_stop)
    used, names = np.flatnonzero(circulation.flows), list(problem.users)
    won = used[used < len(network.arrivals)]
    pairs = zip(network.arrivals[won].tolist(), network.users[won].tolist(), strict=True)
    winners = grouped((index, names[user]) for index, user in pairs)
    return Found(winners, is_nearest, math.fsum(worths[used]) + gap)


class _Network:
    """The arcs, of which the first are the pairs of `arrivals` and `users`, in that order.

    Each arc has a worth, an urgency for kept pairs and minimums, and an evenness for places. A
    cycle meets the root only once, so a goal comes first if it counts more than twice the next.
    """

    def __init__(self, problem: Problem) -> None:
        self._arcs: list[tuple[np.ndarray, ...]] = []
        self._nodes = _ROOT + 1
        offers, numbers = problem.offers, {user: at for at, user in enumerate(problem.users)}
        sizes = np.array([len(each) for each in offers], np.int64)
        self.arrivals = np.repeat(np.arange(len(offers)), sizes)
        self.users = np.fromiter(map(numbers.__getitem__, chain.from_iterable(offers)), np.int64)
        places = np.minimum(sizes, np.fromiter(map(problem.places, range(len(offers))), np.int64))
        most_places = int(places.max(initial=0))
        of_minimum = 2 * most_places + 1
        arrival_nodes, user_nodes = self._new_nodes(len(offers)), self._new_nodes(len(numbers))
        offered = np.bincount(self.users, minlength=len(numbers))
        most = np.minimum(offered, [limit_of(each.capacity) for each in problem.users.values()])
        # A pair that can never be won is closed, or rounding its worth could swamp the optimum.
        is_open = (places[self.arrivals] > 0) & (most[self.users] > 0)
        self._add_pairs(problem, arrival_nodes, user_nodes, is_open, 2 * of_minimum + 1)
        # Each further place of an arrival counts less, which spreads the winners evenly.
        for place in range(most_places):
            self._add(_ROOT, arrival_nodes[places > place], 1, evenness=most_places - place)
        fewest = np.minimum(most, [problem.minimums.get(user, 0) for user in numbers])
        self._add(user_nodes, _ROOT, fewest, of_minimum)
        self._add(user_nodes, _ROOT, most - fewest)

    def columns(self) -> list[np.ndarray]:
        """Every arc's tail, head, capacity, urgency, worth and evenness."""
        arcs, self._arcs = self._arcs, []
        return [np.concatenate(column) for column in zip(*arcs, strict=True)]

    def _add_pairs(
        self,
        problem: Problem,
        arrival_nodes: Integers,
        user_nodes: Integers,
        is_open: NDArray[np.bool_],
        of_kept: int,
    ) -> None:
        """A win counts by passing through its user's second node, which admits only `k`."""
        alone = {user: valuation.open().gain for user, valuation in problem.users.items()}
        worths = np.fromiter(
            (alone[user](offer) for offers in problem.offers for user, offer in offers.items()),
            np.float64,
        )
        urgencies = np.zeros(len(worths))
        for index, kept in problem.kept.items():
            first, is_kept = (
                self.arrivals.searchsorted(index),
                [x in kept for x in problem.offers[index]],
            )
            urgencies[first + np.flatnonzero(is_kept)] = of_kept
        valuations = problem.users.values()
        counted = np.array(
            [x.k if isinstance(x, TopK) else UNLIMITED for x in valuations], np.int64
        )
        counting_nodes = self._new_nodes(len(counted))
        heads = counting_nodes[self.users]
        # A goal may need a win that does not count. Such a pair forks at a node of its own.
        has_surplus = counted < [limit_of(each.capacity) for each in valuations]
        forks = np.flatnonzero(has_surplus[self.users] & is_open & problem.has_goals)
        fork_nodes, fork_worths = self._new_nodes(len(forks)), worths[forks]
        heads[forks], worths[forks] = fork_nodes, 0.0
        self._add(arrival_nodes[self.arrivals], heads, is_open, urgencies, worths)
        self._add(fork_nodes, counting_nodes[self.users[forks]], 1, worths=fork_worths)
        self._add(fork_nodes, user_nodes[self.users[forks]], 1)
        self._add(counting_nodes, user_nodes, np.minimum(counted, len(problem.offers)))

    def _new_nodes(self, count: int) -> Integers:
        self._nodes += count
        return np.arange(self._nodes - count, self._nodes)

    def _add(
        self,
        tails: ArrayLike,
        heads: ArrayLike,
        capacities: ArrayLike,
        urgencies: ArrayLike = 0.0,
        worths: ArrayLike = 0.0,
        evenness: ArrayLike = 0.0,
    ) -> None:
        whole = (np.asarray(each, np.int64) for each in (tails, heads, capacities))
        profits = (np.asarray(each, np.float64) for each in (urgencies, worths, evenness))
        self._arcs.append(np.broadcast_arrays(*whole, *profits))
