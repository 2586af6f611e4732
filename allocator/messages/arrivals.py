"""What goes into a pool and what comes out. Field names are the wire format."""

from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from msgspec import Meta, Struct

from allocator.messages.limits import LARGEST_NUMBER, SMALLEST_NUMBER
from allocator.valuations.base import Offers


class Arrival(Struct, omit_defaults=True, gc=False):
    """One resource. Its offers are finite numbers, but not yet checked against any user."""

    id: str
    offers: Offers | None = None
    kind: str | None = None
    meta: Any = None
    pool: str | None = None


if TYPE_CHECKING:
    _PlainOffers: TypeAlias = Offers
else:
    _Amount = Annotated[float, Meta(ge=SMALLEST_NUMBER, le=LARGEST_NUMBER)]
    _PlainOffers = Annotated[dict[str, _Amount], Meta(min_length=1)]


class PlainArrival(Arrival, forbid_unknown_fields=True, gc=False):
    """The common case, which msgspec validates alone: every offer is one positive number."""

    id: Annotated[str, Meta(min_length=1)]
    offers: _PlainOffers
    kind: None = None


class Decision(Struct, frozen=True, omit_defaults=True, gc=False):
    """Who got an arrival, for good. `user` is None if nobody did."""

    id: str
    pool: str
    epoch: int
    seq: int
    user: str | None
    gain: float
    runner_up: str | None
    runner_up_gain: float
    discriminant: float | None
    meta: Any = None


class Rejection(Struct, frozen=True):
    pool: str
    id: str | None
    reason: str
    message: str
    payload: str
