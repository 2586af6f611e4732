"""What a pool is: everything, beside its inputs, on which decisions depend."""

from typing import Literal, TypeAlias

from msgspec import Struct

from allocator.messages.limits import Count, Limits
from allocator.valuations import AnyValuation
from allocator.valuations.base import Offers

Policy: TypeAlias = Literal["greedy", "balance"]


class EpochRule(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The library counts `arrivals`. The clock is the daemon's, which sends `new_epoch`."""

    arrivals: Count | None = None
    every: str | None = None
    timezone: str = "UTC"


class Options(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    policy: Policy = "greedy"
    epoch: EpochRule = EpochRule()
    default: AnyValuation | None = None
    decline_worthless: bool = False
    negative_offers: Literal["reject", "ignore"] = "reject"
    limits: Limits = Limits()


class Definition(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """`users` is in declared order, which breaks the last ties."""

    users: dict[str, AnyValuation] = {}
    catalog: dict[str, Offers] = {}
    options: Options = Options()
