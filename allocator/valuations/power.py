"""`power`: s^p, for a sum s of the offers held."""

import math
from typing import final

from allocator.valuations.base import Floats, Majorant
from allocator.valuations.of_sum import SumAccount


@final
class PowerAccount(SumAccount):
    """The account of a `power` user, who values the sum held raised to `exponent`."""

    def __init__(self, weight: float, exponent: float) -> None:
        super().__init__(weight)
        self.exponent = exponent

    def marginal(self, base: float, offer: float) -> float:
        exponent = self.exponent
        if not base or exponent == 1.0:
            return math.pow(offer, exponent)
        return math.pow(base, exponent) * math.expm1(exponent * math.log1p(offer / base))


class PowerMajorant(Majorant):
    """The tangent at a sum equal to the price."""

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        return offer**parameter

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        return (1.0 - parameter) * price**parameter

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        return parameter * price ** (parameter - 1.0) * offer

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        return 1e-6 * smallest, total
