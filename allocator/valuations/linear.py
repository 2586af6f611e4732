"""`linear`: the sum of the offers held."""

from typing import Any, final

from allocator.valuations.base import Account, Floats, Majorant


@final
class LinearAccount(Account):
    """The account of a `linear` user. Gains do not depend on the holdings, so none are kept."""

    def gain(self, offer: Any) -> float:
        amount: float = offer
        return self.weight * amount

    def explain(self, offer: Any, wins: int) -> str:
        return ""

    def take(self, offer: Any) -> None:
        pass

    def see(self, offer: Any) -> bool:
        return False

    def curvature(self, including: Any = None) -> float:
        return 0.0

    def dump(self) -> list[Any]:
        return []

    def load(self, state: list[Any]) -> None:
        pass


class LinearMajorant(Majorant):
    """The valuation itself, which is exact and so needs no price."""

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
