"""The dual bound of a running epoch, which gets better prices from time to time."""

import math
from typing import final

from allocator.certificate.dual import DualBound
from allocator.certificate.history import OfferHistory
from allocator.messages.certificates import Prices


@final
class LiveDual:
    """Keeps the best bound known so far, and lets a caller follow others beside it."""

    def __init__(self, history: OfferHistory) -> None:
        self._history = history
        self._best: DualBound | None = None

    def upper_bound(self) -> float:
        """The bound on the optimum of all arrivals so far, which is infinite without prices."""
        if self._best is None:
            return math.inf
        self._history.flush()
        return self._best.total

    def residue(self) -> float:
        """What rounding has taken from the last `upper_bound`, which a snapshot must keep too."""
        return 0.0 if self._best is None else self._best.residue

    def prices(self) -> Prices:
        """The prices from which `upper_bound` follows."""
        return Prices() if self._best is None else self._best.prices

    def adopt(self, prices: Prices, upper_bound: float) -> None:
        """Take prices whose bound covers every arrival so far, unless those in use do better."""
        if upper_bound <= self.upper_bound():
            self.replace(prices, upper_bound)

    def replace(self, prices: Prices, upper_bound: float, residue: float = 0.0) -> None:
        """Take these prices and their bound, whatever is in use."""
        if self._best is not None:
            self.untrack(self._best)
        self._best = self.track(prices, upper_bound, residue)

    def track(self, prices: Prices, total: float = 0.0, residue: float = 0.0) -> DualBound:
        """Start a bound that every later arrival and adjustment adds to."""
        self._history.flush()
        bound = DualBound(self._history.columns, prices, total, residue)
        self._history.bounds.append(bound)
        return bound

    def untrack(self, bound: DualBound) -> float:
        """Stop adding to a bound, and return its total."""
        self._history.flush()
        self._history.bounds.remove(bound)
        return bound.total
