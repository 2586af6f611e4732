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
from allocator.figures import figure, told_apart
from allocator.messages.arrivals import Arrival, Reason
from allocator.messages.quotas import CAPACITY, CONCURRENCY
from allocator.quotas.accounts import Charge, first_unfitting
from allocator.quotas.ledger import Ledger
from allocator.roster import Roster
from allocator.rules.base import Rule
from allocator.rules.spread import too_far_ahead
from allocator.valuations.budget import left_of


@final
class Quotas(Rule):
    """Holds each bid's charges against their accounts, and adds those of a win."""

    def __init__(self, roster: Roster, ledger: Ledger) -> None:
        super().__init__("quotas", roster)
        self._ledger = ledger

    def blocks(self, bid: Bid, arrival: Arrival, progress: Progress) -> Reason | None:
        return None if first_unfitting(bid.charges) is None else "full"

    def explain(self, bid: Bid, progress: Progress) -> str:
        charge = first_unfitting(bid.charges)
        assert charge is not None
        return _lack_of_room(charge, 0.0)

    def explain_beside_winners(self, bid: Bid) -> str:
        """Why a bid that would fit alone does not fit beside those that have won."""
        claims = bid.claims
        assert claims is not None
        charge = next(x for x in bid.charges if claims.refusal([x]) == bid.blocked)
        account, taken = charge.account, claims.taken_of(charge.account)
        if bid.blocked == "full":
            return f"after the winners {_lack_of_room(charge, taken)}"
        total = account.used.value() + taken + charge.amount
        return (
            f"with the winners {too_far_ahead(account.name(), total, account.limit, claims.share)}"
        )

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


def _lack_of_room(charge: Charge, taken: float) -> str:
    account = charge.account
    used, name, limit = account.used.value() + taken, account.name(), figure(account.limit)
    if account.terms.name == CONCURRENCY:
        return f"has {figure(used)} open with a concurrency of {limit}"
    if account.terms.name == CAPACITY:
        return f"has won {figure(used)} with a capacity of {limit}"
    left, needed = told_apart(left_of(account.limit, used), charge.amount)
    if account.limit == account.amount:
        return f"{name} has {left} of {limit} left, and a win would take {needed}"
    whole = f"{figure(account.used_before + used)} of {figure(account.amount)} used in all"
    return f"{name} has {left} of this epoch's {limit} left, with {whole}, and a win takes {needed}"


def _opens_slot(bid: Bid) -> bool:
    for charge in bid.charges:  # noqa: SIM110 (compiled, a loop makes no generator)
        if charge.account.is_released:
            return True
    return False
