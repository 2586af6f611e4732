"""`top_k`: the sum of the k largest offers held."""

import heapq
import math
from typing import Any, cast, final

import numpy as np
from mypy_extensions import mypyc_attr

from allocator.figures import told_apart
from allocator.valuations import treap
from allocator.valuations.base import Account, Floats, Majorant
from allocator.valuations.treap import Node, Summary


@final
@mypyc_attr(acyclic=True)
class _Weighted(Summary):
    """Offers summed with weights 1, q, q^2, ... from the largest down, and the next weight."""

    def __init__(self, total: float, next_weight: float) -> None:
        self.total, self.next_weight = total, next_weight

    def join(self, above: "_Weighted") -> "_Weighted":
        total = above.total + above.next_weight * self.total
        return _Weighted(total, above.next_weight * self.next_weight)


@final
@mypyc_attr(acyclic=True)
class _Rank:
    """The n-th largest of a growing set of offers, for an n that mostly grows."""

    def __init__(self, offers: list[float]) -> None:
        self._largest: list[float] = []
        # Negated, since heapq keeps the smallest on top.
        self._rest = sorted([-offer for offer in offers])

    def add(self, offer: float) -> None:
        heapq.heappush(self._rest, -heapq.heappushpop(self._largest, offer))

    def nth_largest(self, n: int) -> float:
        """0 while there are fewer."""
        while len(self._largest) > n:
            heapq.heappush(self._rest, -heapq.heappop(self._largest))
        while len(self._largest) < n and self._rest:
            heapq.heappush(self._largest, -heapq.heappop(self._rest))
        return self._largest[0] if len(self._largest) == n else 0.0


@final
class TopKAccount(Account):
    """The k largest offers held, in a heap with the smallest on top."""

    def __init__(self, weight: float, k: int) -> None:
        super().__init__(weight)
        self.k = k
        self._heap: list[float] = []
        # What a new offer must beat: the smallest held, once there are k.
        self._floor = 0.0 if k else math.inf
        self._seen = 0
        # Each is built on first use, since only one policy needs it.
        self._in_order: Node | None = None
        self._rank: _Rank | None = None
        self._weight_of_k = 0.0

    def gain(self, offer: Any) -> float:
        amount: float = offer
        return self.weight * (amount - self._floor) if amount > self._floor else 0.0

    def weighted_mean(self) -> float:
        """The mean of the k places, weighted by (1 + 1/k)^i from the largest offer down."""
        if self._in_order is None:
            self._weight_of_k = self._weigh(1.0, self.k).total
            for held in self._heap:
                self._insert(held, 1)
        tree = self._in_order
        total = 0.0 if tree is None else cast(_Weighted, tree.whole).total
        return total / self._weight_of_k

    def projected_gain(self, offer: Any, elapsed: float) -> float:
        """The best k * elapsed offers so far stand for the best k at the end."""
        amount: float = offer
        if not self.k:
            return 0.0
        if self._rank is None:
            self._rank = _Rank(self._heap)
        return self.weight * (amount - self._rank.nth_largest(math.ceil(self.k * elapsed)))

    def explain(self, offer: Any, wins: int) -> str:
        if not self.k:
            return "counts none of its wins, as k is 0"
        if not self._floor:
            return ""
        amount, floor = told_apart(offer, self._floor)
        return f"is offered {amount}, and the least of the best {self.k:,} that it holds is {floor}"

    def take(self, offer: Any) -> None:
        amount: float = offer
        if amount <= self._floor:
            return
        if self._rank is not None:
            self._rank.add(amount)
        if self._in_order is not None:
            self._insert(amount, 1)
        if len(self._heap) < self.k:
            heapq.heappush(self._heap, amount)
        else:
            displaced = heapq.heapreplace(self._heap, amount)
            if self._in_order is not None:
                self._insert(displaced, -1)
        if len(self._heap) == self.k:
            self._floor = self._heap[0]

    def see(self, offer: Any) -> bool:
        self._seen += 1
        return self._seen <= self.k

    def curvature(self, including: Any = None) -> float:
        seen = self._seen if including is None else self._seen + 1
        return 1.0 if seen > self.k > 0 else 0.0

    def saturation(self) -> float | None:
        return len(self._heap) / self.k if self.k else 1.0

    def dump(self) -> list[Any]:
        return [list(self._heap), self._floor, self._seen]

    def load(self, state: list[Any]) -> None:
        self._heap, self._floor, self._seen = list(state[0]), state[1], state[2]

    def _insert(self, offer: float, copies: int) -> None:
        self._in_order = treap.add(self._in_order, offer, copies, self._weigh)

    def _weigh(self, offer: float, copies: int) -> _Weighted:
        growth = math.expm1(copies * math.log1p(1 / self.k))
        return _Weighted(offer * self.k * growth, 1.0 + growth)


class ThresholdMajorant(Majorant):
    """Each of the k places is worth the price, and an offer adds what it has above that."""

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        return np.where(parameter > 0.0, offer, 0.0)

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        return parameter * price

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        return np.maximum(0.0, offer - price)

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        return 1e-5 * largest / np.maximum(parameter, 1.0), largest
