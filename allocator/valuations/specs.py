"""Each valuation's parameters, as callers, configurations and messages give them.

They stand apart from the mathematics because msgspec's structs cannot be compiled. Every
parameter is converted and copied when a valuation is made, so the engine sees only Python's own
floats and integers, and nothing that the caller can still change.
"""

import copy
import math
from datetime import datetime, timedelta
from typing import Any, ClassVar, TypeAlias, TypeVar, get_args

from msgspec import Struct, field
from msgspec.structs import force_setattr

from allocator.errors import quote
from allocator.names import canonical
from allocator.valuations.base import (
    LARGEST_NUMBER,
    LARGEST_WEIGHT,
    SMALLEST_NUMBER,
    SMALLEST_WEIGHT,
    Account,
    Majorant,
)
from allocator.valuations.budget import BudgetAccount, BudgetMajorant
from allocator.valuations.coverage import CoverageAccount
from allocator.valuations.custom import CustomAccount
from allocator.valuations.custom_code import Factory, Incremental, build
from allocator.valuations.linear import LinearAccount, LinearMajorant
from allocator.valuations.log import LogAccount, LogMajorant
from allocator.valuations.parameters import Date, to_count, to_date, to_number
from allocator.valuations.power import PowerAccount, PowerMajorant
from allocator.valuations.reach import ReachAccount, ReachMajorant
from allocator.valuations.top_k import ThresholdMajorant, TopKAccount
from allocator.valuations.waterfilling import WaterfillingAccount, WaterfillingMajorant


class Valuation(
    Struct,
    frozen=True,
    kw_only=True,
    tag_field="valuation",
    forbid_unknown_fields=True,
    omit_defaults=True,
):
    """How a user values a set of offers: monotone, submodular, and 0 for the empty set.

    `capacity` limits the user's wins in an epoch, and `concurrency` those not yet released.
    Offers count only from `from_` to `until`, each a date or a time. `minimum` is the fewest wins
    that they should have in an epoch: `solve` meets it, and a live pool reports the shortfall.
    """

    weight: float = 1.0
    capacity: int | None = None
    concurrency: int | None = None
    from_: Date = field(default=None, name="from")
    until: Date = None
    minimum: int | None = None

    # None where the price is a set of offers and not a number.
    majorant: ClassVar[Majorant | None]
    offer_types: ClassVar[tuple[type, ...]] = (float,)
    largest_offer: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        self._convert("weight", SMALLEST_WEIGHT, LARGEST_WEIGHT)
        for key in USER_LIMIT_KEYS:
            if (limit := getattr(self, key)) is not None:
                force_setattr(self, key, to_count(key, limit))
        # A capacity of 0 takes a user out, whatever else is set.
        if self.minimum and self.capacity and self.minimum > self.capacity:
            raise ValueError(f"`minimum`, {self.minimum}, is above `capacity`, {self.capacity}")
        if self.has_dates:
            self._convert_dates()

    @property
    def has_dates(self) -> bool:
        return self.from_ is not None or self.until is not None

    def open(self) -> Account:
        """An account that holds nothing and has seen nothing."""
        raise NotImplementedError

    def parameter(self) -> float:
        """The number that the majorant takes."""
        return 1.0

    def topic_weight(self, topic: str) -> float:
        """How much a topic counts, beside the valuation's own weight."""
        return 1.0

    def _convert(
        self, name: str, lowest: float = SMALLEST_NUMBER, highest: float = LARGEST_NUMBER
    ) -> None:
        force_setattr(self, name, to_number(name, getattr(self, name), lowest, highest))

    def _convert_dates(self) -> None:
        for key in "from_", "until":
            if (value := getattr(self, key)) is not None:
                force_setattr(self, key, to_date(key.rstrip("_"), value))
        if self.from_ and self.until and _is_reversed(self.from_, self.until):
            raise ValueError(f"`until`, {self.until}, is before `from`, {self.from_}")


def _is_reversed(first: str, last: str) -> bool:
    """Where only one has an offset, the pool's zone would tell, so a day's doubt is allowed."""
    start, end = datetime.fromisoformat(first), datetime.fromisoformat(last)
    if "T" not in last:
        end += timedelta(days=1, microseconds=-1)
    if (start.tzinfo is None) == (end.tzinfo is None):
        return end < start
    return end.replace(tzinfo=None) + timedelta(days=1) < start.replace(tzinfo=None)


ValuationT = TypeVar("ValuationT", bound=Valuation)

# The quotas that a user's own keys set. Each is a count, or None where the user is free of it.
USER_RULE_KEYS = "capacity", "concurrency"
USER_LIMIT_KEYS = *USER_RULE_KEYS, "minimum"
_IMMEDIATE_KEYS = "concurrency", "from_", "until"


def immediate_changes(old: Valuation, new: Valuation) -> dict[str, Any]:
    """What differs in `new`, among the keys whose edits do not wait for the next epoch."""
    return {
        key: value for key in _IMMEDIATE_KEYS if (value := getattr(new, key)) != getattr(old, key)
    }


def with_changes(valuation: ValuationT, changes: dict[str, Any]) -> ValuationT:
    """A copy with these fields, which must be valid as they are. It shares the others.

    It is not constructed again, because a subclass's `__post_init__` may transform its fields.
    """
    changed = copy.copy(valuation)
    for key, value in changes.items():
        force_setattr(changed, key, value)
    return changed


class Linear(Valuation, frozen=True, tag="linear"):
    """No diminishing returns.

    >>> Linear(weight=2).open().gain(0.25)
    0.5
    """

    majorant = LinearMajorant()

    def open(self) -> Account:
        return LinearAccount(self.weight)


