"""`concurrency`: a user holds at most so many wins that are not yet released.

Each such win holds a slot, and slots outlast epochs.

>>> from allocator import Linear, Pool
>>> pool = Pool({"a": Linear(concurrency=1)})
>>> [pool.allocate({"a": 1}, id=id).user for id in ("t1", "t2")]
['a', None]
>>> pool.release("t1")
>>> pool.allocate({"a": 1}).user
'a'
"""

from typing import Any, final

from allocator.bids import Bid, Progress
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival, Reason
from allocator.roster import UNLIMITED, Roster, User
from allocator.rules.base import Rule


@final
class Concurrency(Rule):
    """Keeps the open slots, and blocks a user who has none free."""

    example = 2
    reads_gains = False
    needs_releases = True

    def __init__(self, key: str, roster: Roster) -> None:
        super().__init__(key, roster)
        self.by_arrival: dict[str, list[User]] = {}
        self.count = 0
        # How many slots each user holds, by their place in the order of users.
        self._held: list[int] = []

    def blocks(self, bid: Bid, arrival: Arrival, progress: Progress) -> Reason | None:
        user = bid.bidder.user
        return "full" if self.held_by(user) >= user.concurrency else None

    def admit(self, bids: list[Bid]) -> None:
        opened = 0
        for bid in bids:
            if bid.has_won and bid.bidder.user.concurrency < UNLIMITED:
                opened += 1
        if opened and self.count + opened > (most := self.roster.options.limits.open_slots):
            message = f"too many wins are not yet released: limits.open_slots is {most:,}"
            raise Rejected("too_many_slots", message)

    def record(self, bid: Bid, arrival: Arrival, progress: Progress) -> None:
        if bid.bidder.user.concurrency < UNLIMITED:
            self._open(arrival.id, bid.bidder.user)

    def dump(self) -> Any:
        names = {id: [user.name for user in users] for id, users in self.by_arrival.items()}
        return names or None

    def load(self, state: Any) -> None:
        for id, names in state.items():
            for name in names:
                self._open(id, self.roster.known(name))

    def held_by(self, user: User) -> int:
        """How many slots the user holds."""
        return self._held[user.order] if user.order < len(self._held) else 0

    def release(self, id: str, only: str | None) -> None:
        """Free the slots that an arrival holds, or with `only`, that user's alone."""
        kept: list[User] = []
        for user in self.by_arrival.get(id, []):
            if only is None or user.name == only:
                self._held[user.order] -= 1
                self.count -= 1
            else:
                kept.append(user)
        if kept:
            self.by_arrival[id] = kept
        else:
            self.by_arrival.pop(id, None)

    def _open(self, id: str, user: User) -> None:
        self.by_arrival.setdefault(id, []).append(user)
        while len(self._held) <= user.order:
            self._held.append(0)
        self._held[user.order] += 1
        self.count += 1
