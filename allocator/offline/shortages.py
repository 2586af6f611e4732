"""Which goals an allocation misses, and why, given that no allocation comes nearer to them."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from allocator.errors import listed, quote
from allocator.offline.goals import wins_by_user
from allocator.offline.problem import Problem, Winners
from allocator.roster import limit_of

_MOST_NAMED = 5
_NO_ROOM = "a quota has no room"


@dataclass(frozen=True)
class Shortfall:
    """A user's wins, which are below their minimum. Field names are those of `solve --json`."""

    minimum: int
    wins: int
    why: str


@dataclass(frozen=True)
class Unkept:
    """A pair that was to be kept and is not. Field names are those of `solve --json`."""

    id: str
    user: str
    why: str


def shortfalls(problem: Problem, winners: Winners) -> dict[str, Shortfall]:
    """The users who are below their minimum."""
    wins = wins_by_user(winners)
    short = {user: minimum for user, minimum in problem.minimums.items() if wins[user] < minimum}
    offered: dict[str, list[int]] = defaultdict(list)
    for index, offers in enumerate(problem.offers if short else ()):
        for user in offers if problem.places(index) else ():
            offered[user].append(index)
    reasons: dict[str, str] = {}
    for user, minimum in short.items():
        if len(offered[user]) < minimum:
            reasons[user] = f"they have an offer in {len(offered[user]):,} arrival(s)"
        elif wins[user] == problem.users[user].capacity:
            reasons[user] = f"their capacity is {wins[user]:,}"
    contending = [user for user in short if user not in reasons]
    for rivals, is_tight in _groups_of_rivals(problem, winners, wins, offered, contending):
        reason = _too_few_places(problem, rivals, wins) if is_tight else _NO_ROOM
        reasons |= {user: reason for user in rivals if user not in reasons}
    return {user: Shortfall(minimum, wins[user], reasons[user]) for user, minimum in short.items()}


def unkept(problem: Problem, winners: Winners) -> list[Unkept]:
    """The kept pairs that are not among the winners."""
    counts, found = wins_by_user(problem.kept), []
    for index, users in sorted(problem.kept.items()):
        for user in sorted(users.difference(winners[index])):
            capacity, places, why = problem.users[user].capacity, problem.places(index), _NO_ROOM
            if counts[user] > limit_of(capacity):
                why = f"the user has {counts[user]:,} kept pairs and a capacity of {capacity:,}"
            elif len(users) > places:
                why = f"the arrival has {len(users):,} kept pairs and {places:,} place(s)"
            found.append(Unkept(problem.arrival(index).id, user, why))
    return found


def _groups_of_rivals(
    problem: Problem,
    winners: Winners,
    wins: Counter[str],
    offered: dict[str, list[int]],
    short: list[str],
) -> list[tuple[list[str], bool]]:
    """The short users with those who hold what they could take, and so on, in separate groups.

    A group is tight if none of those places is empty, or held by someone who could spare it.
    Its users together then cannot get more than they have, which is Hall's condition.
    """
    links = defaultdict[str, set[str]](set)
    reached, is_reached, loose = list(short), set(short), set[str]()
    for user in reached:
        for index in (each for each in offered[user] if user not in winners[each]):
            holders = [x for x in winners[index] if x not in problem.kept.get(index, ())]
            is_full = len(winners[index]) == problem.places(index)
            if not is_full or any(wins[x] > problem.minimums.get(x, 0) for x in holders):
                loose.add(user)
                continue
            links[user].update(holders)
            for holder in holders:
                links[holder].add(user)
                if holder not in is_reached:
                    is_reached.add(holder)
                    reached.append(holder)
    groups = []
    for first in short:
        group = [first] if first in is_reached else []
        is_reached.discard(first)
        for user in group:
            for other in sorted(links[user]):
                if other in is_reached:
                    is_reached.remove(other)
                    group.append(other)
        if group:
            groups.append((group, loose.isdisjoint(group)))
    return groups


def _too_few_places(problem: Problem, rivals: list[str], wins: Counter[str]) -> str:
    if len(rivals) == 1:
        return "the other places that they could take are kept for others"
    names = listed([quote(user) for user in rivals], _MOST_NAMED)
    needed, possible = (sum(x[user] for user in rivals) for x in (problem.minimums, wins))
    return f"{names} together need {needed:,} wins, and have offers for only {possible:,} places"
