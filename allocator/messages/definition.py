"""What a pool is: everything, beside its inputs, on which decisions depend."""

from collections.abc import Collection
from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from allocator.errors import quote, suggest
from allocator.messages.limits import Count, Limits
from allocator.messages.quotas import Costs, Quota
from allocator.messages.validation import Invalid, blaming, join_key
from allocator.registry import RuleKey, rule_keys
from allocator.schedule import time_zone
from allocator.times import LONGEST_SECONDS, duration_seconds, span_of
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
    timed: bool = False
    # Each is a duration such as "10m", "forever", or a number of seconds.
    wait: str | float | None = None
    hold: str | float | None = None
    ties: Literal["first", "round_robin", "least_loaded"] = "first"
    learn: bool = False


POOL_RULE_KEYS = rule_keys(Options)
_DEFAULTS = Options()
_NEEDS_THE_CLOCK = 'needs epochs that follow the clock, such as epoch = { every = "1d" }'


def needs_time(options: Options) -> bool:
    """Whether the options make a pool keep time. A user's or a quota's dates do so too."""
    has_dates = options.default is not None and options.default.has_dates
    has_timers = options.wait is not None or options.hold is not None
    return options.timed or options.learn or has_timers or has_dates


def check_epoch(rule: EpochRule, key: str) -> None:
    """Raise `Invalid` for a time zone or a period that no schedule can have."""
    with blaming(f"{key}.timezone"):
        time_zone(rule.timezone)
    if rule.every is not None:
        with blaming(f"{key}.every"):
            if duration_seconds(rule.every) > LONGEST_SECONDS:
                raise ValueError("an epoch lasts at most 100 years")


def check_quota(quota: Quota, options: Options, users: Collection[str], key: str) -> None:
    """Raise `Invalid` for a quota that does not fit a pool with these options and users."""
    if quota.amount is None and quota.each is None:
        raise Invalid(key, "needs `amount`, which its users share, or `each`")
    if quota.until is not None and options.epoch.every is None:
        raise Invalid(join_key(key, "until"), _NEEDS_THE_CLOCK)
    if options.default is None:
        table = quota.each if isinstance(quota.each, dict) else ()
        for part, names in ("users", quota.users or ()), ("each", table):
            for name in names:
                if name not in users:
                    problem = f"the pool has no user {quote(name)}{suggest(name, users)}"
                    raise Invalid(join_key(key, part), problem)


def check_options(options: Options, parent: str = "") -> None:
    """Raise `Invalid` for what the types of the options let through."""
    for key in "wait", "hold":
        with blaming(join_key(parent, key)):
            span_of(0 if (setting := getattr(options, key)) is None else setting)
    if options.learn and options.epoch.every is None:
        raise Invalid(join_key(parent, "learn"), _NEEDS_THE_CLOCK)
    if options.wait is not None and (options.spread or options.policy == "paced"):
        pacer = "spread" if options.spread else "the policy paced"
        raise Invalid(
            join_key(parent, "wait"),
            f"cannot go with {pacer}, which holds arrivals back from users who are free; "
            "a pool with a waiting line uses greedy or balance",
        )


def sets_pool_rule(options: Options, key: str) -> bool:
    """Whether the options turn on the rule with this key, by giving it any but its default."""
    return bool(getattr(options, key) != getattr(_DEFAULTS, key))


class Definition(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A whole pool before any input. `users` is in declared order, which breaks the last ties."""

    users: dict[str, AnyValuation] = {}
    catalog: dict[str, Offers] = {}
    options: Options = Options()
    quotas: dict[str, Quota] = {}
    # By kind, the catalog's costs.
    costs: dict[str, Costs] = {}


def is_timed(definition: Definition) -> bool:
    """Whether such a pool keeps time, because it asks to or because something in it needs that."""
    return (
        needs_time(definition.options)
        or any(valuation.has_dates for valuation in definition.users.values())
        or any(quota.until is not None for quota in definition.quotas.values())
    )


def has_rules(definition: Definition) -> bool:
    """Whether such a pool sets any rule or quota."""
    options = definition.options
    users = [*definition.users.values(), *filter(None, [options.default])]
    return (
        bool(definition.quotas)
        or any(getattr(user, key) is not None for key in USER_RULE_KEYS for user in users)
        or any(sets_pool_rule(options, key) for key in POOL_RULE_KEYS)
    )
