"""`reach`: over the topics, the weighted sum of 1 - product(1 - x), with x in (0, 1]."""

import math
from typing import Any, final

import numpy as np
from mypy_extensions import mypyc_attr

from allocator.valuations.base import Account, Floats, Majorant, Topics
from allocator.valuations.summation import Sum


@final
@mypyc_attr(acyclic=True)
class _Seen:
    """A topic's smallest chance seen, and the chance that all the others miss."""

    def __init__(self, smallest: float, others_miss: Sum) -> None:
        self.smallest, self.others_miss = smallest, others_miss


def _hit(miss: Sum, chance: float) -> Sum:
    """The chance of a miss after one more try, which hits with this chance.

    It subtracts, because 1 - chance would round a small chance away.
    """
    if chance == 1.0:
        return Sum()
    after = Sum(miss.high, miss.low)
    after.add(-miss.value() * chance)
    total = after.value()
    # Renormalised, so that the two parts never grow large against their shrinking sum.
    return Sum(total, after.low - (total - after.high)) if total > 0.0 else Sum()


@final
class ReachAccount(Account):
    """Keeps, for each topic, the chance that every offer held has missed it."""

    def __init__(self, weight: float, topic_weights: dict[str, float]) -> None:
        super().__init__(weight)
        self.topic_weights = topic_weights
        self.misses: dict[str, Sum] = {}
        self.seen: dict[str, _Seen] = {}
        # The largest of the topics' own curvatures, which bounds the true one from above.
        self.known_curvature = 0.0

    def gain(self, offer: Topics) -> float:
        terms: list[float] = []
        for topic, chance in offer.items():
            miss = self.misses.get(topic)
            worth = self.topic_weights.get(topic, 1.0) * chance
            terms.append(worth if miss is None else worth * miss.high)
        return self.weight * math.fsum(terms)

    def take(self, offer: Topics) -> None:
        for topic, chance in offer.items():
            self.misses[topic] = _hit(self.misses.get(topic, Sum(1.0)), chance)

    def see(self, offer: Topics) -> bool:
        changed, self.known_curvature = self._effect(offer)
        self.seen.update(changed)
        return self.known_curvature < 1.0

    def curvature(self, including: Any = None) -> float:
        return self.known_curvature if including is None else self._effect(including)[1]

    def saturation(self) -> float | None:
        """The mean chance of a hit, over the topics held."""
        misses = [miss.high for miss in self.misses.values()]
        return 1.0 - math.fsum(misses) / len(misses) if misses else 0.0

    def dump(self) -> list[Any]:
        misses = {topic: miss.dump() for topic, miss in self.misses.items()}
        seen = {topic: (x.smallest, x.others_miss.dump()) for topic, x in self.seen.items()}
        return [misses, seen, self.known_curvature]

    def load(self, state: list[Any]) -> None:
        self.misses = {topic: Sum(*miss) for topic, miss in state[0].items()}
        self.seen = {topic: _Seen(x[0], Sum(*x[1])) for topic, x in state[1].items()}
        self.known_curvature = state[2]

    def _effect(self, offer: Topics) -> tuple[dict[str, _Seen], float]:
        changed, curvature = {}, self.known_curvature
        for topic, chance in offer.items():
            if old := self.seen.get(topic):
                others_miss = _hit(old.others_miss, max(chance, old.smallest))
                changed[topic] = _Seen(min(chance, old.smallest), others_miss)
                curvature = max(curvature, 1.0 - others_miss.high)
            elif self.topic_weights.get(topic, 1.0):
                changed[topic] = _Seen(chance, Sum(1.0))
        return changed, curvature


class ReachMajorant(Majorant):
    """The tangent to 1 - e^-y, with y = sum(-ln(1 - x)), where the chance to miss is the price."""

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        return offer

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        return np.maximum(0.0, 1.0 - price + price * np.log(price))

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        # A topic is worth at most 1, so no share need exceed 1 less the intercept.
        return price * np.minimum(-np.log1p(-offer), 1.0 - np.log(price))

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        return 1e-6 / (1.0 + total), np.ones_like(total)