class Budget(Valuation, frozen=True, tag="budget"):
    """Pays each offer in full until `budget` is spent.

    >>> account = Budget(1).open()
    >>> account.take(0.7)
    >>> account.gain(0.5)
    0.3
    """

    budget: float

    majorant = BudgetMajorant(highest_price=1.0, allows_zero_price=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        force_setattr(self, "budget", to_number("budget", self.budget, or_zero=True))

    def open(self) -> Account:
        return BudgetAccount(self.weight, self.budget)

    def parameter(self) -> float:
        return self.budget


class Log(Valuation, frozen=True, tag="log"):
    """Proportional fairness.

    >>> import math
    >>> Log().open().gain(math.e - 1)
    1.0
    """

    scale: float = 1.0

    majorant = LogMajorant(highest_price=1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert("scale")

    def open(self) -> Account:
        return LogAccount(self.weight, self.scale)

    def parameter(self) -> float:
        return self.scale


class Power(Valuation, frozen=True, tag="power"):
    """Concave throughput.

    >>> Power(0.5).open().gain(9.0)
    3.0
    """

    exponent: float

    majorant = PowerMajorant()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert("exponent", 1e-9, 1.0)

    def open(self) -> Account:
        return PowerAccount(self.weight, self.exponent)

    def parameter(self) -> float:
        return self.exponent


class TopK(Valuation, frozen=True, tag="top_k"):
    """Counts the best `k` offers. More may be held, and are worth nothing.

    >>> account = TopK(1).open()
    >>> account.take(2.0)
    >>> account.gain(5.0), account.gain(1.0)
    (3.0, 0.0)
    """

    k: int

    majorant = ThresholdMajorant(allows_zero_price=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        force_setattr(self, "k", to_count("k", self.k))

    def open(self) -> Account:
        return TopKAccount(self.weight, self.k)

    def parameter(self) -> float:
        return float(self.k)


class Waterfilling(Valuation, frozen=True, tag="waterfilling"):
    """Bits per symbol from spreading `power` over subcarriers. An offer is the SNR at unit power.

    >>> Waterfilling(power=1).open().gain(3.0)
    2.0
    """

    power: float

    majorant = WaterfillingMajorant()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert("power")

    def open(self) -> Account:
        return WaterfillingAccount(self.weight, self.power)

    def parameter(self) -> float:
        return self.power


class TopicValuation(Valuation, frozen=True):
    """A valuation that takes an offer for each topic and adds up over the topics."""

    topics: dict[str, float] = {}

    offer_types = (dict,)

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = {}
        for topic, weight in dict(self.topics).items():
            if not isinstance(topic, str):
                raise ValueError(f"a topic must be text, not {quote(topic)}")
            weights[canonical(str.__str__(topic))] = to_number(
                f"topics.{topic}", weight, SMALLEST_WEIGHT, LARGEST_WEIGHT, or_zero=True
            )
        force_setattr(self, "topics", weights)

    def topic_weight(self, topic: str) -> float:
        return self.topics.get(topic, 1.0)


class Coverage(TopicValuation, frozen=True, tag="coverage"):
    """Weighted coverage, and facility location.

    >>> account = Coverage(topics={"sports": 2}).open()
    >>> account.take({"sports": 0.5})
    >>> account.gain({"sports": 0.75, "news": 0.25})
    0.75
    """

    majorant = ThresholdMajorant(allows_zero_price=True)

    def open(self) -> Account:
        return CoverageAccount(self.weight, self.topics)


class Reach(TopicValuation, frozen=True, tag="reach"):
    """The chance of at least one hit in each topic: audience reach, detection.

    >>> account = Reach().open()
    >>> account.take({"teens": 0.5})
    >>> account.gain({"teens": 0.5})
    0.25
    """

    majorant = ReachMajorant(highest_price=1.0)
    largest_offer = 1.0

    def open(self) -> Account:
        return ReachAccount(self.weight, self.topics)


class Custom(Valuation, frozen=True, tag="custom"):
    """Your own valuation. `factory` is any of these, and is called with `options`:

    - a function of the list of held offers;
    - a class with `gain(offer)` and `add(offer)`;
    - a function that returns such a function, or an instance of such a class.

    The curvature counts as 1, unless `curvature` or an attribute of that name declares less.

    >>> Custom(lambda held: sum(held) ** 0.5).open().gain(4.0)
    2.0
    """

    factory: Factory
    options: dict[str, Any] = {}
    curvature: float | None = None

    majorant = None
    offer_types = (float, dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        force_setattr(self, "options", copy.deepcopy(dict(self.options)))
        if self.curvature is not None:
            self._convert("curvature", 0.0, 1.0)

    def open(self) -> Account:
        return CustomAccount(self.weight, self.build)

    def build(self) -> tuple[Incremental, float]:
        """A fresh instance of the user's code, and the curvature that it declares."""
        code, declared = build(self.factory, copy.deepcopy(self.options))
        curvature = declared if self.curvature is None else self.curvature
        return code, to_number("curvature", curvature, 0.0, 1.0)


# This registers the valuations.
AnyValuation: TypeAlias = (
    Linear | Budget | Log | Power | TopK | Waterfilling | Coverage | Reach | Custom
)

VALUATIONS: dict[str, type[Valuation]] = {
    kind.__struct_config__.tag: kind for kind in get_args(AnyValuation)
}


def table_key(valuation: Valuation) -> str | None:
    """The one field that is a dictionary, and so can be large or changed, if there is one."""
    if isinstance(valuation, Custom):
        return "options"
    return "topics" if isinstance(valuation, TopicValuation) else None
