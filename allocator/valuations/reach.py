"""`reach`: over the topics, the weighted sum of 1 - product(1 - x), with x in (0, 1]."""

import math

import numpy as np
from msgspec import Struct, field

from allocator.valuations.base import Account, Floats, Majorant, Topics, TopicValuation
from allocator.valuations.summation import Sum


class _Seen(Struct, array_like=True, gc=False):
    """A topic's smallest chance seen, and the chance that all the others miss."""

    smallest: float
    others_miss: Sum = field(default_factory=lambda: Sum(1.0))


def _hit(miss: Sum, chance: float) -> Sum:
    """Subtracts, because 1 - chance would round a small chance away."""
    if chance == 1.0:
        return Sum()
    after = Sum(miss.high, miss.low)
    after.add(-miss.value() * chance)
    total = after.value()
    # Renormalised, so that the two parts never grow large against their shrinking sum.
    return Sum(total, after.low - (total - after.high)) if total > 0.0 else Sum()


class ReachAccount(Account[Topics], gc=False):
    topic_weights: dict[str, float]
    misses: dict[str, Sum] = {}
    seen: dict[str, _Seen] = {}
    # The largest of the topics' own curvatures, which bounds the true one from above.
    known_curvature: float = 0.0

    def gain(self, offer: Topics) -> float:
        misses, weights = self.misses, self.topic_weights
        return self.weight * math.fsum(
            weights.get(topic, 1.0) * chance * (misses[topic].high if topic in misses else 1.0)
            for topic, chance in offer.items()
        )

    def take(self, offer: Topics) -> None:
        for topic, chance in offer.items():
            self.misses[topic] = _hit(self.misses.get(topic, Sum(1.0)), chance)

    def see(self, offer: Topics) -> bool:
        changed, self.known_curvature = self._effect(offer)
        self.seen.update(changed)
        return self.known_curvature < 1.0

    def curvature(self, including: Topics | None = None) -> float:
        return self.known_curvature if including is None else self._effect(including)[1]

    def saturation(self) -> float:
        """The mean chance of a hit, over the topics held."""
        return (
            1.0 - sum(miss.high for miss in self.misses.values()) / len(self.misses)
            if self.misses
            else 0.0
        )

    def _effect(self, offer: Topics) -> tuple[dict[str, _Seen], float]:
        changed, curvature = {}, self.known_curvature
        for topic, chance in offer.items():
            if old := self.seen.get(topic):
                others_miss = _hit(old.others_miss, max(chance, old.smallest))
                changed[topic] = _Seen(min(chance, old.smallest), others_miss)
                curvature = max(curvature, 1.0 - others_miss.high)
            elif self.topic_weights.get(topic, 1.0):
                changed[topic] = _Seen(chance)
        return changed, curvature


class ReachMajorant(Majorant):
    """The tangent to 1 - e^-y, with y = sum(-ln(1 - x)), where the chance to miss is the price."""

    highest_price = 1.0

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


class Reach(TopicValuation, frozen=True, tag="reach"):
    """The chance of at least one hit in each topic: audience reach, detection.

    >>> account = Reach().open()
    >>> account.take({"teens": 0.5})
    >>> account.gain({"teens": 0.5})
    0.25
    """

    majorant = ReachMajorant()
    largest_offer = 1.0

    def open(self) -> ReachAccount:
        return ReachAccount(float(self.weight), dict(self.topics))
