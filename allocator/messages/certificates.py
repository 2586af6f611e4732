"""What a pool proves. Field names are the wire format."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from allocator.messages.definition import PolicyName
from allocator.messages.quotas import CAPACITY, QuotaKey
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
# By quota, one price if its amount is shared, and otherwise one for each user.
QuotaPrices: TypeAlias = dict[str, float | dict[str, float]]


class Prices(Struct, frozen=True):
    """Everything that the dual bound is computed from, beside the offers and their costs."""

    of_valuations: dict[str, Price] = {}
    of_capacities: dict[str, float] = {}
    # The budget that a price was found for, where `adjust` had changed it.
    budgets: dict[str, float] = {}
    of_quotas: QuotaPrices = {}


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
    quota_prices: QuotaPrices = {}


def quota_price(prices: Prices, key: QuotaKey) -> float | None:
    """The price of one shared amount or of one user's own, if it has one."""
    quota, user = key
    found = prices.of_capacities if quota == CAPACITY else prices.of_quotas.get(quota)
    if isinstance(found, dict):
        return None if user is None else found.get(user)
    return found if user is None else None


def quota_prices(prices: Prices) -> Iterator[tuple[QuotaKey, float]]:
    """Every price of a capacity or of another quota, after its key."""
    for quota, found in chain([(CAPACITY, prices.of_capacities)], prices.of_quotas.items()):
        if isinstance(found, dict):
            yield from (((quota, user), price) for user, price in found.items())
        else:
            yield (quota, None), found


def with_quota_prices(prices: Prices, priced: Iterable[tuple[QuotaKey, float]]) -> Prices:
    """`prices` with these in place of those that `quota_prices` gives."""
    by_quota: dict[str, Any] = {}
    for (quota, user), price in priced:
        if user is None:
            by_quota[quota] = price
        else:
            by_quota.setdefault(quota, {})[user] = price
    return replace(prices, of_capacities=by_quota.pop(CAPACITY, {}), of_quotas=by_quota)


def prices_in(witness: Witness) -> Prices:
    """The prices from which a witness's dual bound follows."""
    return Prices(
        witness.prices, witness.capacity_prices, witness.priced_budgets, witness.quota_prices
    )


def with_prices(witness: Witness, prices: Prices, certificate: Certificate) -> Witness:
    """The witness with other prices, and the certificate that follows from them."""
    return replace(
        witness,
        prices=prices.of_valuations,
        certificate=certificate,
        capacity_prices=prices.of_capacities,
        priced_budgets=prices.budgets,
        quota_prices=prices.of_quotas,
    )
