"""A quota's settings, and the costs that count against it. Field names are the wire format."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias, get_args

from msgspec import Struct
from msgspec.structs import force_setattr

from allocator.errors import quote
from allocator.messages.limits import MOST_NAME_BYTES
from allocator.names import canonical, check_name
from allocator.valuations.parameters import Date, to_date, to_number

ChargeKind: TypeAlias = Literal["cost", "spend", "win"]
Renewal: TypeAlias = Literal["epoch", "release", "never"]
# By quota, one cost for whoever wins, or one for each user.
Costs: TypeAlias = dict[str, float | dict[str, float]]
# A quota's name, and the user whose own amount it is, or None for a shared one.
QuotaKey: TypeAlias = tuple[str, str | None]

# The names that a user's own two quotas have inside. No other quota's name starts with a space.
CAPACITY, CONCURRENCY = " capacity", " concurrency"

_CHOICES = {"charge": get_args(ChargeKind), "renews": get_args(Renewal)}


class Quota(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A hard limit on a sum: an `amount` that users share, or one for `each` of them.

    It binds `users`, by default everyone. Where `each` is a table it binds those whom that names,
    and with `others` also the rest. `charge` says what a win adds to the sum, and `renews` when
    that is given back. One that never renews is shared out evenly over the epochs up to `until`.

    >>> from allocator import Linear, Pool
    >>> pool = Pool({"large": Linear(), "small": Linear()}, quotas={"dollars": Quota(1)})
    >>> costs = {"dollars": {"large": 0.6, "small": 0.1}}
    >>> [pool.allocate({"large": 9, "small": 5}, costs=costs).user for _ in range(2)]
    ['large', 'small']
    """

    amount: float | None = None
    each: float | dict[str, float] | None = None
    others: float | None = None
    users: tuple[str, ...] | None = None
    charge: ChargeKind = "cost"
    renews: Renewal = "epoch"
    until: Date = None

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in choices:
                raise ValueError(f"`{key}` must be one of {', '.join(choices)}, not {quote(value)}")
            force_setattr(self, key, choices[choices.index(value)])
        if self.amount is not None:
            force_setattr(self, "amount", _amount("amount", self.amount))
        if self.each is not None or self.others is not None:
            self._convert_each()
        if self.users is not None:
            force_setattr(self, "users", _users(self.users))
        if self.until is not None:
            force_setattr(self, "until", to_date("until", self.until))
            if self.renews != "never":
                raise ValueError('`until` goes only with renews = "never"')

    def _convert_each(self) -> None:
        each: Any = self.each
        each = each.to_dict() if hasattr(each, "to_dict") else each  # A Series.
        if self.amount is not None:
            raise ValueError("give `amount` or `each`, not both")
        if isinstance(each, Mapping):
            table = {_user(user): _amount(f"each.{user}", x) for user, x in each.items()}
            if len(table) < len(each):
                raise ValueError("`each` names one user twice, in different Unicode forms")
            force_setattr(self, "each", table)
            if self.others is not None:
                force_setattr(self, "others", _amount("others", self.others))
        elif self.others is not None:
            raise ValueError("`others` goes only with a table in `each`")
        else:
            force_setattr(self, "each", _amount("each", each))


def quota_name(name: object, limit_bytes: int) -> str:
    """A quota's name in its one Unicode form. Raises `Rejected` or ValueError."""
    text = check_name("a quota's name", name, limit_bytes)
    if text != text.strip():
        raise ValueError(f"a quota's name cannot start or end with a space, as {quote(text)} does")
    return canonical(str.__str__(text))


def _amount(key: str, value: object) -> float:
    return to_number(key, value, or_zero=True)


def _user(name: object) -> str:
    return canonical(str.__str__(check_name("a user's name", name, MOST_NAME_BYTES)))


def _users(names: object) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ValueError(f"`users` must be a list of names, not {quote(names)}")
    if not (users := tuple(dict.fromkeys(map(_user, names)))):
        raise ValueError("`users` is empty; leave it out to bind everyone")
    return users
