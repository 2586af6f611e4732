"""`balance`: the largest discounted gain wins, which spares users who are running out.

>>> from allocator import Budget, Pool
>>> pool = Pool({"a": Budget(2), "b": Budget(2)}, policy="balance")
>>> [pool.allocate({"a": 1, "b": 0.9}).user for _ in range(2)]
['a', 'b']
"""

from typing import final

from allocator.bids import Bid
from allocator.policies.base import Policy


@final
class Balance(Policy):
    def score(self, bid: Bid) -> float:
        return bid.bidder.account.discounted_gain(bid.offer)
