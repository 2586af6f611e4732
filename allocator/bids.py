"""What policies and rules see: a user within one epoch, their bid, and the epoch's progress."""

import math
from typing import Any, Final, Literal, final

from mypy_extensions import mypyc_attr

from allocator.certificate.columns import UserColumns
from allocator.certificate.running import Winnings
from allocator.learning.learner import Learner
from allocator.messages.arrivals import Reason
from allocator.quotas.accounts import Charge, Claims, QuotaAccount
from allocator.revisions import REVISION
from allocator.roster import User
from allocator.valuations.base import Account
from allocator.valuations.budget import BudgetAccount
from allocator.valuations.specs import AnyValuation

# It is never changed, and saves a list for each bid of a pool that has no quota.
NO_CHARGES: Final[list[Charge]] = []


@final
class Progress:
    """How far an epoch has come. The epoch keeps it, and policies and rules read it."""

    def __init__(self) -> None:
        self.arrivals = 0
        # The arrivals expected in all, or 0 while that is not known.
        self.expected = 0
        # Set while `expected` is a learner's forecast, whose prices then serve too.
        self.learner: Learner | None = None
        # Whether a rule keeps every use from running ahead of the arrivals.
        self.is_held_even = False
        # The pool's, which an upgrade can raise in the middle of the epoch.
        self.revision = REVISION

    def elapsed(self) -> float:
        """The fraction of the epoch that has passed with the arrival now being decided."""
        return min(1.0, (self.arrivals + 1) / self.expected) if self.expected else 1.0


@mypyc_attr(acyclic=True)
class PolicyState:
    """What a policy remembers about one bidder."""

    def dump(self) -> list[Any]:
        """The state as plain data, for a snapshot."""
        raise NotImplementedError

    def load(self, state: list[Any]) -> None:
        """Make a fresh state into the one that `dump` described."""
        raise NotImplementedError


@final
class Bidder:
    """A user in one epoch. It is made when they are first offered something."""

    def __init__(
        self, user: User, valuation: AnyValuation, policy_state: PolicyState | None
    ) -> None:
        self.user, self.valuation = user, valuation
        account: Account = valuation.open()
        self.account = account
        # The same account, for the policies, rules and commands that act on budgets alone.
        self.budget = account if isinstance(account, BudgetAccount) else None
        self.winnings = Winnings(user.name, account)
        self.columns = UserColumns(user.name, valuation)
        self.policy_state = policy_state
        self.wins = 0
        # The charges of any win of theirs, among which is that of their capacity if they have one.
        self.charges = NO_CHARGES
        self.capacity: QuotaAccount | None = None
        # Their accounts by spend.
        self.spends: tuple[QuotaAccount, ...] = ()
        offer_types = valuation.offer_types
        self.takes_number, self.takes_topics = float in offer_types, dict in offer_types
        self.largest_offer: float = valuation.largest_offer
        # False until an arrival that names them is committed, so that a rejection leaves no trace.
        self.has_joined = False

    def largest_capacity(self) -> int | None:
        """The capacity that the optimum may give the user, or None for no limit."""
        if self.capacity is None:
            return self.valuation.capacity
        most = self.capacity.column.amount
        return int(most) if most < math.inf else None


@final
@mypyc_attr(acyclic=True)
class Bid:
    """One offer that counts, and what one proposal makes of it. No two proposals share a bid."""

    def __init__(self, bidder: Bidder, offer: Any) -> None:
        self.bidder: Final = bidder
        self.offer: Final = offer
        self.gain = 0.0
        # What the policy ranks by.
        self.score = 0.0
        # Whether `paced` kept its score, or went by the gain for a spare place or for its guard.
        self.ranked_by: Literal["score", "gain", "guard"] = "score"
        # What its win would take of the quotas. `claims` is set if the pool has named ones.
        self.charges = bidder.charges
        self.claims: Claims | None = None
        # Why a rule shuts it out, if one does.
        self.blocked: Reason | None = None
        self.has_won = False
        # Its place in the last tie rule, or -1 where that is the order of the users.
        self.turn = -1
        # What the policy would remember about the bidder, if it worked that out while scoring.
        self.next_state: PolicyState | None = None

    def tie_order(self) -> int:
        """Among an arrival's bids of equal score and curvature, the lowest of these wins."""
        return self.bidder.user.order if self.turn < 0 else self.turn

    def is_open(self) -> bool:
        """Whether it may still take one of the arrival's places."""
        return self.blocked is None and not self.has_won
