"""`spread`: no budget, capacity or other quota is used much faster than the epoch passes.

With the fraction f of the expected arrivals decided, f + 0.02 of each may have been used.

>>> from allocator import Budget, Pool
>>> pool = Pool({"a": Budget(2)}, spread=True, expected_arrivals=4)
>>> [pool.allocate({"a": 1}).reason for _ in range(4)]
['ahead', None, 'ahead', None]
"""

from typing import Final, final

from allocator.bids import Bid, Progress
from allocator.figures import figure, told_apart
from allocator.messages.arrivals import Arrival, Reason
from allocator.rules.base import Rule
from allocator.valuations.budget import BudgetAccount

# How far ahead of an even use a user may run, with room for rounding.
_MOST_AHEAD: Final = 0.02 + 1e-12


@final
class Spread(Rule):
    """Blocks a win that would take its user too far ahead of an even use."""

    example = True
    without_count = "holds nobody back"
    holds_even = True

    def blocks(self, bid: Bid, arrival: Arrival, progress: Progress) -> Reason | None:
        bidder, most = bid.bidder, progress.elapsed() + _MOST_AHEAD
        if bid.claims is not None:
            bid.claims.share = most  # It also holds for the arrival's winners together.
        for charge in bid.charges:
            if charge.account.is_ahead(charge.amount, most):
                return "ahead"
        account = bidder.budget
        if account is None or not bid.gain:
            return None
        return "ahead" if _spent_after(bid, account) > most * account.budget else None

    def explain(self, bid: Bid, progress: Progress) -> str:
        most, budget = progress.elapsed() + _MOST_AHEAD, bid.bidder.budget
        for charge in bid.charges:
            if (account := charge.account).is_ahead(charge.amount, most):
                total = account.used.value() + charge.amount
                return too_far_ahead(account.name(), total, account.limit, most)
        assert budget is not None
        return too_far_ahead("its budget", _spent_after(bid, budget), budget.budget, most)


def too_far_ahead(name: str, total: float, amount: float, share: float) -> str:
    """That a win would take the use of a limit past the share which is allowed by now."""
    used, allowed = told_apart(total, share * amount)
    use = f"the use of {name} to {used} of {figure(amount)}"
    return f"a win would take {use}, and spread allows {allowed} by now"


def _spent_after(bid: Bid, account: BudgetAccount) -> float:
    return account.budget - account.left + bid.gain / account.weight
