"""Each user's place in one epoch, made when they are first offered something."""

from collections.abc import Iterable, Mapping
from typing import Any

from allocator.engine.roster import Roster
from allocator.messages.definition import Policy
from allocator.valuations import AnyValuation
from allocator.valuations.base import Account, Offer


class _Discounted:
    """An account as the balance policy ranks it."""

    def __init__(self, account: Account[Any]) -> None:
        self.gain = account.discounted_gain


class Seats:
    """Seats are made on demand, so that starting an epoch does not cost a step for every user.

    An empty seat affects nothing, so making one for an arrival that is then rejected is harmless.
    """

    def __init__(self, roster: Roster, policy: Policy) -> None:
        self.roster = roster
        # A copy, since the roster's change when the epoch ends.
        self.valuations: dict[str, AnyValuation] = {}
        self.accounts: dict[str, Account[Any]] = {}
        self._discounted: dict[str, _Discounted] = {}
        # The policy ranks offers by the `gain` of these.
        self.bidders: Mapping[str, Account[Any] | _Discounted] = (
            self.accounts if policy == "greedy" else self._discounted
        )
        self.watched_count = 0

    def account(self, user: str) -> Account[Any]:
        if user not in self.accounts:
            self.install(user, self.roster.valuations[user].open())
        return self.accounts[user]

    def install(self, user: str, account: Account[Any]) -> None:
        self.valuations[user] = self.roster.valuations[user]
        self.accounts[user] = account
        self.watched_count += account.watched
        if self.bidders is self._discounted:
            self._discounted[user] = _Discounted(account)

    def vacate(self, user: str) -> None:
        if user in self.accounts:
            self.watched_count -= self.accounts.pop(user).watched
            del self.valuations[user]
            self._discounted.pop(user, None)

    def show(self, offers: Iterable[tuple[str, Offer]], stale: set[str]) -> None:
        """Let watched accounts see their offers, and add those users to `stale`."""
        accounts = self.accounts
        for user, offer in offers:
            account = accounts[user]
            if account.watched:
                stale.add(user)
                if not account.see(offer):
                    account.watched = False
                    self.watched_count -= 1
