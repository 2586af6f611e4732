"""`capacity`: a user wins at most so many arrivals in an epoch.

>>> from allocator import Linear, Pool
>>> pool = Pool({"a": Linear(capacity=1)})
>>> [pool.allocate({"a": 1}).reason for _ in range(2)]
[None, 'full']
"""

from typing import final

from allocator.bids import Bid, Progress
from allocator.messages.arrivals import Arrival, Reason
from allocator.roster import limit_of
from allocator.rules.base import Rule
from allocator.valuations.specs import AnyValuation


@final
class Capacity(Rule):
    """It needs no state of its own, because each bidder counts their wins in any case."""

    example = 3
    optimum_obeys = True
    reads_gains = False
    is_adjustable = True

    def blocks(self, bid: Bid, arrival: Arrival, progress: Progress) -> Reason | None:
        return "full" if bid.bidder.wins >= bid.bidder.capacity else None

    def most_wins(self, valuation: AnyValuation) -> int:
        return limit_of(valuation.capacity)
