"""`waterfilling`: the most of sum(log2(1 + p_j x_j)) with sum(p_j) <= P.

A channel with SNR x has noise 1/x, and gets the power that lifts its noise to one common level.
The level only falls as channels are added, so a channel that runs dry is dropped for good.

Powers are always measured from the noisiest channel in use and never from zero: at low SNR the
noise is many orders above P, and a level kept as one float would have lost P's digits.
"""

import math
from typing import Any, Final, cast, final

import numpy as np
from mypy_extensions import mypyc_attr

from allocator.valuations import treap
from allocator.valuations.base import Account, Floats, Majorant
from allocator.valuations.treap import Node, Summary

_LN2: Final = math.log(2.0)


@final
@mypyc_attr(acyclic=True)
class _Channels(Summary):
    """Channels filled exactly to the noise of the worst: the power it takes, the nats it gives."""

    def __init__(self, noise: float, count: int, power: float = 0.0, rate: float = 0.0) -> None:
        self.noise, self.count, self.power, self.rate = noise, count, power, rate

    def join(self, above: "_Channels") -> "_Channels":
        power, rate = self.raised_by(above.noise - self.noise)
        count = self.count + above.count
        return _Channels(above.noise, count, power + above.power, rate + above.rate)

    def raised_by(self, height: float) -> tuple[float, float]:
        power = self.power + self.count * height
        return power, self.rate + self.count * math.log1p(height / self.noise)


def _added_rate(noise: float, room: float, kept: int, freed: float = 0.0) -> float:
    """Nats won by a channel `room` under the level, less those that the `kept` channels lose."""
    drop = (room - freed) / (kept + 1)
    power = freed + kept * drop
    return math.log1p(power / noise) - kept * math.log1p(drop / (noise + power))


@final
class WaterfillingAccount(Account):
    """Keeps the channels that get power in a sorted tree, so that a gain takes logarithmic time."""

    def __init__(self, weight: float, power: float) -> None:
        super().__init__(weight)
        self.power = power
        # The channels held that get some power, by their noise.
        self.active: Node | None = None
        # All channels seen, filled to the weakest.
        self.seen: _Channels | None = None

    def gain(self, offer: Any) -> float:
        amount: float = offer
        return self.weight * _pour(self.active, self.power, 1.0 / amount)[0] / _LN2

    def projected_gain(self, offer: Any, elapsed: float) -> float:
        """The gain to expect at the epoch's end.

        The channels so far get their part of the power, which gives the level at the end.
        """
        amount: float = offer
        power = self.power * elapsed
        return self.weight * _pour(_active_under(self.active, power), power, 1.0 / amount)[0] / _LN2

    def take(self, offer: Any) -> None:
        amount: float = offer
        noise = 1.0 / amount
        rate, dry_from = _pour(self.active, self.power, noise)
        if rate:
            kept = self.active if dry_from == math.inf else treap.keep_below(self.active, dry_from)
            self.active = treap.add(kept, noise, 1, _Channels)

    def see(self, offer: Any) -> bool:
        amount: float = offer
        self.seen = seen = self._seen_with(amount)
        return seen.power < self.power

    def curvature(self, including: Any = None) -> float:
        seen = self.seen if including is None else self._seen_with(including)
        if seen is None or seen.count == 1:
            return 0.0
        if seen.power >= self.power:
            return 1.0
        others = seen.count - 1
        last = _added_rate(seen.noise, (self.power - seen.power) / others, others)
        return min(1.0, max(0.0, 1.0 - last / math.log1p(self.power / seen.noise)))

    def saturation(self) -> float | None:
        """How much of its worth alone one more channel like the weakest in use would lose."""
        if self.active is None:
            return 0.0
        noise = _whole(self.active).noise
        added = _pour(self.active, self.power, noise)[0]
        return max(0.0, 1.0 - added / math.log1p(self.power / noise))

    def dump(self) -> list[Any]:
        seen = self.seen
        summary = None if seen is None else (seen.noise, seen.count, seen.power, seen.rate)
        return [treap.contents(self.active), summary]

    def load(self, state: list[Any]) -> None:
        for noise, copies in state[0]:
            self.active = treap.add(self.active, noise, copies, _Channels)
        self.seen = None if state[1] is None else _Channels(*state[1])

    def _seen_with(self, offer: float) -> _Channels:
        new, seen = _Channels(1.0 / offer, 1), self.seen
        if seen is None:
            return new
        return new.join(seen) if new.noise < seen.noise else seen.join(new)


def _whole(node: Node) -> _Channels:
    return cast(_Channels, node.whole)


def _pour(active: Node | None, total_power: float, noise: float) -> tuple[float, float]:
    """The nats that a new channel adds, and the noise from which the old ones run dry."""
    if active is None:
        return math.log1p(total_power / noise), math.inf
    worst, kept = _whole(active).noise, _whole(active).count
    height = max(0.0, total_power - _whole(active).power) / kept
    room = (worst - noise) + height
    if room <= 0.0:
        return 0.0, math.inf
    freed, lost, dry_from = 0.0, 0.0, math.inf
    # With little room even the worst channel keeps some power, and there is nothing to search for.
    node = None if room < (kept + 1) * height else active
    while node is not None:
        own = cast(_Channels, node.own)
        upper = own if node.above is None else own.join(_whole(node.above))
        power, rate = upper.raised_by((worst - upper.noise) + height)
        depth = (worst - node.key) + height
        # With the level down at this channel's noise, would the new one still want more?
        if freed + power + (kept - upper.count) * depth <= node.key - noise:
            freed, lost, kept = freed + power, lost + rate, kept - upper.count
            dry_from, node = node.key, node.below
        else:
            node = node.above
    return max(0.0, _added_rate(noise, room, kept, freed) - lost), dry_from


def _active_under(active: Node | None, power: float) -> Node | None:
    """Those of the channels that a smaller total power still reaches."""
    reached: _Channels | None = None
    node, dry_from = active, math.inf
    while node is not None:
        through = cast(_Channels, node.own)
        if node.below is not None:
            through = _whole(node.below).join(through)
        if reached is not None:
            through = reached.join(through)
        if through.power < power:
            reached, node = through, node.above
        else:
            dry_from, node = node.key, node.below
    return active if dry_from == math.inf else treap.keep_below(active, dry_from)


class WaterfillingMajorant(Majorant):
    """The Lagrangian of the power constraint; the price is the water level."""

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        return np.log1p(parameter * offer) / _LN2

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        return parameter / (price * _LN2)

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        snr = np.maximum(0.0, price * offer - 1.0)
        return np.maximum(0.0, np.log1p(snr) - snr / (1.0 + snr)) / _LN2

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        return 1.0 / largest, 1e3 * (parameter + 1.0 / smallest)
