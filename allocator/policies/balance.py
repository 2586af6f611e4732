"""`balance`: the largest discounted gain wins, which spares users who are running out.

- `budget`: gain * (1 - e^(f - 1)), where f is the fraction of the budget that is spent (Mehta,
  Saberi, Vazirani and Vazirani).
- `top_k`: the offer, less an exponentially weighted mean of the k held (Feldman et al. 2009).
- Any other valuation: the gain.

>>> from allocator import Budget, Pool
>>> pool = Pool({"a": Budget(2), "b": Budget(2)}, policy="balance")
>>> [pool.allocate({"a": 1, "b": 0.9}).user for _ in range(2)]
['a', 'b']
"""

import math
from typing import final

from allocator.bids import Bid
from allocator.figures import figure, percentage
from allocator.policies.base import Policy
from allocator.valuations.base import LARGEST_NUMBER
from allocator.valuations.budget import BudgetAccount
from allocator.valuations.top_k import TopKAccount


@final
class Balance(Policy):
    """Scores each bid by its discounted gain."""

    is_stateless = True

    def score(self, bid: Bid) -> float:
        return discounted_gain(bid)

    def explain(self, bid: Bid) -> str:
        return why_discounted(bid)


def discounted_gain(bid: Bid) -> float:
    """The bid's gain, lowered by how much of their budget or their k places its user has used."""
    budget, account = bid.bidder.budget, bid.bidder.account
    if budget is not None:
        return bid.gain * -math.expm1(-budget.left / budget.budget) if budget.left else 0.0
    if isinstance(account, TopKAccount):
        amount: float = bid.offer
        return account.weight * (amount - account.weighted_mean()) if account.k else -LARGEST_NUMBER
    return bid.gain


def why_discounted(bid: Bid) -> str:
    """What `discounted_gain` has taken into account, as a clause for an explanation."""
    budget, account = bid.bidder.budget, bid.bidder.account
    if bid.score == bid.gain:
        return ""
    if budget is not None:
        return f"as balance {discount_in_words(bid.score / bid.gain, budget)}"
    if isinstance(account, TopKAccount) and account.k:
        mean = figure(account.weighted_mean())
        return f"as balance takes {mean}, a mean of its best {account.k:,}, off the offer"
    return "as balance ranks it last"


def discount_in_words(share: float, budget: BudgetAccount) -> str:
    """That only this share of a gain counts, as a clause after the policy's name."""
    left = f"{figure(budget.left)} of its budget of {figure(budget.budget)} left"
    return f"counts {percentage(share)} of a gain with {left}"
