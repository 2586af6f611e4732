"""What every valuation provides: its parameters, a running account and a price majorant."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from allocator.messages.limits import (
    LARGEST_NUMBER,
    LARGEST_WEIGHT,
    SMALLEST_NUMBER,
    SMALLEST_WEIGHT,
)
from allocator.names import canonical

Topics: TypeAlias = dict[str, float]
Offer: TypeAlias = float | Topics
Offers: TypeAlias = dict[str, Offer]
Floats: TypeAlias = NDArray[np.float64]

OfferT = TypeVar("OfferT")


class _Watchable(Struct, kw_only=True, array_like=True, gc=False):
    # Whether a further offer may still change the curvature. `Seats` keeps it.
    watched: bool = True


class Account(_Watchable, Generic[OfferT], gc=False):
    """One user's running state in one epoch. Only `take` and `see` change it."""

    weight: float

    def gain(self, offer: OfferT) -> float:
        """What `offer` would add to the value of the holdings."""
        raise NotImplementedError

    def discounted_gain(self, offer: OfferT) -> float:
        """What the balance policy ranks by."""
        return self.gain(offer)

    def take(self, offer: OfferT) -> None:
        """Add `offer` to the holdings."""
        raise NotImplementedError

    def see(self, offer: OfferT) -> bool:
        """Note an offer, won or not. False once no later offer can change the curvature."""
        raise NotImplementedError

    def curvature(self, including: OfferT | None = None) -> float:
        """The curvature over everything seen, and over `including` if given."""
        raise NotImplementedError

    def ceiling(self) -> tuple[float, float, float]:
        """A slope, a floor and a cap: no gain exceeds min(cap, slope * max(0, offer - floor)).

        That stays true as the holdings grow, since gains only fall.
        """
        return math.inf, 0.0, math.inf

    def saturation(self) -> float | None:
        """From 0 for empty to 1 for full; None where there is no natural measure."""
        return None

    def dump(self) -> bytes:
        return msgspec.msgpack.encode(self)

    def load(self, state: bytes) -> Self:
        """The account that `dump` described. Call it on a fresh one of the same valuation."""
        return msgspec.msgpack.decode(state, type=type(self))


class Majorant:
    """For any allowed price and every set S: value(S) <= intercept + the shares of S's offers.

    Everything is elementwise over arrays and before weights. `parameter` is the valuation's own.
    """

    allows_zero_price: ClassVar[bool] = False
    highest_price: ClassVar[float] = float("inf")

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        """The value of holding only this offer."""
        raise NotImplementedError

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        raise NotImplementedError

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        raise NotImplementedError

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        """Positive prices between which the best one lies, given a summary of the offers."""
        raise NotImplementedError


class Valuation(
    Struct,
    frozen=True,
    kw_only=True,
    tag_field="valuation",
    forbid_unknown_fields=True,
    omit_defaults=True,
):
    """How a user values a set of offers: monotone, submodular, and 0 for the empty set."""

    weight: float = 1.0

    # None where the price is a set of offers and not a number.
    majorant: ClassVar[Majorant | None]
    offer_types: ClassVar[tuple[type, ...]] = (float,)
    largest_offer: ClassVar[float] = float("inf")

    def __post_init__(self) -> None:
        require_number("weight", self.weight, SMALLEST_WEIGHT, LARGEST_WEIGHT)

    def open(self) -> Account[Any]:
        """An account that holds nothing and has seen nothing."""
        raise NotImplementedError

    def parameter(self) -> float:
        """The number that the majorant takes."""
        return 1.0

    def topic_weight(self, topic: str) -> float:
        return 1.0


class TopicValuation(Valuation, frozen=True):
    """A valuation that takes an offer for each topic and adds up over the topics."""

    topics: Mapping[str, float] = {}

    offer_types = (dict,)

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = {}
        for topic, weight in self.topics.items():
            if weight != 0:
                require_number(f"topics.{topic}", weight, SMALLEST_WEIGHT, LARGEST_WEIGHT)
            weights[canonical(topic)] = float(weight)
        msgspec.structs.force_setattr(self, "topics", weights)

    def topic_weight(self, topic: str) -> float:
        return self.topics.get(topic, 1.0)


def require_number(
    name: str, value: float, lowest: float = SMALLEST_NUMBER, highest: float = LARGEST_NUMBER
) -> None:
    if isinstance(value, bool | str) or not lowest <= value <= highest:
        raise ValueError(f"`{name}` must be a number from {lowest:g} to {highest:g}, not {value!r}")
