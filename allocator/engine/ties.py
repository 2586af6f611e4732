"""`ties`: who wins among users whose score and curvature are equal.

>>> from allocator import Linear, Pool
>>> pool = Pool({"a": Linear(), "b": Linear()}, ties="round_robin")
>>> [pool.allocate({"a": 1, "b": 1}).user for _ in range(3)]
['a', 'b', 'a']
"""

from typing import Final, final

from allocator.bids import Bid
from allocator.quotas.ledger import Ledger


@final
class Ties:
    """Remembers when each user last won, across epochs, and puts an arrival's bids in turn."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger: Final = ledger
        # By user, the `seq` of their last win.
        self.last_won: dict[str, int] = {}

    def set_turns(self, bids: list[Bid], by_load: bool) -> None:
        """The least loaded go first if that is asked for, and then those who won longest ago."""
        keys: list[tuple[int, int, int, int]] = []
        for place, bid in enumerate(bids):
            user, load = bid.bidder.user, self.load_of(bid) if by_load else 0
            keys.append((load, self.last_won.get(user.name, 0), user.order, place))
        for turn, key in enumerate(sorted(keys)):
            bids[key[3]].turn = turn

    def load_of(self, bid: Bid) -> int:
        """The user's open slots, or if this win would hold none, their wins in the epoch."""
        has_slots = any(charge.account.is_released for charge in bid.charges)
        return self._ledger.held_by(bid.bidder.user.name) if has_slots else bid.bidder.wins
