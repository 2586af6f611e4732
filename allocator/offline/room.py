"""What the quotas have left, while an allocation is put together or taken apart in any order."""

from allocator.bids import Bid
from allocator.engine.adjusting import join
from allocator.offline.problem import Problem
from allocator.quotas.accounts import Charge, QuotaAccount, first_unfitting
from allocator.roster import UNLIMITED


class Room:
    """A problem's quota accounts, charged as the engine charges them.

    Each method takes a pair of an arrival and a user, and the gain that a quota by spend counts.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, epoch = problem, problem.open()
        self._charging, self._bidders = epoch.charging, epoch.bidders.by_name
        for user in epoch.roster.users.values():
            join(epoch, epoch.bidders.find(user))
        self._costing: set[str] = set()
        for costs in filter(None, problem.costs):
            for cost in costs.values():
                self._costing.update(cost if isinstance(cost, dict) else problem.users)
                if len(self._costing) == len(problem.users):
                    return

    def wins_left(self, user: str) -> int:
        """How many more arrivals the user's capacity allows, which may be `UNLIMITED`."""
        capacity = self._bidders[user].capacity
        return UNLIMITED if capacity is None else int(capacity.room())

    def has_named_quota(self, user: str) -> bool:
        """Whether anything but a capacity may keep the user from a win."""
        bidder = self._bidders[user]
        has_others = len(bidder.charges) > (bidder.capacity is not None)
        return has_others or bool(bidder.spends) or user in self._costing

    def spends_of(self, user: str) -> tuple[QuotaAccount, ...]:
        return self._bidders[user].spends

    def charges(self, index: int, user: str, gain: float) -> list[Charge]:
        """What the pair would take of each account."""
        bid = Bid(self._bidders[user], None)
        if self._problem.quotas:
            bid.gain = gain
            self._charging.charge([bid], self._problem.arrival(index))
            for charge in bid.charges:
                self._charging.join(charge.account)
        return bid.charges

    def fits(self, index: int, user: str, gain: float) -> bool:
        return first_unfitting(self.charges(index, user, gain)) is None

    def take(self, index: int, user: str, gain: float) -> bool:
        """Charge the pair if it fits, and say whether it does."""
        charges = self.charges(index, user, gain)
        if fits := first_unfitting(charges) is None:
            _add(charges, 1.0)
        return fits

    def add(self, index: int, user: str, gain: float, times: float) -> None:
        """Charge the pair with no check. With -1 `times`, that gives its charges back."""
        _add(self.charges(index, user, gain), times)


def _add(charges: list[Charge], times: float) -> None:
    for charge in charges:
        charge.account.used.add(times * charge.amount)
