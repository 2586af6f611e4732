"""`log`: ln(1 + s / scale), for a sum s of the offers held."""

import math

import numpy as np

from allocator.structs import often_written
from allocator.valuations.base import Floats, Majorant, Valuation, require_number
from allocator.valuations.of_sum import SumAccount


@often_written
class LogAccount(SumAccount, gc=False):
    scale: float

    def gain(self, offer: float) -> float:
        held = self.held
        return self.weight * math.log1p(offer / (self.scale + (held.high + held.low)))

    def ceiling(self) -> tuple[float, float, float]:
        return self.weight / (self.scale + self.held.value()), 0.0, math.inf

    def marginal(self, base: float, offer: float) -> float:
        return math.log1p(offer / (self.scale + base))


class LogMajorant(Majorant):
    """The tangent where the slope is price / scale."""

    highest_price = 1.0

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        return np.log1p(offer / parameter)

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        return np.maximum(0.0, price - 1.0 - np.log(price))

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        return price * (offer / parameter)

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        return parameter / (parameter + total), np.ones_like(total)


class Log(Valuation, frozen=True, tag="log"):
    """Proportional fairness.

    >>> Log().open().gain(math.e - 1)
    1.0
    """

    scale: float = 1.0

    majorant = LogMajorant()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("scale", self.scale)

    def open(self) -> LogAccount:
        return LogAccount(float(self.weight), float(self.scale))

    def parameter(self) -> float:
        return self.scale
