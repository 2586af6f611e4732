"""What a pool proves. Field names are the wire format."""

from typing import TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from allocator.messages.definition import PolicyName
from allocator.revisions import FIRST_REVISION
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


class Certificate(Struct, frozen=True, omit_defaults=True):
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
    # The last decision covered. Certificates in storage format 1 lack it.
    last_seq: int | None = None
    # Rules of the pool that the best in hindsight need not obey, which makes the ratio lower.
    ignores: tuple[str, ...] = ()
    # How custom code broke what every bound assumes. With one, nothing is claimed.
    counterexample: str | None = None


# One number; one for each topic; or, for a custom valuation, a set of offers.
Price: TypeAlias = float | dict[str, float] | list[Offer]


class Prices(Struct, frozen=True):
    """Everything that the dual bound is computed from, beside the offers. Each is by user."""

    of_valuations: dict[str, Price] = {}
    of_capacities: dict[str, float] = {}
    # The budget that a price was found for, where `adjust` had changed it.
    budgets: dict[str, float] = {}


class Witness(Struct, frozen=True, omit_defaults=True):
    """A certificate, with what it takes to check it in one pass over the arrivals it covers."""

    pool: str
    epoch: int
    policy: PolicyName
    first_seq: int
    last_seq: int
    digest: str
    prices: dict[str, Price]
    certificate: Certificate
    capacity_prices: dict[str, float] = {}
    priced_budgets: dict[str, float] = {}
    # The revision of the engine that decided the epoch's first arrival.
    revision: int = FIRST_REVISION


def prices_in(witness: Witness) -> Prices:
    """The prices from which a witness's dual bound follows."""
    return Prices(witness.prices, witness.capacity_prices, witness.priced_budgets)


def with_prices(witness: Witness, prices: Prices, certificate: Certificate) -> Witness:
    """The witness with other prices, and the certificate that follows from them."""
    return replace(
        witness,
        prices=prices.of_valuations,
        certificate=certificate,
        capacity_prices=prices.of_capacities,
        priced_budgets=prices.budgets,
    )
