"""`ties`: who wins among users whose score and curvature are equal.

>>> from allocator import Linear, Pool
>>> pool = Pool({"a": Linear(), "b": Linear()}, ties="round_robin")
>>> [pool.allocate({"a": 1, "b": 1}).user for _ in range(3)]
['a', 'b', 'a']
"""

from typing import Final, final

from allocator.bids import Bid
from allocator.rules.concurrency import Concurrency


@final
class Ties:
    """Remembers when each user last won, across epochs, and puts an arrival's bids in turn."""

    def __init__(self, slots: Concurrency) -> None:
        self._slots: Final = slots
        # By user, the `seq` of their last win.
        self.last_won: dict[str, int] = {}

    def set_turns(self, bids: list[Bid], by_load: bool) -> None:
        """The least loaded go first if that is asked for, and then those who won longest ago."""
        keys: list[tuple[int, int, int, int]] = []
        for place, bid in enumerate(bids):
            user, load = bid.bidder.user, 0
            if by_load:
                has_slots = user.valuation.concurrency is not None
                load = self._slots.held_by(user) if has_slots else bid.bidder.wins
            keys.append((load, self.last_won.get(user.name, 0), user.order, place))
        for turn, key in enumerate(sorted(keys)):
            bids[key[3]].turn = turn
