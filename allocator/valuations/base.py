"""What every family of valuations provides: a running account and a price majorant."""

import math
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from allocator.figures import counted, figure

Topics: TypeAlias = dict[str, float]
Offer: TypeAlias = float | Topics
Offers: TypeAlias = dict[str, Offer]
Floats: TypeAlias = NDArray[np.float64]

# With these ranges no product of weights, parameters and offers leaves the normal floats,
# and neither does a sum of 1e50 such products.
SMALLEST_NUMBER: Final = 1e-100
LARGEST_NUMBER: Final = 1e100
SMALLEST_WEIGHT: Final = 1e-50
LARGEST_WEIGHT: Final = 1e50


def offer_in_words(offer: Offer) -> str:
    """An offer's amount, or how many topics it has."""
    return counted(len(offer), "topic") if isinstance(offer, dict) else figure(offer)


class Account:
    """What one user holds and has been offered in one epoch. Only `take` and `see` change it.

    An `offer` is a number or topics. Each family names its own type at once, so that compiled
    code works on plain floats.
    """

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def gain(self, offer: Any) -> float:
        """What `offer` would add to the value of the holdings."""
        raise NotImplementedError

    def projected_gain(self, offer: Any, elapsed: float) -> float:
        """The gain to expect at the epoch's end, of which the fraction `elapsed` has passed."""
        return self.gain(offer)

    def explain(self, offer: Any, wins: int) -> str:
        """What makes the gain differ from the offer, as a clause after the user's name, or ""."""
        return f"is offered {offer_in_words(offer)} on top of {counted(wins, 'earlier win')}"

    def check_take(self, offer: Any) -> None:
        """Raise `Rejected` if the offer cannot be taken. Only custom code ever refuses."""

    def take(self, offer: Any) -> None:
        """Add `offer` to the holdings. This never fails."""
        raise NotImplementedError

    def see(self, offer: Any) -> bool:
        """Note an offer, won or not. False once no later offer can change the curvature."""
        raise NotImplementedError

    def curvature(self, including: Any = None) -> float:
        """The curvature over everything seen, and over the offer `including` if given."""
        raise NotImplementedError

    def saturation(self) -> float | None:
        """From 0 for empty to 1 for full; None where there is no natural measure."""
        return None

    def dump(self) -> list[Any]:
        """The state as plain data that shares nothing mutable with the account."""
        raise NotImplementedError

    def load(self, state: list[Any]) -> None:
        """Make a fresh account of the same valuation into the one that `dump` described."""
        raise NotImplementedError


class Majorant:
    """For any allowed price and every set S: value(S) <= intercept + the shares of S's offers.

    Everything is elementwise over arrays and before weights. `parameter` is the valuation's own.
    """

    def __init__(self, highest_price: float = math.inf, allows_zero_price: bool = False) -> None:
        self.highest_price = highest_price
        self.allows_zero_price = allows_zero_price

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        """The value of holding only this offer."""
        raise NotImplementedError

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        """The part of the majorant that depends on no offer."""
        raise NotImplementedError

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        """What one offer adds to the majorant."""
        raise NotImplementedError

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        """Positive prices between which the best one lies, given a summary of the offers."""
        raise NotImplementedError
