"""`log`: ln(1 + s / scale), for a sum s of the offers held."""

import math
from typing import final

import numpy as np

from allocator.valuations.base import Floats, Majorant
from allocator.valuations.of_sum import SumAccount


@final
class LogAccount(SumAccount):
    """The account of a `log` user, whose gains shrink as the sum held grows past `scale`."""

    def __init__(self, weight: float, scale: float) -> None:
        super().__init__(weight)
        self.scale = scale

    def marginal(self, base: float, offer: float) -> float:
        return math.log1p(offer / (self.scale + base))


class LogMajorant(Majorant):
    """The tangent where the slope is price / scale."""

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
