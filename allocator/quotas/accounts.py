"""One amount of a quota within one epoch, and what a win would take of it."""

import math
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from allocator.certificate.quota_columns import QuotaColumn
from allocator.errors import quote
from allocator.messages.arrivals import Reason
from allocator.messages.quotas import CAPACITY, CONCURRENCY, QuotaKey
from allocator.quotas.terms import Terms
from allocator.times import NEVER
from allocator.valuations.budget import left_of
from allocator.valuations.summation import Sum

# Decimals are rounded as they are read, so ten costs of 0.1 need this much room in an amount of 1.
# It is less than one win in the largest capacity.
_ROUNDING: Final = 8e-16
# A gain can be what is left of a budget, which is itself rounded to 14 digits.
_ROUNDING_OF_GAINS: Final = 1e-13


@final
@mypyc_attr(acyclic=True)
class Use:
    """What is used of one amount. It outlasts the epoch, unless its quota renews with that."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        # What open slots hold; or if the quota never renews, what the ended epochs have used.
        self.total: Final = Sum()
        self.slots = 0
        # The amount that `adjust` has set for good.
        self.adjusted: float | None = None


@final
@mypyc_attr(acyclic=True)
class QuotaAccount:
    """A shared amount, or one user's own, with what this epoch may use of it and has used."""

    def __init__(self, terms: Terms, holder: str | None, amount: float, use: Use) -> None:
        self.terms = terms
        self.holder: Final = holder
        self.key: Final[QuotaKey] = (terms.name, holder)
        self.use: Final = use
        self.is_released: Final = terms.is_released
        self._rounding: Final = _ROUNDING_OF_GAINS if terms.is_by_spend else _ROUNDING
        self.used: Final = use.total if terms.is_released else Sum()
        self.used_before: Final = 0.0 if terms.is_released else use.total.value()
        # The whole amount, with any adjustment, and the part of it that this epoch may use.
        self.amount = self.limit = amount if use.adjusted is None else use.adjusted
        # When the part must be worked out again, because fewer epochs are left.
        self.planned_until = NEVER
        self.column: Final = QuotaColumn(self.key, terms.charge, math.inf)
        # False until it is first charged or adjusted, so that a rejection leaves no trace.
        self.has_joined = False

    def name(self) -> str:
        """What a sentence about its user calls it."""
        name = self.terms.name
        if name in (CAPACITY, CONCURRENCY):
            return "its capacity" if name == CAPACITY else "its concurrency"
        return f"{'the' if self.holder is None else 'its'} quota {quote(name)}"

    def share_out(self, epochs_left: int) -> None:
        """Let this epoch use an even part of what is left."""
        limit = left_of(self.amount, self.used_before) / epochs_left if epochs_left else 0.0
        is_count = self.terms.charge == "win"
        self.limit = float(math.floor(limit + limit * _ROUNDING)) if is_count else limit

    def room(self) -> float:
        """The largest charge that still fits."""
        return self.limit - self.used.value() + self.limit * self._rounding

    def is_ahead(self, amount: float, share: float) -> bool:
        """Whether a charge would use more than this share of the epoch's part."""
        return not self.is_released and self.used.value() + amount > share * self.limit


@final
@mypyc_attr(acyclic=True)
class Charge:
    """What a win would add to one account. It is never 0."""

    def __init__(self, account: QuotaAccount, amount: float) -> None:
        self.account: Final = account
        self.amount: Final = amount


def first_unfitting(charges: list[Charge]) -> Charge | None:
    """The first charge for which its account has no room, or None if all fit."""
    for charge in charges:
        if charge.amount > charge.account.room():
            return charge
    return None


@final
@mypyc_attr(acyclic=True)
class Claims:
    """What the winners of one arrival take together. All its bids have the same one."""

    def __init__(self) -> None:
        # The share of each amount that may be used by now, if `spread` limits that.
        self.share = math.inf
        # What the policy would remember about the quotas, if it worked that out for the arrival.
        self.next_state: Any = None
        self._taken: dict[QuotaAccount, Sum] = {}

    def add(self, charges: list[Charge]) -> None:
        """Count one more winner's charges."""
        for charge in charges:
            self._taken.setdefault(charge.account, Sum()).add(charge.amount)

    def has_winners(self) -> bool:
        return bool(self._taken)

    def taken_of(self, account: QuotaAccount) -> float:
        taken = self._taken.get(account)
        return 0.0 if taken is None else taken.value()

    def clear(self) -> None:
        self._taken = {}

    def refusal(self, charges: list[Charge]) -> Reason | None:
        """Why charges that would fit alone do not fit beside those of the winners, or None."""
        reason: Reason | None = None
        for charge in charges:
            account, taken = charge.account, self._taken.get(charge.account)
            if taken is not None:
                if taken.value() + charge.amount > account.room():
                    return "full"
                if account.is_ahead(taken.value() + charge.amount, self.share):
                    reason = "ahead"
        return reason
