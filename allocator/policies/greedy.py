"""`greedy`: GREEDY-ON, Algorithm 3 of Rajaraman and Vaze (arXiv 1810.12861).

The largest gain wins; then the least curvature, this arrival included; then the earliest user.

>>> from allocator import Budget, Pool
>>> Pool({"a": Budget(1), "b": Budget(9)}).allocate({"a": 5, "b": 2}).user
'b'
"""

from typing import final

from allocator.bids import Bid
from allocator.certificate.running import RunningBounds
from allocator.messages.certificates import Bounds
from allocator.policies.base import Policy


@final
class Greedy(Policy):
    """Scores each bid by its gain, and so has the paper's bounds."""

    is_stateless = True

    def score(self, bid: Bid) -> float:
        return bid.gain

    def bounds(self, running: RunningBounds) -> Bounds:
        return running.bounds()
