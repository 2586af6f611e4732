"""`linear`: the sum of the offers held."""

import math

from allocator.valuations.base import Account, Floats, Majorant, Valuation


class LinearAccount(Account[float], gc=False):
    def gain(self, offer: float) -> float:
        return self.weight * offer

    def take(self, offer: float) -> None:
        """Gains do not depend on the holdings, so none are kept."""

    def see(self, offer: float) -> bool:
        return False

    def curvature(self, including: float | None = None) -> float:
        return 0.0

    def ceiling(self) -> tuple[float, float, float]:
        return self.weight, 0.0, math.inf

    def saturation(self) -> float:
        return 0.0


class LinearMajorant(Majorant):
    """Exact without a price."""

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        return offer

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        return 0.0 * price

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        return offer

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        return parameter, parameter


class Linear(Valuation, frozen=True, tag="linear"):
    """No diminishing returns.

    >>> Linear(weight=2).open().gain(0.25)
    0.5
    """

    majorant = LinearMajorant()

    def open(self) -> LinearAccount:
        return LinearAccount(float(self.weight))
