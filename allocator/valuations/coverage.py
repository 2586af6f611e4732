"""`coverage`: over the topics, the weighted sum of the best offer held."""

import math
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from allocator.valuations.base import Account, Topics


@final
@mypyc_attr(acyclic=True)
class _Lead:
    """A topic's two best amounts seen, and the number of the offer that has the best."""

    def __init__(self, best: float, second: float, leader: int) -> None:
        self.best, self.second, self.leader = best, second, leader


@final
@mypyc_attr(acyclic=True)
class _Contribution:
    """An offer's value alone, what it adds to all others seen, and in how many topics."""

    def __init__(self, alone: float, margin: float, topics_led: int) -> None:
        self.alone, self.margin, self.topics_led = alone, margin, topics_led

    def curvature(self) -> float:
        return min(1.0, max(0.0, 1.0 - self.margin / self.alone)) if self.topics_led else 1.0


_NO_LEAD: Final = _Lead(0.0, 0.0, -1)


@final
class CoverageAccount(Account):
    """Keeps the best amount held in each topic, and for the curvature the two best seen."""

    def __init__(self, weight: float, topic_weights: dict[str, float]) -> None:
        super().__init__(weight)
        self.topic_weights = topic_weights
        self.held: dict[str, float] = {}
        # Every offer here leads some topic. Once one does not, the curvature is 1 for good.
        self.leads: dict[str, _Lead] = {}
        self.contributions: dict[int, _Contribution] = {}
        self.known_curvature = 0.0

    def gain(self, offer: Topics) -> float:
        terms: list[float] = []
        for topic, amount in offer.items():
            excess = amount - self.held.get(topic, 0.0)
            if excess > 0.0:
                terms.append(self.topic_weights.get(topic, 1.0) * excess)
        # fsum is exact, so the order of the topics cannot matter.
        return self.weight * math.fsum(terms) if terms else 0.0

    def take(self, offer: Topics) -> None:
        for topic, amount in offer.items():
            if amount > self.held.get(topic, 0.0):
                self.held[topic] = amount

    def see(self, offer: Topics) -> bool:
        if self.known_curvature < 1.0:
            leads, contributions, self.known_curvature = self._effect(offer)
            self.leads.update(leads)
            self.contributions.update(contributions)
        if self.known_curvature == 1.0:
            self.leads, self.contributions = {}, {}
        return self.known_curvature < 1.0

    def curvature(self, including: Any = None) -> float:
        if including is None or self.known_curvature == 1.0:
            return self.known_curvature
        return self._effect(including)[2]

    def dump(self) -> list[Any]:
        leads = {topic: (x.best, x.second, x.leader) for topic, x in self.leads.items()}
        contributions = [
            (n, x.alone, x.margin, x.topics_led) for n, x in self.contributions.items()
        ]
        return [dict(self.held), leads, contributions, self.known_curvature]

    def load(self, state: list[Any]) -> None:
        self.held, self.known_curvature = dict(state[0]), state[3]
        self.leads = {topic: _Lead(*fields) for topic, fields in state[1].items()}
        self.contributions = {fields[0]: _Contribution(*fields[1:]) for fields in state[2]}

    def _effect(self, offer: Topics) -> tuple[dict[str, _Lead], dict[int, _Contribution], float]:
        """The leads and contributions that seeing `offer` changes, and the curvature after it."""
        number = len(self.contributions)
        leads: dict[str, _Lead] = {}
        contributions: dict[int, _Contribution] = {}
        alone, margin, topics_led = 0.0, 0.0, 0
        for topic, amount in sorted(offer.items()):
            weight = self.topic_weights.get(topic, 1.0)
            lead = self.leads.get(topic, _NO_LEAD)
            alone += weight * amount
            if not weight or amount <= lead.second:
                continue
            if lead.best > lead.second:
                old = contributions.get(lead.leader) or self.contributions[lead.leader]
                left = old.margin - weight * (min(amount, lead.best) - lead.second)
                still_led = old.topics_led - (amount >= lead.best)
                contributions[lead.leader] = _Contribution(old.alone, left, still_led)
            if amount > lead.best:
                leads[topic] = _Lead(amount, lead.best, number)
                margin += weight * (amount - lead.best)
                topics_led += 1
            else:
                leads[topic] = _Lead(lead.best, amount, lead.leader)
        if alone:
            contributions[number] = _Contribution(alone, margin, topics_led)
        curvatures = [each.curvature() for each in contributions.values()]
        return leads, contributions, max([self.known_curvature, *curvatures])
