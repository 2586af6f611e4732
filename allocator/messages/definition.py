"""What a pool is: everything, beside its inputs, on which decisions depend."""

from collections.abc import Iterable
from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from allocator.messages.limits import Count, Limits
from allocator.messages.validation import Invalid, blaming, join_key
from allocator.registry import RuleKey, rule_keys
from allocator.times import span_of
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


POOL_RULE_KEYS = rule_keys(Options)
_DEFAULTS = Options()


def is_timed(options: Options) -> bool:
    """Whether a pool keeps time, because it asks to or because another option needs it."""
    return options.timed or options.wait is not None or options.hold is not None


def check_options(options: Options, parent: str = "") -> None:
    """Raise `Invalid` for what the types of the options let through."""
    for key in "wait", "hold":
        with blaming(join_key(parent, key)):
            span_of(0 if (setting := getattr(options, key)) is None else setting)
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
