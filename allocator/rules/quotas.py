"""Quotas: no win takes a sum past its amount.

A user's `capacity` is a quota of their own by win, which renews with each epoch. Their
`concurrency` is one that renews on release: each win holds a slot until then.

>>> from allocator import Linear, Pool
>>> pool = Pool({"a": Linear(capacity=2, concurrency=1)})
>>> [pool.allocate({"a": 1}, id=id).reason for id in ("t1", "t2")]
[None, 'full']
>>> pool.release("t1")
>>> pool.allocate({"a": 1}, id="t3").reason, pool.release("t3"), pool.allocate({"a": 1}).reason
(None, None, 'full')
"""

from typing import final

from allocator.bids import Bid, Progress
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival, Reason
from allocator.quotas.accounts import first_unfitting
from allocator.quotas.ledger import Ledger
from allocator.roster import Roster
from allocator.rules.base import Rule


@final
class Quotas(Rule):
    """Holds each bid's charges against their accounts, and adds those of a win."""

    def __init__(self, roster: Roster, ledger: Ledger) -> None:
        super().__init__("quotas", roster)
        self._ledger = ledger

    def blocks(self, bid: Bid, arrival: Arrival, progress: Progress) -> Reason | None:
        return None if first_unfitting(bid.charges) is None else "full"

    def admit(self, bids: list[Bid]) -> None:
        opened = 0
        for bid in bids:
            if bid.has_won and _opens_slot(bid):
                opened += 1
        if opened:
            most = self.roster.options.limits.open_slots
            if self._ledger.slot_count + opened > most:
                message = f"too many wins are not yet released: limits.open_slots is {most:,}"
                raise Rejected("too_many_slots", message)

    def record(self, bid: Bid, arrival: Arrival, progress: Progress) -> None:
        for charge in bid.charges:
            if not charge.account.is_released:
                charge.account.used.add(charge.amount)
        if _opens_slot(bid):
            self._ledger.open(arrival.id, bid.bidder.user.name, bid.charges)


def _opens_slot(bid: Bid) -> bool:
    for charge in bid.charges:  # noqa: SIM110 (compiled, a loop makes no generator)
        if charge.account.is_released:
            return True
    return False
