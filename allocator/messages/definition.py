"""What a pool is: everything, beside its inputs, on which decisions depend."""

from collections.abc import Iterable
from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from allocator.messages.limits import Count, Limits
from allocator.registry import RuleKey, rule_keys
from allocator.valuations.base import Offers
from allocator.valuations.specs import USER_RULE_KEYS, AnyValuation

# Each name registers the policy in the file of that name in allocator/policies.
PolicyName: TypeAlias = Literal["greedy", "balance", "paced"]

MOST_WINNERS = 1000
Winners = Annotated[int, Meta(ge=1, le=MOST_WINNERS)]
Guarantee = Annotated[float, Meta(ge=0, le=0.5)]
ExpectedArrivals = Annotated[int, Meta(ge=1, le=10**15)]


class EpochRule(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """When an epoch ends. The engine counts `arrivals`, and the daemon watches the clock."""

    arrivals: Count | None = None
    every: str | None = None
    timezone: str = "UTC"


class Options(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A pool's settings. A configuration's keys and the keywords of `Pool` follow from these.

    A new one goes last, because pickles hold them by position.
    """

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
    spread: Annotated[bool, RuleKey()] = False


POOL_RULE_KEYS = rule_keys(Options)
_DEFAULTS = Options()


def sets_pool_rule(options: Options, key: str) -> bool:
    """Whether the options turn on the rule with this key, by giving it any but its default."""
    return bool(getattr(options, key) != getattr(_DEFAULTS, key))


def rules_set_by(options: Options, valuations: Iterable[AnyValuation]) -> set[str]:
    """The keys of the rules that these options, their default or any of these valuations set."""
    users = [*valuations, *filter(None, [options.default])]
    keys = {key for key in USER_RULE_KEYS if any(getattr(x, key) is not None for x in users)}
    return keys | {key for key in POOL_RULE_KEYS if sets_pool_rule(options, key)}


class Definition(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A whole pool before any input. `users` is in declared order, which breaks the last ties."""

    users: dict[str, AnyValuation] = {}
    catalog: dict[str, Offers] = {}
    options: Options = Options()
