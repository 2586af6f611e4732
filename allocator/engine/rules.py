"""Who may win. Valuations and policies know none of this: they see only `Bid.is_allowed`."""

from typing import Final, final

from allocator.bids import Bid, Bidder
from allocator.errors import Rejected
from allocator.messages.arrivals import Reason
from allocator.roster import UNLIMITED, User
from allocator.valuations.budget import BudgetAccount

# How far ahead of an even use `spread` lets a user run, with room for rounding.
_MOST_AHEAD: Final = 0.02 + 1e-12


def is_full(bidder: Bidder) -> bool:
    """Whether the user's capacity or concurrency is used up."""
    return bidder.wins >= bidder.capacity or bidder.user.open_slots >= bidder.user.concurrency


def is_ahead(bid: Bid, elapsed: float) -> bool:
    """Whether this win would take the user too far ahead of an even use of budget or capacity."""
    bidder, most = bid.bidder, elapsed + _MOST_AHEAD
    if bidder.capacity < UNLIMITED and bidder.wins + 1 > most * bidder.capacity:
        return True
    account = bidder.account
    if not isinstance(account, BudgetAccount) or not bid.gain:
        return False
    return account.budget - account.left + bid.gain / account.weight > most * account.budget


def reason_for_empty_places(bids: list[Bid], declines_worthless: bool) -> Reason | None:
    """Why a place stays empty, if some offer could have filled it."""
    reason: Reason | None = None
    for bid in bids:
        if bid.has_won or (declines_worthless and not bid.gain):
            continue
        if bid.is_allowed:
            return "saved"
        reason = "full" if reason != "ahead" and is_full(bid.bidder) else "ahead"
    return reason


def places_for(asked: int | None, winners: int | None) -> int:
    """How many winners an arrival may have, in a pool that sets `winners` or not."""
    if asked is None:
        return winners or 1
    if not 0 <= asked <= (winners or 1):
        raise Rejected("invalid_offer", f"`winners` must be a whole number from 0 to {winners}")
    return asked


@final
class OpenSlots:
    """The wins of users with a concurrency that are not yet released. They outlast epochs."""

    def __init__(self) -> None:
        self.by_arrival: dict[str, list[User]] = {}
        self.count = 0

    def open(self, id: str, user: User) -> None:
        self.by_arrival.setdefault(id, []).append(user)
        user.open_slots += 1
        self.count += 1

    def release(self, id: str, only: str | None) -> None:
        kept: list[User] = []
        for user in self.by_arrival.get(id, []):
            if only is None or user.name == only:
                user.open_slots -= 1
                self.count -= 1
            else:
                kept.append(user)
        if kept:
            self.by_arrival[id] = kept
        else:
            self.by_arrival.pop(id, None)

    def dump(self) -> dict[str, list[str]]:
        return {id: [user.name for user in users] for id, users in self.by_arrival.items()}
