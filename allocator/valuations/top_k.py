"""`top_k`: the sum of the k largest offers held."""

import heapq
import math
from typing import Self

import numpy as np
from msgspec import Struct

from allocator.valuations import treap
from allocator.valuations.base import Account, Floats, Majorant, Valuation

_LARGEST_K = 10**15


class _Weighted(Struct, frozen=True, array_like=True, gc=False):
    """Offers summed with weights 1, q, q^2, ... from the largest down, and the next weight."""

    total: float
    next_weight: float

    def join(self, above: Self) -> "_Weighted":
        total = above.total + above.next_weight * self.total
        return _Weighted(total, above.next_weight * self.next_weight)


class TopKAccount(Account[float], gc=False):
    k: int
    heap: list[float] = []
    # What a new offer must beat: the smallest held, once there are k.
    floor: float = 0.0
    seen: int = 0
    # Built on first use, since only the balance policy needs the holdings in order.
    ranked: treap.Node[_Weighted] | None = None

    def gain(self, offer: float) -> float:
        floor = self.floor
        return self.weight * (offer - floor) if offer > floor else 0.0

    def discounted_gain(self, offer: float) -> float:
        """Feldman et al. 2009: the offer less an exponentially weighted mean of the k held."""
        if self.ranked is None:
            for held in self.heap:
                self._rank(held, 1)
        total = self.ranked.whole.total if self.ranked else 0.0
        return self.weight * (offer - total / self._weigh(1.0, self.k).total)

    def take(self, offer: float) -> None:
        if offer <= self.floor:
            return
        if self.ranked:
            self._rank(offer, 1)
        if len(self.heap) < self.k:
            heapq.heappush(self.heap, offer)
        else:
            displaced = heapq.heapreplace(self.heap, offer)
            if self.ranked:
                self._rank(displaced, -1)
        if len(self.heap) == self.k:
            self.floor = self.heap[0]

    def see(self, offer: float) -> bool:
        self.seen += 1
        return self.seen <= self.k

    def curvature(self, including: float | None = None) -> float:
        return float(self.seen + (including is not None) > self.k)

    def ceiling(self) -> tuple[float, float, float]:
        return self.weight, self.floor, math.inf

    def saturation(self) -> float:
        return len(self.heap) / self.k

    def _rank(self, offer: float, copies: int) -> None:
        self.ranked = treap.add(self.ranked, offer, copies, self._weigh)

    def _weigh(self, offer: float, copies: int) -> _Weighted:
        growth = math.expm1(copies * math.log1p(1 / self.k))
        return _Weighted(offer * self.k * growth, 1.0 + growth)


class ThresholdMajorant(Majorant):
    """Each of the k places is worth the price, and an offer adds what it has above that."""

    allows_zero_price = True

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        return offer

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        return parameter * price

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        return np.maximum(0.0, offer - price)

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        return 1e-5 * largest / parameter, largest


class TopK(Valuation, frozen=True, tag="top_k"):
    """Counts the best `k` offers. More may be held, and are worth nothing.

    >>> account = TopK(1).open()
    >>> account.take(2.0)
    >>> account.gain(5.0), account.gain(1.0)
    (3.0, 0.0)
    """

    k: int

    majorant = ThresholdMajorant()

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.k, bool) or not 1 <= self.k <= _LARGEST_K or self.k != int(self.k):
            raise ValueError(f"`k` must be a whole number from 1 to 1e15, not {self.k!r}")

    def open(self) -> TopKAccount:
        return TopKAccount(float(self.weight), int(self.k))

    def parameter(self) -> float:
        return self.k
