"""What goes into a pool and what comes out. Field names are the wire format."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct

from allocator.definition import Definition, Options
from allocator.limits import LARGEST_NUMBER, SMALLEST_NUMBER
from allocator.valuations import AnyValuation
from allocator.valuations.base import Offer, Offers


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


class Bounds(Struct, frozen=True):
    """Proven lower bounds on welfare / optimum; None where one does not apply."""

    curvature: float | None
    discriminant: float | None
    stepwise: float | None
    dual: float | None


class Binding(Struct, frozen=True):
    """The decision that sets the discriminant bound."""

    user: str
    id: str


class Certificate(Struct, frozen=True):
    """The welfare so far in an epoch is at least `ratio` times the best in hindsight."""

    pool: str
    epoch: int
    arrivals: int
    welfare: float
    ratio: float
    upper_bound: float | None
    bounds: Bounds
    min_discriminant: float | None
    max_curvature: float
    binding: Binding | None


# One number; one for each topic; or, for a custom valuation, a set of offers.
Price: TypeAlias = float | dict[str, float] | list[Offer]


class Witness(Struct, frozen=True):
    """A certificate, with what it takes to check it in one pass over the arrivals it covers."""

    pool: str
    epoch: int
    policy: Literal["greedy", "balance"]
    first_seq: int
    last_seq: int
    digest: str
    prices: dict[str, Price]
    certificate: Certificate


class Command(Struct, frozen=True, kw_only=True, tag_field="command", omit_defaults=True):
    id: str
    # Set on what the daemon itself journals. These have no sender to repeat them.
    source: Literal["config", "clock"] | None = None
    # Seconds since 1970, where a command restarts the wait for a clock boundary.
    at: float | None = None
    pool: str | None = None


class SetUser(Command, frozen=True, tag="set_user"):
    user: str
    spec: AnyValuation


class RetireUser(Command, frozen=True, tag="retire_user"):
    user: str


class SetOffers(Command, frozen=True, tag="set_offers"):
    kind: str
    offers: Offers
    merge: bool = False


class NewEpoch(Command, frozen=True, tag="new_epoch"):
    pass


class SetOptions(Command, frozen=True, tag="set_options"):
    options: Options


class Start(Command, frozen=True, tag="start"):
    """Everything about a pool at the start of an epoch. A journal and an export begin with one."""

    definition: Definition
    epoch: int = 1
    seq: int = 0
    admitted: list[str] = []
    retired: list[str] = []


Control: TypeAlias = SetUser | RetireUser | SetOffers | NewEpoch | SetOptions | Start


class Change(Struct, frozen=True):
    """The answer to an accepted control message. `epoch` is the first one that it affects."""

    id: str
    pool: str
    command: str
    effective: Literal["now", "next_epoch"]
    epoch: int
    message: str
