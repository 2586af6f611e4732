"""What the concave functions of a sum share: their curvature is set by the smallest offer."""

import math

from msgspec import field

from allocator.valuations.base import Account
from allocator.valuations.summation import Sum

# Every offer is seen, so these many are added plainly before the slower, exact sum takes them.
_PLAIN_TERMS = 8


class SumAccount(Account[float], kw_only=True, gc=False):
    held: Sum = field(default_factory=Sum)
    smallest_seen: float = math.inf
    # Kept apart from the smallest, since subtracting it from a total would cancel.
    others_seen: Sum = field(default_factory=Sum)
    lately_seen: float = 0.0
    room: int = _PLAIN_TERMS

    def marginal(self, base: float, offer: float) -> float:
        """The unweighted gain of `offer` on top of a sum of `base`."""
        raise NotImplementedError

    def gain(self, offer: float) -> float:
        return self.weight * self.marginal(self.held.high + self.held.low, offer)

    def take(self, offer: float) -> None:
        self.held.add(offer)

    def see(self, offer: float) -> bool:
        if offer < self.smallest_seen:
            offer, self.smallest_seen = self.smallest_seen, offer
            if offer == math.inf:
                return True
        self.lately_seen += offer
        self.room -= 1
        if self.room:
            return True
        self.others_seen.add(self.lately_seen)
        self.lately_seen, self.room = 0.0, _PLAIN_TERMS
        return self.may_curve_more()

    def may_curve_more(self) -> bool:
        return True

    def saturation(self) -> float:
        """How much of its worth alone the smallest offer seen would lose on top of the holdings."""
        if not (held := self.held.value()):
            return 0.0
        smallest = self.smallest_seen
        return max(0.0, 1.0 - self.marginal(held, smallest) / self.marginal(0.0, smallest))

    def curvature(self, including: float | None = None) -> float:
        smallest, others = self.smallest_seen, self.others_seen.value() + self.lately_seen
        if smallest == math.inf:
            return 0.0
        if including is not None:
            smallest, others = min(smallest, including), others + max(smallest, including)
        return max(0.0, 1.0 - self.marginal(others, smallest) / self.marginal(0.0, smallest))
