"""What comes before worth: kept pairs, then minimums, then filled places, then their evenness.

An allocation is better than another if it attains more of the first goal in which they differ.
So a problem always has a best allocation, which is the nearest one if no other meets every goal.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from itertools import chain
from typing import NamedTuple, TypeAlias

from allocator.offline.problem import Problem, Winners

# A count for each goal, in their order.
Attained: TypeAlias = tuple[int, ...]


class Found(NamedTuple):
    """What a solver made of a problem, or of an easier one that has fewer rules."""

    winners: Winners
    # Whether it proved that no allocation attains more of the goals.
    is_nearest: bool
    # On the welfare of the allocations that attain just as much. It is infinite if none is known.
    upper_bound: float


def attained(problem: Problem, winners: Mapping[int, Collection[str]]) -> Attained:
    """How far these winners go towards each goal. More winners never attain less."""
    if not problem.has_goals:
        return ()
    kept = sum(len(users.intersection(winners.get(at, ()))) for at, users in problem.kept.items())
    wins = wins_by_user(winners)
    met = sum(min(minimum, wins[user]) for user, minimum in problem.minimums.items())
    filled = [min(len(x), problem.places(at)) for at, x in winners.items() if problem.fill]
    return kept, met, sum(filled), -sum(count * count for count in filled)


def wins_by_user(winners: Mapping[int, Collection[str]]) -> Counter[str]:
    return Counter(chain.from_iterable(winners.values()))


def needs(problem: Problem, index: int, user: str, wins: int) -> bool:
    """Whether a goal would suffer if a user with so many wins gave this arrival to another."""
    return user in problem.kept.get(index, ()) or wins <= problem.minimums.get(user, 0)
