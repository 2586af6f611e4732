"""`waterfilling`: the most of sum(log2(1 + p_j x_j)) with sum(p_j) <= P.

A channel with SNR x has noise 1/x, and gets the power that lifts its noise to one common level.
The level only falls as channels are added, so a channel that runs dry is dropped for good.

Powers are always measured from the noisiest channel in use and never from zero: at low SNR the
noise is many orders above P, and a level kept as one float would have lost P's digits.
"""

import math
from typing import Self

import numpy as np
from msgspec import Struct

from allocator.valuations import treap
from allocator.valuations.base import Account, Floats, Majorant, Valuation, require_number

_LN2 = math.log(2.0)


class _Channels(Struct, frozen=True, array_like=True, gc=False):
    """Channels filled exactly to the noise of the worst: the power it takes, the nats it gives."""

    noise: float
    count: int
    power: float = 0.0
    rate: float = 0.0

    def join(self, above: Self) -> "_Channels":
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


class WaterfillingAccount(Account[float], gc=False):
    power: float
    active: treap.Node[_Channels] | None = None
    # All channels seen, filled to the weakest.
    seen: _Channels | None = None

    def gain(self, offer: float) -> float:
        return self.weight * self._pour(1.0 / offer)[0] / _LN2

    def take(self, offer: float) -> None:
        noise = 1.0 / offer
        rate, dry_from = self._pour(noise)
        if rate:
            kept = self.active if dry_from == math.inf else treap.keep_below(self.active, dry_from)
            self.active = treap.add(kept, noise, 1, _Channels)

    def see(self, offer: float) -> bool:
        self.seen = self._seen_with(offer)
        return self.seen.power < self.power

    def curvature(self, including: float | None = None) -> float:
        seen = self.seen if including is None else self._seen_with(including)
        if seen is None or seen.count == 1:
            return 0.0
        if seen.power >= self.power:
            return 1.0
        others = seen.count - 1
        last = _added_rate(seen.noise, (self.power - seen.power) / others, others)
        return min(1.0, max(0.0, 1.0 - last / math.log1p(self.power / seen.noise)))

    def ceiling(self) -> tuple[float, float, float]:
        if self.active is None:
            return self.weight * self.power / _LN2, 0.0, math.inf
        # At level t a channel adds less than ln(tx), and so less than tx - 1, nats.
        whole = self.active.whole
        level = whole.noise + max(0.0, self.power - whole.power) / whole.count
        return self.weight * level / _LN2, 1.0 / level, math.inf

    def saturation(self) -> float:
        """How much of its worth alone one more channel like the weakest in use would lose."""
        if self.active is None:
            return 0.0
        noise = self.active.whole.noise
        return max(0.0, 1.0 - self._pour(noise)[0] / math.log1p(self.power / noise))

    def _seen_with(self, offer: float) -> _Channels:
        new, seen = _Channels(1.0 / offer, 1), self.seen
        if seen is None:
            return new
        return new.join(seen) if new.noise < seen.noise else seen.join(new)

    def _pour(self, noise: float) -> tuple[float, float]:
        """The nats that a new channel adds, and the noise from which the old ones run dry."""
        node = self.active
        if node is None:
            return math.log1p(self.power / noise), math.inf
        worst, kept = node.whole.noise, node.whole.count
        height = max(0.0, self.power - node.whole.power) / kept
        room = (worst - noise) + height
        if room <= 0.0:
            return 0.0, math.inf
        freed, lost, dry_from = 0.0, 0.0, math.inf
        if room < (kept + 1) * height:
            node = None  # Even the worst channel keeps some power.
        while node is not None:
            upper = node.own.join(node.above.whole) if node.above else node.own
            power, rate = upper.raised_by((worst - upper.noise) + height)
            depth = (worst - node.key) + height
            # With the level down at this channel's noise, would the new one still want more?
            if freed + power + (kept - upper.count) * depth <= node.key - noise:
                freed, lost, kept = freed + power, lost + rate, kept - upper.count
                dry_from, node = node.key, node.below
            else:
                node = node.above
        return max(0.0, _added_rate(noise, room, kept, freed) - lost), dry_from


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


class Waterfilling(Valuation, frozen=True, tag="waterfilling"):
    """Bits per symbol from spreading `power` over subcarriers. An offer is the SNR at unit power.

    >>> Waterfilling(power=1).open().gain(3.0)
    2.0
    """

    power: float

    majorant = WaterfillingMajorant()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("power", self.power)

    def open(self) -> WaterfillingAccount:
        return WaterfillingAccount(float(self.weight), float(self.power))

    def parameter(self) -> float:
        return self.power
