"""Each user's place in one epoch, made when they are first offered something."""

from collections.abc import Callable
from typing import Any

from allocator.definition import Policy
from allocator.roster import Roster
from allocator.valuations import AnyValuation
from allocator.valuations.base import Account


class Seats(dict[str, Callable[[Any], float]]):
    """Maps a user to the function that scores an offer to them under the policy.

    Seats are made on demand, so that starting an epoch does not cost a step for every user.
    An empty seat affects nothing, so making one for an arrival that is then rejected is harmless.
    """

    def __init__(self, roster: Roster, policy: Policy) -> None:
        self.roster = roster
        self.policy = policy
        # A copy, since the roster's change when the epoch ends.
        self.valuations: dict[str, AnyValuation] = {}
        self.accounts: dict[str, Account[Any]] = {}
        # Users whose curvature a further offer may still change.
        self.watched: set[str] = set()

    def __missing__(self, user: str) -> Callable[[Any], float]:
        self.watched.add(user)
        return self.install(user, self.roster.valuations[user].open())

    def install(self, user: str, account: Account[Any]) -> Callable[[Any], float]:
        self.valuations[user] = self.roster.valuations[user]
        self.accounts[user] = account
        self[user] = score = account.gain if self.policy == "greedy" else account.discounted_gain
        return score

    def vacate(self, user: str) -> None:
        self.pop(user, None)
        self.valuations.pop(user, None)
        self.accounts.pop(user, None)
        self.watched.discard(user)
