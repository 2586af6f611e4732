"""What a pool is: everything, beside its inputs, on which decisions depend."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from allocator.messages.limits import Count, Limits
from allocator.valuations.base import Offers
from allocator.valuations.specs import AnyValuation

PolicyName: TypeAlias = Literal["greedy", "balance", "paced"]

MOST_WINNERS = 1000
Winners = Annotated[int, Meta(ge=1, le=MOST_WINNERS)]
Guarantee = Annotated[float, Meta(ge=0, le=0.5)]
ExpectedArrivals = Annotated[int, Meta(ge=1, le=10**15)]


class EpochRule(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The library counts `arrivals`. The clock is the daemon's, which sends `new_epoch`."""

    arrivals: Count | None = None
    every: str | None = None
    timezone: str = "UTC"


class Options(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    policy: PolicyName = "greedy"
    epoch: EpochRule = EpochRule()
    default: AnyValuation | None = None
    decline_worthless: bool = False
    negative_offers: Literal["reject", "ignore"] = "reject"
    limits: Limits = Limits()
    winners: Winners | None = None
    unknown_kinds: Literal["reject", "ignore"] = "ignore"
    expected_arrivals: ExpectedArrivals | None = None
    guarantee: Guarantee = 0.5
    spread: bool = False


class Definition(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """`users` is in declared order, which breaks the last ties."""

    users: dict[str, AnyValuation] = {}
    catalog: dict[str, Offers] = {}
    options: Options = Options()
