"""What is known about a user across epochs, within one epoch, and for one arrival."""

from typing import Any, final

from mypy_extensions import mypyc_attr

from allocator.certificate.columns import UserColumns
from allocator.certificate.running import Winnings
from allocator.roster import User, limit_of
from allocator.valuations.base import Account


@mypyc_attr(acyclic=True)
class PolicyState:
    """What a policy remembers about one bidder."""

    def dump(self) -> list[Any]:
        raise NotImplementedError

    def load(self, state: list[Any]) -> None:
        raise NotImplementedError


@final
class Bidder:
    """A user in one epoch. It is made when they are first offered something."""

    def __init__(self, user: User, policy_state: PolicyState | None) -> None:
        valuation = user.valuation
        self.user, self.valuation = user, valuation
        self.account: Account = valuation.open()
        self.winnings = Winnings(user.name, self.account)
        self.columns = UserColumns(user.name, valuation)
        self.policy_state = policy_state
        self.wins = 0
        self.capacity = limit_of(valuation.capacity)
        offer_types = valuation.offer_types
        self.takes_number, self.takes_topics = float in offer_types, dict in offer_types
        self.largest_offer: float = valuation.largest_offer
        # False until an arrival that names them is accepted, so that a rejection leaves no trace.
        self.has_joined = False


@final
@mypyc_attr(acyclic=True)
class Bid:
    """One offer that counts, and what the decision about its arrival makes of it."""

    def __init__(self, bidder: Bidder, offer: Any) -> None:
        self.bidder, self.offer = bidder, offer
        self.gain = 0.0
        # What the policy ranks by.
        self.score = 0.0
        # Whether no rule shuts it out.
        self.is_allowed = True
        self.has_won = False
