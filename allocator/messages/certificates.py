"""What a pool proves. Field names are the wire format."""

from typing import Literal, TypeAlias

from msgspec import Struct

from allocator.valuations.base import Offer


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
