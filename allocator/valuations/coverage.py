"""`coverage`: over the topics, the weighted sum of the best offer held."""

import math

from msgspec import Struct

from allocator.valuations.base import Account, Topics, TopicValuation
from allocator.valuations.top_k import ThresholdMajorant


class _Lead(Struct, frozen=True, array_like=True, gc=False):
    """A topic's two best amounts seen, and the number of the offer that has the best."""

    best: float
    second: float
    leader: int


class _Standing(Struct, frozen=True, array_like=True, gc=False):
    """An offer's value alone, what it adds to all others seen, and in how many topics."""

    alone: float
    margin: float
    topics_led: int

    def curvature(self) -> float:
        return min(1.0, max(0.0, 1.0 - self.margin / self.alone)) if self.topics_led else 1.0


_NO_LEAD = _Lead(0.0, 0.0, -1)


class CoverageAccount(Account[Topics], gc=False):
    topic_weights: dict[str, float]
    held: dict[str, float] = {}
    # Each standing leads a topic, or else the curvature is 1 for good and both are dropped.
    leads: dict[str, _Lead] = {}
    standings: dict[int, _Standing] = {}
    known_curvature: float = 0.0

    def gain(self, offer: Topics) -> float:
        held, weights = self.held, self.topic_weights
        # fsum is exact, so the order of the topics cannot matter.
        return self.weight * math.fsum(
            weights.get(topic, 1.0) * excess
            for topic, amount in offer.items()
            if (excess := amount - held.get(topic, 0.0)) > 0.0
        )

    def take(self, offer: Topics) -> None:
        for topic, amount in offer.items():
            if amount > self.held.get(topic, 0.0):
                self.held[topic] = amount

    def see(self, offer: Topics) -> bool:
        if self.known_curvature < 1.0:
            leads, standings, self.known_curvature = self._effect(offer)
            self.leads.update(leads)
            self.standings.update(standings)
        if self.known_curvature == 1.0:
            self.leads, self.standings = {}, {}
        return self.known_curvature < 1.0

    def curvature(self, including: Topics | None = None) -> float:
        if including is None or self.known_curvature == 1.0:
            return self.known_curvature
        return self._effect(including)[2]

    def _effect(self, offer: Topics) -> tuple[dict[str, _Lead], dict[int, _Standing], float]:
        """The leads and standings that seeing `offer` changes, and the curvature after it."""
        number = len(self.standings)
        leads: dict[str, _Lead] = {}
        standings: dict[int, _Standing] = {}
        alone, margin, topics_led = 0.0, 0.0, 0
        for topic, amount in sorted(offer.items()):
            weight = self.topic_weights.get(topic, 1.0)
            lead = self.leads.get(topic, _NO_LEAD)
            alone += weight * amount
            if not weight or amount <= lead.second:
                continue
            if lead.best > lead.second:
                old = standings.get(lead.leader) or self.standings[lead.leader]
                left = old.margin - weight * (min(amount, lead.best) - lead.second)
                still_led = old.topics_led - (amount >= lead.best)
                standings[lead.leader] = _Standing(old.alone, left, still_led)
            if amount > lead.best:
                leads[topic] = _Lead(amount, lead.best, number)
                margin += weight * (amount - lead.best)
                topics_led += 1
            else:
                leads[topic] = _Lead(lead.best, amount, lead.leader)
        if alone:
            standings[number] = _Standing(alone, margin, topics_led)
        curvatures = (standing.curvature() for standing in standings.values())
        return leads, standings, max(self.known_curvature, max(curvatures, default=0.0))


class Coverage(TopicValuation, frozen=True, tag="coverage"):
    """Weighted coverage, and facility location.

    >>> account = Coverage(topics={"sports": 2}).open()
    >>> account.take({"sports": 0.5})
    >>> account.gain({"sports": 0.75, "news": 0.25})
    0.75
    """

    majorant = ThresholdMajorant()

    def open(self) -> CoverageAccount:
        return CoverageAccount(float(self.weight), dict(self.topics))
