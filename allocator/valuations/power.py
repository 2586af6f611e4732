"""`power`: s^p, for a sum s of the offers held."""

import math

from allocator.structs import often_written
from allocator.valuations.base import Floats, Majorant, Valuation, require_number
from allocator.valuations.of_sum import SumAccount


@often_written
class PowerAccount(SumAccount, gc=False):
    exponent: float

    def ceiling(self) -> tuple[float, float, float]:
        held = self.held.value()
        slope = self.exponent * math.pow(held, self.exponent - 1.0) if held else math.inf
        return self.weight * slope, 0.0, math.inf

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


class Power(Valuation, frozen=True, tag="power"):
    """Concave throughput.

    >>> Power(0.5).open().gain(9.0)
    3.0
    """

    exponent: float

    majorant = PowerMajorant()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("exponent", self.exponent, 1e-9, 1.0)

    def open(self) -> PowerAccount:
        return PowerAccount(float(self.weight), float(self.exponent))

    def parameter(self) -> float:
        return self.exponent
