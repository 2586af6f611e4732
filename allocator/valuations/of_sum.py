"""What the concave functions of a sum share: their curvature is set by the smallest offer."""

import math
from typing import Any

from allocator.figures import figure
from allocator.valuations.base import Account
from allocator.valuations.summation import Sum


class SumAccount(Account):
    """The account of any concave function of the sum held. A subclass gives only `marginal`."""

    def __init__(self, weight: float) -> None:
        super().__init__(weight)
        self.held = Sum()
        self.smallest_seen = math.inf
        # Kept apart from the smallest, since subtracting that from a total would lose digits.
        self.others_seen = Sum()

    def marginal(self, base: float, offer: float) -> float:
        """The unweighted gain of `offer` on top of a sum of `base`."""
        raise NotImplementedError

    def gain(self, offer: Any) -> float:
        amount: float = offer
        return self.weight * self.marginal(self.held.value(), amount)

    def projected_gain(self, offer: Any, elapsed: float) -> float:
        amount: float = offer
        return self.weight * self.marginal(self.held.value() / elapsed, amount)

    def explain(self, offer: Any, wins: int) -> str:
        return f"is offered {figure(offer)} on top of {figure(self.held.value())} held"

    def take(self, offer: Any) -> None:
        amount: float = offer
        self.held.add(amount)

    def see(self, offer: Any) -> bool:
        amount: float = offer
        larger = amount
        if amount < self.smallest_seen:
            larger, self.smallest_seen = self.smallest_seen, amount
        if larger < math.inf:
            self.others_seen.add(larger)
        return True

    def curvature(self, including: Any = None) -> float:
        smallest, others = self.smallest_seen, self.others_seen.value()
        if smallest == math.inf:
            return 0.0
        if including is not None:
            offer: float = including
            smallest, others = min(smallest, offer), others + max(smallest, offer)
        return self._loss(others, smallest)

    def saturation(self) -> float | None:
        """How much of its worth alone the smallest offer seen would lose on top of the holdings."""
        held = self.held.value()
        return self._loss(held, self.smallest_seen) if held else 0.0

    def dump(self) -> list[Any]:
        return [self.held.dump(), self.smallest_seen, self.others_seen.dump()]

    def load(self, state: list[Any]) -> None:
        self.held, self.smallest_seen, self.others_seen = Sum(*state[0]), state[1], Sum(*state[2])

    def _loss(self, base: float, offer: float) -> float:
        alone = self.marginal(0.0, offer)
        return max(0.0, 1.0 - self.marginal(base, offer) / alone) if alone else 0.0
